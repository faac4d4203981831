"""Reading the signals of a run from the answer that the simulator gave."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.errors import InputError, listing, warn

_ELEMENT = re.compile(r"(.+)\[(\d+)\]")
_FORMULA = re.compile(r"^-|[<>*]| [-+/] ")
_VERDICTS = {"converged", "success", "successful", "solved", "ok"}


@dataclass(frozen=True)
class Margin:
    """How far the value named `source` is beyond a `bound`: above it if the `sign` is 1."""

    source: str
    sign: float
    bound: float

    @property
    def name(self) -> str:
        return f"{self.source} {'<=' if self.sign > 0 else '>='} {self.bound:.10g}"


class Results:
    """`names` has those of the variables, and then of the results and the `margins`."""

    def __init__(self, model: str, names: Sequence[str], margins: Sequence[Margin]) -> None:
        self._model, self.names = model, list(names)
        self._margins = {margin.name: margin for margin in margins}
        self._has_warned = False

    def magnitudes(self, values: Array) -> Array:
        """The size of what the simulator returned for each signal, which its noise goes with.

        A margin is zero where its constraint is active, but the result behind it is not.
        """
        margins = map(self._margins.get, self.names)
        return np.abs(values + [m.sign * m.bound if m else 0.0 for m in margins])

    def read(self, x: Array, answer: Mapping[str, Any], *, is_first: bool) -> Array:
        """A name that the first answer lacks is misspelt. Later on, that run has failed."""
        self._heed_verdict(answer)
        values = dict(zip(self.names, x.tolist()))

        def value_of(name: str) -> float:
            if name in values:
                return values[name]
            try:
                return _number(answer, name)
            except KeyError:
                raise self._missing(name, answer, is_first) from None

        for name in self.names[len(x) :]:
            if margin := self._margins.get(name):
                values[name] = margin.sign * (value_of(margin.source) - margin.bound)
            else:
                values[name] = value_of(name)
        return np.array(list(values.values()))

    def _missing(self, name: str, answer: Mapping[str, Any], is_first: bool) -> Exception:
        message = f"the simulator returned no {name!r}, only {listing(answer)}"
        if not is_first:
            return RunError(message, _printed(answer))
        advice = "Check the names."
        if _FORMULA.search(name):
            advice = (
                "A name cannot be a formula: let the simulator return that value, or give a limit "
                "as constraint(name, lower=..., upper=...)."
            )
        return InputError(f"In {self._model!r}, {message}. {advice}")

    def _heed_verdict(self, answer: Mapping[str, Any]) -> None:
        """Only the user knows what such a flag means, so it is pointed out and not obeyed."""
        for name, value in answer.items():
            is_verdict = str(name).lower() in _VERDICTS and name not in self.names
            is_denied = is_verdict and isinstance(value, int | np.bool_) and not value
            if is_denied and not self._has_warned:
                self._has_warned = True
                warn(
                    f"The simulator of {self._model!r} returned {name} = {value}, and that run is "
                    "used like any other. To have it left out, raise an exception, return NaN, or "
                    "let the program exit with a status other than 0."
                )


def _number(answer: Mapping[str, Any], name: str) -> float:
    """Raises KeyError if the answer has no such result."""
    given = answer[name] if name in answer else _element(answer, name)
    try:
        elements = np.ravel(given)
        number = math.nan if np.iscomplexobj(elements) else float(elements.item())
    except (TypeError, ValueError):
        number = math.nan
    if math.isfinite(number):
        return number
    advice = ""
    if isinstance(given, list | tuple | np.ndarray) and np.iterable(given) and len(given) > 1:
        advice = f"Declare a vector as output({name!r}, size={len(given)})."
    raise RunError(f"the simulator returned {given!r:.30} for {name!r}", _printed(answer), advice)


def _element(answer: Mapping[str, Any], name: str) -> Any:
    """``x[2]`` may come as part of a list or an array ``x``."""
    if parts := _ELEMENT.fullmatch(name):
        vector, index = answer[parts[1]], int(parts[2])
        if isinstance(vector, list | tuple | np.ndarray) and index < np.size(vector):
            return np.ravel(vector)[index]
    raise KeyError(name)


def _printed(answer: Mapping[str, Any]) -> str:
    return str(getattr(answer, "output", ""))
