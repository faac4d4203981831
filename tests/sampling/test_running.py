import json
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest
from conftest import DATA, command, parabola, quiet

from flowsheets import isothermal
from surrogate import BlackBox, InputError, Runner, SurrogateError, build, generate
from surrogate.engines.solutions import Solutions
from surrogate.model.declarations import engine_of
from surrogate.sampling.journal import Journal, JournaledRuns

STUDY = """
[submodels.cstr]
model = "model.py:make"
points = 6
validation = 3
"""
MODEL = f"""
import sys
from surrogate import BlackBox

def make():
    m = BlackBox("cstr", [sys.executable, "-S", {str(DATA / "cstr_simulator.py")!r}])
    m.input("T_i", guess=420, bounds=(300, 500))
    m.disturbance("C_A_in", nominal=1, bounds=(0.5, 1.5))
    m.disturbance("C_B_in", nominal=0, bounds=(0, 0.5))
    for name in ("C_A", "C_B", "J"):
        m.output(name)
    m.minimize("J")
    return m
"""


def test_parallel_and_serial_results_are_identical():
    found = []
    for workers in (1, 3):
        m = isothermal.reactor()
        engine_of(m).chunk_size = 25
        with quiet():
            built = build(m, method="optimal", validation=0, runner=Runner(workers=workers))
        found.append(built.samples.outputs["u_A"])
    np.testing.assert_array_equal(*found)


def counts(model, journal, **options):
    runner = Runner(journal=journal)
    s = generate(model, validation=0, runner=runner, **options)
    return (runner.solved, runner.reused), s


def test_only_new_points_of_an_unchanged_model_are_solved(tmp_path):
    journal, changed = tmp_path / "j.sqlite", parabola()
    changed.output("double", 2 * changed["x"])
    assert counts(parabola(), journal, points=4)[0] == (16, 0)
    assert counts(parabola(), journal, points=4)[0] == (0, 16)
    used, refined = counts(parabola(), journal, points=7)
    assert used == (33, 16)
    assert refined.predict({"a": 0.4, "b": 3})["J"] == pytest.approx(3.4**2 / 2)
    assert counts(parabola(), journal, points=4, controlled="inputs")[0] == (16, 0)
    assert counts(changed, journal, points=4)[0] == (16, 0)


def test_a_noisy_simulator_resumes_and_a_changed_one_starts_anew(tmp_path):
    setting, journal = tmp_path / "setting", tmp_path / "j.sqlite"

    def simulate(v):
        x = v["u"] + v["a"] * float(setting.read_text()) + 1e-7 * os.urandom(1)[0] / 255
        return {"x": x, "J": (v["u"] - 2) ** 2 + x**2}

    def model():
        m = BlackBox("m", simulate)
        m.input("u", guess=0, bounds=(-5, 5))
        m.disturbance("a", nominal=0, bounds=(0, 2))
        m.output("x")
        m.minimize("J")
        return m

    setting.write_text("1")
    assert counts(model(), journal)[0] == (9, 0)
    assert (counts(again := model(), journal)[0], again.calls) == ((0, 9), 2)
    setting.write_text("3")
    used, s = counts(model(), journal)
    assert (used, s.predict({"a": 2})["x"]) == ((9, 0), pytest.approx(4, abs=1e-3))


def test_a_journal_of_version_1_opens_whole(tmp_path):
    journal = Journal(shutil.copy(DATA / "journal-v1.sqlite", tmp_path))
    ((rows, found),) = journal.recall(b"problem", np.array([[9.0, 9], [3, 4], [1, 2]]), True)
    assert (rows.tolist(), found.failures, found.active) == ([1, 2], ("stuck", ""), ((), (0, 2)))
    assert (found.values[1].tolist(), found.calls) == ([5, 6, 7], (8, 3))
    assert found.gradients[1].tolist() == [[0, 1], [2, 3], [4, 5]]
    assert JournaledRuns(journal, b"model")[b"point"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 2", "Upgrade"),
        ("PRAGMA application_id = 1", "another program"),
        ("UPDATE chunks SET results = zeroblob(length(results))", "checksum"),
    ],
)
def test_a_foreign_newer_or_damaged_journal_is_refused(statement, message, tmp_path):
    counts(parabola(), path := tmp_path / "j.sqlite")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)
    with pytest.raises(InputError, match=message):
        counts(parabola(), path)


