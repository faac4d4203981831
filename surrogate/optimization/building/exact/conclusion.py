"""The end of a build: which units use their surrogates, what is claimed, and why not more."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv

from surrogate._acceptance import ACCEPTANCE_MARGIN
from surrogate.errors import listing
from surrogate.fitting.surrogate import function_of
from surrogate.generation.record import Build, comparisons_of, unit_build
from surrogate.generation.validation import compare_fit, summarize_fit
from surrogate.model.optimum_sensitivities import nominal_optimum
from surrogate.optimization.building.exact.loop import BuildRounds, responsible_units
from surrogate.optimization.building.record import CONFIDENCE, FlowsheetBuild
from surrogate.optimization.building.units.refinement import UnitRefinement
from surrogate.optimization.structure.units import Unit
from surrogate.sampling.samples import as_samples

_UNIT_VALIDATION = 30  # random points of a unit's domain, and as many corners at most


def conclude(rounds: BuildRounds) -> FlowsheetBuild:
    """Install the surrogates that are accurate enough, and return the record of the build."""
    checks, planner, exact, options = rounds.checks, rounds.planner, rounds.exact, rounds.options
    missed, solves = rounds.missed(checks), planner.solves
    errors = rounds.unit_errors(missed) if missed.size else {}
    rigorous = _rigorous_units(rounds, errors) if missed.size else []
    head = f"The tolerance {options.tolerance:g} is not confirmed for {rounds.wiring.name!r}"
    notes = [f"{head}: {text}" for text in _shortfalls(rounds, errors, rigorous)]
    builds = {u: _unit_build(each, options.seed) for u, each in planner.refinements.items()}
    used = {unit: built.surrogate for unit, built in builds.items() if unit not in rigorous}
    rounds.installer.install(used, rounds.starts)
    rounds.wiring.unreliable = frozenset() if rigorous else checks.unreliable
    for unit in used:
        unit.formulate_in_pyomo()

    count, beyond = len(checks.scenarios), int((checks.worst > options.tolerance).sum())
    comparisons = [c for built in builds.values() for c in comparisons_of(built).values()]
    validated = sum(len(c.fit.points) + c.failed for c in comparisons)
    whole_plant = (exact.count + rounds.applied_count) * len(builds)
    return FlowsheetBuild(
        name=rounds.wiring.name,
        builds={unit.name: built for unit, built in builds.items()},
        solves=solves,
        tolerance=options.tolerance,
        tolerance_met=not notes,
        error=float(checks.errors.max()),
        violation=float(checks.violations.max()),
        scenarios=count,
        envelope={v.name: (v.lower, v.upper) for v in rounds.envelope.axes},
        fit_errors={u.name: _fit_error(rounds, each) for u, each in planner.refinements.items()},
        history=tuple(rounds.history),
        warnings=(*notes, *filter(None, [exact.nominal.caveat])),
        rigorous=tuple(unit.name for unit in rigorous),
        total_solves=planner.solves + validated + exact.nominal_solves + whole_plant,
        optima=exact.count,
        missed=beyond,
        miss_bound=_miss_bound(rounds, beyond),
        controls={unit.name: planner.trials(unit) for unit in builds},
        unreliable=tuple(sorted(rounds.wiring.unreliable)),
    )


def _miss_bound(rounds: BuildRounds, missed: int) -> float | None:
    """Return Clopper and Pearson's upper bound on the fraction of the envelope that is missed.

    Only fresh random scenarios give one. A corner counts among the misses, but not among the
    trials. A build may validate repeatedly, so each validation gets half of the risk that is left.
    """
    lower, upper = np.reshape([(v.lower, v.upper) for v in rounds.envelope.axes], (-1, 2)).T
    values = rounds.checks.scenarios.values
    tried = int((~((values == lower) | (values == upper)).all(axis=1)).sum())
    if not rounds.is_fresh or tried <= missed:
        return None
    risk = (1 - CONFIDENCE) / 2**rounds.validations
    return float(betaincinv(missed + 1, tried - missed, 1 - risk))


def _rigorous_units(rounds: BuildRounds, errors: dict[Unit, float]) -> list[Unit]:
    """Return the responsible units if the others then meet the tolerance, and otherwise all."""
    units, responsible = list(errors), responsible_units(errors)
    for chosen in dict.fromkeys(
        [frozenset(responsible), frozenset(responsible | {u for u in units if errors[u] > 1})]
    ):
        if len(chosen) < len(units) and not rounds.planner.is_loss_excessive:
            with rounds.installer.validator(rounds.starts, chosen) as validator:
                checks = validator.check(
                    rounds.checked + rounds.checks.scenarios[rounds.missed(rounds.checks)]
                )
            rounds.applied_count += len(checks.scenarios)
            if not rounds.missed(checks).size:
                return [unit for unit in units if unit in chosen]
    return units


def _unit_build(refinement: UnitRefinement, seed: int) -> Build:
    """Return a unit's record, with its errors over its whole domain."""
    surface, surrogate, sampler = (
        refinement.regression.surface,
        refinement.surrogate,
        refinement.sampler,
    )
    prices = dict(zip(surface.layout.responses, refinement.optima.prices[0].tolist()))
    surrogate = replace(surrogate, prices=prices)
    comparisons, notes = compare_fit(surface, surrogate, _UNIT_VALIDATION, seed), []
    if failed := sum(map(len, sampler.failures)):
        notes.append(
            f"{failed} of {sampler.solves} samples of {surrogate.name!r} failed, away from the "
            f"flowsheet's optima. At the first, {sampler.failures[0].failures[0]}. The surrogate "
            "only guesses there."
        )
    validation = replace(summarize_fit(surface, comparisons), warnings=tuple(notes))
    samples, optimum = as_samples(surface, refinement.training), nominal_optimum(surface.engine)
    built = unit_build(replace(surrogate, validation=validation), samples, optimum, comparisons)
    return replace(built, solves=sampler.solves)


