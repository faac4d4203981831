"""Polynomial models y(k) = F(y(k - 1)) of one step response (Cadavid, section 5.1).

F is linear in its coefficients, so least squares fits it. Its fixed point is the steady state that
the response is heading for.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from surrogate._arrays import Array, numbers
from surrogate.errors import InputError, explained_algebra, unknown

# For each output, its terms. A term lists the outputs that it multiplies: () is the constant, and
# (0, 1) is y0(k - 1) y1(k - 1).
Structure = tuple[tuple[tuple[int, ...], ...], ...]
Method = Literal["least-squares", "instrumental-variables"]

_NEWTON_STEPS = 20
_NEWTON_TOLERANCE = 1e-8
_WORST_CONDITION = 1e13
_COMPLEX_STEP = 1e-30  # gives a polynomial's derivatives exactly
_INSTRUMENT_ROUNDS = 2
_RUNAWAY = 100  # times the samples' size: such a simulation is no instrument
_ROUND_OFF = 1e-12  # of a regressor's size
_TINY = 1e-300
_RANK = 1e-9  # smaller singular values are ignored


def polynomial_structure(
    names: Sequence[str], degree: int = 1, *, causes: Mapping[str, Sequence[str]] | None = None
) -> Structure:
    """All terms up to `degree`. `causes` lists for an output the only others that can affect it."""
    for name in itertools.chain(causes or (), *(causes or {}).values()):
        if name not in names:
            raise unknown("output", name, names)

    def terms(name: str) -> tuple[tuple[int, ...], ...]:
        allowed = {name, *(causes or {}).get(name, names)}
        used = [k for k, other in enumerate(names) if other in allowed]
        by_degree = (itertools.combinations_with_replacement(used, n) for n in range(degree + 1))
        return tuple(itertools.chain.from_iterable(by_degree))

    return tuple(map(terms, names))


@cache
def term_table(structure: Structure) -> tuple[Array, list[list[int]]]:
    """The distinct terms as rows of indices into (y, 1), and the rows that each output uses."""
    terms = sorted({term for own in structure for term in own})
    if not all(structure) or any(not 0 <= k < len(structure) for term in terms for k in term):
        raise InputError("A structure needs terms for each output, made of the outputs' indices.")
    width = max(1, *map(len, terms))
    one = len(structure)  # the index of the 1, which pads short terms
    factors = np.array([[*term] + [one] * (width - len(term)) for term in terms])
    return factors, [[terms.index(term) for term in own] for own in structure]


def _regressors(structure: Structure, y: Array) -> Array:
    factors, _ = term_table(structure)
    return np.prod(np.c_[y, np.ones(len(y))][:, factors], axis=2)


@dataclass(frozen=True, eq=False)
class DynamicModel:
    """`coefficients` has a row for each output, over the structure's distinct terms in order."""

    structure: Structure
    coefficients: Array

    def simulate(self, start: Array, steps: int) -> Array:
        """`steps` rows that begin with `start`. An unstable model may give NaN."""
        factors, _ = term_table(self.structure)
        y = np.ones((steps, len(start) + 1))
        y[0, :-1] = start
        with np.errstate(all="ignore"):
            for before, after in itertools.pairwise(y):
                after[:-1] = self.coefficients @ before[factors].prod(axis=1)
        return y[:, :-1]

    def steady_state(self, near: Array) -> Array | None:
        """The fixed point that Newton's method finds from `near`, if it is stable."""
        y = np.array(near, dtype=float)
        unit = np.eye(len(near))
        for _ in range(_NEWTON_STEPS):
            with np.errstate(all="ignore"):
                nudged = y + 1j * _COMPLEX_STEP * unit
                found = _regressors(self.structure, nudged) @ self.coefficients.T
                slopes = found.imag.T / _COMPLEX_STEP
                misfit = found[0].real - y
            if not np.isfinite(found).all() or np.linalg.cond(unit - slopes) > _WORST_CONDITION:
                return None
            step = np.linalg.solve(unit - slopes, misfit)
            y += step
            if np.abs(step).max() <= _NEWTON_TOLERANCE * np.abs(y).max():
                return y if np.abs(np.linalg.eigvals(slopes)).max() < 1 else None
        return None


@explained_algebra()
def identify(
    samples: Array, structure: Structure, *, method: Method = "least-squares", ridge: float = 0.0
) -> DynamicModel:
    """Fit evenly spaced samples (rows) of a response at constant inputs.

    `ridge` penalizes the squared coefficients, each scaled to its regressor's variation (eq. 5.5).
    Noise on the samples biases least squares; instrumental variables (eq. 5.12) remove that.
    """
    y = numbers(samples, "The samples")
    if method not in ("least-squares", "instrumental-variables"):
        raise unknown("method", method, ("least-squares", "instrumental-variables"))
    if (
        y.ndim != 2
        or y.shape[1] != len(structure)
        or len(y) <= max(map(len, structure))
        or ridge < 0
    ):
        raise InputError(
            f"This structure needs {len(structure)} columns, more than "
            f"{max(map(len, structure))} samples, and a ridge of zero or more."
        )
    regressors = _regressors(structure, y[:-1])
    model = _fit(structure, regressors, y[1:], ridge=ridge)
    if method == "least-squares":
        return model
    # The model's own simulation resembles the samples but is free of their noise.
    for _ in range(_INSTRUMENT_ROUNDS):
        clean = model.simulate(y[0], len(y) - 1)
        if not np.abs(clean).max() < _RUNAWAY * np.abs(y).max():
            break
        instruments = _regressors(structure, clean)
        model = _fit(structure, regressors, y[1:], ridge=ridge, instruments=instruments)
    return model


def _fit(
    structure: Structure,
    regressors: Array,
    y: Array,
    *,
    ridge: float,
    instruments: Array | None = None,
) -> DynamicModel:
    factors, used = term_table(structure)
    is_constant = (factors == len(structure)).all(axis=1)
    coefficients = np.zeros((len(structure), len(factors)))
    # Outputs with the same terms share one factorization.
    for own in {tuple(own) for own in used}:
        columns = list(own)
        outputs = [k for k, other in enumerate(used) if other == columns]
        found = _regress(
            regressors[:, columns],
            y[:, outputs],
            is_constant=is_constant[columns],
            ridge=ridge,
            instruments=None if instruments is None else instruments[:, columns],
        )
        coefficients[np.ix_(outputs, columns)] = found.T
    return DynamicModel(structure, coefficients)


def _regress(
    X: Array, Y: Array, *, is_constant: Array, ridge: float, instruments: Array | None
) -> Array:
    # Near a steady state the regressors differ from constants only in their last digits. So they
    # are centred, if there is a constant term to take up their means.
    means = np.where(is_constant.any() & ~is_constant, X.mean(axis=0), 0.0)
    floor = _ROUND_OFF * np.abs(X).max(axis=0) + _TINY
    sizes = np.maximum(np.linalg.norm(X - means, axis=0), floor)
    X = (X - means) / sizes
    if instruments is not None:
        basis = np.linalg.qr((instruments - means) / sizes)[0]
        X, Y = basis.T @ X, basis.T @ Y
    penalty = np.diag(np.where(is_constant, 0.0, np.sqrt(ridge)))
    targets = np.pad(Y, ((0, len(penalty)), (0, 0)))
    found = np.linalg.lstsq(np.vstack([X, penalty]), targets, rcond=_RANK)[0] / sizes[:, None]
    found[is_constant] -= means @ found
    return found
