"""Measuring the numerical noise of a simulator's results.

Noise is read from a difference table along a short line (Moré and Wild, Estimating Computational
Noise): high differences of a smooth function vanish, and what is left is noise. Two kinds look
smooth along such a line. Printed results are rounded, and the line may lie on one stair of that, so
a run further out checks it, and a longer line follows if need be. A solver that starts from its
last answer shows its noise on returns to one point from different sides.
"""

import contextlib
import math

import numpy as np
from numpy.polynomial import polynomial

from surrogate._arrays import Array, positive_or
from surrogate.engines.simulators.execution.cached_simulator import RETRY_SHARE, CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError

SAME_WITHIN = 12  # times the noise: how far apart two runs at one point may be
_ROUND_OFF = 1e-14  # of a signal's value: the least noise that it can have
_LUCKY_LINE = 0.1  # the least fraction of the expected noise that a new measurement may show

# Distances are shares of each variable's scale.
_LINE_POINTS = 11
_SHORT_SPACING, _LONG_SPACING, _LONGEST_SPACING = 4e-4, 0.01, 0.04
_SHORT_ORDER = 4  # of the differences
_LONG_ORDER = 3  # low enough for one kink to touch under half of them
_UNEVENNESS = 0.4  # of a long line's spacing, so that it cannot keep in step with the stairs
_FURTHER_OUT = 0.05
_SURPRISING = 10  # times the doubt of an extrapolation
_SAME_HEIGHT = 0.99  # of the highest stair
_ALL_ALONG = 0.02  # the least ratio of the median difference to the largest, for noise

# The returns to one point, after excursions of this length.
_EXCURSION, _FIRST_RETURNS, _RETURNS = 0.1, 2, 7
_CLEARLY_MORE = 2  # times the scatter along a line
_HISTORY_MATTERS = 1e-10  # of the change over an excursion: less is round-off
_SOLVER_ROUND_OFF = 100 * _ROUND_OFF


def noise_at(probe: CachedSimulator, x: Array) -> Array:
    """The standard deviation of each signal's noise, as declared or else as measured."""
    levels = _noise_nearby(probe, x)
    if probe.relative_noise is None:
        with contextlib.suppress(RunError):  # the simulator need not work so far out
            levels = np.maximum(levels, _rounding_noise(probe, x))
    return levels


def noise_after_move(probe: CachedSimulator, x: Array, noise: Array, before: Array) -> Array:
    """The `noise_at` x, given the `noise` that was measured where the signals were `before`.

    A line may show too little by luck, so the noise cannot fall much faster than its result.
    """
    now, then = probe.results.magnitudes(probe(x)), probe.results.magnitudes(before)
    expected = noise * np.minimum(now / positive_or(then), 1.0)
    return np.maximum(noise_at(probe, x), _LUCKY_LINE * expected)


def has_changed(probe: CachedSimulator) -> bool:
    """Whether two runs now disagree with the cached ones by more than the noise."""
    with contextlib.suppress(RunError):
        for x in probe.test_points:
            was_cached = probe.has_run(x)
            before = probe(x)
            allowed = SAME_WITHIN * _noise_nearby(probe, x)
            if was_cached and (np.abs(probe.run(x) - before) > allowed).any():
                return True
    return False


def _noise_nearby(probe: CachedSimulator, x: Array) -> Array:
    """All that can make two runs at x differ, which rounding cannot."""
    magnitudes = probe.results.magnitudes(probe(x))
    if probe.relative_noise is None:
        levels, history = _noise_along_a_line(probe, x), _history_noise(probe)
        if (history > _CLEARLY_MORE * levels).any():
            # The returns were to the guess, where the scatter alone may be larger than it is at x.
            with contextlib.suppress(RunError):
                history[history <= _CLEARLY_MORE * _noise_along_a_line(probe, probe.start)] = 0.0
            levels = np.where(history > _CLEARLY_MORE * levels, history, levels)
    else:
        levels = probe.relative_noise * magnitudes
    levels[: len(x)] = 0.0
    return np.maximum(levels, _ROUND_OFF * magnitudes)


def _noise_along_a_line(probe: CachedSimulator, x: Array) -> Array:
    line = _short_line(probe, x)[1]
    return np.maximum(_scatter(line), _noise_of_stairs(line))


def _heading(probe: CachedSimulator, x: Array, length: float) -> Array:
    """Into the bounds, and along no diagonal on which effects might cancel."""
    slant = np.random.default_rng(0).uniform(0.5, 1, len(x))
    return length * probe.scale * probe.inward(x) * slant


def _short_line(probe: CachedSimulator, x: Array) -> tuple[Array, Array]:
    """The distance of each point from x, and a row of signals for each."""
    step, counts = _heading(probe, x, _SHORT_SPACING), np.arange(_LINE_POINTS, dtype=float)
    try:
        line = [probe(x + k * step) for k in counts]
    except RunError:
        counts *= RETRY_SHARE
        line = [probe(x + k * step) for k in counts]
    return _SHORT_SPACING * counts, np.array(line)


