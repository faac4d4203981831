"""Finding a flowsheet's streams: in its connections, or in the Arcs of an adopted Pyomo model."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr.visitor import identify_variables
from pyomo.network import Arc, Port

from surrogate._arrays import Array
from surrogate.algebraic.components.ports import is_variable, plain, scalars, unit_of
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.results.outline import OUTSIDE, Kind, Outline, Quantity, Scene, Stream
from surrogate.optimization.structure.choices import is_idle
from surrogate.optimization.structure.identifiers import ConstraintId
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring

_THE_REST = "other equations"  # of an adopted model that has no Arcs


@dataclass(frozen=True)
class _Carried:
    name: str
    unit: str
    variable: Pyomo


@dataclass(frozen=True)
class _Link:
    source: str
    target: str
    carried: list[_Carried]
    name: str = ""


class _Figures:
    """Where the values of a scene come from: the program, a constant, or a member's own state."""

    def __init__(self, frame: GlassBoxNLP) -> None:
        self._frame, self._size = frame, len(frame.variables) + len(frame.program.parameters)
        self._places: list[int] = []
        self._constants: list[float] = []
        self._inside: list[tuple[int, Unit, int]] = []

    def add(self, carried: _Carried) -> Quantity:
        variable, place = carried.variable, len(self._places)
        try:
            self._places.append(int(self._frame.places([variable])[0]))
        except KeyError:  # it is in no equation, so unless it is fixed its value is an old one
            self._places.append(self._size + len(self._constants))
            self._constants.append(float(variable.value) if variable.fixed else np.nan)
            if variable in self._frame.wiring.inside:
                member, column = self._frame.wiring.inside[variable]
                self._inside.append((place, member, column))
        return Quantity(carried.name, carried.unit, place)

    def at(self, frame: GlassBoxNLP, x: Array, signals: Mapping[Unit, Array]) -> tuple[float, ...]:
        figures = np.concatenate([x, frame.program.parameters, self._constants])[self._places]
        for place, member, column in self._inside:
            if member in signals:
                figures[place] = signals[member][column]
        return tuple(figures.tolist())


def scene_at(frame: GlassBoxNLP, x: Array, signals: Mapping[Unit, Array]) -> Scene:
    """`signals` are those of the members that were solved rigorously at x."""
    figures = frame.kept(_Figures, None, lambda: _Figures(frame))
    outline = frame.kept(_outline, None, lambda: _outline(frame, figures))
    return Scene(
        outline, figures.at(frame, x, signals), _room(frame, x, signals) if signals else {}
    )


def _room(frame: GlassBoxNLP, x: Array, signals: Mapping[Unit, Array]) -> dict[str, float]:
    (lower, upper), values = frame.program.g_range, frame.row_values(x)
    left = np.minimum(upper - values, values - lower).tolist()
    room = {str(frame.rows[k].identifier): left[k] for k in np.flatnonzero(lower < upper).tolist()}
    for member, own in signals.items():
        for name, signal in member.layout.constraints.items():
            if member.is_enforced(name) and not is_idle(frame.wiring, member.name):
                room[str(ConstraintId.of_unit(member.name, name))] = -float(own[signal.column])
    return room


def held_limits(wiring: Wiring) -> list[str]:
    """Those that the surrogates hold themselves, but for the units that may be idle."""
    options = {option for choice in wiring.choices.values() for option in choice}
    return [
        str(ConstraintId.of_unit(member.name, limit))
        for member in wiring.members
        if member.surrogate and member.surrogate.controlled and member.name not in options
        for limit in member.surrogate.controlled.held
    ]


def _outline(frame: GlassBoxNLP, figures: _Figures) -> Outline:
    wiring = frame.wiring
    units, links = _along_arcs(wiring) if wiring.is_adopted else ({}, [])
    if not units:
        units, links = _along_connections(wiring)
    streams = [
        Stream(link.source, link.target, tuple(map(figures.add, link.carried)), link.name)
        for link in links
    ]
    given = [_Carried(key, wiring.units.get(key, ""), v) for key, v in wiring.given.items()]
    return Outline(
        name=wiring.name,
        is_maximized=frame.program.sense < 0,
        objective_unit=wiring.objective_unit,
        units=units,
        streams=tuple(streams),
        given=tuple(map(figures.add, given)),
        held=tuple(held_limits(wiring)),
        is_exact=not wiring.members,
        stand_ins=tuple(
            f"{m.name}.{key}" for m in wiring.members for key in m.constraint_setpoints
        ),
        setpoints=tuple(
            (f"{m.name}.{key}", measured and f"{m.name}.{measured}")
            for m in wiring.members
            for key, measured in m.setpoints.items()
        ),
        binaries=tuple(f"{name}.{key}" for name, ys in wiring.choices.items() for key in ys),
    )


def _kinds(wiring: Wiring) -> dict[str, Kind]:
    kinds: dict[str, Kind] = dict.fromkeys(wiring.parts, "equations")
    for member in wiring.members:
        kinds[member.name] = "rigorous" if member.surrogate is None else "surrogate"
    for name in wiring.choices:
        kinds[name] = "choice"
    return kinds


# A flowsheet that was connected by name


