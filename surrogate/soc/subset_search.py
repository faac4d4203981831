"""The least loss of measurement subsets, in batches, and the ranking of the best ones.

With a_k = [spread_k, gain_k] / Wn_k, a subset carries the information
diag(I, 0) + sum of a_k a_k' about (d, u). Its loss is half the trace, or half the largest
eigenvalue, of the u-block of the inverse. Only QR factors of that matrix are formed.
"""

import time
from dataclasses import dataclass, field

import numpy as np

from surrogate._arrays import Array
from surrogate.soc.losses import Criterion, LossModel, compact, working_noise

_BATCH_NUMBERS = 300_000  # in a batch's matrices, so that they stay in the processor's cache
_SMALLEST_BATCH, _LARGEST_BATCH = 4, 512
_LOSS_BATCHES = 4  # a loss alone needs less memory than a bound
_LEAST_PIVOT = 1e-14  # of its column
_BUDGET_ROUND_OFF = 1e-9
# With more than this many to drop, a quarter go at once by their slopes, not one by its loss.
_LARGE_SURPLUS = 60


class Information:
    """Subsets are boolean rows over the measurements."""

    def __init__(self, model: LossModel, criterion: Criterion) -> None:
        spread = compact(model.spread)
        self.rows = np.hstack([spread, model.gain]) / working_noise(model)[:, None]
        self.nd, self.nu = spread.shape[1], model.Gy.shape[1]
        self.worst = criterion == "worst"
        self._order = np.argsort(-np.linalg.norm(self.rows, axis=1), kind="stable")
        self._sorted = np.vstack([self.rows[self._order], np.zeros(self.nd + self.nu)])
        self.batch = int(np.clip(_BATCH_NUMBERS // self.rows.size, _SMALLEST_BATCH, _LARGEST_BATCH))

    def factor(self, subsets: Array) -> Array:
        """The triangular factor of each subset's information."""
        member = subsets[:, self._order]
        width = max(int(member.sum(axis=1).max(initial=0)), self.nu)
        picked = np.argsort(~member, axis=1, kind="stable")[:, :width]
        picked[~np.take_along_axis(member, picked, axis=1)] = -1  # the row of zeros, as padding
        stacked = np.empty((len(subsets), width + self.nd, self.nd + self.nu))
        stacked[:, :width] = self._sorted[picked]
        stacked[:, width:] = np.eye(self.nd, self.nd + self.nu)
        return np.asarray(np.linalg.qr(stacked, mode="r"))

    def invert(self, factors: Array) -> tuple[Array, Array]:
        """The inverse factors, and which subsets cannot determine u (theirs is the identity)."""
        pivots = np.abs(np.diagonal(factors, axis1=1, axis2=2))
        singular = (pivots <= _LEAST_PIVOT * np.abs(factors).max(axis=1))[:, self.nd :].any(axis=1)
        safe = np.where(singular[:, None, None], np.eye(self.nd + self.nu), factors)
        return invert_triangular(safe), singular

    def losses(self, subsets: Array) -> Array:
        found = np.empty(len(subsets))
        size = _LOSS_BATCHES * self.batch
        for first in range(0, len(subsets), size):
            part = slice(first, first + size)
            inverse, singular = self.invert(self.factor(subsets[part]))
            found[part] = np.where(singular, np.inf, self.measure(inverse[:, self.nd :, self.nd :]))
        return found

    def measure(self, root: Array) -> Array:
        """The loss for the covariance root @ root'."""
        if self.worst:
            return 0.5 * np.linalg.eigvalsh(root @ root.transpose(0, 2, 1))[:, -1]
        return 0.5 * np.einsum("bij,bij->b", root, root)

    def slopes(self, subset: Array) -> Array:
        """How fast the loss falls as each measurement's weight in the subset rises."""
        inverse = self.invert(self.factor(subset[None]))[0][0]
        root = inverse[self.nd :, self.nd :]
        influence = (self.rows @ inverse)[:, self.nd :] @ root.T
        if self.worst:
            influence = influence @ np.linalg.eigh(root @ root.T)[1][:, -1:]
        return 0.5 * (influence**2).sum(axis=1)


def invert_triangular(factors: Array) -> Array:
    """Back substitution on a batch of upper triangular matrices."""
    size = factors.shape[1]
    inverse = np.zeros_like(factors)
    for i in reversed(range(size)):
        pivot = 1 / factors[:, i, i]
        later = factors[:, i : i + 1, i + 1 :] @ inverse[:, i + 1 :, i + 1 :]
        inverse[:, i, i + 1 :] = -later[:, 0] * pivot[:, None]
        inverse[:, i, i] = pivot
    return inverse


@dataclass
class SubsetSearch:
    """One selection problem and the best subsets found so far.

    A subset has `size` members, holds all of `forced`, lies within `allowed`, and satisfies
    `weights @ subset <= ceilings`.
    """

    information: Information
    size: int
    keep: int
    forced: Array
    allowed: Array
    weights: Array
    ceilings: Array
    deadline: float
    ranking: list[tuple[float, tuple[int, ...]]] = field(default_factory=list)

    @property
    def bar(self) -> float:
        """The loss that a subset must beat to enter the ranking."""
        return self.ranking[-1][0] if len(self.ranking) == self.keep else np.inf

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def admissible(self, subsets: Array) -> Array:
        slack = _BUDGET_ROUND_OFF * np.abs(self.ceilings)
        return np.all(subsets @ self.weights.T <= self.ceilings + slack, axis=1)

    def offer(self, subsets: Array) -> Array:
        """Rank complete subsets, and return their losses."""
        losses = np.where(self.admissible(subsets), self.information.losses(subsets), np.inf)
        ranked = {members: value for value, members in self.ranking}
        for i in np.flatnonzero(losses < self.bar):
            ranked[tuple(np.flatnonzero(subsets[i]).tolist())] = float(losses[i])
        self.ranking = sorted((value, members) for members, value in ranked.items())[: self.keep]
        return losses

    def neighbours(self, subset: Array, candidates: Array) -> Array:
        """Copies of `subset`, each with one of `candidates` flipped."""
        flipped = np.tile(subset, (len(candidates), 1))
        flipped[np.arange(len(candidates)), candidates] ^= True
        return flipped

    def seed(self) -> None:
        """A good first answer: drop the least useful measurements, then swap while it pays."""
        subset = self.allowed.copy()
        while (surplus := subset.sum() - self.size) > 0:
            optional = np.flatnonzero(subset & ~self.forced)
            if surplus > _LARGE_SURPLUS:
                drop = np.argsort(self.information.slopes(subset)[optional])[: surplus // 4]
            else:
                drop = np.argsort(self.information.losses(self.neighbours(subset, optional)))[:1]
            subset[optional[drop]] = False
        self.improve(subset)

    def swaps(self, subset: Array) -> Array:
        """Every subset that differs from `subset` by one exchange."""
        entering = np.flatnonzero(self.allowed & ~subset)
        smaller = self.neighbours(subset, np.flatnonzero(subset & ~self.forced))
        return np.vstack([smaller[:0], *(self.neighbours(rest, entering) for rest in smaller)])

    def improve(self, subset: Array) -> None:
        current = self.offer(subset[None])[0]
        while not self.out_of_time:
            swaps = self.swaps(subset)
            losses = self.offer(swaps)
            if not losses.min(initial=np.inf) < current:
                return
            subset, current = swaps[losses.argmin()], losses.min()
