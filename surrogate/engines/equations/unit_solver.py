"""Steady states and exact Taylor models of a unit, by the implicit function theorem.

The steady states form a smooth surface in the space of all variables v = (z, d). Some of those
variables serve as its coordinates, and the rest depend on them. Near a fold the inputs are poor
coordinates, since the states change fast while the inputs hardly do. A state then replaces an
input, as in Rheinboldt's local parameterization.
"""

from collections.abc import Iterator
from functools import partial

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.engines.equations.multistart import NOT_A_NUMBER
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.layout import box
from surrogate.engines.unit_solver import TaylorModel, UnitError, UnitSolver, variable_scales_at
from surrogate.numerics.continuation.predictor_corrector import (
    cross_kink,
    follow_paths,
    resume_path,
)
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.linalg.factorization import (
    ScaledLU,
    SingularError,
    choose_coordinates,
    null_basis,
)
from surrogate.numerics.nlp.ipopt import NLPSolution, ScaledIpopt
from surrogate.numerics.nlp.ipopt_call import IpoptTermination
from surrogate.numerics.nlp.problem import NLPFunctions

# An input is given up as a coordinate when some state moves this many times as fast, scaled.
_INPUT_PREFERENCE = 30.0
_LAST_PREFERENCE = 2.0  # likewise for the last coordinates, so that two do not take turns
_OTHER_GUESSES = 8
_EXPECTED_CHANGE = 0.1  # of a coordinate's scale


