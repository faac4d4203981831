"""Diagnosis of an infeasible flowsheet, from the multipliers of an elastic program.

At the least infeasible point, a constraint has a multiplier only if relaxing it would help. One
that the point merely touches has none.
"""

from collections.abc import Iterable, Sequence

from surrogate.errors import listing
from surrogate.optimization.assembly.sensitivities import ActiveConstraint
from surrogate.optimization.structure.identifiers import ConstraintId
from surrogate.optimization.trust_region.subproblem import LIMIT_WEIGHT

_NOTABLE = 0.01  # of the largest multiplier, and of a slack's weight: above the proximal term's


def conflicting_constraints(active: Iterable[ActiveConstraint]) -> list[ConstraintId]:
    """Return the elastic program's constraints with notable multipliers, the largest first."""
    multipliers = {each.identifier: float(each.multipliers[0]) for each in active}
    least = _NOTABLE * max([*multipliers.values(), LIMIT_WEIGHT])
    notable = (identifier for identifier in multipliers if multipliers[identifier] > least)
    return sorted(notable, key=multipliers.__getitem__)[::-1]


def describe_infeasibility(conflicting: Sequence[ConstraintId]) -> str:
    """Return the end of a sentence on an infeasible flowsheet, with advice."""
    if not conflicting:
        return (
            "it is infeasible: its balances contradict each other, whatever the limits. Check the "
            "connections, and that everything fed into a recycle has a way out"
        )
    labels = listing(dict.fromkeys(map(str, conflicting)), 6)
    advice = "Relax these; one alone may not be enough" if len(conflicting) > 1 else "Relax that"
    return f"it is infeasible: what blocks it is {labels}. {advice}"
