"""The safety factor on validation errors, and the denominator of an objective's relative error."""

# The error at new points may exceed that on the validation set by this factor.
ACCEPTANCE_MARGIN = 1.5
_MIN_OBJECTIVE_FRACTION = 0.02  # of the largest: an objective near zero cannot serve as a scale


def objective_scale(objective: float, largest: float) -> float:
    """Return the scale of an objective's error, given its `largest` magnitude in any scenario."""
    return max(abs(objective), _MIN_OBJECTIVE_FRACTION * largest) or 1.0
