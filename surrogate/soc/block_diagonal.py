"""Block-diagonal H, where each input has a controlled variable from its own candidates."""

from collections.abc import Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.soc.alternating_least_squares import JointSearch
from surrogate.soc.losses import Criterion, LossModel, SpreadModel, loss
from surrogate.soc.selection import Method, Selection, deadline, members, select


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
    """Each input's best subsets on its own (Straus and Skogestad, section 4.2).

    A block sees only its own input's column of Gy, but the whole of F.
    """
    count = len(model.Gy)
    rankings = []
    for i, (block, size) in enumerate(zip(candidates, sizes)):
        own = SpreadModel(model.Gy[:, [i]], model.Juu[[i]][:, [i]], model.spread, model.Wn)
        barred = ~members(block, count, "A block") | members(forbidden, count, "forbidden")
        ranking = select(
            own,
            size,
            criterion=criterion,
            method=method,
            best=best,
            forced=[k for k in forced if k in block],
            forbidden=np.flatnonzero(barred).tolist(),
            time_limit=time_limit,
        )
        rankings.append(ranking)
    return rankings


def assemble(model: LossModel, firsts: Sequence[Selection]) -> Array:
    H = np.zeros(model.Gy.T.shape)
    for row, block in zip(H, firsts):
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
    """An H whose row i uses `size` of `candidates[i]`, scaled to a largest coefficient of 1.

    The blocks are first chosen one by one. With `joint`, the true loss (eq. 35) is then minimized
    over subsets and coefficients, and never ends above that start. The problem is not convex in
    the coefficients, so `proven` is true only if every combination was either evaluated exactly
    (one measurement a block) or excluded by the loss of a full H on its measurements.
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
    winners = [ranking[0] for ranking in rankings]
    H = assemble(model, winners)
    proven = False
    if joint:
        pools = [sorted(set(block) - set(forbidden)) for block in candidates]
        search = JointSearch(
            model, pools, sizes, criterion=criterion, forced=set(forced), deadline=stop
        )
        H, proven = search.run(H, np.concatenate([winner.indices for winner in winners]))
    H = unit_rows(H)
    used = np.flatnonzero(H.any(axis=0))
    return Selection(tuple(used.tolist()), H[:, used], loss(model, H, criterion=criterion), proven)


def unit_rows(H: Array) -> Array:
    """Each row divided by its largest coefficient."""
    return H / H[np.arange(len(H)), np.abs(H).argmax(axis=1)][:, None]
