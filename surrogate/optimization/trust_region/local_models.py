"""Quadratic local models of rigorous units, and their trust regions."""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import NOISE_MARGIN, SOLVE_ACCURACY
from surrogate.engines.layout import box
from surrogate.engines.unit_solver import (
    TaylorModel,
    UnitSolver,
    signal_scales_at,
    variable_scales_at,
)
from surrogate.numerics.scaling import TERM_FRACTION
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.structure.identifiers import ConstraintId
from surrogate.optimization.structure.units import Unit

INITIAL_RADIUS = 0.5
MAX_CUTS = 2
_MAX_STEP = 2.0  # of a variable's scale
_MIN_STEP_SCALE = 1e-3  # of a variable's scale, however large the second derivative
_MAX_SCALE_RATIO = 1e4  # times its own scale, for an output with little effect on the flowsheet
_FEED_FRACTION = 0.5  # of an inlet's feed: its smallest step scale, so that it can get there
# The scaled change of the objective for a step of one scale. Below the first it is round-off.
# Below the second the search would overlook it, so the scale is enlarged until it is the third.
_ZERO_SENSITIVITY, _LOW_SENSITIVITY, _TARGET_SENSITIVITY = 1e-8, 1e-4, 1e-2
_MIN_ENLARGEMENT = 10.0
_NEAR_ZERO = 0.1  # of a step scale
_SHRINKING, _GROWTH = 0.4, 2.5  # of the last step, for the next trust radius
_CUT_FRACTION, _MIN_CUT_FRACTION = 0.7, 0.3  # of the distance covered, and of the whole step


@dataclass(frozen=True)
class FixedSetpoints:
    """Combinations of signals to keep at `targets`, with `spreads` as the residuals' scales."""

    rows: Array
    targets: Array
    spreads: Array


@dataclass(frozen=True)
class QuadraticModel:
    """A scaled quadratic model of some combinations of a unit's signals.

    A step is measured in `step_scales` of the Taylor model's coordinates, and the combinations in
    `scales`. The first `rows` are linked to the unit's ports. The others must stay between `lower`
    and `upper`: its limits, named by `labels`, and then any fixed setpoints.

    A step must stay within `step_bounds`, which is the trust region within the `physical_bounds`.
    It must also stay on the near side of the `cuts`, each a row with a direction and then a
    distance.
    """

    taylor: TaylorModel
    step_scales: Array
    rows: Array
    scales: Array
    lower: Array
    upper: Array
    labels: tuple[ConstraintId, ...]
    step_bounds: tuple[Array, Array]
    physical_bounds: tuple[Array, Array]
    cuts: Array

    @property
    def link_count(self) -> int:
        """The number of rows that are linked to ports."""
        return len(self.rows) - len(self.lower)

    def coefficients(self) -> tuple[Array, Array, Array]:
        """Return the scaled values, gradients and Hessians of all rows."""
        taylor, used = self.taylor, np.flatnonzero(self.rows.any(axis=0))
        rows = self.rows[:, used] / self.scales[:, None]
        gradients = rows @ taylor.jacobian[used] * self.step_scales
        scale_products = np.outer(self.step_scales, self.step_scales)
        hessians = np.tensordot(rows, taylor.hessians[used], 1) * scale_products
        return rows @ taylor.values[used], gradients, hessians

    def position(self, step: Array) -> Array:
        """Return the coordinates after a step, within their physical bounds."""
        return self.taylor.position + self.step_scales * np.clip(step, *self.physical_bounds)

    def predict(self, step: Array) -> Array:
        """Return the signals that the Taylor model predicts after a step."""
        return self.taylor.predict(self.step_scales * np.clip(step, *self.physical_bounds))

    def residuals(self, ports: Array, values: Array) -> Array:
        """Return each row's scaled residual at the signals `values`, less its noise."""
        scaled = self.rows @ values / self.scales
        linked, limited = scaled[: self.link_count], scaled[self.link_count :]
        residuals = np.r_[
            ports / self.scales[: self.link_count] - linked,
            np.clip(limited, self.lower, self.upper) - limited,
        ]
        return np.maximum(np.abs(residuals) - self.noise, 0.0)

    def error(self, step: Array, values: Array) -> float:
        """Return the scaled error of the prediction for a step that really led to `values`."""
        errors = np.abs(self.rows @ (self.predict(step) - values)) / self.scales
        return float(np.maximum(errors - self.noise, 0.0).sum())

    @property
    def noise(self) -> Array:
        """The scaled change of each row that cannot be told from noise."""
        return NOISE_MARGIN * np.abs(self.rows) @ self.taylor.noise / self.scales


