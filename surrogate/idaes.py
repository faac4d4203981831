"""A solver for IDAES, and a Surrogate for its SurrogateBlock. They need soc-surrogate[idaes]."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TextIO

from pyomo.common.modeling import unique_component_name

from surrogate._files import read_text, write_text
from surrogate.algebraic.components.ports import is_in, is_variable, plain, scalars, unit_of
from surrogate.algebraic.components.unit_replacement import (
    UnitConnections,
    connections_of,
    require_joined,
    variables_by_name,
)
from surrogate.algebraic.formulation.block import formulate
from surrogate.algebraic.solvers import idaes_hooks
from surrogate.algebraic.translation.whitelist import require_transformed
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, listing, unknown, warn
from surrogate.fitting.surrogate import Surrogate, algebraic_form, load
from surrogate.model.roles import named, require_block

try:
    from idaes.core.surrogate.base.surrogate_base import SurrogateBase
    from idaes.core.surrogate.surrogate_block import SurrogateBlock
except ImportError:
    raise ImportError("This adapter needs IDAES: pip install 'soc-surrogate[idaes]'.") from None

__all__ = ["IdaesSurrogate", "use_bundled_solver"]


def use_bundled_solver() -> None:
    """Let IDAES work without its compiled extensions, for the rest of this process.

    Pyomo's solvers "ipopt" and "ipopt_v2" become the Ipopt in CasADi's wheel. Cubic equations of
    state and Underwood's mean temperature difference get closed forms; steam tables do not. Call
    it before building a model.
    """
    idaes_hooks.install()


class IdaesSurrogate(SurrogateBase):
    """Pass it to ``SurrogateBlock.build_model``, or let it `replace` a unit. The block also gets
    the submodel's `limits`.

    IDAES wants distinct labels, so an output that is named like an input gets " (output)".
    """

    def __init__(self, surrogate: Surrogate) -> None:
        if not isinstance(surrogate, Surrogate):
            raise InputError("IdaesSurrogate needs a Surrogate, from generate() or load().")
        self.surrogate, bounds = surrogate, {v.name: (v.lower, v.upper) for v in surrogate.inputs}
        outputs = [f"{v.name} (output)" if v.name in bounds else v.name for v in surrogate.outputs]
        super().__init__(list(bounds), outputs, bounds)

    def replace(self, unit: Any, variables: Mapping[str, Any] | None = None) -> Any:
        """Deactivate a `unit` of a flowsheet, and return the SurrogateBlock that stands for it.

        A surrogate from ``Flowsheet.from_pyomo(...).build()`` finds the unit's variables by name.
        `variables` has those that you named yourself, such as a disturbance inside the unit. The
        unit's other variables keep their last values.
        """
        require_block(unit, "replace needs")
        if unit.parent_block() is None or unit.is_indexed():
            raise InputError(f"{unit.name} is no single unit. Pass one, such as model.fs.reactor.")
        require_transformed(unit.model())
        joints = self._joints(unit, variables_by_name(unit) | self._paired(variables))
        block = SurrogateBlock()
        parent = unit.parent_block()
        parent.add_component(unique_component_name(parent, f"{unit.local_name}_surrogate"), block)
        joined = joints.add_to(block)
        for v in self.surrogate.constants:
            _confine(joined[v.name], v)
        block.build_model(
            self,
            input_vars=[joined[name] for name in self.input_labels()],
            output_vars=[joined[name] for name in self.output_labels()],
        )
        unit.deactivate()
        return block

    def _joints(self, unit: Any, known: Mapping[str, Any]) -> UnitConnections:
        """All is checked here, before the model is touched."""
        inlets, controlled = (
            self.surrogate.inputs + self.surrogate.constants,
            self.surrogate.controlled,
        )
        joints = connections_of(unit, known, [v.name for v in inlets], self.output_labels())
        setpoints = [v.name for v in controlled.setpoints] if controlled else []
        needed = [v.name for v in inlets if v.name not in setpoints]
        needed += [v.name for v in self.surrogate.outputs if v.manipulated]
        if missing := [name for name in needed if name not in joints.shared | joints.sums]:
            raise InputError(
                f"{unit.name} has no variable named {listing(missing)}. Say which it is, as in "
                f"variables={{{missing[0]!r}: variable}}."
            )
        for v in inlets:
            if v.name in joints.shared:
                _require_inside(joints.shared[v.name], v)
        require_joined(unit, joints)
        return joints

    def _paired(self, variables: Mapping[str, Any] | None) -> dict[str, Any]:
        constants = [v.name for v in self.surrogate.constants]
        labels, paired = self.input_labels() + constants + self.output_labels(), {}
        for entry in named(variables, "variables").items():
            for name, item in scalars(*entry).items():
                if name not in labels:
                    raise unknown("input or output", name, labels)
                if not is_variable(plain(item)):
                    raise InputError(f"{name!r} must be a Var. Give it one, fixed if it is given.")
                paired[name] = plain(item)
        return paired

    def populate_block(self, block: Any, additional_options: Any = None) -> None:
        inputs = list(block.input_vars_as_dict().values())
        outputs = list(block.output_vars_as_dict().values())
        for variable, v in zip(inputs + outputs, self.surrogate.inputs + self.surrogate.outputs):
            if is_in(v.unit, variable) is False:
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
        return self.surrogate.predict(dataframe).set_axis(self.output_labels(), axis=1)

    def save(self, strm: TextIO) -> None:
        with tempfile.TemporaryDirectory() as folder:
            self.surrogate.save(path := Path(folder) / "surrogate.json")
            strm.write(read_text(path))

    @classmethod
    def load(cls, strm: TextIO) -> Self:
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


def _confine(variable: Any, constant: Variable) -> None:
    """The surrogate would not notice if an inlet that it takes as constant were to move."""
    if not variable.fixed:
        variable.bounds = constant.lower, constant.upper
        variable.set_value(constant.value)
