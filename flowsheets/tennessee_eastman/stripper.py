"""The product stripper."""

import casadi as ca

from flowsheets.tennessee_eastman.properties import Stream, Value, liquid_enthalpy, liquid_volume

_LIGHT_OVERHEAD = ca.DM([0.995, 0.991, 0.990])
_VOLATILITY = ca.DM([8.501, 11.402, 11.795, 0.048, 0.0242])


class Stripper:
    def __init__(self, amounts: Value, T: Value) -> None:
        self.T, self.x, self.energy = T, amounts / ca.sum1(amounts), liquid_enthalpy(amounts, T)
        self.level = 100 * (liquid_volume(amounts, T) - 78.25) / 156.5

    def overhead(self, gas: Stream, liquid: Stream) -> Stream:
        stripping = _VOLATILITY * (363.744 / (177 - self.T) - 2.22579488) * gas.total / liquid.total
        shares = ca.vertcat(_LIGHT_OVERHEAD, stripping / (1 + stripping))
        return Stream.gas(shares * (gas.flows + liquid.flows), self.T)

    def product(self, valve: Value) -> Stream:
        return Stream.liquid(10 * valve * self.x, self.T)

    def duty(self, steam_valve: Value) -> Value:
        return 0.0003 * steam_valve * (100 - self.T)
