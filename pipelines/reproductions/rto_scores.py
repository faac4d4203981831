"""Judging a run of real-time optimization by the plant's true steady states."""

from dataclasses import dataclass

import numpy as np

from surrogate.rto import Course, SteadyPlant


@dataclass(frozen=True)
class Score:
    """When the setpoint first came within 1 % of the optimum, and from when on it stayed there.

    Probes count towards the time and the `loss` (eq. 4.9), but they are not setpoints. `gap` is
    the final setpoint's distance from the optimal cost, as a share. A run that never arrives is
    given its whole length.
    """

    first: float
    last: float
    visits: int
    loss: float
    gap: float


def score(course: Course, plant: SteadyPlant, optimum: float) -> Score:
    seen = [plant(dict(zip(course.inputs, point))) for point in zip(*course.inputs.values())]
    costs = np.array([found.cost for found in seen])
    margins = np.array([max(found.constraints.values(), default=0.0) for found in seen])
    near = (np.abs(costs - optimum) <= 0.01 * abs(optimum)) & (margins <= 0.01)
    iterates, applied = np.array(course.roles) == "iterate", np.r_[0, course.times]
    arrivals = np.flatnonzero(near & iterates)
    lasting = arrivals[arrivals > np.flatnonzero(~near & iterates).max(initial=-1)]
    first, last = (int(found.min(initial=len(costs))) for found in (arrivals, lasting))
    loss = float(np.nansum((costs - optimum) * np.diff(applied)))
    gap = abs(plant(course.setpoint).cost / optimum - 1)
    return Score(applied[first], applied[last], last + 1, loss, gap)
