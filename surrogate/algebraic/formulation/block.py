"""A fitted function as algebraic Pyomo constraints, with no binaries and no external functions.

A block holds no Python function, so it pickles. Each of its variables has bounds and each of its
rows is defined at zero, which is what Pyomo's hull reformulation and global solvers need.
"""

import math
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression, identify_variables

import surrogate.algebraic.solvers.bonmin  # noqa: F401  (registers the solvers)
from surrogate._arrays import Array
from surrogate.algebraic.components.ports import without_units
from surrogate.algebraic.formulation.form import Algebra, AlgebraicForm, Bilinear
from surrogate.algebraic.formulation.lifted_variables import Formulation
from surrogate.algebraic.translation.expressions import (
    Pyomo as Pyomo,  # other folders take it from here
)
from surrogate.engines.layout import box

_ROOM = 2.0  # times the most that a variable can be: a bound must never be what holds it
_MOST_GROWTH = 1e6  # of a logarithmic column over its typical values


def make_block(form: AlgebraicForm) -> Pyomo:
    block = pyo.Block(concrete=True)
    block.inputs = pyo.Var([v.name for v in form.inputs + form.constants])
    for v in form.inputs + form.constants:
        block.inputs[v.name].bounds = v.lower, v.upper
        block.inputs[v.name].set_value(v.value, skip_validation=True)
    block.outputs = pyo.Var(list(form.outputs))
    for output, bounds in zip(block.outputs.values(), column_bounds(form)):
        output.bounds = bounds
    formulate(
        block, form, [block.inputs[v.name] for v in form.inputs], list(block.outputs.values())
    )
    return block


def formulate(
    block: Pyomo, form: AlgebraicForm, inputs: Sequence[Pyomo], outputs: Sequence[Pyomo]
) -> None:
    """Add `formulation`, which ties `outputs` to `inputs`, the submodel's `limits`, and the
    `region` in which inputs that move together were sampled."""
    _, lower, upper = box(form.inputs)
    inner = block.formulation = pyo.Block(concrete=True)
    writer = _Writer(inner, is_bounded=all(map(_is_within, inputs, lower, upper)))
    bounds = column_bounds(form)
    inner.limited = pyo.Var(pyo.Set(initialize=list(range(len(outputs), len(bounds))), dimen=1))
    for k, variable in inner.limited.items():
        writer.bound(variable, *bounds[k])
    columns, arguments = [*outputs, *inner.limited.values()], list(map(without_units, inputs))
    _define_columns(writer, form.function, arguments, columns)

    centres, spans = (part.tolist() for part in form.function.typical)
    for variable, centre, span in zip(columns, centres, spans):
        inner.scaling_factor[variable] = 1 / max(abs(centre), span)
    for variable, size in zip(inputs, np.maximum(np.abs(lower), np.abs(upper)).tolist()):
        inner.scaling_factor[variable] = 1 / size

    block.limits = pyo.Constraint(pyo.Set(initialize=[v.name for v in form.limits], dimen=1))
    for limit in form.limits:
        excess = without_units(columns[limit.column]) - limit.bound
        block.limits[limit.name] = limit.sign * excess / spans[limit.column] <= 0
    region = form.function.region(arguments, writer.algebra)
    block.region = pyo.Constraint(pyo.Set(initialize=list(region), dimen=1))
    for name, coordinate in region.items():
        block.region[name] = (0, coordinate, 1)
    inner.written = Formulation(form, list(inputs), columns, inner)
    propagate(block)


def _define_columns(
    writer: "_Writer", function: Bilinear, arguments: Sequence[Pyomo], columns: Sequence[Pyomo]
) -> None:
    """Lifting C b leaves long linear rows and one short bilinear row, so the Hessian is small."""
    left, right = function.halves(arguments, writer.algebra)
    spans = function.typical[1].tolist()
    for k, (variable, core) in enumerate(zip(columns, function.cores)):
        terms = []
        for a, row in zip(left, core):
            if row.any():
                size = float(np.abs(row).max())
                lifted = writer.lift(_dot(row / size, right), np.abs(row).sum() / size)
                terms.append(size * a * lifted)
        formula = sum(terms)
        if k in function.log_columns:
            formula = pyo.exp(writer.lift(formula, np.abs(core).sum()))
        writer.define(variable, formula, spans[k])


def column_bounds(form: AlgebraicForm) -> list[tuple[float, float]]:
    """Wide ones, which no column reaches where the function was sampled."""
    bounds = []
    for k, (core, centre, span) in enumerate(zip(form.function.cores, *form.function.typical)):
        most = float(np.abs(core).sum())
        if k in form.function.log_columns:
            most = math.exp(min(most, math.log(_MOST_GROWTH * (centre + span))))
        bounds.append((-_ROOM * (most or 1.0), _ROOM * (most or 1.0)))
    return bounds


def propagate(block: Pyomo) -> None:
    """Give the block's other variables the values that follow from those of its inputs."""
    block.formulation.written.propagate()


class _Writer:
    """Adds variables and their definitions to a block. Unless it `is_bounded`, the inputs may
    leave their sampled ranges, and nothing is known of the other variables."""

    def __init__(self, block: Pyomo, *, is_bounded: bool) -> None:
        self._block, self._is_bounded = block, is_bounded
        self._logarithms: dict[int, Pyomo] = {}
        block.lifted, block.definitions = pyo.VarList(), pyo.ConstraintList()
        block.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        # Each variable with its explicit formula, in an order in which they can be evaluated.
        block.formulas = []
        self.algebra = Algebra(abs, self.log, pyo.exp, self.lift)

    def bound(self, variable: Pyomo, lower: float, upper: float) -> None:
        if self._is_bounded:
            variable.bounds = float(lower), float(upper)

    def define(self, variable: Pyomo, formula: Pyomo, size: float = 1.0) -> Pyomo:
        self._block.definitions.add(without_units(variable) / size == formula / size)
        self._block.formulas.append((variable, formula))
        return variable

    def lift(self, formula: Pyomo, most: float = 1.0) -> Pyomo:
        variable = self._block.lifted.add()
        self.bound(variable, -_ROOM * most, _ROOM * most)
        return self.define(variable, formula)

    def log(self, positive: Pyomo) -> Pyomo:
        """Of an input. Its row is written with exp, which is defined at zero."""
        if id(positive) not in self._logarithms:
            variable = self._logarithms[id(positive)] = self._block.lifted.add()
            if self._is_bounded:
                lower, upper = next(identify_variables(positive)).bounds
                self.bound(variable, math.log(lower / _ROOM), math.log(_ROOM * upper))
            self._block.definitions.add(pyo.exp(variable) == positive)
            self._block.formulas.append((variable, pyo.log(positive)))
        return self._logarithms[id(positive)]


def _is_within(variable: Pyomo, lower: float, upper: float) -> bool:
    return variable.has_lb() and variable.has_ub() and lower <= variable.lb <= variable.ub <= upper


def _dot(weights: Array, factors: Sequence[Pyomo]) -> Pyomo:
    """Built directly, since Pyomo's operators are slow on long sums. A float factor is a 1."""
    terms = [
        weight if isinstance(factor, float) else MonomialTermExpression((weight, factor))
        for weight, factor in zip(weights.tolist(), factors)
        if weight
    ]
    return LinearExpression(terms)
