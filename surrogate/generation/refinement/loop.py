"""The refinement loop: fit, measure the error on new points, and improve, until it is allowed.

What is sampled and how its error is measured are the caller's. A model on its own is sampled over
its box, against its own optima. A unit of a flowsheet is sampled around the flowsheet's optima.
"""

from typing import Protocol, TypeVar

Fit = TypeVar("Fit")


class Refinable(Protocol[Fit]):
    """The training set of one surrogate, with its design and its measure of error."""

    def fit(self) -> Fit:
        """Fit the training set as it is."""

    def measure(self, fit: Fit, /) -> float:
        """Return the error on points that were not fitted, as a multiple of the allowed."""

    def accept(self, fit: Fit, /) -> bool:
        """Return True if a fit whose measured error is allowed is final."""

    def improve(self) -> bool:
        """Prepare a better fit. Return False if there can be none."""


def refine(problem: Refinable[Fit]) -> tuple[Fit, float]:
    """Refine until a fit is accepted or none can be better. Return the best, and its error."""
    best: tuple[Fit, float] | None = None
    while True:
        fit = problem.fit()
        error = problem.measure(fit)
        if best is None or error < best[1]:
            best = fit, error
        if (error <= 1 and problem.accept(fit)) or not problem.improve():
            return best
