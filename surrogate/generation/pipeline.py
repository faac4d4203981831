"""The pipeline from a model to a validated surrogate: `generate` and `build`."""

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
from surrogate.generation.control_structure.controlled_variables import check_names
from surrogate.generation.options import Keywords, Options
from surrogate.generation.record import Build
from surrogate.generation.refinement.active_learning import (
    choose_engine,
    describe_ignored_disturbances,
    limit_calls,
)
from surrogate.generation.refinement.adaptive_sampling import build_to_tolerance
from surrogate.generation.refinement.fixed_design import plan_sampling
from surrogate.generation.refinement.log_transforms import check_logarithmic_names
from surrogate.generation.refinement.structure_correction import build_on_design
from surrogate.model.declarations import Model, engine_of, require_ranges, unit_engine_of
from surrogate.sampling import designs
from surrogate.sampling.domain import Domain
from surrogate.sampling.runner import Runner, prepare
from surrogate.sampling.samples import contents_of

_log = logging.getLogger(__name__)
_VERIFIED_SAMPLES = 5


@takes_options(Keywords)
def generate(model: Model, *, runner: Runner | None = None, **options: Any) -> Surrogate:
    """Return a validated surrogate of a model, with self-optimizing controlled variables.

    By default c = H y comes from the exact local method, the setpoints stay at their nominal
    values, and a cubic B-spline interpolates a grid of the disturbances. If c has a large loss or
    cannot be held, c is corrected. With ``tolerance=1e-5``, c, the samples and the fit are chosen
    so that no output's error against the optimal surface exceeds that fraction of its range, across
    kinks too. If part of the domain has no solution, the feasibility boundary becomes a limit of
    the surrogate.

    Parameters
    ----------
    model
        A `Submodel`, a `BlackBox` or the result of `from_pyomo`.
    runner
        Where solves run and are recorded. By default all local cores, with no journal.
    **options
        See the list below.

    Returns
    -------
    Surrogate
        The fit, with its errors and warnings in `validation`. A tolerance that is not met gives a
        `SurrogateWarning` and the best result, not an exception.

    Raises
    ------
    InputError
        If the model or an option is invalid, or `max_solves` is too small to start.
    SolveError
        If there is no nominal optimum, or too few runs are allowed to find it. Its subclass
        `SamplingError` is raised if failed samples prevent a fit.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> model = Submodel("mixer")
    >>> u = model.input("u", guess=0)
    >>> d = model.disturbance("d", nominal=1, bounds=(0, 2))
    >>> model.minimize((u - 2 * d) ** 2 + u**2)
    >>> surrogate = generate(model)
    >>> surrogate.predict({"d": [0.5, 1.5]})["u"].round(3).tolist()  # the optimum is u = d
    [0.5, 1.5]
    """
    return build(model, runner=runner, **options).surrogate


@takes_options(Keywords)
@explained_algebra()
def build(model: Model, *, runner: Runner | None = None, **options: Any) -> Build:
    """Generate a surrogate, and return it together with its samples and its history.

    Parameters
    ----------
    model, runner, **options
        As for `generate`.

    Returns
    -------
    Build
        The surrogate, its samples, the nominal optimum and the number of solves.

    Raises
    ------
    InputError, SolveError
        As for `generate`.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> model = Submodel("mixer")
    >>> u = model.input("u", guess=0)
    >>> d = model.disturbance("d", nominal=1, bounds=(0, 2))
    >>> model.measurement("total", u + d, noise=0.01)
    >>> model.minimize((u - 2 * d) ** 2 + u**2)
    >>> built = build(model, points=4, validation=0)
    >>> len(built.samples), set(built.samples.status)
    (4, {'converged'})
    >>> built.surrogate.description
    'B-spline of 4 coefficients, degree 3'
    """
    parsed = parse(Options, options)
    check_options(model, parsed)
    engine, runner = engine_of(model), runner or Runner()
    _log.info("Building a surrogate of %r", model.name)
    with limit_calls(engine, parsed.max_calls):
        prepare(runner, engine)
        notes = describe_ignored_disturbances(engine)
        return _build(choose_engine(engine, parsed, runner), parsed, runner, notes)


def _build(engine: Engine, options: Options, runner: Runner, notes: list[str]) -> Build:
    route = build_on_design if options.tolerance is None else build_to_tolerance
    built = route(engine, options, runner)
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


def check_options(model: Model, options: Options) -> None:
    """Raise an InputError for every mistake that can be found without solving the model."""
    require_ranges(unit_engine_of(model).layout)
    layout = engine_of(model).layout
    check_names(layout, options)
    check_logarithmic_names(layout, options)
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
        plan_sampling(engine_of(model), Domain(axes), options)
