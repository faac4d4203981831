"""A unit of a flowsheet that has a surrogate, a rigorous model, or both."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from surrogate._arrays import Array
from surrogate._moved import renamed_attributes
from surrogate._tolerances import SAME_POINT
from surrogate.algebraic.formulation.block import Pyomo, formulate
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Layout, Limit, Variable
from surrogate.fitting.surrogate import Surrogate, algebraic_form
from surrogate.generation.options import ControlOptions
from surrogate.optimization.structure.identifiers import Bound, ConstraintId, ConstraintKind, PortId
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface

_FORMULATED = ("formulation", "limits", "region")


@renamed_attributes(last="last_signals")
@dataclass(eq=False, repr=False)
class Unit:
    """A process unit, whose Pyomo `block` has the variables `inputs` and `outputs`.

    `surface` is the rigorous model as a function of the surrogate's inputs. A unit that was added
    as a model has `options`, with which the flowsheet builds its surrogate. `last_signals` has the
    signals of its latest rigorous solution, from which the next search starts.
    """

    name: str
    block: Pyomo
    engine: Engine | None = None
    surrogate: Surrogate | None = None
    surface: Surface | None = None
    options: ControlOptions | None = None
    last_signals: Array | None = None

    @property
    def layout(self) -> Layout:
        """The layout of the rigorous model's signals."""
        assert self.engine is not None
        return self.engine.layout

    @property
    def axes(self) -> list[Pyomo]:
        """The variables that are the surrogate's inputs, in its order."""
        return [self.block.inputs[v.name] for v in self.surrogate.inputs] if self.surrogate else []

    @property
    def specified_inputs(self) -> list[Pyomo]:
        """The variables that determine the rigorous steady state.

        They are the disturbances, and the setpoints that have a range. Without a surrogate there is
        no c, and the real inputs replace the setpoints.
        """
        block = self.block
        inlets = [block.inputs[v.name] for v in self.layout.disturbances]
        if self.surface is None:
            return inlets + [block.outputs[name] for name in self.real_inputs]
        return inlets + [block.inputs[v.name] for v in self.surface.controlled.gridded]

    def surface_for(self, runner: Runner) -> Surface:
        """Return the rigorous model as a function of all `specified_inputs`.

        That includes the inlets that the surrogate takes as constant, since they may not be.
        """
        assert self.surface is not None
        return Surface(self.surface.engine, self.surface.controlled, runner)

    @property
    def real_inputs(self) -> list[str]:
        """The names of the manipulated inputs u."""
        if self.surrogate is not None:
            return [output.name for output in self.surrogate.outputs if output.manipulated]
        return [v.name for v in self.layout.inputs]

    @property
    def ranges(self) -> tuple[Variable, ...]:
        """The block's inputs with the bounds that the library gave them, and not the user."""
        if self.surrogate is None:
            return self.layout.disturbances
        return self.surrogate.inputs + self.surrogate.constants

    def linked_ports(self) -> tuple[list[Pyomo], Array]:
        """Return the block's variables, and the row of the model's signals that each equals.

        The disturbances come first, then the outputs, then the setpoints that have a range.
        """
        layout, block = self.layout, self.block
        variables = [block.inputs[v.name] for v in layout.disturbances]
        variables += [block.outputs[name] for name in layout.responses]
        columns = [layout.variables[v.name].column for v in layout.disturbances]
        columns += [signal.column for signal in layout.responses.values()]
        rows = np.zeros((len(columns), layout.signal_count))
        rows[np.arange(len(columns)), columns] = 1.0
        if self.surface is None:
            return variables, rows
        variables += [block.inputs[v.name] for v in self.surface.controlled.gridded]
        return variables, np.vstack([rows, self.surface.rows[self.surface.gridded]])

    def is_intact(self) -> bool:
        """Return False if the user has deactivated the unit in Pyomo, or changed its rows.

        Such a unit is treated as whatever Pyomo rows remain of it.
        """
        if (formulation := self.block.component("formulation")) is not None:
            return bool(formulation.written.is_intact())
        return bool(self.block.active and self.block.parent_block().active)

    def is_enforced(self, limit: str) -> bool:
        """Return False for a limit of the surrogate that the user has deactivated in Pyomo."""
        limits = self.block.component("limits")
        return limits is None or limit not in limits or (limits.active and limits[limit].active)

    def enforced(self) -> list[int]:
        """Return the indices of the model's limits that are enforced."""
        return [j for j, limit in enumerate(self.layout.limits) if self.is_enforced(limit.name)]

    def range_ends(self) -> list[tuple[Variable, Pyomo, float]]:
        """Return the ends of the free inputs' sampled ranges, except those that are limits."""
        if self.surrogate is None:
            return []
        real = self.surrogate.controlled.real_ends if self.surrogate.controlled else ()
        return [
            (v, variable, end)
            for v, variable in zip(self.surrogate.inputs, self.axes)
            for end in (v.lower, v.upper)
            if not variable.fixed and (v.name, end) not in real
        ]

    def limit_id(self, limit: Limit) -> ConstraintId:
        """Return the identifier of one of the model's or the surrogate's limits."""
        identifier = ConstraintId.of_unit(self.name, limit.name)
        own = self._input_bounds().get(limit.name)
        return identifier if own is None else replace(identifier, port=own, bound=limit.bound)

    def _input_bounds(self) -> dict[str, PortId]:
        """Return the input that each of the model's limits bounds, for those that bound one."""
        if self.engine is None:
            return {}
        inputs, limits = self.layout.inputs, self.layout.limits
        first = len(self.layout.constraints)
        return {
            limit.name: PortId(self.name, inputs[limit.column].name)
            for limit in limits[first : first + 2 * len(inputs)]
            if limit.column < len(inputs)
        }

    def bound_id(self, v: Variable, side: int) -> ConstraintId:
        """Return the identifier of the model's own upper (`side` 1) or lower bound on `v`."""
        bound = Bound(PortId(self.name, v.name), v.upper if side > 0 else v.lower, side)
        return ConstraintId.of_bound(ConstraintKind.UNIT, bound)

    def range_end_id(self, variable: Pyomo, bound: float) -> ConstraintId | None:
        """Return the identifier of a variable's bound, if that ends one of the surrogate's ranges.

        Where a setpoint ranges up to one of the model's own limits, it is that limit.
        """
        for v, axis in zip(self.surrogate.inputs if self.surrogate else (), self.axes):
            if axis is variable and bound in (v.lower, v.upper):
                side = -1 if bound == v.lower else 1
                if any(other is v and end == bound for other, _, end in self.range_ends()):
                    end = Bound(PortId(self.name, v.name), bound, side)
                    return ConstraintId.of_bound(ConstraintKind.SAMPLED_RANGE, end)
                name = self.setpoints.get(v.name) or v.name
                if v.name in self.constraint_setpoints:
                    return ConstraintId.of_unit(self.name, name)
                own = self.bound_id(replace(v, name=name), side)
                return replace(own, name=f"{name} {'<=' if side > 0 else '>='} {bound:.10g}")
        return None

    @property
    def setpoints(self) -> dict[str, str]:
        """The one measurement that each setpoint fixes, or "" for a combination."""
        if self.surrogate is None or (controlled := self.surrogate.controlled) is None:
            return {}
        used = [np.flatnonzero(row).tolist() for row in controlled.H]
        return {
            v.name: controlled.measurements[columns[0]] if len(columns) == 1 else ""
            for v, columns in zip(controlled.setpoints, used)
        }

    @property
    def constraint_setpoints(self) -> list[str]:
        """The setpoints that are the value of a constraint of the model, and so end at zero."""
        if self.surrogate is None or self.surrogate.controlled is None:
            return []
        ends, outputs = self.surrogate.controlled.real_ends, self.block.outputs
        return [
            v.name
            for v in self.surrogate.inputs
            if v.upper == 0 and (v.name, 0) in ends and self.setpoints.get(v.name) not in outputs
        ]

    def fixed_setpoints(self) -> tuple[Array, Array]:
        """Return the rows of signals that have fixed setpoints, and those setpoints."""
        if (surface := self.surface) is None:
            return np.zeros((0, self.layout.signal_count)), np.zeros(0)
        fixed = [k for k in range(len(surface.controlled.setpoints)) if k not in surface.gridded]
        return surface.rows[fixed], surface.targets[fixed]

    def inputs_at_range_ends(self, value: Callable[[Pyomo], float]) -> list[PortId]:
        """Return the free inputs that are at one of the `range_ends`."""
        return [
            PortId(self.name, v.name)
            for v, variable, end in self.range_ends()
            if abs(value(variable) - end) <= SAME_POINT * (v.upper - v.lower)
        ]

    def set_surrogate(self, surrogate: Surrogate | None, surface: Surface | None) -> None:
        """Replace or remove the surrogate. The ports stay, since expressions refer to them.

        External solvers see the change only after `formulate_in_pyomo`.
        """
        inputs, before = self.block.inputs, {v.name: v for v in self.ranges}
        for name in _FORMULATED:
            self.block.del_component(name)
        self.surrogate, self.surface = surrogate, surface
        after = {v.name: v for v in self.ranges}
        for name in before.keys() - after.keys():
            del inputs[name]
        for name, v in after.items():
            if name not in before:
                inputs[name].set_value(v.value)
            inputs[name].bounds = _merge_bounds(inputs[name], before.get(name), v)

    def formulate_in_pyomo(self) -> None:
        """Write the surrogate into the block as Pyomo constraints."""
        assert self.surrogate is not None
        outputs = list(self.block.outputs.values())
        formulate(self.block, algebraic_form(self.surrogate), self.axes, outputs)


def bounds_of(variable: Pyomo) -> tuple[float, float]:
    """Return a Pyomo variable's bounds, with infinities in place of None."""
    lower, upper = variable.bounds
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _merge_bounds(variable: Pyomo, old: Variable | None, new: Variable) -> tuple[float, float]:
    """Return the `new` range, except at the ends where the user has changed the `old` one."""
    lower, upper = bounds_of(variable)
    return (
        new.lower if old is None or lower == old.lower else lower,
        new.upper if old is None or upper == old.upper else upper,
    )


def rigorous_block(layout: Layout) -> Pyomo:
    """Return a block with ports and no equations. Each inlet is fixed until it is connected."""
    block = pyo.Block(concrete=True)
    block.inputs = pyo.Var(pyo.Any, dense=False)  # a build may add setpoints
    for v in layout.disturbances:
        block.inputs[v.name].bounds = v.lower, v.upper
        block.inputs[v.name].fix(v.value)
    block.outputs = pyo.Var(list(layout.responses), initialize=1.0)
    for v in layout.inputs:
        block.outputs[v.name].set_value(v.value)
    return block


Member = Unit  # its name in earlier pickles
