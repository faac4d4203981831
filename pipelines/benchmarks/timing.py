"""Measurement of CPU time, wall time and peak memory, on equal terms for us and a baseline."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from surrogate._arrays import Array

Timings = tuple[float, float]  # seconds: ours, and the baseline's

QUICK_REPEATS, SLOW_REPEATS = (
    15,
    3,
)  # timed runs of each side, for cases of under a second and for the others
_AGREEMENT_TOLERANCE = 1e-6  # relative, between the answers of the two sides


def time_alternately(
    ours: Callable[[], Any],
    baseline: Callable[[], Any],
    *,
    repeats: int,
    verify: Callable[[Any, Any], None] | None = None,
) -> Timings:
    """Return the least CPU time of each side, after one untimed run whose answers go to `verify`.

    The two sides take turns, so that a change in the machine's load affects both.
    """
    answers = ours(), baseline()
    if verify:
        verify(*answers)
    del answers  # they would count towards the peak memory of the timed runs
    rounds = [(cpu_time(ours), cpu_time(baseline)) for _ in range(repeats)]
    return min(first for first, _ in rounds), min(second for _, second in rounds)


def require_agreement(ours: Array, theirs: Array) -> None:
    """Raise RuntimeError unless both sides found the same answer.

    A baseline that fails early, or solves another problem, has no time to compare.
    """
    if not (np.abs(ours - theirs) <= _AGREEMENT_TOLERANCE * np.abs(ours).max(axis=0)).all():
        raise RuntimeError("the baseline found another answer")


def cpu_time(work: Callable[[], Any]) -> float:
    """Return the CPU seconds that `work` takes, including its child processes."""
    start = _cpu_clock()
    work()
    return _cpu_clock() - start


def wall_time(work: Callable[[], Any]) -> float:
    """Return the elapsed seconds that `work` takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_bytes() -> int:
    """Return the peak resident memory of this process, or of a child that has ended."""
    import resource  # Windows has none

    processes = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(who).ru_maxrss for who in processes)
    return peak if sys.platform == "darwin" else 1024 * peak


def _cpu_clock() -> float:
    """Return the CPU seconds of all threads of this process, and of children that have ended."""
    used = os.times()
    return time.process_time() + used.children_user + used.children_system
