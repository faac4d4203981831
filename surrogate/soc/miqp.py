"""Outer approximation of the selection MIQP (Straus and Skogestad, eq. A.9), on HiGHS.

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
from surrogate.soc.greedy_exchange import CUTOFF_MARGIN, SubsetSearch

_FEASIBILITY_TOLERANCE = 1e-9
_MIN_SECONDS = 1e-3  # so that HiGHS itself reports a time limit that has passed
_MIN_GAP = 1e-4  # of the cutoff; nearer to it, a gradient cut is divided by almost nothing
_MIN_COEFFICIENT = 1e-4  # smaller coefficients would drown in the solver's tolerances
_CUT_SLACK = 1e-6


class _MasterProblem:
    """The master MILP: a feasibility problem in the binaries."""

    def __init__(self, search: SubsetSearch) -> None:
        import highspy

        self._status = highspy.HighsModelStatus
        self._search = search
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("mip_feasibility_tolerance", _FEASIBILITY_TOLERANCE)
        self._columns = np.arange(len(search.allowed), dtype=np.int32)
        count = len(self._columns)
        highs.addVars(count, search.forced.astype(float), search.allowed.astype(float))
        highs.changeColsIntegrality(count, self._columns, np.ones(count, dtype=np.uint8))
        self._cuts, self._lower_bounds = np.zeros((0, count)), np.zeros(0)
        highs.addRow(search.size, search.size, count, self._columns, np.ones(count))
        for weights, upper_bound in zip(search.weights, search.upper_bounds):
            largest = np.abs(weights).max() or 1.0
            self.add_cut(-weights / largest, -upper_bound / largest)

    def add_cut(self, coefficients: Array, lower_bound: float) -> None:
        used = self._columns[coefficients != 0]
        self._highs.addRow(lower_bound, np.inf, len(used), used, coefficients[used])
        self._cuts = np.vstack([self._cuts, coefficients])
        self._lower_bounds = np.append(self._lower_bounds, lower_bound)

    def feasible_subsets(self, subsets: Array) -> Array:
        return subsets[
            (subsets @ self._cuts.T >= self._lower_bounds - _FEASIBILITY_TOLERANCE).all(axis=1)
        ]

    def solve(self) -> Array | None:
        """Return a subset that satisfies all cuts, or None if there is none."""
        seconds_left = max(self._search.deadline - time.monotonic(), _MIN_SECONDS)
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + seconds_left)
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
    """Complete the search's ranking in place. Return False if the time ran out first."""
    master = _MasterProblem(search)
    try:
        while (subset := master.solve()) is not None:
            if search.rank(subset[None])[0] <= search.cutoff:
                search.exchange_search(subset)
            # A MILP costs far more than a cut, so the subsets next to its answer are cut too.
            while True:
                _add_cuts(master, search, subset)
                if search.out_of_time:
                    return False
                nearby = master.feasible_subsets(search.exchanges(subset))
                if not len(nearby):
                    break
                subset = nearby[0]
                search.rank(subset[None])
    except TimeoutError:
        return False
    return True


def _add_cuts(master: _MasterProblem, search: SubsetSearch, subset: Array) -> None:
    cutoff = search.cutoff * CUTOFF_MARGIN
    value = search.information.losses(subset[None])[0]
    if np.isfinite(value) and value > cutoff * (1 + _MIN_GAP):
        _add_gradient_cut(
            master, subset, search.information.loss_reduction_rates(subset) / (value - cutoff)
        )
    exceeds_cutoff = value > cutoff or np.isinf(value)
    excluded = _maximal_excluded_set(search, subset, cutoff) if exceeds_cutoff else subset
    master.add_cut((~excluded).astype(float), 1.0)  # at least one measurement from outside


def _add_gradient_cut(master: _MasterProblem, subset: Array, rates: Array) -> None:
    """Add the cut from the linearization of the loss at `subset`.

    `rates` is the negative gradient of the loss, divided by the gap to the cutoff. Capping and
    rounding it only weakens the cut or leaves its integer points as they are.
    """
    kept = np.where(subset & (rates > _MIN_COEFFICIENT), np.minimum(rates, 1.0), 0.0)
    scale = 1 + kept.sum()
    entering = np.clip(rates * (1 + _CUT_SLACK), _MIN_COEFFICIENT, scale)
    coefficients = np.where(subset, kept, entering)
    if coefficients[~subset].min(initial=scale) < scale:
        master.add_cut(coefficients / scale, 1 - _CUT_SLACK)


def _maximal_excluded_set(search: SubsetSearch, subset: Array, cutoff: float) -> Array:
    """Grow `subset` while its loss exceeds the cutoff, as then that of all its subsets does."""
    grown = subset.copy()
    entering = np.flatnonzero(search.allowed & ~subset)
    while entering.size:
        losses = search.information.losses(search.neighbours(grown, entering))
        poor = (losses > cutoff) | np.isinf(losses)
        if poor.any():
            grown[entering[losses.argmax()]] = True
            poor[losses.argmax()] = False
        entering = entering[poor]
    return grown
