"""Pyomo's expressions as CasADi's.

Both are graphs, so each node is translated once and then remembered. Expressions that share their
parts, as nested named Expressions do, therefore cost no more than their number of nodes.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import NonNumericValue
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from surrogate.algebraic.externals import CLOSED_FORMS, library_name
from surrogate.algebraic.form import Symbol
from surrogate.errors import InputError

Pyomo = Any  # a Pyomo component or expression
Leaf = Callable[[Pyomo], Symbol]

_FUNCTIONS = {
    "abs": ca.OP_FABS,
    **{
        name: getattr(ca, f"OP_{name.upper()}")
        for name in (
            "exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh",
            "tanh", "asinh", "acosh", "atanh", "ceil", "floor",
        )
    },
}  # fmt: skip


def stack(parts: Sequence[Symbol]) -> ca.SX:
    """A dense column, also of no parts."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def _symbol(value: Symbol) -> ca.SX:
    return value if type(value) is ca.SX else ca.SX(value)


def _binary(code: int) -> Callable[[Symbol, Symbol], ca.SX]:
    """Python's operators take eight times as long, since CasADi tries each overload in turn."""
    return lambda a, b: ca.SX.binary(code, _symbol(a), _symbol(b))


_add, _multiply, _divide, _raise = map(_binary, (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_POW))


def _function(node: Pyomo, argument: Symbol) -> ca.SX:
    if node.getname() == "log10":
        return ca.log10(_symbol(argument))
    return ca.SX.unary(_FUNCTIONS[node.getname()], _symbol(argument))


def _compare(node: Pyomo, low: Symbol, high: Symbol) -> Symbol:
    return ca.lt(low, high) if node.strict else ca.le(low, high)


def _between(node: Pyomo, low: Symbol, body: Symbol, high: Symbol) -> Symbol:
    above, below = (ca.lt if strict else ca.le for strict in node.strict)
    return ca.logic_and(above(low, body), below(body, high))


def _external(node: Pyomo, *arguments: Symbol) -> Symbol:
    name = library_name(node._fcn)
    if name in CLOSED_FORMS:
        return CLOSED_FORMS[name](*map(ca.SX, arguments))
    if all(argument.is_constant() for argument in arguments if isinstance(argument, ca.SX)):
        with suppress(OSError, TypeError, RuntimeError, AttributeError):  # its library is missing
            return float(pyo.value(node))
    shown = repr(node.getname()) + (f" ({name})" if name and name != node.getname() else "")
    raise InputError(
        f"The model calls the external function {shown}, whose formula is not known here. Write "
        "it algebraically, wrap the model as a BlackBox, or name another solver."
    )


# The first match counts. Each takes the node, and then its translated arguments.
_RULES: Sequence[tuple[type, Callable[..., Symbol]]] = (
    (nodes.SumExpression, lambda _, *terms: reduce(_add, terms, 0.0)),
    (nodes.NPV_SumExpression, lambda _, *terms: reduce(_add, terms, 0.0)),
    (nodes.ProductExpression, lambda _, a, b: _multiply(a, b)),
    (nodes.DivisionExpression, lambda _, a, b: _divide(a, b)),
    (nodes.PowExpression, lambda _, a, b: _raise(a, b)),
    (nodes.NegationExpression, lambda _, a: -a),
    (nodes.UnaryFunctionExpression, _function),
    (nodes.numeric_expr.MaxExpression, lambda _, *values: reduce(ca.fmax, values)),
    (nodes.numeric_expr.MinExpression, lambda _, *values: reduce(ca.fmin, values)),
    (nodes.Expr_ifExpression, lambda _, test, a, b: ca.if_else(ca.SX(test), a, b)),
    (nodes.EqualityExpression, lambda _, a, b: ca.eq(a, b)),
    (nodes.InequalityExpression, _compare),
    (nodes.RangedExpression, _between),
    (nodes.ExternalFunctionExpression, _external),
)


class Walker(StreamBasedExpressionVisitor):
    """Call it on expressions. `leaf` is asked once for each variable and each mutable Param, and
    gives its symbol or its number."""

    def __init__(self, leaf: Leaf) -> None:
        super().__init__()
        self._leaf = leaf
        # The node is kept beside its translation, or its id could be given to another.
        self._known: dict[int, tuple[Pyomo, Symbol]] = {}
        self._rules: dict[type, Callable[..., Symbol]] = {}

    def __call__(self, expression: Pyomo) -> ca.SX:
        return _symbol(self.walk_expression(expression))

    def initializeWalker(self, expression: Pyomo) -> tuple[bool, Symbol]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Pyomo, node: Pyomo, index: int) -> tuple[bool, Symbol]:
        if type(node) in native_numeric_types or isinstance(node, bool):
            return False, float(node)
        if isinstance(node, str | NonNumericValue):  # an external function's argument
            return False, node
        if id(node) in self._known:
            return False, self._known[id(node)][1]
        if node.is_expression_type():
            return True, None
        changeable = node.is_variable_type() or (
            node.is_parameter_type() and not node.is_constant()
        )
        return False, self._remember(node, self._leaf(node) if changeable else pyo.value(node))

    def exitNode(self, node: Pyomo, arguments: list[Symbol]) -> Symbol:
        if node.is_named_expression_type():
            return self._remember(node, arguments[0])
        return self._remember(node, self._rule(node)(node, *arguments))

    def _remember(self, node: Pyomo, translation: Symbol) -> Symbol:
        self._known[id(node)] = node, translation
        return translation

    def _rule(self, node: Pyomo) -> Callable[..., Symbol]:
        if type(node) not in self._rules:
            rule = next((rule for kind, rule in _RULES if isinstance(node, kind)), None)
            if rule is None:
                raise InputError(
                    f"The model holds a {type(node).__name__}, which has no slope. Write it "
                    "algebraically, or transform the model first."
                )
            self._rules[type(node)] = rule
        return self._rules[type(node)]
