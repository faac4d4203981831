"""A square parametric system R(z, p) = 0, with its scaling and batched LU factors."""

import copy

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.numerics.evaluation import evaluate, evaluate_sparse
from surrogate.numerics.linalg.batched_lu import BatchedLU, LUPlan
from surrogate.numerics.linalg.factorization import ScaledLU
from surrogate.numerics.scaling import row_scales

_MAX_CSE_UNKNOWNS = 500  # unknowns: the search for common terms grows faster than the model
_ZERO_FRACTION = 1e-7  # of an unknown's response to the perturbations
# Steps of 1e-8 of a scale count as converged, and must stay above round-off. A larger fraction of
# the error bound would let an ill-conditioned model pass for solved too early.
_ERROR_BOUND_FRACTION = 1e-7
_MIN_SCALE = 1e-30  # Newton's method leaves less than this of a value that is zero


class ParametricSystem:
    """A square system R(z, p) = 0, whose scaling and pivot order are fixed at a reference point.

    `parameter_scales` are the expected changes of p. Only the first `primal` unknowns count in step
    lengths; the rest are multipliers. Each row of `perturbations` is a right-hand side for which
    the linearized system is solved at every solution. Changes far below `min_scales` do not matter.
    """

    def __init__(
        self,
        symbols: tuple[ca.SX, ca.SX],
        residual: ca.SX,
        jacobian: ca.SX,
        reference: tuple[Array, Array],
        parameter_scales: Array,
        primal: int,
        perturbations: Array | None = None,
        min_scales: Array | float = 0.0,
    ) -> None:
        z, p = self.symbols = symbols
        self.residual = residual = ca.densify(residual)
        self.primal, self._parameter_scales, self._min_scales = primal, parameter_scales, min_scales
        self.perturbations = np.zeros((0, z.numel())) if perturbations is None else perturbations
        options = {"cse": z.numel() <= _MAX_CSE_UNKNOWNS}
        self._residual = ca.Function("r", [z, p], [residual], options)
        self._linearization = ca.Function("newton", [z, p], [residual, jacobian], options)
        self._R_p = ca.Function("R_p", [z, p], [ca.densify(ca.jacobian(residual, p))])
        self._set_reference(*reference)

    def _set_reference(self, z: Array, p: Array) -> None:
        matrix = evaluate_sparse(self._linearization, z, p)[1]
        R_p = self.parameter_jacobian(z[None], p[None])[0] * self._parameter_scales[:, None]
        scales = _scales_from_sensitivities(matrix, z, R_p, self.perturbations)
        self.scales: Array = np.maximum(scales, self._min_scales)
        self._row_scales = row_scales(matrix, self.scales)
        self._plan = LUPlan(matrix, self._row_scales, self.scales)

    def rescaled_at(
        self, z: Array, p: Array, parameter_scales: Array | None = None
    ) -> "ParametricSystem":
        """Return the same system with the scaling and pivot order of another reference point."""
        other = copy.copy(self)
        other._parameter_scales = (
            self._parameter_scales if parameter_scales is None else parameter_scales
        )
        other._set_reference(z, p)
        return other

    def residuals(self, z: Array, p: Array) -> Array:
        """Return R for each row of z and p."""
        return evaluate(self._residual, z, p)[0]

    def linearize(self, z: Array, p: Array) -> tuple[Array, BatchedLU]:
        """Return R and the LU factors of dR/dz, for each row of z and p."""
        residuals, nonzeros = evaluate(self._linearization, z, p)
        return residuals, self._plan.factor(nonzeros)

    def parameter_jacobian(self, z: Array, p: Array) -> Array:
        """Return dR/dp as (points, parameters, equations)."""
        return evaluate(self._R_p, z, p)[0].reshape(*p.shape, z.shape[1])

    def tangents(self, z: Array, p: Array) -> Array:
        """Return dz/dp as (points, unknowns, parameters)."""
        parts = [(z[rows], p[rows]) for rows in self.batches(len(z))]
        solved = [self.linearize(*part)[1].solve(-self.parameter_jacobian(*part)) for part in parts]
        return np.concatenate(solved).transpose(0, 2, 1)

    def batches(self, count: int) -> list[slice]:
        """Split `count` points into batches whose factors fit in memory."""
        return self._plan.batches(count)

    def is_negligible(self, residuals: Array, z: Array) -> Array:
        """Return whether each point's residuals are negligible beside the terms of their rows."""
        return self.relative_residual(residuals, z) <= SOLVE_ACCURACY

    def relative_residual(self, residuals: Array, z: Array) -> Array:
        """Return each point's largest residual, as a fraction of the terms of its row."""
        growth = np.maximum(1.0, np.abs(z / self.scales).max(axis=1))
        return np.asarray(np.abs(residuals / self._row_scales).max(axis=1) / growth)

    def step_length(self, steps: Array, z: Array) -> Array:
        """Return each step's largest relative change of any primal unknown."""
        n = self.primal
        return (np.abs(steps[:, :n]) / np.maximum(self.scales[:n], np.abs(z[:, :n]))).max(axis=1)


def _scales_from_sensitivities(
    matrix: sparse.csc_array, z: Array, R_p: Array, perturbations: Array
) -> Array:
    """Return each unknown's scale: its value, its expected change, or what round-off allows.

    Unlike the rules in `numerics.scaling`, this one solves with the Jacobian.
    """
    factors = ScaledLU(matrix, np.where(np.abs(z) > _MIN_SCALE, np.abs(z), 1.0))
    changes, responses = (
        np.abs(factors.solve(np.nan_to_num(rhs).T)).sum(axis=1) for rhs in (R_p, perturbations)
    )
    # A perturbation can move a flat optimum very far, so it only scales what is otherwise zero.
    scales = np.maximum(np.abs(z), changes)
    scales = np.where(scales < _ZERO_FRACTION * responses, responses, scales)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(z), 4))
    round_off = np.abs(factors.solve((abs(matrix) @ scales)[:, None] * signs)).max(axis=1)
    scales = np.maximum(scales, _ERROR_BOUND_FRACTION * round_off)
    return np.where(scales > _MIN_SCALE, scales, 1.0)
