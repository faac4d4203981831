"""Gaussian-process modifiers: the posterior of the plant's cost and of each constraint.

The processes are the modifiers of del Rio Chanona and others (2021), "Real-time optimization meets
Bayesian optimization and derivative-free optimization". They are fitted to the differences between
plant and model at all recent visits, so noise averages out and curvature is corrected too.
"""

import copy
from collections.abc import Callable

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.errors import SolveError
from surrogate.numerics.gaussian_process.regression import GaussianProcess, fit_gaussian_process
from surrogate.rto.context import RTOContext
from surrogate.rto.gaussian_process.hessian_mismatch import VagueQuadraticPrior, rescale_model_cost
from surrogate.rto.gaussian_process.hyperparameters import (
    KERNEL,
    ChangePoint,
    HyperparameterPosterior,
    KernelSpectra,
)
from surrogate.rto.modified_problem import FEASIBILITY_TOLERANCE, Function

_MAX_VISITS = 80  # the latest, which bounds the work of a step
_OUTLIER_FACTOR = 5.0  # times the cost: such an increase hides the changes near the setpoint
_FAR_DISTANCE = 0.3  # in input scales
_DIFFERENCE_STEP = 1e-3  # in input scales
_FEASIBILITY_BACK_OFF = 0.25  # standard deviations, for a visit to become the setpoint

# A subproblem's objective and constraints, from points and the means and standard deviations there.
Acquisition = Callable[[Array, Array, Array], Array]


