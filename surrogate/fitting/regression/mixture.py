"""A fit in which each column has forms and scales of its own.

Every part is a' C b in its own basis functions. Laid end to end, with the cores on a diagonal, the
parts are of that form again, so CasADi, Pyomo and C need nothing new.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.formulation.form import Algebra, Symbol
from surrogate.fitting.regression.kernel_sum import KernelSum
from surrogate.fitting.regression.polynomial import Polynomial, side_by_side
from surrogate.fitting.regression.spline import Spline
from surrogate.numerics.gaussian_process.input_warping import warp, warp_all, warp_slope

Basic = Spline | Polynomial | KernelSum


@dataclass(frozen=True, eq=False)
class Part:
    """`function` adds to these `columns`. Its arguments are the cube's axes after each of the
    `warps` in turn, which hold a rate for each axis."""

    function: Basic
    columns: tuple[int, ...] = (0,)
    warps: tuple[Array, ...] = ()

    def evaluate(self, t: Array, orders: Sequence[int] | None = None) -> Array:
        """Values, or a first or second derivative of the given `orders`."""
        moved = [axis for axis, order in enumerate(orders or ()) if order]
        slopes, bends = np.ones((len(t), len(moved))), np.zeros((len(t), len(moved)))
        for rates in self.warps:
            for k, axis in enumerate(moved):
                slope = warp_slope(t[:, axis], rates[axis])
                bends[:, k] = slope * (rates[axis] * slopes[:, k] ** 2 + bends[:, k])
                slopes[:, k] *= slope
            t = warp_all(t, rates)
        values = self.function.evaluate(t, orders)
        if orders and self.warps and max(orders) == 2:
            first = self.function.evaluate(t, [order // 2 for order in orders])
            return values * slopes**2 + first * bends
        return values * slopes.prod(axis=1, keepdims=True)

    def halves(self, t: Sequence[Symbol], algebra: Algebra) -> tuple[list[Symbol], list[Symbol]]:
        for rates in self.warps:
            pairs = zip(t, rates.tolist())
            t = [algebra.lift(warp(x, rate, algebra.exp)) if rate else x for x, rate in pairs]
        return halves_of(self.function, t, algebra)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each column is the sum of the parts that name it."""

    parts: tuple[Part, ...]

    @property
    def column_count(self) -> int:
        return 1 + max(max(part.columns) for part in self.parts)

    def evaluate(self, t: Array, orders: Sequence[int] | None = None) -> Array:
        values = np.zeros((len(t), self.column_count))
        for part in self.parts:
            values[:, part.columns] += part.evaluate(t, orders)
        return values

    @cached_property
    def core(self) -> Array:
        cores = [core_of(part.function) for part in self.parts]
        whole = np.zeros((self.column_count, *np.sum([core.shape[1:] for core in cores], axis=0)))
        i = j = 0
        for part, core in zip(self.parts, cores):
            _, rows, columns = core.shape
            whole[part.columns, i : i + rows, j : j + columns] = core
            i, j = i + rows, j + columns
        return whole

    def halves(self, t: Sequence[Symbol], algebra: Algebra) -> tuple[list[Symbol], list[Symbol]]:
        pairs = [part.halves(t, algebra) for part in self.parts]
        return [x for a, _ in pairs for x in a], [x for _, b in pairs for x in b]

    def describe(self, names: Sequence[str]) -> str:
        """The forms of the columns, which have these names."""
        outputs: dict[str, list[str]] = {}
        for column, name in enumerate(names):
            kinds = (_kind(part.function) for part in self.parts if column in part.columns)
            outputs.setdefault(" plus ".join(dict.fromkeys(kinds)), []).append(name)
        if len(outputs) == 1:
            return next(iter(outputs))
        return "; ".join(f"{form} for {', '.join(own)}" for form, own in outputs.items())


def core_of(function: Basic | Mixture) -> Array:
    """C of a' C b, for each column."""
    return function.core if isinstance(function, KernelSum | Mixture) else function.halves.core


def halves_of(
    function: Basic | Mixture, t: Sequence[Symbol], algebra: Algebra
) -> tuple[list[Symbol], list[Symbol]]:
    """a and b as expressions of `t`."""
    if isinstance(function, KernelSum | Mixture):
        return function.halves(t, algebra)
    return function.symbolic_halves(t, algebra.absolute, algebra.lift)


def _kind(function: Basic) -> str:
    if isinstance(function, KernelSum):
        return f"kernel fit on {len(function.centres)} rows"
    return "B-spline" if isinstance(function, Spline) else "polynomial"


def scaled(function: Basic, factor: float) -> Basic:
    if isinstance(function, KernelSum):
        weights, constant = factor * function.weights, factor * function.constant
        return KernelSum(function.kernel, function.centres, function.lengths, weights, constant)
    if isinstance(function, Spline):
        return Spline(function.knots, function.degrees, factor * function.coefficients)
    return Polynomial(function.exponents, factor * function.coefficients)


def combine(parts: Sequence[Part]) -> Spline | Polynomial | Mixture:
    """Parts with the same basis share it. If that leaves one plain part, it needs no Mixture."""
    groups: dict[object, list[Part]] = {}
    for part in parts:
        function = part.function
        basis: object = "polynomial" if isinstance(function, Polynomial) else id(part)
        if isinstance(function, Spline):
            basis = function.degrees, *(knots.tobytes() for knots in function.knots)
        groups.setdefault((basis, *(rates.tobytes() for rates in part.warps)), []).append(part)
    merged = tuple(map(_merged, groups.values()))
    only = merged[0].function
    if len(merged) == 1 and not merged[0].warps and not isinstance(only, KernelSum):
        return only
    return Mixture(merged)


def _merged(parts: Sequence[Part]) -> Part:
    """Of parts that have one column each, and the same warps and knots."""
    if len(parts) == 1:
        return parts[0]
    columns = tuple(sorted({part.columns[0] for part in parts}))
    to_columns = np.array([[part.columns[0] == k for k in columns] for part in parts], dtype=float)
    first, warps = parts[0].function, parts[0].warps
    if isinstance(first, Spline):
        splines = [part.function for part in parts if isinstance(part.function, Spline)]
        coefficients = np.concatenate([one.coefficients for one in splines], axis=-1) @ to_columns
        return Part(Spline(first.knots, first.degrees, coefficients), columns, warps)
    joined = side_by_side([p.function for p in parts if isinstance(p.function, Polynomial)])
    return Part(Polynomial(joined.exponents, joined.coefficients @ to_columns), columns, warps)
