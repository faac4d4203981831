"""Optimization of an autothermal reformer: Bugosen, Laird and Parker (arXiv 2310.09307)."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pipelines.reproductions.checks import at_most, equal
from surrogate import Flowsheet, InputError, Runner, SolveError
from surrogate._arrays import Array
from surrogate.algebraic.solvers.results import set_values
from surrogate.algebraic.translation.model import translate
from surrogate.numerics.nlp.ipopt_call import CONVERGED, IpoptCall
from surrogate.numerics.nlp.problem import NLPInstance
from surrogate.numerics.scaling import Scaling
from surrogate.optimization import FlowsheetBuild, FlowsheetResult
from surrogate.reporting import Check
from surrogate.sampling.runner import report_progress

TITLE = "Bugosen, Laird and Parker: an autothermal reformer"

# The authors' optimal hydrogen fractions: a row for each conversion, a column for each pressure
PUBLISHED = np.array([
    0.40536416, 0.40678452, 0.40811628, 0.40936910, 0.41055122, 0.41166972, 0.41273071, 0.41373951,
    0.40342283, 0.40488777, 0.40626121, 0.40755313, 0.40877202, 0.40992520, 0.41101897, 0.41205883,
    0.40112803, 0.40264059, 0.40405857, 0.40539227, 0.40665047, 0.40784071, 0.40896953, 0.41004258,
    0.39838820, 0.39995232, 0.40141852, 0.40279746, 0.40409823, 0.40532863, 0.40649541, 0.40760444,
    0.39506849, 0.39668940, 0.39820873, 0.39963753, 0.40098522, 0.40225988, 0.40346851, 0.40461720,
    0.39095865, 0.39264358, 0.39422284, 0.39570789, 0.39710852, 0.39843313, 0.39968901, 0.40088247,
    0.38570413, 0.38746370, 0.38911284, 0.39066350, 0.39212591, 0.39350883, 0.39481986, 0.39606562,
    0.37863525, 0.38048637, 0.38222126, 0.38385249, 0.38539077, 0.38684534, 0.38822418, 0.38953423,
])  # fmt: skip
_SAME_OPTIMUM, _TOLERANCE = 1e-6, 1e-4
_PLAIN_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 500}


@dataclass(frozen=True)
class ReformerOptima:
    """The optimal hydrogen fraction by each method in each of the 64 instances, or NaN."""

    separate: Array
    full_space: Array
    plain: Array
    on_surrogate: Array
    built: FlowsheetBuild
    nominal: FlowsheetResult


def compute(runner: Runner) -> list[object]:
    """Return the checks against the published optima, the build, and its nominal optimum."""
    optima = solve_instances(runner)

    def count_solved(fractions: Array) -> int:
        return int(np.sum(np.abs(fractions - PUBLISHED) <= _SAME_OPTIMUM))

    relative_errors = np.abs(optima.on_surrogate / PUBLISHED - 1)
    checks = [
        equal(
            "Solved to 1e-6 with the reactor as a separate unit", 64, count_solved(optima.separate)
        ),
        Check(
            "Solved by our full-space solver, with no unit apart",
            None,
            count_solved(optima.full_space),
        ),
        Check(
            "Largest difference in the H2 fraction", None, np.abs(optima.separate - PUBLISHED).max()
        ),
        Check(
            "Solved by plain Ipopt, from the paper's start and from ours",
            33,
            count_solved(optima.plain),
        ),
        Check("Solved in the paper with an implicit function", 52, None),
        Check("Solved in the paper with a neural network", 48, None),
        Check("Solved in the paper with ALAMO, approximately", 64, None),
        equal("One build meets its tolerance of 1e-4", True, optima.built.tolerance_met),
        at_most("Largest relative error of its 64 optima", None, relative_errors.max(), _TOLERANCE),
        Check(
            "Solves of the reactor for that build, validation included",
            None,
            optima.built.total_solves,
        ),
    ]
    return [checks, optima.built, optima.nominal]


def solve_instances(runner: Runner) -> ReformerOptima:
    """Solve all instances: with a separate reactor, in full space, by Ipopt, and on a surrogate."""
    try:
        from surrogate.idaes import use_bundled_solver
    except ImportError as error:
        raise InputError(str(error).replace("This adapter", "This reproduction")) from None
    use_bundled_solver()
    from flowsheets import reformer

    model = reformer.plant()
    instances = list(itertools.product(reformer.CONVERSIONS, reformer.PRESSURES))
    sheet = reformer.flowsheet(model)
    separate = _solve_with_separate_reactor(sheet, instances, runner)
    full_space = _solve_full_space(reformer.flowsheet(model, separate=False), instances, runner)
    plain = _solve_with_plain_ipopt(
        model, list(reformer.disturbances(model).values()), instances, runner
    )
    built = sheet.build(tolerance=_TOLERANCE, runner=runner)
    table = sheet.sweep(dict(zip(("conversion", "pressure"), np.transpose(instances))), check=0)
    return ReformerOptima(separate, full_space, plain, table["objective"], built, sheet.solve())


def _solve_with_separate_reactor(
    sheet: Flowsheet, instances: list[tuple[float, float]], runner: Runner
) -> Array:
    """Solve each instance as a sweep of one row, which leaves the next one the same start."""
    objectives = []
    for done, (conversion, pressure) in enumerate(instances, 1):
        row = sheet.sweep({"conversion": [conversion], "pressure": [pressure]})
        objectives.append(row["objective"][0])
        report_progress(runner, "instances with a separate reactor", done, len(instances))
    return np.array(objectives)


def _solve_full_space(
    sheet: Flowsheet, instances: list[tuple[float, float]], runner: Runner
) -> Array:
    """Solve a flowsheet with no separate unit, each time from the values that it has now."""
    variables = list(sheet.model.component_data_objects(pyo.Var))
    start, objectives = [variable.value for variable in variables], []
    for done, (conversion, pressure) in enumerate(instances, 1):
        set_values(variables, start)
        sheet["conversion"].fix(conversion)
        sheet["pressure"].fix(pressure)
        try:
            objectives.append(sheet.solve().objective)
        except SolveError:
            objectives.append(np.nan)
        report_progress(runner, "instances in the full space", done, len(instances))
    return np.array(objectives)


def _solve_with_plain_ipopt(
    model: Any, disturbances: list[Any], instances: list[tuple[float, float]], runner: Runner
) -> Array:
    """Solve all equations at once, unscaled, from the model's present values."""
    translated = translate(model, keep=disturbances, parametric=True)
    program, functions = translated.program, translated.program.functions()
    ipopt, objectives = IpoptCall(functions, _PLAIN_IPOPT), []
    no_scaling = Scaling(np.ones(len(program.start)), 1.0, np.ones(len(translated.constraints)))
    for done, values in enumerate(instances, 1):
        parameters = np.r_[values, program.parameters[len(disturbances) :]]  # those kept come first
        result = ipopt(
            NLPInstance(program.x_range, program.g_range, parameters), program.start, no_scaling
        )
        objective = program.sense * float(functions.objective(result.point.x, parameters))
        objectives.append(objective if result.status in CONVERGED else np.nan)
        report_progress(runner, "instances with plain Ipopt", done, len(instances))
    return np.array(objectives)
