"""From a model and options to its controlled variables.

Limits that bind at the optimum are held at their bounds, and c = H y takes up the freedom that is
left (Straus and Skogestad, section 3). A limit that binds only in places cannot be held, so on
request its value becomes a setpoint instead.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate._settings import parse, takes_options
from surrogate.engines.engine import Engine, require_finite_gains
from surrogate.engines.layout import Layout, Variable
from surrogate.engines.solutions import ActiveSet, Solutions
from surrogate.errors import InputError, explained_algebra, listing, unknown
from surrogate.generation.control_structure.combination import Combination, combine, positions
from surrogate.generation.control_structure.loss_models import loss_model
from surrogate.generation.control_structure.scenarios import solve_scenarios
from surrogate.generation.control_structure.setpoints import (
    Candidates,
    Draft,
    draft_from,
    with_given_setpoints,
    with_real_ends,
)
from surrogate.generation.options import ControlKeywords, ControlOptions
from surrogate.model.declarations import Model, engine_of, require_ranges
from surrogate.sampling.runner import Runner
from surrogate.soc.controlled import ControlledVariables
from surrogate.soc.losses import GlobalModel, require_control

_RANGE_PADDING = 0.05  # of the optima's range, on either side
_LEAST_PADDING = 1e-3  # of a signal's size


@takes_options(ControlKeywords)
@explained_algebra()
def controlled_variables(
    model: Model, *, runner: Runner | None = None, **options: Any
) -> ControlledVariables:
    """Choose c for a model. The options are those of `generate` that concern c."""
    engine, parsed = engine_of(model), parse(ControlOptions, options)
    require_ranges(engine.layout)
    check_names(engine.layout, parsed)
    return design(engine, parsed, solve_scenarios(engine, parsed, runner or Runner()))


def check_names(layout: Layout, options: ControlOptions) -> None:
    """Catch misspelt names before anything is solved."""
    names = candidate_names(layout, options)
    layout.columns(names)
    if len(set(names)) < len(names):
        raise InputError(f"A measurement is listed twice in {listing(names)}. List each once.")
    grouped = [name for group in options.groups for name in group.measurements]
    positions([*options.forced, *options.forbidden, *(options.prices or ()), *grouped], names)
    if isinstance(options.noise, dict):
        layout.columns(list(options.noise))
    inputs = [v.name for v in layout.inputs]
    sized = list(options.size) if isinstance(options.size, dict) else []
    for name in [*(options.blocks or ()), *sized]:
        if name not in inputs:
            raise unknown(f"input of {layout.name!r}:", name, inputs)


def candidate_names(layout: Layout, options: ControlOptions) -> list[str]:
    if options.blocks:
        return list(dict.fromkeys(name for block in options.blocks.values() for name in block))
    if options.controlled == "inputs":
        return [v.name for v in layout.inputs]
    return list(options.controlled or options.measurements or layout.candidates)


def design(
    engine: Engine, options: ControlOptions, optima: Solutions | None
) -> ControlledVariables:
    """By global SOC if there are `optima`, and otherwise from the nominal derivatives."""
    layout = engine.layout
    if options.method == "optimal":
        return ControlledVariables("optimal", held=layout.limit_names(engine.nominal.active))
    if options.active_set == "setpoints" and optima is not None:
        draft = _across_active_sets(engine, options, optima)
    else:
        draft = _with_limits_held(engine, options, optima, engine.nominal.active)
    taken = {v.name for v in layout.disturbances}
    if clash := [v.name for v in draft.controlled.setpoints if v.name in taken]:
        raise InputError(f"The disturbance {listing(clash)} has a setpoint's name. Rename it.")
    return with_real_ends(layout, with_given_setpoints(draft, options.setpoints))


def _with_limits_held(
    engine: Engine,
    options: ControlOptions,
    optima: Solutions | None,
    held: ActiveSet,
    *,
    also_offered: Sequence[str] = (),
) -> Draft:
    """c for the freedom that `held` leaves."""
    layout = engine.layout
    if _takes_all_freedom(layout, options):
        held = ()
    prefer = [i for i, v in enumerate(layout.inputs) if v.name in (options.blocks or ())]
    local = engine.expand(held, prefer)
    inputs = [layout.inputs[i].name for i in local.free]
    if _own_rows(options) not in (0, len(inputs)):
        raise InputError(
            f"c has {_own_rows(options)} rows, but {layout.name!r} has {len(inputs)} free inputs "
            f"(active limits: {listing(layout.limit_names(held))}). Give one row for each."
        )
    if not inputs:
        return Draft(ControlledVariables("no freedom", held=layout.limit_names(held)), {})

    names = list(dict.fromkeys([*candidate_names(layout, options), *also_offered]))
    if options.controlled == "inputs":
        names = inputs
    require_finite_gains(layout, local, names)
    model = None
    if held == engine.nominal.active or optima is not None:
        model = loss_model(engine, options, optima, local, names)
    nominal = engine.nominal.values[layout.columns(names)]
    centre = model.centre if isinstance(model, GlobalModel) else nominal
    candidates = Candidates(layout, names, centre, held, local, model)
    if options.H or options.controlled:
        return draft_from(_given_combination(options, candidates), candidates, "given")
    assert model is not None
    method = "global" if optima is not None else options.method or "exact-local"
    return draft_from(combine(model, names, inputs, options), candidates, method)


def _own_rows(options: ControlOptions) -> int:
    """How many c the user has listed."""
    if options.H:
        return len(options.H)
    return len(options.controlled) if isinstance(options.controlled, list) else 0


def _takes_all_freedom(layout: Layout, options: ControlOptions) -> bool:
    """Whether the user's own c leaves no input over to hold a limit with."""
    if options.controlled == "inputs":
        return all(f"{v.name}_sp" in options.setpoints for v in layout.inputs)
    return _own_rows(options) == len(layout.inputs)


