"""Forwarding of the module paths and attribute names that earlier releases promised.

A path is forwarded if the first release had it, if it defines a public name, or if a pickle names
it. A renamed class keeps its old name as an alias at the end of its module.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_WITHIN_THE_PACKAGE = {
    "algebraic.footing": "algebraic.subsystems.initialization",
    "algebraic.form": "algebraic.formulation.form",
    "algebraic.written": "algebraic.formulation.lifted_variables",
    "dynamics.layer": "dynamics.cascade_layer",
    "dynamics.plant": "dynamics.closed_loop_dae",
    "engines.simulators.centre": "engines.simulators.solvers.nominal_optimum",
    "engines.simulators.differences": "engines.simulators.derivatives.finite_differences",
    "engines.simulators.probing": "engines.simulators.execution.cached_simulator",
    "engines.simulators.results": "engines.simulators.execution.results",
    "engines.simulators.running": "engines.simulators.execution.simulator",
    "fitting.c_source": "fitting.export.c_source",
    "fitting.coverage": "fitting.tabular.coverage",
    "fitting.expansion": "fitting.regression.tensor_expansion",
    "fitting.forms": "fitting.least_squares",
    "fitting.grids": "fitting.regression.grids",
    "fitting.kernel_sum": "fitting.regression.kernel_sum",
    "fitting.mixture": "fitting.regression.mixture",
    "fitting.pieces": "fitting.piecewise.pieces",
    "fitting.points": "fitting.input_checks",
    "fitting.polynomial": "fitting.regression.polynomial",
    "fitting.spline": "fitting.regression.spline",
    "fitting.storage": "fitting.export.surrogate_file",
    "fitting.walls": "fitting.piecewise.feasibility_boundary",
    "generation.adaptive": "generation.refinement.adaptive_sampling",
    "generation.combination": "generation.control_structure.combination",
    "generation.controls": "generation.control_structure.controlled_variables",
    "generation.improving": "generation.refinement.loss_estimation",
    "model.analysis": "model.optimum_sensitivities",
    "model.batch": "numerics.evaluation",
    "model.blackbox_engine": "engines.simulators.engine",
    "model.continuation": "numerics.continuation.predictor_corrector",
    "model.elimination": "numerics.linalg.batched_lu",
    "model.engine": "engines.engine",
    "model.equation_engine": "engines.equations.engine",
    "model.equations": "engines.equations.symbolic",
    "model.held": "engines.equations.fixed_setpoints",
    "model.ipopt": "numerics.nlp.ipopt",
    "model.layout": "engines.layout",
    "model.nominal": "engines.equations.local_nlp",
    "model.optima": "engines.equations.kkt_continuation",
    "model.optimality": "engines.equations.kkt_system",
    "model.probing": "engines.simulators.execution.cached_simulator",
    "model.simulators": "engines.simulators.execution.simulator",
    "model.solutions": "engines.solutions",
    "model.system": "numerics.continuation.system",
    "model.tape": "numerics.evaluation",
    "model.trust_region": "engines.simulators.solvers.trust_region",
    "optimization.block": "algebraic.formulation.block",
    "optimization.equation_units": "optimization.structure.equation_units",
    "optimization.frames": "optimization.assembly.cache",
    "optimization.members": "optimization.structure.units",
    "optimization.outline": "optimization.results.topology",
    "optimization.program": "algebraic.translation.program",
    "optimization.refinement": "optimization.solvers.dispatch",
    "optimization.result": "optimization.results.result",
    "optimization.rigorous": "optimization.assembly.glass_box",
    "optimization.solver": "algebraic.solvers.ipopt",
    "optimization.wiring": "optimization.structure.wiring",
    "reporting.courses": "reporting.rto_runs",
    "retrofit.assessment": "retrofit.steady_state_loss",
    "retrofit.selection": "retrofit.global_soc",
    "retrofit.tuning": "retrofit.simc_tuning",
    "rto.adaptation": "rto.modifier_adaptation",
    "rto.estimation": "rto.transient_data.parameter_estimation",
    "rto.gradients": "rto.gradient_estimation",
    "rto.identification": "rto.transient_data.system_identification",
    "rto.in_time": "rto.transient_data",
    "rto.in_time.detection": "rto.transient_data.steady_state_detection",
    "rto.in_time.estimation": "rto.transient_data.parameter_estimation",
    "rto.in_time.identification": "rto.transient_data.system_identification",
    "rto.in_time.mismatch": "rto.transient_data.chi_squared_mismatch",
    "rto.in_time.prediction": "rto.transient_data.steady_state_prediction",
    "rto.in_time.reconciliation": "rto.transient_data.data_reconciliation",
    "rto.in_time.structures": "rto.transient_data.structure_selection",
    "rto.in_time.transients": "rto.transient_data.sampled_plants",
    "rto.mismatch": "rto.transient_data.chi_squared_mismatch",
    "rto.prediction": "rto.transient_data.steady_state_prediction",
    "rto.problem": "rto.modified_problem",
    "rto.reconciliation": "rto.transient_data.data_reconciliation",
    "rto.scales": "rto.scaling",
    "rto.search": "rto.context",
    "rto.structures": "rto.transient_data.structure_selection",
    "rto.transients": "rto.transient_data.sampled_plants",
    "soc.blocks": "soc.block_diagonal",
    "soc.estimates": "soc.data_combination",
    "soc.subsets": "soc.greedy_exchange",
    "tables.sources": "tables.format_detection",
}
MOVED = {f"surrogate.{old}": f"surrogate.{new}" for old, new in _WITHIN_THE_PACKAGE.items()}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # Python hands out whatever stands in sys.modules once this returns.
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def forward_old_paths() -> None:
    """Make each old path import the module that has taken its place."""
    sys.meta_path.append(_Forwarder())


def renamed_attributes(**new_names: str) -> Callable[[Class], Class]:
    """Return a class decorator with which pickles that have the old attribute names still open."""

    def restore(self: object, state: dict[str, Any]) -> None:
        vars(self).update((new_names.get(name, name), value) for name, value in state.items())

    def decorate(cls: Class) -> Class:
        cls.__setstate__ = restore  # type: ignore[attr-defined]
        return cls

    return decorate
