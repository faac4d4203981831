"""Translation of a Pyomo model to a nonlinear program in CasADi's symbols."""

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
from surrogate.algebraic.translation.expressions import (
    Pyomo,
    Translator,
    is_infinite_end,
    sides_of,
    stack,
)
from surrogate.algebraic.translation.program import Program
from surrogate.algebraic.translation.whitelist import require_known_domains, require_known_model
from surrogate.errors import InputError, SolveError, listing
from surrogate.numerics.nlp.problem import Range

CONSTANT_ROW_TOLERANCE = 1e-8  # the allowed violation of a constraint that has no free variable


@dataclass(frozen=True)
class Translation:
    """A nonlinear program, with the Pyomo components behind its x, its rows and its p.

    A two-sided constraint with a symbolic end has two rows, and is in `constraints` twice.
    `symbols` maps each variable and parameter to its entry.
    """

    program: Program
    variables: list[Pyomo]
    constraints: list[Pyomo]
    parameters: list[Pyomo]
    symbols: ComponentMap


@dataclass(frozen=True)
class _TranslatedConstraint:
    """A constraint lower <= body <= upper. An end that contains no symbol is a float."""

    constraint: Pyomo
    lower: Symbol
    body: ca.SX
    upper: Symbol

    @classmethod
    def of(cls, constraint: Pyomo, translator: Translator) -> Self:
        lower, body, upper = sides_of(constraint)
        value = translator(body)
        return cls(
            constraint,
            _translate_end(lower, -1, translator),
            value,
            _translate_end(upper, 1, translator),
        )

    @property
    def symbolic_ends(self) -> list[ca.SX]:
        return [end for end in (self.lower, self.upper) if isinstance(end, ca.SX)]

    def rows(self) -> list[tuple[ca.SX, float, float]]:
        """Return each row with its range. A symbolic end joins the row, so that it can vary."""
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


def _translate_end(end: Pyomo, side: int, translator: Translator) -> Symbol:
    if is_infinite_end(end, side):
        return side * np.inf
    if isinstance(end, int | float):
        return float(end)
    translated = translator(end)
    return float(translated) if translated.is_constant() else translated


def translate(
    model: Pyomo,
    *,
    keep: Sequence[Pyomo] = (),
    without: Collection[Pyomo] = (),
    parametric: bool = False,
    integers: bool = False,
) -> Translation:
    """Translate a model's enabled objective and constraints to a nonlinear program.

    The blocks and constraints `without` are left out. The variables in `keep` stay in, even if
    unused. If `parametric` is set, fixed variables and mutable Params become the program's
    parameters, and otherwise plain numbers. If `integers` is set, integer variables are accepted,
    and are relaxed to continuous ones.
    """
    require_known_model(model)
    leaves = _Leaves(parametric)
    translator = Translator(leaves.symbol_of)
    for variable in keep:
        translator(variable)
    objective = sole_objective(model)
    sense = 1.0 if objective is None else float(objective.sense)
    f = ca.SX(0) if objective is None else sense * translator(objective.expr)
    sides = [
        _TranslatedConstraint.of(constraint, translator)
        for constraint in enabled_constraints(model, without)
    ]

    variables, parameters = leaves.variables, leaves.parameters
    require_known_domains(variables)
    if not integers and (discrete := [v.name for v in variables if not v.is_continuous()]):
        raise InputError(
            f"Ipopt cannot solve for the integers {listing(discrete)}. Fix them, or use the solver "
            "casadi_bonmin."
        )
    x, p = (stack([leaves.symbols[leaf] for leaf in group]) for group in (variables, parameters))
    values = np.array([value_of(parameter) for parameter in parameters])
    remaining = _drop_constant_rows(sides, x, p, values)
    rows = [(item.constraint, *row) for item in remaining for row in item.rows()]
    x_range = ranges_of([variable.bounds for variable in variables])
    start = initial_point(variables, x_range)
    program = Program(
        x=x,
        f=f,
        g=stack([row[1] for row in rows]),
        x_range=x_range,
        g_range=ranges_of([row[2:] for row in rows]),
        start=start,
        scale=_variable_scales(model, variables, start, x_range),
        sense=sense,
        p=p,
        parameters=values,
    )
    return Translation(program, variables, [row[0] for row in rows], parameters, leaves.symbols)


