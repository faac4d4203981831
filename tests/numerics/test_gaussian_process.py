import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from surrogate import InputError
from surrogate.numerics.gaussian_process.marginal_likelihood import Likelihood
from surrogate.numerics.gaussian_process.regression import Hyperparameters, fit_gaussian_process

KERNELS = ["matern32", "matern52", "matern92", "squared_exponential"]
FIXED = Hyperparameters(np.array([0.4, 0.9]), amplitude=1.5, noise=0.1)


def wave(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2


def sample(count, axes=2, noise=0.0, seed=0):
    random = np.random.default_rng(seed)
    x = random.random((count, axes))
    return x, wave(x) + noise * random.normal(size=count)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_posterior_is_scikit_learns(kernel):
    x, y = sample(20, noise=0.1)
    noise = np.linspace(0.05, 0.2, 20)
    ours = fit_gaussian_process(x, y, kernel=kernel, noise=noise, start=FIXED, optimize=False)
    shape = RBF(FIXED.lengths)
    if kernel != "squared_exponential":
        shape = Matern(FIXED.lengths, nu=int(kernel[-2]) / 2)
    # A constant of huge variance stands in for the unknown mean.
    peer = GaussianProcessRegressor(
        1.5**2 * shape + ConstantKernel(1e6), alpha=noise**2, optimizer=None
    )
    z = sample(7, seed=1)[0]
    mean, covariance = peer.fit(x, y).predict(z, return_cov=True)
    np.testing.assert_allclose(ours.mean(z), mean, atol=1e-5)
    np.testing.assert_allclose(ours.covariance(z), covariance, atol=1e-5)
    np.testing.assert_allclose(ours.variance(z), covariance.diagonal(), atol=1e-5)


@pytest.mark.parametrize("kernel", KERNELS)
def test_derivatives_match_differences_also_on_a_point(kernel):
    x, y = sample(20)
    process = fit_gaussian_process(x, y, kernel=kernel, trend=2, start=FIXED, optimize=False)
    z, step = np.array([[0.3, 0.6], x[0]]), 1e-5
    for axis, shift in enumerate(step * np.eye(2)):
        first = (process.mean(z + shift) - process.mean(z - shift)) / (2 * step)
        second = (process.gradient(z + shift) - process.gradient(z - shift)) / (2 * step)
        np.testing.assert_allclose(process.gradient(z)[:, axis], first, atol=1e-6)
        np.testing.assert_allclose(process.hessian(z)[:, axis], second, atol=5e-3)


@pytest.mark.parametrize("noise", [None, np.full(15, 0.01)])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihoods_gradient(kernel, noise):
    x, y = sample(15, noise=0.1)
    likelihood = Likelihood(kernel, x, y, np.c_[np.ones(15), x], noise)
    at = np.log([0.3, 0.8, 0.2])
    expected = approx_fprime(at, lambda parameters: likelihood.cost(parameters)[0], 1e-7)
    np.testing.assert_allclose(likelihood.cost(at)[1], expected, atol=1e-4)


def test_withheld_errors_equal_those_of_refitting():
    x, y = sample(14, noise=0.1)
    options = {"trend": 1, "noise": 0.1, "start": FIXED, "optimize": False}
    process = fit_gaussian_process(x, y, **options)
    errors, variances = process.leave_one_out()
    without = fit_gaussian_process(x[1:], y[1:], **options)
    assert errors[0] == pytest.approx(without.mean(x[0])[0] - y[0])
    assert variances[0] == pytest.approx(without.variance(x[0])[0] + 0.1**2)


def test_noise_and_an_idle_input_are_found_in_any_units():
    x, y = sample(120, axes=3, noise=0.05)
    units = np.array([1e-6, 1e4, 1.0])
    fitted = fit_gaussian_process(x * units, 1e9 * y + 1e12).hyperparameters
    assert fitted.noise == pytest.approx(0.05e9, rel=0.2)
    lengths = fitted.lengths / units
    assert lengths[2] > 10 * lengths[0]


def test_exact_values_are_interpolated_and_a_warm_start_agrees():
    x, y = sample(60)
    z = sample(200, seed=1)[0]
    earlier = fit_gaussian_process(x[:50], y[:50], kernel="squared_exponential")
    for start in (None, earlier.hyperparameters):
        process = fit_gaussian_process(x, y, kernel="squared_exponential", start=start)
        assert np.std(process.mean(z) - wave(z)) < 1e-4


def test_a_handful_of_points_gives_intervals_that_mostly_cover():
    z = sample(100, seed=99)[0]
    covered = []
    for seed in range(12):
        process = fit_gaussian_process(*sample(7, noise=0.02, seed=seed))
        covered.append(np.abs(process.mean(z) - wave(z)) < 3 * np.sqrt(process.variance(z)))
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize("noise", [None, 0.0, 0.1])
@pytest.mark.parametrize("count", [1, 2, 6])
def test_constant_values_and_repeated_points(count, noise):
    process = fit_gaussian_process(np.ones((count, 2)), np.full(count, 3.0), trend=2, noise=noise)
    assert process.mean(np.zeros(2)) == pytest.approx(3.0)
    assert np.isfinite(process.variance(np.zeros(2))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "matern"}, "Did you mean"),
        ({"trend": 3}, "0, 1 or 2"),
        ({"noise": [1.0, 2.0]}, "for all points or for each"),
        ({"optimize": False}, "as `start`"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        fit_gaussian_process(*sample(5), **options)
