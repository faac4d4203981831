"""Predicting a steady state from its transient, with a moving window (Cadavid, section 5.2.2).

Each new sample refits a small dynamic model, whose fixed point is a prediction. Once that stops
changing, there is no need to wait for the plant.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from surrogate._arrays import Array, table_columns
from surrogate.errors import InputError
from surrogate.rto.transient_data.system_identification import Method, Structure, identify

Values = dict[str, float]

_MOST_DOUBLINGS = 8  # of the window's length
_LEAST_SIZE = 0.1  # of the largest output, so that one near zero can also hold still


class MovingWindow:
    """Fits each of `structures` to the latest samples, and trusts the first that holds still.

    The window has at least `length` samples, and grows into the past. A prediction counts once it
    is stable, passes `consistent(inputs, prediction)`, which should test a balance, and is within
    `tolerance` of the one a sample earlier. A linear and a polynomial structure together make the
    mixed scheme. `predictor` names the one that answered.
    """

    def __init__(
        self,
        names: Sequence[str],
        structures: Mapping[str, Structure],
        *,
        length: int = 10,
        consistent: Callable[[Values, Values], bool] | None = None,
        tolerance: float = 1e-3,
        method: Method = "least-squares",
        ridge: float = 0.0,
    ) -> None:
        if not structures or any(
            len(s) != len(names) or length <= max(map(len, s)) for s in structures.values()
        ):
            raise InputError(
                f"Give structures for {len(names)} outputs, each with fewer terms an output than "
                f"the window's length, {length}."
            )
        self._names = list(names)
        self._structures = dict(structures)
        self._length = length
        self._consistent = consistent or (lambda inputs, steady: True)
        self._tolerance = tolerance
        self._method: Method = method
        self._ridge = ridge
        self.predictor = ""
        self.start({})

    def start(self, inputs: Mapping[str, float]) -> None:
        """Forget the samples so far, because the inputs have changed."""
        self._inputs = dict(inputs)
        self._samples: list[Array] = []
        self._previous: dict[tuple[str, int], Array] = {}

    def add(self, sample: Mapping[str, float]) -> Values | None:
        """Take the next sample, and return the steady state if it can now be predicted."""
        self._samples.append(table_columns(sample, self._names)[0])
        y = np.array(self._samples)
        previous = self._previous
        self._previous = {}
        for slot, length in enumerate(self._window_lengths()):
            for label, structure in self._structures.items():
                model = identify(y[-length:], structure, method=self._method, ridge=self._ridge)
                steady = model.steady_state(y[-1])
                if steady is None:
                    continue
                self._previous[label, slot] = steady
                before = previous.get((label, slot))
                if before is None or not self._holds_still(before, steady):
                    continue
                named = dict(zip(self._names, steady.tolist()))
                if self._consistent(self._inputs, named):
                    self.predictor = label
                    return named
        return None

    def _window_lengths(self) -> list[int]:
        """The shortest window, its doublings, and then all samples."""
        count = len(self._samples)
        if count < self._length:
            return []
        doublings = (self._length * 2**k for k in range(_MOST_DOUBLINGS))
        return [*(length for length in doublings if length < count), count]

    def _holds_still(self, before: Array, steady: Array) -> bool:
        sizes = np.maximum(np.abs(steady), _LEAST_SIZE * np.abs(steady).max())
        return bool((np.abs(steady - before) <= self._tolerance * sizes).all())
