"""The training set of adaptive sampling, extended by Sobol points and corners of the domain."""

from collections.abc import Callable

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.engines.layout import box
from surrogate.engines.solutions import Solutions
from surrogate.sampling import designs
from surrogate.sampling.domain import Domain
from surrogate.sampling.runner import Runner, solve_optima
from surrogate.sampling.surface import Surface

_MAX_CORNERS = 4096
_POINTS_PER_CORNER = 4
_MANY_AXES = 12  # with so many, scattered points never come near a corner
# One in so many points predicted infeasible is solved anyway, to test the boundary.
_INFEASIBLE_STRIDE = 4

InfeasibilityTest = Callable[[Array], Array]


class TrainingSet:
    """All points solved so far, starting with the nominal optimum. `solves` counts their cost.

    `held` has the batches that were solved with c held. They have gradients with respect to all
    setpoints, fixed ones too, so that they can be projected onto the surface of another c.
    """

    def __init__(self, engine: Engine, runner: Runner, seed: int) -> None:
        self._engine, self._runner, self._seed = engine, runner, seed
        disturbances, random = engine.layout.disturbances, np.random.default_rng(seed)
        self._corners = random.permutation(designs.corners(disturbances, _MAX_CORNERS, random))
        self._optima_drawn = self._held_drawn = self.solves = 0
        self.optima = self._optimize(box(disturbances)[0][None])
        self.held: list[Solutions] = []
        self.logarithmic: tuple[str, ...] = ()  # the axes on which points are spaced geometrically

    def include(self, optima: Solutions) -> None:
        """Add optima that were solved for another purpose."""
        self.solves += len(optima)
        self.optima = Solutions.join([self.optima, optima])

    def add_optima(self, disturbances: Array) -> Solutions:
        """Optimize at these points, and return the optima that converged."""
        optima = self._optimize(disturbances)
        self.optima = Solutions.join([self.optima, optima])
        return optima.take(optima.solved)

    def add_new_optima(
        self, count: int, is_infeasible: InfeasibilityTest | None = None
    ) -> Solutions:
        """Add optima at new Sobol points, and at corners, where loss and fit error are largest."""
        corners, self._corners = np.split(self._corners, [count // _POINTS_PER_CORNER])
        axes, inside = self._engine.layout.disturbances, count - len(corners)
        points = designs.sobol(axes, inside, seed=self._seed + 1, skip=self._optima_drawn)
        self._optima_drawn += inside
        points = Domain(axes, logarithmic=self.logarithmic).respace(np.vstack([corners, points]))
        return self.add_optima(_thin_infeasible(points, is_infeasible))

    def add_new_held(
        self, surface: Surface, count: int, is_infeasible: InfeasibilityTest | None = None
    ) -> Solutions:
        """Add samples with c held at new Sobol points, and at corners if there are many axes."""
        wants_corners = len(surface.axes) >= _MANY_AXES and not surface.gridded
        corners = count // 2 if wants_corners else 0
        chosen, self._corners = np.split(self._corners, [corners])
        count -= len(chosen)
        points = designs.sobol(surface.axes, count, seed=self._seed + 2, skip=self._held_drawn)
        self._held_drawn += count
        if len(chosen):
            points = np.vstack([chosen, points])
        points = Domain(surface.axes, logarithmic=self.logarithmic).respace(points)
        return self.add_held(surface, _thin_infeasible(points, is_infeasible))

    def add_held(self, surface: Surface, points: Array) -> Solutions:
        """Solve these points with c held, and return their solutions on the surface's axes."""
        self.solves += len(points)
        gradients = self._engine.exact_gradients
        self.held.append(
            surface.solve_expanded(surface.expand_points(points), "sampling", gradients=gradients)
        )
        return surface.restrict_to_axes(self.held[-1])

    def _optimize(self, disturbances: Array) -> Solutions:
        self.solves += len(disturbances)
        gradients = self._engine.exact_gradients
        return solve_optima(
            self._runner, self._engine, disturbances, label="optima", gradients=gradients
        )


def _thin_infeasible(points: Array, is_infeasible: InfeasibilityTest | None) -> Array:
    if is_infeasible is None:
        return points
    beyond = is_infeasible(points)
    return points[~beyond | (np.cumsum(beyond) % _INFEASIBLE_STRIDE == 1)]
