"""The engine for models that can only be run: finite differences and quasi-Newton iterations."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine, Memory, Nominal
from surrogate.engines.operating_point import RELATIVE_NOISE, OperatingPoint
from surrogate.engines.reduced_hessian import ReducedDerivatives
from surrogate.engines.simulators.derivatives import finite_differences
from surrogate.engines.simulators.derivatives.finite_differences import Steps, Taylor
from surrogate.engines.simulators.derivatives.noise_estimation import has_changed
from surrogate.engines.simulators.derivatives.step_lengths import step_lengths
from surrogate.engines.simulators.execution.budget import BudgetError
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.concurrency_check import can_run_side_by_side
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.simulators.fingerprint.journal_key import journal_key
from surrogate.engines.simulators.solvers import broyden
from surrogate.engines.simulators.solvers.nominal_optimum import (
    NominalOptimum,
    binding_limits,
    expansion,
    find_nominal_optimum,
    require_minimum,
)
from surrogate.engines.simulators.solvers.trust_region import descend
from surrogate.engines.simulators.unit_solver import SimulatorUnitSolver
from surrogate.engines.solutions import ActiveSet, Failure, Solutions
from surrogate.engines.unit_solver import UnitSolver
from surrogate.errors import SolveError, warn


class BlackBoxEngine(Engine):
    validation_points = 30
    exact_gradients = False
    fallible = True

    def __init__(self, probe: CachedSimulator, parallel: bool) -> None:
        self.probe, self.layout, self.parallel = probe, probe.layout, parallel
        self._inputs = len(self.layout.inputs)
        self.last_fingerprint = b""
        self._identity: bytes | None = None  # under which a journal last kept its runs

    @cached_property
    def centre(self) -> NominalOptimum:
        before = self.probe.requests
        centre = find_nominal_optimum(self.probe)
        self.setup_calls = self.probe.requests - before
        self.accuracy = max(Engine.accuracy, float((centre.noise / centre.scales).max()))
        return centre

    def runs_side_by_side(self) -> bool:
        """Whether it may, and on this machine does so without harm. That is tried once."""
        if self.parallel and self.probe.is_parallel_safe is None:
            self.probe.is_parallel_safe = can_run_side_by_side(self.probe, self.noise)
        return self.parallel and bool(self.probe.is_parallel_safe)

    def fingerprint(self, memory: Memory) -> bytes:
        """The set-up's runs are replayed from `memory`: with noise, new ones would give a new H."""
        with self._remembering(memory) as identity:
            _ = self.nominal
        self.last_fingerprint = (
            identity + self.centre.x.tobytes() + self.centre.taylor.slopes.tobytes()
        )
        return self.last_fingerprint

    @contextmanager
    def _remembering(self, memory: Memory) -> Iterator[bytes]:
        """Meanwhile the probe's runs are kept in `memory`, under the identity that this gives."""
        probe = self.probe
        identity = journal_key(probe.declarations(), probe.simulator, memory)
        history = memory(identity + b"history")
        own, probe.cache = probe.cache, memory(identity)
        try:
            if has_changed(probe):
                # Counted in the key, since the change may leave the nominal optimum alone.
                history[b"changes"] = history.get(b"changes", np.zeros(1)) + 1
                probe.cache.clear()
                has_changed(probe)  # records the two runs for next time
            if b"changes" in history:
                identity += history[b"changes"].tobytes()
            if self._identity not in (None, identity):
                # What this engine remembers is from before the change.
                own.clear()
                for name in ("centre", "nominal"):
                    vars(self).pop(name, None)
            self._identity = identity
            yield identity
        finally:
            probe.cache = own

    def explorer(self, memory: Memory | None = None) -> UnitSolver:
        if memory is None:
            return SimulatorUnitSolver(self.probe, self.probe.cache)
        with self._remembering(memory):
            return SimulatorUnitSolver(self.probe, self.probe.cache)

    def anchored(self, anchor: OperatingPoint) -> Engine:
        return _AnchoredEngine(self.probe, self.parallel, anchor)

    @property
    def noise(self) -> Array:
        return self.centre.noise

    @property
    def caveats(self) -> tuple[str, ...]:
        return (self.centre.stall,) if self.centre.stall else ()

    @cached_property
    def nominal(self) -> Nominal:
        centre = self.centre
        try:
            active = binding_limits(self.probe, centre, centre.taylor.values, centre.taylor.slopes)
        except RunError as error:
            raise SolveError(
                f"At its nominal point {self.layout.name!r} {error}. Check that it can be met, or "
                "start from another guess."
            ) from None
        if self._inputs:
            require_minimum(self.probe, centre, active)
        return Nominal(centre.taylor.values, active, centre.scales)

    def expand(self, held: ActiveSet, prefer: Sequence[int] = ()) -> ReducedDerivatives:
        return expansion(self.probe, self.centre, held, prefer)

    def hold(self, rows: Array, points: Array, *, gradients: bool = False) -> Solutions:
        def solve(point: Array) -> tuple[Array, ActiveSet, Array | None]:
            values, slopes = self._hold(rows, point, gradients)
            return values, (), slopes

        return self._each(points, solve, gradients=gradients)

    def optimize(self, disturbances: Array, *, gradients: bool = False) -> Solutions:
        if not self._inputs:
            return self.hold(np.zeros((0, self.layout.width)), disturbances, gradients=gradients)

        def solve(d: Array) -> tuple[Array, ActiveSet, None]:
            values, active = self._optimum(self.first_guess(d))
            return values, active, None

        return self._each(disturbances, solve, gradients=False)

    def first_guess(self, d: Array) -> Array:
        """The point at which the nominal sensitivities expect the optimum for d."""
        x, count = self.centre.x, self._inputs
        move = self.expand(self.nominal.active).Fs[:count] @ (d - x[count:])
        return broyden.inside(self.probe, x[:count] + move, d)

    def _optimum(self, guess: Array) -> tuple[Array, ActiveSet]:
        centre, count = self.centre, self._inputs
        known = centre.taylor.curvatures[:, :count, :count]
        x, stall, jacobian = descend(self.probe, guess, centre.steps, centre.noise, known)
        values = self.probe(x)
        active = binding_limits(self.probe, centre, values, jacobian)
        if stall and not centre.stall:  # of which the user is told anyway
            warn(stall)
        return values, active

    def _each(
        self,
        points: Array,
        solve: Callable[[Array], tuple[Array, ActiveSet, Array | None]],
        *,
        gradients: bool,
    ) -> Solutions:
        values = np.full((len(points), self.layout.width), np.nan)
        slopes = np.full((*values.shape, points.shape[1]), np.nan)
        failures, active, calls = [""] * len(points), [self.nominal.active] * len(points), []
        for i, point in enumerate(points):
            before = self.probe.requests
            try:
                values[i], active[i], slopes[i] = solve(point)
            except RunError as error:
                failures[i] = Failure(str(error), error.kind)
            except BudgetError:
                failures[i] = "max_calls left no run for it"
            calls.append(self.probe.requests - before)
        found = slopes if gradients else None
        return Solutions(points, values, tuple(failures), tuple(active), found, tuple(calls))

    def _hold(self, rows: Array, point: Array, gradients: bool) -> tuple[Array, Array | None]:
        centre = self.centre
        d, targets = np.split(point, [len(self.layout.disturbances)])
        values = broyden.hold(self.probe, centre, rows, d, targets)
        if not gradients:
            return values, None
        x = values[: len(centre.x)]
        steps = Steps(step_lengths(self.probe, centre.taylor, centre.noise))
        slopes = finite_differences.expand(self.probe, x, steps, range(len(x))).slopes
        return values, broyden.held_slopes(rows, slopes)


class _AnchoredEngine(BlackBoxEngine):
    relative_noise = RELATIVE_NOISE

    def __init__(self, probe: CachedSimulator, parallel: bool, anchor: OperatingPoint) -> None:
        super().__init__(probe, parallel)
        site, self._anchor = anchor.site, anchor
        self.layout = anchor.layout_from(probe.layout)
        self.accuracy = max(self.accuracy, float((site.noise / self.nominal.scales).max()))

    @cached_property
    def centre(self) -> NominalOptimum:
        site = self._anchor.site
        taylor = Taylor(site.values, site.slopes, site.curvatures)
        steps = Steps(step_lengths(self.probe, taylor, site.noise))
        return NominalOptimum(site.position, site.noise, steps, taylor, self.nominal.scales)

    @cached_property
    def nominal(self) -> Nominal:
        return self._anchor.nominal(self.layout)

    def expand(self, held: ActiveSet, prefer: Sequence[int] = ()) -> ReducedDerivatives:
        return self._anchor.expand(self.layout, held, prefer)
