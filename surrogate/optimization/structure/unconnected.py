"""Inlets that stayed unconnected, and the sources that were probably meant for them."""

import difflib
import re
from collections.abc import Callable
from dataclasses import astuple
from functools import cache, lru_cache

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr import identify_variables

from surrogate.algebraic.formulation.block import Pyomo
from surrogate.model.declarations import vector_name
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
    for inlet in loose:
        if source := _namesake(wiring, inlet, used) or _look_alike(wiring, inlet, used):
            pairs[inlet] = source
    return [
        f"{inlet!r} is not connected and keeps its own value, although {source!r} is named "
        f"{'alike' if _port(source) == _port(inlet) else 'nearly alike'}. If that should feed "
        f"{inlet.rpartition('.')[0]!r}, call connect({source!r}, {inlet!r}). If not, rename one of "
        "them, or connect a disturbance."
        for inlet, source in _by_vector(wiring, pairs).items()
    ]


def _port(key: str) -> str:
    return key.rpartition(".")[2]


def _look_alike(wiring: Wiring, inlet: str, used: Callable[[], ComponentSet]) -> str | None:
    unit, port = astuple(wiring.port_id(wiring.inlets[inlet], inlet))
    for source, variable in _sources_on_offer(wiring, unit).items():
        name = _port(source)
        if are_similar(port, name):
            misspelt = name != port and "." in source and _are_spellings(port, name)
            if misspelt or variable not in used():
                return source
    return None


def _namesake(wiring: Wiring, inlet: str, used: Callable[[], ComponentSet]) -> str | None:
    """For what a model declares as an inlet, the unit that a whole connection was left out from.

    That makes a stream of this name which goes nowhere, as when a recycle is not closed. Or it has
    a real input of this name which other units share already, such as a loop's pressure.
    """
    members = [member for member in wiring.members if member.engine]
    unit, port = astuple(wiring.port_id(wiring.inlets[inlet], inlet))
    if not any(member.name == unit and port in member.layout.inlets for member in members):
        return None
    shared = ComponentSet(x for key, x in wiring.sources.items() if _port(key) == _port(inlet))
    for name, part in wiring.parts.items():
        if name == unit or port not in part.outputs or port in part.inputs:
            continue
        source, variable = f"{name}.{port}", part.outputs[port]
        if variable in shared if source in wiring.real_inputs else variable not in used():
            return source
    return None


def _by_vector(wiring: Wiring, pairs: dict[str, str]) -> dict[str, str]:
    """One pair for a whole vector, if none of its elements is connected."""
    found = {}
    for inlet, source in pairs.items():
        vector = vector_name(inlet)
        is_whole = all(key in pairs for key in wiring.inlets if vector_name(key) == vector)
        if is_whole and vector != inlet:
            found[vector] = vector_name(source)
        else:
            found[inlet] = source
    return found


def _sources_on_offer(wiring: Wiring, unit: str) -> dict[str, Pyomo]:
    """The outputs of the units that feed this one, and the flowsheet's own variables."""
    feeders = dict.fromkeys(filter(None, wiring.upstream[unit]))
    outputs = {f"{n}.{port}": v for n in feeders for port, v in wiring.parts[n].outputs.items()}
    return outputs | dict(wiring.model.variables.items())


def _used_variables(model: Pyomo) -> ComponentSet:
    """Those in the flowsheet's own rows, which leaves out the equations inside its units."""
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective), descend_into=False)
    return ComponentSet(variable for row in rows for variable in identify_variables(row.expr))
