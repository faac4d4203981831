"""The solvers "ipopt-watertap" and "cbc" of use_bundled_solver(). WaterTAP is not needed."""

import itertools
import os
import re
import subprocess
import sys

import networkx as nx
import pyomo.environ as pyo
import pytest
from pyomo.common import Executable
from pyomo.network import SequentialDecomposition

pytest.importorskip("idaes")

from surrogate.algebraic.solvers.cbc import CBC
from surrogate.idaes import use_bundled_solver


@pytest.fixture(autouse=True)
def bundled():
    use_bundled_solver()


def first_violation(row_factor, options, folder):
    """Return what Ipopt sees of the row 1e6 x == 3e6 at x = 1, where x has the factor 0.1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.row = pyo.Constraint(expr=1e6 * m.x == 3e6)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 0.1
    if row_factor:
        m.scaling_factor[m.row] = row_factor
    solver = pyo.SolverFactory("ipopt-watertap", options=options)
    pyo.assert_optimal_termination(solver.solve(m, logfile=folder / "log"))
    assert m.x.value == pytest.approx(3)
    assert len(m.scaling_factor) == 1 + bool(row_factor)
    return float(re.search(r"^ +0 +\S+ +(\S+)", (folder / "log").read_text(), re.M)[1])


@pytest.mark.parametrize(
    ("row_factor", "options", "factor"),
    [
        (None, {}, 100 / 1e7),
        (1e-2, {}, 1e-2),
        (1e-2, {"ignore_constraint_scaling": True}, 100 / 1e7),
        (None, {"ignore_variable_scaling": True}, 100 / 1e6),
        (None, {"nlp_scaling_max_gradient": 1}, 1 / 1e7),
        (None, {"nlp_scaling_max_gradient": 1e9}, 1),
        (None, {"nlp_scaling_min_value": 1e-3}, 1e-3),
        (1e-2, {"nlp_scaling_method": "none"}, 1),
    ],
)
def test_rows_are_scaled_by_watertaps_rule(row_factor, options, factor, tmp_path):
    assert first_violation(row_factor, options, tmp_path) == pytest.approx(2e6 * factor)


def test_watertaps_defaults_are_used_and_can_be_overridden(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=2, bounds=(1, None))
    m.cost = pyo.Objective(expr=m.x)
    options = {"print_user_options": "yes", "tol": 1e-5}
    pyo.SolverFactory("ipopt-watertap").solve(m, options=options, logfile=tmp_path / "log")
    used = dict(re.findall(r"(\w+) = (\S+) +yes", (tmp_path / "log").read_text()))
    assert float(used["tol"]) == 1e-5
    assert float(used["constr_viol_tol"]) == 1e-8
    assert float(used["bound_relax_factor"]) == 0
    assert used["alpha_for_y"] == "bound-mult"


# Like the real package, it registers on import a solver that cannot run.
MOCK = """
import pyomo.environ as pyo
@pyo.SolverFactory.register("ipopt-watertap")
class IpoptWaterTAP:
    def __init__(self):
        self.options = {}
    def solve(self, model):
        raise RuntimeError("Pynumero not available.")
"""
CALL = "use_bundled_solver()"
MAKE = "import watertap_solvers; solver = pyo.SolverFactory('ipopt-watertap')"


@pytest.mark.parametrize("steps", [(CALL, MAKE), (MAKE, CALL)], ids=["after", "before"])
def test_watertap_may_be_imported_at_any_time(steps, tmp_path):
    (tmp_path / "watertap_solvers.py").write_text(MOCK)
    script = f"""
import pyomo.environ as pyo
from surrogate.idaes import use_bundled_solver
{"; ".join(steps)}
m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=4)
m.row = pyo.Constraint(expr=m.x**2 == 9)
solver.options["max_iter"] = 0
assert solver.solve(m).solver.termination_condition == "maxIterations"
pyo.assert_optimal_termination(solver.solve(m, options={{"max_iter": 50}}))
assert abs(m.x.value - 3) < 1e-8
"""
    path = os.pathsep.join([str(tmp_path), *sys.path])
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"PYTHONPATH": path}
    )


def test_the_tears_are_as_few_as_by_enumeration():
    edges = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (2, 0), (3, 1), (5, 3), (5, 4)]
    graph = nx.MultiDiGraph(edges)
    edges = list(graph.edges())

    def opens_all_loops(torn):
        kept = [edge for k, edge in enumerate(edges) if k not in torn]
        return nx.is_directed_acyclic_graph(nx.DiGraph(kept))

    indices = range(len(edges))
    subsets = (torn for size in indices for torn in itertools.combinations(indices, size))
    tears = SequentialDecomposition().select_tear_mip(graph, "cbc")
    assert opens_all_loops(tears)
    assert len(tears) == len(next(filter(opens_all_loops, subsets)))


def test_an_infeasible_integer_program_is_reported_and_not_raised():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.row, m.cost = pyo.Constraint(expr=2 * m.n == 3), pyo.Objective(expr=m.n)
    with pyo.SolverFactory("cbc", options={"sec": 10}) as solver:
        assert solver.solve(m).solver.termination_condition == "infeasible"


def test_an_installed_cbc_stays(monkeypatch):
    monkeypatch.setattr(type(Executable("cbc")), "available", lambda _: True)
    monkeypatch.setattr("surrogate.algebraic.solvers.cbc.CBC", lambda **_: CBC)
    assert pyo.SolverFactory("cbc") is CBC


@pytest.mark.parametrize("name", ["ipopt", "ipopt_v2", "ipopt-watertap"])
@pytest.mark.parametrize(
    ("options", "thresholds"),
    [({}, []), ({"max_iter": 0}, [1e-3]), ({"max_iter": 0, "mumps_pivtol": 1e-5}, [1e-5, 1e-5])],
)
def test_a_failure_is_repeated_with_stricter_pivoting(name, options, thresholds, tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=4)
    m.row = pyo.Constraint(expr=m.x**2 == 9)
    options = options | {"print_user_options": "yes"}
    pyo.SolverFactory(name).solve(m, options=options, logfile=tmp_path / "log")
    used = re.findall(r"mumps_pivtol = (\S+) +yes", (tmp_path / "log").read_text())
    assert list(map(float, used)) == thresholds
