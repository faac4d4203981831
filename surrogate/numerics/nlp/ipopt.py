"""Ipopt with automatic scaling, a KKT check of each answer, and restarts in a new scaling.

Ipopt's convergence test is valid only in the scales that it was given, and those of a poor start
can be wrong by many decades. So each answer is checked in the scales at that answer, and one that
fails is solved again in those. If that leads nowhere, Ipopt gets the problem as it was written.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._caching import cached_property
from surrogate._tolerances import OPTIMUM_ACCURACY
from surrogate.numerics.nlp.ipopt_call import (
    UNCONFIRMED,
    IpoptCall,
    IpoptExit,
    IpoptTermination,
    Multipliers,
)
from surrogate.numerics.nlp.kkt_check import KKTCheck, check_kkt
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance, Range
from surrogate.numerics.scaling import Scaling, largest_terms

# Ipopt would otherwise step past bounds, where a surrogate has not been sampled.
_UNSCALED_OPTIONS = {"print_level": 0, "sb": "yes", "max_iter": 500, "bound_relax_factor": 0.0}
_SCALED_OPTIONS = {
    **_UNSCALED_OPTIONS,
    "tol": 1e-9,
    "compl_inf_tol": 1e-8,
    "nlp_scaling_method": "none",
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "mu_init": 1e-3,
}
# Times the tolerance: a variable this near the exact answer needs no more work.
_DISTANCE_FACTOR = 10.0
_MIN_CONTRACTION = 0.1  # of the last distance: a round that leaves more has not helped
_COST_RESCALING = (1e-8, 1e-2)  # the least and the most of the objective's scale that a round keeps
_SADDLE_STEP = 0.1  # of the variables' scales
# Of a variable's scale, and of the derivative after that perturbation.
_PERTURBATION, _STATIONARY_FRACTION = 0.01, 1e-3
_MAX_ROUNDS = 10
_MAX_FAILURES = 2  # of Ipopt itself, from one start
_RESCALING_RATIO = 100.0  # a failure is only tried again if some scale was off by this factor


@dataclass(frozen=True)
class NLPSolution:
    """The result of a nonlinear program. `ok` means that it passed the KKT check.

    `scaled_bound_multipliers` and `scaled_multipliers` belong to the bounds and the rows. Each is
    the relative change of the objective for a relative change of the bound. They are positive where
    an upper bound is active, negative for a lower one, and else zero.
    """

    ok: bool
    status: str
    iterations: int
    x: Array
    objective: float
    multipliers: Array
    bound_multipliers: Array
    scaled_bound_multipliers: Array
    scaled_multipliers: Array
    is_unbounded: bool = False  # the iterates diverged, and some were feasible

    @property
    def termination(self) -> IpoptTermination:
        """The status as an enumeration."""
        return IpoptTermination.from_status(self.status)


@dataclass(frozen=True)
class _Round(IpoptExit):
    """One Ipopt call with the KKT check of its last iterate."""

    check: KKTCheck

    @property
    def has_failed(self) -> bool:
        return self.termination is not IpoptTermination.CONVERGED


def time_limit(options: Mapping[str, Any]) -> float:
    """Return the seconds that Ipopt's options allow, which may be infinite."""
    return float(min(options.get(key, np.inf) for key in ("max_wall_time", "max_cpu_time")))


@dataclass
class _SolveLog:
    """The rounds of one solve, which share the caller's limits on iterations and time."""

    options: Mapping[str, Any]
    rounds: list[_Round] = field(default_factory=list)
    began: float = field(default_factory=time.monotonic)

    @property
    def iterations(self) -> int:
        return sum(r.iterations for r in self.rounds)

    @property
    def is_exhausted(self) -> bool:
        return (
            self.iterations >= self.options.get("max_iter", np.inf)
            or time.monotonic() - self.began >= time_limit(self.options)
            or self.rounds[-1].termination is IpoptTermination.TIME_LIMIT
        )


