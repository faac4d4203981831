"""Whether solutions found earlier are solutions of a model's equations as they are now."""

from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.solutions import Solutions
from surrogate.numerics.evaluation import evaluate, exclusive
from surrogate.numerics.linalg.factorization import Projection, SingularError

# Both are shares of the size of a row's terms. The first is a little above what a converged point
# leaves. Derivatives get more room, since a Callback's may be finite differences.
_VALUE_TOLERANCE = 3e-9
_SLOPE_TOLERANCE = 1e-6
_SAME_BRANCH = 1e-6  # of a signal's size
# The kinds of CasADi function that are serialized with all that they compute.
_SELF_CONTAINED = {"SXFunction", "MXFunction", "Map", "LinearInterpolant", "BSplineInterpolant"}


def family_of(equations: Equations) -> bytes:
    """A fingerprint without the nominal optimum, whose last bits vary between machines."""
    return equations.function.serialize().encode() + equations.layout.fingerprint()


def calls_outside(equations: Equations) -> bool:
    """Whether the model can change unseen, as inside a Callback or a compiled library."""
    called = equations.function.find_functions()
    return any(function.class_name() not in _SELF_CONTAINED for function in called)


class SolutionCheck:
    """Checks by evaluation, without solving. `rows` are the held signals, or None for optima."""

    def __init__(self, engine: EquationEngine) -> None:
        self._engine, self._equations = engine, engine.equations
        layout = engine.layout
        self._size, self._states = engine.equations.size, len(layout.states)
        self._variables = self._size + len(layout.disturbances)

    def is_on_branch(self, rows: Array | None, found: Solutions) -> bool:
        """Whether solving again gives the solution that lies nearest to the nominal optimum.

        The same equations with other guesses can have another branch of solutions, all of which
        would pass `confirms`. Branches may meet, but they are apart near the nominal point.
        """
        engine, nominal = self._engine, self._engine.nominal
        distances = np.abs((found.values - nominal.values) / nominal.scales)
        k = int(distances[:, self._size : self._variables].sum(axis=1).argmin())
        point = found.points[[k]]
        again = engine.optimize(point) if rows is None else engine.hold(rows, point)
        allowed = _SAME_BRANCH * np.maximum(nominal.scales, np.abs(found.values[k]))
        return bool((np.abs(again.values[0] - found.values[k]) <= allowed).all())

    def confirms(self, rows: Array | None, found: Solutions) -> bool:
        """Whether every one of `found` is right, with its gradients. None may be a failure."""
        with exclusive(), np.errstate(all="ignore"):
            return self._confirms(rows, found)

    def _confirms(self, rows: Array | None, found: Solutions) -> bool:
        values, count = found.values, len(found)
        x, disturbances = values[:, : self._variables], self._variables - self._size
        sizes = np.maximum(self._engine.nominal.scales, np.abs(values))
        results, nonzeros = evaluate(self._linearized, x)
        jacobian = _block_diagonal(self._linearized.sparsity_out(1), nonzeros)
        # The size of each equation's and each signal's terms. An infinite slope says nothing.
        terms = (abs(jacobian) @ sizes[:, : self._variables].ravel()).reshape(count, -1)
        terms = np.maximum(positive_or(terms, 0.0), np.c_[np.zeros((count, self._states)), sizes])
        held = np.zeros((0, values.shape[1])) if rows is None else rows
        # A point is these combinations of signals: the disturbances, then what is held.
        picks = np.vstack([np.eye(disturbances, values.shape[1], self._size), held])
        point_sizes = sizes @ np.abs(picks).T

        def agrees(computed: Array, signals: Array, points: Array, tolerance: Array) -> bool:
            expected = np.c_[np.zeros((count, self._states)), signals]
            return bool(
                (np.abs(computed - expected) <= tolerance * terms).all()
                and (np.abs(signals @ picks.T - points) <= tolerance * point_sizes).all()
            )

        if not agrees(results, values, found.points, np.array(_VALUE_TOLERANCE)):
            return False
        moves = []
        gradients = np.zeros((0, 0, 0)) if found.gradients is None else found.gradients
        for k, slopes in enumerate(np.moveaxis(gradients, 2, 0)):
            length = np.abs(slopes / sizes).max(axis=1, keepdims=True)
            moves.append(slopes[:, : self._variables] / length)
            changes = (jacobian @ slopes[:, : self._variables].ravel()).reshape(count, -1)
            if not agrees(changes, slopes, np.eye(len(picks))[k], _SLOPE_TOLERANCE * length):
                return False
        if rows is not None or not self._engine.layout.inputs:
            return True
        return self._are_stationary(found, jacobian, sizes[:, : self._variables], moves)

    def _are_stationary(
        self, found: Solutions, jacobian: sparse.csr_array, sizes: Array, moves: list[Array]
    ) -> bool:
        """Whether each point is an optimum within its limits, and stays one along `moves`."""
        layout, count, x = self._engine.layout, len(found), found.values[:, : self._variables]
        height = self._states + layout.width
        active = np.zeros((count, len(layout.limits)), dtype=bool)
        for i, limits in enumerate(found.active):
            if max(limits, default=-1) >= len(layout.limits):
                return False
            active[i, list(limits)] = True
        margins = layout.margins(found.values) / self._engine.nominal.scales[layout.limit_columns]
        if (np.where(active, np.abs(margins), margins) > 10 * _VALUE_TOLERANCE).any():
            return False

        # All points at once, as one block-diagonal system in the scaled z.
        is_z = np.tile(np.arange(self._variables) < self._size, count)
        scale = sizes[:, : self._size]
        scaled = (jacobian[:, is_z] * scale.ravel()).tocsr()
        signs = np.zeros((count, height))
        point, limit = np.nonzero(active)
        signs[point, self._states + layout.limit_columns[limit]] = layout.limit_signs[limit]
        binding = np.flatnonzero((signs != 0) | (np.arange(height) < self._states))
        lengths = positive_or(abs(scaled[binding]).sum(axis=1))
        try:
            projection = Projection(sparse.diags_array(1 / lengths) @ scaled[binding])
        except SingularError:
            return False

        def project(vectors: Array) -> tuple[Array, Array]:
            left_over, multipliers = projection(vectors.ravel())
            return left_over.reshape(vectors.shape), multipliers

        weights = np.zeros((count, height))
        weights[:, self._states + (layout.cost or 0)] = 1.0
        slope = (scaled.T @ weights.ravel()).reshape(count, -1)
        left_over, shares = project(slope)
        weights.flat[binding] -= shares / lengths  # now the Lagrangian's multipliers

        def bend(move: Array) -> Array:
            return evaluate(self._curvature, x, weights, move)[0][:, : self._size] * scale

        # The slope vanishes at a free optimum, so it is judged beside its change over a long move.
        typical = bend(sizes * np.random.default_rng(0).uniform(0.5, 1, self._variables))
        size = (np.abs(slope) + np.abs(typical)).max(axis=1, keepdims=True)
        pulls = np.zeros((count, height))
        pulls.flat[binding] = shares
        return bool(
            (np.abs(left_over) <= 10 * _VALUE_TOLERANCE * size).all()
            and (signs * pulls <= _SLOPE_TOLERANCE * size).all()
            and all((np.abs(project(bend(m))[0]) <= _SLOPE_TOLERANCE * size).all() for m in moves)
        )

    @cached_property
    def _symbols(self) -> tuple[ca.SX, ca.SX]:
        """All variables, and the equations followed by the signals."""
        equations = self._equations
        return ca.vertcat(equations.z, equations.d), ca.vertcat(equations.g, equations.s)

    @cached_property
    def _linearized(self) -> ca.Function:
        x, results = self._symbols
        return ca.Function("audit", [x], [ca.densify(results), ca.jacobian(results, x)])

    @cached_property
    def _curvature(self) -> ca.Function:
        """The Hessian of a weighted sum of the results, times a move."""
        x, results = self._symbols
        weights, move = ca.SX.sym("weight", results.numel()), ca.SX.sym("move", x.numel())
        # Other signals have no weight, but zero times an infinite derivative would be NaN.
        layout = self._engine.layout
        signals = {layout.cost or 0, *layout.limit_columns.tolist()}
        used = [*range(self._states), *(self._states + column for column in signals)]
        change = ca.jtimes(ca.gradient(ca.dot(weights[used], results[used]), x), x, move)
        return ca.Function("curvature", [x, weights, move], [ca.densify(change)])


def _block_diagonal(pattern: ca.Sparsity, nonzeros: Array) -> sparse.csr_array:
    """One block for each row of `nonzeros`."""
    (height, width), blocks = pattern.shape, np.arange(len(nonzeros))[:, None]
    rows, columns = (np.array(indices, dtype=int) for indices in pattern.get_triplet())
    places = (blocks * height + rows).ravel(), (blocks * width + columns).ravel()
    shape = len(nonzeros) * height, len(nonzeros) * width
    return sparse.csr_array((nonzeros.ravel(), places), shape=shape)
