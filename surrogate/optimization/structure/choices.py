"""A choice of one among several units, formulated with binary variables.

Each option has a binary y. An option's inlet is y times the choice's inlet, plus 1 - y times its
own nominal value. So a unit that is not chosen idles at a point where it is known to work, and its
limits restrict nothing. The choice's outputs are the options' outputs, weighted by y.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import pyomo.environ as pyo

from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import InputError, listing, unknown
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.structure.equation_units import EquationUnit
from surrogate.optimization.structure.wiring import Wiring


def add_choice(wiring: Wiring, name: str, options: Sequence[str]) -> None:
    """Add the binaries, the ports and the equations of a choice among the units `options`."""
    inlets, outputs = _shared_ports(wiring, name, options)
    block, first = pyo.Block(concrete=True), wiring.blocks[options[0]]
    block.inputs = pyo.Var(inlets)
    for port in inlets:
        block.inputs[port].fix(first.inputs[port].value)
    block.outputs = pyo.Var(outputs, initialize=1.0)
    measures = {
        port: wiring.units_of_measure.get(f"{options[0]}.{port}", "") for port in inlets + outputs
    }
    wiring.register(name, block, measures)

    binaries: dict[str, Pyomo] = {}
    for option in options:
        key = f"{name}.{option}"
        y = binaries[option] = wiring.ports[key] = wiring.model.variables[key]
        y.domain, y.value = pyo.Binary, int(option == options[0])
        wiring.guesses[key] = y.value
        for port in inlets:
            nominal = wiring.blocks[option].inputs[port].value
            wiring.connect_stream(nominal + y * (block.inputs[port] - nominal), f"{option}.{port}")
    formulas = {
        port: sum(y * wiring.blocks[option].outputs[port] for option, y in binaries.items())
        for port in outputs
    }
    block.equations = pyo.Constraint(outputs)
    for port, formula in formulas.items():
        block.equations[port] = block.outputs[port] == formula
    block.exactly_one = pyo.Constraint(expr=sum(binaries.values()) == 1)
    wiring.model.parts[name].equations = block
    wiring.equation_units[name] = EquationUnit(block, formulas, [])
    wiring.choices[name] = binaries


def _shared_ports(wiring: Wiring, name: str, options: Sequence[str]) -> tuple[list[str], list[str]]:
    """Check the options, and return the unconnected inlets and the outputs that all share."""
    wiring.check_new_name(name)
    if len(set(options)) < max(2, len(options)):
        raise InputError(f"The choice {name!r} needs two or more different units.")
    for option in options:
        if option not in wiring.blocks:
            raise unknown("unit", option, wiring.blocks)
        if any(option in others for others in wiring.choices.values()):
            raise InputError(f"{option!r} is an option of another choice. Add the unit twice.")
        wiring.check_new_name(f"{name}.{option}")
    first, open_inlets = wiring.blocks[options[0]], wiring.unconnected
    inlets = [port for port in first.inputs if all(f"{o}.{port}" in open_inlets for o in options)]
    outputs = [p for p in first.outputs if all(p in wiring.blocks[o].outputs for o in options)]
    if not outputs:
        raise InputError(f"{listing(options)} have no output in common. Name their outputs alike.")
    if clash := [port for port in inlets + outputs if port in options]:
        raise InputError(f"{listing(clash)} is both an option of {name!r} and a port. Rename one.")
    for port in inlets + outputs:
        if (
            len(
                measures := {wiring.units_of_measure.get(f"{o}.{port}", "") for o in options} - {""}
            )
            > 1
        ):
            raise InputError(
                f"The options of {name!r} have {port!r} in {listing(sorted(measures))}. Use one "
                "unit of measure."
            )
    return inlets, outputs


def _chosen(wiring: Wiring) -> dict[str, str]:
    """Return the option of each choice whose binary is largest now."""
    return {
        name: max(binaries, key=lambda option: binaries[option].value)
        for name, binaries in wiring.choices.items()
    }


@contextmanager
def fixing_implied_binaries(wiring: Wiring) -> Iterator[None]:
    """Temporarily fix the binaries that follow from those which the user has fixed."""
    implied = []
    for binaries in wiring.choices.values():
        free = [y for y in binaries.values() if not y.fixed]
        is_taken = any(y.fixed and y.value > 0.5 for y in binaries.values())
        if is_taken or len(free) == 1:
            implied += [(y, 0 if is_taken else 1) for y in free]
    try:
        for y, value in implied:
            y.fix(value)
        yield
    finally:
        for y, _ in implied:
            y.unfix()


def is_idle(wiring: Wiring, unit: str) -> bool:
    """Return True if a unit is an option of a choice, and is not chosen."""
    return any(unit in ys and ys[unit].value < 0.5 for ys in wiring.choices.values())


def without_idle_units(wiring: Wiring, result: FlowsheetResult) -> FlowsheetResult:
    """Return the result with its choices, and without the decisions and inputs of idle units."""
    if not wiring.choices:
        return result

    binaries = {
        f"{name}.{option}" for name, options in wiring.choices.items() for option in options
    }

    def active(table: dict[str, float]) -> dict[str, float]:
        idle = {key for key in table if key in wiring.ports and is_idle(wiring, wiring.owner(key))}
        return {key: value for key, value in table.items() if key not in idle}

    return replace(
        result,
        choices=_chosen(wiring),
        decisions=active(result.decisions),
        inputs=active(result.inputs),
        slopes={
            key: derivative for key, derivative in result.slopes.items() if key not in binaries
        },
    )
