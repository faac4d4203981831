"""Exact optima of a flowsheet with equations, for hundreds of scenarios at a time."""

from dataclasses import dataclass, replace

import numpy as np

from surrogate._acceptance import objective_scale
from surrogate._arrays import Array
from surrogate._tolerances import ACTIVE_MARGIN, SAME_POINT
from surrogate.errors import SolveError
from surrogate.numerics.linalg.factorization import null_basis
from surrogate.numerics.nlp.neighbour_starts import (
    best_of_starts,
    rival_starts,
)
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.building.envelope import Envelope
from surrogate.optimization.building.units.steady_states import OptimalStates, SteadyStates
from surrogate.optimization.solvers.dispatch import rigorous_optimum
from surrogate.optimization.solvers.full_space_tracker import FullSpaceTracker
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.sweeps.local_optima import search_other_optima
from surrogate.optimization.sweeps.table_optima import RowStatus, TableOptima
from surrogate.optimization.trust_region.infeasibility import describe_infeasibility
from surrogate.sampling.runner import Runner, report_progress

_MAX_PASSES, _PROBE_STRIDE = 3, 4
_MORE_STARTS = 44  # than a sweep has, since a claim rests on the optima being the best


class NoKKTPointError(SolveError):
    """The nominal optimum has no multipliers in the full space, as when it lies on a kink."""


@dataclass(frozen=True)
class ScenarioSet:
    """Scenarios with the best optimum of each, and its cost."""

    values: Array
    optima: KKTPoints
    costs: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array | slice) -> "ScenarioSet":
        return ScenarioSet(self.values[rows], self.optima[rows], self.costs[rows])

    def __add__(self, other: "ScenarioSet") -> "ScenarioSet":
        parts = zip(vars(self.optima).values(), vars(other.optima).values())
        return ScenarioSet(
            np.vstack([self.values, other.values]),
            KKTPoints(*map(np.concatenate, parts)),
            np.r_[self.costs, other.costs],
        )


