"""What it takes to claim a tolerance, for one surrogate and for a flowsheet of them."""

CLAIM_MARGIN = 1.5  # fresh points may be worse than the validation's by this factor
_LEAST_OBJECTIVE = 0.02  # of the largest: near zero, an objective is no yardstick


def objective_size(objective: float, largest: float) -> float:
    """What an objective's error is a share of. `largest` is its size over all scenarios."""
    return max(abs(objective), _LEAST_OBJECTIVE * largest) or 1.0
