"""The full-space formulation of a fitted function: Pyomo constraints with lifted variables.

A block has no binaries, no external functions and no Python function, so it pickles. Each of its
variables has bounds and each of its constraints is defined at zero, as Pyomo's hull reformulation
and global solvers require.
"""

import math
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression, identify_variables

import surrogate.algebraic.solvers.bonmin  # noqa: F401  (registers the solvers)
from surrogate._arrays import Array, positive_or
from surrogate.algebraic.components.ports import strip_units
from surrogate.algebraic.formulation.form import Algebra, AlgebraicForm, Bilinear
from surrogate.algebraic.formulation.lifted_variables import Formulation
from surrogate.algebraic.translation.expressions import (
    Pyomo as Pyomo,  # other folders import it from here
)
from surrogate.engines.layout import box

_BOUND_FACTOR = 2.0  # times a variable's largest magnitude, so that its bounds are never active


def make_block(form: AlgebraicForm) -> Pyomo:
    """Return a new block with the variables `inputs` and `outputs`, and the formulation."""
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
    """Add the constraints of a fitted function to a block.

    The block gets `formulation`, which defines the `outputs` from the `inputs`; `limits`, which are
    those of the submodel; and `region`, which confines correlated inputs to where they were
    sampled.
    """
    _, lower, upper = box(form.inputs)
    inner = block.formulation = pyo.Block(concrete=True)
    writer = _BlockWriter(inner, is_bounded=all(map(_is_within, inputs, lower, upper)))
    bounds = column_bounds(form)
    inner.limited = pyo.Var(pyo.Set(initialize=list(range(len(outputs), len(bounds))), dimen=1))
    for k, variable in inner.limited.items():
        writer.bound(variable, *bounds[k])
    columns, arguments = [*outputs, *inner.limited.values()], list(map(strip_units, inputs))
    _define_columns(writer, form.function, arguments, columns)

    means, ranges = (part.tolist() for part in form.function.typical)
    for variable, mean, column_range in zip(columns, means, ranges):
        inner.scaling_factor[variable] = 1 / max(abs(mean), column_range)
    for variable, scale in zip(inputs, np.maximum(np.abs(lower), np.abs(upper)).tolist()):
        inner.scaling_factor[variable] = 1 / scale

    block.limits = pyo.Constraint(pyo.Set(initialize=[v.name for v in form.limits], dimen=1))
    for limit in form.limits:
        violation = strip_units(columns[limit.column]) - limit.bound
        block.limits[limit.name] = limit.sign * violation / ranges[limit.column] <= 0
    region = form.function.region(arguments, writer.algebra)
    block.region = pyo.Constraint(pyo.Set(initialize=list(region), dimen=1))
    for name, coordinate in region.items():
        block.region[name] = (0, coordinate, 1)
    inner.written = Formulation(form, list(inputs), columns, inner)
    propagate(block)


def _define_columns(
    writer: "_BlockWriter", function: Bilinear, arguments: Sequence[Pyomo], columns: Sequence[Pyomo]
) -> None:
    """Define each column as a' C b, with C b lifted.

    That leaves long linear constraints and one short bilinear one, so the Hessian is small.
    """
    left, right = function.halves(arguments, writer.algebra)
    ranges = function.typical[1].tolist()
    fitted = []
    for k, core in enumerate(function.cores):
        terms = []
        for a, row in zip(left, core):
            if row.any():
                scale = float(np.abs(row).max())
                lifted = writer.lift(_dot(row / scale, right), np.abs(row).sum() / scale)
                terms.append(scale * a * lifted)
        formula = sum(terms)
        if k in function.log_columns:
            formula = pyo.exp(writer.lift(formula, np.abs(core).sum()))
        fitted.append(formula)

    def define(k: int, formula: Pyomo) -> Pyomo:
        return strip_units(writer.define(columns[k], formula, ranges[k]))

    function.expand(fitted, arguments, define)


