"""Finding other measurements to pair with the inputs, when a loop of the layer is very slow.

The steady-state loss knows nothing of time, so the best c may first move the wrong way. That limits
the speed of any controller, and recombining the rows of H leaves the zero behind it where it is.
Other measurements do move it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array
from surrogate.dynamics.cascade_layer import Layer
from surrogate.errors import SurrogateError, listing
from surrogate.retrofit.global_soc import Choice, runners_up
from surrogate.soc.controlled import Alternative

_INVERSE = 0.25  # an undershoot, as a share of the final move, that counts as an inverse response
_SEVERE = 1.0  # such an undershoot slows a loop even where it needs no detuning
# Closed-loop times over the loop's own lag and delay. Interaction alone often asks for ten.
_DETUNED, _FAR_DETUNED = 5.0, 30.0
_MUCH_FASTER = 4.0
_TRIED_OF_A_SIZE = 8


class Faster(NamedTuple):
    """Other measurements, and the closed-loop time of their slowest loop."""

    subset: Alternative
    time: float


def is_hampered(layer: Layer, undershoots: Array) -> bool:
    """Whether the slowest loop is held back by an inverse response, or detuned very far."""
    undershoot, detuning = undershoots[layer.closed_loop_times.argmax()], _detuning(layer)
    is_inverse = undershoot > _SEVERE or (undershoot > _INVERSE and detuning > _DETUNED)
    return bool(is_inverse or detuning > _FAR_DETUNED)


def _detuning(layer: Layer) -> float:
    k = layer.closed_loop_times.argmax()
    return float(layer.closed_loop_times[k] / (layer.lags[k] + layer.delays[k]))


def faster_subset(
    layer: Layer,
    choice_of: Callable[[int], Choice],
    tune_on: Callable[[Sequence[str]], tuple[Layer, Array]],
) -> Faster | None:
    """Among the best subsets of this size and smaller, one that is much faster.

    It is the first by loss that is not hampered itself, or else the fastest.
    """
    most, fewest = len(layer.measurements), len(layer.inputs)
    try:
        choice = choice_of(fewest)
    except SurrogateError:  # a c of the user's own, in a model for which none can be chosen
        return None
    most = min(most, len(choice.candidates))
    sizes = {most, max(most - 1, fewest), fewest}
    subsets = [subset for size in sizes for subset in runners_up(choice, size, _TRIED_OF_A_SIZE)]
    faster = []
    for subset in sorted(subsets, key=lambda subset: subset.loss):
        try:
            other, undershoots = tune_on(subset.measurements)
        except (SurrogateError, np.linalg.LinAlgError):  # these cannot be controlled at all
            continue
        time = float(other.closed_loop_times.max())
        if _MUCH_FASTER * time < layer.closed_loop_times.max():
            faster.append(Faster(subset, time))
            if not is_hampered(other, undershoots):
                return faster[-1]
    return min(faster, key=lambda found: found.time, default=None)


def advice(
    layer: Layer, undershoots: Array, loss: float | None, faster: Faster | None
) -> str | None:
    """The warning for a hampered layer. None if it is about as fast as the plant allows."""
    if faster is None and _detuning(layer) <= _DETUNED:
        return None
    k = int(layer.closed_loop_times.argmax())
    cause = "the loops interact, or their gains change between the scenarios"
    if undershoots[k] > _INVERSE:
        cause = (
            f"its c has an inverse response, which first goes {undershoots[k]:.2g} times its "
            "final move the wrong way"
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
