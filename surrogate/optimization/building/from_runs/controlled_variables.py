"""Selection of a unit's c by self-optimizing control, on the cost that its flowsheet implies.

The multipliers of the connections are the prices of a unit's outputs. With those as its local cost,
the unit on its own is stationary at the flowsheet's optimum, as in dual decomposition (Lasdon,
1970). That cost gives Juu, and the flowsheet's optima over the envelope show how the measurements
should vary, which is all that global SOC needs (Ye, Cao and Yuan, 2015).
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
from surrogate.engines.unit_solver import TaylorModel, signal_scales_at, variable_scales_at
from surrogate.errors import InputError
from surrogate.generation.control_structure.controlled_variables import choose_controlled_variables
from surrogate.generation.control_structure.setpoints import setpoint_name
from surrogate.generation.options import STRUCTURE, ControlOptions
from surrogate.generation.refinement.active_learning import is_noisy
from surrogate.numerics.linalg.factorization import independent_rows
from surrogate.numerics.scaling import typical_changes
from surrogate.optimization.building.from_runs.sampling_domain import CONSTANT
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.search import RigorousOptimum
from surrogate.soc.controlled import ControlledVariables

_PARALLEL_ANGLE = 1e-4  # the inputs cannot set two limits whose gradients are closer


def is_c_unspecified(options: ControlOptions) -> bool:
    """Return True if the user has left the choice of c to the build."""
    return not options.changed_keys(
        "controlled", "H", "measurements", "method", "setpoints", *STRUCTURE
    )


def choose_unit_controls(
    unit: Unit, optima: Sequence[RigorousOptimum], *, plain: bool = False
) -> tuple[OperatingPoint, ControlledVariables]:
    """Return a unit's nominal operating point and its c. The first of the `optima` is nominal.

    Limits that are active at all optima are kept active. With `plain`, or where the local cost has
    no minimum, c is just the remaining inputs. The same applies to a noisy simulator: a combination
    stays at its setpoint only to within its noise, so the surrogate's inputs would not be those
    that validation confirms.
    """
    assert unit.engine is not None and unit.options is not None
    layout, taylor_models = unit.layout, [optimum.taylor_models[unit] for optimum in optima]
    active_sets = [_active_set(unit, optimum) for optimum in optima]
    always = _independent_limits(
        layout, taylor_models[0], sorted(set.intersection(*map(set, active_sets)))
    )
    values = np.array([taylor.values for taylor in taylor_models])
    inlets = _clean_inlets(layout, values)
    taylor = replace(taylor_models[0], values=values[0])
    operating_point = OperatingPoint(
        taylor, _inlet_ranges(layout, inlets), _cost_weights(unit, optima[0]), always
    )
    if not layout.inputs:
        return operating_point, ControlledVariables("no freedom")

    options, engine = unit.options, unit.engine.at_operating_point(operating_point)
    has_minimum = operating_point.has_minimum(layout)
    is_automatic = is_c_unspecified(options)
    if is_automatic and (plain or not has_minimum or is_noisy(engine)):
        options, is_automatic = options.model_copy(update={"controlled": "inputs"}), False
    elif is_automatic:
        options = options.model_copy(
            update={"measurements": _informative_candidates(layout, values)}
        )
    is_local = options.method in ("exact-local", "null-space")
    is_local |= options.method is None and layout.cost is not None
    solutions = Solutions(inlets, values, ("",) * len(taylor_models), tuple(active_sets))
    controlled = _with_switching_limits(engine, options, solutions) if is_automatic else None
    controlled = controlled or choose_controlled_variables(
        engine, options, None if is_local else solutions
    )
    if not has_minimum:  # the losses are then in no cost's units
        controlled = replace(controlled, average_loss=None, worst_loss=None)
    return operating_point, controlled


def replace_combinations(
    layout: Layout,
    operating_point: OperatingPoint,
    controlled: ControlledVariables,
    released: Collection[int],
) -> ControlledVariables:
    """Replace the `released` combinations by single variables, as a rule real inputs.

    The combinations were chosen to stay the same from one optimum to the next. That makes them
    badly conditioned as decisions: the flowsheet can change much while they hardly do.
    """
    taylor, count, H = operating_point.taylor, len(layout.inputs), controlled.H
    replaced = [k for k in sorted(released) if np.count_nonzero(H[k]) > 1]
    if not replaced:
        return controlled
    own = list(taylor.coordinates[:count])
    rows = np.delete(layout.combine(H, controlled.measurements), replaced, axis=0)
    active_gains = taylor.jacobian[
        layout.limit_columns[list(layout.limit_indices(controlled.held))]
    ]
    scales = variable_scales_at(layout, taylor.values)[own]
    gains = np.vstack([rows @ taylor.jacobian, active_gains])[:, :count] * scales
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
        setpoints[k] = replace(v, name=setpoint_name(v.name))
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


def _informative_candidates(layout: Layout, values: Array) -> list[str]:
    """Return the candidates for c, less constant inlets and trace quantities.

    A surrogate takes such an inlet as constant. But c weighs each signal by its own scale, so a
    trace of 1e-9 that doubles would change the real inputs, unknown to the surrogate.
    """
    least = CONSTANT * variable_scales_at(layout, values[0])
    variables = values[:, : len(least)]
    first_state, first_inlet = len(layout.inputs), len(layout.inputs + layout.states)
    is_uninformative = np.abs(variables).max(axis=0) <= least
    is_uninformative[:first_state] = False
    is_uninformative[first_inlet:] |= (np.ptp(variables, axis=0) <= least)[first_inlet:]
    uninformative, names = set(np.flatnonzero(is_uninformative).tolist()), layout.candidates
    return [
        n for n, column in zip(names, layout.columns(names)) if column not in uninformative
    ] or names


def _cost_weights(unit: Unit, optimum: RigorousOptimum) -> Array:
    """Return each signal's weight in the unit's own cost, or else in its outputs' total price."""
    layout = unit.layout
    weights = np.zeros(layout.signal_count)
    if layout.cost is not None:
        weights[layout.cost] = 1.0
    else:
        columns = [signal.column for signal in layout.responses.values()]
        np.add.at(weights, columns, optimum.prices[unit])
    return weights


