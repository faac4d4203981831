"""The evaluation budget of a simulator, its retry policy, and the record of failed runs."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from surrogate.errors import SolveError

_RETRIES = 2
_MAX_FUTILE_RETRIES = 4  # retries stop after so many failed points, unless one ever succeeded
_MAX_CONSECUTIVE_FAILURES = 5  # points, after which the simulator itself is checked
_MAX_KEPT_FAILURES = 200


class BudgetError(SolveError):
    """The error that the simulator has used all the runs in its budget."""


@dataclass(frozen=True)
class FailedRun:
    """The record of one failed run of a simulator.

    Attributes
    ----------
    inputs
        The value of each input and disturbance, by name.
    reason
        The cause of the failure.
    output
        The end of what the run printed, or the traceback of a function.
    """

    inputs: dict[str, float]
    reason: str
    output: str


class EvaluationBudget:
    """A thread-safe count of `calls`, limited to `max_calls`, with the latest `failures`."""

    def __init__(self, name: str, max_calls: int | None) -> None:
        self._name, self.max_calls, self.calls = name, max_calls, 0
        self.failures: deque[FailedRun] = deque(maxlen=_MAX_KEPT_FAILURES)
        self._lock = threading.Lock()
        self._recovered = self._failed_points = self._consecutive_failures = 0

    @property
    def remaining(self) -> float:
        """The number of runs that remain, which is infinite without `max_calls`."""
        return float("inf") if self.max_calls is None else self.max_calls - self.calls

    @contextmanager
    def limited_to(self, more: int | None) -> Iterator[None]:
        """Allow at most `more` further runs within the context. None adds no restriction."""
        before = self.max_calls
        if more is not None and more < self.remaining:
            self.max_calls = self.calls + more
        try:
            yield
        finally:
            self.max_calls = before

    def count_run(self) -> None:
        """Count a run that is about to start, or raise a BudgetError if none remains."""
        with self._lock:
            if self.remaining < 1:
                raise BudgetError(
                    f"The runs of {self._name!r} that max_calls allows are used up, after "
                    f"{self.calls} in all. Raise max_calls. With a journal, no finished run is "
                    "repeated."
                )
            self.calls += 1

    @property
    def retries(self) -> int:
        """The number of retries for a failed run, which is zero once they have proved futile."""
        return _RETRIES if self._recovered or self._failed_points < _MAX_FUTILE_RETRIES else 0

    def record_success(self, *, on_retry: bool) -> None:
        """Record a point that was solved, at the first attempt or on a retry."""
        with self._lock:
            self._recovered, self._consecutive_failures = self._recovered + on_retry, 0

    def record_failure(self) -> bool:
        """Record a failed point. Return True if so many failed in a row that all runs may fail."""
        with self._lock:
            self._failed_points, self._consecutive_failures = (
                self._failed_points + 1,
                self._consecutive_failures + 1,
            )
            return self._consecutive_failures >= _MAX_CONSECUTIVE_FAILURES
