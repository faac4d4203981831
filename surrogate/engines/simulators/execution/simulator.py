"""The three ways to run a simulator: in this process, in a worker process, or as a command.

In the last two, a crash or a timeout loses only that run.
"""

import contextlib
import hashlib
import inspect
import json
import os
import pickle
import queue
import shutil
import sys
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import cloudpickle

from surrogate.engines.simulators.execution import processes
from surrogate.engines.simulators.execution.function_call import (
    CallFailure,
    Function,
    call_function,
)
from surrogate.engines.simulators.execution.outcomes import (
    ProcessOutput,
    RunError,
    RunTimeoutError,
    join_tails,
    last_line,
    read_stream,
    stream_file,
)
from surrogate.engines.simulators.execution.output_parsing import last_json_object
from surrogate.engines.simulators.execution.worker_process import WorkerProcess
from surrogate.engines.simulators.fingerprint.working_state import WorkingState
from surrogate.errors import InputError

_START_SECONDS = 120.0  # for a worker's imports, which do not count against a run's timeout
_JSON_ADVICE = (
    "A command must read a JSON object on standard input, and print one. Wrap any other program in "
    "a function that writes its input file, runs it, and returns its results as a dict."
)


def _file_digest(path: Path | None) -> bytes:
    """Return the SHA-256 digest of the file, or empty bytes if there is no such file."""
    with contextlib.suppress(OSError, ValueError):
        if path and path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    return b""


class InProcessSimulator:
    """A Python function, called by one thread at a time."""

    _state: WorkingState | None = None

    def __init__(self, function: Function) -> None:
        self.function = function

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return InProcessSimulator, (self.function,)

    @property
    def _definition(self) -> Any:
        """The function that the user wrote, or the class of a callable object."""
        inner = inspect.unwrap(getattr(self.function, "func", self.function))  # of a partial
        return inner if inspect.isroutine(inner) else type(inner)

    @property
    def file(self) -> Path | None:
        """The source file of the function, if it has one."""
        try:
            return Path(inspect.getfile(self._definition))
        except (TypeError, OSError):  # a built-in, or a class from a notebook
            return None

    def fingerprint(self) -> bytes:
        """Return the key of release 0.1.0: the function's pickle and its source file's digest.

        The pickle may differ between processes.
        """
        pickled = b""
        with contextlib.suppress(Exception):
            pickled = cloudpickle.dumps(self.function)
        # A function that cannot be identified must never match a journal.
        return pickled + _file_digest(self.file) or os.urandom(16)

    def definition_digest(self) -> bytes:
        """Return a digest of the bytecode and the source file, or empty bytes for compiled code.

        The digest covers none of the values that the function closes over.
        """
        definition = self._definition
        called = definition.__call__ if isinstance(definition, type) else definition
        if not hasattr(called, "__code__"):
            return b""
        code = called.__qualname__.encode() + called.__code__.co_code
        return hashlib.sha256(code + _file_digest(self.file)).digest()

    def working_state(self) -> WorkingState:
        """Return the tracker of the values that runs change. Tracking starts at the first call."""
        if self._state is None:
            self._state = WorkingState(self.function)
        return self._state

    def __call__(self, values: dict[str, float]) -> Mapping[str, Any]:
        with self._state.watch_run() if self._state else contextlib.nullcontext():
            return _output_or_raise(call_function(self.function, values))


def _output_or_raise(outcome: dict[str, Any] | CallFailure, printed: str = "") -> ProcessOutput:
    if isinstance(outcome, tuple):
        reason, trace, advice = outcome
        raise RunError(reason, join_tails(printed, trace), advice)
    return ProcessOutput(outcome, join_tails(printed))


