"""From samples to a Surrogate."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Limit, Variable
from surrogate.errors import InputError, unknown
from surrogate.fitting.columns import allowed_errors, column_weights, columns_and_limits
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.piecewise.piecewise_regression import fit_pieces
from surrogate.fitting.regression import polynomial, spline
from surrogate.fitting.regression.active_subspace import choose_directions, turn, turn_gradients
from surrogate.fitting.regression.grids import find_grid
from surrogate.fitting.surrogate import Surrogate
from surrogate.fitting.training_data import Switching, TrainingData
from surrogate.sampling.designs import per_axis
from surrogate.sampling.domain import AffineTransform, Domain
from surrogate.sampling.samples import Samples, SamplingError, contents_of, describe_failures

Kind = Literal["spline", "polynomial"]
PerAxis = int | Mapping[str, int] | None

_CUBIC = 3
_GRID_DIGITS = 10  # the levels of a slanted grid differ by round-off
_ENOUGH = 0.01  # of the error allowed: a polynomial whose typical error is less need not grow


@dataclass(frozen=True)
class Form:
    """The kind of function to fit on some axes.

    A polynomial that `may_turn` is fitted along the directions that matter, if that serves better.
    """

    axes: Sequence[Variable]
    kind: Kind = "spline"
    degree: PerAxis = None
    coefficients: PerAxis = None
    slant: AffineTransform | None = None
    logarithmic: tuple[str, ...] = ()
    may_turn: bool = False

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
        return Domain(self.axes, self.slant, self.logarithmic)

    def unit(self, points: Array) -> Array:
        t = self.domain.to_cube(points)
        return t.round(_GRID_DIGITS) if self.slant or self.logarithmic else t

    def check(self, points: Array, gradients: bool) -> None:
        """Refuse points that cannot support this form, before any of them is solved."""
        if self.kind == "spline":
            grid = find_grid(self.unit(points))
            counts = self._counts(grid.levels if grid else None)
            if not grid:
                spline.require_scattered_points(len(points), counts)
            return
        axes = len(self.axes)
        terms = 2 * axes + 2  # the least from which terms can be chosen
        if self.degree is not None:
            terms = len(polynomial.total_degree(self.degrees, max(self.degrees)))
        polynomial.require_equations(len(points), 1 + axes if gradients else 1, terms)

    def _counts(self, levels: Sequence[Array] | None) -> list[int]:
        """A spline's coefficients on each axis: as given, one a level, or the fewest possible."""
        names, degrees = [axis.name for axis in self.axes], self.degrees
        usual = [len(sites) for sites in levels] if levels else [k + 1 for k in degrees]
        spline.require_points(names, usual, degrees)
        given = per_axis(self.axes, self.coefficients or 0, 0)
        for name, count, degree, most in zip(names, given, degrees, usual):
            if count and (count <= degree or (levels and count > most)):
                raise InputError(
                    f"The axis {name!r} cannot have {count} coefficients: give more than "
                    f"the degree, {degree}, and no more than its points."
                )
        return [count or default for count, default in zip(given, usual)]

    def fit(
        self,
        table: TrainingData,
        *,
        importance: Array | None,
        point_weights: Array | None,
        enough: Array | float = 0.0,
    ) -> spline.Spline | polynomial.Polynomial:
        t, values = table.t, table.values
        if self.kind == "polynomial":
            return polynomial.fit_polynomial(
                t,
                values,
                table.gradients,
                degrees=None if self.degree is None else self.degrees,
                importance=importance,
                point_weights=point_weights,
                enough=enough,
            )
        if grid := find_grid(t):
            counts = self._counts(grid.levels)
            return spline.fit_grid(grid.levels, grid.fill(values), self.degrees, counts)
        return spline.fit_scattered(t, values, self.degrees, self._counts(None))


def fit(
    samples: Samples,
    kind: Kind = "spline",
    *,
    degree: PerAxis = None,
    coefficients: PerAxis = None,
    skip_failed: bool = False,
) -> Surrogate:
    """Fit every output, real input and limit of the sampled model.

    A spline is cubic unless `degree` says otherwise. It interpolates a full grid; with fewer
    `coefficients` on an axis, or on scattered points, it is a least-squares fit. A polynomial uses
    the samples' gradients if they have any, and chooses its own terms unless `degree` is given.
    Failed samples raise SamplingError unless `skip_failed` is set.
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
    broken_elsewhere: Collection[str] = (),
    allowed: Mapping[str, float] | None = None,
    walls: FeasibleRegion | None = None,
    switching: Switching | None = None,
) -> Surrogate:
    """A polynomial weighs the outputs by `importance`, or by the errors that they are `allowed`,
    and the samples by `point_weights`.

    The `log_outputs` must be positive, and are fitted in their logarithms.
    `broken_elsewhere` names limits to carry although these samples meet them. With the `switching`
    of the solved samples, which needs `allowed`, the fit is a polynomial in pieces.
    """
    contents = contents_of(samples)
    layout, solved = contents.layout, contents.solutions.solved
    if not solved.any() or not (skip_failed or solved.all()):
        raise SamplingError(
            f"{describe_failures(samples)} Narrow the ranges there, hold other or more "
            "measurements, or set skip_failed to fit the good samples alone.",
            samples,
        )
    good = contents.solutions.take(solved)
    columns, limits = columns_and_limits(samples, broken_elsewhere)
    logs = [k for k, name in enumerate(layout.responses) if name in log_outputs]
    values = good.values[:, columns]
    gradients = None if good.gradients is None else good.gradients[:, columns]
    errors = None if allowed is None else allowed_errors(values, layout, allowed, logs)
    if gradients is not None:
        gradients[:, logs] /= values[:, logs, None]
    values[:, logs] = np.log(values[:, logs])
    slopes = None if gradients is None else form.domain.cube_gradients(good.points, gradients)
    table = TrainingData(form.unit(good.points), values, slopes)

    function: spline.Spline | polynomial.Polynomial
    directions = pieces = None
    if switching is not None:
        assert errors is not None
        function, pieces = fit_pieces(table, switching, errors, form.domain, walls)
    else:
        weights = column_weights(values, layout, importance, errors)
        try:
            form.check(good.points, gradients is not None)
            if form.may_turn and slopes is not None:
                directions = choose_directions(table.t, values, slopes, weights)
                table = TrainingData(
                    turn(table.t, directions), values, turn_gradients(slopes, directions)
                )
            function = form.fit(
                table,
                importance=weights,
                point_weights=None if point_weights is None else point_weights[solved],
                enough=0.0 if errors is None else _ENOUGH * errors,
            )
        except InputError as error:
            if solved.all():
                raise
            raise SamplingError(f"{describe_failures(samples)} {error}", samples) from None
    if walls is not None:
        limits += [Limit(wall.name, len(columns) + k) for k, wall in enumerate(walls.members)]
    real = {v.name for v in layout.inputs}
    outputs = tuple(Output(name, s.unit, name in real) for name, s in layout.responses.items())
    return Surrogate(
        layout.name,
        samples.axes,
        outputs,
        tuple(limits),
        function,
        samples.controlled,
        _slant=form.slant,
        _logarithmic=form.logarithmic,
        _log_columns=tuple(logs),
        _directions=directions,
        _pieces=pieces,
        _walls=walls,
    )
