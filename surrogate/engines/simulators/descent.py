"""A black box's optimum, from quadratic models of its cost and constraints.

This is a trust-region method on an exact l1 penalty (Fletcher's Sl1QP; Nocedal and Wright,
Numerical Optimization, chapter 18). Finite differences give a quadratic model, whose best point
within the region is tried on the simulator. The move is kept if it gains a fair share of what the
model promised, give or take the noise; otherwise the region shrinks. Moves are in units of each
input's scale.
"""

import numpy as np
from scipy.optimize import minimize

from surrogate._arrays import Array, positive_or
from surrogate.engines.simulators.differences import Steps, Taylor, expand
from surrogate.engines.simulators.outcomes import HangError, RunError
from surrogate.engines.simulators.probing import Probe
from surrogate.errors import warn

_MOST_ITERATIONS = 60
_PENALTY = 100.0  # per unit of violation, where the cost and each constraint have slopes near 1
BEND_SHARE = 0.1  # curvature's part in a signal's size, which counts where its slope vanishes
_FIRST_RADIUS = 0.25
_ACCEPTABLE, _GOOD = 0.1, 0.7  # shares of the promised gain that keep a move, and widen the region
_GROWTH, _CUT = 2, 3  # the next radius is the last move times the one, or over the other
_NOISE_MARGIN = 4  # standard deviations by which a gain may fall short
# As shares of a difference step: a move that ends the search, and a radius that is exhausted.
_SETTLED_MOVE, _SMALLEST_RADIUS = 0.05, 0.01
_CLEAR_GAIN = 0.01  # of the cost's change over one scale
_MODELS_ON_KNOWN_CURVATURES = 3  # a search that needs more has to measure its own
_COMPARABLE = 5  # curvatures within this factor; a greater change is that of a noisy zero
_IDLE_MOVES = 4  # kept in a row without a gain beyond the noise, which ends the search
_ON_BOUND = 1e-9  # of an input's scale


class _Landscape:
    """The cost and then the constraints around a point, weighted so that their sizes agree."""

    def __init__(self, probe: Probe, steps: Steps, known: Array | None) -> None:
        layout = probe.layout
        self._probe = probe
        self._steps = steps
        self._known = known
        self._columns = [layout.cost or 0, *(s.column for s in layout.constraints.values())]
        self._weights: Array | None = None
        self._models = 0

    def model(self, x: Array) -> Taylor:
        """The first model fixes the weights, so that merits can be compared across moves."""
        count = len(self._probe.layout.inputs)
        scale = self._probe.scale[:count]
        self._models += 1
        is_easy = self._steps.turned is None and self._models <= _MODELS_ON_KNOWN_CURVATURES
        if self._known is None or not is_easy:
            found = expand(self._probe, x, self._steps, range(count), crossed=count)
            curvatures = found.curvatures
        else:
            found = expand(self._probe, x, self._steps, range(count))
            curvatures = _with_mixed_terms(found.curvatures, self._known)
        slopes = found.slopes[self._columns] * scale
        bends = curvatures[self._columns] * np.outer(scale, scale)
        if self._weights is None:
            sizes = np.abs(slopes).max(axis=1) + BEND_SHARE * np.abs(bends).max(axis=(1, 2))
            self._weights = 1 / positive_or(sizes)
        return Taylor(
            values=found.values[self._columns] * self._weights,
            slopes=slopes * self._weights[:, None],
            curvatures=bends * self._weights[:, None, None],
        )

    def merit(self, signals: Array) -> float:
        return _merit(signals[self._columns] * self._weights)


def _with_mixed_terms(diagonals: Array, known: Array) -> Array:
    """They grow and shrink with the diagonal, or else a narrow valley would become a saddle."""
    now, before = np.einsum("kii->ki", diagonals), np.einsum("kii->ki", known)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = now / before
    is_comparable = (ratios > 1 / _COMPARABLE) & (ratios < _COMPARABLE)
    growth = np.sqrt(np.where(is_comparable, ratios, 1.0))
    mixed = known * (1 - np.eye(known.shape[1]))
    return np.asarray(diagonals + mixed * growth[:, :, None] * growth[:, None, :])


