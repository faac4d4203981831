"""Simulators that print few digits, and costs with a narrow valley. All optima are closed forms."""

import math

import numpy as np
import pytest
from conftest import quiet

from surrogate import BlackBox, Flowsheet, SurrogateWarning, generate
from surrogate.engines.simulators.derivatives.finite_differences import (
    DifferenceSteps,
    differentiate,
)
from surrogate.engines.simulators.derivatives.noise_estimation import estimate_noise
from surrogate.model import optimize
from surrogate.model.declarations import engine_of

CORNERS = {"a": np.array([0.5, 0.5, 1.5, 1.5]), "b": np.array([3.5, 4.5, 3.5, 4.5])}


def valley(digits=None, *, third=False, **options):
    """Its sides are exponential, and grow with a. It follows u - v = a^2, lowest at u + v = 2b."""

    def simulate(x):
        across, along = 1.5 * (x["u"] - x["v"] - x["a"] ** 2), x["u"] + x["v"] - 2 * x["b"]
        wall = math.exp(across) if digits is None else round(math.exp(across), digits)
        cost = x["b"] + x["a"] * (wall - across) + 0.03 * along**2 + x.get("c", 0)
        return {"wall": wall, "cost": cost}

    box = BlackBox("valley", simulate, **options)
    box.input("u", guess=5, bounds=(1, 8))
    box.input("v", guess=3.5, bounds=(1, 8))
    box.disturbance("a", nominal=1, bounds=(0.5, 1.5))
    box.disturbance("b", nominal=4, bounds=(3.5, 4.5))
    if third:
        box.disturbance("c", nominal=0, bounds=(-1, 1))
    box.output("wall")
    box.output("cost")
    box.minimize("cost")
    return box


def input_error(s, **others):
    found, a, b = s.predict(CORNERS | others), CORNERS["a"], CORNERS["b"]
    return np.abs([found["u"] - b - a**2 / 2, found["v"] - b + a**2 / 2]).max()


@pytest.mark.parametrize("digits", [3, 4])
def test_a_rounded_valley_is_fitted_from_few_runs(digits):
    box = valley(digits)
    with quiet():
        s = generate(box)
    assert input_error(s) < 0.05 and box.calls < 800


def test_a_quiet_valley_is_fitted_too():
    box = valley(third=True)
    with quiet():
        s = generate(box)
    claimed = max(errors.total["u"].max for errors in s.validation.sets.values())
    assert input_error(s, c=0) < min(0.05, 1.5 * claimed) and box.calls < 600


def test_optima_far_along_a_valley_take_few_runs():
    engine = engine_of(valley())
    found = engine.optimize(np.column_stack(list(CORNERS.values())))
    assert found.values[:, 0] == pytest.approx(CORNERS["b"] + CORNERS["a"] ** 2 / 2, abs=1e-4)
    assert max(found.calls) < 50


def one_input(function, guess=1.0):
    box = BlackBox("box", lambda x: {"y": function(x["u"])})
    box.input("u", guess=guess, bounds=(0, 5))
    box.output("y")
    box.minimize("y")
    return box


@pytest.mark.parametrize("interval", np.geomspace(1e-5, 0.1, 25).tolist())
def test_rounding_is_seen_as_noise_whatever_its_interval(interval):
    simulator = engine_of(one_input(lambda u: 0.3 * u + interval * round(u / interval))).simulator
    assert 0.3 < estimate_noise(simulator, simulator.start)[1] / (interval / math.sqrt(12)) < 2


@pytest.mark.parametrize("at", [1.03, 1.1, 1.17])
@pytest.mark.parametrize("shape", [abs, lambda t: max(t, 0), lambda t: t**6, lambda t: t > 0])
def test_a_kink_or_a_jump_nearby_is_no_noise(shape, at):
    simulator = engine_of(one_input(lambda u: 1 + shape(u - at))).simulator
    assert estimate_noise(simulator, simulator.start)[1] < 1e-10


def test_a_rounded_term_does_not_hide_behind_a_smooth_price():
    """Along a short line only the price shows, which points the wrong way."""
    best = optimize(one_input(lambda u: u + round(9 / (u + 0.5), 2), guess=4))
    assert best.values["u"] == pytest.approx(2.5, abs=0.1)


@pytest.mark.parametrize("x", [(5, 3.5), (1.4, 7.7), (1, 8)])
def test_rotated_differences_are_exact_for_a_quadratic_and_keep_to_the_bounds(x):
    hessian = np.array([[2.0, -1, 0.5], [-1, 3, 0.2], [0.5, 0.2, 1]])

    def simulate(v):
        point = np.array(list(v.values()))
        assert (point >= 1).all() and (point <= 8).all()
        return {"y": point @ hessian @ point / 2}

    box = BlackBox("box", simulate)
    for name in "uv":
        box.input(name, guess=2, bounds=(1, 8))
    box.disturbance("d", nominal=2, bounds=(1, 8))
    box.minimize("y")
    point, steps = (
        np.array([*x, 2.0]),
        DifferenceSteps(np.full(3, 0.2), np.array([[0.7, 0.5], [-0.1, 0.2]])),
    )
    found = differentiate(engine_of(box).simulator, point, steps, range(3), 2)
    assert found.jacobian[3] == pytest.approx(hessian @ point) and not box.failed_runs
    assert found.hessians[3] == pytest.approx(hessian)


def test_a_rounded_unit_with_a_steep_constraint_is_optimized_in_a_recycle():
    """The recycle is r = s (u + r) / 4, and the constraint u + r >= 5. So r = 1.25 s, and the cost
    5 - 1.25 s + s^2 is least at s = 0.625."""

    def simulate(v):
        total = v["u"] + v["r"]
        return {"flow": round(total, 4), "fumes": round(5 * math.exp(3 * (5 - total)), 2)}

    box = BlackBox("unit", simulate)
    box.input("u", guess=4.7, bounds=(2, 9))
    box.inlet("r", guess=0.4, bounds=(0, None))
    box.output("flow")
    box.constraint("fumes", upper=5)
    sheet = Flowsheet()
    sheet.add("unit", box)
    fraction = sheet.variable("fraction", guess=0.3, bounds=(0, 1))
    sheet.connect(fraction * sheet["unit.flow"] / 4, "unit.r")
    sheet.minimize(sheet["unit.u"] + fraction**2)
    result = sheet.solve()
    assert result.decisions["fraction"] == pytest.approx(0.625, abs=0.02)
    assert result.objective == pytest.approx(4.609375, abs=2e-3)


def test_a_tolerance_stops_when_the_runs_are_used_up():
    box = valley(3, max_calls=330)
    with pytest.warns(SurrogateWarning) as caught:
        s = generate(box, tolerance=1e-4)
    assert not s.validation.tolerance_met and box.calls <= 330
    messages = " ".join(str(warning.message) for warning in caught)
    assert "max_calls" in messages and "max_solves" not in messages
