"""The optimum of a model whose guesses are a steady state, on the branch through that state.

Ipopt leaves the steady states on its way, and may end on another branch of them. So the inputs
walk downhill by a trust-region method on quadratic models with an exact penalty (Nocedal and
Wright, Numerical Optimization, section 18.5), and the states follow by continuation, which stops at
a fold. That is also quicker, since Ipopt takes hundreds of iterations on the near-kinks of smoothed
phase equations.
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
from surrogate.engines.unit_solver import TaylorModel, UnitError, signal_sizes, variable_sizes
from surrogate.errors import SolveError
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.problem import Functions
from surrogate.numerics.scaling import typical_changes

_MOST_STEPS = 80
_MOST_DEAD_ENDS = 10
_PENALTY = 100.0  # on each broken limit, by its size, in sizes of the cost
_ACCEPTED, _ACCURATE = 0.1, 0.7  # the share of a promised gain that came true
_SHRINKING, _GROWTH = 0.3, 2.0  # of the last move, for the next trust region
_SHORT_OF_THE_END, _LEAST_RETREAT = 0.7, 0.1  # of the way covered before a failure, and of the move
_OTHER_SIZES = 10.0  # sizes that have changed by this factor are taken anew
# Shares of a variable's size
_FIRST_RADIUS, _LEAST_RADIUS = 0.2, 1e-5


@dataclass(frozen=True)
class _Merit:
    """The cost plus the penalty, with the signals measured in `sizes`."""

    layout: Layout
    sizes: Array

    def margins(self, values: Array) -> Array:
        return self.layout.margins(values) / self.sizes[self.layout.limit_columns]

    def __call__(self, values: Array) -> float:
        cost = values[self.layout.cost] / self.sizes[self.layout.cost]
        return float(cost + _PENALTY * np.maximum(self.margins(values), 0.0).sum())


@dataclass(frozen=True)
class Foot:
    """Where the walk ends: z, the `active` limits, and the multipliers of g and of those."""

    z: Array
    active: ActiveSet
    multipliers: Array


def optimum_on_branch(equations: Equations) -> Foot | None:
    """None if there is none, for another reason than that the branch ends."""
    layout, explorer = equations.layout, EquationUnitSolver(equations)
    try:
        start = explorer.start(box(layout.inputs + layout.states + layout.disturbances)[0])
        site = _walk_downhill(explorer, explorer.expand_in_ports(start))
    except UnitError:
        return None
    if site is None:
        return None
    scales, widths = signal_sizes(layout, site), _widths(layout, site)
    if _Merit(layout, scales).margins(site.values).max(initial=0.0) > ACTIVE_MARGIN:
        return None
    count, active = len(widths), ActiveSet()
    if count:
        jacobian, hessian = site.slopes[:, :count], site.curvatures[layout.cost, :count, :count]
        change = positive_or(typical_changes(jacobian[layout.cost], hessian, widths))
        gradient = jacobian[layout.cost] * widths / change
        active = active_constraints(layout, site.values, jacobian * widths, gradient, scales=scales)
    z, d = np.split(site.values[None, : len(layout.variables)], [equations.size], axis=1)
    multipliers = Lagrangian(equations, active).multipliers_at(z, d, scales[: equations.size])[0]
    return Foot(z[0], active, multipliers) if np.isfinite(multipliers).all() else None


def _widths(layout: Layout, site: TaylorModel) -> Array:
    return variable_sizes(layout, site.values)[: len(layout.inputs)]


def _walk_downhill(explorer: EquationUnitSolver, site: TaylorModel) -> TaylorModel | None:
    """None if it does not come to rest."""
    layout, radius, dead_ends = explorer.layout, _FIRST_RADIUS, 0
    if not layout.inputs:
        return site
    merit = _Merit(layout, signal_sizes(layout, site))
    for _ in range(_MOST_STEPS):
        widths = _widths(layout, site)
        step = _best_step(merit, site, radius * widths)
        move = np.r_[step, np.zeros(len(layout.disturbances))]
        length = float(np.abs(step / widths).max())
        promised = merit(site.values) - merit(site.predict(move))
        if promised <= ROUND_OFF or length <= OPTIMUM_ACCURACY:
            # The sizes at the start may be decades off, and the penalty with them.
            sizes = signal_sizes(layout, site)
            if (np.abs(np.log(sizes / merit.sizes)) < np.log(_OTHER_SIZES)).all():
                return site
            merit, radius = _Merit(layout, sizes), max(radius, _LEAST_RADIUS)
            continue
        try:
            values = explorer.move(site, site.position + move)
            quality = (merit(site.values) - merit(values)) / promised
            site = explorer.expand_in_ports(values) if quality >= _ACCEPTED else site
        except UnitError as error:
            dead_ends += 1
            radius = length * max(_SHORT_OF_THE_END * error.reached, _LEAST_RETREAT)
            if dead_ends >= _MOST_DEAD_ENDS or radius < _LEAST_RADIUS:
                raise _ends_downhill(layout, site) from None
            continue
        if quality < _ACCEPTED:
            radius = _SHRINKING * length
        elif quality >= _ACCURATE:
            radius = max(radius, _GROWTH * length)
    return None


def _best_step(merit: _Merit, site: TaylorModel, reach: Array) -> Array:
    """For the quadratic models, within `reach` and the inputs' bounds."""
    layout, count = merit.layout, len(reach)
    columns = np.r_[layout.cost, layout.limit_columns].astype(int)
    factors = np.r_[1.0, layout.limit_signs] / merit.sizes[columns]
    slopes = factors[:, None] * site.slopes[columns, :count] * reach
    bends = factors[:, None, None] * site.curvatures[columns, :count, :count]
    bends *= np.outer(reach, reach)
    values = np.r_[0.0, merit.margins(site.values)]
    swings = np.abs(slopes).sum(axis=1) + np.abs(bends).sum(axis=(1, 2)) / 2
    kept = (values + swings >= 0) & np.r_[True, layout.limit_columns >= count]
    unit = float(positive_or(swings[0] + values.max()))  # so that tolerances shrink with the step
    values, slopes, bends = (part[kept] / unit for part in (values, slopes, bends))

    # The move is in units of the reach.
    move, slacks = ca.SX.sym("move", count), ca.SX.sym("slack", len(values) - 1)
    squares = ca.vec(move @ move.T)
    rows = values + ca.DM(slopes) @ move + ca.DM(bends.reshape(len(values), -1)) @ squares / 2
    cost, margins = ca.vertsplit(rows, [0, 1, len(values)])
    cost += _PENALTY * ca.sum1(slacks)
    functions = Functions(ca.vertcat(move, slacks), cost, margins - slacks)
    inputs, (_, lower, upper) = site.values[:count], box(layout.inputs)
    low, high = np.clip((np.array([lower, upper]) - inputs) / reach, -1, 1)
    start, zero = np.r_[np.zeros(count), np.maximum(values[1:], 0.0)], np.zeros(len(values) - 1)
    x_range = np.r_[low, zero], np.r_[high, zero + np.inf]
    found = ScaledIpopt(functions, start, np.ones(len(start))).solve(
        start, x_range, (zero - np.inf, zero)
    )
    return np.asarray(found.x[:count] * reach)


def _ends_downhill(layout: Layout, site: TaylorModel) -> SolveError:
    place = ", ".join(f"{v.name} = {x:.4g}" for v, x in zip(layout.inputs, site.values))
    return SolveError(
        f"{layout.name!r} has no optimum on the branch of steady states that it was solved on: "
        f"the cost keeps falling until that branch ends, near {place}. Check that the model still "
        "holds there, and keep it away with a constraint or a bound. If you mean another branch, "
        "give a steady state on that one as the guesses."
    )
