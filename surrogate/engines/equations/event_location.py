"""Following an optimum event by event, to find where and why it ends.

This is a parametric active-set method (Guddat, Guerra Vazquez and Jongen, Parametric Optimization:
Singularities, Pathfollowing and Jumps). A path runs with one set of active limits until a margin or
a multiplier changes its sign. That place is bracketed, the limit is switched, and the path goes on.
It ends where a new limit can displace none of the others, and Ipopt is only asked, once, where it
stalls for another reason.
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
from surrogate.numerics.continuation.predictor_corrector import follow
from surrogate.numerics.continuation.system import System
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.nlp.ipopt_call import IpoptTermination

if TYPE_CHECKING:
    from surrogate.engines.equations.kkt_continuation import OptimumTracker

# Lengths are shares of the way from the nominal disturbances.
_BRACKET = 1e-6
_PAST_AN_EVENT = 1e-5
_HOP, _HOP_GROWTH = 0.01, 3.0
NEARLY_THERE = 2e-3  # a stall this near to the goal may only be the small end of a wide range
SECOND_LOOK = 1e-3  # a stalled path is tried again over this much, where its steps can be shorter
_BLOWS_UP = 3.0  # what is infinite at a fold grows by more than this during that second look
_LARGEST_IPOPT_MOVE = 0.2  # of a variable's size; a longer move may be a change of branch
_LEAST_CUT = 0.02  # of a bracket, so that false position cannot creep
_MOST_LEGS, _MOST_TRIALS = 24, 50
_LOOKS_AT_THE_END = 4
_VANISHING = 1e-3  # of a multiplier's size
_INFEASIBLE = (IpoptTermination.INFEASIBLE, IpoptTermination.RESTORATION_FAILED)


@dataclass
class Trace:
    """An optimum on its way to the disturbances `goal`, of which it has covered `share`.

    One that stops short has an `ending`, which `is_sure` if another method would not get further.
    """

    goal: Array
    optimum: KKTPoint
    share: float = 0.0
    hops: int = 0
    ending: BranchEnd | None = None
    is_sure: bool = False
    tangent: Array | None = None  # dz/dd at the goal


class _Leg:
    """Paths with one active set. Each has got to the share `t`, and is known to be wrong at `bad`.

    The `excess` of a limit is positive where it should be added or released.
    """

    def __init__(self, points: Array, t: Array, excess: Array) -> None:
        self.points, self.t, self.excess = points, t, excess
        self.bad = np.full(len(t), np.inf)
        self.bad_points, self.bad_excess = points.copy(), excess.copy()
        self.last_widths = self.bad.copy()
        self.stalls, self.first_stall = np.zeros(len(t), dtype=int), points.copy()

    @property
    def is_bracketed(self) -> Array:
        return self.bad - self.t <= _BRACKET

    def next_aims(self) -> Array:
        """The end of the way, or by false position the first change of sign before `bad`.

        A bracket that the last trial did not halve is halved now.
        """
        widths, before, self.last_widths = self.bad - self.t, self.last_widths, self.bad - self.t
        with np.errstate(all="ignore"):
            crossings = self.excess / (self.excess - self.bad_excess)
        cuts = np.where(self.bad_excess > 0, crossings, np.inf).min(axis=1, initial=np.inf)
        cuts = np.where(np.isfinite(cuts) & (widths < before / 2), cuts, 0.5)
        cuts = np.clip(cuts, _LEAST_CUT, 1 - _LEAST_CUT)
        return np.where(np.isfinite(self.bad), self.t + cuts * widths, 1.0)


class Tracer:
    """A `precise` one takes a second look at each stall."""

    def __init__(self, tracker: "OptimumTracker", layout: Layout, *, precise: bool) -> None:
        self._tracker, self._layout, self._looks = tracker, layout, 2 if precise else 1
        self._origin = box(layout.disturbances)[0]

    def run(self, goals: Array) -> list[Trace]:
        traces = [Trace(goal, self._tracker.nominal) for goal in goals]
        for legs in itertools.count():
            groups: dict[ActiveSet, list[Trace]] = defaultdict(list)
            for trace in traces:
                if trace.share < 1 and trace.ending is None:
                    groups[trace.optimum.active].append(trace)
            if not groups:
                break
            for active, members in groups.items():
                if legs < _MOST_LEGS:
                    self._run_leg(active, members)
                else:
                    for trace in members:
                        self._hop(trace, ())
        return traces

    def _place(self, goals: Array, shares: Array | float) -> Array:
        return goals - (1 - np.asarray(shares))[..., None] * (goals - self._origin)

    def _run_leg(self, active: ActiveSet, traces: list[Trace]) -> None:
        first = traces[0]
        try:
            system = self._tracker.system(first.optimum, self._place(first.goal, first.share))
        except SingularError:
            self._hop(first, ())
            return
        leg = self._to_first_events(system, active, traces)
        arrived, crossing = np.flatnonzero(leg.t >= 1), []
        goals = np.array([trace.goal for trace in traces])
        for k, dz in zip(arrived, system.tangents(leg.points[arrived], goals[arrived])):
            traces[k].tangent = dz[: system.primal]
        for k, trace in enumerate(traces):
            trace.optimum, trace.share = KKTPoint(leg.points[k], active), float(leg.t[k])
            if trace.share >= 1:
                continue
            if idle := self._shutting_down(trace.optimum, leg.excess[k]):
                trace.ending, trace.is_sure = BranchEnd(trace.share, "shutdown", idle), True
            elif leg.is_bracketed[k]:
                crossing.append(k)
            else:
                self._hop(
                    trace, _unbounded(active, leg.first_stall[k], leg.points[k], leg.stalls[k])
                )
        if crossing:
            past = leg.bad_points[crossing], leg.bad[crossing], leg.bad_excess[crossing]
            self._switch([traces[k] for k in crossing], system, *past)

    def _to_first_events(self, system: System, active: ActiveSet, traces: list[Trace]) -> _Leg:
        tracker, goals = self._tracker, np.array([trace.goal for trace in traces])
        points = np.array([trace.optimum.point for trace in traces])
        t = np.array([trace.share for trace in traces])
        excess = tracker.switcher.excess(system, active, points, self._place(goals, t))
        leg, aims = _Leg(points, t, excess), np.ones(len(t))
        for _ in range(_MOST_TRIALS):
            looks = np.where(leg.t > 1 - NEARLY_THERE, _LOOKS_AT_THE_END, self._looks)
            live = np.flatnonzero((leg.t < 1) & ~leg.is_bracketed & (leg.stalls < looks))
            if not live.size:
                break
            begin, end = (self._place(goals[live], x[live]) for x in (leg.t, aims))
            paths = follow(system, leg.points[live], begin, end)
            stops = aims[live] - (1 - paths.reached) * (aims - leg.t)[live]
            excess = tracker.switcher.excess(
                system, active, paths.z, self._place(goals[live], stops)
            )
            is_saddle = paths.arrived & ~tracker.is_minimum(paths.responses)
            wrong = ((excess > 0).any(axis=1) | is_saddle) & (paths.reached > 0)

            rows = live[wrong]
            leg.bad[rows], leg.bad_points[rows] = stops[wrong], paths.z[wrong]
            leg.bad_excess[rows] = excess[wrong]
            rows = live[~wrong]
            leg.t[rows], leg.points[rows] = stops[~wrong], paths.z[~wrong]
            leg.excess[rows] = excess[~wrong]

            stalled = live[~wrong & ~paths.arrived]
            leg.stalls[rows] = np.where(paths.arrived[~wrong], 0, leg.stalls[rows] + 1)
            fresh = stalled[leg.stalls[stalled] == 1]
            leg.first_stall[fresh] = leg.points[fresh]
            aims = leg.next_aims()
            aims[stalled] = np.minimum(aims[stalled], leg.t[stalled] + SECOND_LOOK)
        return leg

    def _shutting_down(self, optimum: KKTPoint, excess: Array) -> tuple[int, ...]:
        """The inputs that run to zero, if other limits lose their worth as they do."""
        idle = self._tracker.idle_inputs(optimum.point)
        is_worthless = np.abs(excess[list(optimum.active)]) < _VANISHING
        return idle if is_worthless.any() and not set(idle) <= set(optimum.active) else ()

    def _switch(
        self, traces: list[Trace], system: System, points: Array, at: Array, excess: Array
    ) -> None:
        """Go on from `points` just past an event, with the limits that each calls for."""
        tracker, active = self._tracker, traces[0].optimum.active
        goals, shares = np.array([x.goal for x in traces]), np.minimum(at + _PAST_AN_EVENT, 1.0)
        here, there = self._place(goals, at), self._place(goals, shares)
        starts = tracker.switcher.switches(system, active, points, here)
        rows = [k for k, start in starts.items() if start.active != active]
        settled = dict(
            zip(rows, tracker.settle([starts[k] for k in rows], here[rows], there[rows]))
        )
        for k, trace in enumerate(traces):
            if found := settled.get(k):
                trace.optimum, trace.tangent = found
                trace.share = float(shares[k])
                continue
            blocking: tuple[int, ...] = ()
            if k in starts and int(excess[k].argmax()) not in active:
                blocking = (int(excess[k].argmax()), *active)
            is_blocked = k in starts and k not in settled
            if is_blocked and set(tracker.idle_inputs(points[k])) <= set(active):
                trace.ending, trace.is_sure = BranchEnd(trace.share, "limit", blocking), True
            else:
                self._hop(trace, blocking)

    def _hop(self, trace: Trace, blocking: tuple[int, ...]) -> None:
        """Let Ipopt take steps until the continuation can resume, or say why the path ends here.

        Steps grow, but no answer may lie so far from the last that it could hide a change of
        branch. A point at which Ipopt fails without a diagnosis, as on a kink, is stepped over.
        """
        tracker, reached = self._tracker, trace.share
        z = trace.optimum.point[: len(self._layout.inputs + self._layout.states)]
        ending = BranchEnd(trace.share, "jump")
        while reached < 1:
            share = min(reached + _HOP * _HOP_GROWTH**trace.hops, 1.0)
            d = self._place(trace.goal, share)
            result = tracker.problem.solve(z, d)
            found = tracker.polish_answer(result, d) if result.ok else None
            if found and tracker.is_shut_down(found.optimum):
                found = None
            # With no flow the states are open, so such an optimum is real but cannot be polished.
            idle = tracker.idle_inputs(result.x) if result.ok and not found else ()
            is_far = result.ok and tracker.move(z, result.x) > _LARGEST_IPOPT_MOVE
            is_infeasible = result.termination in _INFEASIBLE
            if not result.ok and blocking:
                ending = BranchEnd(trace.share, "limit", blocking)
            if idle or is_far or is_infeasible:
                if trace.hops:
                    trace.hops -= 1
                    continue
                if idle:
                    ending = BranchEnd(trace.share, "shutdown", idle)
                elif is_infeasible and not blocking:
                    ending = BranchEnd(trace.share, "fold")
                trace.is_sure = bool(idle) or is_infeasible
                break
            z, reached, trace.hops = result.x if result.ok else z, share, trace.hops + 1
            if found:
                trace.optimum, trace.tangent = found
                trace.share = share
                return
        trace.ending = ending


def _unbounded(active: ActiveSet, before: Array, after: Array, stalls: int) -> tuple[int, ...]:
    """The limits whose multipliers blow up at a stall: the inputs can do no more to meet them."""
    if stalls < 2 or not active:
        return ()
    grown = np.abs(after[-len(active) :]) > _BLOWS_UP * np.abs(before[-len(active) :])
    return tuple(j for j, has_grown in zip(active, grown) if has_grown)
