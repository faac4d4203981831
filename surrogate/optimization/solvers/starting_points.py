"""Starting points: sequential-modular passes, random perturbations and Latin hypercubes."""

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
_BOUND_MARGIN = 0.1  # of a range, left out at either end


def sequential_passes(wiring: Wiring, *, settled: Collection[Unit] = ()) -> None:
    """Evaluate the units in order a few times, to make the Pyomo variables nearly consistent.

    The ports of the `settled` units are not changed.
    """
    units = {unit.name: unit for unit in wiring.units}
    for _ in range(_PASSES):
        for name in wiring.blocks:
            unit = units.get(name)
            if unit is None:
                wiring.feed(name)
                wiring.evaluate(name)
            elif unit not in settled:
                wiring.feed(name)
                _predict_outputs(unit)


def _predict_outputs(unit: Unit) -> None:
    assert unit.surrogate is not None
    point = np.array([[variable.value for variable in unit.axes]], dtype=float)
    function = function_of(unit.surrogate)
    # Inlets that do not go together yet would be a wild extrapolation.
    values = function.values_on_cube(np.clip(function.domain.to_cube(point), 0, 1))[0].tolist()
    for output, value in zip(unit.block.outputs.values(), values):
        assign(output, value)


def consistent_start(glass_box: GlassBoxNLP, x: Array, *, settled: Collection[Unit] = ()) -> Array:
    """Return x after `sequential_passes`. The Pyomo variables are left as they were."""
    before = [variable.value for variable in glass_box.variables]
    try:
        glass_box.load(x)
        for unit in glass_box.units:
            if unit not in settled:
                _predict_outputs(unit)
        sequential_passes(glass_box.wiring, settled=settled)
        return glass_box.current_values()
    finally:
        set_values(glass_box.variables, before)


def declared_start(glass_box: GlassBoxNLP, x: Array) -> Array:
    """Return x with the declared guesses, and with each surrogate at its nominal point."""
    wiring = glass_box.wiring
    known = {key: v for key, v in (wiring.ports | wiring.inlets).items() if key in wiring.guesses}
    known = {key: v for key, v in known.items() if glass_box.is_variable(v)}
    x = glass_box.with_values(
        x, list(known.values()), np.array([wiring.guesses[key] for key in known])
    )
    for unit in glass_box.units:
        if unit.surrogate is not None:
            nominal = np.array([v.value for v in unit.surrogate.inputs])
            x = glass_box.with_values(x, unit.axes, nominal)
    return x


def perturbed_start(
    glass_box: GlassBoxNLP, x: Array, x_range: Range, random: np.random.Generator
) -> Array:
    """Return x with each decision perturbed at random, within its bounds."""
    indices, x = glass_box.indices(_decisions(glass_box)), x.copy()
    x[indices] = perturb(x[indices], x_range[0][indices], x_range[1][indices], random)
    return x


def perturb(values: Array, lower: Array, upper: Array, random: np.random.Generator) -> Array:
    """Return the values, each changed by up to its own magnitude, and clear of its bounds."""
    low, width = _window(values, lower, upper)
    return low + width * random.uniform(_BOUND_MARGIN, 1 - _BOUND_MARGIN, len(values))


def _decisions(glass_box: GlassBoxNLP) -> list[Pyomo]:
    wiring = glass_box.wiring
    return [v for v in wiring.declared + wiring.chosen_inlets if glass_box.is_variable(v)]


def latin_hypercube_starts(glass_box: GlassBoxNLP, x: Array, count: int) -> list[Array]:
    """Return copies of x whose decisions form a Latin hypercube within their bounds."""
    lower, upper = (ends.copy() for ends in glass_box.program.x_range)
    decisions = _decisions(glass_box)
    for unit in (unit for unit in glass_box.units if unit.surrogate is None):
        for v in unit.layout.inputs:
            if glass_box.is_variable(variable := unit.block.outputs[v.name]):
                decisions.append(variable)
                (index,) = glass_box.indices([variable])
                lower[index], upper[index] = max(lower[index], v.lower), min(upper[index], v.upper)
    unnamed = [
        v for v in glass_box.variables if v not in glass_box.names
    ]  # the user's own, in Pyomo
    indices = glass_box.indices(decisions + unnamed)
    starts = np.tile(x, (count, 1))
    starts[:, indices] = spread_points(x[indices], lower[indices], upper[indices], count)
    return list(starts)


def spread_points(x: Array, lower: Array, upper: Array, count: int) -> Array:
    """Return a Latin hypercube within the bounds, or without two, over x's own magnitude."""
    low, width = _window(x, lower, upper)
    is_boxed = np.isfinite(upper - lower)
    low, width = np.where(is_boxed, lower, low), np.where(is_boxed, upper - lower, width)
    random = np.random.default_rng(0)  # SciPy's qmc takes longer to import than a sweep runs
    strata = random.permuted(np.tile(np.arange(count), (len(x), 1)), axis=1).T
    return low + width * (strata + random.random(strata.shape)) / max(count, 1)


def _window(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the lower end and the width of an interval around x, within its bounds."""
    width = np.minimum(upper - lower, 2 * np.where(x == 0, 1.0, np.abs(x)))
    return np.clip(x - width / 2, lower, upper - width), width
