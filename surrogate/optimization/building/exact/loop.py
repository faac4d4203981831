"""The rounds that build a flowsheet with equations, to a tolerance on its optimum.

Hundreds of exact optima give each unit its domain and much of its training set. The surrogates are
optimized in some of those scenarios, and their inputs applied to the rigorous plant. Where that
misses, the units are solved at the surrogates' optimum, and those with the largest errors refined.
The tolerance is confirmed only on fresh scenarios. If any is missed, all join the training set.
"""

import logging
from collections.abc import Collection

import numpy as np

from surrogate._acceptance import ACCEPTANCE_MARGIN
from surrogate._arrays import Array
from surrogate.engines.layout import box
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.building.envelope import Envelope
from surrogate.optimization.building.exact.installation import Installer
from surrogate.optimization.building.exact.open_loop import OpenLoopPlant
from surrogate.optimization.building.exact.optima import ExactOptima, ScenarioSet
from surrogate.optimization.building.exact.planning import Planner
from surrogate.optimization.building.exact.validation import Checks
from surrogate.optimization.building.options import BuildOptions
from surrogate.optimization.building.record import FlowsheetRound
from surrogate.optimization.structure.units import Unit
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner

_log = logging.getLogger(__name__)
_TRAINING, _VALIDATION, _FIRST_STAGE, _MAX_CORNERS = 256, 1000, 300, 64
_CHECKED = 100  # of the first training scenarios
_MAX_RECHECKED = 64  # of the scenarios that a validation has missed
_GAIN_STRIDE = 3
_MAX_ROUNDS = 12
_PATIENCE, _PROGRESS = 2, 0.8  # so many rounds must leave less than this fraction of the misses
_FAR_OFF = 10.0  # times its allowed error: a fit that stays so when it is enlarged is given up
_DIAGNOSED, _MAX_INFILL = 5, 32  # scenarios in which all units are solved, and those responsible
_RESPONSIBLE_FRACTION = 0.3  # of the largest error of a unit
_CLEARLY_RESPONSIBLE = 3.0  # times its allowed error
_MIN_GAIN, _MAX_GAIN = 3.0, 10.0  # in a unit's accuracy, in one round


