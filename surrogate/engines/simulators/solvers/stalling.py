"""The stall test: a search's predicted reduction, compared with the simulator's noise."""

_SIGNIFICANT_REDUCTION = 0.01  # of the objective's typical change
_MAX_HIDDEN_REDUCTION = (
    0.005  # of the objective's value, or of its typical change if that is larger
)


def describe_stall(
    name: str, *, predicted_reduction: float, hidden_reduction: float, change: float, value: float
) -> str:
    """Return the warning for a search that stalled, or "" if it ended at an optimum.

    `predicted_reduction` is what the quadratic model still predicts. `hidden_reduction` is what
    NOISE_MARGIN standard deviations of noise could hide, in the objective and through the
    multipliers of the active constraints. `value` is the objective, and `change` its typical
    change.
    """
    if predicted_reduction > hidden_reduction + _SIGNIFICANT_REDUCTION * change:
        cause = (
            f"its derivatives predict a reduction of {predicted_reduction:.2g} that its runs do "
            "not give"
        )
    elif hidden_reduction > _MAX_HIDDEN_REDUCTION * max(abs(value), change):
        cause = f"noise can hide a reduction of {hidden_reduction:.2g} in the objective"
    else:
        return ""
    return (
        f"The search for an optimum of {name!r} stalled: {cause}, so the point may not be optimal. "
        "Tighten the simulator's own tolerance, and pass more digits to it and from it."
    )
