"""A program's solution in Pyomo's terms: its results object, its variables and its suffixes.

A dual or a bound multiplier is the slope of the model's own objective in that limit, as it is with
Pyomo's Ipopt.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.opt import SolutionStatus, SolverResults

from surrogate._arrays import Array
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import Translation
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.nlp.ipopt_call import Multipliers
from surrogate.numerics.nlp.problem import Iterate

NO_POINT = Iterate(np.zeros(0), np.zeros(0), np.zeros(0))
_CONDITIONS = {
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_Iterations_Exceeded": "maxIterations",
    "Maximum_CpuTime_Exceeded": "maxTimeLimit",
    "Maximum_WallTime_Exceeded": "maxTimeLimit",
}


@dataclass(frozen=True)
class SolverAnswer:
    """`status` is in Ipopt's words. `objective` is that of the program, which minimizes."""

    ok: bool
    status: str
    iterations: int
    point: Iterate
    objective: float

    @classmethod
    def of(cls, found: NLPSolution) -> Self:
        point = Iterate(found.x, found.multipliers, found.bound_multipliers)
        return cls(found.ok, found.status, found.iterations, point, found.objective)


def results_of(translated: Translation, answer: SolverAnswer, solver: str) -> SolverResults:
    results, sense = SolverResults(), translated.program.sense
    results.solver.name, results.solver.message = solver, answer.status
    results.solver.iterations = answer.iterations
    results.solver.status = pyo.SolverStatus.ok if answer.ok else pyo.SolverStatus.warning
    condition = "optimal" if answer.ok else _CONDITIONS.get(answer.status, "error")
    results.solver.termination_condition = pyo.TerminationCondition(condition)
    results.problem.number_of_variables = len(translated.variables)
    results.problem.number_of_constraints = len(translated.constraints)
    results.problem.sense = pyo.minimize if sense > 0 else pyo.maximize
    if answer.ok:
        reached = "upper_bound" if sense > 0 else "lower_bound"
        setattr(results.problem, reached, sense * answer.objective)
    return results


def set_values(variables: Iterable[Pyomo], values: Iterable[float | None]) -> None:
    """Whatever their bounds and domains say."""
    for variable, value in zip(variables, values):
        variable.set_value(value, skip_validation=True)


def load(model: Pyomo, translated: Translation, point: Iterate) -> None:
    set_values(translated.variables, point.x.tolist())
    for name, slopes in _slopes(translated, point).items():
        suffix = model.component(name)
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            suffix.update(slopes)


def attach(results: SolverResults, translated: Translation, answer: SolverAnswer) -> None:
    """In the form that model.solutions.load_from takes."""
    solution = results.solution.add()
    solution.status = SolutionStatus.optimal if answer.ok else SolutionStatus.other
    solution._cuid = False  # its keys are names
    for variable, value in zip(translated.variables, answer.point.x.tolist()):
        solution.variable[variable.name] = {"Value": value}
    for name, slopes in _slopes(translated, answer.point).items():
        for item, slope in slopes:
            if name == "dual":
                solution.constraint[item.name] = {"Dual": slope}
            else:
                solution.variable[item.name][name] = slope


def given_multipliers(model: Pyomo, translated: Translation) -> Multipliers:
    """Those of a warm start, from the suffixes `dual`, `ipopt_zL_in` and `ipopt_zU_in`."""

    def read(name: str, items: list[Pyomo]) -> np.ndarray:
        suffix = model.component(name)
        if not (isinstance(suffix, pyo.Suffix) and suffix.export_enabled()):
            return np.zeros(len(items))
        return -translated.program.sense * np.array([suffix.get(item, 0.0) for item in items])

    of_bounds = (read(name, translated.variables) for name in ("ipopt_zL_in", "ipopt_zU_in"))
    return read("dual", translated.constraints), np.add(*of_bounds)


def duals_of(constraints: Iterable[Pyomo | None], of_rows: Array) -> list[tuple[Pyomo, float]]:
    """Sum the rows' duals by constraint. A row that is none of the model's has None."""
    duals = ComponentMap()
    for constraint, dual in zip(constraints, of_rows.tolist()):
        if constraint is not None:
            duals[constraint] = duals.get(constraint, 0.0) + dual
    return list(duals.items())


def _slopes(translated: Translation, point: Iterate) -> dict[str, list[tuple[Pyomo, float]]]:
    """By the name of their suffix."""
    sense, (lower, upper) = translated.program.sense, translated.program.x_range
    slopes = {"dual": duals_of(translated.constraints, -sense * point.multipliers)}
    for name, bounds, multipliers in (
        ("ipopt_zL_out", lower, np.minimum(point.bound_multipliers, 0.0)),
        ("ipopt_zU_out", upper, np.maximum(point.bound_multipliers, 0.0)),
    ):
        bounded = np.flatnonzero(np.isfinite(bounds))
        slopes[name] = [(translated.variables[k], float(-sense * multipliers[k])) for k in bounded]
    return slopes
