"""Steady states with controlled variables at fixed setpoints, by continuation from nominal."""

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.engines.engine import Nominal
from surrogate.engines.equations.event_location import END_ZONE, RETRY_LENGTH
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.layout import box
from surrogate.engines.solutions import BranchEnd, Failure, FailureKind, Solutions
from surrogate.errors import InputError
from surrogate.numerics.continuation.predictor_corrector import follow_paths, resume_path
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.continuation.waypoints import follow_by_waypoints
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.problem import NLPFunctions

_MAX_END_RESTARTS = 3
_SETPOINT_CHANGE = 1e-3  # of its scale: the expected change of a setpoint
_FOLD_SPEED_RATIO = 30  # at a fold the states move more than so many times as fast as at the start


class FixedSetpointProblem:
    """The system g(z, d) = 0 and rows @ s(z, d) = setpoints, with parameters p = (d, setpoints)."""

    def __init__(self, equations: Equations, nominal: Nominal, rows: Array) -> None:
        self._equations, self._rows = equations, rows
        layout = equations.layout
        setpoints = ca.SX.sym("setpoint", len(rows))
        controlled = ca.vertcat(ca.SX(0, 1), *(_combine(row, equations.s) for row in rows))
        self._z = nominal.values[: equations.size]
        self._p = np.concatenate([box(layout.disturbances)[0], rows @ nominal.values])
        try:
            self._system = ParametricSystem(
                symbols=(equations.z, ca.vertcat(equations.d, setpoints)),
                residual=ca.vertcat(equations.g, controlled - setpoints),
                # Apart, since dense rows and dense columns together defeat graph colouring.
                jacobian=ca.vertcat(equations.g_z, ca.jacobian(controlled, equations.z)),
                reference=(self._z, self._p),
                parameter_scales=np.concatenate(
                    [layout.Wd, _SETPOINT_CHANGE * np.abs(rows) @ nominal.scales]
                ),
                primal=equations.size,
            )
        except SingularError:
            raise InputError(
                f"H Gy of {layout.name!r} is singular: the controlled variables do not determine "
                "its inputs. Choose measurements that respond to every input."
            ) from None
        self._tangent = self._system.tangents(self._z[None], self._p[None])[0]

    def solve(self, points: Array, gradients: bool) -> Solutions:
        """Return the steady state on the nominal branch at each of the points p."""
        z, fraction = self._follow(self._z, self._p, self._tangent, points)
        failures = [
            f"the nominal branch ends {100 * x:.1f} % of the way from nominal" if x < 1 else ""
            for x in fraction
        ]
        dz = self._system.tangents(z, points) if gradients else None
        self._make_exact(points, z, dz)
        return assemble_solutions(self._equations, points, z, dz, failures, [()] * len(points))

    def _make_exact(self, points: Array, z: Array, dz: Array | None) -> None:
        """Set a variable that is itself controlled exactly to its setpoint.

        Newton's method leaves 1e-54 for zero, which a fit would take for that variable's scale.
        """
        for index, row in enumerate(self._rows, self._equations.d.numel()):
            used = np.flatnonzero(row)
            if len(used) == 1 and (column := used[0]) < self._equations.size:
                z[:, column] = points[:, index] / row[column]
                if dz is not None:
                    dz[:, column] = np.eye(points.shape[1])[index] / row[column]

    def branch_ends(self, origin: Array, points: Array) -> list[BranchEnd | None]:
        """Locate and classify the end of the branch between `origin` and each point, if any."""
        system, directions = self._system, points - origin
        start, fraction = self._follow(self._z, self._p, self._tangent, origin[None])
        if fraction[0] < 1:
            return [None] * len(points)
        tangent = system.tangents(start, origin[None])[0]
        z, fractions = self._follow(start[0], origin, tangent, points)

        def parameters_at(fractions: Array) -> Array:
            return origin + fractions[:, None] * directions

        closer = follow_paths(
            system, z, parameters_at(fractions), parameters_at(fractions + RETRY_LENGTH)
        )
        ends = fractions + RETRY_LENGTH * closer.fraction
        first_speed = system.step_length(directions @ tangent.T, z)
        tangents = (system.tangents(closer.z, parameters_at(ends)) @ directions[..., None])[..., 0]
        last_speed = system.step_length(tangents, z)
        is_fold = ~(last_speed <= _FOLD_SPEED_RATIO * first_speed)
        return [
            None if covered >= 1 else BranchEnd(min(end, 1.0), "fold" if folds else "undefined")
            for covered, end, folds in zip(fractions, ends.tolist(), is_fold)
        ]

    def _follow(self, z: Array, start: Array, tangent: Array, points: Array) -> tuple[Array, Array]:
        """Return the last point of each path, and the fraction of the path that is covered."""
        paths = follow_by_waypoints(self._system, z, start, tangent, points)
        z, fraction = paths.z, paths.fraction.copy()
        for _ in range(_MAX_END_RESTARTS):
            # Towards the small end of a range of decades, only ever shorter steps will do.
            close = np.flatnonzero((fraction < 1) & (fraction > 1 - END_ZONE))
            if close.size:
                left = 1 - fraction[close]
                here = points[close] - left[:, None] * (points[close] - start)
                rest = follow_paths(self._system, z[close], here, points[close])
                z[close], fraction[close] = rest.z, 1 - left * (1 - rest.fraction)
        for i in np.flatnonzero(fraction < 1):
            z[i], fraction[i] = resume_path(
                self._system,
                z[i],
                start,
                points[i],
                fraction=fraction[i],
                fallback=self._solve_by_ipopt,
            )
        return z, fraction

    @cached_property
    def _nlp(self) -> ScaledIpopt:
        z, p = self._system.symbols
        problem = NLPFunctions(z, 0.0, self._system.residual, p=p)
        return ScaledIpopt(
            problem, self._z, self._system.scales, self._p, {"max_iter": 25, "tol": 1e-11}
        )

    def _solve_by_ipopt(self, z: Array, p: Array) -> Array | None:
        free, zero = np.full(len(z), np.inf), np.zeros(len(z))
        result = self._nlp.solve(z, (-free, free), (zero, zero), p, retry=False)
        return result.x if result.ok else None


def assemble_solutions(
    equations: Equations,
    points: Array,
    z: Array,
    dz: Array | None,
    failures: list[str],
    active: list[tuple[int, ...]],
) -> Solutions:
    """Evaluate the signals of solved points. One that is not finite fails its point."""
    count = equations.d.numel()
    d = points[:, :count]
    values = equations.signals(z, d)
    gradients = None
    if dz is not None:
        gradients = equations.signal_gradients(z, d, dz, np.eye(count, points.shape[1]))
    for i in np.flatnonzero(~np.isfinite(values).all(axis=1)):
        signals = equations.layout.signals.items()
        bad = (repr(name) for name, s in signals if not np.isfinite(values[i, s.column]))
        reason = f"{next(bad, 'the cost')} is not a finite number"
        failures[i] = failures[i] or Failure(reason, FailureKind.UNDEFINED)
    values[[bool(reason) for reason in failures]] = np.nan
    return Solutions(points, values, tuple(failures), tuple(active), gradients)


def _combine(row: Array, signals: ca.SX) -> ca.SX:
    used = np.flatnonzero(row)
    return ca.dot(ca.DM(row[used]), signals[used.tolist(), 0])
