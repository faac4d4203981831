"""The whitelist of model types, components, suffixes and domains that can be translated.

Anything else is refused by name, since it may restrict the model and must not be left out.
"""

from collections.abc import Iterable

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.dae import ContinuousSet
from pyomo.network import Port

from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.errors import InputError, listing

# These matter only where a constraint or the objective uses them.
PASSIVE_COMPONENTS = (
    pyo.Var, pyo.BooleanVar, pyo.Param, pyo.Expression, pyo.ExternalFunction, pyo.Set,
    pyo.RangeSet, pyo.SetOf, ContinuousSet, Port, pyo.BuildAction, pyo.BuildCheck,
)  # fmt: skip
_COMPONENTS = (*PASSIVE_COMPONENTS, pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
_TRANSFORMATIONS = {
    "Arc": "network.expand_arcs",
    "Complementarity": "mpec.simple_nonlinear",
    "DerivativeVar": "dae.collocation",
    "Disjunct": "gdp.bigm",
    "Disjunction": "gdp.bigm",
    "Integral": "dae.collocation",
    "LogicalConstraint": "core.logical_to_linear",
}
# Scales, warm starts and branching hints. None of them changes the problem.
_EXPORTED_SUFFIXES = (
    "scaling_factor", "scaling_hint", "dual", "ipopt_zL_in", "ipopt_zU_in", "ipopt_zL_out",
    "ipopt_zU_out", "rc", "slack", "sstatus", "priority", "direction",
)  # fmt: skip


def require_known_model(model: object, *also: type) -> None:
    """Raise an InputError unless this is a constructed block of known components and suffixes.

    The caller deals with the types of component in `also`.
    """
    if not isinstance(model, BlockData):
        kind = f"{type(model).__module__}.{type(model).__name__}"
        raise InputError(f"A {kind} cannot be translated. Pass a ConcreteModel of pyomo.environ.")
    if not model.parent_component().is_constructed():
        raise InputError(f"{model.name} is abstract. Pass what its create_instance() gives.")
    for component in (model.parent_component(), *model.component_objects(active=True)):
        is_known = component.ctype in _COMPONENTS and not isinstance(component, MatrixConstraint)
        if not (is_known or component.ctype in also) and _is_enabled(component):
            raise _refusal(component)
        if component.ctype is pyo.Suffix and not is_known_suffix(component):
            raise InputError(
                f"The suffix {component.name} is exported to the solver and may change the "
                "problem, but it is not known here. Deactivate it, or name another solver."
            )


def require_transformed(model: Pyomo) -> None:
    """Raise an InputError if any part of the model still waits for its transformation."""
    for component in model.component_objects(active=True):
        if component.ctype.__name__ in _TRANSFORMATIONS and _is_enabled(component):
            raise _refusal(component)


def is_known_suffix(suffix: Pyomo) -> bool:
    """Return False for a suffix that sends the solver something unknown, as `sosno` does."""
    is_exported = suffix.active and suffix.export_enabled() and len(suffix) > 0
    return not is_exported or suffix.local_name in _EXPORTED_SUFFIXES


def require_known_domains(variables: Iterable[Pyomo]) -> None:
    """Raise an InputError unless each variable's domain is an interval of reals or of integers."""
    if others := [v for v in variables if not (v.is_continuous() or v.is_integer())]:
        raise InputError(
            f"The domain {others[0].domain} of {listing(v.name for v in others)} is no interval "
            "of reals or of integers. Write it with binary variables, or fix the variable."
        )


def _is_enabled(component: Pyomo) -> bool:
    parts = component.values() if component.is_indexed() else [component]
    return any(getattr(part, "active", True) for part in parts)


def _refusal(component: Pyomo) -> InputError:
    kind = (type(component) if component.ctype in _COMPONENTS else component.ctype).__name__
    advice = "Write it as constraints, wrap it as a BlackBox, or name another solver."
    if kind in _TRANSFORMATIONS:
        advice = f"Apply its transformation first, such as {_TRANSFORMATIONS[kind]}."
    return InputError(f"A nonlinear solver cannot take the {kind} {component.name}. {advice}")
