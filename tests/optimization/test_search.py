"""Flowsheets of rigorous units, solved from rough guesses."""

import math

import casadi as ca
import numpy as np
import pytest
from conftest import parabola, quiet
from scipy.optimize import brentq, minimize_scalar

from flowsheets import ammonia_loop, ammonia_plant, recycle_plant, williams_otto
from surrogate import BlackBox, Flowsheet, InputError, Runner, SolveError, Submodel, generate
from surrogate.engines.unit_solver import signal_scales_at
from surrogate.model.declarations import unit_engine_of
from surrogate.optimization.trust_region.full_space_step import FullSpaceStep

ROI, BOILUP = 121.109, 1275.746  # from plain Ipopt on separately written equations


@pytest.fixture
def funnel_alone(monkeypatch):
    monkeypatch.setattr(FullSpaceStep, "take", lambda *_, **__: None)


def williams_otto_from(seed):
    random, sheet = np.random.default_rng(seed), williams_otto.plant()
    ranges = {"reactor.T": (5.8, 6.8), "reactor.V": (0.03, 0.1), "purged share": (0.02, 0.9)}
    ranges |= {"fresh[0]": (2, 40), "fresh[1]": (2, 60)}
    ranges |= {f"reactor.feed[{k}]": (0.5, top) for k, top in enumerate([100, 200, 20, 200, 20])}
    for name, bounds in ranges.items():
        sheet[name].set_value(random.uniform(*bounds))
    return sheet


def recycle_plant_from(seed):
    return recycle_plant.plant(np.random.default_rng(seed).random(recycle_plant.STAGES))


def successes(make, best, starts):
    count = 0
    for seed in range(starts):
        try:
            with quiet():
                count += abs(make(seed).solve().objective - best) < 1e-3
        except SolveError:
            continue
    return count


def test_the_funnel_alone_finds_the_known_optima(funnel_alone):
    assert successes(williams_otto_from, ROI, 2) == 2
    assert successes(recycle_plant_from, BOILUP, 2) == 2


@pytest.mark.acceptance
@pytest.mark.parametrize(
    ("make", "best", "starts", "least"),
    [(williams_otto_from, ROI, 100, 98), (recycle_plant_from, BOILUP, 50, 48)],
)
def test_random_starts(make, best, starts, least):
    assert successes(make, best, starts) >= least


def test_a_rigorous_result_has_no_surrogate_figures():
    sheet = recycle_plant.plant()
    found = sheet.solve()
    assert (found.objective_surrogate, found.gap) == (None, 0)
    assert found.decisions.keys() == {"reactor.holdup", "column.L", "column.V"}
    assert sheet["column.V"].value == found.objective == pytest.approx(BOILUP, abs=1e-3)
    sheet["reactor.holdup"].fix(2500)
    assert sheet.solve().objective > BOILUP + 50


def test_local_models_match_finite_differences():
    engine = unit_engine_of(williams_otto.reactor())
    explorer = engine.unit_solver()
    site = explorer.taylor_model(
        explorer.initial_steady_state(np.array([6.5, 0.05, *[10.0] * 6, 30, 80, 4, 60, 6]))
    )
    direction = site.position * np.random.default_rng(0).uniform(-1, 1, len(site.position))
    errors = [
        np.abs(explorer.solve_at(site, site.position + h * direction) - site.predict(h * direction))
        / signal_scales_at(engine.layout, site)
        for h in (1.6e-2, 8e-3)
    ]
    assert errors[0].max() / errors[1].max() == pytest.approx(8, rel=0.1)  # third order


def test_the_models_of_the_papers_loop_serve_as_they_are():
    """Their connected disturbances become inlets, and their local costs are not needed."""
    sheet = Flowsheet()
    sheet.add("reactor", ammonia_loop.converter())
    sheet.add("separator", ammonia_loop.separator())
    ammonia_loop.connect(sheet)
    assert sheet.solve().objective == pytest.approx(ammonia_plant.plant().solve().objective, 1e-8)


def test_a_connected_disturbance_may_leave_its_bounds_and_a_free_one_may_not():
    sheet = Flowsheet()
    sheet.add("p", parabola())
    sheet.connect(sheet.variable("a", guess=1), "p.a")
    sheet["p.b"].unfix()
    sheet.minimize((sheet["a"] - 7) ** 2 + sheet["p.u"] ** 2 - sheet["p.b"])
    assert sheet.solve().decisions == pytest.approx({"a": 7, "p.b": 4, "p.u": 0}, abs=1e-5)


def three_states(guess):
    """x^3 - 3 x = u has three solutions for |u| < 2."""
    m = Submodel("folded")
    u, x = m.input("u", guess=0, bounds=(-1.5, 1.5)), m.state("x", guess=guess)
    m.equation(x**3 - 3 * x - u - m.inlet("back", guess=0))
    m.output("x", x)
    return m


