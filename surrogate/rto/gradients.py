"""Estimating the plant's gradients at its present setpoint (section 2.3)."""

from collections.abc import Mapping, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.generation.combination import positions
from surrogate.rto.problem import Problem
from surrogate.rto.records import Memory, Settings, Visit

_WORST_CONDITION = 10.0
_OLDEST = 4.0  # steps; a setpoint further away says little about the gradient here


def good_visits(visits: Sequence[Visit]) -> tuple[Array, Array]:
    good = [visit for visit in visits if visit.values is not None]
    return np.array([visit.u for visit in good]), np.array([visit.values for visit in good])


def probe(memory: Memory, u: Array, direction: Array, step: float) -> Array:
    """A step along `direction`, or against it where a bound or an earlier failure is in the way."""
    failed = [visit.u for visit in memory.visits if visit.values is None]
    options = [np.clip(u + share * step * direction, 0, 1) for share in (1, -1, 0.5, -0.5)]
    fresh = [x for x in options if not any(np.allclose(x, other, 0, 1e-9) for other in failed)]
    return max(fresh or options, key=lambda x: round(float(abs((x - u) @ direction)) / step, 6))


def estimate(memory: Memory, settings: Settings, kind: str) -> Array:
    """The slopes as a matrix or, if more must be known first, the point to probe as a vector."""
    assert memory.current is not None
    here = memory.visits[memory.current]
    u, values = np.array(here.u), np.array(here.values)
    if here.slopes is not None:
        return np.array(here.slopes)
    if kind == "broyden" and memory.slopes is not None and memory.slopes_at is not None:
        slopes, before = np.array(memory.slopes), memory.visits[memory.slopes_at]
        move = u - before.u
        # Without the small term, a tiny move would turn noise into a large gradient (eq. 2.11).
        surprise = values - before.values - slopes @ move
        return slopes + np.outer(surprise, move) / (move @ move + (0.01 * settings.step) ** 2)

    recent = memory.visits[memory.current + 1 :]
    if kind == "past-setpoints":
        recent = memory.visits[: memory.current][-len(u) :] + recent
    points, results = good_visits([here, *recent])
    moves, rises = (points - u)[:0:-1], (results - values)[:0:-1]
    lengths, kept = np.linalg.norm(moves, axis=1), list[int]()
    for k in np.flatnonzero(
        (lengths >= 0.2 * settings.step) & (lengths <= _OLDEST * settings.step)
    ):
        trial = [*kept, int(k)]
        if (
            len(trial) <= len(u)
            and np.linalg.cond(moves[trial] / lengths[trial, None]) < _WORST_CONDITION
        ):
            kept = trial
    if len(kept) == len(u):
        return np.linalg.solve(moves[kept], rises[kept]).T  # eq. 2.10
    unseen = np.eye(len(u)) - np.linalg.pinv(moves[kept]) @ moves[kept]
    direction = unseen[np.round(np.diag(unseen), 6).argmax()]
    return probe(memory, u, direction / np.linalg.norm(direction), settings.step)


def neighbouring_extremals(
    problem: Problem, u: Array, measurements: Mapping[str, float], parameters: Sequence[str] | None
) -> Array:
    """Eqs. 2.21 and 2.23, linearized at the present inputs."""
    layout = problem.layout
    names = [v.name for v in layout.disturbances]
    free, columns = positions(parameters or names, names), layout.columns(list(measurements))
    found = problem.solve(u)
    assert found.gradients is not None
    sizes = problem.engine.nominal.scales[columns]
    effects = (found.gradients[0, columns][:, free] * layout.Wd[free]) / sizes[:, None]
    misfit = (np.array(list(measurements.values())) - found.values[0, columns]) / sizes
    change, _, rank, _ = np.linalg.lstsq(effects, misfit, rcond=1e-8)
    if rank < len(free):
        raise InputError(
            f"The {len(columns)} measurements told do not determine {len(free)} parameters. Tell "
            "more measurements, or name fewer parameters."
        )
    slopes, nearby = problem(u)[1], problem.d.copy()
    share = max(1e-4, problem.engine.accuracy ** (1 / 3))
    nearby[free] += share * change * layout.Wd[free]
    return slopes + (problem(u, nearby)[1] - slopes) / share
