"""Kriging (Gaussian process regression) of one output, with several kernels and input warping.

Matérn 5/2 is the default and is fitted first. The others start from its hyperparameters: a rougher
kernel for kinks, smoother kernels for analytic responses, and kernels on warped axes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.fitting.regression.kernel_sum import KernelSum
from surrogate.fitting.regression.mixture import Part
from surrogate.fitting.tabular.candidates import CandidateFit, RegressionTask, cross_validate
from surrogate.numerics.gaussian_process.input_warping import MIN_RATE, WarpedLikelihood, warp_all
from surrogate.numerics.gaussian_process.kernels import Kernel, correlations
from surrogate.numerics.gaussian_process.marginal_likelihood import CholeskyFactors, Likelihood

# The cost grows with the cube of the points, so each step takes only as many as it needs.
_SEARCH_POINTS = 120  # for the search from several starts
_TUNING_POINTS = 400
MAX_CENTRES = 1500
_QUICK_CENTRES = 300
_FEW_PER_AXIS = 8  # points, up to which each fold tunes its own hyperparameters
_DEFAULT_KERNEL_PREFERENCE = 0.85  # times the score of the default kernel
# If a smoother kernel reduces the error by this factor, no rougher one is tried.
_SURELY_SMOOTH = 2.0

_PRIOR_WEIGHT = 0.3  # a table has points enough to overrule most of the priors
# Weights cancel, and their round-off is noise that a solver would see. This keeps it near 1e-9.
_MAX_WEIGHT_NORM = 1e7  # of the values' range
_NUGGET_STEP = 10.0

# A smoother kernel explains the same values with shorter lengths. These are logarithms.
_LENGTH_SHIFTS: dict[Kernel, float] = {
    "matern32": 0.5,
    "matern52": 0.0,
    "matern92": -0.6,
    "squared_exponential": -1.2,
}


@dataclass(frozen=True, eq=False)
class _KrigingParameters:
    """A kernel, the `parameters` of its `Likelihood`, and the `rates` of any input warping."""

    kernel: Kernel
    parameters: Array
    rates: Array | None = None

    def factors(self, t: Array) -> tuple[Array, CholeskyFactors]:
        """Return the warped points, and the factorization of their correlation matrix."""
        u = t if self.rates is None else warp_all(t, self.rates)
        K = correlations(self.kernel, u, u, np.exp(self.parameters[:-1]))
        return u, CholeskyFactors.of(K, np.exp(self.parameters[-1]), np.ones((len(t), 1)))

    def fit(self, t: Array, y: Array) -> Part:
        """Return the posterior mean, with a constant trend (ordinary kriging)."""
        centres, factors = self.factors(t)
        (constant,), weights, _ = factors.solve(y - y[0])
        lengths = np.exp(self.parameters[:-1])
        function = KernelSum(self.kernel, centres, lengths, weights, float(constant + y[0]))
        return Part(function, warps=() if self.rates is None else (self.rates,))

    def left_out_error(self, t: Array, y: Array) -> float:
        """Return the norm of the leave-one-out errors."""
        _, factors = self.factors(t)
        return float(np.linalg.norm(factors.solve(y - y[0])[1] / factors.precision.diagonal()))

    def relative_weight_norm(self, t: Array, y: Array) -> float:
        """Return the norm of the kernel weights, divided by the range of `y`."""
        return float(np.linalg.norm(self.factors(t)[1].solve(y - y[0])[1]) / (np.ptp(y) or 1.0))


def quick_candidate(task: RegressionTask) -> CandidateFit | None:
    """Cross-validate a cheap kriging model, by which logarithmic transforms are compared."""
    return _candidate(task, _multistart_estimate(task), _QUICK_CENTRES)


def kernel_candidates(task: RegressionTask) -> Iterator[CandidateFit]:
    """Yield cross-validated kriging models, with nuggets large enough to bound their weights."""
    points = task.order[:_TUNING_POINTS]
    t, y = task.t[points], task.y[points]
    models = list(_variants(task, t, y))
    if len(task.t) > _TUNING_POINTS:  # validating each would cost more than averaging them improves
        models = [min(models, key=lambda model: model.left_out_error(t, y))]
    centres = task.order[:MAX_CENTRES]
    for model in models:
        while model.relative_weight_norm(task.t[centres], task.y[centres]) > _MAX_WEIGHT_NORM:
            nugget = float(np.exp(model.parameters[-1])) * _NUGGET_STEP
            model = _maximize_likelihood(model, t, y, min_nugget=nugget)
        is_default = len(models) > 1 and model.kernel == "matern52"
        if candidate := _candidate(task, model, MAX_CENTRES, is_default=is_default):
            yield candidate


def _candidate(
    task: RegressionTask, model: _KrigingParameters, centres: int, *, is_default: bool = False
) -> CandidateFit | None:
    count, axes = task.t.shape
    # With few points for each hyperparameter, those would give the withheld values away.
    retunes = count <= min(_FEW_PER_AXIS * (axes + 1), _SEARCH_POINTS)

    def fit(points: Array) -> Part:
        t, y = task.t[points[:centres]], task.y[points[:centres]]
        own = _maximize_likelihood(model, t, y) if retunes and len(points) < count else model
        return own.fit(t, y)

    candidate = cross_validate(task, "kernel", fit)
    if candidate is None:
        return None
    if model.rates is None:
        return (
            replace(candidate, score=candidate.score * _DEFAULT_KERNEL_PREFERENCE)
            if is_default
            else candidate
        )
    # The rates were first found with the withheld points, which biases the score downwards.
    return replace(candidate, score=candidate.score * (1 + axes / count))


def _variants(task: RegressionTask, t: Array, y: Array) -> Iterator[_KrigingParameters]:
    default = _multistart_estimate(task)
    if len(t) > _SEARCH_POINTS:
        default = _maximize_likelihood(default, t, y)
    yield default
    warped = _maximize_likelihood(replace(default, rates=np.zeros(t.shape[1])), t, y)
    yield warped
    smoother = _maximize_likelihood(_with_kernel(warped, "matern92"), t, y)
    yield smoother
    error_ratio = warped.left_out_error(t, y) / (smoother.left_out_error(t, y) or 1.0)
    if error_ratio > 1:
        yield _maximize_likelihood(
            _with_kernel(replace(default, rates=None), "squared_exponential"), t, y, cold=True
        )
    if error_ratio < _SURELY_SMOOTH:
        yield _maximize_likelihood(_with_kernel(default, "matern32"), t, y)


def _with_kernel(model: _KrigingParameters, kernel: Kernel) -> _KrigingParameters:
    parameters = model.parameters.copy()
    parameters[:-1] += _LENGTH_SHIFTS[kernel] - _LENGTH_SHIFTS[model.kernel]
    return _KrigingParameters(kernel, parameters, model.rates)


def _standardize(y: Array) -> Array:
    return np.asarray((y - y.mean()) / (y.std() or 1.0))


def _multistart_estimate(task: RegressionTask) -> _KrigingParameters:
    points = task.order[:_SEARCH_POINTS]
    y, trend = _standardize(task.y[points]), np.ones((len(points), 1))
    likelihood = Likelihood("matern52", task.t[points], y, trend, None, _PRIOR_WEIGHT)
    return _KrigingParameters("matern52", likelihood.maximize(likelihood.cold_starts())[0])


def _maximize_likelihood(
    model: _KrigingParameters, t: Array, y: Array, *, min_nugget: float = 0.0, cold: bool = False
) -> _KrigingParameters:
    """Maximize the likelihood from the model's parameters, and if `cold` from default ones too."""
    given = model.kernel, t, _standardize(y), np.ones((len(t), 1)), None, _PRIOR_WEIGHT, min_nugget
    if model.rates is None:
        likelihood = Likelihood(*given)
        starts = [model.parameters, *(likelihood.cold_starts()[1:2] if cold else ())]
        return replace(model, parameters=likelihood.maximize(starts)[0])
    estimate, _ = WarpedLikelihood(*given).maximize([np.r_[model.parameters, model.rates]])
    parameters, rates = np.split(estimate, [len(model.parameters)])
    return _KrigingParameters(
        model.kernel, parameters, np.where(np.abs(rates) < MIN_RATE, 0.0, rates)
    )
