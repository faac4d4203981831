"""The optimum of a submodel at one point by Ipopt, and the limits that bind there.

This is the local problem of Straus and Skogestad (eq. 15). Users' guesses are rough, so the search
tries several starts and scalings, the most faithful to the guesses first. The answer is then solved
again at its own scale, where an active bound can be told from a small value.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.engines.equations.multistart import starts
from surrogate.engines.equations.reduced_space import optimum_on_branch
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.layout import box
from surrogate.engines.solutions import ActiveSet
from surrogate.errors import InputError, SolveError, warn
from surrogate.numerics.active_set import independent_subset
from surrogate.numerics.evaluation import evaluate_sparse
from surrogate.numerics.linalg.factorization import SingularError, null_basis
from surrogate.numerics.nlp.ipopt import NLPSolution, ScaledIpopt
from surrogate.numerics.nlp.ipopt_call import IpoptTermination

# From a start that is nearly optimal, a large barrier would only push the point away again.
_WARM_OPTIONS = {"mu_init": 1e-6, "max_iter": 100}
_MOST_SHRINKING = 1e-3  # of a variable's scale, since a value near zero says nothing of its size
_HINTS = {
    IpoptTermination.INFEASIBLE: "Check that the equations, constraints and bounds can all "
    "be met, and give guesses nearer to a steady state.",
    IpoptTermination.DIVERGING: "The cost seems unbounded: give the inputs bounds.",
}
_GENERAL_HINT = "Give guesses nearer to a steady state, and bounds that keep it defined."


@dataclass(frozen=True)
class KKTPoint:
    """A point of the optimality conditions: z followed by the multipliers of g and of `active`."""

    point: Array
    active: ActiveSet


class LocalProblem:
    """The submodel's own optimization. A `warm` one expects starts close to the optimum."""

    def __init__(self, equations: Equations, start: Array, scale: Array, *, warm: bool) -> None:
        self._equations = equations
        self.scale = scale
        self._persist = not warm
        layout, z = equations.layout, equations.z
        options = dict(_WARM_OPTIONS) if warm else {}
        self._nlp = ScaledIpopt(
            equations.local_problem, start, scale, box(layout.disturbances)[0], options
        )
        self._jacobian = ca.Function("g_z", [z, equations.d], [equations.g_z])
        self.cost_scale = self._nlp.cost_scale

    def solve(self, start: Array, d: Array) -> NLPSolution:
        layout = self._equations.layout
        _, lower, upper = box(layout.inputs + layout.states)
        return self._run(start, d, (lower, upper), constraint_ceiling=0.0)

    def steady_state(self, start: Array, d: Array) -> NLPSolution:
        """Solve the equations at the start's inputs, whatever the constraints say."""
        layout = self._equations.layout
        _, lower, upper = box(layout.inputs + layout.states)
        inputs = slice(0, len(layout.inputs))
        lower[inputs] = upper[inputs] = start[inputs]
        return self._run(start, d, (lower, upper), constraint_ceiling=np.inf)

    def _run(
        self, start: Array, d: Array, bounds: tuple[Array, Array], *, constraint_ceiling: float
    ) -> NLPSolution:
        layout = self._equations.layout
        balanced = np.zeros(len(layout.states))
        floor = np.r_[balanced, np.full(len(layout.constraints), -np.inf)]
        ceiling = np.r_[balanced, np.full(len(layout.constraints), constraint_ceiling)]
        return self._nlp.solve(start, bounds, (floor, ceiling), d, persist=self._persist)

    def directions(self, z: Array, d: Array) -> Array:
        """A basis of the moves of z that keep the equations satisfied."""
        return null_basis(evaluate_sparse(self._jacobian, z, d)[0], self.scale)

    def limit_gains(self, z: Array, d: Array) -> Array:
        """How each limited signal changes along those directions."""
        basis = self.directions(z, d)
        still = np.zeros((len(d), basis.shape[1]))
        gains = self._equations.signal_gradients(z[None], d[None], basis[None], still)[0]
        return gains[self._equations.layout.limit_columns]

    def stationary(self, result: NLPSolution, d: Array) -> KKTPoint:
        """Ipopt's answer with an independent set of the limits that press hardest."""
        layout = self._equations.layout
        states, constraints = len(layout.states), len(layout.constraints)
        columns, signs = layout.limit_columns[constraints:], layout.limit_signs[constraints:]
        pressure = np.r_[result.pressure_g[states:], signs * result.pressure_x[columns]]
        multipliers = np.r_[result.multipliers[states:], signs * result.bound_multipliers[columns]]
        active = independent_subset(pressure, self.limit_gains(result.x, d))
        point = np.r_[result.x, result.multipliers[:states], multipliers[active]]
        return KKTPoint(point, tuple(active.tolist()))


