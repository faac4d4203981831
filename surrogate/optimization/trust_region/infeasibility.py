"""Why a flowsheet is infeasible, read from the multipliers of an elastic solve.

At the least infeasible point, a limit has a multiplier only if relaxing it would help. One that the
point merely touches has none.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import listing
from surrogate.optimization.assembly.glass_box import GlassBoxNLP, Row
from surrogate.optimization.structure.units import SAMPLED_RANGE, bound_label
from surrogate.optimization.trust_region.local_models import TrustRegionUnit
from surrogate.optimization.trust_region.subproblem import (
    LIMIT_WEIGHT,
    SubproblemData,
    SubproblemStep,
)

_NOTABLE = 0.01  # of the largest multiplier, and of a slack's weight: above the pull to the start


@dataclass(frozen=True)
class ConflictingConstraint:
    """A limit that is in the way. If it is the sampled range of an input, that is its `port`."""

    label: str
    port: str = ""


@dataclass(frozen=True)
class Pressure:
    """Relaxing a unit's limit by `size` would gain this `share` of what a subproblem minimizes."""

    label: str
    share: float
    size: float


def pressures_in_units(
    units: Sequence[TrustRegionUnit], setting: SubproblemData, step: SubproblemStep
) -> list[Pressure]:
    """On their constraints and bounds. A trust region is no limit, and is left out."""
    found: list[Pressure] = []
    for k, (unit, model) in enumerate(zip(units, setting.models)):
        shares, sizes = np.abs(step.multipliers[k][model.ties :]), model.sizes[model.ties :]
        found += map(Pressure, model.labels, shares.tolist(), sizes.tolist())
        for axis, multiplier in enumerate(step.move_multipliers[k].tolist()):
            side = int(multiplier > 0)
            if model.reach[side][axis] == model.physical[side][axis]:
                v = unit.variable_at(model.site.coordinates[axis])
                bound = bound_label(v.name, (v.lower, v.upper)[side], multiplier)
                label = f"{unit.member.name}: {bound}"
                found.append(Pressure(label, abs(multiplier), float(model.widths[axis])))
    return found


def blocking_limits(
    frame: GlassBoxNLP,
    rows: Sequence[Row],
    is_limit: Array,
    units: Sequence[TrustRegionUnit],
    setting: SubproblemData,
    step: SubproblemStep,
) -> list[ConflictingConstraint]:
    """The ranges, bounds and constraints in the way, those that matter most first."""
    found = {
        ConflictingConstraint(row.label, row.range_of): abs(multiplier)
        for row, limit, multiplier in zip(rows, is_limit, step.row_multipliers)
        if limit
    }
    for place in np.flatnonzero(step.bound_multipliers).tolist():
        multiplier = step.bound_multipliers[place]
        label = frame.describe_bound(place, multiplier)
        blocker = ConflictingConstraint(
            label, frame.name_of(place) if label.startswith(SAMPLED_RANGE) else ""
        )
        found[blocker] = abs(multiplier)
    found |= {
        ConflictingConstraint(p.label): p.share for p in pressures_in_units(units, setting, step)
    }
    least = _NOTABLE * max([*found.values(), LIMIT_WEIGHT])
    return sorted((name for name in found if found[name] > least), key=found.__getitem__)[::-1]


def describe_infeasibility(blocking: Sequence[ConflictingConstraint]) -> str:
    if not blocking:
        return (
            "it is infeasible: its balances contradict each other, whatever the limits. Check the "
            "connections, and that everything fed into a recycle has a way out"
        )
    labels = listing((blocker.label for blocker in blocking), 6)
    advice = "Relax these; one alone may not be enough" if len(blocking) > 1 else "Relax that"
    return f"it is infeasible: what blocks it is {labels}. {advice}"
