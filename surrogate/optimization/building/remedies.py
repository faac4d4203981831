"""From the trials that failed to what should be done about them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from surrogate._arrays import Array
from surrogate.optimization.building.acceptance import AcceptanceCriterion
from surrogate.optimization.building.plans import UnitPlan
from surrogate.optimization.building.validation import ScenarioCheck
from surrogate.optimization.structure.identifiers import PortId
from surrogate.optimization.structure.units import Unit

_NOTABLE = 0.2  # of the error that is allowed
_UNEXPLAINED = 0.5  # of the same: an error this large needs a remedy of its own
_GUILTY = 0.3  # of the largest unit's part in an error


@dataclass
class Remedies:
    """The units to sample more finely, to sample more widely, and to hold no setpoint in.

    `refine` has the points to which a unit's fit misled the optimizer, and `widen` the inputs that
    were in the way. `hold_less` lowers the loss that is allowed.
    """

    refine: dict[Unit, list[Array]] = field(default_factory=dict)
    widen: dict[Unit, set[str]] = field(default_factory=dict)
    release: set[Unit] = field(default_factory=set)
    hold_less: bool = False

    @property
    def summary(self) -> tuple[object, ...]:
        """The kinds of action and their units, by which two rounds are compared."""
        return (
            frozenset(self.refine),
            frozenset(self.widen),
            frozenset(self.release),
            self.hold_less,
        )

    def describe(self) -> str:
        groups: dict[str, Collection[Unit]] = {
            "more samples of": self.refine,
            "wider ranges of": self.widen,
            "free setpoints of": self.release,
        }
        parts = [
            f"{action} {', '.join(sorted(member.name for member in members))}"
            for action, members in groups.items()
            if members
        ]
        if self.hold_less:
            parts.append("fewer setpoints held")
        return "; ".join(parts)


def diagnose(
    failed: Sequence[ScenarioCheck], plans: Mapping[Unit, UnitPlan], standard: AcceptanceCriterion
) -> Remedies:
    remedies = Remedies()
    for trial in failed:
        if trial.failure:
            if not _widen(remedies, plans, [each.sampled_port for each in trial.blocking]):
                if trial.blocking:
                    remedies.release |= set(plans)
                _refine(remedies, trial, list(plans))
            continue
        allowed = standard.allowed(trial.scenario.optimum)
        errors = {member: trial.fit_errors[member] for member in plans}
        culprits = [m for m, error in errors.items() if error >= _GUILTY * max(errors.values())]
        is_broken = trial.violation > _UNEXPLAINED * standard.tolerance
        if is_broken and trial.breach and trial.breach.member:
            culprits += [member for member in plans if member is trial.breach.member]
        # A poor fit draws the optimum to the edges too, where a wider range would make it worse.
        # So a range or a setpoint is only blamed for what the surrogates themselves admit.
        is_handicapped = trial.handicap - sum(errors.values()) > _UNEXPLAINED * allowed
        if is_handicapped:
            pressed = [port for port, worth in trial.pressed.items() if worth > _NOTABLE * allowed]
            remedies.hold_less |= not _widen(remedies, plans, pressed)
        if is_broken or not is_handicapped or sum(errors.values()) > _NOTABLE * allowed:
            _refine(remedies, trial, culprits)
    return remedies


def _refine(remedies: Remedies, trial: ScenarioCheck, members: Sequence[Unit]) -> None:
    for member in members:
        remedies.refine.setdefault(member, [])
        if member in trial.points:
            remedies.refine[member].append(trial.points[member])


def _widen(
    remedies: Remedies, plans: Mapping[Unit, UnitPlan], ports: Sequence[PortId | None]
) -> bool:
    """True if any of the `ports` is an input of a unit that is being built."""
    found = False
    for member in plans:
        if own := {port.name for port in ports if port and port.unit == member.name}:
            remedies.widen.setdefault(member, set()).update(own)
            found = True
    return found
