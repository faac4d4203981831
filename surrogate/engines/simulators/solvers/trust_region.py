"""A black box's optimum, from quadratic models of its cost and constraints.

This is a trust-region method on an exact l1 penalty (Fletcher's Sl1QP; Nocedal and Wright,
Numerical Optimization, chapter 18). Finite differences give a quadratic model, whose best point
within the region is tried on the simulator. The move is kept if it gains a fair share of what the
model promised, give or take the noise; otherwise the region shrinks. Moves are in units of each
input's scale.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout
from surrogate.engines.simulators.derivatives.finite_differences import Steps, Taylor, expand
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import HangError, RunError
from surrogate.engines.simulators.solvers.stalling import NOISE_MARGIN, describe_stall
from surrogate.numerics.scaling import typical_changes

_MOST_ITERATIONS = 60
_PENALTY = 100.0  # per unit of violation, where the cost and each constraint have slopes near 1
_PENALTY_GROWTH, _MOST_GROWTHS = 30, 3  # where a multiplier turns out to be larger than that
_FEASIBLE = 1e-9  # of a constraint's typical change
_FIRST_RADIUS = 0.25
_ACCEPTABLE, _GOOD = 0.1, 0.7  # shares of the promised gain that keep a move, and widen the region
_GROWTH, _CUT = 2, 3  # the next radius is the last move times the one, or over the other
# As shares of a difference step: a move that ends the search, and a radius that is exhausted.
_SETTLED_MOVE, _SMALLEST_RADIUS = 0.05, 0.01
_MODELS_ON_KNOWN_CURVATURES = 3  # a search that needs more has to measure its own
_COMPARABLE = 5  # curvatures within this factor; a greater change is that of a noisy zero
_IDLE_MOVES = 4  # kept in a row without a gain beyond the noise, which ends the search
_ON_BOUND = 1e-9  # of an input's scale


def searched_columns(layout: Layout) -> list[int]:
    """The columns of the cost and then of the constraints."""
    return [layout.cost or 0, *(signal.column for signal in layout.constraints.values())]


class SearchResult(NamedTuple):
    """The end x of a search, the warning if it stalled, and the signals' `jacobian` near x."""

    x: Array
    stall: str
    jacobian: Array


class _Landscape:
    """The cost and then the constraints around a point, weighted so that their sizes agree."""

    def __init__(self, probe: CachedSimulator, steps: Steps, known: Array | None) -> None:
        self._probe = probe
        self._steps = steps
        self._known = known
        self._columns = searched_columns(probe.layout)
        self._weights: Array | None = None
        self._models = self._growths = 0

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
        self._jacobian = found.slopes
        slopes = found.slopes[self._columns] * scale
        bends = curvatures[self._columns] * np.outer(scale, scale)
        if self._weights is None:
            self._weights = 1 / positive_or(typical_changes(slopes, bends, np.ones(count)))
        return Taylor(
            values=found.values[self._columns] * self._weights,
            slopes=slopes * self._weights[:, None],
            curvatures=bends * self._weights[:, None, None],
        )

    def merit(self, signals: Array) -> float:
        return _merit(self.weighted(signals))

    def weighted(self, signals: Array) -> Array:
        return np.asarray(signals[self._columns] * self._weights)

    def raise_penalty(self) -> bool:
        """Give the constraints more weight in later models. False if they have all they may get."""
        assert self._weights is not None
        if self._growths == _MOST_GROWTHS:
            return False
        self._growths += 1
        self._weights[1:] *= _PENALTY_GROWTH
        return True

    def result(self, x: Array, model: Taylor, end: Array, noise: Array) -> SearchResult:
        """Return the result of a search that ends at `end`, near its last `model` around x."""
        return SearchResult(end, self._stall(x, model, end, noise), self._jacobian)

    def _stall(self, x: Array, model: Taylor, end: Array, noise: Array) -> str:
        """The warning, if any, for a search that ends at `end`, near its `model` around x."""
        assert self._weights is not None
        probe, count = self._probe, model.slopes.shape[1]
        scale, margins = probe.scale[:count], NOISE_MARGIN * self.weighted(noise)
        reach = _reach(probe, x, _FIRST_RADIUS)
        # What relaxing the constraints by their noise gains is that noise times the multipliers.
        relaxed = replace(model, values=model.values - margins)
        least, least_relaxed = (_predict(m, _best_move(m, *reach))[0] for m in (model, relaxed))
        here = _predict(model, (end - x)[:count] / scale)[0]
        unit = 1 / self._weights[0]
        return describe_stall(
            probe.layout.name,
            gain=unit * (here - least),
            hidden=unit * (least - least_relaxed),
            change=unit * float(typical_changes(model.slopes, model.curvatures, np.ones(count))[0]),
            value=unit * here,
        )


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
    probe: CachedSimulator, x: Array, steps: Steps, noise: Array, known: Array | None = None
) -> SearchResult:
    """Move the inputs in x to a local optimum.

    `known` curvatures save the mixed differences.
    """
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
        move = _best_move(model, *_reach(probe, x, radius))
        length = np.abs(move).max()
        trial, predicted = _moved(probe, x, move), _predict(model, move)
        try:
            reached = landscape.weighted(probe(trial))
        except RunError as error:
            if isinstance(error, HangError) and gives_up_at_a_hang:
                raise
            reached = np.full(len(predicted), np.inf)
        gain = _merit(model.values) - _merit(reached)

        is_tiny = np.abs(move * scale / steps.lengths[:count]).max() < _SETTLED_MOVE
        is_well_inside = radius > 2 * length
        if np.isfinite(gain) and is_tiny and is_well_inside:
            allowed = (_FEASIBLE + NOISE_MARGIN * landscape.weighted(noise))[1:]
            if (predicted[1:] > allowed).any() and landscape.raise_penalty():
                model, least, idle = None, np.inf, 0
                continue
            # Even a tiny move can miss an active constraint by far more than its noise.
            is_active = predicted[1:] > -allowed
            if (np.abs(reached - predicted)[1:] <= allowed)[is_active].all():
                return landscape.result(x, model, trial, noise)

        promised = _merit(model.values) - _merit(predicted)
        credited = gain + NOISE_MARGIN * landscape.merit(noise)
        if credited >= _ACCEPTABLE * promised:
            merit = _merit(reached)
            idle = 0 if merit < least - landscape.merit(noise) else idle + 1
            if merit < least:
                best, least = trial, merit
            if idle == _IDLE_MOVES:
                return landscape.result(x, model, best, noise)
            x = trial
            model = None
            if credited > _GOOD * promised:
                radius = max(radius, _GROWTH * length)
            continue
        radius = length / _CUT
        if radius < _SMALLEST_RADIUS * (steps.lengths[:count] / scale).min():
            if np.isfinite(gain):  # no better point can be told apart at the steps' resolution
                return landscape.result(x, model, x, noise)
            break
    raise RunError("the search for the optimum did not settle")


def _reach(probe: CachedSimulator, x: Array, radius: float) -> tuple[Array, Array]:
    """The least and the greatest move of each input, within its bounds and the trust region."""
    count = len(probe.layout.inputs)
    lower, upper = ((end - x)[:count] / probe.scale[:count] for end in (probe.lower, probe.upper))
    return np.maximum(lower, -radius), np.minimum(upper, radius)


def _moved(probe: CachedSimulator, x: Array, move: Array) -> Array:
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
