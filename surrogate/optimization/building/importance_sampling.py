"""Where in its region a unit's surrogate matters, and how much.

A flowsheet's optimizer only ever ends near the points that the unit has at the flowsheet's optima.
Elsewhere a surrogate need only be good enough not to look better than those.
"""

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array, positive_or

_SCATTER = 0.1  # of the cube, around the lines between optima
_NEIGHBOURS = 5
_ALONG = 0.6  # of the line to a neighbour, which covers the rest from its own end
_LEAST_WEIGHT = 0.05  # of a sample far from every optimum


class Focus:
    """`optima` are points on the unit cube. Each has a row of `weights`, with which the errors of
    the outputs add up to a multiple of what the unit is allowed there."""

    def __init__(self, optima: Array, weights: Array) -> None:
        self._optima, self._weights, self._tree = optima, weights, KDTree(optima)

    def including(self, t: Array) -> "Focus":
        """Also these points, at which the surrogates have had their optima."""
        weights = np.vstack([self._weights, self._nearest_weights(t)])
        return Focus(np.vstack([self._optima, t]), weights)

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Points near the lines from each optimum in turn to one of its neighbours."""
        optima = self._optima
        first = np.resize(random.permutation(len(optima)), count)
        ranks = random.integers(min(_NEIGHBOURS, len(optima)), size=count)
        second = [self._tree.query(optima[k], [rank + 1])[1][0] for k, rank in zip(first, ranks)]
        between = optima[first] + _ALONG * random.random((count, 1)) * (
            optima[second] - optima[first]
        )
        # Folding keeps points off the cube's faces, where they would repeat each other's levels.
        return 1 - np.abs(1 - np.abs(between + random.normal(0, _SCATTER, between.shape)))

    def excess(self, t: Array, errors: Array) -> Array:
        """The outputs' errors at some points, as multiples of what is allowed nearby."""
        return np.abs(np.sum(self._nearest_weights(t) * errors, axis=1))

    def point_weights(self, t: Array, gains: Array) -> Array:
        """For a fit in which a unit error, at each point, is the change `gains` of the outputs."""
        distances = self._tree.query(t)[0] / (2 * _SCATTER * np.sqrt(t.shape[1]))
        closeness = np.maximum(np.exp(-(distances**2)), _LEAST_WEIGHT)
        worth = positive_or(np.abs(self._nearest_weights(t) * gains).sum(axis=1))
        return closeness * np.maximum(worth / worth.max(), _LEAST_WEIGHT)

    def importance(self, spans: Array) -> Array:
        """Of each output's error as a share of its range. None is neglected: limits need them."""
        worth = np.abs(self._weights).max(axis=0) * spans
        return np.maximum(worth / positive_or(worth.max()), _LEAST_WEIGHT)

    def _nearest_weights(self, t: Array) -> Array:
        return np.asarray(self._weights[self._tree.query(t)[1]])
