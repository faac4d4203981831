"""The reduced Hessian Juu, with Jud and the gains, by the null-space method.

The active constraints are kept as equations, and the inputs that they leave free are the
coordinates (Nocedal and Wright, Numerical Optimization, section 15.3).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ROUND_OFF, SOLVE_ACCURACY
from surrogate.engines.layout import Layout
from surrogate.engines.solutions import ActiveSet
from surrogate.engines.unit_solver import TaylorModel
from surrogate.errors import InputError, listing
from surrogate.numerics.linalg.factorization import independent_rows

_MIN_COMPONENT = 0.1  # of the largest part that any input has in a flat direction


@dataclass(frozen=True)
class ReducedDerivatives:
    """Derivatives at the nominal optimum along the inputs `free`, with some constraints active.

    `Gs` and `Gsd` are the gains of all signals from those inputs and from the disturbances.
    """

    free: tuple[int, ...]
    Gs: Array
    Gsd: Array
    Juu: Array
    Jud: Array

    @classmethod
    def split(cls, free: tuple[int, ...], gains: Array, hessian: Array) -> "ReducedDerivatives":
        """Split the `gains` and the reduced `hessian`, whose columns are for u and then for d."""
        Gs, Gsd = np.split(gains, [len(free)], axis=1)
        Juu, Jud = np.split(hessian, [len(free)], axis=1)
        return cls(free, Gs, Gsd, (Juu + Juu.T) / 2, Jud)

    @property
    def Fs(self) -> Array:
        """The derivative of every signal's optimal value in d (Straus and Skogestad, eq. A.5)."""
        return self.Gsd - self.Gs @ np.linalg.solve(self.Juu, self.Jud)


def reduce_taylor_model(
    layout: Layout,
    model: TaylorModel,
    cost_weights: Array,
    active: ActiveSet,
    *,
    scales: Array,
    prefer: Sequence[int] = (),
) -> ReducedDerivatives:
    """Return the reduced derivatives of the cost `cost_weights` @ signals.

    `scales` are those of the variables. The inputs `prefer` stay free if possible.
    """
    count = len(layout.inputs)
    input_scales = scales[list(model.coordinates[:count])]
    normals = model.jacobian[layout.limit_columns[list(active)]]
    input_steps = model.jacobian[:count, :count] * input_scales / scales[:count, None]
    free = (
        free_inputs(layout, input_steps, normals[:, :count] * input_scales, prefer) if count else ()
    )
    given = [*free, *model.coordinates[count:]]
    try:
        Z = np.linalg.inv(np.vstack([normals, model.jacobian[given]]))[:, len(active) :]
    except np.linalg.LinAlgError:
        raise dependent_constraints(layout, active) from None
    hessian = lagrangian_hessian(layout, model, cost_weights, active, input_scales)
    return ReducedDerivatives.split(free, model.jacobian @ Z, Z[:, : len(free)].T @ hessian @ Z)


def lagrangian_hessian(
    layout: Layout, model: TaylorModel, cost_weights: Array, active: ActiveSet, scales: Array
) -> Array:
    """Return the Hessian in the model's coordinates, with least-squares multipliers.

    `scales` are those of the coordinates that stand for the inputs.
    """
    priced, columns = np.flatnonzero(cost_weights), layout.limit_columns[list(active)]
    in_inputs = model.jacobian[:, : len(scales)] * scales
    gradient = cost_weights[priced] @ in_inputs[priced]
    multipliers = np.linalg.lstsq(in_inputs[columns].T, -gradient, rcond=None)[0]
    weights = np.r_[cost_weights[priced], multipliers]
    return np.tensordot(weights, model.hessians[np.r_[priced, columns]], 1)


def dependent_constraints(layout: Layout, active: ActiveSet) -> InputError:
    """Return the error for constraints whose gradients are not independent."""
    names = listing(layout.limit_names(active))
    return InputError(f"The constraints {names} of {layout.name!r} cannot all be kept active.")


def free_inputs(
    layout: Layout, input_steps: Array, normals: Array, prefer: Sequence[int]
) -> tuple[int, ...]:
    """Return the inputs that best span the freedom which the active constraints leave.

    `input_steps` (inputs by directions) and `normals` (constraints by directions) are scaled
    derivatives along directions that satisfy the model's equations.
    """
    count = input_steps.shape[1] - len(normals)
    if count <= 0:
        return ()
    steps = input_steps @ _tangent_basis(normals)
    order = [*prefer, *qr(steps.T, mode="r", pivoting=True)[1]]
    chosen = independent_rows(steps[order], SOLVE_ACCURACY * np.abs(steps).max())[:count]
    if len(chosen) < count:
        raise InputError(
            f"The inputs of {layout.name!r} do not determine its states at the nominal optimum. "
            "Check for a state that no equation fixes, such as a level, and specify it."
        )
    return tuple(sorted(int(order[i]) for i in chosen))


def require_positive_definite(
    layout: Layout, hessian: Array, input_steps: Array, normals: Array, floor: float
) -> None:
    """Raise an InputError that names the inputs at fault, unless the point is a strict minimum.

    The Lagrangian's scaled `hessian` is along the directions of `free_inputs`' arguments. The
    least eigenvalue of the reduced Hessian must be above the `floor`.
    """
    basis = _tangent_basis(normals)
    if not basis.size:
        return
    eigenvalues, directions = np.linalg.eigh(basis.T @ hessian @ basis)
    if eigenvalues[0] > max(floor, ROUND_OFF * eigenvalues[-1]):
        return
    weights = np.abs(input_steps @ basis @ directions[:, 0])
    names = [v.name for v, w in zip(layout.inputs, weights) if w >= _MIN_COMPONENT * weights.max()]
    raise InputError(
        f"Juu of {layout.name!r} is not positive definite: at the nominal point the cost is flat "
        f"or falls along {listing(names)}. Give these inputs a price in the cost, make one of them "
        "a constant or a disturbance, or start from another guess."
    )


def _tangent_basis(normals: Array) -> Array:
    """Return an orthonormal basis of the directions that keep these constraints active."""
    if not len(normals):
        return np.eye(normals.shape[1])
    directions = normals / positive_or(np.linalg.norm(normals, axis=1))[:, None]
    return np.asarray(np.linalg.svd(directions)[2][len(normals) :].T)
