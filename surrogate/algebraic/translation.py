"""A Pyomo model as a nonlinear program."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from surrogate._arrays import Array, positive_or
from surrogate.algebraic.expressions import Pyomo, Walker, stack
from surrogate.algebraic.form import Symbol
from surrogate.algebraic.program import Program
from surrogate.errors import InputError, SolveError, listing
from surrogate.numerics.nlp import Range

SETTLED_ROW = 1e-8  # by how much a constraint that holds no free variable may be off
_NOT_ALGEBRAIC = (
    "Disjunct",
    "Disjunction",
    "LogicalConstraint",
    "SOSConstraint",
    "Complementarity",
)


@dataclass(frozen=True)
class Translation:
    """The Pyomo components behind the program's x, rows and p. `symbols` maps each of the
    variables and parameters to its entry."""

    program: Program
    variables: list[Pyomo]
    constraints: list[Pyomo]
    parameters: list[Pyomo]
    symbols: ComponentMap


def translate(
    model: Pyomo,
    *,
    keep: Sequence[Pyomo] = (),
    without: Collection[Pyomo] = (),
    parametric: bool = False,
    integers: bool = False,
) -> Translation:
    """The model's active objective and constraints, less the blocks and constraints `without`.

    The variables in `keep` stay in, even if unused. If `parametric`, fixed variables and mutable
    Params become the program's parameters, and otherwise plain numbers. With `integers`, those
    are accepted, and are continuous in the program.
    """
    require_algebraic(model)
    leaves = _Leaves(parametric)
    walk = Walker(leaves.symbol_of)
    for variable in keep:
        walk(variable)
    objective = sole_objective(model)
    sense = 1.0 if objective is None else float(objective.sense)
    f = ca.SX(0) if objective is None else sense * walk(objective.expr)
    constraints, rows, limits = active_constraints(model, without), [], []
    for constraint in constraints:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        rows.append(walk(body))
        limits.append((lower, upper))

    variables, parameters = leaves.variables, leaves.parameters
    if not integers and (discrete := [v.name for v in variables if not v.is_continuous()]):
        raise InputError(
            f"Ipopt cannot solve for the integers {listing(discrete)}. Fix them, or use the solver "
            "casadi_bonmin."
        )
    x_range = ranges_of([variable.bounds for variable in variables])
    start = start_of(variables, x_range)
    program = Program(
        x=stack([leaves.symbols[variable] for variable in variables]),
        f=f,
        g=stack(rows),
        x_range=x_range,
        g_range=ranges_of(limits),
        start=start,
        scale=_sizes(model, variables, start, x_range),
        sense=sense,
        p=stack([leaves.symbols[parameter] for parameter in parameters]),
        parameters=np.array([number_in(parameter) for parameter in parameters]),
    )
    program, constraints = _without_settled_rows(program, constraints)
    return Translation(program, variables, constraints, parameters, leaves.symbols)


def _without_settled_rows(
    program: Program, constraints: Sequence[Pyomo]
) -> tuple[Program, list[Pyomo]]:
    """A row that holds no free variable is checked once, and left out."""
    is_live = np.zeros(len(constraints), dtype=bool)
    if program.x.numel():
        is_live = np.array(ca.which_depends(program.g, program.x, 1, True), dtype=bool)
    lower, upper = program.g_range
    for k in np.flatnonzero(~is_live).tolist():
        row = ca.Function("settled", [program.x, program.p], [program.g[k]])
        require_met(constraints[k], float(row(0, program.parameters)), lower[k], upper[k])
    live = np.flatnonzero(is_live).tolist()
    program = replace(program, g=program.g[live, 0], g_range=(lower[live], upper[live]))
    return program, [constraints[k] for k in live]


class _Leaves:
    """The variables and parameters, in the order in which they were met."""

    def __init__(self, parametric: bool) -> None:
        self._parametric = parametric
        self.variables: list[Pyomo] = []
        self.parameters: list[Pyomo] = []
        self.symbols = ComponentMap()

    def symbol_of(self, leaf: Pyomo) -> Symbol:
        if leaf.is_variable_type() and not leaf.fixed:
            self.variables.append(leaf)
        elif self._parametric:
            self.parameters.append(leaf)
        else:
            return number_in(leaf)
        self.symbols[leaf] = ca.SX.sym("leaf")
        return self.symbols[leaf]


def number_in(leaf: Pyomo) -> float:
    value = pyo.value(leaf, exception=False)
    if value is None or np.isnan(value):
        raise InputError(f"{leaf.name} is given, but has no value. Give it one.")
    return float(value)


def ranges_of(pairs: Sequence[tuple[float | None, float | None]]) -> Range:
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


def sole_objective(model: Pyomo) -> Pyomo | None:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise InputError(
            f"The model has {len(objectives)} active objectives. Deactivate the others."
        )
    return objectives[0] if objectives else None


def active_constraints(model: Pyomo, without: Collection[Pyomo] = ()) -> list[Pyomo]:
    """Each of them once, although References may show it in several blocks."""
    skipped, found = {id(part) for part in without}, dict[int, Pyomo]()

    def collect(block: Pyomo) -> None:
        own = block.component_data_objects(pyo.Constraint, active=True, descend_into=False)
        found.update((id(row), row) for row in own if id(row) not in skipped)
        for inner in block.component_data_objects(pyo.Block, active=True, descend_into=False):
            if id(inner) not in skipped:
                collect(inner)

    collect(model)
    return list(found.values())


def require_algebraic(model: Pyomo) -> None:
    """Whatever else restricts the model must not be passed over in silence."""
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        waiting = kind == "Arc" or kind in _NOT_ALGEBRAIC
        if (waiting and any(part.active for part in component.values())) or kind == "DerivativeVar":
            raise InputError(
                f"A nonlinear solver cannot take the {kind} {component.name}. Apply its "
                "transformation first, such as network.expand_arcs, dae.collocation or gdp.bigm."
            )


def require_met(constraint: Pyomo, value: float, lower: float, upper: float) -> None:
    slack = SETTLED_ROW * max(1.0, abs(value))
    if not lower - slack <= value <= upper + slack:
        raise SolveError(
            f"The constraint {constraint.name} holds only fixed values, and they break it. Unfix "
            "one of its variables, or drop the constraint."
        )


def start_of(variables: Sequence[Pyomo], x_range: Range) -> Array:
    """Their present values, or zero where there is none, moved within their bounds."""
    if crossed := [v.name for v, lower, upper in zip(variables, *x_range) if lower > upper]:
        raise SolveError(f"The lower bound of {listing(crossed)} is above the upper. Change one.")
    values = np.array([variable.value for variable in variables], dtype=float)
    return np.clip(np.nan_to_num(values), *x_range)


def scaling_factors(model: Pyomo) -> ComponentMap:
    """From Pyomo's usual suffix, in which an outer block overrides."""
    factors = ComponentMap()
    for suffix in reversed(list(model.component_objects(pyo.Suffix, active=None))):
        if suffix.local_name == "scaling_factor":
            for item, factor in suffix.items():
                members = item.values() if item.is_indexed() else [item]
                factors.update((member, abs(pyo.value(factor))) for member in members if factor)
    return factors


def _sizes(model: Pyomo, variables: Sequence[Pyomo], start: Array, x_range: Range) -> Array:
    """From the scaling factors, or else from the start."""
    factors = scaling_factors(model)
    largest = positive_or(np.maximum(-x_range[0], x_range[1]), np.inf)
    usual = np.minimum(np.maximum(np.abs(start), 1.0), largest)
    return np.array([1 / factors[v] if v in factors else size for v, size in zip(variables, usual)])
