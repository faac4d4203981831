"""Making a long-lived Dask worker import the same modules of the user's as the driver does."""

import importlib
import sys
from collections.abc import Mapping
from importlib.machinery import ExtensionFileLoader

from surrogate.engines.user_modules import ModuleSource, locate, source_of

_STUDY_FOLDERS = "soc_surrogate.folders"  # must be imported before the modules below it are found
_IN_USE: dict[str, bytes] = {}  # the digest of each module, when a model last came with it


def match_imports(sources: Mapping[str, ModuleSource]) -> None:
    """Raise ImportError if a module cannot be given the content that it has on the driver."""
    if all(_IN_USE.get(name) == source.digest for name, source in sources.items()):
        return
    importlib.invalidate_caches()
    if changed := [k for k, v in sources.items() if _IN_USE.get(k, v.digest) != v.digest]:
        # Compiled code cannot be loaded twice, so its package has to stay.
        fixed = {_top(name) for name in _IN_USE if _is_compiled(name)}
        for name in changed:
            if _top(name) in fixed:
                raise ImportError(f"{sources[name].path} has changed; restart the workers")
        # All the rest, since an unchanged module may hold on to parts of a changed one.
        _forget({name for name in _IN_USE if _top(name) not in fixed})
    for name, source in sources.items():
        if name.startswith(_STUDY_FOLDERS):
            importlib.import_module(_STUDY_FOLDERS)
        if _digest_here(name) != source.digest:
            _import_from_drivers_folder(name, source)
        # One that is missing may never be imported, and if it is, Python says so.
        if _digest_here(name) not in (source.digest, None):
            raise ImportError(f"a worker's copy of {source.path} differs from the driver's")
    _IN_USE.update({name: source.digest for name, source in sources.items()})


def _top(name: str) -> str:
    return name.partition(".")[0]


def _is_compiled(name: str) -> bool:
    return isinstance(getattr(sys.modules.get(name), "__loader__", None), ExtensionFileLoader)


def _digest_here(name: str) -> bytes | None:
    spec = locate(name)
    found = source_of(spec) if spec else None
    return found.digest if found else None


def _import_from_drivers_folder(name: str, source: ModuleSource) -> None:
    """It exists here too on one machine, or with a shared file system."""
    depth = name.count(".") + (source.path.stem == "__init__")
    if source.path.is_file() and not name.startswith(_STUDY_FOLDERS):
        sys.path.insert(0, str(source.path.parents[min(depth, len(source.path.parents) - 1)]))
        _forget({module for module in list(sys.modules) if _top(module) == _top(name)})


def _forget(names: set[str]) -> None:
    for name in names:
        _IN_USE.pop(name, None)
        module = sys.modules.pop(name, None)
        # `from package import module` would still find it as an attribute.
        parent, _, last = name.rpartition(".")
        if module and getattr(sys.modules.get(parent), last, None) is module:
            delattr(sys.modules[parent], last)
