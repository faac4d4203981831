"""The parallelepiped that encloses a unit's points at the flowsheet's optima.

Inlets and setpoints vary together, so a box around them is mostly states that no optimum comes
near. Gram-Schmidt with pivoting takes the coordinates in turn. One that the earlier ones explain
ranges only over its residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import ACTIVE_MARGIN
from surrogate.engines.layout import Variable, box
from surrogate.sampling.domain import AffineTransform, Domain, FlowRatios

_MARGIN = 0.12  # of a coordinate's range over the optima, on either side
_MIN_MARGIN = 0.01  # of its scale
_MAX_UNEXPLAINED = 0.5  # of its range: a coordinate with smaller residuals is sheared
_LOG_RATIOS = 1.3, 1e4  # of its extremes, between which a coordinate may be logarithmic
_POSITIVE_FRACTION = 0.5  # of its least value, for a range that must stay clear of zero
_TOTAL_FACTOR = 2.0  # the margin of the total flow, in which the surrogate is exact


@dataclass(frozen=True)
class Axis:
    """An input of a surrogate, with its physical `limits` and its `scale`.

    The limits of an axis that `is_given` are the range that the user wants.
    """

    limits: Variable
    scale: float
    is_given: bool = False


def enclosing_domain(
    axes: Sequence[Axis],
    x: Array,
    extensive: tuple[int, ...] = (),
    is_fitted: Array | bool = True,
    *,
    use_logs: bool = False,
) -> Domain:
    """Return the domain around the points x, of which the first is nominal.

    The `extensive` axes, if any, are taken as ratios to their total. An axis that is not fitted
    keeps its own direction.
    """
    _, lowest, highest = box([axis.limits for axis in axes])
    x, scales = np.clip(x, lowest, highest), np.array([axis.scale for axis in axes])
    is_free = np.array([not axis.is_given for axis in axes])
    ratios, r, floor, ceiling = None, x, lowest.copy(), highest.copy()
    if extensive:
        ratios = FlowRatios(extensive, _summed(x, extensive))
        r, own = ratios.forward(x), list(extensive)
        scales[own] /= r[:, ratios.total_axis].mean()
        floor[own], ceiling[own], is_free[ratios.total_axis] = -np.inf, np.inf, False
    least, largest = r.min(axis=0), np.abs(r).max(axis=0)
    # A trace has a scale of its own, far below that of its guess.
    scales = np.where(largest > ACTIVE_MARGIN * scales, np.minimum(scales, largest), scales)
    is_positive = least > largest / _LOG_RATIOS[1]
    is_log = use_logs & is_free & is_fitted & is_positive & (largest > _LOG_RATIOS[0] * least)
    floor = np.where(is_positive & is_free, np.maximum(floor, _POSITIVE_FRACTION * least), floor)
    with np.errstate(divide="ignore", invalid="ignore"):
        w, floor, ceiling = (np.where(is_log, np.log(v), v) for v in (r, floor, ceiling))
    margins = _MIN_MARGIN * np.where(is_log, 1.0, scales)

    shear = _shear(w / margins, np.flatnonzero(is_free & is_fitted)) * margins / margins[:, None]
    t = w @ shear
    pads = np.maximum(_MARGIN * np.ptp(t, axis=0), margins)
    ends = np.array([t.min(axis=0) - pads, t.max(axis=0) + pads])
    is_plain = np.count_nonzero(shear, axis=0) == 1
    ends = np.where(is_plain, np.clip(ends, floor, ceiling), ends)
    ends[:, ~is_free] = lowest[~is_free], highest[~is_free]
    if ratios:
        k = ratios.total_axis
        ends[:, k] = least[k] / _TOTAL_FACTOR, largest[k] * _TOTAL_FACTOR
    corners = ends[:, :, None] * np.linalg.inv(shear)
    hull = np.array([corners.min(axis=0).sum(axis=0), corners.max(axis=0).sum(axis=0)])
    hull = np.where(is_plain, ends, np.clip(hull, floor, ceiling))

    transform = None
    if not is_plain.all():
        widths = ends[1] - ends[0]
        matrix = (hull[1] - hull[0])[:, None] * shear / widths
        offset = (hull[0] @ shear - ends[0]) / widths
        transform = AffineTransform(tuple(map(tuple, matrix.tolist())), tuple(offset.tolist()))
    ranges = np.where(is_log, np.exp(hull * is_log), hull)
    if ratios:
        ratios = replace(ratios, ranges=tuple(map(tuple, ranges.T[list(extensive)].tolist())))
        ranges = _input_ranges(ratios, ranges)
    variables = [
        _within(axis.limits, float(value), *pair)
        for axis, value, pair in zip(axes, x[0], ranges.T.tolist())
    ]
    logarithmic = tuple(v.name for v, chosen in zip(variables, is_log) if chosen)
    return Domain(tuple(variables), transform, logarithmic, ratios)


def can_take_ratios(x: Array, extensive: tuple[int, ...]) -> bool:
    """Return True if the total of the `extensive` axes stays clear of zero."""
    totals = x[:, list(extensive)].sum(axis=1)
    return bool(extensive and totals.min() > totals.max() / _LOG_RATIOS[1])


def _summed(x: Array, extensive: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes that make the total: the largest, and others only if that may vanish."""
    order = sorted(extensive, key=lambda k: -x[:, k].min())
    is_steady = x[:, order[0]].min() > 0 and (x[:, order[0]] >= 0.1 * x[:, order].max(axis=1)).all()
    return tuple(order[:1] if is_steady else order)


def _shear(w: Array, free: Array) -> Array:
    """Return the matrix that replaces each explained column of w by its residuals.

    The columns are in units of their least margins, below which a residual explains nothing.
    """
    centred, shear = w - w.mean(axis=0), np.eye(w.shape[1])
    left, pivots = free.tolist(), list[int]()
    while left:
        weights = np.linalg.lstsq(centred[:, pivots], centred[:, left], rcond=None)[0]
        spreads = np.ptp(centred[:, left] - centred[:, pivots] @ weights, axis=0)
        k = int(spreads.argmax())
        column = left.pop(k)
        if spreads[k] + 2 < _MAX_UNEXPLAINED * np.ptp(w[:, column]):
            shear[pivots, column] = -weights[:, k]
        if spreads[k] > 2:
            pivots.append(column)
    return shear


def _input_ranges(ratios: FlowRatios, ranges: Array) -> Array:
    """Return the inputs' own ranges, from those of the coordinates."""
    own, totals, inputs = list(ratios.extensive), ranges[:, ratios.total_axis], ranges.copy()
    fractions = ranges.copy()
    fractions[:, ratios.total_axis] = 1 - ranges[::-1, ratios.summed[1:]].sum(axis=1)
    products = fractions[:, None, own] * totals[:, None]
    inputs[:, own] = products.min(axis=(0, 1)), products.max(axis=(0, 1))
    return inputs


def _within(limits: Variable, value: float, lower: float, upper: float) -> Variable:
    """Return the variable with this range. An end that is one of its limits is exactly that."""
    near = ACTIVE_MARGIN * (upper - lower)
    lower = limits.lower if lower < limits.lower + near else lower
    upper = limits.upper if upper > limits.upper - near else upper
    return replace(limits, value=min(max(value, lower), upper), lower=lower, upper=upper)
