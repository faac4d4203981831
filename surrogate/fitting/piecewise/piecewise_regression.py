"""Fitting a response whose formula changes from region to region.

The samples are grouped by which way each switch stands. In each group the outputs are smooth, and
so is each switch's own quantity, which reaches zero at the region's border. Both are fitted by one
sparse polynomial over the whole cube, damped so that it continues tamely past the region. This is
the partition into critical regions of parametric programming (Pistikopoulos, Diangelakis and
Oberdieck, Multi-parametric Optimization and Control), with fitted functions for its affine ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from surrogate._arrays import Array, positive_or
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.piecewise.border_points import find_seams, probes
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.piecewise.level_sets import between_points
from surrogate.fitting.piecewise.pieces import BLUR, Guard, Piece, Pieces
from surrogate.fitting.regression.chebyshev import TermFactors, Terms
from surrogate.fitting.regression.greedy_selection import choose_terms
from surrogate.fitting.regression.polynomial import HIGHEST_DEGREE, Polynomial, side_by_side
from surrogate.fitting.training_data import Switching, TrainingData
from surrogate.sampling.domain import Domain

# The next three are shares of the error that is allowed.
_RIDGE = 0.01
_ENOUGH = 0.01
_BLEND_SHARE = 0.2
# Far from its kink a bump is tiny. With less damping, it would be made to explain any misfit there.
_BUMP_RIDGE = 1e-4
_MOST_TERMS = 1000  # in a piece
_NARROWEST, _WIDEST = 1e-8, 0.01  # of a blend, on the unit cube
_WIDTH_PER_SHARE = 30  # a wider blend would let far pieces in
_SLOPE_STEP = 1e-3
_WITHIN_REACH = 0.2  # a guard is kept if its tangent gets at least this near to zero, for its size
_CLEAR = 0.02  # a point this deep in a piece is not on its border
_NEAR_A_WALL = 0.05  # a piece whose samples stay further off would only misuse its roots
_FENCE_DEGREE, _FENCE_RIDGE = 4, 1e-2
_COMPLEX_STEP = 1e-20
_GRAZING = 0.3  # the share of lines that cross a border too flatly to show its slope
_NO_SWITCH = -1  # the switch of a guard that belongs to none


class _Allowed(NamedTuple):
    """The errors that each column may have, and that a guard may."""

    columns: Array
    guard: float


@dataclass(frozen=True)
class _Region:
    """`blocks` are as `Pieces` lays them out, and `guarded` has the switch of each guard."""

    position: Array
    piece: Piece
    guarded: tuple[int, ...]
    blocks: tuple[Polynomial, ...]

    def with_guard(self, guard: Guard, switch: int, blocks: Sequence[Polynomial]) -> "_Region":
        """Blocks that are not given are zero."""
        nothing = Polynomial(self.blocks[0].exponents[:1], np.zeros((1, 1)))
        padded = [*blocks, *[nothing] * (len(self.blocks) - len(blocks))]
        return _Region(
            self.position,
            replace(self.piece, guards=(*self.piece.guards, guard)),
            (*self.guarded, switch),
            tuple(side_by_side(pair) for pair in zip(self.blocks, padded)),
        )


def fit_pieces(
    table: TrainingData,
    switching: Switching,
    allowed: Array,
    domain: Domain,
    walls: FeasibleRegion | None,
) -> tuple[Polynomial, Pieces]:
    """All parts as one polynomial, and how they are put together.

    `allowed` is the error that each column may have.
    """
    positions, groups = np.unique(switching.is_on, axis=0, return_inverse=True)
    members = [np.flatnonzero(groups.ravel() == k) for k in range(len(positions))]
    # A border that is misplaced by some distance costs that times the jump in slope.
    steepest = max(
        np.median(np.linalg.norm(table.take(rows).slopes(), axis=2) / allowed, axis=0).max()
        for rows in members
    )
    share = float((allowed / positive_or(np.ptp(table.values, axis=0), allowed)).min())
    errors = _Allowed(columns=allowed, guard=min(share, 1 / (steepest or 1.0)))
    regions = [
        _fit_region(table.take(rows), switching.take(rows), errors, walls) for rows in members
    ]
    columns = table.values.shape[1]
    regions = [_borrow_guards(region, regions, columns) for region in regions]

    def joined() -> FittedFunction:
        roots = sum(wall.root_count for wall in walls.members) if walls else 0
        pieces = Pieces(tuple(region.piece for region in regions), columns, _WIDEST, roots)
        parts = side_by_side([block for region in regions for block in region.blocks])
        return FittedFunction(parts, domain, pieces=pieces, walls=walls)

    random, width = np.random.default_rng(0), _WIDEST
    if len(regions) > 1:
        points = probes(table.t, random)
        if walls is not None:  # roots change fastest right at a wall, and beyond it nothing counts
            at_borders = find_seams(joined(), points, random).points
            points = np.vstack([points[~walls.is_beyond(points)], at_borders])
        regions = _fence_in(regions, joined(), points, [table.t[rows] for rows in members])
        width = min(_blend_width(joined(), points, allowed, random), _WIDTH_PER_SHARE * share)
    function = joined()
    assert isinstance(function.expansion, Polynomial)
    assert function.pieces is not None
    width = float(np.clip(width, _NARROWEST, _WIDEST))
    return function.expansion, replace(function.pieces, width=width)


def _fit_region(
    table: TrainingData, switching: Switching, errors: _Allowed, walls: FeasibleRegion | None
) -> _Region:
    position, t = switching.is_on[0], table.t
    axes = t.shape[1]
    name = ", ".join(s.names[1] for s, is_on in zip(switching.switches, position) if is_on)
    guarded, sizes = _guards_in_reach(TrainingData(t, switching.guards, switching.gradients))
    switching = switching.of(guarded)
    guards = tuple(
        Guard(switch.names[int(is_on)], switch.rounding / size)
        for switch, is_on, size in zip(switching.switches, position[guarded], sizes.tolist())
    )

    allowed = np.r_[errors.columns, np.full(len(guards), errors.guard)]
    slopes = None if switching.gradients is None else switching.gradients / sizes[:, None]
    distances = TrainingData(t, switching.guards / sizes, slopes)
    values, gradients = np.hstack([table.values, distances.values]), None
    if table.gradients is not None and slopes is not None:
        gradients = np.hstack([table.gradients, slopes])
    ridge, roundings = _RIDGE * errors.guard, np.array([guard.rounding for guard in guards])
    factors, units = _factors(distances, roundings, walls, bump_size=ridge / _BUMP_RIDGE)
    terms = Terms(
        t, np.full(axes, HIGHEST_DEGREE), has_slopes=gradients is not None, factors=factors
    )
    chosen = choose_terms(
        terms,
        values,
        gradients,
        importance=np.maximum(np.ptp(values, axis=0) / allowed, _ENOUGH),
        enough=_ENOUGH * allowed,
        most_terms=_MOST_TERMS,
        ridge=ridge,
    )
    blocks = []
    for factor, unit in enumerate([1.0, *units]):
        rows = chosen.exponents[:, -1] == factor
        blocks.append(Polynomial(chosen.exponents[rows, :axes], unit * chosen.coefficients[rows]))
    piece = Piece(name or "no switch on", guards)
    return _Region(position, piece, tuple(guarded.tolist()), tuple(blocks))


def _guards_in_reach(guards: TrainingData) -> tuple[Array, Array]:
    """Those that are known and might reach zero on the cube, and the size of their slopes."""
    slopes = guards.slopes()
    rises = np.maximum(slopes * (1 - guards.t[:, None]), -slopes * guards.t[:, None]).sum(axis=2)
    sizes = np.median(np.linalg.norm(slopes, axis=2), axis=0)
    is_known = np.isfinite(guards.values).all(axis=0) & np.isfinite(rises).all(axis=0)
    is_near = (rises > -_WITHIN_REACH * guards.values).any(axis=0)
    kept = np.flatnonzero(is_known & is_near & guards.values.any(axis=0) & (sizes > 0))
    return kept, sizes[kept]


def _factors(
    guards: TrainingData, roundings: Array, walls: FeasibleRegion | None, *, bump_size: float
) -> tuple[TermFactors, Array]:
    """The roots at steep walls, and then the bumps of rounded kinks, with the unit of each.

    A bump is given as a distance times `bump_size`, which sets how much the ridge damps it.
    """
    t = guards.t
    values, gradients, units = [np.zeros((len(t), 0))], [np.zeros((len(t), 0, t.shape[1]))], []
    if walls is not None:
        distances, slopes = walls.fit.evaluate(t), walls.fit.gradients(t)
        for k, wall in enumerate(walls.members):
            is_near = distances[:, k].max() > -_NEAR_A_WALL
            # A root is analytic, so a complex step gives its derivative to full accuracy.
            for root in wall.roots(distances[:, [k]] + 1j * _COMPLEX_STEP):
                used = root if is_near else np.zeros_like(root)
                values.append(used.real)
                gradients.append(used.imag[:, :, None] / _COMPLEX_STEP * slopes[:, [k]])
                units.append(1.0)
    for j in np.flatnonzero(roundings):
        length = np.hypot(guards.values[:, [j]], roundings[j])
        values.append(bump_size * roundings[j] ** 2 / (length - guards.values[:, [j]]))
        if guards.gradients is not None:
            gradients.append((values[-1] / length)[:, :, None] * guards.gradients[:, [j]])
        units.append(bump_size * roundings[j])
    known = None if guards.gradients is None else np.hstack(gradients)
    return TermFactors(np.hstack(values), known), np.array(units)


def _borrow_guards(region: _Region, regions: Sequence[_Region], columns: int) -> _Region:
    """A simulator has no multipliers. But a limit stops binding where, in the region next door,
    its margin reaches zero."""
    for other in regions:
        differing = np.flatnonzero(region.position != other.position).tolist()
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


def _fence_in(
    regions: Sequence[_Region], function: FittedFunction, points: Array, samples: Sequence[Array]
) -> list[_Region]:
    """Far from its region, a guard may turn back and claim a part of another. Such a piece gets
    one more guard, which keeps it to the part that its samples lie in."""
    points = np.vstack([*samples, points])
    depths = function.pieces_on_cube(points)[1]
    distances = np.column_stack([cdist(points, own).min(axis=1) for own in samples])
    # Of the pieces that claim a point, the one with the nearest sample has the best right to it.
    owner = np.where((depths < 0) | (distances == 0), distances, np.inf).argmin(axis=1)
    own_depths, own_distances = (x[np.arange(len(points)), owner] for x in (depths, distances))
    is_owned = (own_depths < 0) | (own_distances == 0)
    fenced = []
    for k, region in enumerate(regions):
        nearly_claims = (own_depths < -_CLEAR) & (depths[:, k] < _CLEAR / 4)
        intrudes = (owner != k) & is_owned & (nearly_claims | (depths[:, k] < -_CLEAR / 10))
        intrudes &= distances[:, k] > 2 * own_distances
        # A claim right beside its own samples only shows that one of two guards is still rough.
        intrudes &= distances[:, k] > 2 * _CLEAR
        if intrudes.any():
            inside = points[(owner == k) & is_owned]
            fence = between_points(
                inside, points[intrudes], highest_degree=_FENCE_DEGREE, ridge=_FENCE_RIDGE
            )
            region = region.with_guard(Guard("near its samples"), _NO_SWITCH, [fence.fit])
        fenced.append(region)
    return fenced


def _blend_width(
    function: FittedFunction, points: Array, allowed: Array, random: np.random.Generator
) -> float:
    """The widest at which rounding the sharpest kink takes only its share of the error."""
    seams = find_seams(function, points, random)
    rows = np.flatnonzero(seams.there >= 0)
    if not len(rows):
        return _NARROWEST
    here, there, each = seams.here[rows], seams.there[rows], np.arange(len(rows))

    def apart(step: float) -> tuple[Array, Array]:
        t = seams.points[rows] + step * seams.outwards[rows]
        values, depths = function.pieces_on_cube(t)
        return values[each, here] - values[each, there], depths[each, here] - depths[each, there]

    (gaps, depths), (next_gaps, next_depths) = apart(-_SLOPE_STEP), apart(_SLOPE_STEP)
    crossed = np.abs(next_depths - depths) / 2
    jumps = (np.abs(next_gaps - gaps) / allowed).max(axis=1) / positive_or(crossed)
    jumps = jumps[crossed >= np.quantile(crossed, _GRAZING)]
    return float(_BLEND_SHARE / (BLUR * (jumps.max() or 1.0)))
