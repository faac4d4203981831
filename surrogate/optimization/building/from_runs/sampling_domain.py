"""A unit's sampling domain, sheared along its correlated inlets by pivoted regression.

Inlets vary together, so a box around them is mostly states that the plant never reaches. A few
pivot inlets are therefore picked, as in a pivoted QR decomposition, and get wide ranges. Each of
the others is regressed on the pivots, and ranges only over its residuals. Flows that vary
severalfold do so in proportion, so for them all of this is done on logarithms.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Variable
from surrogate.sampling.domain import AffineTransform, Domain

_SEVERALFOLD, _PROPORTIONAL = 2.0, 1.3  # the ratios of extremes that call for logarithms
_TRACE = 0.03  # of its scale: a smaller value may as well be zero, and has no logarithm
_POINTS_PER_PIVOT, _SPARE_POINTS = 2, 5  # with fewer, a regression explains anything
# Fractions of a value's scale
CONSTANT = 1e-6
_BAND = 3 * CONSTANT  # on either side of a constant, within which a surrogate accepts it
_MIN_HALF_RANGE = 0.005
_FORCED_HALF_RANGE = 0.03  # of an inlet that must be an axis although it is constant
# Fractions of its range over the optima
_MAX_UNEXPLAINED = 0.4  # an inlet depends on the pivots if its residuals are within this
_MARGIN = 0.12
_MIN_POSITIVE_FRACTION = 0.3  # of the least value, for a range that must stay clear of zero
_MIN_THICKNESS = 0.03  # on either side of a dependent inlet, added to part of its residuals


@dataclass(frozen=True)
class ObservedValues:
    """The `values` of an inlet or a setpoint at the flowsheet's optima, nominal first.

    The bounds of `variable` are hard. `is_given` marks a disturbance of the flowsheet itself.
    """

    variable: Variable
    values: Array
    scale: float
    may_cross_zero: bool = False
    is_given: bool = False

    @property
    def is_constant(self) -> bool:
        """True if the values differ by a negligible fraction of the scale."""
        return bool(np.ptp(self.values) <= CONSTANT * self.scale)


@dataclass(frozen=True)
class UnitDomain:
    """A unit's sampling domain, and the inlets that are constant in it.

    It `is_cut` if a physical bound removes corners of it, so that no grid fits.
    """

    domain: Domain
    constants: tuple[Variable, ...]
    is_cut: bool


def sampling_domain(
    inlets: Sequence[ObservedValues],
    setpoints: Sequence[Variable],
    *,
    margin_factor: float,
    forced_axes: Collection[str],
    dependent_setpoints: Mapping[str, ObservedValues],
) -> UnitDomain:
    """Return the sampling domain around the observed inlets, with the `setpoints` as more axes.

    `margin_factor` multiplies all margins. The setpoints have their ranges already, but the
    `dependent_setpoints` get new ones if the pivots explain them.
    """
    is_axis = [not o.is_constant or o.variable.name in forced_axes for o in inlets]
    constants = tuple(_band(o) for o, axis in zip(inlets, is_axis) if not axis)
    varying = [o for o, axis in zip(inlets, is_axis) if axis]
    logarithmic = _logarithmic(varying)
    originals = [observed.variable for observed in varying]
    varying = [_logarithm(o) if o.variable.name in logarithmic else o for o in varying]
    axes = [*(padded_range(o, margin_factor) for o in varying), *setpoints]
    shear, intervals = np.eye(len(axes)), [(v.lower, v.upper) for v in axes]
    pivots, is_cut = _select_pivots(varying), False
    candidates = dict(enumerate(varying)) | {
        j: dependent_setpoints[v.name]
        for j, v in enumerate(setpoints, len(varying))
        if v.name in dependent_setpoints
    }
    for j, observed in candidates.items():
        if j in pivots or observed.is_constant or not pivots:
            continue
        weights, residuals = _regress(observed.values, [varying[k].values for k in pivots])
        if np.ptp(residuals) > _MAX_UNEXPLAINED * np.ptp(observed.values):
            continue
        pad = 2 * _MARGIN * np.ptp(residuals) + _MIN_THICKNESS * np.ptp(observed.values)
        pad = margin_factor * max(pad, _MIN_HALF_RANGE * observed.scale)
        shear[pivots, j], intervals[j] = -weights, (residuals.min() - pad, residuals.max() + pad)
        ends = weights[:, None] * np.array([intervals[k] for k in pivots])
        low, high = (
            intervals[j][0] + ends.min(axis=1).sum(),
            intervals[j][1] + ends.max(axis=1).sum(),
        )
        axes[j] = _within_limits(observed, low, high)
        is_cut |= (axes[j].lower, axes[j].upper) != (low, high)
    transform = _transform_to_cube(axes, shear, np.array(intervals))
    for j, v in enumerate(originals):
        if v.name in logarithmic:
            ends = np.clip(np.exp([axes[j].value, axes[j].lower, axes[j].upper]), v.lower, v.upper)
            value, lower, upper = ends.tolist()
            axes[j] = replace(v, value=value, lower=lower, upper=upper)
    return UnitDomain(Domain(tuple(axes), transform, logarithmic), constants, is_cut)


def _logarithmic(inlets: Sequence[ObservedValues]) -> tuple[str, ...]:
    positive = [o for o in inlets if o.values.min() > _TRACE * o.scale]
    ratios = {o.variable.name: o.values.max() / o.values.min() for o in positive}
    if max(ratios.values(), default=1.0) < _SEVERALFOLD:
        return ()
    return tuple(name for name, ratio in ratios.items() if ratio > _PROPORTIONAL)


def _logarithm(observed: ObservedValues) -> ObservedValues:
    v = observed.variable
    lower = float(np.log(v.lower)) if v.lower > 0 else -np.inf
    limits = replace(v, lower=lower, upper=float(np.log(v.upper)))
    values = np.log(observed.values)
    return replace(observed, variable=limits, values=values, scale=1.0, may_cross_zero=True)


def padded_range(observed: ObservedValues, margin_factor: float) -> Variable:
    """Return the range of the observed values with a margin, within the variable's bounds."""
    values = observed.values
    least = _FORCED_HALF_RANGE if observed.is_constant else _MIN_HALF_RANGE
    pad = margin_factor * max(_MARGIN * np.ptp(values), least * observed.scale - np.ptp(values) / 2)
    return _within_limits(observed, values.min() - pad, values.max() + pad)


