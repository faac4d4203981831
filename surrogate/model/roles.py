"""The components that a user names in a Pyomo model, as checked scalars with their bounds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.network import Port

from surrogate.algebraic.components.compositions import compositions_in
from surrogate.algebraic.components.ports import in_units_of, is_variable, plain, scalars, unit_of
from surrogate.algebraic.subsystems.degrees_of_freedom import has_default_bounds
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.errors import InputError, warn
from surrogate.model.declarations import check_name, make_variables

_AS_A_PAIR = "(component, (lower, upper))"


@dataclass(frozen=True)
class Given:
    """A scalar Var or Param that is an "input", a "disturbance", an "inlet" or a "decision".

    One that `keeps_its_bounds` was named without any, and its own may move with a disturbance. One
    that `is_steady` is not expected to move, as a sum of fractions is not. `in_bounds` has the Vars
    and Params whose values were taken for the bounds that it was named with.
    """

    kind: str
    name: str
    component: Pyomo
    lower: float
    upper: float
    keeps_its_bounds: bool = False
    is_steady: bool = False
    in_bounds: tuple[Pyomo, ...] = ()


@dataclass(frozen=True)
class Roles:
    """The outputs and the measurements are scalar expressions, and the cost is minimized.

    `state_names` has the names of those states that are not to be called by their paths.
    """

    given: list[Given]
    outputs: dict[str, Pyomo] = field(default_factory=dict)
    measurements: dict[str, Pyomo] = field(default_factory=dict)
    cost: Pyomo | None = None
    state_names: ComponentMap = field(default_factory=ComponentMap)


def require_block(block: Any, who: str) -> None:
    """`who` starts the sentence of a refusal."""
    kind = getattr(block, "ctype", None)
    if not (isinstance(kind, type) and issubclass(kind, pyo.Block)):
        raise InputError(
            f"{who} a Pyomo model or block, not {type(block).__name__}. Pass the object itself, "
            "such as model or model.fs.reactor."
        )
    if not block.parent_component().is_constructed():
        raise InputError(f"{block.name} is abstract. Pass what its create_instance() gives.")
    if not block.active:
        raise InputError(f"{block.name} is deactivated, and so has no equations. Activate it.")


def named(entries: Mapping[str, Any] | None, what: str) -> Mapping[str, Any]:
    if entries is None:
        return {}
    if not isinstance(entries, Mapping) or hasattr(entries, "ctype"):
        raise InputError(f"The {what} must be a dict from names to Pyomo components.")
    for key in entries:
        check_name(key, f"one of the {what}")
    return entries


def given_of(kind: str, name: str, entry: Any) -> Iterator[Given]:
    """From a component, or from a pair of one and its bounds."""
    item, bounds = _item_and_bounds(kind, name, entry)
    components = {key: plain(x) for key, x in scalars(name, item).items()}
    for k, (key, component) in enumerate(components.items()):
        if not _can_be_given(component):
            advice = "Declare a Param with mutable=True, and give an expression a Var of its own."
            if getattr(item, "ctype", None) is Port:
                advice = "Name the variables behind that member of the port instead."
            raise InputError(f"The {kind} {key!r} must be a Var or a mutable Param. {advice}")
        if bounds is None:
            ends = _own_bounds(kind, key, component)
        else:
            ends = [_element(end, k, name, len(components)) for end in bounds]
        lower, upper = _as_numbers(key, [in_units_of(end, component) for end in ends])
        keeps = bounds is None and kind != "disturbance" and is_variable(component)
        role = Given(kind, key, component, lower, upper, keeps, in_bounds=_leaves_in(ends))
        _require_possible(role)
        yield role


def distinct(given: list[Given]) -> list[Given]:
    """A member of an inlet that is also named on its own is only that."""
    first = ComponentMap()
    for role in given:
        earlier = first.setdefault(role.component, role)
        if earlier is not role and (role.kind != "inlet" or earlier.kind == "inlet"):
            raise InputError(
                f"{role.component.name} is both the {earlier.kind} {earlier.name!r} and the "
                f"{role.kind} {role.name!r}. Name it once."
            )
    for role in given:
        if moving := [first[leaf] for leaf in role.in_bounds if leaf in first]:
            raise InputError(
                f"A bound of the {role.kind} {role.name!r} holds the {moving[0].kind} "
                f"{moving[0].name!r}, and would not move with it. Write it as a Constraint."
            )
    return list(first.values())


def warn_of_lone_fractions(block: Pyomo, given: Sequence[Given]) -> None:
    """Of a fraction that is to move, while no other of its mixture can make up for that."""
    moving = ComponentMap((role.component, role) for role in given if role.kind != "inlet")
    reported = ComponentSet()
    for composition in compositions_in(block):
        movers = [x for x in composition.fractions if x in moving and x not in reported]
        if movers and all(x.fixed or x in moving for x in composition.fractions):
            reported.update(movers)
            warn(
                f"As {moving[movers[0]].name!r} moves, the fractions {composition.name} will no "
                "longer sum to one. Unfix one that you have not named, and add a Constraint that "
                "their sum is 1."
            )


def _item_and_bounds(kind: str, name: str, entry: Any) -> tuple[Any, Any]:
    if not isinstance(entry, tuple | list):
        return entry, None
    if len(entry) == 2 and (entry[1] is None or _is_pair(entry[1])):
        return entry[0], entry[1]
    if any(isinstance(part, int | float) for part in entry):
        raise InputError(f"Write the {kind} {name!r} as a component, or as {_AS_A_PAIR}.")
    return entry, None


def _leaves_in(ends: Sequence[Any]) -> tuple[Pyomo, ...]:
    expressions = [end for end in ends if hasattr(end, "is_expression_type")]
    finders = identify_variables, identify_mutable_parameters
    return tuple(leaf for end in expressions for find in finders for leaf in find(end))


def _is_pair(bounds: Any) -> bool:
    return isinstance(bounds, tuple | list) and len(bounds) == 2


def _can_be_given(component: Pyomo) -> bool:
    is_parameter = hasattr(component, "is_parameter_type") and component.is_parameter_type()
    return is_variable(component) or (is_parameter and not component.is_constant())


def _own_bounds(kind: str, name: str, component: Pyomo) -> list[float | None]:
    if not is_variable(component):
        return [None, None]
    if kind == "disturbance" and has_default_bounds(component):
        raise InputError(
            f"The disturbance {name!r} has only its property package's bounds {component.bounds}, "
            f"which are no range to sample. Give it one: {_AS_A_PAIR}."
        )
    return list(component.bounds)


def _element(end: Any, k: int, name: str, count: int) -> Any:
    if not isinstance(end, list | tuple | np.ndarray):
        return end
    if len(end) != count:
        raise InputError(f"{name!r} has {count} elements, but a bound of it has {len(end)}.")
    return end[k]


def _as_numbers(name: str, ends: list[Any]) -> tuple[float, float]:
    """Checked like the bounds of any declared variable, which must come with a value inside."""
    inside = next((end for end in ends if end not in (None, -np.inf, np.inf)), 0.0)
    (checked,) = make_variables(name, inside, (ends[0], ends[1]), "", None, "bound")
    return checked.lower, checked.upper


def _require_possible(role: Given) -> None:
    """A range that misses its variable altogether is as a rule in another unit."""
    component, what = role.component, f"The {role.kind} {role.name!r}"
    if role.kind == "input" and is_variable(component) and not component.is_continuous():
        raise InputError(
            f"{what} has the domain {component.domain}, but inputs are continuous. Fix it and "
            "leave it out, or give it a domain of reals."
        )
    if role.kind == "disturbance":
        if component.value is None:
            raise InputError(f"{what} has no value. Give it its nominal.")
        if not np.isfinite(role.upper - role.lower):
            raise InputError(f"{what} needs finite bounds, the range to sample: {_AS_A_PAIR}.")
        if not role.lower <= component.value <= role.upper:
            raise _outside(role, f"{what} is {component.value:g}")
    elif is_variable(component):
        if component.has_lb() and component.lb > role.upper:
            raise _outside(role, f"{what} is at least {component.lb:g}")
        if component.has_ub() and component.ub < role.lower:
            raise _outside(role, f"{what} is at most {component.ub:g}")


def _outside(role: Given, fact: str) -> InputError:
    advice = "Change one or the other."
    if unit := unit_of(role.component):
        fact += f" {unit}"
        advice += f" A bound is in {unit}, unless it carries a unit as 20 * units.bar does."
    return InputError(f"{fact}, outside its bounds ({role.lower:g}, {role.upper:g}). {advice}")
