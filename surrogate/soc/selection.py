"""Choosing the measurements that c = H y is built from."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surrogate._arrays import Array, numbers
from surrogate.errors import InputError, SolveError, unknown, warn
from surrogate.soc.branch_and_bound import branch_and_bound
from surrogate.soc.losses import Criterion, LossModel, check_criterion, exact_local, restrict
from surrogate.soc.miqp import outer_approximation
from surrogate.soc.subset_search import Information, SubsetSearch

Method = Literal["miqp", "branch-and-bound"]
_METHODS = {"miqp": outer_approximation, "branch-and-bound": branch_and_bound}


@dataclass(frozen=True)
class Selection:
    """Measurements by 0-based index, with H over just those columns.

    `proven` is false when this is only the best that was found.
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
    """The `best` subsets of `size` measurements, least loss first, each with H Gy = I.

    Subsets hold all of `forced` and none of `forbidden`. Their `prices` add up to at most
    `budget`, and for each (indices, n) in `groups` they hold at most n of the indices. These side
    constraints need `method="miqp"`; without them the default is "branch-and-bound", which is
    faster. Both are exact. After `time_limit` seconds the best found are returned as unproven.
    """
    check_criterion(criterion)
    count, inputs = model.Gy.shape
    must = members(forced, count, "forced")
    allowed = ~members(forbidden, count, "forbidden")
    if (must & ~allowed).any():
        raise InputError("A measurement is both forced and forbidden. Remove it from one list.")
    least = max(inputs, must.sum())
    if not isinstance(size, int | np.integer) or not least <= size <= allowed.sum():
        raise InputError(
            f"The subset size is {size!r}. With {inputs} inputs, {must.sum()} forced and "
            f"{allowed.sum()} allowed measurements it must be from {least} to {allowed.sum()}."
        )
    if not isinstance(best, int | np.integer) or best < 1:
        raise InputError(f"best is {best!r}; ask for at least one subset.")
    weights, ceilings = _side_constraints(count, prices, budget, groups)
    method = method or ("miqp" if len(weights) else "branch-and-bound")
    if method not in _METHODS:
        raise unknown("selection method", method, _METHODS)
    if len(weights) and method != "miqp":
        raise InputError("A budget and groups need method='miqp'.")

    search = SubsetSearch(
        information=Information(model, criterion),
        size=size,
        keep=best,
        forced=must,
        allowed=allowed,
        weights=weights,
        ceilings=ceilings,
        deadline=deadline(time_limit),
    )
    search.seed()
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
    """The best subset of each of `sizes`, by default all. `time_limit` applies to each size."""
    count, inputs = model.Gy.shape
    return [
        select(model, size, criterion=criterion, time_limit=time_limit)[0]
        for size in (range(inputs, count + 1) if sizes is None else sizes)
    ]


def deadline(time_limit: float | None) -> float:
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"time_limit is {time_limit!r}; give seconds, or None for no limit.")
    return np.inf if time_limit is None else time.monotonic() + time_limit


def members(indices: Sequence[int], count: int, what: str) -> Array:
    for index in indices:
        if not isinstance(index, int | np.integer) or not 0 <= index < count:
            raise InputError(f"{what} holds {index!r}; indices run from 0 to {count - 1}.")
    return np.isin(np.arange(count), list(indices))


def _side_constraints(
    count: int,
    prices: Sequence[float] | None,
    budget: float | None,
    groups: Sequence[tuple[Sequence[int], int]],
) -> tuple[Array, Array]:
    """Weights and ceilings, such that a subset must have weights @ subset <= ceilings."""
    rows = [members(indices, count, "A group").astype(float) for indices, _ in groups]
    ceilings: list[float] = [most for _, most in groups]
    if (prices is None) != (budget is None):
        raise InputError("Give prices and budget together.")
    if budget is not None:
        rows.append(numbers(prices, "prices"))
        ceilings.append(budget)
        if rows[-1].shape != (count,):
            raise InputError(f"prices must hold one number for each of {count} measurements.")
    return np.array(rows).reshape(-1, count), numbers(ceilings, "The budget and group sizes")
