"""Which limit to release or add when a point of the optimality conditions is not an optimum.

These are the rules of an active-set method (Nocedal and Wright, Numerical Optimization, chapter
16), one limit at a time. A limit whose multiplier is negative is released. Otherwise the most
violated limit is added, and if no input is left for it, it displaces one of the others.
"""

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.equations.local_nlp import KKTPoint, LocalProblem
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.solutions import ActiveSet
from surrogate.numerics.continuation.system import System
from surrogate.numerics.linalg.factorization import SingularError

# Just above round-off in scaled units, so that a limit that barely touches does not cycle.
_LEAST_PULL = 1e-9
_LEAST_EXCESS = 1e-10

Multipliers = dict[int, float]  # by the index of the active limit


class ActiveSetUpdate:
    """`signal_scales` has the size of each signal, by which violations are compared."""

    def __init__(self, equations: Equations, problem: LocalProblem, signal_scales: Array) -> None:
        self._equations = equations
        self._problem = problem
        self._limit_scales = signal_scales[equations.layout.limit_columns]
        self._first_limit = equations.size + len(equations.layout.states)

    def excess(self, system: System, active: ActiveSet, points: Array, d: Array) -> Array:
        """(points, limits): positive where a limit is violated, or is active and pulls away."""
        values = self._equations.signals(points[:, : system.primal], d)
        margins = np.nan_to_num(self._equations.layout.margins(values))
        excess = margins / self._limit_scales - _LEAST_EXCESS
        excess[:, list(active)] = -(points / system.scale)[:, self._first_limit :] - _LEAST_PULL
        return excess

    def switches(
        self, system: System, active: ActiveSet, points: Array, d: Array
    ) -> dict[int, KKTPoint]:
        """For rows where `active` is wrong, the start with one limit released or added."""
        layout = self._equations.layout
        if not layout.limits:
            return {}
        excess = self.excess(system, active, points, d)
        pull = excess[:, list(active)]
        pulls_away = np.any(pull > 0, axis=1)

        switches = {}
        for row in np.flatnonzero((excess > 0).any(axis=1)).tolist():
            multipliers = self._multipliers(points[row], active)
            most_violated = int(excess[row].argmax())
            if pulls_away[row]:
                del multipliers[active[pull[row].argmax()]]
            elif len(active) < len(layout.inputs):
                multipliers[most_violated] = 0.0
            else:
                multipliers = self._exchange(points[row], d[row], active, most_violated)
            changed = tuple(sorted(multipliers))
            point = np.r_[points[row, : self._first_limit], [multipliers[j] for j in changed]]
            switches[row] = KKTPoint(point, changed)
        return switches

    def without_state_bounds(self, start: KKTPoint) -> KKTPoint:
        """The same point with the bounds on states released."""
        layout = self._equations.layout
        states = range(len(layout.inputs), self._equations.size)
        kept = {
            limit: multiplier
            for limit, multiplier in self._multipliers(start.point, start.active).items()
            if layout.limits[limit].column not in states
        }
        return KKTPoint(np.r_[start.point[: self._first_limit], list(kept.values())], tuple(kept))

    def _multipliers(self, point: Array, active: ActiveSet) -> Multipliers:
        return dict(zip(active, point[self._first_limit :]))

    def _exchange(self, point: Array, d: Array, active: ActiveSet, new: int) -> Multipliers:
        """At a vertex, the new limit displaces the one whose multiplier would vanish first."""
        layout = self._equations.layout
        multipliers = self._multipliers(point, active)
        try:
            gains = self._problem.limit_gains(point[: self._equations.size], d)
        except SingularError:
            return multipliers  # no exchange leads on from a degenerate point
        normals = layout.limit_signs[:, None] * gains
        if not np.isfinite(normals[[*active, new]]).all():
            return multipliers
        shares = np.linalg.lstsq(normals[list(active)].T, normals[new], rcond=None)[0]
        ratios = {j: multipliers[j] / share for j, share in zip(active, shares) if share > 0}
        if ratios:
            leaving = min(ratios, key=ratios.__getitem__)
            multipliers[new] = ratios[leaving]
            del multipliers[leaving]
        return multipliers
