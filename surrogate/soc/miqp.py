"""The selection MIQP (Straus and Skogestad, eq. A.9), solved exactly on HiGHS.

HiGHS has no MIQP solver, so this is an outer approximation. For given binaries the QP in H has a
closed form. Its value is convex in the binaries and never rises when one is switched on, which
gives two kinds of linear cut. A MILP proposes a subset that no cut excludes, and the ranking is
proven when there is none left. No big-M appears, so none can cut off the optimum, and all cut
coefficients lie in [-1, 1] however the problem is scaled.
"""

import time

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.soc.subset_search import SubsetSearch

_FEASIBILITY = 1e-9
_LEAST_SECONDS = 1e-3  # so that HiGHS itself reports a time limit that has passed
_MARGIN = 1 + 1e-7  # round-off must never cut off a better subset
_LEAST_GAP = 1e-4  # of the bar; nearer to it, a tangent's slopes are divided by almost nothing
_LEAST_SLOPE = 1e-4  # smaller coefficients would drown in the solver's tolerances
_CUT_SLACK = 1e-6


class _Master:
    """The MILP: a feasibility problem in the binaries."""

    def __init__(self, search: SubsetSearch) -> None:
        import highspy

        self._status = highspy.HighsModelStatus
        self._search = search
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("mip_feasibility_tolerance", _FEASIBILITY)
        self._columns = np.arange(len(search.allowed), dtype=np.int32)
        count = len(self._columns)
        highs.addVars(count, search.forced.astype(float), search.allowed.astype(float))
        highs.changeColsIntegrality(count, self._columns, np.ones(count, dtype=np.uint8))
        self._cuts, self._floors = np.zeros((0, count)), np.zeros(0)
        highs.addRow(search.size, search.size, count, self._columns, np.ones(count))
        for weights, ceiling in zip(search.weights, search.ceilings):
            largest = np.abs(weights).max() or 1.0
            self.require(-weights / largest, -ceiling / largest)

    def require(self, coefficients: Array, floor: float) -> None:
        used = self._columns[coefficients != 0]
        self._highs.addRow(floor, np.inf, len(used), used, coefficients[used])
        self._cuts = np.vstack([self._cuts, coefficients])
        self._floors = np.append(self._floors, floor)

    def survivors(self, subsets: Array) -> Array:
        return subsets[(subsets @ self._cuts.T >= self._floors - _FEASIBILITY).all(axis=1)]

    def propose(self) -> Array | None:
        left = max(self._search.deadline - time.monotonic(), _LEAST_SECONDS)
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + left)
        self._highs.run()
        status = self._highs.getModelStatus()
        if status == self._status.kOptimal:
            return np.array(self._highs.getSolution().col_value) > 0.5
        if status == self._status.kTimeLimit:
            raise TimeoutError
        if status != self._status.kInfeasible:
            raise SolveError(f"HiGHS stopped with {status.name}. Try method='branch-and-bound'.")
        return None


def outer_approximation(search: SubsetSearch) -> bool:
    """Complete the search's ranking. False if time ran out first."""
    master = _Master(search)
    try:
        while (subset := master.propose()) is not None:
            if search.offer(subset[None])[0] <= search.bar:
                search.improve(subset)
            # A MILP costs far more than a cut, so the subsets next to its answer are cut too.
            while True:
                _cut(master, search, subset)
                if search.out_of_time:
                    return False
                nearby = master.survivors(search.swaps(subset))
                if not len(nearby):
                    break
                subset = nearby[0]
                search.offer(subset[None])
    except TimeoutError:
        return False
    return True


def _cut(master: _Master, search: SubsetSearch, subset: Array) -> None:
    bar = search.bar * _MARGIN
    value = search.information.losses(subset[None])[0]
    if np.isfinite(value) and value > bar * (1 + _LEAST_GAP):
        _cut_by_tangent(master, subset, search.information.slopes(subset) / (value - bar))
    misses_the_bar = value > bar or np.isinf(value)
    excluded = _grown(search, subset, bar) if misses_the_bar else subset
    master.require((~excluded).astype(float), 1.0)  # at least one measurement from outside


def _cut_by_tangent(master: _Master, subset: Array, slopes: Array) -> None:
    """`slopes` are the tangent plane's, divided by the gap to the bar.

    Capping and rounding them only weakens the cut or leaves its integer points as they are.
    """
    kept = np.where(subset & (slopes > _LEAST_SLOPE), np.minimum(slopes, 1.0), 0.0)
    scale = 1 + kept.sum()
    entering = np.clip(slopes * (1 + _CUT_SLACK), _LEAST_SLOPE, scale)
    coefficients = np.where(subset, kept, entering)
    if coefficients[~subset].min(initial=scale) < scale:
        master.require(coefficients / scale, 1 - _CUT_SLACK)


def _grown(search: SubsetSearch, subset: Array, bar: float) -> Array:
    """Every subset of a set that misses the bar misses it too, so grow the set while it does."""
    grown = subset.copy()
    entering = np.flatnonzero(search.allowed & ~subset)
    while entering.size:
        losses = search.information.losses(search.neighbours(grown, entering))
        poor = (losses > bar) | np.isinf(losses)
        if poor.any():
            grown[entering[losses.argmax()]] = True
            poor[losses.argmax()] = False
        entering = entering[poor]
    return grown
