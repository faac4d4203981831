"""Estimating the plant's gradients at its present setpoint (Cadavid, section 2.3).

They come from differences to probes or to past setpoints, from Broyden's update along the last
move, or from the model at parameters that the measurements imply (neighbouring extremals).
"""

from collections.abc import Mapping, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.generation.control_structure.combination import positions
from surrogate.rto.context import Search
from surrogate.rto.modified_problem import Problem
from surrogate.rto.records import Memory, Visit

_WORST_CONDITION = 10.0  # of the moves' directions; nearly parallel ones magnify noise
# In probe steps: a nearer visit shows mostly noise, and a farther one another gradient.
_NEAREST, _FARTHEST = 0.2, 4.0
_BROYDEN_DAMPING = 0.01  # of a probe step, so that a tiny move cannot turn noise into a gradient
_SAME_POINT = 1e-9
_TIE_DIGITS = 6  # round-off must not decide between equally good probes
_PARAMETER_RANK = 1e-8  # smaller singular values leave a parameter undetermined
_SHORTEST_DIFFERENCE = 1e-4


def good_visits(visits: Sequence[Visit]) -> tuple[Array, Array]:
    good = [visit for visit in visits if visit.values is not None]
    return np.array([visit.u for visit in good]), np.array([visit.values for visit in good])


def probe(memory: Memory, u: Array, direction: Array, step: Array) -> Array:
    """A step along `direction`, or against it where a bound or an earlier failure is in the way."""
    failed = [visit.u for visit in memory.visits if visit.values is None]
    options = [np.clip(u + share * step * direction, 0, 1) for share in (1, -1, 0.5, -0.5)]

    def has_failed(point: Array) -> bool:
        return any(np.allclose(point, other, rtol=0, atol=_SAME_POINT) for other in failed)

    def progress(point: Array) -> float:
        return round(float(abs((point - u) / step @ direction)), _TIE_DIGITS)

    fresh = [point for point in options if not has_failed(point)]
    return max(fresh or options, key=progress)


def estimate(search: Search, kind: str) -> Array | Visit:
    """The slopes or, if more must be known first, the probe to make."""
    memory, here, u = search.memory, search.here, search.u
    assert memory.current is not None
    step = search.settings.step * search.lengths
    if here.slopes is not None:
        return np.array(here.slopes)
    if kind == "broyden" and memory.slopes is not None and memory.slopes_at is not None:
        before = memory.visits[memory.slopes_at]
        return _broyden(np.array(memory.slopes), before, here, step)

    recent = memory.visits[memory.current + 1 :]
    if kind == "past-setpoints":
        recent = memory.visits[memory.watch.since : memory.current][-len(u) :] + recent
    points, results = good_visits([here, *recent])
    newest_first = slice(None, 0, -1)  # and without `here`
    moves = (points - u)[newest_first] / step
    rises = (results - np.array(here.values))[newest_first]
    kept = _usable_moves(moves)
    if len(kept) == len(u):
        return np.linalg.solve(moves[kept], rises[kept]).T / step  # eq. 2.10
    unseen = np.eye(len(u)) - np.linalg.pinv(moves[kept]) @ moves[kept]
    direction = unseen[np.round(np.diag(unseen), _TIE_DIGITS).argmax()]
    point = probe(memory, u, direction / np.linalg.norm(direction), step)
    return Visit(u=point.tolist(), role="probe")


def _broyden(slopes: Array, before: Visit, here: Visit, step: Array) -> Array:
    """Eq. 2.11."""
    move = np.array(here.u) - before.u
    surprise = np.array(here.values) - before.values - slopes @ move
    in_steps = move / step
    return slopes + np.outer(surprise, in_steps / step) / (
        in_steps @ in_steps + _BROYDEN_DAMPING**2
    )


def _usable_moves(moves: Array) -> list[int]:
    """The first moves of a fair length that point in different directions, one for each input."""
    lengths = np.linalg.norm(moves, axis=1)
    kept: list[int] = []
    for k in np.flatnonzero((lengths >= _NEAREST) & (lengths <= _FARTHEST)).tolist():
        if len(kept) == moves.shape[1]:
            break
        trial = [*kept, k]
        if np.linalg.cond(moves[trial] / lengths[trial, None]) < _WORST_CONDITION:
            kept = trial
    return kept


def neighbouring_extremals(
    problem: Problem, u: Array, measurements: Mapping[str, float], parameters: Sequence[str] | None
) -> Array:
    """Eqs. 2.21 and 2.23, linearized at the present inputs."""
    layout = problem.layout
    names = [v.name for v in layout.disturbances]
    free = positions(parameters or names, names)
    columns = layout.columns(list(measurements))
    found = problem.solve(u)
    assert found.gradients is not None
    sizes = problem.engine.nominal.scales[columns]
    effects = (found.gradients[0, columns][:, free] * layout.Wd[free]) / sizes[:, None]
    misfit = (np.array(list(measurements.values())) - found.values[0, columns]) / sizes
    change, _, rank, _ = np.linalg.lstsq(effects, misfit, rcond=_PARAMETER_RANK)
    if rank < len(free):
        raise InputError(
            f"The {len(columns)} measurements told do not determine {len(free)} parameters. Tell "
            "more measurements, or name fewer parameters."
        )
    # How the slopes change with the parameters, by a difference along their estimated change.
    _, slopes = problem(u)
    share = max(_SHORTEST_DIFFERENCE, problem.engine.accuracy ** (1 / 3))
    nearby = problem.d.copy()
    nearby[free] += share * change * layout.Wd[free]
    return slopes + (problem(u, nearby)[1] - slopes) / share
