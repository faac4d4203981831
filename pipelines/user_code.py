"""Calling the functions that a study names, with their mistakes reported as bad input."""

import importlib
import importlib.util
import sys
import traceback
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from surrogate.errors import InputError, SolveError, unknown

_LIBRARIES = (
    "surrogate",
    "pipelines",
    "casadi",
    "pyomo",
    "numpy",
    "scipy",
    "importlib",
    "contextlib",
)


def find_function(reference: str, folder: Path) -> Callable[..., Any]:
    """From "file.py:function", relative to `folder`, or from "package.module:function"."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(f"{reference!r} must be 'file.py:function' or 'package.module:function'.")
    with blame(reference):
        if source.endswith(".py"):
            module = _import_file((folder / source).resolve())
        else:
            module = importlib.import_module(source)
    if not callable(function := getattr(module, name, None)):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise unknown(f"function of {source}:", name, own)
    return function


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Paths start from the study's folder.")
    # Under its own name, a file called random.py or surrogate.py would replace that module.
    name = f"_study_{zlib.crc32(bytes(path) + path.read_bytes()):x}"
    if name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            # Compiled afresh, since cached bytecode can miss an edit made within the second.
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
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
        places = [
            f"{frame.f_code.co_filename}, line {line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
        ]
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{places[-1] if places else reference}: {text}") from None
