"""The Pyomo relations from which a subsystem was translated, kept to verify its solutions."""

import operator

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.subsystems.subsystem import Subsystem
from surrogate.algebraic.translation.expressions import Pyomo, named_expressions, stack
from surrogate.algebraic.translation.verification import (
    BACKWARD_ERROR,
    bound_relation,
    constraint_relation,
    value_relation,
    verify,
)
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.problem import Range


class SourceModel:
    """A block's relations as they stood at its import. Later changes to the block do not count.

    `results` has the expressions behind the system's results, by name. `bounds` are those that the
    components were given, which differ from the block's own at a guard.
    """

    def __init__(
        self, block: Pyomo, system: Subsystem, results: list[tuple[str, Pyomo]], bounds: Range
    ) -> None:
        self._model = block.model()  # components refer to their parents only weakly
        constraints = system.constraints
        self._equations = [constraint_relation(c) for c in constraints if c.equality]
        self._inequalities = [constraint_relation(c) for c in constraints if not c.equality]
        with np.errstate(invalid="ignore"):
            relaxations = np.nan_to_num(np.abs(np.subtract(bounds, system.bounds))).max(axis=0)
        for variable, relaxation in zip(system.components, relaxations.tolist()):
            if variable in system.bounded:
                self._inequalities.append(bound_relation(variable, relaxation))
        self._results = results
        self._translated = ca.Function("results", [system.symbols], [stack(system.results)])
        self._leaves = [*system.components, *system.numbers]
        self._numbers = np.array(list(system.numbers.values()))
        self._named = named_expressions([c.expr for c in constraints] + [e for _, e in results])
        self._contents = [named.expr for named in self._named]

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """Pickle as None, so that a model can be sent elsewhere without the Pyomo model."""
        return type(None), ()

    def verify(self, values: Array, scales: Array, *, is_feasible: bool) -> None:
        """Verify a steady state, given as the `values` of the system's components.

        Set `is_feasible` if the translation finds the point feasible. Its inequalities and bounds
        are then verified too.
        """
        if not all(map(operator.is_, (named.expr for named in self._named), self._contents)):
            return  # an Expression has been changed in place, so the original is gone
        (stated,) = evaluate(self._translated, values[None])
        results = [value_relation(*result, x) for result, x in zip(self._results, stated[0])]
        verify(
            [*self._equations, *(self._inequalities if is_feasible else ()), *results],
            self._leaves,
            np.r_[values, self._numbers],
            np.r_[BACKWARD_ERROR * np.maximum(np.abs(values), scales), 0 * self._numbers],
        )
