"""The adaptive refinement loop that builds surrogates to a tolerance on the flowsheet's optimum.

The rigorous optima over the envelope give each unit its prices, its c and its ranges. Each round
then optimizes the flowsheet on the surrogates in those training scenarios, and compares. The
largest cause of error is corrected: an active sampled range, a unit's fit, or a fixed setpoint.

The tolerance is confirmed only on a validation set, and on more scenarios around the worst of it,
since errors gather in small parts of the envelope. Scenarios that fail join the training set.
"""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from surrogate.engines.simulators.execution.budget import BudgetError
from surrogate.errors import listing
from surrogate.fitting.surrogate import Surrogate
from surrogate.optimization.building.envelope import Envelope, Scenario, ScenarioOptima
from surrogate.optimization.building.from_runs.acceptance import (
    AcceptanceCriterion,
    describe_shortfalls,
)
from surrogate.optimization.building.from_runs.adaptive_fitting import UnitFit
from surrogate.optimization.building.from_runs.error_attribution import CorrectiveActions, diagnose
from surrogate.optimization.building.from_runs.error_budget import ErrorBudget
from surrogate.optimization.building.from_runs.fallback import Fallback
from surrogate.optimization.building.from_runs.run_budget import RunBudget
from surrogate.optimization.building.from_runs.validation import ScenarioCheck, ScenarioValidator
from surrogate.optimization.building.from_runs.validation_set import ValidationSet
from surrogate.optimization.building.options import BuildOptions
from surrogate.optimization.building.record import FlowsheetBuild, FlowsheetRound
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring
from surrogate.sampling.runner import Runner, count_solves, report_progress

_log = logging.getLogger(__name__)
_VALIDATION = 32
_MAX_ROUNDS = 12
_PATIENCE, _PROGRESS = 5, 0.8  # so many rounds must leave less than this fraction of the error
_MAX_UNSOLVED_CHECKS = 2  # in a round, since each costs many starts
_MAX_NEW_TRAINING = 4  # failed validation scenarios that join the training set in a round


def build_from_runs(wiring: Wiring, options: BuildOptions, runner: Runner) -> FlowsheetBuild:
    """Build and install the surrogates of the units that have none."""
    budget = RunBudget(wiring.units)
    try:
        return _RefinementLoop(wiring, options, runner, budget).run()
    except BudgetError:
        raise BudgetError(
            f"The build of {wiring.name!r} ended before each unit had a first surrogate. "
            f"{budget.advice()}"
        ) from None


def _has_stalled(history: Sequence[FlowsheetRound], summaries: Sequence[object]) -> bool:
    """Return True if the next round is the last: there were many, or one action keeps failing."""
    recent = history[-_PATIENCE:]
    is_stuck = len(recent) == _PATIENCE and len(set(summaries[-_PATIENCE:])) == 1
    is_stuck = is_stuck and _PROGRESS * recent[0].error <= recent[-1].error < np.inf
    return is_stuck or len(history) + 1 >= _MAX_ROUNDS


