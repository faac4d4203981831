"""Polynomial autoregressive models, identified by least squares or instrumental variables.

The model y(k) = F(y(k - 1)) describes one step response (Cadavid, section 5.1). F is linear in its
coefficients. Its fixed point is the steady state that the response approaches.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from surrogate._arrays import Array, as_floats
from surrogate._tolerances import ROUND_OFF
from surrogate.errors import InputError, explained_algebra, unknown
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.newton import newton

# For each output, its terms. A term lists the outputs that it multiplies: () is the constant, and
# (0, 1) is y0(k - 1) y1(k - 1).
Structure = tuple[tuple[tuple[int, ...], ...], ...]
Method = Literal["least-squares", "instrumental-variables"]

_NEWTON_STEPS = 20
_NEWTON_TOLERANCE = 1e-8
_MAX_CONDITION = 1e13
_COMPLEX_STEP = 1e-30  # gives a polynomial's derivatives exactly
_INSTRUMENT_ROUNDS = 2
_DIVERGENCE_FACTOR = 100  # times the largest sample: such a simulation is no instrument
_TINY = 1e-300
_RANK_TOLERANCE = 1e-9  # smaller singular values are ignored


def polynomial_structure(
    names: Sequence[str], degree: int = 1, *, causes: Mapping[str, Sequence[str]] | None = None
) -> Structure:
    """Return the structure with all monomials of the outputs up to `degree`.

    Parameters
    ----------
    names
        The outputs, in the order of the samples' columns.
    degree
        The highest total degree of a term.
    causes
        For an output, the only other outputs that can affect it. By default all can.

    Returns
    -------
    Structure
        The terms of each output. A term is the indices of the outputs that it multiplies.

    Raises
    ------
    InputError
        If `causes` names an unknown output.

    Examples
    --------
    >>> polynomial_structure(["a", "b"], causes={"a": []})
    (((), (0,)), ((), (0,), (1,)))
    """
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
    """Return the distinct terms as rows of indices into (y, 1), and the rows of each output."""
    terms = sorted({term for output_terms in structure for term in output_terms})
    if not all(structure) or any(not 0 <= k < len(structure) for term in terms for k in term):
        raise InputError("A structure needs terms for each output, made of the outputs' indices.")
    degree = max(1, *map(len, terms))
    one = len(structure)  # the index of the 1, which pads short terms
    factors = np.array([[*term] + [one] * (degree - len(term)) for term in terms])
    return factors, [[terms.index(term) for term in output_terms] for output_terms in structure]


def _regressors(structure: Structure, y: Array) -> Array:
    factors, _ = term_table(structure)
    return np.prod(np.c_[y, np.ones(len(y))][:, factors], axis=2)


@dataclass(frozen=True, eq=False)
class DynamicModel:
    """A polynomial autoregressive model y(k) = F(y(k - 1)).

    Attributes
    ----------
    structure
        The terms of each output.
    coefficients
        A row for each output, with a column for each distinct term in sorted order.
    """

    structure: Structure
    coefficients: Array

    def simulate(self, start: Array, steps: int) -> Array:
        """Simulate the model from an initial value.

        Parameters
        ----------
        start
            The outputs at the first sample.
        steps
            The number of samples, including the first.

        Returns
        -------
        y
            A row for each sample. An unstable model may give NaN.
        """
        factors, _ = term_table(self.structure)
        y = np.ones((steps, len(start) + 1))
        y[0, :-1] = start
        with np.errstate(all="ignore"):
            for before, after in itertools.pairwise(y):
                after[:-1] = self.coefficients @ before[factors].prod(axis=1)
        return y[:, :-1]

    def steady_state(self, near: Array) -> Array | None:
        """Find a stable fixed point by Newton's method.

        Parameters
        ----------
        near
            The initial guess of the outputs.

        Returns
        -------
        y
            The fixed point, or None if it is unstable or Newton's method fails.
        """
        identity = np.eye(len(near))

        def linearized(y: Array) -> tuple[Array, Array]:
            perturbed = y + 1j * _COMPLEX_STEP * identity
            F = _regressors(self.structure, perturbed) @ self.coefficients.T
            return F[0].real, F.imag.T / _COMPLEX_STEP

        def step_at(y: Array) -> tuple[Array, float]:
            following, jacobian = linearized(y)
            if np.linalg.cond(identity - jacobian) > _MAX_CONDITION:
                raise SingularError
            step = np.linalg.solve(identity - jacobian, following - y)
            return step, np.abs(step).max() / max(np.abs(y + step).max(), np.finfo(float).tiny)

        guess = np.array(near, dtype=float)
        y = newton(step_at, guess, tolerance=_NEWTON_TOLERANCE, max_iterations=_NEWTON_STEPS)
        is_stable = y is not None and np.abs(np.linalg.eigvals(linearized(y)[1])).max() < 1
        return y if is_stable else None


@explained_algebra()
def identify(
    samples: Array, structure: Structure, *, method: Method = "least-squares", ridge: float = 0.0
) -> DynamicModel:
    """Fit a polynomial autoregressive model to a response at constant inputs.

    Parameters
    ----------
    samples
        Evenly spaced samples as rows, with a column for each output.
    structure
        The terms of each output, as from `polynomial_structure`.
    method
        "least-squares", which noise on the samples biases, or "instrumental-variables" (eq. 5.12),
        which removes that bias.
    ridge
        The penalty on the squared coefficients, each scaled to its regressor's variation (eq. 5.5).

    Returns
    -------
    DynamicModel
        The fitted model.

    Raises
    ------
    InputError
        If the method is unknown, `ridge` is negative, or the samples are too few or do not suit the
        structure.
    SolveError
        If a matrix factorization fails.

    Examples
    --------
    >>> y = 2 - 0.8 ** np.arange(6)[:, None]
    >>> identify(y, polynomial_structure(["y"])).steady_state(y[-1]).round(6)
    array([2.])
    """
    y = as_floats(samples, "The samples")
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
        simulated = model.simulate(y[0], len(y) - 1)
        if not np.abs(simulated).max() < _DIVERGENCE_FACTOR * np.abs(y).max():
            break
        instruments = _regressors(structure, simulated)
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
    for output_terms in {tuple(output_terms) for output_terms in used}:
        columns = list(output_terms)
        outputs = [k for k, other in enumerate(used) if other == columns]
        solution = _regress(
            regressors[:, columns],
            y[:, outputs],
            is_constant=is_constant[columns],
            ridge=ridge,
            instruments=None if instruments is None else instruments[:, columns],
        )
        coefficients[np.ix_(outputs, columns)] = solution.T
    return DynamicModel(structure, coefficients)


def _regress(
    X: Array, Y: Array, *, is_constant: Array, ridge: float, instruments: Array | None
) -> Array:
    # Near a steady state the regressors differ from constants only in their last digits. So they
    # are centred, if there is a constant term to take up their means.
    means = np.where(is_constant.any() & ~is_constant, X.mean(axis=0), 0.0)
    floor = ROUND_OFF * np.abs(X).max(axis=0) + _TINY
    scales = np.maximum(np.linalg.norm(X - means, axis=0), floor)
    X = (X - means) / scales
    if instruments is not None:
        basis = np.linalg.qr((instruments - means) / scales)[0]
        X, Y = basis.T @ X, basis.T @ Y
    penalty = np.diag(np.where(is_constant, 0.0, np.sqrt(ridge)))
    targets = np.pad(Y, ((0, len(penalty)), (0, 0)))
    solution = (
        np.linalg.lstsq(np.vstack([X, penalty]), targets, rcond=_RANK_TOLERANCE)[0]
        / scales[:, None]
    )
    solution[is_constant] -= means @ solution
    return solution
