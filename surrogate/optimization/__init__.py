"""Flowsheet optimization on rigorous models and on surrogates.

Importing this package registers the Pyomo solvers "casadi_ipopt" and "casadi_bonmin".
"""

import surrogate.algebraic.solvers.bonmin  # noqa: F401  (registers the solvers)
from surrogate.optimization.building.record import FlowsheetBuild
from surrogate.optimization.flowsheet import Flowsheet
from surrogate.optimization.results.result import FlowsheetResult

__all__ = ["Flowsheet", "FlowsheetBuild", "FlowsheetResult"]
