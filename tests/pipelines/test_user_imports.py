"""A study runs the user's code and no other, and the user's folders do not break our commands."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from surrogate import load
from surrogate.engines.import_discovery import own_sources

COMMAND = [str(Path(sys.executable).with_name("surrogate"))]
MODULE = [sys.executable, "-m", "pipelines"]
REACTOR = """
from surrogate import Submodel
def reactor():
    m = Submodel("mine")
    m.output("y", K * m.disturbance("d", nominal=1, bounds=(0, 2)))
    return m
"""
BOX = """
from surrogate import BlackBox
def reactor(timeout=None):
    m = BlackBox("mine", simulate, timeout=timeout)
    m.disturbance("d", nominal=1, bounds=(0, 2))
    m.output("y")
    return m
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def study(**models):
    tables = (f"[submodels.{k}]\nvalidation = 0\nmodel = '{v}'\n" for k, v in models.items())
    return "".join(tables)


def start(*line, cwd, path=None, status=0):
    extra = {"PYTHONPATH": os.pathsep.join(filter(None, [str(path), os.getenv("PYTHONPATH")]))}
    environment = os.environ | (extra if path else {})
    done = subprocess.run(line, cwd=cwd, env=environment, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done


def gains(folder):
    files = sorted((folder / "out").glob("*.surrogate.json"))
    return [round(float(load(file).predict({"d": 1})["y"][0]), 6) for file in files]


def namesakes(regular):
    """A project whose two packages have our names, and modules with the names of ours."""
    files = {
        "flowsheets/cstr.py": "from pipelines.study import K" + REACTOR,
        "flowsheets/ammonia.py": "raise SystemExit('the wrong ammonia')",
        "pipelines/study.py": "K = 7",
        "pipelines/cli.py": "raise SystemExit('the wrong cli')",
        "pipelines/console.py": "raise SystemExit('the wrong console')",
    }
    return files | ({"flowsheets/__init__.py": "", "pipelines/__init__.py": ""} if regular else {})


@pytest.mark.parametrize("regular", [False, True])
@pytest.mark.parametrize("place", ["study", "current", "path"])
def test_the_users_packages_win_over_ours(place, regular, tmp_path):
    write(tmp_path / place, namesakes(regular) | {"library.py": "from flowsheets.cstr import *"})
    text = study(a="model.py:reactor", b="flowsheets.cstr:reactor", c="library:reactor")
    model = "import flowsheets.cstr\nreactor = flowsheets.cstr.reactor"
    write(tmp_path, {"study/study.toml": text, "study/model.py": model, "current/notes.txt": ""})
    start(*COMMAND, "run", "../study", cwd=tmp_path / "current", path=tmp_path / "path")
    assert gains(tmp_path / "current") == [7, 7, 7]


@pytest.mark.parametrize(("line", "regular"), [(COMMAND, False), (COMMAND, True), (MODULE, False)])
def test_bundled_studies_run_beside_the_users_packages(line, regular, tmp_path):
    write(tmp_path, namesakes(regular))
    start(*line, "run", "cstr", cwd=tmp_path, path=tmp_path)
    assert "J" in [v.name for v in load(tmp_path / "out/cstr.surrogate.json").outputs]


def test_reproductions_run_beside_the_users_packages(tmp_path):
    write(tmp_path, namesakes(True))
    start(*COMMAND, "reproduce", "optimal-data", cwd=tmp_path, path=tmp_path)
    assert json.loads((tmp_path / "out/report.json").read_text())["checks"]


def test_a_plain_folder_shares_its_name_with_ours(tmp_path):
    both = "from flowsheets import cstr, mine\nK = mine.K * len(cstr.reactor().name)"
    files = {"flowsheets/mine.py": "K = 2", "pipelines/gas.py": "", "model.py": both + REACTOR}
    write(tmp_path / "s", files | {"study.toml": study(a="model.py:reactor")})
    start(*COMMAND, "run", "s", cwd=tmp_path)
    assert gains(tmp_path) == [2 * len("cstr")]
    script = "import pipelines.gas, model\nfrom pipelines.cli import main\nmain()"
    assert "Usage" in start(sys.executable, "-c", script, "--help", cwd=tmp_path / "s").stdout


@pytest.mark.parametrize("line", [COMMAND, MODULE])
def test_modules_named_like_installed_ones(line, tmp_path):
    imports = "import csv, typer, numpy, json\nfrom rich.mine import C\nfrom random import D\n"
    files = {
        "csv.py": "A = 2",
        "typer/__init__.py": "B = 3",
        "rich/mine.py": "C = 5",
        "random.py": "import random\nD = 7 * len(random.sample([0], 1))",
        "numpy/notes.txt": "a folder of data hides nothing",
        "json/tool_of_mine.py": "",
        "surrogate.py": imports + "K = csv.A * typer.B * C * D * numpy.size(json.loads('[0]'))",
        "study.toml": study(a="surrogate.py:reactor"),
    }
    write(tmp_path, files | {"surrogate.py": files["surrogate.py"] + REACTOR})
    start(*line, "run", "study.toml", cwd=tmp_path)
    assert gains(tmp_path) == [2 * 3 * 5 * 7]


def test_the_users_folder_wins_over_a_bundled_study_of_its_name(tmp_path):
    write(tmp_path / "cstr", {"m.py": "K = 3" + REACTOR, "study.toml": study(a="m.py:reactor")})
    start(*COMMAND, "run", "cstr", cwd=tmp_path)
    assert gains(tmp_path) == [3]


IMPORTS = [
    "import helper\ndef simulate(v): return {'y': helper.gain() * v['d']}",
    "def simulate(v):\n    from helper import gain\n    return {'y': gain() * v['d']}",
    "import importlib\n"
    "def simulate(v): return {'y': importlib.import_module('helper').gain() * v['d']}",
    "from concurrent.futures import ThreadPoolExecutor\n"
    "def gain():\n    import helper\n    return helper.gain()\n"
    "def simulate(v):\n    with ThreadPoolExecutor(1) as pool:\n"
    "        return {'y': pool.submit(gain).result() * v['d']}",
]


def two_folders(folder, first, second, keys=""):
    """Each way of importing `helper` from each of two folders, whose files differ only in K."""
    text = ""
    for name, k in (("a", first), ("b", second)):
        files = {f"m{i}.py": source + BOX for i, source in enumerate(IMPORTS)}
        files["helper.py"] = "def gain():\n    import lib.constants\n    return lib.constants.K"
        write(folder / name, files | {"lib/constants.py": f"K = {k}" + "\n" * k})
        for i in range(len(IMPORTS)):
            text += study(**{f"{name}{i}": f"{name}/m{i}.py:reactor"}) + keys
    write(folder, {"study.toml": text})
    return [first] * len(IMPORTS) + [second] * len(IMPORTS)


@pytest.mark.parametrize("keys", ["", "arguments.timeout = 60\n"])
def test_two_folders_keep_their_own_helpers(keys, tmp_path):
    expected = two_folders(tmp_path, 2, 3, keys)
    start(*COMMAND, "run", ".", cwd=tmp_path)
    assert gains(tmp_path) == expected
    assert "and 0 were new" in start(*COMMAND, "run", ".", cwd=tmp_path).stderr


def test_a_name_that_is_computed_is_looked_for_in_the_own_folder(tmp_path):
    model = "from importlib import import_module\nK = import_module('HELPER'.lower()).K" + REACTOR
    files = {"a/m.py": model, "a/helper.py": "K = 2", "b/m.py": model, "b/helper.py": "K = 3"}
    write(tmp_path, files | {"study.toml": study(a="a/m.py:reactor", b="b/m.py:reactor")})
    start(*COMMAND, "run", ".", cwd=tmp_path)
    assert gains(tmp_path) == [2, 3]


def test_a_worker_uses_each_folders_helpers_as_they_are_now(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, processes=True, **options) as cluster:
        for project, first, second in [("p", 2, 3), ("p", 4, 5), ("q", 6, 7)]:
            expected = two_folders(tmp_path / project, first, second)
            scheduler = cluster.scheduler_address
            start(*COMMAND, "run", ".", "--scheduler", scheduler, cwd=tmp_path / project)
            assert gains(tmp_path / project) == expected


def test_a_layered_environment_is_not_taken_for_the_users_code(tmp_path, monkeypatch):
    write(tmp_path, {"mine/own.py": "import layered", "base/site-packages/layered.py": ""})
    for folder in ("mine", "base/site-packages"):
        monkeypatch.syspath_prepend(tmp_path / folder)
    assert list(own_sources(["own"])) == ["own"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("\nK = 1 / 0", "cstr.py, line 2: ZeroDivisionError"),
        (
            "import flowsheets.missing",
            "line 1: ModuleNotFoundError: No module named 'flowsheets.mi",
        ),
        ("K = (", "SyntaxError: '(' was never closed (cstr.py, line 1)"),
    ],
)
def test_mistakes_are_reported_under_the_users_names(source, message, tmp_path):
    files = {"flowsheets/cstr.py": source, "study.toml": study(a="flowsheets.cstr:reactor")}
    write(tmp_path, files)
    said = start(*COMMAND, "run", ".", cwd=tmp_path, status=2).stderr
    assert message in said
    assert "soc_surrogate" not in said
