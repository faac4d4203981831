"""A working copy of the user's Pyomo model, which leaves the original unchanged."""

import copyreg
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.componentuid import ComponentUID
from pyomo.core.expr import (
    ExpressionReplacementVisitor,
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)
from pyomo.network import Arc

from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import enabled_constraints
from surrogate.algebraic.translation.whitelist import require_known_model
from surrogate.errors import InputError, listing
from surrogate.model.roles import Given


@dataclass(frozen=True)
class ModelCopy:
    """A copy of a Pyomo model, with its Arcs expanded.

    Its `disturbances` are fixed Vars and its `decisions` free ones, even where they were Params.
    `originals` has the path in the user's model of each Var and Param that represents one there.
    `outputs` are the expressions that every sweep reports.
    """

    model: Pyomo
    disturbances: list[Given]
    decisions: list[Given]
    originals: ComponentMap
    outputs: Mapping[str, Pyomo] = field(default_factory=dict)


def copy_model(model: Pyomo, given: Sequence[Given], outputs: Mapping[str, Pyomo]) -> ModelCopy:
    """Copy the model, and turn the `given` disturbances and decisions into Vars."""
    require_known_model(model, Arc)  # what is unknown may not survive the copy
    clone = _clone(model)
    originals = ComponentMap((leaf, ComponentUID(leaf)) for leaf in _changeable(clone))
    if any(True for _ in clone.component_data_objects(Arc, active=True)):
        pyo.TransformationFactory("network.expand_arcs").apply_to(clone)
    disturbances, decisions, substitutes = [], [], {}
    for role in given:
        variable = original = counterpart_in(role.component, model, clone)
        if not original.is_variable_type():
            variable = substitutes[id(original)] = _variable_for(original)
            originals[variable] = ComponentUID(original)
        if role.kind == "disturbance":
            variable.domain, variable.bounds = pyo.Reals, (None, None)
            variable.fix()
            disturbances.append(replace(role, component=variable))
        else:
            if not role.has_own_bounds:
                variable.bounds = role.lower, role.upper
            variable.unfix()
            decisions.append(replace(role, component=variable))
    if substitutes:
        _substitute(clone, substitutes)
    copy = ModelCopy(clone, disturbances, decisions, originals)
    copied = {name: expression_in(clone, copy, name, item) for name, item in outputs.items()}
    return replace(copy, outputs=copied)


def expression_in(model: Pyomo, copy: ModelCopy | None, name: str, expression: Pyomo) -> Pyomo:
    """Return an output in terms of `model`, with the `copy` of any component of the original."""
    if not getattr(expression, "is_numeric_type", bool)() or expression.is_indexed():
        raise InputError(
            f"The output {name!r} must be a Pyomo variable or expression, not "
            f"{type(expression).__name__}."
        )
    # Pyomo counts a unit of measure among the mutable parameters.
    parameters = (p for p in identify_mutable_parameters(expression) if p.is_parameter_type())
    leaves = [*identify_variables(expression), *parameters]
    if not (foreign := [leaf for leaf in leaves if leaf.model() is not model.model()]):
        return expression
    counterparts = {path: own for own, path in copy.originals.items()} if copy else {}
    if strangers := [leaf.name for leaf in foreign if ComponentUID(leaf) not in counterparts]:
        raise InputError(f"The output {name!r} uses {listing(strangers)} of another model.")
    substitutes = {id(leaf): counterparts[ComponentUID(leaf)] for leaf in foreign}
    return replace_expressions(expression, substitutes)


def _clone(model: Pyomo) -> Pyomo:
    """Clone a model whose sets may be views of dicts. Pyomo would put None in their place."""
    views = {type({}.keys()), type({}.values()), type({}.items())}
    table: Any = copyreg.dispatch_table
    added = views - table.keys()
    table.update(dict.fromkeys(added, lambda view: (list, (list(view),))))
    try:
        return model.clone()
    finally:
        for kind in added:
            del table[kind]


def _changeable(model: Pyomo) -> list[Pyomo]:
    parameters = [p for p in model.component_objects(pyo.Param) if p.mutable]
    elements = [element for p in parameters for element in p.sparse_values()]
    return [*model.component_data_objects(pyo.Var), *elements]


def _variable_for(parameter: Pyomo) -> Pyomo:
    model = parameter.model()
    variable = pyo.Var(initialize=parameter.value, units=parameter.parent_component().get_units())
    model.add_component(unique_component_name(model, "in_place_of_a_param"), variable)
    return variable


def counterpart_in(component: Pyomo, model: Pyomo, clone: Pyomo) -> Pyomo:
    """Return the component of the clone that corresponds to one of the `model`."""
    if component.model() is not model:
        raise InputError(f"{component.name} is no part of the model {model.name!r}.")
    return clone.find_component(ComponentUID(component))


def _substitute(model: Pyomo, substitutes: dict[int, Pyomo]) -> None:
    """Substitute throughout the model. A bound that then contains a Var becomes a constraint."""
    visitor = ExpressionReplacementVisitor(
        substitutes, descend_into_named_expressions=False, remove_named_expressions=False
    )
    named = model.component_data_objects((pyo.Expression, pyo.Objective), active=None)
    for component in (*named, *enabled_constraints(model)):
        if (
            component.expr is None
            or (new := visitor.walk_expression(component.expr)) is component.expr
        ):
            continue
        if component.ctype is pyo.Constraint and new.nargs() == 3:
            _set_range(component, *new.args)
        else:
            component.set_value(new)
    for variable in list(model.component_data_objects(pyo.Var)):
        for side, sign in (("lower", -1), ("upper", 1)):
            bound = getattr(variable, side)
            if bound is not None and (new := visitor.walk_expression(bound)) is not bound:
                setattr(variable, side, None)
                _add_beside(variable, side, sign * (variable - new) <= 0)


def _set_range(constraint: Pyomo, lower: Pyomo, body: Pyomo, upper: Pyomo) -> None:
    """Split a two-sided constraint, since Pyomo requires both of its ends to be constant."""
    if lower is upper:
        constraint.set_value(body == upper)
    else:
        constraint.set_value(lower <= body)
        _add_beside(constraint, "upper", body <= upper)


def _add_beside(component: Pyomo, side: str, relation: Pyomo) -> None:
    block = component.parent_block()
    name = unique_component_name(block, f"{component.local_name}_{side}")
    block.add_component(name, pyo.Constraint(expr=relation))
