"""The region in which to sample a unit, from the inlets that it has at the flowsheet's optima.

Inlets move together: a box around them is mostly states that the plant never reaches. So a few
leading inlets are picked, as in a pivoted QR decomposition, and get wide ranges. Each of the others
is regressed on those, and only ranges over what they do not explain. Where flows vary
severalfold they move in proportion, and all of this is done on their logarithms.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Variable
from surrogate.sampling.domain import AffineTransform, Domain

_SEVERALFOLD, _PROPORTIONAL = 2.0, 1.3  # the ratios of extremes that call for logarithms
_TRACE = 0.03  # of its size: what falls below this may as well be zero, and has no logarithm
_POINTS_PER_LEADER, _SPARE_POINTS = 2, 5  # with fewer, a regression explains anything
# Shares of a value's size
CONSTANT = 1e-6
_BAND = 3 * CONSTANT  # on either side of a constant, within which a surrogate accepts it
_LEAST_HALF_RANGE = 0.005
_UNSEEN_HALF_RANGE = 0.03  # of an inlet that must be an axis although it never moved
# Shares of its range over the optima
_EXPLAINED = 0.4  # an inlet follows the leading ones if they leave no more than this
_MARGIN = 0.12
_LOWEST = 0.3  # of the least value, for a range that must stay clear of zero
_LEAST_THICKNESS = 0.03  # on either side of a follower, beside a share of its own scatter


@dataclass(frozen=True)
class Observed:
    """An inlet's or a setpoint's `values`, nominal first. The `variable`'s bounds are hard.

    One that `is_given` is a disturbance of the flowsheet itself.
    """

    variable: Variable
    values: Array
    size: float
    may_cross_zero: bool = False
    is_given: bool = False

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.values) <= CONSTANT * self.size)


@dataclass(frozen=True)
class UnitDomain:
    """`is_cut` says that a physical limit takes corners off the domain, so that no grid fits."""

    domain: Domain
    constants: tuple[Variable, ...]
    is_cut: bool


def region_around(
    inlets: Sequence[Observed],
    setpoints: Sequence[Variable],
    *,
    generosity: float,
    varied_anyway: Collection[str],
    followers: Mapping[str, Observed],
) -> UnitDomain:
    """`generosity` multiplies all margins. The `setpoints` have their ranges already, but
    those among the `followers` get new ones if the leading inlets explain them."""
    is_axis = [not o.is_constant or o.variable.name in varied_anyway for o in inlets]
    constants = tuple(_band(o) for o, axis in zip(inlets, is_axis) if not axis)
    moving = [o for o, axis in zip(inlets, is_axis) if axis]
    logarithmic = _logarithmic(moving)
    originals = [observed.variable for observed in moving]
    moving = [_logarithm(o) if o.variable.name in logarithmic else o for o in moving]
    axes = [*(padded_range(o, generosity) for o in moving), *setpoints]
    shear, spans = np.eye(len(axes)), [(v.lower, v.upper) for v in axes]
    leaders, is_cut = _leaders(moving), False
    candidates = dict(enumerate(moving)) | {
        j: followers[v.name] for j, v in enumerate(setpoints, len(moving)) if v.name in followers
    }
    for j, observed in candidates.items():
        if j in leaders or observed.is_constant or not leaders:
            continue
        weights, rest = _regress(observed.values, [moving[k].values for k in leaders])
        if np.ptp(rest) > _EXPLAINED * np.ptp(observed.values):
            continue
        pad = 2 * _MARGIN * np.ptp(rest) + _LEAST_THICKNESS * np.ptp(observed.values)
        pad = generosity * max(pad, _LEAST_HALF_RANGE * observed.size)
        shear[leaders, j], spans[j] = -weights, (rest.min() - pad, rest.max() + pad)
        ends = weights[:, None] * np.array([spans[k] for k in leaders])
        low, high = spans[j][0] + ends.min(axis=1).sum(), spans[j][1] + ends.max(axis=1).sum()
        axes[j] = _within_limits(observed, low, high)
        is_cut |= (axes[j].lower, axes[j].upper) != (low, high)
    slant = _slant(axes, shear, np.array(spans))
    for j, v in enumerate(originals):
        if v.name in logarithmic:
            ends = np.clip(np.exp([axes[j].value, axes[j].lower, axes[j].upper]), v.lower, v.upper)
            value, lower, upper = ends.tolist()
            axes[j] = replace(v, value=value, lower=lower, upper=upper)
    return UnitDomain(Domain(tuple(axes), slant, logarithmic), constants, is_cut)


def _logarithmic(inlets: Sequence[Observed]) -> tuple[str, ...]:
    positive = [o for o in inlets if o.values.min() > _TRACE * o.size]
    ratios = {o.variable.name: o.values.max() / o.values.min() for o in positive}
    if max(ratios.values(), default=1.0) < _SEVERALFOLD:
        return ()
    return tuple(name for name, ratio in ratios.items() if ratio > _PROPORTIONAL)


def _logarithm(observed: Observed) -> Observed:
    v = observed.variable
    lower = float(np.log(v.lower)) if v.lower > 0 else -np.inf
    limits = replace(v, lower=lower, upper=float(np.log(v.upper)))
    values = np.log(observed.values)
    return replace(observed, variable=limits, values=values, size=1.0, may_cross_zero=True)


def padded_range(observed: Observed, generosity: float) -> Variable:
    values = observed.values
    least = _UNSEEN_HALF_RANGE if observed.is_constant else _LEAST_HALF_RANGE
    pad = generosity * max(_MARGIN * np.ptp(values), least * observed.size - np.ptp(values) / 2)
    return _within_limits(observed, values.min() - pad, values.max() + pad)


def _within_limits(observed: Observed, low: float, high: float) -> Variable:
    """What was always clearly positive stays so: zero flows make most models singular."""
    v, values = observed.variable, observed.values
    if values.min() > _TRACE * observed.size and not observed.may_cross_zero:
        low = max(low, _LOWEST * values.min())
    low, high = float(max(low, v.lower)), float(min(high, v.upper))
    return replace(v, value=float(np.clip(values[0], low, high)), lower=low, upper=high)


def _band(observed: Observed) -> Variable:
    value = float(observed.values[0])
    half = _BAND * observed.size
    return replace(observed.variable, value=value, lower=value - half, upper=value + half)


def _regress(values: Array, leaders: Sequence[Array]) -> tuple[Array, Array]:
    """The leaders' weights, and the values less their part."""
    columns = np.array(leaders).T
    ranges = np.ptp(columns, axis=0)
    scaled = (columns - columns.mean(axis=0)) / ranges
    weights = np.linalg.lstsq(scaled, values - values.mean(), rcond=None)[0] / ranges
    return weights, values - columns @ weights


