"""Where to sample. Every design is an array with a row for each point and a column an axis."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal, TypeVar

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Variable, box
from surrogate.errors import InputError, unknown

_MOST_POINTS = 300_000
_CUBIC = 4  # the points on an axis that a cubic needs

T = TypeVar("T")


def per_axis(axes: Sequence[Variable], given: T | Mapping[str, T], default: T) -> list[T]:
    """One value for each axis, from a single value or from a mapping by name."""
    if not isinstance(given, Mapping):
        return [given] * len(axes)
    names = [axis.name for axis in axes]
    for name in given:
        if name not in names:
            raise unknown("axis", name, names)
    return [given.get(name, default) for name in names]


def check_size(count: int) -> None:
    if count > _MOST_POINTS:
        raise InputError(
            f"The design has {count:,} points; the limit is {_MOST_POINTS:,}. Use fewer points or "
            "axes, or ask for a tolerance, which samples scattered points."
        )
    if count < 1:
        raise InputError("A design needs at least one point.")


def stretch(axes: Sequence[Variable], unit: Array) -> Array:
    """From the unit cube to the axes' ranges, hitting the bounds exactly."""
    _, lower, upper = box(axes)
    return np.clip(lower * (1 - unit) + upper * unit, lower, upper)


def unit_axes(count: int) -> list[Variable]:
    """For a design on the unit cube."""
    return [Variable(str(k), 0.5, 0.0, 1.0) for k in range(count)]


def _chebyshev(unit: Array) -> Array:
    return (1 - np.cos(np.pi * unit)) / 2


def grid(
    axes: Sequence[Variable],
    points: int | Mapping[str, int] = _CUBIC,
    *,
    spacing: Literal["uniform", "chebyshev"] = "uniform",
) -> Array:
    """A full grid with `points` on each axis; axes that a mapping leaves out get 4."""
    counts = per_axis(axes, points, _CUBIC)
    for axis, count in zip(axes, counts):
        if count < 2:
            raise InputError(f"The axis {axis.name!r} has {count} points; a grid needs at least 2.")
    if spacing not in ("uniform", "chebyshev"):
        raise unknown("spacing", spacing, ("uniform", "chebyshev"))
    check_size(math.prod(counts))
    # Equal fractions are equal floats, so a refined grid finds the coarser one in a journal.
    levels = np.meshgrid(*(np.arange(count) / (count - 1) for count in counts), indexing="ij")
    unit = np.stack(levels, axis=-1).reshape(-1, len(axes))
    return stretch(axes, _chebyshev(unit) if spacing == "chebyshev" else unit)


def latin_hypercube(axes: Sequence[Variable], points: int, *, seed: int = 0) -> Array:
    """One point in each of `points` equal strata of every axis."""
    check_size(points)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            from pyDOE3 import lhs
        except ImportError:
            from pyDOE2 import lhs
        return stretch(axes, lhs(len(axes), samples=points, random_state=seed))


def sobol(axes: Sequence[Variable], points: int, *, seed: int = 0, skip: int = 0) -> Array:
    """Sobol points, after the first `skip`, crowded towards the edges as polynomials need."""
    from scipy.stats import qmc

    check_size(points)
    power = math.ceil(math.log2(points + skip))
    unit = qmc.Sobol(len(axes), seed=seed).random_base2(power)[skip : skip + points]
    return stretch(axes, _chebyshev(unit))


def uniform(axes: Sequence[Variable], points: int, random: np.random.Generator) -> Array:
    return stretch(axes, random.random((points, len(axes))))


def corners(axes: Sequence[Variable], most: int, random: np.random.Generator) -> Array:
    """All corners of the box, or `most` of them drawn at random."""
    count = len(axes)
    if 2**count <= most:
        return stretch(axes, (np.arange(2**count)[:, None] >> np.arange(count)[::-1]) & 1)
    # Enough draws for `most` to be left once the repeats are gone.
    drawn = np.unique(random.integers(0, 2, (4 * most, count)), axis=0)
    return stretch(axes, random.permutation(drawn)[:most])