@pytest.mark.parametrize(("guess", "bracket"), [(2.0, (1.1, 3)), (-2.0, (-3, -1.1))])
def test_each_unit_stays_on_the_branch_of_its_guess(guess, bracket):
    sheet = Flowsheet()
    sheet.add("unit", three_states(guess))
    sheet.connect(0.1 * sheet["unit.x"], "unit.back")
    sheet.maximize(sheet["unit.x"])
    assert sheet.solve().objective == pytest.approx(
        brentq(lambda x: x**3 - 3.1 * x - 1.5, *bracket)
    )


def test_an_optimum_beyond_a_fold_in_the_inputs_is_reached(funnel_alone):
    m = Submodel("fold")
    u, x = m.input("u", guess=1), m.state("x", guess=1)
    m.equation(x**2 - u)
    m.output("x", x)
    sheet = Flowsheet()
    sheet.add("unit", m)
    sheet.minimize((sheet["unit.x"] + 0.5) ** 2)
    assert sheet.solve().decisions["unit.u"] == pytest.approx(0.25, abs=1e-5)


def boxed(simulate):
    box = BlackBox("box", simulate)
    box.input("u", guess=0, bounds=(-5, 5))
    box.input("v", guess=0, bounds=(-5, 5))
    box.inlet("back", guess=1)
    box.output("y")
    box.output("cost")
    sheet = Flowsheet()
    sheet.add("box", box)
    sheet.connect(0.5 * sheet["box.y"], "box.back")
    sheet.minimize(sheet["box.cost"] + sheet["box.y"])
    return sheet, box


def simulate(v):
    """The recycle gives y = 2 u, so the optimum is u = 2 and v = 3."""
    return {"y": v["u"] + v["back"], "cost": (v["u"] - 3) ** 2 + np.cosh(v["v"] - 3)}


def test_the_search_goes_round_a_hole_in_which_a_simulator_fails():
    failures = []

    def holed(v):
        if np.hypot(v["u"] - 2, v["v"] - 1.2) < 0.5:
            failures.append(v)
            raise RuntimeError("no convergence")
        return simulate(v)

    found = boxed(holed)[0].solve()
    assert found.decisions == pytest.approx({"box.u": 2, "box.v": 3}, abs=1e-3)
    assert failures


def test_a_journal_spares_a_simulator_the_search(tmp_path):
    calls = []
    for _ in range(2):
        sheet, box = boxed(simulate)
        assert sheet.solve(runner=Runner(journal=tmp_path / "j")).objective == pytest.approx(6)
        calls.append(box.calls)
    assert calls[1] <= 2 < 30 < calls[0]


def test_surrogates_and_rigorous_units_mix():
    squarer = Submodel("squarer")
    w = squarer.input("w", guess=1)
    squarer.output("y", (squarer.inlet("x", guess=1) - w) ** 2 + (w - 1) ** 2)
    sheet = Flowsheet()
    sheet.add("p", generate(parabola(), method="null-space", validation=0), model=parabola())
    sheet.add("s", squarer)
    sheet.connect("p", "s")
    sheet["p.b"].unfix()
    sheet.minimize(sheet["s.y"] - 0.2 * sheet["p.b"])
    with quiet():
        found = sheet.solve()
    best = minimize_scalar(lambda b: ((1 + b) / 2 - 1) ** 2 / 2 - 0.2 * b)
    assert found.objective_surrogate == pytest.approx(best.fun, abs=1e-7)
    assert found.objective == pytest.approx(best.fun, abs=1e-7)
    assert found.decisions["p.b"] == pytest.approx(best.x, abs=1e-4)


def test_an_infeasible_plant_names_what_blocks_it_and_not_what_the_start_touched():
    sheet = recycle_plant.plant()
    sheet.variable("idle", guess=0, bounds=(0, 1))
    sheet.constraint("spare", sheet["idle"] + sheet["column.L"] <= 1e5)
    sheet.constraint("boiler", sheet["column.V"] <= 1000)
    with pytest.raises(SolveError, match="infeasible") as raised:
        sheet.solve()
    assert "boiler" in str(raised.value) and "purity" in str(raised.value)
    assert "idle" not in str(raised.value) and "spare" not in str(raised.value)


def test_infeasible_surrogates_name_the_range_that_blocks_them():
    sheet = Flowsheet()
    sheet.add("p", generate(parabola(), method="null-space", validation=0))
    sheet["p.a"].unfix()
    sheet["p.a"].set_value(0)
    sheet["p.b"].unfix()
    sheet.constraint("rich", sheet["p.b"] >= 5)
    sheet.minimize(sheet["p.J"])
    with pytest.raises(SolveError, match=r"sampled range p\.b <= 4") as raised:
        sheet.solve()
    assert "rich" in str(raised.value) and "p.a" not in str(raised.value)


def test_refining_needs_no_optimum_on_the_surrogates():
    sheet = Flowsheet()
    sheet.add("p", generate(parabola(), method="null-space", validation=0), model=parabola())
    sheet.constraint("high", sheet["p.u"] >= 2)
    sheet.minimize(sheet["p.J"])
    with pytest.raises(SolveError, match="local costs of 'p'"):
        sheet.solve()
    with quiet():
        assert sheet.solve(refine=True).objective == pytest.approx(9)


