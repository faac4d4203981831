"""A Pyomo model as a nonlinear program."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from surrogate._arrays import Array, positive_or
from surrogate.algebraic.formulation.form import Symbol
from surrogate.algebraic.translation.expressions import Pyomo, Translator, is_open, sides_of, stack
from surrogate.algebraic.translation.program import Program
from surrogate.algebraic.translation.whitelist import require_known_domains, require_known_model
from surrogate.errors import InputError, SolveError, listing
from surrogate.numerics.nlp.problem import Range

SETTLED_ROW = 1e-8  # by how much a constraint that holds no free variable may be off


@dataclass(frozen=True)
class Translation:
    """A program, with the Pyomo components behind its x, its rows and its p.

    A two-sided constraint with a symbolic end has two rows, and is in `constraints` twice.
    `symbols` maps each variable and parameter to its entry.
    """

    program: Program
    variables: list[Pyomo]
    constraints: list[Pyomo]
    parameters: list[Pyomo]
    symbols: ComponentMap


@dataclass(frozen=True)
class _Sides:
    """A translated constraint. An end that holds no symbol is a float."""

    constraint: Pyomo
    lower: Symbol
    body: ca.SX
    upper: Symbol

    @classmethod
    def of(cls, constraint: Pyomo, walk: Translator) -> Self:
        lower, body, upper = sides_of(constraint)
        value = walk(body)
        return cls(constraint, _end(lower, -1, walk), value, _end(upper, 1, walk))

    @property
    def symbolic_ends(self) -> list[ca.SX]:
        return [end for end in (self.lower, self.upper) if isinstance(end, ca.SX)]

    def rows(self) -> list[tuple[ca.SX, float, float]]:
        """Return each row with its range. A symbolic end moves into the row, to stay live."""
        if not self.symbolic_ends:
            return [(self.body, self.lower, self.upper)]
        if self.constraint.equality:
            return [(self.body - self.upper, 0.0, 0.0)]
        both = (self.lower, 0.0, np.inf), (self.upper, -np.inf, 0.0)
        return [
            (self.body - end, lower, upper)
            for end, lower, upper in both
            if isinstance(end, ca.SX) or np.isfinite(end)
        ]


def _end(end: Pyomo, side: int, walk: Translator) -> Symbol:
    if is_open(end, side):
        return side * np.inf
    if isinstance(end, int | float):
        return float(end)
    translated = walk(end)
    return float(translated) if translated.is_constant() else translated


def translate(
    model: Pyomo,
    *,
    keep: Sequence[Pyomo] = (),
    without: Collection[Pyomo] = (),
    parametric: bool = False,
    integers: bool = False,
) -> Translation:
    """Translate the active objective and constraints, less the blocks and constraints `without`.

    The variables in `keep` stay in, even if unused. If `parametric`, fixed variables and mutable
    Params become the program's parameters, and otherwise plain numbers. With `integers`, those
    are accepted, and are continuous in the program.
    """
    require_known_model(model)
    leaves = _Leaves(parametric)
    walk = Translator(leaves.symbol_of)
    for variable in keep:
        walk(variable)
    objective = sole_objective(model)
    sense = 1.0 if objective is None else float(objective.sense)
    f = ca.SX(0) if objective is None else sense * walk(objective.expr)
    sides = [_Sides.of(constraint, walk) for constraint in active_constraints(model, without)]

    variables, parameters = leaves.variables, leaves.parameters
    require_known_domains(variables)
    if not integers and (discrete := [v.name for v in variables if not v.is_continuous()]):
        raise InputError(
            f"Ipopt cannot solve for the integers {listing(discrete)}. Fix them, or use the solver "
            "casadi_bonmin."
        )
    x, p = (stack([leaves.symbols[leaf] for leaf in group]) for group in (variables, parameters))
    values = np.array([number_in(parameter) for parameter in parameters])
    live = _without_settled(sides, x, p, values)
    rows = [(one.constraint, *row) for one in live for row in one.rows()]
    x_range = ranges_of([variable.bounds for variable in variables])
    start = start_of(variables, x_range)
    program = Program(
        x=x,
        f=f,
        g=stack([row[1] for row in rows]),
        x_range=x_range,
        g_range=ranges_of([row[2:] for row in rows]),
        start=start,
        scale=_sizes(model, variables, start, x_range),
        sense=sense,
        p=p,
        parameters=values,
    )
    return Translation(program, variables, [row[0] for row in rows], parameters, leaves.symbols)


def _without_settled(sides: Sequence[_Sides], x: ca.SX, p: ca.SX, values: Array) -> list[_Sides]:
    """Return the constraints that hold a free variable. The others are checked here, once."""
    is_live = np.zeros(len(sides), dtype=bool)
    if x.numel() and sides:
        parts = [
            (k, part) for k, one in enumerate(sides) for part in (one.body, *one.symbolic_ends)
        ]
        depends = ca.which_depends(stack([part for _, part in parts]), x, 1, True)
        is_live[[k for (k, _), holds_x in zip(parts, depends) if holds_x]] = True
    for one in compress(sides, ~is_live):
        settled = ca.Function("settled", [x, p], [stack([one.body, one.lower, one.upper])])
        require_met(one.constraint, *settled(0, values).nonzeros())
    return list(compress(sides, is_live))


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
