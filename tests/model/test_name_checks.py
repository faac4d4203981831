import pytest

from surrogate import Flowsheet, InputError, Submodel


@pytest.mark.parametrize(
    "name", ["5\u00a0bar", "5\u202f%", "feed\u3000A", "a\u200cb", "de\u00adcant"]
)
def test_a_name_may_contain_typographic_spaces_and_joiners(name):
    sheet = Flowsheet(name)
    sheet.minimize((sheet.variable(name, guess=0) - 2) ** 2)
    assert sheet.solve().decisions == pytest.approx({name: 2})
    assert Submodel(name).name == name


@pytest.mark.parametrize("name", ["", "\u00a0\u200b", "a\nb", "a\u2028b", "a\tb", "a\ud800", 3])
def test_a_name_must_be_visible_and_on_one_line(name):
    with pytest.raises(InputError, match="one line of text"):
        Submodel(name)
