"""Stopping criteria of adaptive sampling: excess loss, a saturated polynomial, and stagnation."""

from dataclasses import dataclass, field

import numpy as np

from surrogate.fitting.regression.greedy_selection import max_affordable_terms
from surrogate.fitting.regression.polynomial import HIGHEST_DEGREE
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.record import Round

_STAGNATION_ROUNDS = 6
_MAX_SATURATED_FITS = 3
_NEAR_ERROR, _FAR_ERROR = 1.5, 3.0  # times the tolerance, for a polynomial that cannot grow
# Such a polynomial's error must fall to this fraction of the best so far.
_REQUIRED_REDUCTION = 0.8
_SATURATED_DEGREE = HIGHEST_DEGREE - 2  # a symmetric response uses only every other degree
_SATURATED_FRACTION = 0.95  # of the terms that can be afforded
# Just before the stagnation; later rounds must improve on their median error.
_BASELINE_ROUNDS = 3
_MIN_SAMPLES = 200  # with fewer samples, high degrees can be selected by chance


@dataclass
class RefinementHistory:
    """The rounds so far, and the number of fits whose polynomial had reached its largest size."""

    rounds: list[Round] = field(default_factory=list)
    saturated_fits: int = 0
    validations: int = 0
    validations_with_failures: int = 0

    def record_fit(self, surrogate: Surrogate, samples: int, equations: int) -> None:
        """Count the fit as saturated if its degree or its number of terms is near the maximum."""
        function = function_of(surrogate)
        exponents = function.expansion.terms()[0]
        has_high_degree = exponents.max() >= _SATURATED_DEGREE and samples > len(exponents) / 2
        is_full = (
            len(exponents) >= _SATURATED_FRACTION * max_affordable_terms(equations)
            and not function.pieces
        )
        if (has_high_degree or is_full) and samples > _MIN_SAMPLES:
            self.saturated_fits += 1

    def describe_excess_loss(self) -> str | None:
        """Return a reason to stop if the loss of a fixed c alone exceeds the tolerance."""
        if len(self.rounds) < 2:
            return None
        last = self.rounds[-1]
        if last.loss <= max(1, last.error / 2):
            return None
        return (
            f"Holding the chosen c alone causes about {last.loss:.2g} times the tolerance, "
            "and no fit can remove that. Use more measurements, or leave the choice of c open."
        )

    def describe_saturation(self) -> str | None:
        """Return a reason to stop if the polynomial cannot grow and its error is still large."""
        if self.saturated_fits < _MAX_SATURATED_FITS:
            return None
        *before, last = (r.error for r in self.rounds)
        is_improving = last <= _REQUIRED_REDUCTION * min(before, default=np.inf)
        if last <= _NEAR_ERROR or (is_improving and last <= _FAR_ERROR):
            return None
        return (
            "The polynomial has reached its largest size, so more solves will not help. The "
            "response has a hidden kink or a narrow feature: narrow the ranges, or fit a spline "
            "to a grid with many points on that axis."
        )

    def describe_stagnation(self) -> str | None:
        """Return a reason to stop if the latest rounds have not reduced the error."""
        if len(self.rounds) <= 2 * _STAGNATION_ROUNDS:
            return None
        errors = [r.error for r in self.rounds]
        early, late = errors[:-_STAGNATION_ROUNDS], errors[-_STAGNATION_ROUNDS:]
        if min(late) <= max(1, np.median(early[-_BASELINE_ROUNDS:])):
            return None
        return (
            "More solves no longer reduce the error. The model has noise, a jump or a hidden "
            "kink at that level, or the tolerance is below the accuracy of its solves."
        )
