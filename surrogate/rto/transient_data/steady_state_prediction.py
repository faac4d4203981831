"""Steady-state prediction from a transient, with a moving window (Cadavid, section 5.2.2).

Each new sample refits a small dynamic model, whose fixed point is a prediction. Once the
predictions converge, there is no need to wait for the plant.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from surrogate._arrays import Array, table_columns
from surrogate.errors import InputError
from surrogate.rto.transient_data.system_identification import Method, Structure, identify

Values = dict[str, float]

_MAX_DOUBLINGS = 8  # of the window's length
_MIN_RELATIVE_SCALE = 0.1  # of the largest output, so that one near zero can also converge


class MovingWindow:
    """A predictor of the steady state, from dynamic models fitted to the latest samples.

    The first prediction that is stable, consistent and converged is accepted.

    Parameters
    ----------
    names
        The signals, in the order of the structures' outputs.
    structures
        The structures to fit, by label. A linear and a polynomial one make the mixed scheme.
    length
        The least number of samples in the window, which grows into the past.
    consistent
        A function ``consistent(inputs, prediction)``, which should test a balance.
    tolerance
        The largest relative change from the prediction one sample earlier.
    method, ridge
        The options of `identify`.

    Attributes
    ----------
    predictor
        The label of the structure that gave the last accepted prediction.

    Raises
    ------
    InputError
        If there is no structure, or one does not match `names` or has too many terms for `length`.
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
        """Forget the samples so far, because the inputs have changed.

        Parameters
        ----------
        inputs
            The new inputs by name, which are passed to `consistent`.
        """
        self._inputs = dict(inputs)
        self._samples: list[Array] = []
        self._previous: dict[tuple[str, int], Array] = {}

    def add(self, sample: Mapping[str, float]) -> Values | None:
        """Add the next sample, and try to predict the steady state.

        Parameters
        ----------
        sample
            The value of each signal, by name.

        Returns
        -------
        steady_state
            The predicted value of each signal, or None if no prediction is accepted yet.

        Raises
        ------
        InputError
            If the sample lacks a signal, or `identify` refuses its options.
        SolveError
            If a matrix factorization fails.
        """
        self._samples.append(table_columns(sample, self._names)[0])
        y = np.array(self._samples)
        previous = self._previous
        self._previous = {}
        for index, length in enumerate(self._window_lengths()):
            for label, structure in self._structures.items():
                model = identify(y[-length:], structure, method=self._method, ridge=self._ridge)
                steady = model.steady_state(y[-1])
                if steady is None:
                    continue
                self._previous[label, index] = steady
                before = previous.get((label, index))
                if before is None or not self._has_converged(before, steady):
                    continue
                named = dict(zip(self._names, steady.tolist()))
                if self._consistent(self._inputs, named):
                    self.predictor = label
                    return named
        return None

    def _window_lengths(self) -> list[int]:
        """Return the shortest window's length, its doublings, and the number of all samples."""
        count = len(self._samples)
        if count < self._length:
            return []
        doublings = (self._length * 2**k for k in range(_MAX_DOUBLINGS))
        return [*(length for length in doublings if length < count), count]

    def _has_converged(self, before: Array, steady: Array) -> bool:
        scales = np.maximum(np.abs(steady), _MIN_RELATIVE_SCALE * np.abs(steady).max())
        return bool((np.abs(steady - before) <= self._tolerance * scales).all())
