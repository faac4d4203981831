"""The options of `generate`, which are also the keys of a study's submodel."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from surrogate.errors import InputError, listing, unknown

Count = Annotated[int, Field(ge=1, strict=True)]
Natural = Annotated[int, Field(ge=0, strict=True)]
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(gt=0, strict=True)]
NonNegative = Annotated[float, Field(ge=0, strict=True)]
Names = Annotated[list[str], Field(min_length=1)]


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


class Span(Checked):
    """A range around a setpoint's nominal value: plus and minus `delta`, or out to a `loss`."""

    delta: Positive | None = None
    loss: Positive | None = None

    @model_validator(mode="after")
    def _one(self) -> Self:
        if (self.delta is None) == (self.loss is None):
            raise ValueError("Give either delta or loss.")
        return self


class Group(Checked):
    measurements: Names
    at_most: Natural


SELECTING = ("forced", "forbidden", "selection", "runners_up", "time_limit")
SIDE_CONSTRAINTS = ("prices", "budget", "groups")
STRUCTURE = ("size", "blocks", "joint", "criterion", *SELECTING, *SIDE_CONSTRAINTS)
LOCAL = ("scale_disturbances", "reoptimize")


class ControlOptions(Checked):
    """How c is chosen. docs/options.md describes each."""

    method: Literal["exact-local", "null-space", "global", "optimal"] | None = None
    measurements: Names | None = None
    noise: NonNegative | dict[str, NonNegative] | None = None
    scale_disturbances: bool = False
    reoptimize: bool = False
    scenarios: Count | Annotated[list[dict[str, Number]], Field(min_length=1)] | None = None
    weights: list[NonNegative] | None = None
    size: Count | dict[str, Count] | None = None
    blocks: dict[str, Names] | None = None
    joint: bool = False
    criterion: Literal["average", "worst"] = "average"
    selection: Literal["miqp", "branch-and-bound"] | None = None
    forced: list[str] = []
    forbidden: list[str] = []
    runners_up: Natural = 2
    prices: dict[str, NonNegative] | None = None
    budget: NonNegative | None = None
    groups: list[Group] = []
    time_limit: Positive | None = None
    controlled: Literal["inputs"] | Names | None = None
    H: Annotated[list[list[Number]], Field(min_length=1)] | None = None
    active_set: Literal["hold", "setpoints"] = "hold"
    setpoints: dict[str, Number | tuple[Number, Number] | Span] = {}
    seed: Natural = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        own = ("controlled", "H")
        if self.method == "optimal":
            rest = ("measurements", "noise", "active_set", "setpoints", "scenarios", *own)
            self.refuse("with method 'optimal', which has no c", *STRUCTURE, *LOCAL, *rest)
        if self.changed(*own):
            self.refuse("with your own c", *STRUCTURE, "method", "active_set")
        if self.controlled:
            self.refuse("with 'controlled'", "H", "measurements")
        if self.active_set == "setpoints":
            self.refuse("with active_set 'setpoints'", "blocks")
            if self.method not in (None, "global"):
                self.refuse("with active_set 'setpoints', which uses global SOC", "method")
        if self.is_global:
            self.refuse("with global SOC", *LOCAL)
        else:
            self.refuse("without method 'global'", "scenarios", "weights")
        if self.weights is not None and not (
            isinstance(self.scenarios, list) and len(self.scenarios) == len(self.weights)
        ):
            raise ValueError("Give a list of scenarios, and one weight for each.")
        if self.blocks:
            self.refuse("with 'blocks'", "measurements", *SIDE_CONSTRAINTS)
            if self.method == "null-space":
                self.refuse("with the null-space method", "joint")
        else:
            self.refuse("without 'blocks'", "joint")
            if isinstance(self.size, dict):
                raise ValueError("A size for each input needs 'blocks'.")
        if self.size is None:
            self.refuse("without 'size'", *SELECTING, *SIDE_CONSTRAINTS)
        return self

    @property
    def is_global(self) -> bool:
        return self.method == "global" or self.active_set == "setpoints"


class Options(ControlOptions):
    """All options: how c is chosen, then sampling, fitting and validation."""

    design: Literal["grid", "latin-hypercube", "sobol"] = "grid"
    points: Count | dict[str, Count] | None = None
    spacing: Literal["uniform", "chebyshev"] = "uniform"
    fit: Literal["spline", "polynomial"] | None = None
    degree: Count | dict[str, Count] | None = None
    coefficients: Count | dict[str, Count] | None = None
    skip_failed: bool | None = None
    tolerance: Positive | Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    max_solves: Count = 2000
    validation: Natural | None = None

    @model_validator(mode="after")
    def _consistent_sampling(self) -> Self:
        if self.tolerance is not None:
            shape = ("design", "points", "spacing", "fit", "degree", "coefficients")
            self.refuse("with 'tolerance', which chooses the design and the fit", *shape)
            if self.validation is not None and self.validation < 20:
                raise ValueError("A tolerance is confirmed by validation: use at least 20 points.")
        else:
            self.refuse("without 'tolerance'", "max_solves")
        if self.design != "grid":
            self.refuse(f"with design {self.design!r}", "spacing")
            if not isinstance(self.points, int):
                raise ValueError(f"The design {self.design!r} needs 'points', the total number.")
        return self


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
