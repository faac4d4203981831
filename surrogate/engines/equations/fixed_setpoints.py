"""Steady states of a submodel while combinations of its signals are held at targets."""

from functools import cached_property

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Nominal
from surrogate.engines.equations.event_location import NEARLY_THERE, SECOND_LOOK
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.layout import box
from surrogate.engines.solutions import BranchEnd, Failure, FailureKind, Solutions
from surrogate.errors import InputError
from surrogate.numerics.continuation.predictor_corrector import follow, resume
from surrogate.numerics.continuation.system import System
from surrogate.numerics.continuation.waypoints import follow_by_waypoints
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.problem import Functions

_LAST_STRETCHES = 3
_TARGET_SPREAD = 1e-3  # of its size: how far a target is expected to move
_FOLD_SPEED = 30  # at a fold the states move more than so many times as fast as at the start


class FixedSetpointProblem:
    """g(z, d) = 0 and rows @ s(z, d) = targets, with parameters p = (d, targets)."""

    def __init__(self, equations: Equations, nominal: Nominal, rows: Array) -> None:
        self._equations, self._rows = equations, rows
        layout = equations.layout
        targets = ca.SX.sym("target", len(rows))
        held = ca.vertcat(ca.SX(0, 1), *(_combine(row, equations.s) for row in rows))
        self._z = nominal.values[: equations.size]
        self._p = np.concatenate([box(layout.disturbances)[0], rows @ nominal.values])
        try:
            self._system = System(
                symbols=(equations.z, ca.vertcat(equations.d, targets)),
                residual=ca.vertcat(equations.g, held - targets),
                # Apart, since dense rows and dense columns together defeat graph colouring.
                jacobian=ca.vertcat(equations.g_z, ca.jacobian(held, equations.z)),
                reference=(self._z, self._p),
                spread=np.concatenate([layout.Wd, _TARGET_SPREAD * np.abs(rows) @ nominal.scales]),
                primal=equations.size,
            )
        except SingularError:
            raise InputError(
                f"H Gy of {layout.name!r} is singular: the controlled variables do not determine "
                "its inputs. Choose measurements that respond to every input."
            ) from None
        self._tangent = self._system.tangents(self._z[None], self._p[None])[0]

    def solve(self, points: Array, gradients: bool) -> Solutions:
        z, reached = self._go(self._z, self._p, self._tangent, points)
        failures = [
            f"the nominal branch ends {100 * x:.1f} % of the way from nominal" if x < 1 else ""
            for x in reached
        ]
        dz = self._system.tangents(z, points) if gradients else None
        self._make_exact(points, z, dz)
        return collect(self._equations, points, z, dz, failures, [()] * len(points))

    def _make_exact(self, points: Array, z: Array, dz: Array | None) -> None:
        """A variable that is itself held gets its target. Newton's method leaves 1e-54 for zero,
        which a fit would take for that variable's size."""
        for place, row in enumerate(self._rows, self._equations.d.numel()):
            used = np.flatnonzero(row)
            if len(used) == 1 and (column := used[0]) < self._equations.size:
                z[:, column] = points[:, place] / row[column]
                if dz is not None:
                    dz[:, column] = np.eye(points.shape[1])[place] / row[column]

    def endings(self, origin: Array, points: Array) -> list[BranchEnd | None]:
        system, ways = self._system, points - origin
        start, reached = self._go(self._z, self._p, self._tangent, origin[None])
        if reached[0] < 1:
            return [None] * len(points)
        tangent = system.tangents(start, origin[None])[0]
        z, shares = self._go(start[0], origin, tangent, points)

        def place(shares: Array) -> Array:
            return origin + shares[:, None] * ways

        closer = follow(system, z, place(shares), place(shares + SECOND_LOOK))
        ends = shares + SECOND_LOOK * closer.reached
        at_first = system.length(ways @ tangent.T, z)
        slopes = (system.tangents(closer.z, place(ends)) @ ways[..., None])[..., 0]
        at_last = system.length(slopes, z)
        is_fold = ~(at_last <= _FOLD_SPEED * at_first)
        return [
            None if share >= 1 else BranchEnd(min(end, 1.0), "fold" if folds else "undefined")
            for share, end, folds in zip(shares, ends.tolist(), is_fold)
        ]

    def _go(self, z: Array, start: Array, tangent: Array, points: Array) -> tuple[Array, Array]:
        """Where each path ends, and the share of its way that it has covered."""
        paths = follow_by_waypoints(self._system, z, start, tangent, points)
        z, reached = paths.z, paths.reached.copy()
        for _ in range(_LAST_STRETCHES):
            # Towards the small end of a range of decades, only ever shorter steps will do.
            close = np.flatnonzero((reached < 1) & (reached > 1 - NEARLY_THERE))
            if close.size:
                left = 1 - reached[close]
                here = points[close] - left[:, None] * (points[close] - start)
                rest = follow(self._system, z[close], here, points[close])
                z[close], reached[close] = rest.z, 1 - left * (1 - rest.reached)
        for i in np.flatnonzero(reached < 1):
            z[i], reached[i] = resume(
                self._system, z[i], start, points[i], reached=reached[i], rescue=self._rescue
            )
        return z, reached

    @cached_property
    def _nlp(self) -> ScaledIpopt:
        z, p = self._system.symbols
        problem = Functions(z, 0.0, self._system.residual, p=p)
        return ScaledIpopt(
            problem, self._z, self._system.scale, self._p, {"max_iter": 25, "tol": 1e-11}
        )

    def _rescue(self, z: Array, p: Array) -> Array | None:
        free, zero = np.full(len(z), np.inf), np.zeros(len(z))
        result = self._nlp.solve(z, (-free, free), (zero, zero), p, persist=False)
        return result.x if result.ok else None


def collect(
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
