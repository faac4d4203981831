"""Choosing the terms of a sparse polynomial.

A smooth response needs few of the terms of a full polynomial. They are chosen greedily, among the
neighbours of those already in use, by how much of the residual they promise to remove. The
leave-one-out error says when to stop. This follows the adaptive sparse expansions of Blatman and
Sudret, with a plain greedy choice in place of their least-angle regression.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.fitting.regression.chebyshev import Terms
from surrogate.fitting.regression.least_squares import GrowingFit

MOST_TERMS = 3000
_LARGEST_MATRIX = 40_000_000  # entries of Q, which is 320 MB
_TERMS_PER_EQUATION = 0.8  # nearer to interpolation, the leave-one-out error says little
_ROUND_OFF = 1e-13  # of an output's size: no error below this is worth another term
_TINY = 1e-300  # stands in for the size of an output that is all zero
_IMPROVEMENT = 0.99  # more terms must bring the error below this share of the best so far
_PATIENCE = 4  # batches without an improvement
_GRACE_TERMS = 3  # for each axis, before a batch can count as fruitless
_BATCH_DIVISOR = 5  # a batch adds a fifth to the terms
# Beyond so many terms a batch is dear. It must then improve the outputs as a whole, and a
# fruitless one counts twice.
_MANY_TERMS = 400
_CHEAP_JUDGING = 2_000_000  # candidates times equations, up to which all are judged every time
_RECONSIDERED = 3  # otherwise, so many of the former candidates for each place in the batch
_STALE = 0.4  # once the residual has fallen to this share, all are judged anyway


@dataclass(frozen=True)
class Chosen:
    """`errors` are each output's leave-one-out errors, as a root mean square."""

    exponents: Array
    coefficients: Array
    errors: Array


def choose_terms(
    terms: Terms,
    values: Array,
    gradients: Array | None,
    *,
    importance: Array | None = None,
    enough: Array | float = 0.0,
    most_terms: int = MOST_TERMS,
    ridge: float = 0.0,
) -> Chosen:
    """Each output stops where its error is least, or below what is `enough` for it.

    `importance` weighs the outputs' errors, relative to their ranges.
    """
    outputs, batch = values.shape[1], _first_terms(terms, is_damped=bool(ridge))
    supported = int(_TERMS_PER_EQUATION * (terms.equations - terms.rows_per_point))
    capacity = max(len(batch), min(most_terms, supported, most_affordable(terms.equations)))
    fit = GrowingFit(terms, values, gradients, capacity=capacity, ridge=ridge)
    round_off = positive_or(_ROUND_OFF * np.abs(values).max(axis=0), _TINY)
    floor = np.maximum(round_off, enough)
    ranges = np.maximum(np.ptp(values, axis=0), floor)
    weights = (1 if importance is None else importance) / ranges

    best_errors, best_sizes = np.full(outputs, np.inf), np.ones(outputs, dtype=int)
    frontier, fruitless = _Frontier(terms, batch), 0
    while True:
        added = fit.add(batch)
        size, before = len(fit.exponents), best_errors.copy()
        errors = np.maximum(fit.left_out_errors(), round_off)
        better = (errors < _IMPROVEMENT * best_errors) & (best_errors > floor)
        best_errors[better], best_sizes[better] = errors[better], size
        if size > _MANY_TERMS:
            now, then = (np.linalg.norm(weights * x) for x in (best_errors, before))
            has_gained = now < _IMPROVEMENT * then
            fruitless = 0 if has_gained else fruitless + 2
        elif better.any() or size <= _GRACE_TERMS * terms.axes:
            fruitless = 0
        else:
            fruitless += 1

        room = min(capacity - size, max(1, size // _BATCH_DIVISOR))
        if room <= 0 or fruitless >= _PATIENCE or (best_errors <= floor).all():
            break
        frontier.extend(fit.exponents[size - added :])
        batch = frontier.take(fit, room, np.where(best_errors > floor, weights, 0.0))
        if not len(batch):
            break
    return Chosen(*fit.solution(best_sizes), best_errors)


def most_affordable(equations: int) -> int:
    """The number of terms that time and memory allow."""
    return min(MOST_TERMS, _LARGEST_MATRIX // equations)


def _first_terms(terms: Terms, *, is_damped: bool) -> Array:
    """The constant. A ridge makes it safe to begin with a plane and with each factor too."""
    constant = np.zeros((1, terms.width), dtype=int)
    if not is_damped:
        return constant
    plane = np.eye(terms.axes, terms.width, dtype=int)[terms.highest > 0]
    factors = np.zeros((terms.factor_count, terms.width), dtype=int)
    factors[:, -1] = np.arange(1, terms.factor_count + 1)
    return np.vstack([constant, plane, factors])


class _Frontier:
    """Untried terms one degree above a present one, or two where symmetry may hide the next.

    While the residual falls slowly, a term's merit changes slowly too. A large fit then judges
    only the new candidates and the best of the old (Minoux's lazy greedy search).
    """

    def __init__(self, terms: Terms, first: Array) -> None:
        self._terms = terms
        self._seen = {row.tobytes() for row in first}
        self._candidates, self._merits = first[:0], np.zeros(0)
        self._residual = np.inf  # when all were last judged
        self._steps = np.eye(terms.axes, terms.width, dtype=int)
        # A product of two axes need not come with either axis alone.
        pairs = [a + b for a, b in itertools.combinations(self._steps, 2)]
        self._offer(np.array(pairs, dtype=int).reshape(-1, terms.width))

    def extend(self, added: Array) -> None:
        raised = added[:, None] + np.vstack([self._steps, 2 * self._steps])
        self._offer(raised.reshape(-1, self._terms.width))

    def _offer(self, exponents: Array) -> None:
        allowed = (exponents[:, : self._terms.axes] <= self._terms.highest).all(axis=1)
        new = {row.tobytes(): row for row in exponents[allowed] if row.tobytes() not in self._seen}
        self._seen.update(new)
        self._candidates = np.vstack([self._candidates, *new.values()])
        self._merits = np.r_[self._merits, np.full(len(new), np.inf)]

    def take(self, fit: GrowingFit, count: int, weights: Array) -> Array:
        """The best `count`, which are then no longer on offer."""
        if not len(self._candidates):
            return self._candidates
        residual = float(np.linalg.norm(weights * fit.residual_norms))
        if residual < _STALE * self._residual:
            self._residual, self._merits[:] = residual, np.inf
        due = np.isinf(self._merits).sum() + _RECONSIDERED * count
        judged = np.argsort(-self._merits, kind="stable")
        judged = judged[: max(due, _CHEAP_JUDGING // self._terms.equations)]
        candidates = self._candidates[judged]
        # Of two terms that promise alike, the lower is less likely to do so by chance.
        degrees = candidates[:, : self._terms.axes].sum(axis=1)
        shares = fit.promise(candidates) @ weights**2 / (residual**2 or 1.0)
        self._merits[judged] = shares / (1 + degrees) ** 2
        best = judged[np.argsort(-self._merits[judged], kind="stable")[:count]]
        batch = self._candidates[best]
        self._candidates = np.delete(self._candidates, best, axis=0)
        self._merits = np.delete(self._merits, best)
        return batch
