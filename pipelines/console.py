"""Console output: results on standard output; verdicts, warnings and errors on standard error."""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from surrogate.errors import InputError, SurrogateError, SurrogateWarning


def print_message(text: str) -> None:
    """Print a line on standard error."""
    print(text, file=sys.stderr, flush=True)


def print_result(text: str) -> None:
    """Write to standard output as UTF-8, whatever the terminal's code page."""
    sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()


def print_verdict(page: Path) -> None:
    """Print a report's findings and decisions, and exit with status 1 if it is a failure."""
    report = json.loads(page.with_suffix(".json").read_text(encoding="utf-8"))
    for finding in report["findings"]:  # warnings were shown as they arose
        if finding["level"] == "failure":
            print_message(f"Failed: {finding['text']}")
        elif finding["level"] == "ok":
            print_message(finding["text"])
    if sheet := report.get("flowsheet"):
        for key, value in (sheet["choices"] | sheet["decisions"] | sheet["inputs"]).items():
            text = f"{value:.6g}" if isinstance(value, float) else value
            print_message(f"  {key} = {text} {sheet['units'].get(key, '')}".rstrip())
    print_message(f"Report: {page}")
    if report["verdict"] == "failure":
        raise SystemExit(1)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Show messages in place of tracebacks, and exit with the documented statuses."""
    default_show = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, SurrogateWarning):
            print_message(f"Warning: {message}")
        else:
            default_show(message, category, *rest, **more)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SurrogateWarning)
            warnings.showwarning = show
            yield
    except SurrogateError as error:
        print_message(f"Error: {error}")
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
    except MemoryError:
        print_message("Error: Out of memory. Use fewer points, outputs or workers.")
        raise SystemExit(1) from None
    except BrokenPipeError:
        # The reader has gone, and Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
