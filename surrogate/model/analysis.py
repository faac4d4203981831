"""A model's optimum and its sensitivities, by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, numbers
from surrogate.engines.engine import Engine, require_finite_gains
from surrogate.engines.layout import Layout, box
from surrogate.errors import InputError, SolveError, explained_algebra, unknown, warn
from surrogate.model.declarations import Model, engine_of

_STEP = 1e-3  # of a disturbance's range, for differences of optima


@dataclass(frozen=True)
class Optimum:
    """`values` holds every variable, measurement and output; `active` the limits that bind."""

    values: dict[str, float]
    cost: float | None
    active: tuple[str, ...]


@dataclass(frozen=True)
class Sensitivities:
    """Derivatives at the nominal optimum with the `active` limits held.

    Gy = dy/du and Gyd = dy/dd; Juu and Jud are second derivatives of the cost; F = dy_opt/dd.
    `inputs` names the u, which are those that the active limits leave free.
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
    """Named disturbances as a vector; those left out are nominal."""
    row = {v.name: v.value for v in layout.disturbances}
    for name, value in given.items():
        if name not in row:
            raise unknown(f"disturbance of {layout.name!r}:", name, row)
        row[name] = value
    vector = numbers(list(row.values()), "The disturbances")
    if vector.ndim != 1:
        raise InputError("Give one number for each disturbance.")
    return vector


@explained_algebra()
def optimize(model: Model, disturbances: Mapping[str, float] | None = None) -> Optimum:
    """The nominal optimum, or that optimum followed to other `disturbances`."""
    engine = engine_of(model)
    layout, d = engine.layout, disturbance_row(engine.layout, disturbances or {})
    for note in engine.caveats:
        warn(note)
    if not disturbances:
        return nominal_optimum(engine)
    found = engine.optimize(d[None])
    if found.failures[0]:
        raise SolveError(
            f"{layout.name!r} at {layout.describe(d)}: {found.failures[0]}. "
            "Check that the constraints can be met there."
        )
    engine.verify(found.values[0])
    return _named(layout, found.values[0], found.active[0])


def nominal_optimum(engine: Engine) -> Optimum:
    engine.verify(engine.nominal.values)
    return _named(engine.layout, engine.nominal.values, engine.nominal.active)


def _named(layout: Layout, values: Array, active: Sequence[int]) -> Optimum:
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
    """Gy, Gyd, Juu, Jud and F for `measurements`, by default all candidates.

    With `reoptimize`, F comes from optima on either side of nominal instead of from eq. A.5.
    """
    engine = engine_of(model)
    layout = engine.layout
    names = tuple(layout.candidates if measurements is None else measurements)
    columns = layout.columns(names)
    local = engine.expand(engine.nominal.active)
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
        (reoptimized_gains(engine) if reoptimize else local.Fs)[columns],
    )


def reoptimized_gains(engine: Engine) -> Array:
    """F of every signal by differences of two optima a disturbance, inside its bounds."""
    layout = engine.layout
    nominal, lower, upper = box(layout.disturbances)
    steps = np.diag(_STEP * layout.Wd)
    above, below = np.minimum(nominal + steps, upper), np.maximum(nominal - steps, lower)
    found = engine.optimize(np.vstack([above, below]))
    if not found.solved.all():
        raise SolveError(
            f"Re-optimizing {layout.name!r} close to nominal failed. Use exact derivatives for F."
        )
    high, low = np.split(found.values, 2)
    return (high - low).T / np.diag(above - below)
