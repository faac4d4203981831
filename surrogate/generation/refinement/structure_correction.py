"""Fixed-design sampling, repeated with a new control structure if the first one proves poor.

`generate` uses this without a tolerance. The first c comes from the nominal derivatives. If the
user did not specify c, and c cannot be held or validation shows a large loss, H is refitted to
optima from the whole domain and the design is sampled again. If that fails too, the optimal surface
is sampled. A grid cannot follow a kink or end at a feasibility boundary. In those cases adaptive
sampling takes over, unless the user specified the design.
"""

import logging
from dataclasses import replace

import numpy as np

from surrogate.engines.engine import Engine
from surrogate.engines.solutions import FailureKind, Solutions, kind_of
from surrogate.fitting.accuracy import Validation
from surrogate.fitting.surrogate import main_outputs
from surrogate.generation.control_structure.controlled_variables import choose_controlled_variables
from surrogate.generation.control_structure.loss_models import count_gain_solves
from surrogate.generation.control_structure.scenarios import solve_scenarios
from surrogate.generation.options import SAMPLING, ControlOptions, Options
from surrogate.generation.record import Build, comparisons_of
from surrogate.generation.refinement import loss_estimation
from surrogate.generation.refinement.acceptance import validation_of
from surrogate.generation.refinement.adaptive_sampling import build_to_tolerance
from surrogate.generation.refinement.fixed_design import fit_and_validate, plan_sampling, solve_plan
from surrogate.generation.refinement.log_transforms import choose_domain
from surrogate.generation.refinement.loop import refine
from surrogate.generation.validation import active_set_regions, describe_kink
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface

_log = logging.getLogger(__name__)

# Fractions of an output's range. A simulator's optima are too noisy to show a small loss.
_POOR_LOSS, _POOR_SIMULATOR_LOSS, _ACCEPTED_LOSS = 0.01, 0.05, 0.015
_FAILURE_PENALTY = 1e9  # ranks a c that cannot be held everywhere behind any loss
_FALLBACK_TOLERANCE, _FALLBACK_SOLVES, _FALLBACK_VALIDATION = 1e-3, 1000, 100
_NEW_OPTIMA, _MAX_OPTIMA = 32, 128  # to solve if there are none yet, and to refit H to
_OPTIONS_FOR_C = tuple(key for key in ControlOptions.model_fields if key != "seed")


def build_on_design(engine: Engine, options: Options, runner: Runner) -> Build:
    """Build a surrogate on a fixed design, and correct c if it was left open and proves poor."""
    return _StructureCorrection(engine, options, runner).run()


