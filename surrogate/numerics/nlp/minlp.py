"""Whole numbers for some of a program's variables.

Bonmin proposes them. Process models are not convex, so it may have cut off a better branch. Its
answer is therefore compared with its neighbours, until none is better. That proves nothing either.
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
from surrogate.numerics.nlp.bonmin import Bonmin, Termination
from surrogate.numerics.nlp.ipopt import ScaledIpopt, scales_at_start, time_limit
from surrogate.numerics.nlp.problem import Functions, Instance

Assignment = tuple[int, ...]
Cost = Callable[[Assignment], float]  # -inf where it is unbounded, and inf for any other failure

_MOST_SCREENED, _MOST_ENUMERATED = 4096, 32
_MOST_TRIALS = 300
_BETTER = 1e-8  # of the cost


class Assignments:
    """The values of the variables at `places` that the rows on them alone allow."""

    def __init__(self, functions: Functions, instance: Instance, places: Array, x: Array) -> None:
        self._functions, self._instance, self._places, self._x = functions, instance, places, x
        self._lower = np.ceil(instance.x_range[0][places] - SOLVE_ACCURACY)
        self._upper = np.floor(instance.x_range[1][places] + SOLVE_ACCURACY)
        rows, columns = map(np.array, functions.jacobian.sparsity_out(1).get_triplet())
        everything = np.arange(len(instance.g_range[0]))
        self.own_rows = np.setdiff1d(everything, rows[~np.isin(columns, places)])

    def nearest(self, x: Array) -> Assignment:
        return tuple(map(int, np.clip(np.round(x[self._places]), self._lower, self._upper)))

    def best(self, cost: Cost, proposal: Assignment | None) -> Assignment | None:
        """From a `proposal`. Without one that works, all are tried if they are few."""
        costs: dict[Assignment, float] = {}

        def cheapest(candidates: list[Assignment]) -> Assignment | None:
            for candidate in candidates:
                if candidate not in costs and len(costs) < _MOST_TRIALS:
                    costs[candidate] = cost(candidate)
            solved = [c for c in candidates if costs.get(c, np.inf) < np.inf]
            return min(solved, key=costs.__getitem__, default=None)

        best = cheapest(self._allowed([proposal] if proposal else []))
        if best is None:
            guess = proposal or self.nearest(self._x)
            best = cheapest(self.every() or self._allowed([guess]) + self._neighbours(guess))
        while best is not None and costs[best] > -np.inf:
            other = cheapest(self._neighbours(best))
            if other is None or costs[other] >= costs[best] - _BETTER * abs(costs[best]):
                break
            best = other
        return best

    def every(self) -> list[Assignment]:
        """All of them, or none if they are too many to try."""
        if math.prod((self._upper - self._lower + 1).tolist()) > _MOST_SCREENED:
            return []
        ranges = (range(int(low), int(high) + 1) for low, high in zip(self._lower, self._upper))
        found = self._allowed(list(itertools.product(*ranges)))
        return found if len(found) <= _MOST_ENUMERATED else []

    def _neighbours(self, centre: Assignment) -> list[Assignment]:
        """One step in one variable. Where that is not allowed, as in a choice, one in two."""
        single = list(self._steps(centre))
        allowed = self._allowed(single)
        double = {far for near in set(single) - set(allowed) for far in self._steps(near)}
        return allowed + self._allowed(sorted(double - {centre}))

    def _steps(self, centre: Assignment) -> Iterator[Assignment]:
        for k, step in itertools.product(range(len(centre)), (-1, 1)):
            if self._lower[k] <= centre[k] + step <= self._upper[k]:
                yield (*centre[:k], centre[k] + step, *centre[k + 1 :])

    def _allowed(self, candidates: list[Assignment]) -> list[Assignment]:
        if not candidates or not self.own_rows.size:
            return candidates
        x = np.tile(self._x, (len(candidates), 1))
        x[:, self._places] = candidates
        parameters = np.tile(self._instance.parameters, (len(x), 1))
        g = evaluate(self._functions.rows, x, parameters)[0][:, self.own_rows]
        lower, upper = (ends[self.own_rows] for ends in self._instance.g_range)
        is_allowed = ((lower - SOLVE_ACCURACY <= g) & (g <= upper + SOLVE_ACCURACY)).all(axis=1)
        return list(itertools.compress(candidates, np.asarray(is_allowed)))


class MixedProgram:
    """A program whose variables at `places` are integers. `options` are Ipopt's.

    Their time limit holds for the whole search: once it has passed, no further NLP is started.
    """

    def __init__(
        self, functions: Functions, places: Array, options: Mapping[str, Any] | None = None
    ) -> None:
        self._functions, self._places = functions, places
        # A branch that is switched off leaves its variables no interior.
        self._options = {"bound_relax_factor": 1e-9, "max_iter": 200, **(options or {})}
        self._bonmin = Bonmin(functions, places, time_limit(self._options))
        self._nlp: ScaledIpopt | None = None

    def solve(
        self, instance: Instance, start: Array, sizes: Array
    ) -> tuple[Array | None, Termination]:
        """The best point that was found, if any, and how the search ended.

        If some integers leave the objective unbounded, the point is a start with those.
        """
        deadline = time.monotonic() + time_limit(self._options)
        functions, places, parameters = self._functions, self._places, instance.parameters
        nlp = self._nlp = self._nlp or ScaledIpopt(
            functions, start, sizes, parameters, self._options
        )
        proposed, termination = self._bonmin(
            instance, start, scales_at_start(functions, start, sizes, parameters)
        )
        if termination is Termination.TIME_LIMIT:
            return proposed, termination
        assignments, points = Assignments(functions, instance, places, start), {}
        g_range = instance.g_range[0].copy(), instance.g_range[1].copy()
        g_range[0][assignments.own_rows], g_range[1][assignments.own_rows] = -np.inf, np.inf

        costs: dict[Assignment, float] = {}

        def cost(assignment: Assignment) -> float:
            if time.monotonic() >= deadline:
                return np.inf
            costs[assignment] = np.inf
            lower, upper = (ends.copy() for ends in instance.x_range)
            lower[places] = upper[places] = assignment
            for guess in (start,) if proposed is None else (proposed, start):
                guess = np.clip(guess, lower, upper)
                found = nlp.solve(guess, (lower, upper), g_range, parameters, sizes=sizes)
                if found.ok or found.is_unbounded:
                    points[assignment] = found.x if found.ok else guess
                    costs[assignment] = found.objective if found.ok else -np.inf
                    break
            return costs[assignment]

        best = assignments.best(cost, None if proposed is None else assignments.nearest(proposed))
        if best is not None and costs[best] == -np.inf:
            termination = Termination.UNBOUNDED
        elif time.monotonic() >= deadline:
            termination = Termination.TIME_LIMIT
        elif best is not None and termination in (Termination.INFEASIBLE, Termination.ERROR):
            termination = Termination.COMPLETE  # by the search among neighbours
        elif termination is Termination.UNBOUNDED and assignments.every():
            # Bonmin only saw the relaxation, and all integers have now been tried.
            termination = Termination.INFEASIBLE if best is None else Termination.COMPLETE
        return proposed if best is None else points[best], termination
