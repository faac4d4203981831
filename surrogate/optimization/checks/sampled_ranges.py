"""Checks that given values and optima lie within the surrogates' sampled ranges."""

from collections.abc import Collection

import numpy as np

from surrogate._tolerances import OPTIMUM_ACCURACY
from surrogate.errors import InputError
from surrogate.fitting.surrogate import is_far_from_rows
from surrogate.optimization.structure.wiring import Wiring


def require_sampled(wiring: Wiring, *, but: Collection[str] = ()) -> None:
    """Raise an InputError if a fixed input that is not in `but` is outside its sampled range.

    Solvers ignore the bounds of a fixed variable, so the surrogate would extrapolate.
    """
    for unit in (unit for unit in wiring.units if unit.surrogate):
        for v in unit.ranges:
            variable, margin = unit.block.inputs[v.name], OPTIMUM_ACCURACY * (v.upper - v.lower)
            if not variable.fixed or f"{unit.name}.{v.name}" in but or variable.value is None:
                continue
            if not v.lower - margin <= variable.value <= v.upper + margin:
                raise InputError(
                    f"{unit.name}.{v.name} is fixed at {variable.value:.8g}, outside the "
                    f"sampled range {v.lower:.8g} to {v.upper:.8g}. Sample a wider range."
                )


def describe_envelope_violations(wiring: Wiring, tolerance: float) -> list[str]:
    """Return a warning if a given value is outside the envelope of a build to `tolerance`."""
    outside = [
        f"{key} = {wiring.ports[key].value:.6g}"
        for key, v in wiring.envelope.items()
        if tolerance and not v.lower <= wiring.ports[key].value <= v.upper
    ]
    if not outside:
        return []
    return [
        f"{', '.join(outside)} is outside the envelope that the surrogates were built for, so "
        "their tolerance does not apply. Widen its bounds and build again."
    ]


def describe_data_gaps(wiring: Wiring) -> list[str]:
    """Return a warning for each table's surrogate whose current inputs are far from its data.

    An optimizer is drawn to such gaps, since no data there correct an optimistic fit.
    """
    notes = []
    for unit in wiring.units:
        point = [variable.value for variable in unit.axes]
        if unit.surrogate and is_far_from_rows(unit.surrogate, np.array([point]))[0]:
            location = ", ".join(
                f"{v.name} = {x:.6g}" for v, x in zip(unit.surrogate.inputs, point)
            )
            notes.append(
                f"The optimum ({location}) is far from every row that {unit.name!r} was fitted to, "
                "so its error figures do not apply there. Add runs near it, or keep the optimizer "
                "away with a constraint."
            )
    return notes
