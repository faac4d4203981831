import json

import casadi as ca
import numpy as np
import pytest
from conftest import DATA, parabola, quiet

from flowsheets import isothermal, toy
from surrogate import (
    BlackBox,
    Flowsheet,
    InputError,
    Submodel,
    SurrogateWarning,
    generate,
    rto,
    write_report,
)
from surrogate.dynamics import simulate
from surrogate.rto import Observation, Optimizer

BEST = {"p": 0.4, "q": 0.6}


def wrong_model():
    m = Submodel("bowl")
    p, q = (m.input(name, guess=0.5, bounds=(0, 1)) for name in BEST)
    m.constraint("sum", 0.8 * p + q - 1.2)
    m.minimize(1.3 * (p - 0.2) ** 2 + 1.5 * (q - 0.3) ** 2)
    return m


def bowl(u):
    """Its optimum is (0.6, 0.8) projected onto p + q = 1."""
    assert all(0 <= x <= 1 for x in u.values())
    p, q = u["p"], u["q"]
    gradients = [[2 * (p - 0.6), 2 * (q - 0.8)], [1, 1]]
    return Observation(
        (p - 0.6) ** 2 + (q - 0.8) ** 2, {"sum": p + q - 1}, gradients=gradients, duration=2
    )


SCHEMES = [
    {"gradients": "exact"},
    {"gradients": "exact", "modifier_filter": 0.4},
    {"gradients": "finite-differences", "input_filter": 0.7, "step": 0.005},
    {"gradients": "past-setpoints", "step": 0.005},
    {"gradients": "broyden", "step": 0.005},
    {"method": "mawqa", "step": 0.05},
]
DEFAULT = {}


@pytest.mark.parametrize("settings", [*SCHEMES, DEFAULT])
def test_a_structurally_wrong_model_leads_to_the_plants_optimum(settings):
    course = Optimizer(wrong_model(), **settings).run(bowl)
    assert course.converged
    assert course.setpoint == pytest.approx(BEST, abs=0.01)
    assert course.times[-1] == 2 * len(course.costs)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("settings", [*SCHEMES[2::3], DEFAULT])
def test_no_step_leaves_the_bounds_when_the_optimum_does(settings, seed):
    target = np.random.default_rng(seed).uniform(-0.6, 1.6, 2)

    def plant(u):
        return Observation(
            np.sum((np.array(list(u.values())) - target) ** 2), {"sum": -1 + 0.1 * u["p"]}
        )

    course = Optimizer(wrong_model(), start={"p": 1, "q": 0}, **settings).run(plant)
    assert all(0 <= x.min() <= x.max() <= 1 for x in course.inputs.values())
    assert list(course.setpoint.values()) == pytest.approx(target.clip(0, 1), abs=0.02)


def test_neighbouring_extremals_are_exact_for_a_linear_parameter():
    m = Submodel("shifted")
    u, a = m.input("u", guess=0, bounds=(-5, 5)), m.disturbance("a", nominal=1, bounds=(0, 2))
    x = m.state("x", guess=0)
    m.equation(x - u - a)
    m.minimize((u - 2) ** 2 + x**2)
    course = Optimizer(m, gradients="neighbouring-extremals").run(rto.SteadyPlant(m, {"a": 1.8}))
    assert (len(course.costs), course.setpoint["u"]) == (2, pytest.approx(0.1, abs=1e-5))


def test_black_boxes_serve_as_model_and_plant():
    def hidden(goal):
        m = BlackBox("hidden", lambda v: {"J": np.cosh(v["u"] - goal)})
        m.input("u", guess=0, bounds=(-2, 2))
        m.minimize("J")
        return m

    course = Optimizer(hidden(0.2), step=0.002).run(rto.SteadyPlant(hidden(0.9)))
    assert course.setpoint["u"] == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("settings", [*SCHEMES[::5], DEFAULT])
