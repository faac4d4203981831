"""A tolerance as the error that each output may have."""

from collections.abc import Mapping

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.engine import Engine
from surrogate.engines.solutions import Solutions
from surrogate.fitting.accuracy import Validation, spans


class Tolerance:
    """`shares` has, for each output that matters, the share of its range that it may be off by."""

    def __init__(self, engine: Engine, given: float | Mapping[str, float]) -> None:
        responses = engine.layout.responses
        self.shares = dict(given) if isinstance(given, Mapping) else dict.fromkeys(responses, given)
        self._names = list(responses)
        self._columns = [signal.column for signal in responses.values()]
        self._shares = np.array([self.shares.get(name, np.inf) for name in responses])
        self._resolution = engine.resolution[self._columns]
        # An output that has no range is judged by its size, but never below its noise.
        sizes = engine.nominal.scales[self._columns]
        self._if_constant = np.maximum(self._shares * sizes, self._resolution)

    def allowed(self, over: Solutions) -> dict[str, float]:
        """The error that each output may have, by its range `over` these points."""
        ranges = spans(over.values[over.solved][:, self._columns], self._resolution)
        allowed = np.where(ranges > 0, positive_or(ranges) * self._shares, self._if_constant)
        return dict(zip(self._names, allowed.tolist()))

    def multiples(self, errors: Array, over: Solutions) -> Array:
        """Errors (points, outputs) as multiples of what is allowed."""
        return np.abs(errors) / np.array(list(self.allowed(over).values()))

    def largest(self, errors: Array, over: Solutions) -> float:
        return float(self.multiples(errors, over).max(initial=0.0))

    def worst(self, validation: Validation) -> tuple[str, float]:
        """The output whose validated error is the largest multiple of what is allowed, and that."""
        found = {}
        for name, allowed in self.shares.items():
            if validation.is_constant(name):
                allowed = self._if_constant[self._names.index(name)]
            error = validation.largest(name)
            found[name] = np.inf if error is None else error / allowed
        return max(found.items(), key=lambda item: item[1])
