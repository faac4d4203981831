"""Building a flowsheet around a simulator: with few runs, with rounding, and on a budget."""

import math

import numpy as np
import pytest
from conftest import quiet
from scipy.optimize import minimize

from surrogate import BlackBox, Flowsheet, Runner, SolveError, SurrogateWarning, load
from surrogate.engines.simulators.derivatives.finite_differences import PointDerivatives
from surrogate.engines.simulators.derivatives.hessian_update import updated_mixed_derivatives
from surrogate.engines.unit_solver import TaylorModel
from surrogate.model.declarations import unit_engine_of
from surrogate.optimization.building.envelope import Envelope, ScenarioOptima
from surrogate.optimization.building.from_runs.validation import ScenarioCheck
from surrogate.optimization.building.from_runs.validation_set import ValidationSet
from surrogate.optimization.flowsheet import wiring_of

DECIMALS = {"T": 1, "NO": 2, "slip": 0, "O2": 4, "N2": 4, "H2O": 4}
MOST_NO = 5


def burn(v):
    """A made-up hydrogen burner, which is fed some of its own flue gas."""
    O2 = 0.21 * v["air"] + v["rO2"] - 0.5 * v["fuel"]
    N2, H2O = 0.79 * v["air"] + v["rN2"], v["fuel"] + v["rH2O"]
    T = 500 + 6850 * v["fuel"] / (O2 + N2 + H2O + 0.3 * v["rH2O"])
    excess = max(O2, 0.02) / 0.34
    NO = 8.6 * math.exp((T - 1833) / 95) * excess**0.4
    slip = 205 * math.exp((T - 1833) / 400) / excess**0.7
    return {"T": T, "NO": NO, "slip": slip, "O2": O2, "N2": N2, "H2O": H2O}


def printed(more_digits=0):
    return lambda v: {k: round(x, DECIMALS[k] + more_digits) for k, x in burn(v).items()}


def cost(air, share, flue, slip):
    return air + 0.4 * (share * flue) ** 2 + 1e-3 * (1 - share) * flue * slip


def plant(simulator, max_calls=None, **options):
    box = BlackBox("burner", simulator, max_calls=max_calls)
    box.input("air", guess=4, bounds=(2.5, 8))
    for name, guess in {"fuel": 1, "rO2": 0.05, "rN2": 0.5, "rH2O": 0.2}.items():
        box.inlet(name, guess=guess, bounds=(0, None))
    for name in DECIMALS:
        box.output(name)
    sheet = Flowsheet("flue")
    sheet.add("burner", box, **options)
    share = sheet.variable("share", guess=0.2, bounds=(0, 0.6))
    gases = {name: sheet[f"burner.{name}"] for name in ("O2", "N2", "H2O")}
    for name, flow in gases.items():
        sheet.connect(share * flow, f"burner.r{name}")
    sheet.connect(sheet.disturbance("fuel", 1, bounds=(0.8, 1.2)), "burner.fuel")
    sheet.constraint("NOx", sheet["burner.NO"] <= MOST_NO)
    sheet.minimize(cost(sheet["burner.air"], share, sum(gases.values()), sheet["burner.slip"]))
    return sheet, box


def really(air, share, fuel):
    """The cost and the NO, with the recycle in closed form."""
    once = {"rO2": 0.21 * air - 0.5 * fuel, "rN2": 0.79 * air, "rH2O": fuel}
    found = burn({"air": air, "fuel": fuel} | {k: x * share / (1 - share) for k, x in once.items()})
    return cost(air, share, sum(once.values()) / (1 - share), found["slip"]), found["NO"]


def least_cost(fuel):
    return minimize(
        lambda u: really(*u, fuel)[0],
        [4 * fuel, 0.2],
        method="SLSQP",
        bounds=[(2.5, 8), (0, 0.6)],
        constraints={"type": "ineq", "fun": lambda u: MOST_NO - really(*u, fuel)[1]},
        tol=1e-12,
    ).fun


def worst_against_scipy(sheet, count=12):
    """Of the stated cost, the real cost and the real NO, on the surrogates alone."""
    errors = []
    for fuel in np.random.default_rng(5).uniform(0.8, 1.2, count):
        sheet["fuel"].fix(fuel)
        stated, best = sheet.solve(check=False).objective, least_cost(fuel)
        real, NO = really(sheet["burner.air"].value, sheet["share"].value, fuel)
        errors += [abs(stated / best - 1), abs(real / best - 1), NO / MOST_NO - 1]
    return max(errors)


def optima_of(sheet):
    envelope = Envelope(wiring_of(sheet))
    return envelope, ScenarioOptima(wiring_of(sheet), envelope, Runner())


