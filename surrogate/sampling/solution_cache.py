"""Memoization of solves in a journal, with the checks that reject a changed model's solutions."""

import hashlib
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.engines.engine import Engine, StoreFactory
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.equations.stored_solution_check import (
    SolutionCheck,
    equations_fingerprint,
    has_external_calls,
)
from surrogate.engines.simulators.derivatives.noise_estimation import REPEATABILITY_MARGIN
from surrogate.engines.simulators.engine import BlackBoxEngine
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.simulators.fingerprint.imported_modules import indirect_digest
from surrogate.engines.solutions import Solutions
from surrogate.sampling.journal import Journal, JournaledRuns

SolvedRows = tuple[Array, Solutions]  # rows of the wanted points, and their solutions


class SolutionCache:
    """One model's solves in a journal, looked up by the model's fingerprint alone.

    `rows` are the signals kept at setpoints, or None for optima. The engine is passed to each call
    and never stored, so that a Runner does not keep its models alive.
    """

    def __init__(self, journal: Journal, engine: Engine) -> None:
        self._journal = journal
        self._model = _digest(engine.fingerprint(memory_of(journal)))
        self._family = self._model

    def find(
        self, engine: Engine, rows: Array | None, points: Array, gradients: bool
    ) -> list[SolvedRows]:
        """Return the recorded solutions among `points`, with their row indices."""
        return list(self._journal.recall(self._problem(rows), points, gradients))

    def store(self, rows: Array | None, solutions: Solutions) -> None:
        """Record new solutions in the journal."""
        self._journal.record(self._problem(rows), solutions, self._family)

    def _problem(self, rows: Array | None) -> bytes:
        return _digest(self._model + (b"optimum" if rows is None else rows.tobytes()))


class _EquationCache(SolutionCache):
    """A cache that verifies recorded solutions by substituting them into the model's equations.

    Solutions under another key are reused if they pass, because the key depends on the last bits of
    the nominal optimum. Solutions under the model's own key must pass too, if the model calls
    external code that can change unnoticed.
    """

    def __init__(self, journal: Journal, engine: EquationEngine) -> None:
        super().__init__(journal, engine)
        self._family = _digest(equations_fingerprint(engine.equations))
        self._calls_outside = has_external_calls(engine.equations)
        self._requested: set[bytes] = set()

    def find(
        self, engine: Engine, rows: Array | None, points: Array, gradients: bool
    ) -> list[SolvedRows]:
        assert isinstance(engine, EquationEngine)
        own = self._problem(rows)
        self._requested.add(own)
        pieces = [] if self._calls_outside else super().find(engine, rows, points, gradients)
        missing = np.ones(len(points), dtype=bool)
        for known, _ in pieces:
            missing[known] = False
        if not missing.any() or not points.size:
            return pieces
        # A run's problems do not reuse each other's solves, or results would depend on their order.
        skipped = self._requested - {own} if self._calls_outside else self._requested
        check, point_scales = SolutionCheck(engine), _coordinate_scales(engine, rows)
        shape = points.shape[1], engine.layout.signal_count
        for problem, chunk, stored in self._journal.candidates(self._family, shape, gradients):
            if problem in skipped or not len(_match(points, missing, stored, point_scales)[0]):
                continue
            solutions = self._journal.load(chunk, gradients=gradients)
            solutions = solutions.take(
                solutions.solved
            )  # a failure cannot be checked, so it is tried again
            wanted, within = _match(points, missing, solutions.points, point_scales)
            # One wrong row shows that another model solved the chunk, so all of it must pass.
            if not len(wanted) or not check.confirms(rows, solutions):
                continue
            taken = replace(solutions.take(within), points=points[wanted])
            if problem != own:
                if not check.is_on_branch(rows, solutions):
                    continue
                self.store(rows, taken)
            pieces.append((wanted, taken))
            missing[wanted] = False
        return pieces


class _SimulatorCache(SolutionCache):
    """A cache for a simulator, which spot-checks the solves of the first release.

    Solves recorded without a family have a key that ignored the simulator's imports. If the
    simulator has any imports, such solves are checked once before they are reused.
    """

    def __init__(self, journal: Journal, engine: BlackBoxEngine) -> None:
        super().__init__(journal, engine)
        self._has_imports = bool(indirect_digest(engine.simulator.uncached))

    def find(
        self, engine: Engine, rows: Array | None, points: Array, gradients: bool
    ) -> list[SolvedRows]:
        assert isinstance(engine, BlackBoxEngine)
        problem = self._problem(rows)
        if self._has_imports and (earlier := self._journal.without_family(problem)):
            if not _runs_agree(engine, np.vstack([chunk.values for chunk in earlier])):
                self._journal.forget(problem)
            self._journal.adopt(problem, self._family)
        return super().find(engine, rows, points, gradients)


def memory_of(journal: Journal) -> StoreFactory:
    """Return a function that opens the journal's cache of single runs for a simulator's key."""
    return lambda key: JournaledRuns(journal, _digest(key))


def cache_of(journal: Journal, engine: Engine) -> SolutionCache:
    """Return the kind of cache that suits this engine."""
    if isinstance(engine, EquationEngine):
        return _EquationCache(journal, engine)
    if isinstance(engine, BlackBoxEngine):
        return _SimulatorCache(journal, engine)
    return SolutionCache(journal, engine)


def _coordinate_scales(engine: Engine, rows: Array | None) -> Array:
    """Return the scale of each disturbance, and then of each controlled variable."""
    layout, scales = engine.layout, engine.nominal.scales
    first = len(layout.inputs) + len(layout.states)
    held = np.zeros(0) if rows is None else np.abs(rows) @ scales
    return positive_or(np.r_[scales[first : first + len(layout.disturbances)], held])


def _match(
    points: Array, missing: Array, stored: Array, point_scales: Array
) -> tuple[Array, Array]:
    """Return the indices of the missing points that are in `stored`, and their indices there.

    The match is not exact, because setpoints inherit the round-off of the nominal optimum.
    """
    rows = np.flatnonzero(missing)
    distances, nearest = KDTree(stored / point_scales).query(
        points[rows] / point_scales, p=np.inf, distance_upper_bound=SOLVE_ACCURACY
    )
    close = np.isfinite(distances)
    return rows[close], nearest[close]


def _runs_agree(engine: BlackBoxEngine, values: Array) -> bool:
    """Return True if the simulator reproduces the rows in which any value is lowest or highest."""
    variables = len(engine.simulator.start)
    # The last of the highest, so that a grid's far corner is among them.
    extremes = {*values.argmin(axis=0), *(len(values) - 1 - values[::-1].argmax(axis=0))}
    for row in values[sorted(extremes)]:
        allowed = (
            REPEATABILITY_MARGIN * engine.accuracy * np.maximum(engine.nominal.scales, np.abs(row))
        )
        try:
            if (np.abs(engine.simulator.run(row[:variables]) - row) > allowed).any():
                return False
        except RunError:  # perhaps a sporadic failure, which shows no change
            continue
    return True


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()
