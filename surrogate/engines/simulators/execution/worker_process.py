"""A worker process that loads a user's function once, and then runs it on request."""

import contextlib
import pickle
import subprocess
import sys
import threading
import time
from typing import Any

from surrogate.engines.simulators.execution import function_call, processes
from surrogate.engines.simulators.execution.outcomes import (
    RunError,
    RunTimeoutError,
    join_tails,
    read_stream,
    stream_file,
)

_EXIT_SECONDS = 1.0  # a dying interpreter may close the pipe before it has printed the reason


class WorkerProcess:
    """One process that runs `function_call.py`, and exchanges pickles through its pipes."""

    def __init__(self) -> None:
        self._printed, pipe = stream_file(), subprocess.PIPE
        self.process = processes.start(
            [sys.executable, "-u", "-P", function_call.__file__],
            stdin=pipe,
            stdout=pipe,
            stderr=self._printed,
        )

    def exchange(self, request: bytes, timeout: float) -> tuple[Any, str]:
        """Send a request, and return the reply with the text that was printed meanwhile.

        Without a reply, close the worker and raise a HangError or a RunError.
        """
        process, done, timed_out = self.process, threading.Event(), threading.Event()
        deadline = time.monotonic() + timeout
        assert process.stdin and process.stdout

        def watch() -> None:
            while not done.wait(processes.POLL_SECONDS):
                if time.monotonic() > deadline:
                    timed_out.set()
                # After a crash too, since a forked child would keep the pipe open.
                if timed_out.is_set() or process.poll() is not None:
                    processes.kill(process)
                    return

        threading.Thread(target=watch, daemon=True).start()
        try:
            process.stdin.write(request)
            process.stdin.flush()
            return pickle.load(process.stdout), self._forward_output()
        except Exception:
            has_timed_out = timed_out.is_set()
            if not has_timed_out:
                processes.exits_within(process, _EXIT_SECONDS)
            output = join_tails(self._forward_output())
            self.close()
            if has_timed_out:
                raise RunTimeoutError(
                    f"the simulator did not finish in {timeout:g} s", output
                ) from None
            raise RunError("the simulator's process crashed", output) from None
        except BaseException:
            self.close()
            raise
        finally:
            done.set()

    def _forward_output(self) -> str:
        text = read_stream(self._printed)
        if text:
            self._printed.seek(0)
            self._printed.truncate()
            with contextlib.suppress(AttributeError, OSError, ValueError):  # we may have no stderr
                sys.stderr.write(text)
        return text

    def close(self) -> None:
        """Kill the worker and its descendants."""
        processes.end(self.process)
        self._printed.close()
