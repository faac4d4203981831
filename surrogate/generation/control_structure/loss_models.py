"""The local and global loss models of SOC, from a model's derivatives, optima and noise."""

from collections.abc import Mapping, Sequence

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Layout
from surrogate.engines.reduced_hessian import ReducedDerivatives
from surrogate.engines.solutions import Solutions
from surrogate.generation.options import ControlOptions
from surrogate.model.optimum_sensitivities import reoptimized_sensitivities
from surrogate.soc.losses import GlobalModel, LossModel, SpreadModel

# Default noise stands in for nonlinearity. Optima over scenarios show that directly, and need less.
_GLOBAL_NOISE_DIVISOR = 100
# Fraction of its scale, for an input whose optimum does not depend on d.
_MIN_INPUT_CHANGE = 0.01


def loss_model(
    engine: Engine,
    options: ControlOptions,
    optima: Solutions | None,
    derivatives: ReducedDerivatives,
    names: Sequence[str],
) -> LossModel:
    """Return the global loss model if there are `optima`, and otherwise the local one.

    See Straus and Skogestad, eqs. 17 and A.5.
    """
    layout, columns = engine.layout, engine.layout.columns(names)
    fraction = (
        engine.relative_noise if optima is None else engine.relative_noise / _GLOBAL_NOISE_DIVISOR
    )
    Wn = noise_levels(engine, derivatives, names, given=options.noise, fraction=fraction)
    if optima is not None:
        weights = np.array(options.weights or 1.0)
        Y = optima.values[:, columns]
        return GlobalModel(
            Gy=derivatives.Gs[columns], Juu=derivatives.Juu, optima=Y, Wn=Wn, weights=weights
        )
    F = reoptimized_sensitivities(engine) if options.reoptimize else derivatives.Fs
    Wd = layout.Wd * np.sqrt(len(layout.Wd)) if options.scale_disturbances else layout.Wd
    return SpreadModel(derivatives.Gs[columns], derivatives.Juu, F[columns] * Wd, Wn)


def count_gain_solves(layout: Layout, options: ControlOptions) -> int:
    """Return the number of solves that the optimal sensitivity F needs, beyond the nominal one."""
    return 2 * len(layout.disturbances) if options.reoptimize else 0


def typical_signal_changes(engine: Engine, derivatives: ReducedDerivatives) -> Array:
    """Return each signal's typical change under the disturbances and typical input changes."""
    optimal, free, scales = (
        derivatives.Fs * engine.layout.Wd,
        list(derivatives.free),
        engine.nominal.scales,
    )
    input_changes = np.maximum(
        np.linalg.norm(optimal[free], axis=1), _MIN_INPUT_CHANGE * scales[free]
    )
    changes = np.linalg.norm(np.hstack([optimal, derivatives.Gs * input_changes]), axis=1)
    # A signal that changes only by round-off must not count as a noise-free measurement.
    return positive_or(np.where(changes > SOLVE_ACCURACY * scales, changes, scales))


def noise_levels(
    engine: Engine,
    derivatives: ReducedDerivatives,
    names: Sequence[str],
    *,
    given: float | Mapping[str, float] | None,
    fraction: float,
) -> Array:
    """Return Wn: as `given`, else as declared, else a `fraction` of each typical change."""
    layout, columns = engine.layout, engine.layout.columns(names)
    floor = engine.noise[columns]
    if isinstance(given, int | float):
        return np.maximum(given, floor)
    declared = {name: s.noise for name, s in layout.measurements.items() if s.noise is not None}
    known = {**declared, **(given or {})}
    defaults = fraction * typical_signal_changes(engine, derivatives)[columns]
    return np.maximum([known.get(name, level) for name, level in zip(names, defaults)], floor)
