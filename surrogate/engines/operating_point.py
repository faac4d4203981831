"""A unit's nominal point as its flowsheet sets it, in place of an optimum of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.engine import Nominal, ReducedDerivatives, free_inputs
from surrogate.engines.layout import Layout, Variable
from surrogate.engines.solutions import ActiveSet
from surrogate.engines.unit_solver import TaylorModel, signal_sizes, variable_sizes
from surrogate.errors import InputError, listing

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
        site, count = self.site, len(layout.inputs)
        sizes = variable_sizes(layout, site.values)
        widths = sizes[list(site.coordinates[:count])]
        columns = layout.limit_columns[list(held)]
        normals = site.slopes[columns]
        own_moves = site.slopes[:count, :count] * widths / sizes[:count, None]
        free = free_inputs(layout, own_moves, normals[:, :count] * widths, prefer) if count else ()
        given = [*free, *site.coordinates[count:]]
        try:
            moves = np.linalg.inv(np.vstack([normals, site.slopes[given]]))[:, len(held) :]
        except np.linalg.LinAlgError:
            names = listing(layout.limit_names(held))
            raise InputError(
                f"The limits {names} of {layout.name!r} cannot be held together."
            ) from None

        # The held limits take up as much of the cost's slope as they can.
        priced = np.flatnonzero(self.prices)
        slope = self.prices[priced] @ site.slopes[priced, :count] * widths
        multipliers = np.linalg.lstsq((normals[:, :count] * widths).T, -slope, rcond=None)[0]
        weights = np.r_[self.prices[priced], multipliers]
        hessian = np.tensordot(weights, site.curvatures[np.r_[priced, columns]], 1)
        Gs, Gsd = np.split(site.slopes @ moves, [len(free)], axis=1)
        Juu, Jud = np.split(moves[:, : len(free)].T @ hessian @ moves, [len(free)], axis=1)
        Juu = (Juu + Juu.T) / 2
        curvatures = np.linalg.eigvalsh(Juu * np.outer(sizes[list(free)], sizes[list(free)]))
        least = _FLAT * max(self._cost_size(layout), curvatures.max(initial=0.0))
        return ReducedDerivatives(free, Gs, Gsd, Juu, Jud), bool((curvatures > least).all())
