"""The columns of a sweep, filled in as its rows are solved."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError, SolveError
from surrogate.optimization.results.postprocessing import describe_unknown_sensitivities
from surrogate.optimization.solvers.surrogate_nlp import NoOptimumError
from surrogate.optimization.sweeps.table import LIMIT_SEPARATOR
from surrogate.optimization.trust_region.search import SearchError

OPTIMAL, DOUBTFUL = "optimal", "doubtful"
INFEASIBLE, FAILED, INVALID = "infeasible", "failed", "invalid"
_BLANKS = {"choices": "", "prices": 0.0}  # an inactive constraint's shadow price is zero

Rows = int | Array
NamedValues = Mapping[str, float] | Mapping[str, Array]


class SweepColumns:
    """The results of a sweep, in which a row is optimal until it is marked otherwise.

    The limits that the surrogates keep `always_active` are listed in every row. Their shadow prices
    are unknown. Without an objective there are no derivatives and no prices either.
    """

    def __init__(self, count: int, always_active: Sequence[str], *, has_objective: bool) -> None:
        self._count, self._always_active, self._has_objective = count, always_active, has_objective
        self._optimum_counts, self._other_optima = np.full(count, np.nan), 0
        self.objective, self.is_on_surrogates = np.full(count, np.nan), False
        self._failures, self._notes = dict[int, str](), dict[int, list[str]]()
        self._groups: dict[str, dict[str, Array]] = {
            group: {}
            for group in ("choices", "decisions", "outputs", "derivatives", "prices", "checks")
        }

    @property
    def open_rows(self) -> Array:
        """The indices of the rows that have not failed."""
        return np.setdiff1d(np.arange(self._count), list(self._failures)).astype(int)

    def fail(self, row: int, status: str, reason: str) -> None:
        """Record that a row has no optimum."""
        self._failures[int(row)] = status
        self.mark_doubtful(row, reason)

    def fail_with(self, row: int, error: SolveError | InputError) -> None:
        """Record a row's failure, with the status that follows from the error's type."""
        status = INVALID if isinstance(error, InputError) else FAILED
        if isinstance(error, NoOptimumError | SearchError) and error.is_infeasible:
            status = INFEASIBLE
        conflicting = error.conflicting if isinstance(error, NoOptimumError) else None
        is_beyond_the_envelope = row in self._notes  # the only note before a row is solved
        if is_beyond_the_envelope and any(
            constraint.sampled_port for constraint in conflicting or ()
        ):
            status = INVALID
        self.fail(row, status, str(error))

    def mark_doubtful(self, row: int, reason: str) -> None:
        """Add a note to a row, which makes it doubtful unless it has failed."""
        self._notes.setdefault(int(row), []).append(reason)

    def enter_objective(self, rows: Rows, objective: Array | float) -> None:
        """Record the optimal objective of some rows, which thereby count as solved."""
        self.objective[rows] = objective

    def enter_optima(self, rows: Array, counts: Array, is_other: Array) -> None:
        """Record the rows' numbers of local optima, and where another beats the nominal one."""
        self._other_optima += int(is_other.sum())
        self._optimum_counts[rows] = np.maximum(counts, 1)

    def enter(self, rows: Rows, group: str, named_values: NamedValues | Mapping[str, str]) -> None:
        """Set the values of some rows in a group of columns."""
        if not self._has_objective and group in ("derivatives", "prices"):
            return
        columns = self._groups[group]
        for name, values in named_values.items():
            if name not in columns:
                blank = _BLANKS.get(group, np.nan)
                columns[name] = np.full(self._count, blank, object if blank == "" else float)
            columns[name][rows] = values

    def status(self) -> list[str]:
        """Return each row's status."""
        solved = (DOUBTFUL if row in self._notes else OPTIMAL for row in range(self._count))
        return [self._failures.get(row, status) for row, status in enumerate(solved)]

    def summary(self) -> str:
        """Return a warning that counts the rows which are not optimal, or "" if all are."""
        counts = Counter(status for status in self.status() if status != OPTIMAL)
        if not counts:
            return ""
        first, shown = min(self._notes), ", ".join(f"{n} {s}" for s, n in counts.items())
        return (
            f"Not all of the sweep's {self._count} rows are optimal: {shown}. See the columns "
            f"'status' and 'message'. Row {first + 1}: {' '.join(self._notes[first])}"
        )

    def describe_local_optima(self) -> str:
        """Return a warning if following the nominal optimum does not give every row's best."""
        if not self._other_optima:
            return ""
        return (
            f"The flowsheet has several local optima. In {self._other_optima} of the sweep's "
            f"{self._count} rows another one beats the nominal one, and is reported. The column "
            "'local optima' counts those that were found."
        )

    def columns(self, given: Mapping[str, Array]) -> dict[str, Array]:
        """Return all columns under their public names, starting with the `given` ones."""
        groups, is_solved = self._groups, np.isfinite(self.objective)
        prices = groups["prices"]
        active: list[list[str]] = [
            list(self._always_active) if solved else [] for solved in is_solved
        ]
        for label, price in prices.items():
            for row in np.flatnonzero(price).tolist():
                active[row].append(label)
        messages = [" ".join(self._notes.get(row, ())) for row in range(self._count)]
        unknown = {row: list[str]() for row in np.flatnonzero(is_solved).tolist()}
        for name, column in (prices | groups["derivatives"]).items():
            for row in np.flatnonzero(np.isnan(column) & is_solved).tolist():
                unknown[row].append(name)
        for row in (row for row, names in unknown.items() if names and self.is_on_surrogates):
            note = describe_unknown_sensitivities(unknown[row], "refine=True")
            messages[row] = f"{messages[row]} {note}".strip()
        objective = self.objective if self._has_objective else np.full(self._count, np.nan)
        head = {"status": np.array(self.status(), dtype=str), "objective": objective}
        tail = {
            "binding": np.array([LIMIT_SEPARATOR.join(labels) for labels in active], dtype=str),
            **{f"slope in {name}": column for name, column in groups["derivatives"].items()},
            **{f"price of {k}": np.where(is_solved, price, np.nan) for k, price in prices.items()},
            **groups["checks"],
            **({"local optima": self._optimum_counts} if (self._optimum_counts > 1).any() else {}),
            "message": np.array(messages, dtype=object),
        }

        def disambiguate(columns: Mapping[str, Array]) -> dict[str, Array]:
            """Prefix any variable that is named like a fixed column, such as "status"."""
            return {f"variable {k}" if k in head or k in tail else k: v for k, v in columns.items()}

        choices = {name: column.astype(str) for name, column in groups["choices"].items()}
        decisions = {
            name: column
            for name, column in (groups["decisions"] | groups["outputs"]).items()
            if name not in given
        }
        return disambiguate(given) | head | disambiguate(choices | decisions) | tail