@pytest.mark.parametrize("fault", [lambda: None, lambda: Observation(np.nan), lambda: 1 / 0])
def test_a_failed_visit_keeps_the_last_good_setpoint(fault, settings):
    optimizer = Optimizer(wrong_model(), **settings)
    good = optimizer.run(bowl, 1).setpoint
    with pytest.warns(SurrogateWarning, match="last good setpoint is kept"):
        assert optimizer.run(lambda _: fault(), 1).setpoint == good
    assert optimizer.run(bowl).setpoint == pytest.approx(BEST, abs=0.01)
    with quiet():
        course = optimizer.run(lambda _: fault())
    assert (course.converged, optimizer.ask()) == (False, course.setpoint)


def test_an_infeasible_subproblem_keeps_the_setpoint():
    optimizer = Optimizer(wrong_model(), gradients="exact")
    start = optimizer.ask()
    with pytest.warns(SurrogateWarning, match="no feasible point"):
        course = optimizer.run(lambda _: Observation(0, {"sum": 50}, gradients=np.ones((2, 2))))
    assert (course.setpoint, course.converged, len(course.costs)) == (start, False, 3)


@pytest.mark.parametrize("settings", [*SCHEMES[1:], DEFAULT])
def test_saving_after_every_visit_changes_nothing(settings, tmp_path):
    model = wrong_model()
    expected, optimizer = Optimizer(model, **settings).run(bowl), Optimizer(model, **settings)
    while not optimizer.finished:
        optimizer.tell(bowl(optimizer.ask()))
        optimizer.save(tmp_path / "state.json")
        optimizer = rto.load_optimizer(tmp_path / "state.json", model)
    np.testing.assert_array_equal(optimizer.course.inputs["p"], expected.inputs["p"])


def test_a_state_of_version_1_opens_whole_and_reports(tmp_path):
    optimizer = rto.load_optimizer(stored := DATA / "optimizer-v1.json", wrong_model())
    optimizer.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())
    assert optimizer.run(bowl).setpoint == pytest.approx(BEST, abs=0.01)
    assert (
        write_report(tmp_path, optimizer.course).read_text(encoding="utf-8").count("<figure") == 2
    )
    with pytest.raises(InputError, match="other inputs"):
        rto.load_optimizer(stored, isothermal.reactor())


