"""The whole path from a model to a validated surrogate."""

import logging
from dataclasses import replace
from typing import Any

from surrogate._settings import parse, takes_options
from surrogate.dynamics.plant import growth_rates
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, explained_algebra, unknown, warn
from surrogate.fitting.accuracy import Validation, describe_error
from surrogate.fitting.surrogate import Surrogate, function_of, main_outputs, walls_of
from surrogate.generation import controls, scales
from surrogate.generation.adaptive import build_to_tolerance
from surrogate.generation.correcting import build_on_design
from surrogate.generation.learning import (
    ignored_disturbances,
    is_noisy,
    learnt_if_it_pays,
    within_budget,
)
from surrogate.generation.on_design import plan
from surrogate.generation.options import Keywords, Options
from surrogate.generation.record import Build, comparisons_of
from surrogate.model.declarations import Model, engine_of, require_ranges, unit_engine_of
from surrogate.sampling import designs
from surrogate.sampling.domain import Domain
from surrogate.sampling.runner import Runner, prepare
from surrogate.sampling.samples import (
    contents_of,
    describe_failures,
    describe_infeasible,
    describe_unstable,
    locate,
    subset,
)

_log = logging.getLogger(__name__)
_POOR = 0.05  # of an output's range


@takes_options(Keywords)
def generate(model: Model, *, runner: Runner | None = None, **options: Any) -> Surrogate:
    """A validated surrogate of `model`.

    By default c = H y comes from the exact local method, its setpoints stay at nominal, and a
    cubic B-spline interpolates a grid of the disturbances. A c that proves poor is put right. With
    ``tolerance=1e-5``, c, the samples and the fit are chosen so that no output's error against the
    optimal surface exceeds that share of its range, across kinks too. Where part of the box has no
    solution, its border becomes a limit of the surrogate. `runner` sets where and how solves run.
    """
    return build(model, runner=runner, **options).surrogate


@takes_options(Keywords)
@explained_algebra()
def build(model: Model, *, runner: Runner | None = None, **options: Any) -> Build:
    """Like `generate`, but also returns the samples and all that a report shows."""
    parsed = parse(Options, options)
    check(model, parsed)
    engine, runner = engine_of(model), runner or Runner()
    _log.info("Building a surrogate of %r", model.name)
    with within_budget(engine, parsed.max_calls):
        prepare(runner, engine)
        notes = ignored_disturbances(engine)
        return _build(learnt_if_it_pays(engine, parsed, runner), parsed, runner, notes)


def _build(engine: Engine, parsed: Options, runner: Runner, notes: list[str]) -> Build:
    route = build_on_design if parsed.tolerance is None else build_to_tolerance
    built = route(engine, parsed, runner)
    rates = growth_rates(engine, contents_of(built.samples).solutions.values)
    built = replace(built, samples=replace(built.samples, growth_rates=rates))
    validation = built.surrogate.validation or Validation()
    notes = [*notes, *validation.warnings, *_caveats(engine, built, validation)]
    validation = replace(validation, warnings=tuple(dict.fromkeys(notes)))
    for note in validation.warnings:
        warn(note)
    surrogate = replace(built.surrogate, validation=validation)
    return replace(built, surrogate=surrogate, setup_calls=engine.setup_calls)


def check(model: Model, options: Options) -> None:
    """Everything that can be refused without solving anything."""
    require_ranges(unit_engine_of(model).layout)
    layout = engine_of(model).layout
    controls.check_names(layout, options)
    scales.check_names(layout, options)
    if not layout.responses:
        raise InputError(f"{layout.name!r} has nothing to predict. Call output(...).")
    ranged = [name for name, given in options.setpoints.items() if not isinstance(given, float)]
    if not (layout.disturbances or ranged):
        raise InputError(
            f"{layout.name!r} has nothing to vary. Declare a disturbance or a setpoint range."
        )
    designs.check_size(options.validation or 1)
    for name in options.tolerance if isinstance(options.tolerance, dict) else ():
        if name not in layout.responses:
            raise unknown(f"output of {layout.name!r}:", name, layout.responses)
    if options.tolerance is None and options.active_set == "hold":
        axes = (*layout.disturbances, *(Variable(name, 0, 0, 1) for name in ranged))
        plan(engine_of(model), Domain(axes), options)


def _caveats(engine: Engine, built: Build, validation: Validation) -> list[str]:
    name, status, notes = built.surrogate.name, built.samples.status, []
    notes += _describe_walls(built)
    inside = subset(built.samples, ~function_of(built.surrogate).is_beyond(built.samples.points))
    if "failed" in inside.status:
        notes.append(
            f"{describe_failures(inside)} They were left out, so the surrogate only guesses there."
        )
    if "infeasible" in status:
        notes.append(describe_infeasible(built.samples))
    if unstable := describe_unstable(built.samples):
        notes.append(unstable)
    if failed := sum(errors.failed for errors in validation.sets.values()):
        notes.append(
            f"{failed} validation points of {name!r} could not be solved, and its error figures do "
            f"not cover them.{_first_failure(built)} Narrow the ranges, or ask for a tolerance "
            "with c left open."
        )
    if validation.tolerance is None and not validation.warnings:
        notes += _poor_outputs(engine, built.surrogate, validation)
    return notes


def _first_failure(built: Build) -> str:
    reasons = (reason for c in comparisons_of(built).values() for reason in c.optima.failures)
    return next((f" At the first, {reason}." for reason in reasons if reason), "")


def _describe_walls(built: Build) -> list[str]:
    surrogate, samples, notes = built.surrogate, built.samples, []
    if not (walls := walls_of(surrogate)):
        return []
    distances = function_of(surrogate).evaluate(samples.points)[:, -len(walls) :]
    for wall, beyond in zip(walls, distances.T > 0):
        place = f" {locate(samples.axes, samples.points, beyond)}" if beyond.any() else ""
        notes.append(
            f"{surrogate.name!r} leaves out the part of its box{place}: there, {wall.reason}. The "
            f"border is its limit {wall.name!r}. `predict` refuses points beyond it, and "
            "optimizers stay inside."
        )
    return notes


def _poor_outputs(engine: Engine, surrogate: Surrogate, validation: Validation) -> list[str]:
    """A note on the worst output, if it is far off."""
    shares = {}
    for output in main_outputs(surrogate):
        error = validation.largest(output.name) or 0.0
        if validation.is_constant(output.name):
            column = engine.layout.responses[output.name].column
            size = max(engine.nominal.scales[column], engine.resolution[column] / _POOR)
            error /= size
        shares[output] = error
    worst = max(shares, key=shares.__getitem__)
    if shares[worst] <= _POOR:
        return []
    figure = f"{100 * shares[worst]:.3g} % of its range"
    if validation.is_constant(worst.name):
        figure = describe_error(validation, worst.name, worst.unit)
    note = (
        f"The largest error in {worst.name!r} of {surrogate.name!r} is {figure}. If that matters, "
        "ask for a tolerance, or use more measurements or points."
    )
    if is_noisy(engine):
        note += (
            f" The simulator's own noise, up to {engine.accuracy:.1g} of a result, may be the "
            "cause: tighten its tolerance, and pass more digits to it and from it."
        )
    return [note]
