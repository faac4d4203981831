"""Adaptive sampling and fitting of one unit, near its steady states at the flowsheet's optima.

Those states come with gradients and cost no solve, so they are much of the training set. A fit that
matches them has the flowsheet's true optima as its own. The samples around them give it the right
curvature, so that it has no others. Few axes get a grid and a cubic B-spline.
"""

from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.engines.solutions import Solutions
from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.refinement.loop import refine
from surrogate.optimization.building.units.coordinates import Coordinates
from surrogate.optimization.building.units.regression import LOG_PREFERENCE, UnitRegression
from surrogate.optimization.building.units.sampling import UnitSampler
from surrogate.optimization.building.units.steady_states import OptimalStates

_MAX_GRID_AXES, _MAX_GRID_POINTS = 3, 400
_GRID_LEVELS, _HALVING_GAIN = 4, 30  # the most by which half the spacing lowers a cubic's error
_ROUGH_FRACTION = 0.5  # of the roughest axis's error: axes with more are refined with it
_SAMPLE_QUANTILE = 0.8  # of the samples' errors: the rest lie where no optimum is drawn to
_STRUCTURE_OPTIMA = 300
_TRIAL_OPTIMA, _TRIAL_TERMS = 40, 50
_FIRST_OPTIMA, _FIRST_TERMS = 64, 120
_GROWTH = 1.7  # of the training set and the terms, in a batch
_MAX_OWN_SIZE, _MAX_SIZE = 4.9, 8.0  # in all; the larger only once the flowsheet's checks ask
_PROGRESS = 0.7  # a batch must leave less than this fraction of the error
_MIN_AIM = 1e-3
_MAX_SAMPLES = 500  # the latest are fitted
_DECISIVE_RATIO = 2.0  # by which another c must beat the real inputs

UnitFit = tuple[Surrogate, UnitRegression, Solutions]  # with its training set


@dataclass(frozen=True)
class Trial:
    """A small fit on the axes of one c. Its `error` is a multiple of the allowed."""

    regression: UnitRegression
    error: float


