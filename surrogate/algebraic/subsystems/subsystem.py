"""The active rows of a Pyomo block in CasADi's symbols, with some of its components as given."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from scipy import sparse

from surrogate._arrays import Array
from surrogate.algebraic.components.ports import parts_of
from surrogate.algebraic.formulation.form import Symbol
from surrogate.algebraic.translation.expressions import Pyomo, Translator, is_open, sides_of, stack
from surrogate.algebraic.translation.model import SETTLED_ROW, active_constraints, number_in
from surrogate.algebraic.translation.whitelist import require_known_domains, require_known_model
from surrogate.errors import InputError, listing
from surrogate.numerics.evaluation import evaluate_sparse
from surrogate.numerics.nlp.problem import Range


@dataclass(frozen=True)
class Inequality:
    """Its `value` is positive where a constraint, or a bound that moves, is broken. `side` tells
    "lower" from "upper" where the `owner` may have both."""

    owner: Pyomo
    side: str
    value: ca.SX


class Subsystem:
    """The `given` Vars and Params are symbols whether or not they are fixed. The other free Vars
    are the `unknowns`, and whatever else is fixed is a plain number.

    `residuals` are zero where the `equations` hold, and `numbers` has the value that was taken for
    each fixed Var and mutable Param. `bounds` are those of all `components`: one that moves with
    something given is among the `margins` instead.
    """

    def __init__(
        self,
        block: Pyomo,
        given: Sequence[Pyomo],
        extra: Sequence[Pyomo] = (),
        *,
        bounded: Sequence[Pyomo] = (),
    ) -> None:
        """`extra` are further expressions, whose translations are the `results`. Of the given, only
        the `bounded` keep their bounds."""
        self.given, self.unknowns = list(given), list[Pyomo]()
        self._symbols = ComponentMap((component, ca.SX.sym("given")) for component in given)
        self._walk = Translator(self._symbol_of)
        self.constraints: list[Pyomo] = []
        self.equations: list[Pyomo] = []
        self.residuals: list[ca.SX] = []
        self.margins: list[Inequality] = []
        self.numbers = ComponentMap()
        for part in parts_of(block):
            require_known_model(part)
            self.constraints += active_constraints(part)
        for constraint in self.constraints:
            self._add(constraint)
        self.results = [self._walk(expression) for expression in extra]
        require_known_domains(self.unknowns)
        if discrete := [v.name for v in self.unknowns if not v.is_continuous()]:
            raise InputError(f"The integers {listing(discrete)} have no slope. Fix them.")
        kept = self.bounded = ComponentSet([*bounded, *self.unknowns])
        ends = [self._bounds_of(c) if c in kept else [-np.inf, np.inf] for c in self.components]
        table = np.array(ends, dtype=float).reshape(-1, 2)
        self.bounds: Range = table[:, 0], table[:, 1]

    @property
    def components(self) -> list[Pyomo]:
        return self.given + self.unknowns

    @cached_property
    def symbols(self) -> ca.SX:
        """Of the `components`."""
        return stack([self._symbols[component] for component in self.components])

    @property
    def is_given(self) -> Array:
        """For each of the `components`."""
        return np.arange(len(self._symbols)) < len(self.given)

    @cached_property
    def residual(self) -> ca.SX:
        return stack(self.residuals)

    @cached_property
    def jacobian(self) -> ca.SX:
        return ca.jacobian(self.residual, self.symbols)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Which of the `components` each equation holds."""
        return self.pattern_of(self.residuals)

    def pattern_of(self, expressions: Sequence[ca.SX]) -> sparse.csr_array:
        pattern = ca.jacobian_sparsity(stack(expressions), self.symbols)
        rows, columns = (np.array(indices, dtype=np.int32) for indices in pattern.get_triplet())
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=pattern.shape)

    @cached_property
    def is_used(self) -> Array:
        """Whether any equation, margin or result holds each of the `components`."""
        rows = [self.residual, *(margin.value for margin in self.margins), *self.results]
        used = {symbol.element_hash() for symbol in ca.symvar(stack(rows))}
        return np.array([symbol.element_hash() in used for symbol in self.symbols.nonzeros()])

    def linearize(self, values: Array) -> tuple[Array, sparse.csc_array]:
        residual, jacobian = evaluate_sparse(self._linear, values)
        return residual.data, jacobian

    @cached_property
    def _linear(self) -> ca.Function:
        return ca.Function("linear", [self.symbols], [self.residual, self.jacobian])

    def _symbol_of(self, leaf: Pyomo) -> Symbol:
        if leaf not in self._symbols:
            if not leaf.is_variable_type() or leaf.fixed:
                self.numbers[leaf] = number_in(leaf)
                return self.numbers[leaf]
            self.unknowns.append(leaf)
            self._symbols[leaf] = ca.SX.sym("unknown")
        return self._symbols[leaf]

    def _add(self, constraint: Pyomo) -> None:
        lower, body, upper = sides_of(constraint)
        value = self._walk(body)
        if constraint.equality:
            residual = value - self._walk(upper)
            if not _is_met(residual, value, equal=True):
                self.equations.append(constraint)
                self.residuals.append(residual)
            return
        is_ranged = not (is_open(lower, -1) or is_open(upper, 1))
        for side, sign, limit in (("lower", -1, lower), ("upper", 1, upper)):
            if not is_open(limit, sign):
                margin = sign * (value - self._walk(limit))
                if not _is_met(margin, value, equal=False):
                    self.margins.append(Inequality(constraint, side if is_ranged else "", margin))

    def _bounds_of(self, variable: Pyomo) -> list[float]:
        bounds = []
        for side, sign, limit in (("lower", -1, variable.lower), ("upper", 1, variable.upper)):
            if limit is None:
                bounds.append(sign * np.inf)
            elif isinstance(limit, int | float) or self._walk(limit).is_constant():
                bounds.append(float(pyo.value(limit)))
            else:
                bounds.append(sign * np.inf)
                margin = sign * (self._symbols[variable] - self._walk(limit))
                self.margins.append(Inequality(variable, side, margin))
        return bounds


def _is_met(miss: ca.SX, value: ca.SX, *, equal: bool) -> bool:
    """Whether a row holds only numbers, and they meet it."""
    if not miss.is_constant():
        return False
    slack = SETTLED_ROW * max(1.0, abs(float(value)) if value.is_constant() else 0.0)
    return (abs(float(miss)) if equal else float(miss)) <= slack
