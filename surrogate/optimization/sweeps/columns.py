"""The columns of a sweep, filled in as its rows are solved."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError, SolveError
from surrogate.optimization.solvers.surrogate_nlp import NoOptimumError
from surrogate.optimization.sweeps.table import LIMIT_SEPARATOR
from surrogate.optimization.trust_region.search import SearchError

OPTIMAL, DOUBTFUL = "optimal", "doubtful"
INFEASIBLE, FAILED, INVALID = "infeasible", "failed", "invalid"
_BLANKS = {"choices": "", "prices": 0.0}  # a limit that does not bind is worth nothing

Rows = int | Array
Figures = Mapping[str, float] | Mapping[str, Array]


class SweepColumns:
    """A row is optimal until something is said against it. The limits `held` by the surrogates
    themselves bind in every row, at a price that those cannot tell."""

    def __init__(self, count: int, held: Sequence[str]) -> None:
        self._count, self._held = count, held
        self.objective = np.full(count, np.nan)
        self._failures, self._notes = dict[int, str](), dict[int, list[str]]()
        self._groups: dict[str, dict[str, Array]] = {
            group: {} for group in ("choices", "settings", "slopes", "prices", "checks")
        }

    @property
    def open_rows(self) -> Array:
        """Those that have not failed."""
        return np.setdiff1d(np.arange(self._count), list(self._failures)).astype(int)

    def fail(self, row: int, status: str, reason: str) -> None:
        self._failures[int(row)] = status
        self.doubt(row, reason)

    def fail_with(self, row: int, error: SolveError | InputError) -> None:
        status = INVALID if isinstance(error, InputError) else FAILED
        if isinstance(error, NoOptimumError | SearchError) and error.is_infeasible:
            status = INFEASIBLE
        blocking = error.blocking if isinstance(error, NoOptimumError) else None
        is_beyond_the_envelope = row in self._notes  # the only doubt before a row is solved
        if is_beyond_the_envelope and any(blocker.sampled_port for blocker in blocking or ()):
            status = INVALID
        self.fail(row, status, str(error))

    def doubt(self, row: int, reason: str) -> None:
        self._notes.setdefault(int(row), []).append(reason)

    def enter(self, rows: Rows, group: str, figures: Figures | Mapping[str, str]) -> None:
        columns = self._groups[group]
        for name, values in figures.items():
            if name not in columns:
                blank = _BLANKS.get(group, np.nan)
                columns[name] = np.full(self._count, blank, object if blank == "" else float)
            columns[name][rows] = values

    def status(self) -> list[str]:
        solved = (DOUBTFUL if row in self._notes else OPTIMAL for row in range(self._count))
        return [self._failures.get(row, status) for row, status in enumerate(solved)]

    def summary(self) -> str:
        """Empty if all rows are optimal."""
        counts = Counter(status for status in self.status() if status != OPTIMAL)
        if not counts:
            return ""
        first, shown = min(self._notes), ", ".join(f"{n} {s}" for s, n in counts.items())
        return (
            f"Not all of the sweep's {self._count} rows are optimal: {shown}. See the columns "
            f"'status' and 'message'. Row {first + 1}: {' '.join(self._notes[first])}"
        )

    def columns(self, given: Mapping[str, Array]) -> dict[str, Array]:
        groups, is_solved = self._groups, np.isfinite(self.objective)
        prices = groups["prices"]
        binding: list[list[str]] = [list(self._held) if solved else [] for solved in is_solved]
        for label, price in prices.items():
            for row in np.flatnonzero(price).tolist():
                binding[row].append(label)
        messages = [" ".join(self._notes.get(row, ())) for row in range(self._count)]
        head = {"status": np.array(self.status(), dtype=str), "objective": self.objective}
        tail = {
            "binding": np.array([LIMIT_SEPARATOR.join(labels) for labels in binding], dtype=str),
            **{f"slope in {name}": column for name, column in groups["slopes"].items()},
            **{f"price of {k}": np.where(is_solved, price, np.nan) for k, price in prices.items()},
            **groups["checks"],
            "message": np.array(messages, dtype=object),
        }

        def renamed(columns: Mapping[str, Array]) -> dict[str, Array]:
            """A user's variable may be called "status" too."""
            return {f"variable {k}" if k in head or k in tail else k: v for k, v in columns.items()}

        choices = {name: column.astype(str) for name, column in groups["choices"].items()}
        settings = {
            name: column for name, column in groups["settings"].items() if name not in given
        }
        return renamed(given) | head | renamed(choices | settings) | tail
