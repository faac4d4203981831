import itertools
import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from conftest import quiet
from pyomo.network import Arc, Port

from flowsheets import recycle_plant
from surrogate import BlackBox, Flowsheet, InputError, Submodel, write_report
from surrogate.optimization.results.topology import OUTSIDE, Stream, Topology
from surrogate.reporting.diagrams import diagram, flow_order, is_recycle


def make_report(folder, *results):
    page = write_report(folder, *results).read_text(encoding="utf-8")
    return page, json.loads((folder / "report.json").read_text(encoding="utf-8"))


def by_route(data):
    return {(stream["from"], stream["to"]): stream for stream in data["flowsheet"]["streams"]}


def test_the_streams_of_a_recycle_balance(tmp_path):
    page, data = make_report(tmp_path, recycle_plant.plant().solve())
    streams = by_route(data)
    assert {route: stream["recycle"] for route, stream in streams.items()} == {
        (None, "reactor"): False,
        ("reactor", "column"): False,
        ("column", "reactor"): True,
    }
    recycle = streams["column", "reactor"]
    assert streams["reactor", "column"]["values"]["F"] == pytest.approx(
        460 + recycle["values"]["D"]
    )
    assert recycle["units"] == {"D": "kmol/h"}
    assert data["flowsheet"]["objective_unit"] == "kmol/h"  # that of the port which is minimized
    marks = ["1275.75 kmol/h", "What to set", "column: purity", "<svg", "Streams", "All ports"]
    indices = [page.index(mark, page.index("<body")) for mark in marks]
    assert indices == sorted(indices)


def test_an_inlet_keeps_its_value_beside_an_output_of_its_name(tmp_path):
    sheet = Flowsheet()
    sheet.unit("double", lambda flow=3.0: {"flow": 2 * flow})
    sheet.unit("mix", lambda flow=1.0: {"total": flow + 1})
    sheet.connect(sheet["double.flow"] + sheet.variable("x", guess=6, bounds=(5, 9)), "mix.flow")
    sheet.minimize(sheet["mix.total"], unit="kg/s")
    page, data = make_report(tmp_path, sheet.solve())
    assert {route: stream["values"] for route, stream in by_route(data).items()} == {
        (None, "double"): {"flow": 3},
        ("double", "mix"): {"flow": pytest.approx(6)},
        (None, "mix"): {"x": pytest.approx(5)},
        ("mix", None): {"total": pytest.approx(12)},
    }
    assert "12 kg/s, which is a local optimum of the flowsheet" in page


def test_a_choice_is_one_unit(tmp_path):
    sheet = Flowsheet()
    sheet.unit("pump", lambda flow=1.0: {"cost": 2 + flow**2})
    sheet.unit("ejector", lambda flow=1.0: {"cost": 4 * flow})
    sheet.choice("mover", "pump", "ejector")
    sheet.connect(sheet.disturbance("load", 2), "mover.flow")
    sheet.minimize(sheet["mover.cost"])
    page, data = make_report(tmp_path, sheet.solve())
    assert set(by_route(data)) == {(None, "mover"), ("mover", None)}
    assert "chosen: pump" in page


def test_an_adopted_model_is_drawn_by_its_arcs(tmp_path):
    model = pyo.ConcreteModel()
    ports = {"mixer": "inlet back outlet", "reactor": "inlet outlet", "split": "inlet back outlet"}
    for name, names in ports.items():
        model.add_component(name, block := pyo.Block())
        block.flow = pyo.Var(names.split(), initialize=1)
        for port in names.split():
            block.add_component(port, Port(initialize={"flow": block.flow[port]}))
    mixer, reactor, split = (model.component(name).flow for name in ports)
    mixer["inlet"].fix(4)
    model.split.share = share = pyo.Var(bounds=(0, 0.5), initialize=0.1)
    model.mixer.balance = pyo.Constraint(expr=mixer["outlet"] == mixer["inlet"] + mixer["back"])
    model.reactor.balance = pyo.Constraint(expr=reactor["outlet"] == 0.4 * reactor["inlet"])
    model.split.part = pyo.Constraint(expr=split["back"] == share * split["inlet"])
    model.split.balance = pyo.Constraint(expr=split["outlet"] == split["inlet"] - split["back"])
    model.s1 = Arc(source=model.mixer.outlet, destination=model.reactor.inlet)
    model.s2 = Arc(source=model.reactor.outlet, destination=model.split.inlet)
    model.s3 = Arc(source=model.split.back, destination=model.mixer.back)
    pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    model.returned = pyo.Objective(expr=-split["back"])
    page, data = make_report(tmp_path, Flowsheet.from_pyomo(model, [model.split]).solve())
    streams = data["flowsheet"]["streams"]  # the outlet is known only inside the replaced unit
    flows = {"inlet": 4, "s1": 5, "s2": 2, "s3": 1, "outlet": 1}
    assert {s["name"]: s["values"]["flow"] for s in streams} == pytest.approx(flows, rel=1e-6)
    assert [s["name"] for s in streams if s["recycle"]] == ["s3"]
    assert page.count('class="unit rigorous"') == 1


