"""The designs on which a build solves one unit: around the flowsheet's optima, or on a grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.solutions import Solutions
from surrogate.optimization.building.units.coordinates import Coordinates
from surrogate.optimization.building.units.enclosing_domain import enclosing_domain
from surrogate.optimization.building.units.regression import UnitRegression
from surrogate.optimization.building.units.steady_states import SteadyStates
from surrogate.optimization.structure.units import Unit
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface

_PILOT_STEP = 0.02  # of each signal's scale
_SCATTER = 0.15  # of the cube
_GRID_ROUND_OFF = 1e-11


class UnitSampler:
    """The steady states that were solved for one unit, on any axes. `solves` counts the attempts.

    The `infill` points are those of the surrogates' optima. `solves_left` gives the build's budget.
    """

    def __init__(
        self,
        unit: Unit,
        nominal: SteadyStates,
        runner: Runner,
        random: np.random.Generator,
        solves_left: Callable[[], int],
    ) -> None:
        self._unit, self._nominal, self._random = unit, nominal.values[0], random
        self.runner, self._solves_left, self.solves = runner, solves_left, 0
        self.samples = self.infill = nominal[:0]
        self.failures: list[Solutions] = []
        self._has_infill_failed = False
        self._nodes: dict[bytes, SteadyStates] = {}

    @property
    def is_spent(self) -> bool:
        """True if the build has no solves left."""
        return self._solves_left() <= 0

    def sample_pilot(self, coordinates: Coordinates, optima: SteadyStates) -> None:
        """Sample a short step away from some optima, so that no structure is theirs alone."""
        at_optima = coordinates.solutions(optima)
        assert at_optima.gradients is not None
        domain = enclosing_domain(coordinates.axes, coordinates.points(optima.values))
        rows = self._random.integers(len(at_optima), size=2 * len(domain.axes) + 6)
        scales = np.minimum([axis.scale for axis in coordinates.axes], domain.widths)
        steps = self._random.normal(size=(len(rows), len(scales))) * scales
        changes = np.abs(at_optima.gradients[rows] @ steps[..., None])[..., 0] / coordinates.scales
        steps *= np.minimum(_PILOT_STEP / changes.max(axis=1, keepdims=True), _SCATTER)
        t = np.clip(domain.to_cube(at_optima.points[rows] + steps), 0, 1)
        surface = coordinates.surface(domain, self.runner)
        solved = self._solve(surface, domain.from_cube(t))
        self.samples += solved
        self.failures.clear()  # they lie on these axes, which may not be the chosen ones

    def sample_around(
        self, regression: UnitRegression, optima: SteadyStates, count: int
    ) -> SteadyStates:
        """Sample near the optima, between them, and near the infill points if there are any.

        An optimizer that starts at one optimum may pass through the gap to another.
        """
        centres, others = optima.values[self._random.integers(len(optima), size=(2, count))]
        centres[1::3] += self._random.random((len(centres[1::3]), 1)) * (others - centres)[1::3]
        if len(self.infill):
            centres[::3] = self._random.choice(self.infill.values, len(centres[::3]))
        t = regression.domain.to_cube(regression.coordinates.points(centres))
        t = np.clip(t, 0, 1) + self._random.normal(0, _SCATTER, t.shape)
        # Folding keeps points off the cube's faces, where they would repeat each other's levels.
        solved = self._solve(
            regression.surface, regression.domain.from_cube(1 - np.abs(1 - np.abs(t)))
        )
        self.samples += solved
        return solved

    def sample_infill(self, surface: Surface, points: Array) -> SteadyStates:
        """Sample at points of the surrogates' optima."""
        solved = self._solve(surface, points)
        self.infill += solved
        self._has_infill_failed |= len(solved) < len(points)
        return solved

    def sample_grid(self, regression: UnitRegression, levels: Array) -> Solutions | None:
        """Return a grid on the fitted axes, or None if a bound or a failure cuts off a part."""
        domain, axes, coordinates = (
            regression.domain,
            regression.fitted_axes,
            regression.coordinates,
        )
        cube = designs.unit_cube_axes(len(axes))
        t = np.tile(domain.to_cube(coordinates.points(self._nominal)), (levels.prod(), 1))
        t[:, axes] = designs.grid(cube, {v.name: int(count) for v, count in zip(cube, levels)})
        points = domain.from_cube(t)
        if not np.abs(domain.to_cube(points) - t)[:, axes].max() <= _GRID_ROUND_OFF:
            return None
        new = points[[point.tobytes() not in self._nodes for point in points]]
        solved = self._solve(regression.surface, new)
        self.samples += solved
        if len(solved) < len(new):
            return None
        self._nodes |= {point.tobytes(): solved[k : k + 1] for k, point in enumerate(new)}
        nodes = coordinates.solutions(SteadyStates.join([self._nodes[x.tobytes()] for x in points]))
        return replace(nodes, points=points) if len(nodes) == len(points) else None

    def failures_to_exclude(self) -> Solutions | None:
        """Return the failed points, if the surrogate needs a feasibility boundary.

        It does once an optimizer has been drawn to where the unit has no steady state.
        """
        return Solutions.join(self.failures) if self._has_infill_failed else None

    def _solve(self, surface: Surface, points: Array) -> SteadyStates:
        solutions = surface.solve(points, "sampling")
        self.solves += len(points)
        if not solutions.solved.all():
            self.failures.append(solutions.take(~solutions.solved))
        return SteadyStates.of(self._unit, solutions.values[solutions.solved], self._nominal)
