"""Two recycle flowsheets in the form that the peers need: exact balances and sampled units.

Every balance that can be written exactly is, so that the surrogates have the least to learn. The
surrogates' inputs are ratios, which keeps a box around them physical, and small outputs are
logarithms.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import brentq

from flowsheets import recycle_plant, williams_otto
from flowsheets.williams_otto import AZEOTROPE, A, B, C, E, G, P
from pipelines.peers.simulator import SteadyStateSimulator
from surrogate import Flowsheet

Values = Mapping[str, Any]  # by name: numbers, or Pyomo's variables

_REFLUX_BRACKET = (0.4, 1.6)  # for a feed flow of 1; wide enough for all the purities


@dataclass(frozen=True)
class SampledUnit:
    """A unit that a peer must fit. `simulate` takes the `axes` in order, and gives `outputs`."""

    axes: tuple[str, ...]
    outputs: tuple[str, ...]
    simulate: Callable[..., Sequence[float]]


class PeerPlant(ABC):
    """A bundled flowsheet, rewritten as exact balances around the units that a peer must fit.

    `envelope` and `inputs` are named as in the `flowsheet`. With those values given, the `balances`
    and the `units` determine all the other variables.
    """

    name: str
    envelope: dict[str, tuple[float, float]]
    inputs: tuple[str, ...]
    bounds: dict[str, tuple[float, float]]
    units: tuple[SampledUnit, ...]
    sense: Any

    @abstractmethod
    def flowsheet(self) -> Flowsheet:
        """Return the bundled flowsheet."""

    @abstractmethod
    def variables(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return all variables of this form, from the flowsheet's values at a steady state."""

    @abstractmethod
    def balances(self, v: Values) -> list[Any]:
        """Return the residuals of the exact balances, whose terms are of order 1."""

    @abstractmethod
    def violation(self, v: Values) -> Any:
        """Return the relative violation of the plant's one constraint, negative if it is met."""

    @abstractmethod
    def objective(self, v: Values) -> Any:
        """Return the objective, which is minimized or maximized as `sense` says."""


class RecyclePlant(PeerPlant):
    """The reactor and column with a recycle.

    The column is fitted for a feed flow of 1, and its distillate follows from the balance of A.
    """

    name = "Reactor, column and recycle"
    envelope = {"F0": (368.0, 552.0)}
    inputs = ("reactor.holdup", "column.L", "column.V")
    bounds = {"reactor.holdup": (1000, 2800), "column.L": (10, 5000), "column.V": (10, 5000)}
    sense = pyo.minimize

    def __init__(self) -> None:
        self._reactor = SteadyStateSimulator(recycle_plant.reactor())
        self._column = SteadyStateSimulator(recycle_plant.column())
        self.units = (
            SampledUnit(("reactor.holdup", "F0", "D", "xD"), ("z",), self._react),
            SampledUnit(("z", "D/F", "L/F"), ("log xB",), self._distil),
        )

    def _react(self, holdup: float, F0: float, D: float, xD: float) -> list[float]:
        return list(self._reactor.states([holdup], [F0, D, xD]))

    def _distil(self, z: float, distillate: float, reflux: float) -> list[float]:
        x = self._column.states([reflux, reflux + distillate], [1.0, z])
        return [np.log(x[0])]

    def flowsheet(self) -> Flowsheet:
        return recycle_plant.plant()

    def variables(self, values: Mapping[str, float]) -> dict[str, float]:
        F, z, D, xD = (values[f"column.{name}"] for name in ("F", "z", "D", "xD"))
        return {
            **{name: values[name] for name in (*self.envelope, *self.inputs)},
            "D": D,
            "xD": xD,
            "z": z,
            "D/F": D / F,
            "L/F": values["column.L"] / F,
            "log xB": np.log((F * z - D * xD) / (F - D)),
        }

    def balances(self, v: Values) -> list[Any]:
        F = v["F0"] + v["D"]
        return [
            (v["column.V"] - v["column.L"] - v["D"]) / F,
            v["D/F"] - v["D"] / F,
            v["L/F"] - v["column.L"] / F,
            v["z"] - v["D/F"] * v["xD"] - (1 - v["D/F"]) * pyo.exp(v["log xB"]),
        ]

    def violation(self, v: Values) -> Any:
        return pyo.exp(v["log xB"]) / recycle_plant.MOST_A_IN_PRODUCT - 1

    def objective(self, v: Values) -> Any:
        return v["column.V"]


class RecyclePlantBySpecification(RecyclePlant):
    """The recycle plant with its column run to given purities, and the reflux fitted.

    This is a manual version of the choice of controlled variables that `build` makes.
    """

    name = "Reactor, column and recycle, with the column run to its purities"

    def __init__(self) -> None:
        super().__init__()
        self.units = (self.units[0], SampledUnit(("z", "xD", "log xB"), ("L/F",), self._reflux))

    def _reflux(self, z: float, xD: float, log_xB: float) -> list[float]:
        distillate = (z - np.exp(log_xB)) / (xD - np.exp(log_xB))

        def residual(reflux: float) -> float:
            return self._distil(z, distillate, reflux)[0] - log_xB

        return [brentq(residual, *_REFLUX_BRACKET, xtol=1e-14)]


