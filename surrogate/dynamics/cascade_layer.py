"""A cascade layer: PI loops that hold c = H y by moving the inputs of a model."""

from dataclasses import dataclass
from typing import Any

from surrogate._arrays import Array


@dataclass(frozen=True, eq=False)
class Layer:
    """A cascade of PI loops, in which loop i holds row i of c = H y by moving `inputs[i]`.

    Attributes
    ----------
    inputs
        The manipulated input of each loop.
    measurements
        The names of y.
    H
        The combination matrix. H Gy = I, so each c has the unit of measure of its input.
    setpoints
        The setpoint of each c.
    gains, integral_times
        The PI tuning of each loop.
    lower, upper
        The bounds of each loop's output.
    lags, delays
        The first-order model with delay on which each loop was tuned.
    closed_loop_times
        The SIMC closed-loop time constant of each loop.
    warnings
        A note on a loop that is very slow, with measurements that would give a faster one.
    """

    inputs: tuple[str, ...]
    measurements: tuple[str, ...]
    H: Array
    setpoints: Array
    gains: Array
    integral_times: Array
    lower: Array
    upper: Array
    lags: Array
    delays: Array
    closed_loop_times: Array
    warnings: tuple[str, ...] = ()

    def table(self) -> dict[str, Any]:
        """Return the settings for a control engineer to enter. The error is setpoint minus c.

        Returns
        -------
        columns
            A dict of columns, with a row for each loop.
        """
        return {
            "controlled variable": [f"c{i + 1}" for i in range(len(self.inputs))],
            "moves": list(self.inputs),
            **{f"H: {name}": column for name, column in zip(self.measurements, self.H.T)},
            "setpoint": self.setpoints,
            "gain": self.gains,
            "integral time": self.integral_times,
            "lower limit": self.lower,
            "upper limit": self.upper,
        }
