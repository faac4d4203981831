"""Optimization from the starts that a build leaves, on the branches of optima that it validated.

With one start, the optimum is followed from there. With several, the flowsheet has several local
optima. Each row then starts from a few of its nearest, and takes the best result.
"""

from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.nlp.neighbour_starts import best_of_starts, nearest_starts
from surrogate.numerics.nlp.optimum_family import OptimumFamily, ParametricProblem
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.structure.wiring import Starts

_MAX_FOLLOWED = 32  # rows that are followed in short steps


def follow_starts(
    glass_box: GlassBoxNLP,
    functions: NLPFunctions,
    instance: NLPInstance,
    parameters: Array,
    scale: Array,
    more_variables: Array | None = None,
) -> KKTPoints:
    """Return the best optimum that follows from the wiring's starts, for each row of `parameters`.

    If the program has `more_variables` than its glass box, those have their values at each start.
    """
    starts = glass_box.wiring.starts
    assert starts is not None
    x, at = _points_of(glass_box, starts, parameters[0])
    x = np.clip(x if more_variables is None else np.hstack([x, more_variables]), *instance.x_range)
    varying = np.flatnonzero(np.ptp(np.vstack([parameters, at]), axis=0))
    problem = ParametricProblem(functions, replace(instance, parameters=at[0]), scale, varying)
    values, rows, at = parameters[:, varying], np.arange(len(parameters)), at[:, varying]
    best = KKTPoints.unsolved(len(rows), len(scale), len(instance.g_range[0]))
    if (sqp := problem.sqp_at(x[0], at[0])) is None:
        return best

    def with_multipliers(used: Array) -> KKTPoints:
        ranges = instance.x_range, instance.g_range
        return sqp.with_multipliers(x[used], problem.parameters(at[used]), *ranges)

    nominal = problem.step(sqp, with_multipliers(rows[:1]), at[:1], at[:1])
    if len(x) > 1:
        tried, sources = nearest_starts(values, at, starts.active_sets)
        used, inverse = np.unique(sources, return_inverse=True)
        points = with_multipliers(used)[inverse]
        is_nearest = np.diff(tried, prepend=-1) > 0
        best = problem.step(sqp, points[is_nearest], at[sources[is_nearest]], values)
        others = points[~is_nearest], at[sources[~is_nearest]], values, tried[~is_nearest]
        tried, found, costs = best_of_starts(problem, sqp, *others, best)
        is_lower = costs < np.where(best.ok, problem.costs(best.x, values), np.inf)[tried]
        best[tried[is_lower]] = found[is_lower]
    family = OptimumFamily(problem, np.vstack([values, at[0]]), sqp)
    family.optima[rows], family.optima[len(rows) :] = best, nominal
    if family.optima.ok.any():
        family.spread(rows)
        family.follow_to(rows[~family.optima.ok[rows]][:_MAX_FOLLOWED])
        family.spread(rows)
    return family.optima[rows]


def _points_of(glass_box: GlassBoxNLP, starts: Starts, parameters: Array) -> tuple[Array, Array]:
    """Return the variables and the parameters at each start. What it lacks keeps its value."""
    points = np.tile(np.r_[glass_box.program.start, parameters], (len(starts.values), 1))
    known = [
        k
        for k, variable in enumerate(starts.variables)
        if glass_box.is_variable(variable) or (k < starts.disturbances and glass_box.has(variable))
    ]
    points[:, glass_box.indices([starts.variables[k] for k in known])] = starts.values[:, known]
    return points[:, : len(glass_box.variables)], points[:, len(glass_box.variables) :]
