"""The chapter on a run of real-time optimization."""

from dataclasses import asdict

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.reporting.document import (
    Chapter,
    Finding,
    Grid,
    Part,
    caveats,
    chapter,
    labelled,
    show,
)
from surrogate.reporting.figures import BLUE, GREY, ORANGE, Axes, panels
from surrogate.rto.records import Course


@chapter.register
def _course(course: Course) -> Chapter:
    if not len(course.costs):
        raise InputError("This optimizer has not been told anything yet, so there is no report.")
    series = {"cost": course.costs, **course.inputs, **course.constraints}
    visits, probes = np.arange(1, len(course.costs) + 1), np.array(course.roles) == "probe"

    def plot(axes: Axes, key: str, x: Array, across: str) -> None:
        values = series[key]
        axes.plot(np.r_[0, x], np.r_[values[0], values], drawstyle="steps-pre", color=BLUE, lw=1)
        if probes.any():
            axes.plot(x[probes], values[probes], ".", color=ORANGE, label="probe")
        if key in course.constraints:
            axes.axhline(0, color=GREY, ls="--", lw=0.8)
        axes.set(xlabel=across, ylabel=labelled(key, course.units.get(key)))

    setpoint = [(labelled(key, course.units.get(key)), x) for key, x in course.setpoint.items()]
    parts: list[Part] = [
        Grid(("Last good setpoint", "Value"), setpoint, 5),
        panels(
            list(series),
            lambda axes, key: plot(axes, key, visits, "visit"),
            "As reported, visit by visit.",
        ),
    ]
    text = f"{course.name}: the cost is {show(course.cost, 6)} after {len(visits)} visits"
    if course.times[-1] > 0:
        text += f" and a plant time of {show(course.times[-1])}"
        parts.append(
            panels(
                list(series),
                lambda axes, key: plot(axes, key, course.times, "plant time"),
                "The same in time.",
            )
        )
    findings = [
        Finding("ok", f"{text}, and has converged.")
        if course.converged
        else Finding("warning", f"{text}, but has not converged.")
    ]
    more = [f"{course.name}: {len(course.warnings) - 3} more such events are in report.json."]
    findings += caveats([*course.warnings[:3], *more * (len(course.warnings) > 3)])
    return Chapter(f"RTO: {course.name}", findings, parts, {"rto": {course.name: asdict(course)}})
