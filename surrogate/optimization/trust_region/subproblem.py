"""The flowsheet's own equations, with a local model in place of each rigorous unit.

One program serves every iteration, since the models' coefficients are its parameters. Every row has
slack variables. To optimize they are shut; to restore feasibility their sum is minimized instead of
the objective, which makes that an elastic program (Gill, Murray and Saunders, 2005).
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.algebraic.translation.program import join_ranges
from surrogate.engines.unit_solver import TaylorModel
from surrogate.numerics.active_set import is_significant
from surrogate.numerics.evaluation import evaluate, evaluate_sparse
from surrogate.numerics.nlp.composite import compose
from surrogate.numerics.nlp.ipopt import NLPSolution, ScaledIpopt
from surrogate.numerics.nlp.problem import Functions, Range
from surrogate.numerics.scaling import NOTICEABLE, balancing_changes, largest_terms
from surrogate.optimization.assembly.assembly import Assembly
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.representations import QuadraticRows
from surrogate.optimization.assembly.sensitivities import ActiveConstraint
from surrogate.optimization.trust_region.local_models import (
    MOST_CUTS,
    FixedSetpoints,
    QuadraticModel,
    TrustRegionUnit,
)

# What a slack costs. The flowsheet's equations are the last to give way, and limits the first, so
# that an infeasible flowsheet ends with its recycles closed and the guilty limit broken.
_EQUATION_WEIGHT, _TIE_WEIGHT, LIMIT_WEIGHT = 10.0, 1.0, 0.3
# The pull towards the present point picks the nearest of equally good ones.
_PULL_IF_RESTORING, _PULL_IF_OPTIMIZING = 1e-3, 1e-6

_SPARE_ROWS = 3  # so that a limit which is taken up does not call for a new program
_REACHED = 1e-2  # of a width: a move that ends further from a bound is not held by it
_LEAST_PORT = 0.1  # of the size that a port has inside its unit


@dataclass(frozen=True)
class SubproblemScaling:
    """The sizes, at some point, of the variables, the objective and the flowsheet's own rows.

    `leverage` has, for each variable, the least change of it that any of those would notice.
    """

    x: Array
    cost: float
    rows: Array
    leverage: Array


@dataclass(frozen=True)
class SubproblemData:
    """All that an iteration's subproblems share."""

    x: Array
    parameters: Array
    models: Sequence[QuadraticModel]
    yardsticks: SubproblemScaling


@dataclass(frozen=True)
class SubproblemStep:
    """A subproblem's answer. `slack` is the weighted sum of what the local models still miss.

    The multipliers are those of each model's rows and of its move's bounds, of the flowsheet's own
    rows and of its bounds. They are shares of the objective, for a change of one size.
    """

    found: NLPSolution
    given: Array  # the parameters of the program that was solved
    restoring: bool
    x: Array
    moves: list[Array]
    slack: float
    multipliers: list[Array]
    move_multipliers: list[Array]
    row_multipliers: Array
    bound_multipliers: Array


