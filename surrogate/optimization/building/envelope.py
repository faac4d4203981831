"""The scenarios that a flowsheet's surrogates must serve, and its rigorous optima in them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.engines.layout import Variable, box
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.solvers.dispatch import search_from_guesses
from surrogate.optimization.structure.wiring import Wiring
from surrogate.optimization.trust_region.search import (
    RigorousOptimum,
    SearchError,
    TrustRegionSearch,
)
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner, report_progress

_MOST_CORNERS = 16
_NEIGHBOURHOOD = 0.15  # of each range, as a standard deviation


@dataclass(frozen=True, eq=False)
class Scenario:
    values: Array
    optimum: RigorousOptimum
    solves: int


class Envelope:
    """The flowsheet's disturbances that have bounds, and those of its units that nothing feeds."""

    def __init__(self, wiring: Wiring) -> None:
        ranges = {key: (wiring.ports[key], v) for key, v in wiring.envelope.items()}
        for member in (m for m in wiring.members if m.options):
            for v in member.layout.disturbances:
                key = f"{member.name}.{v.name}"
                if key in wiring.unconnected and v.name not in member.layout.inlets:
                    ranges[key] = wiring.inlets[key], v
        self.variables: list[Pyomo] = []
        self.axes: list[Variable] = []
        for key, (variable, v) in ranges.items():
            if variable.fixed:
                value = float(variable.value)
                lower, upper = min(v.lower, value), max(v.upper, value)
                self.variables.append(variable)
                self.axes.append(Variable(key, value, lower, upper, v.unit))

    def for_training(self, seed: int) -> Array:
        """Points inside, to learn how the inlets move, and corners, where the errors are worst."""
        if not self.axes:
            return np.zeros((0, 0))
        inside = designs.sobol(self.axes, 2 * len(self.axes) + 2, seed=seed)
        corners = designs.corners(self.axes, _MOST_CORNERS, np.random.default_rng(seed))
        return np.vstack([inside, corners])

    def for_validation(self, count: int, random: np.random.Generator) -> Array:
        """Where training could not take all corners, a quarter of these are further ones."""
        if not self.axes:
            return np.zeros((0, 0))
        if 2 ** len(self.axes) <= _MOST_CORNERS:
            return designs.uniform(self.axes, count, random)
        corners = designs.corners(self.axes, count // 4, random)
        return np.vstack([designs.uniform(self.axes, count - len(corners), random), corners])

    def around(self, centres: Array, count: int, random: np.random.Generator) -> Array:
        """Points near each of the `centres` in turn."""
        _, lower, upper = box(self.axes)
        moves = random.normal(0, _NEIGHBOURHOOD, (count, len(self.axes))) * (upper - lower)
        return np.clip(centres[np.arange(count) % len(centres)] + moves, lower, upper)

    def describe(self, values: Array) -> str:
        return ", ".join(f"{v.name} = {x:.6g}" for v, x in zip(self.axes, values))


class ScenarioOptima:
    """It starts with the nominal one. `failures` describes the scenarios that have none."""

    def __init__(self, wiring: Wiring, envelope: Envelope, runner: Runner) -> None:
        self._envelope, self._runner, self._frame = envelope, runner, GlassBoxNLP(wiring)
        self.search = TrustRegionSearch(
            self._frame, [m for m in wiring.members if m.engine], runner
        )
        optimum = search_from_guesses(self.search, self._frame)
        self.nominal = Scenario(box(envelope.axes)[0], optimum, self.search.solves)
        self.failures: list[str] = []
        self._known = [self.nominal]

    @property
    def most_solves(self) -> int:
        """That an optimum has taken from a warm start, or before there is one, from a cold one."""
        return max(scenario.solves for scenario in self._known[1:] or self._known)

    def solve(
        self, points: Array, label: str, may_go_on: Callable[[int], bool] = lambda _: True
    ) -> list[Scenario]:
        """`may_go_on` is asked before each point, with the number found so far."""
        found: list[Scenario] = []
        for done, values in enumerate(points):
            if not may_go_on(len(found)):
                break
            report_progress(self._runner, label, done, len(points))
            before = self.search.solves
            try:
                optimum = self._follow(values)
            except SearchError as error:
                self.failures.append(f"At {self._envelope.describe(values)}, {error.cause}.")
                continue
            found.append(Scenario(values, optimum, self.search.solves - before))
            self._known.append(found[-1])
        report_progress(self._runner, label, len(points), len(points))
        return found

    def _follow(self, values: Array) -> RigorousOptimum:
        """From the nearest optimum, and if that fails, from the nominal one by way of halfway."""
        _, lower, upper = box(self._envelope.axes)
        nearest = min(
            self._known, key=lambda s: np.linalg.norm((s.values - values) / (upper - lower))
        )
        try:
            return self.search.follow(self._at(values), nearest.optimum)
        except SearchError:
            halfway = self._at((values + self.nominal.values) / 2)
            return self.search.follow(
                self._at(values), self.search.follow(halfway, self.nominal.optimum)
            )

    def _at(self, values: Array) -> GlassBoxNLP:
        return self._frame.given(self._envelope.variables, values)
