"""A plant in time, and two ways of not waiting for its steady state."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array, numbers
from surrogate.dynamics.plant import Plant as Dae
from surrogate.dynamics.simulation import Stepper, steady_state
from surrogate.errors import InputError
from surrogate.model.declarations import Model
from surrogate.rto.estimation import ParameterEstimator
from surrogate.rto.plants import SteadyPlant
from surrogate.rto.prediction import MovingWindow
from surrogate.rto.problem import Problem
from surrogate.rto.records import Observation, Plant

Values = dict[str, float]


class DynamicPlant:
    """A simulation that is sampled every `period`, starting steady at the inputs `start`.

    Samples hold the `measurements`, by default the states, with Gaussian `noise` of that size. A
    real plant needs only the same `period`, `names` and `sample`.
    """

    def __init__(
        self,
        model: Model,
        disturbances: Mapping[str, float] | None = None,
        *,
        start: Mapping[str, float],
        period: float,
        measurements: Sequence[str] | None = None,
        noise: float | Sequence[float] = 0.0,
        seed: int = 0,
    ) -> None:
        problem = self._problem = Problem(model, disturbances)
        if not period > 0:
            raise InputError("The period between samples must be above zero.")
        self.period, self.names = (
            period,
            list(measurements or (v.name for v in problem.layout.states)),
        )
        self._columns, self._noise = problem.layout.columns(self.names), numbers(noise, "The noise")
        self._dae, self._random = Dae(problem.engine), np.random.default_rng(seed)
        self._stepper = Stepper(
            self._dae, steady_state(problem.engine, self._vector(start), problem.d)
        )

    def _vector(self, inputs: Mapping[str, float]) -> Array:
        return self._problem.lower + self._problem.widths * self._problem.to_unit(inputs)

    def sample(self, inputs: Mapping[str, float]) -> Values:
        """Hold `inputs` for one period, and measure."""
        w = np.r_[self._vector(inputs), self._problem.d]
        self._stepper.advance(self.period, w, w, np.zeros(len(self._dae.sensors)))
        noise = self._noise * self._random.standard_normal(len(self.names))
        return dict(zip(self.names, (self._stepper.values[self._columns] + noise).tolist()))


def predicting(
    plant: DynamicPlant,
    evaluate: Callable[[Values, Values], Observation],
    *,
    patience: float,
    window: MovingWindow | None = None,
) -> Plant:
    """A plant that reports as soon as `window` predicts its steady state.

    After `patience`, and always without a window, the last sample stands for the steady state.
    `evaluate(inputs, measurements)` turns steady measurements into the cost and the constraints.
    """
    last: deque[Values] = deque(maxlen=1)

    def visit(inputs: Values) -> Observation:
        if window:
            window.start(inputs)
            for sample in last:  # the step response begins at the sample before the step
                window.add(sample)
        count, steady = 0, None
        while steady is None and (count == 0 or count * plant.period < patience):
            last.append(plant.sample(inputs))
            count, steady = count + 1, window.add(last[0]) if window else None
        note = window.predictor if window and steady else "waited"
        return replace(
            evaluate(inputs, steady or last[0]), duration=count * plant.period, note=note
        )

    return visit


def estimating(plant: DynamicPlant, estimator: ParameterEstimator, *, patience: float) -> Plant:
    """A plant that reports the model's values and gradients at freshly estimated parameters.

    It does so once they change by less than 0.1 %, or after `patience` (section 4.2). Use it with
    ``gradients="exact"``.
    """

    def visit(inputs: Values) -> Observation:
        count, before = 0, None
        while True:
            count, found = count + 1, estimator.add(inputs, plant.sample(inputs))
            now = None if found is None else np.array(list(found.values()))
            steady = before is not None and now is not None and np.allclose(now, before, 1e-3, 0)
            if found and (steady or count * plant.period >= patience):
                return SteadyPlant(estimator.model, found, duration=count * plant.period)(inputs)
            before = now

    return visit
