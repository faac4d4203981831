import json
import os
import random
import signal
import subprocess
import sys
import time

import psutil
import pytest

from surrogate.engines.simulators.execution import processes
from surrogate.engines.simulators.execution.outcomes import RunError, RunTimeoutError
from surrogate.engines.simulators.execution.output_parsing import last_json_object
from surrogate.engines.simulators.execution.simulator import (
    CommandSimulator,
    InProcessSimulator,
    WorkerSimulator,
)

# A program with a child in a session of its own, and a solver there that has lost its parent too.
# It writes the three numbers, and never answers.
FAMILY = """
import os, subprocess, sys, time
child = subprocess.Popen(["sleep", "60"], start_new_session=True, env={})
launcher = "sleep 60 >/dev/null 2>&1 & echo $!"
solver = int(subprocess.check_output(launcher, shell=True, start_new_session=True))
print("converging", flush=True)
with open("draft", "w") as file:
    file.write(f"{os.getpid()} {child.pid} {solver}")
os.rename("draft", "pids")
time.sleep(60)
"""


def program(code, folder, timeout=30):
    return CommandSimulator([sys.executable, "-S", "-c", code], timeout, str(folder))


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def is_alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def family_ends(folder):
    pids = (folder / "pids").read_text().split()
    return eventually(lambda: not any(map(is_alive, pids)), 15)


@pytest.mark.parametrize(
    "output",
    [
        '{"x": 1}\n{"x": 2}\n{"x": 3}',
        'solver {1.0}\n{"x": 1}\n   {"x": 3}\ndone, warnings: {} of {0}',
        '{"x": 1}{"x": 3}',
        '{"x": 1}\r\nresult: {"x": 3} (converged)\r\n',
        '{\n"x": 3,\n"log": [\n{"x": 1},\n{"x": 2}\n]\n}',
        '{"x": 3, "note": "not {\\"x\\": 1}"}',
        '{"x": nan, "inner": {"x": 1}}\n  {"x": 3}',
        'reading {"x": 1, ...\n{"x": 3}',
    ],
)
def test_the_last_object_is_the_answer(output):
    assert last_json_object(output)["x"] == 3


@pytest.mark.parametrize("last", ['{"x": 3.', '{"x": nan}', '{"x": 1D0, "old": {"x": 2}}'])
def test_an_iterate_never_stands_in_for_a_malformed_answer(last):
    with pytest.raises(ValueError, match="not valid JSON"):
        last_json_object('{"x": 1}\n' + last)


def test_random_logs_end_in_their_last_object():
    draw = random.Random(0)
    for _ in range(300):
        objects = [{"x": k, "in": {"x": -1, "s": '}{"'}} for k in range(draw.randint(1, 4))]
        objects[-1] = draw.choice([objects[-1], {}])
        texts = [json.dumps(x, indent=draw.choice([None, 0, 2])) for x in objects]
        chatter = ["", "step {3}", "}", 'a 5" pipe', "{'x': 9}", "{ no"]
        log = "".join(f"{draw.choice(chatter)}\n{' ' * draw.randrange(3)}{t}\n" for t in texts)
        assert last_json_object(log + draw.choice(chatter)) == objects[-1]


def test_a_program_is_finished_when_it_exits_and_its_daemon_stays(tmp_path):
    code = "import subprocess; print('{\"pid\": %d}' % subprocess.Popen(['sleep', '60']).pid)"
    pid = program(code, tmp_path)({})["pid"]
    assert is_alive(pid)
    os.kill(pid, signal.SIGKILL)


def test_a_failed_program_leaves_the_end_of_both_streams(tmp_path):
    code = "import sys; print('.' * 10**6, 'tray 7', input()); sys.exit('dry')"
    with pytest.raises(RunError, match=r"status 1 \(dry\)") as caught:
        program(code, tmp_path)({"u": 2.0})
    assert caught.value.output.endswith('tray 7 {"u": 2.0}\ndry')
    assert len(caught.value.output) < 21_000


@pytest.mark.parametrize("has_groups", [True, False])
def test_a_hang_ends_the_whole_tree(has_groups, tmp_path, monkeypatch):
    if not has_groups:  # as on Windows
        monkeypatch.delattr(os, "killpg")
    monkeypatch.setattr(
        processes, "exits_within", lambda *_: not eventually((tmp_path / "pids").exists)
    )
    with pytest.raises(RunTimeoutError) as caught:
        program(FAMILY, tmp_path)({})
    assert caught.value.output == "converging"
    assert family_ends(tmp_path)


