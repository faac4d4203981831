"""Assembly of a flowsheet as one nonlinear program, from a representation of each unit.

The glass box has the flowsheet's own equations. A representation adds a unit's rows to it: those
of its surrogate, of its rigorous equations, or of a Taylor model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.translation.program import Program, join_ranges
from surrogate.numerics.nlp.problem import Range
from surrogate.optimization.assembly.glass_box import GlassBoxNLP, Row
from surrogate.optimization.structure.identifiers import ConstraintId
from surrogate.optimization.structure.units import Unit


@dataclass(frozen=True)
class Assembly:
    """A `program` whose variables, rows and parameters begin with those of its `glass_box`.

    `rows` says what each row stands for. `bounds` identifies the bounds that the glass box does not
    have, by the variable's index and the side, which is 1 for the upper. `offsets` has the index of
    the first variable and of the first row that each unit added.
    """

    glass_box: GlassBoxNLP
    program: Program
    rows: tuple[Row, ...]
    bounds: Mapping[tuple[int, int], ConstraintId] = field(default_factory=dict)
    offsets: Mapping[Unit, tuple[int, int]] = field(default_factory=dict)

    @property
    def specifications(self) -> Array:
        """The indices of the rows that are equality specifications."""
        return np.flatnonzero([row.is_specification for row in self.rows])

    def with_units(self, representations: Mapping[Unit, "Representation"]) -> "Assembly":
        """Return the assembly with each of these units added in its representation."""
        assembly: Assembly = self
        for unit, represent in representations.items():
            offsets = {**assembly.offsets, unit: (len(assembly.program.start), len(assembly.rows))}
            assembly = represent(replace(assembly, offsets=offsets), unit)
        return assembly

    def with_variables(
        self,
        x: ca.SX,
        start: Array,
        scales: Array,
        x_range: Range,
        bounds: Mapping[tuple[int, int], ConstraintId] | None = None,
    ) -> Self:
        """Return the assembly with more variables. The indices in `bounds` count from the first."""
        first = len(self.program.start)
        added = {(first + k, side): bound for (k, side), bound in (bounds or {}).items()}
        program = self.program.with_variables(x, start, scales, x_range)
        return replace(self, program=program, bounds={**self.bounds, **added})

    def with_rows(self, g: ca.SX, g_range: Range, rows: Sequence[Row]) -> Self:
        """Return the assembly with the rows g, which must lie within `g_range`."""
        program = self.program
        program = replace(
            program, g=ca.vertcat(program.g, g), g_range=join_ranges(program.g_range, g_range)
        )
        return replace(self, program=program, rows=(*self.rows, *rows))

    def with_equations(self, g: ca.SX, row: Row) -> Self:
        """Return the assembly with the equations g = 0, which are all identified by `row`."""
        zeros = np.zeros(g.numel())
        return self.with_rows(g, (zeros, zeros), [row] * g.numel())

    def with_parameters(self, p: ca.SX) -> Self:
        """Return the assembly with more parameters, whose values the caller gives at each solve."""
        program = self.program
        values = np.r_[program.parameters, np.zeros(p.numel())]
        return replace(
            self, program=replace(program, p=ca.vertcat(program.p, p), parameters=values)
        )

    def row_at(self, glass_box: GlassBoxNLP, index: int, side: int) -> Row:
        """Return what a bound or a row stands for. `index` counts the variables and then the rows.

        The `glass_box` has the current values of the bounds.
        """
        if index >= len(self.program.start):
            return self.rows[index - len(self.program.start)]
        return Row(self.bounds.get((index, side)) or glass_box.bound_id(index, side))


Representation = Callable[[Assembly, Unit], Assembly]


def assemble(
    glass_box: GlassBoxNLP,
    representations: Mapping[Unit, Representation],
    x_range: Range | None = None,
) -> Assembly:
    """Return the glass box with these units. An `x_range` replaces the bounds of its variables."""
    program, bounds = glass_box.program, {}
    if x_range is not None:
        program, bounds = replace(program, x_range=x_range), _inlet_bounds(glass_box, x_range)
    return Assembly(glass_box, program, tuple(glass_box.rows), bounds).with_units(representations)


def _inlet_bounds(glass_box: GlassBoxNLP, x_range: Range) -> dict[tuple[int, int], ConstraintId]:
    """Identify the models' own bounds on their inlets, where `x_range` has put those in force."""
    bounds = {}
    for unit in (unit for unit in glass_box.units if unit.engine):
        for v in unit.layout.disturbances:
            if glass_box.is_variable(variable := unit.block.inputs[v.name]):
                (index,) = glass_box.indices([variable]).tolist()
                for side, new, old in zip((-1, 1), x_range, glass_box.program.x_range):
                    if new[index] != old[index]:
                        bounds[index, side] = unit.bound_id(v, side)
    return bounds
