"""Importance sampling and weighting of a unit's domain, around the flowsheet's optima.

A flowsheet's optimizer only ever ends near the points that the unit has at those optima. Elsewhere
a surrogate need only be accurate enough not to create a spurious optimum.
"""

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array, positive_or

_SCATTER = 0.1  # of the cube, around the lines between optima
_NEIGHBOURS = 5
_LINE_FRACTION = 0.6  # of the line to a neighbour, which covers the rest from its own end
_MIN_WEIGHT = 0.05  # of a sample far from every optimum


class ImportanceDensity:
    """A sampling density around `optima`, which are points on the unit cube.

    Each has a row of `weights`. The weighted sum of the outputs' errors is a multiple of the error
    that the unit is allowed there.
    """

    def __init__(self, optima: Array, weights: Array) -> None:
        self._optima, self._weights, self._tree = optima, weights, KDTree(optima)

    def including(self, t: Array) -> "ImportanceDensity":
        """Return the density with more centres t, at which the surrogates have had optima."""
        weights = np.vstack([self._weights, self._nearest_weights(t)])
        return ImportanceDensity(np.vstack([self._optima, t]), weights)

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Return random points near the lines from each optimum in turn to a neighbour."""
        optima = self._optima
        first = np.resize(random.permutation(len(optima)), count)
        ranks = random.integers(min(_NEIGHBOURS, len(optima)), size=count)
        second = [self._tree.query(optima[k], [rank + 1])[1][0] for k, rank in zip(first, ranks)]
        between = optima[first] + _LINE_FRACTION * random.random((count, 1)) * (
            optima[second] - optima[first]
        )
        # Folding keeps points off the cube's faces, where they would repeat each other's levels.
        return 1 - np.abs(1 - np.abs(between + random.normal(0, _SCATTER, between.shape)))

    def error_ratio(self, t: Array, errors: Array) -> Array:
        """Return the outputs' errors at the points t, as multiples of the error allowed nearby."""
        return np.abs(np.sum(self._nearest_weights(t) * errors, axis=1))

    def point_weights(self, t: Array, error_scales: Array) -> Array:
        """Return the least-squares weight of each point t.

        `error_scales` has the change of the outputs that a residual of one means at each point.
        """
        distances = self._tree.query(t)[0] / (2 * _SCATTER * np.sqrt(t.shape[1]))
        closeness = np.maximum(np.exp(-(distances**2)), _MIN_WEIGHT)
        effect = positive_or(np.abs(self._nearest_weights(t) * error_scales).sum(axis=1))
        return closeness * np.maximum(effect / effect.max(), _MIN_WEIGHT)

    def importance(self, ranges: Array) -> Array:
        """Return the weight of each output's error relative to its range.

        No weight is zero, since the constraints need every output.
        """
        effect = np.abs(self._weights).max(axis=0) * ranges
        return np.maximum(effect / positive_or(effect.max()), _MIN_WEIGHT)

    def _nearest_weights(self, t: Array) -> Array:
        return np.asarray(self._weights[self._tree.query(t)[1]])
