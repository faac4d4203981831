"""The budget of simulator runs that `max_calls` leaves to a build."""

from collections.abc import Iterable, Mapping

from surrogate.errors import listing
from surrogate.generation.refinement.active_learning import has_no_runs_left, remaining_runs
from surrogate.optimization.structure.units import Unit

_SAMPLES_PER_CHECK = 2.5  # converging the recycles solves each unit about so often


class RunBudget:
    """The simulators' remaining runs. Units with equations or without `max_calls` never run out."""

    def __init__(self, units: Iterable[Unit]) -> None:
        self._engines = {unit: unit.engine for unit in units if unit.engine}
        self._short: list[Unit] = []

    @property
    def is_spent(self) -> bool:
        """True if some simulator has no runs left."""
        return any(has_no_runs_left(engine) for engine in self._engines.values())

    def affords(self, runs: float, checks: int, runs_per_sample: Mapping[Unit, float]) -> bool:
        """Return True if each unit has so many `runs` left, and then enough for the `checks`."""
        self._short = [
            unit
            for unit, engine in self._engines.items()
            if remaining_runs(engine)
            < runs + checks * _SAMPLES_PER_CHECK * runs_per_sample.get(unit, 1)
        ]
        return not self._short

    def advice(self) -> str:
        """Return a message that names the simulators whose runs were too few."""
        spent = [unit for unit, engine in self._engines.items() if has_no_runs_left(engine)]
        names = listing(unit.name for unit in spent or self._short)
        return (
            f"The runs that max_calls allows {names} were too few: raise max_calls. With a "
            "journal, no finished run is repeated."
        )
