"""Piecewise polynomial fitting of one surface, across its kinks and within its feasible region."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.solutions import Solutions
from surrogate.fitting.least_squares import Form
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.structured_fit import fit_with_structure
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.fitting.training_data import Switching
from surrogate.generation.options import Options
from surrogate.generation.refinement.log_transforms import fit_with_log_transforms
from surrogate.generation.regions.border_infill import border_infill_points
from surrogate.generation.regions.feasibility_learning import FeasibilityLearner
from surrogate.generation.regions.switching_functions import SwitchingFunctions
from surrogate.sampling.domain import Domain
from surrogate.sampling.samples import Samples, as_samples, contents_of
from surrogate.sampling.surface import Surface

MAX_REGIONS = 48
# A switch in a formula need not put a kink in the outputs. So a single polynomial is fitted too,
# until the piecewise fit has been more accurate by this factor in so many consecutive rounds.
_DECISIVE_RATIO, _DECISIVE_ROUNDS = 3.0, 3


@dataclass(frozen=True)
class SurfaceFit:
    """A fitted surrogate, with its samples and the fitter that made it.

    While it is undecided whether a single polynomial or a piecewise fit is better, `alternative` is
    the one that is not `surrogate`.
    """

    surrogate: Surrogate
    alternative: Surrogate | None
    samples: Samples
    fitter: "PiecewiseFitter"

    def border_infill_points(
        self, count: int, random: np.random.Generator, *, sweeps: int = 2
    ) -> Array:
        """Return infill points near the fit's borders, or none if it has no borders."""
        for surrogate in filter(None, (self.surrogate, self.alternative)):
            if (function := function_of(surrogate)).is_assembled:
                solutions = contents_of(self.samples).solutions
                return border_infill_points(
                    function, solutions.points[solutions.solved], count, random, sweeps=sweeps
                )
        return self.samples.points[:0]


class PiecewiseFitter:
    """A fitter that splits a surface at its kinks. `regions` counts those of the last fit."""

    def __init__(self, surface: Surface, domain: Domain, options: Options) -> None:
        self.surface, self.domain, self._options = surface, domain, options
        self.feasibility = FeasibilityLearner(surface, domain)
        self.switching_functions = SwitchingFunctions(surface, domain)
        self.regions, self._decisive_rounds, self._prefers_pieces = 1, 0, False

    def fit(
        self,
        solutions: Solutions,
        allowed: Mapping[str, float],
        *,
        violated_elsewhere: Collection[str],
        spare_solves: int,
    ) -> SurfaceFit:
        """Learn the feasible region and the kinks, and fit each output to its `allowed` error."""
        region = None
        if self._options.skip_failed is None:
            region = self.feasibility.learn_region(solutions, max_solves=spare_solves)
        kept = solutions.take(self._are_usable(solutions, region))

        def fit(kept: Solutions, switching: Switching | None) -> Surrogate:
            samples = as_samples(self.surface, kept)
            form = Form(
                samples.axes, "polynomial", logarithmic=self.domain.logarithmic, may_rotate=True
            )

            def fit_with_logs(logs: list[str]) -> Surrogate:
                return fit_with_structure(
                    samples,
                    form,
                    skip_failed=self._options.skip_failed is not False,
                    log_outputs=logs,
                    violated_elsewhere=violated_elsewhere,
                    allowed=allowed,
                    feasible_region=region,
                    switching=switching,
                )

            return fit_with_log_transforms(fit_with_logs, samples, self.domain, self._options)

        samples = as_samples(self.surface, solutions)
        if not kept.solved.all() or not len(kept):  # the fit raises the error, with its reason
            return SurfaceFit(fit(solutions, None), None, samples, self)
        all_switches = self.switching_functions.evaluate(kept)
        chosen = self.switching_functions.kinked_switches(all_switches)
        self.regions = len(np.unique(all_switches.is_on[:, chosen], axis=0)) if chosen.size else 1
        if self.regions > MAX_REGIONS:
            chosen = chosen[:0]
        if not chosen.size and region is None:
            return SurfaceFit(fit(kept, None), None, samples, self)

        rows = ~self.switching_functions.is_on_a_kink(all_switches, chosen)
        pieces = fit(kept.take(rows), all_switches.select_switches(chosen).take(rows))
        is_settled = (
            self._decisive_rounds >= _DECISIVE_ROUNDS
            or (chosen < self.switching_functions.limit_count).any()
        )
        if region is not None or is_settled:
            return SurfaceFit(pieces, None, samples, self)
        single = fit(kept, None)
        first, second = (pieces, single) if self._prefers_pieces else (single, pieces)
        return SurfaceFit(first, second, samples, self)

    def _are_usable(self, solutions: Solutions, region: FeasibleRegion | None) -> Array:
        solved = solutions.solved
        usable = solved.copy()
        if solutions.gradients is not None:  # a square root has no derivative at zero
            usable &= np.isfinite(solutions.gradients[:, self.surface.responses]).all(axis=(1, 2))
        if region is not None:
            usable &= ~region.is_infeasible(self.domain.to_cube(solutions.points))
        return usable | ~solved if self._options.skip_failed is False else usable

    def record_comparison(self, fitted: SurfaceFit, error: float, alternative_error: float) -> None:
        """Record the errors of a fit and of its alternative, measured on the same new points."""
        had_pieces = function_of(fitted.surrogate).pieces is not None
        pieces, single = (error, alternative_error) if had_pieces else (alternative_error, error)
        self._prefers_pieces = pieces < single
        self._decisive_rounds = (
            self._decisive_rounds + 1 if _DECISIVE_RATIO * pieces < single else 0
        )

    def predicted_switch_points(self, fitted: SurfaceFit) -> Array:
        """Return feasible points at which a switch may change sign for the first time."""
        solutions = contents_of(fitted.samples).solutions
        points = self.switching_functions.predicted_switch_points(solutions.take(solutions.solved))
        return points[~function_of(fitted.surrogate).is_infeasible(points)]
