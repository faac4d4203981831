"""The points that have been solved on the way to a tolerance, and where the next ones lie."""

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

_MOST_CORNERS = 4096
_POINTS_PER_CORNER = 4
_MANY_AXES = 12  # with so many, scattered points never come near a corner
_ONE_IN = 4  # of the fresh points beyond a wall is solved all the same, in case the wall is wrong

IsBeyond = Callable[[Array], Array]


class TrainingSet:
    """It starts with the nominal optimum. `solves` counts all that it has cost.

    `held` are the batches solved with c held. They have gradients to all targets, fixed ones too,
    so that they can be moved onto another c.
    """

    def __init__(self, engine: Engine, runner: Runner, seed: int) -> None:
        self._engine, self._runner, self._seed = engine, runner, seed
        disturbances, random = engine.layout.disturbances, np.random.default_rng(seed)
        self._corners = random.permutation(designs.corners(disturbances, _MOST_CORNERS, random))
        self._optima_drawn = self._held_drawn = self.solves = 0
        self.optima = self._optimize(box(disturbances)[0][None])
        self.held: list[Solutions] = []
        self.logarithmic: tuple[str, ...] = ()  # the axes on which points are spread by ratio

    def include(self, optima: Solutions) -> None:
        """Take in optima that were solved for another purpose."""
        self.solves += len(optima)
        self.optima = Solutions.join([self.optima, optima])

    def add_optima(self, disturbances: Array) -> Solutions:
        """Optimize at these points, and return the optima that were found."""
        found = self._optimize(disturbances)
        self.optima = Solutions.join([self.optima, found])
        return found.take(found.solved)

    def add_fresh_optima(self, count: int, is_beyond: IsBeyond | None = None) -> Solutions:
        """Some are corners, where both the loss and a polynomial are at their worst."""
        corners, self._corners = np.split(self._corners, [count // _POINTS_PER_CORNER])
        axes, inside = self._engine.layout.disturbances, count - len(corners)
        points = designs.sobol(axes, inside, seed=self._seed + 1, skip=self._optima_drawn)
        self._optima_drawn += inside
        points = Domain(axes, logarithmic=self.logarithmic).respace(np.vstack([corners, points]))
        return self.add_optima(_mostly_inside(points, is_beyond))

    def add_fresh_held(
        self, surface: Surface, count: int, is_beyond: IsBeyond | None = None
    ) -> Solutions:
        wants_corners = len(surface.axes) >= _MANY_AXES and not surface.gridded
        corners = count // 2 if wants_corners else 0
        chosen, self._corners = np.split(self._corners, [corners])
        count -= len(chosen)
        points = designs.sobol(surface.axes, count, seed=self._seed + 2, skip=self._held_drawn)
        self._held_drawn += count
        if len(chosen):
            points = np.vstack([chosen, points])
        points = Domain(surface.axes, logarithmic=self.logarithmic).respace(points)
        return self.add_held(surface, _mostly_inside(points, is_beyond))

    def add_held(self, surface: Surface, points: Array) -> Solutions:
        self.solves += len(points)
        gradients = self._engine.exact_gradients
        self.held.append(surface.solve_wide(surface.widen(points), "sampling", gradients=gradients))
        return surface.narrow(self.held[-1])

    def _optimize(self, disturbances: Array) -> Solutions:
        self.solves += len(disturbances)
        gradients = self._engine.exact_gradients
        return solve_optima(
            self._runner, self._engine, disturbances, label="optima", gradients=gradients
        )


def _mostly_inside(points: Array, is_beyond: IsBeyond | None) -> Array:
    if is_beyond is None:
        return points
    beyond = is_beyond(points)
    return points[~beyond | (np.cumsum(beyond) % _ONE_IN == 1)]
