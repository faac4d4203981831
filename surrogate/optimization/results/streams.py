"""Extraction of a flowsheet's streams from its connections, or from imported Pyomo Arcs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr.visitor import identify_variables
from pyomo.network import Arc, Port

from surrogate._arrays import Array
from surrogate.algebraic.components.ports import (
    is_variable,
    named_scalars,
    unit_of,
    unwrap_expression,
)
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.results.topology import (
    OUTSIDE,
    Kind,
    Quantity,
    Stream,
    StreamValues,
    Topology,
)
from surrogate.optimization.structure.choices import is_idle
from surrogate.optimization.structure.identifiers import ConstraintId
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring

_OTHER_EQUATIONS = "other equations"  # of an imported model that has no Arcs


@dataclass(frozen=True)
class _StreamVariable:
    name: str
    unit: str
    variable: Pyomo


@dataclass(frozen=True)
class _Link:
    source: str
    target: str
    stream_variables: list[_StreamVariable]
    name: str = ""


class _ValueLookup:
    """The source of each stream value: the program, a constant, or a unit's own state."""

    def __init__(self, glass_box: GlassBoxNLP) -> None:
        self._glass_box, self._size = (
            glass_box,
            len(glass_box.variables) + len(glass_box.program.parameters),
        )
        self._indices: list[int] = []
        self._constants: list[float] = []
        self._states: list[tuple[int, Unit, int]] = []

    def add(self, entry: _StreamVariable) -> Quantity:
        """Register a variable, and return its quantity."""
        variable, index = entry.variable, len(self._indices)
        try:
            self._indices.append(int(self._glass_box.indices([variable])[0]))
        except KeyError:  # it is in no equation, so unless it is fixed its value is an old one
            self._indices.append(self._size + len(self._constants))
            self._constants.append(float(variable.value) if variable.fixed else np.nan)
            if variable in self._glass_box.wiring.imported_states:
                unit, column = self._glass_box.wiring.imported_states[variable]
                self._states.append((index, unit, column))
        return Quantity(entry.name, entry.unit, index)

    def at(
        self, glass_box: GlassBoxNLP, x: Array, signals: Mapping[Unit, Array]
    ) -> tuple[float, ...]:
        """Return the values of all registered variables at x."""
        values = np.concatenate([x, glass_box.program.parameters, self._constants])[self._indices]
        for index, unit, column in self._states:
            if unit in signals:
                values[index] = signals[unit][column]
        return tuple(values.tolist())


def stream_values_at(
    glass_box: GlassBoxNLP, x: Array, signals: Mapping[Unit, Array]
) -> StreamValues:
    """Return the stream values at x. `signals` are those of the units that were solved there."""
    lookup = glass_box.cached(_ValueLookup, None, lambda: _ValueLookup(glass_box))
    topology = glass_box.cached(_topology, None, lambda: _topology(glass_box, lookup))
    return StreamValues(
        topology,
        lookup.at(glass_box, x, signals),
        _slacks(glass_box, x, signals) if signals else {},
    )


def _slacks(glass_box: GlassBoxNLP, x: Array, signals: Mapping[Unit, Array]) -> dict[str, float]:
    (lower, upper), values = glass_box.program.g_range, glass_box.row_values(x)
    left = np.minimum(upper - values, values - lower).tolist()
    slacks = {
        str(glass_box.rows[k].identifier): left[k] for k in np.flatnonzero(lower < upper).tolist()
    }
    for unit, own in signals.items():
        for name, signal in unit.layout.constraints.items():
            if unit.is_enforced(name) and not is_idle(glass_box.wiring, unit.name):
                slacks[str(ConstraintId.of_unit(unit.name, name))] = -float(own[signal.column])
    return slacks


def always_active_limits(wiring: Wiring) -> list[str]:
    """Return the labels of the limits that surrogates keep active, except in choices' options."""
    options = {option for choice in wiring.choices.values() for option in choice}
    return [
        str(ConstraintId.of_unit(unit.name, limit))
        for unit in wiring.units
        if unit.surrogate and unit.surrogate.controlled and unit.name not in options
        for limit in unit.surrogate.controlled.held
    ]


