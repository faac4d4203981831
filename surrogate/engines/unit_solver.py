"""Solving a model one point at a time, with no cost and no ranges, as a unit of a flowsheet."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout
from surrogate.numerics.scaling import NOTICEABLE, scales_at_point, value_scales


@dataclass(frozen=True)
class TaylorModel:
    """A steady state, and all of its signals to second order around it.

    The `coordinates` are the columns of the variables that fix a nearby state: one for each input,
    and then the disturbances. They are the inputs themselves, except where states serve better.
    `slopes` is (signals, coordinates), and `curvatures` one more deep.
    """

    values: Array
    coordinates: tuple[int, ...]
    slopes: Array
    curvatures: Array
    noise: Array

    @property
    def position(self) -> Array:
        return self.values[list(self.coordinates)]

    def predict(self, move: Array) -> Array:
        return self.values + (self.slopes + 0.5 * self.curvatures @ move) @ move


class UnitError(Exception):
    """A unit has no steady state at some point. It `reached` this share of the way there.

    Where the cause is known, `advice` says what to change.
    """

    def __init__(self, reason: str, reached: float = 0.0, *, advice: str = "") -> None:
        super().__init__(reason)
        self.reached, self.advice = reached, advice


class UnitSolver(ABC):
    """`solves` counts the points at which the model was solved or run."""

    layout: Layout
    solves = 0

    @abstractmethod
    def start(self, near: Array) -> Array:
        """The signals of a steady state at the inputs and disturbances in `near`, which holds a
        guess of every variable. If there is none, they are those of the closest one."""

    @abstractmethod
    def expand(self, values: Array, previous: TaylorModel | None = None) -> TaylorModel:
        """Around a steady state, which was reached from `previous`."""

    @abstractmethod
    def move(self, site: TaylorModel, position: Array) -> Array:
        """The signals at other values of the site's coordinates, on the site's own branch."""


def variable_sizes(layout: Layout, values: Array) -> Array:
    """Of the inputs, the states and the disturbances, where the signals have these `values`."""
    return scales_at_point(values[: len(layout.sizes)], layout.sizes)


def signal_sizes(layout: Layout, site: TaylorModel) -> Array:
    """How large the terms of each signal are; a margin near zero still has a size."""
    widths = variable_sizes(layout, site.values)[list(site.coordinates)]
    sizes = value_scales(site.values, site.slopes, widths, NOTICEABLE)
    variables = variable_sizes(layout, site.values)
    sizes[: len(variables)] = np.maximum(sizes[: len(variables)], variables)
    return positive_or(sizes)
