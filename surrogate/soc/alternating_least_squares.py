"""Alternating least squares for the block-diagonal H of least true loss, over all subsets.

Straus and Skogestad choose each block on its own, because the joint problem (their eq. 35) is not
convex. Here a full H on a combination's measurements bounds its loss from below, which rules most
combinations out. The rest are fitted in batches by alternating least squares, and the best few are
polished by BFGS on the true loss.
"""

import itertools
import math
import time

import numpy as np
from scipy.optimize import minimize

from surrogate._arrays import Array, positive_or
from surrogate.soc.greedy_exchange import SubsetInformation
from surrogate.soc.losses import (
    Criterion,
    LossModel,
    compress_columns,
    is_singular,
    loss,
    regularized_noise,
)

_MAX_COMBINATIONS = 300_000  # with more, only single exchanges are tried
_MAX_FITS = 20_000
_BATCH = 1024
_SWEEPS = 15  # of alternating least squares
_POLISHED = 10  # of each batch
_POLISH_THRESHOLD = 1.5  # times the best loss: polishing may still bring such a fit below it
_MIN_REDUCTION = 1e-9  # relative; a smaller reduction of the loss is not progress
_OPTIMALITY_GAP = 1e-6  # a loss within this fraction of the lower bound has reached it
_HUGE = 1e100  # stands in for an infinite entry of M, and can still be squared
_SINGULAR_LOG_LOSS = 1e3  # a logarithm of the loss from which the line search backs away


