"""Array types and the conversion of users' numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.errors import InputError

Array = NDArray[Any]


def numbers(value: object, what: str, *, infinite: bool = False) -> Array:
    """`value` as floats; NaN is never accepted, and infinities only on request."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be numeric, not {value!r:.60}.") from None
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        raise InputError(f"{what} must be finite, but holds NaN or infinity.")
    return array


def positive_or(values: Array, fallback: Array | float = 1.0) -> Array:
    """Scale factors, with `fallback` wherever one could not be divided by."""
    return np.where(np.isfinite(values) & (values > 0), values, fallback)
