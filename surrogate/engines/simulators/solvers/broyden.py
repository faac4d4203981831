"""Finding the inputs at which a simulator holds c at its setpoints.

This is Broyden's method (Nocedal and Wright, Numerical Optimization, chapter 11). It starts from
the nominal gains, and corrects them by what each run shows.
"""

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import HangError, RunError, SetpointError
from surrogate.engines.simulators.solvers.nominal_optimum import NominalOptimum
from surrogate.errors import listing

LONGEST_MOVE = 0.25  # of an input's scale
_MOST_ITERATIONS = 30
_MOST_RETREATS = 2  # from a run that failed, each to half the distance
# c is at its setpoint within so many times its noise, plus a share of its size.
_HELD_NOISE, _HELD_SHARE = 4, 1e-10
_TELLING_CHANGE = 3  # times that allowance; a smaller change of c would teach the gains only noise
_BLOCKED = 1e-3  # the share of a move that the bounds leave, below which there is no way on
_CLIPPED = 1e-9  # of an input's value


def hold(
    probe: CachedSimulator, centre: NominalOptimum, rows: Array, d: Array, targets: Array
) -> Array:
    """The signals at the disturbances d, where `rows` of them meet the `targets`."""
    count, taylor = len(probe.layout.inputs), centre.taylor
    gains, scale = taylor.slopes[:, :count].copy(), probe.scale[:count]
    allowed = np.abs(rows) @ (_HELD_NOISE * centre.noise + _HELD_SHARE * centre.scales)
    is_linear = not rows[:, len(centre.x) :].any()  # c is made of the variables alone

    u = centre.x[:count]
    values = taylor.values + taylor.slopes[:, count:] @ (d - centre.x[count:])
    has_run = False  # until then, the values are only expected
    retreats, shrink = 0, 1.0
    for _ in range(_MOST_ITERATIONS):
        misses = targets - rows @ values
        if has_run and (np.abs(misses) <= allowed).all():
            return values
        weighted = (rows @ gains) * scale / allowed[:, None]
        move = np.linalg.lstsq(weighted, misses / allowed, rcond=None)[0] * scale
        longest = np.abs(move / scale).max(initial=0.0)
        excess = 1.0 if is_linear else max(1.0, longest / LONGEST_MOVE)
        x = inside(probe, u + shrink * move / excess, d)
        step = (x[:count] - u) / scale
        if has_run and np.abs(step).max() < _BLOCKED * shrink * min(longest, LONGEST_MOVE):
            names = _clipped_inputs(probe, x, wanted=u + move)
            raise SetpointError(f"holding c needs {listing(names)} beyond its bounds")
        try:
            found = probe(x)
        except RunError as error:
            if isinstance(error, HangError) or retreats == _MOST_RETREATS or not count:
                raise
            retreats, shrink = retreats + 1, shrink / 2
            continue
        if has_run and (np.abs(rows @ (found - values)) > _TELLING_CHANGE * allowed).any():
            surprise = found - values - gains @ (step * scale)
            gains += np.outer(surprise, step / scale) / (step @ step)
        u, values, has_run, shrink = x[:count], found, True, 1.0
    raise SetpointError("c did not reach its setpoint")


def inside(probe: CachedSimulator, u: Array, d: Array) -> Array:
    """The point with the disturbances d, and the nearest inputs to u that the bounds allow."""
    return np.r_[np.clip(u, probe.lower[: len(u)], probe.upper[: len(u)]), d]


def held_slopes(rows: Array, slopes: Array) -> Array:
    """In the disturbances and the targets, from `slopes` in the inputs and the disturbances."""
    to_u, to_d = np.split(slopes, [len(rows)], axis=1)
    to_targets = to_u @ np.linalg.inv(rows @ to_u)
    return np.c_[to_d - to_targets @ (rows @ to_d), to_targets]


def _clipped_inputs(probe: CachedSimulator, x: Array, *, wanted: Array) -> list[str]:
    is_clipped = np.abs(x[: len(wanted)] - wanted) > _CLIPPED * np.abs(wanted)
    return [v.name for v, clipped in zip(probe.layout.inputs, is_clipped) if clipped]
