"""The state of adaptive sampling: the current surface, the training set and the rounds so far."""

import numpy as np

from surrogate.engines.engine import Engine
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError
from surrogate.generation.control_structure.controlled_variables import choose_controlled_variables
from surrogate.generation.control_structure.loss_models import count_gain_solves
from surrogate.generation.control_structure.scenarios import scenario_points, solve_scenarios
from surrogate.generation.options import LOCAL, STRUCTURE, Options
from surrogate.generation.refinement import log_transforms
from surrogate.generation.refinement.stopping_criteria import RefinementHistory
from surrogate.generation.refinement.tolerance import Tolerance
from surrogate.generation.refinement.training_set import TrainingSet
from surrogate.generation.regions.piecewise_fitter import PiecewiseFitter, SurfaceFit
from surrogate.generation.validation import active_set_regions, describe_kink
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface

LOSS_FRACTION = 0.3  # of the tolerance; the rest is left for the fit
_MIN_BATCHES = 3  # of optima, of held points, and of new points to measure the first fit on
_OPTIONS_THAT_FIX_C = ("method", "controlled", "H", "setpoints", "active_set", *STRUCTURE, *LOCAL)


class RefinementState:
    """The state of a build to a tolerance.

    The `training_set`, the `fitter` and the `history` change from round to round. `derivatives` has
    the nominal derivatives from which the loss is estimated, or None if constraints are setpoints.
    """

    def __init__(self, engine: Engine, options: Options, runner: Runner) -> None:
        self.engine, self.options = engine, options
        self._require_budget()
        self.tolerance = Tolerance(engine, options.tolerance or 0.0)
        self.may_change_c = not options.changed_keys(*_OPTIONS_THAT_FIX_C)
        self.training_set, self.history = (
            TrainingSet(engine, runner, options.seed),
            RefinementHistory(),
        )
        self.training_set.solves += count_gain_solves(engine.layout, options)
        scenarios = solve_scenarios(engine, options, runner, gradients=engine.exact_gradients)
        if scenarios is not None:
            self.training_set.include(scenarios)
        surface = Surface(engine, choose_controlled_variables(engine, options, scenarios), runner)
        domain, scanned = log_transforms.choose_domain(surface, options)
        self.training_set.solves += scanned
        self.training_set.logarithmic = domain.logarithmic
        self.fitter = PiecewiseFitter(surface, domain, options)
        self.derivatives = (
            None if surface.controlled.chosen else engine.reduced_derivatives(surface.active_set)
        )
        self.random = np.random.default_rng([options.seed, 2])
        self.violated_in_validation: list[str] = []  # limits that no sample violates

    def _require_budget(self) -> None:
        layout, options = self.engine.layout, self.options
        scenarios = len(scenario_points(layout, options)) if options.is_global else 0
        scans = log_transforms.SCAN_POINTS * len(
            log_transforms.candidate_log_axes(layout.disturbances, options)
        )
        set_up = 1 + count_gain_solves(layout, options) + scenarios + scans
        least = set_up + _MIN_BATCHES * self.min_batch
        if options.max_solves < least:
            raise InputError(
                f"max_solves is too small for {layout.name!r}: allow at least {least}."
            )

    @property
    def surface(self) -> Surface:
        return self.fitter.surface

    @property
    def min_batch(self) -> int:
        """The number of points for a first fit. Fewer are needed if solves give gradients."""
        per_axis = 2 if self.engine.exact_gradients else 4
        return per_axis * (len(self.engine.layout.disturbances) + 2)

    @property
    def solves_left(self) -> int:
        return self.options.max_solves - self.training_set.solves

    @property
    def may_drop_c(self) -> bool:
        """True if c may still be replaced by the optimal surface."""
        return self.may_change_c and bool(self.engine.layout.inputs) and not self.surface.is_optimal

    @property
    def needs_optima(self) -> bool:
        """True if the error is measured against the model's optima."""
        return bool(self.engine.layout.disturbances) and self.surface.follows_local_cost

    @property
    def fits_optima(self) -> bool:
        """True if the optima lie so close to the sampled surface that they can be fitted too."""
        return self.may_change_c or self.surface.is_optimal

    @property
    def range_reference(self) -> Solutions:
        """The solutions over which each output's range is taken."""
        if self.surface.has_user_ranges and self.training_set.held:
            return Solutions.join(self.training_set.held)
        return self.training_set.optima

    @property
    def held_range_reference(self) -> Solutions:
        """The solutions that give the output ranges for errors at points with c held."""
        return (
            Solutions.join(self.training_set.held) if self.surface.gridded else self.range_reference
        )

    def describe_kink(self) -> str | None:
        """Return a warning about a kink that the sampled surface does not follow, or None."""
        if self.surface.is_optimal:
            return None
        return describe_kink(
            self.surface, active_set_regions(self.surface, self.training_set.optima)
        )

    def fit(self) -> SurfaceFit:
        """Fit the whole training set, and record the fit's size in the history."""
        parts = [self.surface.restrict_to_axes(batch) for batch in self.training_set.held]
        if self.fits_optima:
            parts.insert(0, self.training_set.optima)
        solutions = Solutions.join(parts)
        fitted = self.fit_to(self.fitter, solutions)
        rows = 1 if solutions.gradients is None else 1 + len(self.surface.axes)
        self.history.record_fit(fitted.surrogate, len(solutions), rows * len(solutions))
        return fitted

    def fit_to(self, fitter: PiecewiseFitter, solutions: Solutions) -> SurfaceFit:
        """Fit these solutions, and count the solves spent on feasibility boundaries."""
        traced = fitter.feasibility.solves
        fitted = fitter.fit(
            solutions,
            self.tolerance.allowed(solutions if fitter.surface.gridded else self.range_reference),
            violated_elsewhere=self.violated_in_validation,
            spare_solves=self.solves_left,
        )
        self.training_set.solves += fitter.feasibility.solves - traced
        return fitted
