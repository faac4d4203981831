"""Selection of the response variables of a regression, and their weights and allowed errors.

Each is a column of the fit: first the model's responses, then any signals that only its constraints
and bounds need.
"""

from collections.abc import Collection, Mapping

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout, Limit
from surrogate.sampling.samples import Samples, contents_of

_DEFAULT_IMPORTANCE = 0.01  # of a column that was given none, relative to the smallest one given
_MIN_VARIATION = 1e-12  # a limit whose value varies less over the samples is a constant


def columns_and_limits(
    samples: Samples, violated_elsewhere: Collection[str]
) -> tuple[list[int], list[Limit]]:
    """Return the signals to fit, and the limits with their indices among those signals."""
    columns = [signal.column for signal in contents_of(samples).layout.responses.values()]
    limits = []
    for limit in _limits_to_fit(samples, violated_elsewhere):
        if limit.column not in columns:
            columns.append(limit.column)
        limits.append(Limit(limit.name, columns.index(limit.column), limit.sign, limit.bound))
    return columns, limits


def allowed_errors(values: Array, layout: Layout, allowed: Mapping[str, float]) -> Array:
    """Return the error allowed in each column, which is loose where none was specified."""
    ranges = positive_or(np.ptp(values, axis=0), positive_or(np.abs(values).max(axis=0)))
    errors = np.full(values.shape[1], np.inf)
    errors[: len(layout.responses)] = [allowed.get(name, np.inf) for name in layout.responses]
    loosest = min((errors / ranges)[np.isfinite(errors)].max() / _DEFAULT_IMPORTANCE, 1.0)
    return np.where(np.isfinite(errors), errors, loosest * ranges)


def column_weights(
    values: Array, layout: Layout, importance: Mapping[str, float] | None, errors: Array | None
) -> Array:
    """Return each column's weight in term selection, from allowed `errors` or `importance`."""
    if errors is not None:
        return np.ptp(values, axis=0) / errors
    if importance is None:
        return np.ones(values.shape[1])
    weights = np.full(values.shape[1], _DEFAULT_IMPORTANCE * min(importance.values()))
    for k, name in enumerate(layout.responses):
        weights[k] = importance.get(name, weights[k])
    return weights


def _limits_to_fit(samples: Samples, violated_elsewhere: Collection[str]) -> list[Limit]:
    """Return the constraints, the input bounds, and the state bounds that a sample violates.

    A limit that is satisfied by construction, because its value is a setpoint or a constant, is
    left out: it would add a degenerate constraint to the flowsheet.
    """
    contents = contents_of(samples)
    layout, solutions = contents.layout, contents.solutions
    if samples.controlled.method == "optimal" or not layout.limits:
        return []
    first_state = len(layout.inputs)
    states = range(first_state, first_state + len(layout.states))
    controlled = samples.controlled
    rows = layout.combine(controlled.H, controlled.measurements)
    direct = {int(row.nonzero()[0][0]) for row in rows if np.count_nonzero(row) == 1}
    elsewhere = np.array([limit.name in violated_elsewhere for limit in layout.limits])
    violated = elsewhere | contents.violated.any(axis=0)
    variation = np.ptp(solutions.values[solutions.solved], axis=0)
    return [
        limit
        for limit, is_violated in zip(layout.limits, violated)
        if limit.name not in controlled.held
        and (is_violated or not (limit.column in states or limit.column in direct))
        and (is_violated or variation[limit.column] > _MIN_VARIATION)
    ]
