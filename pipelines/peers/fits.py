"""What the comparison asks of any tool, and how a tool is given its best chance."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate import SurrogateWarning, fit_table
from surrogate._arrays import Array


@dataclass(frozen=True)
class Data:
    """Points as (rows, inputs), one output's values, and its `slopes` in each input if known."""

    x: Array
    y: Array
    slopes: Array | None = None


@dataclass(frozen=True)
class Fit:
    """`write` fills a Pyomo block, given its input variables, and returns the output."""

    predict: Callable[[Array], Array]
    write: Callable[[Any, Sequence[Any]], Any]


Setting = Callable[[Data], Fit]


@dataclass(frozen=True)
class Tool:
    """Each of the `settings` is tried, and those `for_noise` too unless the data are exact."""

    name: str
    settings: Sequence[Setting]
    for_noise: Sequence[Setting] = ()
    needs_slopes: bool = False


@dataclass(frozen=True)
class Scored:
    """`error` is the root mean square at the test points, and `seconds` the CPU time to fit."""

    fit: Fit
    error: float
    seconds: float


def best_fit(settings: Sequence[Setting], data: Data, test: Data) -> Scored:
    """The test points themselves choose the setting, and the others' time is not charged."""
    found = []
    for setting in settings:
        start = time.process_time()
        fit = setting(data)
        seconds = time.process_time() - start
        error = np.sqrt(np.mean((fit.predict(test.x) - test.y) ** 2))
        found.append(Scored(fit, float(np.nan_to_num(error, nan=np.inf)), seconds))
    return min(found, key=lambda scored: scored.error)


def scaled(setting: Setting) -> Setting:
    """The same, but it sees inputs from -1 to 1 and an output of unit variance."""

    def fit_scaled(data: Data) -> Fit:
        half = np.ptp(data.x, axis=0) / 2
        centre = data.x.min(axis=0) + half
        mean, spread = float(data.y.mean()), float(data.y.std())
        slopes = None if data.slopes is None else data.slopes * half / spread
        inner = setting(Data((data.x - centre) / half, (data.y - mean) / spread, slopes))

        def write(block: Any, inputs: Sequence[Any]) -> Any:
            terms = zip(inputs, centre.tolist(), half.tolist())
            return mean + spread * inner.write(block, [(x - c) / h for x, c, h in terms])

        return Fit(lambda x: mean + spread * inner.predict((x - centre) / half), write)

    return fit_scaled


def labels(count: int) -> list[str]:
    return [f"x{axis}" for axis in range(count)]


def tie(block: Any, own: Sequence[Any], inputs: Sequence[Any]) -> None:
    """Make a tool's `own` input variables equal to the `inputs`, and start them there."""
    import pyomo.environ as pyo

    block.ties = pyo.ConstraintList()
    for variable, given in zip(own, inputs, strict=True):
        variable.set_value(pyo.value(given), skip_validation=True)
        block.ties.add(variable == given)


def _our_fit(data: Data) -> Fit:
    names = labels(data.x.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)
        fitted = fit_table({**dict(zip(names, data.x.T)), "y": data.y}, names, ["y"])

    def predict(x: Array) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)
            return np.asarray(fitted.predict(dict(zip(names, x.T)), extrapolate=True)["y"])

    def write(block: Any, inputs: Sequence[Any]) -> Any:
        block.fit = fitted.to_pyomo()
        tie(block, [block.fit.inputs[name] for name in names], inputs)
        return block.fit.outputs["y"]

    return Fit(predict, write)


FIT_TABLE = Tool("`fit_table`", [_our_fit])