def _fit_error(rounds: BuildRounds, refinement: UnitRefinement) -> float:
    """Return the largest sum of a unit's priced errors on the plant, relative to the objective."""
    checks, exact, unit = rounds.checks, rounds.exact, refinement.unit
    rows = np.flatnonzero(np.isfinite(checks.errors))
    if not rows.size:
        return np.inf
    scenarios, outputs = checks.scenarios[rows], refinement.regression.surface.responses
    true = exact.signals(unit, scenarios.values, checks.applied.x[rows])
    fitted = function_of(refinement.surrogate).evaluate(refinement.coordinates.points(true))
    priced = exact.nlp.prices_of(unit, scenarios.optima) * (
        fitted[:, : len(outputs)] - true[:, outputs]
    )
    return float((np.abs(priced).sum(axis=1) / exact.objective_scales(scenarios)).max())


def _shortfalls(
    rounds: BuildRounds, errors: dict[Unit, float], rigorous: list[Unit]
) -> Iterator[str]:
    """Yield the reasons why the tolerance is not confirmed, each as the end of a sentence."""
    if failures := rounds.exact.failures:
        yield (
            f"{len(failures)} of {rounds.exact.count} scenarios have no rigorous optimum, and the "
            f"surrogates only cover the others. {failures[0]} Or narrow the envelope."
        )
    if rigorous:
        row = int(rounds.checks.worst.argmax())
        location = rounds.envelope.describe(rounds.checks.scenarios.values[row]) or "nominal"
        kept = f"The flowsheet keeps {listing(unit.name for unit in rigorous)} rigorous."
        miss, cause = _describe_miss(rounds, row), _describe_cause(rounds, errors)
        yield f"at {location}, {miss} {cause} {kept}"


def _describe_miss(rounds: BuildRounds, row: int) -> str:
    checks, exact = rounds.checks, rounds.exact
    if not checks.is_solved[row]:
        return "no optimum was found on the surrogates."
    if not np.isfinite(checks.errors[row]):
        return "the rigorous plant has no steady state at the surrogates' inputs."
    text = f"the objective is off by {checks.errors[row]:.2g} of its value."
    if checks.violations[row] > checks.errors[row]:
        at = int(checks.applied.indices[row]), int(checks.applied.sides[row])
        name = str(exact.nlp.assembly.row_at(exact.glass_box, *at).identifier)
        text = (
            f"the surrogates' inputs violate {name!r} by {checks.violations[row]:.2g} of its scale."
        )
    if checks.worst[row] <= rounds.options.tolerance:
        text += f" Acceptance needs a margin of {ACCEPTANCE_MARGIN:g}."
    return text


def _describe_cause(rounds: BuildRounds, errors: dict[Unit, float]) -> str:
    if rounds.planner.is_loss_excessive:
        return "That is the loss from the setpoints that you have given: leave those to the build."
    checks, row = rounds.checks, int(rounds.checks.worst.argmax())
    if rounds.exact.has_several_branches and rounds.is_other_optimum(checks)[row]:
        return (
            "The surrogates are accurate there, but the flowsheet has several local optima, and "
            "the searches ended at different ones: bound the inputs to the one that you want, or "
            "narrow the envelope."
        )
    unit = max(errors, key=errors.__getitem__)
    if rounds.planner.solves >= rounds.options.max_solves:
        return (
            f"The fit of {unit.name!r} is the least accurate, and the budget of "
            f"{rounds.options.max_solves} solves ran out: raise max_solves."
        )
    refinement = rounds.planner.refinements[unit]
    if not np.isfinite(errors[unit]):
        cause = f"They lead {unit.name!r} to where it has no steady state"
    elif refinement.regression.has_kinks:
        cause = f"The fit of {unit.name!r} does not follow the kinks in its formulas closely enough"
    else:
        cause = (
            f"More samples stopped improving the fit of {unit.name!r}, which is too nonlinear over "
            f"the range of its {len(refinement.regression.fitted_axes)} axes"
        )
    return f"{cause}: narrow the envelope, or ask for a coarser tolerance."
