"""Layout of a block flow diagram, by a topological sort of strongly connected components.

The units stand in one column in the order of flow, which fits a phone as well as half a page. A
stream to the next unit goes straight down, and feeds and products are on the left. Any other stream
takes a lane on the right, so no line crosses a box. The streams that lead back up are the recycles.
"""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import networkx as nx

from surrogate.model.declarations import vector_name
from surrogate.optimization.results.topology import OUTSIDE, Stream, Topology
from surrogate.reporting.diagram_shapes import Arrow, Diagram, Label, Position, UnitBox
from surrogate.reporting.document import shorten

# In pixels
_LEFT, _STUB, _BOX_WIDTH, _MIN_HEIGHT = 165, 48, 140, 38
_GAP, _PITCH, _LANE, _MARGIN = 32, 19, 21, 4
# In characters
_NAME_LENGTH, _LABEL_LENGTH, _SHORT_LABEL_LENGTH = 17, 17, 12


def flow_order(topology: Topology) -> list[str]:
    """Return the units from upstream to downstream. A loop starts at the unit that is fed."""
    graph = nx.DiGraph()
    graph.add_nodes_from(topology.units)
    graph.add_edges_from((s.source, s.target) for s in topology.streams if _is_internal(s))
    declared = list(topology.units)
    components = nx.condensation(graph)
    component_units = {
        k: sorted(components.nodes[k]["members"], key=declared.index) for k in components
    }
    order: list[str] = []
    for k in nx.lexicographical_topological_sort(
        components, lambda k: declared.index(component_units[k][0])
    ):
        order += _order_in_loop(graph, component_units[k], topology)
    return order


def _order_in_loop(graph: nx.DiGraph, units: list[str], topology: Topology) -> list[str]:
    """Order a strongly connected component by the best of its depth-first searches."""
    edges = [(a, b) for a, b in graph.edges if a in units and b in units]
    entering = [stream for stream in topology.streams if stream.source not in units]
    fed = {stream.target for stream in entering if _is_material(stream, topology)}

    def ordering_cost(order: list[str]) -> tuple[int, ...]:
        """Prefer a fed first unit, then few recycles, many inflows, and short streams."""
        offsets = [order.index(b) - order.index(a) for a, b in edges]
        inflows = sum(len(stream.quantities) for stream in entering if stream.target == order[0])
        return order[0] not in fed, sum(s <= 0 for s in offsets), -inflows, sum(map(abs, offsets))

    # A depth-first search gives another order if it takes the branches the other way round.
    subgraphs = [nx.DiGraph(edges), nx.DiGraph(edges[::-1])] if edges else []
    orders = (
        list(nx.dfs_postorder_nodes(loop, first))[::-1] for first in units for loop in subgraphs
    )
    return min(orders, key=ordering_cost, default=units)


def _is_material(stream: Stream, topology: Topology) -> bool:
    """Return True if a stream probably carries material.

    Such a stream comes from a unit or a Port, or has a given value that no other feed carries.
    """
    feeds = (other for other in topology.streams if other.source == OUTSIDE)
    carried = Counter(q.name for feed in feeds for q in feed.quantities)
    own = {q.name for q in stream.quantities if carried[q.name] == 1}
    return bool(_is_internal(stream) or stream.name or own & {q.name for q in topology.given})


def number_streams(topology: Topology, order: Sequence[str]) -> dict[int, Stream]:
    """Number the streams from 1, unit by unit: feeds, products, then streams to other units."""

    def sort_key(stream: Stream) -> tuple[int, int]:
        if stream.source == OUTSIDE:
            return order.index(stream.target), -2
        target = -1 if stream.target == OUTSIDE else order.index(stream.target)
        return order.index(stream.source), target

    return dict(enumerate(sorted(topology.streams, key=sort_key), 1))


def is_recycle(stream: Stream, order: Sequence[str]) -> bool:
    """Return True if a stream leads back to its own unit or an earlier one in `order`."""
    return _is_internal(stream) and order.index(stream.target) <= order.index(stream.source)


def stream_names(stream: Stream) -> list[str]:
    """Return the stream's name, or else the names of its quantities, with each vector once."""
    if stream.name:
        return [stream.name]
    return list(dict.fromkeys(vector_name(quantity.name) for quantity in stream.quantities))


def stream_title(stream: Stream) -> str:
    """Return the stream's names as one text."""
    return ", ".join(stream_names(stream))


def stream_route(stream: Stream) -> str:
    """Return the stream's source and target, joined by an arrow."""
    return f"{stream.source or 'in'} \u2192 {stream.target or 'out'}"


def _is_internal(stream: Stream) -> bool:
    return OUTSIDE not in (stream.source, stream.target)


@dataclass(frozen=True)
class _Lane:
    """A vertical track to the right of the boxes, on which a stream joins two rows.

    The lane with `number` 1 is next to the boxes.
    """

    stream: int
    top: int
    bottom: int
    number: int


