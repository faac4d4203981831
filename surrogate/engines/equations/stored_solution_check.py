"""A residual and KKT check of stored solutions against a model's present equations."""

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate._caching import cached_property
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.solutions import Solutions
from surrogate.numerics.evaluation import casadi_lock, evaluate
from surrogate.numerics.linalg.factorization import NullSpaceProjection, SingularError

# Both are relative to the scale of a row's terms. The first is a little above what a converged
# point leaves. Derivatives get more room, since a Callback's may be finite differences.
_VALUE_TOLERANCE = 3e-9
_DERIVATIVE_TOLERANCE = 1e-6
_SAME_BRANCH = 1e-6  # of a signal's scale
# The kinds of CasADi function that are serialized with all that they compute.
_SELF_CONTAINED = {"SXFunction", "MXFunction", "Map", "LinearInterpolant", "BSplineInterpolant"}


def equations_fingerprint(equations: Equations) -> bytes:
    """Return a fingerprint without the nominal optimum, whose last bits vary between machines."""
    return equations.function.serialize().encode() + equations.layout.fingerprint()


def has_external_calls(equations: Equations) -> bool:
    """Return whether the model can change unseen, as inside a Callback or a compiled library."""
    called = equations.function.find_functions()
    return any(function.class_name() not in _SELF_CONTAINED for function in called)


