"""Counting a simulator's runs against its budget, and deciding what a failure means."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from surrogate.errors import SolveError

_RETRIES = 2
_HOPELESS_RETRIES = 4  # after so many points at which they never helped, failures are no accidents
_SUSPICIOUS_STREAK = 5  # points in a row that failed
_MOST_KEPT = 200


class BudgetError(SolveError):
    """The simulator has had all the runs that it was allowed."""


@dataclass(frozen=True)
class FailedRun:
    """`output` is what the run printed, or the traceback of a function."""

    inputs: dict[str, float]
    reason: str
    output: str


class EvaluationBudget:
    """`calls` may not pass the `ceiling`. `failures` has the latest failed runs."""

    def __init__(self, name: str, ceiling: int | None) -> None:
        self._name, self.ceiling, self.calls = name, ceiling, 0
        self.failures: deque[FailedRun] = deque(maxlen=_MOST_KEPT)
        self._lock = threading.Lock()
        self._recovered = self._given_up = self._streak = 0

    @property
    def left(self) -> float:
        return float("inf") if self.ceiling is None else self.ceiling - self.calls

    @contextmanager
    def limited_to(self, more: int | None) -> Iterator[None]:
        before = self.ceiling
        if more is not None and more < self.left:
            self.ceiling = self.calls + more
        try:
            yield
        finally:
            self.ceiling = before

    def count(self) -> None:
        """Call it before each run."""
        with self._lock:
            if self.left < 1:
                raise BudgetError(
                    f"The runs of {self._name!r} that max_calls allows are used up, after "
                    f"{self.calls} in all. Raise it. With a journal, no finished run is repeated."
                )
            self.calls += 1

    @property
    def retries(self) -> int:
        return _RETRIES if self._recovered or self._given_up < _HOPELESS_RETRIES else 0

    def succeeded(self, *, on_retry: bool) -> None:
        with self._lock:
            self._recovered, self._streak = self._recovered + on_retry, 0

    def gave_up(self) -> bool:
        """True when so many points have failed in a row that the simulator itself is in doubt."""
        with self._lock:
            self._given_up, self._streak = self._given_up + 1, self._streak + 1
            return self._streak >= _SUSPICIOUS_STREAK
