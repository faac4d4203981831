"""Static discovery of the user's own modules that a model imports, without running them."""

import contextlib
import dis
import hashlib
import io
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle


@dataclass(frozen=True)
class ModuleSource:
    """A module's file, and the SHA-256 digest of its contents."""

    path: Path
    digest: bytes


class ModuleRecorder(cloudpickle.Pickler):
    """A pickler that records the `modules` which an object names or imports.

    It follows attributes, closures and the globals in use. `is_partial` is true if the object
    contains something that cannot be pickled, such as a lock.
    """

    def __init__(self, subject: object) -> None:
        super().__init__(io.BytesIO())
        self.modules: set[str] = set()
        self.is_partial = False
        try:
            self.dump(subject)
        except Exception:  # the user's own pickling methods may raise anything
            self.is_partial = True

    def reducer_override(self, obj: Any) -> Any:
        """Record the modules of `obj`, and skip it if it cannot be pickled."""
        reduced = super().reducer_override(obj)
        if reduced is not NotImplemented:  # pickled with its code, so it needs no module of its own
            if isinstance(obj, FunctionType):
                self.modules.update(
                    _imported_names(obj.__code__, obj.__globals__.get("__package__"))
                )
        elif isinstance(obj, ModuleType):
            if obj.__name__ not in cloudpickle.list_registry_pickle_by_value():
                self.modules.add(obj.__name__)
        elif isinstance(obj, FunctionType | type):
            self.modules.add(obj.__module__ or "")
        elif type(obj) not in self.dispatch_table:
            try:
                return obj.__reduce_ex__(cloudpickle.DEFAULT_PROTOCOL)
            except Exception:
                self.is_partial = True
                return tuple, ()
        return reduced


def own_sources(modules: Iterable[str], folder: Path | None = None) -> dict[str, ModuleSource]:
    """Return the sources of the `modules` that are not installed, and of their imports, by name.

    Imports inside functions count. With a `folder`, modules are looked for there alone.
    """
    sources: dict[str, ModuleSource] = {}
    pending, seen = list(modules), set()
    while pending:
        if (name := pending.pop()) in seen:
            continue
        seen.add(name)
        spec = locate(name, folder)
        if parent := name.rpartition(".")[0]:
            pending.append(parent)
        if spec and (source := source_of(spec)) and not _is_installed(source.path):
            sources[name] = source
            with contextlib.suppress(AttributeError, ImportError, SyntaxError, ValueError):
                if code := spec.loader.get_code(name):  # type: ignore[union-attr]
                    pending += _imported_names(code, spec.parent)
    return dict(sorted(sources.items()))


def script_imports(path: Path) -> list[str]:
    """Return the modules that a Python file imports, or none if it is not a Python file."""
    try:
        return list(_imported_names(compile(path.read_bytes(), path, "exec"), None))
    except (OSError, SyntaxError, ValueError):
        return []


def source_of(spec: ModuleSpec) -> ModuleSource | None:
    """Return a module's file and digest, or None if it has no readable file."""
    if spec.has_location and spec.origin:
        with contextlib.suppress(OSError):
            return ModuleSource(
                Path(spec.origin), hashlib.sha256(Path(spec.origin).read_bytes()).digest()
            )
    return None


def locate(name: str, folder: Path | None = None) -> ModuleSpec | None:
    """Return the spec that `import name` would use, without importing any parent package."""
    top, (parent, _, last) = name.partition(".")[0], name.rpartition(".")
    if top in ("", "__main__", "surrogate"):
        return None
    if folder is None and name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    path: Sequence[str] | None = None if folder is None else [str(folder)]
    if parent:
        above = locate(parent, folder)
        if above is None:
            return None
        path = list(above.submodule_search_locations or ())
    for finder in sys.meta_path if folder is None else [PathFinder]:
        try:
            if spec := finder.find_spec(name, path):
                return spec
        except KeyError:  # a namespace package wants its parent to be imported already
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = [str(Path(entry, last)) for entry in path or ()]
            return spec
        except (AttributeError, ImportError):
            continue
    return None


def _imported_names(code: CodeType, package: str | None) -> Iterator[str]:
    """Yield every name that may be a module which `code` imports."""
    if "import_module" in code.co_names:
        texts = (text for text in code.co_consts if isinstance(text, str))
        yield from (text for text in texts if text.replace(".", "_").isidentifier())
    instructions = [
        instruction
        for instruction in dis.get_instructions(code)
        if instruction.opname != "EXTENDED_ARG"
    ]
    # An import is compiled to: its number of leading dots, the names after `import`, the module.
    for dots, names, instruction in zip(instructions, instructions[1:], instructions[2:]):
        if instruction.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError):
                module = resolve_name("." * dots.argval + instruction.argval, package)
                yield module
                yield from (f"{module}.{name}" for name in names.argval or ())
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _imported_names(inner, package)


def _is_installed(path: Path) -> bool:
    # By name too, since one environment may be layered on another.
    if {"site-packages", "dist-packages"} & set(path.parts):
        return True
    return any(path.resolve().is_relative_to(folder) for folder in _library_folders())


@cache
def _library_folders() -> list[Path]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    # In an editable install our own import machinery lies elsewhere.
    ours = Path(__file__).parents[2] / "soc_surrogate"
    return [ours.resolve(), *(Path(folder).resolve() for folder in folders)]
