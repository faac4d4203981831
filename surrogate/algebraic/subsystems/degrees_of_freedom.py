"""Degrees of freedom, by bipartite matching and the Dulmage-Mendelsohn partition.

Equations determine their variables only if each equation can be matched with a variable of its own.
Where that fails, the partition shows the underdetermined and the overdetermined part. Where
variables are to be left free, a minimum-weight matching leaves the preferred ones.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr import identify_variables
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching

from surrogate._arrays import Array
from surrogate.algebraic.components.names import names_in_unit
from surrogate.algebraic.components.ports import (
    directed_arcs,
    is_variable,
    port_variables,
    ports_in,
)
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.errors import InputError, listing

Bounds = tuple[float | None, float | None]

_MAX_LISTED_VARIABLES, _MAX_LISTED_EQUATIONS = 8, 4
# How much a variable looks like one that a modeller would set, the likeliest first
_FEED, TYPED, _NEW_RANGE, _NARROWED, _RANGED = range(5)
_SETTING, _OF_A_UNIT, _IN_A_PORT, _PROPERTY, _OTHER = range(5, 10)
RANK_LIMIT = _OTHER + 1.0  # all specification ranks are below this


def require_determined(
    name: str,
    incidence: sparse.csr_array,
    equations: Sequence[Pyomo],
    variables: Sequence[Pyomo],
    *,
    may_have_freedom: bool = False,
) -> None:
    """Raise an InputError that names the faults, unless the system is structurally nonsingular.

    With `may_have_freedom`, there may be more variables than equations.
    """
    matched = len(matched_rows(incidence)) if incidence.nnz else 0
    if matched == len(equations) and (may_have_freedom or matched == len(variables)):
        return
    # This takes long to import, and only a faulty model needs it.
    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

    rows, columns = dulmage_mendelsohn(sparse.coo_matrix(incidence))
    faults = []
    if columns.unmatched and not may_have_freedom:
        free_variables = [variables[k] for k in (*columns.unmatched, *columns.underconstrained)]
        underdetermined = [equations[k] for k in rows.underconstrained]
        faults.append(_too_few_equations(len(columns.unmatched), free_variables, underdetermined))
    if rows.unmatched:
        overdetermined = [equations[k] for k in (*rows.unmatched, *rows.overconstrained)]
        determined = [variables[k] for k in columns.overconstrained]
        faults.append(_too_many_equations(len(rows.unmatched), overdetermined, determined))
    raise InputError(f"{name!r} has the wrong degrees of freedom. {'. And '.join(faults)}.")


def _too_few_equations(
    count: int, free_variables: Sequence[Pyomo], underdetermined: Sequence[Pyomo]
) -> str:
    if open_ports := _fed_ports(free_variables, underdetermined):
        port = open_ports[0].name
        return (
            f"The Port {port} is fed from outside. Call {port}.fix() to keep it at its present "
            "values, or name it among the inlets for a Flowsheet to feed"
        )
    fault = (
        f"{count} of the variables {_list_variables(free_variables)} must be fixed, or named among "
        "the inputs, disturbances or inlets"
    )
    if underdetermined:
        fault += f": the equations {_list_equations(underdetermined)} cannot determine them all"
    return fault


def _fed_ports(free_variables: Sequence[Pyomo], underdetermined: Sequence[Pyomo]) -> list[Pyomo]:
    """Return the Ports with free variables that an Arc feeds from outside these equations."""
    undetermined = ComponentSet(free_variables)
    blocks = ComponentSet(row.parent_block() for row in underdetermined)
    return [
        arc.destination
        for arc in directed_arcs(free_variables[0].model())
        if (arc.expanded_block is None or arc.expanded_block not in blocks)
        and any(member in undetermined for member in port_variables(arc.destination))
        and not any(member in undetermined for member in port_variables(arc.source))
    ]


def _too_many_equations(
    count: int, overdetermined: Sequence[Pyomo], determined: Sequence[Pyomo]
) -> str:
    fault = f"{count} of the equations {_list_equations(overdetermined)} must be deactivated"
    incident = ComponentSet(v for row in overdetermined for v in identify_variables(row.expr))
    if given := list(incident - ComponentSet(determined)):
        fault += f", or as many of {_list_variables(given)} be left for them to determine"
    return fault


def choose_free_columns(incidence: sparse.csr_array, ranks: Array) -> list[int]:
    """Return the columns that the equations need not determine, preferring the lowest `ranks`.

    Each equation must have a match. Among equal ranks, an earlier column is left free.
    """
    rows, count = incidence.shape
    if not rows:
        return list(range(count))
    costs = np.empty(count)
    costs[np.argsort(ranks, kind="stable")] = np.arange(count, 0, -1)
    graph = sparse.csr_array(incidence * costs)
    # SciPy 1.14 takes only 32-bit indices here.
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    determined = min_weight_full_bipartite_matching(graph)[1]
    return [int(k) for k in np.setdiff1d(np.arange(count), determined)]


def matched_rows(incidence: sparse.csr_array) -> Array:
    """Return the indices of the equations in a maximum matching."""
    return np.flatnonzero(maximum_bipartite_matching(incidence, perm_type="column") >= 0)


def specification_ranks(variables: Sequence[Pyomo], equations: Sequence[Pyomo] = ()) -> Array:
    """Rank variables, with the lowest rank for those that a modeller would most likely specify.

    Bounds and position decide. Among equals, a variable that one of the `equations` defines
    explicitly comes last. The rank TYPED is left for the caller, since it needs a solved model.
    """
    defined = ComponentSet(v for equation in equations for v in _defined_by(equation))
    is_defined = np.array([variable in defined for variable in variables], dtype=bool)
    return np.asarray(_ranks_by_declaration(variables) + is_defined / 2)


def _defined_by(equation: Pyomo) -> list[Pyomo]:
    """Return the variable y of an equation that is written as y == formula, in a list."""
    alone = [side for side in equation.expr.args if is_variable(side)]
    return alone if len(alone) == 1 else []


def _has_new_range(variable: Pyomo) -> bool:
    """Return True if both bounds were set after the declaration. One alone is usually a limit."""
    rule = getattr(variable.parent_component(), "_rule_bounds", None)  # there is no public way
    try:
        ends = (None, None) if rule is None else rule(variable.parent_block(), variable.index())
        declared = [None if end is None else pyo.value(end) for end in ends]
    except Exception:  # a user's rule may read what has since been changed or deleted
        return False
    of_domain = variable.domain.bounds()
    return all(end not in old for end, *old in zip(variable.bounds, declared, of_domain))


def _ranks_by_declaration(variables: Sequence[Pyomo]) -> Array:
    """Rank variables by their bounds, and by their position in Ports and units."""
    ranks = ComponentMap()

    def lower_rank(variable: Pyomo, rank: int) -> None:
        ranks[variable] = min(rank, ranks.get(variable, _OTHER))

    models = ComponentSet(variable.model() for variable in variables)
    for port in (port for model in models for port in ports_in(model)):
        members = port_variables(port)
        is_feed = sum(member.fixed for member in members) > len(members) / 2
        for member in members:
            lower_rank(member, _FEED if is_feed else _IN_A_PORT)
        for own in port.parent_block().component_objects(pyo.Var, descend_into=False):
            # IDAES shows what one sets, such as a duty, as a public Reference on the unit.
            if not own.local_name.startswith("_"):
                for variable in own.values():
                    lower_rank(variable, _SETTING if own.is_reference() else _OF_A_UNIT)
    same_name = _group_by_name(variables)
    usual = {name: _usual_bounds(group) for name, group in same_name.items()}
    for variable in variables:
        if None in variable.bounds:
            continue
        name = variable.parent_component().local_name
        # Deep inside a unit, a variable whose name recurs has a property package's bounds.
        is_inner = variable not in ranks and variable.parent_block().parent_block() is not None
        if _has_new_range(variable):
            lower_rank(variable, _NEW_RANGE)
        elif usual[name] not in (None, variable.bounds):
            lower_rank(variable, _NARROWED)
        elif is_inner and len(same_name[name]) > 1:
            lower_rank(variable, _PROPERTY)
        elif ranks.get(variable) != _IN_A_PORT:
            lower_rank(variable, _RANGED)
    return np.array([ranks.get(variable, _OTHER) for variable in variables], dtype=float)


def has_default_bounds(variable: Pyomo) -> bool:
    """Return True if a Port's variable has the two bounds that are usual for its name in Ports."""
    if None in variable.bounds:
        return False
    members = ComponentSet(v for port in ports_in(variable.model()) for v in port_variables(port))
    if variable not in members:
        return False
    family = variable.parent_component()
    others = _group_by_name([v for v in members if v.parent_component() is not family])
    return _usual_bounds(others[family.local_name]) == variable.bounds


def _group_by_name(variables: Sequence[Pyomo]) -> dict[str, list[Pyomo]]:
    groups = defaultdict(list)
    for variable in variables:
        groups[variable.parent_component().local_name].append(variable)
    return groups


def _usual_bounds(group: Sequence[Pyomo]) -> Bounds | None:
    """Return the bounds that most of the variables share, such as a property package's defaults."""
    counts = Counter(variable.bounds for variable in group)
    return next((bounds for bounds, count in counts.items() if 2 * count > len(group)), None)


def _list_variables(variables: Sequence[Pyomo]) -> str:
    names = names_in_unit(variables[0].model())
    ordered = [variables[k] for k in np.argsort(specification_ranks(variables), kind="stable")]
    return listing((names.get(v) or v.name for v in ordered), _MAX_LISTED_VARIABLES)


def _list_equations(equations: Sequence[Pyomo]) -> str:
    return listing((equation.name for equation in equations), _MAX_LISTED_EQUATIONS)
