import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

import surrogate.optimization  # noqa: F401  (registers the solver)
from surrogate import InputError, SolveError
from surrogate.algebraic.translation.external_functions import CLOSED_FORMS, evaluate_closed_form


def bounded(sense=pyo.minimize):
    """x rests on its lower bound, y on its upper, and z on a constraint, with slopes 4, -6, 2."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(2, 9), initialize=5), pyo.Var(bounds=(None, 1), initialize=0)
    m.z = pyo.Var(initialize=3)
    m.floor = pyo.Constraint(expr=m.z >= 1)
    m.cost = pyo.Objective(expr=sense * (m.x**2 + (m.y - 4) ** 2 + m.z**2), sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
    return m


def solve(model, **keywords):
    return pyo.SolverFactory("casadi_ipopt").solve(model, **keywords)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("at_once", [True, False])
def test_multipliers_are_the_objectives_derivatives_in_the_bounds(sense, at_once):
    m = bounded(sense)
    results = solve(m, load_solutions=at_once)
    if not at_once:
        m.solutions.load_from(results)
    found = m.ipopt_zL_out[m.x], m.ipopt_zU_out[m.y], m.dual[m.floor], m.ipopt_zU_out[m.x]
    assert found == pytest.approx(sense * np.array([4, -6, 2, 0]), abs=1e-6)
    assert m.z not in m.ipopt_zL_out


def test_a_variable_that_two_inequalities_fix_has_its_multiplier_on_the_right_one():
    m = bounded()
    m.ceiling = pyo.Constraint(expr=3 * m.z <= 3)
    solve(m)
    assert (m.z.value, m.dual[m.floor], m.dual[m.ceiling]) == pytest.approx((1, 2, 0))


def test_two_inequalities_that_make_an_equation_keep_their_own_duals():
    m = bounded()
    m.floor.deactivate()
    m.least, m.most = pyo.Constraint(expr=m.z + m.y >= -1), pyo.Constraint(expr=m.z + m.y <= -1)
    solve(m)
    assert (m.z.value, m.dual[m.least], m.dual[m.most]) == pytest.approx((-2, 0, -4))


def test_a_warm_start_needs_the_multipliers_and_then_hardly_an_iteration():
    m = bounded()
    cold = solve(m).solver.iterations
    warm = "warm_start_init_point=yes warm_start_bound_push=1e-10 mu_init=1e-10"
    warm += " warm_start_mult_bound_push=1e-10 warm_start_slack_bound_push=1e-10"
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.ipopt_zU_in.update(m.ipopt_zU_out)
    with_them = solve(m, options_string=warm).solver.iterations
    for suffix in (m.dual, m.ipopt_zL_in, m.ipopt_zU_in):
        suffix.clear()
    assert with_them < min(cold, solve(m, options_string=warm).solver.iterations)
    assert with_them <= 1


@pytest.mark.parametrize(
    "keywords",
    [
        {"options": {"tol": "1e-8", "max_iter": "50", "acceptable_tol": 1}},
        {"options": {"linear_solver": "ma57", "OF_ma57_automatic_scaling": "yes"}},
        {"options": {"nlp_scaling_method": "user-scaling", "halt_on_ampl_error": "yes"}},
        {"options": {"max_iter": 1e3, "max_cpu_time": 60, "expect_infeasible_problem": False}},
        {"options_string": "tol=1e-8 mu_strategy='adaptive'"},
        {"solver_options": {"tol": 1e-8}, "keepfiles": True, "suffixes": ["dual"]},
    ],
)
def test_what_pyomos_ipopt_takes_is_taken(keywords):
    m = bounded()
    pyo.assert_optimal_termination(solve(m, **keywords))
    assert pyo.value(m.cost) == pytest.approx(14)


def test_without_an_objective_the_variables_are_not_drawn_anywhere():
    for _ in range(5):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(6), bounds=(0, 1), initialize=0.5)
        m.T = pyo.Var(initialize=300)
        m.balance = pyo.Constraint(expr=sum((-1) ** k * x for k, x in m.x.items()) == 0)
        m.heat = pyo.Constraint(expr=m.T**2 == 368**2)
        solve(m)
        assert [x.value for x in m.x.values()] == pytest.approx([0.5] * 6)


def test_a_log_is_written(tmp_path, capfd):
    solve(bounded(), logfile=tmp_path / "ipopt.log")
    assert "Optimal Solution Found" in (tmp_path / "ipopt.log").read_text()
    assert not capfd.readouterr().out


def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"options: 'max_itre=5'\."):
        solve(bounded(), options={"tol": 1e-8, "max_itre": 5})
    with pytest.raises(InputError, match="Did you mean 'tee'"):
        solve(bounded(), tea=True)
    with pytest.raises(InputError, match="name=value"):
        solve(bounded(), options_string="tol 1e-8")
    with pytest.raises(SolveError, match="Maximum_Iterations"):
        solve(bounded(), options={"max_iter": 1}, raise_exception_on_nonoptimal_result=True)


def test_an_external_function_is_refused_by_name_unless_its_arguments_are_given():
    m = bounded()
    m.enthalpy = pyo.ExternalFunction(lambda x: 3 * x)
    m.heat = pyo.Constraint(expr=m.z >= m.enthalpy(m.x))
    with pytest.raises(InputError, match="'enthalpy'"):
        solve(m)
    m.x.fix(2)
    solve(m)
    assert m.z.value == pytest.approx(6)


def test_the_roots_of_a_cubic_and_their_derivatives():
    random = np.random.default_rng(0)
    for k in range(200):
        roots = np.sort(10 ** random.uniform(-4, 0.3, 3)) * (1 if k % 4 else -1)
        if k % 2:  # only one is real
            roots = random.permutation(roots)
            roots = [roots[0], roots[1] + 1j * roots[2], roots[1] - 1j * roots[2]]
        coefficients = np.poly(roots).real
        real = [z.real for z in np.array(roots, dtype=complex) if not z.imag]
        for name, z in (("cubic_root_l", min(real)), ("cubic_root_h", max(real))):
            value, gradient, hessian = evaluate_closed_form(name, coefficients[1:])
            # By implicit differentiation of p(z) = 0
            first, second = (np.polyval(np.polyder(coefficients, n), z) for n in (1, 2))
            slopes, turns = -np.array([z**2, z, 1]) / first, np.array([2 * z, 1, 0])
            mixed = np.outer(turns, slopes)
            bends = -(second * np.outer(slopes, slopes) + mixed + mixed.T) / first
            assert value == pytest.approx(z, rel=1e-9)
            assert gradient == pytest.approx(slopes, rel=1e-6)
            assert hessian == pytest.approx(bends[np.tril_indices(3)], abs=1e-5 * abs(bends).max())


def test_the_cube_root_keeps_its_sign():
    assert float(CLOSED_FORMS["cbrt"](ca.SX(-8))) == pytest.approx(-2)
    assert evaluate_closed_form("cbrt", [-8])[1] == pytest.approx([1 / 12])
