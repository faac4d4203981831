"""Process management for simulators, so that no process outlives its run or this program."""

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

POLL_SECONDS = 0.05  # how often a waiting thread wakes, as Ctrl-C on Windows needs
_WATCHDOG_SECONDS = 5  # for the watchdog to kill the processes that remain
_IS_WINDOWS = sys.platform == "win32"


class MarkedProcess(subprocess.Popen[bytes]):
    """The leader of a process group, whose environment has a variable with the name `mark`."""

    def __init__(self, command: Sequence[str], **options: Any) -> None:
        self.mark = f"SURROGATE_RUN_{uuid.uuid4().hex.upper()}"  # as Windows would spell it
        environment = {**os.environ, self.mark: "1"}
        super().__init__(command, start_new_session=True, env=environment, **options)


class _ProcessRegistry:
    """The running processes, and the watchdog process that is notified of them."""

    def __init__(self) -> None:
        self._processes: set[MarkedProcess] = set()
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._lock = threading.RLock()  # a finalizer may come while it is held

    def processes(self) -> list[MarkedProcess]:
        with self._lock:
            return list(self._processes)

    def ensure_watchdog(self) -> None:
        """Start the watchdog unless it is running."""
        with self._lock:
            if self._watchdog is not None and self._watchdog.poll() is None:
                return
            self.stop_watchdog()
            # With a session or a console of its own, it survives the closing of our terminal.
            self._watchdog = subprocess.Popen(
                [sys.executable, "-P", watchdog.__file__],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            for process in self.processes():
                self._notify_watchdog("+", process)

    def add(self, process: MarkedProcess) -> None:
        with self._lock:
            self._processes.add(process)
            self._notify_watchdog("+", process)

    def remove(self, process: MarkedProcess) -> None:
        with self._lock:
            self._processes.discard(process)
            self._notify_watchdog("-", process)

    def stop_watchdog(self) -> None:
        """Close the watchdog's pipe, so that it kills the remaining processes and exits."""
        stopping, self._watchdog = self._watchdog, None
        if stopping is not None and stopping.stdin:
            stopping.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                stopping.wait(_WATCHDOG_SECONDS)

    def reset_after_fork(self) -> None:
        """Close a forked child's copy of the pipe, which would hide the exit of its parent."""
        self._lock, self._processes = threading.RLock(), set()
        self.stop_watchdog()

    def _notify_watchdog(self, sign: str, process: MarkedProcess) -> None:
        if self._watchdog is not None and self._watchdog.stdin:
            with contextlib.suppress(OSError):  # a lost watchdog is replaced at the next start
                self._watchdog.stdin.write(f"{sign} {process.pid} {process.mark}\n".encode())


_REGISTRY = _ProcessRegistry()
atexit.register(_REGISTRY.stop_watchdog)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_REGISTRY.reset_after_fork)


def start(command: Sequence[str], **options: Any) -> MarkedProcess:
    """Start a process that leads its own group. Pass it to `release` or `end` afterwards."""
    _REGISTRY.ensure_watchdog()
    process = MarkedProcess(command, **options)
    _REGISTRY.add(process)
    return process


def exits_within(process: MarkedProcess, seconds: float) -> bool:
    """Wait for the process, and return True if it exits in time.

    Unlike `Popen.wait` with a timeout, which polls, this returns as soon as the process exits.
    """
    waiter = threading.Thread(target=process.wait, daemon=True)
    waiter.start()
    deadline = time.monotonic() + seconds
    while waiter.is_alive() and time.monotonic() < deadline:
        waiter.join(POLL_SECONDS)
    return not waiter.is_alive()


def kill(process: MarkedProcess) -> None:
    """Kill the process and its descendants, including those that have detached themselves."""
    watchdog.kill_tree(process.pid, process.mark, has_exited=process.poll() is not None)


def release(process: MarkedProcess) -> None:
    """Unregister a process that has exited. Its descendants, such as a licence daemon, stay."""
    _REGISTRY.remove(process)


def end(process: MarkedProcess) -> None:
    """Kill the process and its descendants, wait for it, and unregister it."""
    kill(process)
    with contextlib.suppress(OSError), process:  # closes its pipes, and waits for it
        pass
    release(process)


def stop_all() -> None:
    """Kill all running simulators. Each leads its own process group, so Ctrl-C misses them."""
    for process in _REGISTRY.processes():
        if process.poll() is None:
            kill(process)


def finish_or_stop(tasks: Iterable[futures.Future[Any]]) -> None:
    """Cancel the tasks of a thread pool, and end the runs of any that have begun."""
    running = [task for task in tasks if not task.cancel()]
    while futures.wait(running, timeout=POLL_SECONDS).not_done:
        stop_all()


def find_program(name: str, folder: str) -> str:
    """Return the program to start for `name` in `folder`.

    Windows itself would look in the current folder instead.
    """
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
