import csv
import io
import json

import pytest
from typer.testing import CliRunner

from pipelines.cli import app
from pipelines.study import load_study
from surrogate import InputError, SurrogateWarning

MODEL = """
from surrogate import Submodel

def unit():
    m = Submodel("unit")
    u, y = m.input("u", guess=1, bounds=(0, 100)), m.state("y", guess=1)
    m.equation(m.inlet("feed", guess=1) * u - u**2 / 2 - y)
    m.output("y", y)
    return m

def flowsheet(sheet):
    sheet.connect(sheet.disturbance("feed", 6, bounds=(4, 8), unit="kg/s"), "unit.feed")
    price = sheet.disturbance("price", 1, bounds=(0.5, 2))
    sheet.maximize(sheet["unit.y"] - price * sheet["unit.u"])
"""
STUDY = """
[submodels.unit]
model = "model.py:unit"
[flowsheet]
function = "model.py:flowsheet"
tolerance = 1e-4
"""


def sweep(folder, table, *more, study=STUDY):
    for name, text in {"model.py": MODEL, "study.toml": study, "cases.csv": table}.items():
        (folder / name).write_text(text, encoding="utf-8")
    given = [folder / "study.toml", folder / "cases.csv", "--out", folder / "out", *more]
    return CliRunner().invoke(app, ["sweep", *map(str, given)], catch_exceptions=False)


def test_every_line_comes_back_in_its_place(tmp_path):
    table = "case,feed [t/h],price,prise\n=low,18,1,0\nlost,oops,1,0\nhigh,25.2,2,0\n"
    with pytest.warns(SurrogateWarning) as caught:
        result = sweep(tmp_path, table, "--labels", "case")
    assert any("'prise'" in str(warning.message) for warning in caught)
    assert result.exit_code == 0 and (tmp_path / "out" / "sweep.csv").read_text() == result.stdout
    low, lost, high = csv.DictReader(io.StringIO(result.stdout))
    assert [low["case"], lost["status"], lost["line"]] == ["'=low", "invalid", "3"]
    for row, feed, price in ((low, 5, 1), (high, 7, 2)):
        assert float(row["feed [kg/s]"]) == pytest.approx(feed) and row["status"] == "optimal"
        assert float(row["objective"]) == pytest.approx((feed - price) ** 2 / 2, rel=1e-4)
        assert float(row["slope in feed"]) == pytest.approx(feed - price, rel=1e-2)


def test_a_study_without_a_flowsheet_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no \[flowsheet\]"):
        sweep(tmp_path, "feed\n5\n", study='[submodels.unit]\nmodel = "flowsheets.cstr:reactor"')


def test_every_row_is_a_scenario_and_keeps_its_label(tmp_path):
    rows = {
        "Empty,,,yes": "invalid",
        "Summer,7,1,yes": "optimal",
        "Word,n/a,1,yes": "invalid",
        "Short,5": "invalid",
        "Rejected,5,1,no": "invalid",
        "Winter,5,1,yes": "optimal",
    }
    table = "\n".join(["case,feed,price,valid", *rows])
    with pytest.warns(SurrogateWarning, match="left out"):
        result = sweep(tmp_path, table, "--labels", "case", "--status", "valid")
    found = [(row["case"], row["status"]) for row in csv.DictReader(io.StringIO(result.stdout))]
    assert found == [(row.partition(",")[0], status) for row, status in rows.items()]


def test_a_scenario_that_is_the_mean_of_the_others_is_solved(tmp_path):
    table = "case,feed,price\nSummer,7,1.5\nWinter,5,0.5\nAverage,6,1\n"
    with pytest.warns(SurrogateWarning, match="Line 4 .* read like any other"):
        result = sweep(tmp_path, table, "--labels", "case")
    *_, average = csv.DictReader(io.StringIO(result.stdout))
    assert average["case"] == "Average"
    assert float(average["objective"]) == pytest.approx(12.5, rel=1e-4)


@pytest.mark.parametrize(
    ("start", "title"),
    [
        ('title = "At 5\u00a0bar"', "At 5\u00a0bar"),
        ('title = """\nUnit\t3,\n  at night\n"""', "Unit 3, at night"),
        ('title = " "\n[submodels]', "study"),
    ],
)
def test_a_study_may_list_no_submodel_and_have_a_pasted_title(tmp_path, start, title):
    whole = 'from model import *\ndef whole(s):\n    s.add("unit", unit())\n    flowsheet(s)'
    (tmp_path / "plant.py").write_text(whole)
    study = f'{start}\n[flowsheet]\nfunction = "plant.py:whole"'
    (row,) = csv.DictReader(io.StringIO(sweep(tmp_path, "feed\n5\n", study=study).stdout))
    assert float(row["objective"]) == pytest.approx(8)
    assert load_study(str(tmp_path)).title == title


def test_a_study_with_nothing_to_run_is_refused(tmp_path):
    with pytest.raises(InputError, match="nothing to run"):
        sweep(tmp_path, "feed\n5\n", study='title = "Empty"')


