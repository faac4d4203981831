import itertools

import casadi as ca
import numpy as np
import pytest

from surrogate.numerics.nlp.batched_qp import BatchedQP, solve_qps
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.parametric_sqp import ParametricSQP, as_kkt_points
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance


def by_brute_force(hessian, gradient, normals, lower, upper):
    """The best feasible point among those with any active set."""
    best = (np.inf, None)
    for sides in map(np.array, itertools.product((-1, 0, 1), repeat=len(normals))):
        active, targets = normals[sides != 0], np.where(sides > 0, upper, lower)[sides != 0]
        if len(active) <= len(gradient):
            system = np.block([[hessian, active.T], [active, np.zeros((len(active),) * 2)]])
            w = np.linalg.solve(system, np.r_[-gradient, targets])[: len(gradient)]
            cost = w @ hessian @ w / 2 + gradient @ w
            if (np.clip(normals @ w, lower, upper) == pytest.approx(normals @ w)) and cost < best[
                0
            ]:
                best = cost, w
    return best[1]


def test_small_qps_match_brute_force_from_any_guess():
    random, count = np.random.default_rng(0), 60
    roots, lower = random.normal(size=(count, 2, 2)), random.normal(size=(count, 4)) - 0.7
    qps = BatchedQP(
        hessian=roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(2),
        gradient=3 * random.normal(size=(count, 2)),
        normals=random.normal(size=(count, 4, 2)),
        lower=lower,
        upper=lower + 1.5,
    )
    guesses = random.integers(-1, 2, (count, 4)) * [1, 1, 0, 0]
    result = solve_qps(qps, guesses)
    assert 10 < result.ok.sum() < count
    for k in range(count):
        w = by_brute_force(*(part[k] for part in vars(qps).values()))
        assert result.ok[k] == (w is not None)
        assert w is None or result.w[k] == pytest.approx(w, abs=1e-7)


def solve_by_sqp(f, g, x, p, x_range, g_range, start, parameters, scale=1.0):
    functions, scales = NLPFunctions(x, f, g, p=p), np.full(x.numel(), scale)
    instance = NLPInstance(
        *(tuple(map(np.array, ends)) for ends in (x_range, g_range)), parameters[0]
    )
    known = ScaledIpopt(functions, start, np.ones(len(start)), parameters[0]).solve(
        start, instance.x_range, instance.g_range
    )
    starts = as_kkt_points(known, instance.g_range)[np.zeros(len(parameters), dtype=int)]
    sqp = ParametricSQP(functions, instance, known.x, scales)
    return sqp.solve(starts, parameters, instance.x_range, instance.g_range)


@pytest.mark.parametrize(("unit", "scale"), [(1, 1), (1e-6, 1), (1e6, 1), (1, 1e9)])
def test_the_active_set_changes_whatever_the_units(unit, scale):
    """max log(1 + y) - p u with y = 2 u and u within 0.1..1, so u = 1 / p - 1 / 2."""
    x, p, prices = ca.SX.sym("x", 2), ca.SX.sym("p"), np.linspace(0.5, 2, 200)
    u, y = x[0], x[1] / unit
    result = solve_by_sqp(
        p * u - ca.log(1 + y), y - 2 * u, x, p, ([0.1, -np.inf], [1, np.inf]), ([0.0], [0.0]),
        np.array([0.5, unit]), np.r_[1, prices][:, None], scale,
    )[1:]  # fmt: skip
    u = np.clip(1 / prices - 0.5, 0.1, 1)
    assert result.ok.all() and result.x[:, 0] == pytest.approx(u, abs=1e-7)
    assert result.multipliers[:, 0] == pytest.approx(2 / (1 + 2 * u) - prices, abs=1e-6)


def test_a_minimum_that_has_turned_into_a_maximum_is_refused():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    f, nothing = p * (x - 1) ** 2 + (x - 1) ** 4, (np.zeros(0), np.zeros(0))
    given = np.array([1.0]), np.array([[1.0], [2.0], [-1.0]])
    result = solve_by_sqp(f, ca.SX(0, 1), x, p, ([-5.0], [5.0]), nothing, *given)
    assert result.ok[:2].all()
    assert not result.ok[2] or abs(result.x[2, 0] - 1) == pytest.approx(0.5**0.5)


def test_a_flat_optimum_and_a_concave_one_at_a_bound_are_followed():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p")
    f, nothing = (x[0] + x[1] - p) ** 2 - x[2] ** 2, (np.zeros(0), np.zeros(0))
    given = np.array([1.0, 1.0, 0.5]), np.array([[2.0], [2.5]])
    result = solve_by_sqp(f, ca.SX(0, 1), x, p, ([-9.0, -9, 0], [9.0, 9, 1]), nothing, *given)
    assert result.ok.all() and [result.x[1, :2].sum(), result.x[1, 2]] == pytest.approx([2.5, 1])
