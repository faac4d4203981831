"""A simulator as a function from a point to its signals, with a cache, a count and retries."""

import contextlib
import itertools
import threading
from collections.abc import MutableMapping
from typing import Any

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout, box
from surrogate.engines.simulators.execution.budget import EvaluationBudget, FailedRun
from surrogate.engines.simulators.execution.outcomes import HangError, RunError
from surrogate.engines.simulators.execution.results import Results
from surrogate.engines.simulators.execution.simulator import Simulator
from surrogate.errors import InputError, SolveError

RETRY_SHARE = 0.7  # of some steps, so that a second try meets none of the points that failed
_WIDEST_RANGE = 100  # times the guess; wider bounds only say that the input is practically free
_SECOND_POINT = 0.13  # of each variable's scale. Journals hold this run, so it must stay as it is.


class CachedSimulator:
    """Runs are counted and cached. A point x holds the inputs and then the disturbances."""

    def __init__(
        self,
        layout: Layout,
        results: Results,
        simulator: Simulator,
        relative_noise: float | None,
        revision: str,
        max_calls: int | None = None,
    ) -> None:
        self.layout = layout
        self.results, self.names = results, results.names
        self.simulator = simulator
        self.relative_noise = relative_noise
        self.revision = revision
        self.start, self.lower, self.upper = box(layout.inputs + layout.disturbances)
        size = positive_or(np.abs(self.start))
        widths = self.upper - self.lower
        self.scale = np.where(widths <= _WIDEST_RANGE * size, widths, size)
        # Two points that are well apart, for finding out whether runs can be repeated.
        second = self.start + _SECOND_POINT * self.inward(self.start) * self.scale
        self.test_points = self.start, second
        self.cache: MutableMapping[bytes, Array] = {}
        self.tally = EvaluationBudget(layout.name, max_calls)
        self.seen: list[Array] | None = None  # if a list, it gets every answer
        self.is_parallel_safe: bool | None = None  # until that has been tried
        self._working: Array | None = None  # a point at which the simulator has run
        self._this_thread = threading.local()

    def __reduce__(self) -> tuple[type, tuple[Any, ...], dict[str, Array]]:
        if self.tally.ceiling is not None:
            raise InputError(
                f"max_calls of {self.layout.name!r} cannot be kept across processes. Use local "
                "workers in place of a scheduler, or leave it out."
            )
        settings = self.relative_noise, self.revision
        return (
            CachedSimulator,
            (self.layout, self.results, self.simulator, *settings),
            {"scale": self.scale},
        )

    @property
    def calls(self) -> int:
        return self.tally.calls

    @property
    def requests(self) -> int:
        """How many points this thread has asked for, cached or not."""
        return int(getattr(self._this_thread, "requests", 0))

    def __call__(self, x: Array) -> Array:
        self._this_thread.requests = self.requests + 1
        key = _key(x)
        if (found := self.cache.get(key)) is None:
            found = self.cache[key] = self.run(x)
        if self.seen is not None:
            self.seen.append(found)
        if self._working is None:
            self._working = x
        return found

    def run(self, x: Array) -> Array:
        """With retries. If all runs fail, even where they worked before, that ends everything."""
        try:
            return self._with_retries(x, self.tally.retries)
        except RunError as error:
            if self.tally.gave_up() and self._working is not None and not self._still_works():
                raise SolveError(
                    f"All runs of {self.layout.name!r} now fail, even one that worked before: "
                    f"{error}. Check its licence and its files. With a journal, running again "
                    "goes on from here."
                ) from None
            raise

    def _still_works(self) -> bool:
        assert self._working is not None
        with contextlib.suppress(RunError):
            self._with_retries(self._working, 1)
            return True
        return False

    def _with_retries(self, x: Array, retries: int) -> Array:
        for attempt in itertools.count():
            try:
                values = self.run_once(x)
                break
            except RunError as error:
                inputs = dict(zip(self.names, x.tolist()))
                self.tally.failures.append(FailedRun(inputs, str(error), error.output))
                # Waiting for a second hang costs more than the point is worth.
                if attempt == retries or isinstance(error, HangError) or self.tally.left < 1:
                    raise
        self.tally.succeeded(on_retry=attempt > 0)
        return values

    def run_once(self, x: Array) -> Array:
        """Counted, but neither cached nor tried again."""
        self.tally.count()
        answer = self.simulator(dict(zip(self.names, x.tolist())))
        return self.results.read(x, answer, is_first=self.calls == 1)

    def has_run(self, x: Array) -> bool:
        return _key(x) in self.cache

    def declarations(self) -> bytes:
        settings = repr((self.names, self.relative_noise, self.revision)).encode()
        return settings + self.layout.fingerprint()

    def inward(self, x: Array) -> Array:
        """For each variable, the sign of the direction with more room."""
        return np.where(self.upper - x >= x - self.lower, 1.0, -1.0)

    def describe(self, x: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, x))


def _key(x: Array) -> bytes:
    return (x + 0.0).tobytes()  # adding zero turns -0.0 into 0.0


Probe = CachedSimulator  # its name in earlier pickles
