"""The two-phase reactor and its cooling coil."""

import casadi as ca

from flowsheets.tennessee_eastman.properties import KELVIN, Drum, Stream, Value

VOLUME = 1300.0
# A + C + D -> G; A + C + E -> H; A + E -> F; 1.5 D -> F
_STOICHIOMETRY = ca.DM([
    [-1, 0, -1, -1, 0, 0, 1, 0],
    [-1, 0, -1, 0, -1, 0, 0, 1],
    [-1, 0, 0, 0, -1, 1, 0, 0],
    [0, 0, 0, -1.5, 0, 1, 0, 0],
]).T  # fmt: skip


class Reactor(Drum):
    def __init__(self, amounts: Value, T: Value) -> None:
        super().__init__(amounts, T, VOLUME)
        self.level = 100 * (self.liquid_volume - 84.6) / 666.7

    def reactions(self) -> Stream:
        """The components and the heat that the reactions produce, as if they flowed in."""
        A, _, C, D, E = ca.vertsplit(self.partial_pressures[:5])
        RT, main = 1.987 * (self.T + KELVIN), A**1.1544 * C**0.3735
        side = ca.exp(53.4060443 - 60000 / RT) * A
        rates = self.gas_volume * ca.vertcat(
            ca.exp(31.5859536 - 40000 / RT) * main * D,
            ca.exp(3.00094014 - 20000 / RT) * main * E,
            side * E,
            0.767488334 * side * D,
        )
        return Stream(_STOICHIOMETRY @ rates, 0.06899381054 * rates[0] + 0.05 * rates[1])

    def duty(self, T_water: Value, agitator: Value) -> Value:
        wetted = ca.fmin(ca.fmax(0.025 * self.liquid_volume / 7.8 - 0.25, 0), 1)
        speed = (agitator + 150) / 100
        return 0.85549 * wetted * (-0.5 * speed**2 + 2.75 * speed - 2.5) * (T_water - self.T)

    def outflow(self, separator_pressure: Value) -> Stream:
        return self.vapour(4574.21 * ca.sqrt(self.P - separator_pressure))
