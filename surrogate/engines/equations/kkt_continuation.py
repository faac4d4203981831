"""Optima at many points, by continuation on the optimality conditions.

While the same limits bind, the optimum solves a square system and moves smoothly with the
disturbances (Fiacco, Introduction to Sensitivity and Stability Analysis in Nonlinear Programming).
So each point is reached by following that system from the nominal optimum, far more cheaply than by
optimizing anew. A path that ends with the wrong limits switches one and goes on. The few points
that are left are traced event by event, and Ipopt is the last resort.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.equations.active_set_update import ActiveSetUpdate
from surrogate.engines.equations.event_location import Tracer
from surrogate.engines.equations.fixed_setpoints import collect
from surrogate.engines.equations.kkt_system import Lagrangian
from surrogate.engines.equations.local_nlp import KKTPoint, LocalProblem
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.layout import box
from surrogate.engines.reduced_hessian import require_positive_definite
from surrogate.engines.solutions import ActiveSet, BranchEnd, Readings, Solutions
from surrogate.errors import DEGENERATE, SolveError
from surrogate.numerics.continuation.predictor_corrector import Paths, follow
from surrogate.numerics.continuation.system import System
from surrogate.numerics.continuation.waypoints import follow_by_waypoints
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.scaling import value_scales

_MOST_SWITCHES = 8
_TILT = 1e-3  # the scaled slope that is added to the cost, to read its curvature from the response
_CURVATURE_ROUND_OFF = 1e-7  # of the largest eigenvalue: a negative one within this is no saddle
_LEAST_CURVATURE = 1e-10  # of the cost's scale; less is flat
_IDLE = 1e-3  # of an input's nominal value
_WORTHLESS = 1e-9  # of the cost's scale, for what a limit's whole size is worth
_SCALE_PROBES = 6  # random directions in which a signal's terms are sized


class Found(NamedTuple):
    optimum: KKTPoint
    tangent: Array  # dz/dd


class OptimumTracker:
    """Follows one local optimum as the disturbances move and limits start or stop binding."""

    def __init__(self, equations: Equations, problem: LocalProblem, rough: KKTPoint) -> None:
        layout, size = equations.layout, equations.size
        self._equations = equations
        self.problem = problem
        self._d = box(layout.disturbances)[0]
        self._inputs = len(layout.inputs)
        self._lagrangians: dict[ActiveSet, Lagrangian] = {}
        self._systems: dict[ActiveSet, System] = {}

        # Polishing needs scales, which are taken at Ipopt's answer and again at the exact one.
        self._require_minimum(rough)
        z = rough.point[:size]
        values = equations.signals(z[None], self._d[None])[0]
        self.switcher = ActiveSetUpdate(
            equations, problem, self._signal_scales(z, problem.scale, values)
        )
        polished = self._polish(rough, self._d)
        if polished is None:
            raise SolveError(
                f"The nominal optimum of {layout.name!r} does not satisfy the optimality "
                "conditions cleanly. Either Juu is not positive definite, or a flow is zero and "
                "leaves a state open (bound it away from zero), or the model has a kink there "
                "(abs, fmax, if_else): write that as constraints, or smooth it."
            )
        self.nominal = polished.optimum
        self._require_minimum(self.nominal)

        z = self.nominal.point[:size]
        system = self._systems[self.nominal.active]
        self._tangent = system.tangents(self.nominal.point[None], self._d[None])[0]
        self.values = equations.signals(z[None], self._d[None])[0]
        self.scales = self._signal_scales(z, system.scale[:size], self.values)
        self.switcher = ActiveSetUpdate(equations, problem, self.scales)

    def lagrangian(self, active: ActiveSet) -> Lagrangian:
        if active not in self._lagrangians:
            self._lagrangians[active] = Lagrangian(self._equations, active)
        return self._lagrangians[active]

    def _signal_scales(self, z: Array, scale: Array, values: Array) -> Array:
        """How large the terms of each signal are; a margin near zero still has a size."""
        random = np.random.default_rng(0)
        dz = scale[:, None] * random.uniform(-1, 1, (len(z), _SCALE_PROBES))
        spread = self._equations.layout.Wd
        dd = spread[:, None] * random.uniform(-1, 1, (len(spread), _SCALE_PROBES))
        changes = self._equations.signal_gradients(z[None], self._d[None], dz[None], dd)[0]
        return positive_or(value_scales(values, changes, np.ones(_SCALE_PROBES)))

    def _require_minimum(self, found: KKTPoint) -> None:
        size, layout = self._equations.size, self._equations.layout
        z, scale = found.point[:size], self.problem.scale
        E_z, _, L_zz, _ = self.lagrangian(found.active).derivatives(z, self._d, found.point[size:])
        try:
            basis = self.problem.directions(z, self._d)
        except SingularError:
            raise SolveError(
                f"The equations of {layout.name!r} do not fix its states at its nominal optimum. "
                f"{DEGENERATE}"
            ) from None
        steps, normals = (basis / scale[:, None])[: self._inputs], E_z[len(layout.states) :] @ basis
        floor = _LEAST_CURVATURE * self.problem.cost_scale
        require_positive_definite(layout, basis.T @ (L_zz @ basis), steps, normals, floor)

    def solve(self, d: Array, gradients: bool) -> Solutions:
        count, size = len(d), self._equations.size
        system = self._systems[self.nominal.active]
        paths = follow_by_waypoints(system, self.nominal.point, self._d, self._tangent, d)
        excess = self.switcher.excess(system, self.nominal.active, paths.z, d)
        done = paths.arrived & self.is_minimum(paths.responses) & ~(excess > 0).any(axis=1)

        z = np.where(done[:, None], paths.z[:, :size], np.nan)
        dz = np.full((count, size, d.shape[1]), np.nan)
        if gradients:
            dz[done] = system.tangents(paths.z[done], d[done])[:, :size]
        failures = [""] * count
        active = [self.nominal.active] * count

        traces = Tracer(self, self._equations.layout, precise=False).run(d[~done])
        for i, trace in zip(np.flatnonzero(~done).tolist(), traces):
            if trace.ending is not None:
                failures[i] = self._describe_failure(trace.ending, trace.is_sure)
                continue
            z[i], dz[i], active[i] = trace.optimum.point[:size], trace.tangent, trace.optimum.active
        self._put_on_bounds(active, z, dz)
        return collect(self._equations, d, z, dz if gradients else None, failures, active)

    def _put_on_bounds(self, active: list[ActiveSet], z: Array, dz: Array) -> None:
        """Exactly, or round-off would pass for the size of an input that idles at zero."""
        limits = self._equations.layout.limits
        for binding in set(active):
            rows = np.array([other == binding for other in active])
            for limit in (limits[j] for j in binding if limits[j].column < self._inputs):
                z[rows, limit.column], dz[rows, limit.column] = limit.bound, 0.0

    def _describe_failure(self, ending: BranchEnd, is_sure: bool) -> str:
        text = "the nominal optimum cannot be followed to this point"
        if not (is_sure and ending.limits):
            return text
        return f"{text}, since {ending.describe(self._equations.layout)}"

    def idle_inputs(self, z: Array) -> tuple[int, ...]:
        """The bounds at zero that are as good as reached, by inputs which run at nominal."""
        return tuple(
            j
            for j, limit in enumerate(self._equations.layout.limits)
            if limit.column < self._inputs
            and limit.bound == 0
            and j not in self.nominal.active
            and abs(z[limit.column]) < _IDLE * abs(self.values[limit.column])
        )

    def is_shut_down(self, optimum: KKTPoint) -> bool:
        """With no flow, an active limit is worth nothing, and the states are left to chance."""
        if not optimum.active:
            return False
        sizes = self.scales[self._equations.layout.limit_columns[list(optimum.active)]]
        worth = np.abs(optimum.point[-len(sizes) :]) * sizes / self.problem.cost_scale
        return bool(worth.min() < _WORTHLESS and self.idle_inputs(optimum.point))

    def multipliers(self, optima: Solutions) -> Readings:
        """Solutions do not keep them, so they are worked out again from stationarity."""
        layout, size = self._equations.layout, self._equations.size
        values = np.full((len(optima), len(layout.limits)), np.nan)
        gradients = np.full((*values.shape, len(self._d)), np.nan)
        for active in sorted(set(optima.active) - {()}):
            rows = np.flatnonzero([other == active for other in optima.active])
            z, d = optima.values[rows, :size], optima.points[rows]
            found = self.lagrangian(active).multipliers_at(z, d, self.scales[:size])
            points, places = np.hstack([z, found]), np.ix_(rows, np.array(active))
            try:
                system = self.system(KKTPoint(points[0], active), d[0])
            except SingularError:
                continue
            values[places] = found[:, -len(active) :]
            gradients[places] = system.tangents(points, d)[:, -len(active) :]
        return Readings(values, gradients)

    def system(self, start: KKTPoint, d: Array) -> System:
        """Scaled at `start`, so that a result does not depend on which points came before."""
        if start.active in self._systems:
            return self._systems[start.active].referred_to(start.point, d)
        tilt = _TILT * self.problem.cost_scale / self.problem.scale[: self._inputs]
        system = self.lagrangian(start.active).system(start.point, d, tilt)
        self._systems.setdefault(start.active, system)
        return system

    def settle(self, starts: list[KKTPoint], origin: Array, d: Array) -> list[Found | None]:
        """Follow each start to its d, switching limits until the conditions for a minimum hold."""
        results: list[Found | None] = [None] * len(d)
        pending = dict(enumerate(starts))
        origin = origin.copy()
        for _ in range(_MOST_SWITCHES):
            groups = defaultdict(list)
            for i, start in pending.items():
                groups[start.active].append(i)
            current, pending = pending, {}
            for active, members in groups.items():
                rows = np.array(members)
                try:
                    system = self.system(current[rows[0]], origin[rows[0]])
                except SingularError:
                    continue
                begin, end = origin[rows], d[rows]
                paths = follow(system, np.array([current[i].point for i in rows]), begin, end)
                origin[rows] += paths.reached[:, None] * (d[rows] - origin[rows])
                switches, done = self._judge(system, active, paths, origin[rows])
                for k, switch in switches.items():
                    if not self._is_dead_end(active, switch):
                        pending[int(rows[k])] = switch
                tangents = system.tangents(paths.z[done], end[done])[:, : system.primal]
                for k, dz in zip(np.flatnonzero(done).tolist(), tangents):
                    results[rows[k]] = Found(KKTPoint(paths.z[k], active), dz)
        return results

    def _is_dead_end(self, active: ActiveSet, switch: KKTPoint) -> bool:
        """Whether no limit can make way for a new one, or one has lost its worth as a flow ran
        backwards. The second is how a shutdown looks from beyond, and is slow to follow."""
        if len(switch.active) >= len(active):
            return switch.active == active
        reversed_flows = self.idle_inputs(np.where(switch.point < 0, 0.0, np.inf))
        return not set(reversed_flows) <= set(active)

    def _polish(self, rough: KKTPoint, d: Array) -> Found | None:
        """Ipopt's answer made exact. To Ipopt a state that is a trace away from its bound looks
        like one that is on it, so such bounds are released if they lead nowhere."""
        found = self.settle([rough], d[None], d[None])[0]
        if found is not None:
            return found
        freed = self.switcher.without_state_bounds(rough)
        if freed.active == rough.active:
            return None
        return self.settle([freed], d[None], d[None])[0]

    def _judge(
        self, system: System, active: ActiveSet, paths: Paths, d: Array
    ) -> tuple[dict[int, KKTPoint], Array]:
        """The paths that need other limits, and those that have arrived at a minimum."""
        switches = self.switcher.switches(system, active, paths.z, d)
        done = paths.arrived & self.is_minimum(paths.responses)
        done[list(switches)] = False
        return switches, done

    def is_minimum(self, responses: Array) -> Array:
        """The inputs' responses to the tilts are the inverse of the reduced Hessian."""
        scale = self.problem.scale[: self._inputs]
        inverse = responses[:, :, : self._inputs] / scale / _TILT
        finite = np.isfinite(inverse).all(axis=(1, 2))
        spectrum = np.linalg.eigvalsh(np.nan_to_num(inverse))
        allowance = _CURVATURE_ROUND_OFF * np.maximum(spectrum.max(axis=1, initial=0.0), 1.0)
        return finite & (spectrum.min(axis=1, initial=0.0) >= -allowance)

    def move(self, z: Array, other: Array) -> float:
        """The largest relative change of any variable."""
        return float((np.abs(other - z) / np.maximum(self.scales[: len(z)], np.abs(z))).max())

    def polish_answer(self, result: NLPSolution, d: Array) -> Found | None:
        try:
            rough = self.problem.stationary(result, d)
        except SingularError:
            return None
        return self._polish(rough, d)
