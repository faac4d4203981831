"""The JSON schema of the surrogate file, in all its versions.

Version 2 adds the mark on a constant output's errors, constant inlets, prices, an affine transform
of the domain, logarithms of inputs and outputs, rotated coordinates, pieces, and feasibility
boundaries. Version 3 adds what a table needs: kernel fits, a separate model for each output, and
the coverage of the rows. Version 4 adds a structure that is kept exact: linear balances, ratios to
a total flow, and fewer directions than inputs.

A file is written in the lowest version that can represent it, so that older installations read as
many files as possible.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from surrogate._files import PathLike
from surrogate._formats import Strict, file_content, load_json, require
from surrogate.engines.layout import Limit, Variable
from surrogate.fitting.accuracy import Validation, mark_constant_outputs
from surrogate.fitting.export.table_data import CoverageData, KernelData
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.piecewise.feasibility_boundary import FeasibilityBoundary, FeasibleRegion
from surrogate.fitting.piecewise.pieces import Pieces
from surrogate.fitting.regression import spline
from surrogate.fitting.regression.kernel_sum import KernelSum
from surrogate.fitting.regression.mixture import Mixture, Part
from surrogate.fitting.regression.polynomial import HIGHEST_DEGREE, Polynomial
from surrogate.fitting.regression.spline import Spline
from surrogate.fitting.structure import Structure
from surrogate.sampling.domain import AffineTransform, Domain, FlowRatios
from surrogate.soc.controlled import ControlledVariables

KIND, VERSION = "surrogate", 4

_MAX_RATE = 700  # its exponential is still finite
_RANGE_POINTS = 64  # enough to tell an output that is constant


@dataclass(frozen=True)
class Output:
    """An output of a surrogate.

    Attributes
    ----------
    name
        The output's name.
    unit
        Its unit of measure, or an empty string.
    manipulated
        True for a manipulated input u of the submodel.
    """

    name: str
    unit: str = ""
    manipulated: bool = False


class _SplineData(Strict):
    kind: Literal["spline"] = "spline"
    degrees: list[Annotated[int, Field(ge=1, le=spline.HIGHEST_DEGREE)]]
    knots: list[list[float]]
    coefficients: list[list[float]]

    def build(self, axes: int) -> Spline:
        require(len(self.knots) == len(self.degrees) == axes, "the axes do not match the inputs")
        for knots, k in zip(self.knots, self.degrees):
            ends = knots[: k + 1] + knots[-k - 1 :] == [0] * (k + 1) + [1] * (k + 1)
            require(ends and (np.diff(knots[k:-k]) > 0).all(), "the knots are out of order")
        shape = [len(knots) - k - 1 for knots, k in zip(self.knots, self.degrees)]
        sizes = {len(column) for column in self.coefficients}
        require(sizes == {math.prod(shape)}, "the coefficients do not match the knots")
        coefficients = np.ascontiguousarray(np.array(self.coefficients).T).reshape(*shape, -1)
        return Spline(tuple(map(np.array, self.knots)), tuple(self.degrees), coefficients)


class _PolynomialData(Strict):
    kind: Literal["polynomial"] = "polynomial"
    exponents: list[tuple[Annotated[int, Field(ge=0, le=HIGHEST_DEGREE)], ...]]
    coefficients: list[list[float]]

    def build(self, axes: int) -> Polynomial:
        require({len(row) for row in self.exponents} == {axes}, "the terms do not match the inputs")
        sizes = {len(column) for column in self.coefficients} | {len(set(self.exponents))}
        require(sizes == {len(self.exponents)}, "the coefficients do not match the terms")
        return Polynomial(np.array(self.exponents), np.array(self.coefficients).T)


class _PartData(Strict):
    columns: tuple[Annotated[int, Field(ge=0)], ...] = Field(min_length=1)
    warps: list[list[Annotated[float, Field(ge=-_MAX_RATE, le=_MAX_RATE)]]]
    function: _SplineData | _PolynomialData | KernelData = Field(discriminator="kind")

    def build(self, axes: int) -> Part:
        counts = {len(self.columns), len(set(self.columns)), len(self.function.coefficients)}
        require(len(counts) == 1, "a part does not match its columns")
        require(all(len(rates) == axes for rates in self.warps), "a warp does not match the inputs")
        return Part(self.function.build(axes), self.columns, tuple(map(np.array, self.warps)))


class _MixtureData(Strict):
    kind: Literal["mixture"] = "mixture"
    parts: list[_PartData] = Field(min_length=1)

    @property
    def coefficients(self) -> list[list[float]]:
        """The coefficients of each column, concatenated over the parts."""
        by_column: dict[int, list[float]] = {}
        for part in self.parts:
            for column, own in zip(part.columns, part.function.coefficients):
                by_column.setdefault(column, []).extend(own)
        require(max(by_column, default=0) == len(by_column) - 1, "a column has no part")
        return [by_column[column] for column in sorted(by_column)]

    def build(self, axes: int) -> Mixture:
        return Mixture(tuple(part.build(axes) for part in self.parts))


def _fit_data(fit: Spline | Polynomial | KernelSum | Mixture) -> Any:
    if isinstance(fit, KernelSum):
        return KernelData.of(fit)
    if isinstance(fit, Mixture):
        parts = [
            _PartData(
                columns=part.columns,
                warps=[rates.tolist() for rates in part.warps],
                function=_fit_data(part.function),
            )
            for part in fit.parts
        ]
        return _MixtureData(parts=parts)
    columns = fit.terms()[1].T.tolist()
    if isinstance(fit, Spline):
        knots = [axis.tolist() for axis in fit.knots]
        return _SplineData(degrees=list(fit.degrees), knots=knots, coefficients=columns)
    return _PolynomialData(exponents=fit.exponents.tolist(), coefficients=columns)


class _BoundaryData(Strict):
    name: str
    reason: str
    back_off: float = Field(alias="retreat")
    is_steep: bool = False


class _FeasibleRegionData(Strict):
    members: tuple[_BoundaryData, ...] = Field(min_length=1)
    fit: _PolynomialData

    @staticmethod
    def of(region: FeasibleRegion) -> "_FeasibleRegionData":
        members = tuple(
            _BoundaryData.model_validate(
                {"name": b.name, "reason": b.reason, "retreat": b.back_off, "is_steep": b.is_steep}
            )
            for b in region.members
        )
        return _FeasibleRegionData(members=members, fit=_fit_data(region.fit))

    @property
    def boundaries(self) -> tuple[FeasibilityBoundary, ...]:
        return tuple(FeasibilityBoundary(**dict(member)) for member in self.members)

    def build(self, axes: int) -> FeasibleRegion:
        require(
            len(self.members) == len(self.fit.coefficients),
            "the feasibility boundaries do not match their fit",
        )
        require(
            all(boundary.back_off > 0 for boundary in self.members), "a back-off is not positive"
        )
        return FeasibleRegion(self.boundaries, self.fit.build(axes))


class _SurrogateFile(Strict):
    """The file's top level. An alias is a stored key that differs from the name in the code."""

    name: str
    inputs: tuple[Variable, ...] = Field(min_length=1)
    outputs: tuple[Output, ...] = Field(min_length=1)
    limits: tuple[Limit, ...]
    controlled: ControlledVariables | None
    validation: Validation | None
    fit: _SplineData | _PolynomialData | _MixtureData = Field(discriminator="kind")
    coverage: CoverageData | None = None
    constants: tuple[Variable, ...] = ()
    prices: dict[str, float] | None = None
    transform: AffineTransform | None = Field(None, alias="slant")
    logarithmic: tuple[str, ...] = ()
    log_columns: tuple[int, ...] = ()
    directions: list[list[float]] | None = None
    pieces: Pieces | None = None
    feasible_region: _FeasibleRegionData | None = Field(None, alias="walls")
    ratios: FlowRatios | None = None
    structure: Structure | None = None

    def _column_count(self) -> int:
        """Check the pieces and the boundaries, and return the function's number of columns."""
        count = len(self.fit.coefficients)
        boundaries = self.feasible_region.boundaries if self.feasible_region else ()
        if pieces := self.pieces:
            require(pieces.members and pieces.width > 0, "the pieces are empty or have no width")
            roundings = [guard.rounding for piece in pieces.members for guard in piece.guards]
            require(min(roundings, default=0) >= 0, "a rounding is negative")
            require(
                pieces.roots == sum(boundary.root_count for boundary in boundaries),
                "the roots do not match the boundaries",
            )
            require(
                sum(map(pieces.size, pieces.members)) == count, "the pieces do not match the fit"
            )
            count = pieces.columns
        require(
            all(
                0 <= k < (count if self.structure else len(self.outputs)) for k in self.log_columns
            ),
            "a logarithmic column does not exist",
        )
        if self.structure:
            require(len(self.structure.fitted) == count, "the structure does not match the fit")
            count = self._check_structure(self.structure)
        boundary_limits = tuple(
            Limit(boundary.name, count + k) for k, boundary in enumerate(boundaries)
        )
        require(
            self.limits[len(self.limits) - len(boundary_limits) :] == boundary_limits,
            "a feasibility boundary is not among the limits",
        )
        require(count >= len(self.outputs), "the fit does not match the outputs")
        return count + len(boundaries)

    def _check(self) -> None:
        """Check that the keys are consistent with each other."""
        for group in (self.inputs + self.constants, self.outputs, self.limits):
            require(len({item.name for item in group}) == len(group), "a name is repeated")
        for v in self.inputs:
            ordered = v.lower <= v.value <= v.upper and 0 < v.upper - v.lower < math.inf
            require(ordered, f"the range of {v.name!r} is empty or excludes its nominal value")
        if self.ratios:
            self._check_ratios(self.ratios)
        used = {*range(len(self.outputs)), *(limit.column for limit in self.limits)}
        require(used == set(range(self._column_count())), "the fit does not match the outputs")
        if c := self.controlled:
            shape = [len(c.measurements)] * len(c.setpoints)
            require([len(row) for row in c.coefficients] == shape, "H has the wrong shape")
        for v in self.constants:
            require(v.lower <= v.value <= v.upper, f"the constant {v.name!r} is out of its bounds")
        require(
            self._positive_inputs >= set(self.logarithmic), "a logarithmic input is not positive"
        )
        if transform := self.transform:
            sizes = {len(transform.matrix), len(transform.offset), *map(len, transform.matrix)}
            require(sizes == {len(self.inputs)}, "the affine transform does not match the inputs")
            require(np.linalg.det(transform.matrix) != 0, "the affine transform is singular")
        if self.directions is not None:
            widths = set(map(len, self.directions))
            is_valid = len(self.directions) == len(self.inputs) and len(widths) == 1
            require(
                is_valid and 0 < min(widths) <= len(self.inputs),
                "the directions do not match the inputs",
            )

    def _check_structure(self, structure: Structure) -> int:
        """Check the balances and the exponents, and return the number of columns."""
        fitted, exact = (
            [each.column for each in part] for part in (structure.fitted, structure.balances)
        )
        columns = sorted(exact if fitted == [0] and 0 in exact else fitted + exact)
        require(columns == list(range(len(columns))), "a column is missing or repeated")
        shapes = {(len(b.of_inputs), len(b.of_fitted)) for b in structure.balances}
        require(shapes <= {(len(self.inputs), len(fitted))}, "a balance has the wrong length")
        has_exponents = any(each.exponent for each in structure.fitted)
        require(self.ratios or not has_exponents, "an exponent has no total flow")
        return len(columns)

    def _check_ratios(self, ratios: FlowRatios) -> None:
        extensive, summed = set(ratios.extensive), set(ratios.summed)
        is_valid = summed and summed <= extensive <= set(range(len(self.inputs)))
        is_valid = is_valid and len(extensive) == len(ratios.extensive) == len(ratios.ranges)
        require(is_valid and self.structure, "the ratios do not match the inputs")
        require(all(low < high for low, high in ratios.ranges), "a ratio's range is empty")
        lowest = ratios.ranges[ratios.extensive.index(ratios.total_axis)][0]
        require(lowest > 0, "the total flow is not positive")

    @property
    def _domain(self) -> Domain:
        return Domain(self.inputs, self.transform, self.logarithmic, self.ratios)

    @property
    def _positive_inputs(self) -> set[str]:
        return {v.name for v in self._domain.coordinates if v.lower > 0}

    def fields(self) -> dict[str, Any]:
        """Return the checked fields of a Surrogate."""
        self._check()
        directions = None if self.directions is None else np.array(self.directions)
        region = self.feasible_region.build(len(self.inputs)) if self.feasible_region else None
        fields = {key: getattr(self, key) for key in _PLAIN}
        fields |= {f"_{key}": getattr(self, key) for key in _PRIVATE}
        fields |= {
            "_directions": directions,
            "_transform": self.transform,
            "_feasible_region": region,
        }
        axes = len(self.inputs) if directions is None else directions.shape[1]
        fit = fields["_fit"] = self.fit.build(axes)
        if self.coverage:
            fields["_coverage"] = self.coverage.build(len(self.inputs), self._positive_inputs)
        if self.validation:
            function = FittedFunction(
                fit,
                self._domain,
                self.log_columns,
                directions,
                self.pieces,
                region,
                structure=self.structure,
            )
            t = np.random.default_rng(0).random((_RANGE_POINTS, len(self.inputs)))
            values = function.values_on_cube(t)
            ranges = {v.name: span for v, span in zip(self.outputs, np.ptp(values, axis=0))}
            fields["validation"] = mark_constant_outputs(self.validation, ranges)
        return fields


