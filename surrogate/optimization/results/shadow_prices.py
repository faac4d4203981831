"""What an optimum's multipliers say: its slope in each given value, and the price of each limit."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.optimization.assembly.full_space import FullSpaceSolution
from surrogate.optimization.assembly.glass_box import GlassBoxNLP, Row
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.infeasibility import pressures_in_units
from surrogate.optimization.trust_region.search import RigorousOptimum, TrustRegionSearch

_BINDING = 1e-5  # of the objective, for a move of one size


@dataclass(frozen=True)
class OptimumSensitivities:
    slopes: dict[str, float]
    prices: dict[str, float]


def sloped_parameters(frame: GlassBoxNLP, rigorous: Collection[Unit] = ()) -> dict[str, int]:
    """The fixed ports in which the objective's slope is known, and their places in p.

    A surrogate knows nothing of an inlet that it takes as constant. So where there is one, a value
    that enters any row only counts if the surrogates were built for it to move. The `rigorous`
    members do not count as surrogates.
    """
    wiring, size, program = frame.wiring, len(frame.variables), frame.program
    places = {key: int(frame.places([v])[0]) - size for key, v in wiring.given.items()}
    surrogates = {m.name: m.surrogate for m in frame.members if m.surrogate and m not in rigorous}
    constants = {f"{name}.{v.name}" for name, s in surrogates.items() for v in s.constants}
    if not constants or not places:
        return places
    axes = {f"{name}.{v.name}" for name, s in surrogates.items() for v in s.inputs}
    in_rows = set(ca.jacobian_sparsity(program.g, program.p).get_col())
    return {
        key: place
        for key, place in places.items()
        if key in wiring.envelope or key in axes or not (place in in_rows or key in constants)
    }


def limit_label(frame: GlassBoxNLP, rows: Sequence[Row], place: int, side: int) -> str:
    """`place` counts the variables and then the rows. `side` is 1 for an upper limit."""
    if place >= len(frame.variables):
        return rows[place - len(frame.variables)].label
    return frame.describe_bound(place, side)


def limit_prices(
    frame: GlassBoxNLP, rows: Sequence[Row], multipliers: Array, sides: Array
) -> dict[str, Array]:
    """For optima in the rows of `multipliers` and `sides`, as in `numerics.following`."""
    units = np.r_[np.ones(len(frame.variables)), [row.unit for row in rows]]
    prices: dict[str, Array] = {}
    for side in (-1, 1):
        for place in np.flatnonzero((sides == side).any(axis=0)).tolist():
            price = np.abs(multipliers[:, place]) / units[place] * (sides[:, place] == side)
            label = limit_label(frame, rows, place, side)
            prices[label] = prices.get(label, 0.0) + price
    return prices


def worth_of_joint(frame: GlassBoxNLP, joint: FullSpaceSolution) -> OptimumSensitivities:
    """At the optimum of all rigorous equations together."""
    found = joint.sensitivity()
    own = limit_prices(frame, found.rows, found.of_frame.multipliers, found.of_frame.sides)
    prices = {label: float(price[0]) for label, price in own.items()}
    for member, of_member in found.limit_prices.items():
        prices |= {f"{member.name}: {limit}": price for limit, price in of_member.items()}
    slopes, places = frame.program.sense * found.slopes, sloped_parameters(frame, joint.variables)
    return OptimumSensitivities(
        {key: float(slopes[place]) for key, place in places.items()}, prices
    )


def worth_of_search(search: TrustRegionSearch, optimum: RigorousOptimum) -> OptimumSensitivities:
    """From the local models at a rigorous optimum, which have its multipliers."""
    frame = optimum.frame
    setting, step = search.holding(optimum, {})
    if not step.found.ok:
        return OptimumSensitivities({}, {})
    slopes = frame.program.sense * search.parameter_slopes(setting, step)
    yardsticks, size, count = setting.yardsticks, len(frame.variables), len(search.rows)
    shares = np.r_[step.bound_multipliers, step.row_multipliers]
    is_limit = np.r_[np.ones(size, dtype=bool), search.is_limit]
    # A value that stays just inside its bound has a multiplier from the barrier alone.
    is_limit[:size] = step.found.pressure_x[:size] != 0
    sides = np.sign(shares) * (is_limit & (np.abs(shares) > _BINDING))
    multipliers = np.r_[step.found.bound_multipliers[:size], step.found.multipliers[:count]]
    own = limit_prices(frame, search.rows, yardsticks.cost * multipliers[None], sides[None])
    prices = {label: float(price[0]) for label, price in own.items()}

    for pressure in pressures_in_units(search.units, setting, step):
        if pressure.share > _BINDING:
            price = float(pressure.share * yardsticks.cost / pressure.size)
            prices[pressure.label] = prices.get(pressure.label, 0.0) + price
    named = {
        key: float(slopes[place]) for key, place in sloped_parameters(frame, search.members).items()
    }
    return OptimumSensitivities(named, prices)
