import inspect
import pkgutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from pipelines.benchmarks import sampling, subset_selection, timing
from pipelines.benchmarks.cases import CASES
from pipelines.benchmarks.timing import time_alternately


def test_both_sides_are_warmed_up_and_timed_in_turn():
    calls = []

    def work(name, seconds):
        # The first call is the quickest, so it would show if it were timed.
        end = time.process_time() + (seconds if name in calls else 0)
        calls.append(name)
        while time.process_time() < end:
            pass
        return name

    ours, theirs = time_alternately(
        lambda: work("ours", 0.01),
        lambda: work("theirs", 0.05),
        repeats=3,
        verify=lambda *answers: calls.append(answers),
    )
    assert calls == ["ours", "theirs", ("ours", "theirs"), *["ours", "theirs"] * 3]
    assert 0.01 <= ours < 0.05 <= theirs


@pytest.mark.parametrize("theirs", [1.001, np.nan])
def test_a_baseline_with_another_answer_is_refused(theirs):
    with pytest.raises(RuntimeError, match="another answer"):
        timing.require_agreement(np.array([1.0, 1.0]), np.array([1.0, theirs]))


@pytest.mark.parametrize("peer", ["newton", "tuned"])
def test_the_sampling_peers_find_our_steady_states(peer, monkeypatch):
    monkeypatch.setattr(timing, "QUICK_REPEATS", 1)
    assert min(sampling.time_sampling(peer)) > 0  # it raises unless the answers agree


def test_a_users_flowsheets_folder_is_not_timed(tmp_path):
    (tmp_path / "flowsheets").mkdir()
    (tmp_path / "flowsheets/__init__.py").touch()
    (tmp_path / "flowsheets/ammonia.py").write_text("raise SystemExit('the wrong model')")
    code = "from pipelines.benchmarks.sampling import *; print(len(converter_grid().points))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout.strip(), done.returncode) == ("1024", 0), done.stderr


def test_pysoc_takes_relative_paths_and_leaves_no_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("problem.json").write_text("[0.5, [1, 2]]")
    Path("bin").mkdir()
    # It stands in for the other environment's Python, and answers with the problem file.
    Path("bin/python").write_text('#!/bin/sh\ntouch python.log\ncat "$3"\n')
    Path("bin/python").chmod(0o755)
    assert subset_selection.run_pysoc("bin/python", Path("problem.json")) == (0.5, [1, 2])
    assert not Path("python.log").exists()


@pytest.mark.parametrize("name", [name for name in CASES if name != "select"])
def test_each_case_names_a_function_that_takes_its_arguments(name):
    function = pkgutil.resolve_name(f"pipelines.benchmarks.{CASES[name].function}")
    assert len(inspect.signature(function).parameters) == len(CASES[name].arguments)
