"""The trust-region subproblem: the glass box with a quadratic model of each rigorous unit.

One program serves every iteration, since the models' coefficients are its parameters. Every row has
slack variables, which are fixed at zero to optimize. To restore feasibility their sum is minimized
instead of the objective, which makes it an elastic program (Gill, Murray and Saunders, 2005).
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
from surrogate.numerics.nlp.problem import NLPFunctions, Range
from surrogate.numerics.scaling import TERM_FRACTION, balancing_changes, largest_terms
from surrogate.optimization.assembly.assembly import Assembly
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.representations import QuadraticRows
from surrogate.optimization.assembly.sensitivities import ActiveConstraint
from surrogate.optimization.trust_region.local_models import (
    MAX_CUTS,
    FixedSetpoints,
    QuadraticModel,
    UnitTrustRegion,
)

# The slacks' weights. Limits are relaxed first and the flowsheet's equations last, so that an
# infeasible flowsheet ends with its recycles closed and the responsible limit violated.
_EQUATION_WEIGHT, _LINK_WEIGHT, LIMIT_WEIGHT = 10.0, 1.0, 0.3
# The proximal term's weights. It picks the nearest of equally good points.
_PROXIMAL_IF_RESTORING, _PROXIMAL_IF_OPTIMIZING = 1e-3, 1e-6

_SPARE_ROWS = 3  # so that a newly included limit does not call for a new program
_ACTIVE_DISTANCE = 1e-2  # of a step scale: a bound that is further from the step is inactive
_MIN_PORT_FRACTION = 0.1  # of the scale that a port has inside its unit


@dataclass(frozen=True)
class SubproblemScaling:
    """The scales of the variables, the objective and the flowsheet's own rows at one point.

    `resolution` has each variable's smallest change that affects the objective or a row.
    """

    x: Array
    objective: float
    rows: Array
    resolution: Array


@dataclass(frozen=True)
class SubproblemData:
    """The point, the local models and the scaling that an iteration's subproblems share."""

    x: Array
    parameters: Array
    models: Sequence[QuadraticModel]
    scaling: SubproblemScaling


@dataclass(frozen=True)
class SubproblemStep:
    """A subproblem's solution. `slack` is the weighted sum of the local models' residuals.

    The multipliers are those of each model's rows, of its step's bounds, of the flowsheet's own
    rows, and of its bounds. All are scaled: a fraction of the objective for a change of one scale.
    """

    solution: NLPSolution
    given: Array  # the parameters of the program that was solved
    restoring: bool
    x: Array
    unit_steps: list[Array]
    slack: float
    multipliers: list[Array]
    step_multipliers: list[Array]
    row_multipliers: Array
    bound_multipliers: Array


