"""The records that solving a flowsheet returns."""

from dataclasses import dataclass, field, replace

from surrogate._moved import renamed_attributes
from surrogate.optimization.results.topology import StreamValues
from surrogate.optimization.structure.identifiers import ConstraintId


@dataclass(frozen=True)
class Refinement:
    """One accepted step of the trust-region method, at which each rigorous unit was solved.

    Attributes
    ----------
    objective
        The objective after the step.
    move
        The largest scaled change of a unit's input or inlet.
    violation
        The largest scaled residual between a rigorous unit and the flowsheet, or violation of a
        constraint.
    decisions
        The decisions after the step, by name.
    """

    objective: float
    move: float
    violation: float
    decisions: dict[str, float]


@dataclass(frozen=True)
class LocalOptimum:
    """A local optimum from a multistart. It has not been checked on the rigorous models.

    Attributes
    ----------
    objective
        The objective there.
    decisions
        The decisions there, by name.
    starts
        The number of starts that ended there.
    """

    objective: float
    decisions: dict[str, float]
    starts: int


@dataclass(frozen=True)
class UnitGap:
    """The effect of one unit's surrogate on the objective, in the objective's unit of measure.

    Attributes
    ----------
    fit_error
        The amount by which its fit raises the predicted objective, to first order.
    loss
        The loss against the rigorous optimum if only this unit keeps its fixed setpoints and its
        active set. It is None where it could not be computed, as for a black box.
    """

    fit_error: float
    loss: float | None


@renamed_attributes(_scene="_stream_values")
@dataclass(frozen=True, repr=False)
class FlowsheetResult:
    """The optimum of a flowsheet. Values are keyed by "unit.port" or by a variable's name.

    The rigorous objectives and values are None or empty where the check could not be made. After a
    refinement, only `values` and `objective_surrogate` still describe the surrogates' optimum. If
    no unit has a surrogate, all values are rigorous.

    Attributes
    ----------
    objective_surrogate
        The optimal objective on the surrogates, or None if there are none.
    objective_rigorous_at_point
        The objective on the rigorous models, at the same decisions.
    objective_rigorous_optimum
        The optimal objective on the rigorous models, with all inputs free.
    decisions
        The values that the optimizer chose.
    inputs
        The real inputs u to apply, from the rigorous models if there are any.
    warnings
        The warnings that the solve issued.
    values
        The value of every port and variable on the surrogates.
    values_at_point
        The same on the rigorous models, at the same decisions.
    values_at_optimum
        The same at the rigorous optimum.
    units
        The units of measure.
    refinement
        The steps that ``refine=True`` took.
    unconnected
        The inlets that nothing feeds, with the values at which they stayed.
    slopes
        The derivative of the optimal objective in each given value. It belongs to the rigorous
        optimum if that is known, as do the `prices`.
    prices
        The shadow price of each active constraint: the objective's improvement if the constraint is
        relaxed by one of its own units. It is NaN if the surrogates cannot tell.
    choices
        The option that was chosen in each choice.
    optima
        The distinct local optima from several starts, best first.
    gaps
        After a check, the contribution of each unit's surrogate to the error.
    """

    objective_surrogate: float | None
    objective_rigorous_at_point: float | None = None
    objective_rigorous_optimum: float | None = None
    decisions: dict[str, float] = field(default_factory=dict)
    inputs: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    values: dict[str, float] = field(default_factory=dict)
    values_at_point: dict[str, float] = field(default_factory=dict)
    values_at_optimum: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    refinement: tuple[Refinement, ...] = ()
    unconnected: dict[str, float] = field(default_factory=dict)
    slopes: dict[str, float] = field(default_factory=dict)
    prices: dict[str, float] = field(default_factory=dict)
    choices: dict[str, str] = field(default_factory=dict)
    optima: tuple[LocalOptimum, ...] = ()
    gaps: dict[str, UnitGap] = field(default_factory=dict)
    _stream_values: StreamValues | None = field(default=None, compare=False)
    _is_optimum_known: bool = field(default=True, compare=False)
    _active: tuple[ConstraintId, ...] = field(default=(), compare=False)
    _unchecked_units: tuple[str, ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        unit = self._stream_values.topology.objective_unit if self._stream_values else ""
        objectives = {
            "objective on the surrogates": self.objective_surrogate,
            "on the rigorous models": self.objective_rigorous_at_point,
            "at the rigorous optimum": self.objective_rigorous_optimum,
        }
        if self.objective_surrogate is None or (
            self._stream_values and self._stream_values.topology.is_exact
        ):
            objectives = {"objective": self.objective}
        lines = [f"{key}: {x:.7g} {unit}" for key, x in objectives.items() if x is not None]
        others = {key: x for key, x in self.inputs.items() if key not in self.decisions}
        groups = {"decision": self.decisions, "input": others, "unconnected": self.unconnected}
        for kind, values in groups.items():
            lines += [f"{kind} {k}: {x:.7g} {self.units.get(k, '')}" for k, x in values.items()]
        lines += [f"price of {key}: {price:.7g}" for key, price in self.prices.items()]
        for k, optimum in enumerate(self.optima, 1):
            lines.append(f"optimum from {optimum.starts} starts, no. {k}: {optimum.objective:.7g}")
        lines += [f"choice {name}: {option}" for name, option in self.choices.items()]
        lines += [f"warning: {note}" for note in self.warnings]
        return "\n  ".join(["FlowsheetResult", *map(str.rstrip, lines)])

    @property
    def objective(self) -> float:
        """The rigorous objective at this point if that is known, and otherwise the surrogates'."""
        known = (self.objective_rigorous_at_point, self.objective_surrogate)
        return next(value for value in known if value is not None)

    @property
    def gap(self) -> float | None:
        """The relative distance of the rigorous objective here from the rigorous optimum.

        It is None unless that optimum is known from equations. A search on a simulator has only
        its own end point to compare with.
        """
        here, best = self.objective_rigorous_at_point, self.objective_rigorous_optimum
        if here is None or not best or not self._is_optimum_known:
            return None
        return abs(here - best) / abs(best)


def with_warning(result: FlowsheetResult, note: str) -> FlowsheetResult:
    """Return the result with one more warning."""
    return replace(result, warnings=(*result.warnings, note))


def is_optimum_known(result: FlowsheetResult) -> bool:
    """Return False if the rigorous optimum is a simulator's, or was confined to sampled ranges."""
    return result._is_optimum_known


def stream_values_of(result: FlowsheetResult) -> StreamValues | None:
    """Return the stream values for a report. They are rigorous if the result was checked."""
    return result._stream_values
