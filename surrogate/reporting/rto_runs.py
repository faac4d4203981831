"""The report's chapter on a run of real-time optimization (RTO)."""

from dataclasses import asdict

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.reporting.document import (
    Chapter,
    Finding,
    PagePart,
    Picture,
    TablePart,
    chapter,
    format_label,
    format_value,
    warning_findings,
)
from surrogate.reporting.figures import BLUE, GREY, ORANGE, Axes, panels
from surrogate.rto.records import Course

_MAX_WARNINGS = 3


@chapter.register
def _course_chapter(course: Course) -> Chapter:
    if not len(course.costs):
        raise InputError("This optimizer has no measurements yet, so there is no report.")
    visits = np.arange(1, len(course.costs) + 1)
    setpoint = [(format_label(key, course.units.get(key)), x) for key, x in course.setpoint.items()]
    parts: list[PagePart] = [
        TablePart(("Last good setpoint", "Value"), setpoint, digits=5),
        _plots(course, visits, x_label="visit", caption="The reported values at each visit."),
    ]
    text = f"{course.name}: the cost is {format_value(course.cost, 6)} after {len(visits)} visits"
    if course.times[-1] > 0:
        text += f" and a plant time of {format_value(course.times[-1])}"
        parts.append(
            _plots(
                course,
                course.times,
                x_label="plant time",
                caption="The reported values against time.",
            )
        )

    if course.converged and course.remaining_gain is not None:
        reduction = format_value(course.remaining_gain, 2)
        text += f", and has converged. The cost can be reduced by at most {reduction} more."
        verdict = Finding("ok", text)
    elif course.converged:
        verdict = Finding("ok", f"{text}, and has converged.")
    else:
        verdict = Finding("warning", f"{text}, but has not converged ({course.status}).")
    warnings = list(course.warnings[-_MAX_WARNINGS:])  # the last says why a search ended
    if omitted := len(course.warnings) - len(warnings):
        warnings.append(f"{course.name}: {omitted} earlier events are in report.json.")
    findings = [verdict, *warning_findings(warnings)]
    return Chapter(f"RTO: {course.name}", findings, parts, {"rto": {course.name: asdict(course)}})


def _plots(course: Course, x: Array, *, x_label: str, caption: str) -> Picture:
    """Plot the cost, the inputs and the constraints as steps against x, and mark the probes."""
    series = {"cost": course.costs, **course.inputs, **course.constraints}
    probes = np.array(course.roles) == "probe"

    def draw(axes: Axes, key: str) -> None:
        values = series[key]
        axes.plot(np.r_[0, x], np.r_[values[0], values], drawstyle="steps-pre", color=BLUE, lw=1)
        if probes.any():
            axes.plot(x[probes], values[probes], ".", color=ORANGE, label="probe")
        if key in course.constraints:
            axes.axhline(0, color=GREY, ls="--", lw=0.8)
        axes.set(xlabel=x_label, ylabel=format_label(key, course.units.get(key)))

    return panels(list(series), draw, caption)
