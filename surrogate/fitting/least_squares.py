"""Least-squares fitting of a B-spline or a sparse polynomial to a model's samples."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Limit, Variable
from surrogate.errors import InputError, unknown
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.piecewise.piecewise_regression import fit_piecewise
from surrogate.fitting.regression import polynomial, spline
from surrogate.fitting.regression.active_subspace import find_rotation, rotate, rotate_gradients
from surrogate.fitting.regression.grids import find_grid
from surrogate.fitting.response_selection import allowed_errors, column_weights, columns_and_limits
from surrogate.fitting.surrogate import Surrogate
from surrogate.fitting.training_data import Switching, TrainingData
from surrogate.sampling.designs import per_axis
from surrogate.sampling.domain import AffineTransform, Domain
from surrogate.sampling.samples import Samples, SamplingError, contents_of, describe_failures

Kind = Literal["spline", "polynomial"]
PerAxis = int | Mapping[str, int] | None

_CUBIC = 3
_GRID_DIGITS = 10  # the levels of a transformed grid differ by round-off
_TARGET_FRACTION = 0.01  # of the allowed error: term selection stops at this typical error


@dataclass(frozen=True)
class Form:
    """The functional form of a fit: B-spline or polynomial, its degree, and its domain.

    With `may_rotate`, a polynomial is fitted in active-subspace coordinates if that is more
    accurate. `transform` is the domain's affine transform.
    """

    axes: Sequence[Variable]
    kind: Kind = "spline"
    degree: PerAxis = None
    coefficients: PerAxis = None
    transform: AffineTransform | None = None
    logarithmic: tuple[str, ...] = ()
    may_rotate: bool = False

    def __post_init__(self) -> None:
        if self.kind not in ("spline", "polynomial"):
            raise unknown("kind of fit", self.kind, ("spline", "polynomial"))
        if self.kind == "polynomial" and self.coefficients is not None:
            raise InputError("`coefficients` is for splines; give a polynomial a degree instead.")
        if self.kind == "polynomial" and not all(
            0 < k <= polynomial.HIGHEST_DEGREE for k in self.degrees
        ):
            raise InputError(f"A polynomial's degree must be 1 to {polynomial.HIGHEST_DEGREE}.")

    @property
    def degrees(self) -> list[int]:
        return per_axis(self.axes, _CUBIC if self.degree is None else self.degree, _CUBIC)

    @property
    def domain(self) -> Domain:
        return Domain(self.axes, self.transform, self.logarithmic)

    def to_cube(self, points: Array) -> Array:
        """Map points to the unit cube, with round-off removed from the levels of a grid."""
        t = self.domain.to_cube(points)
        return t.round(_GRID_DIGITS) if self.transform or self.logarithmic else t

    def check(self, points: Array, gradients: bool) -> None:
        """Raise InputError if the points cannot determine this form. No solution is needed."""
        if self.kind == "spline":
            grid = find_grid(self.to_cube(points))
            counts = self._coefficient_counts(grid.levels if grid else None)
            if not grid:
                spline.require_scattered_points(len(points), counts)
            return
        axes = len(self.axes)
        terms = 2 * axes + 2  # the fewest from which terms can be chosen
        if self.degree is not None:
            terms = len(polynomial.total_degree(self.degrees, max(self.degrees)))
        polynomial.require_equations(len(points), 1 + axes if gradients else 1, terms)

    def _coefficient_counts(self, levels: Sequence[Array] | None) -> list[int]:
        """Return a spline's coefficients per axis: as given, one per level, or the fewest."""
        names, degrees = [axis.name for axis in self.axes], self.degrees
        defaults = [len(sites) for sites in levels] if levels else [k + 1 for k in degrees]
        spline.require_points(names, defaults, degrees)
        given = per_axis(self.axes, self.coefficients or 0, 0)
        for name, count, degree, maximum in zip(names, given, degrees, defaults):
            if count and (count <= degree or (levels and count > maximum)):
                raise InputError(
                    f"The axis {name!r} cannot have {count} coefficients: give more than "
                    f"the degree, {degree}, and no more than its points."
                )
        return [count or default for count, default in zip(given, defaults)]

    def fit(
        self,
        data: TrainingData,
        *,
        importance: Array | None,
        point_weights: Array | None,
        target_error: Array | float = 0.0,
    ) -> spline.Spline | polynomial.Polynomial:
        """Fit this form to the training set. The keyword arguments apply to polynomials only."""
        t, values = data.t, data.values
        if self.kind == "polynomial":
            return polynomial.fit_polynomial(
                t,
                values,
                data.gradients,
                degrees=None if self.degree is None else self.degrees,
                importance=importance,
                point_weights=point_weights,
                target_error=target_error,
            )
        if grid := find_grid(t):
            counts = self._coefficient_counts(grid.levels)
            return spline.fit_grid(grid.levels, grid.fill(values), self.degrees, counts)
        return spline.fit_scattered(t, values, self.degrees, self._coefficient_counts(None))


