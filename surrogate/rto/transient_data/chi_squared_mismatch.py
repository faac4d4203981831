"""The chi-squared test of parametric against structural mismatch (Cadavid, chapter 3).

If only its parameters are wrong, a fitted model leaves residuals that are just noise, and their
weighted sum of squares is chi-squared. A larger sum than that allows points to a wrong structure.
"""

import contextlib
import io
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc, chdtri

from surrogate._arrays import Array, numbers, table_columns
from surrogate.dynamics.closed_loop_dae import Plant
from surrogate.errors import InputError, SolveError, explained_algebra
from surrogate.generation.control_structure.combination import positions
from surrogate.model.declarations import Model, engine_of

_DIFFERENCE_STEP = 1e-3  # of a fitted value's size, and well above the integrator's tolerance
_FIT_TOLERANCE = 1e-6
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-8, 1e-9  # the second is of the smallest state


@dataclass(frozen=True)
class MismatchTest:
    """`rejected` means that no values of these parameters explain the data to within the noise.

    The structure is then wrong, or a wrong parameter was left out. Not rejecting proves nothing.
    """

    rejected: bool
    statistic: float
    critical: float
    p_value: float
    degrees_of_freedom: int
    parameters: dict[str, float]


@explained_algebra()
def check_mismatch(
    model: Model,
    table: Any,
    noise: Mapping[str, float],
    *,
    time: str = "time",
    parameters: Sequence[str] | None = None,
    initial: Mapping[str, float] | None = None,
    significance: float = 0.05,
) -> MismatchTest:
    """Fit `parameters`, by default all disturbances, to a transient, and test what remains.

    `table` has the `time`, each input as held from that time on, and the measurements that `noise`
    gives a standard deviation. Initial states that are not given as `initial` are fitted too.
    """
    plant = Plant(engine_of(model))
    layout = plant.layout
    initial = initial or {}
    inputs = [v.name for v in layout.inputs]
    disturbances = [v.name for v in layout.disturbances]
    names = list(disturbances if parameters is None else parameters)
    data = table_columns(table, [time, *inputs, *noise])
    times, u, y = data[:, 0], data[:, 1 : 1 + len(inputs)], data[:, 1 + len(inputs) :]
    sigma = numbers(list(noise.values()), "The noise")

    start = plant.starting_from(plant.engine.nominal.values, initial)
    variables = list(layout.variables)
    open_states = [column for column in plant.x_columns if variables[column] not in initial]
    parameter_columns = [plant.w_columns[len(inputs) + k] for k in positions(names, disturbances)]
    fitted = parameter_columns + open_states
    freedom = y.size - len(fitted)
    if not (
        (np.diff(times) > 0).all()
        and (sigma > 0).all()
        and 0 < significance < 1
        and len(fitted) > 0
        and freedom > 0
    ):
        raise InputError(
            "The test needs rising times, noise above zero, a significance between 0 and 1, "
            "something to fit, and more measured values than that."
        )
    measured = layout.columns(list(noise))
    for column, first_reading in zip(measured, y[0]):
        if column in open_states:
            start[column] = first_reading

    # v holds the fitted values, in units of their sizes.
    sizes = plant.engine.nominal.scales[fitted]
    v = ca.MX.sym("v", len(fitted))
    values = ca.MX(ca.DM(start))
    values[fitted] = v * sizes
    simulated = _simulate(plant, values, times, u, measured)
    misfit = ca.vec((simulated - y.T) / np.tile(sigma[:, None], len(times)))
    best, statistic = _fit(ca.Function("misfit", [v], [misfit]), start[fitted] / sizes, model.name)

    critical = float(chdtri(freedom, significance))
    return MismatchTest(
        rejected=statistic > critical,
        statistic=statistic,
        critical=critical,
        p_value=float(chdtrc(freedom, statistic)),
        degrees_of_freedom=freedom,
        parameters=dict(zip(names, (best * sizes).tolist())),
    )


def _fit(misfit: ca.Function, guess: Array, name: str) -> tuple[Array, float]:
    """The point of least squares, and its sum of squares."""

    def residuals(point: Array) -> Array:
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                return np.asarray(misfit(point).full().ravel())
        except RuntimeError:
            return np.full(misfit.numel_out(0), np.inf)

    def slopes(point: Array) -> Array:
        steps = _DIFFERENCE_STEP * np.eye(len(point))
        differences = [residuals(point + step) - residuals(point - step) for step in steps]
        return np.array(differences).T / (2 * _DIFFERENCE_STEP)

    if not np.isfinite(residuals(guess)).all():
        raise SolveError(
            f"{name!r} cannot be simulated at its nominal parameters with these inputs."
        )
    found = least_squares(residuals, guess, slopes, x_scale="jac", ftol=_FIT_TOLERANCE)
    if not found.success:
        raise SolveError(f"Fitting {name!r} did not converge, so the test has no verdict.")
    return found.x, float(2 * found.cost)


def _simulate(plant: Plant, start: ca.MX, times: Array, u: Array, columns: list[int]) -> ca.MX:
    """Signals at `times`, each as it is just before the inputs move. The integrator is restarted
    at every move, since it cannot step over one at a tight tolerance."""
    exact = ca.SX(ca.DM.zeros(len(plant.sensors)))
    ode, algebraic = ca.substitute([plant.ode, plant.algebraic], [plant.offsets], [exact])
    problem = {"x": plant.x, "z": plant.a, "p": plant.w, "ode": ode, "alg": algebraic}
    smallest = plant.engine.nominal.scales[plant.x_columns].min()
    options = {
        "reltol": _RELATIVE_TOLERANCE,
        "abstol": _ABSOLUTE_TOLERANCE * smallest,
        "disable_internal_warnings": True,
    }
    kind = "idas" if plant.a_columns else "cvodes"
    read = ca.Function("y", [plant.x, plant.a, plant.w], [plant.signals[columns, 0]])
    x, a = start[plant.x_columns, 0], start[plant.a_columns, 0]
    d = start[plant.w_columns[u.shape[1] :], 0]
    moves = 1 + np.flatnonzero(np.diff(u[:-1], axis=0).any(axis=1))
    parts = []
    for first, last in itertools.pairwise([0, *moves, len(times) - 1]):
        # A later stretch starts at a time that the one before has already recorded.
        first_recorded = first + 1 if first else 0
        grid = times[first_recorded : last + 1].tolist()
        w = ca.vertcat(ca.DM(u[first]), d)
        run = ca.integrator("fit", kind, problem, times[first], grid, options)(x0=x, z0=a, p=w)
        parts.append(read.map(len(grid))(run["xf"], run["zf"], w))
        x, a = run["xf"][:, -1], run["zf"][:, -1]
    return ca.horzcat(*parts)
