"""A small process that ends our simulators when we end, however that happens.

A signal handler could not do this: it cannot be set from a Dask worker's thread, it waits for
compiled code to return, and it never sees SIGKILL. The guardian instead reads a pipe, which the
system closes with us. The line `+ PID MARK` puts a process in its care; `-` takes it out.

The mark is the name of an environment variable that only this process was given. Its descendants
inherit it, which identifies them even after they have left its group and lost their parent.

This file is run as a script, so it imports nothing of the library.
"""

import contextlib
import os
import signal
import sys

import psutil


def end_tree(pid: int, mark: str, *, has_exited: bool = False) -> None:
    """Kill a process, its group, the processes with its mark, and the descendants of all these.

    Once it has exited its number may be another process's, but not while its group has members.
    """
    family = _with_descendants(_marked(mark) if has_exited else [pid, *_marked(mark)])
    if hasattr(os, "killpg"):  # Windows has no groups
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    killed: set[psutil.Process] = set()
    while family:
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.kill()
        killed |= family
        family = _with_descendants(_marked(mark)) - killed  # those that were started meanwhile


def _marked(mark: str) -> list[int]:
    found = []
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):  # it has ended, or is another user's
            if mark in psutil.Process(pid).environ():
                found.append(pid)
    return found


def _with_descendants(pids: list[int]) -> set[psutil.Process]:
    family = set()
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            if (process := psutil.Process(pid)) not in family:
                family.add(process)
                family.update(process.children(recursive=True))
    return family


def _guard() -> None:
    # A signal to all of a job's processes must leave this one the time to do its work.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    in_care = {}
    for sign, pid, mark in map(str.split, sys.stdin):
        if sign == "+":
            in_care[mark] = int(pid)
        else:
            in_care.pop(mark, None)
    for mark, leader in in_care.items():
        end_tree(leader, mark)


if __name__ == "__main__":
    _guard()
