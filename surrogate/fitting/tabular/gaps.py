"""The parts of the inputs' box that the rows do not reach, and the effects that they cannot show.

A point is far if its gap to the rows is wider than any that cross-validation bridged, or than as
many evenly drawn rows would leave. Gaps are looked for in all inputs at once, in each input and
each pair, and across any direction in which the rows are thin.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array
from surrogate.fitting.tabular.coverage import View
from surrogate.fitting.tabular.cross_validation import neighbourhoods
from surrogate.fitting.tabular.design import Design, distinct_rows

_MOST_ROWS = 2000  # that stand for the others
_LEAST_FAR = 0.1  # of the box's side
# Times the largest gap that even rows leave. Of many projections, one is wide by chance.
_FAR_IN_ALL, _FAR_IN_SOME = 1.2, 1.5
_EVEN_DRAWS = 3
_OVER_SPACING = 2.5  # times the gap to a neighbour that nine rows in ten stay within
_OVER_HALF_STEP = 0.6  # of the step between levels, so that the middle of a cell is near
_THIN = 0.2 / np.sqrt(12)  # a fifth of the standard deviation of even rows
NOTABLE_SHARE = 0.02  # of the box
_FAR_CORNER = 1.25
_MOST_PAIRED_AXES = 12
_ALIASED = 1e-3  # the share of a product's variation that other terms leave unexplained


def open_interactions(t: Array) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """The pairs of axes that never vary together, as in a one-at-a-time study, and the pairs whose
    product the rows cannot tell from another pair's, as in a fractional factorial."""
    x = 2 * t - 1
    pairs = list(itertools.combinations(range(t.shape[1]), 2))
    if not pairs:
        return [], []
    products = np.column_stack([x[:, i] * x[:, j] for i, j in pairs])
    linear = np.c_[np.ones(len(x)), x]
    rest = products - linear @ np.linalg.lstsq(linear, products, rcond=None)[0]
    sizes = np.linalg.norm(rest, axis=0)
    is_lost = sizes <= _ALIASED * np.sqrt(len(x))
    unit = rest / np.where(is_lost, np.inf, sizes)
    is_twin = (np.abs(unit.T @ unit) > 1 - _ALIASED**2).sum(axis=0) > 1
    return list(itertools.compress(pairs, is_lost)), list(itertools.compress(pairs, is_twin))


def find_views(
    design: Design, lost_pairs: list[tuple[int, int]], probes: Array, random: np.random.Generator
) -> tuple[View, ...]:
    """Those in which a notable share of the `probes`, or a corner, is far."""
    some = random.permutation(len(design.t))[:_MOST_ROWS]
    views = []
    for matrix in _matrices(design, some, lost_pairs, probes, random):
        view = View(matrix, _thinned(design.t[some] @ matrix))
        if _has_gaps(view, probes) and _has_gaps(view := _completed(view, design.t), probes):
            views.append(view)
    return tuple(views)


def _has_gaps(view: View, probes: Array) -> bool:
    share = np.mean(view.distances(probes) > 1)
    axes, seen = view.matrix.shape
    if seen < axes:
        return bool(share > NOTABLE_SHARE)
    return bool(share > NOTABLE_SHARE / 4 or view.distances(probes.round()).max() > _FAR_CORNER)


def _thinned(rows: Array) -> Array:
    return distinct_rows(rows.round(1))[0]


def _completed(view: View, t: Array) -> View:
    """None of the table's own rows may be far."""
    missed = t[view.distances(t) > 1 / 2] @ view.matrix
    return View(view.matrix, np.vstack([view.rows, _thinned((4 * missed).round() / 4)]))


def _matrices(
    design: Design,
    some: Array,
    lost_pairs: list[tuple[int, int]],
    probes: Array,
    random: np.random.Generator,
) -> Iterator[Array]:
    t = design.t[some]
    count = t.shape[1]
    axes = np.eye(count)
    steps = np.zeros(count)
    for axis, (sites, _) in design.levels.items():
        steps[axis] = np.diff(sites).max()

    def even_gap(rows: Array) -> float:
        shape = distinct_rows(rows)[0].shape
        trees = (KDTree(random.random(shape)) for _ in range(_EVEN_DRAWS))
        return float(np.mean([tree.query(probes[:, : shape[1]])[0].max() for tree in trees]))

    def matrix(chosen: list[int], reach: float) -> Array:
        across_cells = _OVER_HALF_STEP * np.sqrt(len(chosen)) * steps[chosen]
        return np.asarray(axes[:, chosen] / np.maximum(max(reach, _LEAST_FAR), across_cells))

    for axis in range(count):
        gaps = np.diff(np.unique(design.t[:, axis]))
        if len(gaps) > 1:
            reach = np.minimum(gaps[:-1], gaps[1:]).max()  # what withholding a value bridged
            if axis not in design.levels:
                reach = max(reach, even_gap(t[:, [axis]]))
            yield axes[:, [axis]] / max(_FAR_IN_SOME * reach, _LEAST_FAR)
    if design.is_full_grid or count == 1:
        return

    apart = t[np.unique(neighbourhoods(t), return_index=True)[1]]
    spacing = np.quantile(KDTree(apart).query(apart, k=2)[0][:, 1], 0.9)
    yield matrix(list(range(count)), min(_FAR_IN_ALL * even_gap(apart), _OVER_SPACING * spacing))
    for pair in map(list, itertools.combinations(range(count), 2)):
        if tuple(pair) in lost_pairs:
            widest = [np.diff(np.unique(design.t[:, axis])).max() for axis in pair]
            yield axes[:, pair] / np.maximum(_OVER_HALF_STEP * np.array(widest), _LEAST_FAR)
        elif 2 < count <= _MOST_PAIRED_AXES:
            yield matrix(pair, _FAR_IN_SOME * even_gap(t[:, pair]))
    _, spreads, directions = np.linalg.svd(t - t.mean(axis=0), full_matrices=False)
    for direction in directions[spreads < _THIN * np.sqrt(len(t))]:
        yield direction[:, None] / _LEAST_FAR
