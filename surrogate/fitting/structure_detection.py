"""Detection of linear balances and of a scaling law in a model's samples.

Both are null spaces. A balance is a combination of outputs, inputs and 1 that is zero in every
sample, and so in every gradient. A scaling law is a set of extensive inputs for which each output
obeys Euler's theorem on homogeneous functions: the sum of x_i dy/dx_i over them is b y.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy.linalg import qr

from surrogate._arrays import Array, positive_or
from surrogate.fitting.structure import Balance, FittedColumn, Structure

_EXACT = 1e-8  # of the terms: ten times the accuracy of a steady state
_NO_TERM = 1e-6  # of the same: a coefficient this small is the least-squares fit's round-off
_MAX_COEFFICIENT = 1e3  # scaled: larger ones show outputs that are only nearly dependent
_EQUATIONS_PER_TERM = 2  # with fewer, a relation may be an accident of the samples
_MAX_CANCELLATION = 100.0  # the sum of a balance's terms over its value
_NULL_GAP = 3.0  # times the least singular value
_ROUND_DIGITS = 4


def find_balances(
    x: Array, values: Array, gradients: Array | None, outputs: int, positive: Collection[int] = ()
) -> Structure:
    """Return the columns that must be fitted, and the others as balances of those.

    The smaller of the first `outputs` columns are fitted, so that none is a small difference of
    large ones. One that must stay `positive` is fitted if it would be such a difference anywhere.
    The later columns serve only limits, and are fitted last.
    """
    count, axes = x.shape
    table = np.hstack([np.ones((count, 1)), x, values])
    if gradients is not None:
        of_inputs = np.tile(np.c_[np.zeros(axes), np.eye(axes)], (count, 1))
        derivatives = np.hstack([of_inputs, gradients.transpose(0, 2, 1).reshape(count * axes, -1)])
        table = np.vstack([table, derivatives * np.tile(np.abs(x).max(axis=0), count)[:, None]])
    norms = positive_or(np.linalg.norm(table, axis=0))
    # R has the same linear relations between its columns as the table, and few rows.
    R = qr(table / norms, mode="r")[0][: len(norms)]

    magnitudes, first = np.abs(values).mean(axis=0), 1 + axes
    fitted: list[int] = []
    relations: dict[int, Array] = {}
    for column in np.lexsort((magnitudes, np.arange(len(magnitudes)) >= outputs)).tolist():
        basis = [*range(first), *(first + k for k in fitted)]
        weights = _exact_combination(R[:, basis], R[:, first + column])
        if weights is not None and column in positive:
            terms = np.abs(table[:count, basis] / norms[basis]) @ np.abs(weights)
            is_small = _MAX_CANCELLATION * values[:, column] < terms * norms[first + column]
            weights = None if is_small.any() else weights
        if weights is None or len(table) <= _EQUATIONS_PER_TERM * len(basis):
            fitted.append(column)
        else:
            relations[column] = np.zeros(len(norms))
            relations[column][basis] = weights * norms[first + column] / norms[basis]
    fitted = sorted(fitted) or [0]
    balances = (
        Balance(k, _rounded(w[0]), _all_rounded(w[1:first]), _all_rounded(w[first:][fitted]))
        for k, w in sorted(relations.items())
    )
    return Structure(tuple(map(FittedColumn, fitted)), tuple(balances))


def _exact_combination(basis: Array, target: Array, accuracy: float = _EXACT) -> Array | None:
    """Return the weights with which the basis gives the target, or None if it does not."""
    weights = np.linalg.lstsq(basis, target, rcond=None)[0]
    is_used = np.abs(weights) > _NO_TERM
    sparse = np.zeros(len(weights))
    sparse[is_used] = np.linalg.lstsq(basis[:, is_used], target, rcond=None)[0]
    for each in (sparse, weights):
        if np.linalg.norm(basis @ each - target) <= accuracy:
            return each if np.abs(each).max() <= _MAX_COEFFICIENT else None
    return None


def _rounded(number: float) -> float:
    """Return a short decimal, such as 1 or 0.97, if the number is that within its accuracy."""
    short = float(f"{number:.{_ROUND_DIGITS}g}")
    return short if abs(short - number) <= _EXACT * abs(number) else float(number)


def _all_rounded(numbers: Array) -> tuple[float, ...]:
    return tuple(map(_rounded, numbers))


def find_scaling(
    structure: Structure, x: Array, values: Array, gradients: Array, accuracy: float = _EXACT
) -> tuple[tuple[int, ...], Structure]:
    """Return the extensive inputs, if any, and the structure with each fitted column's exponent.

    From gradients of a lower `accuracy`, only exponents in tenths are found, and no offsets.
    """
    if len(structure.fitted) + len(structure.balances) > structure.size:  # nothing is fitted
        return (), structure
    columns = [each.column for each in structure.fitted]
    given = x, values[:, columns], gradients[:, columns]
    for extensive in _candidate_laws(*given, accuracy):
        if powers := _homogeneous_columns(*given, extensive, accuracy):
            fitted = tuple(FittedColumn(column, *power) for column, power in zip(columns, powers))
            return extensive, Structure(fitted, structure.balances)
    return (), structure


def influential_inputs(x: Array, values: Array, gradients: Array) -> Array:
    """Return a mask of the inputs on which any of the columns depends."""
    terms = np.abs(gradients * np.abs(x).max(axis=0)).max(axis=0)
    magnitudes = np.maximum(np.abs(values).max(axis=0), terms.max(axis=1, initial=0.0))
    return np.asarray((terms > _EXACT * magnitudes[:, None]).any(axis=0))


def _candidate_laws(
    x: Array, values: Array, gradients: Array, accuracy: float
) -> Iterator[tuple[int, ...]]:
    """Yield sets of inputs in which every column may be homogeneous, up to a constant."""
    is_candidate = influential_inputs(x, values, gradients) & (x >= 0).all(axis=0)
    candidates = np.flatnonzero(is_candidate)
    if not candidates.size or len(x) <= _EQUATIONS_PER_TERM * (len(candidates) + 2):
        return
    residuals = []
    for y, terms in zip(values.T, (gradients * x[:, None])[..., candidates].transpose(1, 0, 2)):
        explained = np.linalg.qr(np.c_[np.ones(len(y)), y])[0]
        residuals.append(
            (terms - explained @ (explained.T @ terms)) / (np.linalg.norm(terms) or 1.0)
        )
    _, singular, directions = np.linalg.svd(np.vstack(residuals), full_matrices=False)
    # Among the nearly null directions of inexact gradients, only the very least is a law.
    laws = directions[singular <= min(accuracy, max(_EXACT, _NULL_GAP * singular[-1]))]
    if not len(laws):
        return
    # In reduced row echelon form, the laws involve as few inputs as they can.
    pivots = qr(laws, mode="r", pivoting=True)[1][: len(laws)]
    laws = np.linalg.solve(laws[:, pivots], laws)
    for group in (laws, [a + b for a, b in itertools.combinations(laws, 2)]):
        for law in sorted(group, key=lambda law: -law.sum()):
            yield tuple(candidates[law > 0.5].tolist())


def _homogeneous_columns(
    x: Array, values: Array, gradients: Array, extensive: Sequence[int], accuracy: float
) -> list[tuple[float, float]] | None:
    """Return each column's exponent and offset, or None if one is not homogeneous."""
    terms, found = (gradients * x[:, None])[..., list(extensive)], []
    for y, own in zip(values.T, terms.transpose(1, 0, 2)):
        basis = np.c_[y, np.full(len(y), accuracy <= _EXACT)]
        norms, scale = positive_or(np.linalg.norm(basis, axis=0)), np.linalg.norm(np.c_[own, y])
        weights = _exact_combination(basis / norms, own.sum(axis=1) / (scale or 1.0), accuracy)
        if weights is None or (weights[1] and not weights[0]):  # the latter is a logarithm
            return None
        exponent, constant = (weights * scale / norms).tolist()
        offset = _rounded(-constant / exponent) + 0.0 if exponent else 0.0
        found.append(
            (_rounded(exponent) if accuracy <= _EXACT else round(exponent, 1) + 0.0, offset)
        )
    return found
