"""Synchronization of the user's modules on a long-lived Dask worker with those of the driver."""

import importlib
import sys
from collections.abc import Mapping
from importlib.machinery import ExtensionFileLoader

from surrogate.engines.import_discovery import ModuleSource, locate, source_of

_PRIVATE_PARENT = "soc_surrogate.folders"  # must be imported before the modules below it are found
_LOADED_DIGESTS: dict[str, bytes] = {}  # the digest of each module, when a model last came with it


def match_imports(sources: Mapping[str, ModuleSource]) -> None:
    """Make this process import each module with the content that it has on the driver.

    Changed modules are unloaded, so that they are imported again. Raises ImportError if that cannot
    give a module the driver's content.
    """
    if all(_LOADED_DIGESTS.get(name) == source.digest for name, source in sources.items()):
        return
    importlib.invalidate_caches()
    if changed := [k for k, v in sources.items() if _LOADED_DIGESTS.get(k, v.digest) != v.digest]:
        # Compiled code cannot be loaded twice, so its package has to stay.
        compiled_packages = {_top_package(name) for name in _LOADED_DIGESTS if _is_compiled(name)}
        for name in changed:
            if _top_package(name) in compiled_packages:
                raise ImportError(f"{sources[name].path} has changed; restart the workers")
        # Unload the rest, since an unchanged module may keep references to parts of a changed one.
        _unload({name for name in _LOADED_DIGESTS if _top_package(name) not in compiled_packages})
    for name, source in sources.items():
        if name.startswith(_PRIVATE_PARENT):
            importlib.import_module(_PRIVATE_PARENT)
        if _local_digest(name) != source.digest:
            _import_from_drivers_folder(name, source)
        # A missing module may never be needed. If it is needed, Python raises the error.
        if _local_digest(name) not in (source.digest, None):
            raise ImportError(f"a worker's copy of {source.path} differs from the driver's")
    _LOADED_DIGESTS.update({name: source.digest for name, source in sources.items()})


def _top_package(name: str) -> str:
    return name.partition(".")[0]


def _is_compiled(name: str) -> bool:
    return isinstance(getattr(sys.modules.get(name), "__loader__", None), ExtensionFileLoader)


def _local_digest(name: str) -> bytes | None:
    spec = locate(name)
    source = source_of(spec) if spec else None
    return source.digest if source else None


def _import_from_drivers_folder(name: str, source: ModuleSource) -> None:
    """Put the driver's folder first on sys.path, if this machine can read it too."""
    depth = name.count(".") + (source.path.stem == "__init__")
    if source.path.is_file() and not name.startswith(_PRIVATE_PARENT):
        sys.path.insert(0, str(source.path.parents[min(depth, len(source.path.parents) - 1)]))
        _unload(
            {module for module in list(sys.modules) if _top_package(module) == _top_package(name)}
        )


def _unload(names: set[str]) -> None:
    for name in names:
        _LOADED_DIGESTS.pop(name, None)
        module = sys.modules.pop(name, None)
        # `from package import module` would still find it as an attribute.
        parent, _, last = name.rpartition(".")
        if module and getattr(sys.modules.get(parent), last, None) is module:
            delattr(sys.modules[parent], last)
