"""The options of `generate`, which are also the keys of a study's submodel."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from surrogate._settings import Count, Natural, NonNegative, Number, OptionSet, Positive

if TYPE_CHECKING:
    Names = Sequence[str]
else:
    Names = Annotated[list[str], Field(min_length=1)]


class Span(OptionSet):
    """A range about a setpoint's nominal value: plus and minus `delta`, or up to a `loss`."""

    delta: Positive | None = None
    loss: Positive | None = None

    @model_validator(mode="after")
    def _require_one_key(self) -> Self:
        if (self.delta is None) == (self.loss is None):
            raise ValueError("Give either delta or loss.")
        return self


class Group(OptionSet):
    """A cardinality constraint: `at_most` so many of these `measurements` may be selected."""

    measurements: Names
    at_most: Natural


# Callers write these as plain dicts, tuples and arrays, which are only converted as they are read.
if TYPE_CHECKING:
    GivenSetpoint = Any
    GivenGroup = Any
    Matrix = Any
else:
    GivenSetpoint = Number | tuple[Number, Number] | Span
    GivenGroup = Group
    Matrix = Annotated[list[list[Number]], Field(min_length=1)]

SELECTING = ("forced", "forbidden", "selection", "runners_up", "time_limit")
SIDE_CONSTRAINTS = ("prices", "budget", "groups")
STRUCTURE = ("size", "blocks", "joint", "criterion", *SELECTING, *SIDE_CONSTRAINTS)
SAMPLING = ("design", "points", "spacing", "fit", "degree", "coefficients")
LOCAL = ("scale_disturbances", "reoptimize")
_MIN_VALIDATION = 20  # random points needed to confirm a tolerance


class ControlOptions(OptionSet):
    """The options that choose the controlled variables c = H y."""

    method: Literal["exact-local", "null-space", "global", "optimal"] | None = Field(
        default=None,
        description='The method for H; by default "exact-local". "optimal" samples the optima '
        "and uses no c.",
    )
    measurements: Names | None = Field(
        default=None,
        description="The candidates for y; by default the declared measurements, or else all "
        "variables.",
    )
    noise: NonNegative | dict[str, NonNegative] | None = Field(
        default=None,
        description="The measurement noise Wn, as one number or by name; by default as declared.",
    )
    scale_disturbances: bool = Field(
        default=False, description="Multiply Wd by the square root of the number of disturbances."
    )
    reoptimize: bool = Field(
        default=False,
        description="Compute the optimal sensitivity F by re-optimizing, not from derivatives.",
    )
    scenarios: Count | Annotated[list[dict[str, Number]], Field(min_length=1)] | None = Field(
        default=None,
        description="For global SOC: a number of Sobol points (32), or a list of disturbances.",
    )
    weights: list[NonNegative] | None = Field(
        default=None, description="A weight for each listed scenario; by default equal."
    )
    size: Count | dict[str, Count] | None = Field(
        default=None,
        description="How many measurements to use; with `blocks`, in each block or by input.",
    )
    blocks: Mapping[str, Names] | None = Field(
        default=None, description="The candidates of each input, for a block-diagonal H."
    )
    joint: bool = Field(default=False, description="Minimize the loss of all blocks together.")
    criterion: Literal["average", "worst"] = Field(
        default="average", description="The loss that measurement selection minimizes."
    )
    selection: Literal["miqp", "branch-and-bound"] | None = Field(
        default=None,
        description="The subset selection method; by default branch and bound, or the MIQP if "
        "there is a budget or a group.",
    )
    forced: list[str] = Field(default=[], description="Measurements that must be used.")
    forbidden: list[str] = Field(default=[], description="Measurements that must not be used.")
    runners_up: Natural = Field(default=2, description="How many next-best subsets to report.")
    prices: dict[str, NonNegative] | None = Field(
        default=None, description="The price of each measurement."
    )
    budget: NonNegative | None = Field(
        default=None, description="The largest total price of the measurements."
    )
    groups: list[GivenGroup] = Field(
        default=[],
        description='Cardinality constraints, each {"measurements": [...], "at_most": n}.',
    )
    time_limit: Positive | None = Field(
        default=None,
        description="Seconds for the selection. After that the best subset so far is used, and "
        "marked as not proven optimal.",
    )
    controlled: Literal["inputs"] | Names | None = Field(
        default=None, description='Your own c: a list of signals, or "inputs" for c = u.'
    )
    H: Matrix | None = Field(
        default=None, description="Your own H, with a column for each of `measurements`."
    )
    active_set: Literal["hold", "setpoints"] = Field(
        default="hold",
        description='"hold" keeps the nominal active constraints active. "setpoints" makes a '
        "setpoint of each constraint that is active in only part of the domain.",
    )
    setpoints: dict[str, GivenSetpoint] = Field(
        default={},
        description='By name: a value, a range (lower, upper), {"delta": x} or {"loss": x}.',
    )
    seed: Natural = Field(default=0, description="The seed of all random numbers.")

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        own = ("controlled", "H")
        if self.method == "optimal":
            rest = ("measurements", "noise", "active_set", "setpoints", "scenarios", *own)
            self.refuse("with method 'optimal', which has no c", *STRUCTURE, *LOCAL, *rest)
        if self.changed_keys(*own):
            self.refuse("with your own c", *STRUCTURE, "method", "active_set")
        if self.controlled:
            self.refuse("with 'controlled'", "H", "measurements")
        if self.active_set == "setpoints":
            self.refuse("with active_set 'setpoints'", "blocks")
            if self.method not in (None, "global"):
                self.refuse("with active_set 'setpoints', which uses global SOC", "method")
        if self.is_global:
            self.refuse("with global SOC", *LOCAL)
        else:
            self.refuse("without method 'global'", "scenarios", "weights")
        if self.weights is not None and not (
            isinstance(self.scenarios, list) and len(self.scenarios) == len(self.weights)
        ):
            raise ValueError("Give a list of scenarios, and one weight for each.")
        if self.blocks:
            self.refuse("with 'blocks'", "measurements", *SIDE_CONSTRAINTS)
            if self.method == "null-space":
                self.refuse("with the null-space method", "joint")
        else:
            self.refuse("without 'blocks'", "joint")
            if isinstance(self.size, dict):
                raise ValueError("A size for each input needs 'blocks'.")
        if self.size is None:
            self.refuse("without 'size'", *SELECTING, *SIDE_CONSTRAINTS)
        return self

    @property
    def is_global(self) -> bool:
        """True if H comes from global SOC, which needs optima in several scenarios."""
        return self.method == "global" or self.active_set == "setpoints"


