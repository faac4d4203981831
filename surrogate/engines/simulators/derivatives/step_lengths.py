"""The one rule for the lengths of finite-difference steps.

A step h leaves an error of about sqrt(6) noise / h^2 in a second derivative, and a truncation error
of f3 h^2 / 6 in a first, where f3 is the third derivative. Both change what a quadratic model
predicts for a move r, by sqrt(6) noise r^2 / (2 h^2) and by f3 h^2 r / 6. The step minimizes the
sum of their squares over all results, each relative to its own size (compare Gill, Murray and
Wright, Practical Optimization, section 8.6). Lengths are fractions of each variable's scale.
"""

from collections.abc import Sequence

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.simulators.derivatives.finite_differences import Steps, Taylor, expand
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.numerics.scaling import typical_changes

SHORTEST_STEP, LONGEST_STEP = 1e-4, 0.1
LONG_STEP = 0.005  # shorter ones have a truncation error that does not matter
# Up to this relative noise the shortest step gives second derivatives to 0.2 %.
_NEGLIGIBLE_NOISE = 7e-12
_TYPICAL_MOVE = 0.02  # r, for the last moves of a search, which decide its accuracy
_QUICKEST_CHANGE = 0.1  # no second derivative is expected to change within less
_WEAK = 0.1  # of a result: a smaller change over a whole scale suggests that it is too small
_LEAST_EFFECT = 0.01  # of a result's value for its size, and of its change for any f3
_RESOLVED = 10  # times the noise: the least value or change that is not noise alone
_ROUND_OFF = 1e-8  # of the largest signal
_CLOSE_ENOUGH = 2  # a trial step within this factor of the best is kept, and so are its runs
_MOST_TRIALS = 3
_ENLARGEMENT, _MOST_ENLARGEMENTS = 10, 8  # of a scale that is too small


def step_lengths(
    probe: CachedSimulator,
    taylor: Taylor,
    noise: Array,
    columns: Sequence[int] | None = None,
    directions: Array | None = None,
) -> Array:
    """The best step along each variable, from estimates of the derivatives. It takes no runs.

    `columns` are the results whose derivatives matter, by default all. With `directions`, whose
    rows are one scale long, the steps are multiples of those rows.
    """
    scale = probe.scale[: taylor.slopes.shape[1]]
    axes = np.diag(scale) if directions is None else directions
    changes = typical_changes(taylor.slopes, taylor.curvatures, scale)
    magnitudes = probe.results.magnitudes(taylor.values)
    rows = _columns_of(probe, columns)
    # A residual that a solver reports is noise at any step, and must not lengthen the others'.
    is_noise = np.maximum(magnitudes, changes * SHORTEST_STEP) < _RESOLVED * noise
    is_noise &= noise < _ROUND_OFF * magnitudes.max()
    rows = rows[~is_noise[rows]]

    first = np.abs(taylor.slopes[rows] @ axes.T)
    second = np.abs(np.einsum("kij,ai,aj->ka", taylor.curvatures[rows], axes, axes))
    # The third derivative is taken as that of an exponential with this first and second.
    third = second**2 / positive_or(np.maximum(first, _QUICKEST_CHANGE * second))
    third = np.maximum(np.maximum(third, first), _LEAST_EFFECT * changes[rows, None])
    sizes = positive_or(np.maximum(changes, _LEAST_EFFECT * magnitudes))[rows]
    lengths = _balanced(
        float(np.linalg.norm(noise[rows] / sizes)), np.linalg.norm(third / sizes[:, None], axis=0)
    )
    return lengths * scale if directions is None else lengths


