"""Adaptive sampling and fitting of one unit, by grid refinement or importance sampling."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import compress

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.simulators.execution.budget import BudgetError
from surrogate.engines.solutions import Solutions
from surrogate.fitting.least_squares import Form, Kind
from surrogate.fitting.structured_fit import fit_with_structure
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.record import Build, unit_build
from surrogate.generation.refinement.active_learning import has_no_runs_left
from surrogate.generation.validation import compare_fit, summarize_fit
from surrogate.model.optimum_sensitivities import nominal_optimum
from surrogate.optimization.building.from_runs.importance_sampling import ImportanceDensity
from surrogate.optimization.building.from_runs.sampling_plan import PricedStates, UnitPlan
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner
from surrogate.sampling.samples import Samples, as_samples, describe_failures
from surrogate.sampling.surface import Surface

_MAX_GRID_AXES = 3
_INITIAL_LEVELS = 4  # a cubic needs four
_MAX_GRID_POINTS = 400  # beyond this, a sparse polynomial does more with the same solves
_POINTS_PER_AXIS = 4  # at first, for a polynomial whose samples have gradients
_GROWTH = 0.5
_IMPORTANCE_FRACTION = 0.7  # of the scattered samples, which are drawn near the optima
_MAX_BATCHES = 6  # a fit that is still poor is left to the checks on the flowsheet
_ERROR_QUANTILE = 0.8  # the quantile of the errors that counts
_CUBIC_ERROR_FACTOR = 0.15  # a cubic's largest error in a cell, over that of its end derivative
_REDUCTION_PER_BATCH = 2.5  # the factor by which a batch lowers a polynomial's error
_LOG_RATIOS = (1e-4, 0.5)  # of an output's least value to its largest
_TRACE = 1e-2  # of its scale: a polynomial need not follow such an output over its decades
_COVERAGE_MARGIN = 1e-4  # of the cube: a point this far outside is still covered
_REFINED_AXIS_FRACTION = 0.5  # of the roughest axis's error: axes with more are refined with it
_VALIDATION_POINTS = 100


class UnitFit:
    """A unit's samples and its current surrogate.

    Few axes get a grid and a cubic B-spline. More get scattered points and a sparse polynomial.
    """

    def __init__(
        self, plan: UnitPlan, optimal_states: PricedStates, *, runner: Runner, seed: int
    ) -> None:
        self.unit, self._prices, self._seed = plan.unit, optimal_states.prices, seed
        region, controlled = plan.region(optimal_states.signals)
        self._domain, self._constants = region.domain, region.constants
        assert self.unit.engine is not None
        ranges = {v.name: v for v in (*region.domain.axes, *region.constants)}
        disturbances = tuple(ranges[v.name] for v in self.unit.layout.disturbances)
        engine = self.unit.engine.at_operating_point(
            replace(plan.operating_point, disturbances=disturbances)
        )
        self.surface = Surface(
            engine, controlled, runner, constants=[v.name for v in self._constants]
        )
        self._infill_points = np.zeros((0, len(region.domain.axes)))  # spurious optima of the fit
        self.set_importance(optimal_states)
        self._cube = designs.unit_cube_axes(len(self._domain.axes))
        self._random = np.random.default_rng(seed)
        self._batches: list[Solutions] = []
        self._on_grid: set[bytes] = set()
        self._sobol_count = 0  # the space-filling points so far
        self._levels: list[int] | None = None
        self._prediction_error = np.inf  # the last polynomial's error ratio on later samples
        if len(self._cube) <= _MAX_GRID_AXES and not region.is_cut:
            self._levels = [_INITIAL_LEVELS] * len(self._cube)
            self._sample_grid()
        if self._levels is None:
            self._sample_scattered(self._first_batch)
        self.surrogate = self._fit()

    @property
    def solves(self) -> int:
        """The number of rigorous solves, or simulator runs, for all samples."""
        return sum(sum(batch.calls) or len(batch) for batch in self._batches)

    @property
    def solves_per_sample(self) -> float:
        """The mean number of solves for one sample."""
        return self.solves / sum(map(len, self._batches))

    def snapshot(self) -> "UnitFit":
        """Return a copy that later refinement leaves unchanged."""
        frozen = copy(self)
        frozen._batches = list(self._batches)
        return frozen

    @property
    def quality(self) -> tuple[float, float]:
        """The fraction of samples that failed, and the estimated over the allowed error."""
        return float(np.mean(~self._solutions().solved)), self._estimated_error_ratio()

    def set_importance(self, optimal_states: PricedStates) -> None:
        """Centre the importance density on these states, and on the infill points so far."""
        self._density = ImportanceDensity(
            np.clip(self._on_cube(optimal_states.signals), 0, 1), optimal_states.weights
        )
        if len(self._infill_points):
            self._density = self._density.including(self._infill_points)

    def covers(self, signals: Array) -> bool:
        """Return True if the steady states with these signals lie inside the domain."""
        for v in self._constants:
            values = signals[:, self.surface.layout.variables[v.name].column]
            if values.min() < v.lower or values.max() > v.upper:
                return False
        return bool((np.abs(self._on_cube(signals) - 0.5) <= 0.5 + _COVERAGE_MARGIN).all())

    def refine_to_tolerance(self, max_solves: int) -> None:
        """Refine until the estimated error is allowed, or the budget is used.

        An optimizer is drawn to the errors of a poor fit, which then hide every other fault.
        """
        with suppress(BudgetError):  # the surrogate so far is better than none
            while self.solves < max_solves and len(self._batches) < _MAX_BATCHES:
                if self._estimated_error_ratio() <= 1:
                    return
                self.refine()

    def refine(self, infill_points: Sequence[Array] = ()) -> None:
        """Add samples and fit again. Scattered samples include the `infill_points`.

        Those are points at which the surrogate was too optimistic.
        """
        new = np.clip(self._domain.to_cube(np.reshape(infill_points, (-1, len(self._cube)))), 0, 1)
        if len(new):
            self._infill_points, self._density = (
                np.vstack([self._infill_points, new]),
                self._density.including(new),
            )
        if self._levels is not None:
            for axis in self._roughest_axes():
                self._levels[axis] = 2 * self._levels[axis] - 1  # which keeps the current levels
            if np.prod(self._levels) <= _MAX_GRID_POINTS:
                self._sample_grid()
            else:
                self._levels = None
        if self._levels is None:
            count = max(int(_GROWTH * sum(map(len, self._batches))), self._first_batch // 2)
            self._prediction_error = self._error_ratio_on(self._sample_scattered(count))
            if len(new):
                self._sample(np.unique(new, axis=0))
        self.surrogate = self._fit()

    def to_build(self) -> Build:
        """Return the unit's Build, with its errors on a validation set."""
        engine, samples = self.surface.engine, self._samples()
        count = min(_VALIDATION_POINTS, engine.validation_points)
        comparisons = compare_fit(self.surface, self.surrogate, count, self._seed)
        notes = []
        if "failed" in samples.status:
            notes.append(f"{describe_failures(samples)} The surrogate only guesses there.")
        validation = replace(summarize_fit(self.surface, comparisons), warnings=tuple(notes))
        surrogate = replace(self.surrogate, validation=validation)
        return unit_build(surrogate, samples, nominal_optimum(engine), comparisons)

    # Sampling

    def _on_cube(self, signals: Array) -> Array:
        return self._domain.to_cube(np.array([self.surface.point_of(values) for values in signals]))

    @property
    def _first_batch(self) -> int:
        per_axis = _POINTS_PER_AXIS if self.surface.engine.exact_gradients else len(self._cube) + 4
        return per_axis * (len(self._cube) + 1)

    def _sample_grid(self) -> None:
        assert self._levels is not None
        nodes = designs.grid(self._cube, {v.name: n for v, n in zip(self._cube, self._levels)})
        new = [node for node in nodes if node.tobytes() not in self._on_grid]
        self._on_grid.update(node.tobytes() for node in new)
        if not self._sample(np.array(new)).solved.all():
            self._levels = None  # a spline cannot do without a corner

    def _sample_scattered(self, count: int) -> Solutions:
        """Sample `count` more points, and return the solutions of those near the optima."""
        focused = int(_IMPORTANCE_FRACTION * count)
        spread = designs.sobol(self._cube, count - focused, seed=self._seed, skip=self._sobol_count)
        self._sobol_count += len(spread)
        solutions = self._sample(np.vstack([self._density.draw(focused, self._random), spread]))
        return solutions.take(np.arange(focused))

    def _sample(self, t: Array) -> Solutions:
        points, exact = self._domain.from_cube(t), self.surface.engine.exact_gradients
        solutions = self.surface.solve(points, "sampling", gradients=exact)
        if not solutions.solved.all() and has_no_runs_left(self.surface.engine):
            raise BudgetError(f"max_calls left no runs for the samples of {self.unit.name!r}.")
        self._batches.append(solutions)
        return solutions

    def _solutions(self) -> Solutions:
        return Solutions.join(self._batches)

    def _samples(self) -> Samples:
        return as_samples(self.surface, self._solutions())

    # Fitting

    def _fit(self) -> Surrogate:
        domain, names = self._domain, self.surface.layout.responses
        solutions = self._solutions()
        kind: Kind = "polynomial" if self._levels is None else "spline"
        outputs = solutions.values[solutions.solved][:, self.surface.responses]
        ranges = positive_or(np.ptp(outputs, axis=0) if len(outputs) else np.ones(len(names)))
        # What follows logarithmic inlets in proportion is nearly a plane in its own logarithm.
        lowest, highest = outputs.min(axis=0, initial=np.inf), outputs.max(axis=0, initial=0.0)
        is_log = (lowest > _LOG_RATIOS[0] * highest) & (lowest < _LOG_RATIOS[1] * highest)
        is_log &= bool(domain.logarithmic)
        scales = self.surface.engine.nominal.scales[self.surface.responses]
        is_trace = np.abs(outputs).max(axis=0, initial=0.0) < _TRACE * scales
        importance = dict(zip(names, self._density.importance(ranges)))
        important = {name: importance[name] for name in compress(names, ~is_trace)}
        t = domain.to_cube(solutions.points)
        error_scales = np.where(
            is_log, np.nan_to_num(solutions.values[:, self.surface.responses]), ranges
        )
        fitted = fit_with_structure(
            self._samples(),
            Form(domain.axes, kind, transform=domain.transform, logarithmic=domain.logarithmic),
            skip_failed=True,
            importance=important or importance,
            point_weights=self._density.point_weights(t, error_scales),
            log_outputs=[name for name, chosen in zip(names, is_log) if chosen],
        )
        prices = dict(zip(names, self._prices.tolist()))
        return replace(fitted, name=self.unit.name, constants=self._constants, prices=prices)

    def _estimated_error_ratio(self) -> float:
        """Return the fit's typical error near the optima, as a multiple of the allowed error."""
        if self._levels is None:
            return self._prediction_error / _REDUCTION_PER_BATCH
        gradient_errors = self._gradient_errors()
        if gradient_errors is None:
            return 0.0
        t = self._domain.to_cube(self._solutions().points)
        errors = sum(
            self._density.error_ratio(t, _CUBIC_ERROR_FACTOR * along)
            for along in gradient_errors.transpose(2, 0, 1)
        )
        return float(np.quantile(errors, _ERROR_QUANTILE))

    def _error_ratio_on(self, new_samples: Solutions) -> float:
        good, columns = new_samples.take(new_samples.solved), self.surface.responses
        if not len(good):
            return np.inf
        fitted = function_of(self.surrogate).evaluate(good.points)[:, : len(columns)]
        errors = self._density.error_ratio(
            self._domain.to_cube(good.points), fitted - good.values[:, columns]
        )
        return float(np.quantile(errors, _ERROR_QUANTILE))

    def _gradient_errors(self) -> Array | None:
        """Return the gradients' errors over one cell, as (points, outputs, axes), or None.

        A spline interpolates its samples' values, so its error shows only in their gradients. A
        black box has none.
        """
        samples, columns = self._solutions(), self.surface.responses
        if samples.gradients is None:
            return None
        fitted = function_of(self.surrogate).derivatives(samples.points, 1)[:, : len(columns)]
        gradient_errors = self._domain.cube_gradients(
            samples.points, fitted - samples.gradients[:, columns]
        )
        return gradient_errors / (np.array(self._levels) - 1)

    def _roughest_axes(self) -> list[int]:
        assert self._levels is not None
        gradient_errors = self._gradient_errors()
        if gradient_errors is None:
            return [int(np.argmin(self._levels))]
        ranges = function_of(self.surrogate).typical[1][: gradient_errors.shape[1]]
        weights = self._density.importance(ranges) / ranges
        errors = (np.abs(gradient_errors).max(axis=0) * weights[:, None]).max(axis=0)
        return np.flatnonzero(errors >= _REFINED_AXIS_FRACTION * errors.max()).tolist()
