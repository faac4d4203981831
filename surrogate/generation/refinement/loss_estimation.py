"""Estimation of the SOC loss from sampled optima, and refitting of H to them by global SOC."""

from dataclasses import replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.reduced_hessian import ReducedDerivatives
from surrogate.engines.solutions import Solutions
from surrogate.generation.control_structure.combination import Combination
from surrogate.generation.control_structure.controlled_variables import candidate_names
from surrogate.generation.control_structure.loss_models import noise_levels, typical_signal_changes
from surrogate.generation.control_structure.setpoints import (
    CandidateMeasurements,
    draft_controlled_variables,
)
from surrogate.generation.options import Options
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables
from surrogate.soc.losses import SpreadModel, exact_local

# No plant measures this c, so its noise only has to keep H from amplifying the solver's errors.
_NOISE_OVER_ACCURACY = 100.0
_UNDECLARED_NOISE = 1e-7  # fraction of a signal's typical change
# Fraction of a disturbance's range over which an optimum's gradient is valid.
_GRADIENT_RADIUS = 1 / 3
_PROPORTIONALITY_TOLERANCE = 1e-3  # between an output's gains and those of the cost


def output_losses(surface: Surface, derivatives: ReducedDerivatives, optima: Solutions) -> Array:
    """Estimate the change in each output at each optimum, if c were kept at its setpoint."""
    count, layout = len(derivatives.free), surface.layout
    rows, first = surface.rows[:count], len(layout.disturbances)
    targets = surface.expand_points(surface.matching_points(optima))[:, first : first + count]
    du = np.linalg.solve(rows @ derivatives.Gs, (targets - optima.values @ rows.T).T)
    # An output proportional to the cost has zero gradient in u, so it changes with the cost's loss.
    to_d, cost = (
        derivatives.Fs[surface.responses] * layout.Wd,
        derivatives.Fs[layout.cost] * layout.Wd,
    )
    ratios = to_d @ cost / positive_or(np.array(cost @ cost))
    unexplained = np.abs(to_d - np.outer(ratios, cost)).sum(axis=1)
    is_proportional = unexplained <= _PROPORTIONALITY_TOLERANCE * np.abs(to_d).sum(axis=1)
    cost_loss = 0.5 * np.einsum("ip,ij,jp->p", du, derivatives.Juu, du)
    return (derivatives.Gs[surface.responses] @ du).T + np.outer(
        cost_loss, ratios * is_proportional
    )


def refit_H(
    surface: Surface, derivatives: ReducedDerivatives, optima: Solutions, options: Options
) -> Surface:
    """Return the surface of a full H, found by global SOC on the optima and their gradients."""
    engine, layout = surface.engine, surface.layout
    names = candidate_names(layout, options)
    columns = layout.columns(names)
    centre = optima.values[:, columns].mean(axis=0)
    spread = (optima.values[:, columns] - centre).T
    if optima.gradients is not None:  # dc/dd should be zero at each optimum too
        gradients = (optima.gradients[:, columns] * layout.Wd * _GRADIENT_RADIUS).transpose(1, 0, 2)
        spread = np.hstack([spread, gradients.reshape(len(columns), -1)])
    noise = (
        typical_signal_changes(engine, derivatives)[columns]
        * engine.accuracy
        * _NOISE_OVER_ACCURACY
    )
    if options.noise is not None:
        noise = noise_levels(
            engine, derivatives, names, given=options.noise, fraction=_UNDECLARED_NOISE
        )
    model = SpreadModel(
        derivatives.Gs[columns], derivatives.Juu, spread / np.sqrt(len(optima)), noise
    )
    candidates = CandidateMeasurements(
        layout, names, centre, surface.active_set, derivatives, model
    )
    draft = draft_controlled_variables(Combination(exact_local(model)), candidates, "global")
    return Surface(engine, draft.controlled, surface.runner)


def optimal_surface(surface: Surface) -> Surface:
    """Return the optimal surface of the same model, which needs no c."""
    optimal = ControlledVariables("optimal", held=surface.controlled.held)
    return Surface(surface.engine, optimal, surface.runner)


def project_samples(surface: Surface, batch: Solutions) -> Solutions:
    """Project samples made with an earlier H onto a new surface, to first order."""
    assert batch.gradients is not None
    rows, count = surface.rows, len(surface.layout.disturbances)
    to_d, to_targets = np.split(np.nan_to_num(batch.gradients), [count], axis=2)
    gains = np.where(batch.solved[:, None, None], rows @ to_targets, np.eye(len(rows)))
    to_targets = to_targets @ np.linalg.inv(gains)
    residuals = surface.targets - batch.values @ rows.T
    return replace(
        batch,
        points=surface.expand_points(batch.points[:, :count]),
        values=batch.values + (to_targets @ residuals[:, :, None])[:, :, 0],
        gradients=np.concatenate([to_d - to_targets @ (rows @ to_d), to_targets], axis=2),
    )
