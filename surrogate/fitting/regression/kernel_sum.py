"""The posterior mean of a Gaussian process (the kriging predictor), as a sum of kernels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.algebraic.formulation.form import Algebra, Symbol
from surrogate.numerics.gaussian_process.kernels import Kernel, correlation, correlations

_BLOCK_ENTRIES = 50_000  # points times centres, which fit the processor's cache
_PROBES = 256
_HEADROOM = 2.0  # over the largest value at the centres and probes


@dataclass(frozen=True, eq=False)
class KernelSum:
    """A constant plus a weighted sum of kernels about the `centres`, on the unit cube."""

    kernel: Kernel
    centres: Array
    lengths: Array
    weights: Array
    constant: float

    def evaluate(self, t: Array, orders: Sequence[int] | None = None) -> Array:
        """Return values, or a first or second derivative of the given `orders`, as (points, 1)."""
        axes = tuple(axis for axis, order in enumerate(orders or ()) for _ in range(order))
        values = np.full(len(t), 0.0 if axes else self.constant)
        size = max(1, _BLOCK_ENTRIES // len(self.centres))
        for first in range(0, len(t), size):
            part = slice(first, first + size)
            k = correlations(self.kernel, t[part], self.centres, self.lengths, axes)
            values[part] += k @ self.weights
        return values[:, None]

    @cached_property
    def _scale(self) -> float:
        probes = np.random.default_rng(0).random((_PROBES, len(self.lengths)))
        values = self.evaluate(np.vstack([self.centres, probes, probes.round()]))
        return _HEADROOM * float(np.ptp(values)) or 1.0

    @cached_property
    def _offset(self) -> float:
        return float(self.evaluate(self.centres[:1])[0, 0])

    @property
    def core(self) -> Array:
        """The matrix C of a' C b."""
        return np.array([[[self._offset, self._scale]]])

    def halves(self, t: Sequence[Symbol], algebra: Algebra) -> tuple[list[Symbol], list[Symbol]]:
        """Return a and b of a' `core` b, with the whole sum as one entry of b.

        The weights are large and cancel, so a solver's tolerance on each kernel would swamp the
        result.
        """
        scaled = [x / length for x, length in zip(t, self.lengths.tolist())]
        total: Symbol = (self.constant - self._offset) / self._scale
        centres, weights = self.centres / self.lengths, self.weights / self._scale
        for centre, weight in zip(centres.tolist(), weights.tolist()):
            s = sum((x - c) ** 2 for x, c in zip(scaled, centre))
            total = total + weight * correlation(self.kernel, s, algebra.exp)
        return [1.0], [1.0, algebra.lift(total)]
