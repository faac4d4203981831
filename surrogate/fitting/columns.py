"""Which of a model's signals a surrogate fits, and how much each of them matters.

The columns are the responses, and then any signals that only the limits need.
"""

from collections.abc import Collection, Mapping

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout, Limit
from surrogate.sampling.samples import Samples, contents_of

_UNASKED = 0.01  # the importance of a column that was given none, beside the least that was
_LEAST_SPREAD = 1e-12  # a limit whose value varies less over the samples is a constant


def columns_and_limits(
    samples: Samples, broken_elsewhere: Collection[str]
) -> tuple[list[int], list[Limit]]:
    """The signals to fit, and the limits with their places among those."""
    columns = [signal.column for signal in contents_of(samples).layout.responses.values()]
    limits = []
    for limit in _limits_to_carry(samples, broken_elsewhere):
        if limit.column not in columns:
            columns.append(limit.column)
        limits.append(Limit(limit.name, columns.index(limit.column), limit.sign, limit.bound))
    return columns, limits


def allowed_errors(
    values: Array, layout: Layout, allowed: Mapping[str, float], logs: list[int]
) -> Array:
    """For every column. One that was not asked for may be far less accurate than the others."""
    ranges = positive_or(np.ptp(values, axis=0), positive_or(np.abs(values).max(axis=0)))
    errors = np.full(values.shape[1], np.inf)
    errors[: len(layout.responses)] = [allowed.get(name, np.inf) for name in layout.responses]
    loosest = min((errors / ranges)[np.isfinite(errors)].max() / _UNASKED, 1.0)
    errors = np.where(np.isfinite(errors), errors, loosest * ranges)
    errors[logs] /= values[:, logs].max(axis=0)
    return errors


def column_weights(
    values: Array, layout: Layout, importance: Mapping[str, float] | None, errors: Array | None
) -> Array:
    if errors is not None:
        return np.ptp(values, axis=0) / errors
    if importance is None:
        return np.ones(values.shape[1])
    weights = np.full(values.shape[1], _UNASKED * min(importance.values()))
    for k, name in enumerate(layout.responses):
        weights[k] = importance.get(name, weights[k])
    return weights


def _limits_to_carry(samples: Samples, broken_elsewhere: Collection[str]) -> list[Limit]:
    """Constraints and input bounds, and those state bounds that a sample breaks.

    A limit that holds by construction, because its value is a setpoint or a constant, is left out:
    it would add a degenerate constraint to the flowsheet.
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
    elsewhere = np.array([limit.name in broken_elsewhere for limit in layout.limits])
    broken = elsewhere | contents.violated.any(axis=0)
    spread = np.ptp(solutions.values[solutions.solved], axis=0)
    return [
        limit
        for limit, breaks in zip(layout.limits, broken)
        if limit.name not in controlled.held
        and (breaks or not (limit.column in states or limit.column in direct))
        and (breaks or spread[limit.column] > _LEAST_SPREAD)
    ]
