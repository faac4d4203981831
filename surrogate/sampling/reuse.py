"""Which of a journal's solves may stand in for solving a model again."""

import hashlib
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array, positive_or
from surrogate.engines.engine import Engine, Memory
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.equations.solution_check import SolutionCheck, calls_outside, family_of
from surrogate.engines.simulators.dependencies import indirect_digest
from surrogate.engines.simulators.derivatives.noise_estimation import SAME_WITHIN
from surrogate.engines.simulators.engine import BlackBoxEngine
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.solutions import Solutions
from surrogate.sampling.journal import Journal, Runs

Piece = tuple[Array, Solutions]  # rows of the wanted points, and their solutions

_SAME_POINT = 1e-9  # of a coordinate's size: setpoints inherit the round-off of the nominal optimum


class Records:
    """One model's part of a journal, found by its fingerprint alone.

    `rows` are the signals held, or None for optima. The engine is passed to each call and never
    kept, so that a Runner does not keep its models alive.
    """

    def __init__(self, journal: Journal, engine: Engine) -> None:
        self._journal = journal
        self._model = _digest(engine.fingerprint(memory_of(journal)))
        self._family = self._model

    def find(
        self, engine: Engine, rows: Array | None, points: Array, gradients: bool
    ) -> list[Piece]:
        return list(self._journal.recall(self._problem(rows), points, gradients))

    def keep(self, rows: Array | None, found: Solutions) -> None:
        self._journal.record(self._problem(rows), found, self._family)

    def _problem(self, rows: Array | None) -> bytes:
        return _digest(self._model + (b"optimum" if rows is None else rows.tobytes()))


class _EquationRecords(Records):
    """A solution can be put back into the equations, which says more than its key does.

    Solves under another key are taken if they pass, because the key holds the last bits of the
    nominal optimum. Those under the model's own key must pass too if it can change unseen.
    """

    def __init__(self, journal: Journal, engine: EquationEngine) -> None:
        super().__init__(journal, engine)
        self._family = _digest(family_of(engine.equations))
        self._calls_outside = calls_outside(engine.equations)
        self._asked: set[bytes] = set()

    def find(
        self, engine: Engine, rows: Array | None, points: Array, gradients: bool
    ) -> list[Piece]:
        assert isinstance(engine, EquationEngine)
        own = self._problem(rows)
        self._asked.add(own)
        pieces = [] if self._calls_outside else super().find(engine, rows, points, gradients)
        missing = np.ones(len(points), dtype=bool)
        for known, _ in pieces:
            missing[known] = False
        if not missing.any() or not points.size:
            return pieces
        # A run's problems do not borrow from each other, or results would depend on their order.
        skipped = self._asked - {own} if self._calls_outside else self._asked
        audit, sizes = SolutionCheck(engine), _point_sizes(engine, rows)
        shape = points.shape[1], engine.layout.width
        for problem, chunk, stored in self._journal.candidates(self._family, shape, gradients):
            if problem in skipped or not len(_match(points, missing, stored, sizes)[0]):
                continue
            found = self._journal.load(chunk, gradients=gradients)
            found = found.take(found.solved)  # a failure cannot be checked, so it is tried again
            wanted, within = _match(points, missing, found.points, sizes)
            # One wrong row shows that another model solved the chunk, so all of it must pass.
            if not len(wanted) or not audit.confirms(rows, found):
                continue
            taken = replace(found.take(within), points=points[wanted])
            if problem != own:
                if not audit.is_on_branch(rows, found):
                    continue
                self.keep(rows, taken)
            pieces.append((wanted, taken))
            missing[wanted] = False
        return pieces


class _SimulatorRecords(Records):
    """Solves recorded without a family have a key that ignored the simulator's imports.

    If it has any, such solves are spot-checked once before they are taken.
    """

    def __init__(self, journal: Journal, engine: BlackBoxEngine) -> None:
        super().__init__(journal, engine)
        self._has_imports = bool(indirect_digest(engine.probe.simulator))

    def find(
        self, engine: Engine, rows: Array | None, points: Array, gradients: bool
    ) -> list[Piece]:
        assert isinstance(engine, BlackBoxEngine)
        problem = self._problem(rows)
        if self._has_imports and (earlier := self._journal.without_family(problem)):
            if not _runs_agree(engine, np.vstack([chunk.values for chunk in earlier])):
                self._journal.forget(problem)
            self._journal.adopt(problem, self._family)
        return super().find(engine, rows, points, gradients)


def memory_of(journal: Journal) -> Memory:
    return lambda key: Runs(journal, _digest(key))


def records_of(journal: Journal, engine: Engine) -> Records:
    if isinstance(engine, EquationEngine):
        return _EquationRecords(journal, engine)
    if isinstance(engine, BlackBoxEngine):
        return _SimulatorRecords(journal, engine)
    return Records(journal, engine)


def _point_sizes(engine: Engine, rows: Array | None) -> Array:
    """The typical size of each disturbance, then of each held combination."""
    layout, scales = engine.layout, engine.nominal.scales
    first = len(layout.inputs) + len(layout.states)
    held = np.zeros(0) if rows is None else np.abs(rows) @ scales
    return positive_or(np.r_[scales[first : first + len(layout.disturbances)], held])


def _match(points: Array, missing: Array, stored: Array, sizes: Array) -> tuple[Array, Array]:
    """The rows of the missing points that are among `stored` to round-off, and their rows there."""
    rows = np.flatnonzero(missing)
    distances, nearest = KDTree(stored / sizes).query(
        points[rows] / sizes, p=np.inf, distance_upper_bound=_SAME_POINT
    )
    close = np.isfinite(distances)
    return rows[close], nearest[close]


def _runs_agree(engine: BlackBoxEngine, values: Array) -> bool:
    """Whether the simulator still gives `values`, where any one of them is lowest or highest."""
    variables = len(engine.probe.start)
    # The last of the highest, so that a grid's far corner is among them.
    extremes = {*values.argmin(axis=0), *(len(values) - 1 - values[::-1].argmax(axis=0))}
    for row in values[sorted(extremes)]:
        allowed = SAME_WITHIN * engine.accuracy * np.maximum(engine.nominal.scales, np.abs(row))
        try:
            if (np.abs(engine.probe.run(row[:variables]) - row) > allowed).any():
                return False
        except RunError:  # perhaps a passing failure, which shows no change
            continue
    return True


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()
