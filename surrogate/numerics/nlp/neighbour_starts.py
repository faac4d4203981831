"""Multistart from the optima of nearby parameter values, for a program with several local optima.

One optimum that is continued across a table may leave its basin, and its neighbours then follow it.
So each row starts from several known optima near it. Those with the same active set are taken to
lie in one basin, and only the nearest of them is tried.
"""

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array, positive_or
from surrogate.numerics.nlp.optimum_family import ParametricProblem
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, ParametricSQP

_NEIGHBOURS, _MAX_STARTS, _SCREENING_STEPS = 14, 4, 2


def number_active_sets(sides: Array) -> Array:
    """Return a number for each row of `sides`, the same for equal rows."""
    return np.unique(sides, axis=0, return_inverse=True)[1].ravel()


def nearest_starts(values: Array, known: Array, active_sets: Array) -> tuple[Array, Array]:
    """Return pairs of a row of `values` and a row of the `known` values from which to solve it."""
    widths = positive_or(np.ptp(known, axis=0), np.inf)
    ranks, pairs = list(range(1, 1 + min(_NEIGHBOURS, len(known)))), []
    for row, nearest in enumerate(KDTree(known / widths).query(values / widths, ranks)[1]):
        firsts = np.sort(np.unique(active_sets[nearest], return_index=True)[1])
        pairs += [(row, start) for start in nearest[firsts[:_MAX_STARTS]].tolist()]
    rows, sources = np.array(pairs).T
    return rows, sources


def rival_starts(
    values: Array, optima: KKTPoints, known_values: Array, known: KKTPoints
) -> tuple[Array, Array]:
    """Return those pairs of `nearest_starts` whose two optima have different active sets."""
    numbers = number_active_sets(np.vstack([optima.sides, known.sides]))
    own, others = np.split(numbers, [len(values)])
    rows, sources = nearest_starts(values, known_values, others)
    is_rival = own[rows] != others[sources]
    return rows[is_rival], sources[is_rival]


def best_of_starts(
    problem: ParametricProblem,
    sqp: ParametricSQP,
    starts: KKTPoints,
    known: Array,
    values: Array,
    rows: Array,
    incumbents: KKTPoints | None = None,
) -> tuple[Array, KKTPoints, Array]:
    """Solve each of the `rows` of `values` from one of the `starts`, which are at `known` values.

    A start is dropped once it takes on the active set of its row's optimum among the `incumbents`.
    Return the distinct rows left, the best optimum of each, and its cost, infinite for none.
    """
    guesses, ranges = starts, (problem.instance.x_range, problem.instance.g_range)
    for _ in range(_SCREENING_STEPS if incumbents else 0):
        assert incumbents is not None
        guesses = sqp.solve(guesses, problem.parameters(values[rows]), *ranges, max_iterations=1)
        is_kept = (guesses.sides != incumbents.sides[rows]).any(axis=1) | ~incumbents.ok[rows]
        starts, guesses = starts[is_kept], guesses[is_kept]
        known, rows = known[is_kept], rows[is_kept]
    found = problem.step(sqp, starts, known, values[rows], guesses)
    costs = np.where(found.ok, problem.costs(found.x, values[rows]), np.inf)
    order = np.lexsort((costs, rows))
    distinct, firsts = np.unique(rows[order], return_index=True)
    return distinct, found[order[firsts]], costs[order[firsts]]
