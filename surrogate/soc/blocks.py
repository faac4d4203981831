"""Block-diagonal H, where each input has a controlled variable from its own candidates."""

import itertools
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize

from surrogate._arrays import Array, positive_or
from surrogate.errors import InputError
from surrogate.soc.losses import (
    Criterion,
    LossModel,
    SpreadModel,
    compact,
    is_singular,
    loss,
    working_noise,
)
from surrogate.soc.selection import Selection, deadline, members, select
from surrogate.soc.subsets import Information

_MOST_COMBINATIONS = 300_000
_MOST_FITS = 20_000
_POLISHED = 10


def block_rankings(
    model: LossModel,
    candidates: Sequence[Sequence[int]],
    sizes: Sequence[int],
    *,
    forced: Sequence[int] = (),
    forbidden: Sequence[int] = (),
    **options: Any,
) -> list[list[Selection]]:
    """Each input's best subsets on its own (Straus and Skogestad, section 4.2).

    A block sees only its own input's column of Gy, but the whole of F.
    """
    rankings, count = [], len(model.Gy)
    for i, (block, size) in enumerate(zip(candidates, sizes)):
        own = SpreadModel(model.Gy[:, [i]], model.Juu[[i]][:, [i]], model.spread, model.Wn)
        barred = ~members(block, count, "A block") | members(forbidden, count, "forbidden")
        must = [k for k in forced if k in block]
        rankings.append(
            select(own, size, forced=must, forbidden=np.flatnonzero(barred).tolist(), **options)
        )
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
        model, candidates, sizes, forced=forced, forbidden=forbidden, criterion=criterion,
        time_limit=time_limit,
    )  # fmt: skip
    H, proven = assemble(model, [ranking[0] for ranking in rankings]), False
    if joint:
        pools = [sorted(set(block) - set(forbidden)) for block in candidates]
        chosen = np.concatenate([ranking[0].indices for ranking in rankings])
        H, proven = _JointSearch(model, criterion, pools, sizes, set(forced), stop).run(H, chosen)
    H = unit_rows(H)
    used = np.flatnonzero(H.any(axis=0))
    return Selection(tuple(used.tolist()), H[:, used], loss(model, H, criterion=criterion), proven)


def unit_rows(H: Array) -> Array:
    return H / H[np.arange(len(H)), np.abs(H).argmax(axis=1)][:, None]


