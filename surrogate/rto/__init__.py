"""Iterative real-time optimization: correcting a model against its plant (after Cadavid).

An `Optimizer` proposes inputs and is told what the plant did. A plant is any function from inputs
to an `Observation`; those here wrap a rigorous model, a flowsheet or a dynamic simulation.
"""

from surrogate.rto.estimation import ParameterEstimator
from surrogate.rto.identification import DynamicModel, Structure, identify, polynomial_structure
from surrogate.rto.mismatch import MismatchTest, check_mismatch
from surrogate.rto.optimizer import Optimizer, load_optimizer
from surrogate.rto.plants import FlowsheetPlant, SteadyPlant
from surrogate.rto.prediction import MovingWindow
from surrogate.rto.reconciliation import Reconciled, reconcile
from surrogate.rto.records import Course, Observation
from surrogate.rto.structures import select_by_bootstrap, select_forward
from surrogate.rto.transients import DynamicPlant, estimating, predicting

__all__ = [
    "Course",
    "DynamicModel",
    "DynamicPlant",
    "FlowsheetPlant",
    "MismatchTest",
    "MovingWindow",
    "Observation",
    "Optimizer",
    "ParameterEstimator",
    "Reconciled",
    "SteadyPlant",
    "Structure",
    "check_mismatch",
    "estimating",
    "identify",
    "load_optimizer",
    "polynomial_structure",
    "predicting",
    "reconcile",
    "select_by_bootstrap",
    "select_forward",
]
