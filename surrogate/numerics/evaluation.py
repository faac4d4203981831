"""Evaluating a CasADi function on many points, and letting other threads work meanwhile."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array

# CasADi's symbols and Ipopt are not safe in threads. A solving thread therefore holds this lock,
# and lets go only to evaluate a function or to factorize, which is where a large model's time goes.
_TURN = threading.Lock()
_own = threading.local()
_BLOCKS = (64, 8, 1)  # points; mapping a function costs as much as a run, so these few are kept


@contextmanager
def exclusive() -> Iterator[None]:
    if getattr(_own, "turn", False):
        yield
        return
    with _TURN:
        _own.turn = True
        try:
            yield
        finally:
            _own.turn = False


@contextmanager
def yielding() -> Iterator[None]:
    """Inside `exclusive`, a stretch during which another thread may have the turn."""
    if not getattr(_own, "turn", False):
        yield
        return
    _own.turn = False
    _TURN.release()
    try:
        yield
    finally:
        _TURN.acquire()
        _own.turn = True


def evaluate(function: ca.Function, *arguments: Array) -> list[Array]:
    """Each result's nonzeros, one row for each row of the arguments.

    A row is NaN if the function throws there, as a rootfinder or an integrator inside it may.
    """
    return _in_casadi(function, [np.ascontiguousarray(x, dtype=float) for x in arguments])


def _in_casadi(function: ca.Function, inputs: list[Array]) -> list[Array]:
    # The mapped functions are kept on the function, and so live no longer than it does.
    mapped: dict[int, ca.Function] = vars(function).setdefault("_mapped", {})
    count = len(inputs[0])
    results = [np.empty((count, function.nnz_out(i))) for i in range(function.n_out())]
    calls, first = [], 0
    for size in _BLOCKS:
        while first + size <= count:
            if size > 1 and size not in mapped:
                mapped[size] = function.map(size)
            buffer, run = mapped.get(size, function).buffer()
            for bind, arrays in ((buffer.set_arg, inputs), (buffer.set_res, results)):
                for index, array in enumerate(arrays):
                    if array.size:
                        bind(index, array[first : first + size].data)
            calls.append((buffer, run, first, size))  # the buffer must outlive its run
            first += size
    with yielding():
        failed = [(first, size) for _, run, first, size in calls if _throws(run)]
    for first, size in failed:
        for row in range(first, first + size):
            alone = _in_casadi(function, [x[row : row + 1] for x in inputs]) if size > 1 else None
            for index, result in enumerate(results):
                result[row] = np.nan if alone is None else alone[index][0]
    return results


def _throws(run: Callable[[], object]) -> bool:
    try:
        run()
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):  # CasADi wraps it
            raise KeyboardInterrupt from None
        return True
    return False


def evaluate_sparse(function: ca.Function, *arguments: Array) -> list[sparse.csc_array]:
    """The results at one point, as sparse matrices."""
    matrices = []
    for index, data in enumerate(evaluate(function, *(a[None] for a in arguments))):
        pattern = function.sparsity_out(index)
        structure = (np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32))
        matrices.append(sparse.csc_array((data[0], *structure), shape=pattern.shape))
    return matrices
