"""A flowsheet as a nonlinear program, with its members taken out and their ports left dangling.

What is put back depends on the question: each surrogate as one compact function, each rigorous
model as a local model, or all of the rigorous equations.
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

Made = TypeVar("Made")


@dataclass(frozen=True)
class Row:
    """What a row of a program stands for, with its Pyomo `constraint` if it has one.

    A change of one in the row is `scale` in the quantity that it restricts.
    """

    identifier: ConstraintId
    constraint: Pyomo | None = None
    scale: float = 1.0


class GlassBoxNLP:
    """Fixed variables and mutable Params are the program's parameters. Free `integers` are only
    accepted on request, and the attribute of that name has their places."""

    def __init__(self, wiring: Wiring, *, integers: bool = False) -> None:
        self.wiring, self.names = wiring, wiring.names
        self.members = [member for member in wiring.members if member.is_intact()]
        keep = [
            v for m in self.members for v in (*m.block.inputs.values(), *m.block.outputs.values())
        ]
        keep += [v for v in (*wiring.ports.values(), *wiring.inlets.values()) if v.fixed]
        keep += [v for v in wiring.declared if not v.is_continuous()]
        translated = self._translated = translate(
            wiring.model, keep=keep, without=self._formulated(), parametric=True, integers=integers
        )
        self.program, self.variables = translated.program, translated.variables
        self.integers: Array = np.flatnonzero([not v.is_continuous() for v in self.variables])
        self._kept: dict[Callable[..., object], tuple[object, Any]] = {}
        self.rows = [
            Row(ConstraintId.of_flowsheet(self._label(c)), c) for c in translated.constraints
        ]
        self._symbols = translated.symbols
        leaves = [*translated.variables, *translated.parameters]
        self._place = ComponentMap((leaf, k) for k, leaf in enumerate(leaves))
        program = self.program
        self._function = ca.Function(
            "frame", [program.x, program.p], [ca.densify(program.f), ca.densify(program.g)]
        )

    def _formulated(self) -> list[Pyomo]:
        parts = []
        for member in self.members:
            if member.block.component("formulation") is not None:
                block = member.block
                parts += [block.formulation, *block.limits.values(), *block.region.values()]
        return parts

    def _label(self, constraint: Pyomo) -> str:
        model = self.wiring.model
        if constraint.parent_component() is model.constraints:
            return str(constraint.index())
        if constraint.parent_component() is model.connections:
            return f"the connection to {constraint.index()}"
        return self.wiring.path_of(constraint)

    def given(self, variables: Sequence[Pyomo], values: Array) -> Self:
        """The same frame with other values of some fixed variables."""
        parameters = self.program.parameters.copy()
        parameters[self.places(variables) - len(self.variables)] = values
        return self.with_parameters(parameters)

    def with_parameters(self, parameters: Array) -> Self:
        return self.with_program(replace(self.program, parameters=parameters))

    def with_program(self, program: Program) -> Self:
        """The same frame with other numbers: parameters, bounds or start."""
        other = copy.copy(self)
        other.program = program
        return other

    def snapshot(self) -> Snapshot:
        return Snapshot(self.wiring.model, self._translated, self._formulated())

    @property
    def verifier(self) -> Verifier:
        model, translated = self.wiring.model, self._translated
        return self.kept(Verifier, None, lambda: Verifier(model, translated, self._formulated()))

    def verify(
        self, x: Array, signals: Mapping[Unit, Array] | None = None, *, is_loose: bool = False
    ) -> None:
        """Raise a VerificationError unless Pyomo confirms x, and the `signals` of imported units.

        `is_loose` is for an answer that was found with the user's own tolerances or solver.
        """
        # A search on rigorous models lifts the sampled ranges.
        sampled = ComponentSet(v for m in self.members for v in m.block.inputs.values())
        self.verifier.verify(
            self.program, x, self.objective(x), unbounded=sampled, is_loose=is_loose
        )
        for member, values in (signals or {}).items():
            assert member.engine is not None
            member.engine.verify(values)

    def kept(self, maker: Callable[..., object], key: object, make: Callable[[], Made]) -> Made:
        """What `make` gives. All copies of this frame share it, until they ask with another key."""
        if maker not in self._kept or self._kept[maker][0] != key:
            self._kept[maker] = key, make()
        return cast(Made, self._kept[maker][1])

    @property
    def limits_key(self) -> bytes:
        """A key for whatever has this frame's bounds built in."""
        return np.concatenate([*self.program.x_range, *self.program.g_range]).tobytes()

    # Between Pyomo's variables and the program's

    def is_variable(self, variable: Pyomo) -> bool:
        return bool(self._place.get(variable, np.inf) < len(self.variables))

    def places(self, variables: Sequence[Pyomo]) -> Array:
        """In the vector of all variables followed by all parameters."""
        return np.array([self._place[v] for v in variables], dtype=int)

    def symbols(self, variables: Sequence[Pyomo]) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *(self._symbols[v] for v in variables))

    def values(self, variables: Sequence[Pyomo], x: Array) -> Array:
        return np.concatenate([x, self.program.parameters])[self.places(variables)]

    def value(self, variable: Pyomo, x: Array) -> float:
        return float(self.values([variable], x)[0] if variable in self._place else variable.value)

    def named(self, x: Array) -> dict[str, float]:
        everything, ports = [*x.tolist(), *self.program.parameters.tolist()], self.wiring.ports
        places = self.kept(
            GlassBoxNLP.named, None, lambda: [self._place.get(v) for v in ports.values()]
        )
        return {
            key: float(v.value) if place is None else everything[place]
            for (key, v), place in zip(ports.items(), places)
        }

    def with_values(self, x: Array, variables: Sequence[Pyomo], values: Array) -> Array:
        """A copy of x in which those of `variables` that are not fixed have `values`."""
        x, places = x.copy(), self.places(variables)
        x[places[places < len(x)]] = values[places < len(x)]
        return x

    def present(self) -> Array:
        """The values that the Pyomo variables have now."""
        return np.array([v.value or 0.0 for v in self.variables], dtype=float)

    def present_start(self) -> Array:
        return np.clip(self.present(), *self.program.x_range)

    def load(self, x: Array) -> None:
        set_values(self.variables, x.tolist())

    def name_of(self, place: int) -> str:
        variable = self.variables[place]
        return str(self.names.get(variable) or self.wiring.path_of(variable))

    def bound_id(self, place: int, side: int) -> ConstraintId:
        """Return the identifier of a variable's upper (`side` 1) or lower bound."""
        variable, value = self.variables[place], self.program.x_range[side > 0][place]
        for member in self.members:
            if identifier := member.range_end_id(variable, value):
                return identifier
        port = self.wiring.port_id(variable, self.name_of(place))
        return ConstraintId.of_bound(ConstraintKind.FLOWSHEET, Bound(port, float(value), side))

    def least_sizes(self) -> Array:
        """A share of each variable's guess. The outputs of units have none."""
        sizes, named = self.wiring.sizes, self.wiring.guesses
        guesses = [sizes.get(v, named.get(self.names.get(v))) for v in self.variables]
        is_output = [guess is None for guess in guesses]
        found = positive_or(np.abs(np.array(guesses, dtype=float)), self.program.scale)
        return np.where(is_output, 0.0, GUESS_FRACTION * found)

    def is_chosen(self) -> Array:
        """For each variable, False if it is a unit's output or is set by a connection."""
        wiring = self.wiring
        following = ComponentSet(v for part in wiring.parts.values() for v in part.outputs.values())
        following.update(wiring.inlets[key] for key in wiring.sources if key in wiring.inlets)
        return np.array([v not in following for v in self.variables], dtype=bool)

    # Its own functions

    def objective(self, x: Array) -> float:
        return self.program.sense * float(self._evaluate(x)[0][0, 0])

    def row_values(self, x: Array) -> Array:
        return np.asarray(self._evaluate(x)[1][0])

    def _evaluate(self, x: Array) -> list[Array]:
        return evaluate(self._function, x[None], self.program.parameters[None])

    def unsampled_range(self, members: Sequence[Unit], *, of_decisions: bool = False) -> Range:
        """The variables' bounds, less those that only say where these members were sampled.

        A disturbance that nothing feeds but the optimizer keeps the bounds of its model, unless
        `of_decisions` is set and those were its sampled range.
        """
        lower, upper = (bound.copy() for bound in self.program.x_range)
        for member in members:
            declared = {v.name: v for v in member.layout.disturbances}
            for v in member.ranges:
                if not self.is_variable(variable := member.block.inputs[v.name]):
                    continue
                is_decision = v.name in declared and self.names[variable] not in self.wiring.sources
                low, high = -np.inf, np.inf
                if is_decision and not (of_decisions and member.options is None):
                    low, high = declared[v.name].lower, declared[v.name].upper
                place = self._place[variable]
                lower[place] = low if lower[place] == v.lower else lower[place]
                upper[place] = high if upper[place] == v.upper else upper[place]
        return lower, upper
