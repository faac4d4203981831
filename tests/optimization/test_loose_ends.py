"""A connection that was probably forgotten comes with a word of warning."""

import pytest

from surrogate import (
    Flowsheet,
    Submodel,
    SurrogateWarning,
    write_report,
)


def fed_by(source):
    sheet = Flowsheet()
    sheet.unit("source", source)
    sheet.unit("sink", lambda flow=1.0, x_D=0.5, T1=300.0, temperature=1.0: {"y": flow * x_D + T1})
    sheet.connect("source", "sink")
    sheet.minimize(sheet["sink.y"] + sheet.variable("free", guess=1) ** 2)
    return sheet


@pytest.mark.parametrize(
    ("slip", "meant"), [("xd", "x_D"), ("temprature", "temperature"), ("temp", "temperature")]
)
def test_a_name_that_nearly_matches_warns(slip, meant):
    with pytest.warns(SurrogateWarning, match=rf"connect\('source.{slip}', 'sink.{meant}'\)"):
        found = fed_by(lambda a=1.0: {"flow": 2 * a, slip: a}).solve()
    assert len(found.warnings) == 1


def test_unconnected_inlets_are_listed_and_other_names_do_not_warn(tmp_path):
    sheet = fed_by(lambda a=1.0: {"flow": 2 * a, "T2": a, "xd": a})
    sheet["sink.x_D"].fix(0.7)
    found = sheet.solve()
    assert found.unconnected == {
        "source.a": 1, "sink.x_D": 0.7, "sink.T1": 300, "sink.temperature": 1,
    }  # fmt: skip
    assert "unconnected sink.T1: 300" in repr(found)
    assert "Inlets that are not connected" in write_report(tmp_path, found).read_text()


def test_a_disturbance_that_feeds_nothing_warns():
    sheet = fed_by(lambda a=1.0: {"flow": 2 * a})
    sheet.disturbance("T1", 350)
    with pytest.warns(SurrogateWarning, match=r"connect\('T1', 'sink.T1'\)"):
        sheet.solve()


def loop(*connections):
    """Three units that share the pressure which the first one sets."""
    first, second, third = Submodel("first"), Submodel("second"), Submodel("third")
    P = first.input("P", guess=1, bounds=(1, 2))
    first.output("gas", 1 + P * first.inlet("recycle", guess=[1, 1]))
    second.output("crude", second.inlet("gas", guess=[1, 1]) / second.inlet("P", guess=1))
    third.output("recycle", third.inlet("crude", guess=[1, 1]) / (2 * third.inlet("P", guess=1)))
    sheet = Flowsheet()
    for m in (first, second, third):
        sheet.add(m.name, m)
    for pair in (("first", "second"), ("second", "third"), *connections):
        sheet.connect(*pair)
    sheet.minimize(sum(sheet["second.crude"]))
    return sheet


@pytest.mark.parametrize(
    ("made", "missing"),
    [
        (("first.P", "third.P"), r"connect\('third.recycle', 'first.recycle'\)"),
        (("third", "first"), r"connect\('first.P', 'third.P'\)"),
    ],
)
def test_a_whole_connection_that_was_left_out_warns_once(made, missing):
    with pytest.warns(SurrogateWarning, match=missing):
        assert len(loop(made).solve().warnings) == 1


def test_the_closed_loop_does_not_warn():
    found = loop(("first.P", "third.P"), ("third", "first")).solve()
    assert not found.warnings and found.objective == pytest.approx(4 / 3)


def test_a_port_with_a_dot_in_its_name_is_not_taken_for_a_unit():
    sink = Submodel("sink")
    sink.output("y", sink.inlet("feed.flow", guess=1) + sink.input("u", guess=1) ** 2)
    sheet = Flowsheet()
    sheet.unit("source", lambda a=1.0: {"feed.flow": 2 * a})
    sheet.add("sink", sink)
    sheet.minimize(sheet["sink.y"])
    with pytest.warns(SurrogateWarning, match=r"feed 'sink', call connect\('source\.feed\.flow'"):
        sheet.solve()
