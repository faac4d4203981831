"""The measurement combination H: exact local or null-space method, with subset selection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError, listing, unknown
from surrogate.generation.options import ControlOptions
from surrogate.soc import block_diagonal
from surrogate.soc.controlled import Alternative
from surrogate.soc.losses import (
    LossModel,
    SpreadModel,
    exact_local,
    null_space,
    require_control,
    restrict,
)
from surrogate.soc.selection import Selection, select


@dataclass(frozen=True)
class Combination:
    """A matrix H over all candidate measurements, with the results of the subset selection."""

    H: Array
    proven: bool | None = None
    ranking: tuple[Alternative, ...] = ()


def candidate_indices(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the index of each wanted measurement among the candidates `names`."""
    index_of = {name: index for index, name in enumerate(names)}
    for name in wanted:
        if name not in index_of:
            raise unknown("candidate measurement", name, names)
    return [index_of[name] for name in wanted]


def combine(
    model: LossModel, names: Sequence[str], inputs: Sequence[str], options: ControlOptions
) -> Combination:
    """Return the H that the options ask for: full, on a selected subset, or block diagonal."""
    if options.blocks:
        return _combine_blocks(model, names, inputs, options)
    solve = null_space if options.method == "null-space" else exact_local
    if not isinstance(options.size, int):
        return Combination(solve(model))
    prices = _prices(options, names)
    ranked = select(
        model,
        options.size,
        criterion=options.criterion,
        method=options.selection,
        best=1 + options.runners_up,
        forced=candidate_indices(options.forced, names),
        forbidden=candidate_indices(options.forbidden, names),
        prices=prices,
        budget=options.budget,
        groups=[(candidate_indices(g.measurements, names), g.at_most) for g in options.groups],
        time_limit=options.time_limit,
    )
    used = list(ranked[0].indices)
    H = np.zeros(model.Gy.T.shape)
    H[:, used] = solve(restrict(model, used))
    return Combination(H, ranked[0].proven, _alternatives("", ranked, names))


def _prices(options: ControlOptions, names: Sequence[str]) -> list[float] | None:
    """Return a price for every measurement, or None if no price is given."""
    if options.prices is None:
        return None
    prices = np.zeros(len(names))
    prices[candidate_indices(list(options.prices), names)] = list(options.prices.values())
    return prices.tolist()


def _combine_blocks(
    model: LossModel, names: Sequence[str], inputs: Sequence[str], options: ControlOptions
) -> Combination:
    """Return an H in which each input's row uses only that input's candidates."""
    given = options.blocks or {}
    sizes = options.size if isinstance(options.size, dict) else dict.fromkeys(given, options.size)
    if missing := [name for name in inputs if name not in given or name not in sizes]:
        raise InputError(f"'blocks' and 'size' must cover the free inputs; add {listing(missing)}.")
    candidates = [candidate_indices(given[name], names) for name in inputs]
    counts = [sizes[name] or len(given[name]) for name in inputs]
    forced = candidate_indices(options.forced, names)
    forbidden = candidate_indices(options.forbidden, names)
    rankings = block_diagonal.block_rankings(
        model,
        candidates,
        counts,
        criterion=options.criterion,
        method=options.selection,
        best=1 + options.runners_up,
        forced=forced,
        forbidden=forbidden,
        time_limit=options.time_limit,
    )
    alternatives: tuple[Alternative, ...] = ()
    for name, ranked in zip(inputs, rankings):
        alternatives += _alternatives(name, ranked, names)
    if not options.joint:
        best_subsets = [ranked[0] for ranked in rankings]
        return Combination(_assemble_blocks(model, best_subsets, options), ranking=alternatives)

    selection = block_diagonal.select_blocks(
        model,
        candidates,
        counts,
        criterion=options.criterion,
        forced=forced,
        forbidden=forbidden,
        time_limit=options.time_limit,
    )
    H = np.zeros(model.Gy.T.shape)
    H[:, list(selection.indices)] = selection.H
    return Combination(H, selection.proven, alternatives)


def _assemble_blocks(
    model: LossModel, best_subsets: Sequence[Selection], options: ControlOptions
) -> Array:
    """Assemble H from the best subset of each block, chosen independently of the other blocks."""
    H = block_diagonal.block_diagonal_H(model, list(best_subsets))
    if options.method == "null-space":
        for row, subset in enumerate(best_subsets):
            used = list(subset.indices)
            alone = SpreadModel(model.Gy[:, [row]], np.eye(1), model.spread, model.Wn)
            H[row, used] = null_space(restrict(alone, used))[0]
    require_control(H, model.Gy)
    return block_diagonal.normalize_rows(H)


def _alternatives(
    block: str, ranked: Sequence[Selection], names: Sequence[str]
) -> tuple[Alternative, ...]:
    return tuple(Alternative(block, tuple(names[i] for i in s.indices), s.loss) for s in ranked)