class JointSearch:
    """A search over the subsets and the coefficients of all blocks together.

    Block i takes `sizes[i]` of `pools[i]`. A combination lists the chosen measurements of all
    blocks, one block after the other. Internally, measurements are scaled to unit variation.
    """

    def __init__(
        self,
        model: LossModel,
        pools: list[list[int]],
        sizes: list[int],
        *,
        criterion: Criterion,
        forced: set[int],
        deadline: float,
    ) -> None:
        self._model = model
        self._pools = pools
        self._sizes = sizes
        self._criterion: Criterion = criterion
        self._forced = forced
        self._deadline = deadline
        # With one measurement a block there is no coefficient to choose, and so no local optimum.
        self._is_exact = max(sizes) == 1
        self._block_of = np.repeat(np.arange(len(sizes)), sizes)  # the block of each entry
        self._pattern = self._block_of == np.arange(len(sizes))[:, None]

        spread = compress_columns(model.spread)
        noise = regularized_noise(model)
        self._scales = np.hypot(np.linalg.norm(spread, axis=1), noise)
        self._gain = model.gain / self._scales[:, None]
        self._spread = spread / self._scales[:, None]
        self._noise = noise / self._scales
        self._information = SubsetInformation(model, criterion)
        self._best_loss = np.inf
        self._fits = 0

    def run(self, H: Array, combination: Array) -> tuple[Array, bool]:
        """Return the best H found from this start, and True if it is proven optimal."""
        self._best_H, self._best_combination = H, combination
        if not is_singular(H, self._model.Gy):
            self._best_loss = loss(self._model, H, criterion=self._criterion)
            self._polish(combination, (H * self._scales)[self._block_of, combination])
        previous = None
        while previous != self._best_loss:
            previous = self._best_loss
            self._screen(self._exchanges())
        count = math.prod(map(math.comb, map(len, self._pools), self._sizes))
        proven = count <= _MAX_COMBINATIONS and self._screen(self._combinations())
        return self._best_H, proven

    def _exchanges(self) -> Array:
        """Return the best combination, and its copies with any one measurement replaced."""
        best = self._best_combination
        combinations = [best]
        for index, block in enumerate(self._block_of):
            if best[index] in self._forced:
                continue
            for unused in sorted(set(self._pools[block]) - set(best[self._block_of == block])):
                changed = best.copy()
                changed[index] = unused
                combinations.append(changed)
        return np.array(combinations)

    def _combinations(self) -> Array:
        per_block = []
        for pool, size in zip(self._pools, self._sizes):
            needed = self._forced & set(pool)
            per_block.append([c for c in itertools.combinations(pool, size) if needed <= set(c)])
        return np.array([sum(parts, ()) for parts in itertools.product(*per_block)])

    def _screen(self, combinations: Array) -> bool:
        """Fit the combinations that a full H cannot rule out. Return True if none is better."""
        masks = np.zeros((len(combinations), len(self._gain)), dtype=bool)
        np.put_along_axis(masks, combinations, True, axis=1)
        bounds = self._information.losses(masks)
        order = np.argsort(bounds, kind="stable")
        threshold = 1.0 if self._is_exact else _POLISH_THRESHOLD
        for first in range(0, len(order), _BATCH):
            batch = order[first : first + _BATCH]
            batch = batch[bounds[batch] < self._best_loss]
            if not len(batch):
                break
            out_of_fits = self._fits > _MAX_FITS and not self._is_exact
            if out_of_fits or time.monotonic() > self._deadline:
                return False
            self._fits += len(batch)
            coefficients, losses = self._fit(combinations[batch])
            for k in np.argsort(losses)[:_POLISHED]:
                if losses[k] < threshold * self._best_loss:
                    self._polish(combinations[batch[k]], coefficients[k])
        return self._is_exact or bool(self._best_loss <= bounds.min() * (1 + _OPTIMALITY_GAP))

    def _matrices(self, combinations: Array) -> tuple[Array, Array]:
        """Return Gy and Y of each combination. A measurement has the same noise in every block."""
        same = combinations[:, :, None] == combinations[:, None, :]
        first = same & (np.cumsum(same, axis=2) == 1)
        noise = first * self._noise[combinations][:, :, None]
        Y = np.concatenate([self._spread[combinations], noise], axis=2)
        return self._gain[combinations], Y

    def _fit(self, combinations: Array) -> tuple[Array, Array]:
        """The coefficients h and the loss of each combination."""
        G, Y = self._matrices(combinations)
        with np.errstate(all="ignore"):
            h = np.ones(combinations.shape) if self._is_exact else self._alternate(G, Y)
            H = self._pattern * h[:, None, :]
            M = np.nan_to_num(_inverse(H @ G) @ H @ Y, nan=_HUGE, posinf=_HUGE, neginf=_HUGE)
        return h, self._information.loss_from_factor(np.clip(M, -_HUGE, _HUGE))

    def _alternate(self, G: Array, Y: Array) -> Array:
        """Fit by alternating least squares. With the other rows fixed, one row's fit is convex."""
        h = np.ones(G.shape[:2])
        for row, in_block in enumerate(self._pattern):  # first each block on its own
            direction = np.tile(self._model.root[:, row], (len(h), 1))
            no_error = np.zeros((*direction.shape, 1))
            h[:, in_block] = _best_row(G[:, in_block], Y[:, in_block], direction, no_error)
        for _ in range(_SWEEPS - 1):
            for row, in_block in enumerate(self._pattern):
                H = self._pattern * h[:, None, :]
                inverse = _inverse(H @ G)
                error = inverse @ H @ Y
                h[:, in_block] = _best_row(
                    G[:, in_block], Y[:, in_block], inverse[:, :, row], error
                )
        return h

    def _polish(self, combination: Array, h: Array) -> None:
        """Minimize the true loss by BFGS, and keep the result if it is the best so far."""
        if not self._is_exact:
            (G,), (Y,) = self._matrices(combination[None])
            h = h / positive_or(np.sqrt(self._pattern @ h**2))[self._block_of]
            options = {"gtol": 1e-7}
            h = minimize(self._log_loss, h, args=(G, Y), jac=True, method="BFGS", options=options).x
        H = np.zeros(self._model.Gy.T.shape)
        H[self._block_of, combination] = h / self._scales[combination]
        if not np.isfinite(H).all() or is_singular(H, self._model.Gy):
            return
        value = loss(self._model, H, criterion=self._criterion)
        if value < self._best_loss * (1 - _MIN_REDUCTION):
            self._best_loss, self._best_H, self._best_combination = value, H, combination

    def _log_loss(self, h: Array, G: Array, Y: Array) -> tuple[float, Array]:
        """The logarithm of the loss, and its gradient in h."""
        H = self._pattern * h
        inverse = _inverse((H @ G)[None])[0]
        M = inverse @ H @ Y
        if not (np.isfinite(M).all() and M.any()):
            return _SINGULAR_LOG_LOSS, np.zeros_like(h)
        dloss_dM = M
        if self._criterion == "worst":
            left, values, right = np.linalg.svd(M, full_matrices=False)
            dloss_dM = values[0] * np.outer(left[:, 0], right[0])
        value = 0.5 * np.sum(dloss_dM * M)
        gradient = inverse.T @ dloss_dM @ (Y - G @ M).T
        return float(np.log(value)), (gradient * self._pattern).sum(axis=0) / value


def _inverse(matrices: Array) -> Array:
    """A batch of inverses, with NaN for those that do not exist."""
    regular = np.all(np.isfinite(matrices), axis=(1, 2))
    safe = np.where(regular[:, None, None], matrices, 0.0)
    regular &= np.linalg.det(safe) != 0
    inverse = np.full_like(safe, np.nan)
    inverse[regular] = np.linalg.inv(safe[regular])
    return inverse


def _best_row(G: Array, Y: Array, direction: Array, error: Array) -> Array:
    """Return the row h with h G direction = 1 that least disturbs the inputs.

    Changing one row moves the inputs only along `direction`. The component of the present input
    `error` across that direction stays, and the new row should cancel the rest.
    """
    response = G @ direction[:, :, None]
    projection = direction[:, None, :] @ error / (direction**2).sum(axis=1)[:, None, None]
    residual = Y - G @ (error - direction[:, :, None] * projection)
    h = _inverse(residual @ residual.transpose(0, 2, 1)) @ response
    return h[:, :, 0] / np.abs(h).max(axis=1)
