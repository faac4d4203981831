"""The exceptions and the one warning category that the library raises on purpose."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SurrogateError(Exception):
    """The base class of every error that the library raises on purpose.

    The message names the cause and the fix. Catch this class to handle both `InputError` and
    `SolveError`.
    """


class InputError(SurrogateError, ValueError):
    """An error in a model, an option or a file.

    It is also a ValueError. Commands exit with status 2.
    """


class SolveError(SurrogateError, RuntimeError):
    """The failure of a computation on valid input.

    It is also a RuntimeError. Commands exit with status 1.
    """


class SurrogateWarning(UserWarning):
    """A caveat about a result that was nevertheless returned.

    To make every caveat an error, call ``warnings.simplefilter("error", SurrogateWarning)``.
    """


DEGENERATE = (
    "The model is degenerate there, as when a flow is zero and leaves its composition open, or two "
    "equations or limits say the same. Bound that variable away from zero, or remove one of them."
)


@contextmanager
def explained_algebra() -> Iterator[None]:
    """Turn NumPy's LinAlgError, which names no cause, into a SolveError that does.

    It decorates public functions, as a last resort.
    """
    from numpy.linalg import LinAlgError

    try:
        yield
    except LinAlgError as error:
        raise SolveError(f"A matrix could not be used ({error}). {DEGENERATE}") from None


def warn(message: str) -> None:
    """Issue a SurrogateWarning, attributed to the first caller outside the library."""
    frame, level = sys._getframe(), 1
    ours = ("surrogate.", "contextlib")  # the second is the frame of a decorator
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SurrogateWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Return quoted names for a message, cut short after `most` of them."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that does not exist, with the likeliest correction."""
    by_case = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
    hint = f" Did you mean {by_case[close[0]]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Known: {listing(by_case.values())}.")
