"""HiGHS as a replacement for CBC, which initialization routines name for choosing their tears."""

from typing import Any, Self

import pyomo.environ as pyo
from pyomo.common import Executable
from pyomo.opt import SolverResults
from pyomo.solvers.plugins.solvers.CBCplugin import CBC


def cbc_or_highs(**keywords: Any) -> Any:
    """Return Pyomo's CBC if its executable is named or installed, and otherwise HiGHS."""
    if keywords.get("executable") or Executable("cbc").available():
        return CBC(**keywords)
    return StandInCbc(keywords.get("options") or {})


class StandInCbc:
    """Pyomo's HiGHS, which like CBC closes the gap fully and returns exact integers."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._highs = pyo.SolverFactory("highs")
        for key, value in {"mip_rel_gap": 0.0, **options}.items():
            self._highs.options[key] = value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # a copy asks for these before it has `_highs`
            raise AttributeError(name)
        return getattr(self._highs, name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(self, model: Any, *, load_solutions: bool = True, **keywords: Any) -> SolverResults:
        """Solve a mixed-integer linear program. A failure is in the results, and is not raised."""
        results = self._highs.solve(model, load_solutions=False, **keywords)
        if load_solutions and len(results.solution):
            model.solutions.load_from(results)
            # SequentialDecomposition tears an Arc only if its binary equals 1 to the last digit.
            for variable in model.component_data_objects(pyo.Var):
                if variable.is_integer() and not variable.fixed and variable.value is not None:
                    variable.set_value(round(variable.value), skip_validation=True)
        return results
