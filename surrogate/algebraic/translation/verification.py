"""Verification of a solution on the Pyomo model itself, by a backward error test.

A relation passes if a small random perturbation of the variables changes it by as much as it is
violated. That needs no scale for the relation, no derivative, and no translation to CasADi.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr import ExternalFunctionExpression

from surrogate._arrays import Array
from surrogate._tolerances import ROUND_OFF, SAME_POINT
from surrogate.algebraic.translation.expressions import GraphWalker, Pyomo, sides_of
from surrogate.algebraic.translation.external_functions import (
    CLOSED_FORMS,
    evaluate_closed_form,
    library_name,
)
from surrogate.algebraic.translation.model import Translation, sole_objective
from surrogate.algebraic.translation.program import Program
from surrogate.errors import SolveError
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.problem import bound_violations

BACKWARD_ERROR = SAME_POINT  # of each variable's scale: a hundred times the solvers' tolerance
_PERTURBATIONS = 6  # a random step may cancel, or leave a function's domain


class VerificationError(SolveError):
    """A solution of the translated model that Pyomo's own evaluation does not confirm."""


@dataclass(frozen=True)
class Relation:
    """The relation lower <= body <= upper, in Pyomo's expressions or numbers.

    An absent end is None. `owner` is the component that states the relation, or a name. A violation
    up to `allowance` is accepted.
    """

    owner: Pyomo | str
    lower: Pyomo
    body: Pyomo
    upper: Pyomo
    allowance: float = 0.0

    def __str__(self) -> str:
        if isinstance(self.owner, str):
            return self.owner
        kind = "a bound of" if self.owner.ctype is pyo.Var else "the constraint"
        return f"{kind} {self.owner.name}"


def constraint_relation(constraint: Pyomo, allowance: float = 0.0) -> Relation:
    """Return the relation that a constraint states."""
    return Relation(constraint, *sides_of(constraint), allowance)


def bound_relation(variable: Pyomo, allowance: float = 0.0) -> Relation:
    """Return the relation that a variable is within its bounds."""
    return Relation(variable, variable.lower, variable, variable.upper, allowance)


def value_relation(name: str, expression: Pyomo, value: float) -> Relation:
    """Return the relation that an expression has the value which the solution states."""
    return Relation(f"the stated value of {name}", value, expression, value)


def verify(
    relations: Iterable[Relation],
    leaves: Sequence[Pyomo],
    values: Array,
    steps: Array,
) -> None:
    """Raise a VerificationError if a relation is violated where the `leaves` have these `values`.

    Each leaf may be in error by its entry in `steps`. All other Vars and Params have their own
    values, and none is changed. A relation that Pyomo cannot evaluate there passes.
    """
    keys, random = list(map(id, leaves)), np.random.default_rng(0)
    at_solution, suspects = _Evaluator(dict(zip(keys, values.tolist()))), []
    for relation in relations:
        violations = at_solution.violations(relation)
        round_off = ROUND_OFF * abs(at_solution(relation.body))
        if violations.max() > relation.allowance + round_off:
            suspects.append((relation, int(violations.argmax()), violations.max()))
    for _ in range(_PERTURBATIONS):
        if not suspects:
            return
        perturbed = values + steps * random.uniform(-1, 1, len(values))
        nearby = _Evaluator(dict(zip(keys, perturbed.tolist())))
        suspects = [
            (relation, side, amount)
            for relation, side, amount in suspects
            if not abs(nearby.violations(relation)[side] - amount) >= amount - relation.allowance
        ]
    if suspects:
        relation, _, amount = suspects[0]
        raise VerificationError(
            f"Evaluated by Pyomo, the answer violates {relation} by {amount:.3g}, so it is not an "
            "optimum of the model as it is written. That part may have been translated wrongly: "
            "write it with plain variables and Pyomo's own functions, or use another solver."
        )


