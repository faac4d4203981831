"""Parametric continuation of one local optimum over a table of parameter values, in batches.

Each row starts from the nearest solved one, improved by radial basis interpolation. The rows are
taken in waves of growing size. The first few are far from the first optimum, and after them every
row has a solved neighbour close by.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from surrogate._arrays import Array, positive_or
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.nlp.branch_check import BranchCheck
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, ParametricSQP
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance

_FIRST_WAVE, _GROWTH, _LARGEST_WAVE = 24, 4, 4000
_MAX_INTERPOLATED = 400  # optima that an interpolation goes through
_MAX_STEPS, _MIN_STEP = 16, 2.0**-5  # of a path that is followed in short steps
_DISTANT_ITERATIONS = 40
_NO_SOURCE = -1


@dataclass(frozen=True)
class ParametricProblem:
    """A program of which the parameters `varying` change, and whose x has the scale `scale`.

    With `branches`, a step counts only if it stays on its branch of solutions of the equations.
    """

    functions: NLPFunctions
    instance: NLPInstance
    scale: Array
    varying: Array
    branches: BranchCheck | None = None

    def parameters(self, values: Array) -> Array:
        """Return the whole vector of parameters for each row of the varying ones."""
        parameters = np.tile(self.instance.parameters, (len(values), 1))
        parameters[:, self.varying] = values
        return parameters

    def instance_at(self, values: Array) -> NLPInstance:
        """Return the instance with these values of the varying parameters."""
        return replace(self.instance, parameters=self.parameters(values[None])[0])

    def costs(self, x: Array, values: Array) -> Array:
        """Return the objective for each row of x and of the varying parameters."""
        return evaluate(self.functions.objective, x, self.parameters(values))[0][:, 0]

    def sqp_at(self, x: Array, values: Array) -> ParametricSQP | None:
        """Return the SQP solver around an optimum, or None if that is degenerate."""
        with suppress(SingularError):
            return ParametricSQP(self.functions, self.instance_at(values), x, self.scale)
        return None

    def step(
        self,
        sqp: ParametricSQP,
        sources: KKTPoints,
        start: Array,
        end: Array,
        guesses: KKTPoints | None = None,
    ) -> KKTPoints:
        """Return the optima at the values `end`, from the optima `sources` at `start`."""
        ranges = self.instance.x_range, self.instance.g_range
        optima = sqp.solve(guesses or sources, self.parameters(end), *ranges)
        if self.branches:
            ok = np.flatnonzero(optima.ok)
            optima.ok[ok] = self.branches.connects(sources.x[ok], start[ok], optima.x[ok], end[ok])
        return optima

    def follow(self, sqp: ParametricSQP, sources: KKTPoints, start: Array, end: Array) -> KKTPoints:
        """Return the same as `step`, but halve each step that fails."""
        optima, covered, lengths = sources[:], np.zeros(len(end)), np.ones(len(end))
        for _ in range(_MAX_STEPS):
            if not (rows := np.flatnonzero((covered < 1) & (lengths >= _MIN_STEP))).size:
                break
            t = np.minimum(covered[rows] + lengths[rows], 1.0)
            here, there = (
                end[rows] - (1 - fraction[:, None]) * (end - start)[rows]
                for fraction in (covered[rows], t)
            )
            trial = self.step(sqp, optima[rows], here, there)
            lengths[rows] = (t - covered[rows]) * np.where(trial.ok, 2.0, 0.5)
            optima[rows[trial.ok]], covered[rows[trial.ok]] = trial[trial.ok], t[trial.ok]
        optima.ok[:] = covered >= 1
        return optima


class OptimumFamily:
    """The `optima` of a problem at rows of `values`, as far as they follow from the seeded ones."""

    def __init__(
        self, problem: ParametricProblem, values: Array, sqp: ParametricSQP | None = None
    ) -> None:
        self.problem, self._values = problem, values
        values = values if values.size else np.zeros((len(values), 1))
        widths = np.ptp(values, axis=0)
        varies = (widths > 0) | (np.arange(len(widths)) == widths.argmax())
        self.positions: Array = (values / positive_or(widths))[:, varies]
        size = len(problem.scale)
        self.optima = KKTPoints.unsolved(len(values), size, len(problem.instance.g_range[0]))
        self.sqp = sqp
        self._sources = np.full(len(values), _NO_SOURCE)  # from which each row was last tried

    def seed(self, rows: Array, optima: KKTPoints) -> None:
        """Add optima that were found otherwise. The first regular one now scales the solver."""
        self.optima[rows] = optima
        solved = rows[optima.ok].tolist()
        solvers = (self.problem.sqp_at(self.optima.x[row], self._values[row]) for row in solved)
        self.sqp = next(filter(None, solvers), self.sqp)

    def costs(self) -> Array:
        """Return each row's minimum, which is infinite where it has none."""
        rows, costs = np.flatnonzero(self.optima.ok), np.full(len(self._values), np.inf)
        costs[rows] = self.problem.costs(self.optima.x[rows], self._values[rows])
        return costs

    def nearest(self, rows: Array) -> tuple[Array, Array]:
        """Return the distance from each row to the nearest solved one, and that row."""
        solved = np.flatnonzero(self.optima.ok)
        distances, nearest = KDTree(self.positions[solved]).query(self.positions[rows])
        return distances, solved[nearest]

    def spread(self, rows: Array, progress: Callable[[int], None] = lambda solved: None) -> None:
        """Solve as many of the rows as one step from a solved neighbour reaches."""
        if self.sqp is None:
            return
        order = np.random.default_rng(0).permutation(rows[~self.optima.ok[rows]])
        done, size = 0, max(_FIRST_WAVE, (_GROWTH - 1) * int(self.optima.ok.sum()))
        while done < len(order):
            size = min(size, _LARGEST_WAVE)
            self._step_from_neighbours(order[done : done + size], interpolate=True)
            progress(int(self.optima.ok[rows].sum()))
            done, size = done + size, size * _GROWTH
        # A row is tried again whenever it has a new nearest neighbour.
        while self._step_from_neighbours(order[~self.optima.ok[order]], interpolate=False):
            progress(int(self.optima.ok[rows].sum()))

    def follow_to(self, rows: Array) -> None:
        """Solve the rows from their nearest solved neighbours, in as many steps as it takes."""
        if self.sqp and rows.size:
            sources = self.nearest(rows)[1]
            ends = self._values[sources], self._values[rows]
            self.optima[rows] = self.problem.follow(self.sqp, self.optima[sources], *ends)

    def solve_from(self, rows: Array, starts: KKTPoints) -> KKTPoints:
        """Return the optima that distant starts lead to in these rows. The family is unchanged."""
        if self.sqp is None:
            return replace(starts, ok=np.zeros(len(rows), dtype=bool))
        instance, parameters = self.problem.instance, self.problem.parameters(self._values[rows])
        ranges = instance.x_range, instance.g_range
        return self.sqp.solve(starts, parameters, *ranges, max_iterations=_DISTANT_ITERATIONS)

    def _step_from_neighbours(self, rows: Array, *, interpolate: bool) -> bool:
        """Try the rows whose nearest neighbour is new. Return True if any was solved."""
        assert self.sqp is not None
        sources = self.nearest(rows)[1]
        is_new = sources != self._sources[rows]
        rows, sources = rows[is_new], sources[is_new]
        if not rows.size:
            return False
        guesses, self._sources[rows] = self.optima[sources], sources
        if interpolate:  # a row that fails from there gets a second try from its neighbour
            self._sources[rows[self._interpolate(guesses, rows)]] = _NO_SOURCE
        ends = self._values[sources], self._values[rows]
        self.optima[rows] = self.problem.step(self.sqp, self.optima[sources], *ends, guesses)
        return bool(self.optima.ok[rows].any())

    def _interpolate(self, guesses: KKTPoints, rows: Array) -> Array:
        """Improve the guesses in place from optima with the same active set. Return which were."""
        solved, count = np.flatnonzero(self.optima.ok), self.positions.shape[1]
        solved = solved[np.unique(self.positions[solved], axis=0, return_index=True)[1]]
        sides = np.vstack([guesses.sides, self.optima.sides[solved]])
        sides = sides[:, sides.any(axis=0) | (np.arange(sides.shape[1]) == 0)]
        groups = np.unique(sides, axis=0, return_inverse=True)[1].ravel()
        of_rows, of_solved = groups[: len(rows)], groups[len(rows) :]
        is_improved, terms = np.zeros(len(rows), dtype=bool), (count + 1) * (count + 2) // 2
        for group in np.unique(of_rows):
            own, known = of_rows == group, solved[of_solved == group]
            if len(known) < 2 * (count + 1):
                continue
            known = known[:: -(-len(known) // _MAX_INTERPOLATED)]
            kernel, degree = ("quintic", 2) if len(known) >= 2 * terms else ("cubic", 1)
            values = np.hstack([self.optima.x[known], self.optima.multipliers[known]])
            with suppress(np.linalg.LinAlgError):  # the rows may lie on a line
                interpolant = RBFInterpolator(
                    self.positions[known], values, kernel=kernel, degree=degree
                )
                guesses.x[own], guesses.multipliers[own] = np.hsplit(
                    interpolant(self.positions[rows[own]]), [guesses.x.shape[1]]
                )
                is_improved |= own
        return is_improved
