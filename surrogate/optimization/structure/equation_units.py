"""Algebraic units: Python functions that are traced into Pyomo constraints."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException

from surrogate._arrays import Array, as_floats
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import InputError
from surrogate.model.declarations import check_name, element_names


@dataclass(frozen=True)
class EquationUnit:
    """An algebraic unit's Pyomo block, with the formula of each output.

    The `required` inputs have no default.
    """

    block: Pyomo
    formulas: dict[str, Pyomo]
    required: list[str]


class _Vector(np.ndarray):
    """An array whose comparisons give Pyomo relations, where NumPy would give booleans."""

    def __le__(self, other: Any) -> Any:
        return np.less_equal(self, other, dtype=object)

    def __ge__(self, other: Any) -> Any:
        return np.greater_equal(self, other, dtype=object)

    def __eq__(self, other: Any) -> Any:
        return np.equal(self, other, dtype=object)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Return a reduction, such as a sum, as a plain expression."""
        return array.view(_Vector) if array.ndim else array[()]


def vector_of(variables: Sequence[Pyomo]) -> Array:
    """Return the variables as an array that supports arithmetic, comparisons, slices and sums."""
    vector = np.empty(len(variables), dtype=object)
    for k, variable in enumerate(variables):
        vector[k] = variable
    return vector.view(_Vector)


def is_vector(value: object) -> bool:
    """Return True for a list, a tuple, or an array with at least one axis."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def equation_unit(name: str, function: Callable[..., Mapping[str, Any]]) -> EquationUnit:
    """Call the function on Pyomo variables, and return the block of its equations."""
    parameters = inspect.signature(function).parameters
    required = [
        key for key, parameter in parameters.items() if parameter.default is parameter.empty
    ]
    block, arguments = pyo.Block(concrete=True), {}
    block.inputs = pyo.Var(pyo.Any, dense=False)
    for key, parameter in parameters.items():
        given = 1.0 if key in required else parameter.default
        default = as_floats(given, f"The default of {name}.{key}")
        if default.ndim > 1 or not default.size:
            raise InputError(f"The default of {name}.{key} must be a number or a vector.")
        names = element_names(key, len(default) if default.ndim else None)
        for element, value in zip(names, default.ravel().tolist()):
            block.inputs[element].fix(value)
        variables = [block.inputs[element] for element in names]
        arguments[key] = vector_of(variables) if default.ndim else variables[0]
    formulas = _formulas(name, _call(name, function, arguments, required))
    block.outputs = pyo.Var(list(formulas), initialize=1.0)
    block.equations = pyo.Constraint(pyo.Any)
    for key, formula in formulas.items():
        block.equations[key] = block.outputs[key] == formula
    return EquationUnit(block, formulas, required)


def _call(
    name: str, function: Callable[..., Any], arguments: Mapping[str, Any], required: Sequence[str]
) -> Any:
    try:
        return function(**arguments)
    except (TypeError, AttributeError, IndexError, NotImplementedError, PyomoException) as error:
        advice = (
            "Use pyomo.environ.exp and the like, one element at a time, and no `if` on a variable. "
            "For CasADi's functions, write the unit as a Submodel."
        )
        if required:
            advice += f" A vector needs a default of its length, such as {required[0]}=(1.0, 1.0)."
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"The unit {name!r} cannot be written in Pyomo ({cause}). {advice}"
        ) from None


def _formulas(name: str, results: object) -> dict[str, Pyomo]:
    if not isinstance(results, Mapping) or not results:
        raise InputError(f"The unit {name!r} must return a dict of its outputs.")
    formulas: dict[str, Pyomo] = {}
    for key, value in results.items():
        check_name(key, f"an output of {name!r}")
        elements = list(value) if is_vector(value) else [value]
        names = element_names(key, len(elements) if is_vector(value) else None)
        for element, formula in zip(names, elements):
            if isinstance(formula, np.ndarray | np.generic) and not formula.ndim:
                formula = formula.item()
            if not (isinstance(formula, int | float) or hasattr(formula, "is_expression_type")):
                raise InputError(
                    f"The output {key!r} of {name!r} must be an expression or a vector of them, "
                    f"not {type(formula).__name__}."
                )
            formulas[check_name(element, f"an output of {name!r}", formulas)] = formula
    return formulas