class _RefinementLoop:
    """The state of a build.

    `checked_fits` are the fits that the `checks` refer to. They are the result if the runs give
    out.
    """

    def __init__(
        self, wiring: Wiring, options: BuildOptions, runner: Runner, budget: RunBudget
    ) -> None:
        self.wiring, self.options, self.runner, self.budget = wiring, options, runner, budget
        self._solves_before = count_solves(runner)
        self.envelope = Envelope(wiring)
        self.optima = ScenarioOptima(wiring, self.envelope, runner)
        points = self.envelope.for_training(options.seed)
        scenarios = self.optima.solve(points, f"{wiring.name}: optima over the envelope")
        self.training = [self.optima.nominal, *scenarios]
        self.planner = ErrorBudget(
            self.optima.search, self.envelope, self.training, options=options, runner=runner
        )
        self.validation_set = ValidationSet(
            wiring.name, self.envelope, self.optima, options.seed, self._affords
        )
        self.checked_fits: dict[Unit, UnitFit] = {}
        self.checks: list[ScenarioCheck] = []

    @property
    def strict_criterion(self) -> AcceptanceCriterion:
        """The criterion as the user requested it."""
        largest = max(abs(scenario.optimum.objective) for scenario in self.training)
        return AcceptanceCriterion(self.options.tolerance, largest)

    @property
    def criterion(self) -> AcceptanceCriterion:
        """The criterion that the units' noise allows, at which refinement aims."""
        optima = [scenario.optimum for scenario in self.training]
        return self.strict_criterion.relaxed_for_noise(optima, self.checks)

    def run(self) -> FlowsheetBuild:
        """Refine until the tolerance is met or a budget runs out, and return the result."""
        history: list[FlowsheetRound] = []
        try:
            self._refine(history)
        except BudgetError:
            if len(self.planner.fits) < len(self.planner.plans):
                raise
            self._record(history, "stopped")
            return self._conclude(history, ran_out=True)
        return self._conclude(history, ran_out=self.validation_set.is_cut_short)

    def _refine(self, history: list[FlowsheetRound]) -> None:
        actions, summaries = CorrectiveActions(), list[object]()
        while True:
            self.planner.apply(actions, self.criterion)
            self.planner.try_plain_inputs(self.criterion)
            is_last = _has_stalled(history, summaries)
            is_last |= self.planner.solves >= self.options.max_solves
            self._check_training()
            if is_last or not self.criterion.failed(self.checks):
                self._validate()
            failed = self.criterion.failed(self.checks)
            if is_last or not failed or self.validation_set.is_cut_short:
                is_short = self.validation_set.is_cut_short or self.strict_criterion.failed(
                    self.checks
                )
                self._record(history, "stopped" if is_short else "validated")
                return
            actions = diagnose(failed, self.planner.plans, self.criterion)
            self._record(history, actions.describe())
            summaries.append(actions.summary)
            self._extend_training(failed)

    def _record(self, history: list[FlowsheetRound], action: str) -> None:
        worst = max(map(self.strict_criterion.error_ratio, self.checks), default=np.inf)
        history.append(FlowsheetRound(self.planner.solves, worst, action))
        _log.info("%s: %s", self.wiring.name, history[-1])

    # Checking

    def _check_training(self) -> None:
        """Check the training set. An unfinished round leaves the previous one's result, if any."""
        fits = {unit: fit.snapshot() for unit, fit in self.planner.fits.items()}
        checks: list[ScenarioCheck] = []
        if not self.checked_fits:
            self.checked_fits, self.checks = fits, checks
        for check in self._check_scenarios(self.training, "checking"):
            checks.append(check)
            self.planner.other_solves += check.solves
        self.checked_fits, self.checks = fits, checks

    def _validate(self) -> None:
        """Check a validation set. Each check is stored at once, since the runs may give out."""
        first = len(self.checks)
        for check in self._check_scenarios(
            self.validation_set.draw(self.options.validation or _VALIDATION), "validating"
        ):
            self.checks.append(check)
        validated = self.checks[first:]
        self.validation_set.discard(validated)
        is_confirmable = self.criterion.tolerance == self.options.tolerance
        if is_confirmable and not self.criterion.failed(self.checks):
            nearby = self.validation_set.draw_near_worst(validated, self.criterion)
            for check in self._check_scenarios(nearby, "validating"):
                self.checks.append(check)

    def _check_scenarios(self, scenarios: Sequence[Scenario], verb: str) -> Iterator[ScenarioCheck]:
        if not scenarios:
            return
        label = f"{self.wiring.name}: {verb} the surrogates' optima"
        done = failures = 0
        with self._on_surrogates():
            validator = ScenarioValidator(self.wiring, self.envelope, self.runner)
            while done < len(scenarios) and failures < _MAX_UNSOLVED_CHECKS:
                report_progress(self.runner, label, done, len(scenarios))
                check = validator.check(scenarios[done])
                if check.failure and self.budget.is_spent:  # which says nothing of the surrogates
                    raise BudgetError(self.budget.advice())
                done, failures = done + 1, failures + bool(check.failure)
                yield check
        report_progress(self.runner, label, done, done)

    def _affords(self, checks: int) -> bool:
        costs = {unit: fit.solves_per_sample for unit, fit in self.planner.fits.items()}
        return self.budget.affords(self.optima.max_solves_each, checks, costs)

    def _extend_training(self, failed: Sequence[ScenarioCheck]) -> None:
        """Move failed validation scenarios to the training set, and count their solves."""
        for check in [check for check in failed if check.scenario not in self.training][
            :_MAX_NEW_TRAINING
        ]:
            self.training.append(check.scenario)
            self.planner.other_solves += check.scenario.solves + check.solves

    @contextmanager
    def _on_surrogates(self, rigorous: Collection[Unit] = ()) -> Iterator[None]:
        """Temporarily install the surrogates. The rigorous search needs the units without them."""
        try:
            fits = self.planner.fits.items()
            self._install({unit: fit.surrogate for unit, fit in fits if unit not in rigorous})
            yield
        finally:
            for unit in self.planner.fits:
                unit.set_surrogate(None, None)
                self.wiring.refresh(unit)

    def _install(self, surrogates: dict[Unit, Surrogate]) -> None:
        nominal = self.optima.nominal.optimum
        nominal.glass_box.load(nominal.x)
        for unit, surrogate in surrogates.items():
            unit.set_surrogate(surrogate, self.planner.fits[unit].surface)
            self.wiring.refresh(unit)

    # The result

    def _conclude(self, history: Sequence[FlowsheetRound], *, ran_out: bool) -> FlowsheetBuild:
        checks, solves, criterion = self.checks, self.planner.solves, self.criterion
        notes = list(self._describe_shortfalls(ran_out=ran_out))
        self.planner.fits = self.checked_fits or self.planner.fits
        builds = {unit: fit.to_build() for unit, fit in self.planner.fits.items()}
        rigorous, fallback_solves = self._fall_back()
        if rigorous:
            fallback_note = (
                f"The flowsheet keeps {listing(unit.name for unit in rigorous)} rigorous."
            )
            notes = [*notes[:-1], " ".join([*notes[-1:], fallback_note])]
        used = {unit: built.surrogate for unit, built in builds.items() if unit not in rigorous}
        self._install(used)
        for unit in used:
            unit.formulate_in_pyomo()
        through_runner = count_solves(self.runner) - self._solves_before
        scales = [criterion.scale(check.scenario.optimum) for check in checks]
        fit_errors = {
            unit.name: max(
                (check.fit_errors.get(unit, 0.0) / scale for check, scale in zip(checks, scales)),
                default=np.inf,
            )
            for unit in self.optima.search.units
        }
        return FlowsheetBuild(
            name=self.wiring.name,
            builds={unit.name: built for unit, built in builds.items()},
            solves=solves,
            tolerance=self.options.tolerance,
            tolerance_met=not notes,
            error=max(map(criterion.error, checks), default=np.inf),
            violation=max((check.violation for check in checks), default=np.inf),
            scenarios=len(checks),
            envelope={v.name: (v.lower, v.upper) for v in self.envelope.axes},
            fit_errors=fit_errors,
            history=tuple(history),
            warnings=(*notes, *self._first_caveat()),
            rigorous=tuple(unit.name for unit in rigorous),
            total_solves=self.optima.search.solves + through_runner + fallback_solves,
        )

    def _first_caveat(self) -> list[str]:
        """Return the first warning on any rigorous optimum used for training or validation."""
        scenarios = [*self.training, *(check.scenario for check in self.checks)]
        return [scenario.optimum.caveat for scenario in scenarios if scenario.optimum.caveat][:1]

    def _fall_back(self) -> tuple[list[Unit], int]:
        """Return the units that stay rigorous, and the solves that it took to find them."""
        criterion = self.criterion
        failed = criterion.failed(self.checks)
        if self.checks and not failed:
            return [], 0
        tried = (check.scenario for check in (*failed, *self.checks))
        scenarios = list(dict.fromkeys([self.optima.nominal, *tried, *self.training]))
        fallback = Fallback(
            self.wiring,
            self.envelope,
            scenarios,
            criterion,
            install=self._on_surrogates,
            runner=self.runner,
        )
        actions = diagnose(failed, self.planner.plans, criterion)
        return fallback.rigorous_units(list(self.planner.fits), failed, actions), fallback.solves

    def _describe_shortfalls(self, *, ran_out: bool) -> Iterator[str]:
        head = f"The tolerance {self.options.tolerance:g} is not confirmed for {self.wiring.name!r}"
        if failures := self.optima.failures:
            yield (
                f"{head}: {len(failures)} scenarios have no rigorous optimum, and the surrogates "
                f"only cover the others. {failures[0]} Or narrow the envelope."
            )
        checks, advice, most = self.checks, "", self.options.max_solves
        if ran_out:
            advice = self.budget.advice()
        elif self.planner.solves >= most:
            advice = f"The budget of {most} solves ran out: raise max_solves."
        for text in describe_shortfalls(
            checks, self.strict_criterion, self.criterion, self.envelope, advice
        ):
            yield f"{head}: {text}"
        if ran_out and not self.criterion.failed(checks):
            yield f"{head}: its checks ended early, with {len(checks)} done. {advice}"
