"""Additive models: each output is a sum of splines, polynomials and kernel fits.

Every part is a' C b in its own basis functions. Laid end to end, with the cores on a diagonal, the
parts are of that form again, so CasADi, Pyomo and C need nothing new.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.algebraic.formulation.form import Algebra, Symbol
from surrogate.fitting.regression.kernel_sum import KernelSum
from surrogate.fitting.regression.polynomial import Polynomial, stack_outputs
from surrogate.fitting.regression.spline import Spline
from surrogate.numerics.gaussian_process.input_warping import warp, warp_all, warp_derivative

BasicFit = Spline | Polynomial | KernelSum


@dataclass(frozen=True, eq=False)
class Part:
    """An additive term: a `function` of warped inputs, added to these `columns`.

    The `warps` are applied to the cube's axes in turn. Each has a rate for every axis.
    """

    function: BasicFit
    columns: tuple[int, ...] = (0,)
    warps: tuple[Array, ...] = ()

    def evaluate(self, t: Array, orders: Sequence[int] | None = None) -> Array:
        """Return values, or a first or second derivative of the given `orders`."""
        axes = [axis for axis, order in enumerate(orders or ()) if order]
        first_derivatives, second_derivatives = (
            np.ones((len(t), len(axes))),
            np.zeros((len(t), len(axes))),
        )
        for rates in self.warps:
            for k, axis in enumerate(axes):
                derivative = warp_derivative(t[:, axis], rates[axis])
                second_derivatives[:, k] = derivative * (
                    rates[axis] * first_derivatives[:, k] ** 2 + second_derivatives[:, k]
                )
                first_derivatives[:, k] *= derivative
            t = warp_all(t, rates)
        values = self.function.evaluate(t, orders)
        if orders and self.warps and max(orders) == 2:
            first = self.function.evaluate(t, [order // 2 for order in orders])
            return values * first_derivatives**2 + first * second_derivatives
        return values * first_derivatives.prod(axis=1, keepdims=True)

    def halves(self, t: Sequence[Symbol], algebra: Algebra) -> tuple[list[Symbol], list[Symbol]]:
        """Return a and b of a' C b as expressions of `t`."""
        for rates in self.warps:
            pairs = zip(t, rates.tolist())
            t = [algebra.lift(warp(x, rate, algebra.exp)) if rate else x for x, rate in pairs]
        return halves_of(self.function, t, algebra)


@dataclass(frozen=True, eq=False)
class Mixture:
    """An additive model, in which each column is the sum of the parts that name it."""

    parts: tuple[Part, ...]

    @property
    def column_count(self) -> int:
        return 1 + max(max(part.columns) for part in self.parts)

    def evaluate(self, t: Array, orders: Sequence[int] | None = None) -> Array:
        """Return values, or a first or second derivative of the given `orders`."""
        values = np.zeros((len(t), self.column_count))
        for part in self.parts:
            values[:, part.columns] += part.evaluate(t, orders)
        return values

    @cached_property
    def core(self) -> Array:
        """The block-diagonal matrix C of a' C b, for each column."""
        cores = [core_of(part.function) for part in self.parts]
        whole = np.zeros((self.column_count, *np.sum([core.shape[1:] for core in cores], axis=0)))
        i = j = 0
        for part, core in zip(self.parts, cores):
            _, rows, columns = core.shape
            whole[part.columns, i : i + rows, j : j + columns] = core
            i, j = i + rows, j + columns
        return whole

    def halves(self, t: Sequence[Symbol], algebra: Algebra) -> tuple[list[Symbol], list[Symbol]]:
        """Return a and b of a' C b, concatenated over the parts."""
        pairs = [part.halves(t, algebra) for part in self.parts]
        return [x for a, _ in pairs for x in a], [x for _, b in pairs for x in b]

    def describe(self, names: Sequence[str]) -> str:
        """Describe the kind of fit of each column, given the columns' names."""
        outputs: dict[str, list[str]] = {}
        for column, name in enumerate(names):
            kinds = (_describe_kind(part.function) for part in self.parts if column in part.columns)
            outputs.setdefault(" plus ".join(dict.fromkeys(kinds)), []).append(name)
        if len(outputs) == 1:
            return next(iter(outputs))
        return "; ".join(f"{form} for {', '.join(own)}" for form, own in outputs.items())


def core_of(function: BasicFit | Mixture) -> Array:
    """Return C of a' C b, for each column."""
    return function.core if isinstance(function, KernelSum | Mixture) else function.halves.core


def halves_of(
    function: BasicFit | Mixture, t: Sequence[Symbol], algebra: Algebra
) -> tuple[list[Symbol], list[Symbol]]:
    """Return a and b of a' C b as expressions of `t`."""
    if isinstance(function, KernelSum | Mixture):
        return function.halves(t, algebra)
    return function.symbolic_halves(t, algebra.absolute, algebra.lift)


def _describe_kind(function: BasicFit) -> str:
    if isinstance(function, KernelSum):
        return f"kernel fit on {len(function.centres)} rows"
    return "B-spline" if isinstance(function, Spline) else "polynomial"


def multiply(function: BasicFit, factor: float) -> BasicFit:
    """Return the function multiplied by a constant factor."""
    if isinstance(function, KernelSum):
        weights, constant = factor * function.weights, factor * function.constant
        return KernelSum(function.kernel, function.centres, function.lengths, weights, constant)
    if isinstance(function, Spline):
        return Spline(function.knots, function.degrees, factor * function.coefficients)
    return Polynomial(function.exponents, factor * function.coefficients)


def combine(parts: Sequence[Part]) -> Spline | Polynomial | Mixture:
    """Merge the parts that share a basis, and return a plain fit if only one is left unwarped."""
    groups: dict[object, list[Part]] = {}
    for part in parts:
        function = part.function
        basis: object = "polynomial" if isinstance(function, Polynomial) else id(part)
        if isinstance(function, Spline):
            basis = function.degrees, *(knots.tobytes() for knots in function.knots)
        groups.setdefault((basis, *(rates.tobytes() for rates in part.warps)), []).append(part)
    merged = tuple(map(_merge, groups.values()))
    only = merged[0].function
    if len(merged) == 1 and not merged[0].warps and not isinstance(only, KernelSum):
        return only
    return Mixture(merged)


def _merge(parts: Sequence[Part]) -> Part:
    """Merge parts that have one column each, and the same warps and knots."""
    if len(parts) == 1:
        return parts[0]
    columns = tuple(sorted({part.columns[0] for part in parts}))
    to_columns = np.array([[part.columns[0] == k for k in columns] for part in parts], dtype=float)
    first, warps = parts[0].function, parts[0].warps
    if isinstance(first, Spline):
        splines = [part.function for part in parts if isinstance(part.function, Spline)]
        coefficients = np.concatenate([one.coefficients for one in splines], axis=-1) @ to_columns
        return Part(Spline(first.knots, first.degrees, coefficients), columns, warps)
    joined = stack_outputs([p.function for p in parts if isinstance(p.function, Polynomial)])
    return Part(Polynomial(joined.exponents, joined.coefficients @ to_columns), columns, warps)
