"""What a simulator's results depend on, beyond the file or the command that the user named."""

import hashlib
from pathlib import Path

from surrogate.engines.simulators.execution.simulator import Command, Simulator
from surrogate.engines.user_modules import Contents, ModuleSource, own_sources, script_imports


def imports_digest(simulator: Simulator) -> bytes:
    """A digest of the user's other modules that it imports. It is empty if there are none."""
    if isinstance(simulator, Command):
        sources = _imported_by_command(simulator)
    else:
        found = own_sources(Contents(simulator.function).modules).values()
        sources = [source for source in found if source.path != simulator.file]
    return hashlib.sha256(b"".join(s.digest for s in sources)).digest() if sources else b""


def indirect_digest(simulator: Simulator) -> bytes:
    """Empty if the simulator's own fingerprint, the key of release 0.1.0, misses nothing."""
    if not isinstance(simulator, Command) and Contents(simulator.function).is_partial:
        return b"the values closed over" + imports_digest(simulator)
    return imports_digest(simulator)


def _imported_by_command(command: Command) -> list[ModuleSource]:
    """The modules beside a Python script that it imports, or those of `python -m module`."""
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
