"""Memoized evaluation of a simulator, with an evaluation budget and retries."""

import contextlib
import itertools
import threading
from collections.abc import MutableMapping
from typing import Any

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout, box
from surrogate.engines.simulators.execution.budget import EvaluationBudget, FailedRun
from surrogate.engines.simulators.execution.outcomes import RunError, RunTimeoutError
from surrogate.engines.simulators.execution.results import ResultReader
from surrogate.engines.simulators.execution.simulator import Simulator
from surrogate.errors import InputError, SolveError

RETRY_FACTOR = 0.7  # shortens the steps, so that a second attempt avoids the points that failed
_MAX_RANGE_RATIO = 100  # times the guess; wider bounds say nothing about a variable's scale
# Of each variable's scale. Journals contain the run at this point, so it must not change.
_TEST_POINT_OFFSET = 0.13


class CachedSimulator:
    """A simulator as a function from a point x to its signals, whose runs are counted and cached.

    A point consists of the inputs and then the disturbances.
    """

    def __init__(
        self,
        layout: Layout,
        results: ResultReader,
        simulator: Simulator,
        relative_noise: float | None,
        revision: str,
        max_calls: int | None = None,
    ) -> None:
        self.layout = layout
        self.reader, self.names = results, results.names
        self.uncached = simulator
        self.relative_noise = relative_noise
        self.revision = revision
        self.start, self.lower, self.upper = box(layout.inputs + layout.disturbances)
        magnitude = positive_or(np.abs(self.start))
        widths = self.upper - self.lower
        self.scale = np.where(widths <= _MAX_RANGE_RATIO * magnitude, widths, magnitude)
        # Two points that are well apart, for finding out whether runs can be repeated.
        second = self.start + _TEST_POINT_OFFSET * self.inward_signs(self.start) * self.scale
        self.test_points = self.start, second
        self.cache: MutableMapping[bytes, Array] = {}
        self.budget = EvaluationBudget(layout.name, max_calls)
        self.log: list[Array] | None = None  # if a list, every result is appended to it
        self.is_parallel_safe: bool | None = None  # None until it has been tested
        self._known_good_point: Array | None = None  # a point at which the simulator has run
        self._this_thread = threading.local()

    def __reduce__(self) -> tuple[type, tuple[Any, ...], dict[str, Array]]:
        if self.budget.max_calls is not None:
            raise InputError(
                f"max_calls of {self.layout.name!r} cannot be kept across processes. Use local "
                "workers in place of a scheduler, or leave it out."
            )
        settings = self.relative_noise, self.revision
        return (
            CachedSimulator,
            (self.layout, self.reader, self.uncached, *settings),
            {"scale": self.scale},
        )

    @property
    def calls(self) -> int:
        """The number of runs so far."""
        return self.budget.calls

    @property
    def requests(self) -> int:
        """The number of points that this thread has asked for, cached or not."""
        return int(getattr(self._this_thread, "requests", 0))

    def __call__(self, x: Array) -> Array:
        self._this_thread.requests = self.requests + 1
        key = _cache_key(x)
        if (values := self.cache.get(key)) is None:
            values = self.cache[key] = self.run(x)
        if self.log is not None:
            self.log.append(values)
        if self._known_good_point is None:
            self._known_good_point = x
        return values

    def run(self, x: Array) -> Array:
        """Run the simulator at x with retries, bypassing the cache.

        Raise a RunError if this point fails, and a SolveError if even a point that worked before
        now fails.
        """
        try:
            return self._run_with_retries(x, self.budget.retries)
        except RunError as error:
            if (
                self.budget.record_failure()
                and self._known_good_point is not None
                and not self._still_works()
            ):
                raise SolveError(
                    f"All runs of {self.layout.name!r} now fail, even one that worked before: "
                    f"{error}. Check its licence and its files. With a journal, running again "
                    "goes on from here."
                ) from None
            raise

    def _still_works(self) -> bool:
        assert self._known_good_point is not None
        with contextlib.suppress(RunError):
            self._run_with_retries(self._known_good_point, 1)
            return True
        return False

    def _run_with_retries(self, x: Array, retries: int) -> Array:
        for attempt in itertools.count():
            try:
                values = self.run_once(x)
                break
            except RunError as error:
                inputs = dict(zip(self.names, x.tolist()))
                self.budget.failures.append(FailedRun(inputs, str(error), error.output))
                # Waiting for a second timeout costs more than the point is worth.
                if (
                    attempt == retries
                    or isinstance(error, RunTimeoutError)
                    or self.budget.remaining < 1
                ):
                    raise
        self.budget.record_success(on_retry=attempt > 0)
        return values

    def run_once(self, x: Array) -> Array:
        """Run the simulator at x and count the run, without the cache and without retries."""
        self.budget.count_run()
        answer = self.uncached(dict(zip(self.names, x.tolist())))
        return self.reader.read(x, answer, is_first=self.calls == 1)

    def is_cached(self, x: Array) -> bool:
        return _cache_key(x) in self.cache

    def declarations(self) -> bytes:
        """Return the model's declarations as bytes, for its journal key."""
        settings = repr((self.names, self.relative_noise, self.revision)).encode()
        return settings + self.layout.fingerprint()

    def inward_signs(self, x: Array) -> Array:
        """Return, for each variable, the sign of the direction to its more distant bound."""
        return np.where(self.upper - x >= x - self.lower, 1.0, -1.0)

    def describe(self, x: Array) -> str:
        """Format the point x for a message."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, x))


def _cache_key(x: Array) -> bytes:
    return (x + 0.0).tobytes()  # adding zero turns -0.0 into 0.0


Probe = CachedSimulator  # its name in earlier pickles
