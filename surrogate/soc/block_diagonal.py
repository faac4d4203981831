"""Measurement selection for a block-diagonal H: one controlled variable for each input."""

from collections.abc import Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.soc.alternating_least_squares import JointSearch
from surrogate.soc.losses import Criterion, LossModel, SpreadModel, loss
from surrogate.soc.selection import Method, Selection, deadline, index_mask, select


def block_rankings(
    model: LossModel,
    candidates: Sequence[Sequence[int]],
    sizes: Sequence[int],
    *,
    criterion: Criterion = "average",
    method: Method | None = None,
    best: int = 1,
    forced: Sequence[int] = (),
    forbidden: Sequence[int] = (),
    time_limit: float | None = None,
) -> list[list[Selection]]:
    """Rank the subsets of each block separately (Straus and Skogestad, section 4.2).

    A block uses only its own input's column of Gy, but the whole of F.
    """
    count = len(model.Gy)
    rankings = []
    for i, (block, size) in enumerate(zip(candidates, sizes)):
        block_model = SpreadModel(model.Gy[:, [i]], model.Juu[[i]][:, [i]], model.spread, model.Wn)
        excluded = ~index_mask(block, count, "A block") | index_mask(forbidden, count, "forbidden")
        ranking = select(
            block_model,
            size,
            criterion=criterion,
            method=method,
            best=best,
            forced=[k for k in forced if k in block],
            forbidden=np.flatnonzero(excluded).tolist(),
            time_limit=time_limit,
        )
        rankings.append(ranking)
    return rankings


def block_diagonal_H(model: LossModel, selections: Sequence[Selection]) -> Array:
    """Return the block-diagonal H whose row i is the one row of `selections[i]`."""
    H = np.zeros(model.Gy.T.shape)
    for row, block in zip(H, selections):
        row[list(block.indices)] = block.H[0]
    return H


def select_blocks(
    model: LossModel,
    candidates: Sequence[Sequence[int]],
    size: int | Sequence[int],
    *,
    joint: bool = True,
    criterion: Criterion = "average",
    forced: Sequence[int] = (),
    forbidden: Sequence[int] = (),
    time_limit: float | None = None,
) -> Selection:
    """Select a block-diagonal H, in which each row combines its own candidate measurements.

    The blocks are first chosen one by one. With `joint`, the true loss (eq. 35) is then minimized
    over subsets and coefficients, and never ends above that start. The problem is not convex in
    the coefficients, so `proven` is true only if every combination was either evaluated exactly
    (one measurement a block) or excluded by the loss of a full H on its measurements.

    Parameters
    ----------
    model
        A `LocalModel` or a `GlobalModel`.
    candidates
        For each input, the indices of the measurements that its row may use.
    size
        The number of measurements in a row: one number for all rows, or one for each.
    joint
        If false, the blocks stay as they were chosen separately.
    criterion
        "average" or "worst", as for `loss`.
    forced, forbidden
        The indices of measurements that must be used, and that must not.
    time_limit
        Seconds for each block, and for the joint search counted from the start of the call.

    Returns
    -------
    Selection
        Each row of its H is scaled to a largest coefficient of 1.

    Raises
    ------
    InputError
        If the arguments do not fit the model, or H Gy is singular.
    SolveError
        If no usable subset is found for a block within the time limit.
    """
    inputs = model.Gy.shape[1]
    sizes = [int(size)] * inputs if isinstance(size, int | np.integer) else list(size)
    if len(candidates) != inputs or len(sizes) != inputs:
        raise InputError(f"Give candidates, and a size, for each of the {inputs} inputs.")
    if outside := set(forced) - {k for block in candidates for k in block}:
        raise InputError(f"The forced measurements {sorted(outside)} are in no block. Add them.")
    stop = deadline(time_limit)
    rankings = block_rankings(
        model,
        candidates,
        sizes,
        criterion=criterion,
        forced=forced,
        forbidden=forbidden,
        time_limit=time_limit,
    )
    best_blocks = [ranking[0] for ranking in rankings]
    H = block_diagonal_H(model, best_blocks)
    proven = False
    if joint:
        pools = [sorted(set(block) - set(forbidden)) for block in candidates]
        search = JointSearch(
            model, pools, sizes, criterion=criterion, forced=set(forced), deadline=stop
        )
        H, proven = search.run(H, np.concatenate([selection.indices for selection in best_blocks]))
    H = normalize_rows(H)
    used = np.flatnonzero(H.any(axis=0))
    return Selection(tuple(used.tolist()), H[:, used], loss(model, H, criterion=criterion), proven)


def normalize_rows(H: Array) -> Array:
    """Return H with each row divided by its coefficient of largest magnitude."""
    return H / H[np.arange(len(H)), np.abs(H).argmax(axis=1)][:, None]
