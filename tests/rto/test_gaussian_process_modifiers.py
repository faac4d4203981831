import numpy as np
import pytest

from pipelines.reproductions.rto_williams_otto import (
    DEFAULT_METHOD,
    FEASIBLE_START,
    WilliamsOttoBenchmark,
)
from surrogate.numerics.gaussian_process.regression import Hyperparameters, fit_gaussian_process
from surrogate.rto.gaussian_process.hessian_mismatch import VagueQuadraticPrior, rescale_model_cost
from surrogate.rto.gaussian_process.hyperparameters import (
    KERNEL,
    HyperparameterPosterior,
    KernelSpectra,
)


def readings(seed, noise, count=30):
    random = np.random.default_rng(seed)
    x = random.uniform(0, 0.5, (count, 2))
    return x, np.sin(x[:, 0]) + x[:, 1] ** 2 + random.normal(0, noise, count)


@pytest.mark.parametrize("noise", [1e-4, 3e-3, 0.05])
def test_the_noise_is_estimated_or_taken_as_given(noise):
    x, y = readings(0, noise)
    assert HyperparameterPosterior(
        KernelSpectra(x), y, None
    ).hyperparameters().noise == pytest.approx(noise, rel=0.4)
    assert HyperparameterPosterior(
        KernelSpectra(x), y, 0.01
    ).hyperparameters().noise == pytest.approx(0.01)


@pytest.mark.parametrize("given", [None, 0.002])
def test_a_jump_is_found_where_it_is_and_not_where_there_is_none(given):
    for seed in range(10):
        x, y = readings(seed, 0.002)
        assert HyperparameterPosterior(KernelSpectra(x), y, given).change_point().log_odds < 4
        jump = HyperparameterPosterior(
            KernelSpectra(x), y + 0.03 * (np.arange(30) >= 18), given
        ).change_point()
        assert (jump.first, jump.log_odds > 7) == (18, True)


def test_the_vague_quadratic_prior_equals_a_process_with_that_term_in_its_kernel():
    x, y = readings(1, 0.01, count=5)
    fixed = Hyperparameters(np.array([0.6, 0.6]), 0.5, 0.01)
    process = fit_gaussian_process(x, y, kernel=KERNEL, start=fixed, optimize=False)
    ends = np.array([[0.7, 0.1], x[0]])
    shift, added_variance = VagueQuadraticPrior(process, x[0])(ends[:1])

    points = np.vstack([x, ends])
    a, b = (points - x[0]).T
    terms = 20 * np.c_[a, b, a * a, a * b, b * b]
    squares = np.sum((points[:, None] - points) ** 2, axis=2)
    K = 0.25 * np.exp(-squares / 0.72) + terms @ terms.T + 1e5
    difference = np.array([1, -1])
    across = K[:5, 5:] @ difference
    weights = np.linalg.solve(K[:5, :5] + 1e-4 * np.eye(5), across)
    variance = difference @ K[5:, 5:] @ difference - weights @ across
    assert process.mean(ends) @ difference + shift[0] == pytest.approx(weights @ y, rel=1e-3)
    own = difference @ process.covariance(ends) @ difference
    assert own + added_variance[0] == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize(("true", "weight"), [(0.01, 0.01), (1.5, 1), (50, 50), (-1, 0)])
def test_the_model_is_rescaled_only_if_it_is_far_off(true, weight):
    x, _ = readings(0, 0, count=8)
    modelled = np.sum(x**2, axis=1)
    assert rescale_model_cost(x, modelled, true * modelled + x[:, 0], 1.0)[0] == pytest.approx(
        weight
    )


@pytest.mark.parametrize("seed", [100, 101])
def test_the_default_is_quick_and_safe_on_the_noisy_benchmark(seed):
    trial = WilliamsOttoBenchmark().run_method(DEFAULT_METHOD, seed, FEASIBLE_START)
    assert trial.arrival <= 15
    assert trial.gap < 2
    assert trial.violation < 10
