"""Nonlinear programs on CasADi's bundled Ipopt, scaled so that users need not.

Ipopt's own verdict holds only in the scales that it was given, and those of a poor start can be
wrong by many decades. So each answer is judged where it lies, and one that fails is solved again
in the scales found there. If that leads nowhere, Ipopt gets the problem as it was written.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import OPTIMUM_ACCURACY
from surrogate.numerics.nlp.ipopt_call import (
    UNCONFIRMED,
    IpoptCall,
    IpoptExit,
    IpoptTermination,
    Multipliers,
)
from surrogate.numerics.nlp.kkt_check import KKTCheck, check_kkt
from surrogate.numerics.nlp.problem import Functions, Instance, Range
from surrogate.numerics.scaling import Scaling, largest_terms

# Ipopt would otherwise step past bounds, where a surrogate has not been sampled.
_PLAIN = {"print_level": 0, "sb": "yes", "max_iter": 500, "bound_relax_factor": 0.0}
_SCALED = {
    **_PLAIN,
    "tol": 1e-9,
    "compl_inf_tol": 1e-8,
    "nlp_scaling_method": "none",
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "mu_init": 1e-3,
}
_CLOSE = 10.0  # times the tolerance: a variable this near the exact answer needs no more work
_CLOSER = 0.1  # of the last distance: a round that leaves more has not helped
_SHARPENING = (1e-8, 1e-2)  # the least and the most of the objective's scale that a round keeps
_OFF_A_SADDLE = 0.1  # of the variables' sizes
_NUDGE, _STATIONARY = 0.01, 1e-3  # of a variable's scale, and of the slope after that nudge
_MOST_ROUNDS = 10
_MOST_FAILURES = 2  # of Ipopt itself, from one start
_OTHER_SCALES = 100.0  # a failure is only tried again if some scale was off by this factor


@dataclass(frozen=True)
class NLPSolution:
    """`pressure_*` is positive where an upper limit binds, negative for a lower, else zero.

    Its size is the share of the objective that a relative move of the limit is worth.
    """

    ok: bool
    status: str
    iterations: int
    x: Array
    objective: float
    multipliers: Array
    bound_multipliers: Array
    pressure_x: Array
    pressure_g: Array
    is_unbounded: bool = False  # the iterates diverged, and some were feasible

    @property
    def termination(self) -> IpoptTermination:
        """The status as an enumeration."""
        return IpoptTermination.from_status(self.status)


@dataclass(frozen=True)
class _Round(IpoptExit):
    verdict: KKTCheck

    @property
    def has_failed(self) -> bool:
        return self.termination is not IpoptTermination.CONVERGED


def time_limit(options: Mapping[str, Any]) -> float:
    """The seconds that Ipopt's options allow, which may be infinite."""
    return float(min(options.get(key, np.inf) for key in ("max_wall_time", "max_cpu_time")))


@dataclass
class _Log:
    """The rounds of one solve, which share the caller's limits on iterations and time."""

    options: Mapping[str, Any]
    rounds: list[_Round] = field(default_factory=list)
    began: float = field(default_factory=time.monotonic)

    @property
    def iterations(self) -> int:
        return sum(r.iterations for r in self.rounds)

    @property
    def spent(self) -> bool:
        return (
            self.iterations >= self.options.get("max_iter", np.inf)
            or time.monotonic() - self.began >= time_limit(self.options)
            or self.rounds[-1].termination is IpoptTermination.TIME_LIMIT
        )


