"""Performance measures of real-time optimization, from the plant's true steady states."""

from dataclasses import dataclass

import numpy as np

from surrogate.rto import Course, Observation, SteadyPlant

_NEAR_OPTIMUM = 0.01  # of the optimal cost, and as a constraint's value


@dataclass(frozen=True)
class RTOScore:
    """The arrival time, settling time, cumulative loss and final optimality gap of a run.

    `arrival_time` is when the plant was first set within 1 % of the optimum, and `settling_time`
    from when on it stayed there. Each is infinite if that never happened. A probe that lands near
    the optimum is no arrival, but a probe that leaves it ends a stay. `loss` is eq. 4.9 of
    Cadavid's thesis over all visits, and `gap` the final setpoint's relative distance from the
    optimal cost.
    """

    arrival_time: float
    settling_time: float
    loss: float
    gap: float


def score_course(course: Course, plant: SteadyPlant, optimum: float) -> RTOScore:
    """Score a run against the plant's steady states and its optimal cost `optimum`."""

    def is_near(observation: Observation) -> bool:
        feasible = all(value <= _NEAR_OPTIMUM for value in observation.constraints.values())
        return feasible and abs(observation.cost - optimum) <= _NEAR_OPTIMUM * abs(optimum)

    observations = [
        plant(dict(zip(course.inputs, point))) for point in zip(*course.inputs.values())
    ]
    final = plant(course.setpoint)
    start_times = np.r_[0.0, course.times]  # when each visit began
    # A run that has converged goes back to its setpoint when its last visit ends.
    near = np.array([*map(is_near, observations), is_near(final)])
    setpoints = np.array([*(role == "iterate" for role in course.roles), True])
    if not course.converged:
        near, setpoints = near[:-1], setpoints[:-1]
    arrivals = np.flatnonzero(near & setpoints)
    lasting = arrivals[arrivals > np.flatnonzero(~near).max(initial=-1)]
    loss_rates = np.array([observation.cost - optimum for observation in observations])
    return RTOScore(
        arrival_time=float(start_times[arrivals].min(initial=np.inf)),
        settling_time=float(start_times[lasting].min(initial=np.inf)),
        loss=float(np.sum(loss_rates * np.diff(start_times))),
        gap=abs(final.cost / optimum - 1),
    )


def time_to_converge(course: Course) -> float:
    """Return the plant time of a run that converged, or infinity for one that was cut off."""
    return float(course.times[-1]) if course.converged else np.inf