def _within_limits(observed: ObservedValues, low: float, high: float) -> Variable:
    """Clip a range to its bounds. A clearly positive value stays positive.

    Zero flows make most models singular.
    """
    v, values = observed.variable, observed.values
    if values.min() > _TRACE * observed.scale and not observed.may_cross_zero:
        low = max(low, _MIN_POSITIVE_FRACTION * values.min())
    low, high = float(max(low, v.lower)), float(min(high, v.upper))
    return replace(v, value=float(np.clip(values[0], low, high)), lower=low, upper=high)


def _band(observed: ObservedValues) -> Variable:
    value = float(observed.values[0])
    half = _BAND * observed.scale
    return replace(observed.variable, value=value, lower=value - half, upper=value + half)


def _regress(values: Array, pivots: Sequence[Array]) -> tuple[Array, Array]:
    """Return the least-squares coefficients of the pivots, and the residuals."""
    columns = np.array(pivots).T
    ranges = np.ptp(columns, axis=0)
    scaled = (columns - columns.mean(axis=0)) / ranges
    weights = np.linalg.lstsq(scaled, values - values.mean(), rcond=None)[0] / ranges
    return weights, values - columns @ weights


def _select_pivots(inlets: Sequence[ObservedValues]) -> list[int]:
    """Greedily pick the least explained inlet, while there are enough points to tell.

    Given inlets come first. They fill their ranges independently, and as dependent inlets they
    would be taken far beyond those ranges in the corners.
    """
    left = [k for k, observed in enumerate(inlets) if not observed.is_constant]
    if not left:
        return []
    given = [k for k in left if inlets[k].is_given]
    pivots = [max(given or left, key=lambda k: np.ptp(inlets[k].values) / inlets[k].scale)]
    while _POINTS_PER_PIVOT * len(pivots) + _SPARE_POINTS <= len(inlets[0].values):
        known = [inlets[k].values for k in pivots]
        unexplained = {
            k: np.ptp(_regress(inlets[k].values, known)[1]) / np.ptp(inlets[k].values) for k in left
        }
        waiting = [k for k in given if unexplained[k] > _MAX_UNEXPLAINED]
        worst = max(waiting or left, key=unexplained.__getitem__)
        if unexplained[worst] <= _MAX_UNEXPLAINED:
            break
        pivots.append(worst)
    return pivots


def _transform_to_cube(
    axes: Sequence[Variable], shear: Array, intervals: Array
) -> AffineTransform | None:
    """Return the map to the unit cube, for a domain where x @ `shear` is within `intervals`."""
    if np.count_nonzero(shear) == len(axes):
        return None
    box, widths = Domain(axes), intervals[:, 1] - intervals[:, 0]
    matrix = box.widths[:, None] * shear / widths
    offset = (box.lower @ shear - intervals[:, 0]) / widths
    return AffineTransform(tuple(map(tuple, matrix.tolist())), tuple(offset.tolist()))