class Verifier:
    """A verifier of solutions of a `translated` model, less the blocks and constraints `without`.

    It collects the model's constraints by itself, so that it also tests one which the translation
    left out.
    """

    def __init__(self, model: Pyomo, translated: Translation, without: Collection[Pyomo] = ()):
        self._translated, self._objective = translated, sole_objective(model)
        skipped = set(map(id, without))
        self._constraints = [
            constraint
            for block in model.block_data_objects(active=True)
            if id(block) not in skipped
            for constraint in block.component_data_objects(
                pyo.Constraint, active=True, descend_into=False
            )
            if id(constraint) not in skipped
        ]
        self._solution_count = 0

    def is_due(self) -> bool:
        """Count a solution of a fast loop, and return True for the 1st, 2nd, 4th, 8th and so on."""
        self._solution_count += 1
        return self._solution_count.bit_count() == 1

    def verify(
        self,
        program: Program,
        x: Array,
        objective: float,
        *,
        unbounded: Collection[Pyomo] = (),
        has_user_tolerances: bool = False,
    ) -> None:
        """Raise a VerificationError unless x is feasible and has this `objective` in the model.

        The `program` has the values of the fixed Vars. The bounds of the `unbounded` variables are
        left out. With `has_user_tolerances`, x may violate the model as far as it violates the
        program, since the solver's tolerances allowed that.
        """
        translated, allowances = self._translated, ComponentMap()
        if has_user_tolerances:
            rows = ca.Function("rows", [program.x, program.p], [program.g])
            g = evaluate(rows, x[None], program.parameters[None])[0][0]
            violations = np.r_[
                bound_violations(g, program.g_range), bound_violations(x, program.x_range)
            ].tolist()
            for owner, amount in zip([*translated.constraints, *translated.variables], violations):
                allowances[owner] = allowances.get(owner, 0.0) + amount
        relations = [constraint_relation(c, allowances.get(c, 0.0)) for c in self._constraints]
        relations += [
            bound_relation(v, allowances.get(v, 0.0))
            for v in translated.variables
            if v not in unbounded
        ]
        if self._objective is not None:
            relations.append(value_relation("the objective", self._objective.expr, objective))
        # Params are left to have their own values, which the program must have read.
        is_fixed = np.array([leaf.is_variable_type() for leaf in translated.parameters], dtype=bool)
        fixed = program.parameters[is_fixed]
        verify(
            relations,
            [*translated.variables, *compress(translated.parameters, is_fixed)],
            np.r_[x, fixed],
            np.r_[BACKWARD_ERROR * np.maximum(np.abs(x), program.scale), 0 * fixed],
        )


class _Evaluator(GraphWalker):
    """An evaluator that uses Pyomo's own arithmetic. The keys of `values` are the leaves' ids."""

    def __init__(self, values: Mapping[int, float]) -> None:
        super().__init__(lambda leaf: _real(values.get(id(leaf), leaf.value)))

    def __call__(self, expression: Pyomo) -> float:
        return _real(self.walk_expression(expression))

    def violations(self, relation: Relation) -> Array:
        """Return by how much the body is below the lower end, and above the upper end."""
        body = self(relation.body)
        lower = -math.inf if relation.lower is None else self(relation.lower)
        upper = math.inf if relation.upper is None else self(relation.upper)
        return np.array([lower - body, body - upper])

    def apply(self, node: Pyomo, arguments: list[float]) -> float:
        try:
            if isinstance(node, ExternalFunctionExpression):
                name = library_name(node._fcn)
                if name in CLOSED_FORMS and node._fcn._library is None:  # it is not installed
                    return evaluate_closed_form(name, arguments)[0]
            return _real(node._apply_operation(arguments))
        except (ArithmeticError, ValueError, OSError):  # as in a branch that is not taken
            return math.nan


def _real(value: object) -> float:
    return math.nan if value is None or isinstance(value, complex) else float(value)  # type: ignore[arg-type]
