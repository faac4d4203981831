"""Detection of structural changes in a Pyomo model since its translation, by object identity.

Pyomo never alters an expression: it replaces it. So the structure is the same as long as the same
objects are enabled, each with the very expression that it had. Only named Expressions change in
place, and those are compared one by one. Values and bounds are no part of the structure, except
that an infinite end of a constraint has no row.
"""

import operator
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from surrogate.algebraic.translation.expressions import (
    Pyomo,
    is_infinite_end,
    named_expressions,
    sides_of,
)
from surrogate.algebraic.translation.model import (
    Translation,
    enabled_constraints,
    initial_point,
    ranges_of,
    require_satisfied,
    sole_objective,
    value_of,
)
from surrogate.algebraic.translation.program import Program
from surrogate.algebraic.translation.whitelist import PASSIVE_COMPONENTS, is_known_suffix


class Snapshot:
    """The structure of a model that was `translated` parametrically, less the parts `without`.

    The contents of the blocks among those parts are not compared.
    """

    def __init__(self, model: Pyomo, translated: Translation, without: Collection[Pyomo]) -> None:
        self._model, self._translated = model, translated
        self._skipped = {id(part): part for part in without}
        constraints, kept = (
            enabled_constraints(model, without),
            set(map(id, translated.constraints)),
        )
        self._constant_rows = [row for row in constraints if id(row) not in kept]
        self._ends = [pair for row in translated.constraints for pair in _symbolic_ends(row)]
        objective = sole_objective(model)
        roots = constraints if objective is None else [objective, *constraints]
        self._named = named_expressions(root.expr for root in roots)
        leaves = translated.variables + translated.parameters
        self._variables = [leaf for leaf in leaves if leaf.is_variable_type()]
        self._structure = self._present_structure()

    def is_current(self) -> bool:
        """Return True if the model still has the structure that was translated."""
        now = self._present_structure()
        return len(now) == len(self._structure) and all(map(operator.is_, now, self._structure))

    def _present_structure(self) -> list[object]:
        objects: list[object] = [named.expr for named in self._named]
        objects += [is_infinite_end(end, side) for end, side in self._ends]
        objects += [variable.fixed for variable in self._variables]
        objects += [variable.domain for variable in self._variables]
        blocks = [self._model]
        for block in blocks:
            for component in block.component_objects(descend_into=False):
                kind = component.ctype
                if kind is pyo.Suffix:
                    objects += [] if is_known_suffix(component) else [component]
                    continue
                if kind in PASSIVE_COMPONENTS or not getattr(component, "active", True):
                    continue
                parts = component.values() if hasattr(component, "values") else [component]
                active = [part for part in parts if getattr(part, "active", True)]
                objects += active
                if kind is pyo.Block:
                    blocks += [part for part in active if id(part) not in self._skipped]
                elif kind is pyo.Constraint:
                    objects += [part.expr for part in active]
                elif kind is pyo.Objective:
                    objects += [
                        item for part in active for item in (part.expr, part.is_minimizing())
                    ]
        return objects

    @property
    def has_constant_rows(self) -> bool:
        """True if any constraint has only fixed values, and so is no row of the program."""
        return bool(self._constant_rows)

    def check_constant_rows(self) -> None:
        """Raise a SolveError if a constraint that has only fixed values is now violated."""
        for row in self._constant_rows:
            lower, upper = ranges_of([(row.lb, row.ub)])
            require_satisfied(row, float(pyo.value(row.body)), lower[0], upper[0])

    def program(self) -> Program:
        """Return the program with the model's present values and bounds."""
        translated, program = self._translated, self._translated.program
        parameters = np.array(list(map(value_of, translated.parameters)))
        self.check_constant_rows()
        x_range = ranges_of([variable.bounds for variable in translated.variables])
        start = initial_point(translated.variables, x_range)
        return replace(program, parameters=parameters, x_range=x_range, start=start)


def _symbolic_ends(constraint: Pyomo) -> list[tuple[Pyomo, int]]:
    lower, _, upper = sides_of(constraint)
    return [(end, side) for end, side in ((lower, -1), (upper, 1)) if type(end) not in native_types]
