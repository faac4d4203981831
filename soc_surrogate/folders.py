"""Import isolation: each of a user's folders sees its own modules first.

A folder whose module names are all free simply joins `sys.path`. A folder with a name that is
taken, by an installed module or by another folder, is imported as a private package below this
module. That package's name encodes its folders in hexadecimal, so any process can import it without
further preparation.

The private names, and the expression `Scope.of(...).rename`, become part of the user's compiled
code, from which a journal's keys are computed. Renaming them would keep stored journals from
resuming.
"""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader, all_suffixes
from importlib.util import find_spec, spec_from_file_location
from pathlib import Path
from types import CodeType

from soc_surrogate.import_rewriting import compile_with_renamed_imports

__path__: list[str] = []  # lets this module be the parent of the private packages
_PRIVATE_PREFIX = re.compile(re.escape(__name__) + r"\.at_[0-9a-f_]+\.")
# A model needs the library even beside a surrogate.py, and Python's own modules cannot be replaced.
_RESERVED = {"surrogate", "soc_surrogate", "__init__", "__main__", *sys.builtin_module_names}
_HAS_CLASH: dict[Path, bool] = {}  # decided once, before later folders change the answer


@dataclass(frozen=True)
class Scope:
    """The private folders that some code imports from, nearest first and before `sys.path`."""

    folders: tuple[Path, ...] = ()

    def enter(self, folder: Path) -> "Scope":
        """Return the scope of code in `folder`, which falls back on this scope."""
        folder = folder.resolve()
        if folder in self.folders:
            return Scope(self.folders[self.folders.index(folder) :])
        if folder not in _HAS_CLASH:
            _HAS_CLASH[folder] = _register_folder(folder)
        # Code that falls back on a private folder needs its imports renamed too.
        return Scope((folder, *self.folders)) if self.folders or _HAS_CLASH[folder] else self

    @property
    def package(self) -> str:
        """The name of the private package, which encodes the folders."""
        return f"{__name__}.at_" + "_".join(os.fsencode(path).hex() for path in self.folders)

    @classmethod
    def of(cls, module: str) -> "Scope":
        """Return the scope of a private package, or of a module inside one."""
        encoded = module.removeprefix(f"{__name__}.at_").partition(".")[0].split("_")
        folders = tuple(Path(os.fsdecode(bytes.fromhex(text))) for text in encoded)
        for folder in folders:
            if not folder.is_dir():
                raise ImportError(f"this machine lacks the model's folder {folder}")
        return cls(folders)

    def rename(self, module: str) -> str:
        """Return the name under which to import what this scope calls `module`."""
        for index, folder in enumerate(self.folders):
            if _provides(folder, module):
                return f"{Scope(self.folders[index:]).package}.{module}"
        return module

    def compile(self, path: Path) -> CodeType:
        """Compile a file, with its imports renamed for this scope.

        The source is always read, since cached bytecode can miss an edit made within the second.
        """
        if not self.folders:
            return compile(path.read_bytes(), path, "exec", dont_inherit=True)

        def rename(module: str) -> str:
            # A file called random.py that imports random does not mean itself.
            is_itself = path.parent in self.folders and module.partition(".")[0] == path.stem
            return module if is_itself else self.rename(module)

        rename_source = (
            f"__import__({__name__!r}, fromlist=['Scope']).Scope.of({self.package!r}).rename"
        )
        return compile_with_renamed_imports(path, rename, rename_source)


def strip_private_prefix(message: str) -> str:
    """Return a message with its modules under the names that the user gave them."""
    return _PRIVATE_PREFIX.sub("", message)


