"""A black-box model of part of a flowsheet, such as a commercial simulator that can only be run."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

from surrogate._arrays import as_floats
from surrogate._files import PathLike
from surrogate.engines.layout import Layout, Signal
from surrogate.engines.simulators.engine import BlackBoxEngine
from surrogate.engines.simulators.execution.budget import FailedRun
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.function_call import Function
from surrogate.engines.simulators.execution.results import ResultConstraint, ResultReader
from surrogate.engines.simulators.execution.simulator import (
    CommandSimulator,
    InProcessSimulator,
    Simulator,
    WorkerSimulator,
)
from surrogate.errors import InputError
from surrogate.model.declarations import (
    Bounds,
    Model,
    Numbers,
    check_name,
    check_noise,
    element_names,
)

_DEFAULT_COMMAND_TIMEOUT = 3600.0


class BlackBox(Model):
    """A model whose simulator maps inputs and disturbances to named results.

    A run fails by an exception, a NaN or an exit status, and is then tried twice more.

    Parameters
    ----------
    name
        The model's name in messages, reports and flowsheets.
    simulator
        A function from {name: number} to {name: number}, or a command, as a list of arguments, that
        reads and prints such a mapping as JSON.
    timeout
        The time limit of one run, in seconds. With a timeout, a function runs in a process of its
        own. A command's default is an hour.
    noise
        The relative numerical noise of the results. By default it is estimated.
    folder
        The folder in which a command runs. The default is the working folder.
    parallel
        Let runs in other processes go side by side. Set it to False if they share files or a
        licence.
    revision
        Any text. Change it when the simulator changes in a way that cannot be detected from here,
        so that a journal's results are not reused.
    max_calls
        The largest number of runs in this process, whatever they are for.

    Raises
    ------
    InputError
        If the name is invalid, the simulator is neither a function nor a list, a function is given
        a folder, or `timeout`, `noise` or `max_calls` is not positive.

    Examples
    --------
    >>> from surrogate.model import optimize
    >>> def mixer(x):
    ...     total = x["feed"] + x["makeup"]
    ...     return {"total": total, "cost": (total - 5) ** 2 + x["makeup"] ** 2}
    >>> m = BlackBox("mixer", mixer)
    >>> m.input("makeup", guess=1.0, bounds=(0, 10))
    >>> m.disturbance("feed", nominal=2.0, bounds=(1, 3))
    >>> m.output("total")
    >>> m.minimize("cost")
    >>> round(optimize(m).values["total"], 3)
    3.5
    """

    def __init__(
        self,
        name: str,
        simulator: Function | Sequence[PathLike],
        *,
        timeout: float | None = None,
        noise: float | None = None,
        folder: PathLike | None = None,
        parallel: bool = True,
        revision: str = "",
        max_calls: int | None = None,
    ) -> None:
        super().__init__(name)
        for key, value in (("timeout", timeout), ("noise", noise), ("max_calls", max_calls)):
            if value is not None and not as_floats(value, f"The {key} of {name!r}") > 0:
                raise InputError(f"The {key} of {name!r} must be above zero, or left out.")
        self._simulator: Simulator
        if callable(simulator):
            if folder is not None:
                raise InputError(f"{name!r} is a function, so it has no folder to run in.")
            self._simulator = (
                WorkerSimulator(simulator, timeout) if timeout else InProcessSimulator(simulator)
            )
        elif isinstance(simulator, list | tuple) and simulator:
            arguments = [os.fspath(x) if isinstance(x, os.PathLike) else str(x) for x in simulator]
            directory = str(Path(folder or ".").resolve())
            self._simulator = CommandSimulator(
                arguments, timeout or _DEFAULT_COMMAND_TIMEOUT, directory
            )
        else:
            raise InputError(
                f"The simulator of {name!r} must be a function or a list such as "
                "['program', 'argument']. No shell is used, so a single string will not do."
            )
        self._noise, self._revision = noise, str(revision)
        self._max_calls = None if max_calls is None else int(max_calls)
        self._parallel = parallel and type(self._simulator) is not InProcessSimulator
        self._named: dict[str, dict[str, tuple[str, float | None]]] = {
            kind: {} for kind in ("measurement", "output", "constraint")
        }
        self._margins: list[ResultConstraint] = []
        self._cost: str | None = None

    @property
    def calls(self) -> int:
        """The number of runs of the simulator in this process since the model was last changed."""
        return self._compiled.simulator.calls if isinstance(self._compiled, BlackBoxEngine) else 0

    @property
    def failed_runs(self) -> list[FailedRun]:
        """The latest 200 runs that failed, each with its `inputs`, `reason` and `output`."""
        engine = self._compiled
        return list(engine.simulator.budget.failures) if isinstance(engine, BlackBoxEngine) else []

    def input(self, name: str, *, guess: float, bounds: Bounds = None, unit: str = "") -> None:
        """Declare a manipulated variable.

        Parameters
        ----------
        name
            The key under which the simulator gets the value.
        guess
            The initial value, inside the bounds.
        bounds
            The pair (lower, upper), with None for no bound. The simulator is never run outside.
        unit
            The unit of measure, which is only a label.

        Raises
        ------
        InputError
            If the name is invalid or taken, the guess is not finite or is outside the bounds,
            `lower` is not below `upper`, or the lengths disagree.
        """
        self._declare("input", name, guess, bounds, unit, None)

    def disturbance(self, name: str, *, nominal: float, bounds: Bounds, unit: str = "") -> None:
        """Declare a value that is set from outside.

        Parameters
        ----------
        name
            The key under which the simulator gets the value.
        nominal
            The value at the nominal operating point.
        bounds
            The finite pair (lower, upper), which is the surrogate's domain.
        unit
            The unit of measure, which is only a label.

        Raises
        ------
        InputError
            If the name is invalid or taken, the bounds are not a finite interval that contains the
            nominal value, or the lengths disagree.
        """
        self._declare("disturbance", name, nominal, bounds, unit, None)

    def inlet(
        self,
        name: str,
        *,
        guess: Numbers,
        bounds: Bounds = None,
        unit: str = "",
        size: int | None = None,
    ) -> None:
        """Declare a value that a flowsheet feeds, and whose range the flowsheet finds.

        Parameters
        ----------
        name
            The key under which the simulator gets the value. It gets a vector's elements as
            ``name[0]``, ``name[1]`` and so on.
        guess
            The initial value, inside the bounds.
        bounds
            The pair (lower, upper), with None for no bound. The simulator is never run outside.
        unit
            The unit of measure, which is only a label.
        size
            The number of elements of a vector.

        Raises
        ------
        InputError
            If the name is invalid or taken, the guess is not finite or is outside the bounds,
            `lower` is not below `upper`, or the lengths disagree.
        """
        self._declare("inlet", name, guess, bounds, unit, size)

    def measurement(self, name: str, *, noise: float | None = None, unit: str = "") -> None:
        """Declare a candidate measurement y for the controlled variables c = H y.

        If none is declared, all variables and outputs are candidates.

        Parameters
        ----------
        name
            The name of one of the simulator's results, or of a variable.
        noise
            The measurement's noise, in its own unit of measure.
        unit
            The unit of measure, which is only a label.

        Raises
        ------
        InputError
            If the name is invalid or is already a measurement, or the noise is negative.
        """
        self._add_signal("measurement", name, unit, check_noise(noise, [name])[0])

    def output(self, name: str, *, unit: str = "", size: int | None = None) -> None:
        """Declare a result that the surrogate is to predict.

        Parameters
        ----------
        name
            The name of one of the simulator's results.
        unit
            The unit of measure, which is only a label.
        size
            The number of elements, if the result is a list or an array.

        Raises
        ------
        InputError
            If the name is invalid or is already an output, or `size` is not a positive integer.
        """
        if size is not None and (not isinstance(size, Integral) or size < 1):
            raise InputError(f"The size of {name!r} must be a positive integer, not {size!r}.")
        for element in element_names(name, size):
            self._add_signal("output", element, unit)

    def constraint(
        self, name: str, *, lower: float | None = None, upper: float | None = None, unit: str = ""
    ) -> None:
        """Require a result to lie within bounds, or with no bounds to be <= 0.

        Parameters
        ----------
        name
            The name of one of the simulator's results.
        lower, upper
            The bounds of the result. Either may be left out.
        unit
            The unit of measure, which is only a label.

        Raises
        ------
        InputError
            If the name is invalid, the constraint is already declared, a bound is not one finite
            number, or `lower` is not below `upper`.
        """
        if lower is None and upper is None:
            self._add_signal("constraint", name, unit)
            return
        check_name(name, f"one of the constraints of {self.name!r}")
        margins = [
            ResultConstraint(name, sign, _check_limit(name, bound))
            for sign, bound in ((-1.0, lower), (1.0, upper))
            if bound is not None
        ]
        if len(margins) == 2 and margins[0].bound >= margins[1].bound:
            raise InputError(f"The lower limit of {name!r} must be below its upper limit.")
        for margin in margins:
            self._add_signal("constraint", margin.name, unit)
            self._margins.append(margin)

    def minimize(self, name: str) -> None:
        """Set the local cost.

        Parameters
        ----------
        name
            The name of the simulator's result that is to be minimized.

        Raises
        ------
        InputError
            If the model already has a cost, or the name is invalid.
        """
        if self._cost is not None:
            raise InputError(f"{self.name!r} already has a cost. Let the simulator return the sum.")
        self._cost, self._compiled = check_name(name, "the cost"), None

    def _add_signal(self, kind: str, name: str, unit: str, noise: float | None = None) -> None:
        check_name(name, f"one of the {kind}s of {self.name!r}", self._named[kind])
        self._named[kind][name], self._compiled = (str(unit), noise), None

    def _compile(self) -> BlackBoxEngine:
        inputs, _, disturbances = (tuple(group) for group in self._variables.values())
        units = {v.name: v.unit for v in inputs + disturbances}
        wanted = [name for named in self._named.values() for name in named]
        names = list(dict.fromkeys([*units, *wanted, *filter(None, [self._cost])]))
        measurements, outputs, constraints = (
            {
                name: Signal(names.index(name), unit or units.get(name, ""), noise)
                for name, (unit, noise) in named.items()
            }
            for named in self._named.values()
        )
        if not measurements:
            offered = [*units, *(name for name in outputs if name != self._cost)]
            measurements = {
                name: Signal(names.index(name), units.get(name, "")) for name in offered
            }
        cost = None if self._cost is None else names.index(self._cost)
        layout = Layout(
            self.name,
            inputs,
            (),
            disturbances,
            measurements,
            outputs,
            constraints,
            cost,
            len(names),
            frozenset(self._inlets),
        )
        results = ResultReader(self.name, names, self._margins)
        simulator = CachedSimulator(
            layout, results, self._simulator, self._noise, self._revision, self._max_calls
        )
        return BlackBoxEngine(simulator, self._parallel)


def _check_limit(name: str, given: float) -> float:
    bound = as_floats(given, f"A limit of {name!r}")
    if bound.ndim:
        raise InputError(f"A limit of {name!r} must be one number. Name each element on its own.")
    return float(bound)
