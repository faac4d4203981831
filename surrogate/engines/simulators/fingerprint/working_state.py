"""Detection of a function's mutable state, by comparing snapshots before and after its runs.

A warm start, a counter or a cache differs after every run, and yet the simulator is the same.
"""

import time
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.fingerprint.object_snapshot import ObjectSnapshot, snapshot_of

# Runs are watched while that has cost no more than this, plus a fraction of their own time.
_FREE_SECONDS = 0.3
_OVERHEAD_FRACTION = 0.05
# The runs that test for a changed simulator. The journal may be gone by the time of later ones.
_RUNS_WRITTEN_THROUGH = 2


class WorkingState:
    """The `paths`, in snapshots of a function, whose values its own runs have changed."""

    def __init__(self, function: object) -> None:
        self.paths: set[bytes] = set()
        self._function = function
        self._seconds_left = _FREE_SECONDS
        self._record: MutableMapping[bytes, Array] = {}
        self._runs_to_write = 0

    def synchronize(self, record: MutableMapping[bytes, Array]) -> None:
        """Exchange paths with a journal's `record`, and add those of the next runs to it."""
        self.paths.update(record)
        self._record, self._runs_to_write = record, _RUNS_WRITTEN_THROUGH
        self._write()

    def snapshot_parameters(self) -> ObjectSnapshot:
        """Return a snapshot of the function as it is now, without its working state."""
        return snapshot_of(self._function, self.paths)

    def without_state(self, snapshot: ObjectSnapshot) -> ObjectSnapshot:
        """Return an earlier snapshot without the working state that is known now."""
        dropped = set(self.paths)
        for path, entry in snapshot.items():
            if entry.parent in dropped:
                dropped.add(path)
        return {path: entry for path, entry in snapshot.items() if path not in dropped}

    @contextmanager
    def watch_run(self) -> Iterator[None]:
        """Record the values that change within the context, which encloses one run."""
        began = time.perf_counter()
        before = self.snapshot_parameters() if self._seconds_left > 0 else None
        started = time.perf_counter()
        try:
            yield
        finally:
            running = time.perf_counter() - started
            if before is not None:
                self._record_changes(before)
            self._seconds_left += _OVERHEAD_FRACTION * running - (
                time.perf_counter() - began - running
            )
            if self._runs_to_write:
                self._runs_to_write -= 1
                self._write()

    def _record_changes(self, before: ObjectSnapshot) -> None:
        after = self.snapshot_parameters()
        if after == before:
            return
        changed = {path for path, entry in after.items() if before.get(path) != entry}
        self.paths |= {path for path in changed if after[path].parent not in changed}
        # Removals come last: a parameter that the run stored in its state would seem to be removed.
        before = self.without_state(before)
        removed = before.keys() - self.snapshot_parameters().keys()
        self.paths |= {path for path in removed if before[path].parent not in removed}

    def _write(self) -> None:
        if new := self.paths.difference(self._record):
            self._record.update(dict.fromkeys(new, np.zeros(0)))
