"""A scale-invariant check of the KKT conditions and the second-order condition.

A solver compares its residuals with fixed tolerances, so its convergence test depends on the
scaling. Here each residual is compared with the terms that make it up, as in the componentwise
backward error of Oettli and Prager (1964), which no choice of units can change. That test can still
overlook a variable whose part of the objective is small beside another's. One primal-dual Newton
step (Nocedal and Wright, Numerical Optimization, section 19.2) shows how far each variable is from
the exact answer, which constraints are active, and whether the point is a saddle.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ROUND_OFF
from surrogate.numerics.linalg.factorization import SingularError, factorize
from surrogate.numerics.nlp.problem import Iterate, Linearization, NLPFunctions, NLPInstance, Range
from surrogate.numerics.scaling import Scaling

# A variable has no scale of its own at zero. These are fractions of its typical scale.
_MIN_SCALE = 1e-6
_MIN_STEP_SCALE = 1e-2
# A row of large terms must also meet an absolute tolerance, as far as round-off allows: otherwise
# two equations that contradict each other would pass wherever their variables are large enough.
_ABSOLUTE_RESIDUAL = 100.0  # times the tolerance
_MAX_MULTIPLIER_RATIO = 1e3  # of the multipliers' terms over the objective's own, in its scale
_FLAT_DAMPING = 1e-8  # of a variable's own terms; keeps the step finite along a flat optimum
_ROW_DAMPING = 1e-13  # keeps it defined when rows repeat each other
_ACTIVE_FRACTION = 0.5  # of its multiplier, which an active constraint keeps in that step
_CURVATURE_SAMPLES = 12
_NEGATIVE_EIGENVALUE = 1e-6  # of the largest sampled eigenvalue: less is round-off
_MIN_RESPONSE = 1e3 * _ROW_DAMPING**0.5  # a smaller step happens only because rows are damped
_NEGATIVE_CURVATURE = 1e-5  # of the objective's scale


@dataclass(frozen=True)
class KKTCheck:
    """The outcome of the KKT check at a point, with the `scales` there.

    `stationary` covers complementarity too. `distance` is the largest relative error of any
    variable. At a saddle or a maximum, `negative_curvature` is a direction in which the objective
    falls. `active_bounds` and `active_rows` mark the active set.
    """

    objective: float
    feasible: bool
    stationary: bool
    distance: float
    negative_curvature: Array | None
    active_bounds: Array
    active_rows: Array
    scales: Scaling

    @property
    def is_minimum(self) -> bool:
        """True if the point is feasible and stationary, with no negative curvature."""
        return self.feasible and self.stationary and self.negative_curvature is None


@dataclass(frozen=True)
class _Terms:
    """The magnitudes of the terms with which residuals are compared.

    `rows` is for g, and `gradient` for each derivative of the Lagrangian times its variable.
    """

    rows: Array
    gradient: Array


@dataclass(frozen=True)
class _PrimalDualStep:
    """The step in x, the multipliers after it, and a direction of negative curvature if any."""

    step: Array
    multipliers: Array
    bound_multipliers: Array
    negative_curvature: Array | None


def check_kkt(
    functions: NLPFunctions,
    instance: NLPInstance,
    point: Iterate,
    *,
    typical_scales: Array,
    tolerance: float,
) -> KKTCheck:
    """Check whether a point is a local minimum.

    `typical_scales` matter only for the variables that are nearly zero.
    """
    with np.errstate(all="ignore"):
        return _KKTChecker(functions, instance, point, typical_scales).check(tolerance)


class _KKTChecker:
    def __init__(
        self, functions: NLPFunctions, instance: NLPInstance, point: Iterate, typical_scales: Array
    ) -> None:
        self.functions, self.instance, self.point, self.typical_scales = (
            functions,
            instance,
            point,
            typical_scales,
        )
        self.free = instance.x_range[0] < instance.x_range[1]
        self.scales = np.maximum(np.abs(point.x), _MIN_SCALE * typical_scales)
        self.linearization = functions.linearize(point.x, instance.parameters)
        self.hessian = self._hessian_at(point.x)
        self.terms = self._terms()
        self.cost_scale = self._cost_scale()
        self.x_gaps = _gaps(point.x, point.bound_multipliers, instance.x_range)
        self.g_gaps = _gaps(self.linearization.g, point.multipliers, instance.g_range)
        self.violations = self.linearization.g - np.clip(self.linearization.g, *instance.g_range)
        self.L_x = self.linearization.gradient + self.linearization.jacobian.T @ point.multipliers

    def check(self, tolerance: float) -> KKTCheck:
        point, row_scales = self.point, positive_or(self.terms.rows)
        absolute = np.maximum(_ABSOLUTE_RESIDUAL * tolerance, ROUND_OFF * row_scales)
        allowed = np.minimum(tolerance * row_scales, absolute)
        feasible = bool(
            (np.abs(self.violations) <= allowed).all() and np.isfinite(self.linearization.f)
        )
        stationary, distance, negative_curvature = True, 0.0, None
        active_bounds, active_rows = np.zeros(len(point.x), bool), np.zeros(len(row_scales), bool)
        if feasible and self.functions.has_objective:
            stationary = self._is_stationary(tolerance)
            newton = self._primal_dual_step()
            step_scales = np.maximum(np.abs(point.x), _MIN_STEP_SCALE * self.typical_scales)
            distance = float(np.abs(newton.step / step_scales).max(initial=0.0))
            negative_curvature = newton.negative_curvature if stationary else None
            # The step takes the barrier away, and with it the multiplier of an inactive constraint.
            active_bounds = newton.bound_multipliers / point.bound_multipliers > _ACTIVE_FRACTION
            active_rows = newton.multipliers / point.multipliers > _ACTIVE_FRACTION
        # Rows that must be met more tightly than usual get a smaller scale.
        scales = Scaling(
            self.scales, self.cost_scale, np.minimum(row_scales, 10 * allowed / tolerance)
        )
        return KKTCheck(
            self.linearization.f,
            feasible,
            stationary,
            distance,
            negative_curvature,
            active_bounds,
            active_rows,
            scales,
        )

    def _cost_scale(self) -> float:
        """Return the objective's scale, from the terms of the Lagrangian's gradient.

        Opposite constraints with no room between them can have arbitrarily large multipliers, which
        cancel. Those must not make every derivative look small.
        """
        scale = float(positive_or(self.terms.gradient[self.free].max(initial=0.0)))
        own = np.abs(self.linearization.gradient) * self.scales
        if scale > _MAX_MULTIPLIER_RATIO * own[self.free].max(initial=0.0):
            x, unweighted = self.point.x, 0 * self.point.multipliers
            hessian = self.functions.lagrangian_hessian(x, self.instance.parameters, unweighted)
            own += np.nan_to_num(abs(hessian) @ self.scales * self.scales)
        return min(
            scale,
            float(positive_or(_MAX_MULTIPLIER_RATIO * own[self.free].max(initial=0.0), scale)),
        )

    def _hessian_at(self, x: Array) -> sparse.csc_array:
        hessian = self.functions.lagrangian_hessian(
            x, self.instance.parameters, self.point.multipliers
        )
        hessian.data[~np.isfinite(hessian.data)] = 0.0
        return hessian

    def _terms(self) -> _Terms:
        """Return the terms at the point, or with its zeros raised to their scales if larger.

        The derivatives are evaluated anew there: those of 1 / x or log x near zero must not be
        extrapolated.
        """
        x, (lower, upper) = self.point.x, self.instance.x_range
        terms = self._terms_at(x, self.linearization, self.hessian)
        signs = np.where(x + self.scales <= upper, 1.0, -1.0)
        moved = np.clip(np.where(np.abs(x) < self.scales, signs * self.scales, x), lower, upper)
        if (moved == x).all():
            return terms
        there = self.functions.linearize(moved, self.instance.parameters)
        nearby = self._terms_at(moved, there, self._hessian_at(moved))
        return _Terms(
            np.maximum(terms.rows, nearby.rows), np.maximum(terms.gradient, nearby.gradient)
        )

    def _terms_at(self, x: Array, local: Linearization, hessian: sparse.csc_array) -> _Terms:
        scales, jacobian = np.abs(x), abs(local.jacobian)
        first_order = np.abs(local.gradient) + jacobian.T @ np.abs(self.point.multipliers)
        return _Terms(
            positive_or(jacobian @ scales + np.abs(local.g), 0.0),
            positive_or((first_order + abs(hessian) @ scales) * scales, 0.0),
        )

    def _is_stationary(self, tolerance: float) -> bool:
        """Return whether no variable and no complementarity gap offers a reduction of f."""
        # A variable can descend by about its own scale, or as far as its bound.
        room = _gaps(self.point.x, -self.L_x, self.instance.x_range)
        reductions = np.abs(self.L_x) * np.minimum(self.scales, room)
        complementarity = np.abs(self.point.multipliers) * self.g_gaps
        largest = np.r_[reductions[self.free], complementarity].max(initial=0.0)
        return bool(
            largest <= max(tolerance * self.cost_scale, ROUND_OFF * abs(self.linearization.f))
        )

    def _primal_dual_step(self) -> _PrimalDualStep:
        """Solve the scaled primal-dual system [[W + Sigma, A'], [A, -D]] at zero barrier.

        W is the Lagrangian's Hessian and A the Jacobian. Sigma is multiplier over gap for the
        bounds, and D is gap over multiplier for the rows.
        """
        point, free, cost = self.point, self.free, self.cost_scale
        scales, row_scales = self.scales[free], positive_or(self.terms.rows)
        equal = np.equal(*self.instance.g_range)
        kept = equal | (point.multipliers != 0)
        to_x, to_rows = sparse.diags_array(scales), sparse.diags_array(1 / row_scales[kept])
        jacobian = to_rows @ self.linearization.jacobian[kept][:, free] @ to_x
        hessian = to_x @ self.hessian[free][:, free] @ to_x / cost

        tiny = np.finfo(float).eps
        sigma = np.abs(point.bound_multipliers) / np.maximum(self.x_gaps, tiny * self.scales)
        gap_ratios = np.where(equal, 0.0, self.g_gaps / np.abs(point.multipliers))
        damping = _FLAT_DAMPING * self.terms.gradient[free] / cost + tiny**2
        W_sigma = hessian + sparse.diags_array(sigma[free] * scales**2 / cost + damping)
        D = (gap_ratios * cost / row_scales**2)[kept] + _ROW_DAMPING
        system = sparse.block_array([[W_sigma, jacobian.T], [jacobian, sparse.diags_array(-D)]])
        row_rhs = np.where(equal, -self.violations, gap_ratios * point.multipliers) / row_scales
        rhs = np.r_[-self.L_x[free] * scales / cost, row_rhs[kept]]
        step, multipliers = np.zeros(len(free)), point.multipliers.copy()
        try:
            factors = factorize(system)
        except SingularError:
            return self._without_step()
        solved = factors.solve(rhs)
        if not np.isfinite(solved).all():
            return self._without_step()
        step[free] = solved[: len(scales)] * scales
        multipliers[kept] += solved[len(scales) :] * cost / row_scales[kept]
        return _PrimalDualStep(
            step, multipliers, sigma * step, self._negative_curvature(factors, W_sigma)
        )

    def _without_step(self) -> _PrimalDualStep:
        """Estimate the active set without a step: the scaled multiplier must exceed the gap."""
        point, row_scales = self.point, positive_or(self.terms.rows)

        def if_active(multipliers: Array, gaps: Array, scales: Array) -> Array:
            return multipliers * (np.abs(multipliers) * scales / self.cost_scale > gaps / scales)

        return _PrimalDualStep(
            np.zeros(len(point.x)),
            if_active(point.multipliers, self.g_gaps, row_scales),
            if_active(point.bound_multipliers, self.x_gaps, self.scales),
            None,
        )

    def _negative_curvature(
        self, factors: sparse.linalg.SuperLU, W_sigma: sparse.sparray
    ) -> Array | None:
        """Return a direction of negative curvature within the active constraints, if any.

        Solves with random right-hand sides sample the inverse of the reduced Hessian. A negative
        eigenvalue of that sample gives the direction.
        """
        count = W_sigma.shape[0]
        rhs = np.zeros((factors.shape[0], min(count, _CURVATURE_SAMPLES)))
        rhs[:count] = np.random.default_rng(0).standard_normal((count, rhs.shape[1]))
        responses = factors.solve(rhs)[:count]
        sample = rhs[:count].T @ responses
        if not (sample.size and np.isfinite(sample).all()):
            return None
        eigenvalues, eigenvectors = np.linalg.eigh(sample + sample.T)
        step = responses @ eigenvectors[:, 0]
        longest = np.abs(step).max()
        if (
            eigenvalues[0] >= -_NEGATIVE_EIGENVALUE * np.abs(eigenvalues).max()
            or longest < _MIN_RESPONSE
        ):
            return None
        step /= longest
        if step @ (W_sigma @ step) > -_NEGATIVE_CURVATURE:
            return None
        direction = np.zeros(len(self.free))
        direction[self.free] = step * self.scales[self.free]
        return direction


def _gaps(values: Array, multipliers: Array, bounds: Range) -> Array:
    """Return the distance of each value from the bound that its multiplier belongs to."""
    gaps = np.where(multipliers > 0, bounds[1] - values, values - bounds[0])
    return np.where((multipliers != 0) & (bounds[0] < bounds[1]), np.maximum(gaps, 0.0), 0.0)
