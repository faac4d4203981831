"""A submodel's nonlinear program, solved by multistart Ipopt, and its active set.

This is the local problem of Straus and Skogestad (eq. 15). Users' guesses are rough, so the search
tries several starts and scalings, the most faithful to the guesses first. The answer is then solved
again at its own scale, where an active bound can be told from a small value.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.engines.equations.feasible_path import optimum_on_branch
from surrogate.engines.equations.multistart import starting_points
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
# Of a variable's scale, since a value near zero says nothing of its magnitude.
_MIN_SCALE_RATIO = 1e-3
_HINTS = {
    IpoptTermination.INFEASIBLE: "Check that the equations, constraints and bounds can all "
    "be met, and give guesses nearer to a steady state.",
    IpoptTermination.DIVERGING: "The cost seems unbounded: give the inputs bounds.",
}
_GENERAL_HINT = "Give guesses nearer to a steady state, and bounds that keep it defined."


@dataclass(frozen=True)
class KKTPoint:
    """A primal-dual `point`: z, then the multipliers of g and of the `active` constraints."""

    point: Array
    active: ActiveSet


class LocalNLP:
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
        """Minimize the cost at the disturbances d, from `start`."""
        layout = self._equations.layout
        _, lower, upper = box(layout.inputs + layout.states)
        return self._run(start, d, (lower, upper), constraint_bound=0.0)

    def steady_state(self, start: Array, d: Array) -> NLPSolution:
        """Solve the equations at the start's inputs, ignoring the constraints."""
        layout = self._equations.layout
        _, lower, upper = box(layout.inputs + layout.states)
        inputs = slice(0, len(layout.inputs))
        lower[inputs] = upper[inputs] = start[inputs]
        return self._run(start, d, (lower, upper), constraint_bound=np.inf)

    def _run(
        self, start: Array, d: Array, bounds: tuple[Array, Array], *, constraint_bound: float
    ) -> NLPSolution:
        layout = self._equations.layout
        zeros = np.zeros(len(layout.states))
        lower = np.r_[zeros, np.full(len(layout.constraints), -np.inf)]
        upper = np.r_[zeros, np.full(len(layout.constraints), constraint_bound)]
        return self._nlp.solve(start, bounds, (lower, upper), d, retry=self._persist)

    def null_space(self, z: Array, d: Array) -> Array:
        """Return a basis of the null space of dg/dz."""
        return null_basis(evaluate_sparse(self._jacobian, z, d)[0], self.scale)

    def constraint_jacobian(self, z: Array, d: Array) -> Array:
        """Return the derivatives of each limited signal along that null-space basis."""
        basis = self.null_space(z, d)
        dd = np.zeros((len(d), basis.shape[1]))
        jacobian = self._equations.signal_gradients(z[None], d[None], basis[None], dd)[0]
        return jacobian[self._equations.layout.limit_columns]

    def kkt_point(self, result: NLPSolution, d: Array) -> KKTPoint:
        """Return Ipopt's answer with independent active constraints, large multipliers first."""
        layout = self._equations.layout
        states, constraints = len(layout.states), len(layout.constraints)
        columns, signs = layout.limit_columns[constraints:], layout.limit_signs[constraints:]
        scaled_multipliers = np.r_[
            result.scaled_multipliers[states:], signs * result.scaled_bound_multipliers[columns]
        ]
        multipliers = np.r_[result.multipliers[states:], signs * result.bound_multipliers[columns]]
        active = independent_subset(scaled_multipliers, self.constraint_jacobian(result.x, d))
        point = np.r_[result.x, result.multipliers[:states], multipliers[active]]
        return KKTPoint(point, tuple(active.tolist()))


def find_nominal_kkt_point(equations: Equations) -> tuple[LocalNLP, KKTPoint]:
    """Find the nominal optimum from the user's guesses."""
    layout = equations.layout
    unknowns = layout.inputs + layout.states
    guess, d = box(unknowns)[0], box(layout.disturbances)[0]
    guess_scales, failures = layout.scales[: len(unknowns)], []
    if equations.origin is not None and (optimum := optimum_on_branch(equations)):
        problem = LocalNLP(
            equations, optimum.z, np.maximum(np.abs(optimum.z), guess_scales), warm=True
        )
        return problem, KKTPoint(np.r_[optimum.z, optimum.multipliers], optimum.active)
    for attempt, start in enumerate(starting_points(equations, guess, d)):
        is_restart = attempt > 0
        scales = [guess_scales]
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
            return _identify_active_set(equations, problem, result, d)
    hint = _HINTS.get(failures[0].termination, _GENERAL_HINT)
    raise SolveError(
        f"No nominal optimum of {layout.name!r} was found (Ipopt: {failures[0].status}). {hint}"
    )


def _attempts(
    equations: Equations, start: Array, scales: list[Array], d: Array
) -> Iterator[tuple[LocalNLP, NLPSolution]]:
    """Yield Ipopt's results from one start, each computed only when it is asked for."""
    for scale in scales:
        problem = LocalNLP(equations, start, scale, warm=False)
        if equations.layout.states:
            # From a steady state, the optimizer stays on the branch that the guess describes.
            steady = problem.steady_state(start, d)
            if steady.ok:
                yield problem, problem.solve(steady.x, d)
        yield problem, problem.solve(start, d)


def _identify_active_set(
    equations: Equations, problem: LocalNLP, result: NLPSolution, d: Array
) -> tuple[LocalNLP, KKTPoint]:
    """Solve again in the scales of the answer, and identify the active set there."""
    # Guesses can be orders of magnitude off, and a trace amount then looks like an active bound.
    magnitudes = np.where(result.scaled_bound_multipliers == 0, np.abs(result.x), problem.scale)
    scale = np.clip(magnitudes, _MIN_SCALE_RATIO * problem.scale, None)
    rescaled = LocalNLP(equations, result.x, scale, warm=True)
    again = rescaled.solve(result.x, d)
    if again.ok:
        problem, result = rescaled, again
    try:
        return problem, problem.kkt_point(result, d)
    except SingularError:
        raise InputError(
            f"The equations of {equations.layout.name!r} are not independent at its nominal point. "
            "Look for one that follows from the others, such as a total balance beside all "
            "component balances."
        ) from None
