"""The engine for models whose equations are known, with exact derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate.engines.engine import Engine, Memory, Nominal
from surrogate.engines.equations.event_location import Tracer
from surrogate.engines.equations.fixed_setpoints import FixedSetpointProblem, collect
from surrogate.engines.equations.kinks import KinkFinder
from surrogate.engines.equations.kkt_continuation import OptimumTracker
from surrogate.engines.equations.local_nlp import search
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
    Readings,
    Solutions,
    kind_of,
)
from surrogate.engines.unit_solver import UnitSolver
from surrogate.numerics.evaluation import exclusive
from surrogate.numerics.linalg.factorization import ScaledLU, SingularError, null_basis

_CHUNK_WORK = 36_000_000  # points times instructions, which bounds a chunk's memory
_HALVINGS = 24  # of the way to a point at which a signal is not defined
_JUST_INSIDE = 0.99  # of the way to an ending
_PROBES = 16  # random directions in which a signal's resolution is tried
_LEAST_SCALE = 1e-6  # of a signal in a model that has nothing to solve


class EquationEngine(Engine):
    def __init__(self, equations: Equations) -> None:
        self.equations, self.layout = equations, equations.layout
        self._held: dict[bytes, FixedSetpointProblem] = {}
        self.chunk = int(np.clip(_CHUNK_WORK // (1 + equations.function.n_instructions()), 4, 1024))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return EquationEngine, (self.equations,)

    def fingerprint(self, memory: Memory) -> bytes:
        # This cannot see inside a Callback or an external function: see `audit.calls_outside`.
        graph = self.equations.function.serialize().encode()
        return graph + self.layout.fingerprint() + self.nominal.values.tobytes()

    def explorer(self, memory: Memory | None = None) -> UnitSolver:
        return self._explorer

    def anchored(self, anchor: OperatingPoint) -> Engine:
        equations = self.equations.with_layout(anchor.layout_from(self.layout))
        return _AnchoredEngine(equations, anchor)

    @cached_property
    def _explorer(self) -> EquationUnitSolver:
        return EquationUnitSolver(self.equations)

    @cached_property
    def _tracker(self) -> OptimumTracker:
        return OptimumTracker(self.equations, *search(self.equations))

    @cached_property
    def nominal(self) -> Nominal:
        if self.equations.size:
            tracker = self._tracker
            return Nominal(tracker.values, tracker.nominal.active, tracker.scales)
        nominal = box(self.layout.disturbances)[0]
        values = self._evaluate(nominal[None], gradients=False).values[0]
        return Nominal(values, (), np.maximum(np.abs(values), _LEAST_SCALE))

    @cached_property
    def resolution(self) -> Array:
        """What the solver's accuracy in z does to each signal, plus the round-off of its terms.

        The signal's own size says nothing of either: a balance that closes is zero.
        """
        equations, random = self.equations, np.random.default_rng(0)
        size, d = equations.size, box(self.layout.disturbances)[0]
        z, probes = self.nominal.values[:size], _PROBES
        dz = self.nominal.scales[:size, None] * random.uniform(-1, 1, (size, probes))
        last_digits = 8 * np.finfo(float).eps * random.uniform(-1, 1, (probes, size + len(d)))
        nearby = np.r_[z, d] + last_digits * np.r_[np.abs(z), np.abs(d) + self.layout.Wd]
        with exclusive():
            moves = equations.signal_gradients(
                z[None], d[None], dz[None], np.zeros((len(d), probes))
            )
            values = equations.signals(nearby[:, :size], nearby[:, size:])
        solving = 10 * self.accuracy * np.abs(moves[0]).max(axis=1)
        round_off = 100 * np.ptp(values, axis=0) + 1e-13 * np.abs(self.nominal.values)
        return positive_or(solving, 0.0) + positive_or(round_off, 0.0)

    def hold(self, rows: Array, points: Array, *, gradients: bool = False) -> Solutions:
        if not self.equations.size:
            return self._evaluate(points, gradients=gradients)
        with exclusive():
            return self._held_problem(rows).solve(points, gradients)

    def _held_problem(self, rows: Array) -> FixedSetpointProblem:
        key = rows.tobytes()
        problem = self._held.get(key) or FixedSetpointProblem(self.equations, self.nominal, rows)
        self._held = {key: problem}
        return problem

    def optimize(self, disturbances: Array, *, gradients: bool = False) -> Solutions:
        if not self.layout.inputs:
            return self.hold(np.zeros((0, self.layout.width)), disturbances, gradients=gradients)
        with exclusive():
            return self._tracker.solve(disturbances, gradients)

    def endings(self, rows: Array | None, origin: Array, points: Array) -> list[BranchEnd | None]:
        found: list[BranchEnd | None] = [None] * len(points)
        with exclusive():
            if rows is None and self.layout.inputs:
                traces = Tracer(self._tracker, self.layout, precise=True).run(points)
                found = [trace.ending for trace in traces]
            elif self.equations.size:
                held = np.zeros((0, self.layout.width)) if rows is None else rows
                found = self._held_problem(held).endings(origin, points)

        def is_undefined(chosen: Array, shares: Array) -> Array:
            places = origin + shares[:, None] * (points[chosen] - origin)
            solutions = self.optimize(places) if rows is None else self.hold(rows, places)
            kinds = map(kind_of, solutions.failures)
            return np.array([kind is FailureKind.UNDEFINED for kind in kinds], dtype=bool)

        # A signal may cease to be a number although the equations can still be solved.
        high = np.array([_JUST_INSIDE * ending.share if ending else 1.0 for ending in found])
        chosen = np.flatnonzero(is_undefined(np.arange(len(points)), high))
        low, high = np.zeros(len(chosen)), high[chosen]
        for _ in range(_HALVINGS if len(chosen) else 0):
            middle = (low + high) / 2
            beyond = is_undefined(chosen, middle)
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        for k, share in zip(chosen, low.tolist()):
            found[k] = BranchEnd(share, "undefined")
        return found

    @cached_property
    def _kink_finder(self) -> KinkFinder:
        with exclusive():
            return KinkFinder(self.equations)

    @property
    def kinks(self) -> tuple[Kink, ...]:
        return self._kink_finder.kinks

    def kink_arguments(self, solutions: Solutions) -> Readings:
        if not self.kinks or not len(solutions):
            return Readings(np.zeros((len(solutions), len(self.kinks))), None)
        variables = solutions.values[:, : len(self.layout.variables)]
        sizes = self.accuracy * self.nominal.scales[: variables.shape[1]]
        signs = np.random.default_rng(0).uniform(-1, 1, (2, 1, len(sizes)))
        with exclusive():
            found = self._kink_finder.read(solutions)
            blurs = [
                self._kink_finder.changes(variables, np.broadcast_to(move, variables.shape))
                for move in signs * sizes
            ]
        found.values[np.abs(found.values) <= np.abs(blurs).max(axis=0)] = 0.0
        return found

    def multipliers(self, optima: Solutions) -> Readings:
        if not any(optima.active):
            return super().multipliers(optima)
        with exclusive():
            return self._tracker.multipliers(optima)

    def _evaluate(self, d: Array, *, gradients: bool) -> Solutions:
        """A model of explicit outputs has nothing to solve."""
        dz = np.zeros((len(d), 0, d.shape[1])) if gradients else None
        with exclusive():
            return collect(self.equations, d, d[:, :0], dz, [""] * len(d), [()] * len(d))

    def expand(self, held: ActiveSet, prefer: Sequence[int] = ()) -> ReducedDerivatives:
        layout, size = self.layout, self.equations.size
        d, states = box(layout.disturbances)[0], len(layout.states)
        if not layout.inputs:
            gains = self.optimize(d[None], gradients=True).gradients
            assert gains is not None
            none = np.zeros((layout.width, 0))
            return ReducedDerivatives((), none, gains[0], np.zeros((0, 0)), np.zeros((0, len(d))))
        optimum, scale = self._tracker.nominal, self.nominal.scales[:size]
        z = optimum.point[:size]
        pressing = dict(zip(optimum.active, optimum.point[size + states :]))
        multipliers = np.r_[optimum.point[size : size + states], [pressing.get(j, 0) for j in held]]
        E_z, E_d, L_zz, L_zd = self._tracker.lagrangian(held).derivatives(z, d, multipliers)
        basis = null_basis(E_z[:states], scale)
        moves = (basis / scale[:, None])[: len(layout.inputs)]
        free = free_inputs(layout, moves, E_z[states:] @ basis, prefer)

        # One solve gives dz for unit moves of the free inputs and of d.
        square = sparse.vstack([E_z, sparse.eye_array(size, format="csr")[list(free)]]).tocsc()
        fixed = states + len(held)
        sides = np.zeros((square.shape[0], len(free) + len(d)))
        sides[fixed:, : len(free)] = np.eye(len(free))
        sides[:fixed, len(free) :] = -E_d.toarray()
        try:
            dz = ScaledLU(square, scale).solve(sides)
        except (SingularError, ValueError):
            raise dependent_constraints(layout, held) from None
        dd = np.eye(len(d), sides.shape[1], len(free))
        gains = self.equations.signal_gradients(z[None], d[None], dz[None], dd)[0]
        return ReducedDerivatives.split(free, gains, dz[:, : len(free)].T @ (L_zz @ dz + L_zd @ dd))


class _AnchoredEngine(EquationEngine):
    relative_noise = RELATIVE_NOISE

    def __init__(self, equations: Equations, anchor: OperatingPoint) -> None:
        super().__init__(equations)
        self._anchor = anchor

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return _AnchoredEngine, (self.equations, self._anchor)

    @cached_property
    def nominal(self) -> Nominal:
        return self._anchor.nominal(self.layout)

    def expand(self, held: ActiveSet, prefer: Sequence[int] = ()) -> ReducedDerivatives:
        return self._anchor.expand(self.layout, held, prefer)
