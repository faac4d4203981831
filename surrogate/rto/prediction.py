"""Predicting a steady state from its transient, with a moving window (section 5.2.2)."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from surrogate._arrays import Array, table_columns
from surrogate.errors import InputError
from surrogate.rto.identification import Method, Structure, identify

Values = dict[str, float]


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
        self._names, self._structures, self._length = list(names), dict(structures), length
        self._consistent, self._tolerance = consistent or (lambda inputs, steady: True), tolerance
        self._method, self._ridge, self.predictor = method, ridge, ""
        self.start({})

    def start(self, inputs: Mapping[str, float]) -> None:
        """Forget the samples so far, because the inputs have changed."""
        self._inputs, self._samples = dict(inputs), list[Array]()
        self._previous: dict[tuple[str, int], Array] = {}

    def add(self, sample: Mapping[str, float]) -> Values | None:
        """Take the next sample, and return the steady state if it can now be predicted."""
        self._samples.append(table_columns(sample, self._names)[0])
        y, previous, self._previous = np.array(self._samples), self._previous, {}
        lengths = [self._length * 2**k for k in range(8) if self._length * 2**k < len(y)] + [len(y)]
        for slot, length in enumerate(lengths if len(y) >= self._length else ()):
            for label, structure in self._structures.items():
                model = identify(y[-length:], structure, method=self._method, ridge=self._ridge)
                steady = model.steady_state(y[-1])
                if steady is None:
                    continue
                self._previous[label, slot], named = steady, dict(zip(self._names, steady.tolist()))
                before = previous.get((label, slot), np.inf)
                allowed = self._tolerance * np.maximum(np.abs(steady), 0.1 * np.abs(steady).max())
                if (np.abs(steady - before) <= allowed).all() and self._consistent(
                    self._inputs, named
                ):
                    self.predictor = label
                    return named
        return None
