"""Solving on a Gaussian process response surface, with confirmation by runs of the simulator.

A point with c at its setpoint gets a run if the surface's uncertainty there exceeds the noise. Only
the part of the deviation beyond the noise corrects the prediction, because the surface averages
over many runs. An optimum always gets a run, whose results are taken in full, since errors are
measured against optima. Where a correction would be large, the surface is not trusted, and the
point is solved on the simulator alone.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from surrogate._arrays import Array, positive_or
from surrogate._caching import cached_property
from surrogate._tolerances import ACTIVE_MARGIN, OPTIMUM_ACCURACY
from surrogate.engines.active_constraints import active_constraints
from surrogate.engines.engine import StoreFactory
from surrogate.engines.simulators.derivatives.step_lengths import step_lengths
from surrogate.engines.simulators.engine import BlackBoxEngine
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.simulators.regression.response_surface import ResponseSurface
from surrogate.engines.simulators.regression.sampling_region import SamplingRegion
from surrogate.engines.simulators.solvers.broyden import (
    MAX_INPUT_STEP,
    clip_inputs,
    setpoint_jacobian,
)
from surrogate.engines.simulators.solvers.nominal_optimum import NominalOptimum
from surrogate.engines.simulators.solvers.trust_region import cost_and_constraint_columns
from surrogate.engines.solutions import ActiveSet
from surrogate.numerics.newton import newton
from surrogate.numerics.scaling import typical_changes

_NOISE_BAND = 3.0  # standard deviations
_MAX_CORRECTION = 1e-3  # of an input's scale; what is left after it is of second order
_MAX_COST_ERROR = 1e-3  # of the cost's change over one scale
_MAX_REGRESSION_NOISE = 2e-4  # of a signal's change over one scale
_FEW_DISTURBANCES = 2  # a grid over so few has few enough points to run them all
_COST_TOLERANCE = 1e-12  # of the cost's change over one scale
_SEARCH_RADIUS = 5  # radii of the sampling region, around the predicted optimum
_INTERIOR_FRACTION = 0.99  # of the search radius: further out, the radius stopped the search


class RegressionEngine(BlackBoxEngine):
    """A simulator's engine that solves on a response surface, and confirms by runs.

    With no more than `reserve` runs left in the budget, only optima are confirmed. An uncertainty
    below the fraction `negligible` of a signal's change over one scale needs no run.
    """

    def __init__(
        self,
        direct: BlackBoxEngine,
        region: SamplingRegion,
        surface: ResponseSurface,
        *,
        reserve: int = 0,
        negligible: float = 0.0,
    ) -> None:
        super().__init__(direct.simulator, direct.parallel)
        self._direct, self.surface, self._reserve = direct, surface, reserve
        self._region, self._negligible = region, negligible
        self.accuracy, self.setup_calls = direct.accuracy, direct.setup_calls

    def fingerprint(self, memory: StoreFactory) -> bytes:
        weights = np.array([process.weights for process in self.surface.processes])
        # The simulator was checked just before the regression, and another check costs runs.
        simulator_fingerprint = self._direct.last_fingerprint or self._direct.fingerprint(memory)
        return simulator_fingerprint + b"learnt" + weights.tobytes()

    @cached_property
    def nominal_optimum(self) -> NominalOptimum:
        direct_optimum = self._direct.nominal_optimum
        x = self.surface_optimum(direct_optimum.x) if self._inputs else direct_optimum.x
        # A solver's result jumps where it needs one iteration more, which no short line shows.
        # Larger residuals, though, come from a kink or a poor fit, and must not count as noise.
        regression_noise = np.minimum(
            self.surface.noise, _MAX_REGRESSION_NOISE * self._typical_changes
        )
        noise = np.maximum(direct_optimum.noise, regression_noise)
        derivatives = self.surface.derivatives_at(x)
        lengths = step_lengths(
            self.simulator, derivatives, noise, cost_and_constraint_columns(self.layout)
        )
        steps = replace(direct_optimum.steps, lengths=lengths)
        # The Hessians are fitted to all runs, so their noise is negligible.
        return replace(
            direct_optimum,
            x=x,
            noise=noise,
            steps=steps,
            derivatives=derivatives,
            hessian_noise=0.0,
        )

    def surface_optimum(
        self, guess: Array, radius: float = 1.0, tolerance: float = _COST_TOLERANCE
    ) -> Array:
        """Return the optimum of the response surface near `guess`, at the same disturbances.

        The inputs stay within `radius` radii of the sampling region, because far from its training
        set the surface may decrease without bound. `tolerance` applies to the cost, as a fraction
        of its typical change.
        """
        simulator, count, layout = self.simulator, self._inputs, self.layout
        columns = cost_and_constraint_columns(layout)
        scale, row_scales = simulator.scale[:count], self._typical_changes[columns]
        cache: dict[bytes, tuple[Array, Array]] = {}

        def model(step: Array) -> tuple[Array, Array]:
            if step.tobytes() not in cache:
                x = np.r_[guess[:count] + step * scale, guess[count:]]
                values, jacobian = self.surface.linearize(x)
                scaled = jacobian[columns, :count] * scale / row_scales[:, None]
                cache[step.tobytes()] = values[columns] / row_scales, scaled
            return cache[step.tobytes()]

        within_radius = LinearConstraint(
            self._region.to_axis_coordinates(np.diag(scale)).T, -radius, radius
        )
        constraints = {
            "type": "ineq",
            "fun": lambda step: -model(step)[0][1:],
            "jac": lambda step: -model(step)[1][1:],
        }
        ends = ((end - guess)[:count] / scale for end in (simulator.lower, simulator.upper))
        solution = minimize(
            lambda step: model(step)[0][0],
            np.zeros(count),
            jac=lambda step: model(step)[1][0].copy(),
            bounds=list(zip(*ends)),
            constraints=[within_radius, constraints] if layout.constraints else [within_radius],
            method="SLSQP",
            options={"ftol": tolerance},
        )
        # Where the constraints cannot be met so near, SLSQP may end beyond the radius.
        step = solution.x * scale
        step /= max(1.0, np.abs(self._region.to_axis_coordinates(step)).max() / radius)
        return clip_inputs(simulator, guess[:count] + step, guess[count:])

    @cached_property
    def _typical_changes(self) -> Array:
        """The change of each signal when the variables change by their scales."""
        derivatives = self._direct.nominal_optimum.derivatives
        return positive_or(
            typical_changes(derivatives.jacobian, derivatives.hessians, self.simulator.scale)
        )

    def _solve_optimum(self, guess: Array) -> tuple[Array, ActiveSet]:
        layout, x = self.layout, self.surface_optimum(guess, _SEARCH_RADIUS)
        values, jacobian = self.surface.linearize(x)
        columns, margins = layout.limit_columns, layout.margins(values)
        relative_margins = margins / self._typical_changes[columns]
        input_jacobian = jacobian[:, : self._inputs]
        scaled_jacobian = input_jacobian * self.simulator.scale[: self._inputs]
        gradient = scaled_jacobian[layout.cost] / self._typical_changes[layout.cost]
        active_set = active_constraints(
            layout, values, scaled_jacobian, gradient, scales=self._typical_changes
        )
        active = list(active_set)

        deviation = self.simulator(x) - values
        step, is_small = self._correction(
            input_jacobian[columns[active]], -deviation[columns[active]]
        )
        significant = np.abs(self._soft_threshold(deviation))
        is_trusted = (
            significant[layout.cost] <= _MAX_COST_ERROR * self._typical_changes[layout.cost]
            and (is_small or not significant[columns[active]].any())
            and relative_margins.max(initial=0.0) <= ACTIVE_MARGIN
            and np.abs(self._region.to_axis_coordinates((x - guess)[: self._inputs])).max()
            < _INTERIOR_FRACTION * _SEARCH_RADIUS
        )
        if is_trusted:
            return values + deviation + input_jacobian @ step, active_set
        if self.simulator.budget.max_calls is not None:
            raise RunError("the regression model is poor there, and max_calls allows no search")
        return super()._solve_optimum(x)

    def _solve_setpoints(
        self, rows: Array, point: Array, gradients: bool
    ) -> tuple[Array, Array | None]:
        count = self._inputs
        d, setpoints = np.split(point, [len(self.nominal_optimum.x) - count])
        x = self._solve_setpoints_on_surface(rows, d, setpoints)
        if x is None:
            return super()._solve_setpoints(rows, point, gradients)
        values, jacobian = self.surface.linearize(x)
        if self._needs_confirmation(x):
            values = values + self._soft_threshold(self.simulator(x) - values)
            step, is_small = self._correction(rows @ jacobian[:, :count], setpoints - rows @ values)
            if not is_small and self.simulator.budget.max_calls is None:
                return super()._solve_setpoints(rows, point, gradients)
            values += jacobian[:, :count] @ step
        return values, setpoint_jacobian(rows, jacobian) if gradients else None

    def _needs_confirmation(self, x: Array) -> bool:
        if self.simulator.budget.remaining <= self._reserve:
            return False
        if len(self.layout.disturbances) <= _FEW_DISTURBANCES:
            return True
        threshold = np.maximum(_NOISE_BAND * self.noise, self._negligible * self._typical_changes)
        return bool((self.surface.uncertainty(x) > threshold).any())

    def _solve_setpoints_on_surface(self, rows: Array, d: Array, setpoints: Array) -> Array | None:
        count, scale = self._inputs, self.simulator.scale[: self._inputs]

        def step_at(x: Array) -> tuple[Array, float]:
            values, jacobian = self.surface.linearize(x)
            step = self._correction(rows @ jacobian[:, :count], setpoints - rows @ values)[0]
            longest = np.abs(step / scale).max(initial=0.0)
            damped = x[:count] + step / max(1.0, longest / MAX_INPUT_STEP)
            return clip_inputs(self.simulator, damped, d) - x, longest

        # The first guess is inside the sampling region.
        x = newton(step_at, self.predict_optimum(d), tolerance=OPTIMUM_ACCURACY)
        return None if x is None else clip_inputs(self.simulator, x[:count], d)

    def _soft_threshold(self, deviation: Array) -> Array:
        band = _NOISE_BAND * self.noise
        return np.asarray(deviation - np.clip(deviation, -band, band))

    def _correction(self, input_jacobian: Array, residuals: Array) -> tuple[Array, bool]:
        """Return the minimum-norm step that cancels the `residuals`, and whether it is small."""
        scale = self.simulator.scale[: self._inputs]
        if not input_jacobian.size:
            return np.zeros(self._inputs), True
        row_scales = positive_or(np.abs(input_jacobian * scale).max(axis=1))
        step = np.linalg.lstsq(
            input_jacobian * scale / row_scales[:, None], residuals / row_scales, rcond=None
        )[0]
        return step * scale, bool(np.abs(step).max() <= _MAX_CORRECTION)
