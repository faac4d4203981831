"""A cascade layer: PI loops that hold c = H y by moving the inputs of a model."""

from dataclasses import dataclass
from typing import Any

from surrogate._arrays import Array


@dataclass(frozen=True, eq=False)
class Layer:
    """Loop i moves `inputs[i]` between `lower[i]` and `upper[i]` to hold row i of H y.

    H Gy = I, so each c is in the units of its input. `lags` and `delays` are the first-order model
    that each loop was tuned on, and `closed_loop_times` its SIMC time constant. `warnings` name a
    loop that is very slow, and measurements that would give a faster one.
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
        """One row a loop, for a control engineer to enter. The error is setpoint minus c."""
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
