"""Replacements for IDAES's compiled extensions: its Ipopt and its roots of cubic equations."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.external import AMPLExternalFunction

from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.algebraic.solvers.idaes_ipopt import StandInIpopt
from surrogate.algebraic.translation.external_functions import (
    CLOSED_FORMS,
    evaluate_closed_form,
    library_name,
)
from surrogate.errors import SurrogateError

_SOLVER_NAMES = ("ipopt", "ipopt_v2")
_CUBICS = "idaes.models.properties.modular_properties.eos.ceos_common"
_TESTED_VERSION = "2.13"
_evaluate_in_library = AMPLExternalFunction._evaluate


def install() -> None:
    """Install the replacements and test each, since they rest on details that IDAES may change."""
    for purpose, hook in (("its solver", _hook_solver), ("its cubic equations", _hook_cubics)):
        try:
            failure = hook()
        except Exception as error:  # whatever another version does with the hook
            failure = f"{type(error).__name__}: {error}"
        if failure:
            raise SurrogateError(
                f"IDAES {import_module('idaes').__version__} does not take the bundled stand-in "
                f"for {purpose} ({failure}). Install idaes-pse {_TESTED_VERSION}, with which "
                "this is tested, or IDAES's own binaries with `idaes get-extensions`."
            )


def _hook_solver() -> str:
    """Register the bundled Ipopt. Return what went wrong, or ""."""
    solvers = import_module("idaes.core.solvers")
    for name in _SOLVER_NAMES:
        pyo.SolverFactory.unregister(name)
        pyo.SolverFactory.register(name, doc="The Ipopt that is bundled with CasADi")(StandInIpopt)
        if import_module("idaes").cfg.use_idaes_solver_config:
            solvers.SolverWrapper(name)  # which adds the options that IDAES is configured with
    for name in _SOLVER_NAMES:
        if not isinstance(solvers.get_solver(name), StandInIpopt):
            return f"get_solver({name!r}) gives another solver"
    return ""


def _hook_cubics() -> str:
    """Install the closed forms of the cubic's roots. Return what went wrong, or ""."""
    AMPLExternalFunction._evaluate = _evaluate
    cubics: Any = import_module(_CUBICS)
    if not cubics.cubic_roots_available():
        cubics.cubic_so_path = "closed forms"  # IDAES only asks whether there is a path
    expressions = cubics.CubicThermoExpressions(pyo.ConcreteModel())
    with_roots_1_2_3 = {"b": -6.0, "c": 11.0, "d": -6.0}
    roots = expressions.z_liq(**with_roots_1_2_3), expressions.z_vap(**with_roots_1_2_3)
    if unknown := {library_name(root._fcn) for root in roots} - CLOSED_FORMS.keys():
        return f"it calls {sorted(unknown)}"
    if abs(pyo.value(roots[0]) - 1) + abs(pyo.value(roots[1]) - 3) > SOLVE_ACCURACY:
        return "its roots are not those of the cubic"
    return ""


def _evaluate(function: Any, arguments: Sequence[float], fixed: Any, order: int) -> tuple[Any, ...]:
    """Evaluate an external function as Pyomo does, or by its closed form if it has no library."""
    if function._library is None and library_name(function) in CLOSED_FORMS:
        return evaluate_closed_form(library_name(function), arguments)
    return tuple(_evaluate_in_library(function, arguments, fixed, order))
