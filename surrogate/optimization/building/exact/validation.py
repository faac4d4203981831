"""Comparison of the surrogates' optima with the exact ones, for a whole set of scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.numerics.nlp.problem import NLPFunctions
from surrogate.optimization.assembly.assembly import Assembly
from surrogate.optimization.assembly.full_space import FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.sensitivities import (
    active_in,
    objective_derivatives,
    shadow_prices,
)
from surrogate.optimization.building.envelope import Envelope
from surrogate.optimization.building.exact.open_loop import AppliedInputs, OpenLoopPlant
from surrogate.optimization.building.exact.optima import ExactOptima, ScenarioSet
from surrogate.optimization.solvers.branches import follow_starts
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP
from surrogate.optimization.structure.identifiers import by_label
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.sweeps.continuation import follow_surrogates

_MAX_IPOPT_ROWS = 7  # surrogates that leave more rows to Ipopt are poor
_SENSITIVITY_ERROR, _SENSITIVITY_FLOOR = 0.1, 0.01  # of its value, and of its largest value
_SENSITIVITY_MISSES = 0.02  # of the scenarios: at a vertex a multiplier is not unique


@dataclass(frozen=True)
class Checks:
    """The surrogates' optima in some `scenarios`, and the rigorous plant at their inputs.

    `errors` are relative: of the objective as predicted or as `applied`, whichever is more. They
    are infinite where the surrogates give no optimum, or the plant has no steady state there.
    `excess` is by how much the predicted cost exceeds the true minimum, likewise.
    `points` has the inputs of each surrogate. `unreliable` names the sensitivities that are wrong.
    """

    scenarios: ScenarioSet
    is_solved: Array
    excess: Array
    applied_excess: Array
    errors: Array
    applied: AppliedInputs
    points: Mapping[Unit, Array]
    unreliable: frozenset[str]

    def __add__(self, other: "Checks") -> "Checks":
        applied = zip(vars(self.applied).values(), vars(other.applied).values())
        return Checks(
            self.scenarios + other.scenarios,
            np.r_[self.is_solved, other.is_solved],
            np.r_[self.excess, other.excess],
            np.r_[self.applied_excess, other.applied_excess],
            np.r_[self.errors, other.errors],
            AppliedInputs(*map(np.concatenate, applied)),
            {unit: np.vstack([own, other.points[unit]]) for unit, own in self.points.items()},
            self.unreliable | other.unreliable,
        )

    @property
    def violations(self) -> Array:
        """The largest relative violation of a constraint in each scenario."""
        return np.where(np.isfinite(self.errors), self.applied.violations, 0.0)

    @property
    def worst(self) -> Array:
        """The larger of the error and the violation in each scenario."""
        return np.maximum(self.errors, self.violations)


class Validator:
    """A checker of the surrogates that are installed now, which it optimizes as a sweep does.

    The other units stay rigorous, and have the `signals` at each of the wiring's starts.
    """

    def __init__(
        self,
        exact: ExactOptima,
        plant: OpenLoopPlant,
        envelope: Envelope,
        signals: Mapping[Unit, Array],
    ) -> None:
        self._exact, self._plant = exact, plant
        glass_box = self._glass_box = GlassBoxNLP(exact.glass_box.wiring)
        self._varying = glass_box.indices(envelope.variables) - len(glass_box.variables)
        self._rigorous = list(signals)
        self._nlp: FullSpaceNLP | SurrogateNLP
        if signals:
            first = {unit: rows[0] for unit, rows in signals.items()}
            self._nlp = FullSpaceNLP(glass_box, first, glass_box.unsampled_range(list(first)))
            sizes = {unit: len(unit.layout.inputs + unit.layout.states) for unit in signals}
            self._states = np.hstack([rows[:, : sizes[unit]] for unit, rows in signals.items()])
        else:
            self._nlp = SurrogateNLP(glass_box)

    def check(self, scenarios: ScenarioSet) -> Checks:
        """Optimize the surrogates in each scenario, and apply their inputs to the plant."""
        exact, glass_box, nlp = self._exact, self._glass_box, self._nlp
        instance = nlp.instance(glass_box)
        parameters = np.tile(instance.parameters, (len(scenarios), 1))
        parameters[:, self._varying] = scenarios.values
        if isinstance(nlp, FullSpaceNLP):
            optima = follow_starts(
                glass_box, nlp.functions, instance, parameters, nlp.program.scale, self._states
            )
        else:
            optima = follow_surrogates(
                glass_box, nlp, self._varying, scenarios.values, max_ipopt_rows=_MAX_IPOPT_ROWS
            )[0]
        ok, wanted = optima.ok, scenarios.optima.x.copy()
        shared = glass_box.indices(exact.glass_box.variables)
        wanted[ok, : len(shared)] = optima.x[ok][:, shared]
        applied = self._plant.apply(scenarios, wanted)
        predicted = evaluate(nlp.functions.objective, optima.x, parameters)[0][:, 0]
        excess = np.where(
            ok, (predicted - scenarios.costs) / exact.objective_scales(scenarios), np.inf
        )
        applied_excess = (applied.costs - scenarios.costs) / exact.objective_scales(scenarios)
        errors = np.ptp([predicted, applied.costs, scenarios.costs], axis=0)
        errors = np.where(
            ok & np.isfinite(errors), errors / exact.objective_scales(scenarios), np.inf
        )

        everything = np.hstack([optima.x[:, : len(glass_box.variables)], parameters])
        points = {
            u: everything[:, glass_box.indices(u.axes)] for u in glass_box.units if u.surrogate
        }
        found = _sensitivities(
            glass_box, nlp.assembly, nlp.functions, optima[ok], parameters[ok], self._rigorous
        )
        true = _sensitivities(
            exact.glass_box,
            exact.nlp.assembly,
            exact.problem.functions,
            scenarios.optima[ok],
            exact.problem.parameters(scenarios.values[ok]),
            glass_box.units,
        )
        unreliable = (k for k, x in found.items() if not _agrees(x, true.get(k, 0 * x)))
        return Checks(
            scenarios, ok, excess, applied_excess, errors, applied, points, frozenset(unreliable)
        )


def _sensitivities(
    glass_box: GlassBoxNLP,
    assembly: Assembly,
    functions: NLPFunctions,
    optima: KKTPoints,
    parameters: Array,
    rigorous: Sequence[Unit],
) -> dict[str, Array]:
    """Return the shadow prices of real constraints and the objective's derivatives, by name."""
    prices = shadow_prices(active_in(assembly, glass_box, optima))
    multipliers = optima.multipliers[:, optima.x.shape[1] :]
    (L_p,) = evaluate(functions.parameter_gradient, optima.x, parameters, multipliers)
    real = {identifier: x for identifier, x in prices.items() if not identifier.sampled_port}
    return objective_derivatives(glass_box, L_p, rigorous) | by_label(real)


def _agrees(found: Array, true: Array) -> bool:
    allowed = _SENSITIVITY_ERROR * np.abs(true) + _SENSITIVITY_FLOOR * np.abs(true).max(initial=0.0)
    is_relevant = (found != 0) | (true != 0)
    return bool((np.abs(found - true) > allowed).sum() <= _SENSITIVITY_MISSES * is_relevant.sum())
