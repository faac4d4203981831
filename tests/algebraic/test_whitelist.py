"""What the translation does not know is refused by name, on every route that translates."""

import logging
import math

import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.core.expr import ProductExpression, UnaryFunctionExpression
from pyomo.dae import ContinuousSet, Integral

import surrogate.optimization  # noqa: F401
from surrogate import Flowsheet, InputError, from_pyomo


@declare_custom_block(name="Sealed", new_ctype=True)
class SealedData(BlockData):
    pass


class Quotient(ProductExpression):
    def _apply_operation(self, result):
        return result[0] / result[1]


def bowl():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1, bounds=(0, 5)), pyo.Var(initialize=1)
    m.tie = pyo.Constraint(expr=m.y == 2 * m.x)
    m.cost = pyo.Objective(expr=(m.y - 4) ** 2 + 1)
    return m


def custom_block(m):
    m.odd = Sealed()  # noqa: F821  (the decorator defines it)
    m.odd.cap = pyo.Constraint(expr=m.x <= 1)


def special_ordered_set(m):
    m.pair = pyo.Var([0, 1], bounds=(0, 1))
    m.odd = pyo.SOSConstraint(var=m.pair, sos=1)


def set_by_suffix(m):
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.x] = m.sosno[m.y] = 1


def integral(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.odd = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x * t**2)
    m.cap = pyo.Constraint(expr=m.odd <= 0.1)


def matrix(m):
    m.odd = MatrixConstraint([1.0], [0], [0, 1], [None], [1.0], [m.x])


def catalogue_sizes(m):
    m.y.domain = pyo.Set(initialize=[1, 3, 7])
    m.y.domain.construct()


def every_other_integer(m):
    m.y.domain = pyo.RangeSet(1, 9, 2)


def off_or_in_a_range(m):
    m.y.domain = pyo.RangeSet(0, 0, 0) | pyo.RangeSet(6, 9, 0)


def own_function(m):
    m.cap = pyo.Constraint(expr=UnaryFunctionExpression((m.x,), "erf", math.erf) <= 0.5)


def own_operator(m):
    m.cap = pyo.Constraint(expr=Quotient((m.x, m.y)) <= 1)


def boolean(m):
    m.odd = pyo.BooleanVar()
    m.cap = pyo.Constraint(expr=pyo.Expr_if(m.odd, m.x, m.y) <= 1)


def empty_expression(m):
    m.odd = pyo.Expression()
    m.cap = pyo.Constraint(expr=m.x + m.odd <= 1)


ROUTES = {
    "ipopt": lambda m: pyo.SolverFactory("casadi_ipopt").solve(m),
    "bonmin": lambda m: pyo.SolverFactory("casadi_bonmin").solve(m),
    "flowsheet": lambda m: Flowsheet.from_pyomo(m).solve(),
    "submodel": lambda m: from_pyomo(m, inputs={"x": m.x}),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("change", "named"),
    [
        (custom_block, "Sealed odd"),
        (special_ordered_set, "SOSConstraint odd"),
        (set_by_suffix, "suffix sosno"),
        (integral, "Integral odd.*dae.collocation"),
        (matrix, "MatrixConstraint odd"),
        (catalogue_sizes, "domain .* of 'y'"),
        (every_other_integer, "domain .* of 'y'"),
        (off_or_in_a_range, "domain .* of 'y'"),
        (own_function, "function 'erf'"),
        (own_operator, "Quotient"),
        (boolean, "BooleanVar odd"),
        (empty_expression, "Expression odd is empty"),
    ],
)
def test_an_unknown_part_is_refused_by_name(route, change, named):
    change(m := bowl())
    with pytest.raises(InputError, match=named):
        ROUTES[route](m)


@pytest.mark.parametrize("change", [custom_block, set_by_suffix])
def test_a_part_that_is_added_between_two_solves_is_refused_too(change):
    sheet = Flowsheet.from_pyomo(bowl())
    assert sheet.solve().objective == pytest.approx(1)
    change(sheet.model.plant)
    with pytest.raises(InputError, match=r"odd|sosno"):
        sheet.solve()


@pytest.mark.parametrize("route", ROUTES)
def test_other_types_of_model_are_refused(route):
    other, abstract = kernel.block(), pyo.AbstractModel()
    other.x, abstract.x = kernel.variable(), pyo.Var()
    with pytest.raises(InputError, match="block"):
        ROUTES[route](other)
    with pytest.raises(InputError, match="create_instance"):
        ROUTES[route](abstract)


def test_parts_that_restrict_nothing_are_accepted():
    m = bowl()
    custom_block(m)
    m.odd.deactivate()
    m.flag, m.notes = pyo.BooleanVar(), pyo.Suffix()
    m.notes[m.x] = 3
    m.unused = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.y.domain = pyo.RangeSet(0, 3, 0)
    assert pyo.check_optimal_termination(ROUTES["ipopt"](m))
    assert m.y.value == pytest.approx(3)


def test_an_integer_is_no_input():
    m = bowl()
    m.x.domain = pyo.Integers
    with pytest.raises(InputError, match="'x' has the domain Integers"):
        ROUTES["submodel"](m)


def test_views_of_a_dict_survive_the_copy(caplog):
    m, targets = pyo.ConcreteModel(), {"a": 1.0, "b": 2.0}
    m.x = pyo.Var(pyo.SetOf(targets.keys()), initialize=0)
    m.targets = targets.items()
    m.cost = pyo.Objective(expr=sum((m.x[k] - v) ** 2 for k, v in m.targets) + 1)
    with caplog.at_level(logging.WARNING):
        result = Flowsheet.from_pyomo(m).solve()
    assert sorted(result.decisions.values()) == pytest.approx([1, 2]) and not caplog.records
