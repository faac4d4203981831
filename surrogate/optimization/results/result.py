"""What solving a flowsheet gives."""

from dataclasses import dataclass, field, replace

from surrogate.optimization.results.outline import Scene
from surrogate.optimization.structure.identifiers import ConstraintId


@dataclass(frozen=True)
class Refinement:
    """A step of the search, at which each rigorous submodel was solved.

    `move` is the largest change of a submodel's input or inlet, and `violation` the most by which
    a rigorous submodel then disagreed with the flowsheet or broke a limit. Both are by size.
    """

    objective: float
    move: float
    violation: float
    decisions: dict[str, float]


@dataclass(frozen=True)
class LocalOptimum:
    """One at which that many `starts` ended. It has not been checked on the rigorous models."""

    objective: float
    decisions: dict[str, float]
    starts: int


@dataclass(frozen=True)
class UnitGap:
    """What one unit's surrogate does to the objective, in the objective's own unit.

    `fit_error` is by how much its fit raises the objective that the surrogates state, to first
    order. `loss` is what the rigorous optimum loses if this unit alone holds its fixed setpoints
    and its limits. That is None where it could not be computed, as for a black box.
    """

    fit_error: float
    loss: float | None


@dataclass(frozen=True, repr=False)
class FlowsheetResult:
    """The optimum. Values are keyed by "unit.port" or by a variable's name.

    `values` belong to the surrogates. `values_at_point` are the rigorous submodels' answer to the
    same `decisions`, and `values_at_optimum` their own optimum with all inputs free. These and the
    two rigorous objectives are empty or None where the check could not be made. `inputs` holds the
    real inputs u to apply, from the rigorous submodels if there are any. After a `refinement`, the
    decisions are the refined ones, and only `values` and `objective_surrogate` are as before it.
    `unconnected` has the inlets that nothing feeds, with the values at which they stayed.

    `slopes` has the optimal objective's slope in each given value. `prices` has, for each limit
    that binds, what the objective would gain if it were relaxed by one of its own units, or NaN if
    the surrogates cannot tell. Both belong to the rigorous optimum if that is known. After a check,
    `gaps` says what each unit's surrogate contributes to the error. `choices` names the option
    taken in each choice. `optima` lists what several starts found, best first.

    If no unit has a surrogate, there is no `objective_surrogate`, and all values are rigorous.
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
    _scene: Scene | None = field(default=None, compare=False)
    _is_optimum_known: bool = field(default=True, compare=False)
    _active: tuple[ConstraintId, ...] = field(default=(), compare=False)
    _unchecked_units: tuple[str, ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        unit = self._scene.outline.objective_unit if self._scene else ""
        objectives = {
            "objective on the surrogates": self.objective_surrogate,
            "on the rigorous models": self.objective_rigorous_at_point,
            "at the rigorous optimum": self.objective_rigorous_optimum,
        }
        if self.objective_surrogate is None or (self._scene and self._scene.outline.is_exact):
            objectives = {"objective": self.objective}
        lines = [f"{key}: {x:.7g} {unit}" for key, x in objectives.items() if x is not None]
        others = {key: x for key, x in self.inputs.items() if key not in self.decisions}
        groups = {"decision": self.decisions, "input": others, "unconnected": self.unconnected}
        for kind, values in groups.items():
            lines += [f"{kind} {k}: {x:.7g} {self.units.get(k, '')}" for k, x in values.items()]
        lines += [f"price of {key}: {price:.7g}" for key, price in self.prices.items()]
        for k, found in enumerate(self.optima, 1):
            lines.append(f"optimum from {found.starts} starts, no. {k}: {found.objective:.7g}")
        lines += [f"choice {name}: {option}" for name, option in self.choices.items()]
        lines += [f"warning: {note}" for note in self.warnings]
        return "\n  ".join(["FlowsheetResult", *map(str.rstrip, lines)])

    @property
    def objective(self) -> float:
        """The rigorous objective at this point if that is known, and else the surrogates'."""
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


def warned(result: FlowsheetResult, note: str) -> FlowsheetResult:
    return replace(result, warnings=(*result.warnings, note))


def is_optimum_known(result: FlowsheetResult) -> bool:
    """Return False if the rigorous optimum is a simulator's, or was confined to sampled ranges."""
    return result._is_optimum_known


def scene_of(result: FlowsheetResult) -> Scene | None:
    """The units and the streams, for a report. They are rigorous if the result was checked."""
    return result._scene
