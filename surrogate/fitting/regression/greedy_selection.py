"""Greedy forward selection of sparse polynomial terms, stopped by the leave-one-out error.

A smooth response needs few of the terms of a full polynomial. The candidates are the neighbours of
the terms in use, and are ranked by their predicted reduction of the residual. This follows the
adaptive sparse expansions of Blatman and Sudret, with a plain greedy choice in place of their
least-angle regression.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.fitting.regression.chebyshev import ChebyshevTerms
from surrogate.fitting.regression.incremental_qr import IncrementalLeastSquares

MAX_TERMS = 3000
_MAX_MATRIX_ENTRIES = 40_000_000  # entries of Q, which is 320 MB
_TERMS_PER_EQUATION = 0.8  # nearer to interpolation, the leave-one-out error says little
_ERROR_FLOOR = 1e-13  # of an output's magnitude: a smaller error does not justify another term
_TINY = 1e-300  # stands in for the magnitude of an output that is all zero
_IMPROVEMENT = 0.99  # more terms must bring the error below this fraction of the best so far
_PATIENCE = 4  # batches without an improvement
_MIN_TERMS_PER_AXIS = 3  # for each axis, before a batch can count as stalled
_BATCH_DIVISOR = 5  # a batch adds a fifth to the terms
# Beyond so many terms a batch is expensive. It must then improve the outputs as a whole, and a
# stalled batch counts twice.
_MANY_TERMS = 400
# Candidates times equations, up to which all are scored every time.
_FULL_SCORING_ENTRIES = 2_000_000
_RESCORED = 3  # otherwise, so many of the former candidates for each term in the batch
_RESCORE_FRACTION = 0.4  # once the residual has fallen to this fraction, all are scored again


@dataclass(frozen=True)
class SelectedTerms:
    """The selected terms, with each output's root-mean-square leave-one-out error in `errors`."""

    exponents: Array
    coefficients: Array
    errors: Array


