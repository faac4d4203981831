"""Replacements for IDAES's compiled extensions: its solvers and its roots of cubic equations."""

from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.opt import SolverResults

from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.algebraic.solvers.cbc import cbc_or_highs
from surrogate.algebraic.solvers.idaes_ipopt import StandInIpopt
from surrogate.algebraic.solvers.watertap_ipopt import WaterTapIpopt
from surrogate.algebraic.translation.external_functions import (
    CLOSED_FORMS,
    evaluate_closed_form,
    library_name,
)
from surrogate.errors import SurrogateError

_IPOPTS = {"ipopt": StandInIpopt, "ipopt_v2": StandInIpopt, WaterTapIpopt.name: WaterTapIpopt}
_WATERTAP_SOLVERS = "watertap_solvers"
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
    """Register the bundled solvers. Return what went wrong, or ""."""
    if find_spec(_WATERTAP_SOLVERS):
        # Its first import registers its own solver, so that must not come later. Solvers that were
        # made before this call, as some flowsheets do on import, keep their class.
        original: Any = import_module(_WATERTAP_SOLVERS).IpoptWaterTAP
        original.solve = _solve_for_watertap
    for name, solver in _IPOPTS.items():
        _register(name, solver, "The Ipopt that is bundled with CasADi")
    _register("cbc", cbc_or_highs, "CBC if it is installed, and otherwise HiGHS")
    for name, solver in _IPOPTS.items():
        if not isinstance(import_module("idaes.core.solvers").get_solver(name), solver):
            return f"get_solver({name!r}) gives another solver"
    return ""


def _register(name: str, factory: Callable[..., Any], description: str) -> None:
    pyo.SolverFactory.unregister(name)
    pyo.SolverFactory.register(name, doc=description)(factory)
    if import_module("idaes").cfg.use_idaes_solver_config:
        # This adds the options that IDAES is configured with.
        import_module("idaes.core.solvers").SolverWrapper(name)


def _solve_for_watertap(original: Any, model: Any, **keywords: Any) -> SolverResults:
    """Solve with the bundled Ipopt, and the options of one of WaterTAP's own solver objects."""
    return WaterTapIpopt(original.options).solve(model, **keywords)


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
