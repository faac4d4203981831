"""The default route, which puts right a c that it chose itself if that turns out to be poor.

The first c comes from derivatives at nominal. If it cannot be held, or validation shows a large
loss, H is refitted to optima from all over the domain, and the design is sampled again. Failing
that, the optima themselves are sampled. A grid cannot follow a kink or end at a wall, so where the
user left the design open and one of those is in the way, the route to a tolerance takes over.
"""

import logging
from dataclasses import replace

import numpy as np

from surrogate.engines.engine import Engine
from surrogate.engines.solutions import FailureKind, Solutions, kind_of
from surrogate.fitting.accuracy import Validation
from surrogate.fitting.surrogate import main_outputs
from surrogate.generation.control_structure import controlled_variables as controls
from surrogate.generation.control_structure.loss_models import solves_for_gains
from surrogate.generation.control_structure.scenarios import solve_scenarios
from surrogate.generation.options import SAMPLING, ControlOptions, Options
from surrogate.generation.record import Build, comparisons_of
from surrogate.generation.refinement import loss_estimation
from surrogate.generation.refinement.acceptance import validation_of
from surrogate.generation.refinement.fixed_design import fit_and_validate, plan, sample_plan
from surrogate.generation.refinement.log_transforms import choose_domain
from surrogate.generation.refinement.loop import build_to_tolerance
from surrogate.generation.validation import describe_kink, regions
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface

_log = logging.getLogger(__name__)

# Shares of an output's range. A simulator's optima are too noisy to show a small loss.
_POOR_LOSS, _POOR_SIMULATOR_LOSS, _ACCEPTED_LOSS = 0.01, 0.05, 0.015
_FALLBACK_TOLERANCE, _FALLBACK_SOLVES, _FALLBACK_VALIDATION = 1e-3, 1000, 100
_OPTIMA, _MOST_OPTIMA = 32, 128  # to solve if there are none yet, and to refit H to
_OPTIONS_FOR_C = tuple(key for key in ControlOptions.model_fields if key != "seed")


def build_on_design(engine: Engine, options: Options, runner: Runner) -> Build:
    return _Corrections(engine, options, runner).run()


