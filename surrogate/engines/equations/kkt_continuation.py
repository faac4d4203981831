"""Optima at many disturbances, by continuation of the KKT system from the nominal optimum.

While the active set stays the same, the optimum solves a square system and changes smoothly with
the disturbances (Fiacco, Introduction to Sensitivity and Stability Analysis in Nonlinear
Programming). Following that system is far cheaper than optimizing anew. All points first try a full
step on the nominal active set. Those that do not arrive at a minimum are followed from event to
event by `event_location`.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.equations.active_set_update import ActiveSetUpdate
from surrogate.engines.equations.event_location import EventLocator
from surrogate.engines.equations.fixed_setpoints import assemble_solutions
from surrogate.engines.equations.kkt_system import Lagrangian
from surrogate.engines.equations.local_nlp import KKTPoint, LocalNLP
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.layout import box
from surrogate.engines.reduced_hessian import require_positive_definite
from surrogate.engines.solutions import ActiveSet, BranchEnd, PointQuantities, Solutions
from surrogate.errors import DEGENERATE, SolveError
from surrogate.numerics.continuation.predictor_corrector import Paths, follow_paths
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.continuation.waypoints import follow_by_waypoints
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.scaling import value_scales

_MAX_SWITCHES = 8
# The scaled gradient that is added to the cost, to sample the reduced Hessian.
_COST_PERTURBATION = 1e-3
_NEGATIVE_EIGENVALUE = 1e-7  # of the largest eigenvalue: a negative one within this is no saddle
_MIN_EIGENVALUE = 1e-10  # of the cost's scale; less is flat
_VANISHING_INPUT = 1e-3  # of an input's nominal value
_MIN_MULTIPLIER = 1e-9  # of the cost's scale: a smaller scaled multiplier has vanished
_SCALE_SAMPLES = 6  # random directions in which a signal's terms are sampled


class TrackedOptimum(NamedTuple):
    """A KKT point that is a minimum, with its derivative in the disturbances."""

    optimum: KKTPoint
    tangent: Array  # dz/dd


class OptimumTracker:
    """A tracker of one local optimum, as the disturbances and the active set change."""

    def __init__(self, equations: Equations, problem: LocalNLP, rough: KKTPoint) -> None:
        layout, size = equations.layout, equations.size
        self._equations = equations
        self.problem = problem
        self._d = box(layout.disturbances)[0]
        self._inputs = len(layout.inputs)
        self._lagrangians: dict[ActiveSet, Lagrangian] = {}
        self._systems: dict[ActiveSet, ParametricSystem] = {}

        # Polishing needs scales, which are taken at Ipopt's answer and again at the exact one.
        self._require_minimum(rough)
        z = rough.point[:size]
        values = equations.signals(z[None], self._d[None])[0]
        self.active_set_update = ActiveSetUpdate(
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
        self.scales = self._signal_scales(z, system.scales[:size], self.values)
        self.active_set_update = ActiveSetUpdate(equations, problem, self.scales)

    def lagrangian(self, active: ActiveSet) -> Lagrangian:
        """Return the Lagrangian of an active set, which is built once."""
        if active not in self._lagrangians:
            self._lagrangians[active] = Lagrangian(self._equations, active)
        return self._lagrangians[active]

    def _signal_scales(self, z: Array, scale: Array, values: Array) -> Array:
        """Return the signals' scales from random directional derivatives, without a Jacobian."""
        random = np.random.default_rng(0)
        dz = scale[:, None] * random.uniform(-1, 1, (len(z), _SCALE_SAMPLES))
        spread = self._equations.layout.Wd
        dd = spread[:, None] * random.uniform(-1, 1, (len(spread), _SCALE_SAMPLES))
        changes = self._equations.signal_gradients(z[None], self._d[None], dz[None], dd)[0]
        return positive_or(value_scales(values, changes, np.ones(_SCALE_SAMPLES)))

    def _require_minimum(self, candidate: KKTPoint) -> None:
        size, layout = self._equations.size, self._equations.layout
        z, scale = candidate.point[:size], self.problem.scale
        E_z, _, L_zz, _ = self.lagrangian(candidate.active).derivatives(
            z, self._d, candidate.point[size:]
        )
        try:
            basis = self.problem.null_space(z, self._d)
        except SingularError:
            raise SolveError(
                f"The equations of {layout.name!r} do not fix its states at its nominal optimum. "
                f"{DEGENERATE}"
            ) from None
        steps, normals = (basis / scale[:, None])[: self._inputs], E_z[len(layout.states) :] @ basis
        floor = _MIN_EIGENVALUE * self.problem.cost_scale
        require_positive_definite(layout, basis.T @ (L_zz @ basis), steps, normals, floor)

    def solve(self, d: Array, gradients: bool) -> Solutions:
        """Return the optimum at each row of d, or the reason why it cannot be followed there."""
        count, size = len(d), self._equations.size
        system = self._systems[self.nominal.active]
        paths = follow_by_waypoints(system, self.nominal.point, self._d, self._tangent, d)
        events = self.active_set_update.event_functions(system, self.nominal.active, paths.z, d)
        done = paths.arrived & self.is_minimum(paths.responses) & ~(events > 0).any(axis=1)

        z = np.where(done[:, None], paths.z[:, :size], np.nan)
        dz = np.full((count, size, d.shape[1]), np.nan)
        if gradients:
            dz[done] = system.tangents(paths.z[done], d[done])[:, :size]
        failures = [""] * count
        active = [self.nominal.active] * count

        tracked = EventLocator(self, self._equations.layout, precise=False).run(d[~done])
        for i, path in zip(np.flatnonzero(~done).tolist(), tracked):
            if path.end is not None:
                failures[i] = self._describe_failure(path.end, path.is_conclusive)
                continue
            z[i], dz[i], active[i] = path.optimum.point[:size], path.tangent, path.optimum.active
        self._put_on_bounds(active, z, dz)
        return assemble_solutions(
            self._equations, d, z, dz if gradients else None, failures, active
        )

    def _put_on_bounds(self, active: list[ActiveSet], z: Array, dz: Array) -> None:
        """Set inputs exactly to their active bounds, or round-off would pass for their scale."""
        limits = self._equations.layout.limits
        for active_set in set(active):
            rows = np.array([other == active_set for other in active])
            for limit in (limits[j] for j in active_set if limits[j].column < self._inputs):
                z[rows, limit.column], dz[rows, limit.column] = limit.bound, 0.0

    def _describe_failure(self, end: BranchEnd, is_conclusive: bool) -> str:
        text = "the nominal optimum cannot be followed to this point"
        if not (is_conclusive and end.limits):
            return text
        return f"{text}, since {end.describe(self._equations.layout)}"

    def vanishing_inputs(self, z: Array) -> tuple[int, ...]:
        """Return the bounds at zero that are almost reached, and are inactive at nominal."""
        return tuple(
            j
            for j, limit in enumerate(self._equations.layout.limits)
            if limit.column < self._inputs
            and limit.bound == 0
            and j not in self.nominal.active
            and abs(z[limit.column]) < _VANISHING_INPUT * abs(self.values[limit.column])
        )

    def is_shut_down(self, optimum: KKTPoint) -> bool:
        """Return whether a flow and a multiplier both vanish, which leaves states undetermined."""
        if not optimum.active:
            return False
        scales = self.scales[self._equations.layout.limit_columns[list(optimum.active)]]
        scaled_multipliers = (
            np.abs(optimum.point[-len(scales) :]) * scales / self.problem.cost_scale
        )
        return bool(
            scaled_multipliers.min() < _MIN_MULTIPLIER and self.vanishing_inputs(optimum.point)
        )

    def multipliers(self, optima: Solutions) -> PointQuantities:
        """Return the multipliers from stationarity, since `Solutions` do not store them."""
        layout, size = self._equations.layout, self._equations.size
        values = np.full((len(optima), len(layout.limits)), np.nan)
        gradients = np.full((*values.shape, len(self._d)), np.nan)
        for active in sorted(set(optima.active) - {()}):
            rows = np.flatnonzero([other == active for other in optima.active])
            z, d = optima.values[rows, :size], optima.points[rows]
            multipliers = self.lagrangian(active).multipliers_at(z, d, self.scales[:size])
            points, indices = np.hstack([z, multipliers]), np.ix_(rows, np.array(active))
            try:
                system = self.system(KKTPoint(points[0], active), d[0])
            except SingularError:
                continue
            values[indices] = multipliers[:, -len(active) :]
            gradients[indices] = system.tangents(points, d)[:, -len(active) :]
        return PointQuantities(values, gradients)

    def system(self, start: KKTPoint, d: Array) -> ParametricSystem:
        """Return the KKT system, scaled at `start` so that no result depends on earlier points."""
        if start.active in self._systems:
            return self._systems[start.active].rescaled_at(start.point, d)
        cost_gradients = (
            _COST_PERTURBATION * self.problem.cost_scale / self.problem.scale[: self._inputs]
        )
        system = self.lagrangian(start.active).system(start.point, d, cost_gradients)
        self._systems.setdefault(start.active, system)
        return system

    def follow_and_update(
        self, starts: list[KKTPoint], origin: Array, d: Array
    ) -> list[TrackedOptimum | None]:
        """Follow each start to a nearby d, and update its active set until it is a minimum there.

        This crosses an event, at which several constraints may switch, or polishes Ipopt's answer.
        """
        results: list[TrackedOptimum | None] = [None] * len(d)
        pending = dict(enumerate(starts))
        origin = origin.copy()
        for _ in range(_MAX_SWITCHES):
            groups = defaultdict(list)
            for i, start in pending.items():
                groups[start.active].append(i)
            current, pending = pending, {}
            for active, indices in groups.items():
                rows = np.array(indices)
                try:
                    system = self.system(current[rows[0]], origin[rows[0]])
                except SingularError:
                    continue
                begin, end = origin[rows], d[rows]
                paths = follow_paths(system, np.array([current[i].point for i in rows]), begin, end)
                origin[rows] += paths.fraction[:, None] * (d[rows] - origin[rows])
                switches, done = self._check_paths(system, active, paths, origin[rows])
                for k, switch in switches.items():
                    if not self._is_dead_end(active, switch):
                        pending[int(rows[k])] = switch
                tangents = system.tangents(paths.z[done], end[done])[:, : system.primal]
                for k, dz in zip(np.flatnonzero(done).tolist(), tangents):
                    results[rows[k]] = TrackedOptimum(KKTPoint(paths.z[k], active), dz)
        return results

    def _is_dead_end(self, active: ActiveSet, switch: KKTPoint) -> bool:
        """Return whether no exchange is possible, or a constraint drops out as a flow reverses.

        The second is how a shutdown looks from beyond, and is slow to follow.
        """
        if len(switch.active) >= len(active):
            return switch.active == active
        reversed_flows = self.vanishing_inputs(np.where(switch.point < 0, 0.0, np.inf))
        return not set(reversed_flows) <= set(active)

    def _polish(self, rough: KKTPoint, d: Array) -> TrackedOptimum | None:
        """Return Ipopt's answer made exact by Newton's method, or None.

        Ipopt cannot tell a trace amount from a state on its bound, so the bounds on states are
        dropped if the first attempt fails.
        """
        polished = self.follow_and_update([rough], d[None], d[None])[0]
        if polished is not None:
            return polished
        freed = self.active_set_update.without_state_bounds(rough)
        if freed.active == rough.active:
            return None
        return self.follow_and_update([freed], d[None], d[None])[0]

    def _check_paths(
        self, system: ParametricSystem, active: ActiveSet, paths: Paths, d: Array
    ) -> tuple[dict[int, KKTPoint], Array]:
        """Return new starts where the active set is wrong, and the mask of the minima."""
        switches = self.active_set_update.updated_starts(system, active, paths.z, d)
        done = paths.arrived & self.is_minimum(paths.responses)
        done[list(switches)] = False
        return switches, done

    def is_minimum(self, responses: Array) -> Array:
        """Test the inverse reduced Hessians, which are the `responses` to cost perturbations."""
        scale = self.problem.scale[: self._inputs]
        inverse = responses[:, :, : self._inputs] / scale / _COST_PERTURBATION
        finite = np.isfinite(inverse).all(axis=(1, 2))
        spectrum = np.linalg.eigvalsh(np.nan_to_num(inverse))
        allowance = _NEGATIVE_EIGENVALUE * np.maximum(spectrum.max(axis=1, initial=0.0), 1.0)
        return finite & (spectrum.min(axis=1, initial=0.0) >= -allowance)

    def relative_change(self, z: Array, other: Array) -> float:
        """Return the largest relative change of any variable."""
        return float((np.abs(other - z) / np.maximum(self.scales[: len(z)], np.abs(z))).max())

    def polish_solution(self, result: NLPSolution, d: Array) -> TrackedOptimum | None:
        """Return the exact minimum near Ipopt's solution, or None if there is no regular one."""
        try:
            rough = self.problem.kkt_point(result, d)
        except SingularError:
            return None
        return self._polish(rough, d)
