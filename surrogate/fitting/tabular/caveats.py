"""What a user must know about a table's fit, in words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import listing
from surrogate.fitting.tabular.coverage import Coverage
from surrogate.fitting.tabular.design import Design
from surrogate.fitting.tabular.gaps import NOTABLE_SHARE, find_views, open_interactions
from surrogate.sampling.samples import locate

POOR = 0.05  # of an output's range
_NOTABLE_SCATTER = 0.01  # of an output's range
_PROBES = 1000
_MOST_NAMED = 3
_FEW_PER_INPUT = 6  # points
_NEARLY_EXACT = 1e-4  # of an output's range


@dataclass(frozen=True, eq=False)
class Lines:
    """The `numbers` of a table's rows in its file."""

    numbers: Array
    design: Design

    def of_point(self, point: int, column: Array) -> int:
        """Of the rows at this point, the one that is furthest from their median in this column."""
        rows = np.flatnonzero(self.design.point_of_row == point)
        return int(self.numbers[rows[np.abs(column[rows] - np.median(column[rows])).argmax()]])


def survey(design: Design, random: np.random.Generator) -> tuple[Coverage | None, list[str]]:
    """Where the box that an optimizer may search is not backed by rows."""
    domain, grid = design.domain, design.grid
    names = [v.name for v in domain.axes]
    notes = []
    if sparse := [names[axis] for axis, (sites, _) in design.levels.items() if len(sites) == 2]:
        notes.append(f"{listing(sparse)} takes two values only: nothing between them is validated.")
    if grid and len(holes := grid.hole_places):
        missing = domain.from_cube(grid.nodes_at(holes))
        where = locate(domain.axes, missing, np.ones(len(holes), dtype=bool))
        notes.append(f"{len(holes)} grid points are missing and were bridged. They lie {where}.")

    lost, twins = ([], []) if grid else open_interactions(design.t)
    if pairs := [f"{names[i]} with {names[j]}" for i, j in lost + twins]:
        notes.append(
            f"The rows cannot determine the interaction of {listing(pairs, 4)}, as happens when "
            "inputs are varied one at a time. The error figures do not hold where both change: add "
            "runs that vary them together."
        )

    probes = random.random((_PROBES, len(names)))
    views = find_views(design, lost, probes, random)
    if not views:
        return None, notes
    is_far = np.any([view.distances(probes) > 1 for view in views], axis=0)
    if is_far.mean() > NOTABLE_SHARE:
        notes.append(
            f"About {100 * is_far.mean():.0f} % of the inputs' box is far from every row, "
            f"{locate(domain.axes, domain.from_cube(probes), is_far)}. The error figures do not "
            "hold there: keep an optimizer out with constraints, or add runs."
        )
    return Coverage(views, domain.logarithmic), notes


def repeat_notes(columns: Mapping[str, Array], ranges: Array, lines: Lines) -> Iterator[str]:
    design = lines.design
    worst: dict[str, tuple[float, int]] = {}
    for (name, column), span in zip(columns.items(), ranges):
        scatter = np.abs(column - design.means(column)[design.point_of_row]) / span
        if scatter.max() > _NOTABLE_SCATTER:
            worst[name] = scatter.max(), design.point_of_row[scatter.argmax()]
    if worst:
        name = max(worst, key=worst.__getitem__)
        share, point = worst[name]
        apart = 2 * share  # repeats lie on both sides of their mean
        yield (
            f"Repeated points disagree in {listing(worst)}, by up to {100 * apart:.2g} % of the "
            f"range, most at line {lines.of_point(point, columns[name])}, and were averaged. Check "
            "for a missing input or for failed runs."
        )


def scarcity_notes(design: Design, shares: Mapping[str, float]) -> Iterator[str]:
    """`shares` has each output's largest error."""
    count, axes = design.t.shape
    inexact = [name for name, share in shares.items() if share > _NEARLY_EXACT]
    three = [design.domain.axes[k].name for k, (x, _) in design.levels.items() if len(x) == 3]
    if inexact and three:
        yield (
            f"{listing(three)} takes three values only, which cannot show an S-shaped response. "
            f"Between them {listing(inexact)} may be further off than stated. Add a level."
        )
    if inexact and count < _FEW_PER_INPUT * axes and not design.grid:
        yield (
            f"{count} points are few for {axes} inputs, so the error of {listing(inexact)} may be "
            f"several times the figure given, above all in corners. Aim for {10 * axes} runs."
        )


def outlier_note(name: str, outliers: Sequence[tuple[int, float, float]]) -> str:
    """Each outlier is its line, its value, and what the other rows suggest."""
    line, value, expected = outliers[0]
    return (
        f"{name!r} is out of step with the other rows at line {listing(o[0] for o in outliers)}: "
        f"line {line} has {value:.6g} where they suggest {expected:.4g}. It was fitted all the "
        "same, so remove it if the run failed."
    )


def error_notes(shares: Mapping[str, float], lines: Sequence[int]) -> Iterator[str]:
    """`shares` has each output's largest error, and `lines` the rows most to blame."""
    if poor := [name for name, share in shares.items() if share > POOR]:
        yield (
            f"Withheld rows of {listing(poor)} are missed by up to "
            f"{100 * max(shares.values()):.3g} % of the range, most at line "
            f"{listing(list(dict.fromkeys(lines))[:_MOST_NAMED])}. Check those for failed runs, or "
            "add runs there."
        )
