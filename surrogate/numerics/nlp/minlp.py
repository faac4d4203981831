"""Mixed-integer nonlinear programs, by branch and bound followed by a neighbourhood search.

Bonmin proposes the integers. Process models are not convex, so it may have cut off a better branch.
Its answer is therefore compared with its neighbours, until none is better. That proves no global
optimum either.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.bonmin import Bonmin, MINLPTermination
from surrogate.numerics.nlp.ipopt import ScaledIpopt, gradient_based_scaling, time_limit
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance

Assignment = tuple[int, ...]
Cost = Callable[[Assignment], float]  # -inf where it is unbounded, and inf for any other failure

_MAX_SCREENED, _MAX_ENUMERATED = 4096, 32
_MAX_TRIALS = 300
_MIN_REDUCTION = 1e-8  # of the cost


class IntegerAssignments:
    """The values of the integer variables at `indices` that the pure integer rows allow."""

    def __init__(
        self, functions: NLPFunctions, instance: NLPInstance, indices: Array, x: Array
    ) -> None:
        self._functions, self._instance, self._indices, self._x = functions, instance, indices, x
        self._lower = np.ceil(instance.x_range[0][indices] - SOLVE_ACCURACY)
        self._upper = np.floor(instance.x_range[1][indices] + SOLVE_ACCURACY)
        rows, columns = map(np.array, functions.jacobian.sparsity_out(1).get_triplet())
        everything = np.arange(len(instance.g_range[0]))
        self.integer_rows = np.setdiff1d(everything, rows[~np.isin(columns, indices)])

    def nearest(self, x: Array) -> Assignment:
        """Return the integers of x, rounded and within their bounds."""
        return tuple(map(int, np.clip(np.round(x[self._indices]), self._lower, self._upper)))

    def best(self, cost: Cost, proposal: Assignment | None) -> Assignment | None:
        """Return the best assignment that a neighbourhood search reaches from `proposal`.

        Without a feasible proposal, all assignments are tried if they are few.
        """
        costs: dict[Assignment, float] = {}

        def cheapest(candidates: list[Assignment]) -> Assignment | None:
            for candidate in candidates:
                if candidate not in costs and len(costs) < _MAX_TRIALS:
                    costs[candidate] = cost(candidate)
            solved = [c for c in candidates if costs.get(c, np.inf) < np.inf]
            return min(solved, key=costs.__getitem__, default=None)

        best = cheapest(self._allowed([proposal] if proposal else []))
        if best is None:
            guess = proposal or self.nearest(self._x)
            best = cheapest(
                self.enumerate_all() or self._allowed([guess]) + self._neighbours(guess)
            )
        while best is not None and costs[best] > -np.inf:
            other = cheapest(self._neighbours(best))
            if other is None or costs[other] >= costs[best] - _MIN_REDUCTION * abs(costs[best]):
                break
            best = other
        return best

    def enumerate_all(self) -> list[Assignment]:
        """Return all allowed assignments, or none if they are too many to try."""
        if math.prod((self._upper - self._lower + 1).tolist()) > _MAX_SCREENED:
            return []
        ranges = (range(int(low), int(high) + 1) for low, high in zip(self._lower, self._upper))
        allowed = self._allowed(list(itertools.product(*ranges)))
        return allowed if len(allowed) <= _MAX_ENUMERATED else []

    def _neighbours(self, centre: Assignment) -> list[Assignment]:
        """Return the steps in one variable, or in two where one alone is not allowed."""
        single = list(self._steps(centre))
        allowed = self._allowed(single)
        double = {far for near in set(single) - set(allowed) for far in self._steps(near)}
        return allowed + self._allowed(sorted(double - {centre}))

    def _steps(self, centre: Assignment) -> Iterator[Assignment]:
        for k, step in itertools.product(range(len(centre)), (-1, 1)):
            if self._lower[k] <= centre[k] + step <= self._upper[k]:
                yield (*centre[:k], centre[k] + step, *centre[k + 1 :])

    def _allowed(self, candidates: list[Assignment]) -> list[Assignment]:
        if not candidates or not self.integer_rows.size:
            return candidates
        x = np.tile(self._x, (len(candidates), 1))
        x[:, self._indices] = candidates
        parameters = np.tile(self._instance.parameters, (len(x), 1))
        g = evaluate(self._functions.rows, x, parameters)[0][:, self.integer_rows]
        lower, upper = (ends[self.integer_rows] for ends in self._instance.g_range)
        is_allowed = ((lower - SOLVE_ACCURACY <= g) & (g <= upper + SOLVE_ACCURACY)).all(axis=1)
        return list(itertools.compress(candidates, np.asarray(is_allowed)))


class MINLPSolver:
    """A program whose variables at `indices` are integers. `options` are Ipopt's.

    Their time limit applies to the whole search: once it has passed, no further NLP is started.
    """

    def __init__(
        self, functions: NLPFunctions, indices: Array, options: Mapping[str, Any] | None = None
    ) -> None:
        self._functions, self._indices = functions, indices
        # A branch that is switched off leaves its variables no interior.
        self._options = {"bound_relax_factor": 1e-9, "max_iter": 200, **(options or {})}
        self._bonmin = Bonmin(functions, indices, time_limit(self._options))
        self._nlp: ScaledIpopt | None = None

    def solve(
        self, instance: NLPInstance, start: Array, scales: Array
    ) -> tuple[Array | None, MINLPTermination]:
        """Return the best point that was found, if any, and how the search ended.

        If some integers leave the objective unbounded, the point is a start with those.
        """
        deadline = time.monotonic() + time_limit(self._options)
        functions, indices, parameters = self._functions, self._indices, instance.parameters
        nlp = self._nlp = self._nlp or ScaledIpopt(
            functions, start, scales, parameters, self._options
        )
        proposed, termination = self._bonmin(
            instance, start, gradient_based_scaling(functions, start, scales, parameters)
        )
        if termination is MINLPTermination.TIME_LIMIT:
            return proposed, termination
        assignments, points = IntegerAssignments(functions, instance, indices, start), {}
        g_range = instance.g_range[0].copy(), instance.g_range[1].copy()
        g_range[0][assignments.integer_rows], g_range[1][assignments.integer_rows] = -np.inf, np.inf

        costs: dict[Assignment, float] = {}

        def cost(assignment: Assignment) -> float:
            if time.monotonic() >= deadline:
                return np.inf
            costs[assignment] = np.inf
            lower, upper = (ends.copy() for ends in instance.x_range)
            lower[indices] = upper[indices] = assignment
            for guess in (start,) if proposed is None else (proposed, start):
                guess = np.clip(guess, lower, upper)
                solution = nlp.solve(guess, (lower, upper), g_range, parameters, x_scales=scales)
                if solution.ok or solution.is_unbounded:
                    points[assignment] = solution.x if solution.ok else guess
                    costs[assignment] = solution.objective if solution.ok else -np.inf
                    break
            return costs[assignment]

        best = assignments.best(cost, None if proposed is None else assignments.nearest(proposed))
        if best is not None and costs[best] == -np.inf:
            termination = MINLPTermination.UNBOUNDED
        elif time.monotonic() >= deadline:
            termination = MINLPTermination.TIME_LIMIT
        elif best is not None and termination in (
            MINLPTermination.INFEASIBLE,
            MINLPTermination.ERROR,
        ):
            termination = MINLPTermination.COMPLETE  # by the search among neighbours
        elif termination is MINLPTermination.UNBOUNDED and assignments.enumerate_all():
            # Bonmin only saw the relaxation, and all integers have now been tried.
            termination = MINLPTermination.INFEASIBLE if best is None else MINLPTermination.COMPLETE
        return proposed if best is None else points[best], termination
