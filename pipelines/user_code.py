"""Calling the functions that a study names, with their mistakes reported as bad input."""

import importlib
import importlib.util
import sys
import traceback
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import cloudpickle

from soc_surrogate import bundled
from soc_surrogate.folders import Scope, as_written
from surrogate.errors import InputError, SolveError, unknown

_LIBRARIES = (
    "surrogate",
    "soc_surrogate",
    "ast",
    "casadi",
    "pyomo",
    "numpy",
    "scipy",
    "importlib",
    "contextlib",
)


def study_scope(folder: Path) -> Scope:
    """Where a user's study imports from: its folder, then the project around it, then sys.path."""
    bundled.unpin()
    scope, here = Scope(), Path.cwd()
    # The command does not search the current folder. But a `flowsheets` there is the user's, and
    # ours must not be run in its place.
    has_namesake = any(
        (here / name).is_dir() or (here / f"{name}.py").is_file() for name in bundled.NAMES
    )
    try:
        if (has_namesake or str(here) in sys.path) and here.resolve() != Path(bundled.ROOT):
            scope = scope.enter(here)
        return scope.enter(folder)
    except OSError as error:
        raise InputError(
            f"Cannot list modules in {error.filename} ({error.strerror}). Check its permissions."
        ) from None


def find_function(reference: str, folder: Path, scope: Scope) -> Callable[..., Any]:
    """From "file.py:function", relative to `folder`, or from "package.module:function"."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(f"{reference!r} must be 'file.py:function' or 'package.module:function'.")
    with blame(reference):
        if source.endswith(".py"):
            module = _import_file((folder / source).resolve(), scope)
        else:
            module = importlib.import_module(scope.rename(source))
    if not callable(function := getattr(module, name, None)):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise unknown(f"function of {source}:", name, own)
    return function


def _import_file(path: Path, scope: Scope) -> ModuleType:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Paths start from the study's folder.")
    # Under its own name, a file called random.py or surrogate.py would replace that module.
    name = f"_study_{zlib.crc32(bytes(path) + path.read_bytes()):x}"
    if name not in sys.modules:
        code = scope.enter(path.parent).compile(path)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            exec(code, vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        cloudpickle.register_pickle_by_value(module)  # other processes cannot import it
    return sys.modules[name]


@contextmanager
def blame(reference: str) -> Iterator[None]:
    """Turn any exception into a message that gives the user's own file and line."""
    try:
        yield
    except SolveError:
        raise
    except (Exception, SystemExit) as error:
        steps = [step for step in traceback.walk_tb(error.__traceback__) if _is_users(step[0])]
        # A model may itself be an installed package, but as a rule those are other people's code.
        steps = [step for step in steps if not _is_installed(step[0])] or steps
        places = [f"{frame.f_code.co_filename}, line {line}" for frame, line in steps]
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{places[-1] if places else reference}: {as_written(text)}") from None


def _is_installed(frame: FrameType) -> bool:
    """Whether it runs a module of Python's own, or of a package that pip put in place."""
    top = frame.f_globals.get("__name__", "").partition(".")[0]
    folders = Path(frame.f_code.co_filename).parts
    return top in sys.stdlib_module_names or bool({"site-packages", "dist-packages"} & set(folders))


def _is_users(frame: FrameType) -> bool:
    name = frame.f_globals.get("__name__", "")
    top = name.partition(".")[0]
    if top == "pipelines":
        return not Path(frame.f_code.co_filename).resolve().is_relative_to(Path(bundled.ROOT, top))
    return top not in _LIBRARIES or as_written(name) != name
