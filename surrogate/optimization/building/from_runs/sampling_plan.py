"""A unit's sampling plan: its c, the setpoints that are axes, and its domain."""

from dataclasses import dataclass, field, replace

import numpy as np
from pyomo.core.expr import identify_variables

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ACTIVE_MARGIN
from surrogate.engines.layout import Variable
from surrogate.engines.operating_point import OperatingPoint
from surrogate.engines.unit_solver import signal_scales_at
from surrogate.generation.control_structure.setpoints import mark_real_ends
from surrogate.optimization.building.from_runs.controlled_variables import (
    is_c_unspecified,
    replace_combinations,
)
from surrogate.optimization.building.from_runs.sampling_domain import (
    ObservedValues,
    UnitDomain,
    padded_range,
    sampling_domain,
)
from surrogate.optimization.building.from_runs.setpoint_selection import Setpoint, SetpointKey
from surrogate.optimization.structure.units import Unit
from surrogate.soc.controlled import ControlledVariables

_MIN_SPREAD = 1e-3  # of a setpoint's scale


@dataclass(frozen=True)
class PricedStates:
    """A unit's `signals` at the flowsheet's optima, with free and with fixed setpoints.

    The first row is nominal, and `prices` are those of the outputs there. With a row's `weights`,
    the outputs' errors add up to a multiple of the error that the unit's fit is allowed.
    """

    signals: Array
    weights: Array
    prices: Array


