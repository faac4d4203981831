"""A unit's nominal point as its flowsheet sets it, in place of an optimum of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.engine import Nominal
from surrogate.engines.layout import Layout, Variable
from surrogate.engines.reduced_hessian import ReducedDerivatives, reduce_taylor_model
from surrogate.engines.solutions import ActiveSet
from surrogate.engines.unit_solver import TaylorModel, signal_sizes, variable_sizes

# No plant measures this c. It is fitted to few optima, and a fair amount of noise keeps H from
# leaning on their accidents. Global SOC takes a hundredth of this.
RELATIVE_NOISE = 0.3
_FLAT = 1e-6  # of the largest curvature, or of the cost's terms


@dataclass(frozen=True)
class OperatingPoint:
    """A steady state, and the ranges of the `disturbances` around it.

    The local cost is `prices` @ signals, and the limits `active` are to be held.
    """

    site: TaylorModel
    disturbances: tuple[Variable, ...]
    prices: Array
    active: ActiveSet = ()

    def layout_from(self, layout: Layout) -> Layout:
        return replace(layout, disturbances=self.disturbances, inlets=frozenset())

    def nominal(self, layout: Layout) -> Nominal:
        return Nominal(self.site.values, self.active, signal_sizes(layout, self.site))

    def expand(self, layout: Layout, held: ActiveSet, prefer: Sequence[int]) -> ReducedDerivatives:
        """Where the cost has no minimum, Juu only says how far each input may move."""
        local, has_minimum = self._expansion(layout, held, prefer)
        if has_minimum:
            return local
        sizes = variable_sizes(layout, self.site.values)[list(local.free)]
        return replace(local, Juu=np.diag(self._cost_size(layout) / sizes**2), Jud=0 * local.Jud)

    def has_minimum(self, layout: Layout) -> bool:
        """Whether Juu is positive definite with the active limits held."""
        return self._expansion(layout, self.active, ())[1]

    def _cost_size(self, layout: Layout) -> float:
        return float(positive_or(np.abs(self.prices) @ signal_sizes(layout, self.site)))

    def _expansion(
        self, layout: Layout, held: ActiveSet, prefer: Sequence[int]
    ) -> tuple[ReducedDerivatives, bool]:
        sizes = variable_sizes(layout, self.site.values)
        local = reduce_taylor_model(
            layout, self.site, self.prices, held, scales=sizes, prefer=prefer
        )
        free, Juu = local.free, local.Juu
        curvatures = np.linalg.eigvalsh(Juu * np.outer(sizes[list(free)], sizes[list(free)]))
        least = _FLAT * max(self._cost_size(layout), curvatures.max(initial=0.0))
        return local, bool((curvatures > least).all())
