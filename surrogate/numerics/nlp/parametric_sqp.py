"""A program's optimum for other parameters, by Newton's method from one that is known.

This is reduced-space SQP with exact Hessians (Biegler, Nonlinear Programming, section 6.2). The
equations are eliminated, which leaves a quadratic program in the few free variables, and that also
finds the limits that begin or cease to bind. Many points move at once, each step being a few NumPy
calls for all of them. There is no line search. A point that does not end at a confirmed minimum is
marked, and its caller turns to Ipopt.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from surrogate._arrays import Array, positive_or
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.linalg.factorization import SingularError, null_basis
from surrogate.numerics.linalg.sparsity import Pattern, Square
from surrogate.numerics.nlp.batched_qp import SmallQps, convexified, solve_qps
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.nlp.problem import Functions, Instance, Range
from surrogate.numerics.scaling import row_scales, scales_at_optimum, zero_thresholds

_MOST_ITERATIONS = 15
_LAST_STEP = 1e-5  # of each size; the error after such a step is about its square
_SHORT_STEP = 3e-3  # after one of these the Hessian is kept
_SETTLED = 1e-11  # a slope of the objective, by size, that is only round-off
_FEASIBLE = 1e-8  # of a row's terms
_LONGEST_STEP = 0.5  # of a free variable's size
_NUMBERS_AT_ONCE = 300_000  # nonzeros of the Jacobians; this limits the memory


@dataclass(frozen=True)
class KKTPoints:
    """One row for each point. `multipliers` and `sides` cover the variables and then the rows.

    A side is 1 where the upper limit binds, -1 for the lower, and 0 otherwise or in an equation.
    """

    ok: Array
    x: Array
    multipliers: Array
    sides: Array

    def __getitem__(self, rows: Array | slice) -> "KKTPoints":
        parts = self.ok, self.x, self.multipliers, self.sides
        return KKTPoints(*(part[rows].copy() for part in parts))

    def __setitem__(self, rows: Array | slice, other: "KKTPoints") -> None:
        self.ok[rows], self.x[rows] = other.ok, other.x
        self.multipliers[rows], self.sides[rows] = other.multipliers, other.sides


def as_kkt_points(found: NLPSolution, g_range: Range) -> KKTPoints:
    """Ipopt's answer, without the multipliers that its barrier leaves on idle limits."""
    is_equation = np.r_[np.zeros(len(found.x), dtype=bool), np.equal(*g_range)]
    sides = np.where(is_equation, 0, np.sign(np.r_[found.pressure_x, found.pressure_g]))
    multipliers = np.r_[found.bound_multipliers, found.multipliers] * (is_equation | (sides != 0))
    return KKTPoints(
        np.array([found.ok]), found.x[None], multipliers[None], sides[None].astype(int)
    )


