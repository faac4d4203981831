"""The best known optimum of a program in each row of a table, or the reason why it has none.

Each distinct local optimum is a family that is continued across the table. The rows that no family
reaches get the feasibility problem, then shorter steps, and Ipopt last.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import ACTIVE_MARGIN
from surrogate.numerics.nlp.feasibility_problem import FeasibilityProblem
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.neighbour_starts import best_of_starts, rival_starts
from surrogate.numerics.nlp.optimum_family import OptimumFamily, ParametricProblem
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, as_kkt_points
from surrogate.numerics.scaling import scales_at_point

_MAX_FAMILIES = 4
_FOLLOWED_ROWS = 32  # at a time, in short steps
_CONFIRMED_CONFLICTS = 4
_PROBED_ROWS, _MAX_PASSES = 64, 3
_NOTABLE_CONFLICT = 0.01  # of a row's largest multiplier
_SAME_COST = ACTIVE_MARGIN  # relative: Ipopt's barrier leaves this much
_WARM_OPTIONS = {"warm_start_init_point": "yes", "mu_init": 1e-6, "max_iter": 200}


class RowStatus(IntEnum):
    """What is known of a row. A journal stores these numbers."""

    UNSOLVED = 0
    OPTIMAL = 1
    OFF_BRANCH = 2  # an optimum on another branch of steady states
    INFEASIBLE = 3
    OTHER_OPTIMUM = 4  # which is better than the one that follows from the first row


class TableOptima:
    """The optima of a problem at rows of `values`.

    `known` has the points of each family in the first rows, of which the very first is solved.
    `specifications` are the equations that may conflict with the limits.
    """

    def __init__(
        self,
        problem: ParametricProblem,
        specifications: Array,
        values: Array,
        known: Sequence[KKTPoints],
    ) -> None:
        self.problem, self.values, self._specifications = problem, values, specifications
        self.rows = np.arange(len(known[0].ok), len(values))
        self.families = [OptimumFamily(problem, values) for _ in known]
        for family, optima in zip(self.families, known):
            family.seed(np.arange(len(optima.ok)), optima)
        self._off_branch = OptimumFamily(problem, values)
        self._conflicts: dict[int, Array] = {}
        self._ipopt: ScaledIpopt | None = None

    def spread(self, progress: Callable[[int], None] = lambda solved: None) -> None:
        """Continue each family to the rows that it reaches in single steps."""
        for family in self.families:
            family.spread(self.rows, progress)

    def add_optima(self, rows: Array, optima: KKTPoints) -> None:
        """Continue those optima in these rows across the table that are new and on the branch."""
        rows, optima = rows[optima.ok], optima[optima.ok]
        found, costs = self.problem.costs(optima.x, self.values[rows]), self._costs()
        for k in np.argsort(found - costs.min(axis=0)[rows], kind="stable").tolist():
            row, optimum = int(rows[k]), optima[k : k + 1]
            is_new = (np.abs(costs[:, row] - found[k]) > self._cost_tolerance(costs)[row]).all()
            is_room = len(self.families) < _MAX_FAMILIES or found[k] < costs[:, row].min()
            if is_new and is_room and self._is_on_branch(self.families[0], row, optimum):
                self.families.append(family := OptimumFamily(self.problem, self.values))
                family.seed(rows[k : k + 1], optimum)
                family.spread(np.arange(len(self.values)))
                costs = self._costs()

    def complete(self, *, confirm: bool) -> None:
        """Classify or solve the remaining rows. With `confirm`, Ipopt tests each conflict once."""
        self._find_conflicts()
        if confirm:
            self._confirm_conflicts()
        for family in self.families:
            self._fill(family)

    def compare_neighbours(self) -> None:
        """Seek lower optima from each row's neighbours, if a few rows show that there are others.

        A family may jump between basins, and so miss the best in a part of the table.
        """
        sources = np.arange(len(self.values))
        probed = self.rows[:: max(1, len(self.rows) // _PROBED_ROWS)]
        if not self._try_rivals(probed, sources).size:
            return
        for _ in range(_MAX_PASSES):
            before = self._costs().min(axis=0)
            self._try_rivals(self.rows, sources)
            if not (sources := np.flatnonzero(self._costs().min(axis=0) < before)).size:
                return

    def _try_rivals(self, rows: Array, sources: Array) -> Array:
        """Solve the rows from those `sources` nearby with other active sets, and keep the best.

        Return the rows in which that gave a new optimum.
        """
        costs, optima = self._costs(), self.best()[1]
        lowest, tolerances = costs.min(axis=0), self._cost_tolerance(costs)
        known, rows = np.flatnonzero(np.isfinite(lowest)), rows[np.isfinite(lowest[rows])]
        if not rows.size or (sqp := self.families[0].sqp) is None:
            return rows[:0]
        own, other = rival_starts(
            self.values[rows], optima[rows], self.values[known], optima[known]
        )
        is_tried = np.isin(known[other], sources)
        rows, sources = rows[own[is_tried]], known[other[is_tried]]
        starts = optima[sources], self.values[sources]
        rows, found, new = best_of_starts(self.problem, sqp, *starts, self.values, rows, optima)
        is_new = np.isfinite(new) & (np.abs(costs[:, rows] - new) > tolerances[rows]).all(axis=0)
        if (is_lower := is_new & (new < lowest[rows])).any():
            self._keep(rows[is_lower], found[is_lower])
        return np.asarray(rows[is_new])

    def _keep(self, rows: Array, optima: KKTPoints) -> None:
        """Put optima in place of the worst. The first family keeps what follows from the origin."""
        if len(self.families) == 1:
            self.families.append(OptimumFamily(self.problem, self.values))
        worst = 1 + self._costs()[1:, rows].argmax(axis=0)
        for k in np.unique(worst).tolist():
            self.families[k].seed(rows[worst == k], optima[worst == k])

    # Results

    def best(self) -> tuple[Array, KKTPoints]:
        """Return each row's status and its best optimum."""
        costs, optima = self._costs(), self._off_branch.optima[:]
        status = np.where(optima.ok, RowStatus.OFF_BRANCH, RowStatus.UNSOLVED)
        is_best = costs <= costs.min(axis=0) + self._cost_tolerance(costs) / 10
        for family, rows in reversed(list(zip(self.families, is_best & np.isfinite(costs)))):
            optima[rows], status[rows] = family.optima[rows], RowStatus.OPTIMAL
        status[np.isfinite(costs[0]) & ~is_best[0]] = RowStatus.OTHER_OPTIMUM
        status[[row for row in self._conflicts if not optima.ok[row]]] = RowStatus.INFEASIBLE
        return status, optima

    def conflict(self, row: int) -> Array:
        """Return the scaled multipliers of the bounds and rows that block an infeasible row."""
        return self._conflicts[row]

    def count_optima(self) -> Array:
        """Return the number of distinct local optima that each row has on the branch."""
        costs = np.sort(self._costs(), axis=0)
        with np.errstate(invalid="ignore"):
            is_new = np.diff(costs, axis=0, prepend=-np.inf) > self._cost_tolerance(costs)
        return np.asarray((is_new & np.isfinite(costs)).sum(axis=0))

    def _costs(self) -> Array:
        return np.array([family.costs() for family in self.families])

    def _cost_tolerance(self, costs: Array) -> Array:
        """Return the difference below which two costs in a row are the same."""
        magnitudes = np.abs(np.where(np.isfinite(costs), costs, 0.0)).max(axis=0)
        return _SAME_COST * np.maximum(magnitudes, magnitudes.mean())

    def _unsolved(self) -> Array:
        is_solved = np.any([f.optima.ok for f in (*self.families, self._off_branch)], axis=0)
        return np.asarray(self.rows[~is_solved[self.rows]])

    # Infeasible rows

    def _find_conflicts(self) -> None:
        if not (rows := self._unsolved()).size:
            return
        optima = self.families[0].optima
        relaxed = FeasibilityProblem(
            self.problem, optima.x[0], self.values[0], self._specifications
        )
        family, solved = OptimumFamily(relaxed.problem, self.values), np.flatnonzero(optima.ok)
        family.seed(solved, relaxed.from_solutions(optima[solved]))
        family.spread(rows)
        rows = rows[relaxed.is_infeasible(family.optima[rows])]
        for row, multipliers in zip(rows.tolist(), relaxed.conflicts(family.optima[rows])):
            is_notable = np.abs(multipliers) > _NOTABLE_CONFLICT * np.abs(multipliers).max()
            self._conflicts[row] = np.where(is_notable, multipliers, 0.0)

    def _confirm_conflicts(self) -> None:
        """Give Ipopt one row of each of the commonest conflicts, which are only local findings."""
        groups: dict[bytes, list[int]] = {}
        for row, multipliers in self._conflicts.items():
            groups.setdefault(np.flatnonzero(multipliers).tobytes(), []).append(row)
        for rows in sorted(groups.values(), key=len, reverse=True)[:_CONFIRMED_CONFLICTS]:
            if self._solve_by_ipopt(self.families[0], np.array(rows[:1]), retry=False):
                for row in rows:
                    del self._conflicts[row]

    # Rows that one step does not reach

    def _fill(self, family: OptimumFamily) -> None:
        """Solve the rows in which the family may be the best, the nearest first."""
        is_followed, is_tried = np.zeros((2, len(self.values)), dtype=bool)
        count, does_following_help = 1, True
        while (rows := self._missing(family, is_tried)).size:
            if does_following_help:
                chosen = rows[~is_followed[rows]][:_FOLLOWED_ROWS]
                family.follow_to(chosen)
                is_followed[chosen], does_following_help = (
                    True,
                    bool(family.optima.ok[chosen].any()),
                )
            else:
                self._solve_by_ipopt(family, rows[:count], retry=True)
                is_tried[rows[:count]], count = True, 2 * count
            family.spread(self.rows)
            self._off_branch.spread(self._unsolved())

    def _missing(self, family: OptimumFamily, is_tried: Array) -> Array:
        rows = self.rows[~(family.optima.ok | is_tried | self._off_branch.optima.ok)[self.rows]]
        costs, (distances, nearest) = self._costs(), family.nearest(rows)
        own = costs[self.families.index(family)]
        is_open = np.isinf(costs[:, rows].min(axis=0))
        is_feasible = ~np.isin(rows, list(self._conflicts))
        is_promising = (own <= costs.min(axis=0) + self._cost_tolerance(costs))[nearest]
        is_wanted = np.where(is_open, is_feasible, is_promising)
        return np.asarray(rows[is_wanted][np.argsort(distances[is_wanted], kind="stable")])

    def _solve_by_ipopt(self, family: OptimumFamily, rows: Array, *, retry: bool) -> bool:
        """Solve each row from its nearest neighbour. Return True if any has an optimum.

        Only the first row may `retry` in other scalings, which takes long.
        """
        problem, optima = self.problem, family.optima[rows]
        is_on_branch = np.ones(len(rows), dtype=bool)
        for k, (row, source) in enumerate(zip(rows.tolist(), family.nearest(rows)[1])):
            start, instance = family.optima.x[source], problem.instance_at(self.values[row])
            self._ipopt = self._ipopt or ScaledIpopt(
                problem.functions, start, problem.scale, instance.parameters, _WARM_OPTIONS
            )
            ranges, scales = (
                (instance.x_range, instance.g_range),
                scales_at_point(start, problem.scale),
            )
            of_bounds, of_rows = np.split(family.optima.multipliers[source], [len(start)])
            solution = self._ipopt.solve(
                start,
                *ranges,
                instance.parameters,
                x_scales=scales,
                retry=retry and k == 0,
                multipliers=(of_rows, of_bounds),
            )
            if solution.ok:
                optima[k : k + 1] = as_kkt_points(solution, instance.g_range)
                is_on_branch[k] = self._is_on_branch(family, row, optima[k : k + 1])
        family.seed(rows[is_on_branch], optima[is_on_branch])
        self._off_branch.seed(rows[~is_on_branch], optima[~is_on_branch])
        return bool(optima.ok.any())

    def _is_on_branch(self, family: OptimumFamily, row: int, optimum: KKTPoints) -> bool:
        assert self.problem.branches is not None
        source = family.nearest(np.array([row]))[1]
        ends = family.optima.x[source], self.values[source], optimum.x, self.values[[row]]
        return bool(self.problem.branches.connects(*ends)[0])
