"""A model seen from the surrogate's inputs: its disturbances and its gridded setpoints."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.engines.layout import box
from surrogate.engines.solutions import BranchEnd, Solutions
from surrogate.sampling.runner import Runner, solve_held, solve_optima
from surrogate.soc.controlled import ControlledVariables

_ON_THE_EDGE = 1e-7  # of a range


class Surface:
    """The response that a surrogate approximates (Straus and Skogestad, eq. 8 or 34)."""

    def __init__(
        self,
        engine: Engine,
        controlled: ControlledVariables,
        runner: Runner | None = None,
        *,
        constants: Collection[str] = (),
    ) -> None:
        """The disturbances named in `constants` stay at nominal, and are no axes."""
        self.engine, self.controlled, self.runner = engine, controlled, runner or Runner()
        layout = self.layout = engine.layout
        varied = [i for i, v in enumerate(layout.disturbances) if v.name not in constants]
        self.axes = (*(layout.disturbances[i] for i in varied), *controlled.gridded)
        self.responses = [signal.column for signal in layout.responses.values()]
        self.optimal = controlled.method == "optimal"
        self.held = layout.limit_indices(controlled.held)
        held = list(self.held)
        limit_rows = 1.0 * (layout.limit_columns[held, None] == np.arange(layout.width))
        self.rows = np.vstack([layout.combine(controlled.H, controlled.measurements), limit_rows])
        self.targets = np.r_[box(controlled.setpoints)[0], layout.limit_bounds[held]]
        self.gridded = [i for i, v in enumerate(controlled.setpoints) if v in controlled.gridded]
        count = len(layout.disturbances)
        self._axis_columns = [*varied, *(count + i for i in self.gridded)]

    def point_of(self, values: Array) -> Array:
        """The point on the axes of a steady state with these signals."""
        first = len(self.layout.inputs) + len(self.layout.states)
        disturbances = values[first : first + len(self.layout.disturbances)]
        return np.r_[disturbances, self.rows @ values][self._axis_columns]

    def widen(self, points: Array) -> Array:
        """Points on the axes as (disturbances, targets of all rows)."""
        wide = np.tile(np.r_[box(self.layout.disturbances)[0], self.targets], (len(points), 1))
        wide[:, self._axis_columns] = points
        return wide

    def narrow(self, solutions: Solutions) -> Solutions:
        """Solutions at widened points, restricted to the axes."""
        gradients = solutions.gradients
        return replace(
            solutions,
            points=solutions.points[:, self._axis_columns],
            gradients=None if gradients is None else gradients[:, :, self._axis_columns],
        )

    def solve(self, points: Array, label: str, *, gradients: bool = False) -> Solutions:
        if self.optimal:
            return self.optima(points, label, gradients=gradients)
        return self.narrow(self.solve_wide(self.widen(points), label, gradients=gradients))

    def solve_wide(self, points: Array, label: str, *, gradients: bool = False) -> Solutions:
        """At widened points, so that the gradients cover the fixed targets too."""
        return solve_held(
            self.runner, self.engine, self.rows, points, label=label, gradients=gradients
        )

    def optima(self, disturbances: Array, label: str, *, gradients: bool = False) -> Solutions:
        """The model's own optima, which the surface stands in for."""
        return solve_optima(
            self.runner, self.engine, disturbances, label=label, gradients=gradients
        )

    def endings(self, failed: Array) -> list[BranchEnd | None]:
        """Where and why the surface ends on the way from its nominal point to each of these."""
        origin = box(self.axes)[0]
        if self.optimal:
            return self.engine.endings(None, origin, failed)
        return self.engine.endings(self.rows, self.widen(origin[None])[0], self.widen(failed))

    @property
    def is_ranged(self) -> bool:
        """Whether the user gave a setpoint a range, which the local optimum need not keep to."""
        return any(v.name not in self.controlled.chosen for v in self.controlled.gridded)

    @property
    def follows_local_cost(self) -> bool:
        """False if the user's ranges leave nothing for the model's own optimum to decide."""
        return not self.is_ranged or len(self.gridded) < len(self.rows)

    def within_ranges(self, optima: Solutions) -> Solutions:
        """Those that were found, less any that the user's ranges have left out on purpose."""
        found = optima.take(optima.solved)
        if not self.is_ranged:
            return found
        _, lower, upper = box(self.controlled.gridded)
        setpoints, slack = found.values @ self.rows[self.gridded].T, _ON_THE_EDGE * (upper - lower)
        inside = ((setpoints >= lower - slack) & (setpoints <= upper + slack)).all(axis=1)
        return found.take(inside)

    def comparable(self, optima: Solutions) -> Solutions:
        """Those that the surface should reproduce. Where one more limit binds, a fixed c says
        nothing of them, and an optimizer meets that limit with the ranged setpoints."""
        found = self.within_ranges(optima)
        if not self.is_ranged or len(self.gridded) == len(self.controlled.setpoints):
            return found
        return found.take(np.array([set(a) <= set(self.held) for a in found.active], dtype=bool))

    def beside(self, optima: Solutions) -> Array:
        """The point of the surface that stands for each optimum.

        A gridded setpoint is there to be optimized, so it takes the optimum's own value of c, as
        far as its range allows.
        """
        _, lower, upper = box(self.controlled.gridded)
        setpoints = np.clip(optima.values @ self.rows[self.gridded].T, lower, upper)
        return np.hstack([optima.points, setpoints])
