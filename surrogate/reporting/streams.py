"""The stream table: a matrix of the streams with common quantities, and a list of the others."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from surrogate.optimization.results.topology import Quantity, Stream, StreamValues
from surrogate.reporting.diagrams import (
    is_recycle,
    number_streams,
    stream_names,
    stream_route,
    stream_title,
)
from surrogate.reporting.document import PagePart, TablePart, format_label, format_quantity

_STREAMS_PER_TABLE = 6  # as many as fit a printed page
_DIGITS = 5
_ELEMENT = re.compile(r"(.*)(\[\d+\])")


def stream_tables(stream_values: StreamValues, order: Sequence[str]) -> list[PagePart]:
    """Return the stream tables, with the streams numbered as in the diagram."""
    streams = number_streams(stream_values.topology, order)
    family = _largest_family(streams)
    parts: list[PagePart] = []
    for first in range(0, len(family), _STREAMS_PER_TABLE):
        columns = {number: streams[number] for number in family[first : first + _STREAMS_PER_TABLE]}
        parts.append(_matrix(stream_values, columns))
    rows = [
        (number, stream_route(stream), _contents(stream_values, stream))
        for number, stream in streams.items()
        if number not in family
    ]
    if rows:
        parts.append(TablePart(("", "From \u2192 to", "Carries"), rows))
    return parts


def stream_data(stream_values: StreamValues, order: Sequence[str]) -> list[dict[str, Any]]:
    """Return the streams as report.json stores them."""
    return [
        {
            "number": number,
            "name": stream_title(stream),
            "from": stream.source or None,
            "to": stream.target or None,
            "recycle": is_recycle(stream, order),
            "values": {q.name: stream_values.value(q) for q in stream.quantities},
            "units": {q.name: q.unit for q in stream.quantities if q.unit},
        }
        for number, stream in number_streams(stream_values.topology, order).items()
    ]


def _quantities_by_row(stream: Stream) -> dict[str, Quantity]:
    """Key a stream's quantities by row label: by index alone if the stream is one vector."""
    elements = [m for q in stream.quantities if (m := _ELEMENT.fullmatch(q.name))]
    if len(elements) == len(stream.quantities) and len({m[1] for m in elements}) == 1:
        return {format_label(m[2], q.unit): q for m, q in zip(elements, stream.quantities)}
    return {format_label(q.name, q.unit): q for q in stream.quantities}


def _largest_family(streams: Mapping[int, Stream]) -> list[int]:
    """Return the largest set of streams whose rows are all among the rows of one of them."""
    rows = {number: set(_quantities_by_row(stream)) for number, stream in streams.items()}
    families = [
        [number for number, own in rows.items() if len(own) > 1 and own <= widest]
        for widest in rows.values()
    ]
    family = max(families, key=len, default=[])
    return family if len(family) > 1 else []


def _matrix(stream_values: StreamValues, streams: Mapping[int, Stream]) -> TablePart:
    columns = [_quantities_by_row(stream) for stream in streams.values()]
    header = [f"{number} {_single_name(s)}\n{stream_route(s)}" for number, s in streams.items()]
    names = dict.fromkeys(name for own in sorted(columns, key=len, reverse=True) for name in own)
    rows = [
        [name, *(stream_values.value(own[name]) if name in own else None for own in columns)]
        for name in names
    ]
    return TablePart(["", *header], rows, _DIGITS)


def _single_name(stream: Stream) -> str:
    names = stream_names(stream)
    return names[0] if len(names) == 1 else ""


def _contents(stream_values: StreamValues, stream: Stream) -> str:
    figures = (
        f"{q.name} = {format_quantity(stream_values.value(q), q.unit, _DIGITS)}"
        for q in stream.quantities
    )
    return "; ".join(figures) or "a constant"
