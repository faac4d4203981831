"""Tensor-product B-splines on the unit cube, by interpolation or least squares.

The basis is a product of one B-spline basis an axis (de Boor, A Practical Guide to Splines, chapter
17). On a grid the fit therefore separates into small problems, one axis at a time. Scattered points
need one least-squares problem over all coefficients.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline
from scipy.linalg import cho_factor, cho_solve, eigvalsh
from scipy.sparse.linalg import splu

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.algebraic.formulation.form import Lift, Symbol
from surrogate.errors import InputError
from surrogate.fitting.regression.grids import apply_along_axis
from surrogate.fitting.regression.tensor_expansion import TensorExpansion

HIGHEST_DEGREE = 5
_MAX_SCATTERED_COEFFICIENTS = 5000  # the normal equations are dense
_DENSE_ADVANTAGE = 20  # a matrix product does about this many terms in the time of one looked up
_SITES_PER_FUNCTION = 50  # at which a basis is made orthonormal
_MAX_DENSE_SITES = 100
_BLOCK_POINTS = 2000  # bounds the memory of the design matrix
_MIN_EIGENVALUE = 1e-10  # of the largest; below it, a coefficient is left to round-off


@dataclass(frozen=True, eq=False)
class Spline(TensorExpansion):
    """A tensor-product B-spline. `coefficients` has a dimension for each axis, then the outputs."""

    knots: tuple[Array, ...]
    degrees: tuple[int, ...]
    coefficients: Array

    def terms(self) -> tuple[Array, Array]:
        *shape, outputs = self.coefficients.shape
        return np.indices(shape).reshape(len(shape), -1).T, self.coefficients.reshape(-1, outputs)

    @cached_property
    def _bases(self) -> list[BSpline]:
        return [_basis(knots, degree) for knots, degree in zip(self.knots, self.degrees)]

    def basis(self, axis: int, t: Array, order: int) -> Array:
        return np.ascontiguousarray(self._bases[axis](t, order).T)

    def evaluate(self, t: Array, orders: Sequence[int] | None = None) -> Array:
        support = math.prod(degree + 1 for degree in self.degrees)
        if math.prod(self.coefficients.shape[:-1]) <= _DENSE_ADVANTAGE * support:
            return super().evaluate(t, orders)
        # With many knots most products are zero, and visiting only the others is cheaper.
        return np.asarray(NdBSpline(self.knots, self.coefficients, self.degrees)(t, nu=orders))

    def symbolic_basis(self, axis: int, t: Symbol, absolute: Lift, lift: Lift) -> list[Symbol]:
        """Return each B-spline as its first polynomial piece plus a truncated power at each knot.

        The argument stops at the end of the function's support. Past it the powers would have to
        cancel, which loses digits when there are many knots.
        """
        knots, degree = self.knots[axis], self.degrees[axis]
        basis = self._bases[axis]
        breakpoints = np.unique(knots)
        taylor = [basis(0.0, order) / math.factorial(order) for order in range(degree + 1)]
        top = basis((breakpoints[:-1] + breakpoints[1:]) / 2, degree) / math.factorial(degree)
        jumps = np.diff(top, axis=0)
        functions = []
        for i in range(top.shape[1]):
            start, end = float(knots[i]), float(knots[i + degree + 1])
            x = t if end == 1 else (t + end - absolute(t - end)) / 2  # min(t, end)
            value: Symbol = 0.0
            if start == 0:
                for row in reversed(taylor):
                    value = value * x + float(row[i])
            for knot, jump in zip(breakpoints[1:-1].tolist(), jumps[:, i].tolist()):
                if start <= knot < end:
                    ramp = (x - knot + absolute(x - knot)) / 2  # max(x - knot, 0)
                    value = value + jump * ramp**degree
            functions.append(lift(value))
        return functions


def _basis(knots: Array, degree: int) -> BSpline:
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def require_points(names: Sequence[str], counts: Sequence[int], degrees: Sequence[int]) -> None:
    """Raise InputError unless each axis has a valid degree, and more points than that degree."""
    for name, count, degree in zip(names, counts, degrees):
        if not 1 <= degree <= HIGHEST_DEGREE:
            raise InputError(
                f"The spline degree on {name!r} is {degree}; choose 1 to {HIGHEST_DEGREE}."
            )
        if count <= degree:
            raise InputError(
                f"The axis {name!r} has {count} points, but degree {degree} needs at least "
                f"{degree + 1}. Add points or lower the degree."
            )


def require_scattered_points(points: int, counts: Sequence[int]) -> None:
    """Raise InputError if there are too many coefficients for a fit to scattered points."""
    needed = math.prod(counts)
    if points < needed or needed > _MAX_SCATTERED_COEFFICIENTS:
        raise InputError(
            f"A spline with {needed} coefficients cannot be fitted to {points} scattered points: "
            f"it needs as many points, and at most {_MAX_SCATTERED_COEFFICIENTS} coefficients. "
            "Add points, lower the degree, or use fit='polynomial'."
        )


def _knots(sites: Array, degree: int, count: int) -> Array:
    """Return not-a-knot knots for `count` coefficients, following the density of the sites."""
    thinned = np.interp(np.linspace(0, len(sites) - 1, count), np.arange(len(sites)), sites)
    inner = make_interp_spline(thinned, np.zeros(count), degree).t[degree + 1 : -degree - 1]
    return np.r_[np.zeros(degree + 1), inner, np.ones(degree + 1)]


def fit_grid(
    levels: Sequence[Array], values: Array, degrees: Sequence[int], counts: Sequence[int]
) -> Spline:
    """Fit one axis at a time: interpolation if `counts` equals the levels, else least squares."""
    coefficients = values.reshape(*(len(sites) for sites in levels), -1)
    knots = tuple(map(_knots, levels, degrees, counts))
    for axis, (sites, degree) in enumerate(zip(levels, degrees)):
        coefficients = apply_along_axis(
            _line_solver(sites, knots[axis], degree), coefficients, axis
        )
    return Spline(knots, tuple(degrees), np.ascontiguousarray(coefficients))


def _line_solver(sites: Array, knots: Array, degree: int) -> Callable[[Array], Array]:
    """Return a function from columns of values at the sites to B-spline coefficients.

    Few B-splines are nonzero at each site, so on a long axis sparse factors keep the cost linear.
    """
    if len(sites) <= _MAX_DENSE_SITES:
        return np.linalg.pinv(_basis(knots, degree)(sites)).dot
    design = BSpline.design_matrix(sites, knots, degree, extrapolate=True).tocsc()
    if design.shape[0] == design.shape[1]:
        return splu(design).solve
    factors = splu((design.T @ design).tocsc())
    return lambda columns: factors.solve(design.T @ columns)


def fit_scattered(t: Array, values: Array, degrees: Sequence[int], counts: Sequence[int]) -> Spline:
    """Fit scattered points by least squares. Raise InputError if the problem is rank-deficient."""
    require_scattered_points(len(t), counts)
    ends = np.array([0.0, 1.0])
    knots = tuple(_knots(ends, degree, count) for degree, count in zip(degrees, counts))
    bases = list(map(_basis, knots, degrees))
    # Making each axis's basis orthonormal keeps the normal equations well conditioned.
    sites = np.linspace(0, 1, _SITES_PER_FUNCTION * max(counts))
    changes = [np.linalg.inv(np.linalg.qr(basis(sites), "r")) for basis in bases]
    gram, moments = _normal_equations(t, values, bases, changes)
    spectrum = eigvalsh(gram)
    if spectrum[0] < _MIN_EIGENVALUE * spectrum[-1]:
        raise InputError(
            f"These {len(t)} points leave part of the spline undetermined. Add points, lower the "
            "degree or the coefficients, or use fit='polynomial'."
        )
    coefficients = cho_solve(cho_factor(gram), moments).reshape(*counts, -1)
    for axis, change in enumerate(changes):
        coefficients = apply_along_axis(change.dot, coefficients, axis)
    return Spline(knots, tuple(degrees), np.ascontiguousarray(coefficients))


def _normal_equations(
    t: Array, values: Array, bases: Sequence[BSpline], changes: Sequence[Array]
) -> tuple[Array, Array]:
    """Return A'A and A' values, where A is the design matrix after each axis's change of basis."""
    size = math.prod(len(change) for change in changes)
    gram = np.zeros((size, size))
    moments = np.zeros((size, values.shape[1]))
    for first in range(0, len(t), _BLOCK_POINTS):
        part = slice(first, first + _BLOCK_POINTS)
        design = np.ones((len(t[part]), 1))
        for axis, (basis, change) in enumerate(zip(bases, changes)):
            functions = basis(t[part, axis]) @ change
            design = (design[:, :, None] * functions[:, None, :]).reshape(len(functions), -1)
        gram += design.T @ design
        moments += design.T @ values[part]
    return gram, moments