def column_bounds(form: AlgebraicForm) -> list[tuple[float, float]]:
    """Return bounds that no column reaches where the function was sampled."""
    largest = _BOUND_FACTOR * positive_or(form.function.magnitudes)
    return [(-magnitude, magnitude) for magnitude in largest.tolist()]


def propagate(block: Pyomo) -> None:
    """Give the block's other variables the values that follow from those of its inputs."""
    block.formulation.written.propagate()


class _BlockWriter:
    """A writer of lifted variables and their defining constraints into a block.

    Unless `is_bounded` is set, the inputs may leave their sampled ranges, and so no bounds are
    known for the other variables.
    """

    def __init__(self, block: Pyomo, *, is_bounded: bool) -> None:
        self._block, self._is_bounded = block, is_bounded
        self._logarithms: dict[tuple[int, ...], Pyomo] = {}
        self._quotients: dict[int, Pyomo] = {}
        block.lifted, block.definitions = pyo.VarList(), pyo.ConstraintList()
        block.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        # Each variable with its explicit formula, in an order in which they can be evaluated.
        block.formulas = []
        self.algebra = Algebra(abs, self.log, pyo.exp, self.lift, self.divide)

    def bound(self, variable: Pyomo, lower: float, upper: float) -> None:
        """Give a variable these bounds, if the inputs are bounded."""
        if self._is_bounded:
            variable.bounds = float(lower), float(upper)

    def define(self, variable: Pyomo, formula: Pyomo, scale: float = 1.0) -> Pyomo:
        """Add the constraint variable == formula, divided by `scale`, and return the variable."""
        self._block.definitions.add(strip_units(variable) / scale == formula / scale)
        self._block.formulas.append((variable, formula))
        return variable

    def lift(self, formula: Pyomo, magnitude: float = 1.0) -> Pyomo:
        """Return a new variable that equals a formula of at most this `magnitude`."""
        variable = self._block.lifted.add()
        self.bound(variable, -_BOUND_FACTOR * magnitude, _BOUND_FACTOR * magnitude)
        return self.define(variable, formula)

    def divide(self, part: Pyomo, total: Pyomo, ends: tuple[float, float]) -> Pyomo:
        """Return a variable for an input's ratio to a total, which lies between the `ends`.

        Its constraint is written as a product, which is defined at zero.
        """
        if id(part) not in self._quotients:
            variable = self._quotients[id(part)] = self._block.lifted.add()
            most = _BOUND_FACTOR * max(map(abs, ends))
            self.bound(variable, ends[0] / _BOUND_FACTOR if ends[0] > 0 else -most, most)
            self._block.definitions.add(variable * total == part)
            self._block.formulas.append((variable, part / total))
        return self._quotients[id(part)]

    def log(self, positive: Pyomo) -> Pyomo:
        """Return a variable for the logarithm of an input, or of a sum of inputs.

        Its constraint is written with exp, which is defined at zero.
        """
        terms = list(identify_variables(positive))
        if (key := tuple(map(id, terms))) not in self._logarithms:
            variable = self._logarithms[key] = self._block.lifted.add()
            if self._is_bounded:
                lower, upper = np.sum([term.bounds for term in terms], axis=0)
                self.bound(
                    variable, math.log(lower / _BOUND_FACTOR), math.log(_BOUND_FACTOR * upper)
                )
            self._block.definitions.add(pyo.exp(variable) == positive)
            self._block.formulas.append((variable, pyo.log(positive)))
        return self._logarithms[key]


def _is_within(variable: Pyomo, lower: float, upper: float) -> bool:
    return variable.has_lb() and variable.has_ub() and lower <= variable.lb <= variable.ub <= upper


def _dot(weights: Array, factors: Sequence[Pyomo]) -> Pyomo:
    """Return the weighted sum of the factors, among which a float stands for 1.

    The sum is built directly, since Pyomo's operators are slow on long sums.
    """
    terms = [
        weight if isinstance(factor, float) else MonomialTermExpression((weight, factor))
        for weight, factor in zip(weights.tolist(), factors)
        if weight
    ]
    return LinearExpression(terms)
