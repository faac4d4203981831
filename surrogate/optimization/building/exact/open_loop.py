"""The rigorous plant at given real inputs, with its cost and its violations of constraints."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import SAME_POINT
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.linalg.factorization import ScaledLU, SingularError
from surrogate.numerics.nlp.branch_check import BranchCheck
from surrogate.numerics.scaling import largest_terms, variable_scales, zero_thresholds
from surrogate.optimization.building.exact.optima import ExactOptima, ScenarioSet
from surrogate.optimization.results.postprocessing import free_variables

_MAX_LEGS = 4  # of a path, each a few steps long
_DECISION_PREFERENCE = 1e6  # a decision is given up only where it does not determine the plant


@dataclass(frozen=True)
class AppliedInputs:
    """The steady state x and its cost in each scenario, which is infinite if there is none.

    `violations` are relative. Each belongs to the bound or the row at `indices`, on its `sides`.
    """

    x: Array
    costs: Array
    violations: Array
    indices: Array
    sides: Array


class OpenLoopPlant:
    """The flowsheet's equations with its decisions fixed. The `training` optima give the scales.

    An equality specification is then a constraint that may be violated, like any other.
    """

    def __init__(self, exact: ExactOptima, training: ScenarioSet) -> None:
        glass_box, problem = exact.glass_box, exact.problem
        self._problem, instance, x = problem, problem.instance, training.optima.x[0]
        own = [
            v
            for v in free_variables(glass_box, glass_box.units).values()
            if glass_box.is_variable(v)
        ]
        lower, specifications = instance.g_range[0].copy(), exact.nlp.assembly.specifications
        is_equation = np.equal(*instance.g_range)
        if len(own) >= len(x) - is_equation.sum() + len(specifications):
            lower[specifications] = -np.inf
        self._equations = np.flatnonzero(lower == instance.g_range[1])
        self._chart = BranchCheck(
            problem.functions,
            replace(instance, g_range=(lower, instance.g_range[1])),
            x,
            problem.scale,
            varying=problem.varying,
            decisions=glass_box.indices(own),
            preference=_DECISION_PREFERENCE,
        )
        jacobian = problem.functions.linearize(x, instance.parameters).jacobian
        magnitudes = np.abs(training.optima.x).mean(axis=0)
        # A value at a bound of zero has no magnitude of its own there.
        is_zero = np.abs(training.optima.x).min(axis=0) < zero_thresholds(problem.scale)
        scales = variable_scales(magnitudes, jacobian[np.flatnonzero(is_equation)], is_zero)
        scales = positive_or(scales, problem.scale)
        self._scales = np.r_[scales, positive_or(largest_terms(jacobian, scales))]

    def constraint_gains(self, scenarios: ScenarioSet) -> Array:
        """Return each row's largest effect on the relative violation of an active constraint.

        That is the effect of an error in the row's equation, at fixed decisions. It is an adjoint.
        """
        problem, equations, size = self._problem, self._equations, scenarios.optima.x.shape[1]
        dependent = np.setdiff1d(np.arange(size), self._chart.coordinates)
        is_specification = np.equal(*problem.instance.g_range)
        is_specification[equations] = False
        gains = np.zeros(len(is_specification))
        if len(dependent) != len(equations):
            return gains
        rows = zip(scenarios.optima.x, scenarios.optima.sides, problem.parameters(scenarios.values))
        for x, sides, parameters in rows:
            active = np.flatnonzero(sides | np.r_[np.zeros(size, bool), is_specification])
            jacobian = problem.functions.linearize(x, parameters).jacobian
            normals = sparse.vstack([sparse.eye_array(size), jacobian], format="csr")[active]
            with suppress(SingularError):
                factors = ScaledLU(
                    jacobian[equations][:, dependent].T, 1 / self._scales[size + equations]
                )
                adjoints = factors.solve(normals[:, dependent].toarray().T / self._scales[active])
                gains[equations] = np.fmax(
                    gains[equations], np.abs(adjoints).max(axis=1, initial=0.0)
                )
        return gains

    def apply(self, scenarios: ScenarioSet, wanted: Array) -> AppliedInputs:
        """Move from each scenario's optimum to the decisions among the variables `wanted`."""
        problem, free = self._problem, self._chart.coordinates
        x, has_arrived = scenarios.optima.x.copy(), np.zeros(len(wanted), dtype=bool)
        for _ in range(_MAX_LEGS):
            if (rows := np.flatnonzero(~has_arrived)).size:
                x[rows] = self._chart.towards(
                    x[rows], scenarios.values[rows], wanted[rows][:, free]
                )
                has_arrived = (np.abs(x - wanted) <= SAME_POINT * self._scales[: x.shape[1]])[
                    :, free
                ].all(axis=1)
        (g,) = evaluate(problem.functions.rows, x, problem.parameters(scenarios.values))
        values, instance = np.hstack([x, g]), problem.instance
        lower, upper = (np.concatenate(ends) for ends in zip(instance.x_range, instance.g_range))
        excess = np.nan_to_num((values - np.clip(values, lower, upper)) / self._scales, nan=np.inf)
        indices = np.abs(excess).argmax(axis=1)
        worst = excess[np.arange(len(x)), indices]
        costs = np.where(has_arrived, problem.costs(x, scenarios.values), np.inf)
        return AppliedInputs(x, costs, np.abs(worst), indices, np.sign(worst).astype(int))
