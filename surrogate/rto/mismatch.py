"""The chi-squared test of parametric against structural mismatch (chapter 3)."""

import contextlib
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc, chdtri

from surrogate._arrays import Array, numbers, table_columns
from surrogate.dynamics.plant import Plant
from surrogate.errors import InputError, SolveError
from surrogate.generation.combination import positions
from surrogate.model.declarations import Model, engine_of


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
    layout, nominal, scales = plant.layout, plant.engine.nominal.values, plant.engine.nominal.scales
    known, measured = [v.name for v in layout.disturbances], list(noise)
    names, inputs = (
        list(known if parameters is None else parameters),
        [v.name for v in layout.inputs],
    )
    data, sigma = (
        table_columns(table, [time, *inputs, *measured]),
        numbers(list(noise.values()), "The noise"),
    )
    times, u, y = data[:, 0], data[:, 1 : 1 + len(inputs)], data[:, 1 + len(inputs) :]
    start, states = plant.starting_from(nominal, initial or {}), list(layout.variables)
    unknown = [k for k in plant.x_columns if states[k] not in (initial or {})]
    fitted = [*(plant.w_columns[len(inputs) + k] for k in positions(names, known)), *unknown]
    freedom = y.size - len(fitted)
    if not (
        (np.diff(times) > 0).all()
        and (sigma > 0).all()
        and 0 < significance < 1
        and freedom > 0 < len(fitted)
    ):
        raise InputError(
            "The test needs rising times, noise above zero, a significance between 0 and 1, "
            "something to fit, and more measured values than that."
        )
    for name, value in zip(measured, y[0]):
        if (column := layout.columns([name])[0]) in unknown:
            start[column] = value

    # v holds the fitted values, in units of their sizes.
    v = ca.MX.sym("v", len(fitted))
    values = ca.MX(ca.DM(start))
    values[fitted] = v * scales[fitted]
    d, zero = values[plant.w_columns[len(inputs) :], 0], np.zeros(len(plant.sensors))
    ode, algebraic = ca.substitute(
        [plant.ode, plant.algebraic], [plant.offsets], [ca.SX(ca.DM(zero))]
    )
    problem = {
        "x": plant.x,
        "z": plant.a,
        "u": plant.w[: len(inputs), 0],
        "p": plant.w[len(inputs) :, 0],
    }
    options = {
        "reltol": 1e-8,
        "abstol": 1e-9 * scales[plant.x_columns].min(),
        "disable_internal_warnings": True,
    }
    method = "idas" if plant.a_columns else "cvodes"
    integrator = ca.integrator(
        "fit", method, problem | {"ode": ode, "alg": algebraic}, times[0], times.tolist(), options
    )
    before = np.vstack([u[:1], u[:-1]]).T  # what was held up to each time
    run = integrator(x0=values[plant.x_columns, 0], z0=start[plant.a_columns], p=d, u=before)
    read = ca.Function(
        "y", [plant.x, plant.a, plant.w], [plant.signals[layout.columns(measured), 0]]
    )
    w = ca.vertcat(ca.DM(before), ca.repmat(d, 1, len(times)))
    misfit = ca.vec(
        (read.map(len(times))(run["xf"], run["zf"], w) - y.T) / np.tile(sigma[:, None], len(times))
    )
    function = ca.Function("misfit", [v], [misfit])

    def residuals(point: Array) -> Array:
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                return np.asarray(function(point).full().ravel())
        except RuntimeError:
            return np.full(y.size, np.inf)

    guess = start[fitted] / scales[fitted]
    if not np.isfinite(residuals(guess)).all():
        raise SolveError(
            f"{model.name!r} cannot be simulated at its nominal parameters with these inputs."
        )
    found = least_squares(
        residuals, guess, lambda x: _slopes(residuals, x), x_scale="jac", ftol=1e-6
    )
    if not found.success:
        raise SolveError(f"Fitting {model.name!r} did not converge, so the test has no verdict.")
    statistic, critical = float(2 * found.cost), float(chdtri(freedom, significance))
    estimates = dict(zip(names, (found.x * scales[fitted]).tolist()))
    return MismatchTest(
        statistic > critical,
        statistic,
        critical,
        float(chdtrc(freedom, statistic)),
        freedom,
        estimates,
    )


def _slopes(residuals: Any, x: Array) -> Array:
    """Differences with a step well above the integrator's tolerance."""
    return np.array([residuals(x + h) - residuals(x - h) for h in 1e-3 * np.eye(len(x))]).T / 2e-3
