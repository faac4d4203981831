"""Evaluation of a fit in physical inputs: values, derivatives and the bilinear form a' C b."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import casadi as ca
import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._caching import cached_property
from surrogate._moved import renamed_attributes
from surrogate.algebraic.formulation.derivatives import CASADI
from surrogate.algebraic.formulation.form import Algebra, Lift, Symbol
from surrogate.engines.layout import box
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.piecewise.pieces import LARGEST_BUMP, Pieces
from surrogate.fitting.regression.active_subspace import rotate
from surrogate.fitting.regression.mixture import Mixture, core_of, halves_of
from surrogate.fitting.regression.polynomial import Polynomial
from surrogate.fitting.regression.spline import Spline
from surrogate.fitting.structure import Structure
from surrogate.numerics.evaluation import casadi_lock, evaluate
from surrogate.sampling.domain import Domain

CLEARANCE = "clearance from kinks"
_TYPICAL_POINTS = 64
_MIN_RANGE = 1e-6  # of a column's magnitude, which stands in for the range of a constant
_MAX_GROWTH = 1e6  # of a logarithmic column over its typical values
_TINY = 1e-12  # stands in for the magnitude of a part that is all zero

Expansion = TypeVar("Expansion", bound=Spline | Polynomial | Mixture)


@renamed_attributes(walls="feasible_region")
@dataclass(frozen=True, eq=False)
class FittedFunction(Generic[Expansion]):
    """An `expansion` on the unit cube, mapped to a `domain`, without checks of its arguments.

    The expansion gives the logarithms of the `log_columns`, which therefore stay positive. With
    `directions`, it is a function of those linear combinations of the cube's axes. With `pieces`,
    its columns are the parts from which the function's columns are assembled. The feasibility
    boundaries in `feasible_region` add one column each at the end. If `has_clearance`, the
    clearance from the borders between pieces is the very last column. A `structure` expands the
    columns before those, which are then only the ones that had to be fitted.
    """

    expansion: Expansion
    domain: Domain
    log_columns: tuple[int, ...] = ()
    directions: Array | None = None
    pieces: Pieces | None = None
    feasible_region: FeasibleRegion | None = None
    has_clearance: bool = False
    structure: Structure | None = None

    def evaluate(self, x: Array) -> Array:
        """Return the values as (points, columns)."""
        return self._expanded(self._fitted_on_cube(self.domain.to_cube(x)), x)

    def derivatives(self, x: Array, order: int) -> Array:
        """Return first or second derivatives as (points, columns, inputs[, inputs])."""
        if self.is_assembled or self.structure:
            with casadi_lock():
                (flat,) = evaluate(self._hessians if order == 2 else self._gradients, x)
            return flat.reshape(len(x), -1, *[x.shape[1]] * order)
        t = self.domain.to_cube(x)
        if order == 1:
            return self.domain.input_gradients(x, self._cube_derivatives(t, 1))
        return self.domain.input_hessians(
            x, self._cube_derivatives(t, 1), self._cube_derivatives(t, 2)
        )

    def values_on_cube(self, t: Array) -> Array:
        """Return the values at points of the unit cube, as (points, columns)."""
        fitted = self._fitted_on_cube(t)
        return self._expanded(fitted, self.domain.from_cube(t)) if self.structure else fitted

    def expand(
        self,
        fitted: Sequence[Symbol],
        inputs: Sequence[Symbol],
        define: Callable[[int, Symbol], Symbol] = lambda column, formula: formula,
    ) -> list[Symbol]:
        """Return all columns. `define` gets each one's formula, and returns what stands for it."""
        columns, count = [], 0
        if self.structure:
            count = len(self.structure.fitted)
            columns = self.structure.expand(fitted[:count], inputs, self._total(inputs), define)
        return columns + [define(k, x) for k, x in enumerate(fitted[count:], len(columns))]

    def _total(self, inputs: Sequence[Symbol]) -> Symbol:
        return sum(inputs[k] for k in self.domain.ratios.summed) if self.domain.ratios else 1.0

    def _expanded(self, fitted: Array, x: Array) -> Array:
        if not self.structure:
            return fitted
        with np.errstate(all="ignore"):
            columns = self.expand(list(fitted.T), list(x.T))
        return np.column_stack([np.broadcast_to(column, len(x)) for column in columns])

    def _fitted_on_cube(self, t: Array) -> Array:
        values, logs = self._parts_on_cube(t), list(self.log_columns)
        with np.errstate(over="ignore"):
            if self.is_assembled:
                values = np.column_stack(self._assemble(list(values.T)))
            values[:, logs] = np.exp(values[:, logs])
        return values

    def pieces_on_cube(self, t: Array) -> tuple[Array, Array]:
        """Return the columns and the largest guard of each piece, without blending.

        The columns are (points, pieces, columns), with logarithms not undone. The largest guard is
        (points, pieces), and is negative inside the piece.
        """
        assert self.pieces is not None
        parts, _, roots = self._split(list(self._parts_on_cube(t).T))
        separate, none = self.pieces.separate(parts, roots), np.full(len(t), -1.0)
        values = np.array([columns for columns, _ in separate]).transpose(2, 0, 1)
        return values, np.array([np.max(guards or [none], axis=0) for _, guards in separate]).T

    def is_infeasible(self, x: Array) -> Array:
        """Return True for each point that lies beyond a feasibility boundary."""
        if self.feasible_region is None:
            return np.zeros(len(x), dtype=bool)
        return self.feasible_region.is_infeasible(self.domain.to_cube(x))

    @property
    def is_assembled(self) -> bool:
        """True if the columns are assembled from pieces or include feasibility boundaries."""
        return self.pieces is not None or self.feasible_region is not None

    def _assemble(self, parts: Sequence[Symbol]) -> list[Symbol]:
        """Return the columns, with logarithms not undone."""
        parts, distances, roots = self._split(parts)
        if self.pieces is None:
            return parts + distances
        columns, clearance = self.pieces.blend(parts, roots)
        return [*columns, *distances, clearance] if self.has_clearance else columns + distances

    @cached_property
    def with_clearance(self) -> "FittedFunction | None":
        """This function with the clearance column that solvers need, or None if it needs none."""
        if self.pieces is None or len(self.pieces.members) == 1 or self.has_clearance:
            return None
        return replace(self, has_clearance=True)

    def _split(self, parts: Sequence[Symbol]) -> tuple[list[Symbol], list[Symbol], list[Symbol]]:
        """Return the expansion's parts, the signed distances to the boundaries, and their roots."""
        if self.feasible_region is None:
            return list(parts), [], []
        count = len(self.feasible_region.members)
        return (
            list(parts[:-count]),
            list(parts[-count:]),
            self.feasible_region.roots(parts[-count:]),
        )

    def _parts_on_cube(self, t: Array) -> Array:
        parts = self.expansion.evaluate(rotate(t, self.directions))
        return (
            parts
            if self.feasible_region is None
            else np.hstack([parts, self.feasible_region.fit.evaluate(t)])
        )

    @cached_property
    def _gradients(self) -> ca.Function:
        x = ca.SX.sym("x", len(self.domain.axes))
        return ca.Function("gradients", [x], [ca.densify(ca.jacobian(self.symbolic(x), x).T)])

    @cached_property
    def _hessians(self) -> ca.Function:
        x = ca.SX.sym("x", len(self.domain.axes))
        second = ca.jacobian(ca.vec(self._gradients(x)), x)
        return ca.Function("hessians", [x], [ca.densify(second.T)])

    def _cube_derivatives(self, t: Array, order: int) -> Array:
        derivatives, logs = self._expansion_derivatives(t, order), list(self.log_columns)
        if not logs:
            return derivatives
        values = self.values_on_cube(t)[:, logs]
        if order == 1:
            derivatives[:, logs] *= values[..., None]
        else:
            gradients = self._expansion_derivatives(t, 1)[:, logs]
            derivatives[:, logs] += gradients[..., None] * gradients[..., None, :]
            derivatives[:, logs] *= values[..., None, None]
        return derivatives

    def _expansion_derivatives(self, t: Array, order: int) -> Array:
        t = rotate(t, self.directions)
        count = t.shape[1]
        derivatives: Any = np.empty((len(t), len(self._cores_of_parts), *[count] * order))
        for axes in itertools.combinations_with_replacement(range(count), order):
            mixed = self.expansion.evaluate(t, np.bincount(axes, minlength=count).tolist())
            derivatives[:, :, *axes] = derivatives[:, :, *axes[::-1]] = mixed
        if self.directions is not None:
            derivatives = derivatives @ self.directions.T
            derivatives = self.directions @ derivatives if order == 2 else derivatives
        return np.asarray(derivatives)

    def symbolic(self, x: ca.SX, columns: int | None = None) -> ca.SX:
        """Return the first `columns`, by default all, as CasADi expressions."""
        a, b = (ca.vertcat(*half) for half in self._halves_of_parts(ca.vertsplit(x), CASADI))
        cores = self._cores_of_parts[: None if self.is_assembled or self.structure else columns]
        parts = [ca.densify(ca.dot(a, ca.densify(ca.sparsify(ca.DM(core)) @ b))) for core in cores]
        values = self._assemble(parts) if self.is_assembled else parts
        values = [ca.exp(v) if k in self.log_columns else v for k, v in enumerate(values)]
        return ca.densify(ca.SX(ca.vertcat(*self.expand(values, ca.vertsplit(x))[:columns])))

    def halves(
        self, inputs: Sequence[Symbol], algebra: Algebra
    ) -> tuple[list[Symbol], list[Symbol]]:
        """Return the vectors a and b of the bilinear form a' C b.

        An assembled function is bilinear only in its parts. So its a is 1, and its b contains the
        assembled columns, each divided by a bound on its magnitude.
        """
        a, b = self._halves_of_parts(inputs, algebra)
        if not self.is_assembled:
            return a, b
        parts = [_lifted_product(a, core, b, algebra.lift) for core in self._cores_of_parts]
        columns = zip(self._assemble(parts), self._column_bounds.tolist())
        return [1.0], [algebra.lift(column / bound) for column, bound in columns]

    def _halves_of_parts(
        self, inputs: Sequence[Symbol], algebra: Algebra
    ) -> tuple[list[Symbol], list[Symbol]]:
        t = [algebra.lift(coordinate) for coordinate in self._coordinates(inputs, algebra)]
        rotated = t
        if self.directions is not None:
            rotated = [
                algebra.lift(0.5 + sum(w * (x - 0.5) for w, x in zip(column, t) if w))
                for column in self.directions.T.tolist()
            ]
        a, b = halves_of(self.expansion, rotated, algebra)
        if self.feasible_region is None:
            return a, b
        boundary_a, boundary_b = self.feasible_region.fit.symbolic_halves(
            t, algebra.absolute, algebra.lift
        )
        return a + boundary_a, b + boundary_b

    def region(self, inputs: Sequence[Symbol], algebra: Algebra) -> dict[str, Symbol]:
        """Return the expressions that must lie in 0..1, by the input that each confines.

        The inputs' own ranges are not included. The clearance from the borders between pieces
        confines nothing, but is included unless it is a column.
        """
        confined = self.transformed_region(inputs, algebra)
        if self.with_clearance is not None:
            confined[CLEARANCE] = self.with_clearance.halves(inputs, algebra)[1][-1]
        return confined

    def transformed_region(self, inputs: Sequence[Symbol], algebra: Algebra) -> dict[str, Symbol]:
        """Return the cube coordinates that depend on several inputs, by input name."""
        coordinates = self._coordinates(inputs, algebra) if self.domain.confined else []
        return {self.domain.axes[k].name: coordinates[k] for k in self.domain.confined}

    def _coordinates(self, inputs: Sequence[Symbol], algebra: Algebra) -> list[Symbol]:
        domain, inputs = self.domain, list(inputs)
        if ratios := domain.ratios:
            total = self._total(inputs)
            for k, ends in zip(ratios.extensive, ratios.ranges):
                is_total = k == ratios.total_axis
                inputs[k] = total if is_total else algebra.divide(inputs[k], total, ends)
        warped = [algebra.log(x) if is_log else x for x, is_log in zip(inputs, domain.is_log)]
        ranges = zip(warped, domain.lower.tolist(), domain.widths.tolist())
        scaled = [(x - lower) / width for x, lower, width in ranges]
        if domain.transform is None:
            return scaled
        return [
            offset + sum(weight * s for weight, s in zip(column, scaled) if weight)
            for offset, column in zip(domain.transform.offset, zip(*domain.transform.matrix))
        ]

    @property
    def cores(self) -> Array:
        """The matrix C of a' C b for each fitted column."""
        return np.diag(self._column_bounds)[:, None] if self.is_assembled else self._cores_of_parts

    @cached_property
    def _cores_of_parts(self) -> Array:
        own = core_of(self.expansion)
        if self.feasible_region is None:
            return own
        boundary_cores = self.feasible_region.fit.halves.core
        cores = np.zeros(np.add(own.shape, boundary_cores.shape))
        cores[: len(own), : own.shape[1], : own.shape[2]] = own
        cores[len(own) :, own.shape[1] :, own.shape[2] :] = boundary_cores
        return cores

    @cached_property
    def _column_bounds(self) -> Array:
        """A bound on the magnitude of each column, or of its logarithm, on the cube."""
        bounds = positive_or(np.abs(self._cores_of_parts).sum(axis=(1, 2)), _TINY)
        if self.pieces is None:
            return bounds
        parts, distances, _ = self._split(bounds.tolist())
        factor = max([LARGEST_BUMP, *distances])  # of a bump or a root
        pieces = [
            plain + factor * sum(rest) for plain, *rest in map(np.array, self.pieces.blocks(parts))
        ]
        columns = np.max([piece[: self.pieces.columns] for piece in pieces], axis=0)
        return np.r_[columns, distances, [1.0] if self.has_clearance else []]

    @cached_property
    def magnitudes(self) -> Array:
        """A bound on each column's magnitude where the function was sampled."""
        bounds, logs = np.abs(self.cores).sum(axis=(1, 2)), list(self.log_columns)
        typical = self._fitted_on_cube(self._typical_points)[:, logs].max(axis=0)
        bounds[logs] = np.exp(np.minimum(bounds[logs], np.log(_MAX_GROWTH * typical)))
        if not self.structure:
            return bounds
        domain, count, totals = self.domain, len(self.structure.fitted), (1.0, 1.0)
        if domain.ratios:
            total = domain.coordinates[domain.ratios.total_axis]
            totals = total.lower, total.upper
        inputs = np.abs(box(domain.axes)[1:]).max(axis=0)
        return np.r_[self.structure.magnitudes(bounds[:count], inputs, totals), bounds[count:]]

    @cached_property
    def _typical_points(self) -> Array:
        t = np.random.default_rng(0).random((_TYPICAL_POINTS, len(self.domain.axes)))
        if self.feasible_region is None:
            return t
        is_inside = ~self.feasible_region.is_infeasible(t)
        return t[is_inside] if is_inside.sum() > 1 else t

    @cached_property
    def typical(self) -> tuple[Array, Array]:
        """The mean and the range of each column."""
        values = self.values_on_cube(self._typical_points)
        centres = values.mean(axis=0)
        ranges = np.maximum(np.ptp(values, axis=0), _MIN_RANGE * np.abs(centres))
        return centres, positive_or(ranges)

    @property
    def has_kinks(self) -> bool:
        """True if the fit contains a spline of degree 1, whose derivative is discontinuous."""
        fits: list[object] = [self.expansion]
        if isinstance(self.expansion, Mixture):
            fits = [part.function for part in self.expansion.parts]
        return any(isinstance(fit, Spline) and 1 in fit.degrees for fit in fits)


def _lifted_product(a: Sequence[Symbol], core: Array, b: Sequence[Symbol], lift: Lift) -> Symbol:
    """Return a' core b, scaled so that every lifted variable stays in -1..1, as a and b do."""
    norms = np.abs(core).sum(axis=1).tolist()
    if not (total := sum(norms)):
        return 0.0
    terms = []
    for factor, row, norm in zip(a, core.tolist(), norms):
        if norm:
            inner = sum(weight / norm * x for weight, x in zip(row, b) if weight)
            terms.append(
                norm / total * factor * (inner if isinstance(inner, float) else lift(inner))
            )
    product = sum(terms)
    return total * (product if isinstance(product, float) else lift(product))
