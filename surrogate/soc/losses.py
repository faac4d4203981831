"""The exact local method and the null-space method, and the quadratic loss of holding c = H y.

Near an optimum the cost is quadratic in the inputs' error, and holding c makes that error linear in
the disturbances and the noise. So the loss is a norm of one matrix M (Straus and Skogestad,
appendix A), and the best H has a closed form.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from surrogate._arrays import Array, as_floats, positive_or
from surrogate._caching import cached_property
from surrogate._tolerances import EVALUATION_ERROR, ROUND_OFF
from surrogate.errors import InputError, unknown

Criterion = Literal["average", "worst"]

_MAX_ASYMMETRY = 1e-3  # of Juu with a unit diagonal; allows for finite differences
_BALANCING_SWEEPS = 3
_NOISE_FLOOR = 1e-9  # of a measurement's own variation
_WEAK_DISTURBANCE = 1e-3  # of the strongest; scaling up a weaker one would magnify round-off
_NULL_SPACE_RANK, _NULL_SPACE_RESIDUAL = 1e-13, 1e-6


class LossModel:
    """The matrices that determine the loss: M = Juu^½ (H Gy)⁻¹ H [spread, diag(Wn)]."""

    Gy: Array
    Juu: Array
    Wn: Array

    @property
    def spread(self) -> Array:
        """A matrix whose columns describe how the optimal measurements vary."""
        raise NotImplementedError

    @cached_property
    def root(self) -> Array:
        """The Cholesky factor with root' root = Juu, which is unaffected by the units of u."""
        return np.linalg.cholesky(self.Juu).T

    @cached_property
    def gain(self) -> Array:
        """The gain Gy in input coordinates where Juu = I."""
        return np.linalg.solve(self.root.T, self.Gy.T).T

    def _convert_and_check(self, **shapes: tuple[int, ...]) -> None:
        """Convert the named fields to arrays of the given shapes, and check Juu and Wn."""
        for name, shape in shapes.items():
            value = as_floats(getattr(self, name), name)
            if len(shape) == 1 and value.ndim == 0:
                value = np.full(shape, value)
            elif value.ndim < 2 and value.size == np.prod(shape) and min(shape) <= 1:
                value = value.reshape(shape)
            if value.shape != shape:
                hint = " Give the diagonal as a vector." if len(shape) == 1 else ""
                raise InputError(f"{name} has shape {value.shape}; it must be {shape}.{hint}")
            object.__setattr__(self, name, value)
        if (self.Wn < 0).any():
            raise InputError("Wn contains noise magnitudes, which cannot be negative.")
        scales = np.sqrt(positive_or(np.diag(self.Juu)))
        scaled = self.Juu / np.outer(scales, scales)
        if np.abs(scaled - scaled.T).max() > _MAX_ASYMMETRY:
            raise InputError("Juu is not symmetric. Check it, or pass (Juu + Juu.T) / 2.")
        if np.linalg.eigvalsh(scaled + scaled.T)[0] <= EVALUATION_ERROR:
            raise InputError(
                "Juu is not positive definite. Evaluate it at a minimum of the cost, and leave "
                "out inputs that active constraints use up or that do not affect the cost."
            )
        object.__setattr__(self, "Juu", (self.Juu + self.Juu.T) / 2)

    def _dimensions(self) -> tuple[int, int]:
        Gy = as_floats(self.Gy, "Gy")
        if Gy.ndim not in (1, 2) or not Gy.size:
            raise InputError("Gy must have a row for each measurement and a column for each input.")
        return len(Gy), Gy.size // len(Gy)


@dataclass(frozen=True, kw_only=True, eq=False)
class LocalModel(LossModel):
    """A linearization at the nominal optimum (Straus and Skogestad, appendix A).

    There are ny measurements y, nu inputs u and nd disturbances d.

    Parameters
    ----------
    Gy, Gyd
        The gains dy/du (ny, nu) and dy/dd (ny, nd).
    Juu, Jud
        The Hessian of the cost in u (nu, nu), and its mixed derivatives in u and d (nu, nd).
    Wd, Wn
        The magnitudes of the disturbances and of the measurement noise, each as a vector or as one
        number for all.

    Raises
    ------
    InputError
        If an entry is not finite, the shapes disagree, Wn is negative, or Juu is not symmetric and
        positive definite.

    Examples
    --------
    >>> model = LocalModel(Gy=[1, 1], Gyd=[0, 1], Juu=2, Jud=-2, Wd=1, Wn=0.1)
    >>> model.F.round(3).tolist()
    [[1.0], [2.0]]
    """

    Gy: Array
    Gyd: Array
    Juu: Array
    Jud: Array
    Wd: Array
    Wn: Array

    def __post_init__(self) -> None:
        ny, nu = self._dimensions()
        nd = as_floats(self.Gyd, "Gyd").size // ny
        self._convert_and_check(
            Gy=(ny, nu), Gyd=(ny, nd), Juu=(nu, nu), Jud=(nu, nd), Wd=(nd,), Wn=(ny,)
        )

    @cached_property
    def F(self) -> Array:
        """The optimal sensitivity dy_opt/dd (eq. A.5)."""
        return self.Gyd - self.gain @ np.linalg.solve(self.root.T, self.Jud)

    @property
    def spread(self) -> Array:
        """The optimal variation of the measurements, F diag(Wd)."""
        return self.F * self.Wd


