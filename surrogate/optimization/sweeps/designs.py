"""Scenarios that cover a flowsheet's envelope uniformly: grids and samples."""

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from surrogate._arrays import Array
from surrogate._settings import Count, Natural, OptionSet, parse
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, unknown
from surrogate.optimization.structure.wiring import Wiring
from surrogate.sampling import designs

_MAX_SCENARIOS = 300_000  # the largest design that `sampling.designs` makes


class _Arguments(OptionSet):
    count: Annotated[Count, Field(le=_MAX_SCENARIOS)]
    seed: Natural


def draw_scenarios(wiring: Wiring, count: int, design: str, seed: int) -> dict[str, Array]:
    """Return a column of scenarios for each given value that has a range.

    A sample has `count` rows. A grid has as many levels on each axis as `count` rows allow.
    """
    arguments = parse(_Arguments, {"count": count, "seed": seed})
    check_design(design)
    if not wiring.envelope:
        raise InputError(
            f"{wiring.name!r} has no envelope to draw scenarios from. Give a disturbance its "
            "bounds, or write the table of scenarios yourself."
        )
    points = _DESIGNS[design](list(wiring.envelope.values()), arguments.count, arguments.seed)
    return dict(zip(wiring.envelope, points.T.copy()))


def check_design(design: str) -> str:
    """Return the name of a design, or raise an InputError if there is no such design."""
    if not isinstance(design, str) or design not in _DESIGNS:
        raise unknown("design", design, _DESIGNS)
    return design


def _sobol(axes: Sequence[Variable], count: int, seed: int) -> Array:
    chebyshev = designs.sobol(designs.unit_cube_axes(len(axes)), count, seed=seed)
    # The distribution function of the Chebyshev density gives the uniform sequence back.
    return designs.from_unit_cube(axes, np.arccos(1 - 2 * chebyshev) / np.pi)


def _latin_hypercube(axes: Sequence[Variable], count: int, seed: int) -> Array:
    return designs.latin_hypercube(axes, count, seed=seed)


def _random(axes: Sequence[Variable], count: int, seed: int) -> Array:
    return designs.uniform(axes, count, np.random.default_rng(seed))


def _grid(axes: Sequence[Variable], count: int, _seed: int) -> Array:
    levels = round(count ** (1 / len(axes)))  # not the floor: 1000 ** (1 / 3) is below 10
    if levels ** len(axes) > count:
        levels -= 1
    if levels < 2:
        raise InputError(
            f"A grid needs both bounds of each disturbance, which takes {2 ** len(axes):,} "
            f"scenarios here, not {count:,}. Ask for more, or use the design 'sobol'."
        )
    return designs.grid(axes, levels)


_DESIGNS: dict[str, Callable[[Sequence[Variable], int, int], Array]] = {
    "sobol": _sobol,
    "latin-hypercube": _latin_hypercube,
    "random": _random,
    "grid": _grid,
}
