"""Batched evaluation of CasADi functions, and the lock that makes CasADi safe in threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array

# CasADi's symbols and Ipopt are not thread-safe. A solving thread therefore owns this lock. It
# releases the lock only to evaluate a function or to factorize, which is where a large model's time
# goes.
_CASADI_LOCK = threading.Lock()
_thread_state = threading.local()
# Points; mapping a function costs as much as a run, so these few are kept.
_BATCH_SIZES = (64, 8, 1)


@contextmanager
def casadi_lock() -> Iterator[None]:
    """Acquire the CasADi lock, unless this thread already owns it."""
    if getattr(_thread_state, "has_lock", False):
        yield
        return
    with _CASADI_LOCK:
        _thread_state.has_lock = True
        try:
            yield
        finally:
            _thread_state.has_lock = False


@contextmanager
def lock_released() -> Iterator[None]:
    """Release the CasADi lock for a while, if this thread owns it."""
    if not getattr(_thread_state, "has_lock", False):
        yield
        return
    _thread_state.has_lock = False
    _CASADI_LOCK.release()
    try:
        yield
    finally:
        _CASADI_LOCK.acquire()
        _thread_state.has_lock = True


def evaluate(function: ca.Function, *arguments: Array) -> list[Array]:
    """Return the nonzeros of each result, with one row for each row of the arguments.

    A row is NaN if the function throws there, as a rootfinder or an integrator inside it may.
    """
    return _evaluate_in_batches(function, [np.ascontiguousarray(x, dtype=float) for x in arguments])


def _evaluate_in_batches(function: ca.Function, inputs: list[Array]) -> list[Array]:
    # The mapped functions are kept on the function, and so live no longer than it does.
    mapped: dict[int, ca.Function] = vars(function).setdefault("_mapped", {})
    count = len(inputs[0])
    results = [np.empty((count, function.nnz_out(i))) for i in range(function.n_out())]
    calls, first = [], 0
    for size in _BATCH_SIZES:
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
    with lock_released():
        failed = [(first, size) for _, run, first, size in calls if _throws(run)]
    for first, size in failed:
        for row in range(first, first + size):
            alone = (
                _evaluate_in_batches(function, [x[row : row + 1] for x in inputs])
                if size > 1
                else None
            )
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
    """Return the results at one point, as sparse matrices."""
    matrices = []
    for index, data in enumerate(evaluate(function, *(a[None] for a in arguments))):
        pattern = function.sparsity_out(index)
        structure = (np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32))
        matrices.append(sparse.csc_array((data[0], *structure), shape=pattern.shape))
    return matrices
