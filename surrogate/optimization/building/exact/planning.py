"""The choice of each unit's c, and the refinements that follow from it."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.optimization.building.exact.fixed_setpoints import LOSS_FRACTION, SetpointPenalty
from surrogate.optimization.building.exact.optima import ExactOptima, ScenarioSet
from surrogate.optimization.building.options import BuildOptions
from surrogate.optimization.building.record import ControlTrial
from surrogate.optimization.building.units.allowed_errors import allowed_errors
from surrogate.optimization.building.units.candidates import Candidates, is_c_unspecified
from surrogate.optimization.building.units.coordinates import Coordinates
from surrogate.optimization.building.units.refinement import UnitRefinement
from surrogate.optimization.building.units.sampling import UnitSampler
from surrogate.optimization.building.units.steady_states import OptimalStates
from surrogate.optimization.structure.units import Unit
from surrogate.sampling.runner import Runner

# With more, a grid of a combination takes more solves than a polynomial through the optima.
_MAX_COMBINATION_AXES = 2


class Planner:
    """The `refinements` of the units, for the optima in `training`.

    For the `constraint_gains`, see `OpenLoopPlant`. `is_loss_excessive` says that the setpoints
    which the user has fixed rule out the tolerance.
    """

    def __init__(
        self,
        exact: ExactOptima,
        training: ScenarioSet,
        constraint_gains: Array,
        options: BuildOptions,
        runner: Runner,
    ) -> None:
        self._exact, self._options, self._runner = exact, options, runner
        self._constraint_gains = constraint_gains
        self.units = [unit for unit in exact.glass_box.units if unit.options]
        self.refinements: dict[Unit, UnitRefinement] = {}
        self._samplers, self._losses = list[UnitSampler](), dict[Unit, ControlTrial]()
        self._replanned: set[Unit] = set()
        self._candidates = self._find_candidates(training)
        allowed = LOSS_FRACTION * options.tolerance * exact.objective_scales(training)[0]
        fixable = {unit: self._fixable(unit, allowed) for unit in self.units}
        self._fixable_c = {unit: own for unit, own in fixable.items() if own}
        self._fixed = SetpointPenalty(exact, self._fixable_c, training, options.tolerance)
        self._fixed.release_costly(training, set(filter(_is_automatic, self.units)))
        losses = (self.restricted(training).costs - training.costs) / exact.objective_scales(
            training
        )
        self.is_loss_excessive = bool(self._fixed.has_given and losses.max() > options.tolerance)
        self.update(training, ())

    @property
    def solves(self) -> int:
        """The number of solves of single units so far."""
        return sum(sampler.solves for sampler in self._samplers)

    def restricted(self, scenarios: ScenarioSet) -> ScenarioSet:
        """Return the optima that the surrogates should have, given the fixed setpoints."""
        return self._fixed.restrict(scenarios)

    def release_setpoints(self) -> set[Unit]:
        """Release every setpoint that the user has not fixed. Return the units that had any."""
        units = self._fixed.units
        self._fixed.release(units)
        for unit in units:
            del self.refinements[unit]
        return units

    def update(self, training: ScenarioSet, responsible: Collection[Unit]) -> set[Unit]:
        """Refine the `responsible` units, and any that these optima leave. Return all of those."""
        restricted, refined = self.restricted(training), set()
        for unit, optima in self._exact.states(self.units, restricted).items():
            refinement = self.refinements.get(unit)
            if refinement and refinement.coordinates.serves(optima):
                is_stale = unit in responsible or refinement.uncovered(optima).any()
                refinement.optima = optima
                if not is_stale:
                    continue
                refinement.refine()
            else:
                self._start(unit, optima, is_replanned=refinement is not None)
            refined.add(unit)
        return refined

    def _start(self, unit: Unit, optima: OptimalStates, *, is_replanned: bool) -> None:
        if is_replanned:
            self._candidates[unit] = Candidates(unit, optima)
            self._fixed.release({unit})
            self._replanned.add(unit)
        coordinates = [each.centred_on(optima.states.values[0]) for each in self._coordinates(unit)]
        random = np.random.default_rng([self._options.seed, 2, len(self._samplers)])
        sampler = UnitSampler(
            unit,
            optima.states[:1],
            self._runner,
            random,
            lambda: self._options.max_solves - self.solves,
        )
        self._samplers.append(sampler)
        gains = self._constraint_gains[self._exact.nlp.output_rows(unit)]
        allowed = allowed_errors(coordinates[0], optima, gains, self._options.tolerance)
        self.refinements[unit] = UnitRefinement(coordinates, optima, allowed, sampler)

    def trials(self, unit: Unit) -> tuple[ControlTrial, ...]:
        """Return the comparison of a unit's candidates for c, the chosen one first."""
        refinement = self.refinements[unit]
        others = [each for each in refinement.trials if each is not refinement.chosen]
        trials = [
            ControlTrial(own.kind, own.controlled.measurements, len(own.axes), each.error)
            for each in (refinement.chosen, *others)
            for own in [each.regression.coordinates]
        ]
        if loss := self._losses.get(unit):
            if refinement.coordinates.fixed:
                trials[0] = replace(trials[0], error=max(trials[0].error, loss.error))
            else:
                trials.append(loss)
        return tuple(trials)

    def _find_candidates(self, training: ScenarioSet) -> dict[Unit, Candidates]:
        states = self._exact.states(self.units, training)
        return {unit: Candidates(unit, optima) for unit, optima in states.items()}

    def _fixable(self, unit: Unit, allowed_loss: float | Array) -> Coordinates | None:
        """Return the c whose setpoints may be fixed: the user's, or a promising combination."""
        assert unit.options is not None
        candidates = self._candidates[unit]
        if not _is_automatic(unit):
            return candidates.given()
        if not is_c_unspecified(unit.options) or not (combined := candidates.combinations()):
            return None
        controlled = combined.controlled
        axes = len(combined.axes) - len(controlled.setpoints)
        loss = float((controlled.average_loss or 0.0) / allowed_loss)
        if unit.layout.cost is None:  # or the loss would be that of another cost
            self._losses[unit] = ControlTrial(combined.kind, controlled.measurements, axes, loss)
        is_promising = 0 < axes <= _MAX_COMBINATION_AXES and (
            loss <= 1 or unit.layout.cost is not None
        )
        return combined if is_promising else None

    def _coordinates(self, unit: Unit) -> list[Coordinates]:
        assert unit.options is not None
        candidates = self._candidates[unit]
        if unit in self._replanned and not _is_automatic(unit):
            return [candidates.given()]
        if unit in self._fixable_c and (unit in self._fixed.units or not _is_automatic(unit)):
            fixed = self._fixed.coordinates(unit)
            compared = [candidates.real_inputs()] if _is_automatic(unit) else []
            return [fixed if fixed.axes else self._fixable_c[unit], *compared]
        others = candidates.single_measurements() if is_c_unspecified(unit.options) else []
        return [candidates.real_inputs(), *others]


def _is_automatic(unit: Unit) -> bool:
    """Return True if the user has asked for no c but, at most, the real inputs."""
    assert unit.options is not None
    return is_c_unspecified(unit.options.model_copy(update={"controlled": None})) and (
        unit.options.controlled in (None, "inputs")
    )
