"""The response surface of a model over its disturbances and its gridded setpoints."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import OPTIMUM_ACCURACY
from surrogate.engines.engine import Engine
from surrogate.engines.layout import box
from surrogate.engines.solutions import BranchEnd, Solutions
from surrogate.sampling.runner import Runner, solve_held, solve_optima
from surrogate.soc.controlled import ControlledVariables


class Surface:
    """The response that a surrogate approximates (Straus and Skogestad, eq. 8 or 34).

    Each of the `rows` combines signals, and is kept at its value in `targets`: first the rows of H,
    then the constraints in `active_set`. If `is_optimal` is True, every point is optimized instead.
    """

    def __init__(
        self,
        engine: Engine,
        controlled: ControlledVariables,
        runner: Runner | None = None,
        *,
        constants: Collection[str] = (),
    ) -> None:
        """Define the surface. Disturbances named in `constants` stay nominal and are not axes."""
        self.engine, self.controlled, self.runner = engine, controlled, runner or Runner()
        layout = self.layout = engine.layout
        varied = [i for i, v in enumerate(layout.disturbances) if v.name not in constants]
        self.axes = (*(layout.disturbances[i] for i in varied), *controlled.gridded)
        self.responses = [signal.column for signal in layout.responses.values()]
        self.is_optimal = controlled.method == "optimal"
        self.active_set = layout.limit_indices(controlled.held)
        held = list(self.active_set)
        limit_rows = 1.0 * (layout.limit_columns[held, None] == np.arange(layout.signal_count))
        self.rows = np.vstack([layout.combine(controlled.H, controlled.measurements), limit_rows])
        self.targets = np.r_[box(controlled.setpoints)[0], layout.limit_bounds[held]]
        self.gridded = [i for i, v in enumerate(controlled.setpoints) if v in controlled.gridded]
        count = len(layout.disturbances)
        self._axis_columns = [*varied, *(count + i for i in self.gridded)]

    def point_of(self, values: Array) -> Array:
        """Return the coordinates on the axes of a steady state with these signal values."""
        first = len(self.layout.inputs) + len(self.layout.states)
        disturbances = values[first : first + len(self.layout.disturbances)]
        return np.r_[disturbances, self.rows @ values][self._axis_columns]

    def expand_points(self, points: Array) -> Array:
        """Expand points on the axes to all disturbances and the targets of all rows."""
        expanded = np.tile(np.r_[box(self.layout.disturbances)[0], self.targets], (len(points), 1))
        expanded[:, self._axis_columns] = points
        return expanded

    def restrict_to_axes(self, solutions: Solutions) -> Solutions:
        """Restrict the points and gradients of expanded solutions to the axes."""
        gradients = solutions.gradients
        return replace(
            solutions,
            points=solutions.points[:, self._axis_columns],
            gradients=None if gradients is None else gradients[:, :, self._axis_columns],
        )

    def solve(self, points: Array, label: str, *, gradients: bool = False) -> Solutions:
        """Solve the model at points on the axes. `label` names the work in progress reports."""
        if self.is_optimal:
            return self.optima(points, label, gradients=gradients)
        return self.restrict_to_axes(
            self.solve_expanded(self.expand_points(points), label, gradients=gradients)
        )

    def solve_expanded(self, points: Array, label: str, *, gradients: bool = False) -> Solutions:
        """Solve at expanded points, so that the gradients cover the fixed targets too."""
        return solve_held(
            self.runner, self.engine, self.rows, points, label=label, gradients=gradients
        )

    def optima(self, disturbances: Array, label: str, *, gradients: bool = False) -> Solutions:
        """Return the model's own optima, which the surface approximates."""
        return solve_optima(
            self.runner, self.engine, disturbances, label=label, gradients=gradients
        )

    def branch_ends(self, failed: Array) -> list[BranchEnd | None]:
        """Return where and why the branch from the nominal point to each failed point ends."""
        origin = box(self.axes)[0]
        if self.is_optimal:
            return self.engine.branch_ends(None, origin, failed)
        return self.engine.branch_ends(
            self.rows, self.expand_points(origin[None])[0], self.expand_points(failed)
        )

    @property
    def has_user_ranges(self) -> bool:
        """True if the user gave a setpoint a range, which the model's optimum may lie outside."""
        return any(v.name not in self.controlled.chosen for v in self.controlled.gridded)

    @property
    def follows_local_cost(self) -> bool:
        """True unless the user's ranges leave no degree of freedom to the model's own cost."""
        return not self.has_user_ranges or len(self.gridded) < len(self.rows)

    def optima_within_ranges(self, optima: Solutions) -> Solutions:
        """Return the converged optima whose values of c lie within the user's setpoint ranges."""
        solved = optima.take(optima.solved)
        if not self.has_user_ranges:
            return solved
        _, lower, upper = box(self.controlled.gridded)
        setpoints, slack = (
            solved.values @ self.rows[self.gridded].T,
            OPTIMUM_ACCURACY * (upper - lower),
        )
        inside = ((setpoints >= lower - slack) & (setpoints <= upper + slack)).all(axis=1)
        return solved.take(inside)

    def comparable_optima(self, optima: Solutions) -> Solutions:
        """Return the optima that the surface should reproduce.

        If there are both fixed setpoints and user ranges, optima with an additional active
        constraint are left out. A fixed c says nothing about them, and an optimizer satisfies that
        constraint with the ranged setpoints.
        """
        solved = self.optima_within_ranges(optima)
        if not self.has_user_ranges or len(self.gridded) == len(self.controlled.setpoints):
            return solved
        return solved.take(
            np.array([set(a) <= set(self.active_set) for a in solved.active], dtype=bool)
        )

    def matching_points(self, optima: Solutions) -> Array:
        """Return the point of the surface that corresponds to each optimum.

        A gridded setpoint is meant to be optimized, so it takes the optimum's own value of c,
        clipped to its range.
        """
        _, lower, upper = box(self.controlled.gridded)
        setpoints = np.clip(optima.values @ self.rows[self.gridded].T, lower, upper)
        return np.hstack([optima.points, setpoints])
