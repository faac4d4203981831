"""Running a user's simulator once, so that a crash or a hang costs only that run."""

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
from surrogate.engines.simulators.execution.function_call import Fault, Function, call
from surrogate.engines.simulators.execution.outcomes import (
    HangError,
    ProcessOutput,
    RunError,
    ends_of,
    last_line,
    stream_file,
    text_of,
)
from surrogate.engines.simulators.execution.output_parsing import last_object
from surrogate.engines.simulators.execution.worker_process import Helper
from surrogate.engines.simulators.fingerprint.working_state import WorkingState
from surrogate.errors import InputError

_START_SECONDS = 120.0  # for the helper's imports, which do not count against a run's timeout
_JSON_ADVICE = (
    "A command must read a JSON object on standard input, and print one. Wrap any other program in "
    "a function that writes its input file, runs it, and returns its results as a dict."
)


def _digest(path: Path | None) -> bytes:
    """Of the file's contents; empty if there is no such file."""
    with contextlib.suppress(OSError, ValueError):
        if path and path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    return b""


class InProcess:
    """A Python function, called by one thread at a time."""

    _state: WorkingState | None = None

    def __init__(self, function: Function) -> None:
        self.function = function

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return InProcess, (self.function,)

    @property
    def _definition(self) -> Any:
        """The function that the user wrote, or the class of a callable object."""
        inner = inspect.unwrap(getattr(self.function, "func", self.function))  # of a partial
        return inner if inspect.isroutine(inner) else type(inner)

    @property
    def file(self) -> Path | None:
        try:
            return Path(inspect.getfile(self._definition))
        except (TypeError, OSError):  # a built-in, or a class from a notebook
            return None

    def fingerprint(self) -> bytes:
        """Its pickle and its source file, as in release 0.1.0. It may differ between processes."""
        pickled = b""
        with contextlib.suppress(Exception):
            pickled = cloudpickle.dumps(self.function)
        # A function that cannot be identified must never match a journal.
        return pickled + _digest(self.file) or os.urandom(16)

    def definition_digest(self) -> bytes:
        """Of its code and its source file, without any value. Empty if it is not Python code."""
        definition = self._definition
        called = definition.__call__ if isinstance(definition, type) else definition
        if not hasattr(called, "__code__"):
            return b""
        code = called.__qualname__.encode() + called.__code__.co_code
        return hashlib.sha256(code + _digest(self.file)).digest()

    def working_state(self) -> WorkingState:
        """What its runs change in it. They are watched from the first call of this on."""
        if self._state is None:
            self._state = WorkingState(self.function)
        return self._state

    def __call__(self, values: dict[str, float]) -> Mapping[str, Any]:
        with self._state.watching() if self._state else contextlib.nullcontext():
            return _answer_of(call(self.function, values))


def _answer_of(outcome: dict[str, Any] | Fault, printed: str = "") -> ProcessOutput:
    if isinstance(outcome, tuple):
        reason, trace, advice = outcome
        raise RunError(reason, ends_of(printed, trace), advice)
    return ProcessOutput(outcome, ends_of(printed))


class Isolated(InProcess):
    """A Python function in helper processes, which are kept between runs."""

    def __init__(self, function: Function, timeout: float) -> None:
        super().__init__(function)
        self.timeout = timeout
        self._idle: queue.SimpleQueue[Helper] = queue.SimpleQueue()
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Isolated, (self.function, self.timeout)

    def __call__(self, values: dict[str, float]) -> Mapping[str, Any]:
        try:
            helper = self._idle.get_nowait()
        except queue.Empty:
            helper = self._launch()
        if helper.process.poll() is not None:
            helper.close()
            helper = self._launch()
        answer, printed = helper.exchange(pickle.dumps(values), self.timeout)
        self._idle.put(helper)
        return _answer_of(answer, printed)

    def _launch(self) -> Helper:
        try:
            greeting = pickle.dumps(sys.path) + cloudpickle.dumps(self.function)
        except Exception as error:
            raise InputError(
                "With a timeout the simulator runs in another process, but it cannot be sent "
                f"there ({error}). Open files and connections inside the function."
            ) from None
        helper = Helper()
        try:
            helper.exchange(greeting, _START_SECONDS)
        except HangError:
            raise
        except RunError as error:
            message = f"{error} while loading the function ({last_line(error.output)})"
            raise RunError(message, error.output) from None
        return helper


def _close_all(idle: "queue.SimpleQueue[Helper]") -> None:
    while not idle.empty():
        idle.get().close()


class Command:
    """A program, run without a shell: a JSON object in on stdin, and its last one on stdout."""

    def __init__(self, arguments: Sequence[str], timeout: float, folder: str) -> None:
        self.arguments = list(arguments)
        self.timeout = timeout
        self.folder = folder

    def fingerprint(self) -> bytes:
        """The command, and the files that it names."""
        named = [shutil.which(self.arguments[0]) or "", *self.arguments]
        # Also those in --option=path.
        paths = [Path(self.folder, name.rpartition("=")[2]) for name in named]
        program = processes.find_program(self.arguments[0], self.folder)
        if program != self.arguments[0] and Path(program) not in paths:  # named without its .exe
            paths.append(Path(program))
        return repr(self.arguments).encode() + b"".join(map(_digest, paths))

    def __call__(self, values: dict[str, float]) -> Mapping[str, Any]:
        with stream_file() as stdout, stream_file() as stderr:
            status = self._run(json.dumps(values).encode(), stdout, stderr)
            out, err = text_of(stdout).strip(), text_of(stderr).strip()
        output = ends_of(out, err)
        if status is None:
            raise HangError(f"the simulator did not finish in {self.timeout:g} s", output)
        if status:
            message = f"the simulator exited with status {status} ({last_line(err or out)})"
            raise RunError(message, output)
        try:
            return ProcessOutput(last_object(out), output)
        except ValueError as error:
            raise RunError(f"the simulator printed {error}", output, _JSON_ADVICE) from None

    def _run(self, request: bytes, stdout: IO[bytes], stderr: IO[bytes]) -> int | None:
        """The exit status, or None if the time ran out."""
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


Simulator = InProcess | Command
