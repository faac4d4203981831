"""Reduced-space SQP with exact Hessians, from a known optimum to those at other parameters.

The equations are eliminated (Biegler, Nonlinear Programming, section 6.2), which leaves a quadratic
program in the few free variables, and that also updates the active set. Many points are solved at
once, each step being a few NumPy calls for all of them. There is no line search. A point that does
not end at a confirmed minimum is marked, and its caller turns to Ipopt.
"""

from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.linalg.factorization import SingularError, choose_coordinates
from surrogate.numerics.linalg.sparsity import SparsityPattern, SquareSubmatrix, SubmatrixFactors
from surrogate.numerics.nlp.batched_qp import BatchedQP, convexify, solve_qps
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance, Range
from surrogate.numerics.scaling import row_scales, scales_at_optimum, zero_thresholds

_MAX_ITERATIONS = 15
_STEP_TOLERANCE = 1e-5  # of each scale; the error after such a step is about its square
_SHORT_STEP = 3e-3  # after one of these the Hessian is kept
_GRADIENT_TOLERANCE = 1e-11  # a scaled gradient of the objective that is only round-off
_FEASIBILITY_TOLERANCE = 1e-8  # of a row's terms
_MAX_RESPONSE = 1e40  # products of larger numbers overflow, which would fail the whole batch
_TRACE = 1e-8  # of a scale
_MAX_STEP = 0.5  # of a free variable's scale
_MAX_BATCH_NONZEROS = 300_000  # nonzeros of the Jacobians; this limits the memory


@dataclass(frozen=True)
class KKTPoints:
    """Primal-dual points, one a row. `multipliers` and `sides` cover the variables, then the rows.

    A side is 1 where the upper bound is active, -1 for the lower, and 0 otherwise or in an
    equation.
    """

    ok: Array
    x: Array
    multipliers: Array
    sides: Array

    @classmethod
    def unsolved(cls, count: int, variables: int, rows: int) -> "KKTPoints":
        """Return `count` points of a program of this size, none of which is `ok` yet."""
        shape, x = (count, variables + rows), np.zeros((count, variables))
        return cls(np.zeros(count, dtype=bool), x, np.zeros(shape), np.zeros(shape, np.int8))

    def __getitem__(self, rows: Array | slice) -> "KKTPoints":
        parts = self.ok, self.x, self.multipliers, self.sides
        return KKTPoints(*(part[rows].copy() for part in parts))

    def __setitem__(self, rows: Array | slice, other: "KKTPoints") -> None:
        self.ok[rows], self.x[rows] = other.ok, other.x
        self.multipliers[rows], self.sides[rows] = other.multipliers, other.sides


def as_kkt_points(solution: NLPSolution, g_range: Range) -> KKTPoints:
    """Return Ipopt's answer, without the barrier's multipliers on inactive constraints."""
    is_equation = np.r_[np.zeros(len(solution.x), dtype=bool), np.equal(*g_range)]
    sides = np.where(
        is_equation,
        0,
        np.sign(np.r_[solution.scaled_bound_multipliers, solution.scaled_multipliers]),
    )
    multipliers = np.r_[solution.bound_multipliers, solution.multipliers] * (
        is_equation | (sides != 0)
    )
    return KKTPoints(
        np.array([solution.ok]), solution.x[None], multipliers[None], sides[None].astype(int)
    )


