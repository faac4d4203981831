"""Building all of a flowsheet's surrogates to a tolerance on its optimum.

The rigorous optima over the envelope give each unit its prices, its c and its ranges. Each round
then optimizes the flowsheet on the surrogates in those scenarios, and compares. Whatever causes
most of the error is improved: a range that an optimum presses on, a unit's fit, or a setpoint that
is held. The tolerance is only claimed on fresh scenarios, and on more around the worst of those,
since errors gather in small parts of the envelope. Scenarios that fail join the others.
"""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from surrogate.engines.simulators.execution.budget import BudgetError
from surrogate.errors import listing
from surrogate.fitting.surrogate import Surrogate
from surrogate.optimization.building.acceptance import AcceptanceCriterion, shortfalls
from surrogate.optimization.building.budget import RunBudget
from surrogate.optimization.building.envelope import Envelope, Scenario, ScenarioOptima
from surrogate.optimization.building.fallback import Fallback
from surrogate.optimization.building.fits import UnitFit
from surrogate.optimization.building.options import BuildOptions
from surrogate.optimization.building.planner import Planner
from surrogate.optimization.building.record import FlowsheetBuild, FlowsheetRound
from surrogate.optimization.building.remedies import Remedies, diagnose
from surrogate.optimization.building.validation import ScenarioCheck, Validator
from surrogate.optimization.building.validation_set import ValidationSet
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring
from surrogate.sampling.runner import Runner, count_solves, report_progress

_log = logging.getLogger(__name__)
_MOST_ROUNDS = 12
_PATIENCE, _PROGRESS = 5, 0.8  # so many rounds must leave less than this share of the error
_MOST_FAILED_TRIALS = 2  # in a round, since each costs many starts
_MOST_LEARNT = 4  # of the fresh scenarios that fail


def build_flowsheet(wiring: Wiring, options: BuildOptions, runner: Runner) -> FlowsheetBuild:
    """If it fails, the units are left without surrogates."""
    for member in wiring.members:
        if member.options:
            member.adopt(None, None)
            wiring.refresh(member)
    budget = RunBudget(wiring.members)
    try:
        return _Rounds(wiring, options, runner, budget).run()
    except BudgetError:
        raise BudgetError(
            f"The build of {wiring.name!r} ended before each unit had a first surrogate. "
            f"{budget.advice()}"
        ) from None


def _is_futile(history: Sequence[FlowsheetRound], summaries: Sequence[object]) -> bool:
    """Whether the next round is the last: there were many, or the same remedy keeps failing."""
    recent = history[-_PATIENCE:]
    is_stuck = len(recent) == _PATIENCE and len(set(summaries[-_PATIENCE:])) == 1
    is_stuck = is_stuck and _PROGRESS * recent[0].error <= recent[-1].error < np.inf
    return is_stuck or len(history) + 1 >= _MOST_ROUNDS


