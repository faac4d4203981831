"""The chapter on a run of real-time optimization."""

from dataclasses import asdict

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.reporting.document import (
    Chapter,
    Finding,
    Part,
    Picture,
    TablePart,
    caveats,
    chapter,
    labelled,
    show,
)
from surrogate.reporting.figures import BLUE, GREY, ORANGE, Axes, panels
from surrogate.rto.records import Course

_MOST_WARNINGS = 3


@chapter.register
def _course(course: Course) -> Chapter:
    if not len(course.costs):
        raise InputError("This optimizer has not been told anything yet, so there is no report.")
    visits = np.arange(1, len(course.costs) + 1)
    setpoint = [(labelled(key, course.units.get(key)), x) for key, x in course.setpoint.items()]
    parts: list[Part] = [
        TablePart(("Last good setpoint", "Value"), setpoint, digits=5),
        _plots(course, visits, across="visit", caption="As reported, visit by visit."),
    ]
    text = f"{course.name}: the cost is {show(course.cost, 6)} after {len(visits)} visits"
    if course.times[-1] > 0:
        text += f" and a plant time of {show(course.times[-1])}"
        parts.append(_plots(course, course.times, across="plant time", caption="The same in time."))

    if course.converged and course.remaining_gain is not None:
        left = show(course.remaining_gain, 2)
        verdict = Finding("ok", f"{text}, and has converged, with at most {left} left to gain.")
    elif course.converged:
        verdict = Finding("ok", f"{text}, and has converged.")
    else:
        verdict = Finding("warning", f"{text}, but has not converged ({course.status}).")
    warnings = list(course.warnings[-_MOST_WARNINGS:])  # the last says why a search ended
    if more := len(course.warnings) - len(warnings):
        warnings.append(f"{course.name}: {more} earlier events are in report.json.")
    findings = [verdict, *caveats(warnings)]
    return Chapter(f"RTO: {course.name}", findings, parts, {"rto": {course.name: asdict(course)}})


def _plots(course: Course, x: Array, *, across: str, caption: str) -> Picture:
    series = {"cost": course.costs, **course.inputs, **course.constraints}
    probes = np.array(course.roles) == "probe"

    def draw(axes: Axes, key: str) -> None:
        values = series[key]
        axes.plot(np.r_[0, x], np.r_[values[0], values], drawstyle="steps-pre", color=BLUE, lw=1)
        if probes.any():
            axes.plot(x[probes], values[probes], ".", color=ORANGE, label="probe")
        if key in course.constraints:
            axes.axhline(0, color=GREY, ls="--", lw=0.8)
        axes.set(xlabel=across, ylabel=labelled(key, course.units.get(key)))

    return panels(list(series), draw, caption)
