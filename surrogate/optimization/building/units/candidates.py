"""The candidates for a unit's c: its real inputs, single measurements, and combinations H y.

The multipliers of the connections are the prices of a unit's outputs. With those as its local cost,
the unit on its own is stationary at the flowsheet's optimum, as in dual decomposition (Lasdon,
1970). That cost gives Juu, and the flowsheet's optima show how the measurements should vary, which
is all that global SOC needs (Ye, Cao and Yuan, 2015).
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, qr

from surrogate._arrays import Array
from surrogate._tolerances import ACTIVE_MARGIN, ROUND_OFF
from surrogate.engines.layout import Variable
from surrogate.engines.operating_point import OperatingPoint
from surrogate.engines.solutions import Solutions
from surrogate.engines.unit_solver import signal_scales_at, variable_scales_at
from surrogate.errors import InputError
from surrogate.generation.control_structure.controlled_variables import choose_controlled_variables
from surrogate.generation.control_structure.setpoints import setpoint_name
from surrogate.generation.options import STRUCTURE, ControlOptions
from surrogate.numerics.linalg.factorization import independent_rows
from surrogate.optimization.building.units.coordinates import Coordinates
from surrogate.optimization.building.units.steady_states import OptimalStates
from surrogate.optimization.structure.units import Unit
from surrogate.soc.controlled import ControlledVariables

_MIN_GAIN = 1e-2  # scaled: a limit that the inputs move less is left to the flowsheet's optimizer
_MIN_SPAN = 0.01  # of its scale: the span of a measurement that the optima keep constant
_SOC_OPTIMA = 64


def is_c_unspecified(options: ControlOptions) -> bool:
    """Return True if the user has left the choice of c to the build."""
    return not options.changed_keys(
        "controlled", "H", "measurements", "method", "setpoints", *STRUCTURE
    )


class Candidates:
    """The choices of c for a unit with these `optima`. All keep the same limits active."""

    def __init__(self, unit: Unit, optima: OptimalStates) -> None:
        assert unit.engine is not None and unit.options is not None
        self._unit, self._optima, self._layout = unit, optima, unit.layout
        layout, values = unit.layout, optima.states.values
        taylor = unit.engine.unit_solver().taylor_model(values[0])
        self._scales, count = signal_scales_at(layout, taylor), len(layout.inputs)
        self._gains = np.nan_to_num(optima.states.tangents[0, :, :count]) * self._scales[:count]

        columns = [layout.variables[v.name].column for v in layout.disturbances]
        inlets = values[:, columns]
        is_varied = np.ptp(inlets, axis=0) > ACTIVE_MARGIN * self._scales[columns]
        is_axis = is_varied | optima.is_movable
        always = np.flatnonzero(optima.is_active.all(axis=0))
        limited = layout.limit_columns[always]
        gains = self._gains[limited] / self._scales[limited, None]
        self._held = tuple(always[independent_rows(gains, _MIN_GAIN)].tolist())
        if not is_axis.any():  # but a surrogate needs an axis
            is_axis = inlets[0] != 0 if len(values) == 1 or not count else is_axis
            self._held = self._held if is_axis.any() else ()
        self._constants = frozenset(v.name for v, a in zip(layout.disturbances, is_axis) if not a)
        ranges = tuple(
            replace(v, value=float(x[0]), lower=float(x.min()), upper=float(x.max()))
            for v, x in zip(layout.disturbances, inlets.T)
        )
        self._operating_point = OperatingPoint(taylor, ranges, self._cost_weights(), self._held)

    def real_inputs(self) -> Coordinates:
        """Return c = u, for the inputs that the active limits leave free."""
        return self._of_signals("real inputs", self._with_inputs([]))

    def single_measurements(self) -> list[Coordinates]:
        """Return the choices of Skogestad's maximum gain rule, for one input and for all.

        A gain counts in units of the measurement's span over the optima, or of its magnitude.
        """
        layout, states = self._layout, self._optima.states
        names = list(dict.fromkeys([*layout.candidates, *layout.outputs]))
        values, floors = (
            states.values[:, layout.columns(names)],
            self._scales[layout.columns(names)],
        )
        spans = np.nan_to_num(np.ptp(values, axis=0)) + _MIN_SPAN * floors
        by_span = self._of_largest_gains(names, spans, [])
        first = self._of_largest_relative_gain(list(layout.outputs))
        by_magnitude = self._of_largest_gains(
            names, np.nan_to_num(np.abs(values).mean(axis=0)) + _MIN_SPAN * floors, []
        )
        seen, choices = [{*layout.columns(self._with_inputs([]))}], []
        for measurements in (first, by_magnitude[:1], by_magnitude, by_span[:1], by_span):
            chosen = self._with_inputs(measurements)
            if len(chosen) == len(seen[0]) and (columns := {*layout.columns(chosen)}) not in seen:
                seen.append(columns)
                choices.append(self._of_signals("single measurements", chosen))
        # A change of sign is a fold, at which those measurements do not determine the state.
        signs = [np.linalg.slogdet(np.nan_to_num(each.gains(states)))[0] for each in choices]
        return [each for each, s in zip(choices, signs) if s[0] and (s * s[0] >= 0).all()]

    def combinations(self) -> Coordinates | None:
        """Return c = H y by global SOC, or None if the local cost has no minimum to lose."""
        layout, options = self._layout, self._unit.options
        assert options is not None
        if len(self._held) == len(layout.inputs) or not self._operating_point.has_minimum(layout):
            return None
        try:
            return self._by_options(
                "combinations", options.model_copy(update={"measurements": self._informative()})
            )
        except InputError:  # the candidates cannot control the inputs
            return None

    def given(self) -> Coordinates:
        """Return the c that the user's options ask for, with the setpoints that they fix."""
        assert self._unit.options is not None
        coordinates = self._by_options("given", self._unit.options)
        setpoints = enumerate(coordinates.controlled.setpoints)
        return coordinates.with_fixed(
            {k: v.value for k, v in setpoints if coordinates.is_given(v) and v.lower == v.upper}
        )

    def _by_options(self, kind: str, options: ControlOptions) -> Coordinates:
        assert self._unit.engine is not None
        layout, operating_point = self._layout, self._operating_point
        if not layout.inputs:
            return self.real_inputs()
        is_local = options.method in ("exact-local", "null-space")
        is_local |= options.method is None and layout.cost is not None
        values = self._optima.states.values
        values = values[:: -(-len(values) // _SOC_OPTIMA)]
        optima = Solutions(values[:, :0], values, ("",) * len(values), (self._held,) * len(values))
        engine = self._unit.engine.at_operating_point(operating_point)
        controlled = choose_controlled_variables(engine, options, None if is_local else optima)
        if not operating_point.has_minimum(layout):  # the losses are then in no cost's units
            controlled = replace(controlled, average_loss=None, worst_loss=None)
        return Coordinates(kind, self._unit, operating_point, controlled, self._constants)

    def _with_inputs(self, names: list[str]) -> list[str]:
        """Return these signals, and inputs for the directions that they leave."""
        inputs = [v.name for v in self._layout.inputs]
        chosen = self._of_largest_gains(inputs, self._scales[: len(inputs)], names)
        return [*names, *(name for name in inputs if name in chosen)]

    def _of_largest_gains(self, names: list[str], spans: Array, taken: list[str]) -> list[str]:
        """Return the signals that pivoted QR picks, beside the active limits and those `taken`."""
        if not (free := self._free_directions(taken)).size:
            return []
        gains = self._gains[self._layout.columns(names)] @ free / spans[:, None]
        return [names[k] for k in qr(gains.T, mode="r", pivoting=True)[1][: free.shape[1]]]

    def _of_largest_relative_gain(self, names: list[str]) -> list[str]:
        """Return the signal whose logarithm the inputs move the most over all optima, if any."""
        states, columns = self._optima.states, self._layout.columns(names)
        count, values = len(self._layout.inputs), np.abs(states.values[:, columns])
        gains = (
            states.tangents[:, columns, :count] * self._scales[:count] @ self._free_directions([])
        )
        relative = np.linalg.norm(gains, axis=2) / (values + _MIN_SPAN * self._scales[columns])
        scores = np.linalg.norm(np.nan_to_num(relative), axis=0)
        return [names[int(scores.argmax())]] if scores.any() else []

    def _free_directions(self, taken: list[str]) -> Array:
        """Return a basis of the scaled inputs that keeps the active limits and these signals."""
        layout = self._layout
        if not (fixed := [*layout.limit_columns[list(self._held)], *layout.columns(taken)]):
            return np.eye(len(layout.inputs))
        return np.asarray(null_space(self._gains[fixed] / self._scales[fixed, None]))

    def _of_signals(self, kind: str, names: list[str]) -> Coordinates:
        layout, setpoints = self._layout, []
        for name, column in zip(names, layout.columns(names)):
            value = float(self._operating_point.taylor.values[column])
            unit = layout.signals[name].unit
            setpoints.append(Variable(setpoint_name(name), value, value, value, unit))
        controlled = ControlledVariables(
            "given" if names else "no freedom",
            tuple(names),
            tuple(map(tuple, np.eye(len(names)).tolist())),
            tuple(setpoints),
            layout.limit_names(self._held),
        )
        return Coordinates(kind, self._unit, self._operating_point, controlled, self._constants)

    def _cost_weights(self) -> Array:
        """Return each signal's weight in the unit's own cost, or else in its outputs' prices."""
        layout = self._layout
        if layout.cost is not None:
            return layout.cost_weights
        weights = np.zeros(layout.signal_count)
        np.add.at(weights, [s.column for s in layout.responses.values()], self._optima.prices[0])
        return weights

    def _informative(self) -> list[str]:
        """Return the candidates for H, less constant inlets and trace quantities.

        H weighs each signal by its own scale, so a trace of 1e-9 that doubles would change the
        real inputs, unknown to the surrogate.
        """
        layout, values = self._layout, self._optima.states.values
        least = ACTIVE_MARGIN * variable_scales_at(layout, values[0]) + ROUND_OFF
        is_trace = np.abs(values[:, : len(least)]).max(axis=0) <= least
        left_out = {*np.flatnonzero(is_trace).tolist()} - {*range(len(layout.inputs))}
        left_out |= {layout.variables[name].column for name in self._constants}
        names = layout.candidates
        return [n for n, k in zip(names, layout.columns(names)) if k not in left_out] or names
