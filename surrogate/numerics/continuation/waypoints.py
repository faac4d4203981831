"""Following one solution to many points, by way of a few far-flung anchors.

Most of a path's cost is its length. So a few points, picked by farthest-point sampling (Gonzalez,
1985), are solved first, and each of the others starts from the nearest of those. How the tangents
change across the anchors also gives a mean curvature, for a closer first guess.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from surrogate._arrays import Array
from surrogate.numerics.continuation.predictor_corrector import Paths, follow
from surrogate.numerics.continuation.system import System

_LEAST_POINTS = 200  # fewer do not repay a second batch
_POINTS_PER_ANCHOR = 32
_LEAST_SPREAD = 1e-3  # a direction in which the anchors differ less gives no curvature


@dataclass(frozen=True)
class _Anchors:
    """Solutions `z` at the parameters `p`, with dz/dp. `curvature` is (p times p, unknowns)."""

    z: Array
    p: Array
    tangents: Array
    curvature: Array

    def leave(self, system: System, chosen: Array, goals: Array) -> Paths:
        """Follow the `chosen` anchor of each goal to it."""
        moves = goals - self.p[chosen]
        slopes = np.empty((len(goals), self.z.shape[1]))
        for anchor in np.unique(chosen):
            slopes[chosen == anchor] = moves[chosen == anchor] @ self.tangents[anchor].T
        squares = (moves[:, :, None] * moves[:, None]).reshape(len(moves), len(self.curvature))
        bends = squares @ self.curvature / 2
        return follow(system, self.z[chosen], self.p[chosen], goals, slope=slopes, bend=bends)


def follow_by_waypoints(
    system: System, z: Array, start: Array, tangent: Array, end: Array
) -> Paths:
    """From the solution `z` at `start`, where dz/dp is `tangent`, to each row of `end`."""
    origin = _Anchors(z[None], start[None], tangent[None], np.zeros((len(start) ** 2, len(z))))

    def go_straight(goals: Array) -> Paths:
        return origin.leave(system, np.zeros(len(goals), dtype=int), goals)

    if len(end) < _LEAST_POINTS:
        return go_straight(end)
    # Distance is measured by how far the solution moves.
    weights = np.linalg.norm((tangent.T / system.scale)[:, : system.primal], axis=1)
    places = (end - start) * weights
    picks = end[_far_apart(places, len(end) // _POINTS_PER_ANCHOR)]
    first = go_straight(picks)
    anchors = _with_more(system, origin, first.z[first.arrived], picks[first.arrived], weights)
    nearest = cdist(places, (anchors.p - start) * weights).argmin(axis=1)
    paths = anchors.leave(system, nearest, end)
    # A failure is only judged, and described, on the straight way from the start.
    again = np.flatnonzero(~paths.arrived & (nearest > 0))
    if again.size:
        direct = go_straight(end[again])
        paths.z[again], paths.reached[again] = direct.z, direct.reached
        paths.responses[again] = direct.responses
    return paths


def _with_more(system: System, origin: _Anchors, z: Array, p: Array, weights: Array) -> _Anchors:
    """The origin and these solutions, with the curvature that best explains their tangents."""
    tangents = np.vstack([origin.tangents, system.tangents(z, p)])
    z, p = np.vstack([origin.z, z]), np.vstack([origin.p, p])
    changes = np.nan_to_num(tangents - origin.tangents).transpose(0, 2, 1).reshape(len(z), -1)
    fitted = np.linalg.lstsq((p - origin.p) * weights, changes, rcond=_LEAST_SPREAD)[0]
    return _Anchors(z, p, tangents, (weights[:, None] * fitted).reshape(-1, z.shape[1]))


def _far_apart(places: Array, count: int) -> Array:
    """Points that are each as far as possible from the origin and from those picked before."""
    distances, picks = np.square(places).sum(axis=1), []
    for _ in range(count):
        picks.append(distances.argmax())
        distances = np.minimum(distances, np.square(places - places[picks[-1]]).sum(axis=1))
    return np.array(picks)
