"""Difference steps, active constraints and stalls in the searches on a simulator."""

import math
import pickle
import random

import numpy as np
import pytest

from surrogate import BlackBox, Flowsheet, SolveError, SurrogateWarning, generate
from surrogate.engines.simulators.derivatives.noise_estimation import estimate_noise
from surrogate.engines.simulators.derivatives.step_lengths import adaptive_step_lengths
from surrogate.model import optimize
from surrogate.model.declarations import engine_of


def scatter(v, seed=0):
    return random.Random(f"{seed} {v}").gauss(0, 1)


def bowl(*u):
    """Least at u = 0.4, where it is 3 plus the number of inputs."""
    return 3 + sum(math.exp(x - 0.4) - (x - 0.4) for x in u) + float(np.sum(np.diff(u) ** 2))


def box_of(simulate, guesses, *outputs, bounds=(-2, 2), **options):
    box = BlackBox("unit", simulate, **options)
    for k, guess in enumerate(guesses):
        box.input(f"u{k}", guess=guess, bounds=bounds)
    for name in ("J", *outputs):
        box.output(name)
    box.minimize("J")
    return box


def sheet_of(box):
    sheet = Flowsheet()
    sheet.add("unit", box)
    sheet.minimize(sheet["unit.J"])
    return sheet


def by_optimize(box, count):
    values = optimize(box).values
    return [values[f"u{k}"] for k in range(count)]


def by_solve(box, count):
    inputs = sheet_of(box).solve().inputs
    return [inputs[f"unit.u{k}"] for k in range(count)]


both_searches = pytest.mark.parametrize("search", [by_optimize, by_solve])


@both_searches
@pytest.mark.parametrize("seed", range(3))
def test_one_noisy_result_among_many_inputs_sets_the_steps(search, seed):
    guesses = np.random.default_rng(seed).uniform(-1.5, 1.5, 6)
    box = box_of(lambda v: {"J": bowl(*v.values()) * (1 + 1e-4 * scatter(v, seed))}, guesses)
    assert bowl(*search(box, 6)) == pytest.approx(9, rel=3e-4)


@both_searches
def test_one_noisy_result_among_quiet_ones_sets_the_steps(search):
    def simulate(v):
        quiet = {"a": 2 + v["u0"], "b": math.exp(v["u1"]), "c": 7.0}
        return quiet | {"J": bowl(*v.values()) * (1 + 1e-4 * scatter(v))}

    box = box_of(simulate, [1.2, -0.7], "a", "b", "c")
    assert bowl(*search(box, 2)) == pytest.approx(5, rel=3e-4)


@both_searches
@pytest.mark.parametrize("guess", [0.02, -1e-3, 1e-7])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_guess_near_zero_does_not_freeze_its_input(search, guess, noise):
    box = box_of(lambda v: {"J": bowl(*v.values()) * (1 + noise * scatter(v))}, [guess, 1.1])
    assert bowl(*search(box, 2)) == pytest.approx(5, rel=1e-7 + 3 * noise)


def noisy_bowl(v):
    return {"J": bowl(*v.values()) * (1 + 1e-4 * scatter(v))}


@both_searches
def test_noise_is_measured_again_when_the_cost_has_fallen_far(search):
    box = box_of(noisy_bowl, [6.2, 6.9, 6.5], bounds=(-2, 8))
    assert bowl(*search(box, 3)) == pytest.approx(6, rel=3e-4)


def test_a_sensitive_measurement_does_not_keep_a_scale_too_small_for_the_cost():
    box = box_of(lambda v: noisy_bowl(v) | {"y": 1 + 50 * v["u0"]}, [0.01, 1.1], "y")
    assert bowl(*engine_of(box).nominal_optimum.x) == pytest.approx(5, rel=3e-4)


def test_an_enlarged_scale_reaches_other_processes():
    simulator = engine_of(box_of(noisy_bowl, [0.002])).simulator
    adaptive_step_lengths(simulator, simulator.start, estimate_noise(simulator, simulator.start))
    assert pickle.loads(pickle.dumps(simulator)).scale == simulator.scale > 1


@both_searches
def test_a_reported_residual_does_not_lengthen_the_steps(search):
    box = box_of(lambda v: {"J": bowl(*v.values()), "r": 1e-12 * scatter(v)}, [1.2, -0.7], "r")
    assert search(box, 2) == pytest.approx([0.4, 0.4], abs=1e-4)


