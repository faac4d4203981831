"""Bidirectional branch and bound over measurement subsets, after Kariwala and Cao.

A node is a set of fixed measurements inside a set of remaining ones. Downwards, the loss of the
remaining set bounds every subset of it. Upwards, each measurement added to the fixed set can lift
only one more eigenvalue of its information. Nodes are bounded in batches.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from surrogate._arrays import Array
from surrogate.soc.subset_search import Information, SubsetSearch

_PARTS = 2  # threads
_SMALLEST_PART = 16  # nodes; fewer are not worth a thread
# Small batches dive, and find the good subsets that make later bounds bite. So a batch starts
# small and grows by one node for every few visited.
_FIRST_BATCH, _RAMP = 32, 8
_MARGIN = 1 + 1e-7  # round-off in a bound must never cut off a better subset

# Each of these keeps a divisor above zero, and errs towards keeping a subset.
_TINY = 1e-100
_LEAST_SPARE = 1e-10
_LEVEL_ROUND_OFF = 1e-14  # of the largest eigenvalue
_LEAK = 1e-20  # of a measurement's information, into the directions that it lacks


def branch_and_bound(search: SubsetSearch) -> bool:
    """Complete the search's ranking. False if time ran out first."""
    largest_batch = _PARTS * search.information.batch
    visited = 0
    never_looked = ~search.allowed
    stack = [np.array([[search.forced, search.allowed, never_looked]])]
    # NumPy's linear algebra runs outside Python's lock. The split is fixed, and so is the result.
    with ThreadPoolExecutor(_PARTS) as pool:
        while stack:
            if search.out_of_time:
                return False
            nodes = _pop(stack, min(largest_batch, _FIRST_BATCH + visited // _RAMP))
            visited += len(nodes)
            parts = np.array_split(nodes, _PARTS if len(nodes) >= _SMALLEST_PART * _PARTS else 1)
            expanded = list(pool.map(partial(_expand, search, search.bar * _MARGIN), parts))

            best_before = search.ranking[:1]
            for leaves, children in expanded:
                search.offer(leaves)
                if len(children):
                    stack.append(children)
            if search.ranking[:1] != best_before:
                _, members = search.ranking[0]
                search.improve(np.isin(np.arange(len(search.allowed)), members))
    return True


def _pop(stack: list[Array], count: int) -> Array:
    nodes = stack.pop()
    while stack and len(nodes) < count:
        nodes = np.concatenate([stack.pop(), nodes])
    if len(nodes) > count:
        stack.append(nodes[:-count])
    return nodes[-count:]


def _expand(search: SubsetSearch, bar: float, nodes: Array) -> tuple[Array, Array]:
    """The complete subsets and the children of nodes, which each have three masks: the fixed
    measurements, the remaining ones, and the fixed ones when the node last looked up."""
    information, size = search.information, search.size
    fixed, remaining, looked = nodes.transpose(1, 0, 2)
    surplus = remaining.sum(axis=1) - size
    alive, essential, worth = _look_down(information, fixed, remaining, surplus, bar)
    fixed = fixed | (essential & remaining)
    alive &= fixed.sum(axis=1) <= size
    fixed, remaining, looked, worth = fixed[alive], remaining[alive], looked[alive], worth[alive]

    missing = size - fixed.sum(axis=1)
    # Looking up bites only within nu measurements of the end, and only if the node has changed.
    has_changed = (fixed != looked).any(axis=1)
    near = np.flatnonzero((missing >= 1) & (missing <= information.nu) & has_changed)
    if near.size:
        remaining[near] &= fixed[near] | ~_look_up(information, fixed[near], missing[near], bar)
    leaves, inner = _leaves(fixed, remaining, missing, remaining.sum(axis=1) - size)
    return leaves, _branch(fixed[inner], remaining[inner], worth[inner])


def _look_down(
    information: Information, fixed: Array, remaining: Array, surplus: Array, bar: float
) -> tuple[Array, Array, Array]:
    """Which nodes may beat `bar`, which measurements they cannot spare, and each one's worth."""
    nd = information.nd
    inverse, singular = information.invert(information.factor(remaining))
    root = inverse[:, nd:, nd:]
    whitened = information.rows @ inverse
    spare = np.maximum(1 - np.einsum("bki,bki->bk", whitened, whitened), 0.0) + _LEAST_SPARE
    # Dropping measurement k adds influence_k influence_k' / spare_k to the covariance.
    influence = whitened[:, :, nd:] @ root.transpose(0, 2, 1)
    if information.worst:
        variances, axes = np.linalg.eigh(root @ root.transpose(0, 2, 1))
        along = (influence @ axes) ** 2
        room = bar - 0.5 * variances
        # The rank-one update passes the bar exactly when this secular sum passes 1.
        inverse_room = 1 / np.maximum(room, _TINY)
        worth = 0.5 * (along @ inverse_room[:, :, None])[:, :, 0] / spare
        slopes = 0.5 * along[:, :, -1]
        room = room[:, -1]
        essential = worth > 1
    else:
        slopes = 0.5 * np.einsum("bki,bki->bk", influence, influence)
        room = bar - information.measure(root)
        worth = slopes / spare
        essential = worth > room[:, None]
    # The loss is convex in the measurements' weights, so the slopes of those dropped add up.
    cheapest = np.sort(np.where(remaining & ~fixed, slopes, np.inf), axis=1)
    added = np.where(np.arange(cheapest.shape[1]) < surplus[:, None], cheapest, 0.0).sum(axis=1)
    return ~singular & (added <= room), essential, worth


def _look_up(information: Information, fixed: Array, missing: Array, bar: float) -> Array:
    """Which measurements cannot join `fixed` in any subset that beats `bar`."""
    nd, nu = information.nd, information.nu
    factors = information.factor(fixed)
    # What each measurement says about u, once the fixed ones have accounted for d.
    of_d = information.rows[:, :nd] @ np.linalg.inv(factors[:, :nd, :nd])
    news = information.rows[:, nd:] - of_d @ factors[:, :nd, nd:]
    of_u = factors[:, nd:, nd:]
    levels, axes = np.linalg.eigh(of_u.transpose(0, 2, 1) @ of_u)
    levels = np.maximum(levels, 0.0) + _LEVEL_ROUND_OFF * levels[:, -1:] + _TINY
    along = (news @ axes) ** 2 / (1 + np.einsum("bki,bki->bk", of_d, of_d))[:, :, None]
    # Raising the `missing` smallest eigenvalues to the largest of them only helps a subset, and
    # leaves a rank-one update of a small diagonal matrix, which has a closed form.
    upper = np.arange(nu) >= missing[:, None]
    level = np.take_along_axis(levels, missing[:, None] - 1, axis=1)

    def total(weights: Array) -> Array:
        return (along @ weights[:, :, None])[:, :, 0]

    lower_part = total((~upper).astype(float)) + _LEAK * along.sum(axis=2)
    if information.worst:
        needed = 0.5 / bar
        gaps = np.where(upper, levels - needed, np.inf)
        shortfall = (needed - level) * (1 + total(1 / np.maximum(gaps, _TINY)))
        return (lower_part < shortfall) | (gaps.min(axis=1, keepdims=True) < 0)
    reciprocals = upper / levels
    first, second = 1 + total(reciprocals), total(reciprocals**2)
    trace = (first - level * second) / (level * first + lower_part)
    return 0.5 * (reciprocals.sum(axis=1)[:, None] + trace) > bar


def _leaves(fixed: Array, remaining: Array, missing: Array, surplus: Array) -> tuple[Array, Array]:
    """The subsets of all nodes that are at most one choice from complete, and the other nodes."""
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


def _branch(fixed: Array, remaining: Array, worth: Array) -> Array:
    """Split on the most valuable open measurement; the children that keep it come off first."""
    choice = np.where(remaining & ~fixed, worth, -1.0).argmax(axis=1)
    chosen = np.arange(fixed.shape[1]) == choice[:, None]
    dropping = (fixed, remaining & ~chosen, fixed)
    keeping = (fixed | chosen, remaining, fixed)
    return np.concatenate([np.stack(dropping, axis=1), np.stack(keeping, axis=1)])
