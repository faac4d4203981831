"""Scaling of trace variables, and relaxation of the bounds that only guard a function's domain.

A mole fraction of 4e-22 is a trace, and its value says nothing about how far it may change. Its
bound of 1e-20 is a guard: it keeps a logarithm defined, and is satisfied only because Ipopt relaxes
every bound slightly. Enforced exactly, it would be an active constraint, or leave no solution at
all.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ACTIVE_MARGIN
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.numerics.nlp.problem import Range
from surrogate.numerics.scaling import TERM_FRACTION, balancing_changes, largest_terms

_MIN_SCALE_FRACTION = 1e-3  # of its neighbours' magnitude: no variable has a smaller scale
_TRACE_FRACTION = 1e-2  # of its scale: a smaller value is a trace
_MAX_POSITIVITY_BOUND = 1e-8  # a lower bound up to this one means "positive"
_RELAXATION_AT_ZERO = 1e-3  # of a trace's scale, for a guard at zero
_RELAXATION = 10 * ACTIVE_MARGIN  # of the scale, so that any other guard is clearly inactive


def typical_scales(
    components: Sequence[Pyomo], values: Array, jacobian: sparse.csc_array, bounds: Range
) -> Array:
    """Return each variable's scale, which is its magnitude unless it is a trace.

    A trace is small beside the other elements of the same Var, or beside the other terms in all of
    its equations.
    """
    scales = np.abs(values)
    families = np.unique([id(c.parent_component()) for c in components], return_inverse=True)[1]
    magnitudes = sparse.csr_array(abs(jacobian))
    magnitudes.data[~np.isfinite(magnitudes.data)] = 0.0
    magnitudes.eliminate_zeros()
    is_pair = np.diff(magnitudes.indptr) <= 2
    balancing = balancing_changes(magnitudes[~is_pair], largest_terms(magnitudes[~is_pair], scales))
    minimum = _MIN_SCALE_FRACTION * np.minimum(
        np.maximum(_group_maxima(scales, families), balancing), 1.0
    )
    minimum = np.where(scales == 0, np.maximum(minimum, TERM_FRACTION * balancing), minimum)
    minimum = _group_maxima(minimum, _label_equal_variables(magnitudes[is_pair]))
    widths = bounds[1] - bounds[0]
    return positive_or(np.maximum(scales, np.minimum(minimum, widths)), np.minimum(widths, 1.0))


def relax_guards(bounds: Range, values: Array, scales: Array, changes: Array) -> Range:
    """Return the bounds, with the guards among them relaxed.

    A bound is a guard if its variable is on it, or near it relative to the scale, and stays there
    after the expected `changes`.
    """
    relaxed, zero_relaxation = [], _RELAXATION_AT_ZERO * np.minimum(scales, _MIN_SCALE_FRACTION)
    for bound, sign in zip(bounds, (-1, 1)):
        with np.errstate(invalid="ignore"):
            distance = np.abs(values - bound) + changes
            is_guard = np.isfinite(bound) & (distance <= ACTIVE_MARGIN * np.abs(bound))
        is_guard |= (bound == 0) & (distance <= _TRACE_FRACTION * scales)
        relaxation = np.where(bound == 0, zero_relaxation, _RELAXATION * scales)
        relaxed.append(np.where(is_guard, bound + sign * relaxation, bound))
    is_trace = (np.abs(values) <= _TRACE_FRACTION * scales) | (values <= bounds[0])
    is_guard = _means_positive(bounds[0]) & is_trace
    return np.where(is_guard, -zero_relaxation, relaxed[0]), relaxed[1]


def relax_possible_guards(bounds: Range, values: Array, scales: Array, changes: Array) -> Range:
    """Return the bounds as `relax_guards` does, at `values` that are not a solution.

    A bound that may yet prove to be a guard is relaxed as slightly as Ipopt would relax it.
    """
    lower, upper = relax_guards(bounds, values, scales, changes)
    is_trace = np.abs(values) <= _TRACE_FRACTION * scales
    may_guard = _means_positive(lower) | ((lower == 0) & is_trace)
    return np.where(
        may_guard, lower - _MAX_POSITIVITY_BOUND * np.minimum(scales, 1.0), lower
    ), upper


def _means_positive(lower: Array) -> Array:
    return (lower > 0) & (lower <= _MAX_POSITIVITY_BOUND)


def _label_equal_variables(pairs: sparse.csr_array) -> Array:
    """Return a label for each variable, shared by those that these rows make equal."""
    first = pairs.indptr[:-1][np.diff(pairs.indptr) == 2]
    first = first[pairs.data[first] == pairs.data[first + 1]]
    links = np.ones(len(first)), (pairs.indices[first], pairs.indices[first + 1])
    graph = sparse.csr_array(links, shape=(pairs.shape[1],) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def _group_maxima(values: Array, labels: Array) -> Array:
    """Return for each value the largest that has the same label."""
    largest = np.zeros(labels.max(initial=0) + 1)
    np.maximum.at(largest, labels, values)
    return largest[labels]
