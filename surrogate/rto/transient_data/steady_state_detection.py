"""Detecting that a plant has settled. Cadavid (section 5.2.4) points to Kelly and Hedengren.

A line is fitted to the latest samples of each signal, and the scatter about it is taken as the
noise. The signal is steady when a t-test cannot tell the line's slope from zero. Without noise
every slope is significant, so one that is slight beside the whole response counts as steady too.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from surrogate._arrays import Array, table_columns
from surrogate.errors import InputError

_SHORTEST = 4  # samples: a line takes two, and the rest show the noise
_WINDOW_SHARE = 1 / 3  # of the samples so far, so that a slow plant is watched for longer
_ROUND_OFF = 1e-7  # of a signal's size


class SteadyStateDetector:
    """Says when all of `names` have stopped moving after a step, and gives their means.

    The window is the last third of the samples, and at least `length` of them, which must outlast
    any dead time. A signal is steady if its drift over the window is within `tolerance` of its
    range since the step, or cannot be told from its noise at that `significance`.
    """

    def __init__(
        self,
        names: Sequence[str],
        *,
        length: int = 10,
        tolerance: float = 0.01,
        significance: float = 0.05,
    ) -> None:
        if not (len(names) and length >= _SHORTEST and tolerance >= 0 and 0 < significance < 1):
            raise InputError(
                f"Give at least one name, a length of {_SHORTEST} or more, a tolerance of zero or "
                "more, and a significance between 0 and 1."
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
        """Take the next sample, and return the steady state if it has now been reached."""
        self._samples.append(table_columns(sample, self._names)[0])
        y = np.array(self._samples)
        if len(y) < self._length:
            return None
        window = y[-max(self._length, round(_WINDOW_SHARE * len(y))) :]
        drift, error = _drift(window)
        is_slight = drift <= self._tolerance * np.ptp(y, axis=0) + _ROUND_OFF * np.abs(y[-1])
        is_noise = drift <= stdtrit(len(window) - 2, 1 - self._significance / 2) * error
        self._steady_for = self._steady_for + 1 if (is_slight | is_noise).all() else 0
        # Noise hides a drift now and then, and a swing is level at its peak, so the test must hold
        # for several samples, unless the samples themselves are flat.
        is_flat = np.ptp(window, axis=0) <= self._tolerance * np.ptp(y, axis=0)
        if is_flat.all() or self._steady_for > self._length / 2:
            return dict(zip(self._names, window.mean(axis=0).tolist()))
        return None


def _drift(window: Array) -> tuple[Array, Array]:
    """How far each column's fitted line moves over the window, and the standard error of that."""
    times = np.linspace(-0.5, 0.5, len(window))
    centred = window - window.mean(axis=0)
    drift = times @ centred / (times @ times)
    scatter = np.sum((centred - np.outer(times, drift)) ** 2, axis=0) / (len(window) - 2)
    return np.abs(drift), np.sqrt(scatter / (times @ times))
