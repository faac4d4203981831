"""The equations and inequalities of a Pyomo block in CasADi's symbols, with their incidence."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from scipy import sparse

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._moved import renamed_attributes
from surrogate.algebraic.components.ports import parts_of
from surrogate.algebraic.formulation.form import Symbol
from surrogate.algebraic.translation.expressions import (
    Pyomo,
    Translator,
    is_infinite_end,
    sides_of,
    stack,
)
from surrogate.algebraic.translation.model import (
    CONSTANT_ROW_TOLERANCE,
    enabled_constraints,
    value_of,
)
from surrogate.algebraic.translation.whitelist import require_known_domains, require_known_model
from surrogate.errors import InputError, listing
from surrogate.numerics.evaluation import evaluate_sparse
from surrogate.numerics.nlp.problem import Range


@dataclass(frozen=True)
class Inequality:
    """One side of a constraint, or a variable bound that depends on something given.

    The `value` is positive where the inequality is violated. `side` is "lower" or "upper" if the
    `owner` may have both, and otherwise empty.
    """

    owner: Pyomo
    side: str
    value: ca.SX


@renamed_attributes(margins="inequalities")
class Subsystem:
    """A system of equations and inequalities in `given` components and `unknowns`.

    The given Vars and Params are symbols, fixed or not. The other free Vars are the unknowns. All
    else that is fixed is a plain number, and `numbers` has the value that was taken for it.

    The `residuals` are zero where the `equations` are satisfied. `bounds` are those of all
    `components`; a bound that depends on something given is among the `inequalities` instead.
    """

    def __init__(
        self,
        block: Pyomo,
        given: Sequence[Pyomo],
        extra: Sequence[Pyomo] = (),
        *,
        bounded: Sequence[Pyomo] = (),
    ) -> None:
        """Translate a block, and the `extra` expressions that become the `results`.

        Of the given components, only the `bounded` keep their bounds.
        """
        self.given, self.unknowns = list(given), list[Pyomo]()
        self._symbols = ComponentMap((component, ca.SX.sym("given")) for component in given)
        self._translate = Translator(self._symbol_of)
        self.constraints: list[Pyomo] = []
        self.equations: list[Pyomo] = []
        self.residuals: list[ca.SX] = []
        self.inequalities: list[Inequality] = []
        self.numbers = ComponentMap()
        for part in parts_of(block):
            require_known_model(part)
            self.constraints += enabled_constraints(part)
        for constraint in self.constraints:
            self._add(constraint)
        self.results = [self._translate(expression) for expression in extra]
        require_known_domains(self.unknowns)
        if discrete := [v.name for v in self.unknowns if not v.is_continuous()]:
            raise InputError(f"The integers {listing(discrete)} have no derivatives. Fix them.")
        kept = self.bounded = ComponentSet([*bounded, *self.unknowns])
        ends = [self._bounds_of(c) if c in kept else [-np.inf, np.inf] for c in self.components]
        table = np.array(ends, dtype=float).reshape(-1, 2)
        self.bounds: Range = table[:, 0], table[:, 1]

    @property
    def components(self) -> list[Pyomo]:
        """The given components, and then the unknowns."""
        return self.given + self.unknowns

    @cached_property
    def symbols(self) -> ca.SX:
        """The vector of the components' symbols."""
        return stack([self._symbols[component] for component in self.components])

    @property
    def is_given(self) -> Array:
        """A mask of the given among the `components`."""
        return np.arange(len(self._symbols)) < len(self.given)

    @cached_property
    def residual(self) -> ca.SX:
        """The vector of the equations' residuals."""
        return stack(self.residuals)

    @cached_property
    def jacobian(self) -> ca.SX:
        """The Jacobian of the residual with respect to all `components`."""
        return ca.jacobian(self.residual, self.symbols)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The incidence matrix, with a row for each equation and a column for each component."""
        return self.incidence_of(self.residuals)

    def incidence_of(self, expressions: Sequence[ca.SX]) -> sparse.csr_array:
        """Return the incidence matrix of these expressions in the `components`."""
        pattern = ca.jacobian_sparsity(stack(expressions), self.symbols)
        rows, columns = (np.array(indices, dtype=np.int32) for indices in pattern.get_triplet())
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=pattern.shape)

    @cached_property
    def is_used(self) -> Array:
        """A mask of the `components` that appear in any equation, inequality or result."""
        rows = [self.residual, *(margin.value for margin in self.inequalities), *self.results]
        used = {symbol.element_hash() for symbol in ca.symvar(stack(rows))}
        return np.array([symbol.element_hash() in used for symbol in self.symbols.nonzeros()])

    def linearize(self, values: Array) -> tuple[Array, sparse.csc_array]:
        """Return the residual and its Jacobian at these values of the `components`."""
        residual, jacobian = evaluate_sparse(self._linear, values)
        return residual.data, jacobian

    @cached_property
    def _linear(self) -> ca.Function:
        return ca.Function("linear", [self.symbols], [self.residual, self.jacobian])

    def _symbol_of(self, leaf: Pyomo) -> Symbol:
        if leaf not in self._symbols:
            if not leaf.is_variable_type() or leaf.fixed:
                self.numbers[leaf] = value_of(leaf)
                return self.numbers[leaf]
            self.unknowns.append(leaf)
            self._symbols[leaf] = ca.SX.sym("unknown")
        return self._symbols[leaf]

    def _add(self, constraint: Pyomo) -> None:
        lower, body, upper = sides_of(constraint)
        value = self._translate(body)
        if constraint.equality:
            residual = value - self._translate(upper)
            if not _is_constant_and_satisfied(residual, value, equal=True):
                self.equations.append(constraint)
                self.residuals.append(residual)
            return
        is_ranged = not (is_infinite_end(lower, -1) or is_infinite_end(upper, 1))
        for side, sign, end in (("lower", -1, lower), ("upper", 1, upper)):
            if not is_infinite_end(end, sign):
                margin = sign * (value - self._translate(end))
                if not _is_constant_and_satisfied(margin, value, equal=False):
                    self.inequalities.append(
                        Inequality(constraint, side if is_ranged else "", margin)
                    )

    def _bounds_of(self, variable: Pyomo) -> list[float]:
        bounds = []
        for side, sign, end in (("lower", -1, variable.lower), ("upper", 1, variable.upper)):
            if end is None:
                bounds.append(sign * np.inf)
            elif isinstance(end, int | float) or self._translate(end).is_constant():
                bounds.append(float(pyo.value(end)))
            else:
                bounds.append(sign * np.inf)
                margin = sign * (self._symbols[variable] - self._translate(end))
                self.inequalities.append(Inequality(variable, side, margin))
        return bounds


def _is_constant_and_satisfied(violation: ca.SX, value: ca.SX, *, equal: bool) -> bool:
    """Return True if a constraint contains only numbers, and they satisfy it."""
    if not violation.is_constant():
        return False
    tolerance = CONSTANT_ROW_TOLERANCE * max(1.0, abs(float(value)) if value.is_constant() else 0.0)
    return (abs(float(violation)) if equal else float(violation)) <= tolerance
