"""A structural hash of a function and all that it closes over, the same in every process.

A pickle differs between processes: it has sets in hash order, a random tag for each class that it
carries, and file names. Pickling also fails at the first lock. Here the object graph is traversed
breadth first, with the children that pickle would store. Each node gets a digest of its own, so
that two snapshots show where they differ.
"""

import contextlib
import dis
import hashlib
import io
import random
import re
import subprocess
import sys
import tempfile
import time
import weakref
from collections import deque
from collections.abc import Container, Iterable, Iterator
from functools import cache
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import psutil

DIGEST_BYTES = 12
_MAX_ELEMENTS = 256  # a longer array, or list of plain values, is one node

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator)
# Their objects belong to one process, and say nothing of what a simulator computes.
_HANDLE_MODULES = re.compile(
    r"(asyncio|concurrent|logging|multiprocessing\.(pool|synchronize)|socket|threading)\b"
)
# Python fills these in, some only later and some with addresses.
_CLASS_BOOKKEEPING = {
    "__dict__", "__doc__", "__firstlineno__", "__module__", "__slotnames__", "__weakref__",
    "_abc_impl",
}  # fmt: skip

Children = dict[str, Any]  # the objects that an object contains, by name


class SnapshotNode(NamedTuple):
    """The digests of the path to a node's parent, and of the node's value without its children."""

    parent: bytes
    value: bytes


# by the digest of the path to each node; parents come first
ObjectSnapshot = dict[bytes, SnapshotNode]


def snapshot_of(subject: object, skipped: Container[bytes] = ()) -> ObjectSnapshot:
    """Return the snapshot of an object, without the paths in `skipped` and their descendants."""
    snapshot: ObjectSnapshot = {}
    seen: dict[int, tuple[bytes, object]] = {}  # keeps each object alive, so that its id is unique
    pickler = cloudpickle.Pickler(io.BytesIO())
    queue: deque[tuple[bytes, str, Any]] = deque([(bytes(DIGEST_BYTES), "", subject)])
    while queue:
        parent, name, item = queue.popleft()
        path = _digest(parent + name.encode(errors="backslashreplace"))
        if path in skipped:
            continue
        try:
            label, children = _describe(item, pickler)
        except Exception:  # it cannot be pickled, and the user's own methods may raise anything
            label, children = type(item).__qualname__, _attributes(item)
        # Whether equal constants are one object is an accident of compiling.
        if children and not isinstance(item, tuple | frozenset | CodeType):
            first, _ = seen.setdefault(id(item), (path, item))
            if first != path:
                children = {"same as": first}
        snapshot[path] = SnapshotNode(parent, _digest(label.encode(errors="backslashreplace")))
        queue.extend((path, key, child) for key, child in children.items())
    return snapshot


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:DIGEST_BYTES]


def _describe(item: Any, pickler: cloudpickle.Pickler) -> tuple[str, Children]:
    """Return a label for the object itself, and its children."""
    kind = type(item)
    if kind in _PLAIN:
        return _describe_plain(item), {}
    if kind in (list, tuple):
        if len(item) > _MAX_ELEMENTS and all(type(x) in _PLAIN for x in item):
            return repr(item), {}
        return f"{kind.__name__} of {len(item)}", _by_index(item)
    if kind in (set, frozenset):
        return f"set of {len(item)}", _by_index(sorted(item, key=_sorting_key))
    if kind is dict:
        if all(type(key) is str for key in item):
            return "names", dict(sorted(item.items()))
        pairs = sorted(item.items(), key=lambda pair: _sorting_key(pair[0]))
        return f"dict of {len(item)}", _by_index(pairs)
    if kind is np.ndarray:
        label = f"array of {item.dtype} {item.shape}"
        if item.size > _MAX_ELEMENTS and not item.dtype.hasobject:
            return label + _digest(item.tobytes()).hex(), {}
        return label, _by_index(item.ravel().tolist())
    if isinstance(item, FunctionType | type | ModuleType | CodeType):
        return _describe_definition(item, pickler)
    return _describe_instance(item, pickler)


def _describe_plain(value: Any) -> str:
    if type(value) is float and _process_start() <= value <= time.time():
        return "a reading of the clock"
    if type(value) is str:
        return repr(_without_scratch_folder(value))
    return hex(value) if type(value) is int else repr(value)  # repr refuses very long integers


