"""Piecewise-linear profiles of the inputs and disturbances, and the time grid of a simulation."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from surrogate._arrays import Array, as_floats
from surrogate.dynamics.closed_loop_dae import ClosedLoopDAE
from surrogate.errors import InputError, unknown

Schedule = Mapping[str, float | Sequence[tuple[float, float]]]

SAME_TIME = 1e-9  # of the duration: times that are closer differ only by round-off
_MAX_STEPS = 1_000_000


class InputProfiles:
    """Rows of (time, value) for every input and disturbance, nominal where none is scheduled."""

    def __init__(self, dae: ClosedLoopDAE, schedule: Schedule) -> None:
        layout, nominal = dae.layout, dae.engine.nominal.values
        self._w_columns = dae.w_columns
        names = [v.name for v in layout.inputs + layout.disturbances]
        columns = {name: layout.variables[name].column for name in names}
        self._profiles = {column: np.array([[0.0, nominal[column]]]) for column in columns.values()}
        for name, given in schedule.items():
            if name not in columns:
                raise unknown(f"input or disturbance of {layout.name!r}:", name, columns)
            profile = _as_profile(name, given)
            if len(profile) > 1 and columns[name] not in dae.w_columns:
                raise InputError(f"The layer moves {name!r}. Give it only a value to start from.")
            self._profiles[columns[name]] = profile

    @property
    def first_values(self) -> Array:
        """The initial values of the inputs and then of the disturbances."""
        return np.array([profile[0, 1] for profile in self._profiles.values()])

    def times(self, duration: float, intervals: Sequence[float]) -> Array:
        """Return the time grid: the multiples of each interval, and the schedule's own times."""
        if not all(x > 0 for x in as_floats([duration, *intervals], "The duration and the step")):
            raise InputError("The duration and the step must be above zero.")
        if duration / min(intervals) > _MAX_STEPS:
            raise InputError(
                f"That would be over {_MAX_STEPS:,} steps. Shorten the run or the record."
            )
        breakpoints = np.concatenate(
            [np.zeros(1), *(profile[:, 0] for profile in self._profiles.values())]
        )
        events = np.unique(np.r_[breakpoints[breakpoints < duration], duration])
        grid = np.unique(np.concatenate([np.arange(0, duration, x) for x in intervals]))
        grid = grid[np.diff(grid, prepend=-np.inf) > SAME_TIME * duration]
        # The schedule's own times are kept exactly, so that a step falls between two intervals.
        after = np.searchsorted(events, grid).clip(1, len(events) - 1)
        distances = np.minimum(np.abs(grid - events[after - 1]), np.abs(events[after] - grid))
        return np.sort(np.r_[events, grid[distances > SAME_TIME * duration]])

    def just_before(self, times: Array) -> Array:
        """Return the left-hand limit of the DAE's w, a row for each time."""
        return self._at(times, "left")

    def just_after(self, times: Array) -> Array:
        """Return the right-hand limit of the DAE's w, a row for each time."""
        return self._at(times, "right")

    def _at(self, times: Array, side: Literal["left", "right"]) -> Array:
        w = np.empty((len(times), len(self._w_columns)))
        for k, column in enumerate(self._w_columns):
            profile = self._profiles[column]
            later = np.searchsorted(profile[:, 0], times, side)
            t0, v0 = profile[np.maximum(later - 1, 0)].T
            t1, v1 = profile[np.minimum(later, len(profile) - 1)].T
            w[:, k] = v0 + (v1 - v0) * (times - t0) / np.where(t1 > t0, t1 - t0, 1.0)
        return w


def _as_profile(name: str, given: object) -> Array:
    points = as_floats(given, f"The schedule of {name!r}")
    if points.ndim == 0:
        return np.array([[0.0, points]])
    if points.shape[1:] != (2,) or not len(points) or (np.diff(np.r_[0, points[:, 0]]) < 0).any():
        raise InputError(f"The schedule of {name!r} must be (time, value) pairs, in order from 0.")
    return points
