"""Extraction of the last JSON object from the text that a program prints."""

import json
import re
from typing import Any

# Logs have braces too. An object starts with a quoted name, or is empty and has a line to itself.
_OPENING = re.compile(r'\{(?=\s*")|^[ \t]*\{(?=\s*\}[ \t\r]*$)', re.MULTILINE)
_STRING_OR_BRACE = re.compile(r'"(?:[^"\\\n]|\\.)*"|[{}]')


def last_json_object(output: str) -> dict[str, Any]:
    """Return the last top-level JSON object, or raise a ValueError if there is none.

    A malformed or truncated last object is an error too. The object before it is no substitute,
    since that may be an iterate that had not converged.
    """
    decoder, position = json.JSONDecoder(), 0
    answer, fault = None, f"no JSON object, but {output[-80:]!r}"
    while opening := _OPENING.search(output, position):
        start = opening.end() - 1
        try:
            answer, position = decoder.raw_decode(output, start)
        except json.JSONDecodeError as error:
            near = output[max(start, error.pos - 40) : error.pos + 20]
            answer, fault = None, f"a last object that is not valid JSON, near {near!r}"
            position = _end_of_malformed(output, start)
    if answer is None:
        raise ValueError(fault)
    return answer


def _end_of_malformed(output: str, start: int) -> int:
    """Return the index at which the object's braces close, or a line opens another object."""
    depth = 0
    for token in _STRING_OR_BRACE.finditer(output, start):
        if token[0] == "{":
            if depth and output[token.start() - 1] == "\n":
                return token.start()
            depth += 1
        elif token[0] == "}":
            depth -= 1
            if not depth:
                return token.end()
    return len(output)
