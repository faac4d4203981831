"""A flowsheet's surrogates, written out in Pyomo, given to a solver that is not ours."""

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
_LONGEST_CAUSE = 200  # characters: some solvers quote a whole constraint


class OtherSolver:
    """Whatever goes wrong in it becomes an error that says what to do instead."""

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

    def solve(self, frame: GlassBoxNLP) -> None:
        """Leave the optimum in the Pyomo variables."""
        name, start = frame.wiring.name, frame.present()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SurrogateWarning)  # an error follows instead
                results = self._solver.solve(frame.wiring.model, **self._keywords)
        except Exception as error:  # each solver has exceptions of its own
            frame.load(start)
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_CAUSE]
            head = f"{self._name} cannot solve {name!r} ({cause})."
            _require_an_optimum(frame, head)
            raise InputError(f"{head} {_remedy(frame)}") from None
        if pyo.check_optimal_termination(results):
            return
        head = (
            f"{self._name} found no optimum of {name!r} ({results.solver.termination_condition})."
        )
        if frame.integers.size:
            raise SolveError(f"{head} Leave the solver out, to use the bundled Bonmin.")
        frame.load(start)
        _require_an_optimum(frame, head)
        raise SolveError(
            f"{head} There is one, which {OWN_SOLVER} finds: use that, or start there."
        )


def _require_an_optimum(frame: GlassBoxNLP, head: str) -> None:
    """If our own solver finds none either, it can say what is in the way."""
    if frame.integers.size:
        return
    try:
        SurrogateNLP(frame).solve(frame, frame.present())
    except NoOptimumError as error:
        raise NoOptimumError(f"{head} {error}", error.x, error.blocking) from None


def _remedy(frame: GlassBoxNLP) -> str:
    fits = {m.name: function_of(m.surrogate) for m in frame.members if m.surrogate}
    remedy = "It must take nonlinear equations"
    if splines := [name for name, fit in fits.items() if _is_spline(fit)]:
        remedy += (
            f", and the abs() in the splines of {listing(splines)}, which "
            'generate(..., fit="polynomial") avoids'
        )
    return f"{remedy}. Check its options too, or leave it out to use {OWN_SOLVER}."


def _is_spline(fit: object) -> bool:
    return isinstance(getattr(fit, "expansion", None), Spline)
