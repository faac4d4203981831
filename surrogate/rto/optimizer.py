"""The ask-and-tell loop that moves a plant."""

import contextlib
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate._files import PathLike
from surrogate._settings import method_takes_options, parse
from surrogate.errors import InputError, SolveError, explained_algebra, listing, warn
from surrogate.model.declarations import Model
from surrogate.rto import gradient_estimation, iteration
from surrogate.rto.context import Search
from surrogate.rto.modified_problem import Problem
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
_MOST_FAILURES = 5  # in a row
_MOST_STAYS = 3  # at a setpoint from which no move is found: new measurements help, or nothing will
_BOUND_ROUND_OFF = 1e-9
_REMEDIES = {
    "cycling": "Its moves swing to and fro. Use the default method, or lower `input_filter`.",
    "stalled": "Its moves no longer improve the plant. Check the model and the limits.",
    "limited by noise": "Average more readings for each visit, or tell it more visits.",
}


class Optimizer:
    """Leads a plant to its own optimum with a model that is only roughly right::

        optimizer = Optimizer(model)
        while not optimizer.finished:
            inputs = optimizer.ask()
            optimizer.tell(Observation(cost, {"purity": margin}))   # once the plant has settled
            optimizer.save("state.json")

    It begins at `start`, by default the model's optimum. No proposal leaves the inputs' bounds.
    The default method backs off from the constraints by its own uncertainty; the others may cross
    them on the way. Once it has finished, `course.status` says whether it has converged.
    """

    @method_takes_options(OptimizerKeywords)
    def __init__(
        self, model: Model, *, start: Mapping[str, float] | None = None, **settings: Any
    ) -> None:
        """Lengths among the options are shares of the inputs' ranges, unless those are vast."""
        chosen = parse(Settings, settings)
        problem = Problem(model)
        chosen.noise_levels(list(problem.layout.constraints))  # refuses a name that is unknown
        if start is None:
            start = dict(zip(problem.names, problem.engine.nominal.values))
        u = problem.to_unit(start)
        if not (np.abs(u - 0.5) <= 0.5 + _BOUND_ROUND_OFF).all():
            raise InputError(f"The start {dict(start)} is outside the inputs' bounds.")
        first = Visit(u=u.clip(0, 1).tolist(), role="iterate")
        self._problem, self._settings, self._memory = problem, chosen, Memory(queue=[first])
        self._search = Search(problem, chosen, self._memory)

    @property
    def finished(self) -> bool:
        """Whether it has converged or cannot go on. Telling it more makes it try again."""
        return self._status != "searching"

    def ask(self) -> dict[str, float]:
        """The inputs to apply next. They stay the same until `tell` is called."""
        return self._problem.to_inputs(np.array(self._memory.queue[0].u))

    @explained_algebra()
    def tell(self, observation: Observation | None) -> None:
        """Report the plant at the inputs asked for. None, or a NaN in it, reports a failure."""
        if not isinstance(observation, Observation | None):
            raise InputError("Tell the optimizer an Observation, or None for a failure.")
        memory = self._memory
        visit = self._read(memory.queue[0], observation)
        self._remember(visit)
        if memory.current is None:
            return
        proposal = None
        try:
            if memory.stuck:
                self._note(
                    f"The plant failed {_MOST_FAILURES} times in a row, so the search stops."
                )
            else:
                proposal = iteration.advance(self._search)
        except SolveError as error:
            self._note(
                f"After visit {len(memory.visits)}, {error}. The last good setpoint is kept."
            )
            stays = sum(v.u == self._search.here.u for v in self._search.recent)
            memory.stuck = stays >= _MOST_STAYS
        memory.queue = [proposal or Visit(u=self._search.here.u, role="iterate")]
        # Noise is a limit of the measurements and no fault, so only the course mentions it.
        if memory.watch.outcome in ("cycling", "stalled"):
            warn(self._why_it_ended())

    def run(self, plant: Plant, visits: int = 100, *, name: str | None = None) -> Course:
        """Ask and tell until it has finished, for at most so many more `visits`."""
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
            warnings.append(self._why_it_ended())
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
        """Write all that `load_optimizer` needs to go on, apart from the model."""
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

    def _why_it_ended(self) -> str:
        watch = self._memory.watch
        assert watch.outcome is not None
        left = "The setpoint breaks a limit, and no visit has clearly met them all"
        if watch.gain is not None:
            left = f"Near the setpoint the cost may still fall by up to {watch.gain:.3g}"
        remedy = _REMEDIES[watch.outcome]
        return f"The search has not converged: it is {watch.outcome}. {left}. {remedy}"

    def _remember(self, visit: Visit) -> None:
        """Add the visit, which is the setpoint if there is none yet."""
        memory = self._memory
        memory.visits.append(visit)
        memory.converged = memory.stuck = False
        memory.watch.outcome = memory.watch.gain = None
        if visit.values is None:
            reason = visit.note or "no finite values"
            self._note(
                f"Visit {len(memory.visits)} failed ({reason}). The last good setpoint is kept."
            )
        elif memory.current is None:
            memory.current = len(memory.visits) - 1
        failures = [v for v in memory.visits[-_MOST_FAILURES:] if v.values is None]
        memory.stuck = len(failures) == _MOST_FAILURES

    def _note(self, message: str) -> None:
        self._memory.warnings.append(message)
        warn(message)

    def _read(self, asked: Visit, told: Observation | None) -> Visit:
        """Check all of an observation before any of it is remembered. A failure has no values."""
        constraints = self._problem.layout.constraints
        told = told or Observation(np.nan)
        numbers = _numbers_in(told)
        visit = asked.model_copy(update={"duration": float(told.duration), "note": str(told.note)})
        if not np.isfinite(numbers).all():
            return visit
        if set(told.constraints) != set(constraints):
            raise InputError(f"Tell a value for each constraint: {listing(constraints)}.")
        try:
            slopes = self._slopes_in(told, np.array(asked.u))
        except SolveError as error:
            return visit.model_copy(update={"note": str(error)})
        if slopes is None or np.isfinite(slopes).all():
            visit.values = [float(told.cost), *(float(told.constraints[k]) for k in constraints)]
            visit.slopes = None if slopes is None else slopes.tolist()
        return visit

    def _slopes_in(self, told: Observation, u: Array) -> Array | None:
        """The plant's slopes, for the methods that get them from a single observation."""
        problem, settings = self._problem, self._settings
        if settings.gradients == "neighbouring-extremals":
            return gradient_estimation.neighbouring_extremals(
                problem, u, told.measurements, settings.parameters
            )
        if settings.gradients != "exact":
            return None
        shape = (len(problem.columns), len(problem.names))
        if told.gradients is None or np.shape(told.gradients) != shape:
            raise InputError(f"Exact modifiers need the plant's gradients, with the shape {shape}.")
        return np.array(told.gradients, dtype=float) * problem.widths


def _numbers_in(told: Observation) -> Array:
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        found = [told.cost, *told.constraints.values(), *told.measurements.values()]
        if told.duration >= 0 and np.isfinite(float(told.duration)):
            return np.array(found, dtype=float)
    raise InputError(
        "An Observation holds a number as its cost, numbers by name as its constraints and "
        "measurements, and a duration of zero or more."
    )


def load_optimizer(path: PathLike, model: Model) -> Optimizer:
    """Go on from a file written by `Optimizer.save`, with the model that it was made for."""
    stored = load_state(path)
    optimizer = Optimizer(model, **stored.settings.model_dump())
    layout = optimizer._problem.layout
    ours = [(v.name, v.lower, v.upper) for v in layout.inputs]
    theirs = [(v.name, v.lower, v.upper) for v in stored.inputs]
    if ours != theirs or list(layout.constraints) != stored.constraints:
        raise InputError(
            f"{path} was made for other inputs, bounds or constraints than {model.name!r} has."
        )
    optimizer._memory = stored.memory
    optimizer._search = replace(optimizer._search, memory=stored.memory)
    return optimizer
