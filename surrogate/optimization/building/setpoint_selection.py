"""Which setpoints may stay fixed, and which must become axes.

The search leaves quadratic models of all units at each scenario's optimum. Optimizing the flowsheet
on those, with the setpoints held, shows what holding them costs without any rigorous solve. While
that is too much, one of the setpoints that are pulled on hardest is released.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.local_models import FixedSetpoints
from surrogate.optimization.trust_region.search import RigorousOptimum, TrustRegionSearch

Key = tuple[Unit, int]  # a unit, and the number of one of its setpoints

_SUSPECTS = 3
_MOST_RECONSIDERED = 6
_SLIPPED = 1e-6  # a hold that gives way by more cannot be kept at any sensible price


@dataclass(frozen=True)
class Setpoint:
    """A row of signals, the value at which to hold it, and how far the optima stray from that."""

    row: Array
    target: float
    spread: float


@dataclass(frozen=True)
class SetpointLoss:
    """At one scenario: the `loss`, each hold's part in it, and the signals that result."""

    loss: float
    pulls: dict[Key, float]
    values: dict[Unit, Array]


def try_holding(
    search: TrustRegionSearch, optimum: RigorousOptimum, held: Mapping[Key, Setpoint]
) -> SetpointLoss:
    keys = {member: [key for key in held if key[0] is member] for member in search.members}
    holds = {
        member: FixedSetpoints(
            rows=np.array([held[key].row for key in own]),
            targets=np.array([held[key].target for key in own]),
            spreads=np.array([held[key].spread for key in own]),
        )
        for member, own in keys.items()
        if own
    }
    setting, step = search.holding(optimum, holds)
    pulls, values = {}, {}
    for member, model, move, multipliers in zip(
        search.members, setting.models, step.moves, step.multipliers
    ):
        values[member] = model.predict(move)
        for key, multiplier in zip(keys[member][::-1], multipliers[::-1]):
            setpoint = held[key]
            distance = abs(setpoint.row @ model.site.values - setpoint.target) / setpoint.spread
            pulls[key] = distance * (abs(multiplier) if step.found.ok else 1.0)
    if not step.found.ok or step.slack > _SLIPPED:
        return SetpointLoss(np.inf, pulls, {})
    sense = optimum.frame.program.sense
    return SetpointLoss(
        sense * (optimum.frame.objective(step.x) - optimum.objective), pulls, values
    )


def setpoints_to_release(
    search: TrustRegionSearch,
    optima: Sequence[RigorousOptimum],
    candidates: Mapping[Key, Setpoint],
    imposed: Mapping[Key, Setpoint],
    allowed: Callable[[RigorousOptimum], float],
) -> list[Key]:
    """As few `candidates` as leave each loss `allowed`. The `imposed` are held in any case."""
    released: list[Key] = []

    def outcome(optimum: RigorousOptimum, free: Sequence[Key]) -> SetpointLoss:
        held = {key: value for key, value in candidates.items() if key not in free}
        return try_holding(search, optimum, {**held, **imposed})

    # Releasing a setpoint never raises a loss, so a scenario that has passed stays passed.
    hardest = []
    for optimum in optima:
        while len(released) < len(candidates):
            found = outcome(optimum, released)
            if found.loss <= allowed(optimum):
                break
            # Where a hold and a limit say the same, their multipliers say little.
            left = [key for key in candidates if key not in released]
            suspects = sorted(left, key=found.pulls.__getitem__, reverse=True)[:_SUSPECTS]
            released.append(min(suspects, key=lambda key: outcome(optimum, [*released, key]).loss))
            hardest.append(optimum)
    # An early choice may have become needless through later ones.
    for key in released[:-1][:_MOST_RECONSIDERED]:
        fewer = [other for other in released if other != key]
        if all(outcome(o, fewer).loss <= allowed(o) for o in (*hardest, *optima)):
            released = fewer
    return released
