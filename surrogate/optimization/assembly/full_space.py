"""The full-space program of a flowsheet: all of its rigorous equations at once, for Ipopt."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._tolerances import OPTIMUM_ACCURACY
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.equations.stored_solution_check import has_external_calls
from surrogate.engines.layout import Limit
from surrogate.engines.unit_solver import variable_scales_at
from surrogate.errors import SolveError
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, as_kkt_points
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance, Range
from surrogate.numerics.scaling import scales_at_point
from surrogate.optimization.assembly.assembly import assemble
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.representations import (
    RigorousEquations,
    constraints_of,
    surrogates_of,
)
from surrogate.optimization.assembly.sensitivities import (
    OptimumSensitivities,
    active_in,
    objective_derivatives,
    shadow_prices,
)
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.structure.units import Unit

_WARM_START_OPTIONS = {"mu_init": 1e-6, "max_iter": 300}


class FullSpaceError(SolveError):
    """Ipopt found no optimum of the full-space program. The message is its status."""


class FullSpaceNLP:
    """A flowsheet with the equations of the units in `signals`, and the surrogates of the others.

    It can be solved again from other points and for other parameters. Give its `functions` if they
    are at hand.
    """

    def __init__(
        self,
        glass_box: GlassBoxNLP,
        signals: Mapping[Unit, Array],
        x_range: Range,
        functions: NLPFunctions | None = None,
    ) -> None:
        representations = surrogates_of(unit for unit in glass_box.units if unit not in signals)
        representations |= {unit: RigorousEquations(values) for unit, values in signals.items()}
        assembly = assemble(
            glass_box, representations, _with_inlet_bounds(glass_box, signals, x_range)
        )
        self._units = list(signals)
        # The inputs' indices, and a proximal term on them that is zero unless it is asked for.
        self.inputs = [
            assembly.offsets[unit][0] + k
            for unit in signals
            for k in range(len(unit.layout.inputs))
        ]
        centres, weights = (ca.SX.sym(name, len(self.inputs)) for name in ("centre", "weight"))
        self.assembly = assembly.with_parameters(ca.vertcat(centres, weights))
        program = self.assembly.program
        proximal = ca.dot(weights, (program.x[self.inputs, 0] - centres) ** 2)
        self.program = replace(program, f=program.f + proximal)
        self.functions = functions or self.program.functions()

    @classmethod
    def of(
        cls,
        glass_box: GlassBoxNLP,
        signals: Mapping[Unit, Array],
        x_range: Range,
        functions: NLPFunctions | None = None,
    ) -> "FullSpaceNLP":
        """Return the glass box's cached program for these units and bounds, or else a new one."""
        programs: dict[object, FullSpaceNLP] = glass_box.cached(cls, glass_box.bounds_key, dict)
        if (key := (tuple(signals), np.concatenate(x_range).tobytes())) not in programs:
            programs[key] = cls(glass_box, signals, x_range, functions)
        return programs[key]

    @cached_property
    def _warm_solver(self) -> ScaledIpopt:
        program = self.program
        return ScaledIpopt(
            self.functions, program.start, program.scale, program.parameters, _WARM_START_OPTIONS
        )

    @cached_property
    def _cold_solver(self) -> ScaledIpopt:
        program = self.program
        return ScaledIpopt(self.functions, program.start, program.scale, program.parameters)

    def instance(self, glass_box: GlassBoxNLP) -> NLPInstance:
        """Return the bounds, and the glass box's present parameters with no proximal term."""
        parameters = np.r_[glass_box.program.parameters, np.zeros(2 * len(self.inputs))]
        return NLPInstance(self.program.x_range, self.program.g_range, parameters)

    @staticmethod
    def is_possible(units: Iterable[Unit]) -> bool:
        """Return True if all of these units have equations."""
        return all(isinstance(unit.engine, EquationEngine) for unit in units)

    @staticmethod
    def can_change_unseen(units: Iterable[Unit]) -> bool:
        """Return True if a unit's equations call code outside CasADi, such as a Callback."""
        engines = (unit.engine for unit in units)
        return any(
            isinstance(e, EquationEngine) and has_external_calls(e.equations) for e in engines
        )

    def solve(
        self,
        glass_box: GlassBoxNLP,
        x: Array,
        signals: Mapping[Unit, Array],
        *,
        proximal_weight: float = 0.0,
        fixed_unit: Unit | None = None,
        is_warm: bool = True,
    ) -> FlowsheetSolution:
        """Return the optimum from x and the units' `signals`, or raise a FullSpaceError.

        `proximal_weight` is the cost of changing an input by its scale, which chooses among equal
        optima. A `fixed_unit` keeps the fixed setpoints and the active set of its surrogate. A
        start that `is_warm` is taken to be near the optimum.
        """
        solver = self._warm_solver if is_warm else self._cold_solver
        optimum = self._optimize(solver, glass_box, x, signals, proximal_weight, fixed_unit)
        return self.solution_at(glass_box, optimum)

    def kkt_point(
        self, glass_box: GlassBoxNLP, x: Array, signals: Mapping[Unit, Array]
    ) -> KKTPoints:
        """Return the optimum near x with all of its multipliers, or raise a FullSpaceError."""
        return self._optimize(self._warm_solver, glass_box, x, signals, 0.0, None)

    def variables_at(self, x: Array, signals: Mapping[Unit, Array]) -> Array:
        """Return this program's variables, from the glass box's x and the units' signals."""
        variables = self.program.start.copy()
        variables[: len(x)] = x
        for unit in self._units:
            z, setpoints = self._variables_of(unit)
            variables[z] = signals[unit][: z.stop - z.start]
            variables[setpoints] = unit.fixed_setpoints()[0] @ signals[unit]
        return variables

    def _optimize(
        self,
        solver: ScaledIpopt,
        glass_box: GlassBoxNLP,
        x: Array,
        signals: Mapping[Unit, Array],
        proximal_weight: float,
        fixed_unit: Unit | None,
    ) -> KKTPoints:
        start, scales = self.variables_at(x, signals), self.program.scale.copy()
        scales[: len(x)] = scales_at_point(x, scales[: len(x)])
        for unit in self._units:
            z = self._variables_of(unit)[0]
            scales[z] = variable_scales_at(unit.layout, signals[unit])[: z.stop - z.start]
        x_range, g_range = self._ranges(fixed_unit)
        start = np.clip(start, *x_range)
        weights = proximal_weight / scales[self.inputs] ** 2
        parameters = np.r_[glass_box.program.parameters, start[self.inputs], weights]
        optimum = solver.solve(start, x_range, g_range, parameters, x_scales=scales)
        if not optimum.ok:
            raise FullSpaceError(optimum.status)
        return as_kkt_points(optimum, g_range)

    def solution_at(self, glass_box: GlassBoxNLP, optimum: KKTPoints) -> FlowsheetSolution:
        """Return the flowsheet's solution at one optimum of this program."""
        x, p = optimum.x[0], glass_box.program.parameters[None]
        return FlowsheetSolution(
            glass_box=glass_box,
            x=x[: len(glass_box.variables)],
            signals={u: self.signals_of(glass_box, u, optimum.x, p)[0] for u in self._units},
            prices={unit: self.prices_of(unit, optimum)[0] for unit in self._units},
            sensitivities=lambda: self._sensitivities(glass_box, optimum),
        )

    def signals_of(self, glass_box: GlassBoxNLP, unit: Unit, x: Array, p: Array) -> Array:
        """Return a rigorous unit's signals, for each row of the variables and the parameters."""
        assert isinstance(unit.engine, EquationEngine)
        inlets = glass_box.indices(unit.specified_inputs[: len(unit.layout.disturbances)])
        d = np.hstack([x[:, : len(glass_box.variables)], p])[:, inlets]
        return unit.engine.equations.signals(x[:, self._variables_of(unit)[0]], d)

    def signal_expressions(self, glass_box: GlassBoxNLP, unit: Unit) -> ca.SX:
        """Return a rigorous unit's signals as expressions of the program's symbols."""
        assert isinstance(unit.engine, EquationEngine)
        inlets = glass_box.symbols(unit.specified_inputs[: len(unit.layout.disturbances)])
        z = self.program.x[self._variables_of(unit)[0], 0]
        return unit.engine.equations.function(z, inlets)[1]

    def prices_of(self, unit: Unit, optima: KKTPoints) -> Array:
        """Return the cost's derivative in each of a rigorous unit's outputs, at each optimum."""
        return optima.multipliers[:, optima.x.shape[1] :][:, self.output_rows(unit)]

    def active_limits(self, unit: Unit, optima: KKTPoints) -> Array:
        """Return which limits of a rigorous unit are active, as (optima, limits)."""
        rows, z = self._limit_rows(unit), self._variables_of(unit)[0]
        is_active = np.zeros((len(optima.ok), len(unit.layout.limits)), dtype=bool)
        for j, limit in enumerate(unit.layout.limits):
            if limit in rows:
                is_active[:, j] = optima.sides[:, optima.x.shape[1] + rows[limit]] > 0
            elif j >= len(unit.layout.constraints):
                is_active[:, j] = optima.sides[:, z.start + limit.column] == limit.sign
        return is_active

    def _limit_rows(self, unit: Unit) -> dict[Limit, int]:
        first = self.output_rows(unit).stop + (len(unit.surface.gridded) if unit.surface else 0)
        return {limit: row for row, limit in enumerate(constraints_of(unit), first)}

    def _variables_of(self, unit: Unit) -> tuple[slice, slice]:
        """Return the indices of the unit's z, and of its fixed setpoints."""
        first = self.assembly.offsets[unit][0]
        end = first + len(unit.layout.inputs + unit.layout.states)
        return slice(first, end), slice(end, end + len(unit.fixed_setpoints()[0]))

    def output_rows(self, unit: Unit) -> slice:
        first = self.assembly.offsets[unit][1] + len(unit.layout.states)
        return slice(first, first + len(unit.layout.responses))

    def _sensitivities(self, glass_box: GlassBoxNLP, optimum: KKTPoints) -> OptimumSensitivities:
        (of_lagrangian,) = evaluate(
            self.functions.parameter_gradient,
            optimum.x,
            self.instance(glass_box).parameters[None],
            optimum.multipliers[:, optimum.x.shape[1] :],
        )
        return OptimumSensitivities.of_first(
            objective_derivatives(glass_box, of_lagrangian, self._units),
            shadow_prices(active_in(self.assembly, glass_box, optimum)),
        )

    def _ranges(self, fixed_unit: Unit | None) -> tuple[Range, Range]:
        if fixed_unit is None or fixed_unit.surface is None:
            return self.program.x_range, self.program.g_range
        lower, upper = (bound.copy() for bound in self.program.x_range)
        g_lower, (z, setpoints) = self.program.g_range[0].copy(), self._variables_of(fixed_unit)
        lower[setpoints] = upper[setpoints] = fixed_unit.fixed_setpoints()[1]
        rows = self._limit_rows(fixed_unit)
        for limit in (fixed_unit.layout.limits[j] for j in fixed_unit.surface.active_set):
            if limit in rows:
                g_lower[rows[limit]] = 0.0
            elif (index := z.start + limit.column) < z.stop:
                lower[index] = upper[index] = limit.bound
        return (lower, upper), (g_lower, self.program.g_range[1])


def _with_inlet_bounds(
    glass_box: GlassBoxNLP, signals: Mapping[Unit, Array], x_range: Range
) -> Range:
    """Add the inlets' physical bounds, relaxed so that one which is always zero has an interior."""
    lower, upper = (bound.copy() for bound in x_range)
    for unit, values in signals.items():
        layout = unit.layout
        scales = variable_scales_at(layout, values)[len(layout.inputs + layout.states) :]
        for v, variable, scale in zip(layout.disturbances, unit.specified_inputs, scales):
            if v.name in layout.inlets and glass_box.is_variable(variable):
                (index,) = glass_box.indices([variable])
                lower[index] = max(lower[index], v.lower - OPTIMUM_ACCURACY * scale)
                upper[index] = min(upper[index], v.upper + OPTIMUM_ACCURACY * scale)
    return lower, upper
