"""A test for race conditions between concurrent runs of a simulator.

Runs that share an input file or an output file swap their results when they overlap, and nothing
fails. So two points with known results are run at the same moment before any others are.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.noise_estimation import REPEATABILITY_MARGIN
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.simulators.execution.processes import finish_or_stop
from surrogate.errors import warn

_TRIALS = 3  # in the first the runs hardly overlap, as a second worker is still starting
_MIX_UP_FRACTION = 0.25  # of the difference between the two points' results
_MIN_BUDGET = 100  # a budget with fewer is better spent on samples, one at a time


def can_run_concurrently(simulator: CachedSimulator, noise: Array) -> bool:
    """Return True if concurrent runs give the same results as serial ones, and warn if not.

    Return False without a test if the budget is small.
    """
    if simulator.budget.remaining < _MIN_BUDGET:
        return False
    try:
        serial_results = np.array([simulator(x) for x in simulator.test_points])
    except RunError:
        return True  # there is nothing to compare with
    interference = _describe_interference(simulator, serial_results, noise)
    if interference:
        warn(
            f"Two runs of {simulator.layout.name!r} at once {interference}, so it is run one at "
            "a time. Give each run files of its own, or declare it with parallel=False."
        )
    return not interference


def _describe_interference(
    simulator: CachedSimulator, serial_results: Array, noise: Array
) -> str | None:
    tolerance = np.maximum(
        REPEATABILITY_MARGIN * noise, _MIX_UP_FRACTION * np.ptp(serial_results, axis=0)
    )
    has_failed = False
    with ThreadPoolExecutor(len(serial_results)) as pool:
        for _ in range(_TRIALS):
            runs = [pool.submit(simulator.run_once, x) for x in simulator.test_points]
            try:
                errors = [run.exception() for run in runs]
            finally:
                finish_or_stop(runs)
            if failure := next((e for e in errors if isinstance(e, RunError)), None):
                if has_failed:  # once may be an accident
                    return f"fail ({failure})"
                has_failed = True
            elif (np.abs([run.result() for run in runs] - serial_results) > tolerance).any():
                return "give other results than each does alone"
    return None
