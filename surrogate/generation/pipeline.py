"""The whole path from a model to a validated surrogate."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate._settings import parse, takes_options
from surrogate.dynamics.closed_loop_dae import growth_rates
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, explained_algebra, unknown, warn
from surrogate.fitting.accuracy import Validation
from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.caveats import caveats_of
from surrogate.generation.control_structure import controlled_variables as controls
from surrogate.generation.options import Keywords, Options
from surrogate.generation.record import Build
from surrogate.generation.refinement import log_transforms
from surrogate.generation.refinement.active_learning import (
    ignored_disturbances,
    learnt_if_it_pays,
    within_budget,
)
from surrogate.generation.refinement.fixed_design import plan
from surrogate.generation.refinement.loop import build_to_tolerance
from surrogate.generation.refinement.self_correction import build_on_design
from surrogate.model.declarations import Model, engine_of, require_ranges, unit_engine_of
from surrogate.sampling import designs
from surrogate.sampling.domain import Domain
from surrogate.sampling.runner import Runner, prepare
from surrogate.sampling.samples import (
    contents_of,
)

_log = logging.getLogger(__name__)
_VERIFIED_SAMPLES = 5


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
    solutions = contents_of(built.samples).solutions
    solved = solutions.values[solutions.solved]
    for values in np.random.default_rng(0).permutation(solved)[:_VERIFIED_SAMPLES]:
        engine.verify(values)
    rates = growth_rates(engine, solutions.values)
    built = replace(built, samples=replace(built.samples, growth_rates=rates))
    validation = built.surrogate.validation or Validation()
    notes = [*notes, *validation.warnings, *caveats_of(engine, built, validation)]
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
    log_transforms.check_names(layout, options)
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
