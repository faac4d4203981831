"""A journal's solves are reused for an unchanged model, and never for a changed one."""

import shutil
import sqlite3
import subprocess
import threading
from contextlib import closing
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from conftest import DATA, command, quiet
from journal_models import OPTIONS, heater, two_branches

from surrogate import BlackBox, Runner, Submodel, build, load
from surrogate.engines.equations.stored_solution_check import SolutionCheck
from surrogate.model.declarations import engine_of


def run(model, journal, **options):
    runner = Runner(journal=journal)
    with quiet():
        return runner, build(model, runner=runner, **options)


def assert_as_without_a_journal(built, model, **options):
    fresh = run(model, None, **options)[1].samples
    for name, values in fresh.outputs.items():
        np.testing.assert_allclose(built.samples.outputs[name], values, rtol=1e-7, atol=1e-8)


class Formula(ca.Callback):
    def __init__(self, formula, count=1):
        super().__init__()
        self.formula, self.count = formula, count
        self.construct("formula", {"enable_fd": True})

    def get_n_in(self):
        return self.count

    def eval(self, arguments):
        return [self.formula(*map(float, arguments))]


def exchanger(correlation):
    m = Submodel("exchanger")
    m.output("UA", correlation(m.disturbance("F", nominal=2, bounds=(1, 4))))
    return m


def callback(n, folder):
    return Formula(lambda F: 100 * (F / 2) ** n)


def wrapped_callback(n, folder):
    F, inner = ca.MX.sym("F"), callback(n, folder)
    outer = ca.Function("outer", [F], [inner(F)], {"never_inline": True})
    outer.keeps_alive = inner
    return outer


def table(n, folder):
    flows = np.linspace(0.5, 4.5, 9)
    return ca.interpolant("UA", "bspline", [flows], 100 * (flows / 2) ** n)


@pytest.mark.parametrize("make", [callback, wrapped_callback, table])
def test_a_change_that_leaves_the_nominal_point_alone(make, tmp_path):
    for n, is_known in [(0.8, False), (0.8, True), (0.6, False), (0.6, True), (0.8, True)]:
        correlation = make(n, tmp_path)
        runner, built = run(exchanger(correlation), tmp_path / "j", validation=0)
        assert (runner.solved, runner.reused) == ((0, 9) if is_known else (9, 0))
        assert built.surrogate.predict({"F": 4})["UA"] == pytest.approx(100 * 2**n)


EXTERNAL = """
import casadi as ca
from surrogate import Submodel
def make():
    m, UA = Submodel("m"), ca.external("UA", "./UA.so", {"enable_fd": True})
    m.output("UA", UA(m.disturbance("F", nominal=2, bounds=(1, 4))))
    return m
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_a_recompiled_external_function(tmp_path):
    (tmp_path / "model.py").write_text(EXTERNAL)
    (tmp_path / "study.toml").write_text("[submodels.m]\nmodel = 'model.py:make'")
    F = ca.SX.sym("F")
    for n in (0.8, 0.6):
        source = ca.CodeGenerator("UA.c")
        source.add(ca.Function("UA", [F], [100 * (F / 2) ** n]))
        source.generate(f"{tmp_path}/")
        subprocess.run(["cc", "-shared", "-fPIC", "UA.c", "-o", "UA.so"], cwd=tmp_path, check=True)
        assert command("run", ".", cwd=tmp_path).returncode == 0
        found = load(tmp_path / "out/m.surrogate.json").predict({"F": 4})["UA"]
        assert found == pytest.approx(100 * 2**n)
    assert "and 0 were new" in command("run", ".", cwd=tmp_path).stderr


def test_a_callback_that_moves_the_optima_but_not_their_cost(tmp_path):
    """J = (u - d)^2 + k (d - 1) (u - d) is 0 at u = d, but is least at u = d - k (d - 1) / 2."""
    for k, solves in [(0, 9), (0, 0), (1, 9), (1, 0)]:
        m, tilt = Submodel("m"), Formula(lambda u, d, k=k: k * (d - 1) * (u - d), count=2)
        u, d = m.input("u", guess=1), m.disturbance("d", nominal=1, bounds=(0, 3))
        m.minimize((u - d) ** 2 + tilt(u, d))
        runner, built = run(m, tmp_path / "j", method="optimal", validation=0)
        assert runner.solved == solves
        assert built.surrogate.predict({"d": 3})["u"] == pytest.approx(3 - k)


def test_a_point_that_failed_is_solved_once_the_callback_is_mended(tmp_path):
    broken, mended = Formula(lambda F: F if F < 3.9 else np.nan), Formula(lambda F: F)
    options = {"validation": 0, "skip_failed": True}
    assert "failed" in run(exchanger(broken), tmp_path / "j", **options)[1].samples.status
    runner, built = run(exchanger(mended), tmp_path / "j", **options)
    assert (runner.solved, runner.reused, set(built.samples.status)) == (1, 8, {"converged"})


def test_the_solution_check_refuses_each_kind_of_wrong_solution():
    engine = engine_of(heater())
    check, d = SolutionCheck(engine), np.array([[0.5], [2.0]])
    optima = engine.optimize(d, gradients=True)
    assert optima.active == ((1,), ())
    assert check.confirms(None, optima)
    assert not check.confirms(None, replace(optima, values=optima.values * (1 + 1e-6)))
    assert not check.confirms(None, replace(optima, gradients=optima.gradients * 1.001))

    # Steady states with u held: feasible, with true gradients, and yet not optima.
    rows = np.eye(1, engine.layout.signal_count)

    def held_at(u, active):
        found = engine.solve_at_setpoints(rows, np.array([[2.0, u]]), gradients=True)
        assert check.confirms(rows, found)
        assert not check.confirms(2 * rows, found)
        return replace(found, points=d[1:], gradients=found.gradients[:, :, :1], active=(active,))

    best = held_at(optima.values[1, 0], ())
    assert check.confirms(None, replace(best, gradients=None))
    assert not check.confirms(None, best)  # the optimal u moves with d
    assert not check.confirms(None, replace(held_at(0.9, ()), gradients=None))
    assert not check.confirms(None, replace(held_at(1.1, (1,)), gradients=None))  # a wrong sign


@pytest.fixture
def released(tmp_path):
    return shutil.copy(DATA / "journal-0.1.0.sqlite", tmp_path)


def with_round_off(model):
    """The nominal optimum as another machine, or another path of Ipopt's, might find it."""
    engine = engine_of(model)
    engine.nominal = replace(engine.nominal, values=engine.nominal.values * (1 + 1e-13))
    return model


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("disturb", [lambda model: model, with_round_off])
def test_the_first_releases_journal_is_reused(disturb, options, released):
    runner, built = run(disturb(heater()), released, **options)
    assert (runner.solved, runner.reused >= len(built.samples)) == (0, True)
    assert_as_without_a_journal(built, heater(), **options)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    "change", [{"extra": lambda a: 1e-5 * ca.fmax(a - 1.6, 0)}, {"most": 1.15}]
)
def test_the_first_releases_journal_is_not_taken_for_another_model(change, options, released):
    runner, built = run(heater(**change), released, **options)
    assert runner.solved > 0
    assert_as_without_a_journal(built, heater(**change), **options)