@dataclass(frozen=True, kw_only=True, eq=False)
class GlobalModel(LossModel):
    """The loss model of global SOC, from scenarios (Ye, Cao, Yuan and Song, section III).

    Subtracting the mean of the optima stands in for the paper's constant measurement.

    Parameters
    ----------
    Gy, Juu
        The gain dy/du and the Hessian of the cost in u, at one reference point.
    optima
        The optimal measurements, with a row for each scenario.
    Wn
        The magnitudes of the measurement noise, as a vector or as one number for all.
    weights
        The scenarios' probabilities, equal by default.

    Raises
    ------
    InputError
        If an entry is not finite, the shapes disagree, Wn or a weight is negative, all weights are
        zero, or Juu is not symmetric and positive definite.
    """

    Gy: Array
    Juu: Array
    optima: Array
    Wn: Array
    weights: Array | float = 1.0

    def __post_init__(self) -> None:
        ny, nu = self._dimensions()
        count = len(np.atleast_1d(as_floats(self.optima, "optima")))
        self._convert_and_check(
            Gy=(ny, nu), Juu=(nu, nu), optima=(count, ny), Wn=(ny,), weights=(count,)
        )
        if np.min(self.weights, initial=0) < 0 or not np.sum(self.weights) > 0:
            raise InputError("Give at least one scenario, with weights >= 0 that are not all zero.")

    @cached_property
    def centre(self) -> Array:
        """The mean optimal measurements; H @ centre are the best setpoints."""
        return np.average(self.optima, axis=0, weights=self.weights)

    @cached_property
    def spread(self) -> Array:
        """The centred optima, a column for each scenario, times the root of its probability."""
        probabilities = np.asarray(self.weights) / np.sum(self.weights)
        return (self.optima - self.centre).T * np.sqrt(probabilities)


@dataclass(frozen=True, eq=False)
class SpreadModel(LossModel):
    """A loss model from matrices that have already been checked."""

    Gy: Array
    Juu: Array
    variation: Array
    Wn: Array

    @property
    def spread(self) -> Array:
        return self.variation


def check_criterion(criterion: str) -> None:
    """Raise InputError unless the criterion is "average" or "worst"."""
    if criterion not in ("average", "worst"):
        raise unknown("criterion", criterion, ("average", "worst"))


def is_singular(H: Array, Gy: Array) -> bool:
    """Return True if H Gy is singular, after a scaling that removes the units of c, y and u."""
    product, terms = H @ Gy, np.abs(H) @ np.abs(Gy)
    for _ in range(_BALANCING_SWEEPS):
        for axis in (1, 0):
            scale = positive_or(terms.max(axis=axis, keepdims=True))
            product, terms = product / scale, terms / scale
    return bool(np.linalg.svd(product, compute_uv=False)[-1] < ROUND_OFF)


def require_control(H: Array, Gy: Array) -> None:
    """Raise InputError if H Gy is singular, so that holding c does not determine the inputs."""
    if is_singular(H, Gy):
        raise InputError(
            "H Gy is singular: holding these variables does not determine the inputs. "
            "Choose measurements that respond to every input, each in its own way."
        )


def loss(model: LossModel, H: Array, *, criterion: Criterion = "average") -> float:
    """Return the loss of holding c = H y at its setpoints, by the exact local method.

    Parameters
    ----------
    model
        A `LocalModel` or a `GlobalModel`.
    H
        A row for each input, and a column for each of the model's measurements.
    criterion
        "average" gives ½‖M‖²_F and "worst" gives ½σ_max(M)², where M = Juu^½ (H Gy)⁻¹ H [spread,
        diag(Wn)].

    Returns
    -------
    loss
        The increase of the cost above its optimum.

    Raises
    ------
    InputError
        If H has the wrong shape, H Gy is singular, or the criterion is unknown.

    Examples
    --------
    >>> model = LocalModel(Gy=[1, 1], Gyd=[0, 1], Juu=2, Jud=-2, Wd=1, Wn=0.1)
    >>> round(loss(model, [1, 0]), 3), round(loss(model, [2, -1]), 3)
    (1.01, 0.05)
    """
    check_criterion(criterion)
    H = np.atleast_2d(as_floats(H, "H"))
    if H.shape != model.Gy.T.shape:
        raise InputError(
            f"H has shape {H.shape}; it must be {model.Gy.T.shape}, with zeros for unused "
            "measurements."
        )
    require_control(H, model.Gy)
    M = np.linalg.solve(H @ model.gain, np.hstack([H @ model.spread, H * model.Wn]))
    return 0.5 * float(np.linalg.norm(M, "fro" if criterion == "average" else 2)) ** 2


