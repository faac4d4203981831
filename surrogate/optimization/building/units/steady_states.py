"""Steady states of a unit with their tangent spaces, which serve any choice of axes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.equations.engine import EquationEngine
from surrogate.optimization.structure.units import Unit


@dataclass(frozen=True)
class SteadyStates:
    """Rows of a unit's signals. `tangents` has their derivatives in the inputs and the inlets."""

    values: Array
    tangents: Array

    @classmethod
    def of(cls, unit: Unit, values: Array, regular: Array) -> "SteadyStates":
        """Return the states with these signals. `regular` has those of one that is at no fold."""
        assert isinstance(unit.engine, EquationEngine)
        variables = np.vstack([regular, values])[:, : len(unit.layout.variables)]
        return cls(values, unit.engine.equations.tangents(variables)[1:])

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array | slice) -> "SteadyStates":
        return SteadyStates(self.values[rows], self.tangents[rows])

    def __add__(self, other: "SteadyStates") -> "SteadyStates":
        return self.join([self, other])

    @classmethod
    def join(cls, parts: Sequence["SteadyStates"]) -> "SteadyStates":
        """Return the states of all parts, in order."""
        return cls(np.vstack([p.values for p in parts]), np.vstack([p.tangents for p in parts]))


@dataclass(frozen=True)
class OptimalStates:
    """A unit at the flowsheet's optima, of which the first is nominal.

    `is_active` is (optima, limits). `prices` has the cost's derivative in each output, and
    `objective_scales` what an error of the objective is divided by. An inlet `is_movable` if the
    flowsheet's decisions can change it.
    """

    states: SteadyStates
    is_active: Array
    prices: Array
    objective_scales: Array
    is_movable: Array
