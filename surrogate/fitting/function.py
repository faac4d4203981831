"""A fit in the units of its inputs: what the library's other folders use of a Surrogate."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import casadi as ca
import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.algebraic.formulation.derivatives import CASADI
from surrogate.algebraic.formulation.form import Algebra, Lift, Symbol
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.piecewise.pieces import LARGEST_BUMP, Pieces
from surrogate.fitting.regression.active_subspace import turn
from surrogate.fitting.regression.mixture import Mixture, core_of, halves_of
from surrogate.fitting.regression.polynomial import Polynomial
from surrogate.fitting.regression.spline import Spline
from surrogate.numerics.evaluation import evaluate, exclusive
from surrogate.sampling.domain import Domain

CLEARANCE = "clearance from kinks"
_TYPICAL_POINTS = 64
_LEAST_RANGE = 1e-6  # of a column's size, which stands in for the range of a constant
_TINY = 1e-12  # stands in for the size of a part that is all zero

Expansion = TypeVar("Expansion", bound=Spline | Polynomial | Mixture)


@dataclass(frozen=True, eq=False)
class FittedFunction(Generic[Expansion]):
    """All columns of an `expansion` on the unit cube, mapped to a `domain`. Nothing is checked.

    The expansion has the logarithms of the `log_columns`, which therefore stay positive. With
    `directions` it is a function of those combinations of the cube's axes. With `pieces`, its
    columns are only the parts from which the function's are put together. Any `walls` add the last
    columns, and after those comes the pieces' clearance, if it `has_clearance`.
    """

    expansion: Expansion
    domain: Domain
    log_columns: tuple[int, ...] = ()
    directions: Array | None = None
    pieces: Pieces | None = None
    walls: FeasibleRegion | None = None
    has_clearance: bool = False

    def evaluate(self, x: Array) -> Array:
        """The values as (points, columns)."""
        return self.values_on_cube(self.domain.to_cube(x))

    def derivatives(self, x: Array, order: int) -> Array:
        """The first or second ones, as (points, columns) and then a dimension for each order."""
        if self.is_assembled:
            with exclusive():
                (found,) = evaluate(self._hessians if order == 2 else self._gradients, x)
            return found.reshape(len(x), -1, *[x.shape[1]] * order)
        t = self.domain.to_cube(x)
        if order == 1:
            return self.domain.input_gradients(x, self._on_cube(t, 1))
        return self.domain.input_hessians(x, self._on_cube(t, 1), self._on_cube(t, 2))

    def values_on_cube(self, t: Array) -> Array:
        values, logs = self._parts_on_cube(t), list(self.log_columns)
        with np.errstate(over="ignore"):
            if self.is_assembled:
                values = np.column_stack(self._assemble(list(values.T)))
            values[:, logs] = np.exp(values[:, logs])
        return values

    def pieces_on_cube(self, t: Array) -> tuple[Array, Array]:
        """Each piece's own columns, still as logarithms, as (points, pieces, columns). Then its
        largest guard, which is negative where the piece holds, as (points, pieces)."""
        assert self.pieces is not None
        parts, _, roots = self._split(list(self._parts_on_cube(t).T))
        separate, none = self.pieces.separate(parts, roots), np.full(len(t), -1.0)
        values = np.array([columns for columns, _ in separate]).transpose(2, 0, 1)
        return values, np.array([np.max(guards or [none], axis=0) for _, guards in separate]).T

    def is_beyond(self, x: Array) -> Array:
        """Whether each point lies beyond a wall."""
        if self.walls is None:
            return np.zeros(len(x), dtype=bool)
        return self.walls.is_beyond(self.domain.to_cube(x))

    @property
    def is_assembled(self) -> bool:
        return self.pieces is not None or self.walls is not None

    def _assemble(self, parts: Sequence[Symbol]) -> list[Symbol]:
        """The columns, with logarithms left as they are."""
        parts, distances, roots = self._split(parts)
        if self.pieces is None:
            return parts + distances
        columns, clearance = self.pieces.blend(parts, roots)
        return [*columns, *distances, clearance] if self.has_clearance else columns + distances

    @cached_property
    def with_clearance(self) -> "FittedFunction | None":
        """For solvers, if it has several pieces."""
        if self.pieces is None or len(self.pieces.members) == 1 or self.has_clearance:
            return None
        return replace(self, has_clearance=True)

    def _split(self, parts: Sequence[Symbol]) -> tuple[list[Symbol], list[Symbol], list[Symbol]]:
        """The expansion's parts, the distances beyond the walls, and their roots."""
        if self.walls is None:
            return list(parts), [], []
        count = len(self.walls.members)
        return list(parts[:-count]), list(parts[-count:]), self.walls.roots(parts[-count:])

    def _parts_on_cube(self, t: Array) -> Array:
        parts = self.expansion.evaluate(turn(t, self.directions))
        return parts if self.walls is None else np.hstack([parts, self.walls.fit.evaluate(t)])

    @cached_property
    def _gradients(self) -> ca.Function:
        x = ca.SX.sym("x", len(self.domain.axes))
        return ca.Function("gradients", [x], [ca.densify(ca.jacobian(self.symbolic(x), x).T)])

    @cached_property
    def _hessians(self) -> ca.Function:
        x = ca.SX.sym("x", len(self.domain.axes))
        second = ca.jacobian(ca.vec(self._gradients(x)), x)
        return ca.Function("hessians", [x], [ca.densify(second.T)])

    def _on_cube(self, t: Array, order: int) -> Array:
        found, logs = self._of_expansion(t, order), list(self.log_columns)
        if not logs:
            return found
        values = self.values_on_cube(t)[:, logs]
        if order == 1:
            found[:, logs] *= values[..., None]
        else:
            slopes = self._of_expansion(t, 1)[:, logs]
            found[:, logs] += slopes[..., None] * slopes[..., None, :]
            found[:, logs] *= values[..., None, None]
        return found

    def _of_expansion(self, t: Array, order: int) -> Array:
        count, t = t.shape[1], turn(t, self.directions)
        found: Any = np.empty((len(t), len(self._cores_of_parts), *[count] * order))
        for axes in itertools.combinations_with_replacement(range(count), order):
            mixed = self.expansion.evaluate(t, np.bincount(axes, minlength=count).tolist())
            found[:, :, *axes] = found[:, :, *axes[::-1]] = mixed
        if self.directions is not None:
            found = found @ self.directions.T
            found = self.directions @ found if order == 2 else found
        return np.asarray(found)

    def symbolic(self, x: ca.SX, columns: int | None = None) -> ca.SX:
        """The first `columns`, by default all, as CasADi expressions."""
        a, b = (ca.vertcat(*half) for half in self._halves_of_parts(ca.vertsplit(x), CASADI))
        cores = self._cores_of_parts[: None if self.is_assembled else columns]
        parts = [ca.densify(ca.dot(a, ca.densify(ca.sparsify(ca.DM(core)) @ b))) for core in cores]
        values = self._assemble(parts)[:columns] if self.is_assembled else parts
        values = [ca.exp(v) if k in self.log_columns else v for k, v in enumerate(values)]
        return ca.densify(ca.vertcat(*values))

    def halves(
        self, inputs: Sequence[Symbol], algebra: Algebra
    ) -> tuple[list[Symbol], list[Symbol]]:
        """An assembled function is bilinear only in its parts. So its a is 1, and its b holds the
        finished columns, each as a share of the most that it can be."""
        a, b = self._halves_of_parts(inputs, algebra)
        if not self.is_assembled:
            return a, b
        parts = [_lifted_product(a, core, b, algebra.lift) for core in self._cores_of_parts]
        columns = zip(self._assemble(parts), self._extents.tolist())
        return [1.0], [algebra.lift(column / extent) for column, extent in columns]

    def _halves_of_parts(
        self, inputs: Sequence[Symbol], algebra: Algebra
    ) -> tuple[list[Symbol], list[Symbol]]:
        t = [algebra.lift(coordinate) for coordinate in self._coordinates(inputs, algebra)]
        turned = t
        if self.directions is not None:
            turned = [
                algebra.lift(0.5 + sum(weight * (x - 0.5) for weight, x in zip(column, t)))
                for column in self.directions.T.tolist()
            ]
        a, b = halves_of(self.expansion, turned, algebra)
        if self.walls is None:
            return a, b
        more_a, more_b = self.walls.fit.symbolic_halves(t, algebra.absolute, algebra.lift)
        return a + more_a, b + more_b

    def region(self, inputs: Sequence[Symbol], algebra: Algebra) -> dict[str, Symbol]:
        """What must lie in 0..1 besides the inputs' own ranges, by the input that it confines.

        The clearance of pieces, which confines nothing, is among these unless it is a column.
        """
        found = self.slanted_region(inputs, algebra)
        if self.with_clearance is not None:
            found[CLEARANCE] = self.with_clearance.halves(inputs, algebra)[1][-1]
        return found

    def slanted_region(self, inputs: Sequence[Symbol], algebra: Algebra) -> dict[str, Symbol]:
        if self.domain.slant is None:
            return {}
        is_mixed = np.count_nonzero(self.domain.slant.matrix, axis=0) > 1
        coordinates = zip(self.domain.axes, self._coordinates(inputs, algebra), is_mixed)
        return {axis.name: coordinate for axis, coordinate, mixed in coordinates if mixed}

    def _coordinates(self, inputs: Sequence[Symbol], algebra: Algebra) -> list[Symbol]:
        domain = self.domain
        warped = [algebra.log(x) if is_log else x for x, is_log in zip(inputs, domain.is_log)]
        ranges = zip(warped, domain.lower.tolist(), domain.widths.tolist())
        scaled = [(x - lower) / width for x, lower, width in ranges]
        if domain.slant is None:
            return scaled
        return [
            offset + sum(weight * s for weight, s in zip(column, scaled) if weight)
            for offset, column in zip(domain.slant.offset, zip(*domain.slant.matrix))
        ]

    @property
    def cores(self) -> Array:
        return np.diag(self._extents)[:, None] if self.is_assembled else self._cores_of_parts

    @cached_property
    def _cores_of_parts(self) -> Array:
        own = core_of(self.expansion)
        if self.walls is None:
            return own
        more = self.walls.fit.halves.core
        cores = np.zeros(np.add(own.shape, more.shape))
        cores[: len(own), : own.shape[1], : own.shape[2]] = own
        cores[len(own) :, own.shape[1] :, own.shape[2] :] = more
        return cores

    @cached_property
    def _extents(self) -> Array:
        """The most that each column, or its logarithm, can be on the cube."""
        sizes = positive_or(np.abs(self._cores_of_parts).sum(axis=(1, 2)), _TINY)
        if self.pieces is None:
            return sizes
        parts, distances, _ = self._split(sizes.tolist())
        factor = max([LARGEST_BUMP, *distances])  # of a bump or a root
        pieces = [
            plain + factor * sum(rest) for plain, *rest in map(np.array, self.pieces.blocks(parts))
        ]
        columns = np.max([piece[: self.pieces.columns] for piece in pieces], axis=0)
        return np.r_[columns, distances, [1.0] if self.has_clearance else []]

    @cached_property
    def typical(self) -> tuple[Array, Array]:
        """The mean and the range of each column."""
        t = np.random.default_rng(0).random((_TYPICAL_POINTS, len(self.domain.axes)))
        if self.walls is not None and (is_inside := ~self.walls.is_beyond(t)).sum() > 1:
            t = t[is_inside]
        values = self.values_on_cube(t)
        centres = values.mean(axis=0)
        ranges = np.maximum(np.ptp(values, axis=0), _LEAST_RANGE * np.abs(centres))
        return centres, positive_or(ranges)

    @property
    def has_kinks(self) -> bool:
        fits: list[object] = [self.expansion]
        if isinstance(self.expansion, Mixture):
            fits = [part.function for part in self.expansion.parts]
        return any(isinstance(fit, Spline) and 1 in fit.degrees for fit in fits)


def _lifted_product(a: Sequence[Symbol], core: Array, b: Sequence[Symbol], lift: Lift) -> Symbol:
    """a' core b. What is lifted stays within -1..1, as a and b do."""
    sizes = np.abs(core).sum(axis=1).tolist()
    if not (total := sum(sizes)):
        return 0.0
    terms = []
    for factor, row, size in zip(a, core.tolist(), sizes):
        if size:
            inner = sum(weight / size * x for weight, x in zip(row, b) if weight)
            terms.append(
                size / total * factor * (inner if isinstance(inner, float) else lift(inner))
            )
    product = sum(terms)
    return total * (product if isinstance(product, float) else lift(product))
