"""`from_pyomo`: what its arguments mean."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

import surrogate.algebraic.solvers.ipopt  # noqa: F401  (registers the solver)
from surrogate.algebraic.components.ports import scalars
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import sole_objective
from surrogate.errors import InputError, listing
from surrogate.model.declarations import check_name
from surrogate.model.imported import import_block
from surrogate.model.roles import (
    Roles,
    distinct,
    given_of,
    named,
    require_block,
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
    """A Submodel of a Pyomo block or model, which is left as it is::

        m = from_pyomo(
            model.column,
            "column",
            inputs={"R": (model.column.reflux, (0.5, 10))},
            disturbances={"F": (model.feed, (34, 46))},
            outputs={"xD": model.column.x[0], "top": model.column.distillate},
            cost=model.column.boilup,
        )

    An input, disturbance or inlet is a Var or a mutable Param, fixed or not, with its bounds unless
    the Var's own serve. Inlets, outputs and measurements may be Ports. All else that is fixed stays
    at its value, and the active equations must determine the rest. Inequalities and bounds remain
    constraints. The `cost` is by default the block's own objective.

    Solve or initialize the model first: the Submodel stays on that branch of steady states.
    """
    require_block(block, "from_pyomo needs")
    name = check_name(block.local_name if name is None else name, "a model")
    groups = {"input": inputs, "disturbance": disturbances, "inlet": inlets}
    declared = {
        (kind, key): list(given_of(kind, key, entry))
        for kind, entries in groups.items()
        for key, entry in named(entries, f"{kind}s").items()
    }
    roles = Roles(
        given=distinct([role for group in declared.values() for role in group]),
        outputs=_expressions(outputs, "outputs"),
        measurements=_expressions(measurements, "measurements"),
        cost=_cost(block, cost),
    )
    warn_of_lone_fractions(block, roles.given)
    imported = import_block(block, name, roles)
    unused = set(imported.unused)
    if idle := [key for (_, key), group in declared.items() if {r.name for r in group} <= unused]:
        raise InputError(
            f"Nothing in {name!r} depends on {listing(idle)}. Pass the block whose equations hold "
            "it. A Param that only gave a Var its value has no part in them: name that Var."
        )
    return imported.model


def _expressions(entries: Mapping[str, Any] | None, what: str) -> dict[str, Pyomo]:
    pairs = named(entries, what).items()
    return {key: x for pair in pairs for key, x in scalars(*pair).items()}


def _cost(block: Pyomo, cost: Any) -> Pyomo | None:
    if cost is None:
        cost = None if block.is_indexed() else sole_objective(block)
    if cost is None:
        return None
    terms = list(scalars("cost", cost).values())
    if len(terms) != 1:
        raise InputError(f"The cost has {len(terms)} elements. Sum them.")
    if getattr(terms[0], "ctype", None) is pyo.Objective:
        return float(terms[0].sense) * terms[0].expr
    return terms[0]
