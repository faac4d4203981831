"""The convexification of the SQP's subproblems, against their solutions on the active set."""

import numpy as np
import pytest

from surrogate.numerics.nlp.batched_qp import BatchedQP, convexify, solve_qps


def programs(seed, curvature):
    """w0 >= 0 is active, with negative curvature across it and this `curvature` along it."""
    random = np.random.default_rng(seed)
    hessian = np.tile(np.diag([-1.0, curvature, 1.0]), (20, 1, 1))
    hessian[:, 0, 2] = hessian[:, 2, 0] = random.uniform(-1, 1, 20)
    gradient = np.c_[np.full(20, 5.0), random.uniform(-1, 1, (20, 2))]
    normals, lower = np.tile([[1.0, 0, 0]], (20, 1, 1)), np.zeros((20, 1))
    return BatchedQP(hessian, gradient, normals, lower, lower + np.inf), np.full((20, 1), -1)


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_on_the_active_set_is_kept_with_its_multiplier(seed):
    qps, sides = programs(seed, 2.0)
    convex, is_minimum = convexify(qps, sides)
    found, w = solve_qps(convex, sides), -qps.gradient * [0, 0.5, 1]
    assert is_minimum.all() and found.ok.all()
    np.testing.assert_allclose(found.w, w, atol=1e-9)
    np.testing.assert_allclose(-found.multipliers[:, 0], 5 + qps.hessian[:, 0, 2] * w[:, 2])


@pytest.mark.parametrize("seed", range(3))
def test_negative_curvature_along_the_active_set_gives_descent_and_no_huge_penalty(seed):
    qps, sides = programs(seed, -0.5)
    convex, is_minimum = convexify(qps, sides)
    found = solve_qps(convex, sides)
    assert not is_minimum.any() and found.ok.all() and np.abs(convex.hessian).max() < 100
    np.testing.assert_allclose(found.w[:, 1], -qps.gradient[:, 1] / 0.5, rtol=1e-6)
