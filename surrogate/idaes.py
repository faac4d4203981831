"""Adapters for IDAES: the bundled Ipopt as its solver, and a Surrogate in its SurrogateBlock.

They need soc-surrogate[idaes].
"""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TextIO

from pyomo.common.modeling import unique_component_name

from surrogate._files import read_text, write_text
from surrogate.algebraic.components.ports import (
    has_unit,
    is_variable,
    named_scalars,
    unit_of,
    unwrap_expression,
)
from surrogate.algebraic.components.unit_replacement import (
    UnitConnections,
    connections_of,
    require_connected,
    variables_by_name,
)
from surrogate.algebraic.formulation.block import formulate
from surrogate.algebraic.solvers import idaes_hooks
from surrogate.algebraic.translation.whitelist import require_transformed
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, listing, unknown, warn
from surrogate.fitting.surrogate import Surrogate, algebraic_form, load
from surrogate.model.roles import check_named_components, require_block

try:
    from idaes.core.surrogate.base.surrogate_base import SurrogateBase
    from idaes.core.surrogate.surrogate_block import SurrogateBlock
except ImportError:
    raise ImportError("This adapter needs IDAES: pip install 'soc-surrogate[idaes]'.") from None

__all__ = ["IdaesSurrogate", "use_bundled_solver"]


def use_bundled_solver() -> None:
    """Let IDAES and WaterTAP work without compiled extensions, for the rest of this process.

    Pyomo's solvers "ipopt", "ipopt_v2" and "ipopt-watertap" become the Ipopt in CasADi's wheel, and
    "cbc" becomes HiGHS unless CBC is installed. Cubic equations of state and Underwood's mean
    temperature difference get closed forms; steam tables do not. Call this function before
    building a model.

    Raises
    ------
    SurrogateError
        If the installed version of IDAES does not accept the replacements.
    """
    idaes_hooks.install()


