"""The SVD method for H from optimal operating data (Jäschke and Skogestad, theorems 2 and 3).

A combination that stays constant while the plant is optimal is a good one to hold constant. Such
combinations are the left singular vectors of the data with the smallest singular values.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogate._arrays import Array, as_floats, table_columns
from surrogate.errors import InputError, warn
from surrogate.soc.data_combination import (
    MAX_ANGLE,
    DataCombination,
    bootstrap_uncertainty,
    standard_deviations,
)
from surrogate.soc.losses import SpreadModel, compress_columns, exact_local
from surrogate.tables.table import as_table

_RESAMPLES = 200
_MAX_RESAMPLED_ROWS = 20_000
_MIN_SINGULAR_VALUE_GAP = 3.0  # the ratio that sets the invariants apart from the rest
_NEGLIGIBLE = 1e-7  # of the largest singular value: a direction below this is an invariant too


def from_optimal_data(
    table: Any,
    measurements: Sequence[str],
    *,
    count: int | None = None,
    gains: Array | None = None,
    scale: bool = True,
    centre: bool = True,
    seed: int = 0,
) -> DataCombination:
    """Estimate H as the combinations that vary least over records of optimal operation.

    These are the singular vectors of the data with the smallest singular values. With `gains`, H
    minimizes ‖(H Gy)⁻¹ H Y‖ instead, where Y is the data. That allows for noise, and makes sure
    that c responds to the inputs.

    Parameters
    ----------
    table
        A `Table`, a dict or a DataFrame, with a row for each optimal steady state.
    measurements
        The names of the columns of y.
    count
        The number of combinations: by default one, or with `gains` the number of inputs.
    gains
        Gy = dy/du, as from `gains_from_steps`.
    scale
        If true, the measurements are first scaled to equal variance.
    centre
        If true, their means are first subtracted. Otherwise the setpoints are zero.
    seed
        The seed of the bootstrap.

    Returns
    -------
    DataCombination
        Its H has rows of unit length. A warning is given if the data do not determine H.

    Raises
    ------
    InputError
        If a column is missing or constant, there are too few rows, `count` or `gains` do not fit
        the measurements, or the gains leave H Gy singular.

    Examples
    --------
    >>> d = np.linspace(0, 1, 20)
    >>> combination = from_optimal_data({"a": 3 * d, "b": 4 * d}, ["a", "b"])
    >>> np.abs(combination.H).round(3).tolist()
    [[0.8, 0.6]]
    """
    table = as_table(table, measurements)
    y, names = table_columns(table, measurements), tuple(measurements)
    std = standard_deviations(y, names, len(names) + 1)
    Gy = None if gains is None else as_gain_matrix(gains, len(names))
    nu = _combination_count(count, Gy, len(names))
    scales = std if scale else np.ones(len(names))

    def estimate(rows: Array) -> tuple[Array, Array]:
        """H and the singular values."""
        centred = rows - rows.mean(axis=0) if centre else rows
        Y = compress_columns((centred / scales).T)
        U, values, _ = np.linalg.svd(Y)
        if Gy is None:
            return U[:, -nu:].T / scales, values
        model = SpreadModel(Gy / scales[:, None], np.eye(nu), Y, np.zeros(len(names)))
        return exact_local(model) / scales, values

    H, values = estimate(y)
    H /= np.linalg.norm(H, axis=1, keepdims=True)
    if Gy is None:  # a singular vector has no sign of its own
        H *= np.sign(H[np.arange(nu), np.abs(H * std).argmax(axis=1)])[:, None]
    random = np.random.default_rng(seed)
    size = min(len(y), _MAX_RESAMPLED_ROWS)
    draws = np.array([estimate(y[random.integers(0, len(y), size)])[0] for _ in range(_RESAMPLES)])
    uncertainty = bootstrap_uncertainty(H, draws, std)

    notes = []
    if Gy is None and values[-nu - 1] < max(
        _MIN_SINGULAR_VALUE_GAP * values[-nu], _NEGLIGIBLE * values[0]
    ):
        notes.append(
            f"The data do not single out {nu} invariant: the singular values on either side are "
            f"{values[-nu - 1]:.3g} and {values[-nu]:.3g}. Either disturbances outnumber what the "
            "measurements can reject, or a balance ties measurements together whatever the inputs "
            "do. Add gains from step tests, or change the measurements."
        )
    elif uncertainty["angle"] > MAX_ANGLE:
        notes.append(
            f"The data do not determine H: resampling rotates it by {uncertainty['angle']:.0f} "
            "degrees. Add rows that cover more of the disturbances."
        )
    for note in notes:
        warn(note)
    return DataCombination(
        "optimal data" if Gy is None else "optimal data with gains",
        names,
        setpoints=H @ y.mean(axis=0) if centre else np.zeros(nu),
        singular_values=values,
        ranges=np.array([y.min(axis=0), y.max(axis=0)]),
        rows=len(y),
        determined=not notes,
        doubts=tuple(notes),
        warnings=table.warnings,
        units={name: unit for name, unit in table.units.items() if name in names},
        **uncertainty,
    )


def _combination_count(count: int | None, Gy: Array | None, measurements: int) -> int:
    if Gy is not None:
        if count not in (None, Gy.shape[1]):
            raise InputError(f"count is {count}, but the gains are for {Gy.shape[1]} inputs.")
        count = Gy.shape[1]
    if count is None:
        count = 1
    if not 0 < count < measurements:
        raise InputError(
            f"Ask for 1 to {measurements - 1} combinations of {measurements} measurements."
        )
    return count


def as_gain_matrix(gains: Array, count: int) -> Array:
    """Return `gains` as a matrix with a row for each of `count` measurements."""
    Gy = as_floats(gains, "The gains")
    if Gy.ndim not in (1, 2) or len(Gy) != count or not Gy.size:
        raise InputError(f"The gains need a row for each of {count} measurements, not {Gy.shape}.")
    return Gy.reshape(count, -1)