@pytest.mark.parametrize("line", ['title =\u00a0"A"', "title = \u201cA\u201d"])
def test_pasted_characters_that_break_the_syntax_are_named(tmp_path, line):
    with pytest.raises(InputError, match=r"line 1.*no-break spaces or curly quotes"):
        sweep(tmp_path, "feed\n5\n", study=line + STUDY)


def draw(folder, *flags, study=STUDY, model=MODEL):
    for name, text in {"model.py": model, "study.toml": study}.items():
        (folder / name).write_text(text, encoding="utf-8")
    given = [folder / "study.toml", "--out", folder / "out", "--workers", 1, *flags]
    result = CliRunner().invoke(app, ["sweep", *map(str, given)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return list(csv.DictReader(io.StringIO(result.stdout)))


def test_a_grid_is_swept_exactly_with_no_build(tmp_path):
    rows = draw(tmp_path, "--scenarios", 9, "--design", "grid", "--outputs", "unit.y", "--refine")
    points = [(float(row["feed [kg/s]"]), float(row["price"])) for row in rows]
    assert points == [(feed, price) for feed in (4, 6, 8) for price in (0.5, 1.25, 2)]
    for row, (feed, price) in zip(rows, points):
        assert float(row["unit.y"]) == pytest.approx((feed**2 - price**2) / 2, rel=1e-6)
    assert not list((tmp_path / "out").glob("*.surrogate.json"))
    report = json.loads((tmp_path / "out" / "sweep" / "report.json").read_text(encoding="utf-8"))
    assert report["sweep"]["outputs"] == ["unit.y"] and "unit.y" in report["sweep"]["spread"]


def test_flags_and_a_table_override_the_studys_sweep(tmp_path):
    study = STUDY + '[sweep]\nscenarios = 3\nseed = 1\noutputs = ["unit.y"]\nrefine = true\n'
    own = draw(tmp_path, study=study)
    other = draw(tmp_path, "--scenarios", 2, "--seed", 0, "--outputs", "", study=study)
    assert (len(own), len(other)) == (3, 2) and own[0]["price"] != other[0]["price"]
    assert "unit.y" in own[0] and "unit.y" not in other[0]
    with pytest.warns(SurrogateWarning, match="left out"):
        printed = sweep(tmp_path, "feed,price\n5,1\noops,1\n", study=study).stdout
    good, bad = csv.DictReader(io.StringIO(printed))
    assert float(good["unit.y"]) == pytest.approx(12) and bad["unit.y"] == ""
    assert not list((tmp_path / "out").glob("*.surrogate.json"))
    draw(tmp_path, "--no-refine", "--check", 0, study=study)
    assert list((tmp_path / "out").glob("*.surrogate.json"))


@pytest.mark.parametrize("study", [STUDY, STUDY.replace("tolerance = 1e-4", "")])
def test_a_study_with_no_objective_is_simulated(tmp_path, study):
    model = MODEL[: MODEL.index("    price =")] + '    sheet["unit.u"].fix(2)\n'
    rows = draw(tmp_path, "--scenarios", 3, "--outputs", "unit.y", study=study, model=model)
    for row in rows:
        assert float(row["unit.y"]) == pytest.approx(2 * float(row["feed [kg/s]"]) - 2)
    page = (tmp_path / "out" / "sweep" / "report.html").read_text(encoding="utf-8")
    assert "3 of 3 scenarios were simulated" in page


@pytest.mark.parametrize(
    ("flags", "keys", "message"),
    [
        ([], "", "no scenarios to sweep.*--scenarios"),
        (["cases.csv", "--seed", 1], "", "'--seed' cannot be used with the table"),
        (["--scenarios", 4, "--labels", "case"], "", "no table for '--labels'"),
        (["--scenarios", 4, "--design", "sobel"], "", "Did you mean 'sobol'"),
        (["--scenarios", 3, "--design", "grid"], "", "takes 4 scenarios"),
        (["--scenarios", 4, "--outputs", "unit.yy"], "", "Did you mean 'unit.y'"),
        ([], "scenario = 4", "sweep: .*Did you mean 'scenarios'"),
        ([], 'design = "lhs"', "sweep.design: Unknown design"),
        ([], 'outputs = "unit.y"', "sweep.outputs: .*list"),
    ],
)
def test_a_bad_request_is_refused_before_the_build(tmp_path, flags, keys, message):
    with pytest.raises(InputError, match=message):
        draw(tmp_path, *flags, study=f"{STUDY}[sweep]\n{keys}")
    assert not list(tmp_path.glob("out/*.surrogate.json"))


def test_a_sweep_table_needs_a_flowsheet(tmp_path):
    with pytest.raises(InputError, match=r"a \[sweep\], but no \[flowsheet\]"):
        draw(tmp_path, study='[submodels.unit]\nmodel = "model.py:unit"\n[sweep]')
