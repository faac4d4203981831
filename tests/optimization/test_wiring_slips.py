import pytest
from conftest import parabola

from surrogate import Flowsheet, InputError, Submodel


@pytest.fixture
def sheet():
    tank = Submodel("tank")
    level = tank.state("level", guess=[1, 1])
    tank.equation(level - tank.inlet("x", guess=1) - tank.inlet("u", guess=1))
    tank.output("top", level[0])
    sheet = Flowsheet()
    sheet.add("first", parabola())
    sheet.add("tank", tank)
    sheet.connect("first", "tank")
    return sheet


def test_a_connection_may_be_repeated_but_not_contradicted(sheet):
    sheet.connect("first.u", "tank.u")
    assert len(sheet.model.connections) == 2
    with pytest.raises(InputError, match=r"already connected, to 'first\.u'"):
        sheet.connect("first.J", "tank.u")


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda sheet: sheet.connect("first.a", "tank.top"), "The source comes first"),
        (lambda sheet: sheet["tank.level"], "declare it with output"),
        (lambda sheet: sheet[sheet["tank.top"]], "go by their names"),
        (lambda sheet: sheet.__setitem__("first.a", 2), r"\.fix\(value\)"),
    ],
)
def test_a_slip_names_its_fix(sheet, slip, advice):
    with pytest.raises(InputError, match=advice):
        slip(sheet)