class IdaesSurrogate(SurrogateBase):
    """A Surrogate with the interface of an IDAES surrogate.

    Pass it to ``SurrogateBlock.build_model``, or let it `replace` a unit. The block also gets the
    submodel's `limits`. IDAES needs distinct labels, so an output that is named like an input gets
    the suffix " (output)".

    Parameters
    ----------
    surrogate
        A result of `generate`, `fit_table` or `load`.

    Attributes
    ----------
    surrogate
        The Surrogate that was given.

    Raises
    ------
    InputError
        If `surrogate` is not a Surrogate.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from surrogate import fit_table
    >>> flows = [1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
    >>> table = {"flow": flows, "duty": [3 * flow + 1 for flow in flows]}
    >>> heater = IdaesSurrogate(fit_table(table, inputs=["flow"], outputs=["duty"]))
    >>> m = pyo.ConcreteModel()
    >>> m.flow, m.duty, m.heater = pyo.Var(), pyo.Var(), SurrogateBlock()
    >>> m.flow.fix(2.2)
    >>> m.heater.build_model(heater, input_vars=[m.flow], output_vars=[m.duty])
    >>> results = pyo.SolverFactory("casadi_ipopt").solve(m)
    >>> round(m.duty.value, 3)
    7.6
    """

    def __init__(self, surrogate: Surrogate) -> None:
        if not isinstance(surrogate, Surrogate):
            raise InputError("IdaesSurrogate needs a Surrogate, from generate() or load().")
        self.surrogate, bounds = surrogate, {v.name: (v.lower, v.upper) for v in surrogate.inputs}
        outputs = [f"{v.name} (output)" if v.name in bounds else v.name for v in surrogate.outputs]
        super().__init__(list(bounds), outputs, bounds)

    def replace(self, unit: Any, variables: Mapping[str, Any] | None = None) -> Any:
        """Deactivate a unit of a flowsheet, and connect the surrogate in its place.

        A surrogate from ``Flowsheet.from_pyomo(...).build()`` finds the unit's variables by name.
        The unit's other variables keep their last values.

        Parameters
        ----------
        unit
            One block of a Pyomo model, such as ``model.fs.reactor``.
        variables
            The Vars behind the inputs and outputs that you named yourself, such as a disturbance
            inside the unit, by those names.

        Returns
        -------
        block
            The new SurrogateBlock, which is added beside the unit.

        Raises
        ------
        InputError
            If `unit` is not a single active block, or the model still needs a transformation. Also
            if a name is unknown or has no Var, if a fixed input is outside its sampled range, or if
            the unit shares a free variable with the model that the surrogate lacks.
        """
        require_block(unit, "replace needs")
        if unit.parent_block() is None or unit.is_indexed():
            raise InputError(f"{unit.name} is no single unit. Pass one, such as model.fs.reactor.")
        require_transformed(unit.model())
        connections = self._connections(
            unit, variables_by_name(unit) | self._named_variables(variables)
        )
        block = SurrogateBlock()
        parent = unit.parent_block()
        parent.add_component(unique_component_name(parent, f"{unit.local_name}_surrogate"), block)
        connected = connections.add_to(block)
        for v in self.surrogate.constants:
            _bound_constant(connected[v.name], v)
        block.build_model(
            self,
            input_vars=[connected[name] for name in self.input_labels()],
            output_vars=[connected[name] for name in self.output_labels()],
        )
        unit.deactivate()
        return block

    def _connections(self, unit: Any, known: Mapping[str, Any]) -> UnitConnections:
        """Return the unit's connections, checked before anything in the model is changed."""
        inlets, controlled = (
            self.surrogate.inputs + self.surrogate.constants,
            self.surrogate.controlled,
        )
        connections = connections_of(unit, known, [v.name for v in inlets], self.output_labels())
        setpoints = [v.name for v in controlled.setpoints] if controlled else []
        needed = [v.name for v in inlets if v.name not in setpoints]
        needed += [v.name for v in self.surrogate.outputs if v.manipulated]
        if missing := [
            name for name in needed if name not in connections.shared | connections.sums
        ]:
            raise InputError(
                f"{unit.name} has no variable named {listing(missing)}. Say which it is, as in "
                f"variables={{{missing[0]!r}: variable}}."
            )
        for v in inlets:
            if v.name in connections.shared:
                _require_inside(connections.shared[v.name], v)
        require_connected(unit, connections)
        return connections

    def _named_variables(self, variables: Mapping[str, Any] | None) -> dict[str, Any]:
        constants = [v.name for v in self.surrogate.constants]
        labels, by_name = self.input_labels() + constants + self.output_labels(), {}
        for entry in check_named_components(variables, "variables").items():
            for name, item in named_scalars(*entry).items():
                if name not in labels:
                    raise unknown("input or output", name, labels)
                if not is_variable(unwrap_expression(item)):
                    raise InputError(f"{name!r} must be a Var. Give it one, fixed if it is given.")
                by_name[name] = unwrap_expression(item)
        return by_name

    def populate_block(self, block: Any, additional_options: Any = None) -> None:
        """Write the surrogate's constraints into a block, as ``build_model`` requests.

        A free input that has no value inside its sampled range gets its nominal value.

        Parameters
        ----------
        block
            The SurrogateBlock, with its input and output variables.
        additional_options
            Ignored. It belongs to the interface of IDAES.

        Raises
        ------
        InputError
            If a fixed input is outside its sampled range.

        Warns
        -----
        SurrogateWarning
            If a variable's unit of measure differs from the surrogate's. Nothing is converted.
        """
        inputs = list(block.input_vars_as_dict().values())
        outputs = list(block.output_vars_as_dict().values())
        for variable, v in zip(inputs + outputs, self.surrogate.inputs + self.surrogate.outputs):
            if has_unit(v.unit, variable) is False:
                warn(
                    f"{variable.name} is in {unit_of(variable)}, but the surrogate's {v.name!r} is "
                    f"in {v.unit}. Nothing is converted: pass a Var in {v.unit} instead."
                )
        for variable, v in zip(inputs, self.surrogate.inputs):
            _require_inside(variable, v)
            if not _is_inside(variable, v):
                variable.set_value(v.value, skip_validation=True)
        formulate(block, algebraic_form(self.surrogate), inputs, outputs)

    def evaluate_surrogate(self, dataframe: Any) -> Any:
        """Predict the outputs for each row of a DataFrame.

        Parameters
        ----------
        dataframe
            The points, with a column for each input.

        Returns
        -------
        outputs
            A DataFrame with the same index, and a column for each output label.

        Raises
        ------
        InputError
            If ``Surrogate.predict`` refuses the points, as when a column is missing.
        """
        return self.surrogate.predict(dataframe).set_axis(self.output_labels(), axis=1)

    def save(self, strm: TextIO) -> None:
        """Write the surrogate to a stream, in the JSON format of ``Surrogate.save``.

        Parameters
        ----------
        strm
            An open text stream.
        """
        with tempfile.TemporaryDirectory() as folder:
            self.surrogate.save(path := Path(folder) / "surrogate.json")
            strm.write(read_text(path))

    @classmethod
    def load(cls, strm: TextIO) -> Self:
        """Read a surrogate that `save` has written.

        Parameters
        ----------
        strm
            An open text stream.

        Returns
        -------
        surrogate
            A new IdaesSurrogate.

        Raises
        ------
        InputError
            If the text is not a surrogate file, is damaged, or has a later format version.
        """
        with tempfile.TemporaryDirectory() as folder:
            write_text(path := Path(folder) / "surrogate.json", strm.read())
            return cls(load(path))


def _is_inside(variable: Any, sampled: Variable) -> bool:
    return variable.value is not None and bool(sampled.lower <= variable.value <= sampled.upper)


def _require_inside(variable: Any, sampled: Variable) -> None:
    if variable.fixed and not _is_inside(variable, sampled):
        raise InputError(
            f"{variable.name} is fixed at {variable.value}, outside the sampled range "
            f"{sampled.lower:.8g} to {sampled.upper:.8g} of {sampled.name!r}. Check its unit."
        )


def _bound_constant(variable: Any, constant: Variable) -> None:
    """Bound an inlet that the surrogate takes as constant, since a change would go unnoticed."""
    if not variable.fixed:
        variable.bounds = constant.lower, constant.upper
        variable.set_value(constant.value)
