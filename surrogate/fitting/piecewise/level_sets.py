"""Polynomials whose zeros are a border between two kinds of points on the unit cube.

Points on either side enter by a squared hinge loss, as in a support vector machine, which is
minimized by Newton's method (Keerthi and DeCoste, 2005). Points on the border itself say far more,
and enter as zeros. The result is scaled to be about the distance beyond the border.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from surrogate._arrays import Array, positive_or
from surrogate.fitting.regression.chebyshev import Terms
from surrogate.fitting.regression.polynomial import Polynomial, total_degree

_MOST_TERMS = 300
_HIGHEST_DEGREE = 10
_MOST_NEWTON_STEPS, _MOST_HALVINGS = 25, 12
# Zeros alone leave the polynomial's size open, so hints of its values are added. They bend it, and
# are best about as weak as its error is small.
_HINT_WEIGHTS = (3e-2, 1e-3, 1e-5)
_RIDGE = 0.02  # of the hints' weight
_CLEARANCE = 0.2  # of the distance to the nearest point on the border, hinted for one inside
_WORTH_A_DEGREE = 0.7  # a higher degree must bring the error below this share
_EXACT = 1e-7
_INSIDE_WEIGHT = 3.0  # a failure may be an accident, but a solution never is


@dataclass(frozen=True)
class Border:
    """`error` is about how far from the true border its zeros may lie."""

    fit: Polynomial
    error: float


@dataclass(frozen=True)
class _Rows:
    """Weighted equations `matrix` c = `sides`. For hinges, they are inequalities with <=."""

    matrix: Array
    sides: Array

    def __add__(self, other: "_Rows") -> "_Rows":
        return _Rows(np.vstack([self.matrix, other.matrix]), np.r_[self.sides, other.sides])

    def misses(self, coefficients: Array) -> Array:
        return self.matrix @ coefficients - self.sides


def through_points(
    edges: Array, outside: Array, inside: Array, origin: Array, *, highest_degree: int | None = None
) -> Border:
    """The border through the `edges`. Each lies between `origin` and its row of `outside`."""
    lengths = positive_or(np.linalg.norm(edges - origin, axis=1), _EXACT)
    beyond, size = np.linalg.norm(outside - origin, axis=1) / lengths, np.median(lengths)
    hinted = np.vstack([origin, (origin + edges) / 2, outside])
    hints = size * np.r_[-1.0, np.full(len(edges), -0.5), beyond - 1]
    trust = np.r_[math.sqrt(len(edges)), np.ones(len(edges)), 1 / beyond]
    clearances = _CLEARANCE * cdist(inside, edges).min(axis=1)

    best: Border | None = None
    for degree, exponents in _bases(edges.shape[1], highest_degree or _HIGHEST_DEGREE):
        if degree > 2 and len(exponents) > len(edges):
            break
        on, within, without = (_basis(t, exponents) for t in (edges, inside, outside))
        sides = _Rows(np.vstack([within, -without]), np.zeros(len(inside) + len(outside)))
        tried = []
        for weight in _HINT_WEIGHTS:
            rows = _Rows(on, np.zeros(len(on))) + _ridge(exponents, _RIDGE * weight)
            rows += _Rows(
                weight * trust[:, None] * _basis(hinted, exponents), weight * trust * hints
            )
            hinges = sides + _Rows(weight * within, -weight * clearances)
            coefficients = _minimize(rows, hinges)
            fit, slopes = _as_distance(Polynomial(exponents, coefficients[:, None]), edges)
            leverages = np.square(np.linalg.qr(rows.matrix)[0][: len(on)]).sum(axis=1)
            left_out = on @ coefficients / np.maximum(1 - leverages, _EXACT**2) / slopes
            wrong_side = sides.misses(fit.coefficients[:, 0]).max()
            tried.append(Border(fit, float(max(np.abs(left_out).max(), wrong_side))))
        found = min(tried, key=lambda border: border.error)
        if best is None or found.error < _WORTH_A_DEGREE * best.error:
            best = found
        if best.error < _EXACT:
            break
    assert best is not None
    return best


def between_points(inside: Array, outside: Array, *, highest_degree: int, ridge: float) -> Border:
    """Of the lowest degree that parts the points, or else the one that misplaces fewest."""
    best: tuple[int, Polynomial] | None = None
    for _, exponents in _bases(inside.shape[1], highest_degree):
        matrix = np.vstack(
            [_INSIDE_WEIGHT * _basis(inside, exponents), -_basis(outside, exponents)]
        )
        hinges = _Rows(matrix, -np.r_[np.full(len(inside), _INSIDE_WEIGHT), np.ones(len(outside))])
        coefficients = _minimize(_ridge(exponents, ridge), hinges)
        misplaced = int((matrix @ coefficients >= 0).sum())
        if best is None or misplaced < best[0]:
            best = misplaced, Polynomial(exponents, coefficients[:, None])
        if not misplaced:
            break
    assert best is not None
    points = np.vstack([inside, outside])
    nearest = np.argsort(np.abs(best[1].evaluate(points)[:, 0]))[: 2 * points.shape[1]]
    fit, slopes = _as_distance(best[1], points[nearest])
    return Border(fit, float(1 / np.median(slopes)))  # half the gap between the two kinds


def _bases(axes: int, highest: int) -> Iterator[tuple[int, Array]]:
    for degree in range(1, highest + 1):
        if degree == 1 or math.comb(axes + degree, degree) <= _MOST_TERMS:
            yield degree, total_degree([degree] * axes, degree)


def _basis(t: Array, exponents: Array) -> Array:
    return Terms(t, exponents.max(axis=0), has_slopes=False).columns(exponents).T


def _ridge(exponents: Array, weight: float) -> _Rows:
    return _Rows(np.diag(weight * (0.1 + exponents.sum(axis=1)) ** 2), np.zeros(len(exponents)))


def _minimize(rows: _Rows, hinges: _Rows) -> Array:
    def loss(c: Array) -> float:
        return float(np.square(np.r_[rows.misses(c), np.maximum(hinges.misses(c), 0)]).sum())

    coefficients = np.linalg.lstsq(rows.matrix, rows.sides, rcond=None)[0]
    used = np.zeros(len(hinges.sides), dtype=bool)
    for _ in range(_MOST_NEWTON_STEPS):
        broken = hinges.misses(coefficients) > 0
        if np.array_equal(broken, used):
            break
        both, before = rows + _Rows(hinges.matrix[broken], hinges.sides[broken]), loss(coefficients)
        step = np.linalg.lstsq(both.matrix, both.sides, rcond=None)[0] - coefficients
        shares = (0.5**k for k in range(_MOST_HALVINGS))
        share = next((x for x in shares if loss(coefficients + x * step) < before), 0.0)
        if not share:
            break
        coefficients = coefficients + share * step
        used = broken if share == 1 else ~broken  # after a shortened step, go on
    return coefficients


def _as_distance(fit: Polynomial, near: Array) -> tuple[Polynomial, Array]:
    """Scaled to a typical slope of 1 at the points `near` its zeros, and its former slopes."""
    slopes = positive_or(np.linalg.norm(fit.gradients(near)[:, 0], axis=1), _EXACT)
    return Polynomial(fit.exponents, fit.coefficients / np.median(slopes)), slopes
