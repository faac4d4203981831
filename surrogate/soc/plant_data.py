"""H from ordinary operating data, by a quadratic model of the cost (Jäschke and Skogestad).

If the cost is quadratic in the measurements, its gradient in the inputs is linear in them, and that
gradient is the ideal variable to hold. Measurements move together, so the quadratic is fitted by
partial least squares. Neighbouring rows of a plant's history are alike, so cross-validation and the
bootstrap both take stretches of rows.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from surrogate._arrays import Array, positive_or, table_columns
from surrogate.errors import InputError, explained_algebra, warn
from surrogate.soc import step_test_checks
from surrogate.soc.data_combination import WIDEST_ANGLE, DataCombination, deviations, uncertainty
from surrogate.soc.optimal_data import checked_gains
from surrogate.soc.partial_least_squares import pls_coefficients
from surrogate.tables.table import as_table

_FOLDS = 10
_RESAMPLES = 100
_MOST_COMPONENTS = 40
_MOST_ROWS = 20_000
_LEAST_CONVEX = 0.95  # the share of resamples in which the cost must have a minimum
_NEARLY_BEST = 1.02  # times the least squared error
_EXACT_FIT = 1e-20  # of the squared error with one component; below it, errors are round-off
# Singular values below these shares do not count towards a rank.
_STEP_RANK, _CURVATURE_RANK = 1e-6, 1e-3


def gains_from_steps(table: Any, inputs: Sequence[str], measurements: Sequence[str]) -> Array:
    """Gy = dy/du by least squares on steady states that differ only by steps in the inputs."""
    table = as_table(table, list(dict.fromkeys([*inputs, *measurements])))
    u = table_columns(table, inputs)
    y = table_columns(table, measurements)
    moves = u - u.mean(axis=0)
    sizes = np.ptp(u, axis=0)
    if not sizes.all() or np.linalg.matrix_rank(moves / sizes, _STEP_RANK) < len(inputs):
        raise InputError("The step tests must move every input, each independently of the others.")
    return np.linalg.lstsq(moves / sizes, y - y.mean(axis=0), rcond=None)[0].T / sizes


def curvature_from_steps(table: Any, inputs: Sequence[str], cost: str) -> Array:
    """Juu from step tests with three levels of each input, and each pair moved together."""
    table = as_table(table, [*inputs, cost])
    u, J = np.split(table_columns(table, [*inputs, cost]), [len(inputs)], axis=1)
    sizes = positive_or(np.ptp(u, axis=0))
    terms = np.c_[np.ones(len(u)), _quadratic_terms((u - u.mean(axis=0)) / sizes)]
    beta, _, rank, _ = np.linalg.lstsq(terms, J[:, 0], rcond=_CURVATURE_RANK)
    if rank < terms.shape[1]:
        raise InputError(
            "These step tests do not show the cost's curvature. Use three levels of each input, "
            "and move each pair of inputs together once."
        )
    return _hessian(beta[1 + len(inputs) :], sizes)


def _quadratic_terms(z: Array) -> Array:
    """Each z_i, and then z_i z_j for i <= j."""
    first, second = np.triu_indices(z.shape[1])
    return np.c_[z, z[:, first] * z[:, second]]


def _hessian(products: Array, sizes: Array) -> Array:
    """From the coefficients of z_i z_j, i <= j, where z is scaled by `sizes`."""
    upper = np.zeros((len(sizes), len(sizes)))
    upper[np.triu_indices(len(sizes))] = products
    return (upper + upper.T) / np.outer(sizes, sizes)


@explained_algebra()
def from_plant_data(
    table: Any,
    measurements: Sequence[str],
    cost: str,
    gains: Array,
    *,
    Juu: Array | None = None,
    components: int | None = None,
    seed: int = 0,
) -> DataCombination:
    """H = Gy' Jyy (eq. 14) from steady states of a plant that was not run optimally.

    The `cost` column is fitted as a quadratic in the measurements by partial least squares, with
    the number of `components` cross-validated unless it is given. `gains` is Gy = dy/du.
    A measured `Juu` leaves H as it is, and tests it. An H that fails against the gains or Juu is
    not `determined`, and estimates no loss.
    """
    names = tuple(measurements)
    if cost in names:
        raise InputError(
            f"The cost {cost!r} cannot also be a measurement: it would predict itself."
        )
    table = as_table(table, [*names, cost])
    data = table_columns(table, [*names, cost])
    terms = len(names) * (len(names) + 3) // 2
    spread = deviations(data, (*names, cost), max(terms + 2, 2 * _FOLDS))[:-1]
    Gy = checked_gains(gains, len(names))
    if Juu is not None:
        Juu = step_test_checks.checked_curvature(Juu, Gy.shape[1])
    if components is not None and not 1 <= components <= terms:
        raise InputError(f"components is {components}; these measurements allow 1 to {terms}.")

    random = np.random.default_rng(seed)
    mean = data[:, :-1].mean(axis=0)
    some = data[np.sort(random.permutation(len(data))[:_MOST_ROWS])]
    z = (some[:, :-1] - mean) / spread
    regression = _Regression(z, some[:, -1], min(terms, max(_MOST_COMPONENTS, components or 0)))
    squared_errors = regression.cross_validate()
    chosen = components or _fewest(squared_errors)
    beta = regression.coefficients(chosen)

    def combination(beta: Array) -> Array:
        return Gy.T @ _hessian(beta[len(names) :], spread)

    H = combination(beta)
    gradient_at_mean = Gy.T @ (beta[: len(names)] / spread)
    draws = np.array([combination(draw) for draw in regression.resample(components, random)])
    found = uncertainty(H, draws, spread)

    Gz = Gy / spread[:, None]
    conflict = step_test_checks.against_gains(z, Gz)
    if Juu is None:
        conflict = conflict or step_test_checks.against_slopes(H @ Gy, Gz, beta[: len(names)])
    else:
        conflict = conflict or step_test_checks.against_curvature(H @ Gy, Juu)
    scatter = _doubt(H @ Gy, draws @ Gy, found["angle"])
    if scatter and conflict:  # one warning, since the first may well be the cause of the second
        scatter, conflict = None, f"{scatter} {conflict}"
    notes = [doubt for doubt in (scatter, conflict) if doubt]
    determined = not notes
    if Juu is None and not conflict:
        notes.append(
            "The estimated loss leaves out the measurements' own curvature in u, and can be "
            "several times too small. Step tests that record the cost at three levels correct it."
        )
    curvature = None if conflict else _loss_curvature(H @ Gy, Juu)
    for note in notes:
        warn(note)
    return DataCombination(
        "plant data",
        names,
        setpoints=H @ mean - gradient_at_mean,
        singular_values=np.linalg.svd(z, compute_uv=False),
        ranges=np.array([data.min(axis=0), data.max(axis=0)])[:, :-1],
        rows=len(z),
        determined=determined,
        doubts=tuple(notes),
        warnings=table.warnings,
        units={name: unit for name, unit in table.units.items() if name in names},
        curvature=curvature,
        components=chosen,
        cost_errors=np.sqrt(squared_errors),
        **found,
    )


def _doubt(HGy: Array, resampled_HGy: Array, angle: float) -> str | None:
    reasons = []
    if angle > WIDEST_ANGLE:
        reasons.append(f"resampling turns it by {angle:.0f} degrees")
    convex = np.mean(np.linalg.eigvalsh(resampled_HGy)[:, 0] > 0)
    if convex < _LEAST_CONVEX or np.linalg.eigvalsh(HGy)[0] <= 0:
        reasons.append(f"the cost has a minimum in u in only {100 * convex:.0f} % of the resamples")
    if not reasons:
        return None
    return (
        f"The data do not determine H: {', and '.join(reasons)}. Move the inputs over a wider "
        "range, or add rows, before controlling this c."
    )


def _loss_curvature(HGy: Array, measured_Juu: Array | None) -> Array | None:
    """The Hessian of the loss in c, if the cost has a minimum. H Gy is the fit's own Juu."""
    Juu = HGy if measured_Juu is None else measured_Juu
    if min(np.linalg.eigvalsh(matrix)[0] for matrix in (HGy, Juu)) > 0:
        return np.linalg.solve(HGy, np.linalg.solve(HGy, Juu).T)
    return None