def _topology(glass_box: GlassBoxNLP, lookup: _ValueLookup) -> Topology:
    wiring = glass_box.wiring
    units, links = _streams_from_arcs(wiring) if wiring.is_imported else ({}, [])
    if not units:
        units, links = _streams_from_connections(wiring)
    streams = [
        Stream(link.source, link.target, tuple(map(lookup.add, link.stream_variables)), link.name)
        for link in links
    ]
    given = [
        _StreamVariable(key, wiring.units_of_measure.get(key, ""), v)
        for key, v in wiring.given.items()
    ]
    return Topology(
        name=wiring.name,
        is_maximized=glass_box.program.sense < 0,
        objective_unit=wiring.objective_unit,
        units=units,
        streams=tuple(streams),
        given=tuple(map(lookup.add, given)),
        always_active=tuple(always_active_limits(wiring)),
        is_exact=not wiring.units,
        constraint_setpoints=tuple(
            f"{unit.name}.{key}" for unit in wiring.units for key in unit.constraint_setpoints
        ),
        setpoints=tuple(
            (f"{unit.name}.{key}", measured and f"{unit.name}.{measured}")
            for unit in wiring.units
            for key, measured in unit.setpoints.items()
        ),
        binaries=tuple(f"{name}.{key}" for name, ys in wiring.choices.items() for key in ys),
    )


def _kinds(wiring: Wiring) -> dict[str, Kind]:
    kinds: dict[str, Kind] = dict.fromkeys(wiring.blocks, "equations")
    for unit in wiring.units:
        kinds[unit.name] = "rigorous" if unit.surrogate is None else "surrogate"
    for name in wiring.choices:
        kinds[name] = "choice"
    return kinds


# A flowsheet that was connected by name


def _streams_from_connections(wiring: Wiring) -> tuple[dict[str, Kind], list[_Link]]:
    """Return the units and their links. The options of a choice count as that one unit."""
    choice_of = {option: name for name, options in wiring.choices.items() for option in options}
    units = {name: kind for name, kind in _kinds(wiring).items() if name not in choice_of}
    origins = _origins(wiring, choice_of)
    flows: dict[tuple[str, str], ComponentMap] = defaultdict(ComponentMap)
    for unit, variable in _entering_variables(wiring):
        target = choice_of.get(unit, unit)
        if variable not in origins:
            name = wiring.path_of(variable)
            origins[variable] = _OTHER_EQUATIONS, _StreamVariable(name, unit_of(variable), variable)
        source, entry = origins[variable]
        if source != target or (unit not in choice_of and unit not in wiring.choices):
            flows[source, target][variable] = entry

    used = ComponentSet(
        variable for stream_variables in flows.values() for variable in stream_variables
    )
    real_inputs, leaves_to = (
        set(wiring.real_inputs),
        _OTHER_EQUATIONS if wiring.is_imported else OUTSIDE,
    )
    for unit in units:
        for key, variable in wiring.blocks[unit].outputs.items():
            if variable not in used and f"{unit}.{key}" not in real_inputs:
                flows[unit, leaves_to][variable] = origins[variable][1]
    if any(_OTHER_EQUATIONS in ends for ends in flows):
        units[_OTHER_EQUATIONS] = "equations"
    return units, [
        _Link(*ends, list(stream_variables.values())) for ends, stream_variables in flows.items()
    ]


def _origins(wiring: Wiring, choice_of: dict[str, str]) -> ComponentMap:
    """Return the source of each named variable, and its name there."""
    # What has no unit of measure, as a function's output has not, takes that of an inlet it feeds.
    measures = wiring.units_of_measure
    fed = ComponentMap((v, measures[key]) for key, v in wiring.sources.items() if measures.get(key))

    def describe(name: str, port: str, variable: Pyomo) -> _StreamVariable:
        return _StreamVariable(name, measures.get(port) or fed.get(variable, ""), variable)

    origins = ComponentMap()
    for key, variable in wiring.ports.items():
        origins[variable] = OUTSIDE, describe(key, key, variable)
    for unit, block in wiring.blocks.items():
        for key, variable in (*block.inputs.items(), *block.outputs.items()):
            port = f"{unit}.{key}"
            is_open = variable.parent_component() is block.inputs and port not in wiring.sources
            source = OUTSIDE if is_open else choice_of.get(unit, unit)
            name = port if unit in choice_of else key
            origins[variable] = source, describe(name, port, variable)
    for name, binaries in wiring.choices.items():
        for option, variable in binaries.items():
            origins[variable] = name, _StreamVariable(option, "", variable)
    return origins


