"""Diagnosis of inverse response in a slow loop, and a search for faster measurement subsets.

The steady-state loss ignores dynamics, so the best c may have an inverse response. That limits the
speed of any controller. Recombining the rows of H does not move the right-half-plane zero that
causes it, but other measurements do.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array
from surrogate.dynamics.cascade_layer import Layer
from surrogate.errors import SurrogateError, listing
from surrogate.retrofit.global_soc import Choice, best_subsets
from surrogate.soc.controlled import Alternative

_INVERSE_UNDERSHOOT = 0.25  # of the final change; a larger undershoot is an inverse response
_SEVERE_UNDERSHOOT = 1.0  # such an undershoot slows a loop even where it needs no detuning
# Closed-loop times over the loop's own lag and delay. Interaction alone often asks for ten.
_DETUNED, _FAR_DETUNED = 5.0, 30.0
_MIN_SPEEDUP = 4.0
_SUBSETS_PER_SIZE = 8


class FasterSubset(NamedTuple):
    """Other measurements, and the closed-loop time of their slowest loop."""

    subset: Alternative
    time: float


def has_slow_loop(layer: Layer, undershoots: Array) -> bool:
    """Return True if the slowest loop is limited by an inverse response, or detuned very far."""
    undershoot, detuning = undershoots[layer.closed_loop_times.argmax()], _detuning(layer)
    is_inverse = undershoot > _SEVERE_UNDERSHOOT or (
        undershoot > _INVERSE_UNDERSHOOT and detuning > _DETUNED
    )
    return bool(is_inverse or detuning > _FAR_DETUNED)


def _detuning(layer: Layer) -> float:
    k = layer.closed_loop_times.argmax()
    return float(layer.closed_loop_times[k] / (layer.lags[k] + layer.delays[k]))


def faster_subset(
    layer: Layer,
    choice_of: Callable[[int], Choice],
    tune_on: Callable[[Sequence[str]], tuple[Layer, Array]],
) -> FasterSubset | None:
    """Return a much faster subset among the best of this size and smaller, or None.

    The result is the subset of least loss that has no slow loop itself, or else the fastest.
    """
    max_size, min_size = len(layer.measurements), len(layer.inputs)
    try:
        choice = choice_of(min_size)
    except SurrogateError:  # a c of the user's own, in a model for which none can be chosen
        return None
    max_size = min(max_size, len(choice.candidates))
    sizes = {max_size, max(max_size - 1, min_size), min_size}
    subsets = [subset for size in sizes for subset in best_subsets(choice, size, _SUBSETS_PER_SIZE)]
    faster = []
    for subset in sorted(subsets, key=lambda subset: subset.loss):
        try:
            other, undershoots = tune_on(subset.measurements)
        except (SurrogateError, np.linalg.LinAlgError):  # these cannot be controlled at all
            continue
        time = float(other.closed_loop_times.max())
        if _MIN_SPEEDUP * time < layer.closed_loop_times.max():
            faster.append(FasterSubset(subset, time))
            if not has_slow_loop(other, undershoots):
                return faster[-1]
    return min(faster, key=lambda candidate: candidate.time, default=None)


def slow_loop_warning(
    layer: Layer, undershoots: Array, loss: float | None, faster: FasterSubset | None
) -> str | None:
    """Return the warning for a slow loop, or None if it is about as fast as the plant allows."""
    if faster is None and _detuning(layer) <= _DETUNED:
        return None
    k = int(layer.closed_loop_times.argmax())
    cause = "the loops interact, or their gains change between the scenarios"
    if undershoots[k] > _INVERSE_UNDERSHOOT:
        cause = (
            f"its c has an inverse response, which first goes {undershoots[k]:.2g} times its "
            "final change the wrong way"
        )
    problem = (
        f"The loop that moves {layer.inputs[k]!r} has a closed-loop time of "
        f"{layer.closed_loop_times[k]:.4g}, because {cause}."
    )
    if faster is None:
        return f"{problem} None of the next best subsets is much faster. Offer more measurements."
    instead = "" if loss is None else f" instead of {loss:.3g}"
    return (
        f"{problem} Pairing the inputs with {listing(faster.subset.measurements)} gives "
        f"{faster.time:.3g}, for an estimated loss of {faster.subset.loss:.3g}{instead}. To use "
        f"them, pass them as measurements, with the size {len(faster.subset.measurements)}."
    )
