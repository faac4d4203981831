"""Parameters from the linearized dynamic model (Cadavid, chapter 4).

The states' measured slopes differ from the model's by about the parameters' errors times the
model's sensitivity to them. Least squares on that gives the parameters long before a steady state.
"""

from collections import deque
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np
from scipy.signal import savgol_coeffs

from surrogate._arrays import Array, table_columns
from surrogate.dynamics.closed_loop_dae import Plant
from surrogate.engines.layout import box
from surrogate.errors import InputError
from surrogate.generation.control_structure.combination import positions
from surrogate.model.declarations import Model, engine_of
from surrogate.numerics.evaluation import evaluate

_FILTER_DEGREE = 3


class ParameterEstimator:
    """Compares the slopes of all states, sampled every `period`, with the model's.

    `parameters` are disturbances of the model, by default all. A cubic Savitzky-Golay filter over
    `window` samples gives the slopes. Estimates from the nominal parameters (eq. 4.4) are averaged
    while the inputs stay the same (eq. 4.6). With `damping`, each sample instead takes one
    Levenberg-Marquardt step from the last estimate (eq. 4.13), which also finds parameters that
    enter nonlinearly and follows those that drift.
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
        plant = Plant(engine_of(model))
        layout = plant.layout
        if plant.a_columns:
            raise InputError(
                f"Estimating from slopes needs a derivative for every state of {model.name!r}."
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
        self._free = positions(self._names, known)
        self._d = box(layout.disturbances)[0]
        self._inputs = [v.name for v in layout.inputs]
        self._states = [list(layout.variables)[column] for column in plant.x_columns]
        slopes = ca.jacobian(plant.ode, plant.engine.equations.d[self._free, 0])
        self._rates = ca.Function(
            "rates", [plant.x, plant.w, plant.offsets], [plant.ode, ca.densify(slopes).T]
        )
        # One row gives the smoothed value at the window's centre, and the other the slope there.
        self._filter = np.array(
            [savgol_coeffs(window, _FILTER_DEGREE, order, period, use="dot") for order in (0, 1)]
        )
        self._samples: deque[Array] = deque(maxlen=window)
        self._held: list[float] | None = None
        self._mean = self._d[self._free]
        self._count = 0
        self._spreads = layout.Wd[self._free]
        self._no_offsets = np.zeros((1, len(plant.sensors)))

    def add(
        self, inputs: Mapping[str, float], states: Mapping[str, float]
    ) -> dict[str, float] | None:
        """Take a sample that ends a period at `inputs`. None until the filter's window is full."""
        u = table_columns(inputs, self._inputs)[0].tolist() if self._inputs else []
        if u != self._held:  # the slopes jump with the inputs, so no window may span a change
            self._samples = deque(list(self._samples)[-1:], self._samples.maxlen)
            self._held = u
            self._count = 0
        self._samples.append(table_columns(states, self._states)[0])
        if len(self._samples) < self._filter.shape[1]:
            return None
        x, observed = self._filter @ np.array(self._samples)
        d = self._d.copy()
        if self._damping is None:
            estimate = self._step(x, observed, u, d)
            self._count += 1
            self._mean = self._mean + (estimate - self._mean) / self._count
        else:
            d[self._free] = self._mean
            self._mean = self._step(x, observed, u, d)
        return dict(zip(self._names, self._mean.tolist()))

    def _step(self, x: Array, observed: Array, u: list[float], d: Array) -> Array:
        """The parameters that best explain the `observed` slopes, on the model linearized at d."""
        expected, effects = evaluate(self._rates, x[None], np.r_[u, d][None], self._no_offsets)
        effects = effects.reshape(len(x), -1) * self._spreads
        if np.linalg.matrix_rank(effects) < len(self._free):
            raise InputError(
                "The states' slopes do not tell these parameters apart. Estimate fewer."
            )
        brake = np.diag(np.sqrt(self._damping or 0) * np.linalg.norm(effects, axis=0))
        misfit = np.r_[observed - expected[0], np.zeros(len(brake))]
        change = np.linalg.lstsq(np.vstack([effects, brake]), misfit, rcond=None)[0]
        return d[self._free] + self._spreads * change
