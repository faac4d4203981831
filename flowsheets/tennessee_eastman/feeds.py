"""The four feeds, and the gas space in which they mix with the recycles."""

import casadi as ca

from flowsheets.tennessee_eastman.properties import (
    GAS_CONSTANT,
    KELVIN,
    Stream,
    Value,
    gas_enthalpy,
    mass,
)

MIXER_VOLUME = 5000.0
FEED_TEMPERATURE = 45.0


def feeds(valves: dict[int, Value], idv: dict[int, Value]) -> list[Stream]:
    """Streams 1 to 4: A, D, E, and A with C."""
    A = 0.485 - 0.03 * idv[1] - 0.00243719 * idv[2]
    B = 0.005 + 0.005 * idv[2]
    streams = [
        (valves[3] * (1 - idv[6]), [0.9999, 0.0001, 0, 0, 0, 0, 0, 0], 0),
        (4 * valves[1], [0, 0.0001, 0, 0.9999, 0, 0, 0, 0], 5 * idv[3]),
        (4 * valves[2], [0, 0, 0, 0, 0.9999, 0.0001, 0, 0], 0),
        (15 * valves[4] * (1 - 0.2 * idv[7]) + 1e-10, [A, B, 1 - A - B, 0, 0, 0, 0, 0], 0),
    ]
    return [Stream.gas(flow * ca.vertcat(*z), FEED_TEMPERATURE + rise) for flow, z, rise in streams]


class Mixer:
    def __init__(self, amounts: Value, T: Value) -> None:
        total = ca.sum1(amounts)
        self.T, self.y = T, amounts / total
        self.P = total * GAS_CONSTANT * (T + KELVIN) / MIXER_VOLUME
        self.energy = gas_enthalpy(amounts, T) - 3.57696e-6 * total * (T + KELVIN)

    def outflow(self, reactor_pressure: Value) -> Stream:
        mass_flow = 1937.6 * ca.sqrt(self.P - reactor_pressure)
        return Stream.gas(self.y * mass_flow / mass(self.y), self.T)
