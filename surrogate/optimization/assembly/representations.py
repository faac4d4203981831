"""A unit's representations in an assembly: its surrogate, its equations, or a Taylor model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from pyomo.common.collections import ComponentSet

from surrogate._arrays import Array, positive_or
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.algebraic.formulation.derivatives import CASADI, call_of
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.layout import Limit, box
from surrogate.engines.unit_solver import variable_scales_at
from surrogate.fitting.function import CLEARANCE
from surrogate.fitting.surrogate import function_of
from surrogate.optimization.assembly.assembly import Assembly, Representation
from surrogate.optimization.assembly.glass_box import Row
from surrogate.optimization.structure.identifiers import ConstraintId, PortId
from surrogate.optimization.structure.units import Unit


def surrogates_of(units: Iterable[Unit]) -> dict[Unit, Representation]:
    """Return the representation of each of these units by its surrogate."""
    return dict.fromkeys(units, _add_surrogate)


def _add_surrogate(assembly: Assembly, unit: Unit) -> Assembly:
    """Add the surrogate as one call, with the rows of its outputs, constraints and domain."""
    assert unit.surrogate is not None
    function, symbols = function_of(unit.surrogate), assembly.glass_box.symbols
    inputs, scales = symbols(unit.axes), function.typical[1]
    call, outputs = call_of(function, inputs), symbols(list(unit.block.outputs.values()))
    count = outputs.numel()
    assembly = replace(
        assembly, program=replace(assembly.program, calls=(*assembly.program.calls, call))
    ).with_equations((outputs - call.results[:count]) / scales[:count], _model_row(unit))

    entries: list[tuple[ca.SX, float, float, Row]] = []
    in_pyomo = unit.block.component("limits")
    for limit in unit.surrogate.limits:
        if unit.is_enforced(limit.name):
            scale = scales[limit.column]
            margin = limit.sign * (call.results[limit.column] - limit.bound) / scale
            constraint = None if in_pyomo is None else in_pyomo[limit.name]
            entries.append((margin, -np.inf, 0.0, Row(unit.limit_id(limit), constraint, scale)))
    for name, coordinate in function.region(ca.vertsplit(inputs), CASADI).items():
        identifier = ConstraintId.of_region(PortId(unit.name, name))
        if name == CLEARANCE:
            identifier = ConstraintId.of_unit(unit.name, name)
        entries.append((coordinate, 0.0, 1.0, Row(identifier)))
    if not entries:
        return assembly
    g, lower, upper, rows = zip(*entries)
    return assembly.with_rows(ca.vertcat(*g), (np.array(lower), np.array(upper)), rows)


@dataclass(frozen=True)
class RigorousEquations:
    """A unit as its own equations, started and scaled at a steady state with these `signals`.

    It adds the variables z and then the fixed setpoints, which are free unless their bounds are
    equal. It adds the rows g, then one for each port that is no inlet, then its constraints, and
    then c = H y.
    """

    signals: Array

    def __call__(self, assembly: Assembly, unit: Unit) -> Assembly:
        assert isinstance(unit.engine, EquationEngine)
        layout, equations = unit.layout, unit.engine.equations
        size, count = equations.size, len(layout.disturbances)
        variables, rows = unit.linked_ports()
        z, ports = ca.SX.sym("z", size), assembly.glass_box.symbols(variables)
        g, s = equations.function(z, ports[:count, 0])
        links = ca.sparsify(ca.DM(rows[count:])) @ s - ports[count:, 0]

        _, lower, upper = box(layout.inputs + layout.states)
        bounds = {}
        for limit in (limit for limit in layout.limits if limit.column < size):
            if unit.is_enforced(limit.name):
                bounds[limit.column, int(limit.sign)] = unit.limit_id(limit)
            else:
                (upper if limit.sign > 0 else lower)[limit.column] = limit.sign * np.inf
        scales = variable_scales_at(layout, self.signals)[:size]
        assembly = assembly.with_variables(z, self.signals[:size], scales, (lower, upper), bounds)
        assembly = assembly.with_equations(ca.vertcat(g, links), _model_row(unit))
        limits = constraints_of(unit)
        assembly = assembly.with_rows(
            s[[limit.column for limit in limits], 0],
            (np.full(len(limits), -np.inf), np.zeros(len(limits))),
            [Row(unit.limit_id(limit)) for limit in limits],
        )

        H = unit.fixed_setpoints()[0]
        c, free = ca.SX.sym("c", len(H)), np.full(len(H), np.inf)
        terms = positive_or(np.abs(H) @ np.abs(self.signals))
        assembly = assembly.with_variables(c, H @ self.signals, terms, (-free, free))
        if not len(H):
            return assembly
        return assembly.with_equations(ca.sparsify(ca.DM(H)) @ s - c, _model_row(unit))


def constraints_of(unit: Unit) -> list[Limit]:
    """Return the unit's enforced limits that are no bounds, in the order of their rows."""
    limits = unit.layout.limits[: len(unit.layout.constraints)]
    return [limit for limit in limits if unit.is_enforced(limit.name)]


@dataclass(frozen=True)
class TangentPlane:
    """A unit as a linear model of its outputs in these `inputs`.

    Its parameters are, for each of the `outputs` in turn, the intercept and then the gradient.
    """

    inputs: Sequence[Pyomo]

    def outputs(self, unit: Unit) -> list[int]:
        """Return the indices of the outputs that have a row. A given real input has none."""
        given = ComponentSet(self.inputs)
        return [k for k, output in enumerate(unit.block.outputs.values()) if output not in given]

    def __call__(self, assembly: Assembly, unit: Unit) -> Assembly:
        symbols = assembly.glass_box.symbols
        outputs = symbols(list(unit.block.outputs.values()))[self.outputs(unit), 0]
        terms = ca.vertcat(1, symbols(self.inputs))
        coefficients = ca.SX.sym("coefficient", terms.numel(), outputs.numel())
        assembly = assembly.with_parameters(ca.vec(coefficients))
        return assembly.with_equations(outputs - coefficients.T @ terms, _model_row(unit))


@dataclass(frozen=True)
class QuadraticRows:
    """A unit as quadratics in a step of `coordinates` new variables.

    One row is linked to each port, and `spare` more rows are for its constraints. Its parameters
    are the ports' scales, and then for each row the coefficients of 1, of the step, and of the
    upper triangle of its products. The caller gives the bounds at each solve.
    """

    coordinates: int
    spare: int

    def __call__(self, assembly: Assembly, unit: Unit) -> Assembly:
        step, ports = (
            ca.SX.sym("step", self.coordinates),
            assembly.glass_box.symbols(unit.linked_ports()[0]),
        )
        first, second = (index.tolist() for index in np.triu_indices(self.coordinates))
        terms = ca.vertcat(1, step, step[first, 0] * step[second, 0])
        scales = ca.SX.sym("scale", ports.numel())
        table = ca.SX.sym("coefficient", terms.numel(), ports.numel() + self.spare)
        rows = table.T @ terms - ca.vertcat(ports / scales, ca.SX(self.spare, 1))
        ones = np.ones(self.coordinates)
        assembly = assembly.with_variables(step, 0 * ones, ones, (-ones, ones))
        assembly = assembly.with_parameters(ca.vertcat(scales, ca.vec(table)))
        return assembly.with_equations(rows, _model_row(unit))


def _model_row(unit: Unit) -> Row:
    return Row(ConstraintId.of_unit(unit.name, "its model"))
