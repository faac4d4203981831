"""Solution of a flowsheet's surrogates by an external Pyomo solver."""

import warnings
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from surrogate.errors import InputError, SolveError, SurrogateWarning, listing
from surrogate.fitting.regression.spline import Spline
from surrogate.fitting.surrogate import function_of
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.solvers.surrogate_nlp import NoOptimumError, SurrogateNLP

OWN_SOLVER = "casadi_ipopt"
_MAX_CAUSE_LENGTH = 200  # characters: some solvers quote a whole constraint


class ExternalSolver:
    """A Pyomo solver whose failures become errors that say what to do instead."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self._name, self._solver, self._keywords = name, pyo.SolverFactory(name), dict[str, Any]()
        if not self._solver.available(exception_flag=False):
            raise InputError(f"Pyomo has no solver {name!r} here. Install it, or use {OWN_SOLVER}.")
        if hasattr(self._solver, "options"):
            self._solver.options.update(options)
        else:  # one that directs other solvers, and takes its options as keywords
            if name == "multistart":
                self._keywords["solver"] = OWN_SOLVER
            self._keywords |= options

    def solve(self, glass_box: GlassBoxNLP) -> None:
        """Optimize, and leave the optimum in the Pyomo variables."""
        name, start = glass_box.wiring.name, glass_box.current_values()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SurrogateWarning)  # an error follows instead
                results = self._solver.solve(glass_box.wiring.model, **self._keywords)
        except Exception as error:  # each solver has exceptions of its own
            glass_box.load(start)
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:_MAX_CAUSE_LENGTH]
            head = f"{self._name} cannot solve {name!r} ({cause})."
            _require_an_optimum(glass_box, head)
            raise InputError(f"{head} {_advice(glass_box)}") from None
        if pyo.check_optimal_termination(results):
            return
        head = (
            f"{self._name} found no optimum of {name!r} ({results.solver.termination_condition})."
        )
        if glass_box.integers.size:
            raise SolveError(f"{head} Leave the solver out, to use the bundled Bonmin.")
        glass_box.load(start)
        _require_an_optimum(glass_box, head)
        raise SolveError(
            f"{head} There is one, which {OWN_SOLVER} finds: use that, or start there."
        )


def _require_an_optimum(glass_box: GlassBoxNLP, head: str) -> None:
    """Raise the bundled solver's diagnosis, if that finds no optimum either."""
    if glass_box.integers.size:
        return
    try:
        SurrogateNLP(glass_box).solve(glass_box, glass_box.current_values())
    except NoOptimumError as error:
        raise NoOptimumError(f"{head} {error}", error.x, error.conflicting) from None


def _advice(glass_box: GlassBoxNLP) -> str:
    fits = {unit.name: function_of(unit.surrogate) for unit in glass_box.units if unit.surrogate}
    advice = "It must take nonlinear equations"
    if splines := [name for name, fit in fits.items() if _is_spline(fit)]:
        advice += (
            f", and the abs() in the splines of {listing(splines)}, which "
            'generate(..., fit="polynomial") avoids'
        )
    return f"{advice}. Check its options too, or leave it out to use {OWN_SOLVER}."


def _is_spline(fit: object) -> bool:
    return isinstance(getattr(fit, "expansion", None), Spline)
