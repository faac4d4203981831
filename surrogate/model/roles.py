"""The roles that a user gives to Pyomo components: inputs, disturbances, inlets and outputs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.network import Port

from surrogate._moved import renamed_attributes
from surrogate.algebraic.components.compositions import compositions_in
from surrogate.algebraic.components.ports import (
    convert_bound,
    is_variable,
    named_scalars,
    unit_of,
    unwrap_expression,
)
from surrogate.algebraic.subsystems.degrees_of_freedom import has_default_bounds
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.errors import InputError, warn
from surrogate.model.declarations import check_name, make_variables

_PAIR_SYNTAX = "(component, (lower, upper))"


@renamed_attributes(keeps_its_bounds="has_own_bounds", is_steady="is_constant")
@dataclass(frozen=True)
class Given:
    """A scalar Var or Param that is an "input", a "disturbance", an "inlet" or a "decision".

    `has_own_bounds` is set if the user gave no bounds; the Var's own may then depend on a
    disturbance. `is_constant` is set if the value is not expected to change, as for a sum of
    fractions. `in_bounds` has the Vars and Params whose values were taken for the user's bounds.
    """

    kind: str
    name: str
    component: Pyomo
    lower: float
    upper: float
    has_own_bounds: bool = False
    is_constant: bool = False
    in_bounds: tuple[Pyomo, ...] = ()


@dataclass(frozen=True)
class Roles:
    """The given components, outputs, measurements and cost of a block that is to be imported.

    The outputs and the measurements are scalar expressions, and the cost is minimized.
    `state_names` has the names of those states that are not to be called by their paths.
    """

    given: list[Given]
    outputs: dict[str, Pyomo] = field(default_factory=dict)
    measurements: dict[str, Pyomo] = field(default_factory=dict)
    cost: Pyomo | None = None
    state_names: ComponentMap = field(default_factory=ComponentMap)


def require_block(block: Any, who: str) -> None:
    """Raise an InputError, which starts with `who`, unless this is a constructed, enabled block."""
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


def check_named_components(entries: Mapping[str, Any] | None, what: str) -> Mapping[str, Any]:
    """Return a user's mapping from names to components once its names are checked, or {}."""
    if entries is None:
        return {}
    if not isinstance(entries, Mapping) or hasattr(entries, "ctype"):
        raise InputError(f"The {what} must be a dict from names to Pyomo components.")
    for key in entries:
        check_name(key, f"one of the {what}")
    return entries


def parse_given(kind: str, name: str, entry: Any) -> Iterator[Given]:
    """Yield a Given for each scalar of an entry, which is a component or (component, bounds)."""
    item, bounds = _item_and_bounds(kind, name, entry)
    components = {key: unwrap_expression(x) for key, x in named_scalars(name, item).items()}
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
        lower, upper = _as_numbers(key, [convert_bound(end, component) for end in ends])
        keeps = bounds is None and kind != "disturbance" and is_variable(component)
        role = Given(kind, key, component, lower, upper, keeps, in_bounds=_leaves_in(ends))
        _require_valid_range(role)
        yield role


def resolve_roles(given: list[Given]) -> list[Given]:
    """Return one role for each component, or raise an InputError if the roles conflict.

    A variable of an inlet that is also named on its own has only that other role. No bound may
    depend on a given component.
    """
    first = ComponentMap()
    for role in given:
        earlier = first.setdefault(role.component, role)
        if earlier is not role and (role.kind != "inlet" or earlier.kind == "inlet"):
            raise InputError(
                f"{role.component.name} is both the {earlier.kind} {earlier.name!r} and the "
                f"{role.kind} {role.name!r}. Name it once."
            )
    for role in given:
        if varied := [first[leaf] for leaf in role.in_bounds if leaf in first]:
            raise InputError(
                f"A bound of the {role.kind} {role.name!r} depends on the {varied[0].kind} "
                f"{varied[0].name!r}, but would stay constant. Write it as a Constraint."
            )
    return list(first.values())


def warn_of_lone_fractions(block: Pyomo, given: Sequence[Given]) -> None:
    """Warn if a fraction is to be varied while no other fraction of its mixture is free."""
    varied = ComponentMap((role.component, role) for role in given if role.kind != "inlet")
    reported = ComponentSet()
    for composition in compositions_in(block):
        named_fractions = [x for x in composition.fractions if x in varied and x not in reported]
        if named_fractions and all(x.fixed or x in varied for x in composition.fractions):
            reported.update(named_fractions)
            warn(
                f"As {varied[named_fractions[0]].name!r} changes, the fractions {composition.name} "
                "will no longer sum to one. Unfix one that you have not named, and add a "
                "Constraint that their sum is 1."
            )


def _item_and_bounds(kind: str, name: str, entry: Any) -> tuple[Any, Any]:
    if not isinstance(entry, tuple | list):
        return entry, None
    if len(entry) == 2 and (entry[1] is None or _is_pair(entry[1])):
        return entry[0], entry[1]
    if any(isinstance(part, int | float) for part in entry):
        raise InputError(f"Write the {kind} {name!r} as a component, or as {_PAIR_SYNTAX}.")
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
            f"which are no range to sample. Give it one: {_PAIR_SYNTAX}."
        )
    return list(component.bounds)


def _element(end: Any, k: int, name: str, count: int) -> Any:
    if not isinstance(end, list | tuple | np.ndarray):
        return end
    if len(end) != count:
        raise InputError(f"{name!r} has {count} elements, but a bound of it has {len(end)}.")
    return end[k]


def _as_numbers(name: str, ends: list[Any]) -> tuple[float, float]:
    """Return two bounds as floats, checked like those of any declared variable."""
    inside = next((end for end in ends if end not in (None, -np.inf, np.inf)), 0.0)
    (variable,) = make_variables(name, inside, (ends[0], ends[1]), "", None, "bound")
    return variable.lower, variable.upper


def _require_valid_range(role: Given) -> None:
    """Raise an InputError unless the component suits its role and its range.

    A range that excludes the variable altogether is usually in another unit of measure.
    """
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
            raise InputError(f"{what} needs finite bounds, the range to sample: {_PAIR_SYNTAX}.")
        if not role.lower <= component.value <= role.upper:
            raise _outside_bounds_error(role, f"{what} is {component.value:g}")
    elif is_variable(component):
        if component.has_lb() and component.lb > role.upper:
            raise _outside_bounds_error(role, f"{what} is at least {component.lb:g}")
        if component.has_ub() and component.ub < role.lower:
            raise _outside_bounds_error(role, f"{what} is at most {component.ub:g}")


def _outside_bounds_error(role: Given, fact: str) -> InputError:
    advice = "Change one or the other."
    if unit := unit_of(role.component):
        fact += f" {unit}"
        advice += f" A bound is in {unit}, unless it carries a unit as 20 * units.bar does."
    return InputError(f"{fact}, outside its bounds ({role.lower:g}, {role.upper:g}). {advice}")
