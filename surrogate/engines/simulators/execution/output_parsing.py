"""Finding a program's answer among the other things that it prints."""

import json
import re
from typing import Any

# Logs have braces too. An object starts with a quoted name, or is empty and has a line to itself.
_OPENING = re.compile(r'\{(?=\s*")|^[ \t]*\{(?=\s*\}[ \t\r]*$)', re.MULTILINE)
_STRING_OR_BRACE = re.compile(r'"(?:[^"\\\n]|\\.)*"|[{}]')


def last_object(output: str) -> dict[str, Any]:
    """The last JSON object that is not inside another. Raises ValueError if there is none.

    A last one that is malformed or cut short is an error too. The one before it is no substitute,
    since it may be an iterate that had not converged.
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
    """Where its braces close, or else where a brace at the start of a line begins another."""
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