def test_a_rounded_measurement_does_not_move_the_optimum_of_an_exact_cost():
    box = box_of(lambda v: {"J": bowl(*v.values()), "y": round(v["u0"], 2)}, [1.2, -0.7], "y")
    assert by_optimize(box, 2) == pytest.approx([0.4, 0.4], abs=1e-5)


def test_declared_noise_goes_with_a_result_and_not_with_its_margin():
    box = box_of(lambda v: {"J": v["u0"], "T": 400 + v["u0"]}, [1.0], noise=1e-4)
    box.constraint("T", upper=401)
    simulator = engine_of(box).simulator
    assert estimate_noise(simulator, simulator.start)[
        simulator.names.index("T <= 401")
    ] == pytest.approx(0.0401)


@pytest.mark.parametrize("d", np.linspace(0.5, 1.5, 7).tolist())
def test_two_curved_constraints_are_met_in_every_scenario(d):
    """Both are active, so u0 + u1 = d and u0 - u1 = d / 2."""

    def simulate(v):
        a, b = v["u0"] + v["u1"] - v["d"], v["u0"] - v["u1"] - v["d"] / 2
        return {"J": 5 - v["u0"], "a": 10 * math.exp(6 * a), "b": 900 * math.exp(2 * b)}

    box = box_of(simulate, [0.5, 0.3])
    box.disturbance("d", nominal=1, bounds=(0.5, 1.5))
    box.constraint("a", upper=10)
    box.constraint("b", upper=900)
    found = optimize(box, {"d": d})
    assert [found.values["u0"], found.values["u1"]] == pytest.approx([0.75 * d, 0.25 * d], abs=1e-7)
    assert found.active == ("a <= 10", "b <= 900")


def wedge(upper):
    """The constraints meet at a sharp angle at (1, 0.5), so their multipliers are 500."""

    def simulate(v):
        along, across = 1e-3 * (v["u0"] - 1), v["u1"] - 0.5
        return {"J": 5 - v["u0"], "a": 1 + along + across, "b": 1 + along - across}

    box = box_of(simulate, [0.5, 0.3])
    box.constraint("a", upper=upper)
    box.constraint("b", upper=upper)
    return box


@both_searches
def test_constraints_with_large_multipliers_are_met(search):
    assert search(wedge(1), 2) == pytest.approx([1, 0.5], abs=1e-4)


def test_constraints_that_cannot_be_met_are_still_refused():
    with pytest.raises(SolveError, match="cannot meet"):
        optimize(wedge(0.9))


def drowned():
    """Noise of 0.5 % hides a reduction of 2 %, though the Hessian is still resolved."""

    def simulate(v):
        return {"J": (10 + 4 * (v["u0"] - 0.3 * v["d"]) ** 2) * (1 + 5e-3 * scatter(v))}

    box = box_of(simulate, [1.0])
    box.disturbance("d", nominal=1, bounds=(0.8, 1.2))
    return box


def drowned_sheet():
    sheet = sheet_of(drowned())
    sheet.connect(sheet.disturbance("d", 1, bounds=(0.8, 1.2)), "unit.d")
    return sheet


STALLING_ROUTES = {
    "optimize": lambda: optimize(drowned()),
    "scenario": lambda: optimize(drowned(), {"d": 1.1}),
    "generate": lambda: generate(drowned(), validation=3),
    "solve": lambda: drowned_sheet().solve(),
    "sweep": lambda: drowned_sheet().sweep({"d": [0.9, 1.1]}),
    "build": lambda: drowned_sheet().build(tolerance=0.1, validation=8),
}


@pytest.mark.parametrize("route", STALLING_ROUTES)
def test_every_route_warns_of_a_search_that_stalls_in_noise(route):
    with pytest.warns(SurrogateWarning) as caught:
        STALLING_ROUTES[route]()
    assert any("stalled: noise can hide a reduction" in str(warning.message) for warning in caught)


def test_the_hessian_behind_H_is_accurate_over_the_whole_range_of_a_noisy_simulator():
    errors = []
    for seed in range(10):
        random = np.random.default_rng(seed)

        def simulate(v, random=random):
            x = v["u"] + 3 * v["a"] + 1e-7 * random.random()
            return {"x": x, "J": (v["u"] - 2) ** 2 + x**2}

        box = BlackBox("m", simulate)
        box.input("u", guess=0, bounds=(-5, 5))
        box.disturbance("a", nominal=0, bounds=(0, 2))
        box.output("x")
        box.minimize("J")
        surrogate = generate(box, points=9, validation=0)
        errors.append(abs(surrogate.predict({"a": 2})["x"][0] - 4))  # x = 1 + 1.5 a is optimal
    assert max(errors) < 5e-4
