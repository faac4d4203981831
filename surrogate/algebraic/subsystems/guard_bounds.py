"""Variables that are next to nothing: what size to give them, and which bounds only guard them.

A mole fraction of 4e-22 is a trace, and its value says nothing of how far it may move. Its bound of
1e-20 is there to keep a logarithm defined, and only holds because Ipopt lets every bound give a
little. Held exactly it would be an active constraint, or leave no solution at all.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from surrogate._arrays import Array, positive_or
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.numerics.nlp.problem import Range
from surrogate.numerics.scaling import NOTICEABLE, balancing_changes, largest_terms

_LEAST_SHARE = 1e-3  # of its surroundings: no variable's size is less
_TRACE = 1e-2  # of its size
_STANDS_FOR_ZERO = 1e-8  # a lower bound up to this one means "positive"
_ON_A_BOUND = 1e-6  # of that bound
_GIVE = 1e-3  # of a trace's size: how far a guard at zero is moved aside
_GIVE_ELSEWHERE = 10 * _ON_A_BOUND  # of the size, so that the variable is clearly off the bound


def typical_sizes(
    components: Sequence[Pyomo], values: Array, jacobian: sparse.csc_array, bounds: Range
) -> Array:
    """Each one's value, unless that is slight beside the other elements of the same Var, or
    beside the other terms in all of its equations."""
    sizes = np.abs(values)
    families = np.unique([id(c.parent_component()) for c in components], return_inverse=True)[1]
    slopes = sparse.csr_array(abs(jacobian))
    slopes.data[~np.isfinite(slopes.data)] = 0.0
    slopes.eliminate_zeros()
    is_pair = np.diff(slopes.indptr) <= 2
    leverage = balancing_changes(slopes[~is_pair], largest_terms(slopes[~is_pair], sizes))
    least = _LEAST_SHARE * np.minimum(np.maximum(_largest(sizes, families), leverage), 1.0)
    least = np.where(sizes == 0, np.maximum(least, NOTICEABLE * leverage), least)
    least = _largest(least, _copies(slopes[is_pair]))
    spans = bounds[1] - bounds[0]
    return positive_or(np.maximum(sizes, np.minimum(least, spans)), np.minimum(spans, 1.0))


def without_guards(bounds: Range, values: Array, sizes: Array, movements: Array) -> Range:
    """The bounds, with those moved aside that are only guards: a variable is on one, or near it
    for its size, and stays there although it is expected to make such `movements`."""
    moved, gives = [], _GIVE * np.minimum(sizes, _LEAST_SHARE)
    for bound, sign in zip(bounds, (-1, 1)):
        with np.errstate(invalid="ignore"):
            reach = np.abs(values - bound) + movements
            is_guard = np.isfinite(bound) & (reach <= _ON_A_BOUND * np.abs(bound))
        is_guard |= (bound == 0) & (reach <= _TRACE * sizes)
        give = np.where(bound == 0, gives, _GIVE_ELSEWHERE * sizes)
        moved.append(np.where(is_guard, bound + sign * give, bound))
    is_trace = (np.abs(values) <= _TRACE * sizes) | (values <= bounds[0])
    is_guard = _means_positive(bounds[0]) & is_trace
    return np.where(is_guard, -gives, moved[0]), moved[1]


def with_room_for_traces(bounds: Range, values: Array, sizes: Array, movements: Array) -> Range:
    """Like `without_guards`, at `values` that are no solution. A bound that may yet prove to be a
    guard gives as little as it would for Ipopt."""
    lower, upper = without_guards(bounds, values, sizes, movements)
    is_trace = np.abs(values) <= _TRACE * sizes
    may_guard = _means_positive(lower) | ((lower == 0) & is_trace)
    return np.where(may_guard, lower - _STANDS_FOR_ZERO * np.minimum(sizes, 1.0), lower), upper


def _means_positive(lower: Array) -> Array:
    return (lower > 0) & (lower <= _STANDS_FOR_ZERO)


def _copies(pairs: sparse.csr_array) -> Array:
    """A label for each variable, shared by those that these rows make equal."""
    first = pairs.indptr[:-1][np.diff(pairs.indptr) == 2]
    first = first[pairs.data[first] == pairs.data[first + 1]]
    links = np.ones(len(first)), (pairs.indices[first], pairs.indices[first + 1])
    graph = sparse.csr_array(links, shape=(pairs.shape[1],) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def _largest(values: Array, labels: Array) -> Array:
    """For each value, the largest with the same label."""
    largest = np.zeros(labels.max(initial=0) + 1)
    np.maximum.at(largest, labels, values)
    return largest[labels]
