"""H from records of optimal operation (Jäschke and Skogestad, theorems 2 and 3)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogate._arrays import Array, numbers, table_columns
from surrogate.errors import InputError, warn
from surrogate.soc.estimates import WIDEST_ANGLE, DataCombination, deviations, uncertainty
from surrogate.soc.losses import SpreadModel, compact, exact_local

_RESAMPLES = 200
_MOST_RESAMPLED = 20_000
_LEAST_GAP = 3.0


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
    """The `count` combinations (by default one) that vary least over rows of optimal operation.

    They are the weakest singular directions of the data, after centring and scaling to equal
    variance. With `gains`, Gy = dy/du, H minimizes ‖(H Gy)⁻¹ H Y‖ instead, which allows for noise
    and makes sure that c responds to the inputs. Rows of H have unit length.
    """
    y, names = table_columns(table, measurements), tuple(measurements)
    spread = deviations(y, names, len(names) + 1)
    Gy = None if gains is None else checked_gains(gains, len(names))
    if Gy is not None and count not in (None, Gy.shape[1]):
        raise InputError(f"count is {count}, but the gains are for {Gy.shape[1]} inputs.")
    nu = Gy.shape[1] if Gy is not None else 1 if count is None else count
    if not 0 < nu < len(names):
        raise InputError(
            f"Ask for 1 to {len(names) - 1} combinations of {len(names)} measurements."
        )
    sizes = spread if scale else np.ones(len(names))

    def estimate(rows: Array) -> tuple[Array, Array]:
        Y = compact(((rows - centre * rows.mean(axis=0)) / sizes).T)
        U, values, _ = np.linalg.svd(Y)
        if Gy is None:
            return U[:, -nu:].T / sizes, values
        model = SpreadModel(Gy / sizes[:, None], np.eye(nu), Y, np.zeros(len(names)))
        return exact_local(model) / sizes, values

    H, values = estimate(y)
    H /= np.linalg.norm(H, axis=1, keepdims=True)
    if Gy is None:
        H *= np.sign(H[np.arange(nu), np.abs(H * spread).argmax(axis=1)])[:, None]
    random, size = np.random.default_rng(seed), min(len(y), _MOST_RESAMPLED)
    draws = np.array([estimate(y[random.integers(0, len(y), size)])[0] for _ in range(_RESAMPLES)])
    found, notes = uncertainty(H, draws, spread), []
    if Gy is None and values[-nu - 1] < max(_LEAST_GAP * values[-nu], 1e-7 * values[0]):
        notes.append(
            f"The data do not single out {nu} invariant: the singular values on either side are "
            f"{values[-nu - 1]:.3g} and {values[-nu]:.3g}. Either disturbances outnumber what the "
            "measurements can reject, or a balance ties measurements together whatever the inputs "
            "do. Add gains from step tests, or change the measurements."
        )
    elif found["angle"] > WIDEST_ANGLE:
        notes.append(
            f"The data do not determine H: resampling turns it by {found['angle']:.0f} degrees. "
            "Add rows that cover more of the disturbances."
        )
    for note in notes:
        warn(note)
    return DataCombination(
        "optimal data" if Gy is None else "optimal data with gains",
        names,
        setpoints=centre * H @ y.mean(axis=0),
        singular_values=values,
        ranges=np.array([y.min(axis=0), y.max(axis=0)]),
        rows=len(y),
        determined=not notes,
        doubts=tuple(notes),
        warnings=getattr(table, "warnings", ()),
        **found,
    )


def checked_gains(gains: Array, count: int) -> Array:
    Gy = numbers(gains, "The gains")
    if Gy.ndim not in (1, 2) or len(Gy) != count or not Gy.size:
        raise InputError(f"The gains need a row for each of {count} measurements, not {Gy.shape}.")
    return Gy.reshape(count, -1)
