"""The UnitSolver interface: steady states of one process unit, and their Taylor models."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout
from surrogate.numerics.scaling import TERM_FRACTION, scales_at_point, value_scales


@dataclass(frozen=True)
class TaylorModel:
    """A steady state, and all of its signals to second order around it.

    The `coordinates` are the columns of the variables that fix a nearby state: one for each input,
    and then the disturbances. They are the inputs themselves, except where states serve better.
    `jacobian` is (signals, coordinates), and `hessians` is (signals, coordinates, coordinates).
    """

    values: Array
    coordinates: tuple[int, ...]
    jacobian: Array
    hessians: Array
    noise: Array

    @property
    def position(self) -> Array:
        """The values of the coordinates at the steady state."""
        return self.values[list(self.coordinates)]

    def predict(self, step: Array) -> Array:
        """Return the signals to second order, after a `step` in the coordinates."""
        return self.values + (self.jacobian + 0.5 * self.hessians @ step) @ step


class UnitError(Exception):
    """The failure to find a unit's steady state, at this `fraction` of the way there.

    Where the cause is known, `advice` says what to change.
    """

    def __init__(self, reason: str, fraction: float = 0.0, *, advice: str = "") -> None:
        super().__init__(reason)
        self.fraction, self.advice = fraction, advice


class UnitSolver(ABC):
    """A solver of one unit, with no cost and no ranges. `solves` counts its solves or runs."""

    layout: Layout
    solves = 0

    @abstractmethod
    def initial_steady_state(self, near: Array) -> Array:
        """Return the signals of a steady state at the inputs and disturbances in `near`.

        `near` has a guess of every variable. If no steady state exists there, the closest one is
        returned.
        """

    @abstractmethod
    def taylor_model(self, values: Array, previous: TaylorModel | None = None) -> TaylorModel:
        """Return the Taylor model around a steady state, which was reached from `previous`."""

    @abstractmethod
    def solve_at(self, taylor: TaylorModel, position: Array) -> Array:
        """Return the signals at other values of a Taylor model's coordinates, on its own branch."""


def variable_scales_at(layout: Layout, values: Array) -> Array:
    """Return the scales of the inputs, states and disturbances, at the signals' `values`."""
    return scales_at_point(values[: len(layout.scales)], layout.scales)


def signal_scales_at(layout: Layout, taylor: TaylorModel) -> Array:
    """Return the scale of each signal from its terms, so that a margin near zero has one too."""
    coordinate_scales = variable_scales_at(layout, taylor.values)[list(taylor.coordinates)]
    scales = value_scales(taylor.values, taylor.jacobian, coordinate_scales, TERM_FRACTION)
    variables = variable_scales_at(layout, taylor.values)
    scales[: len(variables)] = np.maximum(scales[: len(variables)], variables)
    return positive_or(scales)
