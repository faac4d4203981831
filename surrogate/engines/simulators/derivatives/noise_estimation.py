"""Estimation of a simulator's numerical noise from a difference table.

The table is taken along a short line (Moré and Wild, Estimating Computational Noise): high-order
differences of a smooth function vanish, and what remains is noise. Two kinds of noise look smooth
along such a line. Printed results are rounded, and the whole line may round to one value. So a run
further out checks the line, and a longer line follows if the check fails. A solver that starts from
its last solution has hysteresis, which shows on returns to one point from different sides.
"""

import contextlib
import math

import numpy as np
from numpy.polynomial import polynomial

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import EVALUATION_ERROR, ROUND_OFF
from surrogate.engines.simulators.execution.cached_simulator import RETRY_FACTOR, CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError

REPEATABILITY_MARGIN = 12  # standard deviations of noise by which two runs at one point may differ
_MIN_NOISE_RATIO = 0.1  # the least fraction of the expected noise that a new estimate may be

# Distances are fractions of each variable's scale.
_LINE_POINTS = 11
_SHORT_SPACING, _LONG_SPACING, _LONGEST_SPACING = 4e-4, 0.01, 0.04
_SHORT_ORDER = 4  # of the differences
_LONG_ORDER = 3  # low enough for one kink to touch under half of them
_SPACING_JITTER = 0.4  # of a long line's spacing, to avoid aliasing with the rounding interval
_CHECK_DISTANCE = 0.05
_EXTRAPOLATION_MARGIN = 10  # times the uncertainty of an extrapolation
_EQUAL_JUMP_RATIO = 0.99  # of the largest jump
_MIN_MEDIAN_RATIO = 0.02  # the least ratio of the median difference to the largest, for noise

# The returns to one point, after excursions of this length.
_EXCURSION, _FIRST_RETURNS, _RETURNS = 0.1, 2, 7
_HYSTERESIS_RATIO = 2  # times the noise along a line
_MIN_HYSTERESIS = 1e-10  # of the change over an excursion: less is round-off


def estimate_noise(simulator: CachedSimulator, x: Array) -> Array:
    """Return the standard deviation of each signal's noise at x, as declared or else measured."""
    levels = _repeatability_noise(simulator, x)
    if simulator.relative_noise is None:
        with contextlib.suppress(RunError):  # the simulator need not work so far out
            levels = np.maximum(levels, _rounding_noise(simulator, x))
    return levels


def reestimate_noise(simulator: CachedSimulator, x: Array, noise: Array, before: Array) -> Array:
    """Return the noise at x, given the `noise` at an earlier point with the signals `before`.

    One line may underestimate the noise by chance, so the estimate may not fall much faster than
    the magnitude of its result.
    """
    current, earlier = (
        simulator.reader.magnitudes(simulator(x)),
        simulator.reader.magnitudes(before),
    )
    expected = noise * np.minimum(current / positive_or(earlier), 1.0)
    return np.maximum(estimate_noise(simulator, x), _MIN_NOISE_RATIO * expected)


def has_changed(simulator: CachedSimulator) -> bool:
    """Return True if new runs at the test points differ from cached ones by more than noise."""
    with contextlib.suppress(RunError):
        for x in simulator.test_points:
            was_cached = simulator.is_cached(x)
            before = simulator(x)
            allowed = REPEATABILITY_MARGIN * _repeatability_noise(simulator, x)
            if was_cached and (np.abs(simulator.run(x) - before) > allowed).any():
                return True
    return False


def _repeatability_noise(simulator: CachedSimulator, x: Array) -> Array:
    """Return the noise that can make two runs at x differ, which excludes rounding."""
    magnitudes = simulator.reader.magnitudes(simulator(x))
    if simulator.relative_noise is None:
        levels, hysteresis = _noise_along_a_line(simulator, x), _hysteresis_noise(simulator)
        if (hysteresis > _HYSTERESIS_RATIO * levels).any():
            # The returns were to the guess, where the noise alone may be larger than it is at x.
            with contextlib.suppress(RunError):
                hysteresis[
                    hysteresis
                    <= _HYSTERESIS_RATIO * _noise_along_a_line(simulator, simulator.start)
                ] = 0.0
            levels = np.where(hysteresis > _HYSTERESIS_RATIO * levels, hysteresis, levels)
    else:
        levels = simulator.relative_noise * magnitudes
    levels[: len(x)] = 0.0
    return np.maximum(levels, EVALUATION_ERROR * magnitudes)


def _noise_along_a_line(simulator: CachedSimulator, x: Array) -> Array:
    line = _short_line(simulator, x)[1]
    return np.maximum(_difference_table_noise(line), _quantization_noise(line))


def _inward_step(simulator: CachedSimulator, x: Array, length: float) -> Array:
    """Return a step away from the bounds, off the diagonals on which effects might cancel."""
    direction = np.random.default_rng(0).uniform(0.5, 1, len(x))
    return length * simulator.scale * simulator.inward_signs(x) * direction


def _short_line(simulator: CachedSimulator, x: Array) -> tuple[Array, Array]:
    """Return the distance of each point from x, and a row of signals for each point."""
    step, counts = _inward_step(simulator, x, _SHORT_SPACING), np.arange(_LINE_POINTS, dtype=float)
    try:
        line = [simulator(x + k * step) for k in counts]
    except RunError:
        counts *= RETRY_FACTOR
        line = [simulator(x + k * step) for k in counts]
    return _SHORT_SPACING * counts, np.array(line)


