"""Transfer of a solution to Pyomo: its results object, its variables and its suffixes.

A dual or a bound multiplier is the derivative of the model's own objective with respect to that
constraint's bound, as it is with Pyomo's Ipopt.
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
from surrogate.numerics.nlp.ipopt_call import IpoptTermination, Multipliers
from surrogate.numerics.nlp.problem import Iterate

NO_POINT = Iterate(np.zeros(0), np.zeros(0), np.zeros(0))
_CONDITIONS = {
    IpoptTermination.INFEASIBLE: "infeasible",
    IpoptTermination.DIVERGING: "unbounded",
    IpoptTermination.ITERATION_LIMIT: "maxIterations",
    IpoptTermination.TIME_LIMIT: "maxTimeLimit",
}


@dataclass(frozen=True)
class SolverAnswer:
    """The outcome of one solve, in the form that all the plug-ins share.

    Code reads `termination`, and `status` is the message for the user. `objective` is that of the
    program, which minimizes.
    """

    ok: bool
    termination: IpoptTermination
    status: str
    iterations: int
    point: Iterate
    objective: float

    @classmethod
    def of(cls, solution: NLPSolution) -> Self:
        """Return the outcome of a solve by the rescaled Ipopt."""
        point = Iterate(solution.x, solution.multipliers, solution.bound_multipliers)
        return cls(
            solution.ok,
            solution.termination,
            solution.status,
            solution.iterations,
            point,
            solution.objective,
        )


def results_of(translated: Translation, answer: SolverAnswer, solver: str) -> SolverResults:
    """Return Pyomo's results object for an outcome, without the solution itself."""
    results, sense = SolverResults(), translated.program.sense
    results.solver.name, results.solver.message = solver, answer.status
    results.solver.iterations = answer.iterations
    results.solver.status = pyo.SolverStatus.ok if answer.ok else pyo.SolverStatus.warning
    condition = "optimal" if answer.ok else _CONDITIONS.get(answer.termination, "error")
    results.solver.termination_condition = pyo.TerminationCondition(condition)
    results.problem.number_of_variables = len(translated.variables)
    results.problem.number_of_constraints = len(translated.constraints)
    results.problem.sense = pyo.minimize if sense > 0 else pyo.maximize
    if answer.ok:
        bound_name = "upper_bound" if sense > 0 else "lower_bound"
        setattr(results.problem, bound_name, sense * answer.objective)
    return results


def set_values(variables: Iterable[Pyomo], values: Iterable[float | None]) -> None:
    """Set the variables' values, whatever their bounds and domains."""
    for variable, value in zip(variables, values):
        variable.set_value(value, skip_validation=True)


def load(model: Pyomo, translated: Translation, point: Iterate) -> None:
    """Load a point into the model's variables, and its multipliers into the import suffixes."""
    set_values(translated.variables, point.x.tolist())
    for name, duals in _suffix_values(translated, point).items():
        suffix = model.component(name)
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            suffix.update(duals)


def attach(results: SolverResults, translated: Translation, answer: SolverAnswer) -> None:
    """Add the solution to the results, in the form that ``model.solutions.load_from`` takes."""
    solution = results.solution.add()
    solution.status = SolutionStatus.optimal if answer.ok else SolutionStatus.other
    solution._cuid = False  # its keys are names
    for variable, value in zip(translated.variables, answer.point.x.tolist()):
        solution.variable[variable.name] = {"Value": value}
    for name, duals in _suffix_values(translated, answer.point).items():
        for item, dual in duals:
            if name == "dual":
                solution.constraint[item.name] = {"Dual": dual}
            else:
                solution.variable[item.name][name] = dual


def warm_start_multipliers(model: Pyomo, translated: Translation) -> Multipliers:
    """Return the multipliers in the suffixes `dual`, `ipopt_zL_in` and `ipopt_zU_in`."""

    def read(name: str, items: list[Pyomo]) -> np.ndarray:
        suffix = model.component(name)
        if not (isinstance(suffix, pyo.Suffix) and suffix.export_enabled()):
            return np.zeros(len(items))
        return -translated.program.sense * np.array([suffix.get(item, 0.0) for item in items])

    of_bounds = (read(name, translated.variables) for name in ("ipopt_zL_in", "ipopt_zU_in"))
    return read("dual", translated.constraints), np.add(*of_bounds)


def duals_of(constraints: Iterable[Pyomo | None], of_rows: Array) -> list[tuple[Pyomo, float]]:
    """Sum the rows' duals by constraint. A row whose constraint is None is left out."""
    duals = ComponentMap()
    for constraint, dual in zip(constraints, of_rows.tolist()):
        if constraint is not None:
            duals[constraint] = duals.get(constraint, 0.0) + dual
    return list(duals.items())


def _suffix_values(translated: Translation, point: Iterate) -> dict[str, list[tuple[Pyomo, float]]]:
    """Return the duals and the bound multipliers, by the name of their suffix."""
    sense, (lower, upper) = translated.program.sense, translated.program.x_range
    duals = {"dual": duals_of(translated.constraints, -sense * point.multipliers)}
    for name, bounds, multipliers in (
        ("ipopt_zL_out", lower, np.minimum(point.bound_multipliers, 0.0)),
        ("ipopt_zU_out", upper, np.maximum(point.bound_multipliers, 0.0)),
    ):
        bounded = np.flatnonzero(np.isfinite(bounds))
        duals[name] = [(translated.variables[k], float(-sense * multipliers[k])) for k in bounded]
    return duals
