"""H for a loss model whose measurements have names, as the options ask for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError, listing, unknown
from surrogate.generation.options import ControlOptions
from surrogate.soc import block_diagonal as blocks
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
    """H over all of the model's measurements, and what the search for it found."""

    H: Array
    proven: bool | None = None
    ranking: tuple[Alternative, ...] = ()


def positions(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    place = {name: index for index, name in enumerate(names)}
    for name in wanted:
        if name not in place:
            raise unknown("candidate measurement", name, names)
    return [place[name] for name in wanted]


def combine(
    model: LossModel, names: Sequence[str], inputs: Sequence[str], options: ControlOptions
) -> Combination:
    if options.blocks:
        return _block_diagonal(model, names, inputs, options)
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
        forced=positions(options.forced, names),
        forbidden=positions(options.forbidden, names),
        prices=prices,
        budget=options.budget,
        groups=[(positions(g.measurements, names), g.at_most) for g in options.groups],
        time_limit=options.time_limit,
    )
    used = list(ranked[0].indices)
    H = np.zeros(model.Gy.T.shape)
    H[:, used] = solve(restrict(model, used))
    return Combination(H, ranked[0].proven, _alternatives("", ranked, names))


def _prices(options: ControlOptions, names: Sequence[str]) -> list[float] | None:
    """A price for every measurement, if any has one."""
    if options.prices is None:
        return None
    prices = np.zeros(len(names))
    prices[positions(list(options.prices), names)] = list(options.prices.values())
    return prices.tolist()


def _block_diagonal(
    model: LossModel, names: Sequence[str], inputs: Sequence[str], options: ControlOptions
) -> Combination:
    """Each input's row of H uses only that input's own candidates."""
    given = options.blocks or {}
    sizes = options.size if isinstance(options.size, dict) else dict.fromkeys(given, options.size)
    if missing := [name for name in inputs if name not in given or name not in sizes]:
        raise InputError(f"'blocks' and 'size' must cover the free inputs; add {listing(missing)}.")
    candidates = [positions(given[name], names) for name in inputs]
    counts = [sizes[name] or len(given[name]) for name in inputs]
    forced = positions(options.forced, names)
    forbidden = positions(options.forbidden, names)
    rankings = blocks.block_rankings(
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
        winners = [ranked[0] for ranked in rankings]
        return Combination(_from_winners(model, winners, options), ranking=alternatives)

    found = blocks.select_blocks(
        model,
        candidates,
        counts,
        criterion=options.criterion,
        forced=forced,
        forbidden=forbidden,
        time_limit=options.time_limit,
    )
    H = np.zeros(model.Gy.T.shape)
    H[:, list(found.indices)] = found.H
    return Combination(H, found.proven, alternatives)


def _from_winners(model: LossModel, winners: Sequence[Selection], options: ControlOptions) -> Array:
    """H from the best subset of each block, chosen as if the other blocks were not there."""
    H = blocks.assemble(model, list(winners))
    if options.method == "null-space":
        for row, winner in enumerate(winners):
            used = list(winner.indices)
            alone = SpreadModel(model.Gy[:, [row]], np.eye(1), model.spread, model.Wn)
            H[row, used] = null_space(restrict(alone, used))[0]
    require_control(H, model.Gy)
    return blocks.unit_rows(H)


def _alternatives(
    block: str, ranked: Sequence[Selection], names: Sequence[str]
) -> tuple[Alternative, ...]:
    return tuple(Alternative(block, tuple(names[i] for i in s.indices), s.loss) for s in ranked)