class _StructureCorrection:
    """The state of one build on a fixed design: its solves, and the corrections so far."""

    _known_optima: Solutions

    def __init__(self, engine: Engine, options: Options, runner: Runner) -> None:
        self.engine, self.options = engine, options
        scenarios = solve_scenarios(engine, options, runner)
        self.initial = Surface(
            engine, choose_controlled_variables(engine, options, scenarios), runner
        )
        domain, scanned = choose_domain(self.initial, options)
        self.plan = plan_sampling(engine, domain, options)
        self.solves = 1 + len(scenarios or ()) + count_gain_solves(engine.layout, options) + scanned
        self.corrections: list[str] = []
        self._validations, self._surface = 0, self.initial
        self._last: Build | None = None

    def run(self) -> Build:
        may_change_c = self.engine.layout.inputs and not self.options.changed_keys(*_OPTIONS_FOR_C)
        built = self._build_with_corrected_c() if may_change_c else self._build_with_given_c()
        validation = validation_of(built)
        if self.plan.note:
            validation = replace(validation, warnings=(*validation.warnings, self.plan.note))
            built = replace(built, surrogate=replace(built.surrogate, validation=validation))
        return replace(built, solves=self.solves, corrections=tuple(self.corrections))

    @property
    def _may_leave_the_design(self) -> bool:
        is_open = not self.options.changed_keys(*SAMPLING) and self.options.skip_failed is None
        return is_open and not self.engine.fallible

    def _build_with_given_c(self) -> Build:
        solutions = solve_plan(self.initial, self.plan)
        has_a_loss = (
            self.engine.layout.inputs and not self.initial.is_optimal
        )  # no fit removes a loss
        if solutions.solved.all() or has_a_loss or not self._may_leave_the_design:
            return self._finish(self.initial, solutions)
        self.solves += len(solutions)
        return self._build_adaptively("Part of the grid has no solution", self.options)

    # The steps of the refinement loop, in which a round samples the whole design for one c

    def fit(self) -> Build | None:
        """Build on the present surface, or return None if c cannot be held.

        A simulator's own failures do not count against c.
        """
        solutions, self._last = solve_plan(self._surface, self.plan), None
        kinds = map(kind_of, solutions.failures)
        is_sporadic = self.engine.fallible and FailureKind.SETPOINT not in kinds
        if solutions.solved.all() or (is_sporadic and solutions.solved.any()):
            self._last = self._finish(self._surface, solutions)
        else:
            self.solves += len(solutions)
        return self._last

    def measure(self, built: Build | None) -> float:
        """Return the loss as a multiple of the accepted. A first c that is not poor has none."""
        if built is None:
            return np.inf
        if self._surface is self.initial and not self._is_poor(built):
            return 0.0
        return _largest_loss(built) / _ACCEPTED_LOSS + _FAILURE_PENALTY * _has_failures(built)

    def accept(self, built: Build | None) -> bool:
        """Return True unless this is a poor first c, which a refit may improve."""
        return built is not None and not (self._surface is self.initial and self._is_poor(built))

    def improve(self) -> bool:
        """Refit H to optima from the whole box. Return False if that was done, or cannot help."""
        if self._surface is not self.initial:
            return False
        optima = self._known_optima = self._optima(self._last)
        derivatives = self.engine.reduced_derivatives(self.initial.active_set)
        if not (derivatives.free and (self.engine.fallible or optima.solved.all())):
            return False
        solutions = optima.take(np.flatnonzero(optima.solved)[-_MAX_OPTIMA:])
        self._record_correction(f"{self._defect}, so H was refitted to {len(solutions)} optima.")
        self._surface = loss_estimation.refit_H(self.initial, derivatives, solutions, self.options)
        return True

    @property
    def _defect(self) -> str:
        which = "The first" if self._surface is self.initial else "That"
        if self._last is None or _has_failures(self._last):
            return f"{which} c could not be held everywhere"
        return (
            f"{which} c had a loss of {100 * _largest_loss(self._last):.3g} % of an output's range"
        )

    def _build_with_corrected_c(self) -> Build:
        engine, (best, error) = self.engine, refine(self)
        if best and error <= 1 and (self._surface is not self.initial or self.accept(best)):
            return best
        defect, optima = self._defect, self._known_optima
        is_all_feasible = engine.fallible or optima.solved.all()
        if best and engine.fallible:  # each optimum of a simulator takes many runs
            return best

        if not is_all_feasible:
            defect = "Part of the box has no optimum"
        is_nonsmooth = not is_all_feasible or describe_kink(
            self.initial, active_set_regions(self.initial, optima)
        )
        if is_nonsmooth and self._may_leave_the_design:
            return self._build_adaptively(
                defect, self.options.model_copy(update={"method": "optimal"})
            )
        self._record_correction(f"{defect}, so the optimal surface itself was sampled.")
        surface = loss_estimation.optimal_surface(self.initial)
        return self._finish(surface, solve_plan(surface, self.plan))

    def _is_poor(self, built: Build) -> bool:
        """Return True if c cannot be held, or has a large loss that another H could reduce.

        Under another active set no H would help, and the user is warned of the kink instead.
        """
        if _has_failures(built) and not self.engine.fallible:
            return True
        if self.options.changed_keys(
            *SAMPLING
        ):  # the user's own design is not sampled again for a loss
            return False
        poor = _POOR_SIMULATOR_LOSS if self.engine.fallible else _POOR_LOSS
        validation = validation_of(built)
        if _largest_loss(built) <= poor:
            return False
        return len(validation.regions) <= 1 or _loss_in_nominal_region(built, self.initial) > poor

    def _finish(self, surface: Surface, solutions: Solutions) -> Build:
        """Fit, and validate on new points: the last validation set may have served to refit H."""
        seed = self.options.seed + self._validations
        self._validations += 1
        built = fit_and_validate(surface, self.plan, solutions, self.options, seed=seed)
        self.solves += built.solves
        return built

    def _optima(self, built: Build | None) -> Solutions:
        """Return the optima of a validation, with the corners last, or else solve new ones."""
        if built and comparisons_of(built):
            solutions = Solutions.join([c.optima for c in comparisons_of(built).values()])
            self.solves += min(len(solutions), _MAX_OPTIMA)
            return solutions
        axes, seed = self.initial.axes, self.options.seed
        corners = designs.corners(axes, _NEW_OPTIMA, np.random.default_rng(seed))
        points = np.vstack([designs.sobol(axes, _NEW_OPTIMA, seed=seed), corners])
        self.solves += len(points)
        return self.initial.optima(self.plan.form.domain.respace(points), "optima")

    def _build_adaptively(self, defect: str, options: Options) -> Build:
        """Fall back on adaptive sampling. The user gave no tolerance, so none is reported."""
        self._record_correction(
            f"{defect}, so scattered points were fitted, to an error of about "
            f"{_FALLBACK_TOLERANCE:g} of each range."
        )
        count = options.validation
        if count is not None:
            count = max(count, _FALLBACK_VALIDATION)
        fallback = {
            "tolerance": _FALLBACK_TOLERANCE,
            "max_solves": _FALLBACK_SOLVES,
            "validation": count,
        }
        built = build_to_tolerance(
            self.engine, options.model_copy(update=fallback), self.initial.runner
        )
        self.solves += built.solves
        self.plan = replace(self.plan, note=None)
        measured = Validation(validation_of(built).sets, validation_of(built).regions)
        return replace(built, surrogate=replace(built.surrogate, validation=measured))

    def _record_correction(self, correction: str) -> None:
        _log.info("%s: %s", self.engine.layout.name, correction)
        self.corrections.append(correction)