@pytest.mark.parametrize(
    ("how", "simulator"),
    [
        (signal.SIGTERM, "Command([sys.executable, '-S', '-c', code], 60, '.')"),
        (signal.SIGHUP, "Isolated(lambda v: exec(code), 60)"),
        (signal.SIGKILL, "Command([sys.executable, '-S', '-c', code], 60, '.')"),
    ],
)
def test_simulators_end_with_us(how, simulator, tmp_path):
    driver = f"""
import signal, sys, threading
from surrogate.engines.simulators.execution.simulator import Command, Isolated
signal.signal(signal.SIGHUP, signal.SIG_DFL)
code = {FAMILY!r}
threading.Thread(target={simulator}, args=[{{}}]).start()
"""
    with subprocess.Popen([sys.executable, "-c", driver + "signal.pause()"], cwd=tmp_path) as run:
        has_started = eventually((tmp_path / "pids").exists, 60)
        run.send_signal(how)
    assert has_started and run.returncode == -how
    assert family_ends(tmp_path)


@pytest.mark.parametrize("ending", ["pass", "os._exit(1)"])
def test_a_functions_detached_solver_ends_when_we_exit_or_it_crashes(ending, tmp_path):
    code = FAMILY.replace("time.sleep(60)", ending)
    driver = f"""
import contextlib
from surrogate.engines.simulators.execution.simulator import Isolated, RunError
simulator = Isolated(lambda v: exec({code!r}) or {{}}, 60)
with contextlib.suppress(RunError):
    simulator({{}})
"""
    # Its child with an empty environment cannot be traced once the parent has crashed.
    subprocess.run([sys.executable, "-c", driver.replace(", env={}", "")], cwd=tmp_path, check=True)
    assert family_ends(tmp_path)


def test_a_hang_spares_the_daemon_of_an_earlier_run(tmp_path):
    code = "import subprocess; print('{\"pid\": %d}' % subprocess.Popen(['sleep', '60']).pid)"
    simulator = program(f"import time; time.sleep(eval(input())['wait']); {code}", tmp_path)
    pid, simulator.timeout = simulator({"wait": 0})["pid"], 0.1
    with pytest.raises(RunTimeoutError):
        simulator({"wait": 60})
    assert is_alive(pid)
    os.kill(pid, signal.SIGKILL)


def test_a_function_leaves_its_prints_and_its_traceback():
    def simulate(v):
        print("flash at", v["T"])
        if v["T"] > 2:
            if not os.fork():  # a child, which keeps the worker's pipes open
                time.sleep(60)
            os._exit(1)
        return {"y": 1 / v["T"]}

    with pytest.raises(RunError) as caught:
        InProcessSimulator(simulate)({"T": 0})
    assert '1 / v["T"]' in caught.value.output
    isolated = WorkerSimulator(simulate, 30)
    assert isolated({"T": 2}) == {"y": 0.5}
    with pytest.raises(RunError, match="ZeroDivisionError") as caught:
        isolated({"T": 0})
    assert caught.value.output.startswith("flash at 0\nTraceback")
    with pytest.raises(RunError, match="crashed") as caught:
        isolated({"T": 3})
    assert caught.value.output == "flash at 3"


@pytest.mark.parametrize(
    ("is_windows", "file", "name"),
    [(False, "sim", "sim"), (True, "sim.exe", "sim"), (True, "bin/sim.exe", "bin/sim.exe")],
)
def test_a_relative_program_is_found_in_the_folder(is_windows, file, name, tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "_IS_WINDOWS", is_windows)
    (path := tmp_path / file).parent.mkdir(exist_ok=True)
    command, keys = CommandSimulator([name], 30, str(tmp_path)), set()
    for x in (1, 2):
        path.write_text(f"#!/bin/sh\necho '{{\"x\": {x}}}'")
        path.chmod(0o755)
        assert command({}) == {"x": x}
        keys.add(command.fingerprint())
    assert len(keys) == 2
    assert processes.find_program(name, str(tmp_path)) == str(path)
