"""How a run can end, and catching what it printed for the user to read."""

import tempfile
from collections.abc import Mapping
from typing import IO, Any

from surrogate._files import marked_encoding
from surrogate.engines.solutions import FailureKind
from surrogate.errors import SurrogateError

_STREAM_CHARACTERS = 10_000  # that are kept of the end of each stream


class RunError(Exception):
    """One run failed. The message says how, and `output` has the end of what the run printed.

    Where the fault lies in how the simulator was wrapped, `advice` says what to change.
    """

    kind = FailureKind.OTHER

    def __init__(self, message: str, output: str = "", advice: str = "") -> None:
        super().__init__(message)
        self.output, self.advice = output, advice


class SetpointError(RunError):
    """The simulator ran, but c did not reach its setpoint."""

    kind = FailureKind.SETPOINT


class HangError(RunError):
    """A run passed its time limit, which makes trying again nearby expensive."""


class ProcessOutput(dict[str, Any]):
    """A process's results, with the `output` that may explain a missing or useless one."""

    def __init__(self, results: Mapping[str, Any], output: str) -> None:
        super().__init__(results)
        self.output = output


def ends_of(*streams: str) -> str:
    """One text of bounded size, in which a long stream cannot crowd out another."""
    ends = (
        text if len(text) <= _STREAM_CHARACTERS else f"[...]{text[-_STREAM_CHARACTERS:]}"
        for text in map(str.strip, streams)
    )
    return "\n".join(filter(None, ends))


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2][:200]


def stream_file() -> IO[bytes]:
    """In place of a pipe, which stays open for as long as any child of the program lives."""
    try:
        return tempfile.TemporaryFile("a+b", buffering=0)
    except OSError as error:
        raise SurrogateError(
            f"Cannot make a temporary file for a simulator's output ({error.strerror}). Free some "
            "space, or set TMPDIR to a folder that can be written."
        ) from None


def text_of(stream: IO[bytes]) -> str:
    stream.seek(0)
    content = stream.read()
    return content.decode(marked_encoding(content), "replace")