class _Corrections:
    def __init__(self, engine: Engine, options: Options, runner: Runner) -> None:
        self.engine, self.options = engine, options
        scenarios = solve_scenarios(engine, options, runner)
        self.first = Surface(engine, controls.design(engine, options, scenarios), runner)
        domain, scanned = choose_domain(self.first, options)
        self.plan = plan(engine, domain, options)
        self.solves = 1 + len(scenarios or ()) + solves_for_gains(engine.layout, options) + scanned
        self.corrections: list[str] = []
        self._validations = 0

    def run(self) -> Build:
        may_change_c = self.engine.layout.inputs and not self.options.changed(*_OPTIONS_FOR_C)
        built = self._with_corrected_c() if may_change_c else self._with_given_c()
        validation = validation_of(built)
        if self.plan.note:
            validation = replace(validation, warnings=(*validation.warnings, self.plan.note))
            built = replace(built, surrogate=replace(built.surrogate, validation=validation))
        return replace(built, solves=self.solves, corrections=tuple(self.corrections))

    @property
    def _may_leave_the_design(self) -> bool:
        is_open = not self.options.changed(*SAMPLING) and self.options.skip_failed is None
        return is_open and not self.engine.fallible

    def _with_given_c(self) -> Build:
        solutions = sample_plan(self.first, self.plan)
        has_a_loss = self.engine.layout.inputs and not self.first.optimal  # which no fit removes
        if solutions.solved.all() or has_a_loss or not self._may_leave_the_design:
            return self._finish(self.first, solutions)
        self.solves += len(solutions)
        return self._to_a_tolerance("Part of the grid has no solution", self.options)

    def _with_corrected_c(self) -> Build:
        engine, best = self.engine, self._try(self.first)
        if best and not self._is_poor(best):
            return best
        trouble, optima = _trouble("The first", best), self._optima(best)
        is_whole = engine.fallible or optima.solved.all()

        local = engine.expand(self.first.held)
        if is_whole and local.free:
            found = optima.take(np.flatnonzero(optima.solved)[-_MOST_OPTIMA:])
            self._note(f"{trouble}, so H was refitted to {len(found)} optima.")
            second = self._try(loss_estimation.refit(self.first, local, found, self.options))
            best = _better(best, second)
            if best and not _failed(best) and _loss(best) <= _ACCEPTED_LOSS:
                return best
            trouble = _trouble("That", second)
        if best and engine.fallible:  # each of its optima takes many runs
            return best

        if not is_whole:
            trouble = "Part of the box has no optimum"
        is_rugged = not is_whole or describe_kink(self.first, regions(self.first, optima))
        if is_rugged and self._may_leave_the_design:
            return self._to_a_tolerance(
                trouble, self.options.model_copy(update={"method": "optimal"})
            )
        self._note(f"{trouble}, so the optimal surface itself was sampled.")
        surface = loss_estimation.without_c(self.first)
        return self._finish(surface, sample_plan(surface, self.plan))

    def _is_poor(self, built: Build) -> bool:
        """Where other limits bind, no H would help, and the user is told of the kink instead."""
        if _failed(built) and not self.engine.fallible:
            return True
        if self.options.changed(*SAMPLING):  # the user's own design is not sampled again for a loss
            return False
        poor = _POOR_SIMULATOR_LOSS if self.engine.fallible else _POOR_LOSS
        validation = validation_of(built)
        if _loss(built) <= poor:
            return False
        return len(validation.regions) <= 1 or _loss_with_nominal_limits(built, self.first) > poor

    def _try(self, surface: Surface) -> Build | None:
        """None if c cannot be held. A simulator's own failures say nothing of that."""
        solutions = sample_plan(surface, self.plan)
        is_accident = self.engine.fallible and FailureKind.SETPOINT not in map(
            kind_of, solutions.failures
        )
        if solutions.solved.all() or (is_accident and solutions.solved.any()):
            return self._finish(surface, solutions)
        self.solves += len(solutions)
        return None

    def _finish(self, surface: Surface, solutions: Solutions) -> Build:
        """Each is validated on new points, since the last one's may have shaped its c."""
        seed = self.options.seed + self._validations
        self._validations += 1
        built = fit_and_validate(surface, self.plan, solutions, self.options, seed=seed)
        self.solves += built.solves
        return built

    def _optima(self, built: Build | None) -> Solutions:
        """Those of a validation, with the corners last, or else new ones."""
        if built and comparisons_of(built):
            found = Solutions.join([c.optima for c in comparisons_of(built).values()])
            self.solves += min(len(found), _MOST_OPTIMA)
            return found
        axes, seed = self.first.axes, self.options.seed
        corners = designs.corners(axes, _OPTIMA, np.random.default_rng(seed))
        points = np.vstack([designs.sobol(axes, _OPTIMA, seed=seed), corners])
        self.solves += len(points)
        return self.first.optima(self.plan.form.domain.respace(points), "optima")

    def _to_a_tolerance(self, trouble: str, options: Options) -> Build:
        """The user asked for no tolerance, so none is claimed or missed."""
        self._note(
            f"{trouble}, so scattered points were fitted, to an error of about "
            f"{_FALLBACK_TOLERANCE:g} of each range."
        )
        count = options.validation
        if count is not None:
            count = max(count, _FALLBACK_VALIDATION)
        aims = {
            "tolerance": _FALLBACK_TOLERANCE,
            "max_solves": _FALLBACK_SOLVES,
            "validation": count,
        }
        built = build_to_tolerance(self.engine, options.model_copy(update=aims), self.first.runner)
        self.solves += built.solves
        self.plan = replace(self.plan, note=None)
        measured = Validation(validation_of(built).sets, validation_of(built).regions)
        return replace(built, surrogate=replace(built.surrogate, validation=measured))

    def _note(self, correction: str) -> None:
        _log.info("%s: %s", self.engine.layout.name, correction)
        self.corrections.append(correction)


def _trouble(which: str, built: Build | None) -> str:
    if built is None or _failed(built):
        return f"{which} c could not be held everywhere"
    return f"{which} c was off by {100 * _loss(built):.3g} % of an output's range"


def _failed(built: Build) -> bool:
    return any(errors.failed for errors in validation_of(built).sets.values())


def _loss(built: Build) -> float:
    """The largest in any main output, as a share of its range."""
    names = [output.name for output in main_outputs(built.surrogate)]
    losses = [s.loss[name] for s in validation_of(built).sets.values() for name in names if s.loss]
    return max((errors.max_of_range for errors in losses if not errors.constant), default=0.0)


def _loss_with_nominal_limits(built: Build, surface: Surface) -> float:
    """The same, among the optima at which the limits bind that do so at nominal."""
    validation, outputs = validation_of(built), built.surrogate.outputs
    judged = [
        o in main_outputs(built.surrogate) and not validation.is_constant(o.name) for o in outputs
    ]
    comparisons = comparisons_of(built).values()
    ranges = np.ptp(np.vstack([c.loss.reference for c in comparisons]), axis=0)[judged]
    worst = 0.0
    for c in comparisons:
        usual = {p.tobytes() for p, a in zip(c.optima.points, c.optima.active) if a == surface.held}
        rows = [point.tobytes() in usual for point in c.loss.points]
        losses = np.abs(c.loss.values - c.loss.reference)[rows][:, judged]
        worst = max(worst, (losses / ranges).max(initial=0.0))
    return worst


def _better(first: Build | None, second: Build | None) -> Build | None:
    found = [built for built in (first, second) if built]
    return min(found, key=lambda built: (_failed(built), _loss(built)), default=None)
