"""Whether a solver's answer is a local minimum, judged in scales taken at that answer.

A solver compares its residuals with fixed tolerances, so its verdict depends on how the problem was
scaled. Here each residual is compared with the terms that make it up, as in the componentwise
backward error of Oettli and Prager (1964), which no choice of units can change. That test can still
overlook a variable whose part of the objective is small beside another's. One Newton step on the
optimality conditions (Nocedal and Wright, Numerical Optimization, section 19.2) shows how far each
variable is from the exact answer, which limits really bind, and whether the point is a saddle.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ROUND_OFF
from surrogate.numerics.linalg.factorization import SingularError, factorize
from surrogate.numerics.nlp.problem import Functions, Instance, Iterate, Linearization, Range
from surrogate.numerics.scaling import Scaling

# A variable has no size of its own at zero. These are shares of its `unit`, its size far from zero.
_LEAST_SIZE = 1e-6
_LEAST_SIZE_FOR_STEPS = 1e-2
# A row of large terms is also held to an absolute limit, as far as round-off allows: otherwise two
# equations that contradict each other would pass wherever their variables are large enough.
_ABSOLUTE_RESIDUAL = 100.0  # times the tolerance
_MOST_LEVERAGE = 1e3  # of the rows' pull over the objective's own, in the yardstick for slopes
_FLAT_DAMPING = 1e-8  # of a variable's own terms; keeps the step finite along a flat optimum
_ROW_DAMPING = 1e-13  # keeps it defined when rows repeat each other
_STILL_PRESSING = 0.5  # of its multiplier, which a limit that binds keeps through that step
_CURVATURE_PROBES = 12
_AGAINST_THE_FORCE = 1e-6  # of the largest work that the probes do: less is round-off
_LEAST_RESPONSE = 1e3 * _ROW_DAMPING**0.5  # a smaller move happens only because rows are damped
_NEGATIVE_CURVATURE = 1e-5  # of the objective's size


@dataclass(frozen=True)
class KKTCheck:
    """`stationary` covers complementarity too. `distance` is the largest relative error of any
    variable. At a saddle or a maximum, `downhill` is a direction in which the objective falls.
    `binding_*` say which limits hold the point where it is, and `scales` are those at the point.
    """

    objective: float
    feasible: bool
    stationary: bool
    distance: float
    downhill: Array | None
    binding_x: Array
    binding_g: Array
    scales: Scaling

    @property
    def is_minimum(self) -> bool:
        return self.feasible and self.stationary and self.downhill is None


@dataclass(frozen=True)
class _Terms:
    """How large the terms are that add up to each row, and to each slope of the Lagrangian times
    its variable. These are the yardsticks for residuals."""

    rows: Array
    slopes: Array


@dataclass(frozen=True)
class _Newton:
    """The step in x, the multipliers after it, and a direction of negative curvature if any."""

    step: Array
    multipliers: Array
    bound_multipliers: Array
    downhill: Array | None


def check_kkt(
    functions: Functions, instance: Instance, point: Iterate, *, unit: Array, tolerance: float
) -> KKTCheck:
    """`unit` is a size for each variable, and only matters for those that are nearly zero."""
    with np.errstate(all="ignore"):
        return _Examination(functions, instance, point, unit).verdict(tolerance)


class _Examination:
    def __init__(
        self, functions: Functions, instance: Instance, point: Iterate, unit: Array
    ) -> None:
        self.functions, self.instance, self.point, self.unit = functions, instance, point, unit
        self.free = instance.x_range[0] < instance.x_range[1]
        self.sizes = np.maximum(np.abs(point.x), _LEAST_SIZE * unit)
        self.here = functions.linearize(point.x, instance.parameters)
        self.hessian = self._curvature(point.x)
        self.terms = self._terms()
        self.cost_size = self._cost_size()
        self.x_gaps = _gaps(point.x, point.bound_multipliers, instance.x_range)
        self.g_gaps = _gaps(self.here.g, point.multipliers, instance.g_range)
        self.excess = self.here.g - np.clip(self.here.g, *instance.g_range)
        self.slopes = self.here.gradient + self.here.jacobian.T @ point.multipliers

    def verdict(self, tolerance: float) -> KKTCheck:
        point, row_sizes = self.point, positive_or(self.terms.rows)
        absolute = np.maximum(_ABSOLUTE_RESIDUAL * tolerance, ROUND_OFF * row_sizes)
        allowed = np.minimum(tolerance * row_sizes, absolute)
        feasible = bool((np.abs(self.excess) <= allowed).all() and np.isfinite(self.here.f))
        stationary, distance, downhill = True, 0.0, None
        binding_x, binding_g = np.zeros(len(point.x), bool), np.zeros(len(row_sizes), bool)
        if feasible and self.functions.has_objective:
            stationary = self._is_stationary(tolerance)
            newton = self._newton()
            sizes = np.maximum(np.abs(point.x), _LEAST_SIZE_FOR_STEPS * self.unit)
            distance = float(np.abs(newton.step / sizes).max(initial=0.0))
            downhill = newton.downhill if stationary else None
            # The step takes the barrier away, and with it the multiplier of a limit that is idle.
            binding_x = newton.bound_multipliers / point.bound_multipliers > _STILL_PRESSING
            binding_g = newton.multipliers / point.multipliers > _STILL_PRESSING
        # Rows that must be met more tightly than usual get a smaller scale.
        scales = Scaling(
            self.sizes, self.cost_size, np.minimum(row_sizes, 10 * allowed / tolerance)
        )
        return KKTCheck(
            self.here.f, feasible, stationary, distance, downhill, binding_x, binding_g, scales
        )

    def _cost_size(self) -> float:
        """Opposite limits with no room between them can have multipliers of any size, which cancel.
        Those must not make every slope look small."""
        size = float(positive_or(self.terms.slopes[self.free].max(initial=0.0)))
        own = np.abs(self.here.gradient) * self.sizes
        if size > _MOST_LEVERAGE * own[self.free].max(initial=0.0):
            x, unweighted = self.point.x, 0 * self.point.multipliers
            hessian = self.functions.curvature(x, self.instance.parameters, unweighted)
            own += np.nan_to_num(abs(hessian) @ self.sizes * self.sizes)
        return min(size, float(positive_or(_MOST_LEVERAGE * own[self.free].max(initial=0.0), size)))

    def _curvature(self, x: Array) -> sparse.csc_array:
        hessian = self.functions.curvature(x, self.instance.parameters, self.point.multipliers)
        hessian.data[~np.isfinite(hessian.data)] = 0.0
        return hessian

    def _terms(self) -> _Terms:
        """At the point, or where they are larger, with its zeros moved to their least size.

        The slopes are taken anew there: those of 1 / x or log x near zero must not be stretched.
        """
        x, (lower, upper) = self.point.x, self.instance.x_range
        terms = self._terms_at(x, self.here, self.hessian)
        signs = np.where(x + self.sizes <= upper, 1.0, -1.0)
        moved = np.clip(np.where(np.abs(x) < self.sizes, signs * self.sizes, x), lower, upper)
        if (moved == x).all():
            return terms
        there = self.functions.linearize(moved, self.instance.parameters)
        nearby = self._terms_at(moved, there, self._curvature(moved))
        return _Terms(np.maximum(terms.rows, nearby.rows), np.maximum(terms.slopes, nearby.slopes))

    def _terms_at(self, x: Array, local: Linearization, hessian: sparse.csc_array) -> _Terms:
        sizes, jacobian = np.abs(x), abs(local.jacobian)
        pulls = np.abs(local.gradient) + jacobian.T @ np.abs(self.point.multipliers)
        return _Terms(
            positive_or(jacobian @ sizes + np.abs(local.g), 0.0),
            positive_or((pulls + abs(hessian) @ sizes) * sizes, 0.0),
        )

    def _is_stationary(self, tolerance: float) -> bool:
        """Whether the objective has nothing to gain from any variable, or from any idle limit."""
        # A variable can follow its slope by about its own size, or as far as its bound.
        room = _gaps(self.point.x, -self.slopes, self.instance.x_range)
        gains = np.abs(self.slopes) * np.minimum(self.sizes, room)
        idle_rows = np.abs(self.point.multipliers) * self.g_gaps
        largest = np.r_[gains[self.free], idle_rows].max(initial=0.0)
        return bool(largest <= max(tolerance * self.cost_size, ROUND_OFF * abs(self.here.f)))

    def _newton(self) -> _Newton:
        """The primal-dual step to zero barrier, solved in the scales at the point."""
        point, free, cost = self.point, self.free, self.cost_size
        sizes, row_sizes = self.sizes[free], positive_or(self.terms.rows)
        equal = np.equal(*self.instance.g_range)
        kept = equal | (point.multipliers != 0)
        to_x, to_rows = sparse.diags_array(sizes), sparse.diags_array(1 / row_sizes[kept])
        jacobian = to_rows @ self.here.jacobian[kept][:, free] @ to_x
        hessian = to_x @ self.hessian[free][:, free] @ to_x / cost

        # Each limit acts as a spring, whose stiffness is its multiplier over its gap.
        tiny = np.finfo(float).eps
        springs = np.abs(point.bound_multipliers) / np.maximum(self.x_gaps, tiny * self.sizes)
        softness = np.where(equal, 0.0, self.g_gaps / np.abs(point.multipliers))
        damping = _FLAT_DAMPING * self.terms.slopes[free] / cost + tiny**2
        stiffness = hessian + sparse.diags_array(springs[free] * sizes**2 / cost + damping)
        give = (softness * cost / row_sizes**2)[kept] + _ROW_DAMPING
        system = sparse.block_array(
            [[stiffness, jacobian.T], [jacobian, sparse.diags_array(-give)]]
        )
        row_moves = np.where(equal, -self.excess, softness * point.multipliers) / row_sizes
        sides = np.r_[-self.slopes[free] * sizes / cost, row_moves[kept]]
        step, multipliers = np.zeros(len(free)), point.multipliers.copy()
        try:
            factors = factorize(system)
        except SingularError:
            return self._without_step()
        solved = factors.solve(sides)
        if not np.isfinite(solved).all():
            return self._without_step()
        step[free] = solved[: len(sizes)] * sizes
        multipliers[kept] += solved[len(sizes) :] * cost / row_sizes[kept]
        return _Newton(step, multipliers, springs * step, self._downhill(factors, stiffness))

    def _without_step(self) -> _Newton:
        """Where no step exists, a limit binds if its scaled multiplier exceeds its scaled gap."""
        point, row_sizes = self.point, positive_or(self.terms.rows)

        def pressing(multipliers: Array, gaps: Array, sizes: Array) -> Array:
            return multipliers * (np.abs(multipliers) * sizes / self.cost_size > gaps / sizes)

        return _Newton(
            np.zeros(len(point.x)),
            pressing(point.multipliers, self.g_gaps, row_sizes),
            pressing(point.bound_multipliers, self.x_gaps, self.sizes),
            None,
        )

    def _downhill(self, factors: sparse.linalg.SuperLU, stiffness: sparse.sparray) -> Array | None:
        """Random forces move the point only where the limits let it go. If it moves against some
        combination of them, the curvature is negative that way."""
        count = stiffness.shape[0]
        forces = np.zeros((factors.shape[0], min(count, _CURVATURE_PROBES)))
        forces[:count] = np.random.default_rng(0).standard_normal((count, forces.shape[1]))
        moves = factors.solve(forces)[:count]
        work = forces[:count].T @ moves
        if not (work.size and np.isfinite(work).all()):
            return None
        amounts, mixtures = np.linalg.eigh(work + work.T)
        move = moves @ mixtures[:, 0]
        longest = np.abs(move).max()
        if amounts[0] >= -_AGAINST_THE_FORCE * np.abs(amounts).max() or longest < _LEAST_RESPONSE:
            return None
        move /= longest
        if move @ (stiffness @ move) > -_NEGATIVE_CURVATURE:
            return None
        direction = np.zeros(len(self.free))
        direction[self.free] = move * self.sizes[self.free]
        return direction


def _gaps(values: Array, multipliers: Array, limits: Range) -> Array:
    """How far each value is from the limit that its multiplier belongs to."""
    gaps = np.where(multipliers > 0, limits[1] - values, values - limits[0])
    return np.where((multipliers != 0) & (limits[0] < limits[1]), np.maximum(gaps, 0.0), 0.0)