def _drop_constant_rows(
    sides: Sequence[_TranslatedConstraint], x: ca.SX, p: ca.SX, values: Array
) -> list[_TranslatedConstraint]:
    """Return the constraints that contain a free variable. The others are checked here, once."""
    has_variable = np.zeros(len(sides), dtype=bool)
    if x.numel() and sides:
        parts = [
            (k, part) for k, item in enumerate(sides) for part in (item.body, *item.symbolic_ends)
        ]
        depends = ca.which_depends(stack([part for _, part in parts]), x, 1, True)
        has_variable[[k for (k, _), depends_on_x in zip(parts, depends) if depends_on_x]] = True
    for item in compress(sides, ~has_variable):
        constant = ca.Function("constant", [x, p], [stack([item.body, item.lower, item.upper])])
        require_satisfied(item.constraint, *constant(0, values).nonzeros())
    return list(compress(sides, has_variable))


class _Leaves:
    """The variables and parameters of the expressions, in order of first appearance."""

    def __init__(self, parametric: bool) -> None:
        self._parametric = parametric
        self.variables: list[Pyomo] = []
        self.parameters: list[Pyomo] = []
        self.symbols = ComponentMap()

    def symbol_of(self, leaf: Pyomo) -> Symbol:
        """Register a Var or a mutable Param, and return its new symbol or its value."""
        if leaf.is_variable_type() and not leaf.fixed:
            self.variables.append(leaf)
        elif self._parametric:
            self.parameters.append(leaf)
        else:
            return value_of(leaf)
        self.symbols[leaf] = ca.SX.sym("leaf")
        return self.symbols[leaf]


def value_of(leaf: Pyomo) -> float:
    """Return the value of a fixed Var or a Param, or raise an InputError if it has none."""
    value = pyo.value(leaf, exception=False)
    if value is None or np.isnan(value):
        raise InputError(f"{leaf.name} is given, but has no value. Give it one.")
    return float(value)


def ranges_of(pairs: Sequence[tuple[float | None, float | None]]) -> Range:
    """Convert pairs of bounds to vectors of lower and upper bounds, with infinities for None."""
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


def sole_objective(model: Pyomo) -> Pyomo | None:
    """Return a model's one enabled objective, or None. More than one is an InputError."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise InputError(
            f"The model has {len(objectives)} active objectives. Deactivate the others."
        )
    return objectives[0] if objectives else None


def enabled_constraints(model: Pyomo, without: Collection[Pyomo] = ()) -> list[Pyomo]:
    """Return the constraints that are enabled ("active" in Pyomo), less those `without`.

    Each constraint is listed once, although References may show it in several blocks.
    """
    skipped, by_id = {id(part) for part in without}, dict[int, Pyomo]()

    def collect(block: Pyomo) -> None:
        own = block.component_data_objects(pyo.Constraint, active=True, descend_into=False)
        by_id.update((id(row), row) for row in own if id(row) not in skipped)
        for inner in block.component_data_objects(pyo.Block, active=True, descend_into=False):
            if id(inner) not in skipped:
                collect(inner)

    collect(model)
    return list(by_id.values())


def require_satisfied(constraint: Pyomo, value: float, lower: float, upper: float) -> None:
    """Raise a SolveError if a constraint that has only fixed values is violated."""
    tolerance = CONSTANT_ROW_TOLERANCE * max(1.0, abs(value))
    if not lower - tolerance <= value <= upper + tolerance:
        raise SolveError(
            f"The constraint {constraint.name} has only fixed values, and they violate it. Unfix "
            "one of its variables, or drop the constraint."
        )


def initial_point(variables: Sequence[Pyomo], x_range: Range) -> Array:
    """Return the variables' values, or zero where there is none, clipped to their bounds."""
    if crossed := [v.name for v, lower, upper in zip(variables, *x_range) if lower > upper]:
        raise SolveError(f"The lower bound of {listing(crossed)} is above the upper. Change one.")
    values = np.array([variable.value for variable in variables], dtype=float)
    return np.clip(np.nan_to_num(values), *x_range)


def scaling_factors(model: Pyomo) -> ComponentMap:
    """Return the factors in Pyomo's `scaling_factor` suffixes. An outer block overrides."""
    factors = ComponentMap()
    for suffix in reversed(list(model.component_objects(pyo.Suffix, active=None))):
        if suffix.local_name == "scaling_factor":
            for item, factor in suffix.items():
                members = item.values() if item.is_indexed() else [item]
                factors.update((member, abs(pyo.value(factor))) for member in members if factor)
    return factors


def _variable_scales(
    model: Pyomo, variables: Sequence[Pyomo], start: Array, x_range: Range
) -> Array:
    """Return scales from the scaling factors, or else from the initial point."""
    factors = scaling_factors(model)
    largest = positive_or(np.maximum(-x_range[0], x_range[1]), np.inf)
    default = np.minimum(np.maximum(np.abs(start), 1.0), largest)
    return np.array(
        [1 / factors[v] if v in factors else scale for v, scale in zip(variables, default)]
    )
