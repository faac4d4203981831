"""The condenser, the separator with its purge, and the recycle compressor."""

import casadi as ca

from flowsheets.tennessee_eastman.properties import KELVIN, Drum, Stream, Value, mass

VOLUME = 3500.0


def condenser_duty(inflow: Stream, T_reactor: Value, T_water: Value) -> Value:
    return 0.404655 * (1 - 1 / (1 + (inflow.total / 3528.73) ** 4)) * (T_water - T_reactor)


class Separator(Drum):
    def __init__(self, amounts: Value, T: Value) -> None:
        super().__init__(amounts, T, VOLUME)
        self.level = 100 * (self.liquid_volume - 27.5) / 290

    def purge(self, valve: Value) -> Stream:
        return self.vapour(0.151169 * valve * ca.sqrt(self.P - 760))

    def underflow(self, valve: Value) -> Stream:
        return Stream.liquid(15 * valve * self.x, self.T)

    def recycle(self, discharge_pressure: Value, spill_back: Value) -> tuple[Stream, Value]:
        """The stream and the compressor's work, which the benchmark counts in that stream."""
        rise, ratio = (
            discharge_pressure - self.P,
            ca.fmin(ca.fmax(discharge_pressure / self.P, 1), 1.3),
        )
        through = 280275 * (1 + (1 - ratio**3) / 1.197)
        work = 1.8e-6 * 1.9872 * through * (self.T + KELVIN) * rise / (mass(self.y) * self.P)
        net = self.vapour(through - 53.349 * spill_back * ca.sqrt(rise))
        return Stream(net.flows, net.heat + work), work
