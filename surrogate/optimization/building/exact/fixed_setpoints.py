"""The flowsheet's optima with some setpoints fixed, and the choice of those that can be.

A quadratic penalty stands in for each fixed setpoint. So the program stays feasible when too many
are fixed, and its multipliers show which of them cost the most.
"""

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import ACTIVE_MARGIN
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.optimum_family import ParametricProblem
from surrogate.optimization.building.exact.optima import ExactOptima, ScenarioSet
from surrogate.optimization.building.units.coordinates import Coordinates
from surrogate.optimization.structure.units import Unit

LOSS_FRACTION = 0.3  # of the tolerance
_PENALTY = 1e3  # times the loss allowed, for a setpoint that is off by its whole spread
_MIN_SPREAD = 1e-3  # of a setpoint's scale
_TRIAL_SCENARIOS = 48
_COSTLY_FRACTION = 0.5  # of the largest contribution: setpoints with more are released together


class SetpointPenalty:
    """The setpoints of these `coordinates`, all fixed at first, except those with a given range.

    A value that the user has not given is the midrange over the `training` optima, which minimizes
    the worst loss.
    """

    def __init__(
        self,
        exact: ExactOptima,
        coordinates: Mapping[Unit, Coordinates],
        training: ScenarioSet,
        tolerance: float,
    ) -> None:
        self._exact, self._coordinates = exact, coordinates
        self._allowed = LOSS_FRACTION * tolerance
        self._keys, expressions, rows = list[tuple[Unit, int]](), [], []
        for unit, own in coordinates.items():
            values = exact.signals(unit, training.values, training.optima.x)
            signals = exact.nlp.signal_expressions(exact.glass_box, unit)
            for k, (v, row) in enumerate(zip(own.controlled.setpoints, own.setpoint_rows)):
                if k in own.fixed or not own.is_given(v):
                    self._keys.append((unit, k))
                    expressions.append(ca.sparsify(ca.DM(row).T) @ signals)
                    rows.append(_target_and_spread(own, k, np.nan_to_num(values) @ row))
        self._targets, spreads = np.reshape(rows, (-1, 2)).T
        self._is_given = np.array([k in coordinates[u].fixed for u, k in self._keys], dtype=bool)
        self._is_fixed = np.ones(len(rows), dtype=bool)
        self._weights = (
            _PENALTY * self._allowed * np.median(exact.objective_scales(training)) / spreads**2
        )
        if rows:
            program, weights = exact.nlp.program, ca.SX.sym("weight", len(rows))
            deviations = ca.vertcat(*expressions) - self._targets
            self._deviations = ca.Function("deviations", [program.x, program.p], [deviations])
            penalized = program.f + ca.dot(weights, deviations**2)
            self._functions = replace(
                program, f=penalized, p=ca.vertcat(program.p, weights)
            ).functions()

    def release_costly(self, training: ScenarioSet, whole_units: set[Unit]) -> None:
        """Release setpoints until the loss is allowed. The `whole_units` have all or none fixed."""
        scenarios = training[:: -(-len(training) // _TRIAL_SCENARIOS)]
        scales, parameters = (
            self._exact.objective_scales(scenarios),
            self._exact.problem.parameters(scenarios.values),
        )
        while (is_open := self._is_fixed & ~self._is_given).any():
            restricted = self.restrict(scenarios)
            if ((restricted.costs - scenarios.costs) / scales).max() <= self._allowed:
                return
            before, after = (
                evaluate(self._deviations, each.optima.x, parameters)[0]
                for each in (scenarios, restricted)
            )
            contributions = is_open * self._weights * np.abs(before * after).max(axis=0)
            is_costly = is_open & (contributions >= _COSTLY_FRACTION * contributions.max())
            self.release(whole_units & {unit for (unit, _), x in zip(self._keys, is_costly) if x})
            self._is_fixed &= ~is_costly

    def release(self, units: set[Unit]) -> None:
        """Release all setpoints of these units but those that the user has given."""
        self._is_fixed &= self._is_given | np.array([u not in units for u, _ in self._keys], bool)

    @property
    def units(self) -> set[Unit]:
        """The units with a setpoint that is fixed and could be released."""
        return {unit for (unit, _), x in zip(self._keys, self._is_fixed & ~self._is_given) if x}

    @property
    def has_given(self) -> bool:
        """True if the user has fixed a setpoint."""
        return bool(self._is_given.any())

    def coordinates(self, unit: Unit) -> Coordinates:
        """Return a unit's coordinates with the setpoints that are fixed now."""
        fixed = zip(self._keys, self._targets.tolist(), self._is_fixed)
        targets = {k: target for (own, k), target, is_fixed in fixed if own is unit and is_fixed}
        return self._coordinates[unit].with_fixed(targets)

    def restrict(self, scenarios: ScenarioSet) -> ScenarioSet:
        """Return the optima with the setpoints fixed. One that is not found has infinite cost."""
        if not self._is_fixed.any():
            return scenarios
        exact, values = self._exact.problem, scenarios.values
        parameters = np.r_[exact.instance.parameters, self._weights * self._is_fixed]
        instance = replace(exact.instance, parameters=parameters)
        problem = ParametricProblem(self._functions, instance, exact.scale, exact.varying)
        optima = scenarios.optima[:]
        sqp = replace(
            problem,
            instance=replace(
                instance, parameters=np.r_[exact.instance.parameters, 0 * self._weights]
            ),
        ).sqp_at(optima.x[0], values[0])
        if sqp is None:
            return replace(scenarios, costs=np.full(len(scenarios), np.inf))
        found = problem.step(sqp, optima, values, values)
        optima[found.ok] = found[found.ok]
        costs = np.where(found.ok, problem.costs(optima.x, values), np.inf)
        return replace(scenarios, optima=optima, costs=costs)


def _target_and_spread(coordinates: Coordinates, k: int, values: Array) -> tuple[float, float]:
    """Return a setpoint's value, and the optima's largest distance from it.

    One that is at its own limit in some scenario is needed there, and is fixed there.
    """
    v = coordinates.controlled.setpoints[k]
    axis = coordinates.setpoint_axis(k)
    target = v.value
    if k not in coordinates.fixed:
        ends = axis.limits.lower, axis.limits.upper
        reached = [end for end in ends if np.abs(values - end).min() <= ACTIVE_MARGIN * axis.scale]
        target = reached[0] if reached else float(values.min() + values.max()) / 2
    return target, max(float(np.abs(values - target).max()), _MIN_SPREAD * axis.scale)