class Options(ControlOptions):
    """All options of `generate`: the choice of c, then sampling, fitting and validation."""

    design: Literal["grid", "latin-hypercube", "sobol"] = Field(
        default="grid", description="The sampling design."
    )
    points: Count | dict[str, Count] | None = Field(
        default=None,
        description="The number of samples: on a grid, for each axis or by name; otherwise in all.",
    )
    spacing: Literal["uniform", "chebyshev"] = Field(
        default="uniform", description="The spacing of a grid's levels."
    )
    fit: Literal["spline", "polynomial"] | None = Field(
        default=None,
        description="The kind of fit; by default a spline on a grid, and otherwise a polynomial.",
    )
    degree: Count | dict[str, Count] | None = Field(
        default=None,
        description="The degree, as one number or by axis; by default 3 for a spline, and chosen "
        "from the data for a polynomial.",
    )
    coefficients: Count | dict[str, Count] | None = Field(
        default=None,
        description="A spline's number of coefficients, as one number or by axis. Fewer than the "
        "points on an axis give a least-squares spline.",
    )
    skip_failed: bool | None = Field(
        default=None,
        description="If samples fail: true fits the solved ones, and false raises an error. By "
        "default the feasible region is learnt.",
    )
    logarithmic: list[str] | dict[str, bool] | None = Field(
        default=None,
        description="The inputs and outputs to fit in logarithms, or true or false for some by "
        "name; by default chosen from the data.",
    )
    tolerance: Positive | Annotated[dict[str, Positive], Field(min_length=1)] | None = Field(
        default=None,
        description="The largest error, as a fraction of each output's range; one number, or by "
        "name.",
    )
    max_solves: Count = Field(
        default=2000, description="The budget of solves for a tolerance, not counting validation."
    )
    max_calls: Count | None = Field(
        default=None, description="The budget of runs of a black box, validation included."
    )
    validation: Natural | None = Field(
        default=None,
        description="The number of random validation points; by default 500, or 30 for a black "
        "box. 0 skips validation.",
    )

    @model_validator(mode="after")
    def _check_sampling_combinations(self) -> Self:
        if self.tolerance is not None:
            self.refuse("with 'tolerance', which chooses the design and the fit", *SAMPLING)
            if self.validation is not None and self.validation < _MIN_VALIDATION:
                raise ValueError(
                    "A tolerance is confirmed by validation: use at least "
                    f"{_MIN_VALIDATION} points."
                )
        else:
            self.refuse("without 'tolerance'", "max_solves")
        if self.design != "grid":
            self.refuse(f"with design {self.design!r}", "spacing")
            if not isinstance(self.points, int):
                raise ValueError(f"The design {self.design!r} needs 'points', the total number.")
        return self


class ControlKeywords(ControlOptions):
    """The keywords of `controlled_variables`."""

    runner: Any = None


class Keywords(Options):
    """The keywords of `generate` and `build`."""

    runner: Any = None
