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
    gather_options,
    naming_refused,
    parse_options,
)
from surrogate.algebraic.solvers.presolve import pin
from surrogate.algebraic.solvers.reduced_space import NotReducibleError, ReducedSpaceModel
from surrogate.algebraic.solvers.results import SolverAnswer
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import Translation, translate
from surrogate.algebraic.translation.program import Program
from surrogate.algebraic.translation.verification import VerificationError, Verifier
from surrogate.errors import SolveError, unknown, warn
from surrogate.numerics.nlp.ipopt_call import Multipliers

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
    """`given` are the options as the caller wrote them, and `options` as Ipopt takes them."""

    model: Pyomo
    translated: Translation
    given: Mapping[str, Any]
    options: Mapping[str, Any]
    multipliers: Multipliers | None


@pyo.SolverFactory.register("casadi_ipopt", doc="The Ipopt that is bundled with CasADi")
class CasadiIpopt:
    """It takes the keywords and options of Pyomo's Ipopt, and its suffixes: `scaling_factor`,
    `dual`, and `ipopt_zL_out` with its three relatives."""

    name = "casadi_ipopt"
    loads_failures = False

    def __init__(self, options: Mapping[str, Any] | str | None = None, **others: Any) -> None:
        self.options = Bunch()
        self._compacted: ReducedSpaceModel | None = None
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
        return tuple(int(part) for part in ca.__version__.split(".")[:2])

    def set_options(self, options: Mapping[str, Any] | str) -> None:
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
        """Solve, and load the answer. If it is no optimum, warn and leave the model as it was."""
        for key in others:
            if key not in _WITHOUT_EFFECT:
                known = [*CasadiIpopt.solve.__kwdefaults__, *_WITHOUT_EFFECT]  # type: ignore[misc]
                raise unknown("keyword of solve:", key, known)
        began = time.perf_counter()
        given, file = gather_options(self.options, solver_options, options, options_string)
        settings = _settings(given, tee=tee, timelimit=timelimit, logfile=logfile)
        compacted = self._compact(model) if load_solutions else None
        with naming_refused(settings):
            if compacted:
                translated, answer = compacted.solve(settings)
            else:
                translated = translate(model)
                is_warm = settings.get("warm_start_init_point") == "yes"
                multipliers = answers.given_multipliers(model, translated) if is_warm else None
                answer = self._answer(SolverTask(model, translated, given, settings, multipliers))
        if answer.ok and (compacted is None or compacted.verifier.is_due()):
            verifier = compacted.verifier if compacted else Verifier(model, translated)
            answer = _verified(answer, verifier, translated.program)
        results = answers.results_of(translated, answer, self.name)
        results.solver.time = time.perf_counter() - began
        with_file = f" with the options in {file}" if file else ""
        failure = f"Ipopt found no optimum{with_file} ({answer.status})."
        if not answer.ok and raise_exception_on_nonoptimal_result:
            raise SolveError(f"{failure} Give other start values.")

        is_usable = answer.ok or (self.loads_failures and np.isfinite(answer.point.x).all())
        if is_usable and load_solutions:
            answers.load(model, translated, answer.point)
            if compacted:
                compacted.complete_blocks()
        elif is_usable:
            answers.attach(results, translated, answer)
        elif load_solutions:
            warn(f"{failure} The variables are unchanged.")
        return results

    def _compact(self, model: Pyomo) -> ReducedSpaceModel | None:
        """The last translation if it still holds. Duals, though, are wanted of every row."""
        suffixes = model.component_objects(pyo.Suffix, descend_into=False)
        if self.loads_failures or any(suffix.import_enabled() for suffix in suffixes):
            return None
        if self._compacted is None or not self._compacted.stands_for(model):
            try:
                self._compacted = ReducedSpaceModel(model)
            except NotReducibleError:
                self._compacted = None
        return self._compacted if self._compacted and self._compacted.translated.variables else None

    def _answer(self, task: SolverTask) -> SolverAnswer:
        program = task.translated.program
        if not task.translated.variables:
            return SolverAnswer(
                True, "Solve_Succeeded", 0, answers.NO_POINT, float(ca.evalf(program.f))
            )
        pinned = pin(program)
        translated = replace(task.translated, program=pinned.program)
        answer = self.run_ipopt(replace(task, translated=translated))
        return replace(answer, point=pinned.restored(answer.point))

    def run_ipopt(self, task: SolverTask) -> SolverAnswer:
        program = task.translated.program
        found = program.prepare(task.options).solve(
            program.start, program.x_range, program.g_range, multipliers=task.multipliers
        )
        return SolverAnswer.of(found)


def _verified(answer: SolverAnswer, verifier: Verifier, program: Program) -> SolverAnswer:
    """Return the answer, as a failure if Pyomo does not confirm it."""
    try:
        verifier.verify(program, answer.point.x, program.sense * answer.objective, is_loose=True)
    except VerificationError as error:
        return replace(answer, ok=False, status=str(error))
    return answer


def _settings(
    given: Mapping[str, Any], *, tee: bool, timelimit: float | None, logfile: str | Path | None
) -> dict[str, Any]:
    """Ipopt's options, with those that stand for keywords of `solve`."""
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
