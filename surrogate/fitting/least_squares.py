"""Least-squares fitting of a B-spline or a sparse polynomial to a model's samples."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Limit, Variable
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, unknown
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.piecewise.piecewise_regression import fit_piecewise
from surrogate.fitting.regression import polynomial, spline
from surrogate.fitting.regression.active_subspace import find_rotation, rotate, rotate_gradients
from surrogate.fitting.regression.greedy_selection import MAX_TERMS
from surrogate.fitting.regression.grids import find_grid
from surrogate.fitting.response_selection import allowed_errors, column_weights, columns_and_limits
from surrogate.fitting.structure import Structure
from surrogate.fitting.surrogate import Surrogate
from surrogate.fitting.training_data import Switching, TrainingData
from surrogate.sampling.designs import per_axis
from surrogate.sampling.domain import AffineTransform, Domain, FlowRatios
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
    accurate. `transform` and `ratios` are those of the domain. The expansion depends only on the
    `fitted_axes` of the cube, by default all. A polynomial that chooses its terms has at most
    `max_terms`, and a `ridge` penalty keeps it moderate where there are no samples.
    """

    axes: Sequence[Variable]
    kind: Kind = "spline"
    degree: PerAxis = None
    coefficients: PerAxis = None
    transform: AffineTransform | None = None
    logarithmic: tuple[str, ...] = ()
    may_rotate: bool = False
    ratios: FlowRatios | None = None
    fitted_axes: tuple[int, ...] | None = None
    max_terms: int = MAX_TERMS
    ridge: float = 0.0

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
        return per_axis(self._own_axes, _CUBIC if self.degree is None else self.degree, _CUBIC)

    @property
    def _own_axes(self) -> Sequence[Variable]:
        return [self.axes[k] for k in self.fitted_axes] if self.fitted_axes else self.axes

    @property
    def selection(self) -> Array | None:
        """The matrix that picks the `fitted_axes` from the cube's, or None if those are all."""
        if len(self._own_axes) == len(self.axes):
            return None
        return np.eye(len(self.axes))[:, self.fitted_axes]

    @property
    def domain(self) -> Domain:
        return Domain(self.axes, self.transform, self.logarithmic, self.ratios)

    def to_cube(self, points: Array) -> Array:
        """Map points to the cube's fitted axes, without round-off in a grid's levels."""
        t = rotate(self.domain.to_cube(points), self.selection)
        return t.round(_GRID_DIGITS) if self.transform or self.logarithmic or self.ratios else t

    def check(self, points: Array, gradients: bool) -> None:
        """Raise InputError if the points cannot determine this form. No solution is needed."""
        if self.kind == "spline":
            grid = find_grid(self.to_cube(points))
            counts = self._coefficient_counts(grid.levels if grid else None)
            if not grid:
                spline.require_scattered_points(len(points), counts)
            return
        axes = len(self._own_axes)
        terms = 2 * axes + 2  # the fewest from which terms can be chosen
        if self.degree is not None:
            terms = len(polynomial.total_degree(self.degrees, max(self.degrees)))
        polynomial.require_equations(len(points), 1 + axes if gradients else 1, terms)

    def _coefficient_counts(self, levels: Sequence[Array] | None) -> list[int]:
        """Return a spline's coefficients per axis: as given, one per level, or the fewest."""
        names, degrees = [axis.name for axis in self._own_axes], self.degrees
        defaults = [len(sites) for sites in levels] if levels else [k + 1 for k in degrees]
        spline.require_points(names, defaults, degrees)
        given = per_axis(self._own_axes, self.coefficients or 0, 0)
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
                max_terms=self.max_terms,
                ridge=self.ridge,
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
    allowed: Mapping[str, float] | Array | None = None,
    feasible_region: FeasibleRegion | None = None,
    switching: Switching | None = None,
    structure: Structure | None = None,
    responses: tuple[list[int], list[Limit]] | None = None,
) -> Surrogate:
    """Fit a given form to the samples, with all the options of adaptive refinement.

    A polynomial weights the outputs by `importance`, or by their `allowed` errors (by name or for
    each column), and the samples by `point_weights`. The `log_outputs` must be positive, and are
    fitted in their logarithms. `violated_elsewhere` names limits to include although these samples
    satisfy them. With the `switching` functions at the solved samples, the fit is a piecewise
    polynomial, and `allowed` is required. With a `structure`, only what that leaves open is fitted.
    `responses` has the columns and the limits that it refers to.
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
    columns, limits = responses or columns_and_limits(samples, violated_elsewhere)
    logs = [k for k, name in enumerate(layout.responses) if name in log_outputs]
    if isinstance(allowed, Mapping):
        allowed = allowed_errors(good.values[:, columns], layout, allowed)
    errors = None if allowed is None else allowed.copy()
    if structure:
        logs = [k for k, each in enumerate(structure.fitted) if each.column in logs]
    data = training_data(form, structure, good, columns, logs)
    if errors is not None:
        if structure:
            errors = structure.reduced_errors(errors, total_flows(form, good.points).max())
        errors[logs] /= np.exp(data.values[:, logs].max(axis=0))

    function: spline.Spline | polynomial.Polynomial
    directions, pieces = form.selection, None
    if switching is not None:
        assert errors is not None
        function, pieces = fit_piecewise(data, switching, errors, form.domain, feasible_region)
    else:
        if structure and errors is None:  # a balance passes its importance on to its terms
            weights = column_weights(good.values[:, columns], layout, importance, None)
            weights = structure.reduced_weights(weights)
        else:
            weights = column_weights(data.values, layout, importance, errors)
        try:
            form.check(good.points, data.gradients is not None)
            if form.may_rotate and data.gradients is not None:
                rotation = find_rotation(data.t, data.values, data.gradients, weights, form.ridge)
                rotated = rotate_gradients(data.gradients, rotation)
                data = TrainingData(rotate(data.t, rotation), data.values, rotated)
                if rotation is not None:
                    directions = rotation if directions is None else directions @ rotation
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
        limits = limits + [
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
        _ratios=form.ratios,
        _structure=structure,
    )


def training_data(
    form: Form,
    structure: Structure | None,
    solutions: Solutions,
    columns: Sequence[int],
    logs: Sequence[int] = (),
) -> TrainingData:
    """Return what the expansion must fit of these `columns`. `logs` counts the fitted ones."""
    x, values = solutions.points, solutions.values[:, columns]
    gradients = None if solutions.gradients is None else solutions.gradients[:, columns]
    if structure:
        is_summed = np.isin(np.arange(x.shape[1]), form.ratios.summed if form.ratios else ())
        values, gradients = structure.reduce(values, gradients, total_flows(form, x), is_summed)
    if gradients is not None:
        gradients[:, logs] /= values[:, logs, None]
        gradients = form.domain.cube_gradients(x, gradients)[..., form.fitted_axes or slice(None)]
    values[:, logs] = np.log(values[:, logs])
    return TrainingData(form.to_cube(x), values, gradients)


def total_flows(form: Form, x: Array) -> Array:
    """Return the total to which the form takes ratios at each point, or 1 if it takes none."""
    return x[:, form.ratios.summed].sum(axis=1) if form.ratios else np.ones(len(x))