def _register_folder(folder: Path) -> bool:
    """Add `folder` to sys.path unless that would hide a module. Return True if a name clashes."""
    clashes = hides = False
    for name, is_plain_folder in _importable_names(folder):
        locations, is_namespace = _installed_locations(name)
        if name in _RESERVED or not locations or locations[0].parent == folder:
            continue
        if not is_plain_folder or any((folder / name).rglob("*.py")):
            clashes = True
            # A module or a regular package hides a namespace package, even from later in the path.
            hides = hides or (is_namespace and not is_plain_folder)
    if not hides and str(folder) not in sys.path:
        sys.path.append(str(folder))
    return clashes


def _importable_names(folder: Path) -> Iterator[tuple[str, bool]]:
    """Yield the names that `folder` offers, each with True for a folder without __init__.py."""
    for entry in folder.iterdir():
        name = entry.name.partition(".")[0]
        if not name.isidentifier() or name == "__pycache__":
            continue
        if entry.name.removeprefix(name) in all_suffixes():
            yield name, False
        elif entry.name == name and os.access(entry, os.X_OK) and entry.is_dir():
            yield name, not (entry / "__init__.py").is_file()


def _installed_locations(name: str) -> tuple[list[Path], bool]:
    """Return the file or folders that `import name` uses, and True for a namespace package."""
    try:
        spec = find_spec(name)
    except ValueError:  # imported already, and without a spec
        spec = ModuleSpec(name, None, origin="built-in")
    if spec is None:
        return [], False
    locations = [
        Path(location) for location in spec.submodule_search_locations or [spec.origin or name]
    ]
    # An origin such as "frozen" is no path, and must not be taken for a file in the current folder.
    locations = [p.parent.resolve() / p.name if p.is_absolute() else p for p in locations]
    return locations, spec.origin is None


def _provides(folder: Path, module: str) -> bool:
    top, *rest = module.split(".")
    if not top or top in _RESERVED:
        return False
    if _is_module(folder / top):
        return True
    if not (folder / top).is_dir():
        return False
    # A plain folder may only hold data, so it wins over a real package just for what is in it.
    locations, is_namespace = _installed_locations(top)
    if not locations or is_namespace:
        return True
    return any(_is_module(folder.joinpath(top, *rest[: k + 1])) for k in range(len(rest)))


def _is_module(stem: Path) -> bool:
    files = [stem / "__init__.py", *(Path(f"{stem}{suffix}") for suffix in all_suffixes())]
    return any(file.is_file() for file in files)


class _RewritingLoader(SourceFileLoader):
    """A loader that renames the imports of a private package's modules."""

    def get_code(self, fullname: str) -> CodeType:
        scope, path = Scope.of(fullname), Path(self.path)
        # An installed part of a shared namespace package keeps its own imports.
        return (scope if path.is_relative_to(scope.folders[0]) else Scope()).compile(path)


class _PrivatePackageFinder:
    """A finder for the private packages, which ignores every other name."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        if not name.startswith(f"{__name__}.at_"):
            return None
        _, _, module = name.removeprefix(f"{__name__}.").partition(".")
        if not module:
            return _package_spec(name, [Scope.of(name).folders[0]])
        last = name.rpartition(".")[2]
        spec = PathFinder.find_spec(last, path)
        if spec is None:
            return None
        if spec.origin is None:
            own = [Path(location, last) for location in path or () if Path(location, last).is_dir()]
            # As in Python, a plain folder shares its name with installed namespace packages.
            others, is_namespace = _installed_locations(last) if last == module else ([], False)
            return _package_spec(name, own + others if is_namespace else own)
        # Compiled extensions keep their usual loader.
        loader = _RewritingLoader(name, spec.origin) if spec.origin.endswith(".py") else None
        return spec_from_file_location(name, spec.origin, loader=loader)


def _package_spec(name: str, folders: Sequence[Path]) -> ModuleSpec:
    spec = ModuleSpec(name, None, is_package=True)
    spec.submodule_search_locations = [str(folder) for folder in folders]
    return spec


# First, or Python's own finder would load a private package's modules without renaming imports.
sys.meta_path.insert(0, _PrivatePackageFinder())
