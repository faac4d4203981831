"""Step 3: a decoupled cascade layer, tuned by Skogestad's SIMC rule.

For a lag and a delay, and a chosen closed-loop time, the rule gives a gain of lag / (time + delay)
and an integral time of min(lag, 4 (time + delay)). It sees one loop at a time, so the closed-loop
times are lengthened, notch by notch, until the loops are sound together.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.dynamics.cascade_layer import Layer
from surrogate.dynamics.closed_loop_dae import Plant
from surrogate.engines.engine import Engine
from surrogate.engines.layout import box
from surrogate.errors import InputError, SolveError, explained_algebra, listing, unknown, warn
from surrogate.model.declarations import Model, engine_of
from surrogate.retrofit import inverse_response, linear_analysis
from surrogate.retrofit.global_soc import Choice, choose
from surrogate.retrofit.steady_state_loss import Scenarios, Weights, optima_of
from surrogate.sampling.runner import Runner
from surrogate.soc.controlled import ControlledVariables

_PEAK_SENSITIVITY = 2.0  # the usual limit, which leaves a gain margin of 2
_DETUNING = 1.25  # of a closed-loop time, for each notch
_MOST_NOTCHES = 40
_SHORTEST_LOOP = 0.1  # of lag plus delay, for a response that has almost no delay
_ANALYSER_DELAY = 1.5  # periods: it is one late, and holds its value for another half on average
_LIMIT_PADDING = 0.5  # of the optimal inputs' range over the scenarios
_FALLBACK_PADDING = 0.01  # of an input's size, if its optimum does not move


@explained_algebra()
def design_layer(
    model: Model,
    controlled: ControlledVariables,
    scenarios: Scenarios,
    *,
    limits: Mapping[str, tuple[float, float]] | None = None,
    measurements: Sequence[str] | None = None,
    weights: Weights = None,
    runner: Runner | None = None,
) -> Layer:
    """PI loops that hold `controlled` by moving the model's inputs.

    H is multiplied by (H Gy)⁻¹, and each loop is tuned on a first-order model with delay that is
    fitted to its step response. The closed-loop time starts at the delay, as SIMC has it, and
    grows until the loops together are stable and robust at the optimum of every scenario. The
    `limits` of an input default to its optimal range, widened by half on each side.

    If an inverse response or interaction makes a loop very slow, other subsets of `measurements`
    are tried, and a warning names the best that is much faster. `weights` are as for `choose`.
    """
    engine = engine_of(model)
    optima = np.vstack([engine.nominal.values, optima_of(engine, scenarios, runner).values])
    layer, undershoots = _tune(engine, controlled, optima, limits or {})
    if not inverse_response.is_hampered(layer, undershoots):
        return layer

    def choose_among(names: Sequence[str] | None, size: int) -> Choice:
        return choose(
            model, scenarios, size, measurements=names, weights=weights, curve=False, runner=runner
        )

    def tune_on(names: Sequence[str]) -> tuple[Layer, Array]:
        return _tune(engine, choose_among(names, len(names)).controlled, optima, limits or {})

    faster = inverse_response.faster_subset(layer, lambda size: choose_among(measurements, size), tune_on)
    note = inverse_response.advice(layer, undershoots, controlled.average_loss, faster)
    if note is None:
        return layer
    warn(note)
    return replace(layer, warnings=(note,))


def _tune(
    engine: Engine,
    controlled: ControlledVariables,
    optima: Array,
    limits: Mapping[str, tuple[float, float]],
) -> tuple[Layer, Array]:
    """The layer, and how far each c first moves the wrong way, as a share of its final move."""
    layout = engine.layout
    plant = Plant(engine)
    local = engine.expand(_held_inputs(engine, controlled))
    columns = layout.columns(controlled.measurements)
    free = list(local.free)
    names = tuple(layout.inputs[i].name for i in free)
    if not 0 < len(controlled.setpoints) == len(free):
        raise InputError(f"The layer needs one c for each of the free inputs {listing(names)}.")
    decoupler = np.linalg.inv(controlled.H @ local.Gs[columns])
    H = decoupler @ controlled.H
    setpoints = decoupler @ box(controlled.setpoints)[0]

    if any(plant.growth_rate(values) >= 0 for values in optima):
        raise InputError(
            f"{layout.name!r} is not stable with its inputs fixed. A cascade layer needs loops "
            "below it that stabilize the plant: add them with control(...)."
        )
    lower, upper = _input_limits(engine, free, optima, limits)

    systems = [
        linear_analysis.Linear(A, B[:, free], C[columns], D[columns][:, free])
        for A, B, C, D in map(plant.linearize, optima)
    ]
    periods = np.array([layout.signals[name].period or 0.0 for name in controlled.measurements])
    sensor_delays = _ANALYSER_DELAY * periods
    step_times, steps = linear_analysis.step_responses(systems[0], H)
    lags, delays = linear_analysis.first_order(step_times, steps)
    delays += np.where(H != 0, sensor_delays, 0.0).max(axis=1)
    spectra = [
        linear_analysis.frequency_response(
            system, H, sensor_delays=sensor_delays, loop_times=lags + delays
        )
        for system in systems
    ]
    tightest = np.maximum(delays, _SHORTEST_LOOP * (lags + delays))

    def tuned(notches: Array) -> Layer:
        times = tightest * _DETUNING**notches
        return Layer(
            inputs=names,
            measurements=controlled.measurements,
            H=H,
            setpoints=setpoints,
            gains=lags / (times + delays),
            integral_times=np.minimum(lags, 4 * (times + delays)),
            lower=lower,
            upper=upper,
            lags=lags,
            delays=delays,
            closed_loop_times=times,
        )

    def is_sound(notches: Array) -> bool:
        layer = tuned(notches)
        peaks = (linear_analysis.peak_sensitivity(layer, spectrum) for spectrum in spectra)
        is_robust = all(peak <= _PEAK_SENSITIVITY for peak in peaks)
        return is_robust and all(linear_analysis.is_stable(system, layer) for system in systems)

    return tuned(_fewest_notches(is_sound, len(free))), np.maximum(-steps.min(axis=1), 0)


def _held_inputs(engine: Engine, controlled: ControlledVariables) -> tuple[int, ...]:
    """The limits that go with c. A layer can only keep those that are bounds on inputs."""
    layout = engine.layout
    held = layout.limit_indices(controlled.held)
    limits = [layout.limits[j] for j in held]
    if loose := [limit.name for limit in limits if limit.column >= len(layout.inputs)]:
        raise InputError(
            f"The limits {listing(loose)} are active, and the layer does not hold limits. Let a "
            "loop of the model hold each, with control(...)."
        )
    return held


def _input_limits(
    engine: Engine, free: list[int], optima: Array, given: Mapping[str, tuple[float, float]]
) -> tuple[Array, Array]:
    inputs = [engine.layout.inputs[i] for i in free]
    optimal = optima[:, free]
    padding = positive_or(
        _LIMIT_PADDING * np.ptp(optimal, axis=0), _FALLBACK_PADDING * engine.nominal.scales[free]
    )
    _, lower, upper = box(inputs)
    lower = np.maximum(lower, optimal.min(axis=0) - padding)
    upper = np.minimum(upper, optimal.max(axis=0) + padding)
    names = [v.name for v in inputs]
    for name, (low, high) in given.items():
        if name not in names:
            raise unknown("input of the layer", name, names)
        if not low < high:
            raise InputError(f"The limits of {name!r} are {(low, high)}; put the lower one first.")
        lower[names.index(name)], upper[names.index(name)] = low, high
    return lower, upper


def _fewest_notches(is_sound: Callable[[Array], bool], loops: int) -> Array:
    """How far each loop must be detuned."""
    for common in range(_MOST_NOTCHES):
        notches = np.full(loops, float(common))
        if is_sound(notches):
            break
    else:
        raise SolveError(
            "No tuning keeps the layer stable in every scenario: the gain of c changes too much "
            "between them. Choose more measurements, or leave out the most distant scenario."
        )
    # Often one loop needs all that detuning, so the others are tightened again in turn.
    while True:
        before = notches.sum()
        for one_loop in np.eye(loops):
            tighter = notches - one_loop
            if tighter.min() >= 0 and is_sound(tighter):
                notches = tighter
        if notches.sum() == before:
            return notches