class ParametricSQP:
    """A batched SQP solver, with the scaling and free variables of the optimum x of `instance`.

    Raises SingularError if the equations are not independent there.
    """

    def __init__(
        self, functions: NLPFunctions, instance: NLPInstance, x: Array, scale: Array
    ) -> None:
        self._functions = functions
        local, size = functions.linearize(x, instance.parameters), len(x)
        self._is_equation = np.equal(*instance.g_range)
        self._equations = np.flatnonzero(self._is_equation)
        if len(self._equations) > size:
            raise SingularError
        self._min_scales = zero_thresholds(scale)
        self._scales = scales_at_optimum(x, *instance.x_range, scale)
        self._row_scales = row_scales(local.jacobian, self._scales)
        # Too large a scale would make every gradient look flat, so only real values count here.
        own = functions.lagrangian_hessian(x, instance.parameters, np.zeros(len(local.g)))
        terms = np.abs(local.gradient) + abs(own) @ np.abs(x)
        self._cost_scale = float(positive_or(terms @ np.maximum(np.abs(x), self._min_scales)))

        self._free = choose_coordinates(local.jacobian[self._equations], self._scales, 1.0)
        self._jacobian = SparsityPattern.of(functions.derivatives.sparsity_out(2))
        self._hessian = SparsityPattern.of(functions.derivatives.sparsity_out(3))
        self._dependent = np.setdiff1d(np.arange(size), self._free)
        self._jacobian_scales = (
            self._scales[self._jacobian.columns] / self._row_scales[self._jacobian.rows]
        )
        pairs = self._scales[self._hessian.rows] * self._scales[self._hessian.columns]
        self._hessian_scales = pairs / self._cost_scale
        reference = local.jacobian.data * self._jacobian_scales
        self._basis = SquareSubmatrix(self._jacobian, self._equations, self._dependent, reference)

    def has_same_equations(self, g_range: Range) -> bool:
        """Return whether these bounds make the same rows equations."""
        return bool((np.equal(*g_range) == self._is_equation).all())

    def solve(
        self,
        starts: KKTPoints,
        parameters: Array,
        x_range: Range,
        g_range: Range,
        *,
        max_iterations: int = _MAX_ITERATIONS,
        proximal: float = 0.0,
    ) -> KKTPoints:
        """Return an optimum for each row of `parameters`, from the same row of `starts`.

        A `proximal` term is added to the scaled Hessian, and shortens the steps.
        """
        iterates, count = starts[:], max(1, _MAX_BATCH_NONZEROS // max(1, len(self._jacobian.rows)))
        lower, upper = (np.concatenate(ends) for ends in zip(x_range, g_range))
        is_inequality = np.isfinite(lower) | np.isfinite(upper)
        is_inequality[len(self._scales) + self._equations] = False
        bounds = _Bounds(lower, upper, np.flatnonzero(is_inequality))
        iterates.sides[
            ~np.isfinite(np.where(iterates.sides > 0, upper, lower)) | ~is_inequality
        ] = 0
        np.clip(iterates.x, *x_range, out=iterates.x)
        with np.errstate(all="ignore"):
            for first in range(0, len(parameters), count):
                part = slice(first, first + count)
                iterates[part] = self._converge(
                    iterates[part], parameters[part], bounds, max_iterations, proximal
                )
        return iterates

    def with_multipliers(
        self, x: Array, parameters: Array, x_range: Range, g_range: Range
    ) -> KKTPoints:
        """Return points near optima as starts, with estimates of their multipliers and active sets.

        Those are the ones of a short step, since no Hessian is known without multipliers.
        """
        starts = replace(KKTPoints.unsolved(len(x), len(self._scales), len(self._row_scales)), x=x)
        given = parameters, x_range, g_range
        return replace(self.solve(starts, *given, max_iterations=1, proximal=1.0), x=x)

    def _converge(
        self,
        iterates: KKTPoints,
        parameters: Array,
        bounds: "_Bounds",
        max_iterations: int,
        proximal: float,
    ) -> KKTPoints:
        count, size = iterates.x.shape
        pending, lengths = np.arange(count), np.full(count, np.inf)
        terms = np.zeros((count, len(self._row_scales)))
        hessians = np.zeros((count, len(self._hessian.rows)))
        for _ in range(max_iterations):
            current = iterates[pending]
            local = self._linearize(
                current, parameters[pending], hessians[pending], lengths[pending]
            )
            terms[pending], hessians[pending] = local.terms, local.hessian
            iterates[pending], lengths[pending] = self._step(current, local, bounds, proximal)
            pending = pending[lengths[pending] > 0]
            if not pending.size:
                break
        (g,) = evaluate(self._functions.rows, iterates.x, parameters)
        violations = np.abs(g - np.clip(g, bounds.lower[size:], bounds.upper[size:]))
        # A row whose terms are all zero here is judged in its usual scale, as the QP judges it.
        allowed = _FEASIBILITY_TOLERANCE * np.maximum(terms, self._row_scales)
        iterates.ok[:] &= (violations <= allowed).all(axis=1)
        return iterates

    def _linearize(
        self, current: KKTPoints, parameters: Array, hessians: Array, lengths: Array
    ) -> "_SQPLinearization":
        """Evaluate the derivatives, reusing the `hessians` where the last step was short."""
        count, size = current.x.shape
        gradient, g = np.empty((count, size)), np.empty((count, len(self._row_scales)))
        jacobian = np.empty((count, len(self._jacobian.rows)))
        if (far := np.flatnonzero(lengths > _SHORT_STEP)).size:
            given = (
                current.x[far],
                parameters[far],
                np.ones((len(far), 1)),
                current.multipliers[far, size:],
            )
            gradient[far], g[far], jacobian[far], nonzeros = evaluate(
                self._functions.derivatives, *given
            )
            hessians[far] = nonzeros * self._hessian_scales
        if (near := np.flatnonzero(lengths <= _SHORT_STEP)).size:
            gradient[near] = evaluate(self._functions.gradient, current.x[near], parameters[near])[
                1
            ]
            g[near], jacobian[near] = evaluate(
                self._functions.jacobian, current.x[near], parameters[near]
            )
        total = sum(np.abs(part).sum(axis=1) for part in (gradient, g, jacobian, hessians))
        is_valid = np.less(total, _MAX_RESPONSE)
        for part in (gradient, g, jacobian, hessians):
            part[~is_valid] = 0.0
        scales = np.maximum(np.abs(current.x), self._min_scales)
        scaled = jacobian * self._jacobian_scales
        return _SQPLinearization(
            is_valid=is_valid,
            scales=scales,
            g=g,
            terms=self._jacobian.times(np.abs(jacobian), scales[..., None])[..., 0] + np.abs(g),
            gradient=gradient * self._scales / self._cost_scale,
            jacobian=scaled,
            factors=self._basis.factor(scaled),
            hessian=hessians,
        )

    def _step(
        self, current: KKTPoints, local: "_SQPLinearization", bounds: "_Bounds", proximal: float
    ) -> tuple[KKTPoints, Array]:
        """Return the next iterates and their step lengths, which are zero after a last step."""
        size, indices = len(self._scales), bounds.indices
        all_scales = np.concatenate([self._scales, self._row_scales])
        residuals = ((local.g - bounds.lower[size:]) / self._row_scales)[:, self._equations]
        B = self._step_basis(local, residuals)
        is_valid = local.is_valid & (np.abs(B) < _MAX_RESPONSE).all(axis=(1, 2))
        B[~is_valid] = 0.0

        of_rows = self._jacobian.times(local.jacobian, B)
        effects = np.concatenate([B, of_rows], axis=1)[:, indices]
        now = np.hstack([current.x, local.g])[:, indices] / all_scales[indices]
        lower, upper = (end[indices] / all_scales[indices] for end in (bounds.lower, bounds.upper))
        # An empty stream keeps the trace that Ipopt left, without which it has no composition.
        is_trace = (indices < size) & (lower == 0) & (now < _TRACE)
        lower, values = np.where(is_trace, now, lower), now + effects[..., 0]
        WB, Zt = self._hessian.times(local.hessian, B), B[..., 1:].transpose(0, 2, 1)
        reduced = BatchedQP(
            hessian=Zt @ WB[..., 1:] + proximal * np.eye(len(self._free)),
            gradient=(Zt @ (local.gradient + WB[..., 0])[..., None])[..., 0],
            normals=effects[..., 1:],
            lower=lower - values,
            upper=upper - values,
        )
        convex, is_minimum = convexify(reduced, current.sides[:, indices])
        solutions = solve_qps(convex, current.sides[:, indices])
        is_valid &= solutions.ok

        w = np.where(is_valid[:, None], solutions.w, 0.0)
        free_scales = np.maximum(local.scales[:, self._free] / self._scales[self._free], 1.0)
        overshoot = np.abs(w / free_scales).max(axis=1, initial=0.0, keepdims=True) / _MAX_STEP
        qp_gradient = np.abs(convex.hessian @ w[..., None]).max(axis=(1, 2), initial=0.0)
        # Along a flat optimum it would be round-off over round-off.
        w[qp_gradient < _GRADIENT_TOLERANCE] = 0.0
        damping = 1 / np.maximum(overshoot, 1.0)
        coefficients = np.column_stack([np.ones(len(w)), damping * w])[..., None]
        step = (B @ coefficients)[..., 0] * self._scales

        multipliers, sides = np.zeros_like(current.multipliers), np.zeros_like(current.sides)
        multipliers[:, indices], sides[:, indices] = solutions.multipliers, solutions.sides
        self._solve_adjoint(multipliers, local, local.gradient + (WB @ coefficients)[..., 0])
        multipliers *= damping * self._cost_scale / all_scales
        multipliers += (1 - damping) * current.multipliers

        lengths = np.abs(step / local.scales).max(axis=1)
        lengths[(sides != current.sides).any(axis=1)] = np.inf
        is_done = lengths <= _STEP_TOLERANCE
        x = np.clip(current.x + step, bounds.lower[:size], bounds.upper[:size])
        after = KKTPoints(is_valid & is_done & is_minimum, x, multipliers, sides)
        return after, np.where(is_valid & ~is_done, lengths, 0.0)

    def _step_basis(self, local: "_SQPLinearization", residuals: Array) -> Array:
        """Return B such that B @ [1, w] meets the linearized equations, for any free step w."""
        B = np.zeros((len(residuals), len(self._scales), 1 + len(self._free)))
        B[:, self._free, 1:] = np.eye(len(self._free))
        rhs = self._jacobian.times(local.jacobian, B)[:, self._equations]
        rhs[..., 0] = residuals
        B[:, self._dependent] = -local.factors.solve(rhs)
        return B

    def _solve_adjoint(
        self, multipliers: Array, local: "_SQPLinearization", gradient: Array
    ) -> None:
        """Fill in the equations' multipliers, from stationarity in the dependent variables."""
        size, transposed = len(self._scales), self._jacobian.transposed
        L_x = transposed.times(local.jacobian, multipliers[:, size:, None])[..., 0]
        L_x += gradient + multipliers[:, :size]
        adjoints = local.factors.solve(L_x[:, self._dependent, None], transposed=True)
        multipliers[:, size + self._equations] = -adjoints[..., 0]


@dataclass(frozen=True)
class _SQPLinearization:
    """The variables' `scales`, the rows `g`, their `terms` and the scaled derivatives.

    The `factors` are those of the equations' Jacobian in the dependent variables.
    """

    is_valid: Array
    scales: Array
    g: Array
    terms: Array
    gradient: Array
    jacobian: Array
    factors: SubmatrixFactors
    hessian: Array


@dataclass(frozen=True)
class _Bounds:
    """The bounds of the variables and then the rows. `indices` are those of the inequalities."""

    lower: Array
    upper: Array
    indices: Array
