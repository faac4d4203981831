"""What some decisions really give: the flowsheet converged on its rigorous submodels.

This is Newton's method on the flowsheet's equations. In each iteration every rigorous submodel is
solved alone, with its c held, and enters as the tangent plane there.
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

_LEAST_SCALE = 1e-3  # of its scale at the start: a smaller variable rests at zero
_LEAST_FREEDOM = 1e-6  # a variable that can move less than this, by size, is no decision


@dataclass(frozen=True)
class ConvergedState:
    """The frame's variables, and the rigorous solution at them of each member that has one.

    `first` has those solutions at the point from which the recycles were converged.
    """

    x: Array
    solutions: dict[Unit, Solutions]
    first: dict[Unit, Solutions]
    solves: int


@dataclass(frozen=True)
class Violation:
    """A limit that is broken, by an `amount` that is this `share` of its size."""

    name: str
    amount: float
    share: float
    member: Unit | None = None


class _SquareSystem:
    """Steps in all variables but the `decisions`. `rows` has the size of each equation."""

    def __init__(self, jacobian: sparse.csc_array, scale: Array, decisions: Sequence[int]) -> None:
        self._free = np.setdiff1d(np.arange(len(scale)), decisions)
        self._factors = ScaledLU(jacobian[:, self._free], scale[self._free])
        self.rows, self._count = row_scales(jacobian, scale), len(scale)

    def step(self, residual: Array) -> Array:
        step = np.zeros(self._count)
        step[self._free] = self._factors.solve(-residual)
        return step


class Recycles:
    """The members in `surfaces` are rigorous, and the others stay surrogates."""

    def __init__(self, frame: GlassBoxNLP, surfaces: dict[Unit, Surface]) -> None:
        self._surfaces, self._members = surfaces, frame.members
        self._inputs = {m: m.held_inputs if m in surfaces else m.axes for m in frame.members}
        planes = {member: TangentPlane(inputs) for member, inputs in self._inputs.items()}
        self._computed = {member: plane.outputs(member) for member, plane in planes.items()}
        whole, program = assemble(frame, planes).program, frame.program
        equal = np.flatnonzero(np.equal(*whole.g_range))
        residual = ca.densify(whole.g[equal.tolist(), 0] - whole.g_range[0][equal])
        self._linear = ca.Function(
            "linear", [whole.x, whole.p], [residual, ca.jacobian(residual, whole.x)]
        )
        self._slopes = ca.Function(
            "g_x", [program.x, program.p], [ca.jacobian(program.g, program.x)]
        )

    def decisions(self, frame: GlassBoxNLP, x: Array, preferred: Sequence[Pyomo]) -> list[int]:
        """Variables that determine all others, taken from the front of `preferred` if possible."""
        scale, jacobian = frame.program.scale, self._linearize(frame, x, {})[1]
        if jacobian.shape[0] > jacobian.shape[1]:
            raise SolveError("The flowsheet has more equations than variables.")
        try:
            moves = null_basis(jacobian, scale) / scale[:, None]
        except SingularError:
            raise SolveError("The flowsheet's equations are not independent.") from None
        first = frame.places([v for v in preferred if frame.is_variable(v)])
        order = [*first.tolist(), *range(len(x))]
        return [order[i] for i in independent_rows(moves[order], _LEAST_FREEDOM)][: moves.shape[1]]

    def converge(self, frame: GlassBoxNLP, x: Array, decisions: Sequence[int]) -> ConvergedState:
        """From x, with the `decisions` held."""
        accuracy = 10 * max(surface.engine.accuracy for surface in self._surfaces.values())
        history: list[dict[Unit, Solutions]] = []

        def step_at(x: Array) -> tuple[Array, float]:
            history.append(self._solve_members(frame, x))
            residual, jacobian = self._linearize(frame, x, history[-1])
            system = _SquareSystem(jacobian, frame.program.scale, decisions)
            return system.step(residual), np.abs(residual / system.rows).max()

        converged = newton(step_at, x, tolerance=accuracy)
        if converged is None:
            raise SolveError("The recycles do not converge on the rigorous models.")
        solves = sum(sum(each.calls) or 1 for solved in history for each in solved.values())
        return ConvergedState(converged, history[-1], history[0], solves)

    def fit_errors(
        self, frame: GlassBoxNLP, x: Array, decisions: Sequence[int], state: ConvergedState
    ) -> dict[Unit, float]:
        """By how much each surrogate raises the objective at x, from where `state` was converged.

        At x only the members' own rows have a residual. So the first Newton step is the sum of one
        part for each member, which carries its error round all the recycles.
        """
        residual, jacobian = self._linearize(frame, x, state.first)
        system, stated = _SquareSystem(jacobian, frame.program.scale, decisions), frame.objective(x)
        errors, end = {}, len(residual)
        for member in reversed(self._members):
            start, own = end - len(self._computed[member]), np.zeros(len(residual))
            own[start:end], end = residual[start:end], start
            if member.surrogate is not None and member in self._surfaces:
                errors[member] = stated - frame.objective(x + system.step(own))
        return dict(reversed(errors.items()))

    def _solve_members(self, frame: GlassBoxNLP, x: Array) -> dict[Unit, Solutions]:
        found = {}
        for member, surface in self._surfaces.items():
            point, exact = frame.values(self._inputs[member], x), surface.engine.exact_gradients
            found[member] = surface.solve(point[None], "checking the optimum", gradients=exact)
            if reason := found[member].failures[0]:
                raise SolveError(f"The rigorous {member.name!r} cannot be solved there: {reason}.")
        return found

    def breaches(self, frame: GlassBoxNLP, state: ConvergedState) -> list[Violation]:
        """Of the flowsheet's own inequalities and bounds, and of the rigorous members' limits."""
        program, x = frame.program, state.x
        g, sizes = frame.row_values(x), np.maximum(np.abs(x), _LEAST_SCALE * program.scale)
        (jacobian,) = evaluate_sparse(self._slopes, x, program.parameters)
        equations = self._linearize(frame, x, state.solutions)[1]
        sizes = variable_scales(sizes, equations, sizes > np.abs(x))
        terms = largest_terms(jacobian, sizes)
        found = _outside([str(row.identifier) for row in frame.rows], g, program.g_range, terms)
        own = frame.unsampled_range([m for m in self._members if m.engine], of_decisions=True)
        found += _outside([frame.name_of(k) for k in range(len(x))], x, own, sizes)
        for member, solution in state.solutions.items():
            layout, engine = member.layout, self._surfaces[member].engine
            margins, scales = layout.margins(solution.values[0]), engine.nominal.scales
            for j in member.enforced():
                share = margins[j] / scales[layout.limit_columns[j]]
                if share > 10 * engine.accuracy:
                    name = str(member.limit_id(layout.limits[j]))
                    found.append(Violation(name, float(margins[j]), float(share), member))
        return found

    def _linearize(
        self, frame: GlassBoxNLP, x: Array, found: dict[Unit, Solutions]
    ) -> tuple[Array, sparse.csc_array]:
        planes = [frame.program.parameters]
        for member in self._members:
            point = frame.values(self._inputs[member], x)
            values, slopes = self._plane(member, point, found.get(member))
            planes.append(np.c_[values - slopes @ point, slopes][self._computed[member]].ravel())
        residual, jacobian = evaluate_sparse(self._linear, x, np.concatenate(planes))
        return residual.toarray().ravel(), jacobian

    def _plane(self, member: Unit, point: Array, found: Solutions | None) -> tuple[Array, Array]:
        """The outputs and their slopes: rigorous as far as `found` has them, else approximate."""
        if found is None:
            return self._approximate_plane(member, point)
        columns = self._surfaces[member].responses
        if found.gradients is None:
            return found.values[0, columns], self._approximate_plane(member, point)[1]
        return found.values[0, columns], found.gradients[0, columns]

    def _approximate_plane(self, member: Unit, point: Array) -> tuple[Array, Array]:
        if member.surrogate is None:
            engine, columns = self._surfaces[member].engine, self._surfaces[member].responses
            local = engine.expand(())
            return engine.nominal.values[columns], np.c_[local.Gsd, local.Gs][columns]
        count, function = len(member.block.outputs), function_of(member.surrogate)
        axes = ComponentSet(member.axes)
        is_axis = np.array([variable in axes for variable in self._inputs[member]])
        slopes = np.zeros((count, len(point)))
        slopes[:, is_axis] = function.derivatives(point[None, is_axis], 1)[0, :count]
        return function.evaluate(point[None, is_axis])[0, :count], slopes


def _outside(
    names: Sequence[str], values: Array, limits: tuple[Array, Array], terms: Array
) -> list[Violation]:
    """Equations are left out: they have been converged."""
    lower, upper = limits
    excess = np.where(lower < upper, np.maximum(lower - values, values - upper), 0.0)
    shares = excess / positive_or(np.maximum(terms, np.abs(values)))
    return [
        Violation(names[k], float(excess[k]), float(shares[k]))
        for k in np.flatnonzero(excess > 0).tolist()
    ]