def _given_combination(options: ControlOptions, candidates: Candidates) -> Combination:
    names = candidates.names
    if options.H and {len(row) for row in options.H} != {len(names)}:
        raise InputError(f"Each row of H needs a coefficient for each of {listing(names)}.")
    H = np.array(options.H) if options.H else np.eye(len(names))
    require_control(H, candidates.local.Gs[candidates.layout.columns(names)])
    return Combination(H)


def _across_active_sets(engine: Engine, options: ControlOptions, optima: Solutions) -> Draft:
    """Make each limit that binds only in places a setpoint, ranging up to its bound.

    The response is then smooth on both sides of the change, and no setpoint in range is infeasible.
    If the limits outnumber the inputs they cannot all be set, and the inputs are gridded instead.
    """
    layout = engine.layout
    sets = [set(active) for active in (*optima.active, engine.nominal.active)]
    always, ever = tuple(sorted(set.intersection(*sets))), tuple(sorted(set.union(*sets)))
    limited_signals = set(layout.limit_columns[list(ever)])
    if len(ever) > len(layout.inputs) or len(limited_signals) < len(ever):
        names = [layout.inputs[i].name for i in engine.expand(always).free]
        draft = Draft(ControlledVariables("gridded inputs"), {})
        method = "gridded inputs"
    else:
        names = [layout.limit_signal(j) for j in ever if j not in always]
        draft = _with_limits_held(engine, options, optima, ever, also_offered=names)
        method = "global" if draft.controlled.setpoints else "limits as setpoints"

    rest, chosen = draft.controlled, [_range_of_optima(engine, optima, name) for name in names]
    measurements = list(dict.fromkeys([*names, *rest.measurements]))
    H = np.zeros((len(chosen) + len(rest.setpoints), len(measurements)))
    H[: len(chosen), : len(chosen)] = np.eye(len(chosen))
    H[len(chosen) :, positions(rest.measurements, measurements)] = rest.H
    controlled = replace(
        rest,
        method=method,
        measurements=tuple(measurements),
        coefficients=tuple(map(tuple, H.tolist())),
        setpoints=(*chosen, *rest.setpoints),
        held=layout.limit_names(always),
        chosen=tuple(v.name for v in chosen),
    )
    return Draft(controlled, draft.curvature)


def _range_of_optima(engine: Engine, optima: Solutions, name: str) -> Variable:
    """A setpoint for the signal `name` that covers its optimal values, within its limits."""
    (column,) = engine.layout.columns([name])
    nominal = engine.nominal.values[column]
    values = np.append(optima.values[:, column], nominal)
    padding = _RANGE_PADDING * np.ptp(values) or _LEAST_PADDING * engine.nominal.scales[column]
    limits = [limit for limit in engine.layout.limits if limit.column == column]
    lower = max([values.min() - padding, *(limit.bound for limit in limits if limit.sign < 0)])
    upper = min([values.max() + padding, *(limit.bound for limit in limits if limit.sign > 0)])
    return Variable(f"{name}_sp", float(np.clip(nominal, lower, upper)), float(lower), float(upper))
