"""Steady states of an equation model one at a time, with exact first and second derivatives.

The steady states form a smooth surface in the space of all variables v = (z, d). Some of those
variables serve as its coordinates, and the implicit function theorem gives the derivatives of the
rest. Near a fold the inputs are poor coordinates, since the states run away while they hardly move.
A state then takes an input's place, as in Rheinboldt's local parameterization.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import qr

from surrogate._arrays import Array
from surrogate.engines.equations.multistart import NOT_A_NUMBER
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.layout import box
from surrogate.engines.unit_solver import TaylorModel, UnitError, UnitSolver, variable_sizes
from surrogate.numerics.continuation.predictor_corrector import follow, resume
from surrogate.numerics.continuation.system import System
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.linalg.factorization import ScaledLU, SingularError, null_basis
from surrogate.numerics.newton import newton
from surrogate.numerics.nlp.ipopt import NLPSolution, ScaledIpopt
from surrogate.numerics.nlp.ipopt_call import IpoptTermination
from surrogate.numerics.nlp.problem import Functions

# An input is given up as a coordinate when some state moves this many times as fast, by size.
_INPUT_PREFERENCE = 30.0
_LAST_PREFERENCE = 2.0  # likewise for the last coordinates, so that two do not take turns
_OTHER_GUESSES = 8
_EXPECTED_MOVE = 0.1  # of a coordinate's size


class EquationUnitSolver(UnitSolver):
    def __init__(self, equations: Equations) -> None:
        self._equations, self.layout = equations, equations.layout
        layout = self.layout
        self._variables = layout.inputs + layout.states + layout.disturbances
        self._inputs, self._size = len(layout.inputs), equations.size
        self._disturbances = tuple(range(self._size, len(self._variables)))
        self._ports = [*range(self._inputs), *self._disturbances]
        self._v = ca.vertcat(equations.z, equations.d)
        self._g_v = equations.g_v
        self._systems: dict[tuple[int, ...], System] = {}

    def start(self, near: Array) -> Array:
        near = near[: len(self._variables)]
        self.solves += 1
        if not self.layout.states:
            return self._finite_signals(near)
        if (continued := self._from_origin(near)) is not None:
            return continued
        first: NLPSolution | None = None
        for guess in self._guesses(near):
            for keep_ports in (True, False):
                found = self._steady_state(guess, keep_ports=keep_ports)
                if found.ok and self._is_regular(found.x):
                    return self._finite_signals(found.x)
                first = first or found
        assert first is not None
        if first.termination is IpoptTermination.INVALID_NUMBER:
            reason = "an equation or its slope is not a finite number at its guesses"
            raise UnitError(reason, advice=NOT_A_NUMBER)
        status = "its equations are singular" if first.ok else first.status
        raise UnitError(f"no steady state was found near its guesses ({status})")

    def expand(self, values: Array, previous: TaylorModel | None = None) -> TaylorModel:
        return self._expand(values, None, previous)

    def expand_in_ports(self, values: Array) -> TaylorModel:
        """With the inputs as coordinates even near a fold, which a move then cannot pass."""
        return self._expand(values, tuple(self._ports))

    def _expand(
        self,
        values: Array,
        coordinates: tuple[int, ...] | None,
        previous: TaylorModel | None = None,
    ) -> TaylorModel:
        v, sizes = values[: len(self._variables)], variable_sizes(self.layout, values)
        jacobian = self._equations.linearize(v)[1]
        try:
            coordinates = coordinates or self._coordinates(jacobian, sizes, previous)
            dependent = _Dependent(jacobian, coordinates, sizes)
        except SingularError:
            raise UnitError("its equations do not fix its states there") from None
        count = len(coordinates)
        tangents = dependent.moves(jacobian[:, list(coordinates)].toarray())
        tangents[list(coordinates)] = np.eye(count)
        first, second = np.triu_indices(count)
        points = np.broadcast_to(v, (len(first), len(v)))
        g_bends, s_bends = evaluate(self._bends, points, tangents.T[first], tangents.T[second])
        changes = self._signal_changes(v, np.hstack([tangents, dependent.moves(g_bends.T)]))
        curvatures = np.empty((self.layout.width, count, count))
        curvatures[:, first, second] = curvatures[:, second, first] = changes[:, count:] + s_bends.T
        # A root of a flow that is zero has no finite slope, but then that flow does not move.
        slopes, curvatures = (
            np.where(np.isfinite(part), part, 0.0) for part in (changes[:, :count], curvatures)
        )
        return TaylorModel(values, coordinates, slopes, curvatures, np.zeros(len(values)))

    def move(self, site: TaylorModel, position: Array) -> Array:
        self.solves += 1
        return self._move(site, position)

    def _move(self, site: TaylorModel, position: Array) -> Array:
        v, step = site.values[: len(self._variables)].copy(), position - site.position
        rest = np.setdiff1d(np.arange(len(v)), site.coordinates)
        if rest.size:
            try:
                system = self._system(site, rest)
            except SingularError:
                raise UnitError("its equations do not fix its states there") from None
            slope, bend = site.slopes[rest] @ step, 0.5 * site.curvatures[rest] @ step @ step
            ends = site.position[None], position[None]
            path = follow(system, v[None, rest], *ends, slope=slope[None], bend=bend[None])
            v[rest], reached = path.z[0], float(path.reached[0])
            if reached < 1:
                # Phase equations are often smoothed so little that they have kinks.
                rescue = partial(_across_a_kink, system)
                v[rest], reached = resume(
                    system, v[rest], site.position, position, reached=reached, rescue=rescue
                )
            if reached < 1:
                raise UnitError("its branch of steady states ends", reached)
        v[list(site.coordinates)] = position
        return self._finite_signals(v)

    # The first steady state

    def _from_origin(self, near: Array) -> Array | None:
        """Return the state by continuation from the origin, unless `near` has states of its own."""
        states = slice(self._inputs, self._size)
        origin = self._equations.origin
        if origin is None or (near[states] != box(self.layout.states)[0]).any():
            return None
        try:
            site = self.expand_in_ports(self._finite_signals(origin))
            return self._move(site, near[list(site.coordinates)])
        except UnitError:
            return None

    def _guesses(self, near: Array) -> Iterator[Array]:
        """The given states, then each vector of them made uniform, then seeded variations."""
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
        varied = np.where(declared == 0, layout.sizes[states], declared) * np.exp(spreads * shifts)
        for guess in (declared, uniform, *varied):
            point = near.copy()
            point[states] = np.clip(guess, lower, upper)
            if (point != near).any():
                yield point

    @cached_property
    def _closest(self) -> ScaledIpopt:
        """The steady state whose inputs and disturbances are closest to the parameters."""
        sizes, guess = self.layout.sizes, box(self._variables)[0]
        wanted = ca.SX.sym("w", len(sizes))
        distance = ca.sumsqr(((self._v - wanted) / ca.DM(sizes))[self._ports, 0])
        functions = Functions(self._v, distance, self._equations.g, p=wanted, jacobian=self._g_v)
        return ScaledIpopt(functions, guess, sizes, guess)

    def _steady_state(self, guess: Array, *, keep_ports: bool) -> NLPSolution:
        _, lower, upper = box(self._variables)
        lower, upper = np.minimum(lower, guess), np.maximum(upper, guess)
        if keep_ports:
            lower[self._ports] = upper[self._ports] = guess[self._ports]
        zero = np.zeros(len(self.layout.states))
        sizes = variable_sizes(self.layout, guess)
        sizes = np.where(guess == 0, self.layout.sizes, sizes)
        return self._closest.solve(guess, (lower, upper), (zero, zero), guess, sizes=sizes)

    def _is_regular(self, v: Array) -> bool:
        jacobian = self._equations.linearize(v)[1]
        try:
            null_basis(jacobian[:, : self._size], variable_sizes(self.layout, v)[: self._size])
        except SingularError:
            return False
        return True

    # Derivatives and moves

    def _coordinates(
        self, jacobian: sparse.csc_array, sizes: Array, previous: TaylorModel | None
    ) -> tuple[int, ...]:
        """Those that span the surface best, with a preference for the inputs and the last ones."""
        if not (self._inputs and self.layout.states):
            return tuple(self._ports)
        sizes = sizes[: self._size]
        moves = null_basis(jacobian[:, : self._size], sizes) / sizes[:, None]
        moves[: self._inputs] *= _INPUT_PREFERENCE
        if previous is not None:
            moves[list(previous.coordinates[: self._inputs])] *= _LAST_PREFERENCE
        chosen = qr(moves.T, mode="r", pivoting=True)[1][: self._inputs]
        return (*sorted(chosen.tolist()), *self._disturbances)

    @cached_property
    def _bends(self) -> ca.Function:
        """The second derivatives of the equations and of the signals along two directions."""
        equations, v = self._equations, self._v
        first, second = ca.SX.sym("a", v.numel()), ca.SX.sym("b", v.numel())
        both = ca.vertcat(equations.g, equations.s)
        bends = ca.densify(ca.jtimes(ca.jtimes(both, v, first), v, second))
        parts = ca.vertsplit(bends, [0, equations.g.numel(), both.numel()])
        return ca.Function("bends", [v, first, second], parts)

    def _signal_changes(self, v: Array, moves: Array) -> Array:
        z, d = v[None, : self._size], v[None, self._size :]
        dz, dd = moves[None, : self._size], moves[self._size :]
        return self._equations.signal_gradients(z, d, dz, dd)[0]

    def _system(self, site: TaylorModel, rest: Array) -> System:
        """The equations in the variables `rest`, scaled at the site."""
        given, unknown = list(site.coordinates), rest.tolist()
        spread = _EXPECTED_MOVE * variable_sizes(self.layout, site.values)[given]
        if site.coordinates in self._systems:
            return self._systems[site.coordinates].referred_to(
                site.values[rest], site.position, spread
            )
        system = self._systems[site.coordinates] = System(
            symbols=(self._v[unknown, 0], self._v[given, 0]),
            residual=self._equations.g,
            jacobian=self._g_v[:, unknown],
            reference=(site.values[rest], site.position),
            spread=spread,
            primal=len(unknown),
        )
        return system

    def _finite_signals(self, v: Array) -> Array:
        values = self._equations.signals(v[None, : self._size], v[None, self._size :])[0]
        for name, signal in {**self.layout.outputs, **self.layout.constraints}.items():
            if not np.isfinite(values[signal.column]):
                raise UnitError(f"{name!r} is not a finite number", advice=NOT_A_NUMBER)
        return np.where(np.isfinite(values), values, 0.0)  # a measurement is not needed here


def _across_a_kink(system: System, z: Array, p: Array) -> Array | None:
    """Newton's method with full steps. One of them lands on the far side, and the next use that."""

    def step_at(z: Array) -> tuple[Array, float]:
        residuals, factors = system.linearize(z[None], p[None])
        step = factors.solve(-residuals[:, None])[:, 0]
        return step[0], system.length(step, z[None])[0]

    return newton(step_at, z)


class _Dependent:
    """How the variables that are no coordinates must move for the equations to stay satisfied."""

    def __init__(
        self, jacobian: sparse.csc_array, coordinates: tuple[int, ...], sizes: Array
    ) -> None:
        self._count, self._rest = len(sizes), np.setdiff1d(np.arange(len(sizes)), coordinates)
        if self._rest.size:
            self._factors = ScaledLU(jacobian[:, self._rest], sizes[self._rest])

    def moves(self, changes: Array) -> Array:
        """Of all variables, to undo each column of changes in the equations."""
        moves = np.zeros((self._count, changes.shape[1]))
        if self._rest.size and changes.size:
            moves[self._rest] = self._factors.solve(np.where(np.isfinite(changes), -changes, 0.0))
        return moves
