"""The user's own modules that a model imports, found without running any of them."""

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
    """A module's file, and a digest of what is in it."""

    path: Path
    digest: bytes


class Contents(cloudpickle.Pickler):
    """What is reached from an object, through attributes, closures and the globals in use.

    `modules` are named or imported by it. `is_partial` tells that it also holds something that
    cannot be pickled, such as a lock.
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
        reduced = super().reducer_override(obj)
        if reduced is not NotImplemented:  # pickled with its code, so it needs no module of its own
            if isinstance(obj, FunctionType):
                self.modules.update(_named_in(obj.__code__, obj.__globals__.get("__package__")))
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
    """Those of `modules` that are not installed, and all that they import in turn, by name.

    Imports inside functions count. With a `folder`, modules are looked for there alone.
    """
    found: dict[str, ModuleSource] = {}
    waiting, seen = list(modules), set()
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        spec = locate(name, folder)
        if parent := name.rpartition(".")[0]:
            waiting.append(parent)
        if spec and (source := source_of(spec)) and not _is_installed(source.path):
            found[name] = source
            with contextlib.suppress(AttributeError, ImportError, SyntaxError, ValueError):
                if code := spec.loader.get_code(name):  # type: ignore[union-attr]
                    waiting += _named_in(code, spec.parent)
    return dict(sorted(found.items()))


def script_imports(path: Path) -> list[str]:
    """The modules that a Python file imports; none if it is not one."""
    try:
        return list(_named_in(compile(path.read_bytes(), path, "exec"), None))
    except (OSError, SyntaxError, ValueError):
        return []


def source_of(spec: ModuleSpec) -> ModuleSource | None:
    if spec.has_location and spec.origin:
        with contextlib.suppress(OSError):
            return ModuleSource(
                Path(spec.origin), hashlib.sha256(Path(spec.origin).read_bytes()).digest()
            )
    return None


def locate(name: str, folder: Path | None = None) -> ModuleSpec | None:
    """What `import name` would give. Unlike importlib's search, this imports no parent package."""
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
            spec.submodule_search_locations = [str(Path(place, last)) for place in path or ()]
            return spec
        except (AttributeError, ImportError):
            continue
    return None


def _named_in(code: CodeType, package: str | None) -> Iterator[str]:
    """Every name that may be a module which `code` imports."""
    if "import_module" in code.co_names:
        texts = (text for text in code.co_consts if isinstance(text, str))
        yield from (text for text in texts if text.replace(".", "_").isidentifier())
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    # An import is compiled to: its number of leading dots, the names after `import`, the module.
    for dots, members, step in zip(steps, steps[1:], steps[2:]):
        if step.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError):
                module = resolve_name("." * dots.argval + step.argval, package)
                yield module
                yield from (f"{module}.{member}" for member in members.argval or ())
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _named_in(inner, package)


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
