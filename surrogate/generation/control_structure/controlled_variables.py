"""Self-optimizing control (SOC): the choice of controlled variables c = H y for a model.

Constraints that are active at the optimum are kept active, and c = H y takes the remaining degrees
of freedom (Straus and Skogestad, section 3). A constraint that is active in only part of the domain
cannot be kept active, so on request its value becomes a setpoint instead.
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
from surrogate.generation.control_structure.combination import (
    Combination,
    candidate_indices,
    combine,
)
from surrogate.generation.control_structure.loss_models import loss_model
from surrogate.generation.control_structure.scenarios import solve_scenarios
from surrogate.generation.control_structure.setpoints import (
    CandidateMeasurements,
    ControlDraft,
    apply_given_setpoints,
    draft_controlled_variables,
    mark_real_ends,
    setpoint_name,
)
from surrogate.generation.options import ControlKeywords, ControlOptions
from surrogate.model.declarations import Model, engine_of, require_ranges
from surrogate.sampling.runner import Runner
from surrogate.soc.controlled import ControlledVariables
from surrogate.soc.losses import GlobalModel, require_control

_RANGE_PADDING = 0.05  # fraction of the optima's range, on either side
_MIN_PADDING = 1e-3  # fraction of a signal's scale


@takes_options(ControlKeywords)
@explained_algebra()
def controlled_variables(
    model: Model, *, runner: Runner | None = None, **options: Any
) -> ControlledVariables:
    """Choose the controlled variables c = H y of a model, without building a surrogate.

    Parameters
    ----------
    model
        A `Submodel`, a `BlackBox` or the result of `from_pyomo`.
    runner
        Where the optima of global SOC are solved and recorded.
    **options
        The options of `generate` that concern c. See the list below.

    Returns
    -------
    ControlledVariables
        H, the setpoints, the active constraints and the estimated loss.

    Raises
    ------
    InputError
        If the model or an option is invalid, or the measurements cannot control the inputs.
    SolveError
        If there is no optimum at the nominal point, or in a scenario that is needed.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> model = Submodel("mixer")
    >>> u = model.input("u", guess=0)
    >>> d = model.disturbance("d", nominal=1, bounds=(0, 2))
    >>> model.measurement("total", u + d, noise=0.01)
    >>> model.minimize((u - 2 * d) ** 2 + u**2)
    >>> c = controlled_variables(model)
    >>> c.method, c.H.shape
    ('exact-local', (1, 1))
    >>> [setpoint.name for setpoint in c.setpoints]
    ['total_sp']
    """
    engine, parsed = engine_of(model), parse(ControlOptions, options)
    require_ranges(engine.layout)
    check_names(engine.layout, parsed)
    return choose_controlled_variables(
        engine, parsed, solve_scenarios(engine, parsed, runner or Runner())
    )


def check_names(layout: Layout, options: ControlOptions) -> None:
    """Raise an InputError for unknown or repeated names in the options, before any solve."""
    names = candidate_names(layout, options)
    layout.columns(names)
    if len(set(names)) < len(names):
        raise InputError(f"A measurement is listed twice in {listing(names)}. List each once.")
    grouped = [name for group in options.groups for name in group.measurements]
    candidate_indices(
        [*options.forced, *options.forbidden, *(options.prices or ()), *grouped], names
    )
    if isinstance(options.noise, dict):
        layout.columns(list(options.noise))
    inputs = [v.name for v in layout.inputs]
    sized = list(options.size) if isinstance(options.size, dict) else []
    for name in [*(options.blocks or ()), *sized]:
        if name not in inputs:
            raise unknown(f"input of {layout.name!r}:", name, inputs)


def candidate_names(layout: Layout, options: ControlOptions) -> list[str]:
    """Return the names of the measurements that H may use."""
    if options.blocks:
        return list(dict.fromkeys(name for block in options.blocks.values() for name in block))
    if options.controlled == "inputs":
        return [v.name for v in layout.inputs]
    return list(options.controlled or options.measurements or layout.candidates)


def possible_setpoint_axes(layout: Layout, options: ControlOptions) -> list[str]:
    """Return the names of the setpoints that may get a range, before c has been chosen."""
    signals = []
    if options.active_set == "setpoints":
        signals = [
            *(v.name for v in layout.inputs),
            *map(layout.limit_signal, range(len(layout.limits))),
        ]
    return [*options.setpoints, *map(setpoint_name, signals)]


def choose_controlled_variables(
    engine: Engine, options: ControlOptions, optima: Solutions | None
) -> ControlledVariables:
    """Choose c by global SOC if there are `optima`, and otherwise from the nominal derivatives."""
    layout = engine.layout
    if options.method == "optimal":
        return ControlledVariables("optimal", held=layout.limit_names(engine.nominal.active))
    if options.active_set == "setpoints" and optima is not None:
        draft = _design_across_active_sets(engine, options, optima)
    else:
        draft = _design_for_active_set(engine, options, optima, engine.nominal.active)
    taken = {v.name for v in layout.disturbances}
    if clash := [v.name for v in draft.controlled.setpoints if v.name in taken]:
        raise InputError(f"The disturbance {listing(clash)} has a setpoint's name. Rename it.")
    return mark_real_ends(layout, apply_given_setpoints(draft, options.setpoints))


def _design_for_active_set(
    engine: Engine,
    options: ControlOptions,
    optima: Solutions | None,
    active: ActiveSet,
    *,
    extra_candidates: Sequence[str] = (),
) -> ControlDraft:
    """Choose c for the degrees of freedom that the `active` constraints leave."""
    layout = engine.layout
    if _uses_all_inputs(layout, options):
        active = ()
    prefer = [i for i, v in enumerate(layout.inputs) if v.name in (options.blocks or ())]
    derivatives = engine.reduced_derivatives(active, prefer)
    inputs = [layout.inputs[i].name for i in derivatives.free]
    if _count_given_rows(options) not in (0, len(inputs)):
        raise InputError(
            f"c has {_count_given_rows(options)} rows, but {layout.name!r} has {len(inputs)} free "
            f"inputs (active constraints: {listing(layout.limit_names(active))}). Give one row "
            "for each."
        )
    if not inputs:
        return ControlDraft(ControlledVariables("no freedom", held=layout.limit_names(active)), {})

    names = list(dict.fromkeys([*candidate_names(layout, options), *extra_candidates]))
    if options.controlled == "inputs":
        names = inputs
    require_finite_gains(layout, derivatives, names)
    model = None
    if active == engine.nominal.active or optima is not None:
        model = loss_model(engine, options, optima, derivatives, names)
    nominal = engine.nominal.values[layout.columns(names)]
    centre = model.centre if isinstance(model, GlobalModel) else nominal
    candidates = CandidateMeasurements(layout, names, centre, active, derivatives, model)
    if options.H or options.controlled:
        return draft_controlled_variables(
            _given_combination(options, candidates), candidates, "given"
        )
    assert model is not None
    method = "global" if optima is not None else options.method or "exact-local"
    return draft_controlled_variables(combine(model, names, inputs, options), candidates, method)


def _count_given_rows(options: ControlOptions) -> int:
    """Return the number of controlled variables that the user has given."""
    if options.H:
        return len(options.H)
    return len(options.controlled) if isinstance(options.controlled, list) else 0


def _uses_all_inputs(layout: Layout, options: ControlOptions) -> bool:
    """Return True if the user's own c leaves no input to keep a constraint active."""
    if options.controlled == "inputs":
        return all(setpoint_name(v.name) in options.setpoints for v in layout.inputs)
    return _count_given_rows(options) == len(layout.inputs)


