"""A process that loads a user's function once, and then runs it on request."""

import contextlib
import pickle
import subprocess
import sys
import threading
import time
from typing import Any

from surrogate.engines.simulators.execution import function_call, processes
from surrogate.engines.simulators.execution.outcomes import (
    HangError,
    RunError,
    ends_of,
    stream_file,
    text_of,
)

_LAST_WORDS_SECONDS = 1.0  # a dying interpreter may close the pipe before it has printed the reason


class Helper:
    """One process that runs `function_call.py`."""

    def __init__(self) -> None:
        self._printed, pipe = stream_file(), subprocess.PIPE
        self.process = processes.start(
            [sys.executable, "-u", "-P", function_call.__file__],
            stdin=pipe,
            stdout=pipe,
            stderr=self._printed,
        )

    def exchange(self, request: bytes, timeout: float) -> tuple[Any, str]:
        """Its reply, and what it printed meanwhile. Without a reply the helper is closed."""
        process, done, late = self.process, threading.Event(), threading.Event()
        deadline = time.monotonic() + timeout
        assert process.stdin and process.stdout

        def watch() -> None:
            while not done.wait(processes.TICK_SECONDS):
                if time.monotonic() > deadline:
                    late.set()
                # After a crash too, since a forked child would keep the pipe open.
                if late.is_set() or process.poll() is not None:
                    processes.kill(process)
                    return

        threading.Thread(target=watch, daemon=True).start()
        try:
            process.stdin.write(request)
            process.stdin.flush()
            return pickle.load(process.stdout), self._pass_on_prints()
        except Exception:
            has_hung = late.is_set()
            if not has_hung:
                processes.exits_within(process, _LAST_WORDS_SECONDS)
            output = ends_of(self._pass_on_prints())
            self.close()
            if has_hung:
                raise HangError(f"the simulator did not finish in {timeout:g} s", output) from None
            raise RunError("the simulator's process crashed", output) from None
        except BaseException:
            self.close()
            raise
        finally:
            done.set()

    def _pass_on_prints(self) -> str:
        text = text_of(self._printed)
        if text:
            self._printed.seek(0)
            self._printed.truncate()
            with contextlib.suppress(AttributeError, OSError, ValueError):  # we may have no stderr
                sys.stderr.write(text)
        return text

    def close(self) -> None:
        processes.end(self.process)
        self._printed.close()
