"""Reading from solved points how a model's switches stand, and how near each is to flipping.

On the optimal surface each limit is a switch, which flips as its margin or its multiplier reaches
zero. On any surface, so is each kink in the model's own formulas.
"""

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.solutions import Solutions
from surrogate.fitting.training_data import Switch, Switching
from surrogate.sampling.domain import Domain
from surrogate.sampling.surface import Surface

# In units of a rounded kink's eps: it is sharp if its argument ranges further than the first, and
# is felt within the second.
_SHARP, _FELT = 30.0, 3.0
_MOST_SCOUTS = 6
_OVERSHOOT = 1.5  # times the distance at which a tangent flips, so that a scout lands beyond it
_FLAT = 1e-6  # of an argument's steepest slope


class SwitchingFunctions:
    """The first `limits` of its switches are the model's limits, and the rest its kinks."""

    def __init__(self, surface: Surface, domain: Domain) -> None:
        self._engine, self._domain = surface.engine, domain
        limits = surface.layout.limits if surface.optimal and surface.layout.inputs else ()
        self.limits = len(limits)
        self._switches = (
            *(Switch((f"{limit.name} free", limit.name)) for limit in limits),
            *(
                Switch((f"{k.name} below", f"{k.name} above"), k.rounding)
                for k in self._engine.kinks
            ),
        )
        self._multipliers: dict[bytes, tuple[Array, Array | None]] = {}

    def read(self, solved: Solutions) -> Switching:
        arguments = self._engine.kink_arguments(solved)
        is_on = arguments.values > 0
        guards, gradients = -np.abs(arguments.values), None
        if solved.gradients is not None:
            gradients = np.zeros((*guards.shape, len(self._domain.axes)))
            if arguments.gradients is not None:
                gradients = np.where(is_on[:, :, None], -1, 1) * arguments.gradients
        if self.limits:
            binds, margins, slopes = self._read_limits(solved)
            is_on, guards = np.hstack([binds, is_on]), np.hstack([margins, guards])
            if gradients is not None and slopes is not None:
                gradients = np.hstack([slopes, gradients])
        if gradients is not None:
            gradients = self._domain.cube_gradients(solved.points, gradients)
        return Switching(self._switches, is_on, guards, gradients)

    def _read_limits(self, optima: Solutions) -> tuple[Array, Array, Array | None]:
        layout, keys = self._engine.layout, [point.tobytes() for point in optima.points]
        if new := [k for k, key in enumerate(keys) if key not in self._multipliers]:
            found = self._engine.multipliers(optima.take(new))
            for row, k in enumerate(new):
                active = list(optima.active[k])
                slopes = None if found.gradients is None else found.gradients[row, active]
                self._multipliers[keys[k]] = found.values[row, active], slopes

        binds = np.zeros((len(optima), self.limits), dtype=bool)
        guards, gradients = layout.margins(optima.values), None
        if optima.gradients is not None:
            gradients = layout.limit_signs[:, None] * optima.gradients[:, layout.limit_columns]
        for k, key in enumerate(keys):
            active, (values, slopes) = list(optima.active[k]), self._multipliers[key]
            binds[k, active], guards[k, active] = True, -values
            if gradients is not None and slopes is not None:
                gradients[k, active] = -slopes
        return binds, guards, gradients

    def in_play(self, switching: Switching) -> Array:
        """The numbers of the switches that put a kink among these points."""
        distances = np.abs(switching.guards)
        is_off = ~switching.is_on
        is_off[:, self.limits :] &= distances[:, self.limits :] > 0  # zero is on neither side
        flips = switching.is_on.any(axis=0) & is_off.any(axis=0)
        roundings = np.array([switch.rounding for switch in self._switches])
        is_felt = flips | (distances.min(axis=0) < _FELT * roundings)
        is_sharp = distances.max(axis=0) > _SHARP * roundings
        return np.flatnonzero(np.where(roundings > 0, is_felt & is_sharp, flips))

    def is_on_a_kink(self, switching: Switching, chosen: Array) -> Array:
        """Whether each point lies right on a sharp kink, where its gradient is neither side's."""
        sharp = [j for j in chosen if j >= self.limits and not self._switches[j].rounding]
        if switching.gradients is None or not sharp:
            return np.zeros(len(switching.guards), dtype=bool)
        slopes = np.nan_to_num(np.linalg.norm(switching.gradients[:, sharp], axis=2))
        is_crossing = slopes > _FLAT * slopes.max(axis=0)
        return ((switching.guards[:, sharp] == 0) & is_crossing).any(axis=1)

    def scouts(self, solved: Solutions) -> Array:
        """Points at which, by its tangents, a switch might flip that has not done so yet."""
        switching, t = self.read(solved), self._domain.to_cube(solved.points)
        idle = np.setdiff1d(np.arange(len(self._switches)), self.in_play(switching))
        if switching.gradients is None or not idle.size:
            return solved.points[:0]
        guards, slopes = switching.guards[:, idle], switching.gradients[:, idle]
        moves = np.where(slopes == 0, 0, (slopes > 0) - t[:, None])  # to the most promising corner
        with np.errstate(all="ignore"):
            shares = -guards / (slopes * moves).sum(axis=2)
        shares = np.where((guards < 0) & (shares > 0), shares, np.inf)
        nearest, least = shares.argmin(axis=0), shares.min(axis=0)
        chosen = [j for j in np.argsort(least)[:_MOST_SCOUTS] if least[j] < 1]
        rows = nearest[chosen]
        steps = np.minimum(_OVERSHOOT * least[chosen], 1)[:, None] * moves[rows, chosen]
        return np.unique(self._domain.from_cube(t[rows] + steps), axis=0)
