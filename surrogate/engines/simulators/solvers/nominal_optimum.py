"""A simulator's nominal optimum, and what differences around it say of its limits and its gains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from surrogate._arrays import Array, positive_or
from surrogate.engines.engine import ReducedDerivatives, free_inputs, require_curvature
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
from surrogate.errors import InputError, SolveError, listing
from surrogate.numerics.linalg.factorization import independent_rows

NOISY = 1e-7  # of a result's size
_TURNS = 2  # the first is by curvatures from steps that were not turned, so it is rough
# A limit binds within so many times its noise, plus a share of its size.
_BINDING_NOISE, _BINDING_SHARE = 10, 1e-7
_CLEARLY_BROKEN = 10  # times that allowance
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
            x, _ = descend(probe, x, steps, noise)
            noise = noise_after_move(probe, x, noise, at_guesses)
            steps = Steps(measured_steps(probe, x, noise, searched, start=steps.lengths))
            x, stall = descend(probe, x, steps, noise)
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
    changes = np.abs(taylor.slopes * probe.scale).max(axis=1)
    scales = positive_or(np.maximum(np.abs(taylor.values), changes))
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
        x, stall = descend(probe, x, steps, noise)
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


def binding_limits(probe: CachedSimulator, centre: NominalOptimum, values: Array) -> ActiveSet:
    """At an optimum with these signals. Raises RunError if it breaks a limit."""
    layout, inputs = probe.layout, len(probe.layout.inputs)
    columns, margins = layout.limit_columns, layout.margins(values)
    allowance = _BINDING_NOISE * centre.noise[columns] + _BINDING_SHARE * centre.scales[columns]
    if inputs and (margins > _CLEARLY_BROKEN * allowance).any():
        raise RunError(f"cannot meet {layout.limits[int((margins / allowance).argmax())].name!r}")
    return independent_limits(probe, np.flatnonzero(margins >= -allowance), centre.taylor.slopes)


def independent_limits(probe: CachedSimulator, limits: Array, slopes: Array) -> ActiveSet:
    """As many of these `limits` as the inputs can hold together."""
    layout = probe.layout
    gains = (slopes[layout.limit_columns[limits]] * probe.scale)[:, : len(layout.inputs)]
    lengths = positive_or(np.linalg.norm(gains, axis=1, keepdims=True))
    return tuple(limits[independent_rows(gains / lengths)].tolist())


def require_minimum(probe: CachedSimulator, centre: NominalOptimum, active: ActiveSet) -> None:
    """The cost must curve upwards, by more than its noise, wherever the limits let u move."""
    layout, inputs = probe.layout, len(probe.layout.inputs)
    scale = probe.scale[:inputs]
    if centre.blur and centre.taylor_steps and centre.taylor_steps.turned is None:
        # The blur is that of the shortest step. An input with a longer one is known better.
        lengths = centre.taylor_steps.lengths[:inputs]
        scale = lengths / (lengths / scale).min()
    normals, hessian = _lagrangian(probe, centre.taylor, active)
    basis = np.eye(inputs)
    if active:
        held = normals[:, :inputs] * scale
        basis = null_space(held / np.linalg.norm(held, axis=1, keepdims=True))
    reduced = basis.T @ (hessian[:, :inputs] * np.outer(scale, scale)) @ basis
    try:
        require_curvature(layout, reduced, basis, centre.blur)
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


def _lagrangian(probe: CachedSimulator, taylor: Taylor, held: ActiveSet) -> tuple[Array, Array]:
    """The held limits' gradients in x, and the rows for u of the Lagrangian's Hessian."""
    cost, inputs = probe.layout.cost, len(probe.layout.inputs)
    columns, scale = probe.layout.limit_columns[list(held)], probe.scale[:inputs]
    normals = taylor.slopes[columns]
    multipliers = np.linalg.lstsq(
        (normals[:, :inputs] * scale).T, -taylor.slopes[cost, :inputs] * scale, rcond=None
    )[0]
    hessian = taylor.curvatures[cost] + np.tensordot(multipliers, taylor.curvatures[columns], 1)
    return normals, hessian[:inputs]


def expansion(
    probe: CachedSimulator, taylor: Taylor, held: ActiveSet, prefer: Sequence[int]
) -> ReducedDerivatives:
    """With the limits `held`, and the inputs `prefer` kept free if possible."""
    layout, inputs, slopes = probe.layout, len(probe.layout.inputs), taylor.slopes
    if not inputs:
        return ReducedDerivatives((), slopes[:, :0], slopes, np.zeros((0, 0)), slopes[:0])
    normals, hessian = _lagrangian(probe, taylor, held)
    free = free_inputs(layout, np.eye(inputs), (normals * probe.scale)[:, :inputs], prefer)
    # Moves of x for unit moves of the free inputs and of d, with the limits held.
    size = slopes.shape[1]
    chosen = np.eye(size)[[*free, *range(inputs, size)]]
    try:
        moves = np.linalg.inv(np.vstack([normals, chosen]))[:, len(held) :]
    except np.linalg.LinAlgError:
        names = listing(layout.limit_names(held))
        raise InputError(
            f"The limits {names} of {layout.name!r} cannot be held together."
        ) from None
    Gs, Gsd = np.split(slopes @ moves, [len(free)], axis=1)
    Juu, Jud = np.split(moves[:inputs, : len(free)].T @ hessian @ moves, [len(free)], axis=1)
    return ReducedDerivatives(free, Gs, Gsd, (Juu + Juu.T) / 2, Jud)


Centre = NominalOptimum  # its name in earlier pickles
