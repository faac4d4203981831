"""An H that was estimated from data: its uncertainty, its file, and monitoring with it."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from surrogate._arrays import Array, like, positive_or, table_columns
from surrogate._files import PathLike
from surrogate._formats import Strict, load_json, require, save_json
from surrogate.errors import InputError, listing, warn
from surrogate.soc.controlled import formula
from surrogate.tables.table import ready_rows

KIND, VERSION = "combination", 2  # version 2 adds the units, and is written only if there are any
WIDEST_ANGLE = 10.0  # degrees; if resampling turns H further, the data do not determine it
_RANGE_SLACK = 0.05  # of a measurement's range, by which new rows may leave it unremarked
_LEAST_VARIATION = 1e-12  # of a measurement's size

Method = Literal["optimal data", "optimal data with gains", "plant data"]


@dataclass(frozen=True, eq=False, repr=False)
class DataCombination:
    """c = H y over `measurements`, in their own units, to be held at `setpoints`.

    `weights` is H for measurements scaled to equal variance, in rows of unit length. `H_low` and
    `H_high` span 95 % of bootstrap estimates, and `angle` is how far in degrees those turn from
    `weights`. `singular_values` belong to the scaled data. `ranges` holds the smallest and largest
    value of each y. From plant data, the loss is about ½ e' `curvature` e with e = c - setpoints,
    and `cost_errors` lists the cross-validated error of the cost for 1, 2, ... PLS components.
    `doubts` are the caveats on the estimate, and `warnings` those on reading its table.
    `units` has those of the measurements that the table gave one.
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
        """For new rows: each c, its distance from its setpoint, and the estimated loss.

        A DataFrame gives a DataFrame, and anything else a dict.
        The loss is left out unless the data showed a minimum of the cost, and H agreed with the
        step tests.
        """
        table = ready_rows(table, {name: self.units.get(name, "") for name in self.measurements})
        y = table_columns(table, self.measurements)
        slack = _RANGE_SLACK * np.ptp(self.ranges, axis=0)
        outside = (y < self.ranges[0] - slack) | (y > self.ranges[1] + slack)
        if outside.any():
            names = listing(np.array(self.measurements)[outside.any(axis=0)].tolist())
            warn(f"{np.any(outside, axis=1).sum()} rows lie outside the original data, in {names}.")
        for note in self.doubts:
            warn(note)
        c = y @ self.H.T
        errors = c - self.setpoints
        found = {f"c{i + 1}": column for i, column in enumerate(c.T)}
        found |= {f"c{i + 1} - setpoint": column for i, column in enumerate(errors.T)}
        if self.curvature is not None:
            found["loss"] = 0.5 * np.sum(errors @ self.curvature * errors, axis=1)
        return like(table, found)

    def save(self, path: PathLike) -> None:
        """Write a JSON file that `load_combination` reads."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}
        content = _File(**plain).model_dump(mode="json", exclude=None if self.units else {"units"})
        save_json(path, KIND, VERSION if self.units else 1, content)


class _File(Strict):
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
    """Read a file written by `DataCombination.save`."""

    def build(content: dict[str, Any]) -> DataCombination:
        stored: dict[str, Any] = dict(_File.model_validate(content))
        stored |= {key: np.array(v) for key, v in stored.items() if isinstance(v, list)}
        found = DataCombination(**stored)
        nu, ny = len(found.setpoints), len(found.measurements)
        shapes = {x.shape for x in (found.H, found.weights, found.H_low, found.H_high)}
        require(shapes == {(nu, ny)} and found.ranges.shape == (2, ny), "H has the wrong shape")
        square = found.curvature is None or found.curvature.shape == (nu, nu)
        require(square, "the curvature has the wrong shape")
        return found

    return load_json(path, KIND, VERSION, build)


def deviations(y: Array, names: tuple[str, ...], least: int) -> Array:
    """Each measurement's standard deviation, once it is clear that the data are usable."""
    if len(y) < least:
        raise InputError(f"There are {len(y)} rows; these measurements need at least {least}.")
    spread = y.std(axis=0)
    is_flat = spread <= _LEAST_VARIATION * np.abs(y[0])
    if flat := [name for name, stuck in zip(names, is_flat) if stuck]:
        raise InputError(
            f"{listing(flat)} never changes, so it is already controlled or its sensor is stuck. "
            "Leave it out."
        )
    return spread


def uncertainty(H: Array, draws: Array, spread: Array) -> dict[str, Any]:
    """The fields that describe H and its bootstrap `draws`.

    Only the rows' span matters to control, so each draw is first recombined to lie closest to H.
    """
    scaled, others = H * spread, draws * spread
    basis = np.linalg.qr(scaled.T)[0]
    bases = np.linalg.qr(others.transpose(0, 2, 1))[0]
    cosines = np.linalg.svd(basis.T @ bases, compute_uv=False)[:, -1]
    aligned = scaled @ bases @ bases.transpose(0, 2, 1)
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    aligned *= lengths / positive_or(np.linalg.norm(aligned, axis=2, keepdims=True))
    low, high = np.percentile(aligned / spread, [2.5, 97.5], axis=0)
    angle = np.degrees(np.percentile(np.arccos(np.minimum(cosines, 1.0)), 95))
    return {
        "H": H,
        "weights": scaled / lengths,
        "H_low": low,
        "H_high": high,
        "angle": float(angle),
    }
