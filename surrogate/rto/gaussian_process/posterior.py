"""The plant as the model plus a Gaussian process, for the cost and for each constraint.

The processes are the modifiers of del Rio Chanona and others (2021), "Real-time optimization meets
Bayesian optimization and derivative-free optimization". They are fitted to the differences between
plant and model at all recent visits, so noise averages out and curvature is corrected too.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.numerics.gaussian_process.regression import GaussianProcess, fit_process
from surrogate.rto.context import Search
from surrogate.rto.gaussian_process.hessian_mismatch import OpenQuadratic, weigh_model
from surrogate.rto.gaussian_process.hyperparameters import KERNEL, Change, Evidence, Spectra
from surrogate.rto.modified_problem import Function

_MOST_VISITS = 80  # the latest, which bounds the work of a step
_OUTRAGEOUS = 5.0  # times the cost: such a rise drowns out what matters near the setpoint
_FAR = 0.3  # spans
_DIFFERENCE = 1e-3  # spans
_ROUND_OFF = 1e-5  # of a constraint's size: so much counts as on its limit
_FEASIBLE = 0.25  # standard deviations inside each limit, for a visit to become the setpoint

# The rows of a problem to solve, from points and from the means and deviations at them.
Rows = Callable[[Array, Array, Array], Array]


class Belief:
    """`indices` are the visits that it rests on, at `points` and with the readings `values`."""

    def __init__(self, search: Search) -> None:
        self._search = search
        memory, problem = search.memory, search.problem
        self._spans = search.scales.spans
        first = max(memory.watch.since, len(memory.visits) - _MOST_VISITS)
        assert memory.current is not None
        wanted = sorted({memory.current, *range(first, len(memory.visits))})
        modelled = {k: problem.at_visit(memory.visits[k].u) for k in wanted}
        self.indices = [
            k for k in wanted if memory.visits[k].values and np.isfinite(modelled[k]).all()
        ]
        if memory.current not in self.indices:
            raise SolveError(f"{problem.layout.name!r} cannot be solved at the setpoint")
        self.indices = _relevant(search, self.indices)
        self.points = np.array([memory.visits[k].u for k in self.indices])
        self.values = np.array([memory.visits[k].values for k in self.indices])
        modelled_values = np.array([modelled[k] for k in self.indices])
        self.sizes = search.scales.sizes.copy()
        self._weights = np.ones(len(self.sizes))
        self._weights[0], self.sizes[0] = weigh_model(
            self.points / self._spans, modelled_values[:, 0], self.values[:, 0], self.sizes[0]
        )
        self._modelled = self._weights * modelled_values
        self._gaps = (self.values - self._modelled) / self.sizes

        spectra = Spectra(self.points / self._spans)
        given = search.settings.noise_levels(list(problem.layout.constraints))
        self._evidence = [
            Evidence(spectra, gaps - gaps[-1], None if noise is None else noise / size)
            for gaps, noise, size in zip(self._gaps.T, given, self.sizes)
        ]
        self._hyperparameters = [evidence.hyperparameters() for evidence in self._evidence]
        self._open: OpenQuadratic | None = None
        self.noise = self.sizes * [found.noise for found in self._hyperparameters]

    @cached_property
    def _processes(self) -> list[GaussianProcess]:
        x = self.points / self._spans
        return [
            fit_process(x, gaps, kernel=KERNEL, scales=np.ones(1), start=found, optimize=False)
            for gaps, found in zip(self._gaps.T, self._hyperparameters)
        ]

    def sceptical(self) -> "Belief":
        """The same, but with only the visits to say how the cost slopes and curves."""
        quadratic = OpenQuadratic(self._processes[0], self._search.u / self._spans)
        other = copy.copy(self)
        other._open = quadratic
        return other

    def change(self) -> Change:
        """The likeliest jump in any output. `first` is the index of the first visit after it."""
        log_odds, place = max(evidence.change() for evidence in self._evidence)
        return Change(log_odds, self.indices[place])

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The means and standard deviations, as (points, outputs). NaN where the model fails.

        The cost's deviation is that of its difference from the setpoint's, which is what decides.
        """
        gaps, deviations = self._correction(points)
        return self._weights * self._search.problem.values(points) + gaps, deviations

    def at_visits(self) -> tuple[Array, Array]:
        """The same at `points`."""
        gaps, deviations = self._correction(self.points)
        return self._modelled + gaps, deviations

    def at_setpoint(self) -> tuple[Array, Array]:
        gaps, deviations = self._correction(self._search.u[None])
        modelled = self._weights * self._search.problem.at_visit(self._search.here.u)
        return modelled + gaps[0], deviations[0]

    def function(self, rows: Rows) -> Function:
        """The `rows` at one point, and their slopes."""
        steps = _DIFFERENCE * self._spans
        stencil = np.vstack([np.zeros(len(steps)), np.diag(steps), -np.diag(steps)])

        def evaluate(u: Array) -> tuple[Array, Array]:
            values, slopes = self._search.problem(u)
            gaps, deviations = self._correction(u + stencil)
            found = rows(
                u + stencil, self._weights * (values + stencil @ slopes.T) + gaps, deviations
            )
            ahead, behind = np.split(found[1:], 2)
            return found[0], (ahead - behind).T / (2 * steps)

        return evaluate

    def violations(self, constraints: Array) -> Array:
        """For rows of the constraints' values, the worst excess in sizes. Zero if there is none."""
        worst = (constraints / self.sizes[1:]).max(axis=-1, initial=0.0)
        return np.where(worst > _ROUND_OFF, worst, 0.0)

    def best_visit(self) -> int:
        """The cheapest of those that are probably feasible, or else the least infeasible."""
        means, deviations = self.at_visits()
        violations = self.violations(means[:, 1:] + _FEASIBLE * deviations[:, 1:])
        best = self.points[np.lexsort((means[:, 0], violations))[0]]
        return max(k for k, point in zip(self.indices, self.points) if (point == best).all())

    def _correction(self, points: Array) -> tuple[Array, Array]:
        x = points / self._spans
        cost, *constraints = self._processes
        joint = cost.covariance(np.vstack([x, self._search.u / self._spans]))
        of_difference = joint.diagonal()[:-1] - 2 * joint[-1, :-1] + joint[-1, -1]
        variances = [np.maximum(of_difference, 0), *(one.variance(x) for one in constraints)]
        means = [one.mean(x) for one in self._processes]
        if self._open:
            shift, doubt = self._open(x)
            means[0], variances[0] = means[0] + shift, variances[0] + doubt
        return np.transpose(means) * self.sizes, np.sqrt(variances).T * self.sizes


def _relevant(search: Search, indices: list[int]) -> list[int]:
    """Without the visits of an outrageous cost, if they are far or enough others are left."""
    assert search.here.values is not None
    cost, count = search.here.values[0], len(search.u)
    visits = [search.memory.visits[k] for k in indices]
    rises = np.array([visit.values for visit in visits])[:, 0] - cost
    is_spare = np.array([search.distance(visit.u) > _FAR for visit in visits])
    distinct = np.unique(rises)
    enough = (count + 1) * (count + 2) // 2 + count  # a quadratic's terms, and some over
    if len(distinct) > enough:
        is_spare |= rises > _OUTRAGEOUS * (distinct[enough] - distinct[0])
    is_spare &= rises > _OUTRAGEOUS * abs(cost)
    # The latest visit stays, since it may be the first sign of a change in the plant.
    return [k for k, spare in zip(indices, is_spare) if not spare or k == indices[-1]]
