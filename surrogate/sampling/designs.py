"""Sampling designs: full grids, Latin hypercubes, Sobol sequences, random points and corners.

A design is an array with a row for each point and a column for each axis.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal, TypeVar

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Variable, box
from surrogate.errors import InputError, unknown

_MAX_POINTS = 300_000
_CUBIC_POINTS = 4  # the points on an axis that a cubic needs

T = TypeVar("T")


def per_axis(axes: Sequence[Variable], given: T | Mapping[str, T], default: T) -> list[T]:
    """Return one value for each axis, from a single value or from a mapping by name."""
    if not isinstance(given, Mapping):
        return [given] * len(axes)
    names = [axis.name for axis in axes]
    for name in given:
        if name not in names:
            raise unknown("axis", name, names)
    return [given.get(name, default) for name in names]


def check_size(count: int) -> None:
    """Raise an InputError if a design has no points, or too many."""
    if count > _MAX_POINTS:
        raise InputError(
            f"The design has {count:,} points; the limit is {_MAX_POINTS:,}. Use fewer points or "
            "axes, or ask for a tolerance, which samples scattered points."
        )
    if count < 1:
        raise InputError("A design needs at least one point.")


def from_unit_cube(axes: Sequence[Variable], t: Array) -> Array:
    """Map points from the unit cube to the axes' ranges, so that the bounds are met exactly."""
    _, lower, upper = box(axes)
    return np.clip(lower * (1 - t) + upper * t, lower, upper)


def unit_cube_axes(count: int) -> list[Variable]:
    """Return the axes of the unit cube."""
    return [Variable(str(k), 0.5, 0.0, 1.0) for k in range(count)]


def _chebyshev_spacing(t: Array) -> Array:
    return (1 - np.cos(np.pi * t)) / 2


def grid(
    axes: Sequence[Variable],
    points: int | Mapping[str, int] = _CUBIC_POINTS,
    *,
    spacing: Literal["uniform", "chebyshev"] = "uniform",
) -> Array:
    """Return a full factorial grid, which includes the bounds of every axis.

    Parameters
    ----------
    axes
        The variables to vary, as `axes(model, controlled)` returns them.
    points
        The number of levels on every axis, or by axis name. An axis that is not named gets 4.
    spacing
        "uniform", or "chebyshev" for levels that are closer together near the bounds.

    Returns
    -------
    ndarray
        A row for each point, and a column for each axis.

    Raises
    ------
    InputError
        If an axis or the spacing is unknown, an axis has fewer than 2 levels, or the grid has more
        than 300,000 points.
    """
    counts = per_axis(axes, points, _CUBIC_POINTS)
    for axis, count in zip(axes, counts):
        if count < 2:
            raise InputError(f"The axis {axis.name!r} has {count} points; a grid needs at least 2.")
    if spacing not in ("uniform", "chebyshev"):
        raise unknown("spacing", spacing, ("uniform", "chebyshev"))
    check_size(math.prod(counts))
    # Equal fractions are equal floats, so a refined grid finds the coarser one in a journal.
    levels = np.meshgrid(*(np.arange(count) / (count - 1) for count in counts), indexing="ij")
    t = np.stack(levels, axis=-1).reshape(-1, len(axes))
    return from_unit_cube(axes, _chebyshev_spacing(t) if spacing == "chebyshev" else t)


def latin_hypercube(axes: Sequence[Variable], points: int, *, seed: int = 0) -> Array:
    """Return a Latin hypercube design: one point in each of `points` equal strata of every axis.

    Parameters
    ----------
    axes
        The variables to vary, as `axes(model, controlled)` returns them.
    points
        The number of points.
    seed
        The seed of the random numbers.

    Returns
    -------
    ndarray
        A row for each point, and a column for each axis.

    Raises
    ------
    InputError
        If `points` is not between 1 and 300,000.
    """
    check_size(points)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            from pyDOE3 import lhs
        except ImportError:
            from pyDOE2 import lhs
        return from_unit_cube(axes, lhs(len(axes), samples=points, random_state=seed))


def sobol(axes: Sequence[Variable], points: int, *, seed: int = 0, skip: int = 0) -> Array:
    """Return scrambled Sobol points with the Chebyshev density, which suits polynomial fits.

    The points are not uniform: they are denser near the bounds.

    Parameters
    ----------
    axes
        The variables to vary, as `axes(model, controlled)` returns them.
    points
        The number of points.
    seed
        The seed of the scrambling.
    skip
        The number of points to omit from the start of the sequence, to extend an earlier design.

    Returns
    -------
    ndarray
        A row for each point, and a column for each axis.

    Raises
    ------
    InputError
        If `points` is not between 1 and 300,000.
    """
    from scipy.stats import qmc

    check_size(points)
    power = math.ceil(math.log2(points + skip))
    t = qmc.Sobol(len(axes), seed=seed).random_base2(power)[skip : skip + points]
    return from_unit_cube(axes, _chebyshev_spacing(t))


def uniform(axes: Sequence[Variable], points: int, random: np.random.Generator) -> Array:
    """Return independent, uniformly distributed random points."""
    return from_unit_cube(axes, random.random((points, len(axes))))


def corners(axes: Sequence[Variable], max_count: int, random: np.random.Generator) -> Array:
    """Return all corners of the box, or `max_count` of them drawn at random."""
    count = len(axes)
    if 2**count <= max_count:
        return from_unit_cube(axes, (np.arange(2**count)[:, None] >> np.arange(count)[::-1]) & 1)
    # Enough draws for `max_count` to be left once the repeats are gone.
    drawn = np.unique(random.integers(0, 2, (4 * max_count, count)), axis=0)
    return from_unit_cube(axes, random.permutation(drawn)[:max_count])
