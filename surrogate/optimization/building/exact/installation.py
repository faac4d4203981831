"""Installation of the surrogates in their flowsheet, with the starts for their optimization."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.solvers.results import set_values
from surrogate.fitting.surrogate import Surrogate
from surrogate.numerics.nlp.neighbour_starts import number_active_sets
from surrogate.optimization.building.envelope import Envelope
from surrogate.optimization.building.exact.open_loop import OpenLoopPlant
from surrogate.optimization.building.exact.optima import ExactOptima, ScenarioSet
from surrogate.optimization.building.exact.planning import Planner
from surrogate.optimization.building.exact.validation import Validator
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Starts


class Installer:
    """An installer of the planner's surrogates. It leaves the flowsheet at its nominal optimum."""

    def __init__(
        self, exact: ExactOptima, planner: Planner, plant: OpenLoopPlant, envelope: Envelope
    ) -> None:
        self._exact, self._planner, self._plant, self._envelope = exact, planner, plant, envelope
        self._wiring = exact.glass_box.wiring

    def install(
        self, surrogates: Mapping[Unit, Surrogate], starts: ScenarioSet
    ) -> dict[Unit, Array]:
        """Give only these units surrogates, and return each unit's signals at the starts."""
        exact, refinements = self._exact, self._planner.refinements
        starts = self._planner.restricted(starts)
        signals = {
            unit: exact.signals(unit, starts.values, starts.optima.x) for unit in refinements
        }
        variables = [*self._envelope.variables, *exact.glass_box.variables]
        values = [starts.values, starts.optima.x[:, : len(exact.glass_box.variables)]]
        for unit, refinement in refinements.items():
            surface = refinement.regression.surface if unit in surrogates else None
            unit.set_surrogate(surrogates.get(unit), surface)
            unit.last_signals = signals[unit][0]
            self._wiring.refresh(unit)
            if surface:
                variables += unit.axes
                values.append(refinement.coordinates.points(signals[unit]))
        table = np.hstack(values)
        free = [k for k, variable in enumerate(variables) if not variable.fixed]
        set_values([variables[k] for k in free], table[0, free].tolist())
        active_sets = number_active_sets(starts.optima.sides)
        kept = Starts(tuple(variables), len(self._envelope.variables), table, active_sets)
        self._wiring.starts = kept if surrogates else None
        return signals

    @contextmanager
    def validator(
        self, starts: ScenarioSet, rigorous: Collection[Unit] = ()
    ) -> Iterator[Validator]:
        """Install the present surrogates of all but the `rigorous` units for a while."""
        refinements = self._planner.refinements.items()
        try:
            signals = self.install(
                {u: r.surrogate for u, r in refinements if u not in rigorous}, starts
            )
            own = {unit: values for unit, values in signals.items() if unit in rigorous}
            yield Validator(self._exact, self._plant, self._envelope, own)
        finally:
            self.install({}, starts[:1])
