"""Evaluating a CasADi function on many points without copying through CasADi's matrices."""

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array


def evaluate(function: ca.Function, *arguments: Array) -> list[Array]:
    """Each result's nonzeros, one row for each row of the arguments."""
    count = len(arguments[0])
    results = [np.empty((count, function.nnz_out(i))) for i in range(function.n_out())]
    if count == 0:
        return results
    mapped = function.map(count)
    buffer, run = mapped.buffer()
    inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    for bind, arrays in ((buffer.set_arg, inputs), (buffer.set_res, results)):
        for index, array in enumerate(arrays):
            if array.size:
                bind(index, array.data)
    run()
    return results


def evaluate_sparse(function: ca.Function, *arguments: Array) -> list[sparse.csc_array]:
    """The results at one point, as sparse matrices."""
    matrices = []
    for index, data in enumerate(evaluate(function, *(a[None] for a in arguments))):
        pattern = function.sparsity_out(index)
        structure = (np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32))
        matrices.append(sparse.csc_array((data[0], *structure), shape=pattern.shape))
    return matrices
