"""Bidirectional branch and bound over measurement subsets, after Kariwala and Cao.

A node is a set of fixed measurements inside a set of remaining ones. Downwards, the loss of the
remaining set bounds every subset of it. Upwards, each measurement added to the fixed set can lift
only one more eigenvalue of its information. Nodes are bounded in batches.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import EVALUATION_ERROR
from surrogate.soc.greedy_exchange import CUTOFF_MARGIN, SubsetInformation, SubsetSearch

_THREADS = 2  # threads
_MIN_NODES_PER_THREAD = 16  # fewer do not repay the cost of a thread
# Small batches dive, and find the good subsets that tighten later pruning. So a batch starts
# small and grows by one node for every few visited.
_FIRST_BATCH, _VISITS_PER_INCREMENT = 32, 8

# Each of these keeps a divisor above zero, and errs towards keeping a subset.
_TINY = 1e-100
_MIN_DENOMINATOR = 1e-10
_INFORMATION_FLOOR = 1e-20  # of a measurement's information, into the directions that it lacks


def branch_and_bound(search: SubsetSearch) -> bool:
    """Complete the search's ranking in place. Return False if the time ran out first."""
    largest_batch = _THREADS * search.information.batch
    visited = 0
    never_pruned = ~search.allowed
    stack = [np.array([[search.forced, search.allowed, never_pruned]])]
    # NumPy's linear algebra runs outside Python's lock. The split is fixed, and so is the result.
    with ThreadPoolExecutor(_THREADS) as pool:
        while stack:
            if search.out_of_time:
                return False
            nodes = _pop(stack, min(largest_batch, _FIRST_BATCH + visited // _VISITS_PER_INCREMENT))
            visited += len(nodes)
            parts = np.array_split(
                nodes, _THREADS if len(nodes) >= _MIN_NODES_PER_THREAD * _THREADS else 1
            )
            expanded = list(
                pool.map(partial(_expand, search, search.cutoff * CUTOFF_MARGIN), parts)
            )

            best_before = search.ranking[:1]
            for leaves, children in expanded:
                search.rank(leaves)
                if len(children):
                    stack.append(children)
            if search.ranking[:1] != best_before:
                _, indices = search.ranking[0]
                search.exchange_search(np.isin(np.arange(len(search.allowed)), indices))
    return True


def _pop(stack: list[Array], count: int) -> Array:
    nodes = stack.pop()
    while stack and len(nodes) < count:
        nodes = np.concatenate([stack.pop(), nodes])
    if len(nodes) > count:
        stack.append(nodes[:-count])
    return nodes[-count:]


def _expand(search: SubsetSearch, cutoff: float, nodes: Array) -> tuple[Array, Array]:
    """Prune and branch a batch of nodes, and return their complete subsets and their children.

    A node has three masks: the fixed measurements, the remaining ones, and those that were fixed
    when the node was last pruned upwards.
    """
    information, size = search.information, search.size
    fixed, remaining, last_pruned = nodes.transpose(1, 0, 2)
    surplus = remaining.sum(axis=1) - size
    alive, essential, loss_increase = _prune_downwards(
        information, fixed, remaining, surplus, cutoff
    )
    fixed = fixed | (essential & remaining)
    alive &= fixed.sum(axis=1) <= size
    fixed, remaining, last_pruned, loss_increase = (
        fixed[alive],
        remaining[alive],
        last_pruned[alive],
        loss_increase[alive],
    )

    missing = size - fixed.sum(axis=1)
    # Upward pruning works only within nu measurements of a leaf, and only if the node has changed.
    has_changed = (fixed != last_pruned).any(axis=1)
    near = np.flatnonzero((missing >= 1) & (missing <= information.nu) & has_changed)
    if near.size:
        remaining[near] &= fixed[near] | ~_prune_upwards(
            information, fixed[near], missing[near], cutoff
        )
    leaves, inner = _leaves(fixed, remaining, missing, remaining.sum(axis=1) - size)
    return leaves, _branch(fixed[inner], remaining[inner], loss_increase[inner])


def _prune_downwards(
    information: SubsetInformation, fixed: Array, remaining: Array, surplus: Array, cutoff: float
) -> tuple[Array, Array, Array]:
    """Bound each node by the loss of its remaining set.

    Return the nodes that may beat `cutoff`, the measurements that they cannot drop, and the
    increase in loss from dropping each (for the worst-case loss, a secular sum that ranks it).
    """
    nd = information.nd
    inverse, singular = information.invert(information.factor(remaining))
    root = inverse[:, nd:, nd:]
    whitened = information.rows @ inverse
    denominator = (
        np.maximum(1 - np.einsum("bki,bki->bk", whitened, whitened), 0.0) + _MIN_DENOMINATOR
    )
    # Dropping measurement k adds influence_k influence_k' / spare_k to the covariance.
    influence = whitened[:, :, nd:] @ root.transpose(0, 2, 1)
    if information.worst:
        variances, eigenvectors = np.linalg.eigh(root @ root.transpose(0, 2, 1))
        projections = (influence @ eigenvectors) ** 2
        gap = cutoff - 0.5 * variances
        # The rank-one update passes the cutoff exactly when this secular sum passes 1.
        inverse_gap = 1 / np.maximum(gap, _TINY)
        loss_increase = 0.5 * (projections @ inverse_gap[:, :, None])[:, :, 0] / denominator
        derivatives = 0.5 * projections[:, :, -1]
        gap = gap[:, -1]
        essential = loss_increase > 1
    else:
        derivatives = 0.5 * np.einsum("bki,bki->bk", influence, influence)
        gap = cutoff - information.loss_from_factor(root)
        loss_increase = derivatives / denominator
        essential = loss_increase > gap[:, None]
    # The loss is convex in the measurements' weights, so the derivatives of those dropped add up.
    ascending = np.sort(np.where(remaining & ~fixed, derivatives, np.inf), axis=1)
    added = np.where(np.arange(ascending.shape[1]) < surplus[:, None], ascending, 0.0).sum(axis=1)
    return ~singular & (added <= gap), essential, loss_increase


def _prune_upwards(
    information: SubsetInformation, fixed: Array, missing: Array, cutoff: float
) -> Array:
    """Return a mask of the measurements that cannot join `fixed` in a subset below `cutoff`."""
    nd, nu = information.nd, information.nu
    factors = information.factor(fixed)
    # What each measurement says about u, once the fixed ones have accounted for d.
    of_d = information.rows[:, :nd] @ np.linalg.inv(factors[:, :nd, :nd])
    innovations = information.rows[:, nd:] - of_d @ factors[:, :nd, nd:]
    of_u = factors[:, nd:, nd:]
    eigenvalues, eigenvectors = np.linalg.eigh(of_u.transpose(0, 2, 1) @ of_u)
    eigenvalues = np.maximum(eigenvalues, 0.0) + EVALUATION_ERROR * eigenvalues[:, -1:] + _TINY
    projections = (innovations @ eigenvectors) ** 2 / (1 + np.einsum("bki,bki->bk", of_d, of_d))[
        :, :, None
    ]
    # Raising the `missing` smallest eigenvalues to the largest of them only helps a subset, and
    # leaves a rank-one update of a small diagonal matrix, which has a closed form.
    upper = np.arange(nu) >= missing[:, None]
    raised_eigenvalue = np.take_along_axis(eigenvalues, missing[:, None] - 1, axis=1)

    def total(weights: Array) -> Array:
        return (projections @ weights[:, :, None])[:, :, 0]

    lower_part = total((~upper).astype(float)) + _INFORMATION_FLOOR * projections.sum(axis=2)
    if information.worst:
        needed = 0.5 / cutoff
        gaps = np.where(upper, eigenvalues - needed, np.inf)
        shortfall = (needed - raised_eigenvalue) * (1 + total(1 / np.maximum(gaps, _TINY)))
        return (lower_part < shortfall) | (gaps.min(axis=1, keepdims=True) < 0)
    reciprocals = upper / eigenvalues
    first, second = 1 + total(reciprocals), total(reciprocals**2)
    trace = (first - raised_eigenvalue * second) / (raised_eigenvalue * first + lower_part)
    return 0.5 * (reciprocals.sum(axis=1)[:, None] + trace) > cutoff


def _leaves(fixed: Array, remaining: Array, missing: Array, surplus: Array) -> tuple[Array, Array]:
    """Return the subsets of nodes at most one choice from complete, and a mask of the others."""
    optional = remaining & ~fixed
    parts = [fixed[(surplus >= 0) & (missing == 0)], remaining[(surplus == 0) & (missing > 0)]]
    add_one = (missing == 1) & (surplus > 0)
    drop_one = (surplus == 1) & (missing > 1)
    for nodes, base in ((add_one, fixed), (drop_one, remaining)):
        node, measurement = np.nonzero(optional & nodes[:, None])
        subsets = base[node]
        subsets[np.arange(len(node)), measurement] ^= True
        parts.append(subsets)
    return np.vstack(parts), (missing > 1) & (surplus > 1)


def _branch(fixed: Array, remaining: Array, loss_increase: Array) -> Array:
    """Branch on the most useful open measurement. The children that keep it are popped first."""
    choice = np.where(remaining & ~fixed, loss_increase, -1.0).argmax(axis=1)
    chosen = np.arange(fixed.shape[1]) == choice[:, None]
    dropping = (fixed, remaining & ~chosen, fixed)
    keeping = (fixed | chosen, remaining, fixed)
    return np.concatenate([np.stack(dropping, axis=1), np.stack(keeping, axis=1)])