class PlantPosterior:
    """The model plus a Gaussian process of the plant-model mismatch, for each output.

    The training set is the visits `indices`, at `points` and with the readings `values`. `noise` is
    the standard deviation of each output's readings. `output_scales` are those of the context,
    except that the cost's may be rescaled to the visits.
    """

    def __init__(self, context: RTOContext) -> None:
        self._context = context
        memory, problem = context.memory, context.problem
        self._input_scales = context.scaling.input_scales
        first = max(memory.watch.since, len(memory.visits) - _MAX_VISITS)
        assert memory.current is not None
        candidates = sorted({memory.current, *range(first, len(memory.visits))})
        modelled = {k: problem.values_at_visit(memory.visits[k].u) for k in candidates}
        self.indices = [
            k for k in candidates if memory.visits[k].values and np.isfinite(modelled[k]).all()
        ]
        if memory.current not in self.indices:
            raise SolveError(f"{problem.layout.name!r} cannot be solved at the setpoint")
        self.indices = _without_outliers(context, self.indices)
        self.points = np.array([memory.visits[k].u for k in self.indices])
        self.values = np.array([memory.visits[k].values for k in self.indices])
        modelled_values = np.array([modelled[k] for k in self.indices])
        self.output_scales = context.scaling.output_scales.copy()
        self._weights = np.ones(len(self.output_scales))
        self._weights[0], self.output_scales[0] = rescale_model_cost(
            self.points / self._input_scales,
            modelled_values[:, 0],
            self.values[:, 0],
            self.output_scales[0],
        )
        self._modelled = self._weights * modelled_values
        self._mismatch = (self.values - self._modelled) / self.output_scales

        spectra = KernelSpectra(self.points / self._input_scales)
        given = context.settings.noise_levels(list(problem.layout.constraints))
        self._hyperposteriors = [
            HyperparameterPosterior(
                spectra, mismatch - mismatch[-1], None if noise is None else noise / scale
            )
            for mismatch, noise, scale in zip(self._mismatch.T, given, self.output_scales)
        ]
        self._hyperparameters = [
            hyperposterior.hyperparameters() for hyperposterior in self._hyperposteriors
        ]
        self._vague_quadratic: VagueQuadraticPrior | None = None
        self.noise = self.output_scales * [
            hyperparameters.noise for hyperparameters in self._hyperparameters
        ]

    @cached_property
    def _processes(self) -> list[GaussianProcess]:
        x = self.points / self._input_scales
        return [
            fit_gaussian_process(
                x, mismatch, kernel=KERNEL, scales=np.ones(1), start=hyperparameters, optimize=False
            )
            for mismatch, hyperparameters in zip(self._mismatch.T, self._hyperparameters)
        ]

    def with_vague_quadratic(self) -> "PlantPosterior":
        """Return a copy in which only the visits determine the cost's gradient and Hessian."""
        quadratic = VagueQuadraticPrior(self._processes[0], self._context.u / self._input_scales)
        other = copy.copy(self)
        other._vague_quadratic = quadratic
        return other

    def change_point(self) -> ChangePoint:
        """Return the likeliest jump in any output, with `first` as an index into all visits."""
        log_odds, index = max(
            hyperposterior.change_point() for hyperposterior in self._hyperposteriors
        )
        return ChangePoint(log_odds, self.indices[index])

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Return means and standard deviations as (points, outputs). Means are NaN at failures.

        The cost's standard deviation is that of its difference from the cost at the setpoint, since
        steps are chosen by that difference.
        """
        mismatch, deviations = self._correction(points)
        return self._weights * self._context.problem.values(points) + mismatch, deviations

    def at_visits(self) -> tuple[Array, Array]:
        """Return the means and standard deviations at the training points."""
        mismatch, deviations = self._correction(self.points)
        return self._modelled + mismatch, deviations

    def at_setpoint(self) -> tuple[Array, Array]:
        """Return the means and standard deviations at the setpoint."""
        mismatch, deviations = self._correction(self._context.u[None])
        modelled = self._weights * self._context.problem.values_at_visit(self._context.setpoint.u)
        return modelled + mismatch[0], deviations[0]

    def acquisition_function(self, acquisition: Acquisition) -> Function:
        """Return a function of u that gives `acquisition` and its central-difference Jacobian."""
        steps = _DIFFERENCE_STEP * self._input_scales
        stencil = np.vstack([np.zeros(len(steps)), np.diag(steps), -np.diag(steps)])

        def evaluate(u: Array) -> tuple[Array, Array]:
            values, jacobian = self._context.problem(u)
            mismatch, deviations = self._correction(u + stencil)
            outputs = acquisition(
                u + stencil, self._weights * (values + stencil @ jacobian.T) + mismatch, deviations
            )
            forward, backward = np.split(outputs[1:], 2)
            return outputs[0], (forward - backward).T / (2 * steps)

        return evaluate

    def violations(self, constraints: Array) -> Array:
        """Return the largest scaled violation in each row of constraint values, or zero."""
        worst = (constraints / self.output_scales[1:]).max(axis=-1, initial=0.0)
        return np.where(worst > FEASIBILITY_TOLERANCE, worst, 0.0)

    def best_visit(self) -> int:
        """Return the index of the cheapest probably feasible visit, or of the least infeasible."""
        means, deviations = self.at_visits()
        violations = self.violations(means[:, 1:] + _FEASIBILITY_BACK_OFF * deviations[:, 1:])
        best = self.points[np.lexsort((means[:, 0], violations))[0]]
        return max(k for k, point in zip(self.indices, self.points) if (point == best).all())

    def _correction(self, points: Array) -> tuple[Array, Array]:
        x = points / self._input_scales
        cost, *constraints = self._processes
        joint = cost.covariance(np.vstack([x, self._context.u / self._input_scales]))
        difference_variance = joint.diagonal()[:-1] - 2 * joint[-1, :-1] + joint[-1, -1]
        variances = [
            np.maximum(difference_variance, 0),
            *(process.variance(x) for process in constraints),
        ]
        means = [process.mean(x) for process in self._processes]
        if self._vague_quadratic:
            shift, added_variance = self._vague_quadratic(x)
            means[0], variances[0] = means[0] + shift, variances[0] + added_variance
        return np.transpose(means) * self.output_scales, np.sqrt(variances).T * self.output_scales


def _without_outliers(context: RTOContext, indices: list[int]) -> list[int]:
    """Drop the visits of extremely high cost, if they are distant or enough others remain."""
    assert context.setpoint.values is not None
    cost, count = context.setpoint.values[0], len(context.u)
    visits = [context.memory.visits[k] for k in indices]
    increases = np.array([visit.values for visit in visits])[:, 0] - cost
    is_outlier = np.array([context.distance(visit.u) > _FAR_DISTANCE for visit in visits])
    distinct = np.unique(increases)
    enough = (count + 1) * (count + 2) // 2 + count  # a quadratic's terms, and some more
    if len(distinct) > enough:
        is_outlier |= increases > _OUTLIER_FACTOR * (distinct[enough] - distinct[0])
    is_outlier &= increases > _OUTLIER_FACTOR * abs(cost)
    # The latest visit stays, since it may be the first sign of a change in the plant.
    return [k for k, outlier in zip(indices, is_outlier) if not outlier or k == indices[-1]]
