"""Iterative real-time optimization (RTO) by modifier adaptation (after Cadavid).

An `Optimizer` proposes inputs, receives the plant's measurements, and corrects its model with them.
A plant is any function from inputs to an `Observation`. The plants in this package wrap a rigorous
model, a flowsheet or a dynamic simulation.
"""

from surrogate.rto.optimizer import Optimizer, load_optimizer
from surrogate.rto.plants import FlowsheetPlant, SteadyPlant
from surrogate.rto.records import Course, Observation
from surrogate.rto.transient_data.chi_squared_mismatch import MismatchTest, check_mismatch
from surrogate.rto.transient_data.data_reconciliation import Reconciled, reconcile
from surrogate.rto.transient_data.parameter_estimation import ParameterEstimator
from surrogate.rto.transient_data.sampled_plants import (
    DynamicPlant,
    estimating,
    predicting,
    waiting,
)
from surrogate.rto.transient_data.steady_state_detection import SteadyStateDetector
from surrogate.rto.transient_data.steady_state_prediction import MovingWindow
from surrogate.rto.transient_data.structure_selection import select_by_bootstrap, select_forward
from surrogate.rto.transient_data.system_identification import (
    DynamicModel,
    Structure,
    identify,
    polynomial_structure,
)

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
    "SteadyStateDetector",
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
    "waiting",
]
