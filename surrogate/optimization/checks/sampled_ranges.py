"""Given values, and optima, that lie outside what the surrogates were made for."""

from collections.abc import Collection

import numpy as np

from surrogate._tolerances import OPTIMUM_ACCURACY
from surrogate.errors import InputError
from surrogate.fitting.surrogate import is_far_from_rows
from surrogate.optimization.structure.wiring import Wiring


def require_sampled(wiring: Wiring, *, but: Collection[str] = ()) -> None:
    """Solvers ignore the bounds of a fixed variable, and the surrogate would extrapolate."""
    for member in (m for m in wiring.members if m.surrogate):
        for v in member.ranges:
            variable, slack = member.block.inputs[v.name], OPTIMUM_ACCURACY * (v.upper - v.lower)
            if not variable.fixed or f"{member.name}.{v.name}" in but or variable.value is None:
                continue
            if not v.lower - slack <= variable.value <= v.upper + slack:
                raise InputError(
                    f"{member.name}.{v.name} is fixed at {variable.value:.8g}, outside the "
                    f"sampled range {v.lower:.8g} to {v.upper:.8g}. Sample a wider range."
                )


def beyond_the_envelope(wiring: Wiring, tolerance: float) -> list[str]:
    """A warning, if the surrogates were built to a `tolerance` that does not cover these values."""
    outside = [
        f"{key} = {wiring.ports[key].value:.6g}"
        for key, v in wiring.envelope.items()
        if tolerance and not v.lower <= wiring.ports[key].value <= v.upper
    ]
    if not outside:
        return []
    return [
        f"{', '.join(outside)} is outside the envelope that the surrogates were built for, so "
        "their tolerance does not hold. Widen its bounds and build again."
    ]


def far_from_rows(wiring: Wiring) -> list[str]:
    """A warning for each table's surrogate whose present inputs lie in a gap between its rows.

    An optimizer seeks such places out, since nothing there keeps a fit from looking good.
    """
    notes = []
    for member in wiring.members:
        point = [variable.value for variable in member.axes]
        if member.surrogate and is_far_from_rows(member.surrogate, np.array([point]))[0]:
            place = ", ".join(f"{v.name} = {x:.6g}" for v, x in zip(member.surrogate.inputs, point))
            notes.append(
                f"The optimum ({place}) is far from every row that {member.name!r} was fitted to, "
                "so its error figures do not hold there. Add runs near it, or keep the optimizer "
                "away with a constraint."
            )
    return notes
