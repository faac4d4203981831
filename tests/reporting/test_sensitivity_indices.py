import numpy as np
import pytest
from scipy.stats import qmc

from surrogate.reporting.sensitivity_indices import first_order_indices, largest_rank_correlation


def ishigami(x):
    return np.sin(x[:, :1]) * (1 + 0.1 * x[:, 2:] ** 4) + 7 * np.sin(x[:, 1:2]) ** 2


_PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
ISHIGAMI = _PARTS / (_PARTS.sum() + 0.01 * np.pi**8 * (1 / 18 - 1 / 50))


def test_the_indices_of_ishigamis_function_from_sobol_points():
    x = np.pi * (2 * qmc.Sobol(3, seed=0).random(1024) - 1)
    found = first_order_indices(x, ishigami(x), is_grid=False)
    assert found.values[0] == pytest.approx(ISHIGAMI, abs=0.015)


@pytest.mark.parametrize("count", [30, 100, 1000])
def test_small_samples_have_honest_margins(count):
    samples = np.random.default_rng(0).uniform(-np.pi, np.pi, (200, count, 3))
    found = [first_order_indices(x, ishigami(x), is_grid=False) for x in samples]
    errors = np.array([own.values[0] - ISHIGAMI for own in found])
    margins = np.array([own.margins[0] for own in found])
    assert (np.abs(errors.mean(axis=0)) < margins.mean(axis=0) / 2).all()
    shown = margins.max(axis=1, keepdims=True)  # the page gives one margin for each result
    assert (np.abs(errors) <= shown).mean(axis=0).min() > 0.9
    assert (margins.mean(axis=0) < 3 * errors.std(axis=0))[:2].all()


def test_a_grid_gives_the_variance_of_its_level_means():
    x = np.stack(np.meshgrid([0, 1, 5], [1, 2, 3, 4], [7], indexing="ij"), -1).reshape(-1, 3)
    y = np.exp(x[:, 0] / 3) * x[:, 1]
    found = first_order_indices(x, y[:, None], is_grid=True)
    naive = [y.reshape(3, 4).mean(axis=axis).var() / y.var() for axis in (1, 0)]
    assert found.values[0] == pytest.approx([*naive, 0]) and np.isnan(found.margins).all()


def test_ties_in_sorted_rows_do_not_borrow_anothers_effect():
    random = np.random.default_rng(0)
    x = np.column_stack([random.integers(0, 2, 2000), np.sort(random.random(2000))])
    found = first_order_indices(x, 1e9 + x[:, 1:], is_grid=False)
    assert found.values[0] == pytest.approx([0, 1], abs=0.01)


def test_rank_correlation_ignores_constants():
    t = np.arange(10.0)
    assert largest_rank_correlation(np.column_stack([t, 0 * t, -(t**3)])) == pytest.approx(1)
    assert largest_rank_correlation(np.column_stack([t, 0 * t])) == 0
