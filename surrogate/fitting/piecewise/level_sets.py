"""Polynomial level-set classification with a squared hinge loss, on the unit cube.

The zero level set is a border between two classes of points. Points on either side enter by a
squared hinge loss, as in a support vector machine, which is minimized by Newton's method (Keerthi
and DeCoste, 2005). Points on the border itself are far more informative, and enter as zeros. The
polynomial is scaled to approximate the signed distance beyond the border.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from surrogate._arrays import Array, positive_or
from surrogate.fitting.regression.chebyshev import ChebyshevTerms
from surrogate.fitting.regression.polynomial import Polynomial, total_degree

_MAX_TERMS = 300
_HIGHEST_DEGREE = 10
_MAX_NEWTON_STEPS, _MAX_HALVINGS = 25, 12
# Zeros alone do not fix the polynomial's scale, so prior values are added. These bias the fit, and
# their best weight is of the order of the fit's error.
_PRIOR_WEIGHTS = (3e-2, 1e-3, 1e-5)
_RIDGE = 0.02  # of the prior values' weight
_INSIDE_MARGIN = 0.2  # of an inside point's distance to the nearest border point
_DEGREE_IMPROVEMENT = 0.7  # a higher degree must bring the error below this fraction
_NEGLIGIBLE_DISTANCE = 1e-7
_INSIDE_WEIGHT = 3.0  # a failure may be an accident, but a solution never is


@dataclass(frozen=True)
class LevelSet:
    """A fitted level set. `error` estimates its distance from the true border."""

    fit: Polynomial
    error: float


@dataclass(frozen=True)
class _LinearSystem:
    """Weighted equations `matrix` c = `rhs`. In a hinge loss they are inequalities with <=."""

    matrix: Array
    rhs: Array

    def __add__(self, other: "_LinearSystem") -> "_LinearSystem":
        return _LinearSystem(np.vstack([self.matrix, other.matrix]), np.r_[self.rhs, other.rhs])

    def residuals(self, coefficients: Array) -> Array:
        return self.matrix @ coefficients - self.rhs


def fit_level_set(
    edges: Array, outside: Array, inside: Array, origin: Array, *, highest_degree: int | None = None
) -> LevelSet:
    """Fit a level set through the border points `edges`, with the degree chosen by leave-one-out.

    Each border point lies between `origin` and its row of `outside`.
    """
    lengths = positive_or(np.linalg.norm(edges - origin, axis=1), _NEGLIGIBLE_DISTANCE)
    beyond, radius = np.linalg.norm(outside - origin, axis=1) / lengths, np.median(lengths)
    prior_points = np.vstack([origin, (origin + edges) / 2, outside])
    prior_values = radius * np.r_[-1.0, np.full(len(edges), -0.5), beyond - 1]
    confidence = np.r_[math.sqrt(len(edges)), np.ones(len(edges)), 1 / beyond]
    margins = _INSIDE_MARGIN * cdist(inside, edges).min(axis=1)

    best: LevelSet | None = None
    for degree, exponents in _bases(edges.shape[1], highest_degree or _HIGHEST_DEGREE):
        if degree > 2 and len(exponents) > len(edges):
            break
        on, within, without = (_basis(t, exponents) for t in (edges, inside, outside))
        side_conditions = _LinearSystem(
            np.vstack([within, -without]), np.zeros(len(inside) + len(outside))
        )
        candidates = []
        for weight in _PRIOR_WEIGHTS:
            rows = _LinearSystem(on, np.zeros(len(on))) + _ridge(exponents, _RIDGE * weight)
            rows += _LinearSystem(
                weight * confidence[:, None] * _basis(prior_points, exponents),
                weight * confidence * prior_values,
            )
            hinges = side_conditions + _LinearSystem(weight * within, -weight * margins)
            coefficients = _minimize_hinge_loss(rows, hinges)
            fit, gradient_norms = _normalize_to_distance(
                Polynomial(exponents, coefficients[:, None]), edges
            )
            leverages = np.square(np.linalg.qr(rows.matrix)[0][: len(on)]).sum(axis=1)
            left_out = (
                on
                @ coefficients
                / np.maximum(1 - leverages, _NEGLIGIBLE_DISTANCE**2)
                / gradient_norms
            )
            wrong_side = side_conditions.residuals(fit.coefficients[:, 0]).max()
            candidates.append(LevelSet(fit, float(max(np.abs(left_out).max(), wrong_side))))
        candidate = min(candidates, key=lambda border: border.error)
        if best is None or candidate.error < _DEGREE_IMPROVEMENT * best.error:
            best = candidate
        if best.error < _NEGLIGIBLE_DISTANCE:
            break
    assert best is not None
    return best


def fit_separating_level_set(
    inside: Array, outside: Array, *, highest_degree: int, ridge: float
) -> LevelSet:
    """Fit the level set of lowest degree that separates the points, or misclassifies fewest."""
    best: tuple[int, Polynomial] | None = None
    for _, exponents in _bases(inside.shape[1], highest_degree):
        matrix = np.vstack(
            [_INSIDE_WEIGHT * _basis(inside, exponents), -_basis(outside, exponents)]
        )
        hinges = _LinearSystem(
            matrix, -np.r_[np.full(len(inside), _INSIDE_WEIGHT), np.ones(len(outside))]
        )
        coefficients = _minimize_hinge_loss(_ridge(exponents, ridge), hinges)
        misplaced = int((matrix @ coefficients >= 0).sum())
        if best is None or misplaced < best[0]:
            best = misplaced, Polynomial(exponents, coefficients[:, None])
        if not misplaced:
            break
    assert best is not None
    points = np.vstack([inside, outside])
    nearest = np.argsort(np.abs(best[1].evaluate(points)[:, 0]))[: 2 * points.shape[1]]
    fit, gradient_norms = _normalize_to_distance(best[1], points[nearest])
    return LevelSet(fit, float(1 / np.median(gradient_norms)))  # half the gap between the two kinds


def _bases(axes: int, highest: int) -> Iterator[tuple[int, Array]]:
    for degree in range(1, highest + 1):
        if degree == 1 or math.comb(axes + degree, degree) <= _MAX_TERMS:
            yield degree, total_degree([degree] * axes, degree)


def _basis(t: Array, exponents: Array) -> Array:
    return ChebyshevTerms(t, exponents.max(axis=0), has_gradients=False).columns(exponents).T


def _ridge(exponents: Array, weight: float) -> _LinearSystem:
    return _LinearSystem(
        np.diag(weight * (0.1 + exponents.sum(axis=1)) ** 2), np.zeros(len(exponents))
    )


def _minimize_hinge_loss(rows: _LinearSystem, hinges: _LinearSystem) -> Array:
    """Minimize the squared residuals plus the squared hinge loss, by damped Newton steps."""

    def loss(c: Array) -> float:
        return float(np.square(np.r_[rows.residuals(c), np.maximum(hinges.residuals(c), 0)]).sum())

    coefficients = np.linalg.lstsq(rows.matrix, rows.rhs, rcond=None)[0]
    active = np.zeros(len(hinges.rhs), dtype=bool)
    for _ in range(_MAX_NEWTON_STEPS):
        violated = hinges.residuals(coefficients) > 0
        if np.array_equal(violated, active):
            break
        both, before = (
            rows + _LinearSystem(hinges.matrix[violated], hinges.rhs[violated]),
            loss(coefficients),
        )
        step = np.linalg.lstsq(both.matrix, both.rhs, rcond=None)[0] - coefficients
        step_lengths = (0.5**k for k in range(_MAX_HALVINGS))
        step_length = next((x for x in step_lengths if loss(coefficients + x * step) < before), 0.0)
        if not step_length:
            break
        coefficients = coefficients + step_length * step
        active = violated if step_length == 1 else ~violated  # after a shortened step, go on
    return coefficients


def _normalize_to_distance(fit: Polynomial, near: Array) -> tuple[Polynomial, Array]:
    """Return the fit scaled to a median gradient norm of 1 at `near`, and the unscaled norms."""
    gradient_norms = positive_or(
        np.linalg.norm(fit.gradients(near)[:, 0], axis=1), _NEGLIGIBLE_DISTANCE
    )
    return Polynomial(fit.exponents, fit.coefficients / np.median(gradient_norms)), gradient_norms