def test_mixed_curvatures_follow_a_clear_change_and_ignore_noise():
    steps, move = np.array([0.1, 0.2]), np.array([0.3, 0.4])

    def estimate(real, noise, slope_errors):
        before, after = (np.array([[[2.0, twist], [twist, 3.0]]]) for twist in (1.0, real))
        previous = TaylorModel(np.zeros(2), (0, 1), np.zeros((1, 2)), before, np.array([noise]))
        here = PointDerivatives(move, after @ move + slope_errors, after * np.eye(2))
        return updated_mixed_derivatives(previous, here, steps)[0, 0, 1]

    assert estimate(1.5, 1e-6, 0.0) == pytest.approx(1.5, abs=0.01)
    # Taken at face value, these errors of one deviation would add about 1.5.
    assert estimate(1.0, 0.1, 0.1 / steps / np.sqrt(2)) == pytest.approx(1.0, abs=0.5)


def test_one_stair_shows_the_whole_error_of_rounding():
    box = BlackBox("stairs", lambda v: {"y": round(v["u"], 2)})
    box.input("u", guess=0.4042, bounds=(0, 1))
    box.output("y")
    explorer = unit_engine_of(box).unit_solver()
    site = explorer.taylor_model(explorer.initial_steady_state(np.array([0.4042])))
    errors = [round(u, 2) - u for u in np.random.default_rng(0).random(4000)]
    assert site.noise[-1] == pytest.approx(np.std(errors), rel=0.05)


def test_a_rounded_units_optima_are_cheaper_from_a_warm_start():
    sheet, box = plant(printed())
    _, optima = optima_of(sheet)
    cold, fuels = box.calls, np.array([0.9, 1.1, 0.8, 1.2, 1.05, 0.91, 0.82, 1.13])
    found = [s.optimum.objective for s in optima.solve(fuels[:, None], "")]
    assert found == pytest.approx([least_cost(fuel) for fuel in fuels], rel=1e-3)
    assert (box.calls - cold) / len(fuels) < 0.6 * cold


def test_an_input_that_follows_the_feed_is_only_sampled_along_it():
    sheet, _ = plant(burn, controlled="inputs")
    built = sheet.build(validation=8)
    assert "air_sp" in [v.name for v in built.surrogates["burner"].inputs]
    assert built.tolerance_met
    assert len(built.builds["burner"].samples) < 250
    assert worst_against_scipy(sheet) < 1e-3


def test_no_tolerance_is_claimed_that_rounding_hides():
    sheet, box = plant(printed())
    with pytest.warns(SurrogateWarning) as caught:
        built = sheet.build(tolerance=1e-4, validation=8)
    assert "rounding, most of all in 'burner'" in str(caught[0].message)
    assert not built.tolerance_met
    assert box.calls < 2000
    with quiet():  # errors far above the tolerance may press on the edge of a sampled range
        assert worst_against_scipy(sheet) < 5e-3


@pytest.mark.parametrize(("more_digits", "tolerance"), [(0, 5e-3), (1, 5e-4)])
def test_a_tolerance_that_is_claimed_for_a_rounded_unit_holds(more_digits, tolerance):
    sheet, _ = plant(printed(more_digits))
    assert sheet.build(tolerance=tolerance).tolerance_met
    assert worst_against_scipy(sheet, 40) < tolerance


@pytest.mark.parametrize("max_calls", [450, 520, 700, 1000])
def test_a_build_keeps_its_surrogates_when_the_runs_give_out(max_calls, tmp_path):
    sheet, box = plant(burn, max_calls)
    with pytest.warns(SurrogateWarning, match="allows 'burner' were too few: raise max_calls"):
        built = sheet.build()
    assert not built.tolerance_met
    assert [past.action for past in built.history] == ["stopped"]
    assert box.calls <= max_calls
    assert worst_against_scipy(sheet, 3) < 1e-3
    built.surrogates["burner"].save(tmp_path / "burner.json")
    assert load(tmp_path / "burner.json").name == "burner"


def test_a_round_that_runs_out_leaves_the_surrogates_that_were_checked():
    with pytest.warns(SurrogateWarning, match="max_solves"):
        first = plant(burn)[0].build(tolerance=1e-8, max_solves=1, validation=8)
    sheet, _ = plant(burn, max_calls=first.solves + 1500)
    with pytest.warns(SurrogateWarning, match="off by|violate") as caught:
        built = sheet.build(tolerance=1e-8)
    assert "raise max_calls" in str(caught[0].message)
    assert "max_solves" not in str(caught[0].message)
    assert worst_against_scipy(sheet) < 3 * max(built.error, built.violation) < 1e-3


@pytest.mark.parametrize("max_calls", [30, 120, 260])
def test_too_few_runs_for_any_surrogate_are_an_error(max_calls):
    with pytest.raises(SolveError, match=r"before each unit had a first surrogate.*max_calls"):
        plant(burn, max_calls)[0].build()


def test_only_the_validation_scenarios_that_were_used_are_replaced():
    scenarios = ValidationSet("flue", *optima_of(plant(burn)[0]), seed=0, affords=lambda _: True)
    first = scenarios.draw(4)
    scenarios.discard([ScenarioCheck(first[0], np.inf)])
    second = scenarios.draw(4)
    assert second[:3] == first[1:]
    assert second[3].values not in [scenario.values for scenario in first]
