"""The errors of a simulator's run, and the capture of what the run printed."""

import tempfile
from collections.abc import Mapping
from typing import IO, Any

from surrogate._files import marked_encoding
from surrogate.engines.solutions import FailureKind
from surrogate.errors import SurrogateError

_STREAM_CHARACTERS = 10_000  # that are kept of the end of each stream


class RunError(Exception):
    """The failure of one run. The message gives the cause, and `output` the last printed text.

    Where the fault lies in how the simulator was wrapped, `advice` says what to change.
    """

    kind = FailureKind.OTHER

    def __init__(self, message: str, output: str = "", advice: str = "") -> None:
        super().__init__(message)
        self.output, self.advice = output, advice


class SetpointError(RunError):
    """The simulator ran, but c did not reach its setpoint."""

    kind = FailureKind.SETPOINT


class RunTimeoutError(RunError):
    """The timeout of a run, after which another attempt nearby would be expensive."""


class ProcessOutput(dict[str, Any]):
    """A process's results, with the printed `output` that may explain a missing or invalid one."""

    def __init__(self, results: Mapping[str, Any], output: str) -> None:
        super().__init__(results)
        self.output = output


def join_tails(*streams: str) -> str:
    """Join the ends of the streams, each truncated so that a long one cannot displace another."""
    ends = (
        text if len(text) <= _STREAM_CHARACTERS else f"[...]{text[-_STREAM_CHARACTERS:]}"
        for text in map(str.strip, streams)
    )
    return "\n".join(filter(None, ends))


def last_line(text: str) -> str:
    """Return the last line of the text, shortened for a message."""
    return text.strip().rpartition("\n")[2][:200]


def stream_file() -> IO[bytes]:
    """Return a temporary file for a standard stream of a program.

    A pipe would stay open for as long as any child of the program lives.
    """
    try:
        return tempfile.TemporaryFile("a+b", buffering=0)
    except OSError as error:
        raise SurrogateError(
            f"Cannot make a temporary file for a simulator's output ({error.strerror}). Free some "
            "space, or set TMPDIR to a folder that can be written."
        ) from None


def read_stream(stream: IO[bytes]) -> str:
    """Return the whole content of a `stream_file` as text."""
    stream.seek(0)
    content = stream.read()
    return content.decode(marked_encoding(content), "replace")
