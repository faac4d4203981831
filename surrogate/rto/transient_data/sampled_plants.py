"""Sampled dynamic plants, observed by steady-state detection, prediction or estimation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array, as_floats
from surrogate._moved import renamed_attributes
from surrogate.dynamics.closed_loop_dae import ClosedLoopDAE
from surrogate.dynamics.simulation import DAEIntegrator, steady_state
from surrogate.errors import InputError
from surrogate.model.declarations import Model
from surrogate.rto.modified_problem import RTOProblem
from surrogate.rto.plants import SteadyPlant
from surrogate.rto.records import Observation, Plant
from surrogate.rto.transient_data.parameter_estimation import ParameterEstimator
from surrogate.rto.transient_data.steady_state_detection import SteadyStateDetector
from surrogate.rto.transient_data.steady_state_prediction import MovingWindow

Values = dict[str, float]

_ESTIMATE_TOLERANCE = 1e-3  # the relative change of an estimate from one sample to the next


@renamed_attributes(_stepper="_integrator")
class DynamicPlant:
    """A dynamic simulation that is sampled at a fixed period.

    A real plant can take its place if it has the same `period`, `names` and `sample`.

    Parameters
    ----------
    model
        A Submodel with differential equations, whose inputs all have bounds.
    disturbances
        The true disturbances by name. The others are nominal.
    start
        The inputs at whose steady state the simulation begins.
    period
        The time between samples.
    measurements
        The signals to sample, by default the states.
    noise
        The standard deviation of Gaussian noise, for all signals or for each.
    seed
        The seed of the noise.

    Attributes
    ----------
    period
        The time between samples.
    names
        The sampled signals.

    Raises
    ------
    InputError
        If the model is unsuitable, a name is unknown or missing, or `period` is not positive.
    SolveError
        If there is no steady state at `start`.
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
        problem = self._problem = RTOProblem(model, disturbances)
        if not period > 0:
            raise InputError("The period between samples must be above zero.")
        self.period = period
        self.names = list(measurements or (v.name for v in problem.layout.states))
        self._columns = problem.layout.columns(self.names)
        self._noise = as_floats(noise, "The noise")
        self._random = np.random.default_rng(seed)
        self._dae = ClosedLoopDAE(problem.engine)
        steady = steady_state(problem.engine, self._vector(start), problem.d)
        self._integrator = DAEIntegrator(self._dae, steady)

    def _vector(self, inputs: Mapping[str, float]) -> Array:
        return self._problem.lower + self._problem.widths * self._problem.to_unit_cube(inputs)

    def sample(self, inputs: Mapping[str, float]) -> Values:
        """Apply constant inputs for one period, and measure.

        Parameters
        ----------
        inputs
            The value of each input, by name.

        Returns
        -------
        sample
            The noisy value of each signal at the end of the period, by name.

        Raises
        ------
        InputError
            If the names are not the model's inputs.
        SolveError
            If the integration fails.
        """
        w = np.r_[self._vector(inputs), self._problem.d]
        self._integrator.advance(self.period, w, w, np.zeros(len(self._dae.sensors)))
        noise = self._noise * self._random.standard_normal(len(self.names))
        return dict(zip(self.names, (self._integrator.values[self._columns] + noise).tolist()))


def waiting(
    plant: DynamicPlant,
    evaluate: Callable[[Values, Values], Observation],
    *,
    patience: float,
    detector: SteadyStateDetector | None = None,
) -> Plant:
    """Return a plant that reports once a steady state is detected.

    Parameters
    ----------
    plant
        The sampled plant.
    evaluate
        A function ``evaluate(inputs, measurements)`` that turns steady measurements into an
        `Observation`.
    patience
        The longest wait. The last sample then stands for the steady state, with the note "not
        steady".
    detector
        The steady-state test, by default on all of the plant's signals.

    Returns
    -------
    plant
        A function from inputs to an `Observation`, for `Optimizer.run`.

    Raises
    ------
    InputError
        If `patience` is not positive.
    """
    if not patience > 0:
        raise InputError("The patience must be above zero.")
    active_detector = detector or SteadyStateDetector(plant.names)

    def visit(inputs: Values) -> Observation:
        active_detector.start()
        count = 0
        while True:
            last = plant.sample(inputs)
            count += 1
            elapsed = count * plant.period
            if steady := active_detector.add(last):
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
    """Return a plant that reports as soon as its steady state can be predicted.

    Parameters
    ----------
    plant
        The sampled plant.
    evaluate
        A function ``evaluate(inputs, measurements)`` that turns steady measurements into an
        `Observation`.
    patience
        The longest wait. The last sample then stands for the steady state, with the note "waited".
    window
        The predictor. Without one, every visit takes the longest wait.

    Returns
    -------
    plant
        A function from inputs to an `Observation`, for `Optimizer.run`.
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
    """Return a plant that reports the model's values and gradients at estimated parameters.

    It reports once the estimates change by less than 0.1 % (Cadavid, section 4.2).

    Parameters
    ----------
    plant
        The sampled plant, which must measure all states.
    estimator
        The estimator, whose model gives the values and gradients.
    patience
        The longest wait for the estimates to converge.

    Returns
    -------
    plant
        A function from inputs to an `Observation`, for an `Optimizer` with ``gradients="exact"``.
    """

    def visit(inputs: Values) -> Observation:
        count = 0
        previous = None
        while True:
            estimates = estimator.add(inputs, plant.sample(inputs))
            count += 1
            elapsed = count * plant.period
            if not estimates:  # the filter's window is not full yet
                continue
            current = list(estimates.values())
            has_converged = previous is not None and np.allclose(
                current, previous, rtol=_ESTIMATE_TOLERANCE, atol=0
            )
            if has_converged or elapsed >= patience:
                return SteadyPlant(estimator.model, estimates, duration=elapsed)(inputs)
            previous = current

    return visit
