"""The base class of models, and the checks of names, bounds and noise that all models share."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from surrogate._arrays import as_floats
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Layout, Variable
from surrogate.errors import InputError, listing

Numbers = Any  # a number or a vector of them
Bounds = tuple[Numbers | None, Numbers | None] | None

# Unicode categories. Pasted text has no-break spaces, and some scripts need zero-width joiners.
_INVISIBLE = {"Zs", "Cf"}
_CONTROLS = {"Cc", "Cs", "Zl", "Zp"}


def check_name(name: object, kind: str, taken: Collection[str] = ()) -> str:
    """Return the name if it is new, visible, and free of control characters and line ends."""
    categories = set(map(unicodedata.category, name)) if isinstance(name, str) else set()
    if not isinstance(name, str) or categories <= _INVISIBLE or categories & _CONTROLS:
        raise InputError(
            f"The name of {kind} must be one line of text, without tabs or other control "
            f"characters, not {name!r}."
        )
    if name in taken:
        raise InputError(f"Duplicate name {name!r} for {kind}. Give each its own name.")
    return name


def element_names(name: str, count: int | None) -> list[str]:
    """Return "name[0]", "name[1]" and so on, or only the name if `count` is None."""
    return [name] if count is None else [f"{name}[{i}]" for i in range(count)]


def vector_name(element: str) -> str:
    """Return the name of the vector that an element belongs to, which inverts `element_names`."""
    return re.sub(r"\[\d+\]$", "", element)


def make_variables(
    name: str, value: Numbers, bounds: Bounds, unit: str, size: int | None, role: str
) -> list[Variable]:
    """Return one checked Variable for a scalar, or one for each element of a vector.

    `role` is what a message calls the value, such as "guess".
    """
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name!r} must be a pair (lower, upper).") from None
    parts = [
        as_floats(value, f"The {role} of {name!r}"),
        as_floats(-np.inf if low is None else low, f"The lower bound of {name!r}", infinite=True),
        as_floats(np.inf if high is None else high, f"The upper bound of {name!r}", infinite=True),
    ]
    if size is not None and (not isinstance(size, int | np.integer) or size < 1):
        raise InputError(f"The size of {name!r} must be a positive integer, not {size!r}.")
    lengths = {len(part) for part in parts if part.ndim} | ({size} if size else set())
    if len(lengths) > 1 or 0 in lengths or any(part.ndim > 1 for part in parts):
        raise InputError(
            f"The size, {role} and bounds of {name!r} must be scalars or vectors of one length."
        )
    names = element_names(name, lengths.pop() if lengths else None)
    columns = [np.broadcast_to(part, len(names)).tolist() for part in parts]
    variables = [Variable(n, x, a, b, str(unit)) for n, x, a, b in zip(names, *columns)]
    for v in variables:
        if not v.lower < v.upper:
            raise InputError(
                f"The bounds of {v.name!r} are ({v.lower:g}, {v.upper:g}). The lower must be "
                "below the upper; write a fixed value as a plain number."
            )
        if not v.lower <= v.value <= v.upper:
            raise InputError(
                f"The {role} of {v.name!r}, {v.value:g}, is outside its bounds "
                f"({v.lower:g}, {v.upper:g}). Change one or the other."
            )
    return variables


def check_noise(noise: Numbers | None, names: Sequence[str]) -> list[float | None]:
    """Return one noise standard deviation for each name, from a scalar, a vector or None."""
    if noise is None:
        return [None] * len(names)
    noise_levels = as_floats(noise, f"The noise of {names[0]!r}")
    if (
        (noise_levels < 0).any()
        or noise_levels.ndim > 1
        or noise_levels.size not in (1, len(names))
    ):
        raise InputError(
            f"The noise of {names[0]!r} must be a number >= 0, or one for each element."
        )
    return list(np.broadcast_to(noise_levels, len(names)).tolist())


class Model(ABC):
    """A named set of inputs and disturbances that an engine can solve."""

    def __init__(self, name: str) -> None:
        self.name = check_name(name, "a model")
        self._variables: dict[str, list[Variable]] = {"input": [], "state": [], "disturbance": []}
        self._inlets: set[str] = set()
        self._taken: set[str] = set()
        self._compiled: Engine | None = None

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{kind}s={len(variables)}" for kind, variables in self._variables.items()
        )
        return f"{type(self).__name__}({self.name!r}, {counts})"

    def _declare(
        self, kind: str, name: str, value: Numbers, bounds: Bounds, unit: str, size: int | None
    ) -> list[Variable]:
        what = f"a variable of {self.name!r}"
        check_name(name, what, self._taken)
        role = "nominal value" if kind == "disturbance" else "guess"
        variables = make_variables(name, value, bounds, unit, size, role)
        for v in variables:
            check_name(v.name, what, self._taken)
            if kind == "disturbance" and not np.isfinite(v.upper - v.lower):
                raise InputError(
                    f"The disturbance {v.name!r} needs finite bounds: they are the sampled range. "
                    "If a flowsheet is to set the range, declare it as an inlet."
                )
        self._taken.update([name, *(v.name for v in variables)])
        if kind == "inlet":
            self._inlets.update(v.name for v in variables)
        self._variables["disturbance" if kind == "inlet" else kind] += variables
        self._compiled = None
        return variables

    @abstractmethod
    def _compile(self) -> Engine: ...


def engine_of(model: Model) -> Engine:
    """Return the engine of a model that is optimized on its own, and so needs its own cost."""
    engine = unit_engine_of(model)
    if engine.layout.inputs and engine.layout.cost is None:
        raise InputError(
            f"{model.name!r} has inputs but no cost. Call minimize(...), or add it to a Flowsheet, "
            "whose objective then serves."
        )
    return engine


def unit_engine_of(model: Model) -> Engine:
    """Return a model's engine, rebuilt after any change to the model. It need not have a cost."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a Submodel or a BlackBox, not {type(model).__name__}.")
    if model._compiled is None or model._compiled.layout.name != model.name:
        model._compiled = model._compile()
    return model._compiled


def require_ranges(layout: Layout) -> None:
    """Raise an InputError if a model has inlets, since those have no ranges to sample."""
    if layout.inlets:
        raise InputError(
            f"The inlets {listing(sorted(layout.inlets))} of {layout.name!r} have no ranges to "
            "sample. Add the model to a Flowsheet and call its build(), or declare them as "
            "disturbances."
        )
