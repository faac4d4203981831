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
class LabelledPoints:
    """Points as (rows, inputs), one output's values, and its `slopes` in each input if known."""

    x: Array
    y: Array
    gradients: Array | None = None


@dataclass(frozen=True)
class PeerFit:
    """`write` fills a Pyomo block, given its input variables, and returns the output."""

    predict: Callable[[Array], Array]
    write: Callable[[Any, Sequence[Any]], Any]


FitMethod = Callable[[LabelledPoints], PeerFit]


@dataclass(frozen=True)
class FittingTool:
    """Each of the `settings` is tried, and those `for_noise` too unless the data are exact."""

    name: str
    settings: Sequence[FitMethod]
    for_noise: Sequence[FitMethod] = ()
    needs_gradients: bool = False


@dataclass(frozen=True)
class ScoredFit:
    """`error` is the root mean square at the test points, and `seconds` the CPU time to fit."""

    fit: PeerFit
    error: float
    seconds: float


def best_fit(
    settings: Sequence[FitMethod], data: LabelledPoints, test: LabelledPoints
) -> ScoredFit:
    """The test points themselves choose the setting, and the others' time is not charged."""
    candidates = []
    for setting in settings:
        start = time.process_time()
        fit = setting(data)
        seconds = time.process_time() - start
        error = np.sqrt(np.mean((fit.predict(test.x) - test.y) ** 2))
        candidates.append(ScoredFit(fit, float(np.nan_to_num(error, nan=np.inf)), seconds))
    return min(candidates, key=lambda scored: scored.error)


def with_scaling(setting: FitMethod) -> FitMethod:
    """The same, but it sees inputs from -1 to 1 and an output of unit variance."""

    def fit_scaled(data: LabelledPoints) -> PeerFit:
        half_range = np.ptp(data.x, axis=0) / 2
        centre = data.x.min(axis=0) + half_range
        mean, std = float(data.y.mean()), float(data.y.std())
        gradients = None if data.gradients is None else data.gradients * half_range / std
        inner = setting(
            LabelledPoints((data.x - centre) / half_range, (data.y - mean) / std, gradients)
        )

        def write(block: Any, inputs: Sequence[Any]) -> Any:
            terms = zip(inputs, centre.tolist(), half_range.tolist())
            return mean + std * inner.write(block, [(x - c) / h for x, c, h in terms])

        return PeerFit(lambda x: mean + std * inner.predict((x - centre) / half_range), write)

    return fit_scaled


def input_names(count: int) -> list[str]:
    return [f"x{axis}" for axis in range(count)]


def link_inputs(block: Any, own: Sequence[Any], inputs: Sequence[Any]) -> None:
    """Make a tool's `own` input variables equal to the `inputs`, and start them there."""
    import pyomo.environ as pyo

    block.links = pyo.ConstraintList()
    for variable, given in zip(own, inputs, strict=True):
        variable.set_value(pyo.value(given), skip_validation=True)
        block.links.add(variable == given)


def _our_fit(data: LabelledPoints) -> PeerFit:
    names = input_names(data.x.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)
        fitted = fit_table({**dict(zip(names, data.x.T)), "y": data.y}, names, ["y"])

    def predict(x: Array) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)
            return np.asarray(fitted.predict(dict(zip(names, x.T)), extrapolate=True)["y"])

    def write(block: Any, inputs: Sequence[Any]) -> Any:
        block.fit = fitted.to_pyomo()
        link_inputs(block, [block.fit.inputs[name] for name in names], inputs)
        return block.fit.outputs["y"]

    return PeerFit(predict, write)


FIT_TABLE = FittingTool("`fit_table`", [_our_fit])