def fit(
    samples: Samples,
    kind: Kind = "spline",
    *,
    degree: PerAxis = None,
    coefficients: PerAxis = None,
    skip_failed: bool = False,
) -> Surrogate:
    """Fit a surrogate to every output, manipulated input and limit of a sampled model.

    Parameters
    ----------
    samples
        The result of `surrogate.sampling.sample`.
    kind
        "spline" for a tensor-product B-spline, which interpolates a full grid and is a
        least-squares fit on scattered points. "polynomial" for a Chebyshev polynomial,
        which also uses the samples' gradients if they have any.
    degree
        The degree on all axes, or by axis name. By default a spline is cubic, and a
        polynomial selects its own terms.
    coefficients
        A spline's number of coefficients on all axes, or by axis name. Fewer coefficients
        than grid levels give a least-squares fit.
    skip_failed
        If True, fit the solved samples and ignore the failed ones.

    Returns
    -------
    Surrogate
        The fit, not yet validated.

    Raises
    ------
    SamplingError
        If a sample failed and `skip_failed` is not set, or too few samples were solved.
    InputError
        If an option is invalid, or the points do not determine the fit.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> from surrogate.generation import controlled_variables
    >>> from surrogate.sampling import axes, grid, sample
    >>> model = Submodel("mixer")
    >>> u = model.input("u", guess=0)
    >>> d = model.disturbance("d", nominal=1, bounds=(0, 2))
    >>> model.measurement("total", u + d, noise=0.01)
    >>> model.minimize((u - 2 * d) ** 2 + u**2)
    >>> c = controlled_variables(model)
    >>> fit(sample(model, c, grid(axes(model, c), 4))).description
    'B-spline of 4 coefficients, degree 3'
    """
    return fit_form(
        samples, Form(samples.axes, kind, degree, coefficients), skip_failed=skip_failed
    )


def fit_form(
    samples: Samples,
    form: Form,
    *,
    skip_failed: bool,
    importance: Mapping[str, float] | None = None,
    point_weights: Array | None = None,
    log_outputs: Collection[str] = (),
    violated_elsewhere: Collection[str] = (),
    allowed: Mapping[str, float] | None = None,
    feasible_region: FeasibleRegion | None = None,
    switching: Switching | None = None,
) -> Surrogate:
    """Fit a given form to the samples, with all the options of adaptive refinement.

    A polynomial weights the outputs by `importance`, or by their `allowed` errors, and the samples
    by `point_weights`. The `log_outputs` must be positive, and are fitted in their logarithms.
    `violated_elsewhere` names limits to include although these samples satisfy them. With the
    `switching` functions at the solved samples, the fit is a piecewise polynomial, and `allowed` is
    required.
    """
    contents = contents_of(samples)
    layout, solved = contents.layout, contents.solutions.solved
    if not solved.any() or not (skip_failed or solved.all()):
        raise SamplingError(
            f"{describe_failures(samples)} Narrow the ranges there, control other or more "
            "measurements, or set skip_failed to fit the good samples alone.",
            samples,
        )
    good = contents.solutions.take(solved)
    columns, limits = columns_and_limits(samples, violated_elsewhere)
    logs = [k for k, name in enumerate(layout.responses) if name in log_outputs]
    values = good.values[:, columns]
    gradients = None if good.gradients is None else good.gradients[:, columns]
    errors = None if allowed is None else allowed_errors(values, layout, allowed, logs)
    if gradients is not None:
        gradients[:, logs] /= values[:, logs, None]
    values[:, logs] = np.log(values[:, logs])
    cube_gradients = (
        None if gradients is None else form.domain.cube_gradients(good.points, gradients)
    )
    data = TrainingData(form.to_cube(good.points), values, cube_gradients)

    function: spline.Spline | polynomial.Polynomial
    directions = pieces = None
    if switching is not None:
        assert errors is not None
        function, pieces = fit_piecewise(data, switching, errors, form.domain, feasible_region)
    else:
        weights = column_weights(values, layout, importance, errors)
        try:
            form.check(good.points, gradients is not None)
            if form.may_rotate and cube_gradients is not None:
                directions = find_rotation(data.t, values, cube_gradients, weights)
                data = TrainingData(
                    rotate(data.t, directions), values, rotate_gradients(cube_gradients, directions)
                )
            function = form.fit(
                data,
                importance=weights,
                point_weights=None if point_weights is None else point_weights[solved],
                target_error=0.0 if errors is None else _TARGET_FRACTION * errors,
            )
        except InputError as error:
            if solved.all():
                raise
            raise SamplingError(f"{describe_failures(samples)} {error}", samples) from None
    if feasible_region is not None:
        limits += [
            Limit(boundary.name, len(columns) + k)
            for k, boundary in enumerate(feasible_region.members)
        ]
    manipulated = {v.name for v in layout.inputs}
    outputs = tuple(
        Output(name, s.unit, name in manipulated) for name, s in layout.responses.items()
    )
    return Surrogate(
        layout.name,
        samples.axes,
        outputs,
        tuple(limits),
        function,
        samples.controlled,
        _transform=form.transform,
        _logarithmic=form.logarithmic,
        _log_columns=tuple(logs),
        _directions=directions,
        _pieces=pieces,
        _feasible_region=feasible_region,
    )