class Subproblem:
    """The `assembly`, to which the `units` are added as quadratic models.

    A variable that is below its `least_sizes` is a trace, whose relative changes do not matter.
    Only one that `is_chosen`, and follows from no others, is pulled towards its present value. An
    output that happens to be nearly zero would otherwise hold its inputs where they are.
    """

    def __init__(
        self,
        assembly: Assembly,
        units: Sequence[TrustRegionUnit],
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._assembly, self._units, frame = assembly, units, assembly.glass_box
        base = self._base = assembly.program
        self._ports = [unit.places for unit in units]
        self._least_sizes, self._is_chosen = frame.least_sizes(), frame.is_chosen()
        self._options = {"mu_init": 1e-4, "max_iter": 200, **(options or {})}
        self._both = compose(base.x, 0.0, ca.vertcat(base.f, base.g), p=base.p, calls=base.calls)
        self._is_equation = np.equal(*base.g_range)
        self._capacities = [0] * len(units)
        self._nlp: ScaledIpopt | None = None

    # Measuring a point

    def _yardsticks(self, x: Array, parameters: Array, port_sizes: Array) -> SubproblemScaling:
        sizes = np.max([np.abs(x), self._least_sizes, _LEAST_PORT * port_sizes], axis=0)
        jacobian = evaluate_sparse(self._both.jacobian, x, parameters)[1]
        terms = positive_or(largest_terms(jacobian, sizes))
        noticed = NOTICEABLE * balancing_changes(jacobian, terms)
        sizes = positive_or(np.maximum(sizes, noticed))
        return SubproblemScaling(sizes, float(terms[0]), terms[1:], positive_or(noticed, np.inf))

    def cost(self, setting: SubproblemData, x: Array) -> float:
        return float(self._evaluate(setting, x)[0] / setting.yardsticks.cost)

    def misses(self, setting: SubproblemData, x: Array, values: Sequence[Array]) -> Array:
        """By how much each row is off, if the units' signals are `values`."""
        g, everything = self._evaluate(setting, x)[1:], np.r_[x, setting.parameters]
        misses = [np.abs(g - np.clip(g, *self._base.g_range)) / setting.yardsticks.rows]
        for model, places, signals in zip(setting.models, self._ports, values):
            misses.append(model.misses(everything[places], signals))
        return np.nan_to_num(np.concatenate(misses), nan=np.inf)

    def weights(self, setting: SubproblemData) -> Array:
        """In the order of `misses`."""
        weights = [np.where(self._is_equation, _EQUATION_WEIGHT, LIMIT_WEIGHT)]
        for model in setting.models:
            weights += [np.full(model.ties, _TIE_WEIGHT), np.full(len(model.lower), LIMIT_WEIGHT)]
        return np.concatenate(weights)

    def _evaluate(self, setting: SubproblemData, x: Array) -> Array:
        return np.asarray(evaluate(self._both.rows, x[None], setting.parameters[None])[0][0])

    def setting_at(
        self,
        sites: Sequence[TaylorModel],
        x: Array,
        parameters: Array,
        holds: Sequence[FixedSetpoints | None] = (),
    ) -> SubproblemData:
        everything, port_sizes = np.r_[x, parameters], np.zeros(len(x) + len(parameters))
        for unit, site in zip(self._units, sites):
            port_sizes[unit.places] = unit.port_sizes(site)
        yardsticks = self._yardsticks(x, parameters, port_sizes[: len(x)])
        leverage = np.r_[yardsticks.leverage, np.zeros(len(parameters))]
        models = [
            unit.model_at(site, everything[unit.places], leverage[unit.places], held)
            for unit, site, held in itertools.zip_longest(self._units, sites, holds)
        ]
        return SubproblemData(x, parameters, models, yardsticks)

    # Solving

    def restore(self, setting: SubproblemData, *, persist: bool = False) -> SubproblemStep:
        """Return the nearest point at which the local models are violated least.

        It is first sought with the flowsheet's own equations met. Those may have kinks that only a
        slack leads to, such as the least of equal pressures.
        """
        elastic = np.ones(len(self.weights(setting)), dtype=bool)
        if setting.models:
            outside = np.r_[~self._is_equation, elastic[len(self._is_equation) :]]
            step = self._solve(setting, None, outside, restoring=True, persist=False)
            if step.found.ok:
                return step
        return self._solve(setting, None, elastic, restoring=True, persist=persist)

    def optimize(
        self, setting: SubproblemData, start: SubproblemStep | None = None
    ) -> SubproblemStep:
        """Only holds may give way, at a price, so that they can never make this infeasible."""
        elastic = [np.zeros(len(self._is_equation), dtype=bool)]
        for model in setting.models:
            elastic.append(np.arange(len(model.rows)) >= model.ties + len(model.labels))
        return self._solve(setting, start, np.concatenate(elastic), restoring=False, persist=False)

    def _solve(
        self,
        setting: SubproblemData,
        start: SubproblemStep | None,
        elastic: Array,
        *,
        restoring: bool,
        persist: bool,
    ) -> SubproblemStep:
        models, yardsticks = setting.models, setting.yardsticks
        self._make_room(models)
        used = self._used_rows(models)
        weights, slack_limits = np.zeros((2, len(used)))
        weights[used], slack_limits[used] = self.weights(setting), np.where(elastic, np.inf, 0.0)
        one_sided = ~np.isfinite(self._row_ranges(models)[0][: len(used)])
        x_range = join_ranges(
            self._base.x_range,
            *(model.reach for model in models),
            (0 * weights, slack_limits),
            (0 * weights, np.where(one_sided, 0.0, slack_limits)),
        )
        moves = start.moves if start else [np.zeros(len(model.widths)) for model in models]
        guess = np.concatenate([start.x if start else setting.x, *moves, 0 * weights, 0 * weights])
        sizes = np.r_[yardsticks.x, np.ones(len(guess) - len(yardsticks.x))]
        pull = _PULL_IF_RESTORING if restoring else _PULL_IF_OPTIMIZING
        parameters = np.concatenate([
            setting.parameters,
            *(_coefficients(model, room) for model, room in zip(models, self._capacities)),
            [0.0 if restoring else 1 / yardsticks.cost, pull],
            setting.x,
            yardsticks.x,
            yardsticks.rows,
            weights,
            *map(_cut_directions, models),
        ])  # fmt: skip
        guess = np.clip(guess, *x_range)
        if self._nlp is None:
            self._nlp = ScaledIpopt(
                self._functions(models), guess, sizes, parameters, self._options
            )
        found = self._nlp.solve(
            guess, x_range, self._row_ranges(models), parameters, sizes=sizes, persist=persist
        )
        return self._step(found, setting, weights, parameters, restoring=restoring)

    def parameter_slopes(self, setting: SubproblemData, step: SubproblemStep) -> Array:
        """Return the Lagrangian's gradient in the glass box's parameters, as one row."""
        assert self._nlp is not None
        found, sensitivity = step.found, self._nlp.functions.sensitivity
        (slopes,) = evaluate(sensitivity, found.x[None], step.given[None], found.multipliers[None])
        return np.asarray(setting.yardsticks.cost * slopes[:, : len(setting.parameters)])

    def active_constraints(
        self, frame: GlassBoxNLP, setting: SubproblemData, step: SubproblemStep
    ) -> list[ActiveConstraint]:
        """Return those of a step, with scaled multipliers. A trust region is no constraint."""
        size = len(setting.x)
        multipliers = np.r_[step.bound_multipliers, step.row_multipliers]
        # A variable that stays just inside its bound has a multiplier from the barrier alone.
        is_inequality = np.r_[step.found.pressure_x[:size] != 0, ~self._is_equation]
        if step.restoring:  # whose point need not pass the KKT check that would tell
            is_inequality[:size] = True
        scales, active = np.r_[setting.yardsticks.x, setting.yardsticks.rows], []
        for index in np.flatnonzero(is_inequality & is_significant(multipliers)).tolist():
            row = self._assembly.row_at(frame, index, int(np.sign(multipliers[index])))
            active.append((row.identifier, multipliers[index], scales[index] * row.scale))
        for k, (unit, model) in enumerate(zip(self._units, setting.models)):
            active += zip(
                model.labels, step.multipliers[k][model.ties :], model.sizes[model.ties :]
            )
            for axis, multiplier in enumerate(step.move_multipliers[k].tolist()):
                end = int(multiplier > 0)
                if multiplier and model.reach[end][axis] == model.physical[end][axis]:
                    bound = unit.bound_id(model.site.coordinates[axis], 2 * end - 1)
                    active.append((bound, multiplier, model.widths[axis]))
        return [
            ActiveConstraint(identifier, np.abs([multiplier]), float(scale))
            for identifier, multiplier, scale in active
            if is_significant(multiplier)
        ]

    def _step(
        self,
        found: NLPSolution,
        setting: SubproblemData,
        weights: Array,
        given: Array,
        *,
        restoring: bool,
    ) -> SubproblemStep:
        models, yardsticks = setting.models, setting.yardsticks
        ends = np.cumsum([len(setting.x), *(len(model.widths) for model in models)])
        x, *moves, slacks = np.split(found.x, ends)
        of_bounds, *of_moves, _ = np.split(found.bound_multipliers, ends)
        rooms = (model.ties + room for model, room in zip(models, self._capacities))
        of_rows, *of_models, _ = np.split(
            found.multipliers, np.cumsum([len(yardsticks.rows), *rooms])
        )
        return SubproblemStep(
            found=found,
            given=given,
            restoring=restoring,
            x=x,
            moves=moves,
            slack=float(np.tile(weights, 2) @ slacks),
            multipliers=[part[: len(model.rows)] for part, model in zip(of_models, models)],
            move_multipliers=list(map(_without_idle_bounds, of_moves, moves, models)),
            row_multipliers=of_rows * yardsticks.rows,
            bound_multipliers=of_bounds * yardsticks.x,
        )

    # The program. Its rows are the base's, then each unit's ties and spare rows, then the cuts.

    def _make_room(self, models: Sequence[QuadraticModel]) -> None:
        for k, model in enumerate(models):
            if len(model.lower) > self._capacities[k]:
                self._capacities[k], self._nlp = len(model.lower) + _SPARE_ROWS, None

    def _used_rows(self, models: Sequence[QuadraticModel]) -> Array:
        used = [np.ones(len(self._is_equation), dtype=bool)]
        for model, room in zip(models, self._capacities):
            used.append(np.arange(model.ties + room) < len(model.rows))
        return np.concatenate(used)

    def _row_ranges(self, models: Sequence[QuadraticModel]) -> Range:
        ranges = [self._base.g_range]
        for model, room in zip(models, self._capacities):
            zeros, spare = np.zeros(model.ties), np.full(room - len(model.lower), np.inf)
            ranges += [(zeros, zeros), (model.lower, model.upper), (-spare, spare)]
        for model in models:
            distances = np.r_[model.cuts[:, -1], np.full(MOST_CUTS - len(model.cuts), np.inf)]
            ranges.append((np.full(MOST_CUTS, -np.inf), distances))
        return join_ranges(*ranges)

    def _functions(self, models: Sequence[QuadraticModel]) -> Functions:
        base, counts = self._base, [len(model.widths) for model in models]
        quadratics = map(QuadraticRows, counts, self._capacities)
        whole = self._assembly.with_units(
            {unit.member: rows for unit, rows in zip(self._units, quadratics)}
        ).program
        _, *moves = ca.vertsplit(whole.x, np.cumsum([0, base.x.numel(), *counts]).tolist())
        directions = [ca.SX.sym("direction", count, MOST_CUTS) for count in counts]
        cuts, g = [ca.densify(way.T @ move) for way, move in zip(directions, moves)], whole.g
        above, below = ca.SX.sym("above", g.numel()), ca.SX.sym("below", g.numel())
        weights, row_sizes = ca.SX.sym("weight", g.numel()), ca.SX.sym("row", base.g.numel())
        centre, sizes = ca.SX.sym("centre", base.x.numel()), ca.SX.sym("size", base.x.numel())
        share, pull = ca.SX.sym("share"), ca.SX.sym("pull")
        slack_sizes = ca.vertcat(row_sizes, ca.DM.ones(g.numel() - base.g.numel()))
        shifts = ((base.x - centre) / sizes)[np.flatnonzero(self._is_chosen).tolist(), 0]
        distance = ca.sumsqr(ca.vertcat(shifts, *moves))
        return compose(
            ca.vertcat(whole.x, above, below),
            share * base.f + ca.dot(weights, above + below) + pull * distance,
            ca.vertcat(g - slack_sizes * (above - below), *cuts),
            p=ca.vertcat(
                whole.p, share, pull, centre, sizes, row_sizes, weights, *map(ca.vec, directions)
            ),
            calls=base.calls,
        )


def _without_idle_bounds(multipliers: Array, move: Array, model: QuadraticModel) -> Array:
    """Ipopt's barrier leaves a little on the bounds that a move does not reach."""
    ends = np.where(multipliers > 0, model.reach[1], model.reach[0])
    return np.where(np.abs(move - ends) <= _REACHED, multipliers, 0.0)


def _cut_directions(model: QuadraticModel) -> Array:
    return np.pad(model.cuts[:, :-1], [(0, MOST_CUTS - len(model.cuts)), (0, 0)]).ravel()


def _coefficients(model: QuadraticModel, spare: int) -> Array:
    """Return the parameters of the model's `QuadraticRows`."""
    values, slopes, curvatures = model.coefficients()
    first, second = np.triu_indices(len(model.widths))
    products = curvatures[:, first, second] * np.where(first == second, 0.5, 1.0)
    table = np.pad(np.c_[values, slopes, products], [(0, spare - len(model.lower)), (0, 0)])
    return np.r_[model.sizes[: model.ties], table.ravel()]
