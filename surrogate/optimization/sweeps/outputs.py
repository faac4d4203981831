"""The outputs of a sweep: ports or expressions that the user wants as columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from surrogate.algebraic.components.ports import unwrap_expression
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.algebraic.formulation.form import Symbol
from surrogate.algebraic.translation.expressions import Translator, stack
from surrogate.algebraic.translation.model import value_of
from surrogate.errors import InputError
from surrogate.model.declarations import check_name
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.pyomo_import.copying import ModelCopy, expression_in
from surrogate.optimization.results.postprocessing import free_variables
from surrogate.optimization.structure.equation_units import is_vector
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring


def read_outputs(wiring: Wiring, outputs: Any, copy: ModelCopy | None) -> dict[str, Pyomo]:
    """Return a scalar expression for each output column, or raise an InputError.

    `outputs` is a port's name, a list of those, or {name: expression}. The outputs of an imported
    model come first, and `copy` is that model's copy.
    """
    if isinstance(outputs, str):
        outputs = [outputs]
    if not isinstance(outputs, Mapping | Sequence | None):
        raise InputError("Give the outputs as a list of port names, or as {name: expression}.")
    columns = dict(copy.outputs) if copy else {}
    if not isinstance(outputs, Mapping):
        names = [key for name in outputs or () for key in wiring.port_elements(name)]
        return columns | {key: wiring.ports[key] for key in names}
    for name, item in outputs.items():
        check_name(name, "an output")
        item = wiring.find(item) if isinstance(item, str) else item
        elements = {f"{name}[{k}]": x for k, x in enumerate(item)} if is_vector(item) else None
        for key, element in (elements or {name: item}).items():
            columns[key] = expression_in(wiring.model, copy, key, element)
            if unwrap_expression(columns[key]) is not wiring.ports.get(key, columns[key]):
                raise InputError(f"The output {key!r} is named like a variable. Rename it.")
    return columns


def all_results(glass_box: GlassBoxNLP) -> dict[str, Pyomo]:
    """Return the variables that a simulation solves for, less the inlets, which repeat others."""
    named = {glass_box.name_of(k): v for k, v in enumerate(glass_box.variables)}
    return {key: v for key, v in named.items() if glass_box.wiring.inlets.get(key) is not v}


def column_function(glass_box: GlassBoxNLP, columns: Sequence[Pyomo]) -> ca.Function:
    """Return the function that gives these expressions from the glass box's x and parameters."""

    def symbol_of(leaf: Pyomo) -> Symbol:
        if glass_box.has(leaf):
            return glass_box.symbols([leaf])
        if leaf.is_variable_type() and not leaf.fixed and leaf not in glass_box.names:
            raise InputError(
                f"An output depends on {glass_box.wiring.path_of(leaf)}, which the flowsheet's own "
                "equations do not determine. If it lies inside a unit, give that output to "
                "Flowsheet.from_pyomo."
            )
        return value_of(leaf)

    translate, program = Translator(symbol_of), glass_box.program
    values = stack([translate(expression) for expression in columns])
    return ca.Function("columns", [program.x, program.p], [ca.densify(values)])


def reported_decisions(glass_box: GlassBoxNLP, rigorous: Sequence[Unit]) -> dict[str, Pyomo]:
    """Return the variables that a sweep reports: the decisions, and then the real inputs."""
    wiring = glass_box.wiring
    real_inputs = {key: wiring.ports[key] for key in wiring.real_inputs}
    return free_variables(glass_box, rigorous) | real_inputs
