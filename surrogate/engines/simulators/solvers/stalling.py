"""The one rule for whether a search on a simulator has stalled short of its optimum."""

NOISE_MARGIN = 4  # standard deviations: a smaller gain cannot be told from noise
_CLEAR_GAIN = 0.01  # of the objective's typical change
_HIDDEN_GAIN = 0.005  # of the objective's value, or of its typical change if that is larger


def describe_stall(name: str, *, gain: float, hidden: float, change: float, value: float) -> str:
    """The warning for the point at which a search has ended, or "" if that is an optimum.

    `gain` is what the derivatives there still promise. `hidden` is the gain that NOISE_MARGIN
    deviations of noise could hide, in the objective and through the multipliers of the active
    constraints. `change` is the objective's typical change, and `value` its value.
    """
    if gain > hidden + _CLEAR_GAIN * change:
        cause = f"its derivatives promise a gain of {gain:.2g} that its runs do not give"
    elif hidden > _HIDDEN_GAIN * max(abs(value), change):
        cause = f"noise can hide a gain of {hidden:.2g} in the objective"
    else:
        return ""
    return (
        f"The search for an optimum of {name!r} stalled: {cause}, so the point may not be optimal. "
        "Tighten the simulator's own tolerance, and pass more digits to it and from it."
    )
