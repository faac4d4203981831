"""Whether a Pyomo model still is the one that was translated, and what its numbers are now.

Pyomo never alters an expression: it replaces it. So the structure is the same as long as the same
objects are active, each with the very expression that it had. Only named Expressions change in
place, and those are watched one by one. Values and bounds are no part of the structure,
except that a constraint's end which is infinite has no row.
"""

import operator
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from surrogate.algebraic.translation.expressions import Pyomo, is_open, named_expressions, sides_of
from surrogate.algebraic.translation.model import (
    Translation,
    active_constraints,
    number_in,
    ranges_of,
    require_met,
    sole_objective,
    start_of,
)
from surrogate.algebraic.translation.program import Program
from surrogate.algebraic.translation.whitelist import PASSIVE_COMPONENTS, is_known_suffix


class Snapshot:
    """Of a model that was `translated` parametrically, less the parts `without`.

    The insides of the blocks among those are not watched.
    """

    def __init__(self, model: Pyomo, translated: Translation, without: Collection[Pyomo]) -> None:
        self._model, self._translated = model, translated
        self._closed = {id(part): part for part in without}
        constraints, kept = active_constraints(model, without), set(map(id, translated.constraints))
        self._settled = [row for row in constraints if id(row) not in kept]
        self._ends = [pair for row in translated.constraints for pair in _symbolic_ends(row)]
        objective = sole_objective(model)
        roots = constraints if objective is None else [objective, *constraints]
        self._named = named_expressions(root.expr for root in roots)
        leaves = translated.variables + translated.parameters
        self._variables = [leaf for leaf in leaves if leaf.is_variable_type()]
        self._structure = self._present_structure()

    def is_current(self) -> bool:
        now = self._present_structure()
        return len(now) == len(self._structure) and all(map(operator.is_, now, self._structure))

    def _present_structure(self) -> list[object]:
        found: list[object] = [named.expr for named in self._named]
        found += [is_open(end, side) for end, side in self._ends]
        found += [variable.fixed for variable in self._variables]
        found += [variable.domain for variable in self._variables]
        blocks = [self._model]
        for block in blocks:
            for component in block.component_objects(descend_into=False):
                kind = component.ctype
                if kind is pyo.Suffix:
                    found += [] if is_known_suffix(component) else [component]
                    continue
                if kind in PASSIVE_COMPONENTS or not getattr(component, "active", True):
                    continue
                parts = component.values() if hasattr(component, "values") else [component]
                active = [part for part in parts if getattr(part, "active", True)]
                found += active
                if kind is pyo.Block:
                    blocks += [part for part in active if id(part) not in self._closed]
                elif kind is pyo.Constraint:
                    found += [part.expr for part in active]
                elif kind is pyo.Objective:
                    found += [item for part in active for item in (part.expr, part.is_minimizing())]
        return found

    @property
    def has_settled_rows(self) -> bool:
        """Whether any constraint holds only fixed values, and so is no row of the program."""
        return bool(self._settled)

    def require_settled_rows(self) -> None:
        for row in self._settled:
            lower, upper = ranges_of([(row.lb, row.ub)])
            require_met(row, float(pyo.value(row.body)), lower[0], upper[0])

    def program(self) -> Program:
        """With the present values and bounds."""
        translated, program = self._translated, self._translated.program
        parameters = np.array(list(map(number_in, translated.parameters)))
        self.require_settled_rows()
        x_range = ranges_of([variable.bounds for variable in translated.variables])
        start = start_of(translated.variables, x_range)
        return replace(program, parameters=parameters, x_range=x_range, start=start)


def _symbolic_ends(constraint: Pyomo) -> list[tuple[Pyomo, int]]:
    lower, _, upper = sides_of(constraint)
    return [(end, side) for end, side in ((lower, -1), (upper, 1)) if type(end) not in native_types]
