"""Conversion of a simulator's results by name into a vector of signals."""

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
_STATUS_NAMES = {"converged", "success", "successful", "solved", "ok"}


@dataclass(frozen=True)
class ResultConstraint:
    """The constraint `sign` * (`source` - `bound`) <= 0 on the result named `source`.

    The `sign` is 1 for an upper bound, and -1 for a lower bound.
    """

    source: str
    sign: float
    bound: float

    @property
    def name(self) -> str:
        return f"{self.source} {'<=' if self.sign > 0 else '>='} {self.bound:.10g}"


class ResultReader:
    """A reader of a simulator's results. `names` lists the variables, results and `margins`."""

    def __init__(
        self, model: str, names: Sequence[str], margins: Sequence[ResultConstraint]
    ) -> None:
        self._model, self.names = model, list(names)
        self._margins = {margin.name: margin for margin in margins}
        self._has_warned = False

    def magnitudes(self, values: Array) -> Array:
        """Return the magnitude of the result behind each signal, to which its noise is relative.

        A margin is zero where its constraint is active, but the result behind it is not.
        """
        margins = map(self._margins.get, self.names)
        return np.abs(values + [m.sign * m.bound if m else 0.0 for m in margins])

    def read(self, x: Array, answer: Mapping[str, Any], *, is_first: bool) -> Array:
        """Return the signals of the run at x, from the simulator's `answer`.

        A name missing from the first answer is taken as misspelt, and raises an InputError. In a
        later run it raises a RunError, as does a value that is not a finite number.
        """
        self._warn_of_failure_flag(answer)
        values = dict(zip(self.names, x.tolist()))

        def value_of(name: str) -> float:
            if name in values:
                return values[name]
            try:
                return _finite_number(answer, name)
            except KeyError:
                raise self._missing_result_error(name, answer, is_first) from None

        for name in self.names[len(x) :]:
            if margin := self._margins.get(name):
                values[name] = margin.sign * (value_of(margin.source) - margin.bound)
            else:
                values[name] = value_of(name)
        return np.array(list(values.values()))

    def _missing_result_error(
        self, name: str, answer: Mapping[str, Any], is_first: bool
    ) -> Exception:
        message = f"the simulator returned no {name!r}, only {listing(answer)}"
        if not is_first:
            return RunError(message, _printed_output(answer))
        advice = "Check the names."
        if _FORMULA.search(name):
            advice = (
                "A name cannot be a formula: let the simulator return that value, or give a bound "
                "as constraint(name, lower=..., upper=...)."
            )
        return InputError(f"In {self._model!r}, {message}. {advice}")

    def _warn_of_failure_flag(self, answer: Mapping[str, Any]) -> None:
        """Warn once of a false status flag. The run is kept: only the user knows its meaning."""
        for name, value in answer.items():
            is_status = str(name).lower() in _STATUS_NAMES and name not in self.names
            reports_failure = is_status and isinstance(value, int | np.bool_) and not value
            if reports_failure and not self._has_warned:
                self._has_warned = True
                warn(
                    f"The simulator of {self._model!r} returned {name} = {value}, and that run is "
                    "used like any other. To have it left out, raise an exception, return NaN, or "
                    "let the program exit with a status other than 0."
                )


def _finite_number(answer: Mapping[str, Any], name: str) -> float:
    """Return the result `name` as a float, or raise a KeyError if the answer lacks it."""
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
    raise RunError(
        f"the simulator returned {given!r:.30} for {name!r}", _printed_output(answer), advice
    )


def _element(answer: Mapping[str, Any], name: str) -> Any:
    """Return a result such as ``x[2]`` from the list or array ``x`` in the answer."""
    if parts := _ELEMENT.fullmatch(name):
        vector, index = answer[parts[1]], int(parts[2])
        if isinstance(vector, list | tuple | np.ndarray) and index < np.size(vector):
            return np.ravel(vector)[index]
    raise KeyError(name)


def _printed_output(answer: Mapping[str, Any]) -> str:
    return str(getattr(answer, "output", ""))


Results, Margin = ResultReader, ResultConstraint  # their names in earlier pickles
