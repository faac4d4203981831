"""A submodel's symbolic equations and their exact derivatives."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate._caching import cached_property
from surrogate._tolerances import SAME_POINT
from surrogate.engines.layout import Layout, box
from surrogate.numerics.evaluation import evaluate, evaluate_sparse
from surrogate.numerics.linalg.factorization import ScaledLU
from surrogate.numerics.linalg.sparsity import SparsityPattern, SquareSubmatrix
from surrogate.numerics.newton import newton
from surrogate.numerics.nlp.problem import NLPFunctions
from surrogate.numerics.scaling import variable_scales, zero_thresholds


@dataclass(frozen=True)
class PILoop:
    """A PI loop: the state at `column` is its output, and the equation at `row` its error."""

    column: int
    row: int
    gain: float
    integral_time: float


@dataclass(frozen=True)
class DynamicForm:
    """The dynamic form of the equations.

    `function` gives g from z, d and the readings of the measurements `sensors`. `rates` maps a
    state's column to the row that is its derivative.
    """

    function: ca.Function
    sensors: tuple[str, ...]
    rates: dict[int, int]
    loops: tuple[PILoop, ...]


class Equations:
    """The equations g(z, d) = 0 and signals s(z, d), where z is the inputs and then the states."""

    def __init__(
        self, layout: Layout, function: ca.Function, dynamics: DynamicForm | None = None
    ) -> None:
        self.layout, self.dynamics = layout, dynamics
        self.function = function
        self.z, self.d = function.sx_in()
        self.g, self.s = function(self.z, self.d)
        self.size = self.z.numel()

    def __reduce__(self) -> tuple[type, tuple[Layout, ca.Function]]:
        return Equations, (self.layout, self.function)

    def with_layout(self, layout: Layout) -> "Equations":
        """Return the same equations with other ranges or scales."""
        return Equations(layout, self.function, self.dynamics)

    @cached_property
    def g_z(self) -> ca.SX:
        """The Jacobian of g in z."""
        return ca.jacobian(self.g, self.z)

    def with_scales_from_terms(self) -> "Equations":
        """Return the same equations, in which a variable guessed at zero takes a scale from them.

        Guesses are no solution, so the terms at the guesses may only enlarge a scale.
        """
        layout = self.layout
        guesses, lower, upper = box(layout.inputs + layout.states + layout.disturbances)
        if guesses.all() or not layout.states:
            return self
        from_terms = variable_scales(layout.scales, self.linearize(guesses)[1], guesses == 0)
        scales = np.maximum(layout.scales, np.minimum(from_terms, upper - lower))
        return self.with_layout(replace(layout, known_scales=tuple(scales.tolist())))

    @cached_property
    def origin(self) -> Array | None:
        """The guesses of all variables, made exact, if they are a regular steady state.

        The model is then to stay on the branch of steady states through that point.
        """
        layout = self.layout
        states = slice(len(layout.inputs), self.size)

        def step_at(v: Array) -> tuple[Array, float]:
            residual, jacobian = self.linearize(v)
            step, scales = np.zeros(len(v)), layout.scales[states]
            step[states] = ScaledLU(jacobian[:, states], scales).solve(-residual)
            return step, np.abs(step[states] / scales).max()

        guesses = box(layout.inputs + layout.states + layout.disturbances)[0]
        if not layout.states:
            return None
        return newton(step_at, guesses, acceptable=SAME_POINT, max_error=SAME_POINT)

    def linearize(self, v: Array) -> tuple[Array, sparse.csc_array]:
        """Return g and its Jacobian at v, which is z and then d."""
        residual, jacobian = evaluate_sparse(self._linearization, v)
        return residual.data, jacobian

    def tangents(self, v: Array) -> Array:
        """Return ds (points, signals, inputs and then d) at steady states v, or NaN at a fold.

        The first must be regular, since it gives the pivot order.
        """
        inputs, count = len(self.layout.inputs), v.shape[1]
        ports, states = np.r_[:inputs, self.size : count], np.arange(inputs, self.size)
        dv = np.tile(np.eye(count)[:, ports], (len(v), 1, 1))
        if states.size:
            pattern = SparsityPattern.of(self._linearization.sparsity_out(1))
            scales = np.maximum(np.abs(v).max(axis=0), zero_thresholds(self.layout.scales))
            # A root of a flow that is zero has no finite derivative, but that flow is constant.
            nonzeros = np.nan_to_num(evaluate(self._linearization, v)[1], posinf=0, neginf=0)
            nonzeros *= scales[pattern.columns]
            nonzeros /= positive_or(np.bincount(pattern.rows, np.abs(nonzeros[0])))[pattern.rows]
            square = SquareSubmatrix(pattern, states - inputs, states, nonzeros[0])
            rhs = pattern.times(nonzeros, dv / scales[:, None])
            dv[:, states] = -square.factor(nonzeros).solve(rhs) * scales[states, None]
        z, d = np.hsplit(v, [self.size])
        return self.signal_gradients(z, d, dv[:, : self.size], dv[0, self.size :])

    @cached_property
    def _linearization(self) -> ca.Function:
        return ca.Function("g_v", [ca.vertcat(self.z, self.d)], [ca.densify(self.g), self.g_v])

    @cached_property
    def g_v(self) -> ca.SX:
        """The Jacobian of g in z and then d."""
        return ca.horzcat(self.g_z, ca.jacobian(self.g, self.d))

    @cached_property
    def cost(self) -> ca.SX:
        """The cost signal, or zero if the model has none."""
        return ca.SX(0) if self.layout.cost is None else self.s[self.layout.cost]

    @cached_property
    def local_problem(self) -> NLPFunctions:
        """The cost, with the equations and then the constraints as rows."""
        h = self.select_signals([signal.column for signal in self.layout.constraints.values()])
        jacobian = ca.vertcat(self.g_z, ca.jacobian(h, self.z))
        return NLPFunctions(self.z, self.cost, ca.vertcat(self.g, h), p=self.d, jacobian=jacobian)

    @cached_property
    def signal_function(self) -> ca.Function:
        return ca.Function("s", [self.z, self.d], [self.s])

    @cached_property
    def _directional(self) -> ca.Function:
        both = ca.vertcat(self.z, self.d)
        direction = ca.SX.sym("v", both.numel())
        change = ca.densify(ca.jtimes(self.s, both, direction))
        return ca.Function("ds", [self.z, self.d, direction], [change])

    def select_signals(self, columns: list[int]) -> ca.SX:
        """Return the signals in these `columns`, as a symbolic vector."""
        return ca.vertcat(ca.SX(0, 1), *(self.s[int(column)] for column in columns))

    def signals(self, z: Array, d: Array) -> Array:
        """Evaluate the signals for each row of z and d."""
        return evaluate(self.signal_function, z, d)[0]

    def signal_gradients(self, z: Array, d: Array, dz: Array, dd: Array) -> Array:
        """Return ds (points, signals, k) from dz (points, z, k) and dd (d, k)."""
        count, _, directions = dz.shape
        seeds = np.concatenate([dz, np.broadcast_to(dd, (count, *dd.shape))], axis=1)
        flat = seeds.transpose(0, 2, 1).reshape(count * directions, seeds.shape[1])
        repeated = (np.repeat(array, directions, axis=0) for array in (z, d))
        (changes,) = evaluate(self._directional, *repeated, flat)
        return changes.reshape(count, directions, self.layout.signal_count).transpose(0, 2, 1)
