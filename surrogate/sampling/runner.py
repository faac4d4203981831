"""The Runner: parallel solution of many points in chunks, each journaled as it finishes."""

import logging
import os
from collections.abc import Callable, MutableMapping, Sequence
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
from surrogate.sampling.executors import (
    ChunkResults,
    ChunkTask,
    DaskExecutor,
    EngineJob,
    Job,
    ThreadExecutor,
)
from surrogate.sampling.journal import Journal
from surrogate.sampling.solution_cache import SolutionCache, cache_of, memory_of

_log = logging.getLogger(__name__)

ProgressCallback = Callable[[str, int, int], None]


class Runner:
    """The settings for where solves run and where they are recorded. Results do not depend on it.

    Batches of a model's solves go through the runner: samples, scenarios, validation points, and
    the rows of an exact sweep. Two kinds of work do not: a unit's single solves in a flowsheet's
    search, and a sweep on surrogates or simulators. These are not sent to the workers or the
    cluster, and are not counted in `solved` or `reused`. They still report their progress, and the
    journal keeps a simulator's runs from a search.

    Use a runner in a ``with`` block to disconnect from a cluster at the end.

    Parameters
    ----------
    workers
        The number of local threads; by default one for each core.
    scheduler
        The address of a Dask scheduler to use instead.
    journal
        A file in which finished solves are recorded, so that they are not repeated.
    progress
        A function `progress(label, done, total)` that is called as solves finish.

    Attributes
    ----------
    solved
        The number of points solved so far.
    reused
        The number of points taken from the journal so far.

    Raises
    ------
    InputError
        If `workers` is not a positive integer or is given together with `scheduler`, if Dask is not
        installed, or if the scheduler cannot be reached.

    Examples
    --------
    >>> import tempfile
    >>> from surrogate import Submodel, generate
    >>> model = Submodel("mixer")
    >>> u = model.input("u", guess=0)
    >>> d = model.disturbance("d", nominal=1, bounds=(0, 2))
    >>> model.measurement("total", u + d, noise=0.01)
    >>> model.minimize((u - 2 * d) ** 2 + u**2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for _ in range(2):
    ...         with Runner(journal=f"{folder}/journal.sqlite") as runner:
    ...             _ = generate(model, points=4, validation=0, runner=runner)
    ...         print(runner.solved, runner.reused)
    4 0
    0 4
    """

    _solves = 0

    def __init__(
        self,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        journal: PathLike | None = None,
        progress: ProgressCallback | None = None,
    ) -> None:
        if workers is not None and (scheduler or not isinstance(workers, int) or workers < 1):
            raise InputError("Give a positive number of workers or a scheduler, but not both.")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._executor = (
            DaskExecutor(scheduler) if scheduler else ThreadExecutor(workers or cores or 1)
        )
        self._journal = None if journal is None else Journal(journal)
        self._progress = progress or (lambda label, done, total: None)
        self._caches: WeakKeyDictionary[Engine, SolutionCache] = WeakKeyDictionary()
        self.solved = self.reused = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.close()

    def _prepare(self, engine: Engine) -> None:
        """Open the model's cache, and find its nominal optimum before any thread needs it."""
        if self._journal and engine not in self._caches:
            self._caches[engine] = cache_of(self._journal, engine)
        _ = engine.nominal

    def _solve(
        self, engine: Engine, rows: Array | None, points: Array, *, label: str, gradients: bool
    ) -> Solutions:
        """Solve with `rows` of signals at each point's setpoints, or optimize if `rows` is None."""
        self._prepare(engine)
        if not len(points):
            return EngineJob(engine)(rows, points, gradients)
        label, cache = f"{engine.layout.name}: {label}", self._caches.get(engine)
        pieces = cache.find(engine, rows, points, gradients) if cache else []
        missing = np.ones(len(points), dtype=bool)
        for known, _ in pieces:
            missing[known] = False
        new = np.flatnonzero(missing)
        done = len(points) - len(new)
        self.reused += done
        _log.debug("%s: %d points to solve, %d recorded", label, len(new), done)
        self._progress(label, done, len(points))
        chunks = [
            new[first : first + engine.chunk_size]
            for first in range(0, len(new), engine.chunk_size)
        ]
        tasks = [(rows, points[chunk], gradients) for chunk in chunks]
        with closing(self._executor.run(EngineJob(engine), tasks)) as finished:
            for k, solutions in finished if tasks else ():
                # A simulator's failure may be sporadic, so it is tried again next time.
                permanent = solutions.take(solutions.solved) if engine.fallible else solutions
                if cache and len(permanent):
                    cache.store(rows, permanent)
                pieces.append((chunks[k], solutions))
                self.solved, done = self.solved + len(solutions), done + len(solutions)
                self._progress(label, done, len(points))
        order, parts = zip(*sorted(pieces, key=lambda piece: piece[0].min(initial=len(points))))
        joined, indices = Solutions.join(parts), np.concatenate(order)
        self._solves += sum(joined.calls) if joined.calls else len(joined)
        return joined if (np.diff(indices) > 0).all() else joined.take(np.argsort(indices))


# What the library's other folders may ask of a Runner. `label` names the work in progress bars.


def prepare(runner: Runner, engine: Engine) -> None:
    """Find the nominal optimum now, so that a simulator can reuse the runs in the journal."""
    runner._prepare(engine)


def unit_solver_of(runner: Runner, engine: Engine) -> UnitSolver:
    """Return a solver for single points, which records a simulator's runs in the journal."""
    return engine.unit_solver(None if runner._journal is None else memory_of(runner._journal))


def count_solves(runner: Runner) -> int:
    """Return the number of steady states, or simulator runs, behind all results so far."""
    return runner._solves


def report_progress(runner: Runner, label: str, done: int, total: int) -> None:
    """Call the runner's progress function, for work that does not go through the runner."""
    runner._progress(label, done, total)


def run_tasks(runner: Runner, job: Job, tasks: Sequence[ChunkTask]) -> ChunkResults:
    """Yield each task's index and result from the runner's workers, as they finish."""
    with closing(runner._executor.run(job, tasks)) as finished:
        yield from finished


def records_in(runner: Runner, key: bytes | None) -> MutableMapping[bytes, Array]:
    """Return the vectors that the journal keeps under a key. With no key, none is kept."""
    return memory_of(runner._journal)(key) if runner._journal and key else {}


def count_points(runner: Runner, *, solved: int = 0, reused: int = 0) -> None:
    """Add to the runner's counts, for the points of `run_tasks` and of `records_in`."""
    runner.solved, runner.reused = runner.solved + solved, runner.reused + reused


def solve_optima(
    runner: Runner, engine: Engine, disturbances: Array, *, label: str, gradients: bool = False
) -> Solutions:
    """Return the model's optimum for each row of `disturbances`."""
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
    """Return steady states with `rows` of signals kept at their setpoints.

    Each point has the disturbances, and then a setpoint for each row.
    """
    return runner._solve(engine, rows, points, label=label, gradients=gradients)
