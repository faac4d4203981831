"""Solving many points in bounded chunks, each recorded as it finishes."""

import logging
import os
from collections.abc import Callable
from contextlib import closing
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from surrogate._arrays import Array
from surrogate._files import PathLike
from surrogate.engines.engine import Engine
from surrogate.engines.solutions import Solutions
from surrogate.engines.unit_solver import UnitSolver
from surrogate.errors import InputError
from surrogate.sampling.executors import Cluster, Threads, solve_task
from surrogate.sampling.journal import Journal
from surrogate.sampling.reuse import Records, memory_of, records_of

_log = logging.getLogger(__name__)

Progress = Callable[[str, int, int], None]


class Runner:
    """Where solves run, and where they are kept. Results do not depend on it.

    `workers` is the number of local cores, by default all; `scheduler` is the address of a Dask
    cluster to use instead. With a `journal` file, every finished solve is recorded and never
    repeated. `progress(label, done, total)` is called as solves finish. Afterwards, `solved` and
    `reused` count the points. Use it in a ``with`` block to disconnect from a cluster.
    """

    _solves = 0

    def __init__(
        self,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        journal: PathLike | None = None,
        progress: Progress | None = None,
    ) -> None:
        if workers is not None and (scheduler or not isinstance(workers, int) or workers < 1):
            raise InputError("Give a positive number of workers or a scheduler, but not both.")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._executor = Cluster(scheduler) if scheduler else Threads(workers or cores or 1)
        self._journal = None if journal is None else Journal(journal)
        self._progress = progress or (lambda label, done, total: None)
        self._records: WeakKeyDictionary[Engine, Records] = WeakKeyDictionary()
        self.solved = self.reused = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.close()

    def _prepare(self, engine: Engine) -> None:
        """Find the nominal optimum before any thread needs it, with the journal's help."""
        if self._journal and engine not in self._records:
            self._records[engine] = records_of(self._journal, engine)
        _ = engine.nominal

    def _solve(
        self, engine: Engine, rows: Array | None, points: Array, *, label: str, gradients: bool
    ) -> Solutions:
        """Hold `rows` of signals at each point's targets, or without rows, optimize."""
        self._prepare(engine)
        if not len(points):
            return solve_task(engine, rows, points, gradients)
        label, records = f"{engine.layout.name}: {label}", self._records.get(engine)
        pieces = records.find(engine, rows, points, gradients) if records else []
        missing = np.ones(len(points), dtype=bool)
        for known, _ in pieces:
            missing[known] = False
        new = np.flatnonzero(missing)
        done = len(points) - len(new)
        self.reused += done
        _log.debug("%s: %d points to solve, %d recorded", label, len(new), done)
        self._progress(label, done, len(points))
        chunks = [new[first : first + engine.chunk] for first in range(0, len(new), engine.chunk)]
        tasks = [(rows, points[chunk], gradients) for chunk in chunks]
        with closing(self._executor.run(engine, tasks)) as finished:
            for k, found in finished if tasks else ():
                # A simulator's failure may be a passing one, so it is tried again next time.
                lasting = found.take(found.solved) if engine.fallible else found
                if records and len(lasting):
                    records.keep(rows, lasting)
                pieces.append((chunks[k], found))
                self.solved, done = self.solved + len(found), done + len(found)
                self._progress(label, done, len(points))
        order, parts = zip(*sorted(pieces, key=lambda piece: piece[0].min(initial=len(points))))
        joined, places = Solutions.join(parts), np.concatenate(order)
        self._solves += sum(joined.calls) if joined.calls else len(joined)
        return joined if (np.diff(places) > 0).all() else joined.take(np.argsort(places))


# What the library's other folders may ask of a Runner. `label` names the work in progress bars.


def prepare(runner: Runner, engine: Engine) -> None:
    """Find the nominal optimum now, so that the journal can spare a simulator that work."""
    runner._prepare(engine)


def unit_solver_of(runner: Runner, engine: Engine) -> UnitSolver:
    """For solving one point at a time, with a simulator's runs kept in the journal."""
    return engine.explorer(None if runner._journal is None else memory_of(runner._journal))


def count_solves(runner: Runner) -> int:
    """Return the steady states, or a simulator's runs, behind all its results so far."""
    return runner._solves


def report_progress(runner: Runner, label: str, done: int, total: int) -> None:
    runner._progress(label, done, total)


def solve_optima(
    runner: Runner, engine: Engine, disturbances: Array, *, label: str, gradients: bool = False
) -> Solutions:
    return runner._solve(engine, None, disturbances, label=label, gradients=gradients)


def solve_held(
    runner: Runner,
    engine: Engine,
    rows: Array,
    points: Array,
    *,
    label: str,
    gradients: bool = False,
) -> Solutions:
    """Hold `rows` of signals. A point has the disturbances, and then a target for each row."""
    return runner._solve(engine, rows, points, label=label, gradients=gradients)
