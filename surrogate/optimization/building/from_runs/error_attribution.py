"""Attribution of a failed check's error to fits, sampled ranges or fixed setpoints."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from surrogate._arrays import Array
from surrogate.optimization.building.from_runs.acceptance import AcceptanceCriterion
from surrogate.optimization.building.from_runs.sampling_plan import UnitPlan
from surrogate.optimization.building.from_runs.validation import ScenarioCheck
from surrogate.optimization.structure.identifiers import PortId
from surrogate.optimization.structure.units import Unit

_NOTABLE = 0.2  # of the error that is allowed
_UNEXPLAINED = 0.5  # of the same: an error this large needs an action of its own
_RESPONSIBLE_FRACTION = 0.3  # of the largest contribution of a unit to an error


@dataclass
class CorrectiveActions:
    """The units to sample more finely, to sample more widely, and to release all setpoints of.

    `refine` has each unit's infill points, and `widen` the inputs whose ranges were active.
    `fix_fewer` lowers the loss that fixed setpoints are allowed.
    """

    refine: dict[Unit, list[Array]] = field(default_factory=dict)
    widen: dict[Unit, set[str]] = field(default_factory=dict)
    release: set[Unit] = field(default_factory=set)
    fix_fewer: bool = False

    @property
    def summary(self) -> tuple[object, ...]:
        """The kinds of action and their units, by which two rounds are compared."""
        return (
            frozenset(self.refine),
            frozenset(self.widen),
            frozenset(self.release),
            self.fix_fewer,
        )

    def describe(self) -> str:
        """Return the actions as text, for a build's history."""
        groups: dict[str, Collection[Unit]] = {
            "more samples of": self.refine,
            "wider ranges of": self.widen,
            "free setpoints of": self.release,
        }
        phrases = [
            f"{action} {', '.join(sorted(unit.name for unit in units))}"
            for action, units in groups.items()
            if units
        ]
        if self.fix_fewer:
            phrases.append("fewer fixed setpoints")
        return "; ".join(phrases)


def diagnose(
    failed: Sequence[ScenarioCheck], plans: Mapping[Unit, UnitPlan], criterion: AcceptanceCriterion
) -> CorrectiveActions:
    """Return the actions that address the largest causes of the `failed` checks."""
    actions = CorrectiveActions()
    for check in failed:
        if check.failure:
            if not _widen(actions, plans, [each.sampled_port for each in check.conflicting]):
                if check.conflicting:
                    actions.release |= set(plans)
                _refine(actions, check, list(plans))
            continue
        allowed = criterion.allowed(check.scenario.optimum)
        errors = {unit: check.fit_errors[unit] for unit in plans}
        responsible = [
            unit
            for unit, error in errors.items()
            if error >= _RESPONSIBLE_FRACTION * max(errors.values())
        ]
        is_violated = check.violation > _UNEXPLAINED * criterion.tolerance
        if is_violated and check.worst_violation and check.worst_violation.unit:
            responsible += [unit for unit in plans if unit is check.worst_violation.unit]
        # A poor fit draws the optimum to the edges too, where a wider range would make it worse.
        # So a range or a setpoint is blamed only for the loss that the surrogates predict.
        has_predicted_loss = check.predicted_loss - sum(errors.values()) > _UNEXPLAINED * allowed
        if has_predicted_loss:
            costly_ports = [
                port for port, cost in check.range_costs.items() if cost > _NOTABLE * allowed
            ]
            actions.fix_fewer |= not _widen(actions, plans, costly_ports)
        if is_violated or not has_predicted_loss or sum(errors.values()) > _NOTABLE * allowed:
            _refine(actions, check, responsible)
    return actions


def _refine(actions: CorrectiveActions, check: ScenarioCheck, units: Sequence[Unit]) -> None:
    for unit in units:
        actions.refine.setdefault(unit, [])
        if unit in check.points:
            actions.refine[unit].append(check.points[unit])


def _widen(
    actions: CorrectiveActions, plans: Mapping[Unit, UnitPlan], ports: Sequence[PortId | None]
) -> bool:
    """Mark the `ports` for widening. Return True if any belongs to a unit that is being built."""
    is_any = False
    for unit in plans:
        if own := {port.name for port in ports if port and port.unit == unit.name}:
            actions.widen.setdefault(unit, set()).update(own)
            is_any = True
    return is_any
