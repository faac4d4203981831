"""Why more rounds would not bring a surrogate nearer to its tolerance."""

from dataclasses import dataclass, field

import numpy as np

from surrogate.fitting.regression.greedy_selection import most_affordable
from surrogate.fitting.regression.polynomial import HIGHEST_DEGREE
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.record import Round

_ROUNDS_WITHOUT_GAIN = 6
_FITS_AT_THE_LIMIT = 3
_WITHIN_REACH, _OUT_OF_REACH = 1.5, 3.0  # times the tolerance, for a polynomial that cannot grow
_STILL_GAINING = 0.8  # such a polynomial's error must fall to this share of the best before
_STEEP_DEGREE = HIGHEST_DEGREE - 2  # a symmetric response uses only every other degree
_FULL = 0.95  # of the terms that can be afforded
_EARLY_ROUNDS = 3  # the last before those without gain, whose median error is the one to beat
_LEAST_SUPPORT = 200  # samples; fewer can chance on high degrees too


@dataclass
class Progress:
    """The rounds so far, and how many of their fits were as large as a polynomial can be."""

    rounds: list[Round] = field(default_factory=list)
    fits_at_the_limit: int = 0
    validations: int = 0
    validations_with_failures: int = 0

    def note_fit(self, surrogate: Surrogate, samples: int, equations: int) -> None:
        function = function_of(surrogate)
        exponents = function.expansion.terms()[0]
        is_steep = exponents.max() >= _STEEP_DEGREE and samples > len(exponents) / 2
        is_full = len(exponents) >= _FULL * most_affordable(equations) and not function.pieces
        if (is_steep or is_full) and samples > _LEAST_SUPPORT:
            self.fits_at_the_limit += 1

    def loss_too_large(self) -> str | None:
        """For a c that may not be changed."""
        if len(self.rounds) < 2:
            return None
        last = self.rounds[-1]
        if last.loss <= max(1, last.error / 2):
            return None
        return (
            f"Holding the chosen c alone causes about {last.loss:.2g} times the tolerance, "
            "and no fit can remove that. Use more measurements, or leave the choice of c open."
        )

    def polynomial_too_large(self) -> str | None:
        if self.fits_at_the_limit < _FITS_AT_THE_LIMIT:
            return None
        *before, last = (r.error for r in self.rounds)
        is_gaining = last <= _STILL_GAINING * min(before, default=np.inf)
        if last <= _WITHIN_REACH or (is_gaining and last <= _OUT_OF_REACH):
            return None
        return (
            "The polynomial has reached its largest size, so more solves will not help. The "
            "response has a hidden kink or a narrow feature: narrow the ranges, or fit a spline "
            "to a grid with many points on that axis."
        )

    def no_gain(self) -> str | None:
        if len(self.rounds) <= 2 * _ROUNDS_WITHOUT_GAIN:
            return None
        errors = [r.error for r in self.rounds]
        early, late = errors[:-_ROUNDS_WITHOUT_GAIN], errors[-_ROUNDS_WITHOUT_GAIN:]
        if min(late) <= max(1, np.median(early[-_EARLY_ROUNDS:])):
            return None
        return (
            "More solves no longer reduce the error. The model has noise, a jump or a hidden "
            "kink at that level, or the tolerance is below the accuracy of its solves."
        )
