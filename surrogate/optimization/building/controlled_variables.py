"""A unit's c, by self-optimizing control on the cost that its flowsheet implies.

The multipliers of the connections say what each of a unit's outputs is worth. With those prices as
its local cost, the unit on its own is stationary at the flowsheet's optimum, as in dual
decomposition (Lasdon, 1970). That cost gives Juu, and the flowsheet's optima over the envelope show
how the measurements should vary, which is all that global SOC needs (Ye, Cao and Yuan, 2015).
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, qr

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ROUND_OFF
from surrogate.engines.active_constraints import active_constraints
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Layout, Variable
from surrogate.engines.operating_point import OperatingPoint
from surrogate.engines.solutions import ActiveSet, Solutions
from surrogate.engines.unit_solver import TaylorModel, signal_sizes, variable_sizes
from surrogate.errors import InputError
from surrogate.generation.control_structure.controlled_variables import design
from surrogate.generation.options import STRUCTURE, ControlOptions
from surrogate.generation.refinement.active_learning import is_noisy
from surrogate.numerics.linalg.factorization import independent_rows
from surrogate.numerics.scaling import typical_changes
from surrogate.optimization.building.ranges import CONSTANT
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.search import RigorousOptimum
from surrogate.soc.controlled import ControlledVariables

_PARALLEL = 1e-4  # the angle within which two limits are one to the inputs


def is_open(options: ControlOptions) -> bool:
    """Whether the user has left the choice of c to the build."""
    return not options.changed("controlled", "H", "measurements", "method", "setpoints", *STRUCTURE)


def choose_c(
    member: Unit, optima: Sequence[RigorousOptimum], *, plain: bool = False
) -> tuple[OperatingPoint, ControlledVariables]:
    """The first of the `optima` is the nominal one. Limits that bind in all of them are held.

    With `plain`, or where the local cost has no minimum, c is just the inputs that are left. So it
    is for a noisy simulator: a combination can only be held to within its noise, so the inputs that
    the surrogate states would not be those that a trial confirms.
    """
    assert member.engine is not None and member.options is not None
    layout, sites = member.layout, [optimum.sites[member] for optimum in optima]
    binding = [_active_set(member, optimum) for optimum in optima]
    always = _holdable(layout, sites[0], sorted(set.intersection(*map(set, binding))))
    values = np.array([site.values for site in sites])
    inlets = _without_round_off(layout, values)
    site = replace(sites[0], values=values[0])
    anchor = OperatingPoint(site, _spanning(layout, inlets), _cost(member, optima[0]), always)
    if not layout.inputs:
        return anchor, ControlledVariables("no freedom")

    options, engine = member.options, member.engine.anchored(anchor)
    has_minimum = anchor.has_minimum(layout)
    is_ours = is_open(options)
    if is_ours and (plain or not has_minimum or is_noisy(engine)):
        options, is_ours = options.model_copy(update={"controlled": "inputs"}), False
    elif is_ours:
        options = options.model_copy(update={"measurements": _telling(layout, values)})
    is_local = options.method in ("exact-local", "null-space")
    is_local |= options.method is None and layout.cost is not None
    found = Solutions(inlets, values, ("",) * len(sites), tuple(binding))
    controlled = _with_switching_limits(engine, options, found) if is_ours else None
    controlled = controlled or design(engine, options, None if is_local else found)
    if not has_minimum:  # the losses are then in no cost's units
        controlled = replace(controlled, average_loss=None, worst_loss=None)
    return anchor, controlled


def with_plain_axes(
    layout: Layout,
    anchor: OperatingPoint,
    controlled: ControlledVariables,
    released: Collection[int],
) -> ControlledVariables:
    """With single variables, as a rule real inputs, in place of the `released` combinations.

    Those were chosen to stay the same from one optimum to the next. As a decision that is the worst
    kind: the flowsheet can move far while it hardly changes.
    """
    site, count, H = anchor.site, len(layout.inputs), controlled.H
    replaced = [k for k in sorted(released) if np.count_nonzero(H[k]) > 1]
    if not replaced:
        return controlled
    own = list(site.coordinates[:count])
    rows = np.delete(layout.combine(H, controlled.measurements), replaced, axis=0)
    held = site.slopes[layout.limit_columns[list(layout.limit_indices(controlled.held))]]
    sizes = variable_sizes(layout, site.values)[own]
    gains = np.vstack([rows @ site.slopes, held])[:, :count] * sizes
    lengths = positive_or(np.linalg.norm(gains, axis=1, keepdims=True))
    free = null_space(gains / lengths) if len(gains) else np.eye(count)
    chosen = sorted(qr(free.T, mode="r", pivoting=True)[1][: len(replaced)])
    variables = [(layout.inputs + layout.states)[own[k]] for k in chosen]
    if layout.columns([v.name for v in variables]) != [own[k] for k in chosen]:
        return controlled  # a measurement has taken the variable's name

    names = list(dict.fromkeys([*controlled.measurements, *(v.name for v in variables)]))
    H, setpoints = np.pad(H, [(0, 0), (0, len(names) - H.shape[1])]), list(controlled.setpoints)
    for k, v in zip(replaced, variables):
        H[k] = np.eye(len(names))[names.index(v.name)]
        setpoints[k] = replace(v, name=f"{v.name}_sp")
    used = np.flatnonzero(H.any(axis=0)).tolist()
    return replace(
        controlled,
        method=controlled.method if len(replaced) < len(H) else "given",
        measurements=tuple(names[k] for k in used),
        coefficients=tuple(map(tuple, H[:, used].tolist())),
        setpoints=tuple(setpoints),
        average_loss=None,
        worst_loss=None,
    )


def _telling(layout: Layout, values: Array) -> list[str]:
    """The candidates for c, less the inlets that never move and whatever is a mere trace.

    A surrogate takes such an inlet as constant. But c weighs each signal by its own size, so a
    trace of 1e-9 that doubles would move the real inputs without the surrogate's knowing.
    """
    least = CONSTANT * variable_sizes(layout, values[0])
    variables = values[:, : len(least)]
    first_state, first_inlet = len(layout.inputs), len(layout.inputs + layout.states)
    is_mute = np.abs(variables).max(axis=0) <= least
    is_mute[:first_state] = False
    is_mute[first_inlet:] |= (np.ptp(variables, axis=0) <= least)[first_inlet:]
    mute, names = set(np.flatnonzero(is_mute).tolist()), layout.candidates
    return [n for n, column in zip(names, layout.columns(names)) if column not in mute] or names


def _cost(member: Unit, optimum: RigorousOptimum) -> Array:
    """The weight of each signal: the unit's own cost if it has one, or else its outputs' prices."""
    layout = member.layout
    weights = np.zeros(layout.width)
    if layout.cost is not None:
        weights[layout.cost] = 1.0
    else:
        columns = [signal.column for signal in layout.responses.values()]
        np.add.at(weights, columns, optimum.prices[member])
    return weights


def _with_switching_limits(
    engine: Engine, options: ControlOptions, optima: Solutions
) -> ControlledVariables | None:
    """A limit that binds in some scenarios only becomes a setpoint, if the inputs can set it."""
    always = set(engine.nominal.active)
    if all(set(active) <= always for active in optima.active):
        return None
    try:
        return design(engine, options.model_copy(update={"active_set": "setpoints"}), optima)
    except InputError:
        return None


def _active_set(member: Unit, optimum: RigorousOptimum) -> ActiveSet:
    """Return the unit's limits that its inputs keep active, at the prices of its outputs."""
    layout, site = member.layout, optimum.sites[member]
    count, prices = len(layout.inputs), optimum.prices[member]
    scales = variable_sizes(layout, site.values)[list(site.coordinates[:count])]
    jacobian = site.slopes[:, :count] * scales
    outputs = [signal.column for signal in layout.responses.values()]
    hessians = site.curvatures[outputs, :count, :count]
    terms = np.abs(prices) @ typical_changes(site.slopes[outputs, :count], hessians, scales)
    gradient = prices @ jacobian[outputs] / positive_or(terms)
    signal_scales = signal_sizes(layout, site)
    return active_constraints(
        layout, site.values, jacobian, gradient, scales=signal_scales, noise=site.noise
    )


