"""Conversion of a relative tolerance into the absolute error allowed for each output."""

from collections.abc import Mapping

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.engine import Engine
from surrogate.engines.solutions import Solutions
from surrogate.fitting.accuracy import Validation, output_ranges


class Tolerance:
    """The allowed error of each output. `fractions` gives it relative to the output's range."""

    def __init__(self, engine: Engine, given: float | Mapping[str, float]) -> None:
        responses = engine.layout.responses
        self.fractions = (
            dict(given) if isinstance(given, Mapping) else dict.fromkeys(responses, given)
        )
        self._names = list(responses)
        self._columns = [signal.column for signal in responses.values()]
        self._fractions = np.array([self.fractions.get(name, np.inf) for name in responses])
        self._resolution = engine.resolution[self._columns]
        # An output that has no range is measured against its scale, but never below its noise.
        scales = engine.nominal.scales[self._columns]
        self._allowed_if_constant = np.maximum(self._fractions * scales, self._resolution)

    def allowed(self, reference: Solutions) -> dict[str, float]:
        """Return each output's allowed absolute error, from its range over `reference`."""
        ranges = output_ranges(
            reference.values[reference.solved][:, self._columns], self._resolution
        )
        allowed = np.where(
            ranges > 0, positive_or(ranges) * self._fractions, self._allowed_if_constant
        )
        return dict(zip(self._names, allowed.tolist()))

    def multiples(self, errors: Array, reference: Solutions) -> Array:
        """Return errors of shape (points, outputs) as multiples of the allowed errors."""
        return np.abs(errors) / np.array(list(self.allowed(reference).values()))

    def largest(self, errors: Array, reference: Solutions) -> float:
        """Return the largest of the errors, as a multiple of the allowed error."""
        return float(self.multiples(errors, reference).max(initial=0.0))

    def worst(self, validation: Validation) -> tuple[str, float]:
        """Return the output with the largest validated error, and its multiple of the allowed."""
        multiples = {}
        for name, allowed in self.fractions.items():
            if validation.is_constant(name):
                allowed = self._allowed_if_constant[self._names.index(name)]
            error = validation.largest(name)
            multiples[name] = np.inf if error is None else error / allowed
        return max(multiples.items(), key=lambda item: item[1])
