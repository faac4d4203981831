"""The matrices by which H is judged, from a model's derivatives, its optima and its noise."""

from collections.abc import Mapping, Sequence

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Layout
from surrogate.engines.reduced_hessian import ReducedDerivatives
from surrogate.engines.solutions import Solutions
from surrogate.generation.options import ControlOptions
from surrogate.model.analysis import reoptimized_gains
from surrogate.soc.losses import GlobalModel, LossModel, SpreadModel

# Optima over scenarios show what is not linear themselves, so less noise has to stand in for it.
_QUIETER_IF_GLOBAL = 100
_LEAST_INPUT_MOVE = 0.01  # of its size, for an input whose optimal value does not move with d
_ROUND_OFF = 1e-9  # of a signal's size


def loss_model(
    engine: Engine,
    options: ControlOptions,
    optima: Solutions | None,
    local: ReducedDerivatives,
    names: Sequence[str],
) -> LossModel:
    """Global if there are `optima`, else local (Straus and Skogestad, eqs. 17 and A.5)."""
    layout, columns = engine.layout, engine.layout.columns(names)
    share = engine.relative_noise if optima is None else engine.relative_noise / _QUIETER_IF_GLOBAL
    Wn = noise_levels(engine, local, names, given=options.noise, share=share)
    if optima is not None:
        weights = np.array(options.weights or 1.0)
        Y = optima.values[:, columns]
        return GlobalModel(Gy=local.Gs[columns], Juu=local.Juu, optima=Y, Wn=Wn, weights=weights)
    F = reoptimized_gains(engine) if options.reoptimize else local.Fs
    Wd = layout.Wd * np.sqrt(len(layout.Wd)) if options.scale_disturbances else layout.Wd
    return SpreadModel(local.Gs[columns], local.Juu, F[columns] * Wd, Wn)


def solves_for_gains(layout: Layout, options: ControlOptions) -> int:
    """What F costs, beyond the nominal optimum."""
    return 2 * len(layout.disturbances) if options.reoptimize else 0


def typical_changes(engine: Engine, local: ReducedDerivatives) -> Array:
    """How far each signal moves when the disturbances and the inputs do."""
    optimal, free, scales = local.Fs * engine.layout.Wd, list(local.free), engine.nominal.scales
    moves = np.maximum(np.linalg.norm(optimal[free], axis=1), _LEAST_INPUT_MOVE * scales[free])
    changes = np.linalg.norm(np.hstack([optimal, local.Gs * moves]), axis=1)
    # A signal that moves by round-off only must not pass for a noise-free measurement.
    return positive_or(np.where(changes > _ROUND_OFF * scales, changes, scales))


def noise_levels(
    engine: Engine,
    local: ReducedDerivatives,
    names: Sequence[str],
    *,
    given: float | Mapping[str, float] | None,
    share: float,
) -> Array:
    """Wn: as `given`, else as declared, else a `share` of each signal's typical change."""
    layout, columns = engine.layout, engine.layout.columns(names)
    floor = engine.noise[columns]
    if isinstance(given, int | float):
        return np.maximum(given, floor)
    declared = {name: s.noise for name, s in layout.measurements.items() if s.noise is not None}
    known = {**declared, **(given or {})}
    usual = share * typical_changes(engine, local)[columns]
    return np.maximum([known.get(name, level) for name, level in zip(names, usual)], floor)
