"""Starting points for a flowsheet's solvers."""

from collections.abc import Collection

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.algebraic.solvers.results import set_values
from surrogate.fitting.surrogate import function_of
from surrogate.numerics.nlp.problem import Range
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring, assign

_PASSES = 3
_CLEAR = 0.1  # of a range, at either end


def pass_through(wiring: Wiring, *, settled: Collection[Unit] = ()) -> None:
    """A few passes through the units make the Pyomo variables nearly consistent.

    The ports of the `settled` members stay as they are.
    """
    members = {member.name: member for member in wiring.members}
    for _ in range(_PASSES):
        for name in wiring.parts:
            member = members.get(name)
            if member is None:
                wiring.feed(name)
                wiring.evaluate(name)
            elif member not in settled:
                wiring.feed(name)
                _predict_outputs(member)


def _predict_outputs(member: Unit) -> None:
    assert member.surrogate is not None
    point = np.array([[variable.value for variable in member.axes]], dtype=float)
    function = function_of(member.surrogate)
    # Inlets that do not go together yet would be a wild extrapolation.
    values = function.values_on_cube(np.clip(function.domain.to_cube(point), 0, 1))[0].tolist()
    for output, value in zip(member.block.outputs.values(), values):
        assign(output, value)


def consistent_start(frame: GlassBoxNLP, x: Array, *, settled: Collection[Unit] = ()) -> Array:
    """x after `pass_through`. The Pyomo variables are left as they were."""
    before = [variable.value for variable in frame.variables]
    try:
        frame.load(x)
        for member in frame.members:
            if member not in settled:
                _predict_outputs(member)
        pass_through(frame.wiring, settled=settled)
        return frame.present()
    finally:
        set_values(frame.variables, before)


def guessed_start(frame: GlassBoxNLP, x: Array) -> Array:
    """x with the values that were first declared, and each surrogate at its nominal point."""
    wiring = frame.wiring
    known = {key: v for key, v in (wiring.ports | wiring.inlets).items() if key in wiring.guesses}
    known = {key: v for key, v in known.items() if frame.is_variable(v)}
    x = frame.with_values(x, list(known.values()), np.array([wiring.guesses[key] for key in known]))
    for member in frame.members:
        if member.surrogate is not None:
            nominal = np.array([v.value for v in member.surrogate.inputs])
            x = frame.with_values(x, member.axes, nominal)
    return x


def varied_start(
    frame: GlassBoxNLP, x: Array, x_range: Range, random: np.random.Generator
) -> Array:
    """x with the decisions moved by up to their own size, within their bounds."""
    places, x = frame.places(_decisions(frame)), x.copy()
    x[places] = varied(x[places], x_range[0][places], x_range[1][places], random)
    return x


def varied(values: Array, lower: Array, upper: Array, random: np.random.Generator) -> Array:
    """The values, each moved by up to its own size, and kept clear of its bounds."""
    low, span = _window(values, lower, upper)
    return low + span * random.uniform(_CLEAR, 1 - _CLEAR, len(values))


def _decisions(frame: GlassBoxNLP) -> list[Pyomo]:
    wiring = frame.wiring
    return [v for v in wiring.declared + wiring.chosen_inlets if frame.is_variable(v)]


def spread_starts(frame: GlassBoxNLP, x: Array, count: int) -> list[Array]:
    """Copies of x whose decisions fill their bounds evenly, or without those, their own size."""
    from scipy.stats import qmc  # slow to import

    lower, upper = (ends.copy() for ends in frame.program.x_range)
    decisions = _decisions(frame)
    for member in (m for m in frame.members if m.surrogate is None):
        for v in member.layout.inputs:
            if frame.is_variable(variable := member.block.outputs[v.name]):
                decisions.append(variable)
                (place,) = frame.places([variable])
                lower[place], upper[place] = max(lower[place], v.lower), min(upper[place], v.upper)
    unnamed = [v for v in frame.variables if v not in frame.names]  # the user's own, in Pyomo
    places = frame.places(decisions + unnamed)
    lower, upper = lower[places], upper[places]
    low, span = _window(x[places], lower, upper)
    is_boxed = np.isfinite(upper - lower)
    low, span = np.where(is_boxed, lower, low), np.where(is_boxed, upper - lower, span)
    starts = np.tile(x, (count, 1))
    starts[:, places] = low + span * qmc.LatinHypercube(len(places), seed=0).random(count)
    return list(starts)


def _window(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The lower end and the width of a range around x, within its bounds."""
    span = np.minimum(upper - lower, 2 * np.where(x == 0, 1.0, np.abs(x)))
    return np.clip(x - span / 2, lower, upper - span), span
