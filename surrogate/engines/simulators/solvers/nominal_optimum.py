"""A simulator's nominal optimum, and what differences around it say of its limits and its gains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.active_constraints import active_constraints
from surrogate.engines.reduced_hessian import (
    ReducedDerivatives,
    lagrangian_hessian,
    reduce_taylor_model,
    require_positive_definite,
)
from surrogate.engines.simulators.derivatives.finite_differences import Steps, Taylor, expand
from surrogate.engines.simulators.derivatives.noise_estimation import noise_after_move, noise_at
from surrogate.engines.simulators.derivatives.step_lengths import (
    LONG_STEP,
    is_quiet,
    measured_steps,
)
from surrogate.engines.simulators.derivatives.valley import find_valley
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.simulators.solvers.trust_region import descend, searched_columns
from surrogate.engines.solutions import ActiveSet
from surrogate.engines.unit_solver import TaylorModel
from surrogate.errors import InputError, SolveError, listing
from surrogate.numerics.active_set import margin_tolerance
from surrogate.numerics.scaling import typical_changes, value_scales

NOISY = 1e-7  # of a result's size
_TURNS = 2  # the first is by curvatures from steps that were not turned, so it is rough
_CLEARLY_VIOLATED = 10  # times the noise that an active constraint's margin may have
_CURVATURE_NOISE = 5  # times the noise over the squared step: two deviations of a second difference


@dataclass(frozen=True)
class NominalOptimum:
    """The nominal optimum x, and what differences around it showed. `runs` led there.

    Noise alone could give the cost a curvature of `blur`, in the inputs' scales. `steps` suit
    the search for optima, and `stall` is the warning if the search for x stalled.
    """

    x: Array
    noise: Array
    steps: Steps
    taylor: Taylor
    scales: Array
    runs: Sequence[Array] = ()
    blur: float = 0.0
    stall: str = ""
    taylor_steps: Steps | None = None  # those of the differences behind `taylor`


def find_nominal_optimum(probe: CachedSimulator) -> NominalOptimum:
    x, inputs = probe.start, len(probe.layout.inputs)
    searched = searched_columns(probe.layout)
    runs = probe.seen = list[Array]()
    try:
        noise, steps, stall = noise_at(probe, x), None, ""
        if inputs:
            at_guesses = probe(x)
            steps = Steps(measured_steps(probe, x, noise, searched))
            x = descend(probe, x, steps, noise).x
            noise = noise_after_move(probe, x, noise, at_guesses)
            steps = Steps(measured_steps(probe, x, noise, searched, start=steps.lengths))
            x, stall, _ = descend(probe, x, steps, noise)
            x, stall, steps = _follow_valley(probe, x, stall, steps, noise)
        lengths = steps.lengths if steps else None
        if lengths is None or not is_quiet(probe, x, noise):
            # A noisy measurement needs longer steps for its gains than the cost for its optimum.
            lengths = measured_steps(probe, x, noise, start=lengths)
        for_all = Steps(lengths, steps.turned if steps else None)
        steps, taylor = steps or for_all, expand(probe, x, for_all, range(len(x)), inputs)
    except RunError as error:
        raise SolveError(_explain_failure(probe, error, has_worked=bool(runs))) from None
    finally:
        probe.seen = None
    scales = positive_or(value_scales(taylor.values, taylor.slopes, probe.scale))
    return NominalOptimum(
        x, noise, steps, taylor, scales, runs, _blur(probe, for_all, noise), stall, for_all
    )


def _blur(probe: CachedSimulator, steps: Steps, noise: Array) -> float:
    scale = probe.scale[: len(probe.layout.inputs)]
    if not scale.size:
        return 0.0
    if steps.turned is None:
        step = (steps.lengths[: len(scale)] / scale).min()
    else:  # the least curvature is the one along the valley
        step = np.linalg.norm(steps.turned / scale, axis=1).max()
    return float(_CURVATURE_NOISE * noise[probe.layout.cost] / step**2)


def _follow_valley(
    probe: CachedSimulator, x: Array, stall: str, steps: Steps, noise: Array
) -> tuple[Array, str, Steps]:
    """The optimum, its warning and its steps, which are as given unless it lies in a valley."""
    inputs = len(probe.layout.inputs)
    if (steps.lengths / probe.scale)[:inputs].max() < LONG_STEP:
        return x, stall, steps
    for _ in range(_TURNS):
        taylor = expand(probe, x, steps, range(inputs), inputs)
        valley = find_valley(probe, taylor, steps.lengths, noise)
        if valley is None:
            break
        steps = Steps(steps.lengths, valley.moves(steps.lengths[:inputs], valley.lengths))
        x, stall, _ = descend(probe, x, steps, noise)
    return x, stall, steps


def _explain_failure(probe: CachedSimulator, error: RunError, *, has_worked: bool) -> str:
    advice = "Check that it runs near the guesses, and that the inputs' bounds keep it defined."
    if not has_worked:
        advice = f"That was at the guesses, {probe.describe(probe.start)}: make it run there."
    if probe.tally.failures:
        advice += " The model's failed_runs have the inputs, and the output or the traceback."
    return (
        f"No nominal optimum of {probe.layout.name!r} was found: {error}. {error.advice or advice}"
    )


def ignored_variables(probe: CachedSimulator, centre: NominalOptimum) -> list[str]:
    """Those that change no result at all, neither near the centre nor a whole scale away."""
    count, names = len(centre.x), []
    for axis in np.flatnonzero(~centre.taylor.slopes[count:].any(axis=0)):
        reach = probe.scale[axis] * np.eye(count)[axis]
        ends = np.clip([centre.x - reach, centre.x + reach], probe.lower, probe.upper)
        try:
            if all(np.array_equal(probe(x)[count:], centre.taylor.values[count:]) for x in ends):
                names.append(probe.names[axis])
        except RunError:  # which is an effect too
            continue
    return names


def binding_limits(
    probe: CachedSimulator, centre: NominalOptimum, values: Array, jacobian: Array
) -> ActiveSet:
    """Return the active set at an optimum with these signals, or raise if it is infeasible."""
    layout, inputs = probe.layout, len(probe.layout.inputs)
    if not inputs:
        return ()
    columns, scale = layout.limit_columns, probe.scale[:inputs]
    allowed = margin_tolerance(_CLEARLY_VIOLATED * (centre.noise / centre.scales)[columns])
    excess = layout.margins(values) / centre.scales[columns] / allowed
    if (excess > 1).any():
        raise RunError(f"cannot meet {layout.limits[int(excess.argmax())].name!r}")
    jacobian, hessian = (
        jacobian[:, :inputs],
        centre.taylor.curvatures[layout.cost, :inputs, :inputs],
    )
    change = positive_or(typical_changes(jacobian[layout.cost], hessian, scale))
    gradient = jacobian[layout.cost] * scale / change
    return active_constraints(
        layout, values, jacobian * scale, gradient, scales=centre.scales, noise=centre.noise
    )


def require_minimum(probe: CachedSimulator, centre: NominalOptimum, active: ActiveSet) -> None:
    """The cost must curve upwards, by more than its noise, wherever the limits let u move."""
    layout, inputs = probe.layout, len(probe.layout.inputs)
    scale, model = probe.scale[:inputs], _taylor_model(centre)
    hessian = lagrangian_hessian(layout, model, layout.cost_weights, active, scale)[
        :inputs, :inputs
    ]
    normals = model.slopes[layout.limit_columns[list(active)], :inputs] * scale
    try:
        require_positive_definite(
            layout, hessian * np.outer(scale, scale), np.eye(inputs), normals, centre.blur
        )
    except InputError as error:
        unread = [name for name in ignored_variables(probe, centre) if name in probe.names[:inputs]]
        if unread:
            raise InputError(describe_ignored(layout.name, unread)) from None
        noise = centre.noise[layout.cost]
        if noise <= NOISY * centre.scales[layout.cost]:
            raise
        raise InputError(
            f"{error} Or the cost's noise of {noise:.1g} hides its curvature: tighten the "
            "simulator's tolerance, and pass more digits to it and from it."
        ) from None


def describe_ignored(model: str, names: Sequence[str]) -> str:
    return (
        f"No result of {model!r} changes with {listing(names)}. Check that the simulator reads it "
        "under that name, and that it does not return the results of an earlier run."
    )


def expansion(
    probe: CachedSimulator, centre: NominalOptimum, held: ActiveSet, prefer: Sequence[int]
) -> ReducedDerivatives:
    """With the limits `held`, and the inputs `prefer` kept free if possible."""
    layout, model = probe.layout, _taylor_model(centre)
    return reduce_taylor_model(
        layout, model, layout.cost_weights, held, scales=probe.scale, prefer=prefer
    )


def _taylor_model(centre: NominalOptimum) -> TaylorModel:
    taylor, coordinates = centre.taylor, tuple(range(len(centre.x)))
    return TaylorModel(taylor.values, coordinates, taylor.slopes, taylor.curvatures, centre.noise)


Centre = NominalOptimum  # its name in earlier pickles
