"""Executors that solve chunks of points in parallel: a local thread pool, or a Dask cluster."""

import hashlib
import itertools
import pickle
import threading
from collections.abc import Generator, Sequence
from concurrent import futures
from typing import Any, Protocol, cast

import cloudpickle
import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.engines.engine import Engine
from surrogate.engines.import_discovery import ModuleRecorder, ModuleSource, own_sources
from surrogate.engines.simulators.execution.processes import finish_or_stop
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, SolveError, warn
from surrogate.numerics.evaluation import casadi_lock
from surrogate.sampling.worker_imports import match_imports

_CONNECT_SECONDS = 10
_MAX_JOBS = 4  # in a worker's cache

ChunkTask = tuple[Any, ...]  # the arguments of a job
ChunkResults = Generator[tuple[int, Any], None, None]


class Job(Protocol):
    """A function of one chunk, which can be pickled. `parallel` allows it on several workers."""

    @property
    def name(self) -> str: ...

    @property
    def parallel(self) -> bool: ...

    def can_run_concurrently(self) -> bool:
        """Return True if chunks may run in several threads at once."""

    def check_on_worker(self) -> None:
        """Raise a SolveError if this process would give other results than the driver."""

    def __call__(self, *task: Any, **options: Any) -> Any: ...


class EngineJob:
    """The job of solving a model at chunks of points."""

    def __init__(self, engine: Engine) -> None:
        self.name, self.parallel = engine.layout.name, engine.parallel
        self._engine, self._nominal = engine, engine.nominal.values

    def can_run_concurrently(self) -> bool:
        return self._engine.can_run_concurrently()

    def check_on_worker(self) -> None:
        nominal = self._engine.nominal
        if (np.abs(nominal.values - self._nominal) > SAME_POINT * nominal.scales).any():
            raise SolveError(
                f"A worker found another nominal optimum of {self.name!r}. Install the same "
                "versions everywhere, and give guesses nearer to the optimum."
            )

    def __call__(self, rows: Array | None, points: Array, gradients: bool) -> Solutions:
        """Solve with `rows` of signals at their setpoints, or optimize if `rows` is None."""
        if rows is None:
            return self._engine.optimize(points, gradients=gradients)
        return self._engine.solve_at_setpoints(rows, points, gradients=gradients)


class ThreadExecutor:
    """An executor on a pool of local threads."""

    def __init__(self, workers: int) -> None:
        self._workers = workers

    def run(self, job: Job, tasks: Sequence[ChunkTask]) -> ChunkResults:
        """Yield each task's index and result, in the order of completion."""
        if self._workers == 1 or len(tasks) == 1 or not job.can_run_concurrently():
            yield from ((k, job(*task)) for k, task in enumerate(tasks))
            return
        with futures.ThreadPoolExecutor(self._workers) as pool:
            indices = {pool.submit(job, *task): k for k, task in enumerate(tasks)}
            try:
                for future in futures.as_completed(indices):
                    yield indices[future], future.result()
            finally:
                finish_or_stop(indices)

    def close(self) -> None:
        pass


class DaskExecutor:
    """An executor on the workers of a Dask scheduler."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler needs Dask: pip install 'soc-surrogate[cluster]'."
            ) from None
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Start one with `dask "
                "scheduler`, and give the address that it prints."
            ) from None

    def run(self, job: Job, tasks: Sequence[ChunkTask]) -> ChunkResults:
        """Yield each task's index and result, in the order of completion."""
        from distributed import KilledWorker, as_completed

        client = self._client
        if not client.nthreads():
            warn("The Dask scheduler has no workers yet. Waiting for one to join.")
        payload = _serialize(job)
        # A task, not scattered data, so that the scheduler can send it again if a worker is lost.
        shipped = client.submit(bytes, payload, pure=False)
        sources = own_sources(ModuleRecorder(job).modules)
        token = hashlib.sha256(payload + b"".join(s.digest for s in sources.values())).hexdigest()
        waiting = enumerate(tasks)
        pending, indices = as_completed(loop=client.loop), dict[Any, int]()

        def submit(count: int) -> None:
            for k, task in itertools.islice(waiting, count):
                future = client.submit(_solve_remotely, token, shipped, sources, *task, pure=False)
                indices[future] = k
                pending.add(future)

        try:
            submit(len(tasks) if job.parallel else 1)
            for future in pending:
                result = future.result()
                yield indices.pop(future), result
                submit(1)
        except (KilledWorker, futures.CancelledError, OSError, ImportError) as error:
            raise SolveError(
                f"The Dask cluster failed ({type(error).__name__}: {error}). Check that its "
                "workers have this package, the model's imports and enough memory, then run again."
            ) from None
        finally:
            if indices and client.status == "running":
                client.cancel(list(indices))

    def close(self) -> None:
        self._client.close()


def _serialize(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:  # the user's own pickling methods may raise anything
        raise InputError(
            f"{job.name!r} cannot be sent to Dask's workers "
            f"({_describe_exception(error)}). Open files, locks and connections inside the "
            "simulator's function, or run without a scheduler."
        ) from None


def _deserialize(payload: bytes) -> Job:
    try:
        return cast(Job, pickle.loads(payload))
    except ImportError:
        raise  # the driver explains it, as a fault of the cluster
    except Exception as error:
        if "CallbackInternal" in str(error):
            raise InputError(
                "A model with a casadi.Callback cannot be sent to Dask's workers. Run without a "
                "scheduler, or declare what it calls as a BlackBox."
            ) from None
        raise InputError(
            f"The model cannot be loaded on Dask's workers ({_describe_exception(error)}). Give "
            "them the same files and package versions, or run without a scheduler."
        ) from None


def _describe_exception(error: Exception) -> str:
    """Return an exception's type and last line, which is where CasADi puts the cause."""
    last_line = str(error).strip().rpartition("\n")[2]
    return f"{type(error).__name__}: {last_line}"


_JOBS: dict[str, Job] = {}
_JOBS_LOCK = threading.Lock()


def _solve_remotely(
    token: str, payload: bytes, sources: dict[str, ModuleSource], *task: Any
) -> Any:
    """Solve a task on a Dask worker, which sets each job up only once."""
    with _JOBS_LOCK, casadi_lock():
        match_imports(sources)
        if token not in _JOBS:
            job = _deserialize(payload)
            job.check_on_worker()
            if len(_JOBS) >= _MAX_JOBS:
                del _JOBS[next(iter(_JOBS))]
            _JOBS[token] = job
        job = _JOBS[token]
    return job(*task)
