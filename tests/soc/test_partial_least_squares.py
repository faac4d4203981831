import numpy as np
import pytest

from surrogate.soc.partial_least_squares import pls_coefficients


def problem(seed, rank, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40, rank)) @ rng.normal(size=(rank, 6)) + rng.normal(size=6)
    return X, X @ rng.normal(size=6) + rng.normal(3, noise, 40)


@pytest.mark.parametrize("rank", [3, 6])
@pytest.mark.parametrize("seed", range(5))
def test_k_components_give_least_squares_on_the_krylov_space_of_order_k(seed, rank):
    X, y = problem(seed, rank)
    coefficients = pls_coefficients(X, y, 3)
    X, y = X - X.mean(axis=0), y - y.mean()
    krylov = np.array([np.linalg.matrix_power(X.T @ X, k) @ X.T @ y for k in range(3)]).T
    for k in range(3):
        basis = np.linalg.qr(krylov[:, : k + 1])[0]
        expected = basis @ np.linalg.lstsq(X @ basis, y, rcond=None)[0]
        np.testing.assert_allclose(coefficients[:, k], expected, atol=1e-8)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("rank", [1, 3, 6])
def test_components_beyond_the_rank_give_the_minimum_norm_solution(rank, noise):
    X, y = problem(0, rank, noise)
    expected = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-9)[0]
    for coefficients in pls_coefficients(X, y, 8).T[rank - 1 :]:
        np.testing.assert_allclose(coefficients, expected, atol=1e-8)


def test_a_constant_response_has_zero_coefficients():
    X, _ = problem(0, 6)
    assert not pls_coefficients(X, np.full(len(X), 2.0), 4).any()
