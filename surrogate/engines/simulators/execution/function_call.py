"""Calling a user's function, and translating its exceptions into a cause and a fix.

A worker process runs this file as a script. The worker loads the function once, and then runs it on
request. The file imports nothing of the library, so that the worker starts quickly.
"""

import faulthandler
import os
import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable, Mapping
from typing import Any

Function = Callable[[dict[str, float]], Mapping[str, Any]]
CallFailure = tuple[str, str, str]  # what happened, the traceback, and advice if there is any

_CONVENTION = "It must take one dict of numbers by name, and return a dict such as {'cost': 1.5}."


def call_function(function: Function, values: dict[str, float]) -> dict[str, Any] | CallFailure:
    """Return the function's results at `values`, or a description of its failure."""
    names = list(values)  # the function may change its argument
    try:
        answer = function(values)
    except (Exception, SystemExit) as error:
        return _describe_exception(error, names)
    try:
        return dict(answer)
    except (TypeError, ValueError):
        return f"the simulator returned {answer!r:.40}", "", _CONVENTION


def _describe_exception(error: BaseException, names: list[str]) -> CallFailure:
    # Some libraries' messages are banners of many lines.
    words = " ".join(word for word in str(error).split() if len(word) < 4 or word.strip("*=-#"))
    reason = f"the simulator raised {type(error).__name__}: {words}"
    trace, advice = traceback.format_exc(), ""
    is_at_the_call = error.__traceback__ is not None and error.__traceback__.tb_next is None
    if isinstance(error, subprocess.CalledProcessError):
        printed = error.stderr or error.output or ""
        text = printed.decode(errors="replace") if isinstance(printed, bytes) else printed
        if text.strip():
            reason = f"{reason.rstrip('.')} ({text.strip().splitlines()[-1]:.200})"
            trace += text
    elif isinstance(error, KeyError):
        advice = f"It is given {', '.join(map(repr, names))}: check the names that it reads."
    elif isinstance(error, TypeError) and is_at_the_call:
        advice = f"{_CONVENTION} For named arguments, pass lambda v: function(**v)."
    elif isinstance(error, AttributeError) and error.name in names:
        advice = f"It is given a dict, so write v[{error.name!r}]."
    return reason, trace, advice


def _serve() -> None:
    # Private copies of stdin and stdout, which neither the function's prints nor the programs that
    # it starts can disturb.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()

    def reply(content: bytes) -> None:
        replies.write(content)
        replies.flush()

    sys.path[:] = pickle.load(requests)
    function = pickle.load(requests)
    reply(pickle.dumps(None))
    while requests.peek(1):
        outcome = call_function(function, pickle.load(requests))
        if isinstance(outcome, dict):
            outcome = {name: _picklable(value) for name, value in outcome.items()}
        reply(pickle.dumps(outcome))


def _picklable(value: Any) -> Any:
    """Return the value, or its repr if it cannot be pickled, as a solver object may not be."""
    try:
        pickle.dumps(value)
    except Exception:  # the user's own pickling methods may raise anything
        return repr(value)
    return value


if __name__ == "__main__":
    _serve()
