"""Translation of Pyomo expressions to CasADi, by a memoized walk of the expression graph.

Each node is translated once and then cached. Expressions that share their parts, as nested named
Expressions do, therefore cost no more than their number of nodes.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import NonNumericValue, NumericConstant
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from surrogate.algebraic.formulation.form import Symbol
from surrogate.algebraic.translation.external_functions import CLOSED_FORMS, library_name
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
# A unit of measure, and the number of a Python callback, do not call themselves constant.
_CONSTANTS = (type(pyo.units.m), NumericConstant)


def stack(parts: Sequence[Symbol]) -> ca.SX:
    """Return the parts as one dense column, which may be empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def _symbol(value: Symbol) -> ca.SX:
    return value if type(value) is ca.SX else ca.SX(value)


def _binary(code: int) -> Callable[[Symbol, Symbol], ca.SX]:
    """Return a binary operation that calls CasADi directly.

    Python's operators take eight times as long, since CasADi tries each overload in turn.
    """
    return lambda a, b: ca.SX.binary(code, _symbol(a), _symbol(b))


_add, _multiply, _divide, _power = map(_binary, (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_POW))


def _function(node: Pyomo, argument: Symbol) -> ca.SX:
    if node.getname() == "log10":
        return ca.log10(_symbol(argument))
    if node.getname() not in _FUNCTIONS:
        raise _untranslatable(f"the function {node.getname()!r}")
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
    (nodes.PowExpression, lambda _, a, b: _power(a, b)),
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


class GraphWalker(StreamBasedExpressionVisitor):
    """A walk that visits each node once. `leaf` gives the result for a Var or a mutable Param."""

    def __init__(self, leaf: Leaf) -> None:
        super().__init__()
        self._leaf = leaf
        # The node is kept beside its result, or its id could be given to another.
        self._results: dict[int, tuple[Pyomo, Symbol]] = {}

    def apply(self, node: Pyomo, arguments: list[Symbol]) -> Symbol:
        """Return the result for an operator, from those of its arguments."""
        raise NotImplementedError

    def initializeWalker(self, expression: Pyomo) -> tuple[bool, Symbol]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Pyomo, node: Pyomo, index: int) -> tuple[bool, Symbol]:
        if type(node) in native_numeric_types or isinstance(node, bool):
            return False, float(node)
        if id(node) in self._results:
            return False, self._results[id(node)][1]
        if isinstance(node, str | NonNumericValue):  # an external function's argument
            return False, pyo.value(node)
        if node is None:
            raise InputError(f"The Expression {parent.name} is empty. Give it a value.")
        if node.is_expression_type():
            return True, None
        return False, self._cache_result(node, self._result_of_leaf(node))

    def exitNode(self, node: Pyomo, arguments: list[Symbol]) -> Symbol:
        is_named = node.is_named_expression_type()
        return self._cache_result(node, arguments[0] if is_named else self.apply(node, arguments))

    def _result_of_leaf(self, node: Pyomo) -> Symbol:
        if node.is_numeric_type():
            if isinstance(node, _CONSTANTS) or node.is_constant():
                return pyo.value(node)
            if node.is_variable_type() or node.is_parameter_type():
                return self._leaf(node)
        raise _untranslatable(f"the {type(node).__name__} {node}")

    def _cache_result(self, node: Pyomo, result: Symbol) -> Symbol:
        self._results[id(node)] = node, result
        return result


class Translator(GraphWalker):
    """A callable that translates Pyomo expressions. `leaf` gives a symbol or a number."""

    def __init__(self, leaf: Leaf) -> None:
        super().__init__(leaf)
        self._rules: dict[type, Callable[..., Symbol]] = {}

    def __call__(self, expression: Pyomo) -> ca.SX:
        return _symbol(self.walk_expression(expression))

    def apply(self, node: Pyomo, arguments: list[Symbol]) -> Symbol:
        if type(node) not in self._rules:
            rule = next((rule for kind, rule in _RULES if isinstance(node, kind)), None)
            # A subclass from elsewhere may compute anything.
            if rule is None or not type(node).__module__.startswith(nodes.__name__):
                raise _untranslatable(f"a {type(node).__name__}")
            self._rules[type(node)] = rule
        return self._rules[type(node)](node, *arguments)


def _untranslatable(what: str) -> InputError:
    return InputError(
        f"The model contains {what}, which cannot be translated. Write it algebraically, or "
        "transform the model first."
    )


def sides_of(constraint: Pyomo) -> tuple[Pyomo, Pyomo, Pyomo]:
    """Return a constraint's lower end, body and upper end, unevaluated. An absent end is None."""
    if isinstance(constraint.expr, nodes.RangedExpression):
        return tuple(constraint.expr.args)  # Pyomo would refuse an end that is not fixed just now
    return tuple(constraint.to_bounded_expression())


def is_infinite_end(end: Pyomo, side: int) -> bool:
    """Return whether a constraint's lower (`side` -1) or upper (1) end is absent or infinite."""
    if end is None or type(end) in native_numeric_types:
        return end is None or end == side * math.inf
    return bool(end.is_fixed() and pyo.value(end, exception=False) == side * math.inf)


def named_expressions(roots: Iterable[Pyomo]) -> list[Pyomo]:
    """Return the named Expressions under these roots. They alone can change in place."""
    named, seen, pending = [], set(), list(roots)
    while pending:
        node = pending.pop()
        if type(node) in native_types or id(node) in seen or not node.is_expression_type():
            continue
        seen.add(id(node))
        if node.is_named_expression_type():
            named.append(node)
        pending += node.args
    return named
