"""Finite-difference step lengths that balance noise against truncation error.

A step h leaves an error of about sqrt(6) noise / h^2 in a second derivative, and a truncation error
of f3 h^2 / 6 in a first, where f3 is the third derivative. These errors change the prediction of a
quadratic model at a radius r, by sqrt(6) noise r^2 / (2 h^2) and by f3 h^2 r / 6. The chosen
h minimizes the sum of their squares over all results, each relative to its own scale (compare Gill,
Murray and Wright, Practical Optimization, section 8.6). Lengths are fractions of each variable's
scale.
"""

from collections.abc import Sequence

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.simulators.derivatives.finite_differences import (
    DifferenceSteps,
    PointDerivatives,
    differentiate,
)
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.numerics.scaling import typical_changes

MIN_STEP, MAX_STEP = 1e-4, 0.1
TRUNCATION_STEP = 0.005  # the truncation error of a shorter step is negligible
# Up to this relative noise the shortest step gives second derivatives to 0.2 %.
_NEGLIGIBLE_NOISE = 7e-12
_SEARCH_RADIUS = 0.02  # r, for the last steps of a search, which decide its accuracy
_MIN_LENGTH_SCALE = 0.1  # no second derivative is expected to change within a shorter distance
_WEAK_EFFECT = 0.1  # of a result: a smaller change over one scale suggests too small a scale
_MIN_EFFECT = 0.01  # a floor: of a result's value for its scale, and of its change for f3
_MIN_SIGNAL_TO_NOISE = 10  # a smaller value or change is noise alone
_RESIDUAL_LEVEL = 1e-8  # of the largest signal: pure noise below this is a solver's residual
_ACCEPTABLE_RATIO = 2  # a trial step within this factor of the best is kept, and so are its runs
_MAX_TRIALS = 3
_ENLARGEMENT, _MAX_ENLARGEMENTS = 10, 8  # of a scale that is too small


def step_lengths(
    simulator: CachedSimulator,
    derivatives: PointDerivatives,
    noise: Array,
    columns: Sequence[int] | None = None,
    directions: Array | None = None,
    radius: float = _SEARCH_RADIUS,
) -> Array:
    """Return the optimal step along each variable from estimated derivatives, without any run.

    `columns` are the results whose derivatives matter, by default all. With `directions`, whose
    rows are one scale long, the steps are multiples of those rows. `radius` is how far the
    quadratic model is to be used.
    """
    scale = simulator.scale[: derivatives.jacobian.shape[1]]
    axes = np.diag(scale) if directions is None else directions
    changes = typical_changes(derivatives.jacobian, derivatives.hessians, scale)
    magnitudes = simulator.reader.magnitudes(derivatives.values)
    rows = _result_columns(simulator, columns)
    # A residual that a solver reports is noise at any step, and must not lengthen the steps.
    is_noise = np.maximum(magnitudes, changes * MIN_STEP) < _MIN_SIGNAL_TO_NOISE * noise
    is_noise &= noise < _RESIDUAL_LEVEL * magnitudes.max()
    rows = rows[~is_noise[rows]]

    first = np.abs(derivatives.jacobian[rows] @ axes.T)
    second = np.abs(np.einsum("kij,ai,aj->ka", derivatives.hessians[rows], axes, axes))
    # The third derivative is taken as that of an exponential with the same first two.
    third = second**2 / positive_or(np.maximum(first, _MIN_LENGTH_SCALE * second))
    third = np.maximum(np.maximum(third, first), _MIN_EFFECT * changes[rows, None])
    result_scales = positive_or(np.maximum(changes, _MIN_EFFECT * magnitudes))[rows]
    lengths = _optimal_lengths(
        float(np.linalg.norm(noise[rows] / result_scales)),
        np.linalg.norm(third / result_scales[:, None], axis=0),
        radius,
    )
    return lengths * scale if directions is None else lengths


