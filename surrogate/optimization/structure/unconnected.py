"""Inlets that stayed unconnected, and the sources that were probably meant for them."""

import difflib
import re
from collections.abc import Callable
from functools import cache, lru_cache

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr import identify_variables

from surrogate.algebraic.formulation.block import Pyomo
from surrogate.model.declarations import vector_name
from surrogate.optimization.structure.identifiers import PortId
from surrogate.optimization.structure.wiring import Wiring

_SIMILAR = 0.75  # difflib's ratio for one slip in a name of four letters
_SHORTEST_ABBREVIATION = 4


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _are_spellings(first: str, second: str) -> bool:
    """Whether two names differ only in case and punctuation."""
    return _plain(first) == _plain(second)


@lru_cache(maxsize=4096)
def are_similar(first: str, second: str) -> bool:
    """Whether one name could be a slip for the other. T1 is never a slip for T2."""
    short, long = sorted((_plain(first), _plain(second)), key=len)
    if re.findall(r"\d+", short) != re.findall(r"\d+", long):
        return False
    if len(short) >= _SHORTEST_ABBREVIATION and long.startswith(short):
        return True
    return difflib.SequenceMatcher(None, short, long).ratio() >= _SIMILAR


def near_misses(wiring: Wiring) -> list[str]:
    """A warning for each unconnected inlet that a source seems to be meant for.

    An inlet that the user has given a value is unconnected on purpose. A source that feeds
    something else is no suspect, unless only its spelling differs.
    """
    loose = [key for key, x in wiring.unconnected.items() if x == wiring.guesses.get(key)]
    used = cache(lambda: _used_variables(wiring.model))
    pairs = {}
    for inlet in (wiring.port_id(wiring.inlets[key], key) for key in loose):
        if source := _namesake(wiring, inlet, used) or _look_alike(wiring, inlet, used):
            pairs[inlet] = source
    return [
        f"{str(inlet)!r} is not connected and keeps its own value, although {str(source)!r} is "
        f"named {'alike' if source.name == inlet.name else 'nearly alike'}. If that should feed "
        f"{inlet.unit!r}, call connect({str(source)!r}, {str(inlet)!r}). If not, rename one of "
        "them, or connect a disturbance."
        for inlet, source in _by_vector(wiring, pairs).items()
    ]


def _look_alike(wiring: Wiring, inlet: PortId, used: Callable[[], ComponentSet]) -> PortId | None:
    for source, variable in _sources_on_offer(wiring, inlet.unit).items():
        if are_similar(inlet.name, source.name):
            is_misspelt = source.name != inlet.name and _are_spellings(inlet.name, source.name)
            if (source.unit and is_misspelt) or variable not in used():
                return source
    return None


def _namesake(wiring: Wiring, inlet: PortId, used: Callable[[], ComponentSet]) -> PortId | None:
    members, port = [member for member in wiring.members if member.engine], inlet.name
    if not any(member.name == inlet.unit and port in member.layout.inlets for member in members):
        return None
    keys = (str(PortId(name, port)) for name in wiring.parts)
    shared = ComponentSet(wiring.sources[key] for key in keys if key in wiring.sources)
    for name, part in wiring.parts.items():
        if name == inlet.unit or port not in part.outputs or port in part.inputs:
            continue
        source, variable = PortId(name, port), part.outputs[port]
        if variable in shared if str(source) in wiring.real_inputs else variable not in used():
            return source
    return None


def _by_vector(wiring: Wiring, pairs: dict[PortId, PortId]) -> dict[PortId, PortId]:
    merged = {}
    for inlet, source in pairs.items():
        vector, unit = vector_name(inlet.name), inlet.unit
        elements = [name for name in wiring.parts[unit].inputs if vector_name(name) == vector]
        if vector != inlet.name and all(PortId(unit, name) in pairs for name in elements):
            merged[PortId(unit, vector)] = PortId(source.unit, vector_name(source.name))
        else:
            merged[inlet] = source
    return merged


def _sources_on_offer(wiring: Wiring, unit: str) -> dict[PortId, Pyomo]:
    feeders = dict.fromkeys(filter(None, wiring.upstream[unit]))
    outputs = {PortId(n, port): v for n in feeders for port, v in wiring.parts[n].outputs.items()}
    return outputs | {PortId("", name): v for name, v in wiring.model.variables.items()}


def _used_variables(model: Pyomo) -> ComponentSet:
    """Those in the flowsheet's own rows, which leaves out the equations inside its units."""
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective), descend_into=False)
    return ComponentSet(variable for row in rows for variable in identify_variables(row.expr))