class ScaledIpopt:
    """A solver of min f(x, p) with bounds on x and g(x, p). `scale` estimates the scales of x.

    `options` are Ipopt's. Once their `max_iter` or time limit is used up, no further round starts.
    """

    def __init__(
        self,
        functions: NLPFunctions,
        start: Array,
        scale: Array,
        parameters: Array | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.functions, self._options = functions, dict(options or {})
        self._parameters = np.zeros(0) if parameters is None else parameters
        self._scales = gradient_based_scaling(functions, start, scale, self._parameters)
        self._tolerance = max(OPTIMUM_ACCURACY, 10 * float(self._options.get("tol", 0.0)))
        # A start that is too large must not make an answer near 1 pass for zero.
        self._typical_scales = np.minimum(scale, 1.0)
        self._scaled_solver = IpoptCall(functions, _SCALED_OPTIONS | self._options)

    @property
    def cost_scale(self) -> float:
        """The scale of the objective at the first start."""
        return self._scales.cost

    @cached_property
    def _unscaled_solver(self) -> IpoptCall:
        return IpoptCall(self.functions, _UNSCALED_OPTIONS | self._options)

    def solve(
        self,
        start: Array,
        x_range: Range,
        g_range: Range,
        parameters: Array | None = None,
        *,
        x_scales: Array | None = None,
        retry: bool = True,
        multipliers: Multipliers | None = None,
    ) -> NLPSolution:
        """Solve from `start`, and return the best minimum or the most informative failure.

        With `x_scales`, the scales of x, the problem is scaled anew at this start. Without `retry`
        a failure is final and a minimum is not refined, for callers that have a better way to go
        on. The `multipliers` serve Ipopt's option `warm_start_init_point`.
        """
        instance = NLPInstance(
            x_range, g_range, self._parameters if parameters is None else parameters
        )
        log, scales = _SolveLog(self._options), self._scales
        if x_scales is not None:
            scales = gradient_based_scaling(self.functions, start, x_scales, instance.parameters)
        log.rounds.append(self._run(self._scaled_solver, instance, start, scales, multipliers))
        best = self._restart_until_minimum(instance, log, scales, retry)
        if best is None and retry and not log.is_exhausted:
            ones = Scaling(np.ones(len(start)), 1.0, np.ones(len(g_range[0])))
            log.rounds.append(self._run(self._unscaled_solver, instance, start, ones))
            best = self._restart_until_minimum(instance, log, ones, retry)
        return _solution_of(best, log)

    def _restart_until_minimum(
        self, instance: NLPInstance, log: _SolveLog, scales: Scaling, persist: bool
    ) -> _Round | None:
        """Restart from the last round, which used `scales`, and return the best minimum if any."""
        best, failures = None, 0
        for _ in range(_MAX_ROUNDS):
            last = log.rounds[-1]
            check, start = last.check, last.point.x
            if check.is_minimum:
                closer = best is None or check.distance < _MIN_CONTRACTION * best.check.distance
                if best is None or check.objective <= best.check.objective or closer:
                    best = last
                if check.distance <= _DISTANCE_FACTOR * self._tolerance or not (closer and persist):
                    break
                # Some variable matters so little that the barrier displaces it. Weigh it more.
                factor = np.clip(self._tolerance / check.distance, *_COST_RESCALING)
                scales = replace(check.scales, cost=factor * min(check.scales.cost, scales.cost))
            elif best is not None:
                break
            elif check.negative_curvature is not None:
                start, scales = self._leave_saddle(instance, last)
            else:
                failures += last.has_failed
                may_retry = (
                    persist and failures < _MAX_FAILURES and _scalings_differ(scales, check.scales)
                )
                if last.has_failed and not may_retry:
                    break
                scales = check.scales
            if log.is_exhausted or not np.isfinite(start).all():
                break
            log.rounds.append(self._run(self._scaled_solver, instance, start, scales))
        return best

    def _leave_saddle(self, instance: NLPInstance, last: _Round) -> tuple[Array, Scaling]:
        """Return a start along the direction of negative curvature, and the scales there."""
        x, negative_curvature = last.point.x, last.check.negative_curvature
        assert negative_curvature is not None
        x_scales = np.maximum(np.abs(x), self._typical_scales)
        step = _SADDLE_STEP * negative_curvature / np.abs(negative_curvature / x_scales).max()
        candidates = [np.clip(x + sign * step, *instance.x_range) for sign in (1, -1)]
        costs = [
            self.functions.linearize(candidate, instance.parameters).f for candidate in candidates
        ]
        start = candidates[int(costs[1] < costs[0])]
        return start, gradient_based_scaling(self.functions, start, x_scales, instance.parameters)

    def _run(
        self,
        solver: IpoptCall,
        instance: NLPInstance,
        start: Array,
        scales: Scaling,
        multipliers: Multipliers | None = None,
    ) -> _Round:
        outcome = solver(instance, start, scales, multipliers)
        check = check_kkt(
            self.functions,
            instance,
            outcome.point,
            typical_scales=self._typical_scales,
            tolerance=self._tolerance,
        )
        return _Round(outcome.status, outcome.iterations, outcome.point, check)


def _solution_of(best: _Round | None, log: _SolveLog) -> NLPSolution:
    reported = best or _most_informative_failure(log)
    status = reported.status
    if best is not None:
        status = "Solve_Succeeded"
    elif not reported.has_failed:
        status = UNCONFIRMED
    point, check, scales = reported.point, reported.check, reported.check.scales
    diverged = best is None and reported.termination is IpoptTermination.DIVERGING
    with np.errstate(all="ignore"):
        bound_multipliers = np.where(check.active_bounds, point.bound_multipliers * scales.x, 0.0)
        row_multipliers = np.where(check.active_rows, point.multipliers * scales.rows, 0.0)
    return NLPSolution(
        ok=best is not None,
        status=status,
        iterations=log.iterations,
        x=point.x,
        objective=check.objective,
        multipliers=point.multipliers,
        bound_multipliers=point.bound_multipliers,
        scaled_bound_multipliers=bound_multipliers / scales.cost,
        scaled_multipliers=row_multipliers / scales.cost,
        is_unbounded=diverged and any(r.check.feasible for r in log.rounds),
    )


def _most_informative_failure(log: _SolveLog) -> _Round:
    """Return the round that best explains why there is no answer."""
    if log.is_exhausted:
        return log.rounds[-1]
    feasible = [r for r in log.rounds if r.check.feasible]
    diagnosis = IpoptTermination.DIVERGING if feasible else IpoptTermination.INFEASIBLE
    diagnosed = [r for r in log.rounds if r.termination is diagnosis]
    failed = [r for r in feasible or log.rounds if r.has_failed]
    return (diagnosed or failed or feasible or log.rounds)[-1]


def _scalings_differ(first: Scaling, second: Scaling) -> bool:
    ratios = np.r_[first.x / second.x, first.cost / second.cost, first.rows / second.rows]
    return bool((np.abs(np.log(ratios)) > np.log(_RESCALING_RATIO)).any())


def gradient_based_scaling(
    functions: NLPFunctions, start: Array, scale: Array, p: Array
) -> Scaling:
    """Return a scaling in which the objective and each row have a largest derivative of 1."""

    def largest_derivatives(x: Array) -> Array:
        local = functions.linearize(x, p)
        rows = largest_terms(local.jacobian, scale)
        return positive_or(np.r_[np.abs(local.gradient * scale).max(), rows], 0.0)

    # A second point nearby keeps a start at a stationary point from inflating the scale.
    perturbation = _PERTURBATION * scale * np.random.default_rng(0).choice([-1.0, 1.0], len(scale))
    with np.errstate(all="ignore"):
        here, nearby = largest_derivatives(start), largest_derivatives(start + perturbation)
    magnitudes = positive_or(np.where(here > _STATIONARY_FRACTION * nearby, here, nearby))
    return Scaling(scale, float(magnitudes[0]), magnitudes[1:])
