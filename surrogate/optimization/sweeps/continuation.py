"""Batched parametric continuation of the surrogates' optimum over many scenarios.

Each row starts from the nearest solved one, improved by radial basis interpolation. The rows are
taken in waves of growing size. The first few are far from the nominal optimum, and after them every
row has a solved neighbour close by. Ipopt solves only the rows where Newton's method fails.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from surrogate._arrays import Array, positive_or
from surrogate.errors import SolveError
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, as_kkt_points
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.solvers.starting_points import consistent_start
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP

_FIRST_WAVE, _GROWTH, _LARGEST_WAVE = 24, 4, 4000
_MAX_UNSOLVED_FRACTION = 0.1  # of a wave; more mean that the SQP does not suit this region
_MAX_INTERPOLATED = 400  # optima that an interpolation goes through
_OTHER_STARTS = 2  # of a row that Ipopt cannot solve; a table may have hundreds of those


class BatchContinuation:
    """A solver for the optimum at each row of `parameters`. `failures` has the rows with none."""

    def __init__(self, glass_box: GlassBoxNLP, problem: SurrogateNLP, parameters: Array) -> None:
        self._glass_box, self._problem, self._instance = (
            glass_box,
            problem,
            problem.instance(glass_box),
        )
        # The current values are one more row, the last.
        self._parameters = np.vstack([parameters, glass_box.program.parameters])
        widths = np.ptp(self._parameters, axis=0)
        varies = (widths > 0) | (np.arange(len(widths)) == widths.argmax())
        self._positions = (self._parameters / positive_or(widths))[:, varies]
        count, size = len(self._parameters), len(glass_box.variables)
        limits = (count, size + len(problem.assembly.rows))
        self._optima = KKTPoints(
            np.zeros(count, dtype=bool),
            np.zeros((count, size)),
            np.zeros(limits),
            np.zeros(limits, int),
        )
        self.failures: dict[int, SolveError] = {}

    @property
    def optima(self) -> KKTPoints:
        """The KKT point of each row."""
        return self._optima[:-1]

    def solve(self, progress: Callable[[int], None]) -> None:
        """Solve all rows, and call `progress` with the number that are done."""
        last_row = len(self._parameters) - 1
        if known := self._problem.solve_warm(self._glass_box):
            self._optima[last_row:] = as_kkt_points(known, self._instance.g_range)
        else:
            with suppress(SolveError):
                self._solve_with_ipopt(last_row)
        order, done, size = np.random.default_rng(0).permutation(last_row), 0, _FIRST_WAVE
        while done < last_row:
            self._solve_wave(order[done : done + size], done, progress)
            done, size = done + size, min(size * _GROWTH, _LARGEST_WAVE)
        progress(last_row)

    def _solve_wave(self, rows: Array, before: int, progress: Callable[[int], None]) -> None:
        left, sources, ipopt_count = rows, np.full(len(rows), -1), 1
        while left.size:
            # A row is tried again whenever it has a new nearest neighbour.
            nearest = self._nearest(left)
            is_new, sqp = nearest != sources, self._problem.warm.sqp_solver()
            if is_new.any() and sqp and sqp.has_same_equations(self._instance.g_range):
                limits = self._instance.x_range, self._instance.g_range
                starts, parameters = self._optima[nearest[is_new]], self._parameters[left[is_new]]
                if left is rows:  # a second try is from the neighbour as it is
                    self._interpolate(starts, left[is_new])
                self._optima[left[is_new]] = sqp.solve(starts, parameters, *limits)
            is_left = ~self._optima.ok[left]
            if is_left.all():
                if len(left) > _MAX_UNSOLVED_FRACTION * len(rows):
                    self._problem.warm.reset()
                for row in left[:ipopt_count].tolist():
                    try:
                        self._solve_with_ipopt(row)
                    except SolveError as error:
                        self.failures[row] = error
                is_left[:ipopt_count], ipopt_count = (
                    False,
                    2 * ipopt_count,
                )  # Ipopt takes ever more rows
            left, sources = left[is_left], nearest[is_left]
            progress(before + len(rows) - len(left))

    def _interpolate(self, starts: KKTPoints, rows: Array) -> None:
        """Improve the starts in place, by interpolating the optima with the same active set."""
        solved, count = np.flatnonzero(self._optima.ok), self._positions.shape[1]
        solved = solved[np.unique(self._positions[solved], axis=0, return_index=True)[1]]
        groups = np.unique(
            np.vstack([starts.sides, self._optima.sides[solved]]).astype(np.int8),
            axis=0,
            return_inverse=True,
        )[1].ravel()
        for group in np.unique(groups[: len(rows)]):
            own, known = (
                groups[: len(rows)] == group,
                solved[groups[len(rows) :] == group][:_MAX_INTERPOLATED],
            )
            terms = (count + 1) * (count + 2) // 2
            if len(known) < 2 * (count + 1):
                continue
            kernel, degree = ("quintic", 2) if len(known) >= 2 * terms else ("cubic", 1)
            values = np.hstack([self._optima.x[known], self._optima.multipliers[known]])
            with suppress(np.linalg.LinAlgError):  # the rows may lie on a line
                interpolant = RBFInterpolator(
                    self._positions[known], values, kernel=kernel, degree=degree
                )
                starts.x[own], starts.multipliers[own] = np.hsplit(
                    interpolant(self._positions[rows[own]]), [starts.x.shape[1]]
                )

    def _nearest(self, rows: Array) -> Array:
        """Return the nearest solved row to each of the `rows`, or -1 while none is solved."""
        solved = np.flatnonzero(self._optima.ok)
        if not solved.size:
            return np.full(len(rows), -1)
        return np.asarray(solved[KDTree(self._positions[solved]).query(self._positions[rows])[1]])

    def _solve_with_ipopt(self, row: int) -> None:
        glass_box, (nearest,) = (
            self._glass_box.with_parameters(self._parameters[row]),
            self._nearest(np.array([row])),
        )
        start = (
            self._optima.x[nearest]
            if nearest >= 0
            else consistent_start(glass_box, glass_box.program.start)
        )
        solution = self._problem.solve(glass_box, start, starts=_OTHER_STARTS)
        self._optima[row : row + 1] = as_kkt_points(solution, self._instance.g_range)
