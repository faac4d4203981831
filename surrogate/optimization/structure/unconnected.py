"""Detection of forgotten connections, by the similarity of port names."""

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

_MIN_SIMILARITY = 0.75  # difflib's ratio for one typing error in a name of four letters
_SHORTEST_ABBREVIATION = 4


def _normalize(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _are_equal_normalized(first: str, second: str) -> bool:
    """Return True if two names differ only in case and punctuation."""
    return _normalize(first) == _normalize(second)


@lru_cache(maxsize=4096)
def are_similar(first: str, second: str) -> bool:
    """Return True if one name could be a misspelling of the other. T1 and T2 never are."""
    short, long = sorted((_normalize(first), _normalize(second)), key=len)
    if re.findall(r"\d+", short) != re.findall(r"\d+", long):
        return False
    if len(short) >= _SHORTEST_ABBREVIATION and long.startswith(short):
        return True
    return difflib.SequenceMatcher(None, short, long).ratio() >= _MIN_SIMILARITY


def describe_likely_connections(wiring: Wiring) -> list[str]:
    """Return a warning for each unconnected inlet for which a source seems to be meant.

    An inlet that the user has given a value is unconnected on purpose. A source that feeds
    something else is not suggested, unless only its case or punctuation differs.
    """
    unconnected = [key for key, x in wiring.unconnected.items() if x == wiring.guesses.get(key)]
    used = cache(lambda: _used_variables(wiring.model))
    pairs = {}
    for inlet in (wiring.port_id(wiring.inlets[key], key) for key in unconnected):
        if source := _same_name_source(wiring, inlet, used) or _similar_source(wiring, inlet, used):
            pairs[inlet] = source
    return [
        f"{str(inlet)!r} is not connected and keeps its own value, although {str(source)!r} is "
        f"named {'alike' if source.name == inlet.name else 'nearly alike'}. If that should feed "
        f"{inlet.unit!r}, call connect({str(source)!r}, {str(inlet)!r}). If not, rename one of "
        "them, or connect a disturbance."
        for inlet, source in _merge_vectors(wiring, pairs).items()
    ]


def _similar_source(
    wiring: Wiring, inlet: PortId, used: Callable[[], ComponentSet]
) -> PortId | None:
    for source, variable in _candidate_sources(wiring, inlet.unit).items():
        if are_similar(inlet.name, source.name):
            is_misspelt = source.name != inlet.name and _are_equal_normalized(
                inlet.name, source.name
            )
            if (source.unit and is_misspelt) or variable not in used():
                return source
    return None


def _same_name_source(
    wiring: Wiring, inlet: PortId, used: Callable[[], ComponentSet]
) -> PortId | None:
    """Return another unit's output of the same name, for what a model declares as an inlet.

    That output must go nowhere, as when a recycle is not closed. Or it must be a real input that
    other units share already, such as a loop's pressure.
    """
    units, port = [unit for unit in wiring.units if unit.engine], inlet.name
    if not any(unit.name == inlet.unit and port in unit.layout.inlets for unit in units):
        return None
    keys = (str(PortId(name, port)) for name in wiring.blocks)
    shared = ComponentSet(wiring.sources[key] for key in keys if key in wiring.sources)
    for name, block in wiring.blocks.items():
        if name == inlet.unit or port not in block.outputs or port in block.inputs:
            continue
        source, variable = PortId(name, port), block.outputs[port]
        if variable in shared if str(source) in wiring.real_inputs else variable not in used():
            return source
    return None


def _merge_vectors(wiring: Wiring, pairs: dict[PortId, PortId]) -> dict[PortId, PortId]:
    """Return the pairs with one entry for each vector of which no element is connected."""
    merged = {}
    for inlet, source in pairs.items():
        vector, unit = vector_name(inlet.name), inlet.unit
        elements = [name for name in wiring.blocks[unit].inputs if vector_name(name) == vector]
        if vector != inlet.name and all(PortId(unit, name) in pairs for name in elements):
            merged[PortId(unit, vector)] = PortId(source.unit, vector_name(source.name))
        else:
            merged[inlet] = source
    return merged


def _candidate_sources(wiring: Wiring, unit: str) -> dict[PortId, Pyomo]:
    """Return the outputs of the units that feed this one, and the flowsheet's own variables."""
    feeders = dict.fromkeys(filter(None, wiring.upstream[unit]))
    outputs = {PortId(n, port): v for n in feeders for port, v in wiring.blocks[n].outputs.items()}
    return outputs | {PortId("", name): v for name, v in wiring.model.variables.items()}


def _used_variables(model: Pyomo) -> ComponentSet:
    """Return the variables in the flowsheet's own rows, leaving out the units' equations."""
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective), descend_into=False)
    return ComponentSet(variable for row in rows for variable in identify_variables(row.expr))