_PLAIN = ("name", "inputs", "outputs", "limits", "controlled", "validation", "constants", "prices")
_PRIVATE = ("logarithmic", "log_columns", "pieces", "ratios", "structure")


def content_of(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the file's content for the fields of a Surrogate."""
    plain = {key: fields[key] for key in _PLAIN}
    plain |= {key: fields[f"_{key}"] for key in _PRIVATE}
    plain["slant"] = fields["_transform"]
    if coverage := fields["_coverage"]:
        plain["coverage"] = CoverageData.of(coverage)
    if (directions := fields["_directions"]) is not None:
        plain["directions"] = directions.tolist()
    if region := fields["_feasible_region"]:
        plain["walls"] = _FeasibleRegionData.of(region)
    content = _SurrogateFile(fit=_fit_data(fields["_fit"]), **plain).model_dump(
        mode="json", by_alias=True
    )
    version = _lowest_version(content)
    return file_content(KIND, version, content)


def _lowest_version(content: dict[str, Any]) -> int:
    """Delete the unused keys of later versions from `content`, and return the version needed."""
    version, directions = 1, content["directions"]
    has_structure = content["structure"] or (directions and len(directions) > len(directions[0]))
    for key in ("constants", "prices", "directions", "walls", "slant", *_PRIVATE):
        if content[key] in (None, []):
            del content[key]
        else:
            version = 2
    for error_set in (content["validation"] or {"sets": {}})["sets"].values():
        if error_set["refused"]:
            version = 2
        else:
            del error_set["refused"], error_set["wrongly_refused"]
        for errors in (e for part in ("total", "fit", "loss") for e in error_set[part].values()):
            if errors["constant"]:
                version = 2
            else:
                del errors["constant"]
    if content["coverage"] is None:
        del content["coverage"]
    if has_structure:
        return 4
    return 3 if "coverage" in content or content["fit"]["kind"] == "mixture" else version


def read(path: PathLike) -> dict[str, Any]:
    """Read a file, and return the fields of a Surrogate."""
    return load_json(
        path, KIND, VERSION, lambda content: _SurrogateFile.model_validate(content).fields()
    )