class BuildRounds:
    """The state of a build.

    `checks` are the last, and `is_fresh` says whether they were on a validation set. `errors` has
    each unit's error at the worst of those, as a multiple of what it was allowed at first.
    """

    checks: Checks

    def __init__(self, glass_box: GlassBoxNLP, options: BuildOptions, runner: Runner) -> None:
        self.wiring, self.options = glass_box.wiring, options
        self.envelope = Envelope(self.wiring)
        self._random = np.random.default_rng([options.seed, 1])
        self.exact = ExactOptima(glass_box, self.envelope, runner)
        self.training = self.exact.explore(self._training_points())
        self._first_count, self._once_missed = len(self.training), list[int]()
        plant = OpenLoopPlant(self.exact, self.training)
        gains = plant.constraint_gains(self.checked[::_GAIN_STRIDE])
        self.planner = Planner(self.exact, self.training, gains, options, runner)
        self.installer = Installer(self.exact, self.planner, plant, self.envelope)
        self.history: list[FlowsheetRound] = []
        self.is_fresh, self.validations, self.applied_count = False, 0, 0
        self._needs_all_starts, self._tightened = False, set[Unit]()

    @property
    def starts(self) -> ScenarioSet:
        """The optima from which the surrogates are optimized: all, if there are several kinds."""
        has_several = self.exact.has_several_branches or self._needs_all_starts
        return self.training if has_several else self.training[:1]

    @property
    def checked(self) -> ScenarioSet:
        """The training scenarios in which each round checks the surrogates."""
        rows = np.arange(self._first_count)
        is_corner = rows <= min(2 ** len(self.envelope.axes), _MAX_CORNERS)
        is_checked = is_corner | (rows % -(-len(rows) // _CHECKED) == 0)
        return self.training[np.array([*rows[is_checked], *self._once_missed])]

    def run(self) -> None:
        """Check and correct until the tolerance is confirmed, or rounds bring nothing."""
        scores, miss_rates = list[float](), list[float]()
        while True:
            self._check()
            missed, solves = self.missed(self.checks), self.planner.solves
            ratios = self.checks.worst / self.options.tolerance
            # Many misses and large ones both count, and an infinite one does not hide the rest.
            score = float(np.log(ACCEPTANCE_MARGIN * np.minimum(ratios[missed], 1e3)).sum())
            scores = [] if self.is_fresh else [*scores, score]
            miss_rates += [len(missed) / len(ratios)] * self.is_fresh
            has_stalled = _has_stalled(scores, _PATIENCE) or _has_stalled(miss_rates, _PATIENCE + 2)
            has_stalled |= bool(self._far_off() & self._tightened)
            is_spent = solves >= self.options.max_solves or len(self.history) + 1 >= _MAX_ROUNDS
            is_last = not missed.size or has_stalled or is_spent or self.planner.is_loss_excessive
            action = "validated"
            if missed.size:
                action = "stopped" if is_last else self._correct(missed)
            self.history.append(FlowsheetRound(solves, float(ratios.max()), action))
            _log.info("%s: %s", self.wiring.name, self.history[-1])
            if is_last:
                return

    def missed(self, checks: Checks) -> Array:
        """Return the scenarios that lack the margin to the tolerance, the worst first."""
        order = np.argsort(-checks.worst, kind="stable")
        return order[ACCEPTANCE_MARGIN * checks.worst[order] > self.options.tolerance]

    def is_other_optimum(self, checks: Checks) -> Array:
        """Return where the plant does as predicted, but at another optimum than the exact one.

        The search is then at fault, and no fit.
        """
        allowed = self.options.tolerance / ACCEPTANCE_MARGIN
        with np.errstate(invalid="ignore"):
            is_predicted = np.abs(checks.excess - checks.applied_excess) <= allowed
        return np.asarray(
            is_predicted & (checks.violations <= allowed) & (np.abs(checks.excess) > allowed)
        )

    def unit_errors(self, missed: Array) -> dict[Unit, float]:
        """Return each unit's error at the worst optima of the surrogates, over the allowed."""
        rows = missed[self.checks.is_solved[missed]][:_DIAGNOSED]
        return {
            unit: each.error_at(self.checks.points[unit][rows]) if rows.size else each.error
            for unit, each in self.planner.refinements.items()
        }

    def _far_off(self) -> set[Unit]:
        return {unit for unit, each in self.planner.refinements.items() if each.error > _FAR_OFF}

    def _training_points(self) -> Array:
        """Return the nominal scenario, the corners, where errors peak, and Sobol points."""
        if not (axes := self.envelope.axes):
            return np.zeros((1, 0))
        corners = designs.corners(axes, _MAX_CORNERS, self._random)
        inside = designs.sobol(axes, _TRAINING, seed=self.options.seed)
        return np.vstack([box(axes)[0], corners, inside])

    def _check(self) -> None:
        """Check the training scenarios, and if none is missed, fresh ones."""
        with self.installer.validator(self.starts) as validator:
            self.checks, self.is_fresh = validator.check(self.checked), False
            self.applied_count += len(self.checks.scenarios)
            if self.missed(self.checks).size:
                return
            self.validations += 1
            for points in self._validation_points():
                if not len(scenarios := self.exact.solve(points, self.training)):
                    continue
                checks = validator.check(scenarios)
                self.checks, self.is_fresh = self.checks + checks if self.is_fresh else checks, True
                self.applied_count += len(scenarios)
                if self.missed(checks).size:
                    return

    def _validation_points(self) -> list[Array]:
        """Return fresh scenarios in two stages, so that a poor surrogate is rejected cheaply."""
        if not (axes := self.envelope.axes):
            return []
        inside = designs.uniform(axes, self.options.validation or _VALIDATION, self._random)
        points = np.vstack([designs.corners(axes, _MAX_CORNERS, self._random), inside])
        return [stage for stage in np.split(points, [_FIRST_STAGE]) if len(stage)]

    def _correct(self, missed: Array) -> str:
        """Remove the likely cause of the misses, and say what was done."""
        checks, planner = self.checks, self.planner
        if self.is_fresh:
            self._once_missed += (len(self.training) + missed[:_MAX_RECHECKED]).tolist()
            self.training += checks.scenarios
        if released := planner.release_setpoints():
            planner.update(self.training, ())
            return f"free setpoints of {_names(released)}"

        allowed = self.options.tolerance / ACCEPTANCE_MARGIN
        self._needs_all_starts |= bool((self.is_other_optimum(checks) | ~checks.is_solved).any())
        beaten = missed[checks.applied_excess[missed] < -allowed][:_MAX_INFILL]
        better = self.exact.optimize_from(checks.scenarios[beaten], checks.applied.x[beaten])
        if len(better):  # the reference was a local optimum
            new = len(self.training) + np.arange(len(better))
            self.training = self.exact.improve(self.training + better, new)
            self._once_missed += new.tolist()
        responsible = self._tighten(missed, is_new_search=self.is_fresh or len(better) > 0)
        refined = planner.update(self.training, responsible)
        done = ["better rigorous optima"] * bool(len(better))
        done += [f"more samples of {_names(refined)}"] * bool(refined)
        return "; ".join(done) or "more starts"

    def _tighten(self, missed: Array, *, is_new_search: bool) -> set[Unit]:
        """Ask more of the units that are responsible for the misses, and return those."""
        checks = self.checks
        is_search_at_fault = self.is_other_optimum(checks) | ~checks.is_solved
        if is_new_search and not (missed := missed[~is_search_at_fault[missed]]).size:
            return set()
        errors = self.unit_errors(missed)
        gain = np.clip(
            _MIN_GAIN * checks.worst[missed[0]] / self.options.tolerance, _MIN_GAIN, _MAX_GAIN
        )
        others = missed[checks.is_solved[missed]][_DIAGNOSED:_MAX_INFILL]
        # While a fit is far off, the others' errors mean little.
        responsible = self._far_off() or responsible_units(errors)
        self._tightened |= responsible
        for unit in responsible:
            refinement = self.planner.refinements[unit]
            refinement.error_at(checks.points[unit][others])
            refinement.require(errors[unit] / gain)
        return responsible


def _has_stalled(scores: list[float], patience: int) -> bool:
    """Return True if none of the last `patience` scores is clearly below the earlier ones."""
    return len(scores) > patience and min(scores[-patience:]) > _PROGRESS * min(scores[:-patience])


def responsible_units(errors: dict[Unit, float]) -> set[Unit]:
    """Return the units whose errors are among the largest, or are clearly more than allowed."""
    least = min(_RESPONSIBLE_FRACTION * max(errors.values()), _CLEARLY_RESPONSIBLE)
    return {unit for unit, error in errors.items() if error >= least}


def _names(units: Collection[Unit]) -> str:
    return ", ".join(sorted(unit.name for unit in units))
