"""An H estimated from data: its bootstrap uncertainty, its file, and monitoring of the loss."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from surrogate._arrays import Array, positive_or, table_columns, table_like
from surrogate._files import PathLike
from surrogate._formats import Strict, load_json, require, save_json
from surrogate._tolerances import ROUND_OFF
from surrogate.errors import InputError, listing, warn
from surrogate.soc.controlled import formula
from surrogate.tables.table import prepare_rows

KIND, VERSION = "combination", 2  # version 2 adds the units, and is written only if there are any
MAX_ANGLE = 10.0  # degrees; if the bootstrap rotates H further, the data do not determine it
_RANGE_MARGIN = 0.05  # of a measurement's range, by which new rows may leave it without a warning

Method = Literal["optimal data", "optimal data with gains", "plant data"]


@dataclass(frozen=True, eq=False, repr=False)
class DataCombination:
    """Controlled variables c = H y that were estimated from data.

    Attributes
    ----------
    method
        The kind of data that H comes from.
    measurements
        The names of y.
    H
        The combination matrix, for measurements in their own units.
    setpoints
        The values at which to hold c.
    weights
        H for measurements that are scaled to equal variance, in rows of unit length.
    H_low, H_high
        The interval that contains 95 % of the bootstrap estimates of each coefficient.
    angle
        The 95th percentile, in degrees, of the angle between those estimates and `weights`.
    singular_values
        The singular values of the scaled data.
    ranges
        Two rows: the smallest and the largest value of each measurement.
    rows
        The number of rows used.
    determined
        True if the data determine H, and H passed the checks.
    doubts
        The caveats on the estimate.
    warnings
        The caveats on reading the table.
    curvature
        From plant data, the Hessian of the loss in c. The loss is about ½ e' `curvature` e, with e
        = c - setpoints.
    components
        From plant data, the number of partial least squares (PLS) components.
    cost_errors
        From plant data, the cross-validated error of the cost for 1, 2, ... components.
    units
        The unit of measure of each measurement for which the table gave one.
    """

    method: Method
    measurements: tuple[str, ...]
    H: Array
    setpoints: Array
    weights: Array
    H_low: Array
    H_high: Array
    angle: float
    singular_values: Array
    ranges: Array
    rows: int
    determined: bool
    doubts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    curvature: Array | None = None
    components: int | None = None
    cost_errors: Array | None = None
    units: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        verdict = "determined" if self.determined else "NOT determined"
        lines = [f"H from {self.method}, {verdict} by the data"]
        for i, (row, setpoint) in enumerate(zip(self.H, self.setpoints), 1):
            lines.append(f"  c{i} = {setpoint:.6g}: {formula(row, self.measurements)}")
        return "\n".join(lines)

    def monitor(self, table: Any) -> Any:
        """Return each c, its distance from its setpoint, and the estimated loss for new rows.

        The loss is left out unless the data showed a minimum of the cost, and H agreed with the
        step tests.

        Parameters
        ----------
        table
            A `Table`, a dict or a DataFrame with a column for each measurement.

        Returns
        -------
        columns
            "c1", "c1 - setpoint" and so on, and "loss". A DataFrame gives a DataFrame, and anything
            else a dict.

        Raises
        ------
        InputError
            If a column is missing or not numeric, or its unit cannot be converted.
        """
        table = prepare_rows(table, {name: self.units.get(name, "") for name in self.measurements})
        y = table_columns(table, self.measurements)
        margin = _RANGE_MARGIN * np.ptp(self.ranges, axis=0)
        outside = (y < self.ranges[0] - margin) | (y > self.ranges[1] + margin)
        if outside.any():
            names = listing(np.array(self.measurements)[outside.any(axis=0)].tolist())
            warn(f"{np.any(outside, axis=1).sum()} rows lie outside the original data, in {names}.")
        for note in self.doubts:
            warn(note)
        c = y @ self.H.T
        errors = c - self.setpoints
        columns = {f"c{i + 1}": column for i, column in enumerate(c.T)}
        columns |= {f"c{i + 1} - setpoint": column for i, column in enumerate(errors.T)}
        if self.curvature is not None:
            columns["loss"] = 0.5 * np.sum(errors @ self.curvature * errors, axis=1)
        return table_like(table, columns)

    def save(self, path: PathLike) -> None:
        """Write a JSON file that `load_combination` reads.

        Parameters
        ----------
        path
            The file to write or replace.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}
        content = _CombinationFile(**plain).model_dump(
            mode="json", exclude=None if self.units else {"units"}
        )
        save_json(path, KIND, VERSION if self.units else 1, content)