def _scatter(line: Array) -> Array:
    differences = np.diff(line, _SHORT_ORDER, axis=0)
    # Differencing multiplies the variance of independent noise by this.
    amplification = math.comb(2 * _SHORT_ORDER, _SHORT_ORDER)
    return np.sqrt(np.mean(differences**2, axis=0) / amplification)


def _noise_of_stairs(line: Array) -> Array:
    """For a signal that is flat but for steps of one height. Their scatter along a line that
    crosses only one or two understates the error of rounding, which is uniform over a step."""
    rises = np.abs(np.diff(line, axis=0))
    height, is_flat = rises.max(axis=0), rises == 0
    is_stairs = is_flat.any(axis=0) & (is_flat | (rises > _SAME_HEIGHT * height)).all(axis=0)
    return np.where(is_stairs, height / np.sqrt(12), 0.0)


def _rounding_noise(probe: CachedSimulator, x: Array) -> Array:
    """Zero unless some result has stairs that are longer than the short line, or fit its steps."""
    levels, suspects = np.zeros(len(probe.names)), _misled_by_short_line(probe, x)
    for spacing in (_LONG_SPACING, _LONGEST_SPACING):
        if not suspects.any():
            break
        distances, line = _long_line(probe, x, spacing)
        found = _scatter_all_along(distances, line)
        levels = np.maximum(levels, found)
        suspects &= (found == 0) & (np.diff(line, axis=0) == 0).any(axis=0)
    levels[: len(x)] = 0.0
    return levels


def _misled_by_short_line(probe: CachedSimulator, x: Array) -> Array:
    """Whether each signal, further out, is far from where a cubic along the short line leads."""
    distances, line = _short_line(probe, x)
    further = probe(x + _heading(probe, x, _FURTHER_OUT))
    rises, end = line - line[0], _FURTHER_OUT / distances[-1]

    def weights(degree: int) -> Array:
        inverse = np.linalg.pinv(polynomial.polyvander(distances / distances[-1], degree))
        return np.asarray(polynomial.polyvander(end, degree)[0] @ inverse)

    quadratic, cubic = weights(2), weights(3)
    noise = np.maximum(_scatter(line), _ROUND_OFF * probe.results.magnitudes(line[0]))
    doubt = np.abs((cubic - quadratic) @ rises) + np.linalg.norm(cubic) * noise
    is_misled = np.abs(further - line[0] - cubic @ rises) > _SURPRISING * doubt
    is_misled[: len(x)] = False
    return np.asarray(is_misled)


def _long_line(probe: CachedSimulator, x: Array, spacing: float) -> tuple[Array, Array]:
    shifts = np.random.default_rng(2).uniform(-_UNEVENNESS, _UNEVENNESS, _LINE_POINTS)
    distances = spacing * np.r_[0, (np.arange(_LINE_POINTS) + shifts)[1:]]
    return distances, np.array([probe(x + _heading(probe, x, length)) for length in distances])


def _scatter_all_along(distances: Array, line: Array) -> Array:
    """Zero for a smooth signal, whose differences keep their sign, and for a lone kink or jump."""
    differences = []
    for first in range(len(line) - _LONG_ORDER):
        window = slice(first, first + _LONG_ORDER + 1)
        gaps = distances[window, None] - distances[window] + np.eye(_LONG_ORDER + 1)
        weights = 1 / gaps.prod(axis=1)  # of a divided difference
        differences.append(weights @ (line[window] - line[first]) / np.linalg.norm(weights))
    sizes = np.abs(differences)
    sign_changes = (np.diff(np.sign(differences), axis=0) != 0).sum(axis=0)
    is_noise = (sign_changes > 2) & (np.median(sizes, axis=0) > _ALL_ALONG * sizes.max(axis=0))
    return np.where(is_noise, np.sqrt(np.mean(sizes**2, axis=0)), 0.0)


def _history_noise(probe: CachedSimulator) -> Array:
    """How much the results at the first guess depend on the run before. Two returns show whether
    they do at all."""
    x, none = probe.start, np.zeros(len(probe.names))
    towards, returns, changes = probe.inward(x) * np.inf, [], []
    sides = np.random.default_rng(1).choice([-1.0, 1.0], (_RETURNS, len(x)))
    sides[1] = -sides[0]
    for signs in sides:
        away = np.clip(probe.start + _EXCURSION * signs * probe.scale, probe.lower, probe.upper)
        x = np.nextafter(x, towards)  # the same point, but not to the cache
        with contextlib.suppress(RunError):
            there, back = probe(away), probe(x)
            returns.append(back)
            changes.append(np.abs(there - back))
        if len(returns) == _FIRST_RETURNS:
            least = _SOLVER_ROUND_OFF * probe.results.magnitudes(back)
            least += _HISTORY_MATTERS * np.max(changes, axis=0)
            if (np.ptp(returns, axis=0) <= least + np.finfo(float).tiny).all():
                return none
    return np.asarray(np.std(returns, axis=0, ddof=1)) if len(returns) > 1 else none
