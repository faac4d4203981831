"""Switching functions: the margins, multipliers and kink arguments whose zeros divide regions.

On the optimal surface each constraint is a switch, which changes state when its margin or its
multiplier reaches zero. On any surface, each kink in the model's own formulas is a switch too.
"""

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.solutions import Solutions
from surrogate.fitting.training_data import Switch, Switching
from surrogate.sampling.domain import Domain
from surrogate.sampling.surface import Surface

# Multiples of a smoothed kink's eps. The kink is sharp if its argument ranges beyond the first
# value, and affects the points within the second.
_SHARP_RANGE, _INFLUENCE_RANGE = 30.0, 3.0
_MAX_PREDICTED_POINTS = 6
# Times the distance to the linearized zero, so that the point lies beyond it.
_OVERSHOOT = 1.5
_NEGLIGIBLE_GRADIENT = 1e-6  # fraction of an argument's largest gradient


class SwitchingFunctions:
    """The switches of a surface: first `limit_count` constraints, and then the model's kinks."""

    def __init__(self, surface: Surface, domain: Domain) -> None:
        self._engine, self._domain = surface.engine, domain
        limits = surface.layout.limits if surface.is_optimal and surface.layout.inputs else ()
        self.limit_count = len(limits)
        self._switches = (
            *(Switch((f"{limit.name} free", limit.name)) for limit in limits),
            *(
                Switch((f"{k.name} below", f"{k.name} above"), k.rounding)
                for k in self._engine.kinks
            ),
        )
        self._multipliers: dict[bytes, tuple[Array, Array | None]] = {}

    def evaluate(self, solved: Solutions) -> Switching:
        """Return each switch's state, value and gradient at the solved points."""
        arguments = self._engine.switching_variables(solved)
        is_on = arguments.values > 0
        guards, gradients = -np.abs(arguments.values), None
        if solved.gradients is not None:
            gradients = np.zeros((*guards.shape, len(self._domain.axes)))
            if arguments.gradients is not None:
                gradients = np.where(is_on[:, :, None], -1, 1) * arguments.gradients
        if self.limit_count:
            is_active, margins, limit_gradients = self._evaluate_limits(solved)
            is_on, guards = np.hstack([is_active, is_on]), np.hstack([margins, guards])
            if gradients is not None and limit_gradients is not None:
                gradients = np.hstack([limit_gradients, gradients])
        if gradients is not None:
            gradients = self._domain.cube_gradients(solved.points, gradients)
        return Switching(self._switches, is_on, guards, gradients)

    def _evaluate_limits(self, optima: Solutions) -> tuple[Array, Array, Array | None]:
        layout, keys = self._engine.layout, [point.tobytes() for point in optima.points]
        if new := [k for k, key in enumerate(keys) if key not in self._multipliers]:
            multipliers = self._engine.multipliers(optima.take(new))
            for row, k in enumerate(new):
                active = list(optima.active[k])
                multiplier_gradients = (
                    None if multipliers.gradients is None else multipliers.gradients[row, active]
                )
                self._multipliers[keys[k]] = multipliers.values[row, active], multiplier_gradients

        is_active = np.zeros((len(optima), self.limit_count), dtype=bool)
        guards, gradients = layout.margins(optima.values), None
        if optima.gradients is not None:
            gradients = layout.limit_signs[:, None] * optima.gradients[:, layout.limit_columns]
        for k, key in enumerate(keys):
            active, (values, multiplier_gradients) = list(optima.active[k]), self._multipliers[key]
            is_active[k, active], guards[k, active] = True, -values
            if gradients is not None and multiplier_gradients is not None:
                gradients[k, active] = -multiplier_gradients
        return is_active, guards, gradients

    def kinked_switches(self, switching: Switching) -> Array:
        """Return the indices of the switches that put a kink among these points."""
        distances = np.abs(switching.guards)
        is_off = ~switching.is_on
        is_off[:, self.limit_count :] &= (
            distances[:, self.limit_count :] > 0
        )  # zero is on neither side
        changes_sign = switching.is_on.any(axis=0) & is_off.any(axis=0)
        roundings = np.array([switch.rounding for switch in self._switches])
        is_near = changes_sign | (distances.min(axis=0) < _INFLUENCE_RANGE * roundings)
        is_sharp = distances.max(axis=0) > _SHARP_RANGE * roundings
        return np.flatnonzero(np.where(roundings > 0, is_near & is_sharp, changes_sign))

    def is_on_a_kink(self, switching: Switching, chosen: Array) -> Array:
        """Mark the points exactly on a sharp kink, where the gradient is that of neither side."""
        sharp = [j for j in chosen if j >= self.limit_count and not self._switches[j].rounding]
        if switching.gradients is None or not sharp:
            return np.zeros(len(switching.guards), dtype=bool)
        norms = np.nan_to_num(np.linalg.norm(switching.gradients[:, sharp], axis=2))
        is_crossing = norms > _NEGLIGIBLE_GRADIENT * norms.max(axis=0)
        return ((switching.guards[:, sharp] == 0) & is_crossing).any(axis=1)

    def predicted_switch_points(self, solved: Solutions) -> Array:
        """Return points at which linear extrapolation predicts a switch's first change of sign."""
        switching, t = self.evaluate(solved), self._domain.to_cube(solved.points)
        idle = np.setdiff1d(np.arange(len(self._switches)), self.kinked_switches(switching))
        if switching.gradients is None or not idle.size:
            return solved.points[:0]
        guards, gradients = switching.guards[:, idle], switching.gradients[:, idle]
        directions = np.where(
            gradients == 0, 0, (gradients > 0) - t[:, None]
        )  # to the steepest corner
        with np.errstate(all="ignore"):
            fractions = -guards / (gradients * directions).sum(axis=2)
        fractions = np.where((guards < 0) & (fractions > 0), fractions, np.inf)
        nearest, smallest = fractions.argmin(axis=0), fractions.min(axis=0)
        chosen = [j for j in np.argsort(smallest)[:_MAX_PREDICTED_POINTS] if smallest[j] < 1]
        rows = nearest[chosen]
        steps = np.minimum(_OVERSHOOT * smallest[chosen], 1)[:, None] * directions[rows, chosen]
        return np.unique(self._domain.from_cube(t[rows] + steps), axis=0)