class _CombinationFile(Strict):
    """The schema of a stored `DataCombination`."""

    method: Method
    measurements: tuple[str, ...]
    H: list[list[float]]
    setpoints: list[float]
    weights: list[list[float]]
    H_low: list[list[float]]
    H_high: list[list[float]]
    angle: float
    singular_values: list[float]
    ranges: list[list[float]]
    rows: int
    determined: bool
    doubts: tuple[str, ...]
    warnings: tuple[str, ...]
    curvature: list[list[float]] | None
    components: int | None
    cost_errors: list[float] | None
    units: dict[str, str] = {}


def load_combination(path: PathLike) -> DataCombination:
    """Read a file written by `DataCombination.save`.

    Parameters
    ----------
    path
        The JSON file.

    Returns
    -------
    DataCombination
        The combination as it was saved.

    Raises
    ------
    InputError
        If the file is unreadable, damaged, of another kind or of a newer version.
    """

    def build(content: dict[str, Any]) -> DataCombination:
        stored: dict[str, Any] = dict(_CombinationFile.model_validate(content))
        stored |= {key: np.array(v) for key, v in stored.items() if isinstance(v, list)}
        combination = DataCombination(**stored)
        nu, ny = len(combination.setpoints), len(combination.measurements)
        shapes = {
            x.shape
            for x in (combination.H, combination.weights, combination.H_low, combination.H_high)
        }
        require(
            shapes == {(nu, ny)} and combination.ranges.shape == (2, ny), "H has the wrong shape"
        )
        square = combination.curvature is None or combination.curvature.shape == (nu, nu)
        require(square, "the curvature has the wrong shape")
        return combination

    return load_json(path, KIND, VERSION, build)


def standard_deviations(y: Array, names: tuple[str, ...], min_rows: int) -> Array:
    """Return each column's standard deviation. Refuse too few rows, or a constant column."""
    if len(y) < min_rows:
        raise InputError(f"There are {len(y)} rows; these measurements need at least {min_rows}.")
    std = y.std(axis=0)
    is_constant = std <= ROUND_OFF * np.abs(y[0])
    if constant := [name for name, stuck in zip(names, is_constant) if stuck]:
        raise InputError(
            f"{listing(constant)} never changes, so it is already controlled or its sensor is "
            "stuck. Leave it out."
        )
    return std


def bootstrap_uncertainty(H: Array, draws: Array, std: Array) -> dict[str, Any]:
    """Return the fields of a `DataCombination` that describe H and its bootstrap `draws`.

    Only the row space of H matters to control, so each draw is first recombined to lie closest to
    H.
    """
    scaled, scaled_draws = H * std, draws * std
    basis = np.linalg.qr(scaled.T)[0]
    bases = np.linalg.qr(scaled_draws.transpose(0, 2, 1))[0]
    cosines = np.linalg.svd(basis.T @ bases, compute_uv=False)[:, -1]
    aligned = scaled @ bases @ bases.transpose(0, 2, 1)
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    aligned *= lengths / positive_or(np.linalg.norm(aligned, axis=2, keepdims=True))
    low, high = np.percentile(aligned / std, [2.5, 97.5], axis=0)
    angle = np.degrees(np.percentile(np.arccos(np.minimum(cosines, 1.0)), 95))
    return {
        "H": H,
        "weights": scaled / lengths,
        "H_low": low,
        "H_high": high,
        "angle": float(angle),
    }