def test_solutions_on_another_branch_are_not_reused(released):
    runner, built = run(two_branches(-1), released, validation=0)
    assert (runner.reused, built.surrogate.predict({"d": 4})["x"]) == (0, pytest.approx(-2))
    assert run(two_branches(1), released, validation=0)[0].solved == 0


def test_round_off_does_not_lose_a_new_journal(tmp_path):
    run(heater(), tmp_path / "j", **OPTIONS[0])
    assert run(with_round_off(heater()), tmp_path / "j", **OPTIONS[0])[0].solved == 0


def box(simulator):
    m = BlackBox("m", simulator)
    m.disturbance("d", nominal=1, bounds=(0, 4))
    m.output("y")
    return m


def test_a_simulator_that_changes_only_away_from_nominal(tmp_path):
    setting = tmp_path / "setting"

    def simulate(v):
        return {"y": v["d"] + float(setting.read_text()) * max(v["d"] - 1.2, 0)}

    model = box(simulate)
    for k, solves in [(0, 9), (1, 9), (1, 0), (2, 9)]:
        setting.write_text(str(k))
        runner, built = run(model if k == 2 else box(simulate), tmp_path / "j", validation=0)
        assert (runner.solved, built.samples.outputs["y"][-1]) == (solves, 4 + k * 2.8)
    setting.write_text("3")
    assert run(model, tmp_path / "j", validation=0)[1].samples.outputs["y"][-1] == 4 + 3 * 2.8


def test_a_simulator_that_cannot_be_pickled_and_closes_over_another_number(tmp_path):
    def simulator(k, lock=threading.Lock()):  # noqa: B008
        return lambda v: {"y": v["d"] + lock.locked() + k * max(v["d"] - 3, 0)}

    for k, solves in [(1.0, 9), (1.0, 0), (2.0, 9)]:
        runner, built = run(box(simulator(k)), tmp_path / "j", validation=0)
        assert (runner.solved, built.samples.outputs["y"][-1]) == (solves, 4 + k)


BOX = """
import sys
from surrogate import BlackBox
{}
def make():
    m = BlackBox("m", simulator)
    m.disturbance("d", nominal=1, bounds=(0, 4))
    m.output("y")
    return m
"""
SCRIPT = "import json, helper\nprint(json.dumps(helper.y(json.loads(input()))))"
SIMULATORS = {
    "imported": "import helper\ndef simulator(v): return helper.y(v)",
    "lazily": "def simulator(v):\n    from helper import y\n    return y(v)",
    "script": "simulator = [sys.executable, '-S', 'script.py']",
    "module": "simulator = [sys.executable, '-S', '-m', 'script']",
}


def edit_and_run(folder, simulator, k):
    """y(4) and the messages, with a constant two imports away that only matters above d = 3."""
    (folder / "data").mkdir(exist_ok=True)
    (folder / "data/constants.py").write_text(f"K = {k}" + "\n" * k)
    (folder / "helper.py").write_text(
        "from data import constants\ndef y(v): return {'y': constants.K * max(v['d'] - 3, 0)}"
    )
    (folder / "script.py").write_text(SCRIPT)
    (folder / "model.py").write_text(BOX.format(SIMULATORS[simulator]))
    (folder / "study.toml").write_text("[submodels.m]\nmodel = 'model.py:make'\nvalidation = 0")
    said = command("run", ".", cwd=folder).stderr
    return load(folder / "out/m.surrogate.json").predict({"d": 4})["y"], "0 were new" in said


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_change_in_a_module_that_a_simulator_imports(simulator, tmp_path):
    for k, is_reused in [(1, False), (2, False), (2, True)]:
        assert edit_and_run(tmp_path, simulator, k) == (pytest.approx(k), is_reused)


@pytest.mark.parametrize("k", [1, 2])
def test_solves_whose_imports_were_not_recorded_are_spot_checked(k, tmp_path):
    edit_and_run(tmp_path, "imported", 1)
    with closing(sqlite3.connect(tmp_path / "out/journal.sqlite")) as database, database:
        database.execute("DROP TABLE families")
        database.execute("DELETE FROM runs WHERE point = ?", (b"first",))
    assert edit_and_run(tmp_path, "imported", k) == (pytest.approx(k), k == 1)
