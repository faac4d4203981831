"""Constructors of a report's checks against one bound, or for equality."""

from typing import Any

from surrogate.reporting import Check


def at_most(name: str, published: Any, computed: float, bound: float) -> Check:
    """Return a check that `computed` does not exceed `bound`."""
    return Check.between(name, published, computed, lower=None, upper=bound)


def at_least(name: str, published: Any, computed: float, bound: float) -> Check:
    """Return a check that `computed` is not below `bound`."""
    return Check.between(name, published, computed, lower=bound, upper=None)


def equal(name: str, published: Any, computed: Any) -> Check:
    """Return a check that `computed` equals `published`."""
    return Check(name, published, computed, tolerance="equal", ok=computed == published)