@pytest.mark.parametrize("seed", range(30))
def test_no_line_of_a_diagram_meets_a_box_or_hides_another(seed):
    random = np.random.default_rng(seed)
    names = [f"unit {k}" for k in range(random.integers(1, 9))]
    ends = random.choice([*names, OUTSIDE], (2 * len(names), 2)).tolist()
    streams = tuple(Stream(a, b, ()) for a, b in ends if a or b)
    topology = Topology("", False, "", dict.fromkeys(names, "rigorous"), streams, (), (), False)
    order = flow_order(topology)
    drawn = diagram(topology, order, {})
    assert sorted(order) == names
    assert sorted(arrow.number for arrow in drawn.arrows) == list(range(1, len(streams) + 1))

    def reaches(start, goal, seen=()):
        onward = [s.target for s in streams if s.source == start and s.target not in (*seen, "")]
        return start == goal or any(reaches(unit, goal, (*seen, start)) for unit in onward)

    assert all(reaches(s.target, s.source) for s in streams if is_recycle(s, order))
    segments = [
        np.sort(pair, axis=0) for a in drawn.arrows for pair in itertools.pairwise(a.points)
    ]
    for low, high in segments:
        assert (low >= 0).all() and (high <= (drawn.width, drawn.height)).all()
        for box in drawn.boxes:
            corner = np.array([box.x, box.y])
            assert not ((high > corner) & (low < np.add(corner, (box.width, box.height)))).all()
    for (a, b), (c, d) in itertools.combinations(segments, 2):
        shared = np.minimum(b, d) - np.maximum(a, c)
        assert not ((shared >= 0).all() and shared.max() > 0)


@pytest.fixture
def capped():
    """x follows d up to 2, and d above 3.5 leaves no feasible x."""
    sheet = Flowsheet()
    x = sheet.variable("x", guess=1, unit="K")
    d, price = sheet.disturbance("d", 1, unit="kg/s"), sheet.disturbance("price", 1)
    sheet.constraint("cap", x <= 2)
    sheet.constraint("floor", x >= d - 1.5)
    sheet.minimize(price * (x - d) ** 2, unit="$/h")
    return sheet


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_a_sweep_says_where_a_constraint_becomes_active(kind, capped, tmp_path):
    with quiet():
        table = capped.sweep(kind({"d": [3, 1, 1.75, 4, 2.25]}))
    page, data = make_report(tmp_path, table)
    assert data["findings"][0]["text"].startswith("4 of 5 scenarios have an optimum")
    assert data["findings"][1]["text"] == "Not all rows are optimal: 1 infeasible."
    assert data["sweep"]["units"] == {"d": "kg/s", "objective": "$/h", "x": "K"}
    assert '>1.75</td><td>2.25</td><td class="words">cap<' in page
    assert 'alt="x (K) against d (kg/s)"' in page


def test_scattered_scenarios_are_plotted_against_each_given_value(capped, tmp_path):
    random = np.random.default_rng(0)
    table = capped.sweep({"price": random.uniform(1, 2, 30), "d": random.uniform(1, 3, 30)})
    page, _ = make_report(tmp_path, table)
    assert page.count('alt="objective ($/h) against') == 2
    assert 'alt="x (K) against d (kg/s)"' in page
    assert "Begins" not in page


def test_a_sweep_without_an_optimum_is_a_failure(capped, tmp_path):
    with quiet():
        table = capped.sweep({"d": [4, np.nan]})
    assert make_report(tmp_path, table)[1]["verdict"] == "failure"
    with pytest.raises(InputError, match="cannot show a dict"):
        write_report(tmp_path, {"d": [1]})


