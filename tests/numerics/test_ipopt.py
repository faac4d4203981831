from collections import Counter

import awkward_programs
import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from awkward_programs import Awkward, solve_in_pyomo, solve_plainly
from conftest import quiet

import surrogate.optimization  # noqa: F401  (registers the solver)
from surrogate import SolveError, Submodel
from surrogate.model import optimize
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.ipopt_call import IpoptTermination
from surrogate.numerics.nlp.problem import NLPFunctions
from surrogate.rto import reconcile


def outcomes(solve, seeds):
    found = Counter()
    for program in map(awkward_programs.draw, seeds):
        with quiet():
            claimed, x = solve(program)
        if claimed:
            found["true" if program.is_answer(x) else "false"] += 1
    return found


def test_no_false_optimum_and_as_many_true_ones_as_plain_ipopt():
    ours, plain = outcomes(solve_in_pyomo, range(160)), outcomes(solve_plainly, range(160))
    assert ours["false"] == 0
    assert ours["true"] >= plain["true"] > 80


@pytest.mark.parametrize(
    ("cost", "start", "bounds", "answer"),
    [
        (lambda x: x + 25 / x, None, (1e-6, 100), 5),
        (lambda x: x**2, 3.0, (None, None), 0),
        (lambda x: x**4, 3.0, (None, None), 0),
        (lambda x: x**2, 3.0, (0, None), 0),
        (lambda x: x, 300.0, (0, None), 0),
        (lambda x: pyo.sqrt(x), 3.0, (0, None), 0),
        (lambda x: pyo.exp(-x), 1.0, (0, 60), 60),
        (lambda x: 1e12 + (x - 2) ** 2, 50.0, (None, None), 2),
        (lambda x: x + 25e-18 / x, 1.0, (1e-15, 2), 5e-9),
        (lambda x: -pyo.exp(-((x - 5) ** 2)), 11.0, (0, 12), 5),
    ],
)
def test_minima_at_zero_at_bounds_and_beyond_plateaus(cost, start, bounds, answer):
    program = Awkward(lambda x, lib: (cost(x[0]), []), [start], [bounds], [answer])
    claimed, (x,) = solve_in_pyomo(program)
    assert claimed
    assert x == pytest.approx(answer, rel=1e-5, abs=0 if answer else 1e-6)


def test_a_start_on_a_maximum_or_a_saddle_is_left():
    hill = Awkward(lambda x, lib: ((x[0] ** 2 - 4) ** 2, []), [0.0], [(None, None)], None)
    assert np.abs(solve_in_pyomo(hill)[1]) == pytest.approx([2])

    def saddle(x, lib):
        return x[0] * x[1], [(None, x[0] ** 2 + x[1] ** 2, 2)]

    claimed, (x, y) = solve_in_pyomo(Awkward(saddle, [0.0, 0.0], [(None, None)] * 2, None))
    assert claimed
    assert x * y == pytest.approx(-1)


def test_a_ray_of_optima_and_repeated_equations_are_accepted():
    def build(x, lib):
        return (x[0] / x[1] - 2) ** 2 + 1, [(0, x[2] - x[0], 0), (0, 3 * x[2] - 3 * x[0], 0)]

    claimed, x = solve_in_pyomo(Awkward(build, [1.0] * 3, [(0.1, 10)] * 3, None))
    assert claimed
    assert x[0] / x[1] == pytest.approx(2)


def test_large_variables_do_not_hide_a_contradiction():
    def build(x, lib):
        return -x[0] - x[2], [(1, x[0] - x[1], 1), (2, x[0] - x[1], 2)]

    with quiet():
        assert not solve_in_pyomo(Awkward(build, [1e9, 1e9, 0], [(0, 2e9)] * 3, None))[0]


def test_acceptable_is_not_success_by_itself():
    x, free = ca.SX.sym("x"), (np.array([-np.inf]), np.array([np.inf]))
    lax = {"acceptable_tol": 1e3, "acceptable_iter": 1, "acceptable_obj_change_tol": 1e20}
    functions = NLPFunctions(x, ca.cosh(x - 1), ca.SX(0, 1))
    nlp = ScaledIpopt(functions, np.array([9.0]), np.ones(1), None, lax | {"max_iter": 3})
    found = nlp.solve(np.array([9.0]), free, (np.zeros(0), np.zeros(0)))
    assert not found.ok
    assert abs(found.x[0] - 1) > 1


@pytest.mark.parametrize(
    ("cost", "row", "options", "termination"),
    [
        (ca.cosh, ca.cos, {}, IpoptTermination.CONVERGED),
        (ca.cosh, ca.cos, {"max_iter": 1}, IpoptTermination.ITERATION_LIMIT),
        (ca.cosh, lambda x: x**2 + 3, {}, IpoptTermination.INFEASIBLE),
        (lambda x: ca.log(-x), ca.cos, {}, IpoptTermination.INVALID_NUMBER),
    ],
)
def test_the_termination_is_typed(cost, row, options, termination):
    x, start, infinite = ca.SX.sym("x"), np.array([9.0]), np.array([np.inf])
    nlp = ScaledIpopt(NLPFunctions(x, cost(x), row(x)), start, np.ones(1), None, options)
    solution = nlp.solve(start, (-infinite, infinite), (-infinite, np.array([2.0])))
    assert solution.termination is termination


def test_a_limit_on_iterations_is_kept():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=30.0)
    model.cost = pyo.Objective(expr=pyo.cosh(model.x))
    with quiet():
        results = pyo.SolverFactory("casadi_ipopt").solve(model, options={"max_iter": 4})
    assert results.solver.termination_condition == "maxIterations"
    assert results.solver.iterations == 4


def test_a_submodel_is_optimized_from_a_guess_decades_away():
    m = Submodel("pipe")
    size = m.input("size", guess=1e-6, bounds=(1e-7, 100))
    m.minimize(size + m.disturbance("price", nominal=25, bounds=(20, 30)) / size)
    assert optimize(m).values["size"] == pytest.approx(5)


def test_balances_that_cannot_be_met_are_not_reconciled():
    with pytest.raises(SolveError, match="cannot all be met"):
        reconcile({"F": 1e-6}, 1.0, lambda v: [25 / v["F"] ** 2 + 5])
