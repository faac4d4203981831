"""Least-squares parameter estimation on the linearized dynamic model (Cadavid, chapter 4).

The measured time derivatives of the states differ from the model's by about the parameters' errors
times the model's sensitivities. Least squares on that difference gives the parameters long before a
steady state.
"""

from collections import deque
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np
from scipy.signal import savgol_coeffs

from surrogate._arrays import Array, table_columns
from surrogate._moved import renamed_attributes
from surrogate.dynamics.closed_loop_dae import ClosedLoopDAE
from surrogate.engines.layout import box
from surrogate.errors import InputError
from surrogate.generation.control_structure.combination import candidate_indices
from surrogate.model.declarations import Model, engine_of
from surrogate.numerics.evaluation import evaluate

_FILTER_DEGREE = 3


@renamed_attributes(_free="_indices", _held="_current_inputs", _spreads="_scales")
class ParameterEstimator:
    """An online estimator of parameters, from the time derivatives of all states.

    Estimates from the nominal parameters (eq. 4.4) are averaged while the inputs stay the same (eq.
    4.6).

    Parameters
    ----------
    model
        A Submodel with a differential equation for every state.
    period
        The time between samples.
    parameters
        The disturbances of the model to estimate, by default all.
    window
        The number of samples in the cubic Savitzky-Golay filter that gives the derivatives.
    damping
        If given, each sample instead takes one Levenberg-Marquardt step from the last estimate (eq.
        4.13). That also finds parameters that enter nonlinearly, and follows those that vary in
        time.

    Raises
    ------
    InputError
        If a state has no differential equation, there is no parameter or an unknown one, `window`
        is even or below 5, `period` is not positive, or `damping` is negative.
    """

    def __init__(
        self,
        model: Model,
        period: float,
        parameters: Sequence[str] | None = None,
        *,
        window: int = 5,
        damping: float | None = None,
    ) -> None:
        self.model = model
        plant = ClosedLoopDAE(engine_of(model))
        layout = plant.layout
        if plant.a_columns:
            raise InputError(
                f"Estimation needs a differential equation for every state of {model.name!r}."
            )
        if window < 5 or window % 2 == 0 or not period > 0 or (damping or 0) < 0:
            raise InputError(
                "Give an odd window of 5 or more, a period above 0 and a damping >= 0."
            )
        known = [v.name for v in layout.disturbances]
        self._names = list(parameters or known)
        if not self._names:
            raise InputError(
                f"{model.name!r} has no parameters to estimate. Declare them as disturbances."
            )
        self._damping = damping
        self._indices = candidate_indices(self._names, known)
        self._d = box(layout.disturbances)[0]
        self._inputs = [v.name for v in layout.inputs]
        self._states = [list(layout.variables)[column] for column in plant.x_columns]
        jacobian = ca.jacobian(plant.ode, plant.engine.equations.d[self._indices, 0])
        self._rates = ca.Function(
            "rates", [plant.x, plant.w, plant.offsets], [plant.ode, ca.densify(jacobian).T]
        )
        # One row gives the smoothed value at the window's centre, and the other its derivative.
        self._filter = np.array(
            [savgol_coeffs(window, _FILTER_DEGREE, order, period, use="dot") for order in (0, 1)]
        )
        self._samples: deque[Array] = deque(maxlen=window)
        self._current_inputs: list[float] | None = None
        self._mean = self._d[self._indices]
        self._count = 0
        self._scales = layout.Wd[self._indices]
        self._no_offsets = np.zeros((1, len(plant.sensors)))

    def add(
        self, inputs: Mapping[str, float], states: Mapping[str, float]
    ) -> dict[str, float] | None:
        """Add the next sample, and update the estimate.

        Parameters
        ----------
        inputs
            The inputs during the period that has just ended, by name.
        states
            The states measured at the end of that period, by name.

        Returns
        -------
        parameters
            The estimates by name, or None until the filter's window is full.

        Raises
        ------
        InputError
            If a value is missing, or the derivatives do not determine the parameters.
        """
        u = table_columns(inputs, self._inputs)[0].tolist() if self._inputs else []
        # The derivatives jump with the inputs, so the window restarts.
        if u != self._current_inputs:
            self._samples = deque(list(self._samples)[-1:], self._samples.maxlen)
            self._current_inputs = u
            self._count = 0
        self._samples.append(table_columns(states, self._states)[0])
        if len(self._samples) < self._filter.shape[1]:
            return None
        x, observed = self._filter @ np.array(self._samples)
        d = self._d.copy()
        if self._damping is None:
            estimate = self._least_squares_step(x, observed, u, d)
            self._count += 1
            self._mean = self._mean + (estimate - self._mean) / self._count
        else:
            d[self._indices] = self._mean
            self._mean = self._least_squares_step(x, observed, u, d)
        return dict(zip(self._names, self._mean.tolist()))

    def _least_squares_step(self, x: Array, observed: Array, u: list[float], d: Array) -> Array:
        """Return the parameters that best fit the `observed` derivatives, linearized at d."""
        predicted, sensitivities = evaluate(
            self._rates, x[None], np.r_[u, d][None], self._no_offsets
        )
        sensitivities = sensitivities.reshape(len(x), -1) * self._scales
        if np.linalg.matrix_rank(sensitivities) < len(self._indices):
            raise InputError(
                "The states' time derivatives do not determine these parameters. Estimate fewer."
            )
        damping_rows = np.diag(np.sqrt(self._damping or 0) * np.linalg.norm(sensitivities, axis=0))
        residual = np.r_[observed - predicted[0], np.zeros(len(damping_rows))]
        change = np.linalg.lstsq(np.vstack([sensitivities, damping_rows]), residual, rcond=None)[0]
        return d[self._indices] + self._scales * change