class SolutionCheck:
    """A residual and KKT check of stored solutions.

    In its methods, `rows` define the controlled variables. None means that the solutions are
    optima.
    """

    def __init__(self, engine: EquationEngine) -> None:
        self._engine, self._equations = engine, engine.equations
        layout = engine.layout
        self._size, self._states = engine.equations.size, len(layout.states)
        self._variables = self._size + len(layout.disturbances)

    def is_on_branch(self, rows: Array | None, solutions: Solutions) -> bool:
        """Return whether solving again reproduces the solution nearest to the nominal optimum.

        The same equations with other guesses can have another branch of solutions, all of which
        would pass `confirms`. Branches may meet, but they are apart near the nominal point.
        """
        engine, nominal = self._engine, self._engine.nominal
        distances = np.abs((solutions.values - nominal.values) / nominal.scales)
        k = int(distances[:, self._size : self._variables].sum(axis=1).argmin())
        point = solutions.points[[k]]
        again = engine.optimize(point) if rows is None else engine.solve_at_setpoints(rows, point)
        allowed = _SAME_BRANCH * np.maximum(nominal.scales, np.abs(solutions.values[k]))
        return bool((np.abs(again.values[0] - solutions.values[k]) <= allowed).all())

    def confirms(self, rows: Array | None, solutions: Solutions) -> bool:
        """Return whether all `solutions` and their gradients satisfy the present equations.

        The `solutions` must not include a failed point.
        """
        with casadi_lock(), np.errstate(all="ignore"):
            return self._confirms(rows, solutions)

    def _confirms(self, rows: Array | None, solutions: Solutions) -> bool:
        values, count = solutions.values, len(solutions)
        x, disturbances = values[:, : self._variables], self._variables - self._size
        scales = np.maximum(self._engine.nominal.scales, np.abs(values))
        results, nonzeros = evaluate(self._linearized, x)
        jacobian = _block_diagonal(self._linearized.sparsity_out(1), nonzeros)
        # The scale of each equation's and each signal's terms. An infinite derivative is ignored.
        terms = (abs(jacobian) @ scales[:, : self._variables].ravel()).reshape(count, -1)
        terms = np.maximum(positive_or(terms, 0.0), np.c_[np.zeros((count, self._states)), scales])
        controlled = np.zeros((0, values.shape[1])) if rows is None else rows
        # A point is these combinations of signals: the disturbances, then the controlled variables.
        selection = np.vstack([np.eye(disturbances, values.shape[1], self._size), controlled])
        point_scales = scales @ np.abs(selection).T

        def agrees(computed: Array, signals: Array, points: Array, tolerance: Array) -> bool:
            expected = np.c_[np.zeros((count, self._states)), signals]
            return bool(
                (np.abs(computed - expected) <= tolerance * terms).all()
                and (np.abs(signals @ selection.T - points) <= tolerance * point_scales).all()
            )

        if not agrees(results, values, solutions.points, np.array(_VALUE_TOLERANCE)):
            return False
        directions = []
        gradients = np.zeros((0, 0, 0)) if solutions.gradients is None else solutions.gradients
        for k, derivatives in enumerate(np.moveaxis(gradients, 2, 0)):
            length = np.abs(derivatives / scales).max(axis=1, keepdims=True)
            directions.append(derivatives[:, : self._variables] / length)
            changes = (jacobian @ derivatives[:, : self._variables].ravel()).reshape(count, -1)
            if not agrees(
                changes, derivatives, np.eye(len(selection))[k], _DERIVATIVE_TOLERANCE * length
            ):
                return False
        if rows is not None or not self._engine.layout.inputs:
            return True
        return self._are_stationary(solutions, jacobian, scales[:, : self._variables], directions)

    def _are_stationary(
        self,
        solutions: Solutions,
        jacobian: sparse.csr_array,
        scales: Array,
        directions: list[Array],
    ) -> bool:
        """Return whether each point meets the KKT conditions, also along the `directions`."""
        layout, count, x = (
            self._engine.layout,
            len(solutions),
            solutions.values[:, : self._variables],
        )
        height = self._states + layout.signal_count
        active = np.zeros((count, len(layout.limits)), dtype=bool)
        for i, limits in enumerate(solutions.active):
            if max(limits, default=-1) >= len(layout.limits):
                return False
            active[i, list(limits)] = True
        margins = (
            layout.margins(solutions.values) / self._engine.nominal.scales[layout.limit_columns]
        )
        if (np.where(active, np.abs(margins), margins) > 10 * _VALUE_TOLERANCE).any():
            return False

        # All points at once, as one block-diagonal system in the scaled z.
        is_z = np.tile(np.arange(self._variables) < self._size, count)
        scale = scales[:, : self._size]
        scaled = (jacobian[:, is_z] * scale.ravel()).tocsr()
        signs = np.zeros((count, height))
        point, limit = np.nonzero(active)
        signs[point, self._states + layout.limit_columns[limit]] = layout.limit_signs[limit]
        active_rows = np.flatnonzero((signs != 0) | (np.arange(height) < self._states))
        row_norms = positive_or(abs(scaled[active_rows]).sum(axis=1))
        try:
            projection = NullSpaceProjection(
                sparse.diags_array(1 / row_norms) @ scaled[active_rows]
            )
        except SingularError:
            return False

        def project(vectors: Array) -> tuple[Array, Array]:
            residual, multipliers = projection(vectors.ravel())
            return residual.reshape(vectors.shape), multipliers

        weights = np.zeros((count, height))
        weights[:, self._states + (layout.cost or 0)] = 1.0
        gradient = (scaled.T @ weights.ravel()).reshape(count, -1)
        residual, coefficients = project(gradient)
        weights.flat[active_rows] -= coefficients / row_norms  # now the Lagrangian's multipliers

        def hessian_times(direction: Array) -> Array:
            return (
                evaluate(self._hessian_product, x, weights, direction)[0][:, : self._size] * scale
            )

        # The gradient vanishes at an unconstrained optimum, so it is compared with its change over
        # a long step.
        typical = hessian_times(scales * np.random.default_rng(0).uniform(0.5, 1, self._variables))
        gradient_scale = (np.abs(gradient) + np.abs(typical)).max(axis=1, keepdims=True)
        signed_duals = np.zeros((count, height))
        signed_duals.flat[active_rows] = coefficients
        return bool(
            (np.abs(residual) <= 10 * _VALUE_TOLERANCE * gradient_scale).all()
            and (signs * signed_duals <= _DERIVATIVE_TOLERANCE * gradient_scale).all()
            and all(
                (
                    np.abs(project(hessian_times(m))[0]) <= _DERIVATIVE_TOLERANCE * gradient_scale
                ).all()
                for m in directions
            )
        )

    @cached_property
    def _symbols(self) -> tuple[ca.SX, ca.SX]:
        """All variables, and the equations followed by the signals."""
        equations = self._equations
        return ca.vertcat(equations.z, equations.d), ca.vertcat(equations.g, equations.s)

    @cached_property
    def _linearized(self) -> ca.Function:
        x, results = self._symbols
        return ca.Function("linearized", [x], [ca.densify(results), ca.jacobian(results, x)])

    @cached_property
    def _hessian_product(self) -> ca.Function:
        """The Hessian of a weighted sum of the results, times a direction."""
        x, results = self._symbols
        weights, direction = ca.SX.sym("weight", results.numel()), ca.SX.sym("direction", x.numel())
        # Other signals have no weight, but zero times an infinite derivative would be NaN.
        layout = self._engine.layout
        signals = {layout.cost or 0, *layout.limit_columns.tolist()}
        used = [*range(self._states), *(self._states + column for column in signals)]
        change = ca.jtimes(ca.gradient(ca.dot(weights[used], results[used]), x), x, direction)
        return ca.Function("hessian_product", [x, weights, direction], [ca.densify(change)])


def _block_diagonal(pattern: ca.Sparsity, nonzeros: Array) -> sparse.csr_array:
    """Return a matrix with one diagonal block for each row of `nonzeros`."""
    (height, width), blocks = pattern.shape, np.arange(len(nonzeros))[:, None]
    rows, columns = (np.array(indices, dtype=int) for indices in pattern.get_triplet())
    positions = (blocks * height + rows).ravel(), (blocks * width + columns).ravel()
    shape = len(nonzeros) * height, len(nonzeros) * width
    return sparse.csr_array((nonzeros.ravel(), positions), shape=shape)
