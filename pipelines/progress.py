"""A progress line on standard error, with a linear estimate of the time left.

A job is a series of stages, and their number depends on what the earlier stages find. So the time
left is that of the present stage, from its own rate so far.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pipelines.console import print_message

Progress = Callable[[str, int, int], None]

_LOG_INTERVAL = 30.0  # seconds between lines, where the last one cannot be overwritten
_SILENT_STEPS = 3.0  # a stage that is silent for so many of its steps has been given up


@dataclass
class _ProgressStage:
    """One stage of a job. `initial_done` items, as from a journal, were done at its start."""

    label: str
    initial_done: int
    start_time: float
    done: int = 0
    total: int = 0
    update_time: float = 0.0
    steps: int = 0

    @property
    def step_time(self) -> float:
        """The mean time between two updates that made progress."""
        return (self.update_time - self.start_time) / self.steps

    def is_running(self, now: float) -> bool:
        """Return True if the stage is unfinished and was updated recently."""
        if self.done >= self.total or not self.steps:
            return False
        return now - self.update_time <= _SILENT_STEPS * self.step_time

    def describe(self, now: float) -> str:
        """Return the count of items done and, once a rate is known, the time left."""
        if self.done >= self.total:
            return f"Working, after {self.label}"
        text = f"{self.label}: {self.done:,} of {self.total:,}"
        if self.done == self.initial_done:
            return text
        time_per_item = (self.update_time - self.start_time) / (self.done - self.initial_done)
        since = min(now - self.update_time, self.step_time)  # spent on the next step already
        time_left = time_per_item * (self.total - self.done) - since
        return f"{text}, about {_format_duration(time_left)} left"


class ProgressTracker:
    """The open stages of a job.

    When stages are nested, such as a sweep and the search in one row, the outer one is shown.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._start_time = clock, clock()
        self._open: list[_ProgressStage] = []

    def update(self, label: str, done: int, total: int) -> None:
        """Record that the stage `label` has done `done` of `total` items."""
        if total <= 1:
            return
        now = self._clock()
        matching = [
            s for s in self._open if s.label == label and s.done <= done and s.done < s.total
        ]
        stage = matching[0] if matching else _ProgressStage(label, done, now, done)
        stage.steps += done > stage.done
        stage.done, stage.total, stage.update_time = done, total, now
        others = [s for s in self._open if s.label != label and s.done < s.total]
        # A stage that began later has ended, since the stage around it has advanced.
        self._open = [*(s for s in others if s.start_time <= stage.start_time), stage]

    @property
    def elapsed(self) -> float:
        """The seconds since the job began."""
        return self._clock() - self._start_time

    def line(self) -> str:
        """Return the text of the progress line."""
        now, stages = self._clock(), self._open
        shown = next((s for s in stages if s.is_running(now)), stages[-1] if stages else None)
        text = "Working" if shown is None else " ".join(shown.describe(now).split())
        return f"{text} ({_format_duration(self.elapsed)} so far)"


def _format_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def progress_logger(tracker: ProgressTracker, write: Callable[[str], None]) -> Progress:
    """Return a callback that writes a line at intervals, and so none for a short job."""
    last = 0.0

    def update(label: str, done: int, total: int) -> None:
        nonlocal last
        tracker.update(label, done, total)
        if tracker.elapsed - last >= _LOG_INTERVAL:
            last = tracker.elapsed
            write(tracker.line())

    return update


@contextmanager
def progress_line() -> Iterator[Progress]:
    """Yield a progress callback that shows its line on standard error.

    In a terminal the line is redrawn in place, below any warnings, and removed at the end.
    """
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    terminal, tracker = Console(stderr=True), ProgressTracker()
    if not terminal.is_terminal or terminal.is_dumb_terminal:
        yield progress_logger(tracker, print_message)
        return

    def line() -> Text:
        text = tracker.line()
        excess = len(text) - terminal.width
        return Text(text if excess <= 0 else f"\u2026{text[excess + 1 :]}", no_wrap=True)

    with Live(get_renderable=line, console=terminal, transient=True, redirect_stdout=False):
        yield tracker.update
