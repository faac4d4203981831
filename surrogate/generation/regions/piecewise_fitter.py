"""Fitting one surface to a tolerance, with whatever kinks and holes its samples have shown."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.solutions import Solutions
from surrogate.fitting.forms import Form, fit_form
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.fitting.training_data import Switching
from surrogate.generation.options import Options
from surrogate.generation.refinement.log_transforms import fit_in_best_scales
from surrogate.generation.regions.border_sampling import telling_points
from surrogate.generation.regions.feasibility_learning import Failures
from surrogate.generation.regions.switching_functions import SwitchingFunctions
from surrogate.sampling.domain import Domain
from surrogate.sampling.samples import Samples, contents_of, label
from surrogate.sampling.surface import Surface

MOST_REGIONS = 48
# A switch in a formula need not bend the outputs. So one polynomial stays in the race until the
# pieces have beaten it by this factor, so many times in a row.
_CLEAR_WIN, _WINS_NEEDED = 3.0, 3


@dataclass(frozen=True)
class Fitted:
    """`rival` is the other of one polynomial and pieces, while it is open which is better."""

    surrogate: Surrogate
    rival: Surrogate | None
    samples: Samples
    terrain: "PiecewiseFitter"

    def telling_points(self, count: int, random: np.random.Generator, *, sweeps: int = 2) -> Array:
        """Points near its borders, if it has any."""
        for surrogate in filter(None, (self.surrogate, self.rival)):
            if (function := function_of(surrogate)).is_assembled:
                solutions = contents_of(self.samples).solutions
                return telling_points(
                    function, solutions.points[solutions.solved], count, random, sweeps=sweeps
                )
        return self.samples.points[:0]


class PiecewiseFitter:
    """`regions` counts those that the last fit's samples lay in."""

    def __init__(self, surface: Surface, domain: Domain, options: Options) -> None:
        self.surface, self.domain, self._options = surface, domain, options
        self.failures, self.switchboard = (
            Failures(surface, domain),
            SwitchingFunctions(surface, domain),
        )
        self.regions, self._wins, self._prefers_pieces = 1, 0, False

    def fit(
        self,
        solutions: Solutions,
        allowed: Mapping[str, float],
        *,
        broken_elsewhere: Collection[str],
        spare_solves: int,
    ) -> Fitted:
        walls = None
        if self._options.skip_failed is None:
            walls = self.failures.walls(solutions, most_solves=spare_solves)
        kept = solutions.take(self._are_usable(solutions, walls))

        def fit(kept: Solutions, switching: Switching | None) -> Surrogate:
            samples = label(self.surface, kept)
            form = Form(
                samples.axes, "polynomial", logarithmic=self.domain.logarithmic, may_turn=True
            )

            def in_scales(logs: list[str]) -> Surrogate:
                return fit_form(
                    samples,
                    form,
                    skip_failed=self._options.skip_failed is not False,
                    log_outputs=logs,
                    broken_elsewhere=broken_elsewhere,
                    allowed=allowed,
                    walls=walls,
                    switching=switching,
                )

            return fit_in_best_scales(in_scales, samples, self.domain, self._options)

        samples = label(self.surface, solutions)
        if not kept.solved.all() or not len(kept):  # which is refused, with the reason
            return Fitted(fit(solutions, None), None, samples, self)
        every = self.switchboard.read(kept)
        chosen = self.switchboard.in_play(every)
        self.regions = len(np.unique(every.is_on[:, chosen], axis=0)) if chosen.size else 1
        if self.regions > MOST_REGIONS:
            chosen = chosen[:0]
        if not chosen.size and walls is None:
            return Fitted(fit(kept, None), None, samples, self)

        rows = ~self.switchboard.is_on_a_kink(every, chosen)
        pieces = fit(kept.take(rows), every.of(chosen).take(rows))
        is_settled = self._wins >= _WINS_NEEDED or (chosen < self.switchboard.limits).any()
        if walls is not None or is_settled:
            return Fitted(pieces, None, samples, self)
        whole = fit(kept, None)
        first, second = (pieces, whole) if self._prefers_pieces else (whole, pieces)
        return Fitted(first, second, samples, self)

    def _are_usable(self, solutions: Solutions, walls: FeasibleRegion | None) -> Array:
        solved = solutions.solved
        usable = solved.copy()
        if solutions.gradients is not None:  # a root has no slope at zero
            usable &= np.isfinite(solutions.gradients[:, self.surface.responses]).all(axis=(1, 2))
        if walls is not None:
            usable &= ~walls.is_beyond(self.domain.to_cube(solutions.points))
        return usable | ~solved if self._options.skip_failed is False else usable

    def note_race(self, fitted: Fitted, error: float, rivals_error: float) -> None:
        """The two errors are on the same fresh points."""
        had_pieces = function_of(fitted.surrogate).pieces is not None
        pieces, whole = (error, rivals_error) if had_pieces else (rivals_error, error)
        self._prefers_pieces = pieces < whole
        self._wins = self._wins + 1 if _CLEAR_WIN * pieces < whole else 0

    def scouts(self, fitted: Fitted) -> Array:
        solutions = contents_of(fitted.samples).solutions
        points = self.switchboard.scouts(solutions.take(solutions.solved))
        return points[~function_of(fitted.surrogate).is_beyond(points)]
