"""The layout of a model's signals: their columns, names, units of measure and limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._moved import renamed_attributes
from surrogate.errors import unknown
from surrogate.numerics.scaling import scales_from_guesses

_INLET_SPREAD = 0.1  # of its guess, where an inlet needs a range before a flowsheet gives it one


@dataclass(frozen=True)
class Variable:
    """A named scalar variable with its bounds.

    Attributes
    ----------
    name
        The name by which results and arguments refer to the variable.
    value
        The guess of an input or a state, or the nominal value of a disturbance.
    lower, upper
        The bounds, which may be infinite.
    unit
        The unit of measure, which may be empty.
    """

    name: str
    value: float
    lower: float = -np.inf
    upper: float = np.inf
    unit: str = ""


@dataclass(frozen=True)
class Signal:
    """A named column of a model's results. An analyser has a `period` between its samples."""

    column: int
    unit: str = ""
    noise: float | None = None
    period: float | None = None


@dataclass(frozen=True)
class Limit:
    """An inequality constraint or a bound, met when sign * (signal - bound) <= 0.

    Attributes
    ----------
    name
        The constraint's name, or the bound written out, as in "u <= 2".
    column
        The index of the signal that is limited.
    sign
        1 for an upper limit, and -1 for a lower one.
    bound
        The value of the signal at which the limit is active.
    """

    name: str
    column: int
    sign: float = 1.0
    bound: float = 0.0


def box(variables: Sequence[Variable]) -> tuple[Array, Array, Array]:
    """Return the values, lower bounds and upper bounds as three vectors."""
    table = np.array([(v.value, v.lower, v.upper) for v in variables], dtype=float).reshape(-1, 3)
    return table[:, 0], table[:, 1], table[:, 2]