class EquationUnitSolver(UnitSolver):
    """The unit solver for a model with known equations. It moves by continuation."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self.layout = equations, equations.layout
        layout = self.layout
        self._variables = layout.inputs + layout.states + layout.disturbances
        self._inputs, self._size = len(layout.inputs), equations.size
        self._disturbances = tuple(range(self._size, len(self._variables)))
        self._ports = [*range(self._inputs), *self._disturbances]
        self._v = ca.vertcat(equations.z, equations.d)
        self._g_v = equations.g_v
        self._systems: dict[tuple[int, ...], ParametricSystem] = {}

    def initial_steady_state(self, near: Array) -> Array:
        near = near[: len(self._variables)]
        self.solves += 1
        if not self.layout.states:
            return self._finite_signals(near)
        if (continued := self._from_origin(near)) is not None:
            return continued
        first: NLPSolution | None = None
        for guess in self._guesses(near):
            for keep_ports in (True, False):
                solution = self._steady_state(guess, keep_ports=keep_ports)
                if solution.ok and self._is_regular(solution.x):
                    return self._finite_signals(solution.x)
                first = first or solution
        assert first is not None
        if first.termination is IpoptTermination.INVALID_NUMBER:
            reason = "an equation or its derivative is not a finite number at its guesses"
            raise UnitError(reason, advice=NOT_A_NUMBER)
        status = "its equations are singular" if first.ok else first.status
        raise UnitError(f"no steady state was found near its guesses ({status})")

    def taylor_model(self, values: Array, previous: TaylorModel | None = None) -> TaylorModel:
        return self._taylor_model(values, None, previous)

    def taylor_model_in_ports(self, values: Array) -> TaylorModel:
        """Return the Taylor model with the inputs as coordinates, so that steps stop at folds."""
        return self._taylor_model(values, tuple(self._ports))

    def _taylor_model(
        self,
        values: Array,
        coordinates: tuple[int, ...] | None,
        previous: TaylorModel | None = None,
    ) -> TaylorModel:
        v, scales = values[: len(self._variables)], variable_scales_at(self.layout, values)
        jacobian = self._equations.linearize(v)[1]
        try:
            coordinates = coordinates or self._coordinates(jacobian, scales, previous)
            dependent = _DependentVariables(jacobian, coordinates, scales)
        except SingularError:
            raise UnitError("its equations do not fix its states there") from None
        count = len(coordinates)
        tangents = dependent.steps(jacobian[:, list(coordinates)].toarray())
        tangents[list(coordinates)] = np.eye(count)
        first, second = np.triu_indices(count)
        points = np.broadcast_to(v, (len(first), len(v)))
        g_second, s_second = evaluate(
            self._second_derivatives, points, tangents.T[first], tangents.T[second]
        )
        changes = self._signal_changes(v, np.hstack([tangents, dependent.steps(g_second.T)]))
        hessians = np.empty((self.layout.signal_count, count, count))
        hessians[:, first, second] = hessians[:, second, first] = changes[:, count:] + s_second.T
        # A root of a flow that is zero has no finite derivative, but then that flow is constant.
        first_order, hessians = (
            np.where(np.isfinite(part), part, 0.0) for part in (changes[:, :count], hessians)
        )
        return TaylorModel(values, coordinates, first_order, hessians, np.zeros(len(values)))

    def solve_at(self, taylor: TaylorModel, position: Array) -> Array:
        self.solves += 1
        return self._solve_at(taylor, position)

    def _solve_at(self, taylor: TaylorModel, position: Array) -> Array:
        v, step = taylor.values[: len(self._variables)].copy(), position - taylor.position
        rest = np.setdiff1d(np.arange(len(v)), taylor.coordinates)
        if rest.size:
            try:
                system = self._system(taylor, rest)
            except SingularError:
                raise UnitError("its equations do not fix its states there") from None
            tangent, second_order = (
                taylor.jacobian[rest] @ step,
                0.5 * taylor.hessians[rest] @ step @ step,
            )
            ends = taylor.position[None], position[None]
            path = follow_paths(
                system, v[None, rest], *ends, tangent=tangent[None], second_order=second_order[None]
            )
            v[rest], fraction = path.z[0], float(path.fraction[0])
            if fraction < 1:
                # Phase equations are often smoothed so little that they have kinks.
                fallback = partial(cross_kink, system)
                v[rest], fraction = resume_path(
                    system, v[rest], taylor.position, position, fraction=fraction, fallback=fallback
                )
            if fraction < 1:
                raise UnitError("its branch of steady states ends", fraction)
        v[list(taylor.coordinates)] = position
        return self._finite_signals(v)

    # The first steady state

    def _from_origin(self, near: Array) -> Array | None:
        """Return the state by continuation from the origin, unless `near` has states of its own."""
        states = slice(self._inputs, self._size)
        origin = self._equations.origin
        if origin is None or (near[states] != box(self.layout.states)[0]).any():
            return None
        try:
            taylor = self.taylor_model_in_ports(self._finite_signals(origin))
            return self._solve_at(taylor, near[list(taylor.coordinates)])
        except UnitError:
            return None

    def _guesses(self, near: Array) -> Iterator[Array]:
        """Yield the given states, then each vector of them made uniform, then seeded variations."""
        yield near
        layout, random = self.layout, np.random.default_rng(0)
        states = slice(self._inputs, self._size)
        declared, lower, upper = box(layout.states)
        vectors = [v.name.partition("[")[0] for v in layout.states]
        families = np.unique(vectors, return_inverse=True)[1]
        uniform = (np.bincount(families, declared) / np.bincount(families))[families]
        shifts = random.uniform(-1, 1, (_OTHER_GUESSES, len(declared)))
        # Equal guesses make 0 / 0 of a mean temperature difference, which a small change mends.
        spreads = np.geomspace(0.01, 1, _OTHER_GUESSES)[:, None]
        varied = np.where(declared == 0, layout.scales[states], declared) * np.exp(spreads * shifts)
        for guess in (declared, uniform, *varied):
            point = near.copy()
            point[states] = np.clip(guess, lower, upper)
            if (point != near).any():
                yield point

    @cached_property
    def _nearest_state_nlp(self) -> ScaledIpopt:
        """The NLP for the steady state whose inputs and disturbances are nearest to given ones."""
        scales, guess = self.layout.scales, box(self._variables)[0]
        wanted = ca.SX.sym("w", len(scales))
        distance = ca.sumsqr(((self._v - wanted) / ca.DM(scales))[self._ports, 0])
        functions = NLPFunctions(self._v, distance, self._equations.g, p=wanted, jacobian=self._g_v)
        return ScaledIpopt(functions, guess, scales, guess)

    def _steady_state(self, guess: Array, *, keep_ports: bool) -> NLPSolution:
        _, lower, upper = box(self._variables)
        lower, upper = np.minimum(lower, guess), np.maximum(upper, guess)
        if keep_ports:
            lower[self._ports] = upper[self._ports] = guess[self._ports]
        zero = np.zeros(len(self.layout.states))
        scales = variable_scales_at(self.layout, guess)
        scales = np.where(guess == 0, self.layout.scales, scales)
        return self._nearest_state_nlp.solve(
            guess, (lower, upper), (zero, zero), guess, x_scales=scales
        )

    def _is_regular(self, v: Array) -> bool:
        jacobian = self._equations.linearize(v)[1]
        try:
            null_basis(jacobian[:, : self._size], variable_scales_at(self.layout, v)[: self._size])
        except SingularError:
            return False
        return True

    # Derivatives and continuation

    def _coordinates(
        self, jacobian: sparse.csc_array, scales: Array, previous: TaylorModel | None
    ) -> tuple[int, ...]:
        """Choose coordinates by pivoted QR, with a preference for the inputs and the last ones."""
        if not (self._inputs and self.layout.states):
            return tuple(self._ports)
        weights = np.where(np.arange(self._size) < self._inputs, _INPUT_PREFERENCE, 1.0)
        if previous is not None:
            weights[list(previous.coordinates[: self._inputs])] *= _LAST_PREFERENCE
        chosen = choose_coordinates(jacobian[:, : self._size], scales[: self._size], weights)
        return (*chosen.tolist(), *self._disturbances)

    @cached_property
    def _second_derivatives(self) -> ca.Function:
        """The second derivatives of the equations and of the signals along two directions."""
        equations, v = self._equations, self._v
        first, second = ca.SX.sym("a", v.numel()), ca.SX.sym("b", v.numel())
        both = ca.vertcat(equations.g, equations.s)
        derivatives = ca.densify(ca.jtimes(ca.jtimes(both, v, first), v, second))
        parts = ca.vertsplit(derivatives, [0, equations.g.numel(), both.numel()])
        return ca.Function("second_derivatives", [v, first, second], parts)

    def _signal_changes(self, v: Array, directions: Array) -> Array:
        z, d = v[None, : self._size], v[None, self._size :]
        dz, dd = directions[None, : self._size], directions[self._size :]
        return self._equations.signal_gradients(z, d, dz, dd)[0]

    def _system(self, taylor: TaylorModel, rest: Array) -> ParametricSystem:
        """Return the equations in the variables `rest`, scaled at the Taylor model's point."""
        given, unknown = list(taylor.coordinates), rest.tolist()
        parameter_scales = _EXPECTED_CHANGE * variable_scales_at(self.layout, taylor.values)[given]
        if taylor.coordinates in self._systems:
            return self._systems[taylor.coordinates].rescaled_at(
                taylor.values[rest], taylor.position, parameter_scales
            )
        system = self._systems[taylor.coordinates] = ParametricSystem(
            symbols=(self._v[unknown, 0], self._v[given, 0]),
            residual=self._equations.g,
            jacobian=self._g_v[:, unknown],
            reference=(taylor.values[rest], taylor.position),
            parameter_scales=parameter_scales,
            primal=len(unknown),
        )
        return system

    def _finite_signals(self, v: Array) -> Array:
        values = self._equations.signals(v[None, : self._size], v[None, self._size :])[0]
        for name, signal in {**self.layout.outputs, **self.layout.constraints}.items():
            if not np.isfinite(values[signal.column]):
                raise UnitError(f"{name!r} is not a finite number", advice=NOT_A_NUMBER)
        return np.where(np.isfinite(values), values, 0.0)  # a measurement is not needed here


class _DependentVariables:
    """The linearized equations, solved for the variables that are not coordinates."""

    def __init__(
        self, jacobian: sparse.csc_array, coordinates: tuple[int, ...], scales: Array
    ) -> None:
        self._count, self._rest = len(scales), np.setdiff1d(np.arange(len(scales)), coordinates)
        if self._rest.size:
            self._factors = ScaledLU(jacobian[:, self._rest], scales[self._rest])

    def steps(self, changes: Array) -> Array:
        """Return the steps of all variables that cancel each column of changes in the equations."""
        steps = np.zeros((self._count, changes.shape[1]))
        if self._rest.size and changes.size:
            steps[self._rest] = self._factors.solve(np.where(np.isfinite(changes), -changes, 0.0))
        return steps