class UnitRefinement:
    """A unit's surrogate, on the best of the `candidates` for c, to the `allowed` errors."""

    surrogate: Surrogate
    training: Solutions

    def __init__(
        self,
        candidates: list[Coordinates],
        optima: OptimalStates,
        allowed: Array,
        sampler: UnitSampler,
    ) -> None:
        self.unit, self.optima, self.sampler = candidates[0].unit, optima, sampler
        self._first_allowed, self._aim = allowed, 1.0
        self._size, self._errors = 1.0, list[float]()
        sampler.sample_pilot(candidates[0], optima.states)
        self.trials = [self._try(each) for each in candidates[:2]]
        if self.trials[0].error > 1:
            self.trials += map(self._try, candidates[2:])
        first, best = self.trials[0], min(self.trials, key=lambda trial: trial.error)
        # Setpoints are only fixed where that is accurate enough and saves solves.
        is_beaten = _DECISIVE_RATIO * best.error < first.error and not candidates[0].fixed
        self.chosen = best if is_beaten else first
        self.regression, self.coordinates = (
            self.chosen.regression,
            self.chosen.regression.coordinates,
        )
        axes = len(self.regression.fitted_axes)
        is_gridded = axes <= _MAX_GRID_AXES and not self.regression.has_kinks
        self._levels = np.full(axes, _GRID_LEVELS) if is_gridded else None
        self.refine()

    @property
    def error(self) -> float:
        """The estimated error, as a multiple of what was allowed at first."""
        return self._errors[-1] * self._aim

    @property
    def allowed(self) -> Array:
        """The error allowed in each signal now."""
        return self._aim * self._first_allowed

    def uncovered(self, optima: OptimalStates) -> Array:
        """Return which optima lie outside the domain, or have a limit active that none had."""
        coordinates, domain = self.coordinates, self.regression.domain
        x, scales = coordinates.points(optima.states.values), [a.scale for a in coordinates.axes]
        distances = np.abs(domain.from_cube(np.clip(domain.to_cube(x), 0, 1)) - x) / scales
        is_inside = (distances <= SAME_POINT)[:, [not a.is_given for a in coordinates.axes]]
        is_new = optima.is_active & ~self.optima.is_active.any(axis=0)
        return np.asarray(~is_inside.all(axis=1) | is_new.any(axis=1))

    def error_at(self, points: Array) -> float:
        """Solve the unit at infill points, and return the surrogate's largest error there."""
        states = self.sampler.sample_infill(self.regression.surface, points)
        errors = self._errors_on(self.coordinates.solutions(states))
        return self._aim * float(errors.max(initial=0.0)) if len(states) == len(points) else np.inf

    def require(self, error: float) -> None:
        """Aim at this multiple of the errors allowed at first, or less, with a larger fit."""
        self._aim, self._levels = min(self._aim, max(error, _MIN_AIM)), None
        self._size = min(_GROWTH * self._size, _MAX_SIZE)

    def refine(self) -> None:
        """Fit anew, and add samples until the error is allowed or stops falling."""
        self._errors = []
        (self.surrogate, self.regression, self.training), error = refine(self)
        self._errors.append(error)

    # The steps of the refinement loop

    def fit(self) -> UnitFit:
        """Fit a spline to the present grid, or else a polynomial to the present samples."""
        if self._levels is None or not self._errors:
            self.regression = self._regression(self.coordinates, self.regression)
        nodes = self._sample_grid()
        if nodes is not None:
            self.training, form = nodes, replace(self.regression.form, kind="spline")
            self.surrogate = self.regression.fit(form, replace(nodes, gradients=None), self.allowed)
            return self.surrogate, self.regression, self.training
        if not self._errors or self._levels is not None:
            self._levels, self._errors = None, []
            self._sample_batch()
            self.regression = self._regression(self.coordinates, self.regression)
        self.training, weights = self._training_set(
            self.regression, int(_FIRST_OPTIMA * self._size)
        )
        form = replace(
            self.regression.form,
            max_terms=int(_FIRST_TERMS * self._size),
            may_rotate=self._size > 1,
        )
        self.surrogate = self.regression.fit_best(
            form, self.training, self.allowed, weights, self.sampler.failures_to_exclude()
        )
        return self.surrogate, self.regression, self.training

    def measure(self, fit: UnitFit) -> float:
        """Return the largest error at the optima, or a fraction of that on new samples."""
        error = self._errors_on(self._at_optima(self.regression)).max()
        if self._levels is None and len(batch := self._sample_batch()):
            errors = self._errors_on(batch) * self._weights(self.regression, batch)
            error = max(error, np.quantile(errors, _SAMPLE_QUANTILE, method="lower"))
        self._errors.append(float(error))
        return self._errors[-1]

    def accept(self, fit: UnitFit) -> bool:
        """Return True: the flowsheet's checks have the last word."""
        return True

    def improve(self) -> bool:
        """Prepare a finer grid or a larger polynomial. Return False if neither can help."""
        if self.sampler.is_spent:
            return False
        if self._levels is not None:
            errors = self.regression.gradient_errors(self.surrogate, self.training, self.allowed)
            errors /= self._levels - 1
            finer = np.where(
                errors >= _ROUGH_FRACTION * errors.max(), 2 * self._levels - 1, self._levels
            )
            halvings = np.log2(_MAX_GRID_POINTS / self._levels.prod()) / len(finer)
            self._levels = finer
            if finer.prod() > _MAX_GRID_POINTS or self._errors[-1] > _HALVING_GAIN ** max(
                halvings, 1
            ):
                self._levels, self._errors = None, []
            return True
        has_stalled = len(self._errors) > 1 and self._errors[-1] > _PROGRESS * self._errors[-2]
        if has_stalled or self._size >= _MAX_OWN_SIZE:
            return False
        self._size = min(_GROWTH * self._size, _MAX_OWN_SIZE)
        return True

    # Choosing c

    def _try(self, coordinates: Coordinates) -> Trial:
        """Return a small fit on logarithmic axes, or on plain ones if that is much better."""
        plain, trials = self._regression(coordinates, None), []
        for regression in filter(None, (plain, plain.with_logarithmic_axes())):
            training, weights = self._training_set(regression, _TRIAL_OPTIMA)
            regression = regression.with_best_log_outputs(training)
            form = replace(regression.form, max_terms=_TRIAL_TERMS)
            surrogate = regression.fit(form, training, self.allowed, point_weights=weights)
            tested = Solutions.join([self._at_optima(regression), training])
            errors = regression.errors(surrogate, tested, self.allowed)
            errors[-len(weights) :] *= weights
            trials.append(Trial(regression, float(np.sqrt(np.mean(errors**2)))))
        return trials[-1] if trials[-1].error < LOG_PREFERENCE * trials[0].error else trials[0]

    # The training set

    def _regression(self, coordinates: Coordinates, like: UnitRegression | None) -> UnitRegression:
        optima, layout = self.optima, self.unit.layout
        states = self.sampler.samples + self.sampler.infill
        if not coordinates.fixed:
            states += optima.states[:: -(-len(optima.states) // _STRUCTURE_OPTIMA)]
        is_reached = np.asarray(optima.is_active.any(axis=0))
        is_reached[list(layout.limit_indices(coordinates.controlled.held))] = False
        reached = layout.limit_names(np.flatnonzero(is_reached).tolist())
        points = coordinates.points(optima.states.values)
        return UnitRegression.around(
            coordinates, points, states, reached, self.sampler.runner, like
        )

    def _at_optima(self, regression: UnitRegression) -> Solutions:
        """Return the states at the optima. With fixed setpoints, the samples stand in for them."""
        coordinates = regression.coordinates
        states = self.sampler.samples if coordinates.fixed else self.optima.states
        return regression.inside(coordinates.solutions(states))

    def _training_set(self, regression: UnitRegression, count: int) -> tuple[Solutions, Array]:
        """Return `count` well-spread optima, the infill points and the samples, with weights."""
        optima = regression.spread(self._at_optima(regression), count)
        infill, samples = (
            regression.inside(regression.coordinates.solutions(states))
            for states in (self.sampler.infill, self.sampler.samples[-_MAX_SAMPLES:])
        )
        if regression.coordinates.fixed:
            return Solutions.join([infill, samples]), np.ones(len(infill) + len(samples))
        training = Solutions.join([optima, infill, samples])
        return training, self._weights(regression, training)

    def _weights(self, regression: UnitRegression, solutions: Solutions) -> Array:
        return regression.weights(solutions, self._at_optima(regression), self.allowed)

    def _sample_batch(self) -> Solutions:
        count = int((2 * len(self.regression.fitted_axes) + 4) * self._size**1.5)
        states = self.sampler.sample_around(self.regression, self.optima.states, count)
        return self.coordinates.solutions(states)

    def _sample_grid(self) -> Solutions | None:
        if self._levels is None or len(self._levels) != len(self.regression.fitted_axes):
            return None
        return self.sampler.sample_grid(self.regression, self._levels)

    def _errors_on(self, solutions: Solutions) -> Array:
        return self.regression.errors(self.surrogate, solutions, self.allowed)
