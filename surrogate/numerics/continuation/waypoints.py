"""Continuation from one solution to many points, through waypoints by farthest-point sampling.

Most of a path's cost is its length. So a few waypoints (Gonzalez, 1985) are solved first, and every
other path starts from the nearest of those. The change of the tangents across the waypoints also
gives a mean Hessian, for a second-order predictor.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from surrogate._arrays import Array
from surrogate.numerics.continuation.predictor_corrector import Paths, follow_paths
from surrogate.numerics.continuation.system import ParametricSystem

_MIN_POINTS = 200  # fewer do not repay a second batch
_POINTS_PER_WAYPOINT = 32
_HESSIAN_RCOND = 1e-3  # a direction in which the waypoints differ less gives no Hessian


@dataclass(frozen=True)
class _Waypoints:
    """Solutions `z` at the parameters `p`, with dz/dp. `hessian` is (p times p, unknowns)."""

    z: Array
    p: Array
    tangents: Array
    hessian: Array

    def follow_to(self, system: ParametricSystem, chosen: Array, targets: Array) -> Paths:
        """Follow the `chosen` waypoint of each target to that target."""
        steps = targets - self.p[chosen]
        tangents = np.empty((len(targets), self.z.shape[1]))
        for waypoint in np.unique(chosen):
            tangents[chosen == waypoint] = steps[chosen == waypoint] @ self.tangents[waypoint].T
        squares = (steps[:, :, None] * steps[:, None]).reshape(len(steps), len(self.hessian))
        second_orders = squares @ self.hessian / 2
        return follow_paths(
            system,
            self.z[chosen],
            self.p[chosen],
            targets,
            tangent=tangents,
            second_order=second_orders,
        )


def follow_by_waypoints(
    system: ParametricSystem, z: Array, start: Array, tangent: Array, end: Array
) -> Paths:
    """Follow the solution `z` at `start`, where dz/dp is `tangent`, to each row of `end`."""
    origin = _Waypoints(z[None], start[None], tangent[None], np.zeros((len(start) ** 2, len(z))))

    def follow_directly(targets: Array) -> Paths:
        return origin.follow_to(system, np.zeros(len(targets), dtype=int), targets)

    if len(end) < _MIN_POINTS:
        return follow_directly(end)
    # Distance is measured by how far the solution moves.
    weights = np.linalg.norm((tangent.T / system.scales)[:, : system.primal], axis=1)
    positions = (end - start) * weights
    selected = end[farthest_points(positions, len(end) // _POINTS_PER_WAYPOINT)]
    first = follow_directly(selected)
    waypoints = _fit_waypoints(
        system, origin, first.z[first.arrived], selected[first.arrived], weights
    )
    nearest = cdist(positions, (waypoints.p - start) * weights).argmin(axis=1)
    paths = waypoints.follow_to(system, nearest, end)
    # A failure is only judged, and described, on the straight way from the start.
    again = np.flatnonzero(~paths.arrived & (nearest > 0))
    if again.size:
        direct = follow_directly(end[again])
        paths.z[again], paths.fraction[again] = direct.z, direct.fraction
        paths.responses[again] = direct.responses
    return paths


def _fit_waypoints(
    system: ParametricSystem, origin: _Waypoints, z: Array, p: Array, weights: Array
) -> _Waypoints:
    """Return the origin and these solutions, with a least-squares Hessian from their tangents."""
    tangents = np.vstack([origin.tangents, system.tangents(z, p)])
    z, p = np.vstack([origin.z, z]), np.vstack([origin.p, p])
    changes = np.nan_to_num(tangents - origin.tangents).transpose(0, 2, 1).reshape(len(z), -1)
    fitted = np.linalg.lstsq((p - origin.p) * weights, changes, rcond=_HESSIAN_RCOND)[0]
    return _Waypoints(z, p, tangents, (weights[:, None] * fitted).reshape(-1, z.shape[1]))


def farthest_points(positions: Array, count: int) -> Array:
    """Return the indices of points, each farthest from the origin and from the earlier ones."""
    distances, selected = np.square(positions).sum(axis=1), []
    for _ in range(count):
        selected.append(distances.argmax())
        distances = np.minimum(
            distances, np.square(positions - positions[selected[-1]]).sum(axis=1)
        )
    return np.array(selected)