class ParametricSQP:
    """Its scales, and its choice of free variables, are those at the optimum x of `instance`.

    Raises SingularError if the equations are not independent there.
    """

    def __init__(self, functions: Functions, instance: Instance, x: Array, scale: Array) -> None:
        self._functions = functions
        local, size = functions.linearize(x, instance.parameters), len(x)
        self._is_equation = np.equal(*instance.g_range)
        self._equations = np.flatnonzero(self._is_equation)
        if len(self._equations) > size:
            raise SingularError
        self._least_sizes = zero_thresholds(scale)
        self._sizes = scales_at_optimum(x, *instance.x_range, scale)
        self._row_sizes = row_scales(local.jacobian, self._sizes)
        # Too large a size would make every slope look flat, so only real values count here.
        own = functions.curvature(x, instance.parameters, np.zeros(len(local.g)))
        terms = np.abs(local.gradient) + abs(own) @ np.abs(x)
        self._cost_size = float(positive_or(terms @ np.maximum(np.abs(x), self._least_sizes)))

        moves = null_basis(local.jacobian[self._equations], self._sizes) / self._sizes[:, None]
        pivots = linalg.qr(moves.T, mode="r", pivoting=True)[1] if moves.size else np.arange(size)
        self._free = np.sort(pivots[: moves.shape[1]])
        self._jacobian = Pattern.of(functions.derivatives.sparsity_out(2))
        self._hessian = Pattern.of(functions.derivatives.sparsity_out(3))
        self._dependent = np.setdiff1d(pivots, self._free)
        self._jacobian_scales = (
            self._sizes[self._jacobian.columns] / self._row_sizes[self._jacobian.rows]
        )
        pairs = self._sizes[self._hessian.rows] * self._sizes[self._hessian.columns]
        self._hessian_scales = pairs / self._cost_size
        reference = local.jacobian.data * self._jacobian_scales
        self._forward = Square(self._jacobian, self._equations, self._dependent, reference)
        self._adjoint = Square(
            self._jacobian.transposed, self._dependent, self._equations, reference
        )

    def suits(self, g_range: Range) -> bool:
        return bool((np.equal(*g_range) == self._is_equation).all())

    def follow(
        self, starts: KKTPoints, parameters: Array, x_range: Range, g_range: Range
    ) -> KKTPoints:
        """An optimum for each row of `parameters`, from the same row of `starts`."""
        found, count = starts[:], max(1, _NUMBERS_AT_ONCE // max(1, len(self._jacobian.rows)))
        lower, upper = (np.concatenate(ends) for ends in zip(x_range, g_range))
        is_limit = np.isfinite(lower) | np.isfinite(upper)
        is_limit[len(self._sizes) + self._equations] = False
        limits = _Limits(lower, upper, np.flatnonzero(is_limit))
        found.sides[~np.isfinite(np.where(found.sides > 0, upper, lower)) | ~is_limit] = 0
        np.clip(found.x, *x_range, out=found.x)
        with np.errstate(all="ignore"):
            for first in range(0, len(parameters), count):
                part = slice(first, first + count)
                found[part] = self._converge(found[part], parameters[part], limits)
        return found

    def _converge(self, found: KKTPoints, parameters: Array, limits: "_Limits") -> KKTPoints:
        count, size = found.x.shape
        todo, lengths = np.arange(count), np.full(count, np.inf)
        terms = np.zeros((count, len(self._row_sizes)))
        hessians = np.zeros((count, len(self._hessian.rows)))
        for _ in range(_MOST_ITERATIONS):
            now = found[todo]
            local = self._linearize(now, parameters[todo], hessians[todo], lengths[todo])
            terms[todo], hessians[todo] = local.terms, local.hessian
            found[todo], lengths[todo] = self._step(now, local, limits)
            todo = todo[lengths[todo] > 0]
            if not todo.size:
                break
        (g,) = evaluate(self._functions.rows, found.x, parameters)
        excess = np.abs(g - np.clip(g, limits.lower[size:], limits.upper[size:]))
        found.ok[:] &= (excess <= _FEASIBLE * terms).all(axis=1)
        return found

    def _linearize(
        self, now: KKTPoints, parameters: Array, hessians: Array, lengths: Array
    ) -> "_Local":
        """The `hessians` are kept where the last step's `lengths` were short."""
        count, size = now.x.shape
        gradient, g = np.empty((count, size)), np.empty((count, len(self._row_sizes)))
        jacobian = np.empty((count, len(self._jacobian.rows)))
        if (far := np.flatnonzero(lengths > _SHORT_STEP)).size:
            given = now.x[far], parameters[far], np.ones((len(far), 1)), now.multipliers[far, size:]
            gradient[far], g[far], jacobian[far], bends = evaluate(
                self._functions.derivatives, *given
            )
            hessians[far] = bends * self._hessian_scales
        if (near := np.flatnonzero(lengths <= _SHORT_STEP)).size:
            gradient[near] = evaluate(self._functions.gradient, now.x[near], parameters[near])[1]
            g[near], jacobian[near] = evaluate(
                self._functions.jacobian, now.x[near], parameters[near]
            )
        is_sound = np.isfinite(sum(part.sum(axis=1) for part in (gradient, g, jacobian, hessians)))
        for part in (gradient, g, jacobian, hessians):
            part[~is_sound] = 0.0
        sizes = np.maximum(np.abs(now.x), self._least_sizes)
        return _Local(
            is_sound=is_sound,
            sizes=sizes,
            g=g,
            terms=self._jacobian.times(np.abs(jacobian), sizes[..., None])[..., 0] + np.abs(g),
            gradient=gradient * self._sizes / self._cost_size,
            jacobian=jacobian * self._jacobian_scales,
            hessian=hessians,
        )

    def _step(self, now: KKTPoints, local: "_Local", limits: "_Limits") -> tuple[KKTPoints, Array]:
        """The next points, and the length of each step. That is zero if no other is to follow."""
        size, at = len(self._sizes), limits.places
        scales = np.concatenate([self._sizes, self._row_sizes])
        misses = ((local.g - limits.lower[size:]) / self._row_sizes)[:, self._equations]
        moves = self._moves(local, misses)
        is_sound = local.is_sound & np.isfinite(moves).all(axis=(1, 2))
        moves[~is_sound] = 0.0

        of_rows = self._jacobian.times(local.jacobian, moves)
        effects = np.concatenate([moves, of_rows], axis=1)[:, at]
        values = np.hstack([now.x, local.g])[:, at] / scales[at] + effects[..., 0]
        bends, basis = self._hessian.times(local.hessian, moves), moves[..., 1:].transpose(0, 2, 1)
        reduced = SmallQps(
            curvature=basis @ bends[..., 1:],
            gradient=(basis @ (local.gradient + bends[..., 0])[..., None])[..., 0],
            normals=effects[..., 1:],
            lower=limits.lower[at] / scales[at] - values,
            upper=limits.upper[at] / scales[at] - values,
        )
        convex, is_minimum = convexified(reduced, now.sides[:, at])
        answers = solve_qps(convex, now.sides[:, at])
        is_sound &= answers.ok

        w = np.where(is_sound[:, None], answers.w, 0.0)
        own_sizes = np.maximum(local.sizes[:, self._free] / self._sizes[self._free], 1.0)
        excess = np.abs(w / own_sizes).max(axis=1, initial=0.0, keepdims=True) / _LONGEST_STEP
        slopes = np.abs(convex.curvature @ w[..., None]).max(axis=(1, 2), initial=0.0)
        w[slopes < _SETTLED] = 0.0  # along a flat optimum it would be round-off over round-off
        mixture = np.column_stack([np.ones(len(w)), w / np.maximum(excess, 1.0)])[..., None]
        step = (moves @ mixture)[..., 0] * self._sizes

        multipliers, sides = np.zeros_like(now.multipliers), np.zeros_like(now.sides)
        multipliers[:, at], sides[:, at] = answers.multipliers, answers.sides
        self._balance(multipliers, local, local.gradient + (bends @ mixture)[..., 0])
        multipliers *= self._cost_size / scales

        lengths = np.abs(step / local.sizes).max(axis=1)
        lengths[(sides != now.sides).any(axis=1)] = np.inf
        is_done = lengths <= _LAST_STEP
        x = np.clip(now.x + step, limits.lower[:size], limits.upper[:size])
        after = KKTPoints(is_sound & is_done & is_minimum, x, multipliers, sides)
        return after, np.where(is_sound & ~is_done, lengths, 0.0)

    def _moves(self, local: "_Local", misses: Array) -> Array:
        """A step that meets the equations is moves @ [1, w], where w moves the free variables."""
        moves = np.zeros((len(misses), len(self._sizes), 1 + len(self._free)))
        moves[:, self._free, 1:] = np.eye(len(self._free))
        sides = self._jacobian.times(local.jacobian, moves)[:, self._equations]
        sides[..., 0] = misses
        moves[:, self._dependent] = -self._forward.solve(local.jacobian, sides)
        return moves

    def _balance(self, multipliers: Array, local: "_Local", gradient: Array) -> None:
        """Fill in the equations' multipliers, which cancel all pulls on what they determine."""
        size, transposed = len(self._sizes), self._jacobian.transposed
        pulls = transposed.times(local.jacobian, multipliers[:, size:, None])[..., 0]
        pulls += gradient + multipliers[:, :size]
        found = self._adjoint.solve(local.jacobian, pulls[:, self._dependent, None])
        multipliers[:, size + self._equations] = -found[..., 0]


@dataclass(frozen=True)
class _Local:
    """At some points: the variables' `sizes`, the rows `g` and the size of their `terms`, and the
    derivatives in the follower's scales."""

    is_sound: Array
    sizes: Array
    g: Array
    terms: Array
    gradient: Array
    jacobian: Array
    hessian: Array


@dataclass(frozen=True)
class _Limits:
    """Of the variables and then the rows. `places` are those that are not equations or open."""

    lower: Array
    upper: Array
    places: Array
