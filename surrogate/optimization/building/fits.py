"""Sampling one unit over its region and fitting it, ever more finely on request."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import compress

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.simulators.execution.budget import BudgetError
from surrogate.engines.solutions import Solutions
from surrogate.fitting.forms import Form, Kind, fit_form
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.record import Build, unit_build
from surrogate.generation.refinement.active_learning import has_no_runs_left
from surrogate.generation.validation import compare_fit, summarize_fit
from surrogate.model.analysis import nominal_optimum
from surrogate.optimization.building.importance_sampling import Focus
from surrogate.optimization.building.plans import OptimalStates, UnitPlan
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner
from surrogate.sampling.samples import Samples, describe_failures, label
from surrogate.sampling.surface import Surface

_MOST_GRID_AXES = 3
_FIRST_LEVELS = 4  # a cubic needs four
_LARGEST_GRID = 400  # beyond this, a sparse polynomial does more with the same solves
_POINTS_PER_AXIS = 4  # at first, for a polynomial whose samples have gradients
_GROWTH = 0.5
_FOCUSED = 0.7  # the share of scattered samples that lie near the optima
_MOST_BATCHES = 6  # a fit that is still poor is left to the trials, which know best
_TYPICAL = 0.8  # the quantile of the errors that counts
_SAG = 0.15  # a cubic's largest error in a cell, over its error in slope at the cell's end
_GAIN_OF_A_BATCH = 2.5  # a polynomial's error falls about so much when it takes one in
_LOG_RATIOS = (1e-4, 0.5)  # of an output's least value to its largest
_TRACE = 1e-2  # of its size: a polynomial need not follow such an output over its decades
_OVERHANG = 1e-4  # of the cube: a point this far outside is still covered
_ROUGH = 0.5  # of the roughest axis's error: axes with more are refined with it
_VALIDATION_POINTS = 100


class UnitFit:
    """Few axes get a grid and a cubic B-spline, and more get scattered points and a polynomial."""

    def __init__(self, plan: UnitPlan, visits: OptimalStates, *, runner: Runner, seed: int) -> None:
        self.member, self._prices, self._seed = plan.member, visits.prices, seed
        region, controlled = plan.region(visits.signals)
        self._domain, self._constants = region.domain, region.constants
        assert self.member.engine is not None
        ranges = {v.name: v for v in (*region.domain.axes, *region.constants)}
        disturbances = tuple(ranges[v.name] for v in self.member.layout.disturbances)
        engine = self.member.engine.anchored(replace(plan.anchor, disturbances=disturbances))
        self.surface = Surface(
            engine, controlled, runner, constants=[v.name for v in self._constants]
        )
        self._lures = np.zeros((0, len(region.domain.axes)))  # where the fit misled the optimizer
        self.aim_at(visits)
        self._cube = designs.unit_axes(len(self._domain.axes))
        self._random = np.random.default_rng(seed)
        self._batches: list[Solutions] = []
        self._on_grid: set[bytes] = set()
        self._spread = 0  # the number of points so far that were spread over the whole cube
        self._levels: list[int] | None = None
        self._surprise = np.inf  # how the last polynomial missed the samples that came after it
        if len(self._cube) <= _MOST_GRID_AXES and not region.is_cut:
            self._levels = [_FIRST_LEVELS] * len(self._cube)
            self._sample_grid()
        if self._levels is None:
            self._sample_scattered(self._first_batch)
        self.surrogate = self._fit()

    @property
    def solves(self) -> int:
        return sum(sum(batch.calls) or len(batch) for batch in self._batches)

    @property
    def solves_a_sample(self) -> float:
        return self.solves / sum(map(len, self._batches))

    def snapshot(self) -> "UnitFit":
        """As it is now, to be `finished` even if this one has been refined since."""
        kept = copy(self)
        kept._batches = list(self._batches)
        return kept

    @property
    def faults(self) -> tuple[float, float]:
        """The share of samples that failed, and then the fit's error as a multiple of its due."""
        return float(np.mean(~self._solutions().solved)), self._estimated_excess()

    def aim_at(self, visits: OptimalStates) -> None:
        self._focus = Focus(np.clip(self._on_cube(visits.signals), 0, 1), visits.weights)
        if len(self._lures):
            self._focus = self._focus.including(self._lures)

    def covers(self, signals: Array) -> bool:
        """Whether the steady states with these signals lie inside the region."""
        for v in self._constants:
            values = signals[:, self.surface.layout.variables[v.name].column]
            if values.min() < v.lower or values.max() > v.upper:
                return False
        return bool((np.abs(self._on_cube(signals) - 0.5) <= 0.5 + _OVERHANG).all())

    def refine_as_needed(self, most_solves: int) -> None:
        """Until its own errors look small enough. An optimizer seeks out those of a poor fit,
        which then hide every other fault."""
        with suppress(BudgetError):  # the surrogate so far is better than none
            while self.solves < most_solves and len(self._batches) < _MOST_BATCHES:
                if self._estimated_excess() <= 1:
                    return
                self.refine()

    def refine(self, lures: Sequence[Array] = ()) -> None:
        """Scattered samples also go to the `lures`, points that looked better than they are."""
        new = np.clip(self._domain.to_cube(np.reshape(lures, (-1, len(self._cube)))), 0, 1)
        if len(new):
            self._lures, self._focus = np.vstack([self._lures, new]), self._focus.including(new)
        if self._levels is not None:
            for axis in self._roughest_axes():
                self._levels[axis] = 2 * self._levels[axis] - 1  # which keeps the present levels
            if np.prod(self._levels) <= _LARGEST_GRID:
                self._sample_grid()
            else:
                self._levels = None
        if self._levels is None:
            count = max(int(_GROWTH * sum(map(len, self._batches))), self._first_batch // 2)
            self._surprise = self._excess_on(self._sample_scattered(count))
            if len(new):
                self._sample(np.unique(new, axis=0))
        self.surrogate = self._fit()

    def finished(self) -> Build:
        """With its own errors, on points that it was not fitted to."""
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
        """Returns those near the optima."""
        focused = int(_FOCUSED * count)
        spread = designs.sobol(self._cube, count - focused, seed=self._seed, skip=self._spread)
        self._spread += len(spread)
        found = self._sample(np.vstack([self._focus.draw(focused, self._random), spread]))
        return found.take(np.arange(focused))

    def _sample(self, t: Array) -> Solutions:
        points, exact = self._domain.from_cube(t), self.surface.engine.exact_gradients
        found = self.surface.solve(points, "sampling", gradients=exact)
        if not found.solved.all() and has_no_runs_left(self.surface.engine):
            raise BudgetError(f"max_calls left no runs for the samples of {self.member.name!r}.")
        self._batches.append(found)
        return found

    def _solutions(self) -> Solutions:
        return Solutions.join(self._batches)

    def _samples(self) -> Samples:
        return label(self.surface, self._solutions())

    # Fitting

    def _fit(self) -> Surrogate:
        domain, names = self._domain, self.surface.layout.responses
        found = self._solutions()
        kind: Kind = "polynomial" if self._levels is None else "spline"
        outputs = found.values[found.solved][:, self.surface.responses]
        spans = positive_or(np.ptp(outputs, axis=0) if len(outputs) else np.ones(len(names)))
        # What follows logarithmic inlets in proportion is nearly a plane in its own logarithm.
        lowest, highest = outputs.min(axis=0, initial=np.inf), outputs.max(axis=0, initial=0.0)
        is_log = (lowest > _LOG_RATIOS[0] * highest) & (lowest < _LOG_RATIOS[1] * highest)
        is_log &= bool(domain.logarithmic)
        sizes = self.surface.engine.nominal.scales[self.surface.responses]
        is_trace = np.abs(outputs).max(axis=0, initial=0.0) < _TRACE * sizes
        importance = dict(zip(names, self._focus.importance(spans)))
        important = {name: importance[name] for name in compress(names, ~is_trace)}
        t = domain.to_cube(found.points)
        gains = np.where(is_log, np.nan_to_num(found.values[:, self.surface.responses]), spans)
        fitted = fit_form(
            self._samples(),
            Form(domain.axes, kind, slant=domain.slant, logarithmic=domain.logarithmic),
            skip_failed=True,
            importance=important or importance,
            point_weights=self._focus.point_weights(t, gains),
            log_outputs=[name for name, chosen in zip(names, is_log) if chosen],
        )
        prices = dict(zip(names, self._prices.tolist()))
        return replace(fitted, name=self.member.name, constants=self._constants, prices=prices)

    def _estimated_excess(self) -> float:
        """The fit's typical error near the optima, as a multiple of what it is allowed."""
        if self._levels is None:
            return self._surprise / _GAIN_OF_A_BATCH
        misses = self._slope_misses()
        if misses is None:
            return 0.0
        t = self._domain.to_cube(self._solutions().points)
        errors = sum(self._focus.excess(t, _SAG * along) for along in misses.transpose(2, 0, 1))
        return float(np.quantile(errors, _TYPICAL))

    def _excess_on(self, fresh: Solutions) -> float:
        good, columns = fresh.take(fresh.solved), self.surface.responses
        if not len(good):
            return np.inf
        fitted = function_of(self.surrogate).evaluate(good.points)[:, : len(columns)]
        errors = self._focus.excess(
            self._domain.to_cube(good.points), fitted - good.values[:, columns]
        )
        return float(np.quantile(errors, _TYPICAL))

    def _slope_misses(self) -> Array | None:
        """A spline meets its samples' values, so its error shows in their slopes. These are over
        one cell, as (points, outputs, axes). A black box has none."""
        samples, columns = self._solutions(), self.surface.responses
        if samples.gradients is None:
            return None
        fitted = function_of(self.surrogate).derivatives(samples.points, 1)[:, : len(columns)]
        misses = self._domain.cube_gradients(samples.points, fitted - samples.gradients[:, columns])
        return misses / (np.array(self._levels) - 1)

    def _roughest_axes(self) -> list[int]:
        assert self._levels is not None
        misses = self._slope_misses()
        if misses is None:
            return [int(np.argmin(self._levels))]
        spans = function_of(self.surrogate).typical[1][: misses.shape[1]]
        worth = self._focus.importance(spans) / spans
        errors = (np.abs(misses).max(axis=0) * worth[:, None]).max(axis=0)
        return np.flatnonzero(errors >= _ROUGH * errors.max()).tolist()
