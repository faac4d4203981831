"""After a build that misses its tolerance, the flowsheet is as right as it was before."""

import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import quiet

from surrogate import BlackBox, Flowsheet, Submodel, SurrogateWarning

FEEDS = np.linspace(0.1, 2.9, 7)


def unit(name, response):
    """Its least cost is the `response` to its feed."""
    m = Submodel(name)
    u, feed = m.input("u", guess=1, bounds=(-5, 5)), m.inlet("feed", guess=1)
    m.output("cost", response(feed) + (u - feed) ** 2)
    return m


def rippled(feed):
    return 2 + 0.3 * ca.sin(40 * feed)


def plant(**units):
    sheet = Flowsheet()
    feed = sheet.disturbance("feed", 1, bounds=(0, 3))
    for name, model in units.items():
        sheet.add(name, model)
        sheet.connect(feed, f"{name}.feed")
    sheet.minimize(sum(sheet[f"{name}.cost"] for name in units))
    return sheet


def test_the_unit_at_fault_stays_rigorous_and_the_other_keeps_its_surrogate():
    sheet = plant(hard=unit("hard", rippled), easy=unit("easy", lambda feed: feed**2))
    with pytest.warns(SurrogateWarning) as caught:
        built = sheet.build(max_solves=1, validation=8)
    assert "keeps 'hard' rigorous" in str(caught[-1].message)
    assert built.rigorous == ("hard",) and not built.tolerance_met
    assert set(built.surrogates) == {"hard", "easy"}
    table = sheet.sweep({"feed": FEEDS})
    assert table["objective"] == pytest.approx(2 + 0.3 * np.sin(40 * FEEDS) + FEEDS**2, rel=1e-3)
    result = sheet.solve()
    assert result.objective_surrogate is not None and result.gap < 1e-6


def test_with_no_surrogate_left_the_envelope_is_no_limit_and_a_later_build_can_succeed():
    sheet = plant(hard=unit("hard", lambda feed: 2 + ca.sin(3 * feed)))
    with quiet():
        assert sheet.build(1e-6, max_solves=1, validation=8).rigorous == ("hard",)
    sheet["feed"].fix(4)
    assert sheet.solve().objective == pytest.approx(2 + math.sin(12))
    sheet["feed"].fix(1)
    built = sheet.build(validation=8)
    assert built.tolerance_met and built.rigorous == ()
    assert sheet.solve().objective_surrogate == pytest.approx(2 + math.sin(3), rel=1e-3)


def simulator(response):
    def simulate(v):
        return {"cost": float(response(v["feed"])) + (v["u"] - v["feed"]) ** 2}

    box = BlackBox("box", simulate, parallel=False)
    box.input("u", guess=1, bounds=(-5, 5))
    box.inlet("feed", guess=1)
    box.output("cost")
    return box


def test_a_simulator_keeps_a_coarse_surrogate_that_gives_optima():
    box = simulator(rippled)
    sheet = plant(box=box)
    with quiet():
        built = sheet.build(max_solves=1, validation=8)
        calls = box.calls
        sheet.solve(check=False)
    assert not built.tolerance_met and built.rigorous == () and box.calls == calls


def test_a_simulator_whose_surrogate_gives_no_optimum_stays_rigorous():
    def response(feed):
        return 2 + 0.3 * math.sin(5 * feed)

    sheet = plant(box=simulator(response))
    feed = sheet["feed"]
    # Only the true response leaves room under this ceiling everywhere.
    sheet.constraint("ceiling", sheet["box.cost"] <= 2.0001 + 0.3 * pyo.sin(5 * feed))
    with quiet():
        built = sheet.build(max_solves=1, validation=8)
    assert built.rigorous == ("box",) and not built.tolerance_met
    table = sheet.sweep({"feed": FEEDS})
    assert table["objective"] == pytest.approx(list(map(response, FEEDS)), rel=1e-4)


def test_the_total_counts_every_run_of_a_simulator():
    box = simulator(lambda feed: 2 + feed**2)
    built = plant(box=box).build(validation=8)
    # A sample that is asked for again counts again, although it is not run again.
    assert built.solves < box.calls <= built.total_solves < 1.1 * box.calls


def test_a_search_on_a_simulator_states_no_gap():
    assert plant(box=simulator(lambda feed: 2)).solve().gap is None
    assert plant(unit=unit("unit", lambda feed: 2)).solve().gap == 0
