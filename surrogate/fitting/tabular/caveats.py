"""Warnings about a table's fit: gaps, aliasing, replicates, outliers and large errors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import listing
from surrogate.fitting.tabular.coverage import Coverage
from surrogate.fitting.tabular.coverage_gaps import (
    NOTABLE_FRACTION,
    aliased_interactions,
    find_projections,
)
from surrogate.fitting.tabular.design import TableDesign
from surrogate.sampling.samples import describe_location

LARGE_ERROR = 0.05  # of an output's range
_NOTABLE_SCATTER = 0.01  # of an output's range
_PROBES = 1000
_MAX_NAMED = 3
_FEW_PER_INPUT = 6  # points
_NEARLY_EXACT = 1e-4  # of an output's range


@dataclass(frozen=True, eq=False)
class LineNumbers:
    """The line `numbers` of a table's rows in its file."""

    numbers: Array
    design: TableDesign

    def of_point(self, point: int, column: Array) -> int:
        """Return the line of the replicate at this point that is furthest from their median."""
        rows = np.flatnonzero(self.design.point_of_row == point)
        return int(self.numbers[rows[np.abs(column[rows] - np.median(column[rows])).argmax()]])


def check_coverage(
    design: TableDesign, random: np.random.Generator
) -> tuple[Coverage | None, list[str]]:
    """Return the coverage of the inputs' box, and warnings about the parts without rows."""
    domain, grid = design.domain, design.grid
    names = [v.name for v in domain.axes]
    notes = []
    if two_level := [names[axis] for axis, (sites, _) in design.levels.items() if len(sites) == 2]:
        notes.append(
            f"{listing(two_level)} takes two values only: nothing between them is validated."
        )
    if grid and len(holes := grid.hole_indices):
        missing = domain.from_cube(grid.nodes_at(holes))
        where = describe_location(domain.axes, missing, np.ones(len(holes), dtype=bool))
        notes.append(f"{len(holes)} grid points are missing and were bridged. They lie {where}.")

    inestimable, aliased = ([], []) if grid else aliased_interactions(design.t)
    if pairs := [f"{names[i]} with {names[j]}" for i, j in inestimable + aliased]:
        notes.append(
            f"The rows cannot determine the interaction of {listing(pairs, 4)}, as happens when "
            "inputs are varied one at a time. The error figures do not apply where both change: "
            "add runs that vary them together."
        )

    probes = random.random((_PROBES, len(names)))
    projections = find_projections(design, inestimable, probes, random)
    if not projections:
        return None, notes
    is_far = np.any([projection.distances(probes) > 1 for projection in projections], axis=0)
    if is_far.mean() > NOTABLE_FRACTION:
        notes.append(
            f"About {100 * is_far.mean():.0f} % of the inputs' box is far from every row, "
            f"{describe_location(domain.axes, domain.from_cube(probes), is_far)}. The error "
            "figures do not apply there: keep an optimizer out with constraints, or add runs."
        )
    return Coverage(projections, domain.logarithmic), notes


def repeat_notes(columns: Mapping[str, Array], ranges: Array, lines: LineNumbers) -> Iterator[str]:
    """Yield a warning if replicated points disagree."""
    design = lines.design
    worst: dict[str, tuple[float, int]] = {}
    for (name, column), span in zip(columns.items(), ranges):
        scatter = np.abs(column - design.means(column)[design.point_of_row]) / span
        if scatter.max() > _NOTABLE_SCATTER:
            worst[name] = scatter.max(), design.point_of_row[scatter.argmax()]
    if worst:
        name = max(worst, key=worst.__getitem__)
        fraction, point = worst[name]
        difference = 2 * fraction  # repeats lie on both sides of their mean
        yield (
            f"Repeated points disagree in {listing(worst)}, by up to {100 * difference:.2g} % of "
            f"the range, most at line {lines.of_point(point, columns[name])}, and were averaged. "
            "Check for a missing input or for failed runs."
        )


def scarcity_notes(design: TableDesign, relative_errors: Mapping[str, float]) -> Iterator[str]:
    """Yield warnings about too few levels or points, given each output's largest error."""
    count, axes = design.t.shape
    inexact = [name for name, fraction in relative_errors.items() if fraction > _NEARLY_EXACT]
    three_level = [design.domain.axes[k].name for k, (x, _) in design.levels.items() if len(x) == 3]
    if inexact and three_level:
        yield (
            f"{listing(three_level)} takes three values only, which cannot show an S-shaped "
            f"response. Between them {listing(inexact)} may be further off than stated. "
            "Add a level."
        )
    if inexact and count < _FEW_PER_INPUT * axes and not design.grid:
        yield (
            f"{count} points are few for {axes} inputs, so the error of {listing(inexact)} may be "
            f"several times the figure given, above all in corners. Aim for {10 * axes} runs."
        )


def outlier_note(name: str, outliers: Sequence[tuple[int, float, float]]) -> str:
    """Return a warning about outliers, each given as its line, value and expected value."""
    line, value, expected = outliers[0]
    return (
        f"{name!r} is out of step with the other rows at line {listing(o[0] for o in outliers)}: "
        f"line {line} has {value:.6g} where they suggest {expected:.4g}. It was fitted all the "
        "same, so remove it if the run failed."
    )


def error_notes(relative_errors: Mapping[str, float], lines: Sequence[int]) -> Iterator[str]:
    """Yield a warning about large errors, which names the first few of the suspect `lines`."""
    if poor := [name for name, fraction in relative_errors.items() if fraction > LARGE_ERROR]:
        yield (
            f"Withheld rows of {listing(poor)} are missed by up to "
            f"{100 * max(relative_errors.values()):.3g} % of the range, most at line "
            f"{listing(list(dict.fromkeys(lines))[:_MAX_NAMED])}. Check those for failed runs, or "
            "add runs there."
        )
