"""Physical properties of the components A to H, and streams of them."""

from dataclasses import dataclass
from typing import Any

import casadi as ca

Value = Any  # a CasADi expression, or a number

COMPONENTS = "ABCDEFGH"
GAS_CONSTANT = 998.9  # mmHg ft3/(lbmol K)
KELVIN = 273.15
MOLAR_MASS = ca.DM([2.0, 25.4, 28.0, 32.0, 46.0, 48.0, 62.0, 76.0])
# A, B and C form no liquid in the reactor and the separator. In the stripper they do, with the
# benchmark's placeholder properties.
LIGHT, HEAVY = slice(0, 3), slice(3, 8)

_ANTOINE = ca.DM([
    [15.92, 16.35, 16.35, 16.43, 17.21],
    [-1444, -2114, -2114, -2748, -3318],
    [259.0, 265.5, 265.5, 232.9, 249.6],
]).T  # fmt: skip
# One row for each power of T.
_DENSITY = ca.DM([
    [1, 1, 1, 23.3, 33.9, 32.8, 49.9, 50.5],
    [0, 0, 0, -0.0700, -0.0957, -0.0995, -0.0191, -0.0541],
    [0, 0, 0, -2.00e-4, -1.52e-4, -2.33e-4, -4.25e-4, -1.50e-4],
]).T  # fmt: skip
_LIQUID_HEAT = ca.DM([
    [1, 1, 1, 0.960, 0.573, 0.652, 0.515, 0.471],
    [0, 0, 0, 8.70e-3, 2.41e-3, 2.18e-3, 5.65e-4, 8.70e-4],
    [0, 0, 0, 4.81e-5, 1.82e-5, 1.94e-5, 3.82e-6, 2.62e-6],
]).T  # fmt: skip
_GAS_HEAT = ca.DM([
    [3.411, 0.3799, 0.2491, 0.3567, 0.3463, 0.3930, 0.170, 0.150],
    [7.18e-4, 1.08e-3, 1.36e-5, 8.51e-4, 8.96e-4, 1.02e-3, 0, 0],
    [6.0e-7, -3.98e-7, -3.93e-8, -3.12e-7, -3.27e-7, -3.12e-7, 0, 0],
]).T  # fmt: skip
_LATENT_HEAT = ca.DM([1, 1, 1, 86.7, 160, 160, 225, 209])


def vapour_pressures(T: Value) -> Value:
    """The vapour pressures of the heavy components."""
    return ca.exp(_ANTOINE[:, 0] + _ANTOINE[:, 1] / (T + _ANTOINE[:, 2]))


def mass(amounts: Value) -> Value:
    return ca.dot(amounts, MOLAR_MASS)


def liquid_volume(amounts: Value, T: Value) -> Value:
    return mass(amounts / (_DENSITY @ ca.vertcat(1, T, T**2)))


def liquid_enthalpy(amounts: Value, T: Value) -> Value:
    return 1e-6 * mass(amounts * 1.8 * (_LIQUID_HEAT @ ca.vertcat(T, T**2 / 2, T**3 / 3)))


def gas_enthalpy(amounts: Value, T: Value) -> Value:
    sensible = 1.8 * (_GAS_HEAT @ ca.vertcat(T, T**2 / 2, T**3 / 3))
    return 1e-6 * mass(amounts * (sensible + _LATENT_HEAT))


@dataclass(frozen=True)
class Stream:
    """Component flows in lbmol/h, and enthalpy flow in MMBtu/h."""

    flows: Value
    heat: Value

    @staticmethod
    def gas(flows: Value, T: Value) -> "Stream":
        return Stream(flows, gas_enthalpy(flows, T))

    @staticmethod
    def liquid(flows: Value, T: Value) -> "Stream":
        return Stream(flows, liquid_enthalpy(flows, T))

    @property
    def total(self) -> Value:
        return ca.sum1(self.flows)


def net_inflow(entering: list[Stream], leaving: list[Stream], heat: Value = 0) -> Value:
    """The rates of a holdup's eight amounts and its energy."""
    sums = [sum(ca.vertcat(s.flows, s.heat) for s in group) for group in (entering, leaving)]
    return sums[0] - sums[1] + ca.vertcat(ca.DM(8, 1), heat)


class Drum:
    """A vessel of `volume` in which only the heavy components condense and store energy."""

    def __init__(self, amounts: Value, T: Value, volume: float) -> None:
        liquid = ca.vertcat(ca.DM.zeros(3), amounts[HEAVY])
        self.T, self.x = T, liquid / ca.sum1(liquid)
        self.energy, self.liquid_volume = liquid_enthalpy(liquid, T), liquid_volume(liquid, T)
        self.gas_volume = volume - self.liquid_volume
        light = amounts[LIGHT] * GAS_CONSTANT * (T + KELVIN) / self.gas_volume
        self.partial_pressures = ca.vertcat(light, self.x[HEAVY] * vapour_pressures(T))
        self.P = ca.sum1(self.partial_pressures)
        self.y = self.partial_pressures / self.P

    def vapour(self, mass_flow: Value) -> Stream:
        return Stream.gas(self.y * mass_flow / mass(self.y), self.T)
