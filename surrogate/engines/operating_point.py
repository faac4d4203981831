"""The nominal point of a unit in a flowsheet, with the gains and the reduced Hessian there.

The flowsheet sets this steady state. It takes the place of the unit's own nominal optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.engine import Nominal
from surrogate.engines.layout import Layout, Variable
from surrogate.engines.reduced_hessian import ReducedDerivatives, reduce_taylor_model
from surrogate.engines.solutions import ActiveSet
from surrogate.engines.unit_solver import TaylorModel, signal_scales_at, variable_scales_at

# No plant measures this c. It is fitted to few optima, and a fair amount of noise keeps H from
# leaning on their accidents. Global SOC takes a hundredth of this.
RELATIVE_NOISE = 0.3
_MIN_EIGENVALUE = 1e-6  # of the largest eigenvalue, or of the cost's terms


@dataclass(frozen=True)
class OperatingPoint:
    """A steady state with its Taylor model, and the ranges of the `disturbances` around it.

    The local cost is `cost_weights` @ signals. `active` is the active set to keep.
    """

    taylor: TaylorModel
    disturbances: tuple[Variable, ...]
    cost_weights: Array
    active: ActiveSet = ()

    def layout_from(self, layout: Layout) -> Layout:
        """Return the layout with this point's ranges, in which no disturbance is an inlet."""
        return replace(layout, disturbances=self.disturbances, inlets=frozenset())

    def nominal(self, layout: Layout) -> Nominal:
        """Return this point in the role of a nominal optimum."""
        return Nominal(self.taylor.values, self.active, signal_scales_at(layout, self.taylor))

    def reduced_derivatives(
        self, layout: Layout, active: ActiveSet, prefer: Sequence[int]
    ) -> ReducedDerivatives:
        """Return the gains and Juu. Without a minimum, Juu only reflects the inputs' scales."""
        reduced, has_minimum = self._reduce(layout, active, prefer)
        if has_minimum:
            return reduced
        scales = variable_scales_at(layout, self.taylor.values)[list(reduced.free)]
        return replace(
            reduced, Juu=np.diag(self._cost_scale(layout) / scales**2), Jud=0 * reduced.Jud
        )

    def has_minimum(self, layout: Layout) -> bool:
        """Return whether Juu is positive definite on the active set."""
        return self._reduce(layout, self.active, ())[1]

    def _cost_scale(self, layout: Layout) -> float:
        return float(positive_or(np.abs(self.cost_weights) @ signal_scales_at(layout, self.taylor)))

    def _reduce(
        self, layout: Layout, active: ActiveSet, prefer: Sequence[int]
    ) -> tuple[ReducedDerivatives, bool]:
        scales = variable_scales_at(layout, self.taylor.values)
        reduced = reduce_taylor_model(
            layout, self.taylor, self.cost_weights, active, scales=scales, prefer=prefer
        )
        free, Juu = reduced.free, reduced.Juu
        eigenvalues = np.linalg.eigvalsh(Juu * np.outer(scales[list(free)], scales[list(free)]))
        floor = _MIN_EIGENVALUE * max(self._cost_scale(layout), eigenvalues.max(initial=0.0))
        return reduced, bool((eigenvalues > floor).all())
