"""The runs that `max_calls` leaves to the simulators of a flowsheet that is being built."""

from collections.abc import Iterable, Mapping

from surrogate.errors import listing
from surrogate.generation.refinement.active_learning import has_no_runs_left, runs_left
from surrogate.optimization.structure.units import Unit

_SAMPLES_A_TRIAL = 2.5  # converging the recycles solves each unit about so often


class RunBudget:
    """Units with equations, and simulators without `max_calls`, never run out."""

    def __init__(self, members: Iterable[Unit]) -> None:
        self._engines = {member: member.engine for member in members if member.engine}
        self._short: list[Unit] = []

    @property
    def is_spent(self) -> bool:
        return any(has_no_runs_left(engine) for engine in self._engines.values())

    def affords(self, runs: float, trials: int, runs_a_sample: Mapping[Unit, float]) -> bool:
        """Whether each unit has so many `runs` left, and then enough for the `trials`."""
        self._short = [
            member
            for member, engine in self._engines.items()
            if runs_left(engine) < runs + trials * _SAMPLES_A_TRIAL * runs_a_sample.get(member, 1)
        ]
        return not self._short

    def advice(self) -> str:
        spent = [member for member, engine in self._engines.items() if has_no_runs_left(engine)]
        names = listing(member.name for member in spent or self._short)
        return (
            f"The runs that max_calls allows {names} were too few: raise max_calls. With a "
            "journal, no finished run is repeated."
        )