def test_a_full_disk_loses_only_the_chunk_in_hand(tmp_path, monkeypatch):
    def chunk(count):
        points = np.arange(count, dtype=float)[:, None]
        return Solutions(points, np.ones((count, 50)), ("",) * count, ((),) * count)

    def cramped(*arguments, connect=sqlite3.connect, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA max_page_count = 10")
        return database

    monkeypatch.setattr(sqlite3, "connect", cramped)
    Journal(tmp_path / "j").record(b"p", chunk(2))
    with pytest.raises(SurrogateError, match="disk is full"):
        Journal(tmp_path / "j").record(b"p", chunk(500))
    assert [
        len(rows) for rows, _ in Journal(tmp_path / "j").recall(b"p", chunk(500).points, False)
    ] == [2]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    (folder / "model.py").write_text(MODEL)
    assert command("run", folder / "study.toml", "--out", folder / "plain").returncode == 0
    return folder / "study.toml", (folder / "plain/cstr.surrogate.json").read_text()


def launch(*arguments):
    line = [sys.executable, "-m", *map(str, arguments)]
    # A shell starts background jobs with SIGINT ignored, and children inherit that. A signal with
    # a handler is reset to its default in the child instead.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(line, stderr=subprocess.PIPE, text=True)
    finally:
        signal.signal(signal.SIGINT, before)


def wait_for_chunks(folder, count, process):
    while process.poll() is None:
        if (folder / "journal.sqlite").exists():
            with closing(sqlite3.connect(folder / "journal.sqlite", timeout=60)) as database:
                ready = database.execute("PRAGMA user_version").fetchone()[0]
                if ready and database.execute("SELECT count(*) FROM chunks").fetchone()[0] >= count:
                    return
        time.sleep(0.02)
    pytest.fail(f"the run ended early: {process.communicate()[1]}")


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_run_ends_with_the_same_surrogate(how, study, tmp_path):
    process = launch("pipelines", "run", study[0], "--out", tmp_path)
    wait_for_chunks(tmp_path, random.Random(how).randrange(2, 20), process)
    process.send_signal(how)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0
    assert not (tmp_path / "report.json").exists()
    assert "came from the journal" in command("run", study[0], "--out", tmp_path).stderr
    assert (tmp_path / "cstr.surrogate.json").read_text() == study[1]


def test_two_runs_on_one_folder(study, tmp_path):
    runs = [launch("pipelines", "run", study[0], "--out", tmp_path) for _ in range(2)]
    assert "and 0 were new" in "".join(run.communicate()[1] for run in runs)
    assert [run.returncode for run in runs] == [0, 0]
    assert (tmp_path / "cstr.surrogate.json").read_text() == study[1]


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, processes=True, **options) as started:
        yield started


def test_a_cluster_that_loses_a_worker_gives_the_same_surrogates(cluster, study, tmp_path):
    address = cluster.scheduler_address
    with Runner(scheduler=address) as runner:
        generate(parabola(), runner=runner).save(tmp_path / "remote")
    generate(parabola()).save(tmp_path / "local")
    assert json.loads((tmp_path / "remote").read_text()) == json.loads(
        (tmp_path / "local").read_text()
    )

    process = launch("pipelines", "run", study[0], "--out", tmp_path, "--scheduler", address)
    wait_for_chunks(tmp_path, 5, process)
    os.kill(next(iter(cluster.workers.values())).pid, signal.SIGKILL)
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    assert (tmp_path / "cstr.surrogate.json").read_text() == study[1]


def test_bad_runners_are_explained():
    with pytest.raises(InputError, match="positive number"):
        Runner(workers=0)
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="Cannot reach"):
        Runner(scheduler="nonsense://")