def _holdable(layout: Layout, site: TaylorModel, limits: Sequence[int]) -> ActiveSet:
    """As many as the inputs can hold together. The flowsheet's optimizer meets the others."""
    gains = _gains(layout, site)[list(limits), : len(layout.inputs)]
    directions = gains / np.linalg.norm(gains, axis=1, keepdims=True)
    return tuple(limits[k] for k in independent_rows(directions, _PARALLEL))


def _gains(layout: Layout, site: TaylorModel) -> Array:
    """Of the limited signals in the site's coordinates, by size."""
    widths = variable_sizes(layout, site.values)[list(site.coordinates)]
    sizes = signal_sizes(layout, site)[layout.limit_columns]
    return site.slopes[layout.limit_columns] * widths / sizes[:, None]


def _without_round_off(layout: Layout, values: Array) -> Array:
    """The inlets among the signals' `values`, which are cleaned in place.

    An inlet of 1e-38 that should be zero would get a size to match, and a huge weight in c.
    """
    first = len(layout.inputs + layout.states)
    inlets = values[:, first : first + len(layout.disturbances)]
    least = ROUND_OFF * variable_sizes(layout, np.abs(values).max(axis=0))[first:]
    inlets[:] = np.where(np.ptp(inlets, axis=0) < least, inlets[0], inlets)
    inlets[np.abs(inlets) < least] = 0.0
    return inlets


def _spanning(layout: Layout, inlets: Array) -> tuple[Variable, ...]:
    return tuple(
        replace(v, value=float(column[0]), lower=float(column.min()), upper=float(column.max()))
        for v, column in zip(layout.disturbances, inlets.T)
    )