@dataclass(eq=False)
class UnitPlan:
    """The choices that a build has made for one unit.

    `released` has the indices of the setpoints that are axes. `margin_factor` multiplies the
    ranges' margins. `forced_axes` names inlets that are axes although they are the same at all
    optima.
    """

    unit: Unit
    operating_point: OperatingPoint
    controlled: ControlledVariables
    released: set[int] = field(default_factory=set)
    margin_factor: float = 1.0
    forced_axes: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        layout, controlled = self.unit.layout, self.controlled
        self._rows = layout.combine(controlled.H, controlled.measurements)
        self._scales = signal_scales_at(layout, self.operating_point.taylor)
        self.released |= {
            k for k, v in enumerate(controlled.setpoints) if v.lower < v.upper and self._is_given(k)
        }

    def centre_setpoints(self, optimal: Array) -> None:
        """Set each setpoint to the midrange of its optimal values, to minimize the worst loss.

        One that is at its own limit in some scenario is needed there, and starts there.
        """
        setpoints = list(self.controlled.setpoints)
        for k, (v, values) in enumerate(zip(setpoints, self._rows @ optimal.T)):
            if self._is_given(k):
                continue
            near = ACTIVE_MARGIN * self._scale(self._rows[k])
            reached = [end for end in self._limits(k) if np.abs(values - end).min() <= near]
            centre = reached[0] if reached else float(values.min() + values.max()) / 2
            setpoints[k] = replace(v, value=centre, lower=centre, upper=centre)
        self.controlled = replace(self.controlled, setpoints=tuple(setpoints))

    def fixed_setpoints(self, optimal: Array, *, given: bool) -> dict[SetpointKey, Setpoint]:
        """Return the fixed setpoints: those `given` by the user, or else the build's own."""
        fixed = {}
        for k, (row, v) in enumerate(zip(self._rows, self.controlled.setpoints)):
            if k not in self.released and self._is_given(k) == given:
                spread = max(np.abs(optimal @ row - v.value).max(), _MIN_SPREAD * self._scale(row))
                fixed[self.unit, k] = Setpoint(row, v.value, float(spread))
        return fixed

    @property
    def has_alternative(self) -> bool:
        """True if c differs from the real inputs, and the build may change it."""
        assert self.unit.options is not None
        is_plain = not self._rows[:, len(self.unit.layout.inputs) :].any()
        return is_c_unspecified(self.unit.options) and not is_plain

    def release_all(self) -> None:
        """Make an axis of every setpoint that the user has not given."""
        self.released |= {k for k in range(len(self._rows)) if not self._is_given(k)}

    def region(self, optimal_signals: Array) -> tuple[UnitDomain, ControlledVariables]:
        """Return the domain around the optimal signals, and c with its setpoints' ranges.

        The first row of the signals is nominal.
        """
        inlets = self._inlets(optimal_signals)
        if not self.released and not self.forced_axes and all(o.is_constant for o in inlets):
            # A surrogate needs an axis.
            self.release_all()
            if not self.released and inlets:
                largest = max(inlets, key=lambda observed: observed.values[0] != 0)
                self.forced_axes.add(largest.variable.name)
        self._make_axes_plain()
        observed = {
            v.name: self._observed_setpoint(k, optimal_signals)
            for k, v in enumerate(self.controlled.setpoints)
            if k in self.released and not self._is_given(k)
        }
        ranged = {name: padded_range(o, self.margin_factor) for name, o in observed.items()}
        controlled = _with_ranges(self.controlled, ranged)
        # An input such as a burner's air varies with the feed. A box around both is mostly states
        # that no optimum comes near, and without gradients it takes hundreds of runs to fit them.
        assert self.unit.engine is not None
        region = sampling_domain(
            inlets,
            controlled.gridded,
            margin_factor=self.margin_factor,
            forced_axes=self.forced_axes,
            dependent_setpoints={} if self.unit.engine.exact_gradients else observed,
        )
        axes = {v.name: v for v in region.domain.axes if v.name in observed}
        controlled = _with_ranges(controlled, axes)
        return region, mark_real_ends(self.unit.layout, controlled)

    def _make_axes_plain(self) -> None:
        assert self.unit.options is not None
        if is_c_unspecified(self.unit.options):
            layout = self.unit.layout
            self.controlled = replace_combinations(
                layout, self.operating_point, self.controlled, self.released
            )
            self._rows = layout.combine(self.controlled.H, self.controlled.measurements)

    def _is_given(self, k: int) -> bool:
        assert self.unit.options is not None
        return self.controlled.setpoints[k].name in self.unit.options.setpoints

    def _scale(self, row: Array) -> float:
        """Return a row's scale. For a combination, that is its change for one scale of an input."""
        if np.count_nonzero(row) == 1:
            return float(np.abs(row) @ self._scales)
        taylor, count = self.operating_point.taylor, len(self.unit.layout.inputs)
        changes = row @ taylor.jacobian[:, :count] * self._scales[list(taylor.coordinates[:count])]
        return float(positive_or(np.abs(changes).max()))

    def _inlets(self, optimal_signals: Array) -> list[ObservedValues]:
        """Return the disturbances' values. A connected one may leave its declared range."""
        layout, inlets = self.unit.layout, []
        for v in layout.disturbances:
            column = layout.variables[v.name].column
            values = optimal_signals[:, column]
            if v.name in layout.inlets:
                limits = v
            elif self._is_fed(v):
                limits = replace(v, lower=-np.inf, upper=np.inf)
            else:
                limits = replace(v, lower=min(v.lower, values[0]), upper=max(v.upper, values[0]))
            values = np.clip(values, limits.lower, limits.upper)
            scale = float(self._scales[column])
            inlets.append(ObservedValues(limits, values, scale, is_given=self._is_set_outside(v)))
        return inlets

    def _is_fed(self, disturbance: Variable) -> bool:
        connections = self.unit.block.model().connections
        return f"{self.unit.name}.{disturbance.name}" in connections

    def _limits(self, k: int) -> tuple[float, float]:
        """Return a setpoint's bounds. One that is a single signal has that signal's limits."""
        row, lower, upper = self._rows[k], -np.inf, np.inf
        for limit in self.unit.layout.limits:
            if row[limit.column] == np.abs(row).sum() == 1:
                lower, upper = (lower, limit.bound) if limit.sign > 0 else (limit.bound, upper)
        return lower, upper

    def _is_set_outside(self, disturbance: Variable) -> bool:
        """Return True if a disturbance is fed only by values that the user fixes."""
        if not self._is_fed(disturbance):
            return False
        connection = self.unit.block.model().connections[f"{self.unit.name}.{disturbance.name}"]
        return len(list(identify_variables(connection.expr, include_fixed=False))) == 1

    def _observed_setpoint(self, k: int, optimal_signals: Array) -> ObservedValues:
        row, (lower, upper) = self._rows[k], self._limits(k)
        limits = replace(self.controlled.setpoints[k], lower=lower, upper=upper)
        values = np.clip(optimal_signals @ row, lower, upper)
        return ObservedValues(
            limits, values, self._scale(row), may_cross_zero=len(np.flatnonzero(row)) > 1
        )


def _with_ranges(
    controlled: ControlledVariables, ranged: dict[str, Variable]
) -> ControlledVariables:
    setpoints = tuple(ranged.get(v.name, v) for v in controlled.setpoints)
    chosen = tuple(v.name for v in setpoints if v.lower < v.upper)
    return replace(controlled, setpoints=setpoints, chosen=chosen)