def test_refining_frees_a_unit_whose_surrogate_has_no_c():
    sheet = Flowsheet()
    sheet.add("p", generate(parabola(), method="optimal", validation=0), model=parabola())
    sheet.minimize(sheet["p.J"] + 4 * sheet["p.u"])
    assert sheet.solve(refine=True, check=False).inputs["p.u"] == pytest.approx(-0.5)


def one_unit(change=None):
    m = Submodel("unit")
    u, x = m.input("u", guess=1), m.state("x", guess=1)
    m.equation(x**2 + 1 if change == "rootless" else x - u)
    m.output("x", x)
    sheet = Flowsheet()
    sheet.add("unit", m)
    sheet.minimize(sheet["unit.x"])
    if change == "later":
        m.constraint("late", u)
    return sheet


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (None, SolveError, "unbounded"),
        ("rootless", SolveError, "'unit' cannot be solved alone"),
        ("later", InputError, "changed since it was added"),
    ],
)
def test_failures_are_explained(change, error, message):
    with pytest.raises(error, match=message):
        one_unit(change).solve()


def test_a_unit_of_a_flowsheet_cannot_be_generated_on_its_own():
    with pytest.raises(InputError, match="no ranges to sample"):
        generate(recycle_plant.column())
    with pytest.raises(InputError, match="cannot solve 'unit'"):
        one_unit().solve("other")


def test_vectors_connect_whole():
    m = Submodel("u")
    m.output("out", 0.9 * m.disturbance("n", nominal=[1, 2], bounds=(0.5, 3)))
    squares = Submodel("squares")
    squares.output("total", ca.sumsqr(squares.inlet("n", guess=0, size=2)))
    sheet = Flowsheet()
    sheet.add("a", generate(m, validation=0))
    sheet.unit("scale", lambda n=(1.0, 1.0): {"n": n * np.array([2, 3])})
    sheet.add("b", squares)
    sheet.connect(sheet.variable("feed", guess=[1, 1], bounds=(0.5, 3)), "a.n")
    sheet.connect("a.out", "scale.n")
    sheet.connect("scale", "b")
    sheet.constraint("least", np.array([1.0, 2.0]) - sheet["feed"])
    sheet.minimize(sheet["b.total"])
    assert sheet.solve().objective == pytest.approx(1.8**2 + 5.4**2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.connect("v", "f.n"), "'v' has 3 elements, but 'f.n' has 2"),
        (lambda s: s.unit("g", lambda n: {"y": n[0]}), r"default of its length, such as n="),
        (lambda s: s.unit("g", lambda n=(1, 2): {"y": [n]}), "expression or a vector"),
        (lambda s: s.variable("v", guess=1), "Duplicate"),
        (lambda s: s.minimize(s["v"]), "Sum them"),
        (lambda s: s.disturbance("d", 1, bounds=(0, None)), "Give both"),
    ],
)
def test_mistakes_with_vectors_are_explained(change, message):
    sheet = Flowsheet()
    sheet.variable("v", guess=[1, 2, 3])
    sheet.unit("f", lambda n=(1.0, 2.0): {"total": sum(n)})
    with pytest.raises(InputError, match=message):
        change(sheet)


@pytest.mark.parametrize(
    ("relate", "best"),
    [
        (lambda x: x <= 2, [1, 2]),
        (lambda x: 2 * x >= np.array([4, 1]), [2, 3]),
        (lambda x: np.array([0.5, 9]) >= x, [0.5, 3]),
        (lambda x: x[::-1] == [4, 5], [5, 4]),
        (lambda x: x.sum() <= 2, [0, 2]),
        (lambda x: np.ones(2) @ x <= 2, [0, 2]),
    ],
)
def test_a_vector_is_compared_element_by_element(relate, best):
    sheet = Flowsheet()
    x = sheet.variable("x", guess=[0, 0])
    sheet.constraint("limit", relate(x))
    sheet.minimize(((x - [1, 3]) ** 2).sum())
    assert list(sheet.solve().decisions.values()) == pytest.approx(best, abs=1e-6)


def test_a_casadi_function_in_an_algebraic_unit_is_explained():
    with pytest.raises(InputError, match="write the unit as a Submodel"):
        Flowsheet().unit("u", lambda x=1.0: {"y": ca.exp(x)})


@pytest.mark.parametrize("in_equation", [True, False])
def test_the_math_module_is_named_where_it_spoils_a_unit(in_equation):
    m = Submodel("m")
    u, x = m.input("u", guess=1), m.state("x", guess=1)
    m.equation(x - (math.exp(u) if in_equation else u))
    m.output("y", x if in_equation else math.exp(x))
    sheet = Flowsheet()
    sheet.add("m", m)
    sheet.minimize(sheet["m.y"])
    with pytest.raises(SolveError, match=r"not a finite number.*math module") as caught:
        sheet.solve()
    assert not caught.value.is_infeasible
