"""Keyword options, each defined once as a field of a pydantic model.

The field checks the value, its description is the help, and `takes_options` shows it to type
checkers, editors and `help` as a keyword of the function that takes it.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from surrogate.errors import InputError, listing, unknown

Count = Annotated[int, Field(ge=1, strict=True)]
Natural = Annotated[int, Field(ge=0, strict=True)]
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(gt=0, strict=True)]
NonNegative = Annotated[float, Field(ge=0, strict=True)]


class Checked(BaseModel):
    """Settings in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return given

    def changed(self, *keys: str) -> list[str]:
        """Which of `keys` differ from their defaults."""
        fields = type(self).model_fields
        return [key for key in keys if getattr(self, key) != fields[key].default]

    def refuse(self, reason: str, *keys: str) -> None:
        """An option that would have no effect is a mistake, not something to pass over."""
        if given := self.changed(*keys):
            raise ValueError(f"{listing(given)} cannot be used {reason}. Remove one or the other.")


C = TypeVar("C", bound=Checked)


def parse(schema: type[C], given: Mapping[str, Any], source: str = "") -> C:
    """Check settings, turning pydantic's list of complaints into the one that matters most."""
    try:
        return schema.model_validate(_plain(given))
    except ValidationError as error:
        problems = error.errors()
    # Of a union's alternatives, the one that got furthest says best what the user meant.
    problems = [p for p in problems if p["loc"][:1] == problems[0]["loc"][:1]]
    problem = max(problems, key=lambda p: (p["type"] == "value_error", len(p["loc"])))
    path: list[str] = []
    value = _plain(given)
    for step in problem["loc"]:
        keys = range(len(value)) if isinstance(value, list) else value
        if isinstance(value, list | dict) and step in keys:
            path.append(str(step))
            value = cast(Any, value)[step]
    if problem["type"] == "value_error":
        message = problem["msg"].removeprefix("Value error, ")
    elif problem["type"] == "missing" and isinstance(problem["loc"][-1], str):
        message = f"The key {problem['loc'][-1]!r} is missing."
    else:
        message = f"{problem['msg']}, not {problem['input']!r:.60}."
    raise InputError(": ".join(filter(None, [source, ".".join(path), message])))


def _plain(value: Any) -> Any:
    """NumPy values, tuples and other mappings as the built-in types that the schema names."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


Keywords = ParamSpec("Keywords")
Result = TypeVar("Result")

# The heading of a NumPy-style section that must come after the options.
_LATER_SECTION = re.compile(
    r"^(Returns|Yields|Raises|Warns|See Also|Notes|References|Examples)\n-+$", re.MULTILINE
)


def takes_options(
    schema: Callable[Keywords, Checked],
) -> Callable[[Callable[..., Result]], Callable[Concatenate[Any, Keywords], Result]]:
    """For a function of one positional argument, whose **keywords are the fields of `schema`."""
    return lambda function: _advertise(function, schema)


def method_takes_options(
    schema: Callable[Keywords, Checked],
) -> Callable[[Callable[..., Result]], Callable[Concatenate[Any, Any, Keywords], Result]]:
    """The same for a method."""
    return lambda function: _advertise(function, schema)


def _advertise(function: Any, schema: Any) -> Any:
    """Add the schema's fields to the function's signature, and to its docstring as a section."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    fields = {k: v for k, v in schema.model_fields.items() if k not in signature.parameters}
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for name, field in fields.items()
    ]
    function.__signature__ = signature.replace(parameters=[*own, *keywords])
    lines = ["Other Parameters", "----------------"]
    for name, field in fields.items():
        lines += [name, textwrap.indent(textwrap.fill(str(field.description), 92), "    ")]
    doc = inspect.getdoc(function) or ""
    split = later.start() if (later := _LATER_SECTION.search(doc)) else len(doc)
    function.__doc__ = "\n\n".join([doc[:split].rstrip(), "\n".join(lines), doc[split:]]).strip()
    return function