class _Regression:
    """The cost J on the quadratic terms of z, with 1 to `most` components."""

    def __init__(self, z: Array, J: Array, most: int) -> None:
        self._X = _quadratic_terms(z)
        self._J = J
        self._most = most
        self._rows = np.arange(len(z))

    def coefficients(self, components: int) -> Array:
        return pls_coefficients(self._X, self._J, self._most)[:, components - 1]

    def cross_validate(self) -> Array:
        """The mean squared error for each number of components."""
        folds = np.array_split(self._rows, _FOLDS)
        errors = [self._trial(np.delete(self._rows, out), out)[1] for out in folds]
        return np.mean(errors, axis=0)

    def resample(self, components: int | None, random: np.random.Generator) -> Iterator[Array]:
        """Coefficients from a block bootstrap. Each draw chooses its components unless given."""
        count = len(self._rows)
        length = max(1, round(count ** (1 / 3)))  # the usual rate for a block's length
        for _ in range(_RESAMPLES):
            starts = random.integers(0, count, count // length)
            train = ((starts[:, None] + np.arange(length)) % count).ravel()
            betas, errors = self._trial(train, np.setdiff1d(self._rows, train))
            yield betas[:, (components or _fewest(errors)) - 1]

    def _trial(self, train: Array, test: Array) -> tuple[Array, Array]:
        """The coefficients from some rows, and their mean squared errors on others."""
        X, J = self._X, self._J
        betas = pls_coefficients(X[train], J[train], self._most)
        predicted = J[train].mean() + (X[test] - X[train].mean(axis=0)) @ betas
        return betas, np.mean((predicted - J[test, None]) ** 2, axis=0)


def _fewest(squared_errors: Array) -> int:
    """The fewest components that predict practically as well as the best number."""
    good_enough = _NEARLY_BEST * squared_errors.min() + _EXACT_FIT * squared_errors[0]
    return 1 + int(np.argmax(squared_errors <= good_enough))
