"""The active set of a model at an optimum, from multipliers estimated on its derivatives."""

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Layout
from surrogate.engines.solutions import ActiveSet
from surrogate.numerics.active_set import estimate_multipliers


def active_constraints(
    layout: Layout,
    values: Array,
    jacobian: Array,
    gradient: Array,
    *,
    scales: Array,
    noise: Array | None = None,
) -> ActiveSet:
    """Return the constraints whose multipliers balance the cost's scaled `gradient`.

    `jacobian` has the signals' derivatives in the scaled inputs. `values`, `scales` and `noise`
    are those of the signals.
    """
    columns = layout.limit_columns
    multipliers = estimate_multipliers(
        layout.margins(values) / scales[columns],
        jacobian[columns] * (layout.limit_signs / scales[columns])[:, None],
        gradient,
        0.0 if noise is None else (noise / scales)[columns],
    )
    return tuple(np.flatnonzero(multipliers).tolist())
