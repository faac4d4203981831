"""Learning the feasibility boundaries of a model from the points at which its solves failed.

For an equation model, continuation from the nominal point to a failed point shows exactly where the
solution branch ends, and why. Branch ends with one cause lie on one smooth boundary, which is
fitted as a polynomial level set. A simulator shows only which points failed, so its boundary is a
classifier that separates them from the solved points.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import box
from surrogate.engines.solutions import BranchEnd, FailureKind, Solutions, kind_of
from surrogate.fitting.piecewise.feasibility_boundary import FeasibilityBoundary, FeasibleRegion
from surrogate.fitting.piecewise.level_sets import LevelSet, fit_level_set, fit_separating_level_set
from surrogate.fitting.regression.polynomial import Polynomial, stack_outputs
from surrogate.sampling.domain import Domain
from surrogate.sampling.surface import Surface

# Distances are on the unit cube.
BOUNDARY_ACCURACY = 1e-3
_MIN_BACK_OFF, _MIN_STEEP_BACK_OFF, _MAX_BACK_OFF = 1e-4, 1e-3, 0.02
_BACK_OFF_PER_ERROR = 2.0
_MAX_TRACED = 100  # at a time
_MAX_INSIDE = 500  # solved points that a boundary is fitted to
# A boundary must exclude most of its failures and few solutions, or the failures were sporadic.
_MIN_EXPLAINED, _MAX_CUT_OFF = 0.7, 0.02
_MIN_SIMULATOR_FAILURES = 4
_SIMULATOR_DEGREE, _SIMULATOR_RIDGE = 2, 1e-4
# Splitting one boundary into two.
_MAX_SPLITS, _REGROUPINGS = 2, 3
_POINTS_TO_SPLIT = 3  # times the number that one boundary needs
_SPLIT_ERROR_RATIO = 0.2  # the fraction of the error that may remain after a split


@dataclass(frozen=True)
class _TracedFailures:
    """Failed points on the unit cube, and the `ends` of the solution branches towards them."""

    failed: Array
    ends: Array

    def take(self, rows: Array) -> "_TracedFailures":
        return _TracedFailures(self.failed[rows], self.ends[rows])


class FeasibilityLearner:
    """A learner of one surface's feasible region, which caches the branch ends that it traces.

    `solves` counts the traced branches. `error` is that of the least accurate boundary.
    """

    def __init__(self, surface: Surface, domain: Domain) -> None:
        self._surface, self._domain = surface, domain
        self._nominal = box(surface.axes)[0]
        self._branch_ends: dict[bytes, BranchEnd | None] = {}
        self.solves, self.error = 0, 0.0

    def learn_region(
        self, solutions: Solutions, *, max_solves: int = _MAX_TRACED
    ) -> FeasibleRegion | None:
        """Return the feasible region, or None if no boundary explains the failed points."""
        solved, self.error = solutions.solved, 0.0
        if solved.all() or not solved.any():
            return None
        inside, failed = self._domain.to_cube(solutions.points[solved]), solutions.take(~solved)
        if self._surface.engine.fallible:
            fitted = self._separate_failures(inside, failed)
        else:
            fitted = self._fit_branch_ends(inside, failed.points, min(max_solves, _MAX_TRACED))
        if not fitted:
            return None
        boundaries, fits, seen = [], [], Counter[str]()
        for boundary, level_set in fitted:
            seen[boundary.name] += 1
            number = f" ({seen[boundary.name]})" if seen[boundary.name] > 1 else ""
            boundaries.append(replace(boundary, name=boundary.name + number))
            coefficients = level_set.fit.coefficients.copy()
            coefficients[0] += boundary.back_off  # the first term is the constant
            fits.append(Polynomial(level_set.fit.exponents, coefficients))
        region = FeasibleRegion(tuple(boundaries), stack_outputs(fits))
        self.error = max(level_set.error for _, level_set in fitted)
        return None if region.is_infeasible(inside).all() else region

    def _separate_failures(
        self, inside: Array, failed: Solutions
    ) -> list[tuple[FeasibilityBoundary, LevelSet]]:
        if len(failed) < _MIN_SIMULATOR_FAILURES:
            return []
        outside = self._domain.to_cube(failed.points)
        level_set = fit_separating_level_set(
            inside, outside, highest_degree=_SIMULATOR_DEGREE, ridge=_SIMULATOR_RIDGE
        )
        back_off = float(np.clip(level_set.error / 2, _MIN_BACK_OFF, _MAX_BACK_OFF))
        reason = Counter(failed.failures).most_common(1)[0][0]
        if kind_of(reason) is not FailureKind.SETPOINT:
            reason = f"the simulator fails ({reason})"
        boundary = FeasibilityBoundary("no solution", reason, back_off)
        return [(boundary, level_set)] if _separates(level_set, inside, outside, slack=0.0) else []

    def _fit_branch_ends(
        self, inside: Array, failed: Array, max_solves: int
    ) -> list[tuple[FeasibilityBoundary, LevelSet]]:
        self._trace(failed, max_solves)
        groups: dict[Hashable, list[tuple[Array, BranchEnd]]] = defaultdict(list)
        for point in failed:
            if end := self._branch_ends.get(point.tobytes()):
                groups[_cause(end)].append((point, end))
        fitted, origin = [], self._domain.to_cube(self._nominal[None])[0]
        for group in groups.values():
            points = np.array([point for point, _ in group])
            fractions = np.array([[end.fraction] for _, end in group])
            ends = self._nominal + fractions * (points - self._nominal)
            traced = _TracedFailures(self._domain.to_cube(points), self._domain.to_cube(ends))
            typical = Counter(replace(e, fraction=0.0) for _, e in group).most_common(1)[0][0]
            for part, level_set in _fit_level_sets(traced, inside, origin, _MAX_SPLITS):
                boundary = self._boundary(typical, level_set.error)
                if _separates(level_set, inside, part.failed, slack=_MAX_BACK_OFF):
                    fitted.append((boundary, level_set))
        return fitted

    def _trace(self, failed: Array, max_solves: int) -> None:
        new = failed[[point.tobytes() not in self._branch_ends for point in failed]]
        new = np.random.default_rng(0).permutation(new)[: max(max_solves, 0)]
        if len(new):
            self.solves += len(new)
            self._branch_ends.update(
                zip(map(np.ndarray.tobytes, new), self._surface.branch_ends(new))
            )

    def _boundary(self, end: BranchEnd, error: float) -> FeasibilityBoundary:
        layout, surface = self._surface.layout, self._surface
        name, reason = f"no solution: {end.kind}", end.describe(layout)
        if end.kind == "limit":
            name = f"no solution: {layout.limits[end.limits[0]].name}"
        elif end.kind == "shutdown":
            name = "shutdown"
        elif layout.inputs and not surface.is_optimal:
            reason = f"c cannot be held, as {reason}"
        # At a vertex one constraint too many becomes active, and the derivatives stay finite.
        is_steep = len(end.limits) <= len(layout.inputs)
        minimum = _MIN_STEEP_BACK_OFF if is_steep else _MIN_BACK_OFF
        back_off = float(np.clip(_BACK_OFF_PER_ERROR * error, minimum, _MAX_BACK_OFF))
        return FeasibilityBoundary(name, reason, back_off, is_steep)


def _cause(end: BranchEnd) -> Hashable:
    """Return the key that groups branch ends. Folds, jumps and the like are hard to tell apart."""
    return frozenset(end.limits) if end.kind == "limit" else end.kind == "shutdown"


def _fit_level_sets(
    traced: _TracedFailures, inside: Array, origin: Array, splits: int
) -> list[tuple[_TracedFailures, LevelSet]]:
    """Fit one level set, or several if the branch ends lie on boundaries that meet at an angle."""
    whole = _fit_level_set(traced, inside, origin)
    minimum = inside.shape[1] + 2  # one more than a plane needs
    if (
        not splits
        or whole.error <= BOUNDARY_ACCURACY
        or len(traced.ends) < _POINTS_TO_SPLIT * minimum
    ):
        return [(traced, whole)]
    rays = traced.ends - origin
    rays = rays / positive_or(np.linalg.norm(rays, axis=1))[:, None]
    rays -= rays.mean(axis=0)
    first = rays @ np.linalg.svd(rays, full_matrices=False)[2][0] > 0
    for _ in range(_REGROUPINGS):
        if min(first.sum(), (~first).sum()) < minimum:
            return [(traced, whole)]
        sides = (traced.take(rows) for rows in (first, ~first))
        a, b = (_fit_level_set(side, inside, origin, degree=2).fit for side in sides)
        first = (np.abs(a.evaluate(traced.ends)) < np.abs(b.evaluate(traced.ends)))[:, 0]
    if min(first.sum(), (~first).sum()) < minimum:
        return [(traced, whole)]
    parts = [
        part
        for rows in (first, ~first)
        for part in _fit_level_sets(traced.take(rows), inside, origin, splits - 1)
    ]
    is_better = max(level_set.error for _, level_set in parts) < _SPLIT_ERROR_RATIO * whole.error
    return parts if is_better else [(traced, whole)]


def _fit_level_set(
    traced: _TracedFailures, inside: Array, origin: Array, degree: int | None = None
) -> LevelSet:
    spread = inside[:: 1 + len(inside) // _MAX_INSIDE]
    return fit_level_set(traced.ends, traced.failed, spread, origin, highest_degree=degree)


def _separates(level_set: LevelSet, inside: Array, failed: Array, *, slack: float) -> bool:
    explained = np.mean(level_set.fit.evaluate(failed) > -min(slack, BOUNDARY_ACCURACY))
    cut_off = np.mean(level_set.fit.evaluate(inside) > slack)
    return bool(explained >= _MIN_EXPLAINED and cut_off <= _MAX_CUT_OFF)
