"""Partitioning of a Pyomo flowsheet's variables into roles, by bipartite matching.

Equations have no direction, so the roles come from a matching of equations with variables. A
variable that a unit's equations leave free is an inlet if an Arc feeds it or if it belongs to
another block, and otherwise an input. One that they determine is an output if anything outside the
unit reads it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.common.collections import ComponentSet
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ROUND_OFF, SAME_POINT
from surrogate.algebraic.components.names import is_within
from surrogate.algebraic.components.ports import directed_arcs, port_variables
from surrogate.algebraic.subsystems.degrees_of_freedom import (
    RANK_LIMIT,
    TYPED,
    choose_free_columns,
    matched_rows,
    require_determined,
    specification_ranks,
)
from surrogate.algebraic.subsystems.subsystem import Subsystem
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.errors import InputError, listing
from surrogate.numerics.linalg.factorization import SingularError, independent_rows, null_basis
from surrogate.numerics.scaling import row_scales

# How soon a variable is left free. Within a tier its likeliness decides, which is below `_TIER`.
_FIRST, _EARLY, _USUAL, _LATE, _LAST = range(5)
_TIER = RANK_LIMIT
_MAX_TYPED_DIGITS = 6  # a solved value is this short by chance about once in a million
_MIN_MOVEMENT = 1e-6  # relative, in a unit step that satisfies the equations: less is round-off


@dataclass(frozen=True)
class UnitPartition:
    """A unit's variables by role, as indices of the flowsheet's components.

    The `inlets` include disturbances, and the `outputs` may include inputs.
    """

    unit: Pyomo
    inlets: list[int]
    inputs: list[int]
    states: list[int]
    outputs: list[int]

    def with_decisions(self, free: Sequence[int]) -> "UnitPartition":
        """Return the partition in which each input that is not `free` has become an inlet."""
        determined = [k for k in self.inputs if k not in free]
        inputs = [k for k in self.inputs if k not in determined]
        outputs = [k for k in self.outputs if k not in determined]
        return replace(self, inlets=self.inlets + determined, inputs=inputs, outputs=outputs)


class Partitioner:
    """The assignment of roles in a `model`, from the incidence matrix of its whole `system`.

    The system's given components are the disturbances.
    """

    def __init__(self, name: str, model: Pyomo, system: Subsystem) -> None:
        self._system, self._components = system, system.components
        self._is_given = system.is_given
        unknown = system.incidence[:, ~self._is_given]
        require_determined(name, unknown, system.equations, system.unknowns, may_have_freedom=True)
        self._arcs = directed_arcs(model)
        self._ranks = specification_ranks(self._components, system.equations)
        # The rows that are no equations: inequalities, and the objective
        self._others = system.incidence_of(
            [margin.value for margin in system.inequalities] + system.results
        )
        self._owners = [margin.owner for margin in system.inequalities] + [model] * len(
            system.results
        )
        typed = self._typed()
        self._ranks[typed] = np.minimum(
            self._ranks[typed], np.linspace(TYPED, TYPED + 1, len(typed), endpoint=False)
        )

    def partition(self, unit: Pyomo, chosen: Sequence[int]) -> UnitPartition:
        """Return a unit's partition. The indices `chosen` become inputs if they can."""
        system = self._system
        own_equations, own_others = _within(system.equations, unit), _within(self._owners, unit)
        if not own_equations.any():
            raise InputError(
                f"{unit.name} has no active equations, so there is nothing to replace. Leave it "
                "out of the units."
            )
        inside = _occurs_in(system.incidence[own_equations]) | _occurs_in(self._others[own_others])
        outside = _occurs_in(system.incidence[~own_equations]) | _occurs_in(
            self._others[~own_others]
        )
        is_fed = self._fed([arc for arc in self._arcs if not is_within(arc, unit)])
        comes_in = is_fed | ~_within(self._components, unit)
        indices = np.flatnonzero(inside & ~self._is_given)
        tiers = np.where(comes_in, _FIRST, _USUAL)
        tiers[list(chosen)] -= 1
        ranks = self._ranks + _TIER * tiers
        free = indices[
            choose_free_columns(system.incidence[own_equations][:, indices], ranks[indices])
        ]
        inlets = [*np.flatnonzero(inside & self._is_given), *free[comes_in[free]]]
        return UnitPartition(
            unit,
            inlets=[int(k) for k in inlets],
            inputs=free[~comes_in[free]].tolist(),
            states=np.setdiff1d(indices, free).tolist(),
            outputs=np.setdiff1d(indices[outside[indices]], inlets).tolist(),
        )

    def decisions(self, partitions: Sequence[UnitPartition], chosen: Sequence[int]) -> list[int]:
        """Return the indices of the variables that determine all others.

        First come those `chosen`, then the units' inputs as far as they are free, and then what the
        other units leave free once their feeds are given.
        """
        tiers = np.where(self._open_with_feeds_given(), _USUAL, _LATE)
        for partition in partitions:
            tiers[partition.states], tiers[partition.inputs] = _LAST, _EARLY
        tiers[list(chosen)] = _FIRST
        indices = np.flatnonzero(~self._is_given)
        ranks = (self._ranks + _TIER * tiers)[indices]
        free: list[int] = indices[
            choose_free_columns(self._system.incidence[:, indices], ranks)
        ].tolist()
        if determined := [self._components[k].name for k in chosen if k not in free]:
            raise InputError(
                f"The decision {listing(determined)} follows from the equations and the other "
                f"decisions. The model leaves {len(free)} to choose."
            )
        return free

    def _typed(self) -> Array:
        """Return the indices of the unknowns that seem to have been unfixed, the likeliest first.

        Pyomo keeps no record of `unfix`. But in a model that was solved before it, such a variable
        still holds the short number that was typed, and all that were solved for have long ones.
        """
        system = self._system
        values = np.array([component.value or 0.0 for component in self._components], dtype=float)
        digits, is_unknown = _significant_digits(values), ~self._is_given
        is_short = (digits <= _MAX_TYPED_DIGITS) & is_unknown
        if 2 * is_short.sum() >= is_unknown.sum():  # they are guesses, which say nothing
            return np.zeros(0, dtype=int)
        residual, jacobian = system.linearize(values)
        scales = positive_or(np.abs(values))
        # A part that was never solved has short values too, and so has one that rests on a limit.
        with np.errstate(invalid="ignore"):
            is_solved = np.abs(residual) <= SAME_POINT * row_scales(jacobian, scales)
        limits = self._others[: len(system.inequalities)]
        is_short &= ~_occurs_in(system.incidence[~is_solved])
        is_short &= ~_occurs_in(limits[np.diff(limits.indptr) == 1])
        is_short &= (values != 0) & (values != system.bounds[0]) & (values != system.bounds[1])
        candidates = np.flatnonzero(is_short & ~self._fed(self._arcs))
        candidates = candidates[np.lexsort((self._ranks[candidates], digits[candidates]))]
        if not candidates.size or not system.equations:
            return candidates
        # Short values also follow from fixed ones, or from each other. Those add no direction.
        directions = np.zeros((len(values), is_unknown.sum() - len(system.equations)))
        try:
            directions[is_unknown] = null_basis(jacobian[:, is_unknown], scales[is_unknown])
        except SingularError:
            return np.zeros(0, dtype=int)
        relative = (directions / scales[:, None])[candidates]
        return candidates[independent_rows(relative, _MIN_MOVEMENT)]

    def _fed(self, arcs: Sequence[Pyomo]) -> Array:
        """Return a mask of the components in the destination Ports of these Arcs."""
        fed = ComponentSet(v for arc in arcs for v in port_variables(arc.destination))
        return np.array([component in fed for component in self._components], dtype=bool)

    def _open_with_feeds_given(self) -> Array:
        """Return a mask of the components that the equations outside the Arcs leave free."""
        arcs = self._arcs
        expanded = ComponentSet(
            arc.expanded_block for arc in arcs if arc.expanded_block is not None
        )
        rows = [row.parent_block() not in expanded for row in self._system.equations]
        indices = np.flatnonzero(~self._fed(arcs) & ~self._is_given)
        local = self._system.incidence[np.array(rows, dtype=bool)][:, indices]
        is_open = np.zeros(len(self._components), dtype=bool)
        is_open[indices[choose_free_columns(local[matched_rows(local)], self._ranks[indices])]] = (
            True
        )
        return is_open


def _significant_digits(values: Array) -> Array:
    """Return each value's significant digits, or infinity if a typed one would have fewer."""
    digits = np.full(len(values), np.inf)
    for count in range(_MAX_TYPED_DIGITS, 0, -1):
        rounded = [float(f"{value:.{count}g}") for value in values]
        digits[np.isclose(values, rounded, rtol=ROUND_OFF, atol=0.0)] = count
    return digits


def _within(components: Sequence[Pyomo], block: Pyomo) -> Array:
    return np.array([is_within(component, block) for component in components], dtype=bool)


def _occurs_in(incidence: sparse.csr_array) -> Array:
    """Return a mask of the components that occur in any of these rows."""
    return np.bincount(incidence.indices, minlength=incidence.shape[1]) > 0
