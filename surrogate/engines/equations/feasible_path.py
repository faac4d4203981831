"""A feasible-path trust-region method with an l1 penalty, in the reduced space of the inputs.

It serves a model whose guesses are a steady state, and finds the optimum on the branch through that
state. Ipopt leaves the steady states on its way, and may end on another branch. Here the inputs
take steps on quadratic models with an exact penalty (Nocedal and Wright, Numerical Optimization,
section 18.5), and the states follow by continuation, which stops at a fold. That is also quicker,
since Ipopt takes hundreds of iterations on the near-kinks of smoothed phase equations.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ACTIVE_MARGIN, OPTIMUM_ACCURACY, ROUND_OFF
from surrogate.engines.active_constraints import active_constraints
from surrogate.engines.equations.kkt_system import Lagrangian
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.equations.unit_solver import EquationUnitSolver
from surrogate.engines.layout import Layout, box
from surrogate.engines.solutions import ActiveSet
from surrogate.engines.unit_solver import (
    TaylorModel,
    UnitError,
    signal_scales_at,
    variable_scales_at,
)
from surrogate.errors import SolveError
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.problem import NLPFunctions
from surrogate.numerics.scaling import typical_changes

_MAX_STEPS = 80
_MAX_FAILURES = 10
_PENALTY = 100.0  # on each scaled violation, in scales of the cost
_ACCEPT_RATIO, _EXPAND_RATIO = 0.1, 0.7  # ratios of actual to predicted reduction
_SHRINKING, _GROWTH = 0.3, 2.0  # of the last step, for the next trust radius
# Of the way covered before a failure, and of the step.
_FRACTION_TO_FAILURE, _MIN_SHRINKING = 0.7, 0.1
_RESCALING_RATIO = 10.0  # scales that have changed by this factor are taken anew
# Fractions of a variable's scale
_FIRST_RADIUS, _MIN_RADIUS = 0.2, 1e-5


@dataclass(frozen=True)
class _L1Merit:
    """The l1 merit function: the cost plus the penalty, with the signals divided by `scales`."""

    layout: Layout
    scales: Array

    def margins(self, values: Array) -> Array:
        return self.layout.margins(values) / self.scales[self.layout.limit_columns]

    def __call__(self, values: Array) -> float:
        cost = values[self.layout.cost] / self.scales[self.layout.cost]
        return float(cost + _PENALTY * np.maximum(self.margins(values), 0.0).sum())


@dataclass(frozen=True)
class BranchOptimum:
    """An optimum z, its `active` constraints, and the multipliers of g and of those."""

    z: Array
    active: ActiveSet
    multipliers: Array


def optimum_on_branch(equations: Equations) -> BranchOptimum | None:
    """Return the optimum on the branch through the guesses, or None if none is found.

    Raise a SolveError if the cost keeps falling until the branch ends.
    """
    layout, solver = equations.layout, EquationUnitSolver(equations)
    try:
        start = solver.initial_steady_state(
            box(layout.inputs + layout.states + layout.disturbances)[0]
        )
        taylor = _minimize(solver, solver.taylor_model_in_ports(start))
    except UnitError:
        return None
    if taylor is None:
        return None
    scales, input_scales = signal_scales_at(layout, taylor), _input_scales(layout, taylor)
    if _L1Merit(layout, scales).margins(taylor.values).max(initial=0.0) > ACTIVE_MARGIN:
        return None
    count, active = len(input_scales), ActiveSet()
    if count:
        jacobian, hessian = taylor.jacobian[:, :count], taylor.hessians[layout.cost, :count, :count]
        change = positive_or(typical_changes(jacobian[layout.cost], hessian, input_scales))
        gradient = jacobian[layout.cost] * input_scales / change
        active = active_constraints(
            layout, taylor.values, jacobian * input_scales, gradient, scales=scales
        )
    z, d = np.split(taylor.values[None, : len(layout.variables)], [equations.size], axis=1)
    multipliers = Lagrangian(equations, active).multipliers_at(z, d, scales[: equations.size])[0]
    return BranchOptimum(z[0], active, multipliers) if np.isfinite(multipliers).all() else None


def _input_scales(layout: Layout, taylor: TaylorModel) -> Array:
    return variable_scales_at(layout, taylor.values)[: len(layout.inputs)]


def _minimize(solver: EquationUnitSolver, taylor: TaylorModel) -> TaylorModel | None:
    """Return the Taylor model at which the trust-region iteration converges, or None."""
    layout, radius, failures = solver.layout, _FIRST_RADIUS, 0
    if not layout.inputs:
        return taylor
    merit = _L1Merit(layout, signal_scales_at(layout, taylor))
    for _ in range(_MAX_STEPS):
        input_scales = _input_scales(layout, taylor)
        step = _solve_subproblem(merit, taylor, radius * input_scales)
        full_step = np.r_[step, np.zeros(len(layout.disturbances))]
        length = float(np.abs(step / input_scales).max())
        predicted = merit(taylor.values) - merit(taylor.predict(full_step))
        if predicted <= ROUND_OFF or length <= OPTIMUM_ACCURACY:
            # The scales at the start may be decades off, and the penalty with them.
            scales = signal_scales_at(layout, taylor)
            if (np.abs(np.log(scales / merit.scales)) < np.log(_RESCALING_RATIO)).all():
                return taylor
            merit, radius = _L1Merit(layout, scales), max(radius, _MIN_RADIUS)
            continue
        try:
            values = solver.solve_at(taylor, taylor.position + full_step)
            ratio = (merit(taylor.values) - merit(values)) / predicted
            taylor = solver.taylor_model_in_ports(values) if ratio >= _ACCEPT_RATIO else taylor
        except UnitError as error:
            failures += 1
            radius = length * max(_FRACTION_TO_FAILURE * error.fraction, _MIN_SHRINKING)
            if failures >= _MAX_FAILURES or radius < _MIN_RADIUS:
                raise _branch_end_error(layout, taylor) from None
            continue
        if ratio < _ACCEPT_RATIO:
            radius = _SHRINKING * length
        elif ratio >= _EXPAND_RATIO:
            radius = max(radius, _GROWTH * length)
    return None


def _solve_subproblem(merit: _L1Merit, taylor: TaylorModel, radii: Array) -> Array:
    """Solve the trust-region subproblem, within the `radii` and the inputs' bounds."""
    layout, count = merit.layout, len(radii)
    columns = np.r_[layout.cost, layout.limit_columns].astype(int)
    factors = np.r_[1.0, layout.limit_signs] / merit.scales[columns]
    gradients = factors[:, None] * taylor.jacobian[columns, :count] * radii
    hessians = factors[:, None, None] * taylor.hessians[columns, :count, :count]
    hessians *= np.outer(radii, radii)
    values = np.r_[0.0, merit.margins(taylor.values)]
    max_changes = np.abs(gradients).sum(axis=1) + np.abs(hessians).sum(axis=(1, 2)) / 2
    kept = (values + max_changes >= 0) & np.r_[True, layout.limit_columns >= count]
    # So that tolerances shrink with the step.
    scale = float(positive_or(max_changes[0] + values.max()))
    values, gradients, hessians = (part[kept] / scale for part in (values, gradients, hessians))

    # The step is in units of the radii.
    step, slacks = ca.SX.sym("step", count), ca.SX.sym("slack", len(values) - 1)
    squares = ca.vec(step @ step.T)
    rows = values + ca.DM(gradients) @ step + ca.DM(hessians.reshape(len(values), -1)) @ squares / 2
    cost, margins = ca.vertsplit(rows, [0, 1, len(values)])
    cost += _PENALTY * ca.sum1(slacks)
    functions = NLPFunctions(ca.vertcat(step, slacks), cost, margins - slacks)
    inputs, (_, lower, upper) = taylor.values[:count], box(layout.inputs)
    low, high = np.clip((np.array([lower, upper]) - inputs) / radii, -1, 1)
    start, zero = np.r_[np.zeros(count), np.maximum(values[1:], 0.0)], np.zeros(len(values) - 1)
    x_range = np.r_[low, zero], np.r_[high, zero + np.inf]
    solution = ScaledIpopt(functions, start, np.ones(len(start))).solve(
        start, x_range, (zero - np.inf, zero)
    )
    return np.asarray(solution.x[:count] * radii)


def _branch_end_error(layout: Layout, taylor: TaylorModel) -> SolveError:
    location = ", ".join(f"{v.name} = {x:.4g}" for v, x in zip(layout.inputs, taylor.values))
    return SolveError(
        f"{layout.name!r} has no optimum on the branch of steady states that it was solved on: "
        f"the cost keeps falling until that branch ends, near {location}. Check that the model is "
        "valid there, and keep it away with a constraint or a bound. If you mean another branch, "
        "give a steady state on that one as the guesses."
    )