def diagram(topology: Topology, order: Sequence[str], chosen: Mapping[str, str]) -> Diagram:
    """Lay out the flowsheet's boxes and arrows. `chosen` maps each choice to its option."""
    streams = number_streams(topology, order)
    rows = {unit: k for k, unit in enumerate(order)}
    stubs = {number: s for number, s in streams.items() if not _is_internal(s)}
    straight = _straight_streams({n: s for n, s in streams.items() if n not in stubs}, rows)
    lanes = _assign_lanes({n: s for n, s in streams.items() if n not in stubs | straight}, rows)

    on_left = Counter(rows[stream.source or stream.target] for stream in stubs.values())
    on_right = Counter(row for lane in lanes for row in (lane.top, lane.bottom))
    boxes, y = [], _MARGIN
    for row, unit in enumerate(order):
        height = max(_MIN_HEIGHT, _PITCH * max(on_left[row], on_right[row]))
        kind = topology.units[unit]
        note = shorten(f"chosen: {chosen[unit]}", _NAME_LENGTH) if unit in chosen else kind
        label = shorten(unit, _NAME_LENGTH)
        boxes.append(UnitBox(_LEFT, y, _BOX_WIDTH, height, unit, label, note, kind))
        y += height + _GAP

    arrows = [_straight_arrow(number, s, boxes[rows[s.source]]) for number, s in straight.items()]
    for box in boxes:
        own = {n: s for n, s in stubs.items() if box.name in (s.source, s.target)}
        arrows += map(_stub_arrow, own, own.values(), _attachment_heights(box, len(own)))
    ends = _lane_ends(lanes, boxes)
    for lane in lanes:
        stream = streams[lane.stream]
        arrows.append(_lane_arrow(lane, stream, ends[lane], is_recycle=is_recycle(stream, order)))

    width = _LEFT + _BOX_WIDTH + _LANE * (1 + max((lane.number for lane in lanes), default=0))
    caption = "The numbers are those of the stream table."
    if any(is_recycle(stream, order) for stream in streams.values()):
        caption = f"Recycles are dashed. {caption}"
    return Diagram(width + _LANE, y - _GAP + _MARGIN, boxes, arrows, caption)


def _straight_streams(streams: Mapping[int, Stream], rows: Mapping[str, int]) -> dict[int, Stream]:
    """Select the streams that go straight down: at most one between two adjacent units."""
    below: dict[str, int] = {}
    for number, stream in streams.items():
        if rows[stream.target] == rows[stream.source] + 1:
            below.setdefault(stream.source, number)
    return {number: streams[number] for number in below.values()}


def _assign_lanes(streams: Mapping[int, Stream], rows: Mapping[str, int]) -> list[_Lane]:
    """Assign lanes by greedy interval colouring, with short streams inside long ones."""
    spans = {n: sorted((rows[s.source], rows[s.target])) for n, s in streams.items()}
    lanes: list[_Lane] = []
    for stream in sorted(spans, key=lambda number: spans[number][1] - spans[number][0]):
        top, bottom = spans[stream]
        taken = {lane.number for lane in lanes if lane.top <= bottom and top <= lane.bottom}
        free = next(number for number in itertools.count(1) if number not in taken)
        lanes.append(_Lane(stream, top, bottom, free))
    return lanes


def _lane_ends(lanes: Sequence[_Lane], boxes: Sequence[UnitBox]) -> dict[_Lane, list[float]]:
    """Return the heights of each lane's upper and lower end, arranged so that few lines cross."""
    ends: dict[_Lane, list[float]] = {lane: [] for lane in lanes}
    inside_out = sorted(lanes, key=lambda lane: lane.number)
    for row, box in enumerate(boxes):
        from_above = [lane for lane in inside_out if lane.bottom == row]
        from_below = [lane for lane in reversed(inside_out) if lane.top == row]
        meeting = from_above + from_below
        for lane, y in zip(meeting, _attachment_heights(box, len(meeting))):
            ends[lane].append(y)
    return ends


def _attachment_heights(box: UnitBox, count: int) -> list[float]:
    return [round(box.y + box.height * (k + 0.5) / count, 1) for k in range(count)]


def _straight_arrow(number: int, stream: Stream, source: UnitBox) -> Arrow:
    x, top = _LEFT + _BOX_WIDTH / 2, source.y + source.height
    badge = x, top + 0.4 * _GAP
    label = Label(_short_title(stream, _SHORT_LABEL_LENGTH), x + 12, badge[1], "start")
    return Arrow(number, _describe(stream), [(x, top), (x, top + _GAP)], badge, "onward", label)


def _stub_arrow(number: int, stream: Stream, y: float) -> Arrow:
    outer = _LEFT - _STUB
    points: list[Position] = [(outer, y), (_LEFT, y)]
    if stream.target == OUTSIDE:
        points.reverse()
    label = Label(_short_title(stream, _LABEL_LENGTH), outer - 4, y, "end")
    return Arrow(number, _describe(stream), points, (outer + _STUB / 2, y), "onward", label)


def _lane_arrow(lane: _Lane, stream: Stream, ends: Sequence[float], *, is_recycle: bool) -> Arrow:
    edge, (top, bottom) = _LEFT + _BOX_WIDTH, ends
    x = edge + _LANE * (lane.number + 0.2)
    points: list[Position] = [(edge, top), (x, top), (x, bottom), (edge, bottom)]
    if is_recycle:
        points.reverse()
    kind = "recycle" if is_recycle else "onward"
    return Arrow(lane.stream, _describe(stream), points, (x, (top + bottom) / 2), kind)


def _short_title(stream: Stream, length: int) -> str:
    """Shorten a stream's title. If several names do not fit, keep only the first."""
    names, title = stream_names(stream), stream_title(stream)
    if len(names) > 1 and len(title) > length:
        return f"{shorten(names[0], length - 3)}, \u2026"
    return shorten(title, length)


def _describe(stream: Stream) -> str:
    return f"{stream_route(stream)}: {stream_title(stream)}"
