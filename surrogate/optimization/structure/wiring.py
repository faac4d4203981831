"""A flowsheet's Pyomo model, with the names of its units and ports and their connections."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from surrogate._arrays import Array
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, listing, unknown
from surrogate.model.declarations import check_name, vector_name
from surrogate.optimization.structure.equation_units import EquationUnit, is_vector, vector_of
from surrogate.optimization.structure.identifiers import PortId
from surrogate.optimization.structure.units import Unit, bounds_of

_EARLIER_ATTRIBUTES = {
    "members": "units",
    "units": "units_of_measure",
    "parts": "blocks",
    "sizes": "scales",
    "adopted": "imported_decisions",
    "inside": "imported_states",
}


@dataclass(frozen=True)
class Starts:
    """Optima that a build has validated, as rows of `values` of the `variables`.

    The first so many variables are `disturbances`. The first row is nominal. Rows with the same
    number in `active_sets` have the same active constraints.
    """

    variables: tuple[Pyomo, ...]
    disturbances: int
    values: Array
    active_sets: Array


@dataclass
class Wiring:
    """The registry of a flowsheet's units, ports and connections.

    `blocks` has the Pyomo block of every unit and choice, and `units` those with a model or a
    surrogate. `ports` has every variable by name, and `inlets` those that are inputs of a unit. If
    an input and an output share a name, `ports` has the output. `envelope` has the given values
    that have a range, `guesses` the first value of each variable and inlet, and `upstream` the
    units that feed each unit. `choices` has the binary of each option of each choice.

    For a flowsheet that was imported from Pyomo, `imported_decisions` has the decisions in that
    model, `scales` the scale of all its variables, and `labels` a shorter name of some.
    `imported_states` has the unit and the column of each variable that has become a unit's state.

    A build leaves the `starts` from which its surrogates are optimized. It also leaves
    the names of the constraints and the given values whose sensitivities it found `unreliable`.
    """

    name: str
    model: Pyomo
    blocks: dict[str, Pyomo] = field(default_factory=dict)
    units: list[Unit] = field(default_factory=list)
    equation_units: dict[str, EquationUnit] = field(default_factory=dict)
    ports: dict[str, Pyomo] = field(default_factory=dict)
    inlets: dict[str, Pyomo] = field(default_factory=dict)
    units_of_measure: dict[str, str] = field(default_factory=dict)
    sources: dict[str, Pyomo] = field(default_factory=dict)
    upstream: dict[str, list[str]] = field(default_factory=dict)
    envelope: dict[str, Variable] = field(default_factory=dict)
    guesses: dict[str, float] = field(default_factory=dict)
    choices: dict[str, dict[str, Pyomo]] = field(default_factory=dict)
    imported_decisions: list[Pyomo] = field(default_factory=list)
    imported_states: ComponentMap = field(default_factory=ComponentMap)
    scales: ComponentMap = field(default_factory=ComponentMap)
    labels: ComponentMap = field(default_factory=ComponentMap)
    objective_unit: str = ""
    starts: Starts | None = None
    unreliable: frozenset[str] = frozenset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The name "units" has changed its meaning, so only an earlier pickle may be translated.
        new_names = _EARLIER_ATTRIBUTES if "members" in state else {}
        vars(self).update((new_names.get(name, name), value) for name, value in state.items())

    # Names

    def check_new_name(self, name: str) -> None:
        """Raise an InputError if the name is invalid or taken."""
        taken = {*self.blocks, *self.ports, *map(vector_name, self.model.variables)}
        check_name(name, f"a part of {self.name!r}", taken)

    def register(self, name: str, block: Pyomo, measures: Mapping[str, str]) -> None:
        """Record a unit's block and its ports, with their units of measure in `measures`."""
        inlets = {f"{name}.{key}": v for key, v in block.inputs.items()}
        ports = inlets | {f"{name}.{key}": v for key, v in block.outputs.items()}
        for port in ports:
            check_name(port, f"a part of {self.name!r}", self.ports)
        self.blocks[name], self.upstream[name] = block, []
        self.inlets |= inlets
        self.ports |= ports
        self.guesses |= {key: v.value for key, v in inlets.items()}
        self.units_of_measure |= {f"{name}.{key}": measure for key, measure in measures.items()}

    def refresh(self, unit: Unit) -> None:
        """Update the ports of a unit whose setpoints have been added or removed."""
        for table in (self.inlets, self.ports):
            for key in [key for key, v in table.items() if v.parent_component() is None]:
                del table[key]
        for name, variable in unit.block.inputs.items():
            self.inlets.setdefault(f"{unit.name}.{name}", variable)
            self.ports.setdefault(f"{unit.name}.{name}", variable)
        for v in unit.ranges:
            self.units_of_measure.setdefault(f"{unit.name}.{v.name}", v.unit)

    def find(self, name: str) -> Pyomo:
        """Return the variable of this name, or an array of a vector's elements."""
        keys = self.port_elements(name)
        return self.ports[name] if keys == [name] else vector_of([self.ports[k] for k in keys])

    def port_elements(self, name: str) -> list[str]:
        """Return a variable's name, or the names of a vector's elements."""
        if not isinstance(name, str):
            raise InputError(
                "A flowsheet's variables go by their names, such as 'unit.port', and not by a "
                f"{type(name).__name__}. It has {listing(self.ports, 6)}."
            )
        for unit in self.units if name not in self.ports else ():
            states = unit.layout.states if unit.engine else ()
            hidden = {f"{unit.name}.{v.name}" for v in states}.difference(self.ports)
            if name in hidden or f"{name}[0]" in hidden:
                raise InputError(
                    f"{name!r} is a state, which stays inside its unit. To use it here, declare it "
                    "with output(...) too."
                )
        return self._elements(name, self.ports, "port or variable")

    def _input_elements(self, name: str) -> list[str]:
        inputs = self._connectable()
        for key in (name, f"{name}[0]"):
            if key in self.ports and key not in inputs:
                raise InputError(
                    f"{name!r} cannot be fed, since it is no input of a unit. The source comes "
                    "first: connect(source, target)."
                )
        return self._elements(name, inputs, "input")

    def _elements(self, name: str, known: Mapping[str, Pyomo], kind: str) -> list[str]:
        """Return the name itself, or the names within that vector or Pyomo Port."""
        if name in known:
            return [name]
        count = 0
        while f"{name}[{count}]" in known:
            count += 1
        elements = [f"{name}[{k}]" for k in range(count)]
        if not elements and name not in self.blocks:
            elements = [key for key in known if key.startswith(f"{name}.")]
        if not elements:
            raise unknown(kind, name, dict.fromkeys(map(vector_name, known)))
        return elements

    @property
    def names(self) -> ComponentMap:
        """The name of each port and variable, by Pyomo variable."""
        return ComponentMap((v, key) for key, v in [*self.ports.items(), *self.inlets.items()])

    @property
    def is_imported(self) -> bool:
        """True if the flowsheet was imported from a Pyomo model."""
        return bool(self.scales)

    @property
    def has_objective(self) -> bool:
        """True if the Pyomo model has an objective that is enabled."""
        return any(True for _ in self.model.component_data_objects(pyo.Objective, active=True))

    def path_of(self, component: Pyomo) -> str:
        """Return a component's Pyomo name. For an imported one, that is its original name."""
        if component in self.labels:
            return str(self.labels[component])
        return str(component.name).removeprefix("plant." if self.is_imported else "")

    def owner(self, port: str) -> str:
        """Return the name of a port's unit, or "" for a variable of the flowsheet."""
        return self.port_id(self.ports[port], port).unit

    def port_id(self, variable: Pyomo, name: str) -> PortId:
        """Return a variable's identifier. If it is no port of a unit, it goes by this `name`."""
        block = variable.parent_block()
        for unit, candidate in self.blocks.items():
            if candidate is block and variable.parent_component() in ComponentSet(
                [block.inputs, block.outputs]
            ):
                return PortId(unit, variable.index())
        return PortId("", name)

    # What is free

    @property
    def declared(self) -> list[Pyomo]:
        """The flowsheet's own variables that are not fixed."""
        return [
            v for v in (*self.model.variables.values(), *self.imported_decisions) if not v.fixed
        ]

    @property
    def free_inlets(self) -> list[Pyomo]:
        """The units' inputs that are not fixed, whether connected or not."""
        return [v for unit in self.units for v in unit.block.inputs.values() if not v.fixed]

    @property
    def chosen_inlets(self) -> list[Pyomo]:
        """The free inlets without a connection, which the optimizer therefore chooses."""
        return [v for key, v in self.inlets.items() if not v.fixed and key not in self.sources]

    @property
    def given(self) -> dict[str, Pyomo]:
        """The fixed values by name. A sweep may vary them, and results give derivatives in them."""
        return {key: v for key, v in (self.ports | self.inlets).items() if v.fixed}

    @property
    def unconnected(self) -> dict[str, float]:
        """The values of the fixed inlets that have no connection."""
        fixed = (key for key, v in self.inlets.items() if v.fixed and key not in self.sources)
        return {key: float(self.inlets[key].value) for key in fixed}

    @property
    def real_inputs(self) -> list[str]:
        """The names of all units' manipulated inputs, as "unit.input"."""
        return [f"{unit.name}.{name}" for unit in self.units for name in unit.real_inputs]

    # Connections

    def connect_units(self, source: str, target: str) -> None:
        """Connect each output of the unit `source` to the input of that name of `target`."""
        if target not in self.blocks:
            raise unknown("unit", target, self.blocks)
        outputs, inputs = self.blocks[source].outputs, self.blocks[target].inputs
        offered, wanted = ({*map(vector_name, ports)} for ports in (outputs, inputs))
        if not offered & wanted:
            raise InputError(
                f"No output of {source!r} ({listing(sorted(offered))}) is named like an input of "
                f"{target!r} ({listing(sorted(wanted))}). Connect their ports one by one."
            )
        for name in dict.fromkeys(map(vector_name, outputs)):
            if name in wanted:
                self.connect_stream(f"{source}.{name}", f"{target}.{name}")

    def connect_stream(self, source: str | Pyomo, target: str) -> None:
        """Connect a scalar or a vector element by element, after checking all elements."""
        targets = self._input_elements(target)
        if isinstance(source, str):
            sources: list[Pyomo] = self.port_elements(source)
        else:
            sources = list(source) if is_vector(source) else [source]
        if len(sources) != len(targets):
            shown = repr(source) if isinstance(source, str) else "The source"
            raise InputError(
                f"{shown} has {len(sources)} elements, but {target!r} has {len(targets)}. Give "
                "both one size (in a function, that of the default), or connect single elements."
            )
        if isinstance(source, str):
            sources = _align_sources(source, sources, target, targets)
        # Joining two units by their names may have made one of these connections already.
        new = [pair for pair in zip(sources, targets) if not self._is_connected(*pair)]
        for pair in new:
            self._check_connection(*pair)
        for element, key in new:
            if isinstance(element, str):
                self.upstream[self.owner(key)].append(self.owner(element))
                element = self.ports[element]
            inlet = self._connectable()[key]
            inlet.unfix()
            self.sources[key], self.model.connections[key] = element, inlet == element

    def _connectable(self) -> dict[str, Pyomo]:
        """Return the inlets, and the real inputs of the units that were added as models."""
        rigorous = [unit for unit in self.units if unit.options is not None]
        inputs = [f"{unit.name}.{name}" for unit in rigorous for name in unit.real_inputs]
        return {key: self.ports[key] for key in inputs} | self.inlets

    def _is_connected(self, source: str | Pyomo, target: str) -> bool:
        variable = self.ports[source] if isinstance(source, str) else source
        return target in self.sources and self.sources[target] is variable

    def _check_connection(self, source: str | Pyomo, target: str) -> None:
        if target in self.sources:
            earlier = [repr(key) for key, v in self.ports.items() if v is self.sources[target]]
            raise InputError(
                f"{target!r} is already connected, to {earlier[0] if earlier else 'an expression'}."
                " An input has one source: to mix several, connect their sum."
            )
        source_measure, target_measure = (
            self.units_of_measure.get(source) if isinstance(source, str) else "",
            self.units_of_measure.get(target),
        )
        if source_measure and target_measure and source_measure != target_measure:
            raise InputError(
                f"{source!r} is in {source_measure} but {target!r} is in {target_measure}. "
                f"Connect an expression that converts it, such as 1.0 * flowsheet[{source!r}]."
            )

    # Starting values

    def feed(self, unit: str) -> None:
        """Set a unit's connected inlets to the current values of their sources."""
        for key, inlet in self.blocks[unit].inputs.items():
            if f"{unit}.{key}" in self.sources:
                assign(inlet, self.sources[f"{unit}.{key}"])

    def evaluate(self, unit: str) -> None:
        """Set an algebraic unit's outputs to the values that follow from its inlets."""
        equations = self.equation_units[unit]
        for key, formula in equations.formulas.items():
            assign(equations.block.outputs[key], formula)


def assign(variable: Pyomo, formula: Pyomo) -> None:
    """Set a free variable to the formula's value, clipped to its bounds, if that is finite."""
    try:
        value = pyo.value(formula, exception=False)
    except (ArithmeticError, ValueError):
        return
    if isinstance(value, int | float) and math.isfinite(value) and not variable.fixed:
        lower, upper = bounds_of(variable)
        variable.set_value(min(max(value, lower), upper), skip_validation=True)


def _align_sources(source: str, sources: list[str], target: str, targets: list[str]) -> list[str]:
    """Order the sources like the targets: by name for two Pyomo Ports, else by position."""
    if not (sources[0].startswith(f"{source}.") and targets[0].startswith(f"{target}.")):
        return sources
    wanted = [source + key.removeprefix(target) for key in targets]
    if missing := [key for key in wanted if key not in sources]:
        raise InputError(
            f"{target!r} needs {listing(missing)}, but {source!r} has {listing(sources)}. Connect "
            "their variables one by one."
        )
    return wanted
