import numpy as np
import pytest

from surrogate import rto

TRUE = (((), (0,), (0, 1)), ((), (1,)))


def response(steps=60):
    y = [np.array([0.1, 2.0])]
    for _ in range(steps - 1):
        a, b = y[-1]
        y.append(np.array([0.3 + 0.9 * a - 0.2 * a * b, 0.1 + 0.8 * b]))
    return np.array(y)  # it settles at (1.5, 0.5)


def test_the_true_structure_is_selected_and_gives_the_steady_state():
    candidates = rto.polynomial_structure(["a", "b"], 2)
    assert rto.select_forward(response(), candidates) == TRUE
    assert rto.identify(response(8), TRUE).steady_state(response(8)[-1]) == pytest.approx(
        [1.5, 0.5]
    )
    noisy = response() + np.random.default_rng(0).normal(0, 1e-4, (60, 2))
    offered = (((), (0,), (0, 0), (0, 1)), ((), (1,), (1, 1)))
    assert rto.select_by_bootstrap(noisy, offered) == TRUE


def test_instrumental_variables_remove_the_bias_that_ridge_adds_to():
    clean, lag = 1 - 0.95 ** np.arange(80.0)[:, None], (((), (0,)),)
    noisy = clean + np.random.default_rng(0).normal(0, 0.03, (100, 80, 1))
    plain, fixed, ridge = (
        np.mean([rto.identify(y, lag, **options).coefficients[0, 1] for y in noisy])
        for options in ({}, {"method": "instrumental-variables"}, {"ridge": 0.1})
    )
    assert ridge < plain < 0.94
    assert fixed == pytest.approx(0.95, abs=0.003)


def test_the_window_waits_for_a_stable_and_consistent_prediction():
    def first(samples, **options):
        structures = {"linear": rto.polynomial_structure(["a", "b"]), "true": TRUE}
        window = rto.MovingWindow(["a", "b"], structures, length=6, **options)
        result = ((k, window.add({"a": a, "b": b})) for k, (a, b) in enumerate(samples, 1))
        return next(((k, steady, window.predictor) for k, steady in result if steady), None)

    assert first(response()) == (7, pytest.approx({"a": 1.5, "b": 0.5}), "true")
    assert first(response(), consistent=lambda inputs, steady: False) is None
    assert first(np.array([1.1, 1.2]) ** np.arange(20)[:, None]) is None
