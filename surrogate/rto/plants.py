"""Simulated plants at steady state, from a rigorous model or a flowsheet."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from surrogate.errors import InputError, SolveError, listing
from surrogate.model.declarations import Model
from surrogate.rto.modified_problem import RTOProblem
from surrogate.rto.records import Observation

if TYPE_CHECKING:
    from surrogate.optimization import Flowsheet


class SteadyPlant:
    """A plant that is simulated by the steady state of a Submodel or a BlackBox.

    Parameters
    ----------
    model
        The true model, whose inputs all have bounds.
    disturbances
        The true disturbances by name. The others are nominal.
    duration
        The plant time that each visit takes.

    Raises
    ------
    InputError
        If an input lacks bounds, or a disturbance is unknown.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> model = Submodel("true")
    >>> u = model.input("u", guess=1, bounds=(0, 4))
    >>> model.minimize((u - model.disturbance("d", nominal=1, bounds=(0, 3))) ** 2)
    >>> round(SteadyPlant(model, {"d": 2})({"u": 0.5}).cost, 6)
    2.25
    """

    def __init__(
        self,
        model: Model,
        disturbances: Mapping[str, float] | None = None,
        *,
        duration: float = 0.0,
    ) -> None:
        self._problem, self._duration = RTOProblem(model, disturbances), duration

    def __call__(self, inputs: Mapping[str, float]) -> Observation:
        """Solve for the steady state at `inputs`.

        Parameters
        ----------
        inputs
            The value of each input, by name.

        Returns
        -------
        Observation
            The cost, the constraints, and the declared measurements or else the states. It has
            gradients if the model has exact ones. If the solve fails, the cost is NaN and the note
            gives the reason.

        Raises
        ------
        InputError
            If the names are not the model's inputs.
        """
        problem, layout = self._problem, self._problem.layout
        try:
            solution = problem.solve(
                problem.to_unit_cube(inputs), gradients=problem.engine.exact_gradients
            )
        except SolveError as error:
            return Observation(np.nan, duration=self._duration, note=str(error))
        cost, *constraint_values = solution.values[0, problem.columns].tolist()
        measured = list(layout.measurements) or [v.name for v in layout.states]
        gradients = None
        if solution.gradients is not None:
            gradients = solution.gradients[0, problem.columns, len(problem.d) :]
        return Observation(
            cost,
            constraints=dict(zip(layout.constraints, constraint_values)),
            measurements=dict(zip(measured, solution.values[0, layout.columns(measured)].tolist())),
            gradients=gradients,
            duration=self._duration,
        )


class FlowsheetPlant:
    """A plant that is simulated by converging a flowsheet's recycles on its rigorous submodels.

    The optimizer's inputs are named like the flowsheet's decisions, and its constraints like
    inequalities of the flowsheet. The cost is the objective, negated if that is maximized.

    Parameters
    ----------
    flowsheet
        A Flowsheet that has been built and solved.
    duration
        The plant time that each visit takes.

    Raises
    ------
    InputError
        If the flowsheet is not built, or has no rigorous model.
    """

    def __init__(self, flowsheet: "Flowsheet", *, duration: float = 0.0) -> None:
        # Pyomo is slow to import.
        from surrogate.optimization.assembly.glass_box import GlassBoxNLP
        from surrogate.optimization.checks.recycles import Recycles
        from surrogate.optimization.flowsheet import wiring_of

        units = wiring_of(flowsheet).units
        if unbuilt := [unit.name for unit in units if unit.surrogate is None]:
            raise InputError(
                f"Call the flowsheet's build() first: {listing(unbuilt)} have no "
                "controlled variables yet."
            )
        surfaces = {unit: unit.surface for unit in units if unit.surface}
        if not surfaces:
            raise InputError(
                "A flowsheet is a plant only with rigorous models: pass model=... to add."
            )
        self._flowsheet, self._duration = flowsheet, duration
        self._nlp = GlassBoxNLP(wiring_of(flowsheet))
        self._recycles, self._x = Recycles(self._nlp, surfaces), self._nlp.program.start

    def __call__(self, inputs: Mapping[str, float]) -> Observation:
        """Converge the recycles at `inputs`.

        Parameters
        ----------
        inputs
            The value of each of the flowsheet's decisions, by name.

        Returns
        -------
        Observation
            The cost and the named inequalities. If the recycles do not converge, the cost is NaN
            and the note gives the reason.

        Raises
        ------
        InputError
            If the inputs are not the flowsheet's decisions.
        """
        nlp, x = self._nlp, self._x.copy()
        given = [self._flowsheet[name] for name in inputs]
        decisions = self._recycles.decisions(nlp, nlp.program.start, given)
        if [id(nlp.variables[i]) for i in decisions] != [id(variable) for variable in given]:
            names = [nlp.name_of(i) for i in decisions]
            raise InputError(f"The inputs must be the flowsheet's decisions, such as {names}.")
        x[decisions] = list(inputs.values())
        try:
            self._x = self._recycles.converge(nlp, x, decisions).x
        except SolveError as error:
            return Observation(np.nan, duration=self._duration, note=str(error))
        cost = nlp.program.sense * nlp.objective(self._x)
        return Observation(cost, self._constraint_values(), duration=self._duration)

    def _constraint_values(self) -> dict[str, float]:
        """Return the values of the flowsheet's named inequalities, positive where violated."""
        nlp, named = self._nlp, self._flowsheet.model.constraints
        g, (lower, upper) = nlp.row_values(self._x), nlp.program.g_range
        return {
            str(row.identifier): float(max(lower[k] - g[k], g[k] - upper[k]))
            for k, row in enumerate(nlp.rows)
            if str(row.identifier) in named and lower[k] < upper[k]
        }
