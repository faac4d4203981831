"""Options files in the working folder, and every way in which a search for integers can end."""

import signal
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from surrogate import Flowsheet, InputError, SolveError, SurrogateWarning
from surrogate.numerics.nlp import bonmin


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def valley(domain=pyo.Reals):
    """The least cost is at (2.6, 2.6), or at (3, 3) if n is an integer."""
    m = pyo.ConcreteModel()
    m.n, m.x = pyo.Var(domain=domain, bounds=(0, 9), initialize=0), pyo.Var(initialize=7)
    m.cost = pyo.Objective(expr=(m.n - 2.6) ** 2 + pyo.cosh(m.x - m.n))
    return m


def valley_sheet(*, integer):
    sheet = Flowsheet("valley")
    n = sheet.variable("n", guess=0, bounds=(0, 9), integer=integer)
    sheet.minimize((n - 2.6) ** 2 + (sheet.variable("x", guess=7) - n) ** 2)
    return sheet


def ending(model, solver="casadi_bonmin", **keywords):
    return str(pyo.SolverFactory(solver).solve(model, **keywords).solver.termination_condition)


@pytest.mark.parametrize("line", ["max_iter 0", "linear_solver ma27", "wantsol 1", "tol abc"])
@pytest.mark.parametrize(("integer", "best"), [(False, 2.6), (True, 3)])
def test_a_flowsheet_reads_no_options_file(line, integer, best, capfd):
    Path("ipopt.opt").write_text(line)
    Path("bonmin.opt").write_text(line)
    assert valley_sheet(integer=integer).solve().decisions == pytest.approx({"n": best, "x": best})
    assert capfd.readouterr().out == ""


def test_the_plug_in_takes_a_file_that_was_written_for_the_executable(capfd):
    text = '# für HSL\r\nlinear_solver "ma27" # fast\r\nhalt_on_ampl_error yes\r\ntol 1d-9\r\n'
    Path("ipopt.opt").write_bytes(text.encode("cp1252"))
    assert ending(m := valley(), "casadi_ipopt") == "optimal"
    assert m.x.value == pytest.approx(2.6) and capfd.readouterr().out == ""


@pytest.mark.parametrize("name", ["ipopt.opt", "my options"])
def test_the_plug_in_obeys_the_file_unless_python_says_otherwise(name):
    Path(name).write_text("max_iter 1")
    options = {} if name == "ipopt.opt" else {"option_file_name": name}
    with pytest.warns(SurrogateWarning, match=f"with the options in {name}"):
        assert ending(valley(), "casadi_ipopt", options=options) == "maxIterations"
    for more in ({"maxit": 99}, {"OF_max_iter": 99}, {"option_file_name": ""}):
        assert ending(valley(), "casadi_ipopt", options=options | more) == "optimal"


@pytest.mark.parametrize("line", ["tol abc", "max_itre 5", "tol"])
def test_a_bad_options_file_is_named(line):
    Path("ipopt.opt").write_text(line)
    with pytest.raises(InputError, match=r"in ipopt\.opt"):
        ending(valley(), "casadi_ipopt")


def test_bonmins_file_is_pointed_out_and_not_read():
    Path("bonmin.opt").write_text("bonmin.algorithm none")
    with pytest.warns(SurrogateWarning, match=r"does not read bonmin\.opt"):
        assert ending(m := valley(pyo.Integers)) == "optimal"
    assert (m.n.value, m.x.value) == pytest.approx((3, 3))


@pytest.mark.parametrize("kind", ["always", "if on", "in the integer"])
def test_an_unbounded_model_is_called_so(kind):
    m = pyo.ConcreteModel()
    domain = pyo.NonNegativeIntegers if kind == "in the integer" else pyo.Binary
    m.on, m.flow = pyo.Var(domain=domain, initialize=0), pyo.Var(bounds=(0, None), initialize=1)
    rows = {"always": m.flow >= m.on, "if on": m.flow * (1 - m.on) <= 2}
    m.row = pyo.Constraint(expr=rows.get(kind, m.flow <= 2 * m.on))
    m.cost = pyo.Objective(expr=m.on - m.flow)
    with pytest.warns(SurrogateWarning, match="unbounded"):
        assert ending(m) == "unbounded"
    assert (m.on.value, m.flow.value) == (0, 1)


def test_an_unbounded_flowsheet_is_called_so():
    sheet = Flowsheet("endless")
    on = sheet.variable("on", guess=0, bounds=(0, 1), integer=True)
    sheet.minimize(on - sheet.variable("flow", guess=1, bounds=(0, None)))
    with pytest.raises(SolveError, match="unbounded"):
        sheet.solve()


def market_split(*, has_slack):
    """Branch and bound needs millions of nodes for it. With slack, all integers are feasible."""
    weights = np.random.default_rng(0).integers(20, 100, (4, 40)).tolist()
    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(40), domain=pyo.Binary, initialize=0)
    m.slack = pyo.Var(range(4), bounds=(None, None) if has_slack else (0, 0), initialize=0)
    m.rows = pyo.ConstraintList()
    for k, row in enumerate(weights):
        m.rows.add(sum(w * m.on[i] for i, w in enumerate(row)) + m.slack[k] == sum(row) // 2)
    m.cost = pyo.Objective(expr=sum(s**2 for s in m.slack.values()) + sum(m.on.values()) / 1e3)
    return m


@pytest.mark.parametrize("limit", [{"timelimit": 0.1}, {"options": {"max_cpu_time": 0.1}}])
def test_a_time_limit_is_not_called_infeasible(limit):
    with pytest.warns(SurrogateWarning, match="time limit.*unchanged"):
        assert ending(market_split(has_slack=False), **limit) == "maxTimeLimit"


def test_the_best_point_at_the_node_limit_is_loaded_and_not_called_optimal(monkeypatch):
    monkeypatch.setitem(bonmin._OPTIONS, "node_limit", 2)
    monkeypatch.setattr("surrogate.numerics.nlp.minlp._MAX_TRIALS", 2)
    with pytest.warns(SurrogateWarning, match="nodes.*feasible"):
        assert ending(m := market_split(has_slack=True)) == "maxIterations"
    assert {v.value for v in m.on.values()} == {0, 1}
    assert all(row.body() == pytest.approx(row.upper()) for row in m.rows.values())


def test_ctrl_c_still_works_after_bonmin():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        ending(valley(pyo.Integers))
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
