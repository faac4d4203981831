"""The durable record of finished solves: an SQLite file with one transaction for each chunk."""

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
# Made when it is first needed: a journal of this version is whole without it.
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
    """A `problem` digests the model and what is held. Arrays are little-endian doubles.

    Problems of one `family` have the same model, but for round-off in its nominal optimum. The
    first release recorded no families.
    """

    def __init__(self, path: PathLike) -> None:
        self.path, self._checked = Path(path), False
        self._places: dict[tuple[bytes, bool], dict[bytes, tuple[int, int]]] = defaultdict(dict)
        self._read: dict[bytes, int] = defaultdict(int)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        make_folder(self.path.parent)
        try:
            with closing(sqlite3.connect(self.path, timeout=_WAIT_SECONDS)) as database, database:
                if not self._checked:
                    self._check(database)
                yield database
        except sqlite3.OperationalError as error:
            raise SurrogateError(
                f"Cannot use the journal {self.path} ({error}). What it holds is intact: free some "
                "space or check the permissions, and run again."
            ) from None
        except sqlite3.DatabaseError as error:
            raise self._damaged(str(error)) from None

    def _damaged(self, reason: str) -> InputError:
        return InputError(
            f"{self.path} is no sound journal ({reason}). Move it away to start anew."
        )

    def _check(self, database: sqlite3.Connection) -> None:
        if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
            database.executescript(_SCHEMA)
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise self._damaged("it is another program's database")
        require_version(self.path, database.execute("PRAGMA user_version").fetchone()[0], VERSION)
        self._checked = True

    def record(self, problem: bytes, chunk: Solutions, family: bytes | None = None) -> None:
        exact = chunk.gradients is not None
        results = chunk.values[:, :, None]
        if chunk.gradients is not None:
            results = np.concatenate([results, chunk.gradients], axis=2)
        points, numbers = _bytes(chunk.points), _bytes(results)
        notes = json.dumps([chunk.failures, chunk.active, chunk.calls])
        checksum = zlib.crc32(points + notes.encode() + numbers)
        with self.transaction() as database:
            if family:
                _set_family(database, problem, family)
            row = (problem, len(chunk), points, exact, notes, checksum, numbers)
            database.execute("INSERT INTO chunks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)

    def recall(
        self, problem: bytes, points: Array, gradients: bool
    ) -> Iterator[tuple[Array, Solutions]]:
        """The recorded ones among `points`, in pieces: their rows, and their solutions."""
        with self.transaction() as database:
            self._catch_up(database, problem)
        places, wanted = self._places[problem, gradients], defaultdict(list)
        for row, point in enumerate((points + 0.0).astype("<f8") if places else ()):
            if place := places.get(point.tobytes()):
                wanted[place[0]].append((row, place[1]))
        for chunk, pairs in wanted.items():
            rows, within = np.array(pairs).T
            yield rows, self.load(chunk, gradients=gradients).take(within)

    def candidates(
        self, family: bytes, shape: tuple[int, int], gradients: bool
    ) -> list[tuple[bytes, int, Array]]:
        """The problem, number and points of each chunk that is of `family`, or of none.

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
        """All the chunks of a problem, if it has no family."""
        with self.transaction() as database:
            if problem in _families(database):
                return []
            rows = database.execute(
                "SELECT id FROM chunks WHERE problem = ?", (problem,)
            ).fetchall()
        return [self.load(chunk, gradients=False) for (chunk,) in rows]

    def adopt(self, problem: bytes, family: bytes) -> None:
        with self.transaction() as database:
            _set_family(database, problem, family)

    def forget(self, problem: bytes) -> None:
        with self.transaction() as database:
            database.execute("DELETE FROM chunks WHERE problem = ?", (problem,))
        self._read.pop(problem, None)
        for gradients in (False, True):
            self._places.pop((problem, gradients), None)

    def _catch_up(self, database: sqlite3.Connection, problem: bytes) -> None:
        query = "SELECT id, count, points, has_gradients FROM chunks WHERE problem = ? AND id > ?"
        for chunk, count, points, exact in database.execute(query, (problem, self._read[problem])):
            size = len(points) // count
            self._read[problem] = max(chunk, self._read[problem])
            for gradients in {False, bool(exact)}:
                places = self._places[problem, gradients]
                for row in range(count):
                    places.setdefault(points[row * size : (row + 1) * size], (chunk, row))

    def load(self, chunk: int, *, gradients: bool) -> Solutions:
        query = (
            "SELECT count, points, has_gradients, notes, checksum, results FROM chunks WHERE id = ?"
        )
        with self.transaction() as database:
            count, points, exact, notes, checksum, numbers = database.execute(
                query, (chunk,)
            ).fetchone()
        if zlib.crc32(points + notes.encode() + numbers) != checksum:
            raise self._damaged("a record fails its checksum")
        x = np.frombuffer(points, "<f8").reshape(count, -1)
        results = np.frombuffer(numbers, "<f8").reshape(count, -1, 1 + exact * x.shape[1])
        failures, active, calls = json.loads(notes)
        slopes = results[:, :, 1:] if gradients else None
        return Solutions(
            x, results[:, :, 0], tuple(failures), tuple(map(tuple, active)), slopes, tuple(calls)
        )


class Runs(MutableMapping[bytes, Array]):
    """A simulator's single runs, written through to the journal."""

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
        """In one transaction, so that no stale run outlives the two that reveal a change."""
        self._known.clear()
        with self._journal.transaction() as database:
            database.execute("DELETE FROM runs WHERE model = ?", (self._model,))

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)
