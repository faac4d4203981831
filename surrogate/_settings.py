"""Keyword options, each defined once as a field of a pydantic model.

The field validates the value, and its description is the help. `takes_options` shows the field to
type checkers, editors and `help` as a keyword of the function that takes it.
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


class OptionSet(BaseModel):
    """A frozen set of options in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return given

    def changed_keys(self, *keys: str) -> list[str]:
        """Return those of the `keys` whose values differ from their defaults."""
        fields = type(self).model_fields
        return [key for key in keys if getattr(self, key) != fields[key].default]

    def refuse(self, reason: str, *keys: str) -> None:
        """Raise a ValueError if any of these options is set, since it would have no effect."""
        if given := self.changed_keys(*keys):
            raise ValueError(f"{listing(given)} cannot be used {reason}. Remove one or the other.")


C = TypeVar("C", bound=OptionSet)


def parse(schema: type[C], given: Mapping[str, Any], source: str = "") -> C:
    """Validate options, and raise an InputError for the most relevant of pydantic's errors."""
    try:
        return schema.model_validate(_to_builtin(given))
    except ValidationError as error:
        problems = error.errors()
    # Of a union's alternatives, the one that got furthest says best what the user meant.
    problems = [p for p in problems if p["loc"][:1] == problems[0]["loc"][:1]]
    problem = max(problems, key=lambda p: (p["type"] == "value_error", len(p["loc"])))
    path: list[str] = []
    value = _to_builtin(given)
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


def _to_builtin(value: Any) -> Any:
    """Convert NumPy values, tuples and mappings to the built-in types that a schema names."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _to_builtin(item) for key, item in value.items()}
    return [_to_builtin(item) for item in value] if isinstance(value, list | tuple) else value


Keywords = ParamSpec("Keywords")
Result = TypeVar("Result")

# The heading of a NumPy-style section that must come after the options.
_LATER_SECTION = re.compile(
    r"^(Returns|Yields|Raises|Warns|See Also|Notes|References|Examples)\n-+$", re.MULTILINE
)


def takes_options(
    schema: Callable[Keywords, OptionSet],
) -> Callable[[Callable[..., Result]], Callable[Concatenate[Any, Keywords], Result]]:
    """Return a decorator that declares the fields of `schema` as a function's **keywords.

    The function must have one positional argument.
    """
    return lambda function: _document_options(function, schema)


def method_takes_options(
    schema: Callable[Keywords, OptionSet],
) -> Callable[[Callable[..., Result]], Callable[Concatenate[Any, Any, Keywords], Result]]:
    """Return a decorator like that of `takes_options`, for a method."""
    return lambda function: _document_options(function, schema)


def _document_options(function: Any, schema: Any) -> Any:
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
