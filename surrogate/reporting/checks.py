"""Computed figures beside the ones that they should match."""

from dataclasses import dataclass
from typing import Any

from surrogate.errors import InputError, listing
from surrogate.reporting.document import Chapter, Finding, Rank, TablePart, chapter, show


@dataclass(frozen=True)
class Check:
    """`tolerance` is the allowed difference, or words for another rule; `ok` is the outcome.

    Without a tolerance the figure is only shown for comparison.
    """

    name: str
    published: Any
    computed: Any
    tolerance: float | str | None = None
    ok: bool = True

    @staticmethod
    def near(name: str, published: float, computed: float, tolerance: float) -> "Check":
        ok = bool(abs(computed - published) <= tolerance)
        return Check(name, published, float(computed), tolerance, ok)

    @staticmethod
    def between(
        name: str, published: Any, computed: float, lower: float | None, upper: float | None
    ) -> "Check":
        ok = (lower is None or lower <= computed) and (upper is None or computed <= upper)
        if lower is None:
            rule = f"at most {show(upper)}"
        elif upper is None:
            rule = f"at least {show(lower)}"
        else:
            rule = f"{show(lower)} to {show(upper)}"
        return Check(name, published, float(computed), rule, bool(ok))


@chapter.register(list)
def _checks(checks: list[Check]) -> Chapter:
    if not all(isinstance(check, Check) for check in checks):
        raise InputError("A list in a report must hold Checks. Pass other results one by one.")
    failed = [check.name for check in checks if not check.ok]
    judged = sum(check.tolerance is not None for check in checks)
    finding = Finding("ok", f"All {judged} checks hold.")
    if failed:
        finding = Finding("failure", f"{len(failed)} of {judged} checks fail: {listing(failed)}.")
    rows = [(c.name, c.published, c.computed, c.tolerance, _outcome(c)) for c in checks]
    table = TablePart(("Figure", "Published", "Computed", "Tolerance", "Outcome"), rows, digits=5)
    return Chapter("Checks", [finding], [table], {"checks": checks}, rank=Rank.ANSWER)


def _outcome(check: Check) -> str | None:
    if check.tolerance is None:
        return None
    return "ok" if check.ok else "FAILS"
