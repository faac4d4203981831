"""The journal: a checkpoint file of finished solves in SQLite, with one transaction a chunk."""

import json
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterator, MutableMapping
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from surrogate._arrays import Array
from surrogate._files import PathLike, make_folder
from surrogate._formats import require_version
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, SurrogateError

VERSION = 1
_APPLICATION = 0x534F4353  # "SOCS"
_WAIT_SECONDS = 120  # for another process to finish its transaction
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS chunks (
    id INTEGER PRIMARY KEY, problem BLOB NOT NULL, count INTEGER NOT NULL, points BLOB NOT NULL,
    has_gradients INTEGER NOT NULL, notes TEXT NOT NULL, checksum INTEGER NOT NULL,
    results BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS by_problem ON chunks (problem, id);
CREATE TABLE IF NOT EXISTS runs (
    model BLOB NOT NULL, point BLOB NOT NULL, results BLOB NOT NULL, PRIMARY KEY (model, point)
);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""
# Made when it is first needed: a journal of this version is valid without it.
_FAMILIES = "CREATE TABLE IF NOT EXISTS families (problem BLOB PRIMARY KEY, family BLOB NOT NULL)"


def _bytes(array: Array) -> bytes:
    return (array + 0.0).astype("<f8").tobytes()  # adding zero makes -0 and 0 the same point


def _families(database: sqlite3.Connection) -> dict[bytes, bytes]:
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'families'").fetchone():
        return {}
    return dict(database.execute("SELECT problem, family FROM families"))


def _set_family(database: sqlite3.Connection, problem: bytes, family: bytes) -> None:
    database.execute(_FAMILIES)
    database.execute("INSERT OR IGNORE INTO families VALUES (?, ?)", (problem, family))


class Journal:
    """A file of solved chunks, keyed by `problem`: a hash of the model and of its rows of c.

    Problems of one `family` have the same model, apart from round-off in its nominal optimum. The
    first release recorded no families. Arrays are stored as little-endian doubles.
    """

    def __init__(self, path: PathLike) -> None:
        self.path, self._is_checked = Path(path), False
        self._locations: dict[tuple[bytes, bool], dict[bytes, tuple[int, int]]] = defaultdict(dict)
        self._last_chunk: dict[bytes, int] = defaultdict(int)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Open the database for one transaction, and create the file if it does not exist."""
        make_folder(self.path.parent)
        try:
            with closing(sqlite3.connect(self.path, timeout=_WAIT_SECONDS)) as database, database:
                if not self._is_checked:
                    self._check(database)
                yield database
        except sqlite3.OperationalError as error:
            raise SurrogateError(
                f"Cannot use the journal {self.path} ({error}). Its contents are intact: free some "
                "space or check the permissions, and run again."
            ) from None
        except sqlite3.DatabaseError as error:
            raise self._damage_error(str(error)) from None

    def _damage_error(self, reason: str) -> InputError:
        return InputError(
            f"{self.path} is not a valid journal ({reason}). Move the file away to start anew."
        )

    def _check(self, database: sqlite3.Connection) -> None:
        if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
            database.executescript(_SCHEMA)
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise self._damage_error("it is another program's database")
        require_version(self.path, database.execute("PRAGMA user_version").fetchone()[0], VERSION)
        self._is_checked = True

    def record(self, problem: bytes, chunk: Solutions, family: bytes | None = None) -> None:
        """Store a solved chunk, with a checksum."""
        has_gradients = chunk.gradients is not None
        results = chunk.values[:, :, None]
        if chunk.gradients is not None:
            results = np.concatenate([results, chunk.gradients], axis=2)
        points, numbers = _bytes(chunk.points), _bytes(results)
        notes = json.dumps([chunk.failures, chunk.active, chunk.calls])
        checksum = zlib.crc32(points + notes.encode() + numbers)
        with self.transaction() as database:
            if family:
                _set_family(database, problem, family)
            row = (problem, len(chunk), points, has_gradients, notes, checksum, numbers)
            database.execute("INSERT INTO chunks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)

    def recall(
        self, problem: bytes, points: Array, gradients: bool
    ) -> Iterator[tuple[Array, Solutions]]:
        """Yield the recorded `points` chunk by chunk: their row indices and their solutions."""
        with self.transaction() as database:
            self._index_new_chunks(database, problem)
        locations, wanted = self._locations[problem, gradients], defaultdict(list)
        for row, point in enumerate((points + 0.0).astype("<f8") if locations else ()):
            if location := locations.get(point.tobytes()):
                wanted[location[0]].append((row, location[1]))
        for chunk, pairs in wanted.items():
            rows, within = np.array(pairs).T
            yield rows, self.load(chunk, gradients=gradients).take(within)

    def candidates(
        self, family: bytes, shape: tuple[int, int], gradients: bool
    ) -> list[tuple[bytes, int, Array]]:
        """Return the problem, id and points of each chunk that is of `family`, or has no family.

        `shape` has the number of coordinates of a point, and the number of its values.
        """
        query = """
            SELECT problem, id, points FROM chunks
            WHERE has_gradients >= :gradients AND length(points) = 8 * count * :coordinates
            AND length(results) = 8 * count * :values * (1 + has_gradients * :coordinates)
            ORDER BY id
        """
        given = {"gradients": gradients, "coordinates": shape[0], "values": shape[1]}
        with self.transaction() as database:
            families = _families(database)
            return [
                (problem, chunk, np.frombuffer(points, "<f8").reshape(-1, shape[0]))
                for problem, chunk, points in database.execute(query, given)
                if families.get(problem, family) == family
            ]

    def without_family(self, problem: bytes) -> list[Solutions]:
        """Return all chunks of a problem if it has no family, and otherwise none."""
        with self.transaction() as database:
            if problem in _families(database):
                return []
            rows = database.execute(
                "SELECT id FROM chunks WHERE problem = ?", (problem,)
            ).fetchall()
        return [self.load(chunk, gradients=False) for (chunk,) in rows]

    def adopt(self, problem: bytes, family: bytes) -> None:
        """Assign a problem to a family, unless it already has one."""
        with self.transaction() as database:
            _set_family(database, problem, family)

    def forget(self, problem: bytes) -> None:
        """Delete all chunks of a problem."""
        with self.transaction() as database:
            database.execute("DELETE FROM chunks WHERE problem = ?", (problem,))
        self._last_chunk.pop(problem, None)
        for gradients in (False, True):
            self._locations.pop((problem, gradients), None)

    def _index_new_chunks(self, database: sqlite3.Connection, problem: bytes) -> None:
        query = "SELECT id, count, points, has_gradients FROM chunks WHERE problem = ? AND id > ?"
        for chunk, count, points, has_gradients in database.execute(
            query, (problem, self._last_chunk[problem])
        ):
            size = len(points) // count
            self._last_chunk[problem] = max(chunk, self._last_chunk[problem])
            for gradients in {False, bool(has_gradients)}:
                locations = self._locations[problem, gradients]
                for row in range(count):
                    locations.setdefault(points[row * size : (row + 1) * size], (chunk, row))

    def load(self, chunk: int, *, gradients: bool) -> Solutions:
        """Return the solutions of one chunk, after verifying its checksum."""
        query = (
            "SELECT count, points, has_gradients, notes, checksum, results FROM chunks WHERE id = ?"
        )
        with self.transaction() as database:
            count, points, has_gradients, notes, checksum, numbers = database.execute(
                query, (chunk,)
            ).fetchone()
        if zlib.crc32(points + notes.encode() + numbers) != checksum:
            raise self._damage_error("a record fails its checksum")
        x = np.frombuffer(points, "<f8").reshape(count, -1)
        results = np.frombuffer(numbers, "<f8").reshape(count, -1, 1 + has_gradients * x.shape[1])
        failures, active, calls = json.loads(notes)
        jacobians = results[:, :, 1:] if gradients else None
        return Solutions(
            x, results[:, :, 0], tuple(failures), tuple(map(tuple, active)), jacobians, tuple(calls)
        )


class JournaledRuns(MutableMapping[bytes, Array]):
    """A write-through cache of a simulator's single runs, stored in the journal."""

    def __init__(self, journal: Journal, model: bytes) -> None:
        self._journal, self._model = journal, model
        with journal.transaction() as database:
            rows = database.execute("SELECT point, results FROM runs WHERE model = ?", (model,))
            self._known = {point: np.frombuffer(results, "<f8") for point, results in rows}

    def __getitem__(self, point: bytes) -> Array:
        return self._known[point]

    def __setitem__(self, point: bytes, results: Array) -> None:
        self._known[point] = results
        with self._journal.transaction() as database:
            row = (self._model, point, _bytes(results))
            database.execute("INSERT OR REPLACE INTO runs VALUES (?, ?, ?)", row)

    def __delitem__(self, point: bytes) -> None:
        del self._known[point]
        with self._journal.transaction() as database:
            database.execute("DELETE FROM runs WHERE model = ? AND point = ?", (self._model, point))

    def clear(self) -> None:
        """Delete all runs in one transaction, so that no stale run survives an interruption.

        The runs that reveal a changed simulator must not be deleted before the others.
        """
        self._known.clear()
        with self._journal.transaction() as database:
            database.execute("DELETE FROM runs WHERE model = ?", (self._model,))

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)
