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

from surrogate._arrays import Array, as_floats, table_columns
from surrogate.dynamics.closed_loop_dae import ClosedLoopDAE
from surrogate.errors import InputError, SolveError, explained_algebra
from surrogate.generation.control_structure.combination import candidate_indices
from surrogate.model.declarations import Model, engine_of

_DIFFERENCE_STEP = 1e-3  # of a fitted value's scale, and well above the integrator's tolerance
_FIT_TOLERANCE = 1e-6
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-8, 1e-9  # the second is of the smallest state


@dataclass(frozen=True)
class MismatchTest:
    """The result of the chi-squared test for structural plant-model mismatch.

    Attributes
    ----------
    rejected
        True if no values of the parameters explain the data to within the noise. The structure is
        then wrong, or a wrong parameter was left out. False proves nothing.
    statistic
        The weighted sum of squared residuals.
    critical
        The value of the statistic above which the model is rejected.
    p_value
        The probability of so large a statistic, if the structure is right.
    degrees_of_freedom
        The number of measured values minus the number of fitted ones.
    parameters
        The fitted parameters, by name.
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
    """Fit a model's parameters to a transient, and apply a chi-squared test to the residuals.

    Parameters
    ----------
    model
        A Submodel with differential equations.
    table
        Columns for the time, for each input as applied from that time on, and for each measurement.
    noise
        The standard deviation of each measurement to use, by name.
    time
        The name of the column of times.
    parameters
        The disturbances to fit, by default all.
    initial
        The known initial states, by name. The others are fitted too.
    significance
        The probability of rejecting a model whose structure is right.

    Returns
    -------
    MismatchTest
        The decision, the statistic and the fitted parameters.

    Raises
    ------
    InputError
        If a name is unknown or a column is missing, the times do not increase, a noise is not
        positive, `significance` is not between 0 and 1, or there is nothing to fit or too little
        data.
    SolveError
        If the model cannot be simulated at its nominal parameters, or the fit does not converge.
    """
    plant = ClosedLoopDAE(engine_of(model))
    layout = plant.layout
    initial = initial or {}
    inputs = [v.name for v in layout.inputs]
    disturbances = [v.name for v in layout.disturbances]
    names = list(disturbances if parameters is None else parameters)
    data = table_columns(table, [time, *inputs, *noise])
    times, u, y = data[:, 0], data[:, 1 : 1 + len(inputs)], data[:, 1 + len(inputs) :]
    sigma = as_floats(list(noise.values()), "The noise")

    start = plant.starting_from(plant.engine.nominal.values, initial)
    variables = list(layout.variables)
    free_states = [column for column in plant.x_columns if variables[column] not in initial]
    parameter_columns = [
        plant.w_columns[len(inputs) + k] for k in candidate_indices(names, disturbances)
    ]
    fitted = parameter_columns + free_states
    degrees_of_freedom = y.size - len(fitted)
    if not (
        (np.diff(times) > 0).all()
        and (sigma > 0).all()
        and 0 < significance < 1
        and len(fitted) > 0
        and degrees_of_freedom > 0
    ):
        raise InputError(
            "The test needs rising times, noise above zero, a significance between 0 and 1, "
            "something to fit, and more measured values than that."
        )
    measured = layout.columns(list(noise))
    for column, first_reading in zip(measured, y[0]):
        if column in free_states:
            start[column] = first_reading

    # v is the fitted values, divided by their scales.
    scales = plant.engine.nominal.scales[fitted]
    v = ca.MX.sym("v", len(fitted))
    values = ca.MX(ca.DM(start))
    values[fitted] = v * scales
    simulated = _simulate(plant, values, times, u, measured)
    weighted_residuals = ca.vec((simulated - y.T) / np.tile(sigma[:, None], len(times)))
    best, statistic = _fit(
        ca.Function("residuals", [v], [weighted_residuals]), start[fitted] / scales, model.name
    )

    critical = float(chdtri(degrees_of_freedom, significance))
    return MismatchTest(
        rejected=statistic > critical,
        statistic=statistic,
        critical=critical,
        p_value=float(chdtrc(degrees_of_freedom, statistic)),
        degrees_of_freedom=degrees_of_freedom,
        parameters=dict(zip(names, (best * scales).tolist())),
    )


def _fit(weighted_residuals: ca.Function, guess: Array, name: str) -> tuple[Array, float]:
    """Return the least-squares solution, and its sum of squares."""

    def residuals(point: Array) -> Array:
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                return np.asarray(weighted_residuals(point).full().ravel())
        except RuntimeError:
            return np.full(weighted_residuals.numel_out(0), np.inf)

    def jacobian(point: Array) -> Array:
        steps = _DIFFERENCE_STEP * np.eye(len(point))
        differences = [residuals(point + step) - residuals(point - step) for step in steps]
        return np.array(differences).T / (2 * _DIFFERENCE_STEP)

    if not np.isfinite(residuals(guess)).all():
        raise SolveError(
            f"{name!r} cannot be simulated at its nominal parameters with these inputs."
        )
    result = least_squares(residuals, guess, jacobian, x_scale="jac", ftol=_FIT_TOLERANCE)
    if not result.success:
        raise SolveError(f"Fitting {name!r} did not converge, so the test has no result.")
    return result.x, float(2 * result.cost)


def _simulate(
    plant: ClosedLoopDAE, start: ca.MX, times: Array, u: Array, columns: list[int]
) -> ca.MX:
    """Return the signals at `times`, each just before the inputs change.

    The integrator restarts at every change, since it cannot cross one at a tight tolerance.
    """
    zero_offsets = ca.SX(ca.DM.zeros(len(plant.sensors)))
    ode, algebraic = ca.substitute([plant.ode, plant.algebraic], [plant.offsets], [zero_offsets])
    problem = {"x": plant.x, "z": plant.a, "p": plant.w, "ode": ode, "alg": algebraic}
    smallest = plant.engine.nominal.scales[plant.x_columns].min()
    options = {
        "reltol": _RELATIVE_TOLERANCE,
        "abstol": _ABSOLUTE_TOLERANCE * smallest,
        "disable_internal_warnings": True,
    }
    integrator = "idas" if plant.a_columns else "cvodes"
    read = ca.Function("y", [plant.x, plant.a, plant.w], [plant.signals[columns, 0]])
    x, a = start[plant.x_columns, 0], start[plant.a_columns, 0]
    d = start[plant.w_columns[u.shape[1] :], 0]
    input_changes = 1 + np.flatnonzero(np.diff(u[:-1], axis=0).any(axis=1))
    segments = []
    for first, last in itertools.pairwise([0, *input_changes, len(times) - 1]):
        # A later segment starts at a time that the previous one has already recorded.
        first_recorded = first + 1 if first else 0
        grid = times[first_recorded : last + 1].tolist()
        w = ca.vertcat(ca.DM(u[first]), d)
        run = ca.integrator("fit", integrator, problem, times[first], grid, options)(
            x0=x, z0=a, p=w
        )
        segments.append(read.map(len(grid))(run["xf"], run["zf"], w))
        x, a = run["xf"][:, -1], run["zf"][:, -1]
    return ca.horzcat(*segments)
