"""A simulator's nominal optimum, with its active set and its second-order optimality check."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._moved import renamed_attributes
from surrogate.engines.active_constraints import active_constraints
from surrogate.engines.reduced_hessian import (
    ReducedDerivatives,
    lagrangian_hessian,
    reduce_taylor_model,
    require_positive_definite,
)
from surrogate.engines.simulators.derivatives.finite_differences import (
    DifferenceSteps,
    PointDerivatives,
    differentiate,
)
from surrogate.engines.simulators.derivatives.noise_estimation import (
    estimate_noise,
    reestimate_noise,
)
from surrogate.engines.simulators.derivatives.step_lengths import (
    TRUNCATION_STEP,
    adaptive_step_lengths,
    is_noise_negligible,
)
from surrogate.engines.simulators.derivatives.valley import find_valley
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.simulators.solvers.trust_region import (
    cost_and_constraint_columns,
    minimize_sl1qp,
)
from surrogate.engines.solutions import ActiveSet
from surrogate.engines.unit_solver import TaylorModel
from surrogate.errors import InputError, SolveError, listing
from surrogate.numerics.active_set import margin_tolerance
from surrogate.numerics.scaling import typical_changes, value_scales

NOISY_THRESHOLD = 1e-7  # of a result's scale: a simulator with more noise counts as noisy
_ROTATIONS = 2  # the first is rough, since its Hessian comes from unrotated steps
_VIOLATION_MARGIN = 10  # times the noise that an active constraint's margin may have
# Times the noise over the squared step, this is two standard deviations of a second difference.
_HESSIAN_NOISE_FACTOR = 5


@renamed_attributes(taylor="derivatives", blur="hessian_noise")
@dataclass(frozen=True)
class NominalOptimum:
    """The nominal optimum of a simulator, and the finite-difference derivatives there.

    Attributes
    ----------
    x
        The inputs and then the disturbances.
    noise, scales
        The standard deviation of each signal's noise, and each signal's typical magnitude.
    steps
        The difference steps for searches for other optima.
    derivatives
        The signals at x, with their Jacobian and Hessians.
    runs
        The signals of every run on the way to x.
    hessian_noise
        The second derivative of the cost that noise alone could give, in scaled inputs.
    stall_warning
        The warning if the search for x stalled, or else "".
    """

    x: Array
    noise: Array
    steps: DifferenceSteps
    derivatives: PointDerivatives
    scales: Array
    runs: Sequence[Array] = ()
    hessian_noise: float = 0.0
    stall_warning: str = ""


def find_nominal_optimum(simulator: CachedSimulator) -> NominalOptimum:
    """Search from the guesses, estimate the noise again, and repeat the search with new steps.

    Raise a SolveError if runs fail or the search does not converge.
    """
    x, inputs = simulator.start, len(simulator.layout.inputs)
    columns = cost_and_constraint_columns(simulator.layout)
    runs = simulator.log = list[Array]()
    try:
        noise, steps, stall_warning = estimate_noise(simulator, x), None, ""
        if inputs:
            at_guesses = simulator(x)
            steps = DifferenceSteps(adaptive_step_lengths(simulator, x, noise, columns))
            x = minimize_sl1qp(simulator, x, steps, noise).x
            noise = reestimate_noise(simulator, x, noise, at_guesses)
            steps = DifferenceSteps(
                adaptive_step_lengths(simulator, x, noise, columns, start=steps.lengths)
            )
            x, stall_warning, _ = minimize_sl1qp(simulator, x, steps, noise)
            x, stall_warning, steps = _refine_in_valley(simulator, x, stall_warning, steps, noise)
        lengths = steps.lengths if steps else None
        if lengths is None or not is_noise_negligible(simulator, x, noise):
            # A noisy measurement needs longer steps for its gains than the cost for its optimum.
            # H also applies these derivatives over a whole scale, far beyond a search's last step.
            lengths = adaptive_step_lengths(simulator, x, noise, start=lengths, radius=1.0)
        steps_for_all = DifferenceSteps(lengths, steps.rotated if steps else None)
        steps, derivatives = (
            steps or steps_for_all,
            differentiate(simulator, x, steps_for_all, range(len(x)), inputs),
        )
    except RunError as error:
        raise SolveError(_describe_failure(simulator, error, has_worked=bool(runs))) from None
    finally:
        simulator.log = None
    scales = positive_or(value_scales(derivatives.values, derivatives.jacobian, simulator.scale))
    return NominalOptimum(
        x,
        noise,
        steps,
        derivatives,
        scales,
        runs,
        _hessian_noise(simulator, steps_for_all, noise),
        stall_warning,
    )


def _hessian_noise(simulator: CachedSimulator, steps: DifferenceSteps, noise: Array) -> float:
    scale = simulator.scale[: len(simulator.layout.inputs)]
    if not scale.size:
        return 0.0
    if steps.rotated is None:
        step = (steps.lengths[: len(scale)] / scale).min()
    else:  # the smallest second derivative is the one along the valley
        step = np.linalg.norm(steps.rotated / scale, axis=1).max()
    return float(_HESSIAN_NOISE_FACTOR * noise[simulator.layout.cost] / step**2)


def _refine_in_valley(
    simulator: CachedSimulator, x: Array, stall_warning: str, steps: DifferenceSteps, noise: Array
) -> tuple[Array, str, DifferenceSteps]:
    """Repeat the search with rotated steps if x lies in a valley. Return x, warning and steps."""
    inputs = len(simulator.layout.inputs)
    if (steps.lengths / simulator.scale)[:inputs].max() < TRUNCATION_STEP:
        return x, stall_warning, steps
    for _ in range(_ROTATIONS):
        derivatives = differentiate(simulator, x, steps, range(inputs), inputs)
        valley = find_valley(simulator, derivatives, steps.lengths, noise)
        if valley is None:
            break
        steps = DifferenceSteps(
            steps.lengths, valley.step_matrix(steps.lengths[:inputs], valley.lengths)
        )
        x, stall_warning, _ = minimize_sl1qp(simulator, x, steps, noise)
    return x, stall_warning, steps


def _describe_failure(simulator: CachedSimulator, error: RunError, *, has_worked: bool) -> str:
    advice = "Check that it runs near the guesses, and that the inputs' bounds keep it defined."
    if not has_worked:
        advice = (
            f"That was at the guesses, {simulator.describe(simulator.start)}: make it run there."
        )
    if simulator.budget.failures:
        advice += " The model's failed_runs have the inputs, and the output or the traceback."
    return (
        f"No nominal optimum of {simulator.layout.name!r} was found: {error}. "
        f"{error.advice or advice}"
    )


def ignored_variables(simulator: CachedSimulator, optimum: NominalOptimum) -> list[str]:
    """Return the variables that change no result, either at the optimum or one scale away."""
    count, names = len(optimum.x), []
    for axis in np.flatnonzero(~optimum.derivatives.jacobian[count:].any(axis=0)):
        step = simulator.scale[axis] * np.eye(count)[axis]
        ends = np.clip([optimum.x - step, optimum.x + step], simulator.lower, simulator.upper)
        try:
            if all(
                np.array_equal(simulator(x)[count:], optimum.derivatives.values[count:])
                for x in ends
            ):
                names.append(simulator.names[axis])
        except RunError:  # a failure also shows that the variable is read
            continue
    return names


def active_set_at(
    simulator: CachedSimulator, optimum: NominalOptimum, values: Array, jacobian: Array
) -> ActiveSet:
    """Return the active set at an optimum with these signals, or raise if it is infeasible."""
    layout, inputs = simulator.layout, len(simulator.layout.inputs)
    if not inputs:
        return ()
    columns, scale = layout.limit_columns, simulator.scale[:inputs]
    tolerance = margin_tolerance(_VIOLATION_MARGIN * (optimum.noise / optimum.scales)[columns])
    violations = layout.margins(values) / optimum.scales[columns] / tolerance
    if (violations > 1).any():
        raise RunError(f"cannot meet {layout.limits[int(violations.argmax())].name!r}")
    jacobian, hessian = (
        jacobian[:, :inputs],
        optimum.derivatives.hessians[layout.cost, :inputs, :inputs],
    )
    change = positive_or(typical_changes(jacobian[layout.cost], hessian, scale))
    gradient = jacobian[layout.cost] * scale / change
    return active_constraints(
        layout, values, jacobian * scale, gradient, scales=optimum.scales, noise=optimum.noise
    )


def require_minimum(simulator: CachedSimulator, optimum: NominalOptimum, active: ActiveSet) -> None:
    """Raise an InputError unless the reduced Hessian is positive definite beyond its noise."""
    layout, inputs = simulator.layout, len(simulator.layout.inputs)
    scale, model = simulator.scale[:inputs], _taylor_model(optimum)
    hessian = lagrangian_hessian(layout, model, layout.cost_weights, active, scale)[
        :inputs, :inputs
    ]
    normals = model.jacobian[layout.limit_columns[list(active)], :inputs] * scale
    try:
        require_positive_definite(
            layout, hessian * np.outer(scale, scale), np.eye(inputs), normals, optimum.hessian_noise
        )
    except InputError as error:
        ignored = [
            name
            for name in ignored_variables(simulator, optimum)
            if name in simulator.names[:inputs]
        ]
        if ignored:
            raise InputError(describe_ignored(layout.name, ignored)) from None
        noise = optimum.noise[layout.cost]
        if noise <= NOISY_THRESHOLD * optimum.scales[layout.cost]:
            raise
        raise InputError(
            f"{error} Or the cost's noise of {noise:.1g} hides its second derivatives: tighten "
            "the simulator's tolerance, and pass more digits to it and from it."
        ) from None


def describe_ignored(model: str, names: Sequence[str]) -> str:
    """Return the message for variables that the simulator seems not to read."""
    return (
        f"No result of {model!r} changes with {listing(names)}. Check that the simulator reads it "
        "under that name, and that it does not return the results of an earlier run."
    )


def reduced_derivatives(
    simulator: CachedSimulator, optimum: NominalOptimum, active: ActiveSet, prefer: Sequence[int]
) -> ReducedDerivatives:
    """Return Juu, Jud and the gains with the constraints `active`.

    The inputs `prefer` stay free if possible.
    """
    layout, model = simulator.layout, _taylor_model(optimum)
    return reduce_taylor_model(
        layout, model, layout.cost_weights, active, scales=simulator.scale, prefer=prefer
    )


def _taylor_model(optimum: NominalOptimum) -> TaylorModel:
    derivatives, coordinates = optimum.derivatives, tuple(range(len(optimum.x)))
    return TaylorModel(
        derivatives.values, coordinates, derivatives.jacobian, derivatives.hessians, optimum.noise
    )


Centre = NominalOptimum  # its name in earlier pickles