def _has_failures(built: Build) -> bool:
    return any(errors.failed for errors in validation_of(built).sets.values())


def _largest_loss(built: Build) -> float:
    """Return the largest loss in any main output, as a fraction of its range."""
    names = [output.name for output in main_outputs(built.surrogate)]
    losses = [s.loss[name] for s in validation_of(built).sets.values() for name in names if s.loss]
    return max((errors.max_of_range for errors in losses if not errors.constant), default=0.0)


def _loss_in_nominal_region(built: Build, surface: Surface) -> float:
    """Return the largest loss among the optima that have the nominal active set."""
    validation, outputs = validation_of(built), built.surrogate.outputs
    is_main = [
        o in main_outputs(built.surrogate) and not validation.is_constant(o.name) for o in outputs
    ]
    comparisons = comparisons_of(built).values()
    ranges = np.ptp(np.vstack([c.loss.reference for c in comparisons]), axis=0)[is_main]
    worst = 0.0
    for c in comparisons:
        in_region = {
            p.tobytes() for p, a in zip(c.optima.points, c.optima.active) if a == surface.active_set
        }
        rows = [point.tobytes() in in_region for point in c.loss.points]
        losses = np.abs(c.loss.values - c.loss.reference)[rows][:, is_main]
        worst = max(worst, (losses / ranges).max(initial=0.0))
    return worst