def _with_switching_limits(
    engine: Engine, options: ControlOptions, optima: Solutions
) -> ControlledVariables | None:
    """Return a c with a setpoint for each limit that is active in only some scenarios.

    The result is None if there is no such limit, or the inputs cannot set it.
    """
    always = set(engine.nominal.active)
    if all(set(active) <= always for active in optima.active):
        return None
    try:
        return choose_controlled_variables(
            engine, options.model_copy(update={"active_set": "setpoints"}), optima
        )
    except InputError:
        return None


def _active_set(unit: Unit, optimum: RigorousOptimum) -> ActiveSet:
    """Return the unit's limits that its inputs keep active, at the prices of its outputs."""
    layout, taylor = unit.layout, optimum.taylor_models[unit]
    count, cost_weights = len(layout.inputs), optimum.prices[unit]
    scales = variable_scales_at(layout, taylor.values)[list(taylor.coordinates[:count])]
    jacobian = taylor.jacobian[:, :count] * scales
    outputs = [signal.column for signal in layout.responses.values()]
    hessians = taylor.hessians[outputs, :count, :count]
    terms = np.abs(cost_weights) @ typical_changes(
        taylor.jacobian[outputs, :count], hessians, scales
    )
    gradient = cost_weights @ jacobian[outputs] / positive_or(terms)
    signal_scales = signal_scales_at(layout, taylor)
    return active_constraints(
        layout, taylor.values, jacobian, gradient, scales=signal_scales, noise=taylor.noise
    )


def _independent_limits(layout: Layout, taylor: TaylorModel, limits: Sequence[int]) -> ActiveSet:
    """Return as many limits as the inputs can keep active. The flowsheet's NLP has the others."""
    gains = _gains(layout, taylor)[list(limits), : len(layout.inputs)]
    directions = gains / np.linalg.norm(gains, axis=1, keepdims=True)
    return tuple(limits[k] for k in independent_rows(directions, _PARALLEL_ANGLE))


def _gains(layout: Layout, taylor: TaylorModel) -> Array:
    """Return the scaled gains from the Taylor model's coordinates to the limited signals."""
    coordinate_scales = variable_scales_at(layout, taylor.values)[list(taylor.coordinates)]
    scales = signal_scales_at(layout, taylor)[layout.limit_columns]
    return taylor.jacobian[layout.limit_columns] * coordinate_scales / scales[:, None]


def _clean_inlets(layout: Layout, values: Array) -> Array:
    """Remove round-off from the inlets among the signals' `values` in place, and return them.

    An inlet of 1e-38 that should be zero would get a scale to match, and a huge weight in c.
    """
    first = len(layout.inputs + layout.states)
    inlets = values[:, first : first + len(layout.disturbances)]
    least = ROUND_OFF * variable_scales_at(layout, np.abs(values).max(axis=0))[first:]
    inlets[:] = np.where(np.ptp(inlets, axis=0) < least, inlets[0], inlets)
    inlets[np.abs(inlets) < least] = 0.0
    return inlets


def _inlet_ranges(layout: Layout, inlets: Array) -> tuple[Variable, ...]:
    return tuple(
        replace(v, value=float(column[0]), lower=float(column.min()), upper=float(column.max()))
        for v, column in zip(layout.disturbances, inlets.T)
    )