def _difference_table_noise(line: Array) -> Array:
    differences = np.diff(line, _SHORT_ORDER, axis=0)
    # Differencing multiplies the variance of independent noise by this.
    amplification = math.comb(2 * _SHORT_ORDER, _SHORT_ORDER)
    return np.sqrt(np.mean(differences**2, axis=0) / amplification)


def _quantization_noise(line: Array) -> Array:
    """Return the rounding noise of each signal that is constant between jumps of one height.

    The rounding error is uniform over one such height. A difference table underestimates it if the
    line crosses only one or two jumps.
    """
    jumps = np.abs(np.diff(line, axis=0))
    largest_jump, is_flat = jumps.max(axis=0), jumps == 0
    is_quantized = is_flat.any(axis=0) & (is_flat | (jumps > _EQUAL_JUMP_RATIO * largest_jump)).all(
        axis=0
    )
    return np.where(is_quantized, largest_jump / np.sqrt(12), 0.0)


def _rounding_noise(simulator: CachedSimulator, x: Array) -> Array:
    """Return the noise of rounding that the short line misses, by its length or by aliasing."""
    levels, suspects = np.zeros(len(simulator.names)), _fails_extrapolation(simulator, x)
    for spacing in (_LONG_SPACING, _LONGEST_SPACING):
        if not suspects.any():
            break
        distances, line = _long_line(simulator, x, spacing)
        line_noise = _divided_difference_noise(distances, line)
        levels = np.maximum(levels, line_noise)
        suspects &= (line_noise == 0) & (np.diff(line, axis=0) == 0).any(axis=0)
    levels[: len(x)] = 0.0
    return levels


def _fails_extrapolation(simulator: CachedSimulator, x: Array) -> Array:
    """Return True for each signal that, further out, departs from a cubic fit to the short line."""
    distances, line = _short_line(simulator, x)
    at_check_point = simulator(x + _inward_step(simulator, x, _CHECK_DISTANCE))
    changes, end = line - line[0], _CHECK_DISTANCE / distances[-1]

    def weights(degree: int) -> Array:
        inverse = np.linalg.pinv(polynomial.polyvander(distances / distances[-1], degree))
        return np.asarray(polynomial.polyvander(end, degree)[0] @ inverse)

    quadratic, cubic = weights(2), weights(3)
    noise = np.maximum(
        _difference_table_noise(line), EVALUATION_ERROR * simulator.reader.magnitudes(line[0])
    )
    uncertainty = np.abs((cubic - quadratic) @ changes) + np.linalg.norm(cubic) * noise
    has_failed = (
        np.abs(at_check_point - line[0] - cubic @ changes) > _EXTRAPOLATION_MARGIN * uncertainty
    )
    has_failed[: len(x)] = False
    return np.asarray(has_failed)


def _long_line(simulator: CachedSimulator, x: Array, spacing: float) -> tuple[Array, Array]:
    shifts = np.random.default_rng(2).uniform(-_SPACING_JITTER, _SPACING_JITTER, _LINE_POINTS)
    distances = spacing * np.r_[0, (np.arange(_LINE_POINTS) + shifts)[1:]]
    return distances, np.array(
        [simulator(x + _inward_step(simulator, x, length)) for length in distances]
    )


def _divided_difference_noise(distances: Array, line: Array) -> Array:
    """Return the noise along an unevenly spaced line, from its divided differences.

    The result is zero for a smooth signal, whose differences keep their sign, and for a single kink
    or jump.
    """
    differences = []
    for first in range(len(line) - _LONG_ORDER):
        window = slice(first, first + _LONG_ORDER + 1)
        gaps = distances[window, None] - distances[window] + np.eye(_LONG_ORDER + 1)
        weights = 1 / gaps.prod(axis=1)  # of a divided difference
        differences.append(weights @ (line[window] - line[first]) / np.linalg.norm(weights))
    magnitudes = np.abs(differences)
    sign_changes = (np.diff(np.sign(differences), axis=0) != 0).sum(axis=0)
    is_noise = (sign_changes > 2) & (
        np.median(magnitudes, axis=0) > _MIN_MEDIAN_RATIO * magnitudes.max(axis=0)
    )
    return np.where(is_noise, np.sqrt(np.mean(magnitudes**2, axis=0)), 0.0)


def _hysteresis_noise(simulator: CachedSimulator) -> Array:
    """Return the standard deviation of the results at the guess due to the preceding run.

    The first two returns show whether there is any such dependence.
    """
    x, zeros = simulator.start, np.zeros(len(simulator.names))
    towards, returns, changes = simulator.inward_signs(x) * np.inf, [], []
    sides = np.random.default_rng(1).choice([-1.0, 1.0], (_RETURNS, len(x)))
    sides[1] = -sides[0]
    for signs in sides:
        excursion = np.clip(
            simulator.start + _EXCURSION * signs * simulator.scale, simulator.lower, simulator.upper
        )
        x = np.nextafter(x, towards)  # the same point, but not to the cache
        with contextlib.suppress(RunError):
            at_excursion, at_return = simulator(excursion), simulator(x)
            returns.append(at_return)
            changes.append(np.abs(at_excursion - at_return))
        if len(returns) == _FIRST_RETURNS:
            threshold = ROUND_OFF * simulator.reader.magnitudes(at_return)
            threshold += _MIN_HYSTERESIS * np.max(changes, axis=0)
            if (np.ptp(returns, axis=0) <= threshold + np.finfo(float).tiny).all():
                return zeros
    return np.asarray(np.std(returns, axis=0, ddof=1)) if len(returns) > 1 else zeros