def regularized_noise(model: LossModel) -> Array:
    """Return Wn, with zeros raised just enough to keep Y Y' invertible, for Y = [spread, Wn]."""
    variation = np.linalg.norm(model.spread, axis=1)
    response = np.linalg.norm(model.gain, axis=1)
    ratios = np.hypot(variation, model.Wn)[response > 0] / response[response > 0]
    typical = np.median(ratios[ratios > 0]) if (ratios > 0).any() else 1.0
    floor = _NOISE_FLOOR * positive_or(variation, positive_or(typical * response))
    return np.where(model.Wn > 0, np.maximum(model.Wn, _NOISE_FLOOR * variation), floor)


def compress_columns(spread: Array) -> Array:
    """Return a matrix with the same product spread spread', and no more columns than rows."""
    return np.array(np.linalg.qr(spread.T, mode="r")).T if spread.shape[1] > len(spread) else spread


def restrict(model: LossModel, rows: Array | list[int]) -> SpreadModel:
    """Return the loss model of only the measurements with the indices `rows`."""
    return SpreadModel(
        model.Gy[rows], model.Juu, model.spread[rows], regularized_noise(model)[rows]
    )


def exact_local(model: LossModel) -> Array:
    """Return the H of least average and worst-case loss, by the exact local method (eq. A.8).

    H is computed as a least-squares estimator of u, so Y Y' is never formed, where Y = [spread,
    diag(Wn)].

    Parameters
    ----------
    model
        A `LocalModel` or a `GlobalModel`.

    Returns
    -------
    H
        The combination of all the model's measurements, scaled to H Gy = I.

    Raises
    ------
    InputError
        If the measurements cannot determine the inputs.

    Examples
    --------
    >>> model = LocalModel(Gy=[1, 1], Gyd=[0, 1], Juu=2, Jud=-2, Wd=1, Wn=0.1)
    >>> exact_local(model).round(2).tolist()
    [[1.97, -0.97]]
    """
    noise = regularized_noise(model)
    spread = compress_columns(model.spread)
    ny, nu = model.Gy.shape
    nd = spread.shape[1]
    rows = np.vstack([np.hstack([spread, model.gain]) / noise[:, None], np.eye(nd, nd + nu)])
    order = np.argsort(-np.linalg.norm(rows, axis=1))  # Householder QR wants large rows first
    Q = np.linalg.qr(rows[order])[0]
    H = Q[np.argsort(order)][:ny, nd:].T / noise if ny >= nu else np.zeros((nu, ny))
    require_control(H, model.Gy)
    return np.linalg.solve(H @ model.Gy, H)


def null_space(model: LossModel) -> Array:
    """Return an H with H F = 0, by the null-space method (Alstad and Skogestad).

    Parameters
    ----------
    model
        A `LocalModel` or a `GlobalModel`.

    Returns
    -------
    H
        Among all matrices with H F = 0 and H Gy = I, the one that passes on the least noise.

    Raises
    ------
    InputError
        If there are too few independent measurements for such an H.

    Examples
    --------
    >>> model = LocalModel(Gy=[1, 1], Gyd=[0, 1], Juu=2, Jud=-2, Wd=1, Wn=0.1)
    >>> null_space(model).round(2).tolist()
    [[2.0, -1.0]]
    """
    both = np.hstack([model.gain, model.spread])
    nu = model.Gy.shape[1]
    noise = regularized_noise(model)
    weighted = both / noise[:, None]
    lengths = positive_or(np.linalg.norm(weighted, axis=0))
    lengths[nu:] = np.maximum(lengths[nu:], _WEAK_DISTURBANCE * lengths[nu:].max(initial=0.0))
    right_side = np.eye(both.shape[1], nu)
    conditions = (weighted / lengths).T
    solution = np.linalg.lstsq(conditions, right_side, rcond=_NULL_SPACE_RANK)[0]
    if np.abs(conditions @ solution - right_side).max() > _NULL_SPACE_RESIDUAL:
        raise InputError(
            f"No H has H F = 0 with these {len(both)} measurements: the null-space method needs "
            f"{both.shape[1]} independent ones. Add some, or use the exact local method."
        )
    H = solution.T / noise
    return np.linalg.solve(H @ model.Gy, H)