class _JointSearch:
    """A combination lists the chosen measurements of all blocks, one block after the other."""

    def __init__(
        self,
        model: LossModel,
        criterion: Criterion,
        pools: list[list[int]],
        sizes: list[int],
        forced: set[int],
        stop: float,
    ) -> None:
        self.model, self.criterion, self.stop = model, criterion, stop
        self.pools, self.sizes, self.forced = pools, sizes, forced
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.pattern = self.owner == np.arange(len(sizes))[:, None]
        spread, noise = compact(model.spread), working_noise(model)
        self.length = np.hypot(np.linalg.norm(spread, axis=1), noise)
        self.gain, self.spread = (part / self.length[:, None] for part in (model.gain, spread))
        self.noise = noise / self.length
        self.information = Information(model, criterion)
        self.best, self.fits = np.inf, 0

    def run(self, H: Array, chosen: Array) -> tuple[Array, bool]:
        self.H, self.chosen = H, chosen
        if not is_singular(H, self.model.Gy):
            self.best = loss(self.model, H, criterion=self.criterion)
            self._polish(chosen, (H * self.length)[self.owner, chosen])
        previous = None
        while previous != self.best:
            previous = self.best
            self._screen(self._exchanges())
        counts = (math.comb(len(pool), size) for pool, size in zip(self.pools, self.sizes))
        proven = math.prod(counts) <= _MOST_COMBINATIONS and self._screen(self._combinations())
        return self.H, proven

    def _exchanges(self) -> Array:
        """The incumbent with one measurement replaced."""
        found = [self.chosen]
        for place, block in enumerate(self.owner):
            if self.chosen[place] not in self.forced:
                for k in sorted(set(self.pools[block]) - set(self.chosen[self.owner == block])):
                    found.append(np.where(np.arange(len(self.owner)) == place, k, self.chosen))
        return np.array(found)

    def _combinations(self) -> Array:
        per_block = [
            [c for c in itertools.combinations(pool, size) if self.forced & set(pool) <= set(c)]
            for pool, size in zip(self.pools, self.sizes)
        ]
        return np.array([sum(parts, ()) for parts in itertools.product(*per_block)])

    def _screen(self, combinations: Array) -> bool:
        """Fit the combinations that a full H cannot rule out. True if none can beat the result."""
        masks = np.zeros((len(combinations), len(self.gain)), dtype=bool)
        np.put_along_axis(masks, combinations, True, axis=1)
        bounds = self.information.losses(masks)
        order = np.argsort(bounds, kind="stable")
        exact = max(self.sizes) == 1
        for first in range(0, len(order), 1024):
            batch = order[first : first + 1024]
            batch = batch[bounds[batch] < self.best]
            if not len(batch):
                break
            if time.monotonic() > self.stop or (self.fits > _MOST_FITS and not exact):
                return False
            self.fits += len(batch)
            coefficients, losses = self._fit(combinations[batch])
            for k in np.argsort(losses)[:_POLISHED]:
                if losses[k] < (1.0 if exact else 1.5) * self.best:
                    self._polish(combinations[batch[k]], coefficients[k])
        return exact or bool(self.best <= bounds.min() * (1 + 1e-6))

    def _matrices(self, combinations: Array) -> tuple[Array, Array]:
        """Gy and Y of each combination. A measurement in two blocks has the same noise in both."""
        same = combinations[:, :, None] == combinations[:, None, :]
        first = same & (np.cumsum(same, axis=2) == 1)
        noise = first * self.noise[combinations][:, :, None]
        return self.gain[combinations], np.concatenate([self.spread[combinations], noise], axis=2)

    def _fit(self, combinations: Array) -> tuple[Array, Array]:
        """Alternating least squares: with the other rows fixed, one row's problem is convex."""
        G, Y = self._matrices(combinations)
        h = np.ones(combinations.shape)
        with np.errstate(all="ignore"):
            for sweep in range(0 if max(self.sizes) == 1 else 15):
                for i, places in enumerate(self.pattern):
                    H = self.pattern * h[:, None, :]
                    if sweep:
                        inverse = _inverse(H @ G)
                        along, rest = inverse[:, :, i], inverse @ H @ Y
                    else:  # the block on its own
                        along = np.tile(self.model.root[:, i], (len(h), 1))
                        rest = np.zeros((*along.shape, 1))
                    h[:, places] = _best_row(G[:, places], Y[:, places], along, rest)
            H = self.pattern * h[:, None, :]
            M = np.nan_to_num(_inverse(H @ G) @ H @ Y, nan=1e100, posinf=1e100, neginf=1e100)
        return h, self.information.measure(np.clip(M, -1e100, 1e100))

    def _polish(self, combination: Array, h: Array) -> None:
        """Descend on the true loss, and keep the result if it is the best so far."""
        (G,), (Y,) = self._matrices(combination[None])

        def log_loss(coefficients: Array) -> tuple[float, Array]:
            H = self.pattern * coefficients
            inverse = _inverse((H @ G)[None])[0]
            M = inverse @ H @ Y
            if not (np.isfinite(M).all() and M.any()):
                return 1e3, np.zeros_like(coefficients)
            slope = M
            if self.criterion == "worst":
                left, values, right = np.linalg.svd(M, full_matrices=False)
                slope = values[0] * np.outer(left[:, 0], right[0])
            value = 0.5 * np.sum(slope * M)
            gradient = inverse.T @ slope @ (Y - G @ M).T
            return float(np.log(value)), (gradient * self.pattern).sum(axis=0) / value

        if max(self.sizes) > 1:
            h = h / positive_or(np.sqrt(self.pattern @ h**2))[self.owner]
            h = minimize(log_loss, h, jac=True, method="BFGS", options={"gtol": 1e-7}).x
        H = np.zeros(self.model.Gy.T.shape)
        H[self.owner, combination] = h / self.length[combination]
        if np.isfinite(H).all() and not is_singular(H, self.model.Gy):
            value = loss(self.model, H, criterion=self.criterion)
            if value < self.best * (1 - 1e-9):
                self.best, self.H, self.chosen = value, H, combination


def _inverse(matrices: Array) -> Array:
    """A batch of inverses, with NaN for those that do not exist."""
    regular = np.all(np.isfinite(matrices), axis=(1, 2))
    safe = np.where(regular[:, None, None], matrices, 0.0)
    regular &= np.linalg.det(safe) != 0
    inverse = np.full_like(safe, np.nan)
    inverse[regular] = np.linalg.inv(safe[regular])
    return inverse


def _best_row(G: Array, Y: Array, along: Array, error: Array) -> Array:
    """The row h with h G along = 1 that least disturbs the inputs.

    Changing one row moves the inputs only in the direction `along`. The part of the present input
    `error` that lies across that direction stays, and the new row should cancel the rest.
    """
    response = G @ along[:, :, None]
    share = along[:, None, :] @ error / (along**2).sum(axis=1)[:, None, None]
    residual = Y - G @ (error - along[:, :, None] * share)
    h = _inverse(residual @ residual.transpose(0, 2, 1)) @ response
    return h[:, :, 0] / np.abs(h).max(axis=1)