def measured_steps(
    probe: CachedSimulator,
    x: Array,
    noise: Array,
    columns: Sequence[int] | None = None,
    start: Array | None = None,
) -> Array:
    """The `step_lengths` at a point whose derivatives are not known yet, from trial differences.

    The first trial has the lengths `start`, if they are given. An input's scale in the `probe` is
    enlarged if it proves too small for any curvature to show, as it is after a guess near zero.
    """
    if is_quiet(probe, x, noise):
        # Journals hold the runs at exactly these steps, and resume only if they are taken again.
        typical = np.median(_relative_noise(probe, x, noise, None))
        start = probe.scale * max(typical ** (1 / 3), SHORTEST_STEP)
    elif start is None:
        # Until they are measured, the derivatives are taken to go with the size of the result.
        largest = _relative_noise(probe, x, noise, columns).max(initial=0.0)
        start = probe.scale * _balanced(largest, np.full(len(x), 1 / _QUICKEST_CHANGE))
    lengths, taylor = _refined(probe, x, noise, columns, start)
    for _ in range(_MOST_ENLARGEMENTS):
        scale = probe.scale
        wider = np.minimum(_ENLARGEMENT * scale, probe.upper - probe.lower)
        is_too_small = _is_scaled_too_small(probe, taylor, lengths, noise, columns)
        wider = np.where(is_too_small, wider, scale)
        if np.array_equal(wider, scale):
            break
        try:
            probe.scale = wider
            lengths, taylor = _refined(probe, x, noise, columns, lengths * (wider / scale))
        except RunError:  # the simulator need not work so far out
            probe.scale = scale
            break
    return lengths


def is_quiet(probe: CachedSimulator, x: Array, noise: Array) -> bool:
    """Return whether the noise of every result is too small to lengthen the steps."""
    relative = _relative_noise(probe, x, noise, None)
    return bool(relative.size and relative.max() <= _NEGLIGIBLE_NOISE)


def _relative_noise(
    probe: CachedSimulator, x: Array, noise: Array, columns: Sequence[int] | None
) -> Array:
    magnitudes = positive_or(np.maximum(probe.results.magnitudes(probe(x)), noise))
    return np.asarray((noise / magnitudes)[_columns_of(probe, columns)])


def _refined(
    probe: CachedSimulator, x: Array, noise: Array, columns: Sequence[int] | None, lengths: Array
) -> tuple[Array, Taylor]:
    """Steps that are close to the best by their own differences, and those differences."""
    for trials_left in reversed(range(_MOST_TRIALS)):
        taylor = expand(probe, x, Steps(lengths), range(len(x)))
        best = step_lengths(probe, taylor, noise, columns)
        is_close = np.abs(np.log(best / lengths)) < np.log(_CLOSE_ENOUGH)
        if is_close.all() or not trials_left:
            break
        lengths = np.where(is_close, lengths, best)
    return lengths, taylor


def _is_scaled_too_small(
    probe: CachedSimulator,
    taylor: Taylor,
    lengths: Array,
    noise: Array,
    columns: Sequence[int] | None,
) -> Array:
    """For each variable, whether it is a bounded input that hardly changes or bends any result."""
    rows = _columns_of(probe, columns)
    magnitudes, least = (
        probe.results.magnitudes(taylor.values)[rows, None],
        _RESOLVED * noise[rows, None],
    )
    first = np.abs(taylor.slopes[rows]) * probe.scale
    second = np.abs(np.einsum("kii->ki", taylor.curvatures[rows])) * probe.scale**2
    is_weak = first <= np.maximum(_WEAK * magnitudes, least / _LEAST_EFFECT)
    is_straight = second <= np.maximum(
        _LEAST_EFFECT * magnitudes, least * (probe.scale / lengths) ** 2
    )
    is_input = np.arange(len(lengths)) < len(probe.layout.inputs)
    is_bounded = np.isfinite(probe.upper - probe.lower)
    return np.asarray((is_straight & is_weak).all(axis=0) & is_input & is_bounded)


def _balanced(noise: float, third: Array) -> Array:
    """The steps at which the noise and the truncation do equal harm."""
    if noise <= _NEGLIGIBLE_NOISE:
        return np.full(len(third), SHORTEST_STEP)
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = (3 * np.sqrt(6) * _TYPICAL_MOVE * noise / third) ** 0.25
    return np.clip(np.nan_to_num(lengths), SHORTEST_STEP, LONGEST_STEP)


def _columns_of(probe: CachedSimulator, columns: Sequence[int] | None) -> Array:
    """Those of results. The variables are signals too, but have neither noise nor curvature."""
    chosen = np.arange(len(probe.names)) if columns is None else np.array(columns, dtype=int)
    return np.asarray(chosen[chosen >= len(probe.scale)])
