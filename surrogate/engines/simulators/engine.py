"""The engine for simulators: finite differences, a trust-region search and Broyden's method."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._moved import renamed_attributes
from surrogate.engines.engine import Engine, Nominal, StoreFactory
from surrogate.engines.operating_point import RELATIVE_NOISE, OperatingPoint
from surrogate.engines.reduced_hessian import ReducedDerivatives
from surrogate.engines.simulators.derivatives.finite_differences import (
    DifferenceSteps,
    PointDerivatives,
    differentiate,
)
from surrogate.engines.simulators.derivatives.noise_estimation import has_changed
from surrogate.engines.simulators.derivatives.step_lengths import step_lengths
from surrogate.engines.simulators.execution.budget import BudgetError
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.concurrency_check import can_run_concurrently
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.simulators.fingerprint.journal_key import journal_key
from surrogate.engines.simulators.solvers import broyden
from surrogate.engines.simulators.solvers.nominal_optimum import (
    NominalOptimum,
    active_set_at,
    find_nominal_optimum,
    reduced_derivatives,
    require_minimum,
)
from surrogate.engines.simulators.solvers.trust_region import minimize_sl1qp
from surrogate.engines.simulators.unit_solver import SimulatorUnitSolver
from surrogate.engines.solutions import ActiveSet, Failure, Solutions
from surrogate.engines.unit_solver import UnitSolver
from surrogate.errors import SolveError, warn


@renamed_attributes(probe="simulator", centre="nominal_optimum")
class BlackBoxEngine(Engine):
    """The engine for a model that can only be run, and whose results may be noisy."""

    validation_points = 30
    exact_gradients = False
    fallible = True

    def __init__(self, simulator: CachedSimulator, parallel: bool) -> None:
        self.simulator, self.layout, self.parallel = simulator, simulator.layout, parallel
        self._inputs = len(self.layout.inputs)
        self.last_fingerprint = b""
        self._identity: bytes | None = None  # under which a journal last kept its runs

    @cached_property
    def nominal_optimum(self) -> NominalOptimum:
        """The nominal optimum with its derivatives, found on first use."""
        before = self.simulator.requests
        optimum = find_nominal_optimum(self.simulator)
        self.setup_calls = self.simulator.requests - before
        self.accuracy = max(Engine.accuracy, float((optimum.noise / optimum.scales).max()))
        return optimum

    def can_run_concurrently(self) -> bool:
        """Return True if concurrent runs are allowed, and passed a test that is made once."""
        if self.parallel and self.simulator.is_parallel_safe is None:
            self.simulator.is_parallel_safe = can_run_concurrently(self.simulator, self.noise)
        return self.parallel and bool(self.simulator.is_parallel_safe)

    def fingerprint(self, memory: StoreFactory) -> bytes:
        """Return bytes that identify the simulator and its nominal optimum.

        The runs for the nominal optimum are replayed from `memory`, because new noisy runs would
        give another H.
        """
        with self._journaled_cache(memory) as identity:
            _ = self.nominal
        self.last_fingerprint = (
            identity
            + self.nominal_optimum.x.tobytes()
            + self.nominal_optimum.derivatives.jacobian.tobytes()
        )
        return self.last_fingerprint

    @contextmanager
    def _journaled_cache(self, memory: StoreFactory) -> Iterator[bytes]:
        """Cache the runs in `memory` within the context, and yield their journal key."""
        simulator = self.simulator
        identity = journal_key(simulator.declarations(), simulator.uncached, memory)
        history = memory(identity + b"history")
        own_cache, simulator.cache = simulator.cache, memory(identity)
        try:
            if has_changed(simulator):
                # Counted in the key, since the change may leave the nominal optimum alone.
                history[b"changes"] = history.get(b"changes", np.zeros(1)) + 1
                simulator.cache.clear()
                has_changed(simulator)  # records the two runs for next time
            if b"changes" in history:
                identity += history[b"changes"].tobytes()
            if self._identity not in (None, identity):
                # The cached runs and the nominal optimum are from before the change.
                own_cache.clear()
                for name in ("nominal_optimum", "nominal"):
                    vars(self).pop(name, None)
            self._identity = identity
            yield identity
        finally:
            simulator.cache = own_cache

    def unit_solver(self, memory: StoreFactory | None = None) -> UnitSolver:
        if memory is None:
            return SimulatorUnitSolver(self.simulator, self.simulator.cache)
        with self._journaled_cache(memory):
            return SimulatorUnitSolver(self.simulator, self.simulator.cache)

    def at_operating_point(self, operating_point: OperatingPoint) -> Engine:
        return _SimulatorAtOperatingPoint(self.simulator, self.parallel, operating_point)

    @property
    def noise(self) -> Array:
        return self.nominal_optimum.noise

    @property
    def caveats(self) -> tuple[str, ...]:
        return (self.nominal_optimum.stall_warning,) if self.nominal_optimum.stall_warning else ()

    @cached_property
    def nominal(self) -> Nominal:
        optimum = self.nominal_optimum
        try:
            active = active_set_at(
                self.simulator, optimum, optimum.derivatives.values, optimum.derivatives.jacobian
            )
        except RunError as error:
            raise SolveError(
                f"At its nominal point {self.layout.name!r} {error}. Check that it can be met, or "
                "start from another guess."
            ) from None
        if self._inputs:
            require_minimum(self.simulator, optimum, active)
        return Nominal(optimum.derivatives.values, active, optimum.scales)

    def reduced_derivatives(
        self, active: ActiveSet, prefer: Sequence[int] = ()
    ) -> ReducedDerivatives:
        return reduced_derivatives(self.simulator, self.nominal_optimum, active, prefer)

    def solve_at_setpoints(
        self, rows: Array, points: Array, *, gradients: bool = False
    ) -> Solutions:
        def solve(point: Array) -> tuple[Array, ActiveSet, Array | None]:
            values, jacobian = self._solve_setpoints(rows, point, gradients)
            return values, (), jacobian

        return self._solve_each(points, solve, gradients=gradients)

    def optimize(self, disturbances: Array, *, gradients: bool = False) -> Solutions:
        if not self._inputs:
            return self.solve_at_setpoints(
                np.zeros((0, self.layout.signal_count)), disturbances, gradients=gradients
            )

        def solve(d: Array) -> tuple[Array, ActiveSet, None]:
            values, active = self._solve_optimum(self.predict_optimum(d))
            return values, active, None

        return self._solve_each(disturbances, solve, gradients=False)

    def predict_optimum(self, d: Array) -> Array:
        """Return the linear prediction of the optimum for d, from the nominal sensitivities."""
        x, count = self.nominal_optimum.x, self._inputs
        step = self.reduced_derivatives(self.nominal.active).Fs[:count] @ (d - x[count:])
        return broyden.clip_inputs(self.simulator, x[:count] + step, d)

    def _solve_optimum(self, guess: Array) -> tuple[Array, ActiveSet]:
        optimum, count = self.nominal_optimum, self._inputs
        hessians = optimum.derivatives.hessians[:, :count, :count]
        x, stall_warning, jacobian = minimize_sl1qp(
            self.simulator, guess, optimum.steps, optimum.noise, hessians
        )
        values = self.simulator(x)
        active = active_set_at(self.simulator, optimum, values, jacobian)
        if stall_warning and not optimum.stall_warning:  # the nominal warning is already given
            warn(stall_warning)
        return values, active

    def _solve_each(
        self,
        points: Array,
        solve: Callable[[Array], tuple[Array, ActiveSet, Array | None]],
        *,
        gradients: bool,
    ) -> Solutions:
        values = np.full((len(points), self.layout.signal_count), np.nan)
        jacobians = np.full((*values.shape, points.shape[1]), np.nan)
        failures, active, calls = [""] * len(points), [self.nominal.active] * len(points), []
        for i, point in enumerate(points):
            before = self.simulator.requests
            try:
                values[i], active[i], jacobians[i] = solve(point)
            except RunError as error:
                failures[i] = Failure(str(error), error.kind)
            except BudgetError:
                failures[i] = "max_calls left no run for it"
            calls.append(self.simulator.requests - before)
        return Solutions(
            points,
            values,
            tuple(failures),
            tuple(active),
            jacobians if gradients else None,
            tuple(calls),
        )

    def _solve_setpoints(
        self, rows: Array, point: Array, gradients: bool
    ) -> tuple[Array, Array | None]:
        optimum = self.nominal_optimum
        d, setpoints = np.split(point, [len(self.layout.disturbances)])
        values = broyden.solve_for_setpoints(self.simulator, optimum, rows, d, setpoints)
        if not gradients:
            return values, None
        x = values[: len(optimum.x)]
        steps = DifferenceSteps(step_lengths(self.simulator, optimum.derivatives, optimum.noise))
        jacobian = differentiate(self.simulator, x, steps, range(len(x))).jacobian
        return values, broyden.setpoint_jacobian(rows, jacobian)


class _SimulatorAtOperatingPoint(BlackBoxEngine):
    """A simulator's engine whose nominal point is set by its flowsheet, and not optimized."""

    relative_noise = RELATIVE_NOISE

    def __init__(
        self, simulator: CachedSimulator, parallel: bool, operating_point: OperatingPoint
    ) -> None:
        super().__init__(simulator, parallel)
        taylor, self._operating_point = operating_point.taylor, operating_point
        self.layout = operating_point.layout_from(simulator.layout)
        self.accuracy = max(self.accuracy, float((taylor.noise / self.nominal.scales).max()))

    @cached_property
    def nominal_optimum(self) -> NominalOptimum:
        taylor = self._operating_point.taylor
        derivatives = PointDerivatives(taylor.values, taylor.jacobian, taylor.hessians)
        steps = DifferenceSteps(step_lengths(self.simulator, derivatives, taylor.noise))
        return NominalOptimum(
            taylor.position, taylor.noise, steps, derivatives, self.nominal.scales
        )

    @cached_property
    def nominal(self) -> Nominal:
        return self._operating_point.nominal(self.layout)

    def reduced_derivatives(
        self, active: ActiveSet, prefer: Sequence[int] = ()
    ) -> ReducedDerivatives:
        return self._operating_point.reduced_derivatives(self.layout, active, prefer)
