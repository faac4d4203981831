"""The engine for models whose equations are known, with exact derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate._caching import cached_property
from surrogate.engines.engine import Engine, Nominal, StoreFactory
from surrogate.engines.equations.event_location import EventLocator
from surrogate.engines.equations.fixed_setpoints import FixedSetpointProblem, assemble_solutions
from surrogate.engines.equations.kinks import KinkFinder
from surrogate.engines.equations.kkt_continuation import OptimumTracker
from surrogate.engines.equations.local_nlp import find_nominal_kkt_point
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.equations.unit_solver import EquationUnitSolver
from surrogate.engines.layout import box
from surrogate.engines.operating_point import RELATIVE_NOISE, OperatingPoint
from surrogate.engines.reduced_hessian import ReducedDerivatives, dependent_constraints, free_inputs
from surrogate.engines.solutions import (
    ActiveSet,
    BranchEnd,
    FailureKind,
    Kink,
    PointQuantities,
    Solutions,
    kind_of,
)
from surrogate.engines.unit_solver import UnitSolver
from surrogate.numerics.evaluation import casadi_lock
from surrogate.numerics.linalg.factorization import ScaledLU, SingularError, null_basis

_CHUNK_WORK = 36_000_000  # points times instructions, which bounds a chunk's memory
_BISECTIONS = 24  # of the way to a point at which a signal is not defined
_JUST_INSIDE = 0.99  # of the way to the end of a branch
_RESOLUTION_SAMPLES = 16  # random directions in which a signal's resolution is tried
_MIN_SCALE = 1e-6  # of a signal in a model that has nothing to solve


class EquationEngine(Engine):
    """The engine that solves a model's symbolic equations by Ipopt and continuation."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.layout = equations, equations.layout
        self._setpoint_problems: dict[bytes, FixedSetpointProblem] = {}
        self.chunk_size = int(
            np.clip(_CHUNK_WORK // (1 + equations.function.n_instructions()), 4, 1024)
        )

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return EquationEngine, (self.equations,)

    def fingerprint(self, memory: StoreFactory) -> bytes:
        # This cannot see inside a Callback or an external function: see `calls_outside`.
        graph = self.equations.function.serialize().encode()
        return graph + self.layout.fingerprint() + self.nominal.values.tobytes()

    def unit_solver(self, memory: StoreFactory | None = None) -> UnitSolver:
        return self._unit_solver

    def at_operating_point(self, operating_point: OperatingPoint) -> Engine:
        equations = self.equations.with_layout(operating_point.layout_from(self.layout))
        return _EquationsAtOperatingPoint(equations, operating_point)

    @cached_property
    def _unit_solver(self) -> EquationUnitSolver:
        return EquationUnitSolver(self.equations)

    @cached_property
    def _tracker(self) -> OptimumTracker:
        return OptimumTracker(self.equations, *find_nominal_kkt_point(self.equations))

    @cached_property
    def nominal(self) -> Nominal:
        if self.equations.size:
            tracker = self._tracker
            return Nominal(tracker.values, tracker.nominal.active, tracker.scales)
        nominal = box(self.layout.disturbances)[0]
        values = self._evaluate(nominal[None], gradients=False).values[0]
        return Nominal(values, (), np.maximum(np.abs(values), _MIN_SCALE))

    @cached_property
    def resolution(self) -> Array:
        """The effect of the solver's accuracy in z on each signal, plus its terms' round-off.

        The signal's own magnitude says nothing of either: a balance that closes is zero.
        """
        equations, random = self.equations, np.random.default_rng(0)
        size, d = equations.size, box(self.layout.disturbances)[0]
        z, samples = self.nominal.values[:size], _RESOLUTION_SAMPLES
        dz = self.nominal.scales[:size, None] * random.uniform(-1, 1, (size, samples))
        last_digits = 8 * np.finfo(float).eps * random.uniform(-1, 1, (samples, size + len(d)))
        nearby = np.r_[z, d] + last_digits * np.r_[np.abs(z), np.abs(d) + self.layout.Wd]
        with casadi_lock():
            changes = equations.signal_gradients(
                z[None], d[None], dz[None], np.zeros((len(d), samples))
            )
            values = equations.signals(nearby[:, :size], nearby[:, size:])
        solve_error = 10 * self.accuracy * np.abs(changes[0]).max(axis=1)
        round_off = 100 * np.ptp(values, axis=0) + 1e-13 * np.abs(self.nominal.values)
        return positive_or(solve_error, 0.0) + positive_or(round_off, 0.0)

    def solve_at_setpoints(
        self, rows: Array, points: Array, *, gradients: bool = False
    ) -> Solutions:
        if not self.equations.size:
            return self._evaluate(points, gradients=gradients)
        with casadi_lock():
            return self._setpoint_problem(rows).solve(points, gradients)

    def _setpoint_problem(self, rows: Array) -> FixedSetpointProblem:
        key = rows.tobytes()
        problem = self._setpoint_problems.get(key) or FixedSetpointProblem(
            self.equations, self.nominal, rows
        )
        self._setpoint_problems = {key: problem}
        return problem

    def optimize(self, disturbances: Array, *, gradients: bool = False) -> Solutions:
        if not self.layout.inputs:
            return self.solve_at_setpoints(
                np.zeros((0, self.layout.signal_count)), disturbances, gradients=gradients
            )
        with casadi_lock():
            return self._tracker.solve(disturbances, gradients)

    def branch_ends(
        self, rows: Array | None, origin: Array, points: Array
    ) -> list[BranchEnd | None]:
        ends: list[BranchEnd | None] = [None] * len(points)
        with casadi_lock():
            if rows is None and self.layout.inputs:
                paths = EventLocator(self._tracker, self.layout, precise=True).run(points)
                ends = [path.end for path in paths]
            elif self.equations.size:
                controlled = np.zeros((0, self.layout.signal_count)) if rows is None else rows
                ends = self._setpoint_problem(controlled).branch_ends(origin, points)

        def is_undefined(chosen: Array, fractions: Array) -> Array:
            midpoints = origin + fractions[:, None] * (points[chosen] - origin)
            solutions = (
                self.optimize(midpoints)
                if rows is None
                else self.solve_at_setpoints(rows, midpoints)
            )
            kinds = map(kind_of, solutions.failures)
            return np.array([kind is FailureKind.UNDEFINED for kind in kinds], dtype=bool)

        # A signal may cease to be a number although the equations can still be solved.
        high = np.array([_JUST_INSIDE * end.fraction if end else 1.0 for end in ends])
        chosen = np.flatnonzero(is_undefined(np.arange(len(points)), high))
        low, high = np.zeros(len(chosen)), high[chosen]
        for _ in range(_BISECTIONS if len(chosen) else 0):
            middle = (low + high) / 2
            beyond = is_undefined(chosen, middle)
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        for k, fraction in zip(chosen, low.tolist()):
            ends[k] = BranchEnd(fraction, "undefined")
        return ends

    @cached_property
    def _kink_finder(self) -> KinkFinder:
        with casadi_lock():
            return KinkFinder(self.equations)

    @property
    def kinks(self) -> tuple[Kink, ...]:
        return self._kink_finder.kinks

    def switching_variables(self, solutions: Solutions) -> PointQuantities:
        if not self.kinks or not len(solutions):
            return PointQuantities(np.zeros((len(solutions), len(self.kinks))), None)
        variables = solutions.values[:, : len(self.layout.variables)]
        errors = self.accuracy * self.nominal.scales[: variables.shape[1]]
        signs = np.random.default_rng(0).uniform(-1, 1, (2, 1, len(errors)))
        with casadi_lock():
            arguments = self._kink_finder.switching_variables(solutions)
            uncertainties = [
                self._kink_finder.directional_derivatives(
                    variables, np.broadcast_to(direction, variables.shape)
                )
                for direction in signs * errors
            ]
        arguments.values[np.abs(arguments.values) <= np.abs(uncertainties).max(axis=0)] = 0.0
        return arguments

    def multipliers(self, optima: Solutions) -> PointQuantities:
        if not any(optima.active):
            return super().multipliers(optima)
        with casadi_lock():
            return self._tracker.multipliers(optima)

    def _evaluate(self, d: Array, *, gradients: bool) -> Solutions:
        """Evaluate a model of explicit outputs, which has nothing to solve."""
        dz = np.zeros((len(d), 0, d.shape[1])) if gradients else None
        with casadi_lock():
            return assemble_solutions(self.equations, d, d[:, :0], dz, [""] * len(d), [()] * len(d))

    def reduced_derivatives(
        self, active: ActiveSet, prefer: Sequence[int] = ()
    ) -> ReducedDerivatives:
        layout, size = self.layout, self.equations.size
        d, states = box(layout.disturbances)[0], len(layout.states)
        if not layout.inputs:
            gains = self.optimize(d[None], gradients=True).gradients
            assert gains is not None
            none = np.zeros((layout.signal_count, 0))
            return ReducedDerivatives((), none, gains[0], np.zeros((0, 0)), np.zeros((0, len(d))))
        optimum, scale = self._tracker.nominal, self.nominal.scales[:size]
        z = optimum.point[:size]
        known = dict(zip(optimum.active, optimum.point[size + states :]))
        multipliers = np.r_[optimum.point[size : size + states], [known.get(j, 0) for j in active]]
        E_z, E_d, L_zz, L_zd = self._tracker.lagrangian(active).derivatives(z, d, multipliers)
        basis = null_basis(E_z[:states], scale)
        input_steps = (basis / scale[:, None])[: len(layout.inputs)]
        free = free_inputs(layout, input_steps, E_z[states:] @ basis, prefer)

        # One solve gives dz for unit steps of the free inputs and of d.
        square = sparse.vstack([E_z, sparse.eye_array(size, format="csr")[list(free)]]).tocsc()
        fixed = states + len(active)
        rhs = np.zeros((square.shape[0], len(free) + len(d)))
        rhs[fixed:, : len(free)] = np.eye(len(free))
        rhs[:fixed, len(free) :] = -E_d.toarray()
        try:
            dz = ScaledLU(square, scale).solve(rhs)
        except (SingularError, ValueError):
            raise dependent_constraints(layout, active) from None
        dd = np.eye(len(d), rhs.shape[1], len(free))
        gains = self.equations.signal_gradients(z[None], d[None], dz[None], dd)[0]
        return ReducedDerivatives.split(free, gains, dz[:, : len(free)].T @ (L_zz @ dz + L_zd @ dd))


class _EquationsAtOperatingPoint(EquationEngine):
    """An equation engine whose nominal point is an operating point that a flowsheet sets."""

    relative_noise = RELATIVE_NOISE

    def __init__(self, equations: Equations, operating_point: OperatingPoint) -> None:
        super().__init__(equations)
        self._operating_point = operating_point

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return _EquationsAtOperatingPoint, (self.equations, self._operating_point)

    @cached_property
    def nominal(self) -> Nominal:
        return self._operating_point.nominal(self.layout)

    def reduced_derivatives(
        self, active: ActiveSet, prefer: Sequence[int] = ()
    ) -> ReducedDerivatives:
        return self._operating_point.reduced_derivatives(self.layout, active, prefer)
