"""Greedy selection of the setpoints that must become axes, by their estimated loss.

The search leaves quadratic models of all units at each scenario's optimum. Optimizing the flowsheet
on those, with the setpoints fixed, gives the loss without any rigorous solve. While that is too
large, one of the setpoints with the largest contributions is released. Backward elimination
follows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.local_models import FixedSetpoints
from surrogate.optimization.trust_region.search import RigorousOptimum, TrustRegionSearch

SetpointKey = tuple[Unit, int]  # a unit, and the index of one of its setpoints

_SHORTLIST = 3
_MAX_RECONSIDERED = 6
_MAX_SLACK = 1e-6  # a setpoint with more slack cannot be kept at any sensible cost


@dataclass(frozen=True)
class Setpoint:
    """A row of signals, its setpoint `target`, and the optima's largest distance from that."""

    row: Array
    target: float
    spread: float


@dataclass(frozen=True)
class SetpointLoss:
    """The `loss` in one scenario, each setpoint's contribution, and the resulting signals."""

    loss: float
    contributions: dict[SetpointKey, float]
    values: dict[Unit, Array]


def setpoint_loss(
    search: TrustRegionSearch, optimum: RigorousOptimum, fixed: Mapping[SetpointKey, Setpoint]
) -> SetpointLoss:
    """Estimate the loss from the `fixed` setpoints, on the quadratic models at an optimum."""
    keys = {unit: [key for key in fixed if key[0] is unit] for unit in search.units}
    by_unit = {
        unit: FixedSetpoints(
            rows=np.array([fixed[key].row for key in own]),
            targets=np.array([fixed[key].target for key in own]),
            spreads=np.array([fixed[key].spread for key in own]),
        )
        for unit, own in keys.items()
        if own
    }
    data, step = search.solve_with_fixed_setpoints(optimum, by_unit)
    contributions, values = {}, {}
    for unit, model, unit_step, multipliers in zip(
        search.units, data.models, step.unit_steps, step.multipliers
    ):
        values[unit] = model.predict(unit_step)
        for key, multiplier in zip(keys[unit][::-1], multipliers[::-1]):
            setpoint = fixed[key]
            distance = abs(setpoint.row @ model.taylor.values - setpoint.target) / setpoint.spread
            contributions[key] = distance * (abs(multiplier) if step.solution.ok else 1.0)
    if not step.solution.ok or step.slack > _MAX_SLACK:
        return SetpointLoss(np.inf, contributions, {})
    sense = optimum.glass_box.program.sense
    return SetpointLoss(
        sense * (optimum.glass_box.objective(step.x) - optimum.objective), contributions, values
    )


def setpoints_to_release(
    search: TrustRegionSearch,
    optima: Sequence[RigorousOptimum],
    candidates: Mapping[SetpointKey, Setpoint],
    imposed: Mapping[SetpointKey, Setpoint],
    allowed: Callable[[RigorousOptimum], float],
) -> list[SetpointKey]:
    """Return a small set of `candidates` whose release makes every loss `allowed`.

    The `imposed` setpoints stay fixed in any case.
    """
    released: list[SetpointKey] = []

    def outcome(optimum: RigorousOptimum, free: Sequence[SetpointKey]) -> SetpointLoss:
        fixed = {key: value for key, value in candidates.items() if key not in free}
        return setpoint_loss(search, optimum, {**fixed, **imposed})

    # Releasing a setpoint never raises a loss, so a scenario that has passed stays passed.
    hardest = []
    for optimum in optima:
        while len(released) < len(candidates):
            estimate = outcome(optimum, released)
            if estimate.loss <= allowed(optimum):
                break
            # Where a setpoint and a limit coincide, their multipliers say little.
            left = [key for key in candidates if key not in released]
            shortlist = sorted(left, key=estimate.contributions.__getitem__, reverse=True)[
                :_SHORTLIST
            ]
            released.append(min(shortlist, key=lambda key: outcome(optimum, [*released, key]).loss))
            hardest.append(optimum)
    # An early choice may have become needless through later ones.
    for key in released[:-1][:_MAX_RECONSIDERED]:
        fewer = [other for other in released if other != key]
        if all(outcome(o, fewer).loss <= allowed(o) for o in (*hardest, *optima)):
            released = fewer
    return released
