"""Simulators that are noisy, remember their last answer, fail, or may only run so often."""

import math
import random
import warnings

import numpy as np
import pytest
from scipy.optimize import fsolve

from flowsheets import williams_otto
from surrogate import (
    BlackBox,
    Flowsheet,
    InputError,
    Runner,
    SolveError,
    Submodel,
    generate,
)
from surrogate.engines.simulators.derivatives.finite_differences import DifferenceSteps
from surrogate.engines.simulators.regression.response_surface import ResponseSurface
from surrogate.engines.simulators.solvers.trust_region import minimize_sl1qp
from surrogate.model import optimize
from surrogate.model.declarations import engine_of

POINTS = dict(zip("abc", np.random.default_rng(1).uniform(0.95, 1.05, (3, 60))))


def best_cost(a=1.0, b=1.0, c=1.0):
    """The constraint is active, so v = 1.5 c, and then u = a v / b^2."""
    return -100 * a * 1.5 * c / b


def iterative(*, warm=False, fail=0.0, seed=0, tolerance=1e-4, **options):
    """x = sqrt(a u v) is found by damped substitution, which stops at a `tolerance`."""
    dice, last = random.Random(seed), [1.0]

    def simulate(v):
        if dice.random() < fail:
            raise RuntimeError("no convergence")
        x, step = last[0], math.inf
        while abs(step) > tolerance * x:
            step = 0.25 * (v["a"] * v["u"] * v["v"] / x - x)
            x += step
        last[0] = x if warm else 1.0
        return {"x": x, "cost": 100 * (v["b"] * v["u"] - 2 * x), "g": v["v"] - 1.5 * v["c"]}

    box = BlackBox("box", simulate, **options)
    box.input("u", guess=1, bounds=(0.3, 4))
    box.input("v", guess=1, bounds=(0.5, 2.5))
    for name in "abc":
        box.disturbance(name, nominal=1, bounds=(0.95, 1.05))
    box.output("cost")
    box.constraint("g")
    box.minimize("cost")
    return box


