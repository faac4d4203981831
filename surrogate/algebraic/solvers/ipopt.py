"""The Pyomo solver "casadi_ipopt": the Ipopt inside CasADi's wheel, so no binary is needed."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import SolverResults

from surrogate._files import write_text
from surrogate.algebraic.solvers import results as answers
from surrogate.algebraic.solvers.ipopt_options import (
    bundled_options,
    explain_refused_options,
    gather_options,
    parse_options,
)
from surrogate.algebraic.solvers.presolve import presolve
from surrogate.algebraic.solvers.reduced_space import NotReducibleError, ReducedSpaceModel
from surrogate.algebraic.solvers.results import SolverAnswer
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import Translation, translate
from surrogate.algebraic.translation.program import Program
from surrogate.algebraic.translation.verification import VerificationError, Verifier
from surrogate.errors import SolveError, unknown, warn
from surrogate.numerics.nlp.ipopt_call import IpoptTermination, Multipliers

# Keywords of Pyomo's solvers that concern their files, of which there are none here.
_WITHOUT_EFFECT = (
    "available", "export_defined_variables", "export_nonlinear_variables", "file_determinism",
    "io_options", "keepfiles", "linear_presolve", "report_timing", "scale_model", "select",
    "skip_trivial_constraints", "solnfile", "solver_io", "suffixes", "warmstart",
    "writer_config",
)  # fmt: skip
_USUAL_PRINT_LEVEL = 5


@dataclass(frozen=True)
class SolverTask:
    """A translated model with the options and the initial multipliers for one solve.

    `given` has the caller's options and the solver's defaults, and `options` those for Ipopt.
    """

    model: Pyomo
    translated: Translation
    given: Mapping[str, Any]
    options: Mapping[str, Any]
    multipliers: Multipliers | None


@pyo.SolverFactory.register("casadi_ipopt", doc="The Ipopt that is bundled with CasADi")
class CasadiIpopt:
    """A Pyomo solver for nonlinear programs, with the interface of Pyomo's own Ipopt.

    It takes the same keywords, options and suffixes: `scaling_factor`, `dual`, `ipopt_zL_in`,
    `ipopt_zU_in`, `ipopt_zL_out` and `ipopt_zU_out`.
    """

    name = "casadi_ipopt"
    loads_failures = False
    default_options: Mapping[str, Any] = {}
    own_options: tuple[str, ...] = ()  # those that a subclass reads, and Ipopt does not know

    def __init__(self, options: Mapping[str, Any] | str | None = None, **others: Any) -> None:
        self.options = Bunch()
        self._reduced: ReducedSpaceModel | None = None
        self.set_options(others.get("solver_options") or {})
        self.set_options(options or {})
        writer_config = dict(others.get("writer_config") or {})
        self.config = Bunch(solver_options=self.options, writer_config=writer_config)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def has_linear_solver(self, linear_solver: str) -> bool:
        return linear_solver == "mumps"

    def version(self) -> tuple[int, ...]:
        """Return the major and minor version of CasADi, which bundles the solver."""
        return tuple(int(part) for part in ca.__version__.split(".")[:2])

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """Set options for all later solves, from a mapping or a text such as "tol=1e-8"."""
        for key, value in _as_mapping(options).items():
            self.options[key] = value

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | str | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        symbolic_solver_labels: bool = False,
        options_string: str = "",
        solver_options: Mapping[str, Any] | None = None,
        logfile: str | Path | None = None,
        raise_exception_on_nonoptimal_result: bool = False,
        **others: Any,
    ) -> SolverResults:
        """Solve a model and load the optimum. After a failure, warn and leave the model as it was.

        Parameters
        ----------
        model
            A concrete Pyomo model or block.
        tee
            Print Ipopt's log.
        solver_options, options, options_string
            Ipopt's options for this solve. Of the three, a later one overrides.
        load_solutions
            If False, the solution is attached to the results and is not loaded.
        timelimit
            The limit on Ipopt's wall time, in seconds.
        logfile
            A file for Ipopt's log.
        raise_exception_on_nonoptimal_result
            Raise an error after a failure, in place of the warning.
        symbolic_solver_labels, **others
            Keywords of Pyomo's solvers that concern their files, and have no effect here.

        Returns
        -------
        results
            Pyomo's results object, with the termination condition.

        Raises
        ------
        InputError
            If the model cannot be translated, or a keyword or an option is refused.
        SolveError
            If fixed values violate a constraint or a lower bound exceeds its upper bound, or on
            request if no optimum is found.
        """
        for key in others:
            if key not in _WITHOUT_EFFECT:
                known = [*CasadiIpopt.solve.__kwdefaults__, *_WITHOUT_EFFECT]  # type: ignore[misc]
                raise unknown("keyword of solve:", key, known)
        start_time = time.perf_counter()
        given, file = gather_options(self.options, solver_options, options, options_string)
        given = {**self.default_options, **given}
        for_ipopt = {key: value for key, value in given.items() if key not in self.own_options}
        settings = _ipopt_settings(for_ipopt, tee=tee, timelimit=timelimit, logfile=logfile)
        reduced = self._reduce(model) if load_solutions else None
        with explain_refused_options(settings):
            if reduced:
                translated, answer = reduced.solve(settings)
            else:
                translated = translate(model)
                is_warm = settings.get("warm_start_init_point") == "yes"
                multipliers = answers.warm_start_multipliers(model, translated) if is_warm else None
                answer = self._presolve_and_solve(
                    SolverTask(model, translated, given, settings, multipliers)
                )
        if answer.ok and (reduced is None or reduced.verifier.is_due()):
            verifier = reduced.verifier if reduced else Verifier(model, translated)
            answer = _verify_answer(answer, verifier, translated.program)
        results = answers.results_of(translated, answer, self.name)
        results.solver.time = time.perf_counter() - start_time
        with_file = f" with the options in {file}" if file else ""
        failure = f"Ipopt found no optimum{with_file} ({answer.status})."
        if not answer.ok and raise_exception_on_nonoptimal_result:
            raise SolveError(f"{failure} Give other start values.")

        is_usable = answer.ok or (self.loads_failures and np.isfinite(answer.point.x).all())
        if is_usable and load_solutions:
            answers.load(model, translated, answer.point)
            if reduced:
                reduced.complete_blocks()
        elif is_usable:
            answers.attach(results, translated, answer)
        elif load_solutions:
            warn(f"{failure} The variables are unchanged.")
        return results

    def _reduce(self, model: Pyomo) -> ReducedSpaceModel | None:
        """Return the reduced-space model, reused if it is current, or None to use the full space.

        The full space is needed if duals are imported, since every constraint must then get one.
        """
        suffixes = model.component_objects(pyo.Suffix, descend_into=False)
        if self.loads_failures or any(suffix.import_enabled() for suffix in suffixes):
            return None
        if self._reduced is None or not self._reduced.is_current_for(model):
            try:
                self._reduced = ReducedSpaceModel(model)
            except NotReducibleError:
                self._reduced = None
        return self._reduced if self._reduced and self._reduced.translated.variables else None

    def _presolve_and_solve(self, task: SolverTask) -> SolverAnswer:
        program = task.translated.program
        if not task.translated.variables:
            objective = float(ca.evalf(program.f))
            return SolverAnswer(
                True, IpoptTermination.CONVERGED, "Solve_Succeeded", 0, answers.NO_POINT, objective
            )
        presolved = presolve(program)
        translated = replace(task.translated, program=presolved.program)
        answer = self.run_ipopt(replace(task, translated=translated))
        return replace(answer, point=presolved.postsolve(answer.point))

    def run_ipopt(self, task: SolverTask) -> SolverAnswer:
        """Solve a presolved program with the rescaled Ipopt."""
        program = task.translated.program
        solution = program.prepare(task.options).solve(
            program.start, program.x_range, program.g_range, multipliers=task.multipliers
        )
        return SolverAnswer.of(solution)


def _verify_answer(answer: SolverAnswer, verifier: Verifier, program: Program) -> SolverAnswer:
    """Return the answer, as a failure if Pyomo does not confirm it."""
    try:
        verifier.verify(
            program, answer.point.x, program.sense * answer.objective, has_user_tolerances=True
        )
    except VerificationError as error:
        return replace(
            answer, ok=False, termination=IpoptTermination.UNCONFIRMED, status=str(error)
        )
    return answer


def _ipopt_settings(
    given: Mapping[str, Any], *, tee: bool, timelimit: float | None, logfile: str | Path | None
) -> dict[str, Any]:
    """Return Ipopt's options, with those that stand for keywords of `solve`."""
    settings = bundled_options(given)
    if tee:
        settings.setdefault("print_level", _USUAL_PRINT_LEVEL)
    if timelimit:
        settings["max_wall_time"] = float(timelimit)
    if logfile:
        write_text(logfile, "")  # each round of a solve then appends to it
        settings |= {"output_file": str(logfile), "file_append": "yes"}
        settings.setdefault("file_print_level", _USUAL_PRINT_LEVEL)
    return settings


def _as_mapping(options: Mapping[str, Any] | str) -> dict[str, Any]:
    return parse_options(options) if isinstance(options, str) else dict(options)
