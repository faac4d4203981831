"""A model's optimum, and the local gains and Hessians that self-optimizing control needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, as_floats
from surrogate.engines.engine import Engine, require_finite_gains
from surrogate.engines.layout import Layout, box
from surrogate.errors import InputError, SolveError, explained_algebra, unknown, warn
from surrogate.model.declarations import Model, engine_of

_DIFFERENCE_STEP = 1e-3  # of a disturbance's range, for differences of optima


@dataclass(frozen=True)
class Optimum:
    """The optimal steady state of a model at one value of the disturbances.

    Attributes
    ----------
    values
        Every variable, measurement and output, by name.
    cost
        The optimal cost, or None if the model has no cost.
    active
        The names of the active constraints and bounds.
    """

    values: dict[str, float]
    cost: float | None
    active: tuple[str, ...]


@dataclass(frozen=True)
class Sensitivities:
    """The derivatives at the nominal optimum, with the active constraints kept active.

    J is the cost, and y, u and d are the measurements, the inputs and the disturbances.

    Attributes
    ----------
    measurements
        The names of y, in the order of the rows of Gy, Gyd and F.
    inputs
        The names of u, which are the inputs that the active constraints leave free.
    disturbances
        The names of d.
    active
        The names of the active constraints and bounds.
    Gy
        The gain matrix dy/du.
    Gyd
        The disturbance gain matrix dy/dd, at constant u.
    Juu
        The reduced Hessian of J with respect to u.
    Jud
        The mixed second derivatives of J, with a row for each u and a column for each d.
    F
        The optimal sensitivity matrix dy_opt/dd.
    """

    measurements: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    active: tuple[str, ...]
    Gy: Array
    Gyd: Array
    Juu: Array
    Jud: Array
    F: Array


def disturbance_row(layout: Layout, given: Mapping[str, float]) -> Array:
    """Return named disturbances as a vector. Those that are left out are nominal."""
    row = {v.name: v.value for v in layout.disturbances}
    for name, value in given.items():
        if name not in row:
            raise unknown(f"disturbance of {layout.name!r}:", name, row)
        row[name] = value
    vector = as_floats(list(row.values()), "The disturbances")
    if vector.ndim != 1:
        raise InputError("Give one number for each disturbance.")
    return vector


@explained_algebra()
def optimize(model: Model, disturbances: Mapping[str, float] | None = None) -> Optimum:
    """Find a model's nominal optimum, or follow that optimum to other disturbances.

    Parameters
    ----------
    model
        A Submodel or a BlackBox. It needs a cost if it has inputs.
    disturbances
        Values by name. Those that are left out are nominal.

    Returns
    -------
    optimum
        The optimal values, the cost and the active constraints.

    Raises
    ------
    InputError
        If the model is incomplete, or a disturbance is unknown or not a finite number.
    SolveError
        If no optimum is found, as when the constraints cannot be satisfied.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> m = Submodel("mixer")
    >>> u = m.input("u", guess=1.0, bounds=(0, 2))
    >>> d = m.disturbance("d", nominal=2.0, bounds=(0, 4))
    >>> m.minimize((u + d - 5) ** 2 + u**2)
    >>> round(optimize(m).values["u"], 4)
    1.5
    >>> optimum = optimize(m, {"d": 0.0})
    >>> round(optimum.cost, 4), len(optimum.active)
    (13.0, 1)
    """
    engine = engine_of(model)
    layout, d = engine.layout, disturbance_row(engine.layout, disturbances or {})
    for note in engine.caveats:
        warn(note)
    if not disturbances:
        return nominal_optimum(engine)
    optima = engine.optimize(d[None])
    if optima.failures[0]:
        raise SolveError(
            f"{layout.name!r} at {layout.describe(d)}: {optima.failures[0]}. "
            "Check that the constraints can be met there."
        )
    engine.verify(optima.values[0])
    return _name_optimum(layout, optima.values[0], optima.active[0])


def nominal_optimum(engine: Engine) -> Optimum:
    """Return an engine's nominal optimum by name, once it is verified."""
    engine.verify(engine.nominal.values)
    return _name_optimum(engine.layout, engine.nominal.values, engine.nominal.active)


def _name_optimum(layout: Layout, values: Array, active: Sequence[int]) -> Optimum:
    named = {**layout.signals, **layout.outputs}
    return Optimum(
        {name: float(values[signal.column]) for name, signal in named.items()},
        None if layout.cost is None else float(values[layout.cost]),
        layout.limit_names(active),
    )


@explained_algebra()
def sensitivities(
    model: Model, *, measurements: Sequence[str] | None = None, reoptimize: bool = False
) -> Sensitivities:
    """Compute the gains Gy, Gyd and F and the Hessians Juu and Jud at the nominal optimum.

    Parameters
    ----------
    model
        A Submodel or a BlackBox. It needs a cost if it has inputs.
    measurements
        The names of the measurements y. The default is all candidates.
    reoptimize
        Compute F by differences of optima on either side of the nominal disturbances, in place of F
        = Gyd - Gy Juu^-1 Jud (eq. A.5).

    Returns
    -------
    sensitivities
        The matrices, with the names of their rows and columns.

    Raises
    ------
    InputError
        If the model is incomplete, or a measurement is unknown or has a gain that is not finite.
    SolveError
        If no optimum is found, or the model is degenerate there.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> m = Submodel("mixer")
    >>> u = m.input("u", guess=1.0)
    >>> d = m.disturbance("d", nominal=2.0, bounds=(0, 4))
    >>> m.measurement("total", u + d)
    >>> m.minimize((u + d - 5) ** 2 + u**2)
    >>> s = sensitivities(m)
    >>> [round(matrix.item(), 4) for matrix in (s.Gy, s.Gyd, s.Juu, s.Jud, s.F)]
    [1.0, 1.0, 4.0, 2.0, 0.5]
    """
    engine = engine_of(model)
    layout = engine.layout
    names = tuple(layout.candidates if measurements is None else measurements)
    columns = layout.columns(names)
    local = engine.reduced_derivatives(engine.nominal.active)
    require_finite_gains(layout, local, names)
    for note in engine.caveats:
        warn(note)
    return Sensitivities(
        names,
        tuple(layout.inputs[i].name for i in local.free),
        tuple(v.name for v in layout.disturbances),
        layout.limit_names(engine.nominal.active),
        local.Gs[columns],
        local.Gsd[columns],
        local.Juu,
        local.Jud,
        (reoptimized_sensitivities(engine) if reoptimize else local.Fs)[columns],
    )


def reoptimized_sensitivities(engine: Engine) -> Array:
    """Return F of every signal by differences of optima, inside the disturbances' bounds."""
    layout = engine.layout
    nominal, lower, upper = box(layout.disturbances)
    steps = np.diag(_DIFFERENCE_STEP * layout.Wd)
    above, below = np.minimum(nominal + steps, upper), np.maximum(nominal - steps, lower)
    optima = engine.optimize(np.vstack([above, below]))
    if not optima.solved.all():
        raise SolveError(
            f"Re-optimizing {layout.name!r} close to nominal failed. Use exact derivatives for F."
        )
    high, low = np.split(optima.values, 2)
    return (high - low).T / np.diag(above - below)
