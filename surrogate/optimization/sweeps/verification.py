"""Verification of a sweep's optima by Pyomo, on a sample of its rows."""

from collections.abc import Callable

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.translation.verification import VerificationError
from surrogate.errors import SolveError


def outermost_rows(values: Array) -> Array:
    """Return the first row, and those with the least and the largest value of each column."""
    return np.unique(np.r_[0, values.argmin(axis=0), values.argmax(axis=0)])


def verification_failures(
    values: Array, is_solved: Array, verify: Callable[[int], None]
) -> dict[int, SolveError]:
    """Return the error of each solved row that `verify` refuses. All are tried if a sample fails.

    The sample is the outermost rows of the given `values`, where one that was ignored shows most.
    """

    def failures(rows: Array) -> dict[int, SolveError]:
        errors: dict[int, SolveError] = {}
        for row in rows.tolist():
            try:
                verify(row)
            except VerificationError as error:
                errors[row] = error
        return errors

    solved = np.flatnonzero(is_solved)
    if not solved.size:
        return {}
    return failures(solved) if failures(solved[outermost_rows(values[solved])]) else {}
