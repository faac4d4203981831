"""Building all of a flowsheet's surrogates to a tolerance on its optimum.

The rigorous optima over the envelope give each unit its prices, its c and its ranges. Each round
then optimizes the flowsheet on the surrogates in those scenarios, and compares. Whatever causes
most of the error is improved: a range that an optimum presses on, a unit's fit, or a setpoint that
is held. The tolerance is only claimed on fresh scenarios, and on more around the worst of those,
since errors gather in small parts of the envelope. Scenarios that fail join the others.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.tally import BudgetError
from surrogate.fitting.surrogate import Surrogate
from surrogate.optimization.building.budget import RunBudget
from surrogate.optimization.building.controls import choose_c
from surrogate.optimization.building.envelope import Envelope, Optima, Scenario
from surrogate.optimization.building.fits import UnitFit
from surrogate.optimization.building.fresh import FreshScenarios
from surrogate.optimization.building.holds import Key, Setpoint, setpoints_to_release, try_holding
from surrogate.optimization.building.judging import Standard, shortfalls
from surrogate.optimization.building.options import BuildOptions
from surrogate.optimization.building.plans import Plan, Visits
from surrogate.optimization.building.record import FlowsheetBuild, FlowsheetRound
from surrogate.optimization.building.remedies import Remedies, diagnose
from surrogate.optimization.building.trials import Bench, Trial
from surrogate.optimization.members import Member
from surrogate.optimization.wiring import Wiring
from surrogate.sampling.runner import Runner, report_progress

_log = logging.getLogger(__name__)
_MOST_ROUNDS = 12
_PATIENCE, _PROGRESS = 5, 0.8  # so many rounds must leave less than this share of the error
_LOSS_SHARE, _FIT_SHARE = 0.4, 0.3  # of the tolerance, for holding setpoints and for the fits
_LEAST_LOSS_SHARE = 0.03
_STRICTER, _WIDER = 3, 2  # the factors by which a remedy cuts that share, and widens a range
_MOST_FAILED_TRIALS = 2  # in a round, since each costs many starts
_SLOW_FIT = 3.0  # times its due, after all the samples that it took on its own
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


def _is_futile(history: Sequence[FlowsheetRound]) -> bool:
    """Whether the next round is the last: there were many, or the same remedy keeps failing."""
    recent = history[-_PATIENCE:]
    is_stuck = len(recent) == _PATIENCE and len({past.action for past in recent}) == 1
    is_stuck = is_stuck and _PROGRESS * recent[0].error <= recent[-1].error < np.inf
    return is_stuck or len(history) + 1 >= _MOST_ROUNDS


class _Rounds:
    """The `training` scenarios shape the `plans`, and the plans give the `fits`.

    `checked` has the fits that the `trials` speak of. They are the result if the runs give out.
    """

    def __init__(
        self, wiring: Wiring, options: BuildOptions, runner: Runner, budget: RunBudget
    ) -> None:
        self.wiring, self.options, self.runner, self.budget = wiring, options, runner, budget
        self.envelope = Envelope(wiring)
        self.optima = Optima(wiring, self.envelope, runner)
        points = self.envelope.for_training(options.seed)
        found = self.optima.solve(points, f"{wiring.name}: optima over the envelope")
        self.training = [self.optima.nominal, *found]
        self.plans = {m: self._first_plan(m) for m in wiring.members if m.options}
        self.fits: dict[Member, UnitFit] = {}
        self._loss_share = _LOSS_SHARE
        self._tried_plain: set[Member] = set()
        self._other_solves = self.optima.search.solves
        self.fresh = FreshScenarios(
            wiring.name, self.envelope, self.optima, options.seed, self._affords
        )
        self.checked: dict[Member, UnitFit] = {}
        self.trials: list[Trial] = []

    @property
    def solves(self) -> int:
        return self._other_solves + sum(fit.solves for fit in self.fits.values())

    @property
    def strict_standard(self) -> Standard:
        largest = max(abs(scenario.optimum.objective) for scenario in self.training)
        return Standard(self.options.tolerance, largest)

    @property
    def standard(self) -> Standard:
        optima = [scenario.optimum for scenario in self.training]
        return self.strict_standard.within_reach(optima, self.trials)

    def run(self) -> FlowsheetBuild:
        history: list[FlowsheetRound] = []
        try:
            self._improve(history)
        except BudgetError:
            if len(self.fits) < len(self.plans):
                raise
            self._record(history, "stopped")
            return self._conclude(history, ran_out=True)
        return self._conclude(history, ran_out=self.fresh.is_cut_short)

    def _improve(self, history: list[FlowsheetRound]) -> None:
        remedies = Remedies()
        while True:
            self._apply(remedies)
            self._try_plain_inputs()
            is_last = _is_futile(history) or self.solves >= self.options.max_solves
            self._check_training()
            if is_last or not self.standard.failed(self.trials):
                self._validate()
            failed = self.standard.failed(self.trials)
            if is_last or not failed or self.fresh.is_cut_short:
                is_short = self.fresh.is_cut_short or self.strict_standard.failed(self.trials)
                self._record(history, "stopped" if is_short else "validated")
                return
            remedies = diagnose(failed, self.plans, self.standard)
            self._record(history, remedies.describe())
            self._learn(failed)

    def _record(self, history: list[FlowsheetRound], action: str) -> None:
        worst = max(map(self.strict_standard.excess, self.trials), default=np.inf)
        history.append(FlowsheetRound(self.solves, worst, action))
        _log.info("%s: %s", self.wiring.name, history[-1])

    # Trying

    def _check_training(self) -> None:
        """A round that cannot be finished leaves the last one's result, if there is one."""
        fits = {member: fit.snapshot() for member, fit in self.fits.items()}
        trials: list[Trial] = []
        if not self.checked:
            self.checked, self.trials = fits, trials
        for trial in self._try(self.training, "checking"):
            trials.append(trial)
            self._other_solves += trial.solves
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

    def _try(self, scenarios: Sequence[Scenario], verb: str) -> Iterator[Trial]:
        if not scenarios:
            return
        label = f"{self.wiring.name}: {verb} the surrogates' optima"
        done = failures = 0
        with self._on_surrogates():
            bench = Bench(self.wiring, self.envelope, self.runner)
            while done < len(scenarios) and failures < _MOST_FAILED_TRIALS:
                report_progress(self.runner, label, done, len(scenarios))
                trial = bench.trial(scenarios[done])
                if trial.failure and self.budget.is_spent:  # which says nothing of the surrogates
                    raise BudgetError(self.budget.advice())
                done, failures = done + 1, failures + bool(trial.failure)
                yield trial
        report_progress(self.runner, label, done, done)

    def _affords(self, trials: int) -> bool:
        costs = {member: fit.solves_a_sample for member, fit in self.fits.items()}
        return self.budget.affords(self.optima.most_solves, trials, costs)

    def _learn(self, failed: Sequence[Trial]) -> None:
        """A fresh scenario that is learnt from is no longer validation, so its solves count."""
        for trial in [t for t in failed if t.scenario not in self.training][:_MOST_LEARNT]:
            self.training.append(trial.scenario)
            self._other_solves += trial.scenario.solves + trial.solves

    # Planning and fitting

    def _optimal(self, member: Member) -> Array:
        return np.array([scenario.optimum.sites[member].values for scenario in self.training])

    def _first_plan(self, member: Member, *, plain: bool = False) -> Plan:
        optima = [scenario.optimum for scenario in self.training]
        plan = Plan(member, *choose_c(member, optima, plain=plain))
        plan.centre_setpoints(self._optimal(member))
        if not self.envelope.axes:  # nothing moves, and a surrogate of one point would serve no one
            plan.varied_anyway = {v.name for v in plan.anchor.disturbances if v.value}
        return plan

    def _fixed_setpoints(self, *, given: bool) -> dict[Key, Setpoint]:
        found: dict[Key, Setpoint] = {}
        for member, plan in self.plans.items():
            found |= plan.fixed_setpoints(self._optimal(member), given=given)
        return found

    def _apply(self, remedies: Remedies) -> None:
        before = {member: set(plan.released) for member, plan in self.plans.items()}
        if remedies.hold_less:
            self._loss_share /= _STRICTER
        if self._loss_share < _LEAST_LOSS_SHARE:  # the local models do not see what holding costs
            remedies.release |= set(self.plans)
        for member in remedies.release:
            self.plans[member].release_all()
        for member, ports in remedies.widen.items():
            self.plans[member].generosity *= _WIDER
            self.plans[member].varied_anyway |= ports
        visits, changed = self._settle_setpoints(), False
        for member, plan in self.plans.items():
            fit = self.fits.get(member)
            is_replanned = plan.released != before[member] or member in remedies.widen
            if fit is None or is_replanned or not fit.covers(visits[member].signals):
                self._fit_anew(plan, visits[member])
                changed = True
                continue
            fit.aim_at(visits[member])
            if member in remedies.refine:
                fit.refine(remedies.refine[member])
                changed = True
        if remedies.describe() and not changed:  # or the next round would only repeat this one
            for fit in self.fits.values():
                fit.refine()

    def _try_plain_inputs(self) -> None:
        """Over a wide envelope a linear c can fold, or bend the response more than the inputs do.

        Where samples fail or the fit is slow, the inputs are tried as c, and the better stays.
        """
        kept = {}
        for member, fit in self.fits.items():
            failed, excess = fit.faults
            is_poor = (failed > 0 and not fit.surface.engine.fallible) or excess > _SLOW_FIT
            if is_poor and self.plans[member].has_alternative and member not in self._tried_plain:
                kept[member] = self.plans[member], fit
        if not kept or self.solves >= self.options.max_solves:
            return
        self._tried_plain.update(kept)
        self.plans |= {member: self._first_plan(member, plain=True) for member in kept}
        visits = self._settle_setpoints()
        for member, (plan, fit) in kept.items():
            self._fit_anew(self.plans[member], visits[member])
            if fit.faults <= self.fits[member].faults:
                self._other_solves += self.fits[member].solves - fit.solves
                self.plans[member], self.fits[member] = plan, fit
        self._apply(Remedies())

    def _settle_setpoints(self) -> dict[Member, Visits]:
        """Release those that cost too much, and see where the optima move with the others held."""
        search, optima = self.optima.search, [scenario.optimum for scenario in self.training]
        imposed = self._fixed_setpoints(given=True)
        candidates, allowed = self._fixed_setpoints(given=False), self.standard.allowed
        released = setpoints_to_release(
            search, optima, candidates, imposed, lambda o: self._loss_share * allowed(o)
        )
        for member, number in released:
            self.plans[member].released.add(number)
        visited = [(o, {member: site.values for member, site in o.sites.items()}) for o in optima]
        if held := self._fixed_setpoints(given=False) | imposed:
            moved = ((optimum, try_holding(search, optimum, held).values) for optimum in optima)
            visited += [(optimum, signals) for optimum, signals in moved if signals]
        share = _FIT_SHARE / np.sqrt(len(self.plans))  # the units' errors are independent
        return {
            member: Visits(
                signals=np.array([signals[member] for _, signals in visited]),
                weights=np.array([o.prices[member] / (share * allowed(o)) for o, _ in visited]),
                prices=optima[0].prices[member],
            )
            for member in self.plans
        }

    def _fit_anew(self, plan: Plan, visits: Visits) -> None:
        member = plan.member
        fit = UnitFit(plan, visits, runner=self.runner, seed=self.options.seed)
        if member in self.fits:
            self._other_solves += self.fits[member].solves
        self.fits[member] = fit
        left = self.options.max_solves - self.solves
        fit.refine_as_needed(fit.solves + left // len(self.plans))

    @contextmanager
    def _on_surrogates(self) -> Iterator[None]:
        """The search knows the units without them, so they are taken off again."""
        try:
            self._adopt({member: fit.surrogate for member, fit in self.fits.items()})
            yield
        finally:
            for member in self.fits:
                member.adopt(None, None)
                self.wiring.refresh(member)

    def _adopt(self, surrogates: dict[Member, Surrogate]) -> None:
        nominal = self.optima.nominal.optimum
        nominal.frame.load(nominal.point.x)
        for member, surrogate in surrogates.items():
            member.adopt(surrogate, self.fits[member].surface)
            self.wiring.refresh(member)

    # The result

    def _conclude(self, history: Sequence[FlowsheetRound], *, ran_out: bool) -> FlowsheetBuild:
        trials, solves = self.trials, self.solves
        notes = list(self._shortfalls(ran_out=ran_out))
        self.fits = self.checked or self.fits
        builds = {member: fit.finished() for member, fit in self.fits.items()}
        self._adopt({member: built.surrogate for member, built in builds.items()})
        for member in builds:
            member.write_out()
        sizes = [self.standard.size(trial.scenario.optimum) for trial in trials]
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
            error=max(map(self.standard.error, trials), default=np.inf),
            violation=max((trial.violation for trial in trials), default=np.inf),
            scenarios=len(trials),
            envelope={v.name: (v.lower, v.upper) for v in self.envelope.axes},
            fit_errors=fit_errors,
            history=tuple(history),
            warnings=tuple(notes),
        )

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
        elif self.solves >= most:
            advice = f"The budget of {most} solves ran out: raise max_solves."
        for text in shortfalls(trials, self.strict_standard, self.standard, self.envelope, advice):
            yield f"{head}: {text}"
        if ran_out and not self.standard.failed(trials):
            yield f"{head}: its checks ended early, with {len(trials)} done. {advice}"
