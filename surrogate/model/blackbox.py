"""A part of a flowsheet that can only be run, such as a commercial simulator."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

from surrogate._arrays import numbers
from surrogate._files import PathLike
from surrogate.engines.layout import Layout, Signal
from surrogate.engines.simulators.engine import BlackBoxEngine
from surrogate.engines.simulators.execution.budget import FailedRun
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.function_call import Function
from surrogate.engines.simulators.execution.results import Margin, Results
from surrogate.engines.simulators.execution.simulator import Command, InProcess, Isolated, Simulator
from surrogate.errors import InputError
from surrogate.model.declarations import (
    Bounds,
    Model,
    Numbers,
    check_name,
    check_noise,
    element_names,
)

_COMMAND_SECONDS = 3600.0


class BlackBox(Model):
    """A simulator that maps inputs and disturbances to named values.

    `simulator` is a function from {name: number} to {name: number}, or a command as a list of
    arguments, run in `folder`, that reads and prints such a mapping as JSON. With a `timeout` in
    seconds a function runs in a process of its own; a command's default is an hour. `noise` is
    the results' relative numerical noise, which is otherwise estimated. Runs in other processes
    go side by side; set `parallel=False` if they share files or a licence. Change `revision` when
    the simulator changes in a way that cannot be seen from here, so that a journal's results are
    not reused. `max_calls` limits its runs in this process, whatever they are for. A run fails by
    an exception, a NaN or an exit status, and is then tried twice more.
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
            if value is not None and not numbers(value, f"The {key} of {name!r}") > 0:
                raise InputError(f"The {key} of {name!r} must be above zero, or left out.")
        self._simulator: Simulator
        if callable(simulator):
            if folder is not None:
                raise InputError(f"{name!r} is a function, so it has no folder to run in.")
            self._simulator = Isolated(simulator, timeout) if timeout else InProcess(simulator)
        elif isinstance(simulator, list | tuple) and simulator:
            arguments = [os.fspath(x) if isinstance(x, os.PathLike) else str(x) for x in simulator]
            place = str(Path(folder or ".").resolve())
            self._simulator = Command(arguments, timeout or _COMMAND_SECONDS, place)
        else:
            raise InputError(
                f"The simulator of {name!r} must be a function or a list such as "
                "['program', 'argument']. No shell is used, so a single string will not do."
            )
        self._noise, self._revision = noise, str(revision)
        self._max_calls = None if max_calls is None else int(max_calls)
        self._parallel = parallel and type(self._simulator) is not InProcess
        self._named: dict[str, dict[str, tuple[str, float | None]]] = {
            kind: {} for kind in ("measurement", "output", "constraint")
        }
        self._margins: list[Margin] = []
        self._cost: str | None = None

    @property
    def calls(self) -> int:
        """How often this process has run the simulator since the model was last changed."""
        return self._compiled.probe.calls if isinstance(self._compiled, BlackBoxEngine) else 0

    @property
    def failed_runs(self) -> list[FailedRun]:
        """The latest 200 of those that failed, each with its `inputs`, `reason` and `output`."""
        engine = self._compiled
        return list(engine.probe.tally.failures) if isinstance(engine, BlackBoxEngine) else []

    def input(self, name: str, *, guess: float, bounds: Bounds = None, unit: str = "") -> None:
        """A manipulated variable. The simulator is never run outside its bounds."""
        self._declare("input", name, guess, bounds, unit, None)

    def disturbance(self, name: str, *, nominal: float, bounds: Bounds, unit: str = "") -> None:
        """A value set from outside. Its bounds are the surrogate's domain."""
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
        """A value that a flowsheet feeds, and finds the range of. The simulator is never run
        outside its bounds. It gets a vector's elements as ``name[0]``, ``name[1]`` and so on."""
        self._declare("inlet", name, guess, bounds, unit, size)

    def measurement(self, name: str, *, noise: float | None = None, unit: str = "") -> None:
        """Offer a result or a variable for c = H y. With none, all variables and outputs are."""
        self._name("measurement", name, unit, check_noise(noise, [name])[0])

    def output(self, name: str, *, unit: str = "", size: int | None = None) -> None:
        """Ask the surrogate to predict this result. With a `size` it is a list or an array."""
        if size is not None and (not isinstance(size, Integral) or size < 1):
            raise InputError(f"The size of {name!r} must be a positive integer, not {size!r}.")
        for element in element_names(name, size):
            self._name("output", element, unit)

    def constraint(
        self, name: str, *, lower: float | None = None, upper: float | None = None, unit: str = ""
    ) -> None:
        """Require this result to lie within `lower` and `upper`, or with neither, to be <= 0."""
        if lower is None and upper is None:
            self._name("constraint", name, unit)
            return
        check_name(name, f"one of the constraints of {self.name!r}")
        margins = [
            Margin(name, sign, _limit(name, bound))
            for sign, bound in ((-1.0, lower), (1.0, upper))
            if bound is not None
        ]
        if len(margins) == 2 and margins[0].bound >= margins[1].bound:
            raise InputError(f"The lower limit of {name!r} must be below its upper limit.")
        for margin in margins:
            self._name("constraint", margin.name, unit)
            self._margins.append(margin)

    def minimize(self, name: str) -> None:
        """Name the result that is the local cost."""
        if self._cost is not None:
            raise InputError(f"{self.name!r} already has a cost. Let the simulator return the sum.")
        self._cost, self._compiled = check_name(name, "the cost"), None

    def _name(self, kind: str, name: str, unit: str, noise: float | None = None) -> None:
        check_name(name, f"one of the {kind}s of {self.name!r}", self._named[kind])
        self._named[kind][name], self._compiled = (str(unit), noise), None

    def _compile(self) -> BlackBoxEngine:
        inputs, _, disturbances = (tuple(found) for found in self._variables.values())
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
        results = Results(self.name, names, self._margins)
        probe = CachedSimulator(
            layout, results, self._simulator, self._noise, self._revision, self._max_calls
        )
        return BlackBoxEngine(probe, self._parallel)


def _limit(name: str, given: float) -> float:
    bound = numbers(given, f"A limit of {name!r}")
    if bound.ndim:
        raise InputError(f"A limit of {name!r} must be one number. Name each element on its own.")
    return float(bound)