class WorkerSimulator(InProcessSimulator):
    """A Python function in worker processes, which are kept between runs."""

    def __init__(self, function: Function, timeout: float) -> None:
        super().__init__(function)
        self.timeout = timeout
        self._idle: queue.SimpleQueue[WorkerProcess] = queue.SimpleQueue()
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return WorkerSimulator, (self.function, self.timeout)

    def __call__(self, values: dict[str, float]) -> Mapping[str, Any]:
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            worker = self._launch()
        if worker.process.poll() is not None:
            worker.close()
            worker = self._launch()
        answer, printed = worker.exchange(pickle.dumps(values), self.timeout)
        self._idle.put(worker)
        return _output_or_raise(answer, printed)

    def _launch(self) -> WorkerProcess:
        try:
            setup_request = pickle.dumps(sys.path) + cloudpickle.dumps(self.function)
        except Exception as error:
            raise InputError(
                "With a timeout the simulator runs in another process, but it cannot be sent "
                f"there ({error}). Open files and connections inside the function."
            ) from None
        worker = WorkerProcess()
        try:
            worker.exchange(setup_request, _START_SECONDS)
        except RunTimeoutError:
            raise
        except RunError as error:
            message = f"{error} while loading the function ({last_line(error.output)})"
            raise RunError(message, error.output) from None
        return worker


def _close_all(idle: "queue.SimpleQueue[WorkerProcess]") -> None:
    while not idle.empty():
        idle.get().close()


class CommandSimulator:
    """A program, run without a shell: a JSON object in on stdin, and its last one on stdout."""

    def __init__(self, arguments: Sequence[str], timeout: float, folder: str) -> None:
        self.arguments = list(arguments)
        self.timeout = timeout
        self.folder = folder

    def fingerprint(self) -> bytes:
        """Return the command, with the digests of the files that it names."""
        named = [shutil.which(self.arguments[0]) or "", *self.arguments]
        # Also those in --option=path.
        paths = [Path(self.folder, name.rpartition("=")[2]) for name in named]
        program = processes.find_program(self.arguments[0], self.folder)
        if program != self.arguments[0] and Path(program) not in paths:  # named without its .exe
            paths.append(Path(program))
        return repr(self.arguments).encode() + b"".join(map(_file_digest, paths))

    def __call__(self, values: dict[str, float]) -> Mapping[str, Any]:
        with stream_file() as stdout, stream_file() as stderr:
            status = self._run(json.dumps(values).encode(), stdout, stderr)
            out, err = read_stream(stdout).strip(), read_stream(stderr).strip()
        output = join_tails(out, err)
        if status is None:
            raise RunTimeoutError(f"the simulator did not finish in {self.timeout:g} s", output)
        if status:
            message = f"the simulator exited with status {status} ({last_line(err or out)})"
            raise RunError(message, output)
        try:
            return ProcessOutput(last_json_object(out), output)
        except ValueError as error:
            raise RunError(f"the simulator printed {error}", output, _JSON_ADVICE) from None

    def _run(self, request: bytes, stdout: IO[bytes], stderr: IO[bytes]) -> int | None:
        """Run the program, and return its exit status, or None after a timeout."""
        command = [processes.find_program(self.arguments[0], self.folder), *self.arguments[1:]]
        with stream_file() as stdin:
            try:
                stdin.write(request)
                stdin.seek(0)
                process = processes.start(
                    command, stdin=stdin, stdout=stdout, stderr=stderr, cwd=self.folder
                )
            except OSError as error:
                raise InputError(
                    f"Cannot start {self.arguments[0]!r} in {self.folder}: {error.strerror}. "
                    + _starting_advice(self.arguments[0])
                ) from None
        has_exited = False
        try:
            has_exited = processes.exits_within(process, self.timeout)
        finally:
            if has_exited:
                processes.release(process)
            else:
                processes.end(process)
        return process.returncode if has_exited else None


def _starting_advice(program: str) -> str:
    if program.endswith(".py"):
        return f"Start a script by its interpreter, as in [sys.executable, {program!r}]."
    if " " in program:
        return "Give the program and each argument as separate items of a list."
    return "Give the program's whole path or its folder, and check that it may be executed."


Simulator = InProcessSimulator | CommandSimulator


# Their names in earlier pickles.
InProcess, Isolated, Command = InProcessSimulator, WorkerSimulator, CommandSimulator
