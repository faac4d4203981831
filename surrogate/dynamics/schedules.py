"""How inputs and disturbances move in time, and the times at which a simulation stops to record."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from surrogate._arrays import Array, numbers
from surrogate.dynamics.closed_loop_dae import Plant
from surrogate.errors import InputError, unknown

Schedule = Mapping[str, float | Sequence[tuple[float, float]]]

SAME_TIME = 1e-9  # of the duration: times that are closer differ only by round-off
_MOST_STEPS = 1_000_000


class Courses:
    """Rows of (time, value) for every input and disturbance, nominal where none is scheduled."""

    def __init__(self, plant: Plant, schedule: Schedule) -> None:
        layout, nominal = plant.layout, plant.engine.nominal.values
        self._w_columns = plant.w_columns
        names = [v.name for v in layout.inputs + layout.disturbances]
        columns = {name: layout.variables[name].column for name in names}
        self._courses = {column: np.array([[0.0, nominal[column]]]) for column in columns.values()}
        for name, given in schedule.items():
            if name not in columns:
                raise unknown(f"input or disturbance of {layout.name!r}:", name, columns)
            course = _course(name, given)
            if len(course) > 1 and columns[name] not in plant.w_columns:
                raise InputError(f"The layer moves {name!r}. Give it only a value to start from.")
            self._courses[columns[name]] = course

    @property
    def first_values(self) -> Array:
        """Of the inputs and then the disturbances."""
        return np.array([course[0, 1] for course in self._courses.values()])

    def times(self, duration: float, intervals: Sequence[float]) -> Array:
        """The multiples of each interval, and the schedule's own times."""
        if not all(x > 0 for x in numbers([duration, *intervals], "The duration and the step")):
            raise InputError("The duration and the step must be above zero.")
        if duration / min(intervals) > _MOST_STEPS:
            raise InputError(
                f"That would be over {_MOST_STEPS:,} steps. Shorten the run or the record."
            )
        breaks = np.concatenate([np.zeros(1), *(course[:, 0] for course in self._courses.values())])
        marks = np.unique(np.r_[breaks[breaks < duration], duration])
        ticks = np.unique(np.concatenate([np.arange(0, duration, x) for x in intervals]))
        ticks = ticks[np.diff(ticks, prepend=-np.inf) > SAME_TIME * duration]
        # The schedule's own times are kept exactly, so that a step falls between two intervals.
        after = np.searchsorted(marks, ticks).clip(1, len(marks) - 1)
        apart = np.minimum(np.abs(ticks - marks[after - 1]), np.abs(marks[after] - ticks))
        return np.sort(np.r_[marks, ticks[apart > SAME_TIME * duration]])

    def just_before(self, times: Array) -> Array:
        """The plant's w, a row for each time."""
        return self._at(times, "left")

    def just_after(self, times: Array) -> Array:
        return self._at(times, "right")

    def _at(self, times: Array, side: Literal["left", "right"]) -> Array:
        w = np.empty((len(times), len(self._w_columns)))
        for k, column in enumerate(self._w_columns):
            course = self._courses[column]
            later = np.searchsorted(course[:, 0], times, side)
            t0, v0 = course[np.maximum(later - 1, 0)].T
            t1, v1 = course[np.minimum(later, len(course) - 1)].T
            w[:, k] = v0 + (v1 - v0) * (times - t0) / np.where(t1 > t0, t1 - t0, 1.0)
        return w


def _course(name: str, given: object) -> Array:
    points = numbers(given, f"The schedule of {name!r}")
    if points.ndim == 0:
        return np.array([[0.0, points]])
    if points.shape[1:] != (2,) or not len(points) or (np.diff(np.r_[0, points[:, 0]]) < 0).any():
        raise InputError(f"The schedule of {name!r} must be (time, value) pairs, in order from 0.")
    return points
