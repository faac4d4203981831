"""A chain of units with recycles, its profit and its constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowsheets.random_plants.units import COMPONENTS, REACTORS, SEPARATORS, Draft, Expression
from surrogate import Flowsheet, Submodel

PURGE = 0.08  # of each recycle
FEED_PRICE, FUEL_VALUE, IMPURITY_PENALTY = 6.0, 2.0, 1.5


@dataclass(frozen=True)
class Algebra:
    """What joins the units: the value of each inlet, the quantities with a cap, and the profit."""

    inlets: dict[str, Expression]
    capped: dict[str, Expression]
    profit: Expression


@dataclass(frozen=True)
class RandomPlant:
    """A plant whose `units` are passed in order. `recycles` has the target of a unit's side stream.

    Any other side stream is sold as fuel. `given` has the nominal value and the range of each
    disturbance. `caps` has the upper limits of some of the quantities in `Algebra.capped`.
    """

    seed: int
    units: Mapping[str, Callable[[Draft], None]]
    recycles: Mapping[str, str]
    given: Mapping[str, tuple[float, float, float]]
    caps: Mapping[str, float]

    def declare(self, name: str, model: Any) -> None:
        """Declare a unit on an empty model, with the same constants each time."""
        number = list(self.units).index(name)
        self.units[name](Draft(model, np.random.default_rng([self.seed, number])))

    def algebra(self, value: Callable[[str], Expression]) -> Algebra:
        """Return the plant's own equations, from the `value` of each output and disturbance."""

        def flows(unit: str, stream: str) -> list[Expression]:
            return [value(f"{unit}.{stream}_{component}") for component in COMPONENTS]

        fresh, impurity = value("feed"), value("impurity")
        n = [fresh * (0.95 - impurity), fresh * 0.05, fresh * impurity]
        T, P = value("feed temperature"), value("feed pressure")
        inlets: dict[str, Expression] = {}
        capped, profit = {}, -FEED_PRICE * fresh
        for name, kind in self.units.items():
            for source in (source for source, target in self.recycles.items() if target == name):
                back = [(1 - PURGE) * flow for flow in flows(source, "side")]
                T = (sum(n) * T + sum(back) * value(f"{source}.T")) / (sum(n) + sum(back))
                n, capped[f"recycle from {source}"] = [a + b for a, b in zip(n, back)], sum(back)
            ports = zip((*COMPONENTS, "T_in", "P_in"), (*n, T, P))
            inlets |= {f"{name}.{port}": expression for port, expression in ports}
            if kind in REACTORS:
                inlets[f"{name}.activity"] = value("activity")
            if kind in SEPARATORS:
                sold = PURGE if name in self.recycles else 1.0
                profit += FUEL_VALUE * sold * sum(flows(name, "side"))
            n, T, P = flows(name, "out"), value(f"{name}.T"), value(f"{name}.P")
        energy, capital = (
            sum(value(f"{name}.{cost}") for name in self.units) for cost in ("energy", "capital")
        )
        profit += value("product price") * n[1] - IMPURITY_PENALTY * (n[0] + n[2])
        capped |= {"energy": energy, "capital": capital, "production": n[1]}
        capped["heavy end"] = n[2] / sum(n)
        return Algebra(inlets, capped, profit - value("energy price") * energy - capital)

    def flowsheet(self, **options: Any) -> Flowsheet:
        """Return the plant as a flowsheet. The `options` go to each unit."""
        sheet = Flowsheet(f"Random plant {self.seed}")
        for name in self.units:
            self.declare(name, model := Submodel(name))
            sheet.add(name, model, **options)
        for name, (nominal, lower, upper) in self.given.items():
            sheet.disturbance(name, nominal, bounds=(lower, upper) if lower < upper else None)
        algebra = self.algebra(sheet.__getitem__)
        for inlet, expression in algebra.inlets.items():
            sheet.connect(expression, inlet)
        for name, cap in self.caps.items():
            sheet.constraint(name, algebra.capped[name] <= cap)
        sheet.maximize(algebra.profit, unit="$/h")
        return sheet
