"""Steady-state detection by a t-test on a linear trend.

Cadavid (section 5.2.4) points to Kelly and Hedengren. A line is fitted to the latest samples of
each signal, and the scatter about it is taken as the noise. The signal is steady when a t-test
cannot tell the trend from zero. Without noise every trend is significant, so a trend that is small
relative to the whole response counts as steady too.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from surrogate._arrays import Array, table_columns
from surrogate.errors import InputError

_MIN_LENGTH = 4  # samples: a line takes two, and the rest show the noise
_WINDOW_FRACTION = 1 / 3  # of the samples so far, so that a slow plant is watched for longer
_NEGLIGIBLE_TREND = 1e-7  # of a signal's magnitude


class SteadyStateDetector:
    """A test that all signals have become steady after a step of the inputs.

    The window is the last third of the samples. A signal is steady if its trend over the window is
    small, or cannot be told from its noise.

    Parameters
    ----------
    names
        The signals to test.
    length
        The least number of samples in the window. It must outlast any dead time.
    tolerance
        The trend that is small, as a fraction of the signal's range since the step.
    significance
        The significance level of the t-test, for all signals together.

    Raises
    ------
    InputError
        If there is no name, `length` is below 4, `tolerance` is negative, or `significance` is not
        between 0 and 1.

    Examples
    --------
    >>> detector = SteadyStateDetector(["T"])
    >>> results = (detector.add({"T": 350 - 10 * 0.5**k}) for k in range(100))
    >>> round(next(filter(None, results))["T"], 1)
    350.0
    """

    def __init__(
        self,
        names: Sequence[str],
        *,
        length: int = 10,
        tolerance: float = 0.01,
        significance: float = 0.05,
    ) -> None:
        if not (len(names) and length >= _MIN_LENGTH and tolerance >= 0 and 0 < significance < 1):
            raise InputError(
                f"Give at least one name, a length of {_MIN_LENGTH} or more, a tolerance of zero "
                "or more, and a significance between 0 and 1."
            )
        self._names = list(names)
        self._length = length
        self._tolerance = tolerance
        # Šidák's correction: each signal is another chance of a false alarm.
        self._significance = 1 - (1 - significance) ** (1 / len(names))
        self.start()

    def start(self) -> None:
        """Forget the samples so far, because the inputs have changed."""
        self._samples: list[Array] = []
        self._steady_for = 0

    def add(self, sample: Mapping[str, float]) -> dict[str, float] | None:
        """Add the next sample, and test for a steady state.

        Parameters
        ----------
        sample
            The value of each signal, by name.

        Returns
        -------
        steady_state
            The mean of each signal over the window, or None if any is not yet steady.

        Raises
        ------
        InputError
            If the sample lacks a signal.
        """
        self._samples.append(table_columns(sample, self._names)[0])
        y = np.array(self._samples)
        if len(y) < self._length:
            return None
        window = y[-max(self._length, round(_WINDOW_FRACTION * len(y))) :]
        trend, standard_error = _linear_trend(window)
        is_small = trend <= self._tolerance * np.ptp(y, axis=0) + _NEGLIGIBLE_TREND * np.abs(y[-1])
        is_noise = trend <= stdtrit(len(window) - 2, 1 - self._significance / 2) * standard_error
        self._steady_for = self._steady_for + 1 if (is_small | is_noise).all() else 0
        # Noise sometimes hides a trend, and an oscillation is level at its peak. So the test must
        # pass for several samples, unless the samples themselves are flat.
        is_flat = np.ptp(window, axis=0) <= self._tolerance * np.ptp(y, axis=0)
        if is_flat.all() or self._steady_for > self._length / 2:
            return dict(zip(self._names, window.mean(axis=0).tolist()))
        return None


def _linear_trend(window: Array) -> tuple[Array, Array]:
    """Return the change of each column's fitted line over the window, and its standard error."""
    times = np.linspace(-0.5, 0.5, len(window))
    centred = window - window.mean(axis=0)
    trend = times @ centred / (times @ times)
    variance = np.sum((centred - np.outer(times, trend)) ** 2, axis=0) / (len(window) - 2)
    return np.abs(trend), np.sqrt(variance / (times @ times))
