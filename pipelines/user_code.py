"""Import of the functions that a study names, with their exceptions reported as bad input."""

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
from soc_surrogate.folders import Scope, strip_private_prefix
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
    """Return the import scope of a study: its folder, the project around it, then sys.path."""
    bundled.unpin()
    scope, current = Scope(), Path.cwd()
    # The command does not search the current folder. But a `flowsheets` there is the user's, and
    # ours must not be run in its place.
    has_namesake = any(
        (current / name).is_dir() or (current / f"{name}.py").is_file() for name in bundled.NAMES
    )
    try:
        if (has_namesake or str(current) in sys.path) and current.resolve() != Path(bundled.ROOT):
            scope = scope.enter(current)
        return scope.enter(folder)
    except OSError as error:
        raise InputError(
            f"Cannot list modules in {error.filename} ({error.strerror}). Check its permissions."
        ) from None


def find_function(reference: str, folder: Path, scope: Scope) -> Callable[..., Any]:
    """Import "file.py:function", relative to `folder`, or "package.module:function"."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(f"{reference!r} must be 'file.py:function' or 'package.module:function'.")
    with user_errors(reference):
        if source.endswith(".py"):
            module = _import_file((folder / source).resolve(), scope)
        else:
            module = importlib.import_module(scope.rename(source))
    if not callable(function := getattr(module, name, None)):
        defined = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise unknown(f"function of {source}:", name, defined)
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
def user_errors(reference: str) -> Iterator[None]:
    """Turn any exception but a SolveError into an InputError with the user's file and line."""
    try:
        yield
    except SolveError:
        raise
    except (Exception, SystemExit) as error:
        frames = [
            entry for entry in traceback.walk_tb(error.__traceback__) if _is_user_code(entry[0])
        ]
        # A model may itself be an installed package, but as a rule those are other people's code.
        frames = [entry for entry in frames if not _is_installed(entry[0])] or frames
        locations = [f"{frame.f_code.co_filename}, line {line}" for frame, line in frames]
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(
            f"{locations[-1] if locations else reference}: {strip_private_prefix(text)}"
        ) from None


def _is_installed(frame: FrameType) -> bool:
    """Return True if the frame runs the standard library or an installed package."""
    top = frame.f_globals.get("__name__", "").partition(".")[0]
    folders = Path(frame.f_code.co_filename).parts
    return top in sys.stdlib_module_names or bool({"site-packages", "dist-packages"} & set(folders))


def _is_user_code(frame: FrameType) -> bool:
    name = frame.f_globals.get("__name__", "")
    top = name.partition(".")[0]
    if top == "pipelines":
        return not Path(frame.f_code.co_filename).resolve().is_relative_to(Path(bundled.ROOT, top))
    return top not in _LIBRARIES or strip_private_prefix(name) != name
