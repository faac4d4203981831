"""A flowsheet's Pyomo model, the names that its user gave to the parts, and their connections."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from surrogate.algebraic.formulation.block import Pyomo
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, listing, unknown
from surrogate.model.declarations import check_name, vector_name
from surrogate.optimization.structure.equation_units import EquationUnit, is_vector, vector_of
from surrogate.optimization.structure.identifiers import PortId
from surrogate.optimization.structure.units import Unit, bounds_of


@dataclass
class Wiring:
    """`ports` has every variable by name, and `inlets` those that are inputs of a unit. An input
    and an output may share a name, and `ports` then has the output.

    `units` are units of measure. `envelope` has the given values that have a range, `guesses` the
    first value of each variable and inlet, and `upstream` the units that feed each unit.
    `choices` has the binary of each option of each choice. If it was made from a Pyomo model,
    `adopted` has the decisions in that model, `sizes` a typical size of all its variables, and
    `labels` a shorter name of some. `inside` has the member and its column for each variable that
    has become a member's state.
    """

    name: str
    model: Pyomo
    parts: dict[str, Pyomo] = field(default_factory=dict)
    members: list[Unit] = field(default_factory=list)
    equation_units: dict[str, EquationUnit] = field(default_factory=dict)
    ports: dict[str, Pyomo] = field(default_factory=dict)
    inlets: dict[str, Pyomo] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    sources: dict[str, Pyomo] = field(default_factory=dict)
    upstream: dict[str, list[str]] = field(default_factory=dict)
    envelope: dict[str, Variable] = field(default_factory=dict)
    guesses: dict[str, float] = field(default_factory=dict)
    choices: dict[str, dict[str, Pyomo]] = field(default_factory=dict)
    adopted: list[Pyomo] = field(default_factory=list)
    inside: ComponentMap = field(default_factory=ComponentMap)
    sizes: ComponentMap = field(default_factory=ComponentMap)
    labels: ComponentMap = field(default_factory=ComponentMap)
    objective_unit: str = ""

    # Names

    def claim(self, name: str) -> None:
        taken = {*self.parts, *self.ports, *map(vector_name, self.model.variables)}
        check_name(name, f"a part of {self.name!r}", taken)

    def register(self, name: str, block: Pyomo, units: Mapping[str, str]) -> None:
        inlets = {f"{name}.{key}": v for key, v in block.inputs.items()}
        ports = inlets | {f"{name}.{key}": v for key, v in block.outputs.items()}
        for port in ports:
            check_name(port, f"a part of {self.name!r}", self.ports)
        self.parts[name], self.upstream[name] = block, []
        self.inlets |= inlets
        self.ports |= ports
        self.guesses |= {key: v.value for key, v in inlets.items()}
        self.units |= {f"{name}.{key}": unit for key, unit in units.items()}

    def refresh(self, member: Unit) -> None:
        """Follow a member whose setpoints have come or gone."""
        for table in (self.inlets, self.ports):
            for key in [key for key, v in table.items() if v.parent_component() is None]:
                del table[key]
        for name, variable in member.block.inputs.items():
            self.inlets.setdefault(f"{member.name}.{name}", variable)
            self.ports.setdefault(f"{member.name}.{name}", variable)
        for v in member.ranges:
            self.units.setdefault(f"{member.name}.{v.name}", v.unit)

    def find(self, name: str) -> Pyomo:
        """A variable, or an array of a vector's."""
        if not isinstance(name, str):
            raise InputError(
                "A flowsheet's variables go by their names, such as 'unit.port', and not by a "
                f"{type(name).__name__}. It has {listing(self.ports, 6)}."
            )
        keys = self._port_elements(name)
        return self.ports[name] if keys == [name] else vector_of([self.ports[k] for k in keys])

    def _port_elements(self, name: str) -> list[str]:
        for member in self.members if name not in self.ports else ():
            states = member.layout.states if member.engine else ()
            hidden = {f"{member.name}.{v.name}" for v in states}.difference(self.ports)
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
        """The name itself, or those of a vector's elements or of a Pyomo port's members."""
        if name in known:
            return [name]
        count = 0
        while f"{name}[{count}]" in known:
            count += 1
        found = [f"{name}[{k}]" for k in range(count)]
        if not found and name not in self.parts:
            found = [key for key in known if key.startswith(f"{name}.")]
        if not found:
            raise unknown(kind, name, dict.fromkeys(map(vector_name, known)))
        return found

    @property
    def names(self) -> ComponentMap:
        return ComponentMap((v, key) for key, v in [*self.ports.items(), *self.inlets.items()])

    @property
    def is_adopted(self) -> bool:
        return bool(self.sizes)

    def path_of(self, component: Pyomo) -> str:
        """Its name in Pyomo, and for a part of an adopted model, its name in that."""
        if component in self.labels:
            return str(self.labels[component])
        return str(component.name).removeprefix("plant." if self.is_adopted else "")

    def owner(self, port: str) -> str:
        """The unit of a port; empty for a variable of the flowsheet."""
        return self.port_id(self.ports[port], port).unit

    def port_id(self, variable: Pyomo, name: str) -> PortId:
        """Return a variable's identifier. If it is no port of a unit, it goes by this `name`."""
        block = variable.parent_block()
        for unit, part in self.parts.items():
            if part is block and variable.parent_component() in ComponentSet(
                [part.inputs, part.outputs]
            ):
                return PortId(unit, variable.index())
        return PortId("", name)

    # What is free

    @property
    def declared(self) -> list[Pyomo]:
        """The flowsheet's own variables that are not fixed."""
        return [v for v in (*self.model.variables.values(), *self.adopted) if not v.fixed]

    @property
    def free_inlets(self) -> list[Pyomo]:
        return [v for m in self.members for v in m.block.inputs.values() if not v.fixed]

    @property
    def chosen_inlets(self) -> list[Pyomo]:
        """Those that no connection sets, so that the optimizer does."""
        return [v for key, v in self.inlets.items() if not v.fixed and key not in self.sources]

    @property
    def given(self) -> dict[str, Pyomo]:
        """The fixed values by name: what a sweep may vary, and the objective has a slope in."""
        return {key: v for key, v in (self.ports | self.inlets).items() if v.fixed}

    @property
    def unconnected(self) -> dict[str, float]:
        fixed = (key for key, v in self.inlets.items() if v.fixed and key not in self.sources)
        return {key: float(self.inlets[key].value) for key in fixed}

    @property
    def real_inputs(self) -> list[str]:
        return [f"{member.name}.{name}" for member in self.members for name in member.real_inputs]

    # Connections

    def connect_units(self, source: str, target: str) -> None:
        if target not in self.parts:
            raise unknown("unit", target, self.parts)
        outputs, inputs = self.parts[source].outputs, self.parts[target].inputs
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
        """Element by element, once it is clear that all of them can be."""
        targets = self._input_elements(target)
        if isinstance(source, str):
            sources: list[Pyomo] = self._port_elements(source)
        else:
            sources = list(source) if is_vector(source) else [source]
        if len(sources) != len(targets):
            shown = repr(source) if isinstance(source, str) else "The source"
            raise InputError(
                f"{shown} has {len(sources)} elements, but {target!r} has {len(targets)}. Give "
                "both one size (in a function, that of the default), or connect single elements."
            )
        if isinstance(source, str):
            sources = _aligned(source, sources, target, targets)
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
        """The inlets, and the real inputs of units whose c the flowsheet itself will choose."""
        rigorous = [member for member in self.members if member.options is not None]
        inputs = [f"{member.name}.{name}" for member in rigorous for name in member.real_inputs]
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
        ours, theirs = (
            self.units.get(source) if isinstance(source, str) else "",
            self.units.get(target),
        )
        if ours and theirs and ours != theirs:
            raise InputError(
                f"{source!r} is in {ours} but {target!r} is in {theirs}. Connect an expression "
                f"that converts it, such as 1.0 * flowsheet[{source!r}]."
            )

    # Starting values

    def feed(self, unit: str) -> None:
        """Give a unit's connected inlets the present values of their sources."""
        for key, inlet in self.parts[unit].inputs.items():
            if f"{unit}.{key}" in self.sources:
                assign(inlet, self.sources[f"{unit}.{key}"])

    def evaluate(self, unit: str) -> None:
        """Give an equation unit's outputs the values that follow from its inlets."""
        part = self.equation_units[unit]
        for key, formula in part.formulas.items():
            assign(part.block.outputs[key], formula)


def assign(variable: Pyomo, formula: Pyomo) -> None:
    """Within its bounds, unless it is fixed or the formula has no value."""
    try:
        value = pyo.value(formula, exception=False)
    except (ArithmeticError, ValueError):
        return
    if isinstance(value, int | float) and math.isfinite(value) and not variable.fixed:
        lower, upper = bounds_of(variable)
        variable.set_value(min(max(value, lower), upper), skip_validation=True)


def _aligned(source: str, sources: list[str], target: str, targets: list[str]) -> list[str]:
    """The members of two Pyomo ports go together by name, and anything else by position."""
    if not (sources[0].startswith(f"{source}.") and targets[0].startswith(f"{target}.")):
        return sources
    wanted = [source + key.removeprefix(target) for key in targets]
    if missing := [key for key in wanted if key not in sources]:
        raise InputError(
            f"{target!r} needs {listing(missing)}, but {source!r} has {listing(sources)}. Connect "
            "their members one by one."
        )
    return wanted
