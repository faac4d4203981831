"""The records of RTO: observations, settings, the optimizer's memory, and its history.

The field names of `Settings`, `Visit`, `SearchProgress` and `Memory` are keys of the state file.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from surrogate._arrays import Array
from surrogate._formats import Strict
from surrogate._settings import NonNegative, OptionSet, Positive
from surrogate.errors import unknown

Fraction = Annotated[float, Field(gt=0, le=1, strict=True)]
Outcome = Literal["cycling", "stalled", "limited by noise"]
Status = Literal["searching", "converged", "failed"] | Outcome

_GAUSSIAN_PROCESS_STEP = 0.1  # it needs no short differences, and long ones suffer less from noise


@dataclass(frozen=True)
class Observation:
    """The plant's steady state at the inputs that the optimizer asked for.

    Attributes
    ----------
    cost
        The measured cost. NaN reports a failure.
    constraints
        The value of each of the model's constraints, by name. A positive value is a violation.
    measurements
        Measured signals by name. Neighbouring extremals need them.
    gradients
        The plant's Jacobian, for ``gradients="exact"``. It has a row for the cost, then a row for
        each constraint, and a column for each input.
    duration
        The plant time that the visit took.
    note
        A remark, which is kept in `Course.notes`.
    """

    cost: float
    constraints: Mapping[str, float] = field(default_factory=dict)
    measurements: Mapping[str, float] = field(default_factory=dict)
    gradients: Array | None = None
    duration: float = 0.0
    note: str = ""


Plant = Callable[[dict[str, float]], Observation | None]


class Settings(OptionSet):
    """The optimizer's options.

    Lengths are fractions of the inputs' ranges, or of shorter intervals where those are very wide.
    """

    method: Literal["gaussian-process", "modifier-adaptation", "mawqa"] | None = Field(
        default=None,
        description='By default "gaussian-process", or "modifier-adaptation" if `gradients` or a '
        'filter is given. "mawqa" fits quadratics to past visits.',
    )
    noise: NonNegative | dict[str, NonNegative] | None = Field(
        default=None,
        description='The standard deviation of the cost, or of "cost" and constraints by name. '
        "What is not given is estimated.",
    )
    gradients: Literal[
        "finite-differences", "past-setpoints", "broyden", "neighbouring-extremals", "exact"
    ] = Field(default="finite-differences", description="The source of the plant's gradients.")
    parameters: list[str] | None = Field(
        default=None,
        description="The disturbances that neighbouring extremals estimate; by default all.",
    )
    step: Annotated[float, Field(gt=0, le=0.5, strict=True)] = Field(
        default=0.02, description="The length of a probe. Gaussian processes default to 0.1."
    )
    input_filter: Fraction = Field(
        default=1.0, description="The fraction of each change of the inputs that is applied."
    )
    modifier_filter: Fraction = Field(
        default=1.0, description="The fraction of each change of the modifiers that is applied."
    )
    largest_move: Fraction = Field(default=1.0, description="The longest step in any input.")
    radius: Fraction = Field(default=0.1, description="MAWQA's screening distance.")
    trust: Positive = Field(default=3.0, description="The size of MAWQA's covariance trust region.")
    tolerance: Annotated[float, Field(ge=0, strict=True)] = Field(
        default=1e-3, description="A shorter step ends the search, and its result is then tested."
    )

    @model_validator(mode="before")
    @classmethod
    def _choose_method(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        method = given.get("method")
        if method is None:
            needs_gradients = {"gradients", "input_filter", "modifier_filter"} & set(given)
            method = "modifier-adaptation" if needs_gradients else "gaussian-process"
        if method == "gaussian-process":
            return {"step": _GAUSSIAN_PROCESS_STEP, **given, "method": method}
        return {**given, "method": method}

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.method == "mawqa":
            self.refuse("with MAWQA", "gradients", "input_filter", "modifier_filter")
        else:
            self.refuse("without method 'mawqa'", "radius", "trust")
        if self.method == "gaussian-process":
            self.refuse("with Gaussian processes", "gradients", "input_filter", "modifier_filter")
        if self.gradients != "neighbouring-extremals":
            self.refuse("without neighbouring extremals", "parameters")
        return self

    def noise_levels(self, constraints: list[str]) -> list[float | None]:
        """Return the noise of the cost and then of each constraint, with None where not given."""
        given = self.noise if isinstance(self.noise, dict) else {"cost": self.noise}
        names = ["cost", *constraints]
        for name in given:
            if name not in names:
                raise unknown("name in the noise:", name, names)
        return [given.get(name) for name in names]


class OptimizerKeywords(Settings):
    """The keywords of `Optimizer`."""

    start: Mapping[str, float] | None = None


class Visit(Strict):
    """One steady state of the plant, at the inputs `u` on the unit cube.

    `values` are the cost and the constraints, or None after a failure. `slopes` is their Jacobian
    in u, if the observation gave one.
    """

    u: list[float]
    role: Literal["iterate", "probe"]
    values: list[float] | None = None
    slopes: list[list[float]] | None = None
    duration: float = 0.0
    note: str = ""


class SearchProgress(Strict):
    """The trust radius and the termination counters. Its integers index or count visits."""

    since: int = Field(default=0, ge=0)  # the first visit after the plant last changed
    reach: float | None = Field(default=None, gt=0)  # the trust radius, in input scales
    forecast: float | None = None  # the predicted cost of the last proposed step
    fineness: float = Field(default=1.0, gt=0, le=1)  # the factor on a method's step scales
    record: int | None = None  # the last setpoint that made progress
    record_at: int = 0  # how many visits there were then
    checks: int | None = None  # the probes made so far, while a method's result is being tested
    resumptions: int = 0  # the restarts after a failed test
    outcome: Outcome | None = None  # why the search ended without converging
    gain: float | None = None  # the last test's bound on the remaining reduction of the cost


class Memory(Strict):
    """The optimizer's state between two visits.

    `current` indexes the visit that is the setpoint, and `queue` contains the next visit. `slopes`
    is the estimate of the plant's Jacobian at the visit `slopes_at`. `forecasts` are the changes
    that MAWQA's modified model and its quadratic predict. `stuck` is True if failures have ended
    the search.
    """

    visits: list[Visit] = []
    queue: list[Visit] = []
    current: int | None = None
    converged: bool = False
    stuck: bool = False
    slopes: list[list[float]] | None = None
    slopes_at: int | None = None
    modifiers: list[list[float]] | None = None
    forecasts: list[list[float]] | None = None
    quadratic_is_better: bool = False
    warnings: list[str] = []
    watch: SearchProgress = Field(default_factory=SearchProgress)

    def reset_gradients(self) -> None:
        """Discard the estimated Jacobian, and the modifiers and predictions that depend on it."""
        self.slopes = self.slopes_at = self.modifiers = self.forecasts = None


@dataclass(frozen=True, eq=False, repr=False)
class Course:
    """The history of an optimizer: each visit of the plant in order, and the final setpoint.

    Attributes
    ----------
    name
        The label in reports.
    inputs
        The value of each input at each visit, by name.
    costs
        The measured cost at each visit, NaN where it failed.
    constraints
        The measured value of each constraint at each visit, by name, NaN where it failed.
    times
        The plant time at which each visit ended.
    roles
        The purpose of each visit: "iterate" or "probe".
    notes
        The remark on each visit.
    units
        The unit of measure of each signal that has one.
    setpoint
        The best inputs known.
    cost
        The cost measured at the setpoint, or None if no visit has succeeded.
    converged
        True if the setpoint passed the convergence test.
    warnings
        The failures on the way, and the reason for ending without convergence.
    status
        "searching", "converged", "failed", "cycling", "stalled" or "limited by noise".
    remaining_gain
        A bound on the further reduction of the cost near the setpoint. It is None until the search
        has ended with a convergence test at a feasible setpoint.
    """

    name: str
    inputs: dict[str, Array]
    costs: Array
    constraints: dict[str, Array]
    times: Array
    roles: tuple[str, ...]
    notes: tuple[str, ...]
    units: dict[str, str]
    setpoint: dict[str, float]
    cost: float | None
    converged: bool
    warnings: tuple[str, ...]
    status: Status = "searching"
    remaining_gain: float | None = None

    def __repr__(self) -> str:
        state = "converged" if self.converged else f"not converged: {self.status}"
        return f"Course({len(self.costs)} visits, {state}, cost {self.cost}, at {self.setpoint})"


Watch = SearchProgress  # its name in earlier pickles
