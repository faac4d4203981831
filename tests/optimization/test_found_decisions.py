"""The decisions that Flowsheet.from_pyomo finds are those that the user has unfixed."""

import pyomo.environ as pyo
import pytest

from surrogate import Flowsheet


def stack():
    """A membrane stack with cells and voltage fixed, and derived figures that have bounds."""
    m = pyo.ConcreteModel()
    m.area = pyo.Var(initialize=1, bounds=(0, 1000))
    m.resistance = pyo.Var(initialize=1)
    m.current, m.power, m.removal, m.heat, m.loss = (pyo.Var(initialize=1) for _ in range(5))
    m.cells = pyo.Var(initialize=1, bounds=(1, 10000))
    m.voltage = pyo.Var(initialize=1, bounds=(0, None))
    m.rows = pyo.ConstraintList()
    m.rows.add(m.area == 0.079 * m.cells)
    # It depends on the current only in the incidence matrix, and so must not be chosen.
    m.rows.add(m.resistance * m.current == 2 * m.current)
    m.rows.add(m.current * m.resistance * pyo.sqrt(m.cells) == m.voltage)
    m.rows.add(m.power == m.voltage * m.current)
    m.rows.add(m.removal == pyo.log(1 + m.current * m.cells))
    m.rows.add(m.heat == m.power / 7)
    m.rows.add(m.loss == m.heat * m.removal)
    m.cost = pyo.Objective(expr=m.area + m.power + m.loss - 20 * m.removal)
    m.cells.fix(35)
    m.voltage.fix(5.5)
    return m


def simulated():
    m = stack()
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(m))
    return m


def found(m):
    return set(Flowsheet.from_pyomo(m).solve().decisions)


@pytest.mark.parametrize("names", [{"cells"}, {"voltage"}, {"cells", "voltage"}])
def test_what_was_unfixed_after_a_simulation_is_found(names):
    m = simulated()
    for name in names:
        m.component(name).unfix()
    assert found(m) == names


def test_what_was_given_a_range_is_found_without_a_simulation():
    m = stack()
    m.cells.unfix()
    m.voltage.unfix()
    m.cells.bounds, m.voltage.bounds = (5, 500), (0.5, 20)
    assert found(m) == {"cells", "voltage"}


@pytest.mark.parametrize("is_bound", [True, False])
def test_a_result_that_rests_on_a_limit_is_no_decision(is_bound):
    m = simulated()
    m.voltage.unfix()
    m.voltage.bounds = 0.5, 20
    m.power.fix(2)
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(m))
    m.power.unfix()
    if is_bound:
        m.power.setub(2)
    else:
        m.limit = pyo.Constraint(expr=m.power <= 2)
    assert found(m) == {"voltage"}