def adaptive_step_lengths(
    simulator: CachedSimulator,
    x: Array,
    noise: Array,
    columns: Sequence[int] | None = None,
    start: Array | None = None,
    radius: float = _SEARCH_RADIUS,
) -> Array:
    """Return the `step_lengths` from trial differences, where no derivatives are known yet.

    The first trial has the lengths `start`, if they are given. An input's scale is enlarged in
    `simulator` if it is too small to show any second derivative, as happens after a guess near
    zero.
    """
    if is_noise_negligible(simulator, x, noise):
        # Journals contain the runs at exactly these steps, and resume only with the same steps.
        typical = np.median(_relative_noise(simulator, x, noise, None))
        start = simulator.scale * max(typical ** (1 / 3), MIN_STEP)
    elif start is None:
        # Until they are measured, the derivatives are taken as proportional to the result.
        largest = _relative_noise(simulator, x, noise, columns).max(initial=0.0)
        start = simulator.scale * _optimal_lengths(
            largest, np.full(len(x), 1 / _MIN_LENGTH_SCALE), radius
        )
    lengths, derivatives = _refine_lengths(simulator, x, noise, columns, start, radius)
    for _ in range(_MAX_ENLARGEMENTS):
        scale = simulator.scale
        enlarged = np.minimum(_ENLARGEMENT * scale, simulator.upper - simulator.lower)
        is_too_small = _is_scale_too_small(simulator, derivatives, lengths, noise, columns)
        enlarged = np.where(is_too_small, enlarged, scale)
        if np.array_equal(enlarged, scale):
            break
        try:
            simulator.scale = enlarged
            lengths, derivatives = _refine_lengths(
                simulator, x, noise, columns, lengths * (enlarged / scale), radius
            )
        except RunError:  # the simulator need not work so far out
            simulator.scale = scale
            break
    return lengths


def is_noise_negligible(simulator: CachedSimulator, x: Array, noise: Array) -> bool:
    """Return True if the noise of every result is too small to lengthen the steps."""
    relative = _relative_noise(simulator, x, noise, None)
    return bool(relative.size and relative.max() <= _NEGLIGIBLE_NOISE)


def _relative_noise(
    simulator: CachedSimulator, x: Array, noise: Array, columns: Sequence[int] | None
) -> Array:
    magnitudes = positive_or(np.maximum(simulator.reader.magnitudes(simulator(x)), noise))
    return np.asarray((noise / magnitudes)[_result_columns(simulator, columns)])


def _refine_lengths(
    simulator: CachedSimulator,
    x: Array,
    noise: Array,
    columns: Sequence[int] | None,
    lengths: Array,
    radius: float,
) -> tuple[Array, PointDerivatives]:
    """Iterate the steps until they are nearly optimal, and return them with their derivatives."""
    for trials_left in reversed(range(_MAX_TRIALS)):
        derivatives = differentiate(simulator, x, DifferenceSteps(lengths), range(len(x)))
        best = step_lengths(simulator, derivatives, noise, columns, radius=radius)
        is_close = np.abs(np.log(best / lengths)) < np.log(_ACCEPTABLE_RATIO)
        if is_close.all() or not trials_left:
            break
        lengths = np.where(is_close, lengths, best)
    return lengths, derivatives


def _is_scale_too_small(
    simulator: CachedSimulator,
    derivatives: PointDerivatives,
    lengths: Array,
    noise: Array,
    columns: Sequence[int] | None,
) -> Array:
    """Return True for each bounded input with negligible first and second derivatives."""
    rows = _result_columns(simulator, columns)
    magnitudes, resolution = (
        simulator.reader.magnitudes(derivatives.values)[rows, None],
        _MIN_SIGNAL_TO_NOISE * noise[rows, None],
    )
    first = np.abs(derivatives.jacobian[rows]) * simulator.scale
    second = np.abs(np.einsum("kii->ki", derivatives.hessians[rows])) * simulator.scale**2
    is_weak = first <= np.maximum(_WEAK_EFFECT * magnitudes, resolution / _MIN_EFFECT)
    is_linear = second <= np.maximum(
        _MIN_EFFECT * magnitudes, resolution * (simulator.scale / lengths) ** 2
    )
    is_input = np.arange(len(lengths)) < len(simulator.layout.inputs)
    is_bounded = np.isfinite(simulator.upper - simulator.lower)
    return np.asarray((is_linear & is_weak).all(axis=0) & is_input & is_bounded)


def _optimal_lengths(noise: float, third: Array, radius: float) -> Array:
    """Return the steps at which the errors from noise and from truncation are equal."""
    if noise <= _NEGLIGIBLE_NOISE:
        return np.full(len(third), MIN_STEP)
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = (3 * np.sqrt(6) * radius * noise / third) ** 0.25
    return np.clip(np.nan_to_num(lengths), MIN_STEP, MAX_STEP)


def _result_columns(simulator: CachedSimulator, columns: Sequence[int] | None) -> Array:
    """Return the `columns` that are results. Variables have no noise and no second derivatives."""
    chosen = np.arange(len(simulator.names)) if columns is None else np.array(columns, dtype=int)
    return np.asarray(chosen[chosen >= len(simulator.scale)])
