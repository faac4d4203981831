"""Learning, from the points that failed, the walls of the region in which a model has a solution.

On the way from nominal to a failed point, an equation model shows exactly where its solutions end,
and why. Endings with one cause lie on one smooth wall. A simulator shows only which points failed,
so its wall is drawn between those and the others.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import box
from surrogate.engines.solutions import BranchEnd, FailureKind, Solutions, kind_of
from surrogate.fitting.piecewise.feasibility_boundary import FeasibilityBoundary, FeasibleRegion
from surrogate.fitting.piecewise.level_sets import Border, between_points, through_points
from surrogate.fitting.regression.polynomial import Polynomial, side_by_side
from surrogate.sampling.domain import Domain
from surrogate.sampling.surface import Surface

# Distances are on the unit cube.
PRECISE = 1e-3
_LEAST_RETREAT, _LEAST_STEEP_RETREAT, _MOST_RETREAT = 1e-4, 1e-3, 0.02
_RETREAT_PER_ERROR = 2.0
_MOST_TRACED = 100  # at a time
_MOST_INSIDE = 500  # solved points that a wall is fitted to
# A wall must explain most of its failures and cut off few solutions, or they were accidents.
_LEAST_EXPLAINED, _MOST_CUT_OFF = 0.7, 0.02
_LEAST_SIMULATOR_FAILURES = 4
_SIMULATOR_DEGREE, _SIMULATOR_RIDGE = 2, 1e-4
# Splitting one border into two.
_MOST_SPLITS, _REGROUPINGS = 2, 3
_POINTS_TO_SPLIT = 3  # times the least that one border needs
_WORTH_A_SPLIT = 0.2  # the share of the error that the parts may have left


@dataclass(frozen=True)
class _Traced:
    """Failed points on the unit cube, and the `edges` at which the ways to them end."""

    failed: Array
    edges: Array

    def take(self, rows: Array) -> "_Traced":
        return _Traced(self.failed[rows], self.edges[rows])


class Failures:
    """`solves` counts the ways that were traced, and `error` is that of the roughest wall."""

    def __init__(self, surface: Surface, domain: Domain) -> None:
        self._surface, self._domain = surface, domain
        self._nominal = box(surface.axes)[0]
        self._endings: dict[bytes, BranchEnd | None] = {}
        self.solves, self.error = 0, 0.0

    def walls(
        self, solutions: Solutions, *, most_solves: int = _MOST_TRACED
    ) -> FeasibleRegion | None:
        solved, self.error = solutions.solved, 0.0
        if solved.all() or not solved.any():
            return None
        inside, failed = self._domain.to_cube(solutions.points[solved]), solutions.take(~solved)
        if self._surface.engine.fallible:
            found = self._of_a_simulator(inside, failed)
        else:
            found = self._of_equations(inside, failed.points, min(most_solves, _MOST_TRACED))
        if not found:
            return None
        members, fits, seen = [], [], Counter[str]()
        for wall, border in found:
            seen[wall.name] += 1
            number = f" ({seen[wall.name]})" if seen[wall.name] > 1 else ""
            members.append(replace(wall, name=wall.name + number))
            coefficients = border.fit.coefficients.copy()
            coefficients[0] += wall.retreat  # the first term is the constant
            fits.append(Polynomial(border.fit.exponents, coefficients))
        walls = FeasibleRegion(tuple(members), side_by_side(fits))
        self.error = max(border.error for _, border in found)
        return None if walls.is_beyond(inside).all() else walls

    def _of_a_simulator(
        self, inside: Array, failed: Solutions
    ) -> list[tuple[FeasibilityBoundary, Border]]:
        if len(failed) < _LEAST_SIMULATOR_FAILURES:
            return []
        outside = self._domain.to_cube(failed.points)
        border = between_points(
            inside, outside, highest_degree=_SIMULATOR_DEGREE, ridge=_SIMULATOR_RIDGE
        )
        retreat = float(np.clip(border.error / 2, _LEAST_RETREAT, _MOST_RETREAT))
        reason = Counter(failed.failures).most_common(1)[0][0]
        if kind_of(reason) is not FailureKind.SETPOINT:
            reason = f"the simulator fails ({reason})"
        wall = FeasibilityBoundary("no solution", reason, retreat)
        return [(wall, border)] if _explains(border, inside, outside, slack=0.0) else []

    def _of_equations(
        self, inside: Array, failed: Array, most: int
    ) -> list[tuple[FeasibilityBoundary, Border]]:
        self._trace(failed, most)
        groups: dict[Hashable, list[tuple[Array, BranchEnd]]] = defaultdict(list)
        for point in failed:
            if ending := self._endings.get(point.tobytes()):
                groups[_cause(ending)].append((point, ending))
        found, origin = [], self._domain.to_cube(self._nominal[None])[0]
        for members in groups.values():
            points = np.array([point for point, _ in members])
            shares = np.array([[ending.share] for _, ending in members])
            edges = self._nominal + shares * (points - self._nominal)
            traced = _Traced(self._domain.to_cube(points), self._domain.to_cube(edges))
            typical = Counter(replace(e, share=0.0) for _, e in members).most_common(1)[0][0]
            for part, border in _borders(traced, inside, origin, _MOST_SPLITS):
                wall = self._wall(typical, border.error)
                if _explains(border, inside, part.failed, slack=_MOST_RETREAT):
                    found.append((wall, border))
        return found

    def _trace(self, failed: Array, most: int) -> None:
        new = failed[[point.tobytes() not in self._endings for point in failed]]
        new = np.random.default_rng(0).permutation(new)[: max(most, 0)]
        if len(new):
            self.solves += len(new)
            self._endings.update(zip(map(np.ndarray.tobytes, new), self._surface.endings(new)))

    def _wall(self, ending: BranchEnd, error: float) -> FeasibilityBoundary:
        layout, surface = self._surface.layout, self._surface
        name, reason = f"no solution: {ending.kind}", ending.describe(layout)
        if ending.kind == "limit":
            name = f"no solution: {layout.limits[ending.limits[0]].name}"
        elif ending.kind == "shutdown":
            name = "shutdown"
        elif layout.inputs and not surface.optimal:
            reason = f"c cannot be held, as {reason}"
        # At a vertex one limit too many is reached at a finite slope.
        is_steep = len(ending.limits) <= len(layout.inputs)
        least = _LEAST_STEEP_RETREAT if is_steep else _LEAST_RETREAT
        retreat = float(np.clip(_RETREAT_PER_ERROR * error, least, _MOST_RETREAT))
        return FeasibilityBoundary(name, reason, retreat, is_steep)


def _cause(ending: BranchEnd) -> Hashable:
    """Without a limit to blame, the kinds of ending are hard to tell apart."""
    return frozenset(ending.limits) if ending.kind == "limit" else ending.kind == "shutdown"


def _borders(
    traced: _Traced, inside: Array, origin: Array, splits: int
) -> list[tuple[_Traced, Border]]:
    """One border, or several if the endings lie on walls that meet at an angle."""
    whole = _border(traced, inside, origin)
    least = inside.shape[1] + 2  # one more than a plane needs
    if not splits or whole.error <= PRECISE or len(traced.edges) < _POINTS_TO_SPLIT * least:
        return [(traced, whole)]
    rays = traced.edges - origin
    rays = rays / positive_or(np.linalg.norm(rays, axis=1))[:, None]
    rays -= rays.mean(axis=0)
    first = rays @ np.linalg.svd(rays, full_matrices=False)[2][0] > 0
    for _ in range(_REGROUPINGS):
        if min(first.sum(), (~first).sum()) < least:
            return [(traced, whole)]
        sides = (traced.take(rows) for rows in (first, ~first))
        a, b = (_border(side, inside, origin, degree=2).fit for side in sides)
        first = (np.abs(a.evaluate(traced.edges)) < np.abs(b.evaluate(traced.edges)))[:, 0]
    if min(first.sum(), (~first).sum()) < least:
        return [(traced, whole)]
    parts = [
        part
        for rows in (first, ~first)
        for part in _borders(traced.take(rows), inside, origin, splits - 1)
    ]
    is_better = max(border.error for _, border in parts) < _WORTH_A_SPLIT * whole.error
    return parts if is_better else [(traced, whole)]


def _border(traced: _Traced, inside: Array, origin: Array, degree: int | None = None) -> Border:
    spread = inside[:: 1 + len(inside) // _MOST_INSIDE]
    return through_points(traced.edges, traced.failed, spread, origin, highest_degree=degree)


def _explains(border: Border, inside: Array, failed: Array, *, slack: float) -> bool:
    explained = np.mean(border.fit.evaluate(failed) > -min(slack, PRECISE))
    cut_off = np.mean(border.fit.evaluate(inside) > slack)
    return bool(explained >= _LEAST_EXPLAINED and cut_off <= _MOST_CUT_OFF)
