"""The ask-and-tell interface of real-time optimization."""

import contextlib
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate._files import PathLike
from surrogate._moved import renamed_attributes
from surrogate._settings import method_takes_options, parse
from surrogate._tolerances import OPTIMUM_ACCURACY
from surrogate.errors import InputError, SolveError, explained_algebra, listing, warn
from surrogate.model.declarations import Model
from surrogate.rto import gradient_estimation, iteration
from surrogate.rto.context import RTOContext
from surrogate.rto.modified_problem import RTOProblem
from surrogate.rto.records import (
    Course,
    Memory,
    Observation,
    OptimizerKeywords,
    Plant,
    Settings,
    Status,
    Visit,
)
from surrogate.rto.state_file import OptimizerState, load_state, save_state

_log = logging.getLogger(__name__)
_MAX_FAILURES = 5  # in a row
_MAX_REPEATS = 3  # of a setpoint with no computable step: more readings will not help
_REMEDIES = {
    "cycling": "Its steps oscillate. Use the default method, or lower `input_filter`.",
    "stalled": "Its steps no longer improve the plant. Check the model and the constraints.",
    "limited by noise": "Average more readings for each visit, or report more visits.",
}


@renamed_attributes(_search="_context")
class Optimizer:
    """A real-time optimizer that finds a plant's optimum with an inexact model.

    Call `ask` for the inputs, apply them, and `tell` the result once the plant is steady. No
    proposal leaves the inputs' bounds. The default method backs off from the constraints by its own
    uncertainty; the others may violate them on the way. Once the optimizer has `finished`,
    `course.status` says whether it has converged.

    Parameters
    ----------
    model
        A Submodel or a BlackBox, whose inputs all have bounds.
    start
        The inputs of the first visit, by name. By default they are the model's optimum.
    **settings
        The options that `__init__` lists, such as `method` and `noise`.

    Raises
    ------
    InputError
        If an option is invalid, an input lacks bounds, or `start` is incomplete or out of bounds.
    SolveError
        If no `start` is given and the model's optimum cannot be found.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> model = Submodel("rough")
    >>> u = model.input("u", guess=1, bounds=(0, 4))
    >>> model.minimize((u - 1) ** 2)
    >>> optimizer = Optimizer(model)
    >>> while not optimizer.finished:
    ...     inputs = optimizer.ask()
    ...     optimizer.tell(Observation(1 + (inputs["u"] - 2) ** 2))
    >>> optimizer.course.status, round(optimizer.course.setpoint["u"], 1)
    ('converged', 2.0)
    """

    @method_takes_options(OptimizerKeywords)
    def __init__(
        self, model: Model, *, start: Mapping[str, float] | None = None, **settings: Any
    ) -> None:
        """Check the options, and plan the first visit.

        Lengths among the options are fractions of the inputs' ranges, unless those are very wide.
        """
        options = parse(Settings, settings)
        problem = RTOProblem(model)
        options.noise_levels(list(problem.layout.constraints))  # refuses a name that is unknown
        if start is None:
            start = dict(zip(problem.names, problem.engine.nominal.values))
        u = problem.to_unit_cube(start)
        if not (np.abs(u - 0.5) <= 0.5 + OPTIMUM_ACCURACY).all():
            raise InputError(f"The start {dict(start)} is outside the inputs' bounds.")
        first = Visit(u=u.clip(0, 1).tolist(), role="iterate")
        self._problem, self._settings, self._memory = problem, options, Memory(queue=[first])
        self._context = RTOContext(problem, options, self._memory)

    @property
    def finished(self) -> bool:
        """True if the search has converged or cannot go on. Another `tell` can restart it."""
        return self._status != "searching"

    def ask(self) -> dict[str, float]:
        """Return the inputs to apply next.

        Returns
        -------
        inputs
            The value of each input, by name. They stay the same until `tell` is called.
        """
        return self._problem.to_inputs(np.array(self._memory.queue[0].u))

    @explained_algebra()
    def tell(self, observation: Observation | None) -> None:
        """Report the plant's steady state at the inputs from `ask`, and compute the next inputs.

        Parameters
        ----------
        observation
            The measured cost and constraints. None, or a NaN among them, reports a failure: the
            last good setpoint is then kept, with a warning.

        Raises
        ------
        InputError
            If the observation is malformed, or lacks a constraint, or lacks the gradients or
            measurements that the method needs.
        SolveError
            If a matrix factorization fails.
        """
        if not isinstance(observation, Observation | None):
            raise InputError("Tell the optimizer an Observation, or None for a failure.")
        memory = self._memory
        visit = self._to_visit(memory.queue[0], observation)
        self._record_visit(visit)
        if memory.current is None:
            return
        proposal = None
        try:
            if memory.stuck:
                self._record_warning(
                    f"The plant failed {_MAX_FAILURES} times in a row, so the search stops."
                )
            else:
                proposal = iteration.next_visit(self._context)
        except SolveError as error:
            self._record_warning(
                f"After visit {len(memory.visits)}, {error}. The last good setpoint is kept."
            )
            repeats = sum(v.u == self._context.setpoint.u for v in self._context.recent_visits)
            memory.stuck = repeats >= _MAX_REPEATS
        memory.queue = [proposal or Visit(u=self._context.setpoint.u, role="iterate")]
        # Noise is a property of the measurements and no fault, so only the course reports it.
        if memory.watch.outcome in ("cycling", "stalled"):
            warn(self._termination_message())

    def run(self, plant: Plant, visits: int = 100, *, name: str | None = None) -> Course:
        """Ask and tell until the search has finished.

        Parameters
        ----------
        plant
            A function from inputs to an `Observation`. An exception in it, other than InputError,
            counts as a failed visit.
        visits
            The largest number of further visits.
        name
            The name of the course, by default the model's.

        Returns
        -------
        Course
            All visits so far, including those before this call.

        Raises
        ------
        InputError
            If the plant or `tell` raises it.
        SolveError
            If `tell` raises it.
        """
        for _ in range(visits):
            inputs = self.ask()
            _log.info("Moving the plant to %s", inputs)
            try:
                observation = plant(inputs)
            except InputError:
                raise
            except Exception as error:  # a plant's own code may fail in any way
                observation = Observation(np.nan, note=f"{type(error).__name__}: {error}")
            self.tell(observation)
            if self.finished:
                break
        return replace(self.course, name=name or self._problem.layout.name)

    @property
    def course(self) -> Course:
        """The visits so far, and the best setpoint known."""
        problem, memory = self._problem, self._memory
        layout, visits = problem.layout, memory.visits
        blank = [np.nan] * len(problem.columns)
        values = np.array([v.values or blank for v in visits]).reshape(-1, len(blank)).T
        inputs = [problem.to_inputs(np.array(v.u)) for v in visits]
        warnings = list(memory.warnings)
        if memory.watch.outcome:
            warnings.append(self._termination_message())
        return Course(
            name=layout.name,
            inputs={name: np.array([point[name] for point in inputs]) for name in problem.names},
            costs=values[0],
            constraints=dict(zip(layout.constraints, values[1:])),
            times=np.cumsum([v.duration for v in visits]),
            roles=tuple(v.role for v in visits),
            notes=tuple(v.note for v in visits),
            units={name: signal.unit for name, signal in layout.signals.items() if signal.unit},
            setpoint=self.ask() if memory.current is None else inputs[memory.current],
            cost=None if memory.current is None else float(values[0, memory.current]),
            converged=memory.converged,
            warnings=tuple(warnings),
            status=self._status,
            remaining_gain=memory.watch.gain,
        )

    def save(self, path: PathLike) -> None:
        """Write the state that `load_optimizer` needs to resume. The model is not included.

        Parameters
        ----------
        path
            The JSON file to write.
        """
        layout = self._problem.layout
        state = OptimizerState(
            inputs=layout.inputs,
            constraints=list(layout.constraints),
            settings=self._settings,
            memory=self._memory,
        )
        save_state(path, state)

    @property
    def _status(self) -> Status:
        memory = self._memory
        if memory.converged:
            return "converged"
        return "failed" if memory.stuck else memory.watch.outcome or "searching"

    def _termination_message(self) -> str:
        progress = self._memory.watch
        assert progress.outcome is not None
        detail = "The setpoint violates a constraint, and no visit was clearly feasible"
        if progress.gain is not None:
            detail = f"Near the setpoint the cost may still fall by up to {progress.gain:.3g}"
        remedy = _REMEDIES[progress.outcome]
        return f"The search has not converged: it is {progress.outcome}. {detail}. {remedy}"

    def _record_visit(self, visit: Visit) -> None:
        """Append the visit, and make it the setpoint if it is the first to succeed."""
        memory = self._memory
        memory.visits.append(visit)
        memory.converged = memory.stuck = False
        memory.watch.outcome = memory.watch.gain = None
        if visit.values is None:
            reason = visit.note or "no finite values"
            self._record_warning(
                f"Visit {len(memory.visits)} failed ({reason}). The last good setpoint is kept."
            )
        elif memory.current is None:
            memory.current = len(memory.visits) - 1
        failures = [v for v in memory.visits[-_MAX_FAILURES:] if v.values is None]
        memory.stuck = len(failures) == _MAX_FAILURES

    def _record_warning(self, message: str) -> None:
        self._memory.warnings.append(message)
        warn(message)

    def _to_visit(self, asked: Visit, observation: Observation | None) -> Visit:
        """Validate a whole observation and return it as a visit. A failure has no values."""
        constraints = self._problem.layout.constraints
        observation = observation or Observation(np.nan)
        numbers = _observed_numbers(observation)
        visit = asked.model_copy(
            update={"duration": float(observation.duration), "note": str(observation.note)}
        )
        if not np.isfinite(numbers).all():
            return visit
        if set(observation.constraints) != set(constraints):
            raise InputError(f"Tell a value for each constraint: {listing(constraints)}.")
        try:
            jacobian = self._observed_jacobian(observation, np.array(asked.u))
        except SolveError as error:
            return visit.model_copy(update={"note": str(error)})
        if jacobian is None or np.isfinite(jacobian).all():
            visit.values = [
                float(observation.cost),
                *(float(observation.constraints[k]) for k in constraints),
            ]
            visit.slopes = None if jacobian is None else jacobian.tolist()
        return visit

    def _observed_jacobian(self, observation: Observation, u: Array) -> Array | None:
        """Return the plant's Jacobian, if the method gets it from a single observation."""
        problem, settings = self._problem, self._settings
        if settings.gradients == "neighbouring-extremals":
            return gradient_estimation.neighbouring_extremals(
                problem, u, observation.measurements, settings.parameters
            )
        if settings.gradients != "exact":
            return None
        shape = (len(problem.columns), len(problem.names))
        if observation.gradients is None or np.shape(observation.gradients) != shape:
            raise InputError(f"Exact modifiers need the plant's gradients, with the shape {shape}.")
        return np.array(observation.gradients, dtype=float) * problem.widths


