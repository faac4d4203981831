"""Estimating the loss of holding c from optima alone, and finding a better c from them."""

from dataclasses import replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.generation import controls
from surrogate.generation.combination import Combination
from surrogate.generation.options import Options
from surrogate.model.engine import Expansion
from surrogate.model.solutions import Solutions
from surrogate.sampling.surface import Surface
from surrogate.soc.losses import SpreadModel, exact_local


def output_shifts(surface: Surface, local: Expansion, optima: Solutions) -> Array:
    """About how far each output would move at each optimum if c were held instead."""
    count, layout = len(local.free), surface.layout
    rows, first = surface.rows[:count], len(layout.disturbances)
    targets = surface.widen(surface.beside(optima))[:, first : first + count]
    moves = np.linalg.solve(rows @ local.Gs, (targets - optima.values @ rows.T).T)
    # An output that follows the cost is flat in u, and moves by the cost's own loss.
    to_d, cost = local.Fs[surface.responses] * layout.Wd, local.Fs[layout.cost] * layout.Wd
    ratios = to_d @ cost / positive_or(np.array(cost @ cost))
    follows = np.abs(to_d - np.outer(ratios, cost)).sum(axis=1) <= 1e-3 * np.abs(to_d).sum(axis=1)
    cost_loss = 0.5 * np.einsum("ip,ij,jp->p", moves, local.Juu, moves)
    return (local.Gs[surface.responses] @ moves).T + np.outer(cost_loss, ratios * follows)


def refit(surface: Surface, local: Expansion, optima: Solutions, options: Options) -> Surface:
    """The surface of a full H by global SOC on the optima and on their gradients."""
    engine, layout = surface.engine, surface.layout
    names = controls.candidates(layout, options)
    columns = layout.columns(names)
    centre = optima.values[:, columns].mean(axis=0)
    spread = (optima.values[:, columns] - centre).T
    if optima.gradients is not None:  # c should be flat at each optimum, as well as level
        slopes = (optima.gradients[:, columns] * layout.Wd / 3).transpose(1, 0, 2)
        spread = np.hstack([spread, slopes.reshape(len(columns), -1)])
    noise = controls.typical_changes(engine, local)[columns] * engine.accuracy * 100
    if options.noise is not None:
        noise = controls.noise_levels(engine, local, names, options.noise, 1e-7)
    model = SpreadModel(local.Gs[columns], local.Juu, spread / np.sqrt(len(optima)), noise)
    found = Combination(exact_local(model))
    controlled, _ = controls.record(
        layout, "global", found, names, centre, surface.held, local, model
    )
    return Surface(engine, controlled, surface.runner)


def move_onto(surface: Surface, batch: Solutions) -> Solutions:
    """Samples made with an earlier H, shifted along their own gradients onto a new surface."""
    assert batch.gradients is not None
    rows, count = surface.rows, len(surface.layout.disturbances)
    to_d, to_targets = np.split(np.nan_to_num(batch.gradients), [count], axis=2)
    gains = np.where(batch.solved[:, None, None], rows @ to_targets, np.eye(len(rows)))
    to_targets = to_targets @ np.linalg.inv(gains)
    misses = surface.targets - batch.values @ rows.T
    return replace(
        batch,
        points=surface.widen(batch.points[:, :count]),
        values=batch.values + (to_targets @ misses[:, :, None])[:, :, 0],
        gradients=np.concatenate([to_d - to_targets @ (rows @ to_d), to_targets], axis=2),
    )