def search(equations: Equations) -> tuple[LocalProblem, KKTPoint]:
    """Find the nominal optimum from the user's guesses."""
    layout = equations.layout
    unknowns = layout.inputs + layout.states
    guess, d = box(unknowns)[0], box(layout.disturbances)[0]
    sizes, failures = layout.sizes[: len(unknowns)], []
    if equations.origin is not None and (foot := optimum_on_branch(equations)):
        problem = LocalProblem(equations, foot.z, np.maximum(np.abs(foot.z), sizes), warm=True)
        return problem, KKTPoint(np.r_[foot.z, foot.multipliers], foot.active)
    for attempt, start in enumerate(starts(equations, guess, d)):
        is_restart = attempt > 0
        scales = [sizes]
        if not is_restart:
            scales.append(np.maximum(np.abs(guess), 1.0))
        for problem, result in _attempts(equations, start, scales, d):
            if not result.ok:
                failures.append(result)
                continue
            if equations.origin is not None:
                warn(
                    f"No optimum of {layout.name!r} could be reached from its solved point in "
                    "small steps. The one that was found may lie on another branch of steady "
                    "states: check that it is the one you mean."
                )
            elif is_restart:
                warn(
                    f"The guesses of {layout.name!r} led to no optimum, but other starting "
                    "values did. If it has several steady states, check that this is the one "
                    "you mean."
                )
            return _identify(equations, problem, result, d)
    hint = _HINTS.get(failures[0].termination, _GENERAL_HINT)
    raise SolveError(
        f"No nominal optimum of {layout.name!r} was found (Ipopt: {failures[0].status}). {hint}"
    )


def _attempts(
    equations: Equations, start: Array, scales: list[Array], d: Array
) -> Iterator[tuple[LocalProblem, NLPSolution]]:
    """Ipopt's results from one start, each computed only when it is asked for."""
    for scale in scales:
        problem = LocalProblem(equations, start, scale, warm=False)
        if equations.layout.states:
            # From a steady state, the optimizer stays on the branch that the guess describes.
            steady = problem.steady_state(start, d)
            if steady.ok:
                yield problem, problem.solve(steady.x, d)
        yield problem, problem.solve(start, d)


def _identify(
    equations: Equations, problem: LocalProblem, result: NLPSolution, d: Array
) -> tuple[LocalProblem, KKTPoint]:
    # Guesses can be orders of magnitude off, and a trace amount then looks like an active bound.
    size = np.where(result.pressure_x == 0, np.abs(result.x), problem.scale)
    scale = np.clip(size, _MOST_SHRINKING * problem.scale, None)
    rescaled = LocalProblem(equations, result.x, scale, warm=True)
    again = rescaled.solve(result.x, d)
    if again.ok:
        problem, result = rescaled, again
    try:
        return problem, problem.stationary(result, d)
    except SingularError:
        raise InputError(
            f"The equations of {equations.layout.name!r} are not independent at its nominal point. "
            "Look for one that follows from the others, such as a total balance beside all "
            "component balances."
        ) from None
