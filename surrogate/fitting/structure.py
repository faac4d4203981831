"""The structure that a fit keeps exact: linear balances, and scaling with the total flow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.formulation.form import Symbol


@dataclass(frozen=True)
class FittedColumn:
    """A column that equals `offset` + total ** `exponent` times a column of the expansion."""

    column: int
    exponent: float = 0.0
    offset: float = 0.0


@dataclass(frozen=True)
class Balance:
    """A column that is a linear function of the inputs and of the fitted columns."""

    column: int
    constant: float
    of_inputs: tuple[float, ...]
    of_fitted: tuple[float, ...]


@dataclass(frozen=True)
class Structure:
    """The way from an expansion's columns, one for each of `fitted`, to all of a fit's columns.

    An expansion needs a column, so if all are balances, the first is also listed as fitted.
    """

    fitted: tuple[FittedColumn, ...]
    balances: tuple[Balance, ...] = ()

    @property
    def size(self) -> int:
        """The number of columns."""
        return 1 + max([c.column for c in self.fitted] + [b.column for b in self.balances])

    def expand(
        self,
        reduced: Sequence[Symbol],
        inputs: Sequence[Symbol],
        total: Symbol,
        define: Callable[[int, Symbol], Symbol],
    ) -> list[Symbol]:
        """Return all columns. `define` gets each one's formula, and returns what stands for it."""
        exact = {balance.column for balance in self.balances}
        columns, fitted = {}, []
        for each, value in zip(self.fitted, reduced, strict=True):
            if each.exponent:
                value = each.offset + value * (
                    total if each.exponent == 1 else total**each.exponent
                )
            if each.column not in exact:
                value = columns[each.column] = define(each.column, value)
            fitted.append(value)
        for balance in self.balances:
            terms = zip((*balance.of_inputs, *balance.of_fitted), (*inputs, *fitted))
            formula = sum((weight * x for weight, x in terms if weight), balance.constant)
            columns[balance.column] = define(balance.column, formula)
        return [columns[k] for k in range(self.size)]

    def reduce(
        self, values: Array, gradients: Array | None, total: Array, total_gradient: Array
    ) -> tuple[Array, Array | None]:
        """Return the expansion's columns and their gradients, from those of all columns."""
        columns, exponents, offsets = zip(*((c.column, c.exponent, c.offset) for c in self.fitted))
        factors = total[:, None] ** -np.array(exponents)
        is_fitted = len(self.fitted) + len(self.balances) == self.size
        reduced = (values[:, columns] - offsets) * factors * is_fitted
        if gradients is None:
            return reduced, None
        of_total = (reduced * exponents / total[:, None])[..., None] * total_gradient
        return reduced, gradients[:, columns] * factors[..., None] * is_fitted - of_total

    def reduced_errors(self, allowed: Array, total: float) -> Array:
        """Return the error allowed in the expansion's columns, up to this total flow."""
        errors = allowed[[each.column for each in self.fitted]]
        for balance in self.balances:
            with np.errstate(divide="ignore"):
                errors = np.minimum(errors, allowed[balance.column] / np.abs(balance.of_fitted))
        return np.asarray(errors / total ** np.array([each.exponent for each in self.fitted]))

    def reduced_weights(self, weights: Array) -> Array:
        """Return each fitted column's weight: the largest among the columns that depend on it."""
        reduced = weights[[each.column for each in self.fitted]]
        for balance in self.balances:
            reduced = np.maximum(
                reduced, weights[balance.column] * np.not_equal(balance.of_fitted, 0)
            )
        return np.asarray(reduced)

    def magnitudes(self, reduced: Array, inputs: Array, totals: tuple[float, float]) -> Array:
        """Return a bound on each column, from bounds on the magnitudes of what it is made of."""
        bounds = np.zeros(self.size)
        for each, value in zip(self.fitted, reduced):
            bounds[each.column] = abs(each.offset) + value * max(t**each.exponent for t in totals)
        given = np.r_[inputs, bounds[[each.column for each in self.fitted]]]
        for balance in self.balances:
            weights = np.abs([*balance.of_inputs, *balance.of_fitted])
            bounds[balance.column] = abs(balance.constant) + weights @ given
        return bounds