class _Rounds:
    """`checked` has the fits that the `trials` speak of, which are the result if runs give out."""

    def __init__(
        self, wiring: Wiring, options: BuildOptions, runner: Runner, budget: RunBudget
    ) -> None:
        self.wiring, self.options, self.runner, self.budget = wiring, options, runner, budget
        self._solves_before = count_solves(runner)
        self.envelope = Envelope(wiring)
        self.optima = ScenarioOptima(wiring, self.envelope, runner)
        points = self.envelope.for_training(options.seed)
        found = self.optima.solve(points, f"{wiring.name}: optima over the envelope")
        self.training = [self.optima.nominal, *found]
        self.planner = Planner(
            self.optima.search, self.envelope, self.training, options=options, runner=runner
        )
        self.fresh = ValidationSet(
            wiring.name, self.envelope, self.optima, options.seed, self._affords
        )
        self.checked: dict[Unit, UnitFit] = {}
        self.trials: list[ScenarioCheck] = []

    @property
    def strict_standard(self) -> AcceptanceCriterion:
        largest = max(abs(scenario.optimum.objective) for scenario in self.training)
        return AcceptanceCriterion(self.options.tolerance, largest)

    @property
    def standard(self) -> AcceptanceCriterion:
        optima = [scenario.optimum for scenario in self.training]
        return self.strict_standard.within_reach(optima, self.trials)

    def run(self) -> FlowsheetBuild:
        history: list[FlowsheetRound] = []
        try:
            self._improve(history)
        except BudgetError:
            if len(self.planner.fits) < len(self.planner.plans):
                raise
            self._record(history, "stopped")
            return self._conclude(history, ran_out=True)
        return self._conclude(history, ran_out=self.fresh.is_cut_short)

    def _improve(self, history: list[FlowsheetRound]) -> None:
        remedies, summaries = Remedies(), list[object]()
        while True:
            self.planner.apply(remedies, self.standard)
            self.planner.try_plain_inputs(self.standard)
            is_last = _is_futile(history, summaries)
            is_last |= self.planner.solves >= self.options.max_solves
            self._check_training()
            if is_last or not self.standard.failed(self.trials):
                self._validate()
            failed = self.standard.failed(self.trials)
            if is_last or not failed or self.fresh.is_cut_short:
                is_short = self.fresh.is_cut_short or self.strict_standard.failed(self.trials)
                self._record(history, "stopped" if is_short else "validated")
                return
            remedies = diagnose(failed, self.planner.plans, self.standard)
            self._record(history, remedies.describe())
            summaries.append(remedies.summary)
            self._learn(failed)

    def _record(self, history: list[FlowsheetRound], action: str) -> None:
        worst = max(map(self.strict_standard.excess, self.trials), default=np.inf)
        history.append(FlowsheetRound(self.planner.solves, worst, action))
        _log.info("%s: %s", self.wiring.name, history[-1])

    # Trying

    def _check_training(self) -> None:
        """A round that cannot be finished leaves the last one's result, if there is one."""
        fits = {member: fit.snapshot() for member, fit in self.planner.fits.items()}
        trials: list[ScenarioCheck] = []
        if not self.checked:
            self.checked, self.trials = fits, trials
        for trial in self._try(self.training, "checking"):
            trials.append(trial)
            self.planner.other_solves += trial.solves
        self.checked, self.trials = fits, trials

    def _validate(self) -> None:
        """Each trial is kept as it ends, since the runs may give out in the next."""
        first = len(self.trials)
        for trial in self._try(self.fresh.anywhere(self.options.validation), "validating"):
            self.trials.append(trial)
        validated = self.trials[first:]
        self.fresh.forget(validated)
        is_claimable = self.standard.tolerance == self.options.tolerance
        if is_claimable and not self.standard.failed(self.trials):
            nearby = self.fresh.near_the_worst(validated, self.standard)
            for trial in self._try(nearby, "validating"):
                self.trials.append(trial)

    def _try(self, scenarios: Sequence[Scenario], verb: str) -> Iterator[ScenarioCheck]:
        if not scenarios:
            return
        label = f"{self.wiring.name}: {verb} the surrogates' optima"
        done = failures = 0
        with self._on_surrogates():
            bench = Validator(self.wiring, self.envelope, self.runner)
            while done < len(scenarios) and failures < _MOST_FAILED_TRIALS:
                report_progress(self.runner, label, done, len(scenarios))
                trial = bench.trial(scenarios[done])
                if trial.failure and self.budget.is_spent:  # which says nothing of the surrogates
                    raise BudgetError(self.budget.advice())
                done, failures = done + 1, failures + bool(trial.failure)
                yield trial
        report_progress(self.runner, label, done, done)

    def _affords(self, trials: int) -> bool:
        costs = {member: fit.solves_a_sample for member, fit in self.planner.fits.items()}
        return self.budget.affords(self.optima.most_solves, trials, costs)

    def _learn(self, failed: Sequence[ScenarioCheck]) -> None:
        """A fresh scenario that is learnt from is no longer validation, so its solves count."""
        for trial in [t for t in failed if t.scenario not in self.training][:_MOST_LEARNT]:
            self.training.append(trial.scenario)
            self.planner.other_solves += trial.scenario.solves + trial.solves

    @contextmanager
    def _on_surrogates(self, rigorous: Collection[Unit] = ()) -> Iterator[None]:
        """The search knows the units without them, so they are taken off again."""
        try:
            fits = self.planner.fits.items()
            self._adopt({member: fit.surrogate for member, fit in fits if member not in rigorous})
            yield
        finally:
            for member in self.planner.fits:
                member.adopt(None, None)
                self.wiring.refresh(member)

    def _adopt(self, surrogates: dict[Unit, Surrogate]) -> None:
        nominal = self.optima.nominal.optimum
        nominal.frame.load(nominal.x)
        for member, surrogate in surrogates.items():
            member.adopt(surrogate, self.planner.fits[member].surface)
            self.wiring.refresh(member)

    # The result

    def _conclude(self, history: Sequence[FlowsheetRound], *, ran_out: bool) -> FlowsheetBuild:
        trials, solves, standard = self.trials, self.planner.solves, self.standard
        notes = list(self._shortfalls(ran_out=ran_out))
        self.planner.fits = self.checked or self.planner.fits
        builds = {member: fit.finished() for member, fit in self.planner.fits.items()}
        rigorous, fallback_solves = self._fall_back()
        if rigorous:
            kept = f"The flowsheet keeps {listing(m.name for m in rigorous)} rigorous."
            notes = [*notes[:-1], " ".join([*notes[-1:], kept])]
        used = {
            member: built.surrogate for member, built in builds.items() if member not in rigorous
        }
        self._adopt(used)
        for member in used:
            member.write_out()
        through_runner = count_solves(self.runner) - self._solves_before
        sizes = [standard.size(trial.scenario.optimum) for trial in trials]
        fit_errors = {
            member.name: max(
                (t.fit_errors.get(member, 0.0) / size for t, size in zip(trials, sizes)),
                default=np.inf,
            )
            for member in self.optima.search.members
        }
        return FlowsheetBuild(
            name=self.wiring.name,
            builds={member.name: built for member, built in builds.items()},
            solves=solves,
            tolerance=self.options.tolerance,
            tolerance_met=not notes,
            error=max(map(standard.error, trials), default=np.inf),
            violation=max((trial.violation for trial in trials), default=np.inf),
            scenarios=len(trials),
            envelope={v.name: (v.lower, v.upper) for v in self.envelope.axes},
            fit_errors=fit_errors,
            history=tuple(history),
            warnings=(*notes, *self._caveats()),
            rigorous=tuple(member.name for member in rigorous),
            total_solves=self.optima.search.solves + through_runner + fallback_solves,
        )

    def _caveats(self) -> list[str]:
        """The first warning on any rigorous optimum that the surrogates are fitted or held to."""
        scenarios = [*self.training, *(trial.scenario for trial in self.trials)]
        return [scenario.optimum.caveat for scenario in scenarios if scenario.optimum.caveat][:1]

    def _fall_back(self) -> tuple[list[Unit], int]:
        """Return the units that stay rigorous, and the solves that it took to find them."""
        standard = self.standard
        failed = standard.failed(self.trials)
        if self.trials and not failed:
            return [], 0
        tried = (trial.scenario for trial in (*failed, *self.trials))
        scenarios = list(dict.fromkeys([self.optima.nominal, *tried, *self.training]))
        fallback = Fallback(
            self.wiring,
            self.envelope,
            scenarios,
            standard,
            install=self._on_surrogates,
            runner=self.runner,
        )
        remedies = diagnose(failed, self.planner.plans, standard)
        return fallback.rigorous_units(list(self.planner.fits), failed, remedies), fallback.solves

    def _shortfalls(self, *, ran_out: bool) -> Iterator[str]:
        head = f"The tolerance {self.options.tolerance:g} is not confirmed for {self.wiring.name!r}"
        if failures := self.optima.failures:
            yield (
                f"{head}: {len(failures)} scenarios have no rigorous optimum, and the surrogates "
                f"only cover the others. {failures[0]} Or narrow the envelope."
            )
        trials, advice, most = self.trials, "", self.options.max_solves
        if ran_out:
            advice = self.budget.advice()
        elif self.planner.solves >= most:
            advice = f"The budget of {most} solves ran out: raise max_solves."
        for text in shortfalls(trials, self.strict_standard, self.standard, self.envelope, advice):
            yield f"{head}: {text}"
        if ran_out and not self.standard.failed(trials):
            yield f"{head}: its checks ended early, with {len(trials)} done. {advice}"