def test_a_loop_starts_at_its_feed_and_a_fixed_choice_says_so(tmp_path):
    sheet = Flowsheet()
    sheet.unit("first", lambda flow=1.0: {"on": 0.8 * flow, "side": 0.2 * flow})
    sheet.unit("second", lambda on=1.0: {"back": 0.5 * on})
    sheet.unit("tank", lambda fresh=1.0, side=0.1, back=0.1: {"flow": fresh + side + back})
    for name in ("a", "b"):
        sheet.unit(name, lambda load=1.0: {"cost": load})
    sheet.choice("pump", "a", "b")
    sheet["pump.b"].fix(1)
    sheet.connect("tank", "first")
    sheet.connect("first", "second", "tank")
    sheet.connect("second", "tank")
    sheet.connect(sheet.disturbance("fresh", 2), "tank.fresh")
    sheet.minimize(sheet["tank.flow"] + sheet["pump.cost"])
    page, data = make_report(tmp_path, sheet.solve())
    recycles = {route for route, stream in by_route(data).items() if stream["recycle"]}
    assert recycles == {("first", "tank"), ("second", "tank")}
    assert "b (fixed by you)" in page


@pytest.fixture(scope="module")
def failed_build():
    """A build whose budget is too small for the ripples of the unit "hard"."""
    sheet = Flowsheet()
    feed = sheet.disturbance("feed", 1, bounds=(0, 3))
    responses = {"hard": lambda x: 2 + 0.3 * ca.sin(40 * x), "easy": lambda x: x**2}
    for name, response in responses.items():
        m = Submodel(name)
        u, inlet = m.input("u", guess=1, bounds=(-5, 5)), m.inlet("feed", guess=1)
        m.output("cost", response(inlet) + (u - inlet) ** 2)
        sheet.add(name, m)
        sheet.connect(feed, f"{name}.feed")
    sheet.minimize(sheet["hard.cost"] + sheet["easy.cost"])
    with quiet():
        return sheet.build(max_solves=1, validation=8)


def test_a_build_shows_its_rigorous_units_and_all_its_solves(failed_build, tmp_path):
    page, data = make_report(tmp_path, failed_build)
    total = failed_build.total_solves
    assert total > failed_build.solves
    assert data["findings"][0]["text"].endswith(
        f"not confirmed. The flowsheet therefore keeps 'hard' rigorous. The build took {total:,} "
        "solves."
    )
    assert '>hard</td><td class="words">the rigorous model<' in page
    assert '>easy</td><td class="words">the surrogate<' in page
    assert f"without validation: {failed_build.solves:,}." in page
    assert f"and validation: {failed_build.optima:,}. All rigorous solves: {total:,}." in page
    assert data["flowsheet_build"]["rigorous"] == ["hard"]
    assert data["flowsheet_build"]["total_solves"] == total


def test_an_old_build_claims_no_total_and_no_rigorous_unit(failed_build, tmp_path):
    old = replace(failed_build, rigorous=(), total_solves=None, builds={}, warnings=())
    page, data = make_report(tmp_path, old)
    assert f"took {old.solves:,} solves, not counting validation." in page
    assert "All rigorous solves" not in page and "kept rigorous" not in page
    assert data["flowsheet_build"]["total_solves"] is None


def test_a_build_without_a_checked_scenario_states_no_error(failed_build, tmp_path):
    unchecked = replace(failed_build, scenarios=0, error=np.inf, violation=np.inf, builds={})
    page, _ = make_report(tmp_path, unchecked)
    assert "could not be checked in any scenario" in page and "inf %" not in page


def test_a_solve_with_a_simulator_claims_no_gap(tmp_path):
    box = BlackBox("box", lambda v: {"cost": 2 + (v["u"] - 1.5) ** 2}, parallel=False)
    box.input("u", guess=1, bounds=(-5, 5))
    box.output("cost")
    sheet = Flowsheet()
    sheet.add("box", box)
    sheet.minimize(sheet["box.cost"])
    page, data = make_report(tmp_path, sheet.solve())
    assert data["flowsheet"]["gap"] is None
    assert "objective of 2 on the rigorous models" in page
    assert "The optimality gap is unknown" in page
    text = page[page.index("<body") : page.index("<footer")].lower()
    for claim in ("<dt>gap", "rigorous optimum", "local optimum", "surrogates"):
        assert claim not in text
