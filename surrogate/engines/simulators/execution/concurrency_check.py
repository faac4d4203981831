"""Finding out whether two runs of a simulator disturb each other.

Runs that share an input file or an output file swap their answers when they overlap, and nothing
fails. So two points with known results are run at the same moment before any others are.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.noise_estimation import SAME_WITHIN
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.simulators.execution.processes import finish_or_stop
from surrogate.errors import warn

_TRIALS = 3  # in the first, a function's second process is still starting, so they hardly overlap
_CLEAR_MIX_UP = 0.25  # of the difference between the two points' results
_SPARE_RUNS = 100  # a budget with fewer is better spent on samples, one at a time


def can_run_side_by_side(probe: CachedSimulator, noise: Array) -> bool:
    """It warns if they cannot."""
    if probe.tally.left < _SPARE_RUNS:
        return False
    try:
        alone = np.array([probe(x) for x in probe.test_points])
    except RunError:
        return True  # there is nothing to compare with
    trouble = _trouble_together(probe, alone, noise)
    if trouble:
        warn(
            f"Two runs of {probe.layout.name!r} at once {trouble}, so it is run one at a time. "
            "Give each run files of its own, or declare it with parallel=False."
        )
    return not trouble


def _trouble_together(probe: CachedSimulator, alone: Array, noise: Array) -> str | None:
    allowed = np.maximum(SAME_WITHIN * noise, _CLEAR_MIX_UP * np.ptp(alone, axis=0))
    has_failed = False
    with ThreadPoolExecutor(len(alone)) as pool:
        for _ in range(_TRIALS):
            runs = [pool.submit(probe.run_once, x) for x in probe.test_points]
            try:
                errors = [run.exception() for run in runs]
            finally:
                finish_or_stop(runs)
            if failure := next((e for e in errors if isinstance(e, RunError)), None):
                if has_failed:  # once may be an accident
                    return f"fail ({failure})"
                has_failed = True
            elif (np.abs([run.result() for run in runs] - alone) > allowed).any():
                return "give other results than each does alone"
    return None
