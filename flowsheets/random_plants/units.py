"""Eight kinds of unit for the reactions A -> B -> C, each with randomly drawn constants.

A is the most volatile component, B is the product, and C is the heaviest. Flows are in mol/s,
temperatures in K, pressures in bar and costs in $/h. Every unit has a feed stream, an outlet
stream, a `capital` charge and an `energy` use. A separator also has a `side` stream.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

COMPONENTS = ("A", "B", "C")
TYPICAL_FEED = (6.0, 4.0, 1.0)
REFERENCE_T, REFERENCE_P = 350.0, 5.0

Expression = Any


@dataclass(frozen=True)
class Stream:
    """The component flows, the temperature and the pressure of a stream."""

    n: Expression
    T: Expression
    P: Expression


class Draft:
    """A unit that is being declared on `model`, with its constants and guesses from `random`.

    The model is a `Submodel`, or anything else with the same methods.
    """

    def __init__(self, model: Any, random: np.random.Generator) -> None:
        self.model, self.draw = model, random.uniform
        flows = [
            model.inlet(name, guess=self._guess(flow), bounds=(0, None))
            for name, flow in zip(COMPONENTS, TYPICAL_FEED)
        ]
        T, P = model.inlet("T_in", guess=REFERENCE_T), model.inlet("P_in", guess=REFERENCE_P)
        self.feed, self.total = Stream(ca.vertcat(*flows), T, P), sum(flows)

    def _guess(self, typical: float) -> float:
        return float(typical * np.exp(self.draw(-0.7, 0.7)))

    def input(self, name: str, lower: float, upper: float) -> Expression:
        """Declare an input, guessed anywhere in the middle of its range."""
        guess = lower + self.draw(0.2, 0.6) * (upper - lower)
        return self.model.input(name, guess=guess, bounds=(lower, upper))

    def states(self, name: str, typical: Sequence[float], upper: float | None = None) -> Expression:
        """Declare positive states, guessed within a factor of two of `typical`."""
        guesses = [min(self._guess(x), 0.9 * (upper or np.inf)) for x in typical]
        return self.model.state(name, guess=guesses, bounds=(0, upper))

    def finish(
        self, outlet: Stream, *, capital: Expression = 0, energy: Expression = 0, side: Any = None
    ) -> None:
        """Declare the outputs."""
        outputs = {"T": outlet.T, "P": outlet.P, "capital": capital, "energy": energy}
        for k, name in enumerate(COMPONENTS):
            outputs[f"out_{name}"] = outlet.n[k]
            if side is not None:
                outputs[f"side_{name}"] = side[k]
        for name, expression in outputs.items():
            self.model.output(name, ca.SX(expression))


def _kinetics(unit: Draft) -> Callable[[Expression, Expression], tuple[Expression, Expression]]:
    """Return the function from flows and temperature to the net rates and the rate of A -> B."""
    activity = unit.model.inlet("activity", guess=1, bounds=(0, None))
    constants = unit.draw(3, 8), unit.draw(0.3, 1.2)
    energies = unit.draw(2500, 4500), unit.draw(4500, 7000)

    def rates(n: Expression, T: Expression) -> tuple[Expression, Expression]:
        c = n / ca.sum1(n) * ca.sqrt(unit.feed.P / REFERENCE_P)
        first, second = (
            activity * k * ca.exp(E * (1 / REFERENCE_T - 1 / T)) * c[j]
            for j, (k, E) in enumerate(zip(constants, energies))
        )
        return ca.vertcat(-first, first - second, second), first

    return rates


def stirred_reactor(unit: Draft) -> None:
    """Declare an isothermal stirred tank with a limit on its heat release."""
    feed, rates = unit.feed, _kinetics(unit)
    T, volume = unit.input("T_set", 320, 400), unit.input("volume", 0.3, 6)
    n = unit.states("n", TYPICAL_FEED)
    made, reacted = rates(n, T)
    unit.model.equation(feed.n + volume * made - n)
    unit.model.constraint("cooling", volume * reacted - unit.draw(7, 14))
    heating = 0.02 * unit.total * ca.sqrt((T - feed.T) ** 2 + 400)
    capital = unit.draw(2, 5) * volume**0.7
    unit.finish(Stream(n, T, 0.97 * feed.P), capital=capital, energy=heating)


def tubular_reactor(unit: Draft) -> None:
    """Declare a cooled tube as a few cells in series, with a limit on each one's temperature."""
    feed, rates, cells = unit.feed, _kinetics(unit), int(unit.draw(3, 7))
    coolant, volume = unit.input("coolant", 310, 390), unit.input("volume", 0.3, 6)
    rise, transfer, hottest = unit.draw(15, 40), unit.draw(10, 30), unit.draw(375, 400)
    n, T = feed.n, feed.T
    for cell in range(cells):
        n_next = unit.states(f"n{cell}", TYPICAL_FEED)
        T_next = unit.model.state(f"T{cell}", guess=REFERENCE_T, bounds=(250, hottest))
        made, reacted = rates(n_next, T_next)
        heat = rise * reacted + transfer * (coolant - T_next)
        unit.model.equation(n + volume / cells * made - n_next)
        unit.model.equation(unit.total * (T - T_next) + volume / cells * heat)
        n, T = n_next, T_next
    outlet = Stream(n, T, feed.P / (1 + 1e-4 * volume * unit.total**2))
    unit.finish(outlet, capital=unit.draw(2, 5) * volume**0.8, energy=0.01 * (coolant - 300))


