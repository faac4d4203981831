"""What a build has decided for one unit: its c, the setpoints that are axes, and its region."""

from dataclasses import dataclass, field, replace

import numpy as np
from pyomo.core.expr import identify_variables

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ACTIVE_MARGIN
from surrogate.engines.layout import Variable
from surrogate.engines.operating_point import OperatingPoint
from surrogate.engines.unit_solver import signal_sizes
from surrogate.generation.control_structure.setpoints import with_real_ends
from surrogate.optimization.building.controlled_variables import is_open, with_plain_axes
from surrogate.optimization.building.ranges import Observed, UnitDomain, padded_range, region_around
from surrogate.optimization.building.setpoint_selection import Key, Setpoint
from surrogate.optimization.structure.units import Unit
from surrogate.soc.controlled import ControlledVariables

_LEAST_SPREAD = 1e-3  # of a setpoint's size


@dataclass(frozen=True)
class OptimalStates:
    """A unit's `signals` where the flowsheet's optima are, or will be with the setpoints held.

    The first row is nominal, and `prices` are those of the outputs there. With a row's `weights`,
    the outputs' errors add up to a multiple of what the unit's fit is allowed.
    """

    signals: Array
    weights: Array
    prices: Array


@dataclass(eq=False)
class UnitPlan:
    """`released` numbers the setpoints that are axes. `generosity` multiplies the margins, and
    `varied_anyway` names inlets that are axes although the optima never move them."""

    member: Unit
    anchor: OperatingPoint
    controlled: ControlledVariables
    released: set[int] = field(default_factory=set)
    generosity: float = 1.0
    varied_anyway: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        layout, controlled = self.member.layout, self.controlled
        self._rows = layout.combine(controlled.H, controlled.measurements)
        self._sizes = signal_sizes(layout, self.anchor.site)
        self.released |= {
            k for k, v in enumerate(controlled.setpoints) if v.lower < v.upper and self._is_given(k)
        }

    def centre_setpoints(self, optimal: Array) -> None:
        """Halfway between the extremes of the `optimal` signals, where the worst loss is least.

        One that reaches a limit of its own in some scenario is needed there, and starts there.
        """
        setpoints = list(self.controlled.setpoints)
        for k, (v, values) in enumerate(zip(setpoints, self._rows @ optimal.T)):
            if self._is_given(k):
                continue
            near = ACTIVE_MARGIN * self._size(self._rows[k])
            reached = [end for end in self._limits(k) if np.abs(values - end).min() <= near]
            centre = reached[0] if reached else float(values.min() + values.max()) / 2
            setpoints[k] = replace(v, value=centre, lower=centre, upper=centre)
        self.controlled = replace(self.controlled, setpoints=tuple(setpoints))

    def fixed_setpoints(self, optimal: Array, *, given: bool) -> dict[Key, Setpoint]:
        """Those that the user has fixed, or else those that the build may still release."""
        found = {}
        for k, (row, v) in enumerate(zip(self._rows, self.controlled.setpoints)):
            if k not in self.released and self._is_given(k) == given:
                spread = max(np.abs(optimal @ row - v.value).max(), _LEAST_SPREAD * self._size(row))
                found[self.member, k] = Setpoint(row, v.value, float(spread))
        return found

    @property
    def has_alternative(self) -> bool:
        """Whether holding the real inputs would be something else, and is the build's to choose."""
        assert self.member.options is not None
        is_plain = not self._rows[:, len(self.member.layout.inputs) :].any()
        return is_open(self.member.options) and not is_plain

    def release_all(self) -> None:
        self.released |= {k for k in range(len(self._rows)) if not self._is_given(k)}

    def region(self, visited: Array) -> tuple[UnitDomain, ControlledVariables]:
        """Around the `visited` signals, of which the first row is nominal."""
        inlets = self._inlets(visited)
        if not self.released and not self.varied_anyway and all(o.is_constant for o in inlets):
            # A surrogate needs an axis.
            self.release_all()
            if not self.released and inlets:
                largest = max(inlets, key=lambda observed: observed.values[0] != 0)
                self.varied_anyway.add(largest.variable.name)
        self._make_axes_plain()
        observed = {
            v.name: self._observed_setpoint(k, visited)
            for k, v in enumerate(self.controlled.setpoints)
            if k in self.released and not self._is_given(k)
        }
        ranged = {name: padded_range(o, self.generosity) for name, o in observed.items()}
        controlled = _with_ranges(self.controlled, ranged)
        # An input such as a burner's air moves with the feed. A box around both is mostly states
        # that no optimum comes near, and without gradients it takes hundreds of runs to fit them.
        assert self.member.engine is not None
        region = region_around(
            inlets,
            controlled.gridded,
            generosity=self.generosity,
            varied_anyway=self.varied_anyway,
            followers={} if self.member.engine.exact_gradients else observed,
        )
        axes = {v.name: v for v in region.domain.axes if v.name in observed}
        controlled = _with_ranges(controlled, axes)
        return region, with_real_ends(self.member.layout, controlled)

    def _make_axes_plain(self) -> None:
        assert self.member.options is not None
        if is_open(self.member.options):
            layout = self.member.layout
            self.controlled = with_plain_axes(layout, self.anchor, self.controlled, self.released)
            self._rows = layout.combine(self.controlled.H, self.controlled.measurements)

    def _is_given(self, k: int) -> bool:
        assert self.member.options is not None
        return self.controlled.setpoints[k].name in self.member.options.setpoints

    def _size(self, row: Array) -> float:
        """For a combination, what an error of one size in the inputs would make of it."""
        if np.count_nonzero(row) == 1:
            return float(np.abs(row) @ self._sizes)
        site, count = self.anchor.site, len(self.member.layout.inputs)
        moves = row @ site.slopes[:, :count] * self._sizes[list(site.coordinates[:count])]
        return float(positive_or(np.abs(moves).max()))

    def _inlets(self, visited: Array) -> list[Observed]:
        """A disturbance that the flowsheet feeds may leave its declared range."""
        layout, found = self.member.layout, []
        for v in layout.disturbances:
            column = layout.variables[v.name].column
            values = visited[:, column]
            if v.name in layout.inlets:
                limits = v
            elif self._is_fed(v):
                limits = replace(v, lower=-np.inf, upper=np.inf)
            else:
                limits = replace(v, lower=min(v.lower, values[0]), upper=max(v.upper, values[0]))
            values = np.clip(values, limits.lower, limits.upper)
            size = float(self._sizes[column])
            found.append(Observed(limits, values, size, is_given=self._is_set_outside(v)))
        return found

    def _is_fed(self, disturbance: Variable) -> bool:
        connections = self.member.block.model().connections
        return f"{self.member.name}.{disturbance.name}" in connections

    def _limits(self, k: int) -> tuple[float, float]:
        """A setpoint that is just one signal ends at that signal's limits."""
        row, lower, upper = self._rows[k], -np.inf, np.inf
        for limit in self.member.layout.limits:
            if row[limit.column] == np.abs(row).sum() == 1:
                lower, upper = (lower, limit.bound) if limit.sign > 0 else (limit.bound, upper)
        return lower, upper

    def _is_set_outside(self, disturbance: Variable) -> bool:
        """Whether it is fed by nothing but values that the user fixes."""
        if not self._is_fed(disturbance):
            return False
        connection = self.member.block.model().connections[f"{self.member.name}.{disturbance.name}"]
        return len(list(identify_variables(connection.expr, include_fixed=False))) == 1

    def _observed_setpoint(self, k: int, visited: Array) -> Observed:
        row, (lower, upper) = self._rows[k], self._limits(k)
        limits = replace(self.controlled.setpoints[k], lower=lower, upper=upper)
        values = np.clip(visited @ row, lower, upper)
        return Observed(
            limits, values, self._size(row), may_cross_zero=len(np.flatnonzero(row)) > 1
        )


def _with_ranges(
    controlled: ControlledVariables, ranged: dict[str, Variable]
) -> ControlledVariables:
    setpoints = tuple(ranged.get(v.name, v) for v in controlled.setpoints)
    chosen = tuple(v.name for v in setpoints if v.lower < v.upper)
    return replace(controlled, setpoints=setpoints, chosen=chosen)
