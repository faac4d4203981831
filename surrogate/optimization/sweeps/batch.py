"""Many scenarios on the surrogates at once, each continued from the nearest that is solved.

The rows are taken in waves of growing size. The first few have far to go from the nominal optimum,
and after them every row has a solved neighbour close by. Only what Newton's method cannot follow
goes to Ipopt.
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
from surrogate.optimization.solvers.starts import consistent_start
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP

_FIRST_WAVE, _GROWTH, _LARGEST_WAVE = 24, 4, 4000
_FEW_STRAGGLERS = 0.1  # of a wave; more say that the follower does not suit this region
_MOST_KNOWN = 400  # optima that an interpolation goes through
_OTHER_STARTS = 2  # of a row that Ipopt cannot solve; a table may have hundreds of those


class Batch:
    """`found` has an optimum for each row of `parameters`, unless that is among the `failures`."""

    def __init__(self, frame: GlassBoxNLP, problem: SurrogateNLP, parameters: Array) -> None:
        self._frame, self._problem, self._instance = frame, problem, problem.instance(frame)
        # The present values are one more row, the last.
        self._parameters = np.vstack([parameters, frame.program.parameters])
        spans = np.ptp(self._parameters, axis=0)
        moving = (spans > 0) | (np.arange(len(spans)) == spans.argmax())
        self._positions = (self._parameters / positive_or(spans))[:, moving]
        count, size = len(self._parameters), len(frame.variables)
        limits = (count, size + len(problem.assembly.rows))
        self._found = KKTPoints(
            np.zeros(count, dtype=bool),
            np.zeros((count, size)),
            np.zeros(limits),
            np.zeros(limits, int),
        )
        self.failures: dict[int, SolveError] = {}

    @property
    def found(self) -> KKTPoints:
        return self._found[:-1]

    def solve(self, progress: Callable[[int], None]) -> None:
        present = len(self._parameters) - 1
        if known := self._problem.follow(self._frame):
            self._found[present:] = as_kkt_points(known, self._instance.g_range)
        else:
            with suppress(SolveError):
                self._by_ipopt(present)
        order, done, size = np.random.default_rng(0).permutation(present), 0, _FIRST_WAVE
        while done < present:
            self._solve_wave(order[done : done + size], done, progress)
            done, size = done + size, min(size * _GROWTH, _LARGEST_WAVE)
        progress(present)

    def _solve_wave(self, rows: Array, before: int, progress: Callable[[int], None]) -> None:
        left, sources, pause = rows, np.full(len(rows), -1), 1
        while left.size:
            # A row is tried again whenever it has a new nearest neighbour.
            nearest = self._nearest(left)
            is_new, follower = nearest != sources, self._problem.warm.follower()
            if is_new.any() and follower and follower.suits(self._instance.g_range):
                limits = self._instance.x_range, self._instance.g_range
                starts, parameters = self._found[nearest[is_new]], self._parameters[left[is_new]]
                if left is rows:  # a second try is from the neighbour as it is
                    self._interpolate(starts, left[is_new])
                self._found[left[is_new]] = follower.follow(starts, parameters, *limits)
            is_left = ~self._found.ok[left]
            if is_left.all():
                if len(left) > _FEW_STRAGGLERS * len(rows):
                    self._problem.warm.reconsider()
                for row in left[:pause].tolist():
                    try:
                        self._by_ipopt(row)
                    except SolveError as error:
                        self.failures[row] = error
                is_left[:pause], pause = False, 2 * pause  # less and less hope in following
            left, sources = left[is_left], nearest[is_left]
            progress(before + len(rows) - len(left))

    def _interpolate(self, starts: KKTPoints, rows: Array) -> None:
        """Improve the starts by interpolating the optima at which the same limits bind."""
        solved, count = np.flatnonzero(self._found.ok), self._positions.shape[1]
        solved = solved[np.unique(self._positions[solved], axis=0, return_index=True)[1]]
        groups = np.unique(
            np.vstack([starts.sides, self._found.sides[solved]]).astype(np.int8),
            axis=0,
            return_inverse=True,
        )[1].ravel()
        for group in np.unique(groups[: len(rows)]):
            own, known = (
                groups[: len(rows)] == group,
                solved[groups[len(rows) :] == group][:_MOST_KNOWN],
            )
            terms = (count + 1) * (count + 2) // 2
            if len(known) < 2 * (count + 1):
                continue
            kernel, degree = ("quintic", 2) if len(known) >= 2 * terms else ("cubic", 1)
            values = np.hstack([self._found.x[known], self._found.multipliers[known]])
            with suppress(np.linalg.LinAlgError):  # the rows may lie on a line
                smooth = RBFInterpolator(
                    self._positions[known], values, kernel=kernel, degree=degree
                )
                starts.x[own], starts.multipliers[own] = np.hsplit(
                    smooth(self._positions[rows[own]]), [starts.x.shape[1]]
                )

    def _nearest(self, rows: Array) -> Array:
        """-1 while no row is solved."""
        solved = np.flatnonzero(self._found.ok)
        if not solved.size:
            return np.full(len(rows), -1)
        return np.asarray(solved[KDTree(self._positions[solved]).query(self._positions[rows])[1]])

    def _by_ipopt(self, row: int) -> None:
        frame, (nearest,) = (
            self._frame.with_parameters(self._parameters[row]),
            self._nearest(np.array([row])),
        )
        start = (
            self._found.x[nearest] if nearest >= 0 else consistent_start(frame, frame.program.start)
        )
        found = self._problem.solve(frame, start, starts=_OTHER_STARTS)
        self._found[row : row + 1] = as_kkt_points(found, self._instance.g_range)