def flash(unit: Draft) -> None:
    """Declare a heated flash drum by the Rachford-Rice equation. The vapour is the side stream."""
    feed, T = unit.feed, unit.input("T_set", 280, 450)
    volatility = ca.DM([unit.draw(3, 6), unit.draw(0.25, 0.5), unit.draw(0.03, 0.1)])
    K = volatility * ca.exp(unit.draw(3000, 4000) * (1 / REFERENCE_T - 1 / T))
    K *= ca.sqrt(REFERENCE_P / feed.P)
    vapour = unit.model.state("vapour", guess=0.3, bounds=(0.03, 0.85))
    liquid = feed.n / (1 + vapour * (K - 1))
    unit.model.equation(ca.dot(K - 1, liquid) / unit.total)
    heating = unit.total * (0.4 * vapour + 0.005 * ca.sqrt((T - feed.T) ** 2 + 400))
    outlet = Stream((1 - vapour) * liquid, T, feed.P)
    unit.finish(outlet, energy=heating, side=vapour * K * liquid)


def column(unit: Draft) -> None:
    """Declare a column with constant molar flows. The distillate is the side stream."""
    feed, stages = unit.feed, int(unit.draw(6, 15))
    alpha = ca.DM([unit.draw(4, 7), unit.draw(1.5, 2.2), 1.0])
    reflux = unit.model.input("reflux", guess=unit.draw(4, 8), bounds=(0.5, 40))
    boilup = unit.model.input("boilup", guess=unit.draw(9, 12), bounds=(1, unit.draw(25, 45)))
    fractions = [unit.states(f"x{stage}", (0.3, 0.3), 1.0) for stage in range(stages)]
    x = [ca.vertcat(each, 1 - ca.sum1(each)) for each in fractions]
    y = [alpha * each / ca.dot(alpha, each) for each in x]
    top, bottom, entry = boilup - reflux, unit.total + reflux - boilup, stages // 2
    down = [bottom, *(reflux + unit.total * (stage <= entry) for stage in range(1, stages))]
    for stage in range(stages - 1):
        entering = down[stage + 1] * x[stage + 1] + (stage == entry) * feed.n
        entering += boilup * y[stage - 1] if stage else 0
        unit.model.equation((entering - down[stage] * x[stage] - boilup * y[stage])[:2])
    unit.model.equation((y[-2] - x[-1])[:2])
    unit.model.constraint("distillate", 0.02 * unit.total - top)
    unit.model.constraint("bottoms", 0.1 * unit.total - bottom)
    outlet = Stream(bottom * x[0], 385 - 60 * x[0][0] - 20 * x[0][1], feed.P)
    unit.finish(outlet, energy=unit.draw(0.1, 0.3) * boilup, side=top * x[-1])


def exchanger(unit: Draft) -> None:
    """Declare an exchanger against a utility at a fixed temperature."""
    feed, area = unit.feed, unit.input("area", 0.2, 10)
    utility = unit.draw(295, 310) if unit.draw() < 0.5 else unit.draw(385, 410)
    T = unit.model.state("T_out", guess=REFERENCE_T)
    unit.model.equation(
        T - utility - (feed.T - utility) * ca.exp(-unit.draw(2, 5) * area / unit.total)
    )
    duty = 0.004 * unit.total * ca.sqrt((T - feed.T) ** 2 + 100)
    outlet = Stream(feed.n, T, feed.P * (1 - 0.004 * area))
    unit.finish(outlet, capital=unit.draw(0.05, 0.3) * area**0.7, energy=duty)


def compressor(unit: Draft) -> None:
    """Declare a compressor whose efficiency falls away from its design flow."""
    feed, ratio = unit.feed, unit.input("ratio", 1.05, 3)
    efficiency = 0.85 - 0.25 * ca.tanh(ca.log(unit.total / unit.draw(8, 16))) ** 2
    T = unit.model.state("T_out", guess=380, bounds=(250, unit.draw(420, 450)))
    unit.model.equation(T - feed.T * ratio ** (0.1 / efficiency))
    work = unit.draw(0.005, 0.015) * unit.total * (T - feed.T)
    unit.finish(Stream(feed.n, T, ratio * feed.P), capital=0.2 * ratio**2, energy=work)


def membrane(unit: Draft) -> None:
    """Declare a well-mixed membrane stage. The permeate is the side stream."""
    feed, area = unit.feed, unit.input("area", 0.2, 10)
    permeance = ca.DM([unit.draw(0.3, 0.6), unit.draw(0.01, 0.04), unit.draw(0.03, 0.2)])
    permeate = unit.states("permeate", (1.0, 0.2, 0.05))
    retentate, low = feed.n - permeate, unit.draw(0.1, 0.4)
    driving = feed.P * retentate / ca.sum1(retentate) - low * permeate / ca.sum1(permeate)
    unit.model.equation(permeate - area * permeance * driving)
    unit.model.constraint("stage cut", ca.sum1(permeate) - unit.draw(0.5, 0.7) * unit.total)
    capital, vacuum = unit.draw(0.3, 1) * area, 0.1 * ca.sum1(permeate)
    outlet = Stream(retentate, feed.T, 0.98 * feed.P)
    unit.finish(outlet, capital=capital, energy=vacuum, side=permeate)


def splitter(unit: Draft) -> None:
    """Declare a splitter, whose side stream has to be pumped."""
    feed, fraction = unit.feed, unit.input("fraction", 0.02, 0.7)
    outlet = Stream((1 - fraction) * feed.n, feed.T, feed.P)
    unit.finish(outlet, energy=0.05 * fraction * unit.total, side=fraction * feed.n)


REACTORS = (stirred_reactor, tubular_reactor)
SEPARATORS = (flash, column, membrane, splitter)
KINDS = (*REACTORS, *SEPARATORS, exchanger, compressor)
