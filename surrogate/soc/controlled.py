"""The record of the controlled variables c = H y, whose setpoints replace a submodel's inputs."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Variable

_MAX_TERMS_SHOWN = 8  # terms, which about fill a line


def formula(row: Iterable[float], names: Iterable[str]) -> str:
    """Return one row of H as text, such as "+1 T -0.5 p"."""
    terms = [f"{h:+.4g} {name}" for h, name in zip(row, names) if h]
    if len(terms) > _MAX_TERMS_SHOWN:
        terms[_MAX_TERMS_SHOWN:] = [f"and {len(terms) - _MAX_TERMS_SHOWN} more terms"]
    return " ".join(terms)


@dataclass(frozen=True)
class Alternative:
    """A ranked subset of measurements, with its loss.

    Attributes
    ----------
    block
        The input whose row of H uses the subset. It is empty for a subset of the whole H.
    measurements
        The names in the subset.
    loss
        The estimated loss with the best H on these measurements.
    """

    block: str
    measurements: tuple[str, ...]
    loss: float


@dataclass(frozen=True, repr=False)
class ControlledVariables:
    """The controlled variables c = H y of a submodel, with their setpoints and active constraints.

    Attributes
    ----------
    method
        How H was found. With "optimal" there is no H: every point is an optimum.
    measurements
        The names of y.
    coefficients
        The rows of H, one for each setpoint.
    setpoints
        A setpoint with equal bounds is fixed; the others are inputs of the surrogate.
    held
        The constraints that are kept active.
    chosen
        The setpoints that stand for constraints that are active in only part of the domain. They
        are meant to be optimized.
    average_loss, worst_loss
        The estimated losses of holding c, or None if there is no estimate.
    proven
        True if the subset of measurements is proven optimal; None without a selection.
    ranking
        The best subsets that the selection found.
    real_ends
        The ends of setpoint ranges that are limits of the model, not of the sampling.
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
            interval = f"{v.lower:.6g} to {v.upper:.6g}" if v.lower < v.upper else f"{v.value:.6g}"
            lines.append(f"  {v.name} = {interval}: {formula(row, self.measurements)}")
        return "\n".join([*lines, *(f"  held: {name}" for name in self.held)])

    @property
    def H(self) -> Array:
        """The combination matrix, with a row for each setpoint and a column for each y."""
        return np.array(self.coefficients).reshape(len(self.setpoints), len(self.measurements))

    @property
    def gridded(self) -> tuple[Variable, ...]:
        """The setpoints that are not fixed, and so are inputs of the surrogate."""
        return tuple(v for v in self.setpoints if v.lower < v.upper)
