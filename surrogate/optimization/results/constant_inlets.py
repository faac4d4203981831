"""Shadow prices on surrogates, and detection of those that constant inlets make invalid.

A constraint that is always active may fix an inlet, which the next unit's surrogate then takes as
constant. Relaxing the constraint would change that inlet, and the surrogate cannot predict the
effect. So that multiplier is not the shadow price, however accurate the fit.
"""

import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate.numerics.linalg.factorization import SingularError, null_basis
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.sensitivities import active_in, shadow_prices
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP
from surrogate.optimization.structure.identifiers import ConstraintId

_RELAXATION = 0.01  # of a constraint's scale: this must be possible with no constant changing
_MIN_BAND = 1e-6  # of an inlet's scale, so that round-off is not taken for a change


def surrogate_shadow_prices(
    glass_box: GlassBoxNLP, problem: SurrogateNLP, optima: KKTPoints, p: Array
) -> dict[ConstraintId, Array]:
    """Return the shadow prices at the optimum of each row of `p`, with NaN where invalid."""
    prices = shadow_prices(active_in(problem.assembly, glass_box, optima))
    for identifier, price in prices.items():
        if str(identifier) in glass_box.wiring.unreliable:
            price[price != 0] = np.nan
    if not prices or not _constants(glass_box):
        return prices
    known: dict[bytes, list[ConstraintId]] = glass_box.cached(
        _unpriced_constraints, glass_box.bounds_key, dict
    )
    for k, sides in enumerate(optima.sides):
        if sides.tobytes() not in known:
            known[sides.tobytes()] = _unpriced_constraints(
                glass_box, problem, optima.x[k], p[k], sides
            )
        for identifier in known[sides.tobytes()]:
            prices[identifier][k] = np.nan
    return prices


def _constants(glass_box: GlassBoxNLP) -> dict[int, float]:
    """Return the width of the band of each connected constant inlet, by its index."""
    return {
        int(glass_box.indices([variable])[0]): v.upper - v.lower
        for unit in glass_box.units
        for v in (unit.surrogate.constants if unit.surrogate else ())
        if glass_box.is_variable(variable := unit.block.inputs[v.name])
    }


def _unpriced_constraints(
    glass_box: GlassBoxNLP, problem: SurrogateNLP, x: Array, p: Array, sides: Array
) -> list[ConstraintId]:
    """Return the active constraints whose relaxation would change a constant inlet.

    Each is relaxed in turn, by the shortest step that keeps the others active.
    """
    active, scale = np.flatnonzero(sides), glass_box.program.scale
    identifiers = [
        problem.assembly.row_at(glass_box, k, int(sides[k])).identifier for k in active.tolist()
    ]
    jacobian = sparse.csr_array(problem.functions.linearize(x, p).jacobian)
    equations = jacobian[np.flatnonzero(np.equal(*problem.instance(glass_box).g_range))]
    if equations.shape[0] >= len(x):
        return identifiers
    try:
        null_space = null_basis(sparse.csc_array(equations), scale)
    except SingularError:
        return identifiers
    gradients = (
        sparse.vstack([sparse.eye_array(len(x)), jacobian], format="csr")[active] @ null_space
    )
    gradients /= positive_or(np.linalg.norm(gradients, axis=1))[:, None]
    constants = _constants(glass_box)
    indices = list(constants)
    bands = np.maximum(list(constants.values()), _MIN_BAND * scale[indices])
    leaves_band = (
        _RELAXATION * np.abs(null_space[indices] @ np.linalg.pinv(gradients)) > bands[:, None]
    )
    return [
        identifier
        for identifier, is_unpriced in zip(identifiers, leaves_band.any(axis=0))
        if is_unpriced
    ]