def _observed_numbers(observation: Observation) -> Array:
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        values = [
            observation.cost,
            *observation.constraints.values(),
            *observation.measurements.values(),
        ]
        if observation.duration >= 0 and np.isfinite(float(observation.duration)):
            return np.array(values, dtype=float)
    raise InputError(
        "An Observation needs a number as its cost, numbers by name as its constraints and "
        "measurements, and a duration of zero or more."
    )


def load_optimizer(path: PathLike, model: Model) -> Optimizer:
    """Resume an optimizer from a state file.

    Parameters
    ----------
    path
        A file written by `Optimizer.save`.
    model
        The model that the optimizer was made for.

    Returns
    -------
    Optimizer
        The optimizer with its saved settings and visits.

    Raises
    ------
    InputError
        If the file is unreadable or damaged, or the model has other inputs, bounds or constraints.
    SolveError
        If the model's optimum cannot be found.
    """
    stored = load_state(path)
    optimizer = Optimizer(model, **stored.settings.model_dump())
    layout = optimizer._problem.layout
    model_inputs = [(v.name, v.lower, v.upper) for v in layout.inputs]
    stored_inputs = [(v.name, v.lower, v.upper) for v in stored.inputs]
    if model_inputs != stored_inputs or list(layout.constraints) != stored.constraints:
        raise InputError(
            f"{path} was made for other inputs, bounds or constraints than {model.name!r} has."
        )
    optimizer._memory = stored.memory
    optimizer._context = replace(optimizer._context, memory=stored.memory)
    return optimizer
