"""H from plant data, by PLS regression of a quadratic cost model (Jäschke and Skogestad).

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
from surrogate.soc.data_combination import (
    MAX_ANGLE,
    DataCombination,
    bootstrap_uncertainty,
    standard_deviations,
)
from surrogate.soc.optimal_data import as_gain_matrix
from surrogate.soc.partial_least_squares import pls_coefficients
from surrogate.tables.table import as_table

_FOLDS = 10
_RESAMPLES = 100
_MAX_COMPONENTS = 40
_MAX_ROWS = 20_000
_MIN_CONVEX_FRACTION = 0.95  # the fraction of resamples in which the cost must have a minimum
_NEARLY_BEST = 1.02  # times the least squared error
_EXACT_FIT = 1e-20  # of the squared error with one component; below it, errors are round-off
# Singular values below these fractions do not count towards a rank.
_STEP_RANK, _HESSIAN_RANK = 1e-6, 1e-3


def gains_from_steps(table: Any, inputs: Sequence[str], measurements: Sequence[str]) -> Array:
    """Estimate the gain Gy = dy/du from step tests, by least squares.

    Parameters
    ----------
    table
        A `Table`, a dict or a DataFrame of steady states that differ only by steps in the inputs.
    inputs, measurements
        The names of the columns of u and of y.

    Returns
    -------
    Gy
        A row for each measurement and a column for each input.

    Raises
    ------
    InputError
        If a column is missing, or the steps do not change every input independently.

    Examples
    --------
    >>> gains_from_steps({"u": [0, 1, 2], "y": [1, 4, 7]}, ["u"], ["y"]).round(3).tolist()
    [[3.0]]
    """
    table = as_table(table, list(dict.fromkeys([*inputs, *measurements])))
    u = table_columns(table, inputs)
    y = table_columns(table, measurements)
    steps = u - u.mean(axis=0)
    scales = np.ptp(u, axis=0)
    if not scales.all() or np.linalg.matrix_rank(steps / scales, _STEP_RANK) < len(inputs):
        raise InputError("The step tests must move every input, each independently of the others.")
    return np.linalg.lstsq(steps / scales, y - y.mean(axis=0), rcond=None)[0].T / scales


def curvature_from_steps(table: Any, inputs: Sequence[str], cost: str) -> Array:
    """Estimate the Hessian Juu of the cost from step tests, by least squares.

    Parameters
    ----------
    table
        A `Table`, a dict or a DataFrame of steady states, with three levels of each input, and each
        pair of inputs changed together once.
    inputs
        The names of the columns of u.
    cost
        The name of the cost's column.

    Returns
    -------
    Juu
        A symmetric matrix with a row for each input.

    Raises
    ------
    InputError
        If a column is missing, or the steps do not determine a quadratic.

    Examples
    --------
    >>> curvature_from_steps({"u": [0, 1, 2], "J": [1, 0, 1]}, ["u"], "J").round(3).tolist()
    [[2.0]]
    """
    table = as_table(table, [*inputs, cost])
    u, J = np.split(table_columns(table, [*inputs, cost]), [len(inputs)], axis=1)
    scales = positive_or(np.ptp(u, axis=0))
    terms = np.c_[np.ones(len(u)), _quadratic_terms((u - u.mean(axis=0)) / scales)]
    beta, _, rank, _ = np.linalg.lstsq(terms, J[:, 0], rcond=_HESSIAN_RANK)
    if rank < terms.shape[1]:
        raise InputError(
            "These step tests do not show the cost's Hessian. Use three levels of each input, "
            "and move each pair of inputs together once."
        )
    return _hessian(beta[1 + len(inputs) :], scales)


def _quadratic_terms(z: Array) -> Array:
    """Return the columns z_i, and then z_i z_j for i <= j."""
    first, second = np.triu_indices(z.shape[1])
    return np.c_[z, z[:, first] * z[:, second]]


def _hessian(products: Array, scales: Array) -> Array:
    """Return the unscaled Hessian from the coefficients of z_i z_j, i <= j, for z = x / scales."""
    upper = np.zeros((len(scales), len(scales)))
    upper[np.triu_indices(len(scales))] = products
    return (upper + upper.T) / np.outer(scales, scales)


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
    """Estimate H = Gy' Jyy (eq. 14) from steady states of a plant that was not run optimally.

    The cost is fitted as a quadratic in the measurements by partial least squares (PLS), and Jyy is
    the Hessian of that fit.

    Parameters
    ----------
    table
        A `Table`, a dict or a DataFrame, with a row for each steady state in order of time.
    measurements
        The names of the columns of y.
    cost
        The name of the cost's column.
    gains
        Gy = dy/du, as from `gains_from_steps`.
    Juu
        A measured Hessian, as from `curvature_from_steps`. It leaves H as it is, but tests H and
        corrects the estimated loss.
    components
        The number of PLS components. By default it is cross-validated.
    seed
        The seed of the block bootstrap, and of the subsample of a very long table.

    Returns
    -------
    DataCombination
        An H that contradicts the gains or Juu is not `determined`, and estimates no loss.

    Raises
    ------
    InputError
        If a column is missing or constant, the cost is also a measurement, there are too few rows,
        or `gains`, `Juu` or `components` do not fit the measurements.
    SolveError
        If a matrix cannot be factorized.
    """
    names = tuple(measurements)
    if cost in names:
        raise InputError(
            f"The cost {cost!r} cannot also be a measurement: it would predict itself."
        )
    table = as_table(table, [*names, cost])
    data = table_columns(table, [*names, cost])
    terms = len(names) * (len(names) + 3) // 2
    std = standard_deviations(data, (*names, cost), max(terms + 2, 2 * _FOLDS))[:-1]
    Gy = as_gain_matrix(gains, len(names))
    if Juu is not None:
        Juu = step_test_checks.as_hessian(Juu, Gy.shape[1])
    if components is not None and not 1 <= components <= terms:
        raise InputError(f"components is {components}; these measurements allow 1 to {terms}.")

    random = np.random.default_rng(seed)
    mean = data[:, :-1].mean(axis=0)
    subsample = data[np.sort(random.permutation(len(data))[:_MAX_ROWS])]
    z = (subsample[:, :-1] - mean) / std
    regression = _QuadraticPLS(
        z, subsample[:, -1], min(terms, max(_MAX_COMPONENTS, components or 0))
    )
    squared_errors = regression.cross_validate()
    chosen = components or _fewest_components(squared_errors)
    beta = regression.coefficients(chosen)

    def combination(beta: Array) -> Array:
        return Gy.T @ _hessian(beta[len(names) :], std)

    H = combination(beta)
    gradient_at_mean = Gy.T @ (beta[: len(names)] / std)
    draws = np.array([combination(draw) for draw in regression.resample(components, random)])
    uncertainty = bootstrap_uncertainty(H, draws, std)

    Gz = Gy / std[:, None]
    conflict = step_test_checks.gain_conflict(z, Gz)
    if Juu is None:
        conflict = conflict or step_test_checks.linearity_conflict(H @ Gy, Gz, beta[: len(names)])
    else:
        conflict = conflict or step_test_checks.hessian_conflict(H @ Gy, Juu)
    scatter = _bootstrap_warning(H @ Gy, draws @ Gy, uncertainty["angle"])
    if scatter and conflict:  # one warning, since the first may well be the cause of the second
        scatter, conflict = None, f"{scatter} {conflict}"
    notes = [note for note in (scatter, conflict) if note]
    determined = not notes
    if Juu is None and not conflict:
        notes.append(
            "The estimated loss leaves out the measurements' second derivatives in u, and can be "
            "several times too small. Step tests that record the cost at three levels correct it."
        )
    curvature = None if conflict else _loss_hessian(H @ Gy, Juu)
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
        **uncertainty,
    )


def _bootstrap_warning(HGy: Array, resampled_HGy: Array, angle: float) -> str | None:
    """Return a warning if the bootstrap estimates scatter widely, or often have no minimum."""
    reasons = []
    if angle > MAX_ANGLE:
        reasons.append(f"resampling rotates it by {angle:.0f} degrees")
    convex = np.mean(np.linalg.eigvalsh(resampled_HGy)[:, 0] > 0)
    if convex < _MIN_CONVEX_FRACTION or np.linalg.eigvalsh(HGy)[0] <= 0:
        reasons.append(f"the cost has a minimum in u in only {100 * convex:.0f} % of the resamples")
    if not reasons:
        return None
    return (
        f"The data do not determine H: {', and '.join(reasons)}. Move the inputs over a wider "
        "range, or add rows, before controlling this c."
    )


def _loss_hessian(HGy: Array, measured_Juu: Array | None) -> Array | None:
    """The Hessian of the loss in c, if the cost has a minimum. H Gy is the fit's own Juu."""
    Juu = HGy if measured_Juu is None else measured_Juu
    if min(np.linalg.eigvalsh(matrix)[0] for matrix in (HGy, Juu)) > 0:
        return np.linalg.solve(HGy, np.linalg.solve(HGy, Juu).T)
    return None


