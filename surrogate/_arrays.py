"""Array types, and the conversion of users' numbers and tables to arrays."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.errors import InputError, listing, unknown

Array = NDArray[Any]


def as_floats(value: object, what: str, *, infinite: bool = False) -> Array:
    """Convert a value to an array of floats, or raise an InputError that calls it `what`.

    NaN is never accepted, and infinities only if `infinite` is set.
    """
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be numeric, not {value!r:.60}.") from None
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        raise InputError(f"{what} must be finite, but contains NaN or infinity.")
    return array


def is_frame(table: object) -> bool:
    """Return True for a pandas DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(table, pandas.DataFrame)


def table_like(table: Any, columns: dict[str, Array]) -> Any:
    """Return the columns as a dict, or as a DataFrame with the index of `table` if that is one."""
    return type(table)(columns, index=table.index) if is_frame(table) else columns


def table_columns(table: Any, names: Sequence[str]) -> Array:
    """Return the named columns of a mapping or a DataFrame as a matrix."""
    require_names(table, names)
    columns = [np.atleast_1d(as_floats(table[name], f"The column {name!r}")) for name in names]
    require_one_length(columns, names)
    return np.array(columns).T


def require_names(table: Any, names: Sequence[str]) -> None:
    """Raise an InputError unless the names are distinct and each is a column of the table."""
    if not hasattr(table, "keys"):
        raise InputError("Give the data as a mapping from names to columns, or as a DataFrame.")
    if isinstance(names, str) or not len(names) or len(set(names)) < len(names):
        raise InputError(f"Give a list of distinct column names, not {names!r}.")
    for name in names:
        if name not in table:
            raise unknown("column", name, map(str, table.keys()))


def require_one_length(columns: Sequence[Array], names: Sequence[str]) -> None:
    """Raise an InputError unless the columns are vectors of one length."""
    if any(column.shape != (len(columns[0]),) for column in columns):
        raise InputError(f"The columns {listing(names)} must be vectors of one length.")


def positive_or(values: Array, fallback: Array | float = 1.0) -> Array:
    """Return the values, with `fallback` in place of each that is not finite and positive."""
    return np.where(np.isfinite(values) & (values > 0), values, fallback)