def test_a_state_of_version_2_opens_whole_and_goes_on(tmp_path):
    optimizer = rto.load_optimizer(stored := DATA / "optimizer-v2.json", wrong_model())
    optimizer.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())
    assert optimizer.run(bowl).setpoint == pytest.approx(BEST, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({}, "gaussian-process"),
        ({"step": 0.05, "noise": 0.1}, "gaussian-process"),
        ({"gradients": "finite-differences"}, "modifier-adaptation"),
        ({"input_filter": 0.5}, "modifier-adaptation"),
        ({"method": "mawqa"}, "mawqa"),
    ],
)
def test_a_named_method_is_kept_also_through_a_file(settings, method, tmp_path):
    Optimizer(wrong_model(), **settings).save(path := tmp_path / "state.json")
    rto.load_optimizer(path, wrong_model()).save(path)
    assert json.loads(path.read_text())["settings"]["method"] == method


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Optimizer(parabola()), "all with bounds"),
        (lambda: Optimizer(wrong_model(), start={"p": 2, "q": 0}), "outside"),
        (lambda: Optimizer(wrong_model(), noise={"sun": 0.1}), "Did you mean 'sum'"),
        (lambda: Optimizer(wrong_model(), noise=-1.0), "noise"),
        (
            lambda: Optimizer(wrong_model(), method="gaussian-process", input_filter=0.5),
            "with Gaussian processes",
        ),
        (lambda: Optimizer(wrong_model(), radius=0.2), "without method 'mawqa'"),
        (lambda: Optimizer(wrong_model()).tell(Observation(1.0)), "each constraint: 'sum'"),
        (
            lambda: Optimizer(wrong_model(), gradients="exact").tell(Observation(1, {"sum": 0})),
            "shape",
        ),
        (
            lambda: rto.reconcile({"a": 1}, 1, lambda v: [v["a"] - 1], unmeasured={"b": 1}),
            "determine",
        ),
        (lambda: rto.identify(np.ones((2, 1)), (((), (0,)),)), "more than 2 samples"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_flowsheet_is_refined_and_serves_as_a_plant():
    sheet = Flowsheet()
    sheet.add("p", generate(parabola(), method="null-space", validation=0), model=parabola())
    sheet.connect(sheet["p.x"] / 2, "p.a")
    sheet.connect(sheet.variable("b", guess=2), "p.b")
    sheet.constraint("cap", sheet["p.x"] <= 1.2)
    sheet.minimize(sheet["p.J"] - 4 * sheet["b"])
    assert sheet.solve(refine=True).objective_rigorous_at_point == pytest.approx(-5)

    rough = Submodel("rough")
    b = rough.input("b", guess=2, bounds=(1, 4))
    rough.constraint("cap", b - 3)
    rough.minimize((b - 1.2) ** 2)
    course = Optimizer(rough).run(rto.FlowsheetPlant(sheet))
    assert course.setpoint["b"] == pytest.approx(1.8, abs=1e-3)  # x = 2 b / 3


def test_levenberg_marquardt_finds_a_parameter_that_enters_nonlinearly():
    m = Submodel("arrhenius")
    u, E = m.input("u", guess=1, bounds=(0, 3)), m.disturbance("E", nominal=1, bounds=(0.5, 3))
    x = m.state("x", guess=1)
    m.derivative(x, 0.1 * (u - ca.exp(-E) * x))
    m.minimize((u - 1) ** 2)
    result = []
    for damping in (None, 0.5):
        plant = rto.DynamicPlant(m, {"E": 2}, start={"u": 1}, period=1)
        estimator = rto.ParameterEstimator(m, 1, damping=damping)
        result.append([estimator.add({"u": 2}, plant.sample({"u": 2})) for _ in range(25)][-1]["E"])
    assert result == pytest.approx([2 - np.exp(-1), 2], abs=1e-3)  # one Gauss-Newton step, and all


def test_the_mismatch_test_tells_a_wrong_parameter_from_a_wrong_structure():
    m, noise = toy.reactor(), np.random.default_rng(0).normal(0, 1e-3, 61)
    run = simulate(m, 60, {"u_A": [(0, 1), (20, 1), (20, 3)], "k": 0.1}, step=1)
    table = {
        "time": run.times,
        "u_A": np.where(run.times < 20, 1, 3),
        "c_A": run.values["c_A"] + noise,
    }
    result = rto.check_mismatch(m, table, {"c_A": 1e-3})
    assert (result.rejected, result.degrees_of_freedom) == (False, 59)
    assert result.parameters["k"] == pytest.approx(0.1, rel=0.01)
    assert result.statistic == pytest.approx(np.sum(noise**2) / 1e-6, rel=0.1)
    assert rto.check_mismatch(
        m, table | {"c_A": table["c_A"] + 2e-4 * run.times**1.5}, {"c_A": 1e-3}
    ).rejected


def test_reconciliation_matches_its_closed_form():
    result = rto.reconcile(
        {"a": 10, "b": 5, "c": 16.2}, {"a": 0.1, "b": 0.1, "c": 0.2},
        lambda v: [v["a"] + v["b"] - v["c"], v["c"] - 2 * v["half"]], unmeasured={"half": 1},
    )  # fmt: skip
    assert result.values == pytest.approx({"a": 10.2, "b": 5.2, "c": 15.4, "half": 7.7})
    assert (result.statistic, result.p_value < 1e-5) == (pytest.approx(24), True)


def test_constraints_given_as_a_list_are_refused_and_not_remembered():
    optimizer = Optimizer(wrong_model())
    with pytest.raises(InputError, match="numbers by name"):
        optimizer.tell(Observation(1.0, [0.2]))
    assert len(optimizer.course.costs) == 0


def test_a_model_without_parameters_cannot_be_estimated():
    m = Submodel("lag")
    u, x = m.input("u", guess=1, bounds=(0, 2)), m.state("x", guess=1)
    m.derivative(x, u - x)
    m.minimize((x - 1) ** 2)
    with pytest.raises(InputError, match="no parameters to estimate"):
        rto.ParameterEstimator(m, 1)
