"""How a build to a tolerance stands: its surface, the points solved, and the rounds so far."""

import numpy as np

from surrogate.engines.engine import Engine
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError
from surrogate.generation.control_structure import controlled_variables as controls
from surrogate.generation.control_structure.loss_models import solves_for_gains
from surrogate.generation.control_structure.scenarios import scenario_points, solve_scenarios
from surrogate.generation.options import LOCAL, STRUCTURE, Options
from surrogate.generation.refinement import log_transforms
from surrogate.generation.refinement.stopping import Progress
from surrogate.generation.refinement.tolerance import Tolerance
from surrogate.generation.refinement.training_set import TrainingSet
from surrogate.generation.regions.piecewise_fitter import Fitted, PiecewiseFitter
from surrogate.generation.validation import describe_kink, regions
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface

LOSS_SHARE = 0.3  # of the tolerance; the rest is left for the fit
_LEAST_BATCHES = 3  # of optima, of held points, and of fresh points to measure the first fit on
_OPTIONS_THAT_FIX_C = ("method", "controlled", "H", "setpoints", "active_set", *STRUCTURE, *LOCAL)


class Attempt:
    """What changes from round to round is the `evidence`, the `terrain` and the `progress`.

    `local` has the nominal derivatives by which a loss is estimated, where there are such.
    """

    def __init__(self, engine: Engine, options: Options, runner: Runner) -> None:
        self.engine, self.options = engine, options
        self._require_budget()
        self.tolerance = Tolerance(engine, options.tolerance or 0.0)
        self.may_change_c = not options.changed(*_OPTIONS_THAT_FIX_C)
        self.evidence, self.progress = TrainingSet(engine, runner, options.seed), Progress()
        self.evidence.solves += solves_for_gains(engine.layout, options)
        scenarios = solve_scenarios(engine, options, runner, gradients=engine.exact_gradients)
        if scenarios is not None:
            self.evidence.include(scenarios)
        surface = Surface(engine, controls.design(engine, options, scenarios), runner)
        domain, scanned = log_transforms.choose_domain(surface, options)
        self.evidence.solves += scanned
        self.evidence.logarithmic = domain.logarithmic
        self.terrain = PiecewiseFitter(surface, domain, options)
        self.local = None if surface.controlled.chosen else engine.expand(surface.held)
        self.random = np.random.default_rng([options.seed, 2])
        self.broken_in_validation: list[str] = []  # limits that no sample has broken

    def _require_budget(self) -> None:
        layout, options = self.engine.layout, self.options
        scenarios = len(scenario_points(layout, options)) if options.is_global else 0
        scans = log_transforms.SCAN_POINTS * len(
            log_transforms.wide_axes(layout.disturbances, options)
        )
        set_up = 1 + solves_for_gains(layout, options) + scenarios + scans
        least = set_up + _LEAST_BATCHES * self.least_batch
        if options.max_solves < least:
            raise InputError(
                f"max_solves is too small for {layout.name!r}: allow at least {least}."
            )

    @property
    def surface(self) -> Surface:
        return self.terrain.surface

    @property
    def least_batch(self) -> int:
        """Enough for a first fit. A solve that comes with its gradients says more."""
        per_axis = 2 if self.engine.exact_gradients else 4
        return per_axis * (len(self.engine.layout.disturbances) + 2)

    @property
    def solves_left(self) -> int:
        return self.options.max_solves - self.evidence.solves

    @property
    def may_drop_c(self) -> bool:
        return self.may_change_c and bool(self.engine.layout.inputs) and not self.surface.optimal

    @property
    def needs_optima(self) -> bool:
        return bool(self.engine.layout.disturbances) and self.surface.follows_local_cost

    @property
    def fits_optima(self) -> bool:
        """Whether optima lie so close to the sampled surface that they can be fitted too."""
        return self.may_change_c or self.surface.optimal

    @property
    def yardstick(self) -> Solutions:
        """The points over which an output's range is taken."""
        if self.surface.is_ranged and self.evidence.held:
            return Solutions.join(self.evidence.held)
        return self.evidence.optima

    @property
    def yardstick_of_held(self) -> Solutions:
        return Solutions.join(self.evidence.held) if self.surface.gridded else self.yardstick

    def kink(self) -> str | None:
        """One that the sampled surface does not follow."""
        if self.surface.optimal:
            return None
        return describe_kink(self.surface, regions(self.surface, self.evidence.optima))

    def fit(self) -> Fitted:
        """To all points so far."""
        parts = [self.surface.narrow(batch) for batch in self.evidence.held]
        if self.fits_optima:
            parts.insert(0, self.evidence.optima)
        solutions = Solutions.join(parts)
        fitted = self.fit_to(self.terrain, solutions)
        rows = 1 if solutions.gradients is None else 1 + len(self.surface.axes)
        self.progress.note_fit(fitted.surrogate, len(solutions), rows * len(solutions))
        return fitted

    def fit_to(self, terrain: PiecewiseFitter, solutions: Solutions) -> Fitted:
        traced = terrain.failures.solves
        fitted = terrain.fit(
            solutions,
            self.tolerance.allowed(solutions if terrain.surface.gridded else self.yardstick),
            broken_elsewhere=self.broken_in_validation,
            spare_solves=self.solves_left,
        )
        self.evidence.solves += terrain.failures.solves - traced
        return fitted
