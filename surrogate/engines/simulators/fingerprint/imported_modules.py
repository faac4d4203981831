"""A hash of the user's source files that a simulator imports, directly or indirectly."""

import hashlib
from pathlib import Path

from surrogate.engines.import_discovery import (
    ModuleRecorder,
    ModuleSource,
    own_sources,
    script_imports,
)
from surrogate.engines.simulators.execution.simulator import CommandSimulator, Simulator


def imports_digest(simulator: Simulator) -> bytes:
    """Return a digest of the user's modules that the simulator imports, or empty bytes if none."""
    if isinstance(simulator, CommandSimulator):
        sources = _imported_by_command(simulator)
    else:
        imported = own_sources(ModuleRecorder(simulator.function).modules).values()
        sources = [source for source in imported if source.path != simulator.file]
    return hashlib.sha256(b"".join(s.digest for s in sources)).digest() if sources else b""


def indirect_digest(simulator: Simulator) -> bytes:
    """Return bytes that are empty only if the key of release 0.1.0 misses no dependency."""
    if (
        not isinstance(simulator, CommandSimulator)
        and ModuleRecorder(simulator.function).is_partial
    ):
        return b"the values closed over" + imports_digest(simulator)
    return imports_digest(simulator)


def _imported_by_command(command: CommandSimulator) -> list[ModuleSource]:
    """Return the local modules that a Python script, or `python -m module`, imports."""
    sources: list[ModuleSource] = []
    for before, argument in zip(["", *command.arguments], command.arguments):
        if argument.endswith(".py"):
            script = Path(command.folder, argument)
            sources += own_sources(script_imports(script), script.parent).values()
        elif before == "-m":
            sources += own_sources(
                [argument, f"{argument}.__main__"], Path(command.folder)
            ).values()
    return sources