def errors_of(box, **options):
    """The true and the claimed error in the cost, and all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        s = generate(box, **options)
    claimed = max(errors.total["cost"].max for errors in s.validation.sets.values())
    true = np.abs(s.predict(POINTS)["cost"] - best_cost(**POINTS)).max()
    return true, claimed, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("warm", [False, True])
def test_a_noisy_simulator_needs_few_runs_and_gets_an_honest_error(warm):
    box = iterative(warm=warm, fail=0.03)
    true, claimed, caught = errors_of(box)
    assert box.calls <= 400 and "kink" not in caught
    assert true < 0.15 and true / 3 < claimed


def test_a_regressed_simulator_resumes_without_new_runs(tmp_path):
    calls = []
    for _ in range(2):
        box = iterative(warm=True)
        errors_of(box, runner=Runner(journal=tmp_path / "journal"))
        calls.append(box.calls)
    assert calls[1] <= 2 < 200 < calls[0]


def test_noise_that_depends_on_the_last_run_is_seen():
    """Each answer stops short by up to the tolerance, on the side that it came from."""
    engine = engine_of(iterative(warm=True))
    assert 0.2 < engine.noise[engine.layout.cost] / (200 * 1.5 * 1e-4) < 2


def test_runs_that_fail_at_random_are_repeated_and_kept():
    for seed in range(12):
        box = iterative(warm=True, fail=0.05, seed=seed)
        assert optimize(box).cost == pytest.approx(best_cost(), abs=0.1)
    run = box.failed_runs[0]
    assert set(run.inputs) == set("uvabc") and "no convergence" in run.reason + run.output


@pytest.mark.parametrize("budget", [40, 220])
def test_a_budget_is_never_exceeded(budget):
    box = iterative(warm=True, fail=0.03)
    if budget < 100:
        with pytest.raises(SolveError, match="max_calls"):
            generate(box, max_calls=budget)
    else:
        true, claimed, _ = errors_of(box, max_calls=budget)
        assert true < 3 * claimed < 0.03 * abs(best_cost())
    assert box.calls <= budget


def test_a_budget_needs_a_simulator():
    m = Submodel("m")
    m.output("y", m.disturbance("d", nominal=1, bounds=(0, 2)))
    with pytest.raises(InputError, match="max_solves"):
        generate(m, max_calls=9)


def test_a_lost_licence_stops_everything_and_loses_nothing(tmp_path):
    licence = tmp_path / "licence"
    runs = tmp_path / "runs"

    def simulate(v):
        with runs.open("a") as log:
            log.write("x")
        if not licence.exists() and runs.stat().st_size > 70:
            raise RuntimeError("no licence")
        return {"y": v["a"] * v["b"]}

    def make():
        box = BlackBox("box", simulate)
        for name in "ab":
            box.disturbance(name, nominal=1, bounds=(0, 2))
        box.output("y")
        return box

    options = {"points": 15, "validation": 0}
    with pytest.raises(SolveError, match=r"All runs .* no licence"):
        generate(make(), runner=Runner(journal=tmp_path / "j"), **options)
    assert runs.stat().st_size < 95
    licence.touch()
    runner = Runner(journal=tmp_path / "j")
    assert generate(make(), runner=runner, **options).predict({"a": 2, "b": 1})[
        "y"
    ] == pytest.approx(2)
    assert runner.reused > 20


def test_a_search_that_stalls_says_so():
    """The differences show a descent direction, but every other point is worse."""
    box = BlackBox("box", lambda v: {"J": -v["u"] if abs(v["u"]) in (0, 0.1) else 1})
    box.input("u", guess=0, bounds=(-1, 1))
    box.output("J")
    box.minimize("J")
    simulator = engine_of(box).simulator
    x, warning, _ = minimize_sl1qp(
        simulator, simulator.start, DifferenceSteps(np.array([0.1])), np.zeros(2)
    )
    assert x == [0] and "stalled: its derivatives predict a reduction" in warning


def test_the_regression_derivatives_are_those_of_its_values():
    x = np.random.default_rng(0).random((40, 2))
    model = ResponseSurface.fit(
        np.c_[x, np.sin(3 * x[:, 0]) * x[:, 1], x.sum(axis=1) ** 2], np.ones(2)
    )
    derivatives, (a, b) = model.derivatives_at(np.array([0.4, 0.6])), (np.sin(1.2), np.cos(1.2))
    assert derivatives.values == pytest.approx([0.4, 0.6, 0.6 * a, 1], abs=1e-4)
    assert derivatives.jacobian[2:].ravel() == pytest.approx([1.8 * b, a, 2, 2], abs=1e-3)
    assert derivatives.hessians[2].ravel() == pytest.approx([-5.4 * a, 3 * b, 3 * b, 0], abs=2e-2)


def test_a_plant_with_its_reactor_as_a_black_box():
    def reactor(v):
        feed = np.array([*(v[f"feed[{k}]"] for k in range(5)), 0])
        rates = 50 * v["V"] * np.array([5.9755e9, 2.5962e12, 9.6283e15])
        rates *= np.exp(-np.array([120, 150, 200]) / v["T"])
        made = np.array([[-1, -1, 2, 0, 0, 0], [0, -1, -2, 2, 1, 0], [0, 0, -1, 0, -0.5, 1.5]])

        def balances(F):
            return feed - F + (rates * F[[0, 1, 4]] * F[[1, 2, 2]] / F.sum() ** 2) @ made

        F = fsolve(balances, feed + 0.1, xtol=1e-13, full_output=True)[0]
        return {f"effluent[{k}]": F[k] for k in range(6)}

    box = BlackBox("reactor", reactor, max_calls=250)
    box.input("T", guess=6.3, bounds=(5.8, 6.8))
    box.input("V", guess=0.06, bounds=(0.03, 0.1))
    box.inlet("feed", guess=[30, 80, 4, 60, 6], bounds=(0, None))
    for k in range(6):
        box.output(f"effluent[{k}]")
    sheet = Flowsheet()
    sheet.add("reactor", box)
    williams_otto.connect(sheet)
    assert sheet.solve().objective == pytest.approx(121.109, rel=1e-4)