class Subproblem:
    """The elastic program of an `assembly` and a quadratic model in each of the `regions`.

    A variable below its minimum scale is a trace, whose relative changes do not matter. The
    proximal term acts only on the independent variables. An output that happens to be nearly zero
    would otherwise keep its inputs from changing.
    """

    def __init__(
        self,
        assembly: Assembly,
        regions: Sequence[UnitTrustRegion],
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._assembly, self._regions, glass_box = assembly, regions, assembly.glass_box
        base = self._base = assembly.program
        self._ports = [region.port_indices for region in regions]
        self._min_scales, self._is_independent = glass_box.min_scales(), glass_box.is_independent()
        self._options = {"mu_init": 1e-4, "max_iter": 200, **(options or {})}
        self._both = compose(base.x, 0.0, ca.vertcat(base.f, base.g), p=base.p, calls=base.calls)
        self._is_equation = np.equal(*base.g_range)
        self._capacities = [0] * len(regions)
        self._nlp: ScaledIpopt | None = None

    # Scaling and residuals

    def _scaling(self, x: Array, parameters: Array, port_scales: Array) -> SubproblemScaling:
        scales = np.max([np.abs(x), self._min_scales, _MIN_PORT_FRACTION * port_scales], axis=0)
        jacobian = evaluate_sparse(self._both.jacobian, x, parameters)[1]
        terms = positive_or(largest_terms(jacobian, scales))
        resolved = TERM_FRACTION * balancing_changes(jacobian, terms)
        scales = positive_or(np.maximum(scales, resolved))
        return SubproblemScaling(scales, float(terms[0]), terms[1:], positive_or(resolved, np.inf))

    def cost(self, data: SubproblemData, x: Array) -> float:
        """Return the scaled objective at x, as it is minimized."""
        return float(self._evaluate(data, x)[0] / data.scaling.objective)

    def residuals(self, data: SubproblemData, x: Array, values: Sequence[Array]) -> Array:
        """Return each row's scaled residual at x, if the units' signals are `values`."""
        g, everything = self._evaluate(data, x)[1:], np.r_[x, data.parameters]
        residuals = [np.abs(g - np.clip(g, *self._base.g_range)) / data.scaling.rows]
        for model, indices, signals in zip(data.models, self._ports, values):
            residuals.append(model.residuals(everything[indices], signals))
        return np.nan_to_num(np.concatenate(residuals), nan=np.inf)

    def weights(self, data: SubproblemData) -> Array:
        """Return the slacks' weights, in the order of `residuals`."""
        weights = [np.where(self._is_equation, _EQUATION_WEIGHT, LIMIT_WEIGHT)]
        for model in data.models:
            weights += [
                np.full(model.link_count, _LINK_WEIGHT),
                np.full(len(model.lower), LIMIT_WEIGHT),
            ]
        return np.concatenate(weights)

    def _evaluate(self, data: SubproblemData, x: Array) -> Array:
        return np.asarray(evaluate(self._both.rows, x[None], data.parameters[None])[0][0])

    def data_at(
        self,
        taylor_models: Sequence[TaylorModel],
        x: Array,
        parameters: Array,
        setpoints: Sequence[FixedSetpoints | None] = (),
    ) -> SubproblemData:
        """Return the scaling and the quadratic models at x."""
        everything, port_scales = np.r_[x, parameters], np.zeros(len(x) + len(parameters))
        for region, taylor in zip(self._regions, taylor_models):
            port_scales[region.port_indices] = region.port_scales(taylor)
        scaling = self._scaling(x, parameters, port_scales[: len(x)])
        resolution = np.r_[scaling.resolution, np.zeros(len(parameters))]
        models = [
            region.model_at(
                taylor, everything[region.port_indices], resolution[region.port_indices], fixed
            )
            for region, taylor, fixed in itertools.zip_longest(
                self._regions, taylor_models, setpoints
            )
        ]
        return SubproblemData(x, parameters, models, scaling)

    # Solving

    def restore(self, data: SubproblemData, *, persist: bool = False) -> SubproblemStep:
        """Return the nearest point at which the local models are violated least.

        It is first sought with the flowsheet's own equations met. Those may have kinks that only a
        slack leads to, such as the least of equal pressures.
        """
        elastic = np.ones(len(self.weights(data)), dtype=bool)
        if data.models:
            outside = np.r_[~self._is_equation, elastic[len(self._is_equation) :]]
            step = self._solve(data, None, outside, restoring=True, persist=False)
            if step.solution.ok:
                return step
        return self._solve(data, None, elastic, restoring=True, persist=persist)

    def optimize(self, data: SubproblemData, start: SubproblemStep | None = None) -> SubproblemStep:
        """Minimize the objective on the local models.

        Only fixed setpoints are elastic, so that they can never make the subproblem infeasible.
        """
        elastic = [np.zeros(len(self._is_equation), dtype=bool)]
        for model in data.models:
            elastic.append(np.arange(len(model.rows)) >= model.link_count + len(model.labels))
        return self._solve(data, start, np.concatenate(elastic), restoring=False, persist=False)

    def _solve(
        self,
        data: SubproblemData,
        start: SubproblemStep | None,
        elastic: Array,
        *,
        restoring: bool,
        persist: bool,
    ) -> SubproblemStep:
        models, scaling = data.models, data.scaling
        self._reserve_rows(models)
        used = self._used_rows(models)
        weights, slack_limits = np.zeros((2, len(used)))
        weights[used], slack_limits[used] = self.weights(data), np.where(elastic, np.inf, 0.0)
        one_sided = ~np.isfinite(self._row_ranges(models)[0][: len(used)])
        x_range = join_ranges(
            self._base.x_range,
            *(model.step_bounds for model in models),
            (0 * weights, slack_limits),
            (0 * weights, np.where(one_sided, 0.0, slack_limits)),
        )
        unit_steps = (
            start.unit_steps if start else [np.zeros(len(model.step_scales)) for model in models]
        )
        guess = np.concatenate(
            [start.x if start else data.x, *unit_steps, 0 * weights, 0 * weights]
        )
        scales = np.r_[scaling.x, np.ones(len(guess) - len(scaling.x))]
        proximal_weight = _PROXIMAL_IF_RESTORING if restoring else _PROXIMAL_IF_OPTIMIZING
        parameters = np.concatenate([
            data.parameters,
            *(_coefficients(model, capacity) for model, capacity in zip(models, self._capacities)),
            [0.0 if restoring else 1 / scaling.objective, proximal_weight],
            data.x,
            scaling.x,
            scaling.rows,
            weights,
            *map(_cut_directions, models),
        ])  # fmt: skip
        guess = np.clip(guess, *x_range)
        if self._nlp is None:
            self._nlp = ScaledIpopt(
                self._functions(models), guess, scales, parameters, self._options
            )
        solution = self._nlp.solve(
            guess, x_range, self._row_ranges(models), parameters, x_scales=scales, retry=persist
        )
        return self._step(solution, data, weights, parameters, restoring=restoring)

    def parameter_gradient(self, data: SubproblemData, step: SubproblemStep) -> Array:
        """Return the Lagrangian's gradient in the glass box's parameters, as one row."""
        assert self._nlp is not None
        solution, sensitivity = step.solution, self._nlp.functions.parameter_gradient
        (gradients,) = evaluate(
            sensitivity, solution.x[None], step.given[None], solution.multipliers[None]
        )
        return np.asarray(data.scaling.objective * gradients[:, : len(data.parameters)])

    def active_constraints(
        self, glass_box: GlassBoxNLP, data: SubproblemData, step: SubproblemStep
    ) -> list[ActiveConstraint]:
        """Return a step's active constraints with scaled multipliers, less the trust regions."""
        size = len(data.x)
        multipliers = np.r_[step.bound_multipliers, step.row_multipliers]
        # A variable that stays just inside its bound has a multiplier from the barrier alone.
        is_priced = np.r_[step.solution.scaled_bound_multipliers[:size] != 0, ~self._is_equation]
        is_priced[size + self._assembly.specifications] = True
        if step.restoring:  # whose point need not pass the KKT check that would tell
            is_priced[:size] = True
        row_and_x_scales, active, signed = np.r_[data.scaling.x, data.scaling.rows], [], set()
        for index in np.flatnonzero(is_priced & is_significant(multipliers)).tolist():
            row = self._assembly.row_at(glass_box, index, int(np.sign(multipliers[index])))
            active.append((row.identifier, multipliers[index], row_and_x_scales[index] * row.scale))
            if row.is_specification and not step.restoring:
                signed.add(row.identifier)
        for k, (region, model) in enumerate(zip(self._regions, data.models)):
            active += zip(
                model.labels,
                step.multipliers[k][model.link_count :],
                model.scales[model.link_count :],
            )
            for axis, multiplier in enumerate(step.step_multipliers[k].tolist()):
                end = int(multiplier > 0)
                if multiplier and model.step_bounds[end][axis] == model.physical_bounds[end][axis]:
                    bound = region.bound_id(model.taylor.coordinates[axis], 2 * end - 1)
                    active.append((bound, multiplier, model.step_scales[axis]))
        return [
            ActiveConstraint(
                identifier,
                np.array([multiplier if identifier in signed else abs(multiplier)]),
                float(scale),
            )
            for identifier, multiplier, scale in active
            if is_significant(multiplier)
        ]

    def _step(
        self,
        solution: NLPSolution,
        data: SubproblemData,
        weights: Array,
        given: Array,
        *,
        restoring: bool,
    ) -> SubproblemStep:
        models, scaling = data.models, data.scaling
        ends = np.cumsum([len(data.x), *(len(model.step_scales) for model in models)])
        x, *unit_steps, slacks = np.split(solution.x, ends)
        of_bounds, *of_steps, _ = np.split(solution.bound_multipliers, ends)
        row_counts = (
            model.link_count + capacity for model, capacity in zip(models, self._capacities)
        )
        of_rows, *of_models, _ = np.split(
            solution.multipliers, np.cumsum([len(scaling.rows), *row_counts])
        )
        return SubproblemStep(
            solution=solution,
            given=given,
            restoring=restoring,
            x=x,
            unit_steps=unit_steps,
            slack=float(np.tile(weights, 2) @ slacks),
            multipliers=[part[: len(model.rows)] for part, model in zip(of_models, models)],
            step_multipliers=list(map(_drop_inactive_multipliers, of_steps, unit_steps, models)),
            row_multipliers=of_rows * scaling.rows,
            bound_multipliers=of_bounds * scaling.x,
        )

    # The program. Its rows are the base's, then each unit's links and spare rows, then the cuts.

    def _reserve_rows(self, models: Sequence[QuadraticModel]) -> None:
        for k, model in enumerate(models):
            if len(model.lower) > self._capacities[k]:
                self._capacities[k], self._nlp = len(model.lower) + _SPARE_ROWS, None

    def _used_rows(self, models: Sequence[QuadraticModel]) -> Array:
        used = [np.ones(len(self._is_equation), dtype=bool)]
        for model, capacity in zip(models, self._capacities):
            used.append(np.arange(model.link_count + capacity) < len(model.rows))
        return np.concatenate(used)

    def _row_ranges(self, models: Sequence[QuadraticModel]) -> Range:
        ranges = [self._base.g_range]
        for model, capacity in zip(models, self._capacities):
            zeros, spare = np.zeros(model.link_count), np.full(capacity - len(model.lower), np.inf)
            ranges += [(zeros, zeros), (model.lower, model.upper), (-spare, spare)]
        for model in models:
            distances = np.r_[model.cuts[:, -1], np.full(MAX_CUTS - len(model.cuts), np.inf)]
            ranges.append((np.full(MAX_CUTS, -np.inf), distances))
        return join_ranges(*ranges)

    def _functions(self, models: Sequence[QuadraticModel]) -> NLPFunctions:
        base, counts = self._base, [len(model.step_scales) for model in models]
        quadratics = map(QuadraticRows, counts, self._capacities)
        whole = self._assembly.with_units(
            {region.unit: rows for region, rows in zip(self._regions, quadratics)}
        ).program
        _, *unit_steps = ca.vertsplit(whole.x, np.cumsum([0, base.x.numel(), *counts]).tolist())
        directions = [ca.SX.sym("direction", count, MAX_CUTS) for count in counts]
        cuts, g = (
            [
                ca.densify(direction.T @ unit_step)
                for direction, unit_step in zip(directions, unit_steps)
            ],
            whole.g,
        )
        above, below = ca.SX.sym("above", g.numel()), ca.SX.sym("below", g.numel())
        weights, row_scales = ca.SX.sym("weight", g.numel()), ca.SX.sym("row", base.g.numel())
        centre, scales = ca.SX.sym("centre", base.x.numel()), ca.SX.sym("scale", base.x.numel())
        objective_weight, proximal_weight = ca.SX.sym("objective"), ca.SX.sym("proximal")
        slack_scales = ca.vertcat(row_scales, ca.DM.ones(g.numel() - base.g.numel()))
        shifts = ((base.x - centre) / scales)[np.flatnonzero(self._is_independent).tolist(), 0]
        distance = ca.sumsqr(ca.vertcat(shifts, *unit_steps))
        return compose(
            ca.vertcat(whole.x, above, below),
            objective_weight * base.f + ca.dot(weights, above + below) + proximal_weight * distance,
            ca.vertcat(g - slack_scales * (above - below), *cuts),
            p=ca.vertcat(
                whole.p,
                objective_weight,
                proximal_weight,
                centre,
                scales,
                row_scales,
                weights,
                *map(ca.vec, directions),
            ),
            calls=base.calls,
        )


def _drop_inactive_multipliers(
    multipliers: Array, unit_step: Array, model: QuadraticModel
) -> Array:
    """Zero the small multipliers that Ipopt's barrier leaves on a step's inactive bounds."""
    ends = np.where(multipliers > 0, model.step_bounds[1], model.step_bounds[0])
    return np.where(np.abs(unit_step - ends) <= _ACTIVE_DISTANCE, multipliers, 0.0)


def _cut_directions(model: QuadraticModel) -> Array:
    return np.pad(model.cuts[:, :-1], [(0, MAX_CUTS - len(model.cuts)), (0, 0)]).ravel()


def _coefficients(model: QuadraticModel, spare: int) -> Array:
    """Return the parameters of the model's `QuadraticRows`."""
    values, gradients, hessians = model.coefficients()
    first, second = np.triu_indices(len(model.step_scales))
    products = hessians[:, first, second] * np.where(first == second, 0.5, 1.0)
    table = np.pad(np.c_[values, gradients, products], [(0, spare - len(model.lower)), (0, 0)])
    return np.r_[model.scales[: model.link_count], table.ravel()]