def _entering_variables(wiring: Wiring) -> Iterator[tuple[str, Pyomo]]:
    """Yield each unit with each variable that feeds it. An unconnected inlet feeds itself."""
    setpoints = {f"{unit.name}.{key}" for unit in wiring.units for key in unit.setpoints}
    for unit, block in wiring.blocks.items():
        fed = {key: v for key, v in block.outputs.items() if f"{unit}.{key}" in wiring.sources}
        for key, inlet in (fed | dict(block.inputs.items())).items():
            source = wiring.sources.get(f"{unit}.{key}")
            if source is not None:
                yield from ((unit, v) for v in identify_variables(source, include_fixed=True))
            elif f"{unit}.{key}" not in setpoints:
                yield unit, inlet


# An imported Pyomo model


def _streams_from_arcs(wiring: Wiring) -> tuple[dict[str, Kind], list[_Link]]:
    """Return the blocks with Ports and their links. A Port with no Arc is a feed or a product."""
    plant = wiring.model.plant
    blocks = ComponentSet(
        _enclosing_unit(port, plant) for port in plant.component_data_objects(Port, active=None)
    )
    blocks.discard(None)
    short = [block.local_name for block in blocks]
    names = ComponentMap(
        (block, name if short.count(name) == 1 else wiring.path_of(block))
        for block, name in zip(blocks, short)
    )
    units: dict[str, Kind] = dict.fromkeys(names.values(), "equations")
    kinds = _kinds(wiring)
    for unit, variable in {unit: v for v, (unit, _) in wiring.imported_states.items()}.items():
        if (block := _enclosing_unit(variable, plant)) in names:
            units[names[block]] = kinds[unit.name]

    links, joined = [], ComponentSet()
    for arc in plant.component_data_objects(Arc, active=None):
        if not (arc.active or arc.expanded_block is not None):
            continue
        source, target = (names.get(_enclosing_unit(port, plant), OUTSIDE) for port in arc.ports)
        if source != target:
            joined.update(arc.ports)
            links.append(_Link(source, target, _port_variables(*arc.ports), arc.local_name))
    for block, name in names.items():
        for port in block.component_data_objects(Port, active=None, descend_into=False):
            if port not in joined:
                source, target = (OUTSIDE, name) if _is_feed(port) else (name, OUTSIDE)
                links.append(_Link(source, target, _port_variables(port), port.local_name))
    return units, links


def _enclosing_unit(component: Pyomo, plant: Pyomo) -> Pyomo | None:
    """Return the outermost block with Ports, so that a column is one unit and not its trays."""
    unit, block = None, component.parent_block()
    while block is not None and block is not plant:
        has_ports = any(True for _ in block.component_objects(Port, descend_into=False))
        is_flowsheet = hasattr(type(block), "is_flowsheet") and block.is_flowsheet()
        if has_ports and not is_flowsheet:
            unit = block
        block = block.parent_block()
    return unit


def _port_variables(*ports: Pyomo) -> list[_StreamVariable]:
    """Return the ports' variables, each from the first port in which it is a variable."""
    variables: dict[str, _StreamVariable] = {}
    for port in ports:
        for key, element in named_scalars("", port).items():
            if is_variable(variable := unwrap_expression(element)):
                name = key.removeprefix(".")
                variables.setdefault(name, _StreamVariable(name, unit_of(variable), variable))
    return list(variables.values())


def _is_feed(port: Pyomo) -> bool:
    """Guess a Port's direction from its name, or else from how many of its variables are fixed."""
    name = port.local_name.lower()
    if "out" in name:
        return False
    fixed = [entry.variable.fixed for entry in _port_variables(port)]
    return "inlet" in name or "feed" in name or 2 * sum(fixed) > len(fixed)