class _QuadraticPLS:
    """PLS regressions of the cost J on the quadratic terms of z, with 1 to `max_components`."""

    def __init__(self, z: Array, J: Array, max_components: int) -> None:
        self._X = _quadratic_terms(z)
        self._J = J
        self._max_components = max_components
        self._rows = np.arange(len(z))

    def coefficients(self, components: int) -> Array:
        return pls_coefficients(self._X, self._J, self._max_components)[:, components - 1]

    def cross_validate(self) -> Array:
        """The mean squared error for each number of components."""
        folds = np.array_split(self._rows, _FOLDS)
        errors = [self._fit_and_validate(np.delete(self._rows, out), out)[1] for out in folds]
        return np.mean(errors, axis=0)

    def resample(self, components: int | None, random: np.random.Generator) -> Iterator[Array]:
        """Yield block-bootstrap coefficients. Each draw chooses its components unless given."""
        count = len(self._rows)
        length = max(1, round(count ** (1 / 3)))  # the usual rate for a block's length
        for _ in range(_RESAMPLES):
            starts = random.integers(0, count, count // length)
            training = ((starts[:, None] + np.arange(length)) % count).ravel()
            betas, errors = self._fit_and_validate(training, np.setdiff1d(self._rows, training))
            yield betas[:, (components or _fewest_components(errors)) - 1]

    def _fit_and_validate(self, training: Array, validation: Array) -> tuple[Array, Array]:
        """Return the coefficients from the training rows, and their squared validation errors."""
        X, J = self._X, self._J
        betas = pls_coefficients(X[training], J[training], self._max_components)
        predicted = J[training].mean() + (X[validation] - X[training].mean(axis=0)) @ betas
        return betas, np.mean((predicted - J[validation, None]) ** 2, axis=0)


def _fewest_components(squared_errors: Array) -> int:
    """The fewest components that predict practically as well as the best number."""
    good_enough = _NEARLY_BEST * squared_errors.min() + _EXACT_FIT * squared_errors[0]
    return 1 + int(np.argmax(squared_errors <= good_enough))
