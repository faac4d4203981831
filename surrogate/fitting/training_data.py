"""The training set of a regression: values, gradients and switching functions."""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array


@dataclass(frozen=True)
class Switch:
    """A point of non-smoothness in a model, such as a constraint that becomes active.

    `names` describes its two states: off, then on. See `Kink` for the `rounding`.
    """

    names: tuple[str, str]
    rounding: float = 0.0


@dataclass(frozen=True)
class Switching:
    """The states and the switching functions of the `switches`, as (points, switches).

    `guards` are negative, and reach zero where the switch flips; they are NaN where not known.
    Their `gradients` are on the unit cube.
    """

    switches: tuple[Switch, ...]
    is_on: Array
    guards: Array
    gradients: Array | None

    def take(self, points: Array) -> "Switching":
        """Return the rows of these points."""
        gradients = None if self.gradients is None else self.gradients[points]
        return Switching(self.switches, self.is_on[points], self.guards[points], gradients)

    def select_switches(self, chosen: Array) -> "Switching":
        """Return the columns of the switches with these indices."""
        gradients = None if self.gradients is None else self.gradients[:, chosen]
        switches = tuple(self.switches[j] for j in chosen)
        return Switching(switches, self.is_on[:, chosen], self.guards[:, chosen], gradients)


@dataclass(frozen=True)
class TrainingData:
    """Values (points, columns) at points `t` of the unit cube, with their gradients there."""

    t: Array
    values: Array
    gradients: Array | None

    def take(self, points: Array) -> "TrainingData":
        """Return the rows of these points."""
        gradients = None if self.gradients is None else self.gradients[points]
        return TrainingData(self.t[points], self.values[points], gradients)

    def estimated_gradients(self) -> Array:
        """Return the gradients, or if there are none, the gradient of a least-squares plane."""
        if self.gradients is not None:
            return self.gradients
        values = np.nan_to_num(self.values - self.values.mean(axis=0))
        plane = np.linalg.lstsq(self.t - self.t.mean(axis=0), values, rcond=1e-6)[0]
        return np.broadcast_to(plane.T, (len(self.t), *plane.T.shape))
