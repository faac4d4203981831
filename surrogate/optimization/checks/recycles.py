"""Convergence of a flowsheet's recycles by Newton's method, at fixed decisions.

In each iteration every rigorous unit is solved alone, with its c at the setpoints. It then enters
the flowsheet's equations as its linearization at that steady state.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from pyomo.common.collections import ComponentSet
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.engines.solutions import Solutions
from surrogate.errors import SolveError
from surrogate.fitting.surrogate import function_of
from surrogate.numerics.evaluation import evaluate_sparse
from surrogate.numerics.linalg.factorization import (
    ScaledLU,
    SingularError,
    independent_rows,
    null_basis,
)
from surrogate.numerics.newton import newton
from surrogate.numerics.scaling import largest_terms, row_scales, variable_scales
from surrogate.optimization.assembly.assembly import assemble
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.representations import TangentPlane
from surrogate.optimization.structure.units import Unit
from surrogate.sampling.surface import Surface

_MIN_SCALE_FRACTION = 1e-3  # of its scale at the start: a smaller variable rests at zero
_MIN_NULL_COMPONENT = 1e-6  # a variable with less of the scaled null space is no decision


@dataclass(frozen=True)
class ConvergedState:
    """The converged variables x of a glass box, and each rigorous unit's solution there.

    `first` has the units' solutions at the starting point.
    """

    x: Array
    solutions: dict[Unit, Solutions]
    first: dict[Unit, Solutions]
    solves: int


@dataclass(frozen=True)
class Violation:
    """A violated constraint, with the `amount` in its own units and `relative` to its scale."""

    name: str
    amount: float
    relative: float
    unit: Unit | None = None


class _SquareSystem:
    """The factorized Newton system in all variables but the `decisions`."""

    def __init__(self, jacobian: sparse.csc_array, scale: Array, decisions: Sequence[int]) -> None:
        self._free = np.setdiff1d(np.arange(len(scale)), decisions)
        self._factors = ScaledLU(jacobian[:, self._free], scale[self._free])
        self.row_scales, self._count = row_scales(jacobian, scale), len(scale)

    def step(self, residual: Array) -> Array:
        step = np.zeros(self._count)
        step[self._free] = self._factors.solve(-residual)
        return step


class Recycles:
    """A Newton solver for a flowsheet whose units in `surfaces` are rigorous.

    The other units are represented by their surrogates.
    """

    def __init__(self, glass_box: GlassBoxNLP, surfaces: dict[Unit, Surface]) -> None:
        self._surfaces, self._units = surfaces, glass_box.units
        self._inputs = {
            unit: unit.specified_inputs if unit in surfaces else unit.axes
            for unit in glass_box.units
        }
        planes = {unit: TangentPlane(inputs) for unit, inputs in self._inputs.items()}
        self._computed = {unit: plane.outputs(unit) for unit, plane in planes.items()}
        whole, program = assemble(glass_box, planes).program, glass_box.program
        equal = np.flatnonzero(np.equal(*whole.g_range))
        residual = ca.densify(whole.g[equal.tolist(), 0] - whole.g_range[0][equal])
        self._linear = ca.Function(
            "linear", [whole.x, whole.p], [residual, ca.jacobian(residual, whole.x)]
        )
        self._row_jacobian = ca.Function(
            "g_x", [program.x, program.p], [ca.jacobian(program.g, program.x)]
        )

    def decisions(self, glass_box: GlassBoxNLP, x: Array, preferred: Sequence[Pyomo]) -> list[int]:
        """Return the indices of variables that determine all others.

        They are taken from the front of `preferred` where possible.
        """
        scale, jacobian = glass_box.program.scale, self._linearize(glass_box, x, {})[1]
        if jacobian.shape[0] > jacobian.shape[1]:
            raise SolveError("The flowsheet has more equations than variables.")
        try:
            null_space = null_basis(jacobian, scale) / scale[:, None]
        except SingularError:
            raise SolveError("The flowsheet's equations are not independent.") from None
        first = glass_box.indices([v for v in preferred if glass_box.is_variable(v)])
        order = [*first.tolist(), *range(len(x))]
        return [order[i] for i in independent_rows(null_space[order], _MIN_NULL_COMPONENT)][
            : null_space.shape[1]
        ]

    def converge(
        self, glass_box: GlassBoxNLP, x: Array, decisions: Sequence[int]
    ) -> ConvergedState:
        """Solve the flowsheet from x with the `decisions` fixed, or raise a SolveError."""
        accuracy = 10 * max(surface.engine.accuracy for surface in self._surfaces.values())
        history: list[dict[Unit, Solutions]] = []

        def step_at(x: Array) -> tuple[Array, float]:
            history.append(self._solve_units(glass_box, x))
            residual, jacobian = self._linearize(glass_box, x, history[-1])
            system = _SquareSystem(jacobian, glass_box.program.scale, decisions)
            return system.step(residual), np.abs(residual / system.row_scales).max()

        converged = newton(step_at, x, tolerance=accuracy)
        if converged is None:
            raise SolveError("The recycles do not converge on the rigorous models.")
        solves = sum(sum(each.calls) or 1 for solved in history for each in solved.values())
        return ConvergedState(converged, history[-1], history[0], solves)

    def fit_errors(
        self, glass_box: GlassBoxNLP, x: Array, decisions: Sequence[int], state: ConvergedState
    ) -> dict[Unit, float]:
        """Return how much each surrogate raises the objective at x, to first order.

        `state` was converged from x. There, only the units' own rows have a residual. So the first
        Newton step is a sum of one term for each unit, which carries that unit's error round all
        the recycles.
        """
        residual, jacobian = self._linearize(glass_box, x, state.first)
        system, predicted = (
            _SquareSystem(jacobian, glass_box.program.scale, decisions),
            glass_box.objective(x),
        )
        errors, end = {}, len(residual)
        for unit in reversed(self._units):
            start, own = end - len(self._computed[unit]), np.zeros(len(residual))
            own[start:end], end = residual[start:end], start
            if unit.surrogate is not None and unit in self._surfaces:
                errors[unit] = predicted - glass_box.objective(x + system.step(own))
        return dict(reversed(errors.items()))

    def _solve_units(self, glass_box: GlassBoxNLP, x: Array) -> dict[Unit, Solutions]:
        solutions = {}
        for unit, surface in self._surfaces.items():
            point, exact = glass_box.values(self._inputs[unit], x), surface.engine.exact_gradients
            solutions[unit] = surface.solve(point[None], "checking the optimum", gradients=exact)
            if reason := solutions[unit].failures[0]:
                raise SolveError(f"The rigorous {unit.name!r} cannot be solved there: {reason}.")
        return solutions

    def violations(self, glass_box: GlassBoxNLP, state: ConvergedState) -> list[Violation]:
        """Return the violated inequalities and bounds of the flowsheet and its rigorous units."""
        program, x = glass_box.program, state.x
        own = glass_box.unsampled_range(
            [unit for unit in self._units if unit.engine], of_decisions=True
        )
        g, least = glass_box.row_values(x), _MIN_SCALE_FRACTION * program.scale
        (jacobian,) = evaluate_sparse(self._row_jacobian, x, program.parameters)
        equations = self._linearize(glass_box, x, state.solutions)[1]
        is_zero = np.abs(np.clip(x, *own)) < least  # a violation of zero is not its own scale
        scales = variable_scales(np.maximum(np.abs(x), least), equations, is_zero)
        terms = largest_terms(jacobian, scales)
        violated = _range_violations(
            [str(row.identifier) for row in glass_box.rows], g, program.g_range, terms
        )
        violated += _range_violations([glass_box.name_of(k) for k in range(len(x))], x, own, scales)
        for unit, solution in state.solutions.items():
            layout, engine = unit.layout, self._surfaces[unit].engine
            margins, signal_scales = layout.margins(solution.values[0]), engine.nominal.scales
            for j in unit.enforced():
                relative = margins[j] / signal_scales[layout.limit_columns[j]]
                if relative > 10 * engine.accuracy:
                    name = str(unit.limit_id(layout.limits[j]))
                    violated.append(Violation(name, float(margins[j]), float(relative), unit))
        return violated

    def _linearize(
        self, glass_box: GlassBoxNLP, x: Array, solutions: dict[Unit, Solutions]
    ) -> tuple[Array, sparse.csc_array]:
        planes = [glass_box.program.parameters]
        for unit in self._units:
            point = glass_box.values(self._inputs[unit], x)
            values, gradients = self._plane(unit, point, solutions.get(unit))
            planes.append(
                np.c_[values - gradients @ point, gradients][self._computed[unit]].ravel()
            )
        residual, jacobian = evaluate_sparse(self._linear, x, np.concatenate(planes))
        return residual.toarray().ravel(), jacobian

    def _plane(self, unit: Unit, point: Array, solution: Solutions | None) -> tuple[Array, Array]:
        """Return the outputs and their gradients, from `solution` if it has them."""
        if solution is None:
            return self._approximate_plane(unit, point)
        columns = self._surfaces[unit].responses
        if solution.gradients is None:
            return solution.values[0, columns], self._approximate_plane(unit, point)[1]
        return solution.values[0, columns], solution.gradients[0, columns]

    def _approximate_plane(self, unit: Unit, point: Array) -> tuple[Array, Array]:
        if unit.surrogate is None:
            engine, columns = self._surfaces[unit].engine, self._surfaces[unit].responses
            local = engine.reduced_derivatives(())
            return engine.nominal.values[columns], np.c_[local.Gsd, local.Gs][columns]
        count, function = len(unit.block.outputs), function_of(unit.surrogate)
        axes = ComponentSet(unit.axes)
        is_axis = np.array([variable in axes for variable in self._inputs[unit]])
        gradients = np.zeros((count, len(point)))
        gradients[:, is_axis] = function.derivatives(point[None, is_axis], 1)[0, :count]
        return function.evaluate(point[None, is_axis])[0, :count], gradients


def _range_violations(
    names: Sequence[str], values: Array, limits: tuple[Array, Array], terms: Array
) -> list[Violation]:
    """Return the violated inequalities. Equations are left out, since they have converged."""
    lower, upper = limits
    excess = np.where(lower < upper, np.maximum(lower - values, values - upper), 0.0)
    relative = excess / positive_or(np.maximum(terms, np.abs(values)))
    return [
        Violation(names[k], float(excess[k]), float(relative[k]))
        for k in np.flatnonzero(excess > 0).tolist()
    ]
