"""The glass box of a flowsheet: its own equations as an NLP, without those of its units.

The units' ports remain as variables. An assembly adds each unit back as its surrogate, as a local
model, or as its rigorous equations.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar, cast

import casadi as ca
import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet

from surrogate._arrays import Array, positive_or
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.algebraic.solvers.results import set_values
from surrogate.algebraic.translation.change_detection import Snapshot
from surrogate.algebraic.translation.model import translate
from surrogate.algebraic.translation.program import Program
from surrogate.algebraic.translation.verification import Verifier
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.problem import Range
from surrogate.numerics.scaling import GUESS_FRACTION
from surrogate.optimization.structure.identifiers import Bound, ConstraintId, ConstraintKind
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring

Cached = TypeVar("Cached")


@dataclass(frozen=True)
class Row:
    """The identifier of a program's row, with its Pyomo `constraint` if it has one.

    A change of one in the row is `scale` in the quantity that it restricts. A specification is an
    equality that the user has added as a constraint, and so has a shadow price.
    """

    identifier: ConstraintId
    constraint: Pyomo | None = None
    scale: float = 1.0
    is_specification: bool = False


class GlassBoxNLP:
    """A flowsheet's own equations, translated from Pyomo into a parametric `program`.

    Fixed variables and mutable Params are the parameters. Free integers are accepted only on
    request, and `integers` has their indices.
    """

    def __init__(self, wiring: Wiring, *, integers: bool = False) -> None:
        self.wiring, self.names = wiring, wiring.names
        self.units = [unit for unit in wiring.units if unit.is_intact()]
        keep = [
            v
            for unit in self.units
            for v in (*unit.block.inputs.values(), *unit.block.outputs.values())
        ]
        keep += [v for v in (*wiring.ports.values(), *wiring.inlets.values()) if v.fixed]
        keep += [v for v in wiring.declared if not v.is_continuous()]
        translated = self._translated = translate(
            wiring.model, keep=keep, without=self._formulated(), parametric=True, integers=integers
        )
        self.program, self.variables = translated.program, translated.variables
        self.integers: Array = np.flatnonzero([not v.is_continuous() for v in self.variables])
        self._cache: dict[Callable[..., object], tuple[object, Any]] = {}
        self.rows = [self._row(constraint) for constraint in translated.constraints]
        self._symbols = translated.symbols
        leaves = [*translated.variables, *translated.parameters]
        self._index = ComponentMap((leaf, k) for k, leaf in enumerate(leaves))
        program = self.program
        self._function = ca.Function(
            "glass_box", [program.x, program.p], [ca.densify(program.f), ca.densify(program.g)]
        )

    def _formulated(self) -> list[Pyomo]:
        components = []
        for unit in self.units:
            if unit.block.component("formulation") is not None:
                block = unit.block
                components += [block.formulation, *block.limits.values(), *block.region.values()]
        return components

    def _row(self, constraint: Pyomo) -> Row:
        is_own = constraint.parent_component() is self.wiring.model.constraints
        identifier = ConstraintId.of_flowsheet(self._label(constraint))
        return Row(identifier, constraint, is_specification=is_own and constraint.equality)

    def _label(self, constraint: Pyomo) -> str:
        model = self.wiring.model
        if constraint.parent_component() is model.constraints:
            return str(constraint.index())
        if constraint.parent_component() is model.connections:
            return f"the connection to {constraint.index()}"
        return self.wiring.path_of(constraint)

    def with_given(self, variables: Sequence[Pyomo], values: Array) -> Self:
        """Return a copy with other values of some fixed variables."""
        parameters = self.program.parameters.copy()
        parameters[self.indices(variables) - len(self.variables)] = values
        return self.with_parameters(parameters)

    def with_parameters(self, parameters: Array) -> Self:
        """Return a copy with another vector of parameters."""
        return self.with_program(replace(self.program, parameters=parameters))

    def with_program(self, program: Program) -> Self:
        """Return a copy with other numbers: parameters, bounds or start."""
        other = copy.copy(self)
        other.program = program
        return other

    def snapshot(self) -> Snapshot:
        """Return a record of the Pyomo model, with which later changes are detected."""
        return Snapshot(self.wiring.model, self._translated, self._formulated())

    @property
    def verifier(self) -> Verifier:
        """The checker that evaluates an answer in Pyomo itself."""
        model, translated = self.wiring.model, self._translated
        return self.cached(Verifier, None, lambda: Verifier(model, translated, self._formulated()))

    def verify(
        self,
        x: Array,
        signals: Mapping[Unit, Array] | None = None,
        *,
        has_user_tolerances: bool = False,
    ) -> None:
        """Raise a VerificationError unless Pyomo confirms x, and the `signals` of imported units.

        `has_user_tolerances` is for an answer that was found with the user's own tolerances or
        solver.
        """
        # A search on rigorous models lifts the sampled ranges.
        sampled = ComponentSet(v for unit in self.units for v in unit.block.inputs.values())
        self.verifier.verify(
            self.program,
            x,
            self.objective(x),
            unbounded=sampled,
            has_user_tolerances=has_user_tolerances,
        )
        for unit, values in (signals or {}).items():
            assert unit.engine is not None
            unit.engine.verify(values)

    def cached(
        self, maker: Callable[..., object], key: object, make: Callable[[], Cached]
    ) -> Cached:
        """Return what `make` returns, and call it again only when the `key` changes.

        There is one entry for each `maker`, which is the function or class whose result is cached.
        All copies of this glass box share the entries.
        """
        if maker not in self._cache or self._cache[maker][0] != key:
            self._cache[maker] = key, make()
        return cast(Cached, self._cache[maker][1])

    @property
    def bounds_key(self) -> bytes:
        """A cache key for objects that have the current bounds built in."""
        return np.concatenate([*self.program.x_range, *self.program.g_range]).tobytes()

    # Between Pyomo's variables and the program's

    def has(self, leaf: Pyomo) -> bool:
        """Return True if a Var or a Param is a variable or a parameter of the program."""
        return leaf in self._index

    def is_variable(self, variable: Pyomo) -> bool:
        """Return True if a Pyomo variable is a variable of the program, and not a parameter."""
        return bool(self._index.get(variable, np.inf) < len(self.variables))

    def indices(self, variables: Sequence[Pyomo]) -> Array:
        """Return the indices in the vector of all variables followed by all parameters."""
        return np.array([self._index[v] for v in variables], dtype=int)

    def symbols(self, variables: Sequence[Pyomo]) -> ca.SX:
        """Return the CasADi symbols of Pyomo variables, as a column."""
        return ca.vertcat(ca.SX(0, 1), *(self._symbols[v] for v in variables))

    def values(self, variables: Sequence[Pyomo], x: Array) -> Array:
        """Return the values of variables or parameters of the program at x."""
        return np.concatenate([x, self.program.parameters])[self.indices(variables)]

    def value(self, variable: Pyomo, x: Array) -> float:
        """Return a variable's value at x, or its Pyomo value if it is not in the program."""
        return float(self.values([variable], x)[0] if variable in self._index else variable.value)

    def named_values(self, x: Array) -> dict[str, float]:
        """Return the value of every port at x, by name."""
        everything, ports = [*x.tolist(), *self.program.parameters.tolist()], self.wiring.ports
        indices = self.cached(
            GlassBoxNLP.named_values, None, lambda: [self._index.get(v) for v in ports.values()]
        )
        return {
            key: float(v.value) if index is None else everything[index]
            for (key, v), index in zip(ports.items(), indices)
        }

    def with_values(self, x: Array, variables: Sequence[Pyomo], values: Array) -> Array:
        """Return a copy of x in which those `variables` that are not fixed have `values`."""
        x, indices = x.copy(), self.indices(variables)
        x[indices[indices < len(x)]] = values[indices < len(x)]
        return x

    def current_values(self) -> Array:
        """Return the current values of the Pyomo variables."""
        return np.array([v.value or 0.0 for v in self.variables], dtype=float)

    def current_start(self) -> Array:
        """Return the current values, clipped to their bounds."""
        return np.clip(self.current_values(), *self.program.x_range)

    def load(self, x: Array) -> None:
        """Set the Pyomo variables to x."""
        set_values(self.variables, x.tolist())

    def name_of(self, index: int) -> str:
        """Return the name by which the user knows a variable."""
        variable = self.variables[index]
        return str(self.names.get(variable) or self.wiring.path_of(variable))

    def bound_id(self, index: int, side: int) -> ConstraintId:
        """Return the identifier of a variable's upper (`side` 1) or lower bound."""
        variable, value = self.variables[index], self.program.x_range[side > 0][index]
        for unit in self.units:
            if identifier := unit.range_end_id(variable, value):
                return identifier
        port = self.wiring.port_id(variable, self.name_of(index))
        return ConstraintId.of_bound(ConstraintKind.FLOWSHEET, Bound(port, float(value), side))

    def min_scales(self) -> Array:
        """Return each variable's smallest scale: a fraction of its guess, or 0 for an output."""
        scales, declared = self.wiring.scales, self.wiring.guesses
        guesses = [scales.get(v, declared.get(self.names.get(v))) for v in self.variables]
        is_output = [guess is None for guess in guesses]
        magnitudes = positive_or(np.abs(np.array(guesses, dtype=float)), self.program.scale)
        return np.where(is_output, 0.0, GUESS_FRACTION * magnitudes)

    def is_independent(self) -> Array:
        """Return a mask of the variables that are neither outputs nor set by a connection."""
        wiring = self.wiring
        dependent = ComponentSet(
            v for block in wiring.blocks.values() for v in block.outputs.values()
        )
        dependent.update(wiring.inlets[key] for key in wiring.sources if key in wiring.inlets)
        return np.array([v not in dependent for v in self.variables], dtype=bool)

    # Its own functions

    def objective(self, x: Array) -> float:
        """Return the objective at x, with the user's sign."""
        return self.program.sense * float(self._evaluate(x)[0][0, 0])

    def row_values(self, x: Array) -> Array:
        """Return the values of the constraints' rows at x."""
        return np.asarray(self._evaluate(x)[1][0])

    def _evaluate(self, x: Array) -> list[Array]:
        return evaluate(self._function, x[None], self.program.parameters[None])

    def unsampled_range(self, units: Sequence[Unit], *, of_decisions: bool = False) -> Range:
        """Return the variables' bounds without the sampled ranges of these units.

        A disturbance that the optimizer chooses keeps the bounds of its model, unless
        `of_decisions` is set and those were its sampled range.
        """
        lower, upper = (bound.copy() for bound in self.program.x_range)
        for unit in units:
            declared = {v.name: v for v in unit.layout.disturbances}
            for v in unit.ranges:
                if not self.is_variable(variable := unit.block.inputs[v.name]):
                    continue
                is_decision = v.name in declared and self.names[variable] not in self.wiring.sources
                low, high = -np.inf, np.inf
                if is_decision and not (of_decisions and unit.options is None):
                    low, high = declared[v.name].lower, declared[v.name].upper
                index = self._index[variable]
                lower[index] = low if lower[index] == v.lower else lower[index]
                upper[index] = high if upper[index] == v.upper else upper[index]
        return lower, upper
