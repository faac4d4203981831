"""Import of a Pyomo block as a Submodel, from the roles that the user gives its components."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

import surrogate.algebraic.solvers.ipopt  # noqa: F401  (registers the solver)
from surrogate.algebraic.components.ports import named_scalars
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import sole_objective
from surrogate.errors import InputError, listing
from surrogate.model.declarations import check_name
from surrogate.model.imported import import_block
from surrogate.model.roles import (
    Roles,
    check_named_components,
    parse_given,
    require_block,
    resolve_roles,
    warn_of_lone_fractions,
)
from surrogate.model.submodel import Submodel


def from_pyomo(
    block: Any,
    name: str | None = None,
    *,
    inputs: Mapping[str, Any] | None = None,
    disturbances: Mapping[str, Any] | None = None,
    inlets: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Any] | None = None,
    measurements: Mapping[str, Any] | None = None,
    cost: Any = None,
) -> Submodel:
    """Import a Pyomo block or model as a Submodel. The block is left as it is.

    An input, disturbance or inlet is a Var or a mutable Param, fixed or not. Write it as
    ``(component, (lower, upper))``, or alone if the Var's own bounds serve. All else that is fixed
    stays at its value, and the equations that are not deactivated must determine the rest.
    Inequalities and bounds remain constraints.

    Solve or initialize the model first: the Submodel stays on that branch of steady states.

    Parameters
    ----------
    block
        A concrete Pyomo model, or a block of one.
    name
        The Submodel's name. The default is the block's.
    inputs
        The manipulated variables, by name.
    disturbances
        The values that are set from outside, by name. Their present values are nominal, and their
        bounds, which must be finite, are the sampled range.
    inlets
        The values that a Flowsheet feeds, by name. They may be Ports.
    outputs
        The variables, expressions or Ports that the surrogate is to predict, by name.
    measurements
        The variables, expressions or Ports that are candidates for c = H y, by name.
    cost
        An expression to minimize, or an Objective. The default is the block's own objective.

    Returns
    -------
    model
        A Submodel with the block's equations and exact derivatives.

    Raises
    ------
    InputError
        If part of the block cannot be translated, the degrees of freedom are wrong, a component or
        its bounds do not suit its role, or nothing depends on a named input, disturbance or inlet.

    Warns
    -----
    SurrogateWarning
        If a fraction is varied while no other fraction of its mixture is free.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from surrogate.model import optimize
    >>> mixer = pyo.ConcreteModel()
    >>> mixer.makeup, mixer.total = pyo.Var(initialize=1), pyo.Var(initialize=3)
    >>> mixer.feed = pyo.Param(initialize=2, mutable=True)
    >>> mixer.balance = pyo.Constraint(expr=mixer.total == mixer.feed + mixer.makeup)
    >>> m = from_pyomo(
    ...     mixer,
    ...     "mixer",
    ...     inputs={"u": (mixer.makeup, (0, 10))},
    ...     disturbances={"d": (mixer.feed, (1, 3))},
    ...     outputs={"total": mixer.total},
    ...     cost=(mixer.total - 5) ** 2 + mixer.makeup**2,
    ... )
    >>> round(optimize(m).values["total"], 4)
    3.5
    """
    require_block(block, "from_pyomo needs")
    name = check_name(block.local_name if name is None else name, "a model")
    groups = {"input": inputs, "disturbance": disturbances, "inlet": inlets}
    declared = {
        (kind, key): list(parse_given(kind, key, entry))
        for kind, entries in groups.items()
        for key, entry in check_named_components(entries, f"{kind}s").items()
    }
    roles = Roles(
        given=resolve_roles([role for group in declared.values() for role in group]),
        outputs=_expressions(outputs, "outputs"),
        measurements=_expressions(measurements, "measurements"),
        cost=_cost(block, cost),
    )
    warn_of_lone_fractions(block, roles.given)
    imported = import_block(block, name, roles)
    unused = set(imported.unused)
    if without_effect := [
        key for (_, key), group in declared.items() if {r.name for r in group} <= unused
    ]:
        raise InputError(
            f"Nothing in {name!r} depends on {listing(without_effect)}. Pass the block whose "
            "equations contain it. If a Param only gave a Var its value, name that Var instead."
        )
    return imported.model


def _expressions(entries: Mapping[str, Any] | None, what: str) -> dict[str, Pyomo]:
    pairs = check_named_components(entries, what).items()
    return {key: x for pair in pairs for key, x in named_scalars(*pair).items()}


def _cost(block: Pyomo, cost: Any) -> Pyomo | None:
    if cost is None:
        cost = None if block.is_indexed() else sole_objective(block)
    if cost is None:
        return None
    terms = list(named_scalars("cost", cost).values())
    if len(terms) != 1:
        raise InputError(f"The cost has {len(terms)} elements. Sum them.")
    if getattr(terms[0], "ctype", None) is pyo.Objective:
        return float(terms[0].sense) * terms[0].expr
    return terms[0]
