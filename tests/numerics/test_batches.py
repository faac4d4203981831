import casadi as ca
import numpy as np
import pytest
from scipy import sparse

from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.linalg.batched_lu import LUPlan


@pytest.mark.parametrize("count", [1, 75, 400])
def test_batches_equal_casadis_own_evaluation(count):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    a, b = x[0], x[1]
    unary = [ca.exp, ca.log, ca.expm1, ca.log1p, ca.sin, ca.cos, ca.tan, ca.atan, ca.sinh, ca.cosh]
    unary += [ca.tanh, ca.fabs, ca.sign, ca.sqrt, ca.erf]
    binary = [
        a + b,
        a - p,
        a * b,
        a / b,
        -a,
        a * a,
        1 / b,
        a**b,
        b**2.7,
        2 * a,
        a < b,
        a <= p,
        3,
        a,
    ]
    y = ca.vertcat(*(f(a * b - 0.2) for f in unary), *binary, ca.fmin(a, b), ca.fmax(a, p))
    f = ca.Function("f", [x, p], [y, ca.jacobian(y[:5], x)])
    points = np.random.default_rng(0).uniform(0.1, 2, (count, 3))
    values, jacobians = evaluate(f, points[:, :2], points[:, 2:])
    for k in range(0, count, 7):
        expected = f(points[k, :2], points[k, 2])
        np.testing.assert_allclose(values[k], expected[0].full().ravel(), rtol=1e-12)
        np.testing.assert_allclose(jacobians[k], expected[1].nonzeros(), rtol=1e-12)


@pytest.mark.parametrize("count", [3, 150])
@pytest.mark.parametrize("seed", range(5))
def test_batched_elimination_equals_dense_solves(seed, count):
    r, size = np.random.default_rng(seed), 40
    dense = r.normal(size=(size, size)) * (r.random((size, size)) < 0.1) + r.permutation(
        np.eye(size)
    )
    dense[0] = 1.0
    reference = sparse.csc_array(dense)
    plan = LUPlan(reference, 10 ** r.uniform(-1, 1, size), 10 ** r.uniform(-1, 1, size))
    nonzeros = reference.data * r.uniform(0.5, 1.5, (count, reference.nnz))
    nonzeros[1, plan.order[0]] = 1e-14  # the first pivot
    nonzeros[2] = np.nan
    rhs = r.normal(size=(count, 1 + seed % 2, size))
    transposed = seed % 4 > 1
    solved = plan.factor(nonzeros).solve(rhs, transposed=transposed)
    assert np.isnan(solved[2]).all()
    for k in {*range(count)} - {2}:
        matrix = sparse.csc_array((nonzeros[k], reference.indices, reference.indptr)).toarray()
        if np.linalg.cond(matrix) < 1e8:
            expected = np.linalg.solve(matrix.T if transposed else matrix, rhs[k].T).T
            np.testing.assert_allclose(solved[k], expected, atol=1e-6 * np.abs(expected).max())