@cache
def _process_start() -> float:
    return float(psutil.Process().create_time()) - 2  # the system rounds it


def _without_scratch_folder(text: str) -> str:
    """Replace the random name of a temporary folder in a path, if the folder is empty."""
    root = tempfile.gettempdir()
    if text.startswith(root):
        with contextlib.suppress(OSError, ValueError):
            name, *rest = Path(text).relative_to(root).parts
            if not any(Path(root, name).iterdir()):
                return "/".join(["an empty temporary folder", *rest])
    return text


def _by_index(items: Iterable[Any]) -> Children:
    return {str(index): item for index, item in enumerate(items)}


def _sorting_key(item: Any) -> str:
    """Return a key free of hashes and addresses. A tie can only make equal objects look unequal."""
    if isinstance(item, tuple):
        return repr([_sorting_key(child) for child in item])
    if isinstance(item, frozenset):
        return repr(sorted(_sorting_key(child) for child in item))
    if type(item) in _PLAIN:
        return repr(item)
    plain = {key: x for key, x in _attributes(item).items() if type(x) in _PLAIN}
    return re.sub(r"0x[0-9a-fA-F]+", "", f"{item!r} {plain}")


def _attributes(item: Any) -> Children:
    try:
        return {str(key): value for key, value in sorted(vars(item).items())}
    except Exception:
        return {}


def _describe_definition(item: Any, pickler: cloudpickle.Pickler) -> tuple[str, Children]:
    """Describe code, a module, a class or a function.

    An importable one is only named, since the digests of its source files cover it.
    """
    if isinstance(item, CodeType):
        shape = (item.co_argcount, item.co_kwonlyargcount, item.co_names, item.co_varnames)
        return repr((item.co_code, item.co_exceptiontable, shape)), _by_index(item.co_consts)
    if isinstance(item, ModuleType):
        if item.__name__ in sys.modules:
            return f"module {item.__name__}", {}
        return "module", {k: v for k, v in _attributes(item).items() if not k.startswith("__")}
    if pickler.reducer_override(item) is NotImplemented:
        return f"{item.__module__}.{item.__qualname__}", {}
    if isinstance(item, type):
        members = {k: v for k, v in _attributes(item).items() if k not in _CLASS_BOOKKEEPING}
        return f"class {item.__name__}", {"bases": item.__bases__, "members": members}
    names = _global_names(item.__code__)
    return "function", {
        "code": item.__code__,
        "defaults": (item.__defaults__, item.__kwdefaults__),
        "closure": item.__closure__,
        "globals": {name: item.__globals__[name] for name in names if name in item.__globals__},
        "attributes": vars(item),
    }


def _global_names(code: CodeType) -> Iterator[str]:
    """Yield the global names that the code reads."""
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _global_names(inner)


def _describe_instance(item: Any, pickler: cloudpickle.Pickler) -> tuple[str, Children]:
    kind = type(item)
    label = kind.__qualname__
    if isinstance(item, _GENERATORS) or _HANDLE_MODULES.match(kind.__module__):
        return label, {}
    if isinstance(item, subprocess.Popen):
        return label, {"command": item.args}
    if isinstance(item, io.IOBase) and hasattr(item, "name"):
        return label, {"file": item.name if isinstance(item.name, str) else None}
    if isinstance(item, tempfile.TemporaryDirectory):
        return label, {"folder": item.name}
    if isinstance(item, PurePath):
        return label, {"path": str(item)}
    if isinstance(item, weakref.ref):
        return label, {"target": item()}
    if isinstance(item, set | frozenset):  # a subclass, which pickles in hash order
        return label, {"class": kind, "members": set(item), "attributes": _attributes(item)}
    try:
        reducer = pickler.dispatch_table.get(kind)
        reduced = reducer(item) if reducer else item.__reduce_ex__(4)
    except Exception:  # a lock, a connection, or an object that refuses because it contains one
        return label, {"class": kind, "attributes": _attributes(item)}
    if isinstance(reduced, str):  # pickled by name, as a function under `functools.cache` is
        return f"{label} {reduced}", {"wrapped": getattr(item, "__wrapped__", None)}
    constructor, arguments, state, elements, pairs = (*reduced, None, None, None)[:5]
    return label, {
        "maker": constructor,
        "arguments": arguments,
        "state": state,
        "elements": list(elements or ()),
        "pairs": dict(pairs or ()),
    }
