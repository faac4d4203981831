"""Comparison of computed figures with published ones, and the report's chapter on it."""

from dataclasses import dataclass
from typing import Any

from surrogate.errors import InputError, listing
from surrogate.reporting.document import Chapter, Finding, Rank, TablePart, chapter, format_value


@dataclass(frozen=True)
class Check:
    """A computed figure beside the published figure that it should match.

    `write_report` shows a list of checks as one table, and fails its verdict if any is not `ok`.

    Attributes
    ----------
    name
        What the figure is.
    published
        The reference value, as a number or as text.
    computed
        The value to compare with the reference.
    tolerance
        The allowed absolute difference, or another rule in words. With None, the figure is only
        shown for comparison.
    ok
        The outcome. `near` and `between` compute it; the constructor does not.

    Examples
    --------
    >>> Check.near("cost", published=4.5, computed=4.51, tolerance=0.02).ok
    True
    >>> check = Check.between("purity", "about 0.99", 0.97, lower=0.98, upper=None)
    >>> check.tolerance, check.ok
    ('at least 0.98', False)
    """

    name: str
    published: Any
    computed: Any
    tolerance: float | str | None = None
    ok: bool = True

    @staticmethod
    def near(name: str, published: float, computed: float, tolerance: float) -> "Check":
        """Check that a computed figure is within an absolute tolerance of the published one.

        Parameters
        ----------
        name
            What the figure is.
        published, computed
            The two values to compare.
        tolerance
            The largest absolute difference that passes.

        Returns
        -------
        Check
            The comparison, which fails if either value is NaN.
        """
        ok = bool(abs(computed - published) <= tolerance)
        return Check(name, published, float(computed), tolerance, ok)

    @staticmethod
    def between(
        name: str, published: Any, computed: float, lower: float | None, upper: float | None
    ) -> "Check":
        """Check that a computed figure lies between two bounds, which are included.

        Parameters
        ----------
        name
            What the figure is.
        published
            The reference, which is shown but not compared.
        computed
            The value to test.
        lower, upper
            The bounds. Give None for an open side.

        Returns
        -------
        Check
            The comparison, whose `tolerance` states the bounds in words.
        """
        ok = (lower is None or lower <= computed) and (upper is None or computed <= upper)
        if lower is None:
            rule = f"at most {format_value(upper)}"
        elif upper is None:
            rule = f"at least {format_value(lower)}"
        else:
            rule = f"{format_value(lower)} to {format_value(upper)}"
        return Check(name, published, float(computed), rule, bool(ok))


@chapter.register(list)
def _checks_chapter(checks: list[Check]) -> Chapter:
    if not all(isinstance(check, Check) for check in checks):
        raise InputError(
            "A list in a report must contain only Checks. Pass other results one by one."
        )
    failed = [check.name for check in checks if not check.ok]
    with_tolerance = sum(check.tolerance is not None for check in checks)
    finding = Finding("ok", f"All {with_tolerance} checks pass.")
    if failed:
        finding = Finding(
            "failure", f"{len(failed)} of {with_tolerance} checks fail: {listing(failed)}."
        )
    rows = [(c.name, c.published, c.computed, c.tolerance, _outcome(c)) for c in checks]
    table = TablePart(("Figure", "Published", "Computed", "Tolerance", "Outcome"), rows, digits=5)
    return Chapter("Checks", [finding], [table], {"checks": checks}, rank=Rank.ANSWER)


def _outcome(check: Check) -> str | None:
    if check.tolerance is None:
        return None
    return "ok" if check.ok else "FAILS"