def _leaders(inlets: Sequence[Observed]) -> list[int]:
    """One at a time, the inlet that is least explained so far, while the points can tell.

    Given ones come first. They fill their ranges independently, and as followers they would be
    taken far beyond those in the corners.
    """
    left = [k for k, observed in enumerate(inlets) if not observed.is_constant]
    if not left:
        return []
    given = [k for k in left if inlets[k].is_given]
    leaders = [max(given or left, key=lambda k: np.ptp(inlets[k].values) / inlets[k].size)]
    while _POINTS_PER_LEADER * len(leaders) + _SPARE_POINTS <= len(inlets[0].values):
        known = [inlets[k].values for k in leaders]
        unexplained = {
            k: np.ptp(_regress(inlets[k].values, known)[1]) / np.ptp(inlets[k].values) for k in left
        }
        waiting = [k for k in given if unexplained[k] > _EXPLAINED]
        worst = max(waiting or left, key=unexplained.__getitem__)
        if unexplained[worst] <= _EXPLAINED:
            break
        leaders.append(worst)
    return leaders


def _slant(axes: Sequence[Variable], shear: Array, spans: Array) -> AffineTransform | None:
    """The map to the unit cube, for a domain in which x @ `shear` lies within `spans`."""
    if np.count_nonzero(shear) == len(axes):
        return None
    box, widths = Domain(axes), spans[:, 1] - spans[:, 0]
    matrix = box.widths[:, None] * shear / widths
    offset = (box.lower @ shear - spans[:, 0]) / widths
    return AffineTransform(tuple(map(tuple, matrix.tolist())), tuple(offset.tolist()))
