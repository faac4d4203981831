"""Nearest-neighbour search for gaps in a design, and detection of aliased interactions.

A point is far if its gap to the rows is wider than any that cross-validation bridged, or than as
many evenly drawn rows would leave. Gaps are looked for in all inputs at once, in each input and
each pair, and across any direction in which the rows are thin.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array
from surrogate.fitting.tabular.coverage import Projection
from surrogate.fitting.tabular.cross_validation import near_duplicate_groups
from surrogate.fitting.tabular.design import TableDesign, distinct_rows

_MAX_ROWS = 2000  # that stand for the others
_MIN_FAR = 0.1  # of the box's side
# Times the largest gap that even rows leave. Of many projections, one is wide by chance.
_FAR_IN_ALL, _FAR_IN_SOME = 1.2, 1.5
_EVEN_DRAWS = 3
_OVER_SPACING = 2.5  # times the gap to a neighbour that nine rows in ten stay within
_OVER_HALF_STEP = 0.6  # of the step between levels, so that the middle of a cell is near
_THIN = 0.2 / np.sqrt(12)  # a fifth of the standard deviation of even rows
NOTABLE_FRACTION = 0.02  # of the box
_FAR_CORNER = 1.25
_MAX_PAIRED_AXES = 12
_ALIASED = 1e-3  # the fraction of a product's variation that other terms leave unexplained


def aliased_interactions(t: Array) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """Return the pairs of axes whose interaction is inestimable, and those where it is aliased.

    The first never vary together, as in a one-at-a-time study. The product of the second cannot be
    distinguished from another pair's, as in a fractional factorial design.
    """
    x = 2 * t - 1
    pairs = list(itertools.combinations(range(t.shape[1]), 2))
    if not pairs:
        return [], []
    products = np.column_stack([x[:, i] * x[:, j] for i, j in pairs])
    linear = np.c_[np.ones(len(x)), x]
    residuals = products - linear @ np.linalg.lstsq(linear, products, rcond=None)[0]
    norms = np.linalg.norm(residuals, axis=0)
    is_inestimable = norms <= _ALIASED * np.sqrt(len(x))
    normalized = residuals / np.where(is_inestimable, np.inf, norms)
    is_aliased = (np.abs(normalized.T @ normalized) > 1 - _ALIASED**2).sum(axis=0) > 1
    return list(itertools.compress(pairs, is_inestimable)), list(
        itertools.compress(pairs, is_aliased)
    )


def find_projections(
    design: TableDesign,
    inestimable_pairs: list[tuple[int, int]],
    probes: Array,
    random: np.random.Generator,
) -> tuple[Projection, ...]:
    """Return the projections in which a corner or a notable fraction of the `probes` is far."""
    subset = random.permutation(len(design.t))[:_MAX_ROWS]
    projections = []
    for matrix in _projection_matrices(design, subset, inestimable_pairs, probes, random):
        projection = Projection(matrix, _thin(design.t[subset] @ matrix))
        if _has_gaps(projection, probes) and _has_gaps(
            projection := _cover_all_rows(projection, design.t), probes
        ):
            projections.append(projection)
    return tuple(projections)


def _has_gaps(projection: Projection, probes: Array) -> bool:
    fraction = np.mean(projection.distances(probes) > 1)
    axes, seen = projection.matrix.shape
    if seen < axes:
        return bool(fraction > NOTABLE_FRACTION)
    return bool(
        fraction > NOTABLE_FRACTION / 4 or projection.distances(probes.round()).max() > _FAR_CORNER
    )


def _thin(rows: Array) -> Array:
    return distinct_rows(rows.round(1))[0]


def _cover_all_rows(projection: Projection, t: Array) -> Projection:
    """Add rows to a thinned projection, so that none of the table's own rows is far."""
    uncovered = t[projection.distances(t) > 1 / 2] @ projection.matrix
    return Projection(
        projection.matrix, np.vstack([projection.rows, _thin((4 * uncovered).round() / 4)])
    )


def _projection_matrices(
    design: TableDesign,
    subset: Array,
    inestimable_pairs: list[tuple[int, int]],
    probes: Array,
    random: np.random.Generator,
) -> Iterator[Array]:
    t = design.t[subset]
    count = t.shape[1]
    axes = np.eye(count)
    steps = np.zeros(count)
    for axis, (sites, _) in design.levels.items():
        steps[axis] = np.diff(sites).max()

    def even_gap(rows: Array) -> float:
        shape = distinct_rows(rows)[0].shape
        trees = (KDTree(random.random(shape)) for _ in range(_EVEN_DRAWS))
        return float(np.mean([tree.query(probes[:, : shape[1]])[0].max() for tree in trees]))

    def matrix(chosen: list[int], radius: float) -> Array:
        across_cells = _OVER_HALF_STEP * np.sqrt(len(chosen)) * steps[chosen]
        return np.asarray(axes[:, chosen] / np.maximum(max(radius, _MIN_FAR), across_cells))

    for axis in range(count):
        gaps = np.diff(np.unique(design.t[:, axis]))
        if len(gaps) > 1:
            radius = np.minimum(gaps[:-1], gaps[1:]).max()  # what withholding a value bridged
            if axis not in design.levels:
                radius = max(radius, even_gap(t[:, [axis]]))
            yield axes[:, [axis]] / max(_FAR_IN_SOME * radius, _MIN_FAR)
    if design.is_full_grid or count == 1:
        return

    distinct = t[np.unique(near_duplicate_groups(t), return_index=True)[1]]
    spacing = np.quantile(KDTree(distinct).query(distinct, k=2)[0][:, 1], 0.9)
    yield matrix(list(range(count)), min(_FAR_IN_ALL * even_gap(distinct), _OVER_SPACING * spacing))
    for pair in map(list, itertools.combinations(range(count), 2)):
        if tuple(pair) in inestimable_pairs:
            widest = [np.diff(np.unique(design.t[:, axis])).max() for axis in pair]
            yield axes[:, pair] / np.maximum(_OVER_HALF_STEP * np.array(widest), _MIN_FAR)
        elif 2 < count <= _MAX_PAIRED_AXES:
            yield matrix(pair, _FAR_IN_SOME * even_gap(t[:, pair]))
    _, singular_values, directions = np.linalg.svd(t - t.mean(axis=0), full_matrices=False)
    for direction in directions[singular_values < _THIN * np.sqrt(len(t))]:
        yield direction[:, None] / _MIN_FAR
