"""Surrogate models of process units, in self-optimizing controlled variables."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from surrogate._moved import forward_old_paths as _forward_old_paths
from surrogate.errors import InputError, SolveError, SurrogateError, SurrogateWarning

if TYPE_CHECKING:
    from surrogate.fitting import Surrogate, fit_table, load
    from surrogate.generation import build, generate
    from surrogate.model import BlackBox, Submodel
    from surrogate.model.pyomo_import import from_pyomo
    from surrogate.optimization import Flowsheet
    from surrogate.reporting import write_report
    from surrogate.sampling import Runner
    from surrogate.tables import read_table

# Imported on first use, so that the command line starts without CasADi, SciPy and Pyomo.
_DEFINING_MODULES = {
    "BlackBox": "model",
    "Flowsheet": "optimization",
    "Runner": "sampling",
    "Submodel": "model",
    "Surrogate": "fitting",
    "build": "generation",
    "fit_table": "fitting",
    "from_pyomo": "model.pyomo_import",
    "generate": "generation",
    "load": "fitting",
    "read_table": "tables",
    "write_report": "reporting",
}

__all__ = [
    "BlackBox",
    "Flowsheet",
    "InputError",
    "Runner",
    "SolveError",
    "Submodel",
    "Surrogate",
    "SurrogateError",
    "SurrogateWarning",
    "build",
    "fit_table",
    "from_pyomo",
    "generate",
    "load",
    "read_table",
    "write_report",
]

_forward_old_paths()


def __getattr__(name: str) -> Any:
    if name not in _DEFINING_MODULES:
        raise AttributeError(f"module 'surrogate' has no attribute {name!r}")
    return getattr(import_module(f"surrogate.{_DEFINING_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
