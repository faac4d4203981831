"""A flowsheet with all of its rigorous equations in one program."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.algebraic.translation.program import Program
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.layout import Limit, box
from surrogate.engines.unit_solver import variable_sizes
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, as_kkt_points
from surrogate.numerics.nlp.problem import Range
from surrogate.optimization.assembly.glass_box import GlassBoxNLP, Row
from surrogate.optimization.structure.units import Unit, bound_label

_WARM = {"mu_init": 1e-6, "max_iter": 300}
_LEEWAY = 1e-7  # of its size: an inlet that is always zero would leave Ipopt no interior


@dataclass(frozen=True)
class Sensitivity:
    """`limit_prices` has what relaxing each of a member's binding limits would gain. `of_frame` has
    the multipliers of the frame's variables and of the `rows`, which are the frame's and those of
    any surrogates. `slopes` are the minimum's, in the frame's parameters."""

    limit_prices: dict[Unit, dict[str, float]]
    of_frame: KKTPoints
    rows: Sequence[Row]
    slopes: Array


@dataclass(frozen=True)
class FullSpaceSolution:
    """Ipopt's answer. For each member it has the inputs, states and disturbances as `variables`,
    and the objective's slope in each output as `prices`. Few callers need the `sensitivity`."""

    ok: bool
    status: str
    x: Array
    variables: dict[Unit, Array]
    prices: dict[Unit, Array]
    sensitivity: Callable[[], Sensitivity]


@dataclass(frozen=True)
class _Places:
    """Of a member's inputs and states among the variables, and of its outputs among the rows.

    Its constraints are the rows `margins`, and its fixed setpoints the variables `setpoints`.
    """

    z: slice
    outputs: slice
    inlets: Array
    margins: dict[Limit, int]
    setpoints: slice


class FullSpaceNLP:
    """The members that are `solved`, with their signals there, enter as equations, and the others
    as surrogates. It can be solved again from other points and for other parameters."""

    def __init__(self, frame: GlassBoxNLP, solved: Mapping[Unit, Array], x_range: Range) -> None:
        self._size, self._places = len(frame.variables), dict[Unit, _Places]()
        program, self._rows = frame.with_surrogates([m for m in frame.members if m not in solved])
        program = replace(program, x_range=_with_physical_limits(frame, solved, x_range))
        for member, values in solved.items():
            program, self._places[member] = _with_equations(program, frame, member, values)
        # The inputs' places, and a pull on them that is zero unless it is asked for.
        self._inputs = [
            at.z.start + k for m, at in self._places.items() for k in range(len(m.layout.inputs))
        ]
        centres, weights = (ca.SX.sym(name, len(self._inputs)) for name in ("centre", "weight"))
        pull = ca.dot(weights, (program.x[self._inputs, 0] - centres) ** 2)
        program = replace(
            program,
            f=program.f + pull,
            p=ca.vertcat(program.p, centres, weights),
            parameters=np.r_[program.parameters, np.zeros(2 * len(self._inputs))],
        )
        self.program, self._nlp = program, program.prepare(_WARM)

    @staticmethod
    def is_possible(members: Iterable[Unit]) -> bool:
        return all(isinstance(member.engine, EquationEngine) for member in members)

    def solve(
        self,
        frame: GlassBoxNLP,
        x: Array,
        solved: Mapping[Unit, Array],
        *,
        pull: float = 0.0,
        holding: Unit | None = None,
    ) -> FullSpaceSolution:
        """`pull` is what moving an input by its size costs. It chooses among equal optima.

        The member `holding` keeps the setpoints and the limits that its surrogate holds fixed.
        """
        program, parameters = self.program, frame.program.parameters
        start, sizes = program.start.copy(), program.scale.copy()
        start[: self._size] = x
        sizes[: self._size] = np.maximum(np.abs(x), 0.3 * sizes[: self._size])
        for member, places in self._places.items():
            count = places.z.stop - places.z.start
            start[places.z] = solved[member][:count]
            sizes[places.z] = variable_sizes(member.layout, solved[member])[:count]
            start[places.setpoints] = _fixed_setpoints(member)[0] @ solved[member]
        x_range, g_range = self._ranges(holding)
        start = np.clip(start, *x_range)
        given = np.r_[parameters, start[self._inputs], pull / sizes[self._inputs] ** 2]
        found = self._nlp.solve(start, x_range, g_range, given, sizes=sizes)
        x = found.x[: self._size]
        everything, members = np.r_[x, parameters], self._places.items()
        return FullSpaceSolution(
            ok=found.ok,
            status=found.status,
            x=x,
            variables={m: np.r_[found.x[at.z], everything[at.inlets]] for m, at in members},
            prices={m: found.multipliers[at.outputs] for m, at in members},
            sensitivity=lambda: self._sensitivity(frame, found, given, g_range),
        )

    def _sensitivity(
        self, frame: GlassBoxNLP, found: NLPSolution, given: Array, g_range: Range
    ) -> Sensitivity:
        arguments = found.x[None], given[None], found.multipliers[None]
        (slopes,) = evaluate(self._nlp.functions.sensitivity, *arguments)
        return Sensitivity(
            limit_prices={
                m: dict(_limit_prices(m, at, found)) | self._inlet_prices(frame, m, found)
                for m, at in self._places.items()
            },
            of_frame=self._part_of_frame(frame, as_kkt_points(found, g_range)),
            rows=self._rows,
            slopes=slopes[0, : len(frame.program.parameters)],
        )

    def _inlet_prices(
        self, frame: GlassBoxNLP, member: Unit, found: NLPSolution
    ) -> dict[str, float]:
        """Of the model's own bounds on its inlets, which have taken the place of the frame's."""
        prices = {}
        for v, place in zip(member.layout.disturbances, self._places[member].inlets.tolist()):
            if place < self._size and (pressure := found.pressure_x[place]):
                side = int(pressure > 0)
                if self.program.x_range[side][place] != frame.program.x_range[side][place]:
                    label = bound_label(v.name, (v.lower, v.upper)[side], pressure)
                    prices[label] = abs(float(found.bound_multipliers[place]))
        return prices

    def _part_of_frame(self, frame: GlassBoxNLP, found: KKTPoints) -> KKTPoints:
        """A bound that was lifted or added here is none of the frame's."""
        size, first_row = self._size, len(self.program.start)
        own = np.r_[:size, first_row : first_row + len(self._rows)]
        sides = found.sides[:, own]
        for side, ours, theirs in zip((-1, 1), self.program.x_range, frame.program.x_range):
            sides[0, np.flatnonzero((sides[0, :size] == side) & (ours[:size] != theirs))] = 0
        return KKTPoints(found.ok, found.x[:, :size], found.multipliers[:, own], sides)

    def _ranges(self, holding: Unit | None) -> tuple[Range, Range]:
        if holding is None or holding.surface is None:
            return self.program.x_range, self.program.g_range
        lower, upper = (bound.copy() for bound in self.program.x_range)
        least, at = self.program.g_range[0].copy(), self._places[holding]
        lower[at.setpoints] = upper[at.setpoints] = _fixed_setpoints(holding)[1]
        for limit in (holding.layout.limits[j] for j in holding.surface.held):
            if limit in at.margins:
                least[at.margins[limit]] = 0.0
            elif (place := at.z.start + limit.column) < at.z.stop:
                lower[place] = upper[place] = limit.bound
        return (lower, upper), (least, self.program.g_range[1])