def select_terms(
    terms: ChebyshevTerms,
    values: Array,
    gradients: Array | None,
    *,
    importance: Array | None = None,
    target_error: Array | float = 0.0,
    max_terms: int = MAX_TERMS,
    ridge: float = 0.0,
) -> SelectedTerms:
    """Add terms in batches until the leave-one-out error stops falling.

    Each output keeps the terms at which its error is smallest, or first below its `target_error`.
    `importance` weights the outputs' errors, relative to their ranges.
    """
    outputs, batch = values.shape[1], _first_terms(terms, is_damped=bool(ridge))
    supported = int(_TERMS_PER_EQUATION * (terms.equations - terms.rows_per_point))
    capacity = max(len(batch), min(max_terms, supported, max_affordable_terms(terms.equations)))
    fit = IncrementalLeastSquares(terms, values, gradients, capacity=capacity, ridge=ridge)
    error_floor = positive_or(_ERROR_FLOOR * np.abs(values).max(axis=0), _TINY)
    floor = np.maximum(error_floor, target_error)
    ranges = np.maximum(np.ptp(values, axis=0), floor)
    weights = (1 if importance is None else importance) / ranges

    best_errors, best_sizes = np.full(outputs, np.inf), np.ones(outputs, dtype=int)
    candidates, stalled = _CandidateSet(terms, batch), 0
    while True:
        added = fit.add(batch)
        size, before = len(fit.exponents), best_errors.copy()
        errors = np.maximum(fit.left_out_errors(), error_floor)
        better = (errors < _IMPROVEMENT * best_errors) & (best_errors > floor)
        best_errors[better], best_sizes[better] = errors[better], size
        if size > _MANY_TERMS:
            now, then = (np.linalg.norm(weights * x) for x in (best_errors, before))
            has_improved = now < _IMPROVEMENT * then
            stalled = 0 if has_improved else stalled + 2
        elif better.any() or size <= _MIN_TERMS_PER_AXIS * terms.axes:
            stalled = 0
        else:
            stalled += 1

        room = min(capacity - size, max(1, size // _BATCH_DIVISOR))
        if room <= 0 or stalled >= _PATIENCE or (best_errors <= floor).all():
            break
        candidates.extend(fit.exponents[size - added :])
        batch = candidates.take(fit, room, np.where(best_errors > floor, weights, 0.0))
        if not len(batch):
            break
    return SelectedTerms(*fit.solution(best_sizes), best_errors)


def max_affordable_terms(equations: int) -> int:
    """Return the largest number of terms that time and memory allow."""
    return min(MAX_TERMS, _MAX_MATRIX_ENTRIES // equations)


def _first_terms(terms: ChebyshevTerms, *, is_damped: bool) -> Array:
    """Return the constant term, and with a ridge penalty also the linear terms and the factors."""
    constant = np.zeros((1, terms.index_length), dtype=int)
    if not is_damped:
        return constant
    plane = np.eye(terms.axes, terms.index_length, dtype=int)[terms.highest > 0]
    factors = np.zeros((terms.factor_count, terms.index_length), dtype=int)
    factors[:, -1] = np.arange(1, terms.factor_count + 1)
    return np.vstack([constant, plane, factors])


class _CandidateSet:
    """Untried terms one degree above a selected term, or two where symmetry may hide the next.

    While the residual falls slowly, a term's score changes slowly too. A large fit then scores only
    the new candidates and the best of the old ones (Minoux's lazy greedy search).
    """

    def __init__(self, terms: ChebyshevTerms, first: Array) -> None:
        self._terms = terms
        self._seen = {row.tobytes() for row in first}
        self._candidates, self._scores = first[:0], np.zeros(0)
        self._residual = np.inf  # when all were last scored
        self._steps = np.eye(terms.axes, terms.index_length, dtype=int)
        # A product of two axes need not come with either axis alone.
        pairs = [a + b for a, b in itertools.combinations(self._steps, 2)]
        self._add_candidates(np.array(pairs, dtype=int).reshape(-1, terms.index_length))

    def extend(self, added: Array) -> None:
        """Add the neighbours of newly selected terms."""
        raised = added[:, None] + np.vstack([self._steps, 2 * self._steps])
        self._add_candidates(raised.reshape(-1, self._terms.index_length))

    def _add_candidates(self, exponents: Array) -> None:
        allowed = (exponents[:, : self._terms.axes] <= self._terms.highest).all(axis=1)
        new = {row.tobytes(): row for row in exponents[allowed] if row.tobytes() not in self._seen}
        self._seen.update(new)
        self._candidates = np.vstack([self._candidates, *new.values()])
        self._scores = np.r_[self._scores, np.full(len(new), np.inf)]

    def take(self, fit: IncrementalLeastSquares, count: int, weights: Array) -> Array:
        """Remove and return the best `count` candidates."""
        if not len(self._candidates):
            return self._candidates
        residual = float(np.linalg.norm(weights * fit.residual_norms))
        if residual < _RESCORE_FRACTION * self._residual:
            self._residual, self._scores[:] = residual, np.inf
        due = np.isinf(self._scores).sum() + _RESCORED * count
        scored = np.argsort(-self._scores, kind="stable")
        scored = scored[: max(due, _FULL_SCORING_ENTRIES // self._terms.equations)]
        candidates = self._candidates[scored]
        # Of two terms with equal predicted reductions, the lower degree is less likely spurious.
        degrees = candidates[:, : self._terms.axes].sum(axis=1)
        reductions = fit.predicted_reductions(candidates) @ weights**2 / (residual**2 or 1.0)
        self._scores[scored] = reductions / (1 + degrees) ** 2
        best = scored[np.argsort(-self._scores[scored], kind="stable")[:count]]
        batch = self._candidates[best]
        self._candidates = np.delete(self._candidates, best, axis=0)
        self._scores = np.delete(self._scores, best)
        return batch