def descend(
    probe: Probe, x: Array, steps: Steps, noise: Array, known: Array | None = None
) -> Array:
    """Move the inputs in x to a local optimum. `known` curvatures save the mixed differences."""
    count = len(probe.layout.inputs)
    scale = probe.scale[:count]
    # Curvatures are known once the nominal optimum is. From then on a hang costs only one sample,
    # which is cheaper than waiting for the next.
    gives_up_at_a_hang = known is not None
    landscape = _Landscape(probe, steps, known)
    radius = _FIRST_RADIUS
    model = None
    best, least, idle = x, np.inf, 0
    for _ in range(_MOST_ITERATIONS):
        if model is None:
            model = landscape.model(x)
        lower = np.maximum((probe.lower - x)[:count] / scale, -radius)
        upper = np.minimum((probe.upper - x)[:count] / scale, radius)
        move = _best_move(model, lower, upper)
        length = np.abs(move).max()
        trial = _moved(probe, x, move)
        try:
            gain = _merit(model.values) - landscape.merit(probe(trial))
        except RunError as error:
            if isinstance(error, HangError) and gives_up_at_a_hang:
                raise
            gain = -np.inf

        is_tiny = np.abs(move * scale / steps.lengths[:count]).max() < _SETTLED_MOVE
        is_well_inside = radius > 2 * length
        if np.isfinite(gain) and is_tiny and is_well_inside:
            return trial

        promised = _merit(model.values) - _merit(_predict(model, move))
        credited = gain + _NOISE_MARGIN * landscape.merit(noise)
        if credited >= _ACCEPTABLE * promised:
            merit = _merit(model.values) - gain
            idle = 0 if merit < least - landscape.merit(noise) else idle + 1
            if merit < least:
                best, least = trial, merit
            if idle == _IDLE_MOVES:
                return best
            x = trial
            model = None
            if credited > _GOOD * promised:
                radius = max(radius, _GROWTH * length)
            continue
        radius = length / _CUT
        if radius < _SMALLEST_RADIUS * (steps.lengths[:count] / scale).min():
            if np.isfinite(gain):
                _warn_if_stalled(probe, x, model, landscape.merit(noise))
                return x  # no better point can be told apart at the differences' resolution
            break
    raise RunError("the search for the optimum did not settle")


def _warn_if_stalled(probe: Probe, x: Array, model: Taylor, noise: float) -> None:
    """If the differences still promise a clear gain that no run delivers."""
    count = len(probe.layout.inputs)
    ends = ((end - x)[:count] / probe.scale[:count] for end in (probe.lower, probe.upper))
    move = _best_move(model, *(np.clip(end, -_FIRST_RADIUS, _FIRST_RADIUS) for end in ends))
    if _merit(model.values) - _merit(_predict(model, move)) > _CLEAR_GAIN + _NOISE_MARGIN * noise:
        warn(
            f"The search for an optimum of {probe.layout.name!r} stalled: its slopes promise a "
            "gain that its runs do not give, so the point may not be optimal. Tighten the "
            "simulator's own tolerance, or declare its noise."
        )


def _moved(probe: Probe, x: Array, move: Array) -> Array:
    """x after the move. An input that comes within round-off of a bound lands on it exactly."""
    count = len(move)
    scale = probe.scale[:count]
    lower, upper = probe.lower[:count], probe.upper[:count]
    inputs = x[:count] + move * scale
    for bound in (lower, upper):
        inputs = np.where(np.abs(inputs - bound) <= _ON_BOUND * scale, bound, inputs)
    return np.r_[np.clip(inputs, lower, upper), x[count:]]


def _merit(values: Array) -> float:
    return float(values[0] + _PENALTY * np.maximum(values[1:], 0).sum())


def _predict(model: Taylor, move: Array) -> Array:
    return model.values + (model.slopes + 0.5 * model.curvatures @ move) @ move


def _best_move(model: Taylor, lower: Array, upper: Array) -> Array:
    """Slack variables keep this solvable when the constraints cannot be met in one step."""
    count = len(lower)
    limits = len(model.values) - 1

    # The unknowns v are the move, and then each constraint's penalty.

    def gradients(v: Array) -> Array:
        return model.slopes + model.curvatures @ v[:count]

    within = {
        "type": "ineq",
        "fun": lambda v: v[count:] / _PENALTY - _predict(model, v[:count])[1:],
        "jac": lambda v: np.c_[-gradients(v)[1:], np.eye(limits) / _PENALTY],
    }
    found = minimize(
        lambda v: _predict(model, v[:count])[0] - model.values[0] + v[count:].sum(),
        np.r_[np.zeros(count), _PENALTY * np.maximum(model.values[1:], 0)],
        jac=lambda v: np.r_[gradients(v)[0], np.ones(limits)],
        bounds=[*zip(lower, upper), *[(0, None)] * limits],
        constraints=[within] if limits else [],
        method="SLSQP",
        options={"ftol": 1e-16, "maxiter": 200},
    )
    return np.clip(found.x[:count], lower, upper)