@renamed_attributes(sizes="scales", known_sizes="known_scales", width="signal_count")
@dataclass(frozen=True)
class Layout:
    """The columns of a model's results: inputs, states, disturbances, then derived values.

    The disturbances named in `inlets` have no range of their own: their bounds are physical limits.
    `known_scales` are the scales of the variables, if their equations say more than their guesses.
    """

    name: str
    inputs: tuple[Variable, ...]
    states: tuple[Variable, ...]
    disturbances: tuple[Variable, ...]
    measurements: Mapping[str, Signal]
    outputs: Mapping[str, Signal]
    constraints: Mapping[str, Signal]
    cost: int | None
    signal_count: int
    inlets: frozenset[str] = frozenset()
    known_scales: tuple[float, ...] | None = None

    @cached_property
    def scales(self) -> Array:
        """The scale of each input, state and disturbance, before anything has been solved."""
        if self.known_scales is None:
            return scales_from_guesses(*box(self.inputs + self.states + self.disturbances))
        return np.array(self.known_scales)

    @cached_property
    def variables(self) -> dict[str, Signal]:
        """The inputs, states and disturbances by name."""
        ordered = self.inputs + self.states + self.disturbances
        return {v.name: Signal(column, v.unit) for column, v in enumerate(ordered)}

    @cached_property
    def signals(self) -> dict[str, Signal]:
        """All signals that c may be built from. A measurement shadows a variable of its name."""
        return {**self.constraints, **self.outputs, **self.variables, **self.measurements}

    @cached_property
    def candidates(self) -> list[str]:
        """The names of the candidate measurements, or of all variables if none is declared."""
        return list(self.measurements or self.variables)

    @cached_property
    def responses(self) -> dict[str, Signal]:
        """The signals that a surrogate predicts: the declared outputs, then the inputs u."""
        inputs = {v.name: self.variables[v.name] for v in self.inputs if v.name not in self.outputs}
        return {**self.outputs, **inputs}

    @cached_property
    def limits(self) -> tuple[Limit, ...]:
        """The constraints in order, then each finite bound of an input or a state."""
        limits = [Limit(name, signal.column) for name, signal in self.constraints.items()]
        for column, v in enumerate(self.inputs + self.states):
            if np.isfinite(v.lower):
                limits.append(Limit(f"{v.name} >= {v.lower:.10g}", column, -1.0, v.lower))
            if np.isfinite(v.upper):
                limits.append(Limit(f"{v.name} <= {v.upper:.10g}", column, 1.0, v.upper))
        return tuple(limits)

    @cached_property
    def limit_columns(self) -> Array:
        return np.array([limit.column for limit in self.limits], dtype=int)

    @cached_property
    def limit_signs(self) -> Array:
        return np.array([limit.sign for limit in self.limits])

    @cached_property
    def limit_bounds(self) -> Array:
        return np.array([limit.bound for limit in self.limits])

    @cached_property
    def Wd(self) -> Array:
        """Each disturbance's largest distance from nominal (Straus and Skogestad, eq. 17)."""
        nominal, lower, upper = box(self.disturbances)
        distances = np.maximum(nominal - lower, upper - nominal)
        is_inlet = [v.name in self.inlets for v in self.disturbances]
        scales = self.scales[len(self.inputs + self.states) :]
        return np.where(is_inlet, _INLET_SPREAD * scales, distances)

    @property
    def cost_weights(self) -> Array:
        """The weight of each signal in the model's own cost. All are zero if it has none."""
        return 1.0 * (np.arange(self.signal_count) == self.cost)

    def margins(self, values: Array) -> Array:
        """Return each limit's value for rows of signals. It is positive where violated."""
        margins: Array = values[..., self.limit_columns].astype(float, copy=False)
        margins -= self.limit_bounds  # in place, since a large model has very many
        margins *= self.limit_signs
        return margins

    def columns(self, names: Sequence[str]) -> list[int]:
        """Return the column of each named signal. An unknown name raises an InputError."""
        for name in names:
            if name not in self.signals and name not in self._limit_aliases:
                raise unknown(f"measurement of {self.name!r}:", name, self.signals)
        return [(self.signals.get(name) or self._limit_aliases[name]).column for name in names]

    @cached_property
    def _limit_aliases(self) -> dict[str, Signal]:
        return {f"value in {limit.name}": Signal(limit.column) for limit in self.limits}

    def limit_signal(self, index: int) -> str:
        """Return a name for the signal that a limit restricts, even if its own is shadowed."""
        limit = self.limits[index]
        names = (name for name, signal in self.signals.items() if signal.column == limit.column)
        return next(names, f"value in {limit.name}")

    def limit_indices(self, names: Sequence[str]) -> tuple[int, ...]:
        """Return the index of each named limit. An unknown name raises an InputError."""
        known = {limit.name: index for index, limit in enumerate(self.limits)}
        for name in names:
            if name not in known:
                raise unknown(f"limit of {self.name!r}:", name, known)
        return tuple(known[name] for name in names)

    def combine(self, H: Array, names: Sequence[str]) -> Array:
        """Return H over the named signals as rows over all columns."""
        rows = np.zeros((len(H), self.signal_count))
        np.add.at(rows.T, np.array(self.columns(names), dtype=int), np.transpose(H))
        return rows

    def limit_names(self, indices: Sequence[int]) -> tuple[str, ...]:
        """Return the name of the limit at each index."""
        return tuple(self.limits[index].name for index in indices)

    def fingerprint(self) -> bytes:
        """Return bytes of all that a solve depends on here, which excludes names and units."""
        variables = np.array(box(self.inputs + self.states + self.disturbances))
        cost = -1 if self.cost is None else self.cost
        counts = [len(self.inputs), len(self.states), self.signal_count, cost]
        return np.r_[counts, self.limit_columns, variables.ravel()].tobytes()

    def describe(self, disturbances: Array) -> str:
        """Return the disturbances' values as text for a message."""
        return ", ".join(f"{v.name} = {x:.6g}" for v, x in zip(self.disturbances, disturbances))