def _given_combination(options: ControlOptions, candidates: CandidateMeasurements) -> Combination:
    names = candidates.names
    if options.H and {len(row) for row in options.H} != {len(names)}:
        raise InputError(f"Each row of H needs a coefficient for each of {listing(names)}.")
    H = np.array(options.H) if options.H else np.eye(len(names))
    require_control(H, candidates.derivatives.Gs[candidates.layout.columns(names)])
    return Combination(H)


def _design_across_active_sets(
    engine: Engine, options: ControlOptions, optima: Solutions
) -> ControlDraft:
    """Make a setpoint, ranging up to its bound, of each constraint that is not always active.

    The response is then smooth on both sides of the active-set change, and no setpoint in range is
    infeasible. If the constraints outnumber the inputs, they cannot all be set, and the inputs are
    gridded instead.
    """
    layout = engine.layout
    sets = [set(active) for active in (*optima.active, engine.nominal.active)]
    always_active, ever_active = (
        tuple(sorted(set.intersection(*sets))),
        tuple(sorted(set.union(*sets))),
    )
    limited_signals = set(layout.limit_columns[list(ever_active)])
    if len(ever_active) > len(layout.inputs) or len(limited_signals) < len(ever_active):
        names = [layout.inputs[i].name for i in engine.reduced_derivatives(always_active).free]
        draft = ControlDraft(ControlledVariables("gridded inputs"), {})
        method = "gridded inputs"
    else:
        names = [layout.limit_signal(j) for j in ever_active if j not in always_active]
        draft = _design_for_active_set(engine, options, optima, ever_active, extra_candidates=names)
        method = "global" if draft.controlled.setpoints else "limits as setpoints"

    rest, chosen = (
        draft.controlled,
        [_setpoint_covering_optima(engine, optima, name) for name in names],
    )
    measurements = list(dict.fromkeys([*names, *rest.measurements]))
    H = np.zeros((len(chosen) + len(rest.setpoints), len(measurements)))
    H[: len(chosen), : len(chosen)] = np.eye(len(chosen))
    H[len(chosen) :, candidate_indices(rest.measurements, measurements)] = rest.H
    controlled = replace(
        rest,
        method=method,
        measurements=tuple(measurements),
        coefficients=tuple(map(tuple, H.tolist())),
        setpoints=(*chosen, *rest.setpoints),
        held=layout.limit_names(always_active),
        chosen=tuple(v.name for v in chosen),
    )
    return ControlDraft(controlled, draft.second_derivatives)


def _setpoint_covering_optima(engine: Engine, optima: Solutions, name: str) -> Variable:
    """Return a setpoint for the signal `name` that covers its optimal values, within its limits."""
    (column,) = engine.layout.columns([name])
    nominal = engine.nominal.values[column]
    values = np.append(optima.values[:, column], nominal)
    padding = _RANGE_PADDING * np.ptp(values) or _MIN_PADDING * engine.nominal.scales[column]
    limits = [limit for limit in engine.layout.limits if limit.column == column]
    lower = max([values.min() - padding, *(limit.bound for limit in limits if limit.sign < 0)])
    upper = min([values.max() + padding, *(limit.bound for limit in limits if limit.sign > 0)])
    return Variable(
        setpoint_name(name), float(np.clip(nominal, lower, upper)), float(lower), float(upper)
    )
