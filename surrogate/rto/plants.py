"""Rigorous models that stand in for a plant at steady state."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from surrogate.errors import InputError, SolveError, listing
from surrogate.model.declarations import Model
from surrogate.rto.modified_problem import Problem
from surrogate.rto.records import Observation

if TYPE_CHECKING:
    from surrogate.optimization import Flowsheet


class SteadyPlant:
    """A Submodel or a BlackBox at the true `disturbances`, taking `duration` to settle.

    It reports gradients if the model has exact ones, and as measurements those that it declares,
    or else its states.
    """

    def __init__(
        self,
        model: Model,
        disturbances: Mapping[str, float] | None = None,
        *,
        duration: float = 0.0,
    ) -> None:
        self._problem, self._duration = Problem(model, disturbances), duration

    def __call__(self, inputs: Mapping[str, float]) -> Observation:
        problem, layout = self._problem, self._problem.layout
        try:
            found = problem.solve(problem.to_unit(inputs), gradients=problem.engine.exact_gradients)
        except SolveError as error:
            return Observation(np.nan, duration=self._duration, note=str(error))
        cost, *margins = found.values[0, problem.columns].tolist()
        measured = list(layout.measurements) or [v.name for v in layout.states]
        gradients = None
        if found.gradients is not None:
            gradients = found.gradients[0, problem.columns, len(problem.d) :]
        return Observation(
            cost,
            constraints=dict(zip(layout.constraints, margins)),
            measurements=dict(zip(measured, found.values[0, layout.columns(measured)].tolist())),
            gradients=gradients,
            duration=self._duration,
        )


class FlowsheetPlant:
    """A solved Flowsheet whose recycles are converged on its rigorous submodels.

    The optimizer's inputs are named like the flowsheet's decisions, and its constraints like
    inequalities of the flowsheet. The cost is the objective, negated if that is maximized.
    """

    def __init__(self, flowsheet: "Flowsheet", *, duration: float = 0.0) -> None:
        # Pyomo is slow to import.
        from surrogate.optimization.assembly.glass_box import GlassBoxNLP
        from surrogate.optimization.checks.recycles import Recycles
        from surrogate.optimization.flowsheet import wiring_of

        members = wiring_of(flowsheet).members
        if bare := [member.name for member in members if member.surrogate is None]:
            raise InputError(
                f"Call the flowsheet's build() first: {listing(bare)} have no c to hold."
            )
        surfaces = {member: member.surface for member in members if member.surface}
        if not surfaces:
            raise InputError(
                "A flowsheet is a plant only with rigorous models: pass model=... to add."
            )
        self._sheet, self._duration = flowsheet, duration
        self._frame = GlassBoxNLP(wiring_of(flowsheet))
        self._recycles, self._x = Recycles(self._frame, surfaces), self._frame.program.start

    def __call__(self, inputs: Mapping[str, float]) -> Observation:
        frame, x = self._frame, self._x.copy()
        given = [self._sheet[name] for name in inputs]
        decisions = self._recycles.decisions(frame, frame.program.start, given)
        if [id(frame.variables[i]) for i in decisions] != [id(variable) for variable in given]:
            names = [frame.name_of(i) for i in decisions]
            raise InputError(f"The inputs must be the flowsheet's decisions, such as {names}.")
        x[decisions] = list(inputs.values())
        try:
            self._x = self._recycles.converge(frame, x, decisions).x
        except SolveError as error:
            return Observation(np.nan, duration=self._duration, note=str(error))
        cost = frame.program.sense * frame.objective(self._x)
        return Observation(cost, self._margins(), duration=self._duration)

    def _margins(self) -> dict[str, float]:
        """For the flowsheet's named inequalities, values that are positive if broken."""
        frame, named = self._frame, self._sheet.model.constraints
        g, (lower, upper) = frame.row_values(self._x), frame.program.g_range
        return {
            row.label: float(max(lower[k] - g[k], g[k] - upper[k]))
            for k, row in enumerate(frame.rows)
            if row.label in named and lower[k] < upper[k]
        }
