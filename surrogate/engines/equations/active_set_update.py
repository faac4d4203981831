"""The add, drop and exchange rules of an active-set method, one constraint at a time.

A constraint whose multiplier is negative is dropped. Otherwise the most violated constraint is
added, and if no input is left for it, it replaces one of the others (Nocedal and Wright, Numerical
Optimization, chapter 16).
"""

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.equations.local_nlp import KKTPoint, LocalNLP
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.solutions import ActiveSet
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.linalg.factorization import SingularError

# Just above round-off in scaled units, so that a weakly active constraint does not cycle.
_DUAL_TOLERANCE = 1e-9
_PRIMAL_TOLERANCE = 1e-10

_ActiveMultipliers = dict[int, float]  # by the index of the active constraint


class ActiveSetUpdate:
    """The rules that correct an active set. Violations are compared in the `signal_scales`."""

    def __init__(self, equations: Equations, problem: LocalNLP, signal_scales: Array) -> None:
        self._equations = equations
        self._problem = problem
        self._limit_scales = signal_scales[equations.layout.limit_columns]
        self._first_limit = equations.size + len(equations.layout.states)

    def event_functions(
        self, system: ParametricSystem, active: ActiveSet, points: Array, d: Array
    ) -> Array:
        """Return the event functions (points, limits), positive where the active set is wrong.

        Each is the scaled violation of an inactive constraint, or minus the scaled multiplier of an
        active one.
        """
        values = self._equations.signals(points[:, : system.primal], d)
        margins = np.nan_to_num(self._equations.layout.margins(values))
        events = margins / self._limit_scales - _PRIMAL_TOLERANCE
        events[:, list(active)] = (
            -(points / system.scales)[:, self._first_limit :] - _DUAL_TOLERANCE
        )
        return events

    def updated_starts(
        self, system: ParametricSystem, active: ActiveSet, points: Array, d: Array
    ) -> dict[int, KKTPoint]:
        """Return a start with one constraint dropped or added, for each row that needs one."""
        layout = self._equations.layout
        if not layout.limits:
            return {}
        events = self.event_functions(system, active, points, d)
        of_active = events[:, list(active)]
        must_drop = np.any(of_active > 0, axis=1)

        starts = {}
        for row in np.flatnonzero((events > 0).any(axis=1)).tolist():
            multipliers = self._multipliers(points[row], active)
            most_violated = int(events[row].argmax())
            if must_drop[row]:
                del multipliers[active[of_active[row].argmax()]]
            elif len(active) < len(layout.inputs):
                multipliers[most_violated] = 0.0
            else:
                multipliers = self._exchange(points[row], d[row], active, most_violated)
            changed = tuple(sorted(multipliers))
            point = np.r_[points[row, : self._first_limit], [multipliers[j] for j in changed]]
            starts[row] = KKTPoint(point, changed)
        return starts

    def without_state_bounds(self, start: KKTPoint) -> KKTPoint:
        """Return the same point with the bounds on states dropped from the active set."""
        layout = self._equations.layout
        states = range(len(layout.inputs), self._equations.size)
        kept = {
            limit: multiplier
            for limit, multiplier in self._multipliers(start.point, start.active).items()
            if layout.limits[limit].column not in states
        }
        return KKTPoint(np.r_[start.point[: self._first_limit], list(kept.values())], tuple(kept))

    def _multipliers(self, point: Array, active: ActiveSet) -> _ActiveMultipliers:
        return dict(zip(active, point[self._first_limit :]))

    def _exchange(self, point: Array, d: Array, active: ActiveSet, new: int) -> _ActiveMultipliers:
        """Exchange the new constraint for the one whose multiplier vanishes first (ratio test)."""
        layout = self._equations.layout
        multipliers = self._multipliers(point, active)
        try:
            jacobian = self._problem.constraint_jacobian(point[: self._equations.size], d)
        except SingularError:
            return multipliers  # no exchange leads on from a degenerate point
        normals = layout.limit_signs[:, None] * jacobian
        if not np.isfinite(normals[[*active, new]]).all():
            return multipliers
        coefficients = np.linalg.lstsq(normals[list(active)].T, normals[new], rcond=None)[0]
        ratios = {j: multipliers[j] / a for j, a in zip(active, coefficients) if a > 0}
        if ratios:
            leaving = min(ratios, key=ratios.__getitem__)
            multipliers[new] = ratios[leaving]
            del multipliers[leaving]
        return multipliers
