"""A watchdog process that kills the simulators when the main program ends, for any reason.

A signal handler could not do this: it cannot be set from a Dask worker's thread, it waits for
compiled code to return, and it never sees SIGKILL. The watchdog instead reads a pipe, which the
system closes when the main program ends. The line `+ PID MARK` registers a process, and `- PID
MARK` unregisters it.

The mark is the name of an environment variable that only this process was given. Its descendants
inherit the mark, which identifies them even after they have left its group and lost their parent.

This file is run as a script, so it imports nothing of the library.
"""

import contextlib
import os
import signal
import sys

import psutil


def kill_tree(pid: int, mark: str, *, has_exited: bool = False) -> None:
    """Kill a process, its group, the processes with its mark, and the descendants of all these.

    Once the process has exited, its PID may be reused, but not while its group has members.
    """
    tree = _with_descendants(_marked_pids(mark) if has_exited else [pid, *_marked_pids(mark)])
    if hasattr(os, "killpg"):  # Windows has no groups
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    killed: set[psutil.Process] = set()
    while tree:
        for process in tree:
            with contextlib.suppress(psutil.Error):
                process.kill()
        killed |= tree
        tree = _with_descendants(_marked_pids(mark)) - killed  # those that were started meanwhile


def _marked_pids(mark: str) -> list[int]:
    pids = []
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):  # it has ended, or is another user's
            if mark in psutil.Process(pid).environ():
                pids.append(pid)
    return pids


def _with_descendants(pids: list[int]) -> set[psutil.Process]:
    tree = set()
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            if (process := psutil.Process(pid)) not in tree:
                tree.add(process)
                tree.update(process.children(recursive=True))
    return tree


def _watch() -> None:
    # A signal to all of a job's processes must leave this one the time to do its work.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    watched = {}
    for sign, pid, mark in map(str.split, sys.stdin):
        if sign == "+":
            watched[mark] = int(pid)
        else:
            watched.pop(mark, None)
    for mark, leader in watched.items():
        kill_tree(leader, mark)


if __name__ == "__main__":
    _watch()
