"""The errors allowed in a unit's signals, for a tolerance on its flowsheet's optimum.

They are a first-order estimate, from adjoints. The checks on the flowsheet tighten them.
"""

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ROUND_OFF
from surrogate.optimization.building.units.coordinates import Coordinates
from surrogate.optimization.building.units.steady_states import OptimalStates

_SIGNAL_FRACTION = 0.2  # of the tolerance, for a signal's error relative to its magnitude
_OBJECTIVE_FRACTION = 0.1  # of the tolerance, for the effect of one output's error
_CONSTRAINT_FRACTION = 0.5  # likewise, for its largest effect on any active constraint
_UNSEEN_FACTOR = 3.0
_PRICE_QUANTILE = 0.9
_TRACE = 1e-3  # of its scale: a smaller output is not fitted to its own magnitude


def allowed_errors(
    coordinates: Coordinates, optima: OptimalStates, constraint_gains: Array, tolerance: float
) -> Array:
    """Return the error allowed in each signal.

    It is the least of three: for the signal's own sake, the objective's, and the constraints'.
    No fit can follow what the inlets that count as constant still change, so that is allowed too.
    """
    layout, states = coordinates.unit.layout, optima.states
    outputs, count = [signal.column for signal in layout.responses.values()], len(layout.inputs)
    # The value of a constraint is a difference, and has the scale of its terms.
    floors = np.where(np.isin(np.arange(layout.signal_count), outputs), _TRACE, 1.0)
    scales = np.fmax(np.abs(states.values).mean(axis=0), floors * coordinates.scales)
    allowed = _SIGNAL_FRACTION * scales
    prices = np.abs(optima.prices) / optima.objective_scales[:, None]
    weights = positive_or(np.quantile(prices, _PRICE_QUANTILE, axis=0), ROUND_OFF)
    np.minimum.at(allowed, outputs, _OBJECTIVE_FRACTION / weights)
    np.minimum.at(allowed, outputs, _CONSTRAINT_FRACTION / positive_or(constraint_gains, ROUND_OFF))
    # The plant gets the real inputs, so their errors pass on to all outputs.
    gains = np.median(np.nan_to_num(np.abs(states.tangents[:, outputs, :count])), axis=0)
    of_inputs = 1 / positive_or((gains / allowed[outputs, None]).max(axis=0), ROUND_OFF)
    allowed[:count] = np.minimum(allowed[:count], of_inputs)
    inlets = [layout.variables[v.name].column for v in layout.disturbances]
    spreads = np.ptp(states.values[:, inlets], axis=0) * [
        v.name in coordinates.constants for v in layout.disturbances
    ]
    unseen = np.nan_to_num(np.abs(states.tangents[0, :, count:])) @ spreads
    return np.asarray(tolerance * allowed + _UNSEEN_FACTOR * unseen)