_EXTENTS = ("log r1", "log r2", "log r3")


def _feed(xA: Any, xC: Any, xE: Any) -> list[Any]:
    """Return the mass fractions of A, B, C, E and P. All the P comes back with the E."""
    xP = AZEOTROPE * xE
    return [xA, 1 - xA - xC - xE - xP, xC, xE, xP]


def _log_extents(feed: Sequence[float], effluent: Sequence[float]) -> list[float]:
    """Return the logarithms of the three reactions' extents, for a feed flow of 1."""
    extents = [feed[A] - effluent[A], (effluent[E] - feed[E]) / 2, effluent[G] / 1.5]
    return list(np.log(np.array(extents) / sum(feed)))


class WilliamsOtto(PeerPlant):
    """The Williams-Otto plant, with its reactor fitted as three extents for a feed flow of 1."""

    name = "Williams-Otto"
    envelope = {
        name: ((1 - williams_otto.PRICE_SPREAD) * price, (1 + williams_otto.PRICE_SPREAD) * price)
        for name, price in williams_otto.PRICES.items()
    }
    inputs = ("reactor.T", "reactor.V", "fresh[0]", "fresh[1]", "purged share")
    bounds = {
        "reactor.T": (5.8, 6.8),
        "reactor.V": (0.03, 0.1),
        "fresh[0]": (1, np.inf),
        "fresh[1]": (1, np.inf),
        "purged share": (0, 1),
        "flow": (1, np.inf),
    }
    sense = pyo.maximize

    def __init__(self) -> None:
        self._reactor = SteadyStateSimulator(williams_otto.reactor())
        self.units = (
            SampledUnit(("reactor.T", "log V/flow", "xA", "xC", "xE"), _EXTENTS, self._react),
        )

    def _react(self, T: float, log_time: float, *fractions: float) -> list[float]:
        flow = 200.0  # any would do, and the model's guesses suit this one
        feed = [flow * x for x in _feed(*fractions)]
        effluent = self._reactor.states([T, flow * np.exp(log_time)], feed)
        return _log_extents(feed, list(effluent))

    def flowsheet(self) -> Flowsheet:
        return williams_otto.plant()

    def variables(self, values: Mapping[str, float]) -> dict[str, float]:
        feed = [values[f"reactor.feed[{k}]"] for k in (A, B, C, E, P)]
        effluent = [values[f"reactor.effluent[{k}]"] for k in (A, B, C, E, P, G)]
        flow = sum(feed)
        return {
            **{name: values[name] for name in (*self.envelope, *self.inputs)},
            "flow": flow,
            "log V/flow": np.log(values["reactor.V"] / flow),
            "xA": feed[A] / flow,
            "xC": feed[C] / flow,
            "xE": feed[E] / flow,
            **dict(zip(_EXTENTS, _log_extents(feed, effluent))),
        }

    def _effluent(self, v: Values) -> list[Any]:
        """Return the mass fractions in the reactor's effluent."""
        r1, r2, r3 = (pyo.exp(v[name]) for name in _EXTENTS)
        formed = [-r1, -r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - 0.5 * r3]
        return [x + change for x, change in zip(_feed(v["xA"], v["xC"], v["xE"]), formed)] + [
            1.5 * r3
        ]

    def _product(self, v: Values) -> Any:
        effluent = self._effluent(v)
        return v["flow"] * (effluent[P] - AZEOTROPE * effluent[E])

    def balances(self, v: Values) -> list[Any]:
        feed, effluent = _feed(v["xA"], v["xC"], v["xE"]), self._effluent(v)
        fresh = [v["fresh[0]"] / v["flow"], v["fresh[1]"] / v["flow"], 0, 0]
        mixer = [fresh[k] + (1 - v["purged share"]) * effluent[k] - feed[k] for k in (A, B, C, E)]
        return [*mixer, v["flow"] * pyo.exp(v["log V/flow"]) / v["reactor.V"] - 1]

    def violation(self, v: Values) -> Any:
        return self._product(v) / williams_otto.MARKET - 1

    def objective(self, v: Values) -> Any:
        effluent = [v["flow"] * x for x in self._effluent(v)]
        holdup = williams_otto.DENSITY * v["reactor.V"]
        purge = v["purged share"] * (sum(effluent[:P]) + AZEOTROPE * effluent[E])
        sales = v["product price"] * self._product(v) + williams_otto.FUEL_PRICE * purge
        costs = (
            v["price of A"] * v["fresh[0]"]
            + v["price of B"] * v["fresh[1]"]
            + williams_otto.WASTE_PRICE * effluent[G]
            + williams_otto.UTILITY_PRICE * v["flow"]
            + williams_otto.FIXED_CHARGE * holdup
        )
        return 100 * (sales - costs) / (williams_otto.INVESTMENT * holdup)