class ScaledIpopt:
    """min f(x, p) with bounds on x and on g(x, p). `scale` is a first guess of the sizes of x.

    `options` are Ipopt's. Once their `max_iter` or time limit is used up, no further round starts.
    """

    def __init__(
        self,
        functions: Functions,
        start: Array,
        scale: Array,
        parameters: Array | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.functions, self._options = functions, dict(options or {})
        self._parameters = np.zeros(0) if parameters is None else parameters
        self._scales = scales_at_start(functions, start, scale, self._parameters)
        self._tolerance = max(OPTIMUM_ACCURACY, 10 * float(self._options.get("tol", 0.0)))
        # A start that is too large must not make an answer near 1 pass for zero.
        self._unit = np.minimum(scale, 1.0)
        self._scaled_solver = IpoptCall(functions, _SCALED | self._options)

    @property
    def cost_scale(self) -> float:
        return self._scales.cost

    @cached_property
    def _plain_solver(self) -> IpoptCall:
        return IpoptCall(self.functions, _PLAIN | self._options)

    def solve(
        self,
        start: Array,
        x_range: Range,
        g_range: Range,
        parameters: Array | None = None,
        *,
        sizes: Array | None = None,
        persist: bool = True,
        multipliers: Multipliers | None = None,
    ) -> NLPSolution:
        """With `sizes` of x, the problem is scaled anew at this start. Without `persist` a failure
        is final and a minimum is not sharpened, for callers that have a better way to go on.
        The `multipliers` serve Ipopt's option `warm_start_init_point`."""
        instance = Instance(
            x_range, g_range, self._parameters if parameters is None else parameters
        )
        log, scales = _Log(self._options), self._scales
        if sizes is not None:
            scales = scales_at_start(self.functions, start, sizes, instance.parameters)
        log.rounds.append(self._run(self._scaled_solver, instance, start, scales, multipliers))
        best = self._settle(instance, log, scales, persist)
        if best is None and persist and not log.spent:
            ones = Scaling(np.ones(len(start)), 1.0, np.ones(len(g_range[0])))
            log.rounds.append(self._run(self._plain_solver, instance, start, ones))
            best = self._settle(instance, log, ones, persist)
        return _result(best, log)

    def _settle(
        self, instance: Instance, log: _Log, scales: Scaling, persist: bool
    ) -> _Round | None:
        """Go on from the last round, which used `scales`, and return the best minimum if any."""
        best, failures = None, 0
        for _ in range(_MOST_ROUNDS):
            last = log.rounds[-1]
            verdict, start = last.verdict, last.point.x
            if verdict.is_minimum:
                closer = best is None or verdict.distance < _CLOSER * best.verdict.distance
                if best is None or verdict.objective <= best.verdict.objective or closer:
                    best = last
                if verdict.distance <= _CLOSE * self._tolerance or not (closer and persist):
                    break
                # Some variable matters so little that the barrier displaces it. Weigh it more.
                gain = np.clip(self._tolerance / verdict.distance, *_SHARPENING)
                scales = replace(verdict.scales, cost=gain * min(verdict.scales.cost, scales.cost))
            elif best is not None:
                break
            elif verdict.downhill is not None:
                start, scales = self._leave_saddle(instance, last)
            else:
                failures += last.has_failed
                hopeful = persist and failures < _MOST_FAILURES and _differ(scales, verdict.scales)
                if last.has_failed and not hopeful:
                    break
                scales = verdict.scales
            if log.spent or not np.isfinite(start).all():
                break
            log.rounds.append(self._run(self._scaled_solver, instance, start, scales))
        return best

    def _leave_saddle(self, instance: Instance, last: _Round) -> tuple[Array, Scaling]:
        """A start that lies downhill, and the scales there."""
        x, downhill = last.point.x, last.verdict.downhill
        assert downhill is not None
        sizes = np.maximum(np.abs(x), self._unit)
        move = _OFF_A_SADDLE * downhill / np.abs(downhill / sizes).max()
        sides = [np.clip(x + sign * move, *instance.x_range) for sign in (1, -1)]
        costs = [self.functions.linearize(side, instance.parameters).f for side in sides]
        start = sides[int(costs[1] < costs[0])]
        return start, scales_at_start(self.functions, start, sizes, instance.parameters)

    def _run(
        self,
        solver: IpoptCall,
        instance: Instance,
        start: Array,
        scales: Scaling,
        multipliers: Multipliers | None = None,
    ) -> _Round:
        ended = solver(instance, start, scales, multipliers)
        verdict = check_kkt(
            self.functions, instance, ended.point, unit=self._unit, tolerance=self._tolerance
        )
        return _Round(ended.status, ended.iterations, ended.point, verdict)


def _result(best: _Round | None, log: _Log) -> NLPSolution:
    shown = best or _telling_failure(log)
    status = shown.status
    if best is not None:
        status = "Solve_Succeeded"
    elif not shown.has_failed:
        status = UNCONFIRMED
    point, verdict, scales = shown.point, shown.verdict, shown.verdict.scales
    diverged = best is None and shown.termination is IpoptTermination.DIVERGING
    with np.errstate(all="ignore"):
        pressure_x = np.where(verdict.binding_x, point.bound_multipliers * scales.x, 0.0)
        pressure_g = np.where(verdict.binding_g, point.multipliers * scales.rows, 0.0)
    return NLPSolution(
        ok=best is not None,
        status=status,
        iterations=log.iterations,
        x=point.x,
        objective=verdict.objective,
        multipliers=point.multipliers,
        bound_multipliers=point.bound_multipliers,
        pressure_x=pressure_x / scales.cost,
        pressure_g=pressure_g / scales.cost,
        is_unbounded=diverged and any(r.verdict.feasible for r in log.rounds),
    )


def _telling_failure(log: _Log) -> _Round:
    """The round that best explains why there is no answer."""
    if log.spent:
        return log.rounds[-1]
    feasible = [r for r in log.rounds if r.verdict.feasible]
    diagnosis = IpoptTermination.DIVERGING if feasible else IpoptTermination.INFEASIBLE
    diagnosed = [r for r in log.rounds if r.termination is diagnosis]
    failed = [r for r in feasible or log.rounds if r.has_failed]
    return (diagnosed or failed or feasible or log.rounds)[-1]


def _differ(first: Scaling, second: Scaling) -> bool:
    ratios = np.r_[first.x / second.x, first.cost / second.cost, first.rows / second.rows]
    return bool((np.abs(np.log(ratios)) > np.log(_OTHER_SCALES)).any())


def scales_at_start(functions: Functions, start: Array, scale: Array, p: Array) -> Scaling:
    """The objective and each row get the size of their largest slope."""

    def largest_slopes(x: Array) -> Array:
        local = functions.linearize(x, p)
        rows = largest_terms(local.jacobian, scale)
        return positive_or(np.r_[np.abs(local.gradient * scale).max(), rows], 0.0)

    # A second point nearby keeps a start at a stationary point from inflating the scale.
    nudge = _NUDGE * scale * np.random.default_rng(0).choice([-1.0, 1.0], len(scale))
    with np.errstate(all="ignore"):
        here, nearby = largest_slopes(start), largest_slopes(start + nudge)
    sizes = positive_or(np.where(here > _STATIONARY * nearby, here, nearby))
    return Scaling(scale, float(sizes[0]), sizes[1:])
