"""Telling a function's working state from its parameters, by watching what its runs change.

A warm start, a counter or a cache differs after every run, and yet the simulator is the same.
"""

import time
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.fingerprint.object_snapshot import Snapshot, snapshot_of

# Runs are watched while that has cost no more than this, plus a share of their own time.
_FREE_SECONDS = 0.3
_SHARE_OF_RUNS = 0.05
# The runs that test for a changed simulator. The journal may be gone by the time of later ones.
_RUNS_WRITTEN_THROUGH = 2


class WorkingState:
    """The `places`, in snapshots of a function, that its own runs have been seen to change."""

    def __init__(self, function: object) -> None:
        self.places: set[bytes] = set()
        self._function = function
        self._allowance = _FREE_SECONDS
        self._record: MutableMapping[bytes, Array] = {}
        self._runs_to_write = 0

    def share_with(self, record: MutableMapping[bytes, Array]) -> None:
        """Exchange places with a journal's `record`, and add those of the next runs to it."""
        self.places.update(record)
        self._record, self._runs_to_write = record, _RUNS_WRITTEN_THROUGH
        self._write()

    def parameters(self) -> Snapshot:
        """The function as it is now, without its working state."""
        return snapshot_of(self._function, self.places)

    def without_state(self, snapshot: Snapshot) -> Snapshot:
        """What `parameters` would have given for an earlier snapshot."""
        dropped = set(self.places)
        for place, entry in snapshot.items():
            if entry.parent in dropped:
                dropped.add(place)
        return {place: entry for place, entry in snapshot.items() if place not in dropped}

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Around one run."""
        began = time.perf_counter()
        before = self.parameters() if self._allowance > 0 else None
        started = time.perf_counter()
        try:
            yield
        finally:
            running = time.perf_counter() - started
            if before is not None:
                self._note_changes(before)
            self._allowance += _SHARE_OF_RUNS * running - (time.perf_counter() - began - running)
            if self._runs_to_write:
                self._runs_to_write -= 1
                self._write()

    def _note_changes(self, before: Snapshot) -> None:
        after = self.parameters()
        if after == before:
            return
        changed = {place for place, entry in after.items() if before.get(place) != entry}
        self.places |= {place for place in changed if after[place].parent not in changed}
        # Only now what has gone: a parameter that the run stored in its state seemed to have moved.
        before = self.without_state(before)
        gone = before.keys() - self.parameters().keys()
        self.places |= {place for place in gone if before[place].parent not in gone}

    def _write(self) -> None:
        if new := self.places.difference(self._record):
            self._record.update(dict.fromkeys(new, np.zeros(0)))
