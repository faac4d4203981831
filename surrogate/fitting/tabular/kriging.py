"""Kernel fits to one output: Gaussian processes of several degrees of smoothness.

Matérn 5/2 is the usual choice and comes first. The others start from its hyperparameters: a rougher
one for kinks, smoother ones for analytic responses, and ones whose axes are stretched.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.fitting.regression.kernel_sum import KernelSum
from surrogate.fitting.regression.mixture import Part
from surrogate.fitting.tabular.candidates import CandidateFit, RegressionTask, run_trial
from surrogate.numerics.gaussian_process.input_warping import LEAST_RATE, WarpedLikelihood, warp_all
from surrogate.numerics.gaussian_process.kernels import Kernel, correlations
from surrogate.numerics.gaussian_process.marginal_likelihood import CholeskyFactors, Likelihood

# The cost grows with the cube of the points, so each step takes only as many as it needs.
_SEARCH_POINTS = 120  # for the search from several starts
_TUNING_POINTS = 400
MOST_CENTRES = 1500
_QUICK_CENTRES = 300
_FEW_PER_AXIS = 8  # points, up to which each fold tunes its own hyperparameters
_BENEFIT_OF_DOUBT = 0.85  # times the score of the usual kernel
_SURELY_SMOOTH = 2.0  # if a smoother kernel gains this factor, no rougher one is tried

_PRIOR_WEIGHT = 0.3  # a table has points enough to overrule most of the priors
# Weights cancel, and their round-off is noise that a solver would see. This keeps it near 1e-9.
_LARGEST_WEIGHTS = 1e7  # of the values' range
_NUGGET_STEP = 10.0

# A smoother kernel explains the same values with shorter lengths. These are logarithms.
_LENGTH_SHIFTS: dict[Kernel, float] = {
    "matern32": 0.5,
    "matern52": 0.0,
    "matern92": -0.6,
    "squared_exponential": -1.2,
}


@dataclass(frozen=True, eq=False)
class _Process:
    """`parameters` are those of a `Likelihood`. With `rates` the axes are stretched first."""

    kernel: Kernel
    parameters: Array
    rates: Array | None = None

    def factors(self, t: Array) -> tuple[Array, CholeskyFactors]:
        u = t if self.rates is None else warp_all(t, self.rates)
        near = correlations(self.kernel, u, u, np.exp(self.parameters[:-1]))
        return u, CholeskyFactors.of(near, np.exp(self.parameters[-1]), np.ones((len(t), 1)))

    def fit(self, t: Array, y: Array) -> Part:
        centres, factors = self.factors(t)
        (constant,), weights, _ = factors.solve(y - y[0])
        lengths = np.exp(self.parameters[:-1])
        function = KernelSum(self.kernel, centres, lengths, weights, float(constant + y[0]))
        return Part(function, warps=() if self.rates is None else (self.rates,))

    def left_out_error(self, t: Array, y: Array) -> float:
        _, factors = self.factors(t)
        return float(np.linalg.norm(factors.solve(y - y[0])[1] / factors.precision.diagonal()))

    def largest_weights(self, t: Array, y: Array) -> float:
        return float(np.linalg.norm(self.factors(t)[1].solve(y - y[0])[1]) / (np.ptp(y) or 1.0))


def quick_trial(task: RegressionTask) -> CandidateFit | None:
    """A cheap one, by which scales are compared."""
    return _trial(task, _searched(task), _QUICK_CENTRES)


def kernel_trials(task: RegressionTask) -> Iterator[CandidateFit]:
    points = task.order[:_TUNING_POINTS]
    t, y = task.t[points], task.y[points]
    processes = list(_variants(task, t, y))
    if len(task.t) > _TUNING_POINTS:  # a trial of each would cost more than the blend gains
        processes = [min(processes, key=lambda process: process.left_out_error(t, y))]
    centres = task.order[:MOST_CENTRES]
    for process in processes:
        while process.largest_weights(task.t[centres], task.y[centres]) > _LARGEST_WEIGHTS:
            least = float(np.exp(process.parameters[-1])) * _NUGGET_STEP
            process = _tuned(process, t, y, least_share=least)
        is_usual = len(processes) > 1 and process.kernel == "matern52"
        if trial := _trial(task, process, MOST_CENTRES, is_usual=is_usual):
            yield trial


def _trial(
    task: RegressionTask, process: _Process, centres: int, *, is_usual: bool = False
) -> CandidateFit | None:
    count, axes = task.t.shape
    # With few points for each hyperparameter, those would give the withheld values away.
    retunes = count <= min(_FEW_PER_AXIS * (axes + 1), _SEARCH_POINTS)

    def fit(points: Array) -> Part:
        t, y = task.t[points[:centres]], task.y[points[:centres]]
        own = _tuned(process, t, y) if retunes and len(points) < count else process
        return own.fit(t, y)

    trial = run_trial(task, "kernel", fit)
    if trial is None:
        return None
    if process.rates is None:
        return replace(trial, score=trial.score * _BENEFIT_OF_DOUBT) if is_usual else trial
    # The rates were first found with the withheld points, which flatters the score.
    return replace(trial, score=trial.score * (1 + axes / count))


def _variants(task: RegressionTask, t: Array, y: Array) -> Iterator[_Process]:
    usual = _searched(task)
    if len(t) > _SEARCH_POINTS:
        usual = _tuned(usual, t, y)
    yield usual
    stretched = _tuned(replace(usual, rates=np.zeros(t.shape[1])), t, y)
    yield stretched
    smoother = _tuned(_as_kernel(stretched, "matern92"), t, y)
    yield smoother
    gain = stretched.left_out_error(t, y) / (smoother.left_out_error(t, y) or 1.0)
    if gain > 1:
        yield _tuned(_as_kernel(replace(usual, rates=None), "squared_exponential"), t, y, cold=True)
    if gain < _SURELY_SMOOTH:
        yield _tuned(_as_kernel(usual, "matern32"), t, y)


def _as_kernel(process: _Process, kernel: Kernel) -> _Process:
    parameters = process.parameters.copy()
    parameters[:-1] += _LENGTH_SHIFTS[kernel] - _LENGTH_SHIFTS[process.kernel]
    return _Process(kernel, parameters, process.rates)


def _standard(y: Array) -> Array:
    return np.asarray((y - y.mean()) / (y.std() or 1.0))


def _searched(task: RegressionTask) -> _Process:
    points = task.order[:_SEARCH_POINTS]
    y, trend = _standard(task.y[points]), np.ones((len(points), 1))
    likelihood = Likelihood("matern52", task.t[points], y, trend, None, _PRIOR_WEIGHT)
    return _Process("matern52", likelihood.maximize(likelihood.cold_starts())[0])


def _tuned(
    process: _Process, t: Array, y: Array, *, least_share: float = 0.0, cold: bool = False
) -> _Process:
    """With the most likely hyperparameters near its own, or if `cold` near the usual ones too."""
    given = process.kernel, t, _standard(y), np.ones((len(t), 1)), None, _PRIOR_WEIGHT, least_share
    if process.rates is None:
        likelihood = Likelihood(*given)
        starts = [process.parameters, *(likelihood.cold_starts()[1:2] if cold else ())]
        return replace(process, parameters=likelihood.maximize(starts)[0])
    found, _ = WarpedLikelihood(*given).maximize([np.r_[process.parameters, process.rates]])
    parameters, rates = np.split(found, [len(process.parameters)])
    return _Process(process.kernel, parameters, np.where(np.abs(rates) < LEAST_RATE, 0.0, rates))
