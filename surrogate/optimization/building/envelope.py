"""A flowsheet's operating envelope, its scenarios, and the rigorous optimum in each."""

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

_MAX_CORNERS = 16
_NEIGHBOURHOOD = 0.15  # of each range, as a standard deviation


@dataclass(frozen=True, eq=False)
class Scenario:
    """A point of the envelope, with its rigorous optimum and the solves that this took."""

    values: Array
    optimum: RigorousOptimum
    solves: int


class Envelope:
    """The box of disturbances that a build covers.

    It has the flowsheet's disturbances with bounds, and the units' unconnected disturbances.
    """

    def __init__(self, wiring: Wiring) -> None:
        ranges = {key: (wiring.ports[key], v) for key, v in wiring.envelope.items()}
        for unit in (unit for unit in wiring.units if unit.options):
            for v in unit.layout.disturbances:
                key = f"{unit.name}.{v.name}"
                if key in wiring.unconnected and v.name not in unit.layout.inlets:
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
        """Return Sobol points, which show how inlets vary, and corners, where errors peak."""
        if not self.axes:
            return np.zeros((0, 0))
        inside = designs.sobol(self.axes, 2 * len(self.axes) + 2, seed=seed)
        corners = designs.corners(self.axes, _MAX_CORNERS, np.random.default_rng(seed))
        return np.vstack([inside, corners])

    def for_validation(self, count: int, random: np.random.Generator) -> Array:
        """Return uniform random points. If training left out corners, a quarter are corners."""
        if not self.axes:
            return np.zeros((0, 0))
        if 2 ** len(self.axes) <= _MAX_CORNERS:
            return designs.uniform(self.axes, count, random)
        corners = designs.corners(self.axes, count // 4, random)
        return np.vstack([designs.uniform(self.axes, count - len(corners), random), corners])

    def around(self, centres: Array, count: int, random: np.random.Generator) -> Array:
        """Return normally distributed points near each of the `centres` in turn."""
        _, lower, upper = box(self.axes)
        offsets = random.normal(0, _NEIGHBOURHOOD, (count, len(self.axes))) * (upper - lower)
        return np.clip(centres[np.arange(count) % len(centres)] + offsets, lower, upper)

    def describe(self, values: Array) -> str:
        """Return a scenario's values as text."""
        return ", ".join(f"{v.name} = {x:.6g}" for v, x in zip(self.axes, values))


class ScenarioOptima:
    """A solver for the scenarios' rigorous optima, warm-started from the nearest one known.

    It starts with the nominal optimum. `failures` describes the scenarios that have none.
    """

    def __init__(self, wiring: Wiring, envelope: Envelope, runner: Runner) -> None:
        self._envelope, self._runner, self._glass_box = envelope, runner, GlassBoxNLP(wiring)
        self.search = TrustRegionSearch(
            self._glass_box, [unit for unit in wiring.units if unit.engine], runner
        )
        optimum = search_from_guesses(self.search, self._glass_box)
        self.nominal = Scenario(box(envelope.axes)[0], optimum, self.search.solves)
        self.failures: list[str] = []
        self._known = [self.nominal]

    @property
    def max_solves_each(self) -> int:
        """The most solves that a warm-started optimum has taken, or else the nominal one's."""
        return max(scenario.solves for scenario in self._known[1:] or self._known)

    def solve(
        self, points: Array, label: str, should_continue: Callable[[int], bool] = lambda _: True
    ) -> list[Scenario]:
        """Return the scenarios that have an optimum.

        `should_continue` is called before each point, with the number found so far.
        """
        scenarios: list[Scenario] = []
        for done, values in enumerate(points):
            if not should_continue(len(scenarios)):
                break
            report_progress(self._runner, label, done, len(points))
            before = self.search.solves
            try:
                optimum = self._follow(values)
            except SearchError as error:
                self.failures.append(f"At {self._envelope.describe(values)}, {error.cause}.")
                continue
            scenarios.append(Scenario(values, optimum, self.search.solves - before))
            self._known.append(scenarios[-1])
        report_progress(self._runner, label, len(points), len(points))
        return scenarios

    def _follow(self, values: Array) -> RigorousOptimum:
        """Solve from the nearest optimum, or else from the nominal one in two steps."""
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
        return self._glass_box.with_given(self._envelope.variables, values)
