"""Piecewise polynomial regression over critical regions, as in parametric programming.

The samples are grouped by the states of the switches. In each group the outputs are smooth, and so
is each switching function, which is zero at the region's border. Both are fitted by one sparse
polynomial over the whole cube, with a ridge penalty so that it stays moderate outside the region.
This is the partition into critical regions of parametric programming (Pistikopoulos, Diangelakis
and Oberdieck, Multi-parametric Optimization and Control), with fitted functions in place of affine
ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from surrogate._arrays import Array, positive_or
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.piecewise.border_points import find_border_points, probe_points
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.piecewise.level_sets import fit_separating_level_set
from surrogate.fitting.piecewise.pieces import BLEND_ERROR_FACTOR, Guard, Piece, Pieces
from surrogate.fitting.regression.chebyshev import ChebyshevTerms, TermFactors
from surrogate.fitting.regression.greedy_selection import select_terms
from surrogate.fitting.regression.polynomial import HIGHEST_DEGREE, Polynomial, stack_outputs
from surrogate.fitting.training_data import Switching, TrainingData
from surrogate.sampling.domain import Domain

# The next three are fractions of the allowed error.
_RIDGE = 0.01
_TARGET_FRACTION = 0.01
_BLEND_FRACTION = 0.2
# Far from its kink a bump is tiny. With less damping, it would be made to explain any misfit there.
_BUMP_RIDGE = 1e-4
_MAX_TERMS = 1000  # in a piece
_MIN_WIDTH, _MAX_WIDTH = 1e-8, 0.01  # of a blend, on the unit cube
_WIDTH_PER_RELATIVE_ERROR = 30  # a wider blend would let far pieces in
_DIFFERENCE_STEP = 1e-3
_MIN_GUARD_RISE = 0.2  # of a guard's magnitude: one whose linearization rises less is dropped
_INTERIOR_DEPTH = 0.02  # a point this deep in a piece is not on its border
_NEAR_BOUNDARY = 0.05  # a piece whose samples stay further off would only misuse its roots
_SEPARATOR_DEGREE, _SEPARATOR_RIDGE = 4, 1e-2
_COMPLEX_STEP = 1e-20
_GRAZING_FRACTION = 0.3  # of the lines: these cross a border too obliquely to measure the jump
_NO_SWITCH = -1  # the switch of a guard that belongs to none


class _AllowedErrors(NamedTuple):
    """The error allowed in each column, and in a guard."""

    columns: Array
    guard: float


@dataclass(frozen=True)
class _CriticalRegion:
    """The fit in one region, in which the switches have these `states`.

    `blocks` has the layout of `Pieces`, and `guarded` has the switch of each guard.
    """

    states: Array
    piece: Piece
    guarded: tuple[int, ...]
    blocks: tuple[Polynomial, ...]

    def with_guard(
        self, guard: Guard, switch: int, blocks: Sequence[Polynomial]
    ) -> "_CriticalRegion":
        """Return the region with one more guard. Blocks that are not given are zero."""
        nothing = Polynomial(self.blocks[0].exponents[:1], np.zeros((1, 1)))
        padded = [*blocks, *[nothing] * (len(self.blocks) - len(blocks))]
        return _CriticalRegion(
            self.states,
            replace(self.piece, guards=(*self.piece.guards, guard)),
            (*self.guarded, switch),
            tuple(stack_outputs(pair) for pair in zip(self.blocks, padded)),
        )


def fit_piecewise(
    data: TrainingData,
    switching: Switching,
    allowed: Array,
    domain: Domain,
    feasible_region: FeasibleRegion | None,
) -> tuple[Polynomial, Pieces]:
    """Fit every critical region, and return all parts as one polynomial with their layout.

    `allowed` is the error allowed in each column.
    """
    distinct_states, groups = np.unique(switching.is_on, axis=0, return_inverse=True)
    region_rows = [np.flatnonzero(groups.ravel() == k) for k in range(len(distinct_states))]
    # A border that is misplaced by some distance costs that times the jump in the derivative.
    steepest = max(
        np.median(
            np.linalg.norm(data.take(rows).estimated_gradients(), axis=2) / allowed, axis=0
        ).max()
        for rows in region_rows
    )
    relative_error = float((allowed / positive_or(np.ptp(data.values, axis=0), allowed)).min())
    errors = _AllowedErrors(columns=allowed, guard=min(relative_error, 1 / (steepest or 1.0)))
    regions = [
        _fit_region(data.take(rows), switching.take(rows), errors, feasible_region)
        for rows in region_rows
    ]
    columns = data.values.shape[1]
    regions = [_add_neighbours_guards(region, regions, columns) for region in regions]

    def assemble() -> FittedFunction:
        boundaries = feasible_region.members if feasible_region else ()
        roots = sum(boundary.root_count for boundary in boundaries)
        pieces = Pieces(tuple(region.piece for region in regions), columns, _MAX_WIDTH, roots)
        parts = stack_outputs([block for region in regions for block in region.blocks])
        return FittedFunction(parts, domain, pieces=pieces, feasible_region=feasible_region)

    random, width = np.random.default_rng(0), _MAX_WIDTH
    if len(regions) > 1:
        points = probe_points(data.t, random)
        # Roots change fastest at a boundary, and points beyond it do not count.
        if feasible_region is not None:
            at_borders = find_border_points(assemble(), points, random).points
            points = np.vstack([points[~feasible_region.is_infeasible(points)], at_borders])
        regions = _separate_overlaps(
            regions, assemble(), points, [data.t[rows] for rows in region_rows]
        )
        width = min(
            _blend_width(assemble(), points, allowed, random),
            _WIDTH_PER_RELATIVE_ERROR * relative_error,
        )
    function = assemble()
    assert isinstance(function.expansion, Polynomial)
    assert function.pieces is not None
    width = float(np.clip(width, _MIN_WIDTH, _MAX_WIDTH))
    return function.expansion, replace(function.pieces, width=width)


def _fit_region(
    data: TrainingData,
    switching: Switching,
    errors: _AllowedErrors,
    feasible_region: FeasibleRegion | None,
) -> _CriticalRegion:
    states, t = switching.is_on[0], data.t
    axes = t.shape[1]
    name = ", ".join(s.names[1] for s, is_on in zip(switching.switches, states) if is_on)
    guarded, gradient_norms = _relevant_guards(
        TrainingData(t, switching.guards, switching.gradients)
    )
    switching = switching.select_switches(guarded)
    guards = tuple(
        Guard(switch.names[int(is_on)], switch.rounding / norm)
        for switch, is_on, norm in zip(switching.switches, states[guarded], gradient_norms.tolist())
    )

    allowed = np.r_[errors.columns, np.full(len(guards), errors.guard)]
    guard_gradients = (
        None if switching.gradients is None else switching.gradients / gradient_norms[:, None]
    )
    distances = TrainingData(t, switching.guards / gradient_norms, guard_gradients)
    values, gradients = np.hstack([data.values, distances.values]), None
    if data.gradients is not None and guard_gradients is not None:
        gradients = np.hstack([data.gradients, guard_gradients])
    ridge, roundings = _RIDGE * errors.guard, np.array([guard.rounding for guard in guards])
    factors, scales = _factors(
        distances, roundings, feasible_region, bump_scale=ridge / _BUMP_RIDGE
    )
    terms = ChebyshevTerms(
        t, np.full(axes, HIGHEST_DEGREE), has_gradients=gradients is not None, factors=factors
    )
    selected = select_terms(
        terms,
        values,
        gradients,
        importance=np.maximum(np.ptp(values, axis=0) / allowed, _TARGET_FRACTION),
        target_error=_TARGET_FRACTION * allowed,
        max_terms=_MAX_TERMS,
        ridge=ridge,
    )
    blocks = []
    for factor, scale in enumerate([1.0, *scales]):
        rows = selected.exponents[:, -1] == factor
        blocks.append(
            Polynomial(selected.exponents[rows, :axes], scale * selected.coefficients[rows])
        )
    piece = Piece(name or "no switch on", guards)
    return _CriticalRegion(states, piece, tuple(guarded.tolist()), tuple(blocks))


def _relevant_guards(guards: TrainingData) -> tuple[Array, Array]:
    """Return the known guards that may become zero on the cube, and their gradient norms."""
    guard_gradients = guards.estimated_gradients()
    rises = np.maximum(
        guard_gradients * (1 - guards.t[:, None]), -guard_gradients * guards.t[:, None]
    ).sum(axis=2)
    gradient_norms = np.median(np.linalg.norm(guard_gradients, axis=2), axis=0)
    is_known = np.isfinite(guards.values).all(axis=0) & np.isfinite(rises).all(axis=0)
    is_near = (rises > -_MIN_GUARD_RISE * guards.values).any(axis=0)
    kept = np.flatnonzero(is_known & is_near & guards.values.any(axis=0) & (gradient_norms > 0))
    return kept, gradient_norms[kept]


def _factors(
    guards: TrainingData,
    roundings: Array,
    feasible_region: FeasibleRegion | None,
    *,
    bump_scale: float,
) -> tuple[TermFactors, Array]:
    """Return the roots at steep boundaries, then the bumps of smoothed kinks, and their scales.

    A bump is given as a distance times `bump_scale`, which sets how much the ridge penalty damps
    it.
    """
    t = guards.t
    values, gradients, scales = [np.zeros((len(t), 0))], [np.zeros((len(t), 0, t.shape[1]))], []
    if feasible_region is not None:
        distances, normals = feasible_region.fit.evaluate(t), feasible_region.fit.gradients(t)
        for k, boundary in enumerate(feasible_region.members):
            is_near = distances[:, k].max() > -_NEAR_BOUNDARY
            # A root is analytic, so a complex step gives its derivative to full accuracy.
            for root in boundary.roots(distances[:, [k]] + 1j * _COMPLEX_STEP):
                used = root if is_near else np.zeros_like(root)
                values.append(used.real)
                gradients.append(used.imag[:, :, None] / _COMPLEX_STEP * normals[:, [k]])
                scales.append(1.0)
    for j in np.flatnonzero(roundings):
        length = np.hypot(guards.values[:, [j]], roundings[j])
        values.append(bump_scale * roundings[j] ** 2 / (length - guards.values[:, [j]]))
        if guards.gradients is not None:
            gradients.append((values[-1] / length)[:, :, None] * guards.gradients[:, [j]])
        scales.append(bump_scale * roundings[j])
    known = None if guards.gradients is None else np.hstack(gradients)
    return TermFactors(np.hstack(values), known), np.array(scales)


def _add_neighbours_guards(
    region: _CriticalRegion, regions: Sequence[_CriticalRegion], columns: int
) -> _CriticalRegion:
    """Add the negated guards of adjacent regions, where a region lacks its own.

    A simulator gives no multipliers. But a constraint becomes inactive where its margin in the
    adjacent region is zero.
    """
    for other in regions:
        differing = np.flatnonzero(region.states != other.states).tolist()
        if len(differing) != 1:
            continue
        (j,) = differing
        if j in other.guarded and j not in region.guarded:
            k = other.guarded.index(j)
            negated = [
                Polynomial(block.exponents, -block.coefficients[:, [columns + k]])
                for block in other.blocks[: len(other.blocks) - other.piece.bumps]
            ]
            region = region.with_guard(Guard(f"not {other.piece.guards[k].name}"), j, negated)
    return region


def _separate_overlaps(
    regions: Sequence[_CriticalRegion],
    function: FittedFunction,
    points: Array,
    samples: Sequence[Array],
) -> list[_CriticalRegion]:
    """Add a separating guard to each piece that overlaps another.

    Far from its region, a guard may become negative again. The added guard confines the piece to
    the part of the cube that contains its samples.
    """
    points = np.vstack([*samples, points])
    depths = function.pieces_on_cube(points)[1]
    distances = np.column_stack([cdist(points, own).min(axis=1) for own in samples])
    # A point inside several pieces is assigned to the piece with the nearest sample.
    owner = np.where((depths < 0) | (distances == 0), distances, np.inf).argmin(axis=1)
    own_depths, own_distances = (x[np.arange(len(points)), owner] for x in (depths, distances))
    is_owned = (own_depths < 0) | (own_distances == 0)
    separated = []
    for k, region in enumerate(regions):
        nearly_claims = (own_depths < -_INTERIOR_DEPTH) & (depths[:, k] < _INTERIOR_DEPTH / 4)
        intrudes = (
            (owner != k) & is_owned & (nearly_claims | (depths[:, k] < -_INTERIOR_DEPTH / 10))
        )
        intrudes &= distances[:, k] > 2 * own_distances
        # An overlap next to its own samples only shows that one of two guards is inaccurate.
        intrudes &= distances[:, k] > 2 * _INTERIOR_DEPTH
        if intrudes.any():
            inside = points[(owner == k) & is_owned]
            separator = fit_separating_level_set(
                inside, points[intrudes], highest_degree=_SEPARATOR_DEGREE, ridge=_SEPARATOR_RIDGE
            )
            region = region.with_guard(Guard("near its samples"), _NO_SWITCH, [separator.fit])
        separated.append(region)
    return separated


def _blend_width(
    function: FittedFunction, points: Array, allowed: Array, random: np.random.Generator
) -> float:
    """Return the largest blend width that keeps the sharpest kink within its allowed error."""
    crossings = find_border_points(function, points, random)
    rows = np.flatnonzero(crossings.neighbour >= 0)
    if not len(rows):
        return _MIN_WIDTH
    here, there, each = crossings.piece[rows], crossings.neighbour[rows], np.arange(len(rows))

    def differences(step: float) -> tuple[Array, Array]:
        t = crossings.points[rows] + step * crossings.outwards[rows]
        values, depths = function.pieces_on_cube(t)
        return values[each, here] - values[each, there], depths[each, here] - depths[each, there]

    (gaps, depths), (next_gaps, next_depths) = (
        differences(-_DIFFERENCE_STEP),
        differences(_DIFFERENCE_STEP),
    )
    crossed = np.abs(next_depths - depths) / 2
    jumps = (np.abs(next_gaps - gaps) / allowed).max(axis=1) / positive_or(crossed)
    jumps = jumps[crossed >= np.quantile(crossed, _GRAZING_FRACTION)]
    return float(_BLEND_FRACTION / (BLEND_ERROR_FACTOR * (jumps.max() or 1.0)))
