import csv
import io
import json
import re
import shutil

import pytest
from conftest import DATA, command

from flowsheets import ammonia_loop


def report(folder):
    return json.loads((folder / "report.json").read_text(encoding="utf-8"))


def test_init_run_and_predict(tmp_path):
    assert command("init", "my study", cwd=tmp_path).returncode == 0
    assert command("init", "my study", cwd=tmp_path).returncode == 2
    done = command("run", "my study/study.toml", "--out", "out", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, "")
    sheet = report(tmp_path / "out")["flowsheet"]
    assert sheet["objective_surrogate"] == pytest.approx(sheet["objective_rigorous_optimum"], 1e-4)
    assert report(tmp_path / "out")["flowsheet_build"]["tolerance_met"]
    assert "from the journal" not in done.stderr

    files = "reactor.surrogate.json", "reactor.samples.csv"
    done = command("predict", *files, cwd=tmp_path / "out")
    samples = csv.DictReader(io.StringIO((tmp_path / "out" / files[1]).read_text()))
    for ours, theirs in zip(csv.DictReader(io.StringIO(done.stdout)), samples, strict=True):
        assert float(ours["product"]) == pytest.approx(float(theirs["product"]), rel=1e-4)

    (tmp_path / "far.csv").write_text("F,A_in\n9,2\n")
    done = command("predict", "out/reactor.surrogate.json", "far.csv", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "outside the sampled range" in done.stderr


@pytest.mark.parametrize("name", ["rosenbrock", "cstr"])
def test_small_studies(name, tmp_path):
    assert command("run", name, "--out", tmp_path).returncode == 0
    errors = report(tmp_path)["submodels"][name]["validation"]["sets"]["random"]["total"]
    assert errors["J"]["max_of_range"] < 0.01


@pytest.mark.acceptance
def test_the_ammonia_loop(tmp_path):
    done = command("run", "ammonia-loop", "--out", tmp_path)
    found = report(tmp_path)
    assert (done.returncode, found["verdict"]) == (0, "ok")
    sheet = found["flowsheet"]
    best = sheet["objective_rigorous_optimum"]
    assert best <= sheet["objective_rigorous_at_point"] <= best * 1.0005
    assert set(sheet["decisions"]) == {"pressure", "reactor.c1_sp", "separator.T_sep_sp"}
    leaving = sum(sheet["values"][f"purge.{key}"] for key in ("purge", "dissolved", "product"))
    assert leaving == pytest.approx(ammonia_loop.MAKE_UP, rel=1e-9)


@pytest.mark.acceptance
def test_ammonia_precise(tmp_path):
    assert command("run", "ammonia-precise", "--out", tmp_path).returncode == 0
    reactor = report(tmp_path)["submodels"]["reactor"]
    random = reactor["validation"]["sets"]["random"]
    assert (reactor["solves"], random["points"], random["failed"]) == (128, 5000, 0)
    assert random["total"]["xi"]["max_relative"] <= 5e-7
    assert random["total"]["T_out"]["max"] <= 5e-4


def test_a_study_of_version_1_from_windows_with_hostile_names(tmp_path):
    shutil.copy(DATA / "study_model.py", tmp_path)
    text = (DATA / "study-v1.toml").read_text(encoding="utf-8").replace("\n", "\r\n")
    (tmp_path / "s.toml").write_bytes(text.encode("utf-8-sig"))
    assert command("run", tmp_path / "s.toml", "--out", tmp_path / "out").returncode == 0
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<script>title" not in page
    assert "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert (tmp_path / "out/_._tank é.samples.csv").read_text().startswith("'=flow,")
    assert report(tmp_path / "out")["flowsheet"]["objective_rigorous_optimum"] == pytest.approx(-1)


MODEL = """from surrogate import Submodel
def make():
    m = Submodel("m")
    x = m.state("x", guess=1)
    m.equation(x**2 - m.disturbance("d", nominal=2, bounds=(LOW, 4)))
    m.output("x", x)
    return m
"""


@pytest.mark.parametrize(
    ("low", "keys", "status", "message"),
    [
        ("1", "pionts = 4", 2, "submodels.m: Unknown key 'pionts'. Did you mean 'points'?"),
        ("1", "points = ", 2, "not valid TOML"),
        ("1", "points = 'four'", 2, "submodels.m.points"),
        ("1", "arguments.n = 3", 2, "unexpected keyword argument 'n'"),
        ("1 / 0", "", 2, "model.py, line 5: ZeroDivisionError"),
        ("3", "", 2, "model.py, line 5: The nominal value"),
        ("(", "", 2, "SyntaxError"),
        ("0.01", "tolerance = 1e-9\nmax_solves = 20", 1, "budget of 20 solves"),
        ("-1", "skip_failed = false", 1, "samples of 'm' failed"),
    ],
)
def test_failures_have_their_exit_status(low, keys, status, message, tmp_path):
    (tmp_path / "model.py").write_text(MODEL.replace("LOW", low))
    (tmp_path / "s.toml").write_text(f"[submodels.m]\nmodel = 'model.py:make'\n{keys}\n")
    done = command("run", "s.toml", cwd=tmp_path)
    assert done.returncode == status
    assert message in done.stderr
    if status == 1:
        assert "converged" in (tmp_path / "out/m.samples.csv").read_text()
        assert report(tmp_path / "out")["verdict"] == "failure"
    else:
        assert not (tmp_path / "out").exists()


def test_unknown_names_list_the_known_ones():
    for verb in ("run", "reproduce"):
        done = command(verb, "amonia")
        assert done.returncode == 2
        assert "'ammonia'" in done.stderr
