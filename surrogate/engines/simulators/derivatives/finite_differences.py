"""A simulator's slopes and curvatures by finite differences, which never leave its bounds."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.execution.cached_simulator import RETRY_SHARE, CachedSimulator
from surrogate.engines.simulators.execution.outcomes import HangError, RunError

_WITHIN_ROOM = 0.99  # of the distance to a bound, so that round-off cannot cross it


@dataclass(frozen=True)
class Taylor:
    """All signals to second order: `slopes` is (signals, variables), `curvatures` one more deep."""

    values: Array
    slopes: Array
    curvatures: Array


@dataclass(frozen=True)
class Steps:
    """The `lengths` along each variable. In a valley, the rows of `turned` replace the inputs'."""

    lengths: Array
    turned: Array | None = None

    def times(self, factor: float) -> "Steps":
        return Steps(factor * self.lengths, None if self.turned is None else factor * self.turned)


def expand(
    probe: CachedSimulator,
    x: Array,
    steps: Steps,
    axes: Sequence[int],
    crossed: int = 0,
    *,
    one_sided: bool = False,
) -> Taylor:
    """Differences along `axes`. The first `crossed` get mixed terms too, from half the runs if
    those are `one_sided`. Steps are only turned if all inputs are crossed."""
    sides = 1 if one_sided else 2
    try:
        return _expand(probe, x, steps, axes, crossed, sides)
    except RunError as error:
        if isinstance(error, HangError) and not crossed:
            raise
        # One bad run need not end it all.
        return _expand(probe, x, steps.times(RETRY_SHARE), axes, crossed, sides)


def forward_slopes(probe: CachedSimulator, x: Array, lengths: Array, curvatures: Array) -> Array:
    """From one run for each variable. Rough `curvatures` remove most of the bias."""
    here, slopes = probe(x), np.empty((len(probe.names), len(x)))
    for axis, step in enumerate(lengths * probe.inward(x)):
        try:
            there = probe(x + step * np.eye(len(x))[axis])
        except RunError:
            has_room = probe.lower[axis] <= x[axis] - step <= probe.upper[axis]
            step *= -1 if has_room else RETRY_SHARE
            there = probe(x + step * np.eye(len(x))[axis])
        slopes[:, axis] = (there - here) / step - step * curvatures[:, axis, axis] / 2
    slopes[: len(x)] = np.eye(len(x))
    return slopes


def _expand(
    probe: CachedSimulator, x: Array, steps: Steps, axes: Sequence[int], crossed: int, sides: int
) -> Taylor:
    directions = np.eye(len(x))[axes]
    offsets = np.array([_offsets(probe, x, axis, steps.lengths[axis]) for axis in axes])
    turn = _usable_turn(probe, x, steps, crossed)
    if turn is None:
        found = _along(probe, x, directions, offsets, crossed, sides)
    else:
        directions[: len(turn), : len(turn)] = turn
        found = _along(probe, x, directions, offsets, crossed, sides)
        back = np.linalg.inv(directions[:, axes])
        found = Taylor(found.values, found.slopes @ back.T, back @ found.curvatures @ back.T)

    # The first signals are the variables themselves.
    found.slopes[: len(x)] = np.eye(len(x))[:, axes]
    found.curvatures[: len(x)] = 0.0
    return found


def _usable_turn(probe: CachedSimulator, x: Array, steps: Steps, crossed: int) -> Array | None:
    """The turned steps over the inputs' own, shortened as the bounds demand. None at a bound."""
    if steps.turned is None or crossed < len(steps.turned):
        return None
    count = len(steps.turned)
    lengths, room = steps.lengths[:count], np.minimum(x - probe.lower, probe.upper - x)[:count]
    is_turned = (steps.turned != np.diag(lengths)).any(axis=0)
    if (room <= lengths)[is_turned].any():
        return None
    reach = np.sort(np.abs(steps.turned), axis=0)[-2:].sum(axis=0)  # a mixed term takes two steps
    fitting = (_WITHIN_ROOM * room / reach)[is_turned].min(initial=1.0)
    return np.asarray(np.where(is_turned, fitting, 1.0) * steps.turned / lengths[:, None])


def _along(
    probe: CachedSimulator, x: Array, directions: Array, offsets: Array, crossed: int, sides: int
) -> Taylor:
    """With the distances along the `directions` as its variables. Each has two `offsets`."""
    here, count = probe(x), len(directions)
    slopes = np.zeros((len(here), count))
    curvatures = np.zeros((len(here), count, count))

    # Two runs along each direction, and the parabola through them and x.
    moves = offsets.T[:, :, None] * directions
    rises = np.zeros((2, count, len(here)))
    for k, (a, b) in enumerate(offsets):
        rises[:, k] = [probe(x + move) - here for move in moves[:, k]]
        curvatures[:, k, k] = 2 * (rises[0, k] / a - rises[1, k] / b) / (a - b)
        slopes[:, k] = rises[0, k] / a - a * curvatures[:, k, k] / 2

    # A mixed term is what a move along two directions adds to the two moves alone, on both sides.
    for k, m in itertools.combinations(range(count), 2):
        if k >= crossed:
            break
        for move, rise, offset in zip(moves[:sides], rises, offsets.T):
            twist = probe(x + move[k] + move[m]) - here - rise[k] - rise[m]
            curvatures[:, k, m] += twist / (sides * offset[k] * offset[m])
        curvatures[:, m, k] = curvatures[:, k, m]
    return Taylor(here, slopes, curvatures)


def _offsets(probe: CachedSimulator, x: Array, axis: int, step: float) -> tuple[float, float]:
    """One step to each side, or two to one side where a bound is in the way."""
    if x[axis] - step < probe.lower[axis]:
        return step, 2 * step
    if x[axis] + step > probe.upper[axis]:
        return -step, -2 * step
    return step, -step
