"""The lifted variables of a full-space formulation, and their forward evaluation.

As long as the constraints of a block are unchanged, the bundled solvers may use the fitted function
in their place. The lifted variables then get their values from a few matrix products.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.formulation.derivatives import CASADI
from surrogate.algebraic.formulation.form import AlgebraicForm, Bilinear, Symbol
from surrogate.algebraic.translation.expressions import Pyomo, stack
from surrogate.numerics.evaluation import evaluate

_EXPRESSION, _IS_ACTIVE, _IS_FIXED = map(operator.attrgetter, ("expr", "active", "fixed"))


class Formulation:
    """The record of a fitted function that was written into a Pyomo `block`.

    `inputs` and `columns` are the Pyomo variables of the function's inputs and columns.
    """

    def __init__(
        self, form: AlgebraicForm, inputs: Sequence[Pyomo], columns: Sequence[Pyomo], block: Pyomo
    ) -> None:
        self.form, self.inputs, self.columns, self.block = form, inputs, columns, block
        self._lifted, self._rows = list(block.lifted.values()), list(block.definitions.values())
        self._expressions = list(map(_EXPRESSION, self._rows))

    def is_intact(self) -> bool:
        """Return True if all constraints are enabled and unchanged, and no lifted Var is fixed."""
        block = self.block
        while block is not None and block.active:
            block = block.parent_block()
        definitions = self.block.component("definitions")
        return (
            block is None
            and definitions is not None
            and len(definitions) == len(self._rows)
            and all(map(_IS_ACTIVE, self._rows))
            and all(map(operator.is_, map(_EXPRESSION, self._rows), self._expressions))
            and not any(map(_IS_FIXED, self._lifted))
        )

    def propagate(self, *, outputs: bool = True) -> None:
        """Give the free variables the values that follow from those of the inputs.

        With ``outputs=False``, the outputs keep their values.
        """
        function = self.form.function
        if function not in _evaluators:
            _evaluators[function] = _LiftedEvaluator.of(function, len(self.inputs))
        point = np.array([variable.value for variable in self.inputs], dtype=float)
        lifted, fitted = _evaluators[function].evaluate_at(point)
        with np.errstate(all="ignore"):
            columns = np.array(function.expand(list(fitted), list(point)))
        first = 0 if outputs else len(self.form.outputs)
        for variables, values in ((self._lifted, lifted), (self.columns[first:], columns[first:])):
            for variable, value in zip(variables, values.tolist(), strict=True):
                if not variable.fixed:
                    variable.set_value(value, skip_validation=True)


@dataclass(frozen=True)
class _LiftedEvaluator:
    """An evaluator of the lifted variables, in the order in which `formulate` adds them.

    First come those inside a and b. Then, for each column, come the rows of C b that are not empty,
    and the column's logarithm if it has one.
    """

    halves: ca.Function
    cores: Array
    scales: Array  # by column: of each row of its core, and then 1 if it has a logarithm

    @classmethod
    def of(cls, function: Bilinear, count: int) -> "_LiftedEvaluator":
        u, lifted = ca.SX.sym("u", count), []

        def lift(expression: Symbol) -> Symbol:
            lifted.append(expression)
            return expression

        algebra = replace(
            CASADI,
            lift=lift,
            log=lambda positive: lift(ca.log(positive)),
            divide=lambda part, total, _: lift(part / total),
        )
        parts = [*function.halves(ca.vertsplit(u), algebra), lifted]
        halves = ca.Function("halves", [u], [stack(part) for part in parts])
        cores = function.cores
        is_log = np.isin(np.arange(len(cores)), function.log_columns)
        return cls(halves, cores, np.c_[np.abs(cores).max(axis=2), is_log])

    def evaluate_at(self, point: Array) -> tuple[Array, Array]:
        """Return the values of the lifted variables, and of the fitted columns."""
        a, b, inside = (part[0] for part in evaluate(self.halves, point[None]))
        core_b, is_lifted = self.cores @ b, self.scales > 0
        columns = core_b @ a
        lifted = np.column_stack([core_b, columns])[is_lifted] / self.scales[is_lifted]
        with np.errstate(over="ignore"):
            np.exp(columns, out=columns, where=is_lifted[:, -1])
        return np.concatenate([inside, lifted]), columns


_evaluators: WeakKeyDictionary[Bilinear, _LiftedEvaluator] = WeakKeyDictionary()


Written = Formulation  # its name in earlier pickles
