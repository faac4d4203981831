"""Estimating the loss of holding c from optima alone, and finding a better c from them."""

from dataclasses import replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.reduced_hessian import ReducedDerivatives
from surrogate.engines.solutions import Solutions
from surrogate.generation.control_structure import controlled_variables as controls
from surrogate.generation.control_structure.combination import Combination
from surrogate.generation.control_structure.loss_models import noise_levels, typical_changes
from surrogate.generation.control_structure.setpoints import Candidates, draft_from
from surrogate.generation.options import Options
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables
from surrogate.soc.losses import SpreadModel, exact_local

# No plant measures this c, so its noise only has to keep H from leaning on the solver's errors.
_ABOVE_ACCURACY = 100.0
_UNDECLARED_NOISE = 1e-7  # of a signal's typical change
_SLOPE_REACH = 1 / 3  # of a disturbance's range: about how far an optimum's gradient holds
_PROPORTIONAL = 1e-3  # how closely an output's gains must match the cost's to count as following it


def output_shifts(surface: Surface, local: ReducedDerivatives, optima: Solutions) -> Array:
    """About how far each output would move at each optimum if c were held instead."""
    count, layout = len(local.free), surface.layout
    rows, first = surface.rows[:count], len(layout.disturbances)
    targets = surface.widen(surface.beside(optima))[:, first : first + count]
    moves = np.linalg.solve(rows @ local.Gs, (targets - optima.values @ rows.T).T)
    # An output that follows the cost is flat in u, and moves by the cost's own loss.
    to_d, cost = local.Fs[surface.responses] * layout.Wd, local.Fs[layout.cost] * layout.Wd
    ratios = to_d @ cost / positive_or(np.array(cost @ cost))
    unexplained = np.abs(to_d - np.outer(ratios, cost)).sum(axis=1)
    follows = unexplained <= _PROPORTIONAL * np.abs(to_d).sum(axis=1)
    cost_loss = 0.5 * np.einsum("ip,ij,jp->p", moves, local.Juu, moves)
    return (local.Gs[surface.responses] @ moves).T + np.outer(cost_loss, ratios * follows)


def refit(
    surface: Surface, local: ReducedDerivatives, optima: Solutions, options: Options
) -> Surface:
    """The surface of a full H by global SOC on the optima and on their gradients."""
    engine, layout = surface.engine, surface.layout
    names = controls.candidate_names(layout, options)
    columns = layout.columns(names)
    centre = optima.values[:, columns].mean(axis=0)
    spread = (optima.values[:, columns] - centre).T
    if optima.gradients is not None:  # c should be flat at each optimum, as well as level
        slopes = (optima.gradients[:, columns] * layout.Wd * _SLOPE_REACH).transpose(1, 0, 2)
        spread = np.hstack([spread, slopes.reshape(len(columns), -1)])
    noise = typical_changes(engine, local)[columns] * engine.accuracy * _ABOVE_ACCURACY
    if options.noise is not None:
        noise = noise_levels(engine, local, names, given=options.noise, share=_UNDECLARED_NOISE)
    model = SpreadModel(local.Gs[columns], local.Juu, spread / np.sqrt(len(optima)), noise)
    candidates = Candidates(layout, names, centre, surface.held, local, model)
    draft = draft_from(Combination(exact_local(model)), candidates, "global")
    return Surface(engine, draft.controlled, surface.runner)


def without_c(surface: Surface) -> Surface:
    """The optimal surface of the same model."""
    optimal = ControlledVariables("optimal", held=surface.controlled.held)
    return Surface(surface.engine, optimal, surface.runner)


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
