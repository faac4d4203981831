"""Starting and ending simulators' processes, so that none outlives its run or this program."""

import atexit
import contextlib
import os
import shutil
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterable, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

from surrogate.engines.simulators.execution import watchdog

TICK_SECONDS = 0.05  # how often a waiting thread looks up, as Ctrl-C on Windows needs
_GUARDIAN_SECONDS = 5  # that it gets to end what is in its care
_IS_WINDOWS = sys.platform == "win32"


class Process(subprocess.Popen[bytes]):
    """The leader of a process group, whose environment has a variable with the name `mark`."""

    def __init__(self, command: Sequence[str], **options: Any) -> None:
        self.mark = f"SURROGATE_RUN_{uuid.uuid4().hex.upper()}"  # as Windows would spell it
        environment = {**os.environ, self.mark: "1"}
        super().__init__(command, start_new_session=True, env=environment, **options)


class _Register:
    """The processes in hand, and the guardian that is told of them."""

    def __init__(self) -> None:
        self._processes: set[Process] = set()
        self._guardian: subprocess.Popen[bytes] | None = None
        self._lock = threading.RLock()  # a finalizer may come while it is held

    def processes(self) -> list[Process]:
        with self._lock:
            return list(self._processes)

    def ensure_guardian(self) -> None:
        with self._lock:
            if self._guardian is not None and self._guardian.poll() is None:
                return
            self.dismiss_guardian()
            # With a session or a console of its own, it survives the closing of our terminal.
            self._guardian = subprocess.Popen(
                [sys.executable, "-P", watchdog.__file__],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            for process in self.processes():
                self._tell("+", process)

    def add(self, process: Process) -> None:
        with self._lock:
            self._processes.add(process)
            self._tell("+", process)

    def remove(self, process: Process) -> None:
        with self._lock:
            self._processes.discard(process)
            self._tell("-", process)

    def dismiss_guardian(self) -> None:
        """It ends whatever is still in its care."""
        leaving, self._guardian = self._guardian, None
        if leaving is not None and leaving.stdin:
            leaving.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                leaving.wait(_GUARDIAN_SECONDS)

    def disown(self) -> None:
        """In a forked child, whose copy of the pipe would hide its parent's end."""
        self._lock, self._processes = threading.RLock(), set()
        self.dismiss_guardian()

    def _tell(self, sign: str, process: Process) -> None:
        if self._guardian is not None and self._guardian.stdin:
            with contextlib.suppress(OSError):  # a lost guardian is replaced at the next start
                self._guardian.stdin.write(f"{sign} {process.pid} {process.mark}\n".encode())


_REGISTER = _Register()
atexit.register(_REGISTER.dismiss_guardian)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_REGISTER.disown)


def start(command: Sequence[str], **options: Any) -> Process:
    """Start a process that leads its own group. Pass it to `release` or `end` afterwards."""
    _REGISTER.ensure_guardian()
    process = Process(command, **options)
    _REGISTER.add(process)
    return process


def exits_within(process: Process, seconds: float) -> bool:
    """Unlike `Popen.wait` with a timeout, which polls, this returns as soon as it exits."""
    waiter = threading.Thread(target=process.wait, daemon=True)
    waiter.start()
    deadline = time.monotonic() + seconds
    while waiter.is_alive() and time.monotonic() < deadline:
        waiter.join(TICK_SECONDS)
    return not waiter.is_alive()


def kill(process: Process) -> None:
    """Kill it and the processes that it started, also those that have detached themselves."""
    watchdog.end_tree(process.pid, process.mark, has_exited=process.poll() is not None)


def release(process: Process) -> None:
    """Forget one that has exited. What it left running, such as a licence daemon, stays."""
    _REGISTER.remove(process)


def end(process: Process) -> None:
    kill(process)
    with contextlib.suppress(OSError), process:  # closes its pipes, and waits for it
        pass
    release(process)


def stop_all() -> None:
    """End the runs in hand. Each leads its own process group, so Ctrl-C does not reach them."""
    for process in _REGISTER.processes():
        if process.poll() is None:
            kill(process)


def finish_or_stop(tasks: Iterable[futures.Future[Any]]) -> None:
    """Cancel the tasks of a thread pool, and end the runs of any that have begun."""
    running = [task for task in tasks if not task.cancel()]
    while futures.wait(running, timeout=TICK_SECONDS).not_done:
        stop_all()


def find_program(name: str, folder: str) -> str:
    """What to start for `name` in `folder`. Windows itself would look in our folder instead."""
    if _IS_WINDOWS:
        suffixes = os.environ.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").lower().split(";")
        candidates = [name + suffix for suffix in suffixes if suffix]
        if Path(name).suffix:
            candidates.insert(0, name)
        paths = (Path(folder, candidate) for candidate in candidates)
        return next((str(path) for path in paths if path.is_file()), name)
    # Path("./program") loses its dot, so a bare name that is not on PATH may be in the folder.
    if os.sep not in name and not shutil.which(name) and Path(folder, name).is_file():
        return str(Path(folder, name))
    return name
