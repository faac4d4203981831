import os
import re
import subprocess
import sys

import pytest
from conftest import command

from pipelines.progress import ProgressTracker, progress_logger


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_the_time_left_goes_by_the_new_solves_alone():
    stages = ProgressTracker(clock := Clock())
    stages.update("unit: sampling", 600, 1000)  # from a journal
    clock.now = 20
    stages.update("unit: sampling", 700, 1000)
    assert stages.line() == "unit: sampling: 700 of 1,000, about 60 s left (20 s so far)"
    clock.now = 30
    assert "about 50 s left" in stages.line()


def test_the_outer_of_two_stages_is_shown_until_it_falls_silent():
    stages = ProgressTracker(clock := Clock())
    for row in range(3):
        stages.update("sweeping", row, 100)
        for step in range(5):
            clock.now += 2
            stages.update("searching", step, 15)
    assert stages.line().startswith("sweeping: 2 of 100, about 16 min left")
    clock.now += 100
    stages.update("checking", 1, 5)
    assert stages.line().startswith("checking: 1 of 5")


def test_a_stage_that_comes_again_starts_a_new_estimate():
    stages = ProgressTracker(clock := Clock())
    for clock.now, done in [(0, 0), (1000, 10), (2000, 0), (2004, 2)]:
        stages.update("sampling", done, 10)
    assert "2 of 10, about 16 s left" in stages.line()


def test_a_log_gets_a_line_now_and_then():
    lines = []
    update = progress_logger(ProgressTracker(clock := Clock()), lines.append)
    for clock.now in range(101):
        update("sampling", clock.now, 100)
    assert len(lines) == 3
    assert lines[0] == "sampling: 30 of 100, about 70 s left (30 s so far)"


def test_a_short_job_logs_no_progress(tmp_path):
    assert " done" not in command("run", "rosenbrock", "--out", tmp_path).stderr


SHOW = """
import time
from pipelines.progress import progress_line
with progress_line() as update:
    for label in ("first", "[red]second"):
        for done in range(4):
            update(label, done, 3)
            time.sleep(0.3)
"""


def test_a_terminal_gets_one_line():
    ours, theirs = pytest.importorskip("pty").openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    subprocess.run([sys.executable, "-c", SHOW], stderr=theirs, env=environment, check=True)
    os.close(theirs)
    shown = b""
    with os.fdopen(ours, "rb", buffering=0) as terminal:
        while not re.search(rb"\n", shown):
            shown += terminal.read(4096)
    before_the_end = shown.partition(b"\n")[0].decode()
    assert "first: " in before_the_end
    assert re.search(r"\[red\]second: \d of 3, about \d+ s left", before_the_end)
