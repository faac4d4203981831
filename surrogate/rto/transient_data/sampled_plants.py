"""A plant in time: waiting for its steady state, and two ways of not waiting."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array, numbers
from surrogate.dynamics.closed_loop_dae import Plant as Dae
from surrogate.dynamics.simulation import Stepper, steady_state
from surrogate.errors import InputError
from surrogate.model.declarations import Model
from surrogate.rto.modified_problem import Problem
from surrogate.rto.plants import SteadyPlant
from surrogate.rto.records import Observation, Plant
from surrogate.rto.transient_data.parameter_estimation import ParameterEstimator
from surrogate.rto.transient_data.steady_state_detection import SteadyStateDetector
from surrogate.rto.transient_data.steady_state_prediction import MovingWindow

Values = dict[str, float]

_SETTLED = 1e-3  # the relative change of an estimate from one sample to the next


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
        self.period = period
        self.names = list(measurements or (v.name for v in problem.layout.states))
        self._columns = problem.layout.columns(self.names)
        self._noise = numbers(noise, "The noise")
        self._random = np.random.default_rng(seed)
        self._dae = Dae(problem.engine)
        steady = steady_state(problem.engine, self._vector(start), problem.d)
        self._stepper = Stepper(self._dae, steady)

    def _vector(self, inputs: Mapping[str, float]) -> Array:
        return self._problem.lower + self._problem.widths * self._problem.to_unit(inputs)

    def sample(self, inputs: Mapping[str, float]) -> Values:
        """Hold `inputs` for one period, and measure."""
        w = np.r_[self._vector(inputs), self._problem.d]
        self._stepper.advance(self.period, w, w, np.zeros(len(self._dae.sensors)))
        noise = self._noise * self._random.standard_normal(len(self.names))
        return dict(zip(self.names, (self._stepper.values[self._columns] + noise).tolist()))


def waiting(
    plant: DynamicPlant,
    evaluate: Callable[[Values, Values], Observation],
    *,
    patience: float,
    detector: SteadyStateDetector | None = None,
) -> Plant:
    """A plant that reports once `detector`, by default on all its signals, finds it steady.

    After `patience` the last sample stands for the steady state, with the note "not steady".
    `evaluate(inputs, measurements)` turns steady measurements into the cost and the constraints.
    """
    if not patience > 0:
        raise InputError("The patience must be above zero.")
    watch = detector or SteadyStateDetector(plant.names)

    def visit(inputs: Values) -> Observation:
        watch.start()
        count = 0
        while True:
            last = plant.sample(inputs)
            count += 1
            elapsed = count * plant.period
            if steady := watch.add(last):
                return replace(evaluate(inputs, last | steady), duration=elapsed, note="steady")
            if not elapsed < patience:
                return replace(evaluate(inputs, last), duration=elapsed, note="not steady")

    return visit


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
    last: Values | None = None

    def visit(inputs: Values) -> Observation:
        nonlocal last
        if window:
            window.start(inputs)
            if last is not None:  # the step response begins at the sample before the step
                window.add(last)
        count = 0
        while True:
            last = plant.sample(inputs)
            count += 1
            elapsed = count * plant.period
            if window and (steady := window.add(last)):
                return replace(evaluate(inputs, steady), duration=elapsed, note=window.predictor)
            if not elapsed < patience:
                return replace(evaluate(inputs, last), duration=elapsed, note="waited")

    return visit


def estimating(plant: DynamicPlant, estimator: ParameterEstimator, *, patience: float) -> Plant:
    """A plant that reports the model's values and gradients at freshly estimated parameters.

    It does so once they change by less than 0.1 %, or after `patience` (section 4.2). Use it with
    ``gradients="exact"``.
    """

    def visit(inputs: Values) -> Observation:
        count = 0
        before = None
        while True:
            found = estimator.add(inputs, plant.sample(inputs))
            count += 1
            elapsed = count * plant.period
            if not found:  # the filter's window is not full yet
                continue
            now = list(found.values())
            has_settled = before is not None and np.allclose(now, before, rtol=_SETTLED, atol=0)
            if has_settled or elapsed >= patience:
                return SteadyPlant(estimator.model, found, duration=elapsed)(inputs)
            before = now

    return visit
