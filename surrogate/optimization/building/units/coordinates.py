"""The axes of a unit's surrogate: its inlets that vary, and the setpoints that are not fixed."""

from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._tolerances import ACTIVE_MARGIN, ROUND_OFF
from surrogate.engines.layout import Variable
from surrogate.engines.operating_point import OperatingPoint
from surrogate.engines.solutions import Solutions
from surrogate.engines.unit_solver import signal_scales_at
from surrogate.generation.control_structure.setpoints import mark_real_ends
from surrogate.optimization.building.units.enclosing_domain import Axis
from surrogate.optimization.building.units.steady_states import OptimalStates, SteadyStates
from surrogate.optimization.structure.units import Unit
from surrogate.sampling.domain import Domain
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables

CONSTANT_BAND = 3 * ACTIVE_MARGIN  # of its scale, on either side of a constant inlet


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A unit's c, with the indices of its `fixed` setpoints and the names of its `constants`.

    `kind` says in words which of the candidates for c it is.
    """

    kind: str
    unit: Unit
    operating_point: OperatingPoint
    controlled: ControlledVariables
    constants: frozenset[str]
    fixed: frozenset[int] = frozenset()

    @cached_property
    def scales(self) -> Array:
        """The scale of each signal."""
        return signal_scales_at(self.unit.layout, self.operating_point.taylor)

    @cached_property
    def setpoint_rows(self) -> Array:
        """The rows of H, over all signals."""
        return self.unit.layout.combine(self.controlled.H, self.controlled.measurements)

    @cached_property
    def _rows(self) -> Array:
        """The rows of all that fixes a steady state: disturbances, c, and the limits held."""
        layout = self.unit.layout
        held = layout.limit_columns[list(layout.limit_indices(self.controlled.held))]
        inlets = [layout.variables[v.name].column for v in layout.disturbances]
        signals = np.arange(layout.signal_count)
        return np.vstack([np.c_[inlets] == signals, self.setpoint_rows, np.c_[held] == signals])

    @cached_property
    def _axis_rows(self) -> list[int]:
        disturbances = self.unit.layout.disturbances
        free = [k for k in range(len(self.controlled.setpoints)) if k not in self.fixed]
        varying = [k for k, v in enumerate(disturbances) if v.name not in self.constants]
        return [*varying, *(len(disturbances) + k for k in free)]

    @cached_property
    def axes(self) -> list[Axis]:
        """The axes, with their physical limits."""
        every = [*map(self._inlet_axis, self.unit.layout.disturbances)]
        every += map(self.setpoint_axis, range(len(self.controlled.setpoints)))
        return [every[k] for k in self._axis_rows]

    def is_given(self, setpoint: Variable) -> bool:
        """Return True if the user has given this setpoint its value or its range."""
        assert self.unit.options is not None
        return setpoint.name in self.unit.options.setpoints

    def points(self, values: Array) -> Array:
        """Return the position on the axes of each row of signals."""
        return np.asarray(np.nan_to_num(values) @ self._rows[self._axis_rows].T)

    def gains(self, states: SteadyStates) -> Array:
        """Return the Jacobian of all that fixes each state, in its inputs and inlets."""
        used = np.flatnonzero(self._rows.any(axis=0))
        return np.asarray(self._rows[:, used] @ states.tangents[:, used])

    def solutions(self, states: SteadyStates) -> Solutions:
        """Return the states with their gradients on the axes, except any that has none."""
        gains = self.gains(states)
        with np.errstate(all="ignore"):
            is_regular = np.abs(np.linalg.slogdet(np.nan_to_num(gains))[0]) == 1
        states, gains = states[is_regular], gains[is_regular]
        gradients = states.tangents @ np.linalg.inv(gains)[..., self._axis_rows]
        responses = [signal.column for signal in self.unit.layout.responses.values()]
        # Newton's method leaves 1e-40 of an absent component, which a fit would take as its scale.
        round_off = ROUND_OFF * self.scales
        gradients[np.abs(gradients) * [a.scale for a in self.axes] < round_off[:, None]] = 0.0
        count, values = len(states), np.where(np.abs(states.values) < round_off, 0.0, states.values)
        every = Solutions(
            self.points(values), values, ("",) * count, ((),) * count, np.nan_to_num(gradients)
        )
        return every.take(np.isfinite(gradients[:, responses]).all(axis=(1, 2)))

    def surface(self, domain: Domain, runner: Runner) -> Surface:
        """Return the rigorous unit as a function on a domain of these axes."""
        layout, ranges = self.unit.layout, {v.name: v for v in (*domain.axes, *self.bands)}
        setpoints = tuple(ranges.get(v.name, v) for v in self.controlled.setpoints)
        chosen = tuple(v.name for v in setpoints if v.lower < v.upper and not self.is_given(v))
        controlled = replace(self.controlled, setpoints=setpoints, chosen=chosen)
        disturbances = tuple(ranges[v.name] for v in layout.disturbances)
        assert self.unit.engine is not None
        engine = self.unit.engine.at_operating_point(
            replace(self.operating_point, disturbances=disturbances)
        )
        return Surface(engine, mark_real_ends(layout, controlled), runner, constants=self.constants)

    @cached_property
    def bands(self) -> tuple[Variable, ...]:
        """The constant inlets, each with the narrow range in which a surrogate accepts it."""
        bands = []
        for v in self.unit.layout.disturbances:
            column = self.unit.layout.variables[v.name].column
            value = float(self.operating_point.taylor.values[column])
            half = CONSTANT_BAND * float(self.scales[column])
            bands.append(replace(v, value=value, lower=value - half, upper=value + half))
        return tuple(v for v in bands if v.name in self.constants)

    def serves(self, optima: OptimalStates) -> bool:
        """Return True if the limits that are held and the constants are so at these optima too."""
        layout, values = self.unit.layout, optima.states.values
        for v in self.bands:
            inlet = values[:, layout.variables[v.name].column]
            if inlet.min() < v.lower or inlet.max() > v.upper:
                return False
        return bool(optima.is_active[:, list(layout.limit_indices(self.controlled.held))].all())

    def centred_on(self, values: Array) -> "Coordinates":
        """Return the coordinates around the nominal steady state with these signals."""
        if np.array_equal(values, self.operating_point.taylor.values):
            return self
        assert self.unit.engine is not None
        taylor = self.unit.engine.unit_solver().taylor_model(values)
        return replace(self, operating_point=replace(self.operating_point, taylor=taylor))

    def with_fixed(self, targets: dict[int, float]) -> "Coordinates":
        """Return the coordinates with only these setpoints fixed."""
        setpoints = tuple(
            replace(v, value=targets[k], lower=targets[k], upper=targets[k]) if k in targets else v
            for k, v in enumerate(self.controlled.setpoints)
        )
        controlled = replace(self.controlled, setpoints=setpoints)
        return replace(self, controlled=controlled, fixed=frozenset(targets))

    def _inlet_axis(self, v: Variable) -> Axis:
        """Return a disturbance's axis. One that is connected may leave its declared range."""
        layout = self.unit.layout
        column = layout.variables[v.name].column
        if v.name not in layout.inlets:
            value = self.operating_point.taylor.values[column]
            v = replace(v, lower=min(v.lower, value), upper=max(v.upper, value))
            if f"{self.unit.name}.{v.name}" in self.unit.block.model().connections:
                v = replace(v, lower=-np.inf, upper=np.inf)
        return Axis(v, float(self.scales[column]))

    def setpoint_axis(self, k: int) -> Axis:
        """Return a setpoint's axis. One of a single signal has that signal's limits."""
        layout, taylor = self.unit.layout, self.operating_point.taylor
        v, row = self.controlled.setpoints[k], self.setpoint_rows[k]
        scale, count = np.abs(row) @ self.scales, len(layout.inputs)
        if np.count_nonzero(row) > 1:  # its change for one scale of an input
            steps = self.scales[list(taylor.coordinates[:count])]
            scale = np.abs(row @ taylor.jacobian[:, :count] * steps).max()
        if self.is_given(v):
            return Axis(v, float(scale), is_given=True)
        lower, upper = -np.inf, np.inf
        for limit in layout.limits:
            if row[limit.column] == np.abs(row).sum() == 1:
                lower, upper = (lower, limit.bound) if limit.sign > 0 else (limit.bound, upper)
        return Axis(replace(v, lower=lower, upper=upper), float(scale))
