"""Measurement subset selection by greedy backward elimination and an exchange heuristic.

The loss of a subset comes from its information matrix about (d, u), which is diag(I, 0) plus the
sum of a_k a_k' over its measurements k. Here a_k is row k of the loss model's `spread` and `gain`,
divided by the noise Wn_k. The loss is half the trace, or half the largest eigenvalue, of the
u-block of the inverse. Only QR factors of that matrix are formed.
"""

import time
from dataclasses import dataclass, field

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import EVALUATION_ERROR
from surrogate.soc.losses import Criterion, LossModel, compress_columns, regularized_noise

CUTOFF_MARGIN = 1 + 1e-7  # times the cutoff: round-off in a bound must never prune a better subset
_BATCH_NUMBERS = 300_000  # in a batch's matrices, so that they stay in the processor's cache
_MIN_BATCH, _MAX_BATCH = 4, 512
_LOSS_BATCHES = 4  # a loss alone needs less memory than a bound
_BUDGET_TOLERANCE = 1e-9  # relative; as wide as the MILP's feasibility tolerance
# With more than this many to drop, a quarter go at once by the gradient, not one by its loss.
_LARGE_SURPLUS = 60


class SubsetInformation:
    """The information matrices of measurement subsets, each subset given as a boolean row."""

    def __init__(self, model: LossModel, criterion: Criterion) -> None:
        spread = compress_columns(model.spread)
        self.rows = np.hstack([spread, model.gain]) / regularized_noise(model)[:, None]
        self.nd, self.nu = spread.shape[1], model.Gy.shape[1]
        self.worst = criterion == "worst"
        self._order = np.argsort(-np.linalg.norm(self.rows, axis=1), kind="stable")
        self._sorted = np.vstack([self.rows[self._order], np.zeros(self.nd + self.nu)])
        self.batch = int(np.clip(_BATCH_NUMBERS // self.rows.size, _MIN_BATCH, _MAX_BATCH))

    def factor(self, subsets: Array) -> Array:
        """The triangular factor of each subset's information."""
        is_included = subsets[:, self._order]
        row_count = max(int(is_included.sum(axis=1).max(initial=0)), self.nu)
        picked = np.argsort(~is_included, axis=1, kind="stable")[:, :row_count]
        picked[
            ~np.take_along_axis(is_included, picked, axis=1)
        ] = -1  # the row of zeros, as padding
        stacked = np.empty((len(subsets), row_count + self.nd, self.nd + self.nu))
        stacked[:, :row_count] = self._sorted[picked]
        stacked[:, row_count:] = np.eye(self.nd, self.nd + self.nu)
        return np.asarray(np.linalg.qr(stacked, mode="r"))

    def invert(self, factors: Array) -> tuple[Array, Array]:
        """Return the inverse factors, and a mask of the singular ones, which get the identity."""
        pivots = np.abs(np.diagonal(factors, axis1=1, axis2=2))
        is_zero = pivots <= EVALUATION_ERROR * np.abs(factors).max(axis=1)
        singular = is_zero[:, self.nd :].any(axis=1)
        safe = np.where(singular[:, None, None], np.eye(self.nd + self.nu), factors)
        return invert_triangular(safe), singular

    def losses(self, subsets: Array) -> Array:
        """Return each subset's least loss, which is infinite if the subset cannot determine u."""
        losses = np.empty(len(subsets))
        size = _LOSS_BATCHES * self.batch
        for first in range(0, len(subsets), size):
            part = slice(first, first + size)
            inverse, singular = self.invert(self.factor(subsets[part]))
            losses[part] = np.where(
                singular, np.inf, self.loss_from_factor(inverse[:, self.nd :, self.nd :])
            )
        return losses

    def loss_from_factor(self, root: Array) -> Array:
        """The loss for the covariance root @ root'."""
        if self.worst:
            return 0.5 * np.linalg.eigvalsh(root @ root.transpose(0, 2, 1))[:, -1]
        return 0.5 * np.einsum("bij,bij->b", root, root)

    def loss_reduction_rates(self, subset: Array) -> Array:
        """Return the negative gradient of the loss in the measurements' weights, at `subset`."""
        inverse = self.invert(self.factor(subset[None]))[0][0]
        root = inverse[self.nd :, self.nd :]
        influence = (self.rows @ inverse)[:, self.nd :] @ root.T
        if self.worst:
            influence = influence @ np.linalg.eigh(root @ root.T)[1][:, -1:]
        return 0.5 * (influence**2).sum(axis=1)


def invert_triangular(factors: Array) -> Array:
    """Invert a batch of upper triangular matrices by back substitution."""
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

    A subset has `size` elements, contains all of `forced`, lies within `allowed`, and satisfies
    `weights @ subset <= upper_bounds`.
    """

    information: SubsetInformation
    size: int
    keep: int
    forced: Array
    allowed: Array
    weights: Array
    upper_bounds: Array
    deadline: float
    ranking: list[tuple[float, tuple[int, ...]]] = field(default_factory=list)

    @property
    def cutoff(self) -> float:
        """The loss that a subset must beat to enter the ranking."""
        return self.ranking[-1][0] if len(self.ranking) == self.keep else np.inf

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def admissible(self, subsets: Array) -> Array:
        """Return a mask of the subsets that satisfy the side constraints."""
        slack = _BUDGET_TOLERANCE * np.abs(self.upper_bounds)
        return np.all(subsets @ self.weights.T <= self.upper_bounds + slack, axis=1)

    def rank(self, subsets: Array) -> Array:
        """Enter complete subsets into the ranking if they beat the cutoff. Return their losses."""
        losses = np.where(self.admissible(subsets), self.information.losses(subsets), np.inf)
        ranked = {indices: value for value, indices in self.ranking}
        for i in np.flatnonzero(losses < self.cutoff):
            ranked[tuple(np.flatnonzero(subsets[i]).tolist())] = float(losses[i])
        self.ranking = sorted((value, indices) for indices, value in ranked.items())[: self.keep]
        return losses

    def neighbours(self, subset: Array, candidates: Array) -> Array:
        """Copies of `subset`, each with one of `candidates` flipped."""
        flipped = np.tile(subset, (len(candidates), 1))
        flipped[np.arange(len(candidates)), candidates] ^= True
        return flipped

    def greedy_start(self) -> None:
        """Start the ranking by greedy backward elimination, followed by an exchange search."""
        subset = self.allowed.copy()
        while (surplus := subset.sum() - self.size) > 0:
            optional = np.flatnonzero(subset & ~self.forced)
            if surplus > _LARGE_SURPLUS:
                drop = np.argsort(self.information.loss_reduction_rates(subset)[optional])[
                    : surplus // 4
                ]
            else:
                drop = np.argsort(self.information.losses(self.neighbours(subset, optional)))[:1]
            subset[optional[drop]] = False
        self.exchange_search(subset)

    def exchanges(self, subset: Array) -> Array:
        """Return every subset that differs from `subset` by one exchange."""
        entering = np.flatnonzero(self.allowed & ~subset)
        smaller = self.neighbours(subset, np.flatnonzero(subset & ~self.forced))
        return np.vstack([smaller[:0], *(self.neighbours(rest, entering) for rest in smaller)])

    def exchange_search(self, subset: Array) -> None:
        """Make the best single exchange until none reduces the loss, and rank all that are seen."""
        current = self.rank(subset[None])[0]
        while not self.out_of_time:
            exchanges = self.exchanges(subset)
            losses = self.rank(exchanges)
            if not losses.min(initial=np.inf) < current:
                return
            subset, current = exchanges[losses.argmin()], losses.min()
