"""A common interface to the compared fitting tools, with scaling and choice of settings."""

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
    """Points as (rows, inputs), one output's values, and its gradients if they are known."""

    x: Array
    y: Array
    gradients: Array | None = None


@dataclass(frozen=True)
class PeerFit:
    """A fitted model, as a NumPy function and as Pyomo equations.

    `write` fills a Pyomo block, given its input variables, and returns the output.
    """

    predict: Callable[[Array], Array]
    write: Callable[[Any, Sequence[Any]], Any]


FitMethod = Callable[[LabelledPoints], PeerFit]


@dataclass(frozen=True)
class FittingTool:
    """A tool with the `settings` to try. Those `for_noise` are tried too unless data are exact."""

    name: str
    settings: Sequence[FitMethod]
    for_noise: Sequence[FitMethod] = ()
    needs_gradients: bool = False


@dataclass(frozen=True)
class ScoredFit:
    """A fit with its root-mean-square `error` at the test points, and its CPU `seconds`."""

    fit: PeerFit
    error: float
    seconds: float


def best_fit(
    settings: Sequence[FitMethod], data: LabelledPoints, test: LabelledPoints
) -> ScoredFit:
    """Fit with each setting, and return the fit with the least test error.

    This favours the tool: the test points themselves choose the setting, and the time of the other
    settings is not charged.
    """
    candidates = []
    for setting in settings:
        start = time.process_time()
        fit = setting(data)
        seconds = time.process_time() - start
        error = np.sqrt(np.mean((fit.predict(test.x) - test.y) ** 2))
        candidates.append(ScoredFit(fit, float(np.nan_to_num(error, nan=np.inf)), seconds))
    return min(candidates, key=lambda scored: scored.error)


def with_scaling(setting: FitMethod) -> FitMethod:
    """Wrap a setting so that it sees inputs from -1 to 1 and an output of unit variance."""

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
    """Return the names x0, x1, ... of `count` inputs."""
    return [f"x{axis}" for axis in range(count)]


def link_inputs(block: Any, own: Sequence[Any], inputs: Sequence[Any]) -> None:
    """Constrain a tool's `own` input variables to equal the `inputs`, and start them there."""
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
