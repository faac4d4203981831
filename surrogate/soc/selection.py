"""Optimal measurement subset selection for c = H y, by branch and bound or by MIQP."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surrogate._arrays import Array, as_floats
from surrogate.errors import InputError, SolveError, unknown, warn
from surrogate.soc.branch_and_bound import branch_and_bound
from surrogate.soc.greedy_exchange import SubsetInformation, SubsetSearch
from surrogate.soc.losses import Criterion, LossModel, check_criterion, exact_local, restrict
from surrogate.soc.miqp import outer_approximation

Method = Literal["miqp", "branch-and-bound"]
_METHODS = {"miqp": outer_approximation, "branch-and-bound": branch_and_bound}


@dataclass(frozen=True)
class Selection:
    """A subset of the measurements, with its combination matrix and its loss.

    Attributes
    ----------
    indices
        The measurements, counted from 0.
    H
        The combination matrix, with a column for each of `indices` only.
    loss
        The loss of holding c = H y, by the criterion of the search.
    proven
        False if this is only the best subset that was found.
    """

    indices: tuple[int, ...]
    H: Array
    loss: float
    proven: bool = True


def select(
    model: LossModel,
    size: int,
    *,
    criterion: Criterion = "average",
    method: Method | None = None,
    best: int = 1,
    forced: Sequence[int] = (),
    forbidden: Sequence[int] = (),
    prices: Sequence[float] | None = None,
    budget: float | None = None,
    groups: Sequence[tuple[Sequence[int], int]] = (),
    time_limit: float | None = None,
) -> list[Selection]:
    """Return the subsets of `size` measurements with the least loss.

    Parameters
    ----------
    model
        A `LocalModel` or a `GlobalModel`.
    size
        The number of measurements in a subset.
    criterion
        "average" or "worst", as for `loss`.
    method
        "branch-and-bound" or "miqp". Both are exact. The first is faster, and is the default unless
        there is a budget or a group, which need the second.
    best
        The number of subsets to return, if so many exist.
    forced, forbidden
        The indices of measurements that every subset contains, and that none contains.
    prices, budget
        The price of each measurement, and the most that a subset may cost.
    groups
        Pairs (indices, n). A subset contains at most n of those indices.
    time_limit
        Seconds, after which the best subsets so far are returned as unproven, with a warning.

    Returns
    -------
    selections
        A list of `Selection`, least loss first, each with H Gy = I.

    Raises
    ------
    InputError
        If an argument is invalid, or no subset meets the constraints with a regular H Gy.
    SolveError
        If no usable subset is found in time, or the MILP solver fails.

    Examples
    --------
    >>> from surrogate.soc import LocalModel
    >>> model = LocalModel(Gy=[1, 1, 1], Gyd=[0, 1, -1], Juu=2, Jud=-2, Wd=1, Wn=0.1)
    >>> [(s.indices, round(s.loss, 2)) for s in select(model, 1, best=2)]
    [((2,), 0.01), ((0,), 1.01)]
    """
    check_criterion(criterion)
    count, inputs = model.Gy.shape
    is_forced = index_mask(forced, count, "forced")
    allowed = ~index_mask(forbidden, count, "forbidden")
    if (is_forced & ~allowed).any():
        raise InputError("A measurement is both forced and forbidden. Remove it from one list.")
    min_size = max(inputs, is_forced.sum())
    if not isinstance(size, int | np.integer) or not min_size <= size <= allowed.sum():
        raise InputError(
            f"The subset size is {size!r}. With {inputs} inputs, {is_forced.sum()} forced and "
            f"{allowed.sum()} allowed measurements it must be from {min_size} to {allowed.sum()}."
        )
    if not isinstance(best, int | np.integer) or best < 1:
        raise InputError(f"best is {best!r}; ask for at least one subset.")
    weights, upper_bounds = _side_constraints(count, prices, budget, groups)
    method = method or ("miqp" if len(weights) else "branch-and-bound")
    if method not in _METHODS:
        raise unknown("selection method", method, _METHODS)
    if len(weights) and method != "miqp":
        raise InputError("A budget and groups need method='miqp'.")

    search = SubsetSearch(
        information=SubsetInformation(model, criterion),
        size=size,
        keep=best,
        forced=is_forced,
        allowed=allowed,
        weights=weights,
        upper_bounds=upper_bounds,
        deadline=deadline(time_limit),
    )
    search.greedy_start()
    proven = _METHODS[method](search)
    if not search.ranking and not proven:
        raise SolveError("No usable subset was found in time. Raise time_limit.")
    if not search.ranking:
        raise InputError(
            f"No subset of {size} measurements meets the side constraints and has a regular H Gy. "
            "Allow more measurements, or ones that respond to every input."
        )
    if not proven:
        warn(
            f"The selection of {size} measurements stopped at its time limit of {time_limit:g} s. "
            "The result is the best found and is not proven optimal."
        )
    return [
        Selection(indices, exact_local(restrict(model, list(indices))), value, proven)
        for value, indices in search.ranking
    ]


def loss_curve(
    model: LossModel,
    sizes: Iterable[int] | None = None,
    *,
    criterion: Criterion = "average",
    time_limit: float | None = None,
) -> list[Selection]:
    """Return the best subset of each size, to show how the loss falls with more measurements.

    Parameters
    ----------
    model
        A `LocalModel` or a `GlobalModel`.
    sizes
        The subset sizes. By default, all from the number of inputs to that of measurements.
    criterion
        "average" or "worst", as for `loss`.
    time_limit
        Seconds for each size.

    Returns
    -------
    selections
        A list with one `Selection` for each size.

    Raises
    ------
    InputError, SolveError
        As for `select`.
    """
    count, inputs = model.Gy.shape
    return [
        select(model, size, criterion=criterion, time_limit=time_limit)[0]
        for size in (range(inputs, count + 1) if sizes is None else sizes)
    ]


def deadline(time_limit: float | None) -> float:
    """Return the reading of `time.monotonic` at which a search that starts now must stop."""
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"time_limit is {time_limit!r}; give seconds, or None for no limit.")
    return np.inf if time_limit is None else time.monotonic() + time_limit


def index_mask(indices: Sequence[int], count: int, what: str) -> Array:
    """Return a mask of `count` entries that is true at `indices`. An error names them `what`."""
    for index in indices:
        if not isinstance(index, int | np.integer) or not 0 <= index < count:
            raise InputError(f"{what} contains {index!r}; indices run from 0 to {count - 1}.")
    return np.isin(np.arange(count), list(indices))


def _side_constraints(
    count: int,
    prices: Sequence[float] | None,
    budget: float | None,
    groups: Sequence[tuple[Sequence[int], int]],
) -> tuple[Array, Array]:
    """Return the linear constraints `weights @ subset <= upper_bounds` of a budget and groups."""
    rows = [index_mask(indices, count, "A group").astype(float) for indices, _ in groups]
    upper_bounds: list[float] = [max_count for _, max_count in groups]
    if (prices is None) != (budget is None):
        raise InputError("Give prices and budget together.")
    if budget is not None:
        rows.append(as_floats(prices, "prices"))
        upper_bounds.append(budget)
        if rows[-1].shape != (count,):
            raise InputError(f"prices must have one number for each of {count} measurements.")
    return np.array(rows).reshape(-1, count), as_floats(upper_bounds, "The budget and group sizes")
