"""A parametric active-set method that locates each change of the active set along a path.

A path keeps one active set until a margin or a multiplier changes its sign (Guddat, Guerra Vazquez
and Jongen, Parametric Optimization: Singularities, Pathfollowing and Jumps). That event is
bracketed by false position, the active set is updated, and the path goes on. It ends where a new
constraint can replace none of the others. Where it stalls for another reason, Ipopt is the
fallback.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.equations.local_nlp import KKTPoint
from surrogate.engines.layout import Layout, box
from surrogate.engines.solutions import ActiveSet, BranchEnd
from surrogate.numerics.continuation.predictor_corrector import follow_paths
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.nlp.ipopt_call import IpoptTermination

if TYPE_CHECKING:
    from surrogate.engines.equations.kkt_continuation import OptimumTracker

# Lengths are fractions of the way from the nominal disturbances.
_BRACKET_TOLERANCE = 1e-6
_CROSSING_STEP = 1e-5
_IPOPT_STEP, _IPOPT_STEP_GROWTH = 0.01, 3.0
END_ZONE = 2e-3  # a stall this near to the target may only be the small end of a wide range
RETRY_LENGTH = 1e-3  # a stalled path is tried again over this much, where its steps can be shorter
_DIVERGENCE_RATIO = 3.0  # what is infinite at a fold grows by more than this during that retry
_MAX_IPOPT_CHANGE = 0.2  # of a variable's scale; more may be a change of branch
_MIN_CUT = 0.02  # of a bracket, so that false position cannot creep
_MAX_SEGMENTS, _MAX_TRIALS = 24, 50
_END_ZONE_ATTEMPTS = 4
_VANISHING_MULTIPLIER = 1e-3  # of a multiplier's scale
_INFEASIBLE = (IpoptTermination.INFEASIBLE, IpoptTermination.RESTORATION_FAILED)


@dataclass
class OptimumPath:
    """An optimum on its way to the disturbances `target`, with the `fraction` that is covered.

    A path that stops short has an `end`, which `is_conclusive` if no other method would get
    further. `ipopt_level` counts how often the fallback's step has grown.
    """

    target: Array
    optimum: KKTPoint
    fraction: float = 0.0
    ipopt_level: int = 0
    end: BranchEnd | None = None
    is_conclusive: bool = False
    tangent: Array | None = None  # dz/dd at the target


class _Segment:
    """Paths on one active set, each valid up to the fraction `t` and known to be wrong at `bad`.

    `events` are the event functions, which are positive where a constraint must be added or
    dropped.
    """

    def __init__(self, points: Array, t: Array, events: Array) -> None:
        self.points, self.t, self.events = points, t, events
        self.bad = np.full(len(t), np.inf)
        self.bad_points, self.bad_events = points.copy(), events.copy()
        self.last_widths = self.bad.copy()
        self.stalls, self.first_stall = np.zeros(len(t), dtype=int), points.copy()

    @property
    def is_bracketed(self) -> Array:
        return self.bad - self.t <= _BRACKET_TOLERANCE

    def next_trials(self) -> Array:
        """Return the next trial: the path's end, or by false position the first event.

        A bracket that the last trial did not halve is halved now.
        """
        widths, before, self.last_widths = self.bad - self.t, self.last_widths, self.bad - self.t
        with np.errstate(all="ignore"):
            crossings = self.events / (self.events - self.bad_events)
        cuts = np.where(self.bad_events > 0, crossings, np.inf).min(axis=1, initial=np.inf)
        cuts = np.where(np.isfinite(cuts) & (widths < before / 2), cuts, 0.5)
        cuts = np.clip(cuts, _MIN_CUT, 1 - _MIN_CUT)
        return np.where(np.isfinite(self.bad), self.t + cuts * widths, 1.0)


class EventLocator:
    """A follower of optima from event to event.

    A `precise` one retries each stall in short steps.
    """

    def __init__(self, tracker: "OptimumTracker", layout: Layout, *, precise: bool) -> None:
        self._tracker, self._layout, self._attempts = tracker, layout, 2 if precise else 1
        self._origin = box(layout.disturbances)[0]

    def run(self, targets: Array) -> list[OptimumPath]:
        """Follow the nominal optimum to each of the `targets`, or to the end of its branch."""
        paths = [OptimumPath(target, self._tracker.nominal) for target in targets]
        for segments in itertools.count():
            groups: dict[ActiveSet, list[OptimumPath]] = defaultdict(list)
            for path in paths:
                if path.fraction < 1 and path.end is None:
                    groups[path.optimum.active].append(path)
            if not groups:
                break
            for active, group in groups.items():
                if segments < _MAX_SEGMENTS:
                    self._follow_segment(active, group)
                else:
                    for path in group:
                        self._step_by_ipopt(path, ())
        return paths

    def _disturbances_at(self, targets: Array, fractions: Array | float) -> Array:
        return targets - (1 - np.asarray(fractions))[..., None] * (targets - self._origin)

    def _follow_segment(self, active: ActiveSet, paths: list[OptimumPath]) -> None:
        first = paths[0]
        try:
            system = self._tracker.system(
                first.optimum, self._disturbances_at(first.target, first.fraction)
            )
        except SingularError:
            self._step_by_ipopt(first, ())
            return
        segment = self._bracket_first_events(system, active, paths)
        arrived, crossing = np.flatnonzero(segment.t >= 1), []
        targets = np.array([path.target for path in paths])
        tangents = system.tangents(segment.points[arrived], targets[arrived])
        for k, dz in zip(arrived.tolist(), tangents):
            paths[k].tangent = dz[: system.primal]
        for k, path in enumerate(paths):
            path.optimum, path.fraction = KKTPoint(segment.points[k], active), float(segment.t[k])
            if path.fraction >= 1:
                continue
            if vanishing := self._shutdown_bounds(path.optimum, segment.events[k]):
                path.end, path.is_conclusive = BranchEnd(path.fraction, "shutdown", vanishing), True
            elif segment.is_bracketed[k]:
                crossing.append(k)
            else:
                stall = segment.first_stall[k], segment.points[k], segment.stalls[k]
                self._step_by_ipopt(path, _diverging_multipliers(active, *stall))
        if crossing:
            past = segment.bad_points[crossing], segment.bad[crossing], segment.bad_events[crossing]
            self._cross_events([paths[k] for k in crossing], system, *past)

    def _bracket_first_events(
        self, system: ParametricSystem, active: ActiveSet, paths: list[OptimumPath]
    ) -> _Segment:
        tracker, targets = self._tracker, np.array([path.target for path in paths])
        points = np.array([path.optimum.point for path in paths])
        t = np.array([path.fraction for path in paths])
        events = tracker.active_set_update.event_functions(
            system, active, points, self._disturbances_at(targets, t)
        )
        segment, trials = _Segment(points, t, events), np.ones(len(t))
        for _ in range(_MAX_TRIALS):
            attempts = np.where(segment.t > 1 - END_ZONE, _END_ZONE_ATTEMPTS, self._attempts)
            pending = np.flatnonzero(
                (segment.t < 1) & ~segment.is_bracketed & (segment.stalls < attempts)
            )
            if not pending.size:
                break
            begin, end = (
                self._disturbances_at(targets[pending], x[pending]) for x in (segment.t, trials)
            )
            followed = follow_paths(system, segment.points[pending], begin, end)
            stops = trials[pending] - (1 - followed.fraction) * (trials - segment.t)[pending]
            events = tracker.active_set_update.event_functions(
                system, active, followed.z, self._disturbances_at(targets[pending], stops)
            )
            is_saddle = followed.arrived & ~tracker.is_minimum(followed.responses)
            wrong = ((events > 0).any(axis=1) | is_saddle) & (followed.fraction > 0)

            rows = pending[wrong]
            segment.bad[rows], segment.bad_points[rows] = stops[wrong], followed.z[wrong]
            segment.bad_events[rows] = events[wrong]
            rows = pending[~wrong]
            segment.t[rows], segment.points[rows] = stops[~wrong], followed.z[~wrong]
            segment.events[rows] = events[~wrong]

            stalled = pending[~wrong & ~followed.arrived]
            segment.stalls[rows] = np.where(followed.arrived[~wrong], 0, segment.stalls[rows] + 1)
            newly_stalled = stalled[segment.stalls[stalled] == 1]
            segment.first_stall[newly_stalled] = segment.points[newly_stalled]
            trials = segment.next_trials()
            trials[stalled] = np.minimum(trials[stalled], segment.t[stalled] + RETRY_LENGTH)
        return segment

    def _shutdown_bounds(self, optimum: KKTPoint, events: Array) -> tuple[int, ...]:
        """Return the bounds of inputs that run to zero, if a multiplier vanishes with them."""
        vanishing = self._tracker.vanishing_inputs(optimum.point)
        has_vanished = np.abs(events[list(optimum.active)]) < _VANISHING_MULTIPLIER
        return vanishing if has_vanished.any() and not set(vanishing) <= set(optimum.active) else ()

    def _cross_events(
        self,
        paths: list[OptimumPath],
        system: ParametricSystem,
        points: Array,
        at: Array,
        events: Array,
    ) -> None:
        """Continue from `points` just past an event, each with its updated active set."""
        tracker, active = self._tracker, paths[0].optimum.active
        targets = np.array([path.target for path in paths])
        fractions = np.minimum(at + _CROSSING_STEP, 1.0)
        here, there = self._disturbances_at(targets, at), self._disturbances_at(targets, fractions)
        starts = tracker.active_set_update.updated_starts(system, active, points, here)
        rows = [k for k, start in starts.items() if start.active != active]
        settled = dict(
            zip(rows, tracker.follow_and_update([starts[k] for k in rows], here[rows], there[rows]))
        )
        for k, path in enumerate(paths):
            if tracked := settled.get(k):
                path.optimum, path.tangent = tracked
                path.fraction = float(fractions[k])
                continue
            blocking: tuple[int, ...] = ()
            if k in starts and int(events[k].argmax()) not in active:
                blocking = (int(events[k].argmax()), *active)
            is_blocked = k in starts and k not in settled
            if is_blocked and set(tracker.vanishing_inputs(points[k])) <= set(active):
                path.end, path.is_conclusive = BranchEnd(path.fraction, "limit", blocking), True
            else:
                self._step_by_ipopt(path, blocking)

    def _step_by_ipopt(self, path: OptimumPath, blocking: tuple[int, ...]) -> None:
        """Let Ipopt take steps until the continuation can resume, or say why the path ends here.

        Steps grow, but no answer may lie so far from the last that it could hide a change of
        branch. A point at which Ipopt fails without a diagnosis, as on a kink, is stepped over.
        """
        tracker, reached = self._tracker, path.fraction
        z = path.optimum.point[: len(self._layout.inputs + self._layout.states)]
        end = BranchEnd(path.fraction, "jump")
        while reached < 1:
            fraction = min(reached + _IPOPT_STEP * _IPOPT_STEP_GROWTH**path.ipopt_level, 1.0)
            d = self._disturbances_at(path.target, fraction)
            result = tracker.problem.solve(z, d)
            tracked = tracker.polish_solution(result, d) if result.ok else None
            if tracked and tracker.is_shut_down(tracked.optimum):
                tracked = None
            # With no flow the states are open, so such an optimum is real but cannot be polished.
            vanishing = tracker.vanishing_inputs(result.x) if result.ok and not tracked else ()
            is_far = result.ok and tracker.relative_change(z, result.x) > _MAX_IPOPT_CHANGE
            is_infeasible = result.termination in _INFEASIBLE
            if not result.ok and blocking:
                end = BranchEnd(path.fraction, "limit", blocking)
            if vanishing or is_far or is_infeasible:
                if path.ipopt_level:
                    path.ipopt_level -= 1
                    continue
                if vanishing:
                    end = BranchEnd(path.fraction, "shutdown", vanishing)
                elif is_infeasible and not blocking:
                    end = BranchEnd(path.fraction, "fold")
                path.is_conclusive = bool(vanishing) or is_infeasible
                break
            z, reached = result.x if result.ok else z, fraction
            path.ipopt_level += 1
            if tracked:
                path.optimum, path.tangent = tracked
                path.fraction = fraction
                return
        path.end = end


def _diverging_multipliers(
    active: ActiveSet, before: Array, after: Array, stalls: int
) -> tuple[int, ...]:
    """Return the constraints whose multipliers diverge at a stall: the inputs cannot meet them."""
    if stalls < 2 or not active:
        return ()
    grown = np.abs(after[-len(active) :]) > _DIVERGENCE_RATIO * np.abs(before[-len(active) :])
    return tuple(j for j, has_grown in zip(active, grown) if has_grown)