class UnitTrustRegion:
    """A rigorous unit's trust region, from which its quadratic models are made.

    A bound on a state or an inlet enters the model only after it has been violated. Most never are.
    Some are always met with equality, such as that of a flow which is always zero, and would leave
    an interior-point method no interior.
    """

    def __init__(self, unit: Unit, solver: UnitSolver, glass_box: GlassBoxNLP) -> None:
        layout = self.layout = unit.layout
        self.unit, self.solver = unit, solver
        self.variables, self.port_rows = unit.linked_ports()
        self.port_indices = glass_box.indices(self.variables)
        self._declared = layout.inputs + layout.states + layout.disturbances
        self._first_inlet = len(layout.inputs + layout.states)
        self._enforced = unit.enforced()
        states = range(len(layout.inputs), self._first_inlet)
        self._included_limits = [j for j in self._enforced if layout.limits[j].column not in states]
        self._included_inlets: set[int] = set()
        self._min_scales = np.zeros(len(self._declared))
        self._cuts: list[Array] = []
        self.radius = INITIAL_RADIUS

    def reset(self, radius: float) -> None:
        """Set the trust radius, and drop all cuts."""
        self.radius, self._cuts = radius, []

    # The local model

    def port_scales(self, taylor: TaylorModel) -> Array:
        """Return the scale of each port within the unit."""
        return np.abs(self.port_rows) @ self._signal_scales(taylor)

    def model_at(
        self, taylor: TaylorModel, ports: Array, resolution: Array, setpoints: FixedSetpoints | None
    ) -> QuadraticModel:
        """Return the quadratic model from a Taylor model, within the current trust region.

        `ports` has the flowsheet's values of the ports, and `resolution` the smallest change of
        each that affects the flowsheet.
        """
        layout, scales = self.layout, self._signal_scales(taylor)
        limits = self._limits_with_rows(taylor, scales)
        limit_rows = np.zeros((len(limits), layout.signal_count))
        for row, j in zip(limit_rows, limits):
            row[layout.limit_columns[j]] = layout.limit_signs[j]
        rows = np.vstack([self.port_rows, limit_rows])
        lower = np.full(len(limits), -np.inf)
        upper = (layout.limit_signs * layout.limit_bounds)[limits]

        row_scales, link_count = positive_or(np.abs(rows) @ scales), len(ports)
        # An output that nothing uses must still come out right, but should not delay the search.
        resolved = np.minimum(resolution, _MAX_SCALE_RATIO * row_scales[:link_count])
        resolved[: len(layout.disturbances)] = 0.0
        row_scales[:link_count] = np.max([row_scales[:link_count], np.abs(ports), resolved], axis=0)
        full_scales = self._coordinate_scales(taylor, row_scales)
        step_scales = np.clip(
            _linear_lengths(taylor, rows, row_scales), _MIN_STEP_SCALE * full_scales, full_scales
        )
        if setpoints is not None:
            rows, row_scales = (
                np.vstack([rows, setpoints.rows]),
                np.r_[row_scales, setpoints.spreads],
            )
            lower, upper = np.r_[lower, setpoints.targets], np.r_[upper, setpoints.targets]

        low, high = (
            (bound - taylor.position) / step_scales for bound in self._physical_bounds(taylor)
        )
        radii = np.minimum(self.radius, _MAX_STEP * full_scales / step_scales)
        step_bounds = np.maximum(-radii, low), np.minimum(radii, high)
        omitted = [
            k for k, column in enumerate(taylor.coordinates) if self._is_omitted_inlet(column)
        ]
        step_bounds[0][omitted], step_bounds[1][omitted] = -radii[omitted], radii[omitted]
        return QuadraticModel(
            taylor=taylor,
            step_scales=step_scales,
            rows=rows,
            scales=row_scales,
            lower=lower / row_scales[link_count:],
            upper=upper / row_scales[link_count:],
            labels=tuple(self.unit.limit_id(layout.limits[j]) for j in limits),
            step_bounds=step_bounds,
            physical_bounds=(low, high),
            cuts=np.array(self._cuts).reshape(len(self._cuts), len(step_scales) + 1),
        )

    def enlarge_scales(self, model: QuadraticModel, multipliers: Array) -> bool:
        """Enlarge the step scales that are too small, and return True if any changed.

        A guess of zero gives a duty a scale of a watt or less, over which the objective looks flat.
        The `multipliers` of the model's rows show how long a step must be to change the objective.
        A tiny guess has the same effect, but only an input's bounds can tell that from a real
        trace.
        """
        taylor = model.taylor
        sensitivity = np.abs(multipliers) @ np.abs(model.coefficients()[1])
        lower, upper = self._physical_bounds(taylor)
        longest = np.minimum(upper - lower, _linear_lengths(taylor, model.rows, model.scales))
        wanted = np.minimum(
            model.step_scales * _TARGET_SENSITIVITY / np.maximum(sensitivity, _ZERO_SENSITIVITY),
            longest,
        )
        columns = np.array(taylor.coordinates, dtype=int)
        before = np.maximum(model.step_scales, self._min_scales[columns])
        is_at_zero = (sensitivity > _ZERO_SENSITIVITY) & (
            np.abs(taylor.position) < _NEAR_ZERO * model.step_scales
        )
        is_bounded_input = (columns < len(self.layout.inputs)) & np.isfinite(upper - lower)
        chosen = (sensitivity < _LOW_SENSITIVITY) & (wanted > _MIN_ENLARGEMENT * before)
        chosen &= is_at_zero | is_bounded_input
        self._min_scales[columns[chosen]] = wanted[chosen]
        return bool(chosen.any())

    def _signal_scales(self, taylor: TaylorModel) -> Array:
        changes = np.abs(taylor.jacobian) * self._min_scales[list(taylor.coordinates)]
        least = TERM_FRACTION * changes.max(axis=1, initial=0.0)
        return np.maximum(signal_scales_at(self.layout, taylor), least)

    def _coordinate_scales(self, taylor: TaylorModel, row_scales: Array) -> Array:
        scales = np.maximum(variable_scales_at(self.layout, taylor.values), self._min_scales)
        fed = _FEED_FRACTION * row_scales[: len(self.layout.disturbances)]
        scales[self._first_inlet :] = np.maximum(scales[self._first_inlet :], fed)
        return scales[list(taylor.coordinates)]

    # Limits

    def _limits_with_rows(self, taylor: TaylorModel, scales: Array) -> list[int]:
        """Return the limits that need a row. A satisfied one on a coordinate bounds the step."""
        violated, columns = self._violated(taylor.values, scales), self.layout.limit_columns
        return [
            j
            for j in self._included_limits
            if j in violated or columns[j] not in taylor.coordinates
        ]

    def _physical_bounds(self, taylor: TaylorModel) -> tuple[Array, Array]:
        """Return the coordinates' bounds, widened to contain the current point.

        A disturbance's range is no bound.
        """
        layout = self.layout
        lower, upper = np.full(len(self._declared), -np.inf), np.full(len(self._declared), np.inf)
        for limit in (layout.limits[j] for j in self._enforced):
            if limit.column < self._first_inlet:
                (upper if limit.sign > 0 else lower)[limit.column] = limit.bound
        for column, v in enumerate(layout.disturbances, self._first_inlet):
            if v.name in layout.inlets:
                lower[column], upper[column] = v.lower, v.upper
        chosen = list(taylor.coordinates)
        return np.minimum(lower[chosen], taylor.position), np.maximum(
            upper[chosen], taylor.position
        )

    def _is_omitted_inlet(self, column: int) -> bool:
        return column >= self._first_inlet and column not in self._included_inlets

    def _violated(self, values: Array, scales: Array) -> list[int]:
        relative = self.layout.margins(values) / scales[self.layout.limit_columns]
        return [j for j in self._enforced if relative[j] > SOLVE_ACCURACY]

    def add_violated_limits(self, taylor: TaylorModel, values: Array) -> bool:
        """Include the limits that `values` violate, and return True if any is new."""
        violated = self._violated(values, signal_scales_at(self.layout, taylor))
        new = [j for j in violated if j not in self._included_limits]
        self._included_limits += new
        return bool(new)

    def add_violated_inlet_bounds(
        self, model: QuadraticModel, step: Array, allowance: float
    ) -> bool:
        """Include the inlet bounds that a step violates, and return True if any is new.

        A violation up to the fraction `allowance` of an inlet's scale is ignored.
        """
        scales = variable_scales_at(self.layout, model.taylor.values)[
            list(model.taylor.coordinates)
        ]
        excess = np.abs(step - np.clip(step, *model.physical_bounds)) * model.step_scales
        past = excess > (allowance + SOLVE_ACCURACY) * scales
        new = {c for c in np.array(model.taylor.coordinates)[past] if self._is_omitted_inlet(c)}
        self._included_inlets |= new
        return bool(new)

    def bound_id(self, column: int, side: int) -> ConstraintId:
        """Return the identifier of a variable's upper (`side` 1) or lower bound."""
        for limit in self.layout.limits:
            if (limit.column, limit.sign) == (column, side):
                return self.unit.limit_id(limit)
        return self.unit.bound_id(self._declared[column], side)

    def declared_guesses(self) -> Array:
        """Return the guesses that the model declares for its inputs, states and disturbances."""
        return box(self._declared)[0]

    # The trust region

    def shrink(self, step: Array) -> None:
        """Reduce the trust radius to a fraction of a rejected step."""
        self.reset(_SHRINKING * min(self.radius, np.abs(step).max(initial=0.0)))

    def add_cut(self, step: Array, reached: float) -> None:
        """Cut off the direction of a step at which the unit failed, or else shrink the radius."""
        length = np.linalg.norm(step)
        if len(self._cuts) >= MAX_CUTS or len(step) == 1 or not length:
            self.shrink(step)
        else:
            distance = max(_CUT_FRACTION * reached, _MIN_CUT_FRACTION) * length
            self._cuts.append(np.r_[step / length, distance])

    def accept_step(self, step: Array, *, accurate: bool) -> None:
        """Drop the cuts after an accepted step, and enlarge the radius if it was `accurate`."""
        self._cuts = []
        if accurate:
            self.radius = max(self.radius, _GROWTH * np.abs(step).max(initial=0.0))


def _linear_lengths(taylor: TaylorModel, rows: Array, row_scales: Array) -> Array:
    """Return each coordinate's length over which a row's second-order term reaches its scale."""
    second_derivatives = np.abs(rows @ np.einsum("sii->si", taylor.hessians)) / row_scales[:, None]
    return 1 / np.sqrt(
        positive_or(second_derivatives.max(axis=0, initial=0.0), np.finfo(float).tiny)
    )