def _along_connections(wiring: Wiring) -> tuple[dict[str, Kind], list[_Link]]:
    """The options of a choice are drawn as that one unit."""
    choice_of = {option: name for name, options in wiring.choices.items() for option in options}
    units = {name: kind for name, kind in _kinds(wiring).items() if name not in choice_of}
    origins = _origins(wiring, choice_of)
    flows: dict[tuple[str, str], ComponentMap] = defaultdict(ComponentMap)
    for unit, variable in _what_enters(wiring):
        target = choice_of.get(unit, unit)
        if variable not in origins:
            name = wiring.path_of(variable)
            origins[variable] = _THE_REST, _Carried(name, unit_of(variable), variable)
        source, carried = origins[variable]
        if source != target or (unit not in choice_of and unit not in wiring.choices):
            flows[source, target][variable] = carried

    used = ComponentSet(variable for carried in flows.values() for variable in carried)
    real_inputs, leaves_to = set(wiring.real_inputs), _THE_REST if wiring.is_adopted else OUTSIDE
    for unit in units:
        for key, variable in wiring.parts[unit].outputs.items():
            if variable not in used and f"{unit}.{key}" not in real_inputs:
                flows[unit, leaves_to][variable] = origins[variable][1]
    if any(_THE_REST in ends for ends in flows):
        units[_THE_REST] = "equations"
    return units, [_Link(*ends, list(carried.values())) for ends, carried in flows.items()]


def _origins(wiring: Wiring, choice_of: dict[str, str]) -> ComponentMap:
    """For each named variable, where it comes from and what it is called there."""
    # What has no unit of measure, as a function's output has not, takes that of an inlet it feeds.
    units = wiring.units
    fed = ComponentMap((v, units[key]) for key, v in wiring.sources.items() if units.get(key))

    def carried(name: str, port: str, variable: Pyomo) -> _Carried:
        return _Carried(name, units.get(port) or fed.get(variable, ""), variable)

    origins = ComponentMap()
    for key, variable in wiring.ports.items():
        origins[variable] = OUTSIDE, carried(key, key, variable)
    for unit, block in wiring.parts.items():
        for key, variable in (*block.inputs.items(), *block.outputs.items()):
            port = f"{unit}.{key}"
            is_open = variable.parent_component() is block.inputs and port not in wiring.sources
            source = OUTSIDE if is_open else choice_of.get(unit, unit)
            name = port if unit in choice_of else key
            origins[variable] = source, carried(name, port, variable)
    for name, binaries in wiring.choices.items():
        for option, variable in binaries.items():
            origins[variable] = name, _Carried(option, "", variable)
    return origins


def _what_enters(wiring: Wiring) -> Iterator[tuple[str, Pyomo]]:
    """Each unit with each variable that it is fed from. An open inlet stands for itself."""
    setpoints = {f"{member.name}.{key}" for member in wiring.members for key in member.setpoints}
    for unit, block in wiring.parts.items():
        fed = {key: v for key, v in block.outputs.items() if f"{unit}.{key}" in wiring.sources}
        for key, inlet in (fed | dict(block.inputs.items())).items():
            source = wiring.sources.get(f"{unit}.{key}")
            if source is not None:
                yield from ((unit, v) for v in identify_variables(source, include_fixed=True))
            elif f"{unit}.{key}" not in setpoints:
                yield unit, inlet


# An adopted Pyomo model


def _along_arcs(wiring: Wiring) -> tuple[dict[str, Kind], list[_Link]]:
    """Its units are the blocks with Ports. A Port with no Arc is a feed or a product."""
    plant = wiring.model.plant
    blocks = ComponentSet(
        _unit_around(port, plant) for port in plant.component_data_objects(Port, active=None)
    )
    blocks.discard(None)
    short = [block.local_name for block in blocks]
    names = ComponentMap(
        (block, name if short.count(name) == 1 else wiring.path_of(block))
        for block, name in zip(blocks, short)
    )
    units: dict[str, Kind] = dict.fromkeys(names.values(), "equations")
    kinds = _kinds(wiring)
    for member, variable in {member: v for v, (member, _) in wiring.inside.items()}.items():
        if (block := _unit_around(variable, plant)) in names:
            units[names[block]] = kinds[member.name]

    links, joined = [], ComponentSet()
    for arc in plant.component_data_objects(Arc, active=None):
        if not (arc.active or arc.expanded_block is not None):
            continue
        source, target = (names.get(_unit_around(port, plant), OUTSIDE) for port in arc.ports)
        if source != target:
            joined.update(arc.ports)
            links.append(_Link(source, target, _members(*arc.ports), arc.local_name))
    for block, unit in names.items():
        for port in block.component_data_objects(Port, active=None, descend_into=False):
            if port not in joined:
                source, target = (OUTSIDE, unit) if _is_feed(port) else (unit, OUTSIDE)
                links.append(_Link(source, target, _members(port), port.local_name))
    return units, links


def _unit_around(component: Pyomo, plant: Pyomo) -> Pyomo | None:
    """The outermost block that has Ports, so that a column is one unit and not its trays."""
    unit, block = None, component.parent_block()
    while block is not None and block is not plant:
        has_ports = any(True for _ in block.component_objects(Port, descend_into=False))
        is_flowsheet = hasattr(type(block), "is_flowsheet") and block.is_flowsheet()
        if has_ports and not is_flowsheet:
            unit = block
        block = block.parent_block()
    return unit


def _members(*ports: Pyomo) -> list[_Carried]:
    """Each from the first of the ports in which it is a variable."""
    found: dict[str, _Carried] = {}
    for port in ports:
        for key, member in scalars("", port).items():
            if is_variable(variable := plain(member)):
                name = key.removeprefix(".")
                found.setdefault(name, _Carried(name, unit_of(variable), variable))
    return list(found.values())


def _is_feed(port: Pyomo) -> bool:
    """A Port has no direction of its own, so this goes by its name, and then by what is fixed."""
    name = port.local_name.lower()
    if "out" in name:
        return False
    fixed = [carried.variable.fixed for carried in _members(port)]
    return "inlet" in name or "feed" in name or 2 * sum(fixed) > len(fixed)