def _fixed_setpoints(member: Unit) -> tuple[Array, Array]:
    """The rows of signals that its surrogate holds at fixed values, and those values."""
    if (surface := member.surface) is None:
        return np.zeros((0, member.layout.width)), np.zeros(0)
    fixed = [k for k in range(len(surface.controlled.setpoints)) if k not in surface.gridded]
    return surface.rows[fixed], surface.targets[fixed]


def _limit_prices(member: Unit, at: _Places, found: NLPSolution) -> Iterator[tuple[str, float]]:
    for limit in member.layout.limits:
        if (row := at.margins.get(limit)) is not None:
            if found.pressure_g[row] > 0:
                yield limit.name, abs(float(found.multipliers[row]))
        elif (place := at.z.start + limit.column) < at.z.stop:
            is_pressed = limit.sign * found.pressure_x[place] > 0
            if is_pressed:
                yield limit.name, abs(float(found.bound_multipliers[place]))


def _with_physical_limits(
    frame: GlassBoxNLP, solved: Mapping[Unit, Array], x_range: Range
) -> Range:
    lower, upper = (bound.copy() for bound in x_range)
    for member, values in solved.items():
        layout = member.layout
        sizes = variable_sizes(layout, values)[len(layout.inputs + layout.states) :]
        for v, variable, size in zip(layout.disturbances, member.held_inputs, sizes):
            if v.name in layout.inlets and frame.is_variable(variable):
                (place,) = frame.places([variable])
                lower[place] = max(lower[place], v.lower - _LEEWAY * size)
                upper[place] = min(upper[place], v.upper + _LEEWAY * size)
    return lower, upper


def _with_equations(
    program: Program, frame: GlassBoxNLP, member: Unit, values: Array
) -> tuple[Program, _Places]:
    assert isinstance(member.engine, EquationEngine)
    layout, equations = member.layout, member.engine.equations
    size, count = equations.size, len(layout.disturbances)
    variables, rows = member.ties()
    z, ports = ca.SX.sym("z", size), frame.symbols(variables)
    g, s = equations.function(z, ports[:count, 0])
    ties = ca.sparsify(ca.DM(rows[count:])) @ s - ports[count:, 0]

    _, lower, upper = box(layout.inputs + layout.states)
    margins = []
    for limit in layout.limits:
        if limit.column >= size and member.is_enforced(limit.name):
            margins.append(limit)
        elif limit.column < size and not member.is_enforced(limit.name):
            (upper if limit.sign > 0 else lower)[limit.column] = limit.sign * np.inf
    first, first_output = len(program.start), program.g.numel() + len(layout.states)
    sizes = variable_sizes(layout, values)[:size]
    program = program.with_variables(z, values[:size], sizes, (lower, upper))
    program = program.with_rows(ca.vertcat(g, ties), equal=True)
    first_margin = program.g.numel()
    program = program.with_rows(s[[limit.column for limit in margins], 0], equal=False)

    # The setpoints are free variables, so that holding them takes no more than other bounds.
    H = _fixed_setpoints(member)[0]
    c, free = ca.SX.sym("c", len(H)), np.full(len(H), np.inf)
    terms = positive_or(np.abs(H) @ np.abs(values))
    program = program.with_variables(c, H @ values, terms, (-free, free))
    if len(H):
        program = program.with_rows(ca.sparsify(ca.DM(H)) @ s - c, equal=True)
    return program, _Places(
        z=slice(first, first + size),
        outputs=slice(first_output, first_output + len(layout.responses)),
        inlets=frame.places(member.held_inputs[:count]),
        margins={limit: row for row, limit in enumerate(margins, first_margin)},
        setpoints=slice(first + size, len(program.start)),
    )
