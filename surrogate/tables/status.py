"""Recognition of status columns and of failed runs, which often contain plausible numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from surrogate.tables import cells

# In a column's name.
_STRONG_SIGN = re.compile(r"status|error|converg|fail|flag|quality|success|valid|\bok\b|exit", re.I)
_WEAK_SIGN = re.compile(
    r"feasible|solved|diverged|terminat|return.?code|crashed|(?<![a-z])n?ok", re.I
)
_NAMES_FAILURE = re.compile(r"error|\berr\b|fail|diverg|\bfault|crash|\bbad\b|\bnok\b")
_NAMES_SUCCESS = re.compile(
    r"(un|in|non|not)?(converged|success|succeeded|valid\b|feasible|solved|optimal|passed)"
    r"|\b(not)?(ok|good)\b"
)
_NEGATION = re.compile(
    r"\b(not|non|never|without|free|isnt|didnt)\b|\bno(?= ?(err|fail| \w))|^[!~]"
)
_NAMES_A_CODE = re.compile(r"^(exit|return)$|(exit|return) ?(code|status|value)")

# In its cells.
_GOOD = re.compile(
    r"ok(ay)?|good|converged|success(ful)?|(solve.?)?succeeded|solved|valid|feasible|pass(ed)?"
    r"|((local|global)ly.?)?optimal( solution found)?|completed?|no errors?"
)
_BAD = re.compile(
    r"fail|infeasib|unbounded|diverg|crash|abort|time.?out|timed out|invalid|singular"
    r"|(?<!no )(?<!without )error|(un|not?.?|non.?)(converg|solved|solution|success)"
    r"|max(imum)?.?iter|iteration.?limit|^bad\b|^(not.?|n)ok$"
)
_DECORATION = re.compile(r"^b(?=')|\x1b\[[\d;]*m|\x00")  # Python's bytes, colours and padding
_TRUTH = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}
_MAX_VALUES_SHOWN = 4


def looks_like_status(name: str) -> bool:
    """Return True if a column's name is a strong sign of a status."""
    return bool(_STRONG_SIGN.search(name))


def may_be_status(name: str) -> bool:
    """Return True if the name is a weak sign of a status, which counts only if the values vary."""
    return bool(_WEAK_SIGN.search(name))


def normalize(value: object) -> str:
    """Return one spelling for "OK" and "'ok' ", and one for 1, "1,0" and "TRUE"."""
    text = unicodedata.normalize("NFKC", str(value)).strip().casefold()
    text = _DECORATION.sub("", text).strip("'\"\u2018\u2019“” ").rstrip(".")
    text = re.sub(r"^(terminationcondition|solverstatus)\.", "", text)  # as Pyomo prints them
    return _TRUTH.get(text) or re.sub(r"^(-?\d+)[.,]0*$", r"\1", text)


def is_failure(value: str) -> bool:
    """Return True if the text is one that solvers write for a failed run."""
    return bool(_BAD.search(normalize(value)))


def doubtful_values(counts: Counter[str]) -> set[str]:
    """Return the values that mark failed runs, in a column that only its words show as a status."""
    if any(cells.is_number(normalize(value)) for value in counts):  # a measurement with some faults
        return set()
    good = {value for value in counts if _GOOD.fullmatch(normalize(value))}
    if 2 * sum(counts[value] for value in good) >= counts.total():
        return set(counts) - good
    return set(filter(is_failure, counts))


def describe_counts(counts: Counter[str]) -> str:
    """Return the most common values and their counts, as text for a message."""
    parts = [f"{value!r} in {count} rows" for value, count in counts.most_common(_MAX_VALUES_SHOWN)]
    if len(counts) > _MAX_VALUES_SHOWN:
        parts.append("...")
    return ", ".join(parts)


def failed_values(
    name: str, counts: Counter[str], good: Sequence[object] | None = None
) -> set[str] | None:
    """Return the values that are not `good`.

    Without `good`, the column's words and its name decide. The result is None if they are
    ambiguous.
    """
    values = set(map(normalize, counts))
    accepted = _evident_successes(name, values) if good is None else set(map(normalize, good))
    return (
        None
        if accepted is None
        else {value for value in counts if normalize(value) not in accepted}
    )


def _evident_successes(name: str, values: set[str]) -> set[str] | None:
    if words := set(filter(_GOOD.fullmatch, values)):
        return words
    truth = _truth_means_success(name)
    if truth is False:
        return {"0", "", "none"}
    if truth and values <= {"0", "1", ""}:
        return {"1"}
    return values if values <= {"0"} else None


def _truth_means_success(name: str) -> bool | None:
    """Return True if a true value in a column of this name means success, or None if unclear.

    Success is 1 in MATLAB's exitflag and 0 in a shell's exit code, and "convergence" is used both
    ways.
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\s_.-]+", " ", name).replace("'", "").casefold().strip()
    negations = len(_NEGATION.findall(words))
    if _NAMES_FAILURE.search(words):
        negations += 1
    elif match := _NAMES_SUCCESS.search(words):
        negations += bool(match[1] or match[3])
    else:
        return False if _NAMES_A_CODE.search(words) else None
    return negations % 2 == 0