class ExactOptima:
    """A solver of scenarios on the full-space program, which starts with the nominal optimum.

    `count` is the number of scenarios so far, and `failures` describes those with no optimum.
    `has_several_branches` says that some scenario has more than one local optimum.
    """

    def __init__(self, glass_box: GlassBoxNLP, envelope: Envelope, runner: Runner) -> None:
        self.glass_box, self._envelope, self._runner = glass_box, envelope, runner
        tracker = FullSpaceTracker.of(glass_box)
        solvers = {unit.engine.unit_solver() for unit in glass_box.units if unit.engine}
        before = sum(solver.solves for solver in solvers)
        self.nominal = rigorous_optimum(glass_box, Request(runner, 0.0))
        self.nominal_solves = sum(solver.solves for solver in solvers) - before
        tracker.remember(self.nominal)
        if (origin := tracker.point()) is None:
            raise NoKKTPointError("Ipopt does not confirm the nominal optimum on all equations.")
        self.nlp = tracker.nlp
        varying = glass_box.indices(envelope.variables) - len(glass_box.variables)
        self.problem = tracker.problem(varying)
        self._origin = self._scenario_set(self.problem.instance.parameters[None, varying], origin)
        self._sqp = self.problem.sqp_at(origin.x[0], self._origin.values[0])
        self.count, self.failures, self.largest_cost = 1, list[str](), 0.0
        self.has_several_branches = False

    def explore(self, values: Array) -> ScenarioSet:
        """Return the first scenarios that have an optimum, after a search for the best."""
        table = self._table(self._origin, values, "optima over the envelope")
        search_other_optima(table, _MORE_STARTS)
        table.complete(confirm=True)
        self.has_several_branches = len(table.families) > 1
        scenarios = self._solved(table)
        if not self.has_several_branches:  # unless the neighbours of some rows show otherwise
            self._from_neighbours(scenarios[::_PROBE_STRIDE], scenarios)
        return (
            self.improve(scenarios, np.arange(len(scenarios)))
            if self.has_several_branches
            else scenarios
        )

    def solve(self, values: Array, known: ScenarioSet) -> ScenarioSet:
        """Return the scenarios that have an optimum, from the `known` ones."""
        table = self._table(known, values, "optima for validation")
        table.complete(confirm=False)
        scenarios = self._solved(table)
        return self._from_neighbours(scenarios, known) if self.has_several_branches else scenarios

    def improve(self, scenarios: ScenarioSet, sources: Array) -> ScenarioSet:
        """Return the scenarios with any lower optima that follow from the rows `sources`."""
        for _ in range(_MAX_PASSES):
            before, scenarios = scenarios, self._from_neighbours(scenarios, scenarios, sources)
            if not (sources := np.flatnonzero(scenarios.costs < before.costs)).size:
                break
        return scenarios

    def optimize_from(self, scenarios: ScenarioSet, x: Array) -> ScenarioSet:
        """Return the lower optima, if any, to which steady states x lead in these scenarios."""
        starts = replace(scenarios.optima, x=x, sides=0 * scenarios.optima.sides)
        rows = np.arange(len(scenarios))
        improved = self._with_lower(scenarios, rows, starts, scenarios.values, None)
        return improved[improved.costs < scenarios.costs]

    def _table(self, known: ScenarioSet, values: Array, label: str) -> TableOptima:
        everything, label = (
            np.vstack([known.values, values]),
            f"{self.glass_box.wiring.name}: {label}",
        )
        table = TableOptima(
            self.problem, self.nlp.assembly.specifications, everything, [known.optima]
        )
        table.spread(lambda done: report_progress(self._runner, label, done, len(values)))
        report_progress(self._runner, label, len(values), len(values))
        self.count += len(values)
        return table

    def _solved(self, table: TableOptima) -> ScenarioSet:
        status, optima = table.best()
        is_solved = np.isin(status[table.rows], (RowStatus.OPTIMAL, RowStatus.OTHER_OPTIMUM))
        self.failures += [self._describe(table, row, status[row]) for row in table.rows[~is_solved]]
        solved = self._scenario_set(
            table.values[table.rows[is_solved]], optima[table.rows[is_solved]]
        )
        self.largest_cost = max(self.largest_cost, float(np.abs(solved.costs).max(initial=0.0)))
        return solved

    def _scenario_set(self, values: Array, optima: KKTPoints) -> ScenarioSet:
        return ScenarioSet(values, optima, self.problem.costs(optima.x, values))

    def _from_neighbours(
        self, scenarios: ScenarioSet, known: ScenarioSet, only: Array | None = None
    ) -> ScenarioSet:
        """Solve each scenario again from the known optima nearby that have other active sets.

        Those may be `only` some rows of the known ones.
        """
        if not scenarios.values.size:
            return scenarios
        rows, sources = rival_starts(scenarios.values, scenarios.optima, known.values, known.optima)
        if only is not None:
            rows, sources = rows[np.isin(sources, only)], sources[np.isin(sources, only)]
        starts = known.optima[sources], known.values[sources]
        return self._with_lower(scenarios, rows, *starts, scenarios.optima)

    def _with_lower(
        self,
        scenarios: ScenarioSet,
        rows: Array,
        starts: KKTPoints,
        at: Array,
        incumbents: KKTPoints | None,
    ) -> ScenarioSet:
        """Return the scenarios with those optima from these starts that are lower."""
        if self._sqp is None or not rows.size:
            return scenarios
        rows, optima, costs = best_of_starts(
            self.problem, self._sqp, starts, at, scenarios.values, rows, incumbents
        )
        gains = (scenarios.costs[rows] - costs) / self.objective_scales(scenarios)[rows]
        self.has_several_branches |= bool((np.isfinite(gains) & (np.abs(gains) > SAME_POINT)).any())
        improved, is_lower = scenarios[np.arange(len(scenarios))], gains > SAME_POINT
        improved.optima[rows[is_lower]] = optima[is_lower]
        improved.costs[rows[is_lower]] = costs[is_lower]
        return improved

    def objective_scales(self, scenarios: ScenarioSet) -> Array:
        """Return what an error of the objective is divided by, in each scenario."""
        return np.array([objective_scale(cost, self.largest_cost) for cost in scenarios.costs])

    def signals(self, unit: Unit, values: Array, x: Array) -> Array:
        """Return a unit's signals at the variables x in each of these scenarios."""
        return self.nlp.signals_of(self.glass_box, unit, x, self.problem.parameters(values))

    def states(self, units: list[Unit], scenarios: ScenarioSet) -> dict[Unit, OptimalStates]:
        """Return each unit at the optima of these scenarios, of which the first is nominal."""
        optima, glass_box, instance = scenarios.optima, self.glass_box, self.problem.instance
        jacobian = self.problem.functions.linearize(optima.x[0], instance.parameters).jacobian
        scales = np.maximum(np.abs(optima.x).max(axis=0), self.problem.scale)
        basis = null_basis(jacobian[np.flatnonzero(np.equal(*instance.g_range))], scales)
        is_movable = np.abs(basis).max(axis=1, initial=0.0) > ACTIVE_MARGIN * scales
        is_movable = np.r_[
            is_movable[: len(glass_box.variables)], np.zeros(len(instance.parameters), bool)
        ]
        states = {}
        for unit in units:
            values = self.signals(unit, scenarios.values, optima.x)
            inlets = unit.specified_inputs[: len(unit.layout.disturbances)]
            states[unit] = OptimalStates(
                states=SteadyStates.of(unit, values, values[0]),
                is_active=self.nlp.active_limits(unit, optima),
                prices=self.nlp.prices_of(unit, optima),
                objective_scales=self.objective_scales(scenarios),
                is_movable=is_movable[glass_box.indices(inlets)],
            )
        return states

    def _describe(self, table: TableOptima, row: int, status: RowStatus) -> str:
        cause = "no optimum follows from the nominal one on its branch of steady states"
        if status == RowStatus.INFEASIBLE:
            multipliers = table.conflict(row)
            blocking = np.argsort(-np.abs(multipliers))[: np.count_nonzero(multipliers)]
            rows = (
                self.nlp.assembly.row_at(self.glass_box, k, int(np.sign(multipliers[k])))
                for k in blocking.tolist()
            )
            cause = describe_infeasibility([each.identifier for each in rows])
        return f"At {self._envelope.describe(table.values[row])}, {cause}."
