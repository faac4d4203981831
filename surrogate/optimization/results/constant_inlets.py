"""The limits that a flowsheet's surrogates cannot price.

A limit that always binds may pin an inlet, which the next unit's surrogate then takes as constant.
Relaxing the limit would move that inlet, and the surrogate knows nothing of what would follow. So
that multiplier is not the limit's price, however accurate the fit.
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

_RELAXED = 0.01  # of its size: by so much, a limit must be able to move with no constant following
_LEAST_BAND = 1e-6  # of an inlet's size, so that round-off is not taken for a move


def prices_on_surrogates(
    frame: GlassBoxNLP, problem: SurrogateNLP, found: KKTPoints, p: Array
) -> dict[ConstraintId, Array]:
    """At the optima for the rows of parameters `p`, with NaN where such a limit binds."""
    prices = shadow_prices(active_in(problem.assembly, frame, found))
    if not prices or not _constants(frame):
        return prices
    known: dict[bytes, list[ConstraintId]] = frame.kept(_blind_limits, frame.limits_key, dict)
    for k, sides in enumerate(found.sides):
        if sides.tobytes() not in known:
            known[sides.tobytes()] = _blind_limits(frame, problem, found.x[k], p[k], sides)
        for label in known[sides.tobytes()]:
            prices[label][k] = np.nan
    return prices


def _constants(frame: GlassBoxNLP) -> dict[int, float]:
    """The place of each connected inlet that is taken as constant, and the width of its band."""
    return {
        int(frame.places([variable])[0]): v.upper - v.lower
        for member in frame.members
        for v in (member.surrogate.constants if member.surrogate else ())
        if frame.is_variable(variable := member.block.inputs[v.name])
    }


def _blind_limits(
    frame: GlassBoxNLP, problem: SurrogateNLP, x: Array, p: Array, sides: Array
) -> list[ConstraintId]:
    """Each binding limit is relaxed in turn, by the shortest move that keeps the others binding."""
    binding, scale = np.flatnonzero(sides), frame.program.scale
    labels = [problem.assembly.row_at(frame, k, int(sides[k])).identifier for k in binding.tolist()]
    jacobian = sparse.csr_array(problem.functions.linearize(x, p).jacobian)
    equations = jacobian[np.flatnonzero(np.equal(*problem.instance(frame).g_range))]
    if equations.shape[0] >= len(x):
        return labels
    try:
        moves = null_basis(sparse.csc_array(equations), scale)
    except SingularError:
        return labels
    slopes = sparse.vstack([sparse.eye_array(len(x)), jacobian], format="csr")[binding] @ moves
    slopes /= positive_or(np.linalg.norm(slopes, axis=1))[:, None]
    constants = _constants(frame)
    places = list(constants)
    bands = np.maximum(list(constants.values()), _LEAST_BAND * scale[places])
    followed = _RELAXED * np.abs(moves[places] @ np.linalg.pinv(slopes)) > bands[:, None]
    return [label for label, is_blind in zip(labels, followed.any(axis=0)) if is_blind]
