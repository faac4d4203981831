"""The variables that replace a submodel's inputs."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Variable

_MOST_SHOWN = 8  # terms, which about fill a line


def formula(row: Iterable[float], names: Iterable[str]) -> str:
    terms = [f"{h:+.4g} {name}" for h, name in zip(row, names) if h]
    if len(terms) > _MOST_SHOWN:
        terms[_MOST_SHOWN:] = [f"and {len(terms) - _MOST_SHOWN} more terms"]
    return " ".join(terms)


@dataclass(frozen=True)
class Alternative:
    """A ranked subset of measurements, for one input's block or (`block` empty) for the whole H."""

    block: str
    measurements: tuple[str, ...]
    loss: float


@dataclass(frozen=True, repr=False)
class ControlledVariables:
    """c = H y, one row for each of `setpoints`, while the limits `held` stay at their bounds.

    A setpoint with equal bounds is fixed; the others are inputs of the surrogate. Those named in
    `chosen` stand for limits that bind in part of the domain only, and are meant to be optimized.
    `real_ends` lists the ends of setpoint ranges that are limits of the model, not of the sampling.
    With the method "optimal" there is no H: every point is an optimum.
    """

    method: str
    measurements: tuple[str, ...] = ()
    coefficients: tuple[tuple[float, ...], ...] = ()
    setpoints: tuple[Variable, ...] = ()
    held: tuple[str, ...] = ()
    chosen: tuple[str, ...] = ()
    average_loss: float | None = None
    worst_loss: float | None = None
    proven: bool | None = None
    ranking: tuple[Alternative, ...] = ()
    real_ends: tuple[tuple[str, float], ...] = ()

    def __repr__(self) -> str:
        lines = [f"ControlledVariables ({self.method})"]
        for v, row in zip(self.setpoints, self.coefficients):
            span = f"{v.lower:.6g} to {v.upper:.6g}" if v.lower < v.upper else f"{v.value:.6g}"
            lines.append(f"  {v.name} = {span}: {formula(row, self.measurements)}")
        return "\n".join([*lines, *(f"  held: {name}" for name in self.held)])

    @property
    def H(self) -> Array:
        return np.array(self.coefficients).reshape(len(self.setpoints), len(self.measurements))

    @property
    def gridded(self) -> tuple[Variable, ...]:
        return tuple(v for v in self.setpoints if v.lower < v.upper)
