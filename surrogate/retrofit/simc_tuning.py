"""Skogestad's SIMC rule for the PI loops of a decoupled cascade layer (step 3).

For a lag and a delay, and a chosen closed-loop time, the rule gives a gain of lag / (time + delay)
and an integral time of min(lag, 4 (time + delay)). It sees one loop at a time, so the closed-loop
times are lengthened in steps until the loops together are stable and robust.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.dynamics.cascade_layer import Layer
from surrogate.dynamics.closed_loop_dae import ClosedLoopDAE
from surrogate.engines.engine import Engine
from surrogate.engines.layout import box
from surrogate.errors import InputError, SolveError, explained_algebra, listing, unknown, warn
from surrogate.model.declarations import Model, engine_of
from surrogate.retrofit import inverse_response, linear_analysis
from surrogate.retrofit.global_soc import Choice, choose
from surrogate.retrofit.steady_state_loss import Scenarios, Weights, scenario_optima
from surrogate.sampling.runner import Runner
from surrogate.soc.controlled import ControlledVariables

_MAX_PEAK_SENSITIVITY = 2.0  # the usual limit, which leaves a gain margin of 2
_DETUNING_FACTOR = 1.25  # of a closed-loop time, for each step of detuning
_MAX_DETUNING_STEPS = 40
_MIN_CLOSED_LOOP_TIME = 0.1  # of lag plus delay, for a response that has almost no delay
_ANALYSER_DELAY = 1.5  # periods: it is one late, and on average half a period old
_LIMIT_PADDING = 0.5  # of the optimal inputs' range over the scenarios
_FALLBACK_PADDING = 0.01  # of an input's scale, if its optimum does not move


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
    """Design decoupled PI loops that hold c at its setpoints, tuned by the SIMC rule.

    H is multiplied by (H Gy)⁻¹, and each loop is tuned on a first-order model with delay that is
    fitted to its step response. The closed-loop time starts at the delay, as SIMC has it, and grows
    until the loops together are stable and robust at the optimum of every scenario.

    If an inverse response or interaction makes a loop very slow, other subsets of the measurements
    are tried, and a warning names the best that is much faster.

    Parameters
    ----------
    model
        The plant with its derivatives and its existing loops.
    controlled
        The controlled variables, as in `Choice.controlled`.
    scenarios, weights
        The disturbances of each named scenario, and its probability, as for `assess`.
    limits
        The (lower, upper) bounds of inputs by name. The default is an input's optimal range over
        the scenarios, widened by half on each side.
    measurements
        The candidates for a faster subset, by default all.
    runner
        The `Runner` that does the solves.

    Returns
    -------
    Layer
        The loops and their tunings.

    Raises
    ------
    InputError
        If the model has no derivatives or is unstable with fixed inputs, there is not one c for
        each free input, an active constraint is not a bound on an input, or `limits` is invalid.
    SolveError
        If a scenario's optimum is not found, or no tuning is stable and robust in all scenarios.
    """
    engine = engine_of(model)
    optima = np.vstack([engine.nominal.values, scenario_optima(engine, scenarios, runner).values])
    layer, undershoots = _tune(engine, controlled, optima, limits or {})
    if not inverse_response.has_slow_loop(layer, undershoots):
        return layer

    def choose_among(names: Sequence[str] | None, size: int) -> Choice:
        return choose(
            model, scenarios, size, measurements=names, weights=weights, curve=False, runner=runner
        )

    def tune_on(names: Sequence[str]) -> tuple[Layer, Array]:
        return _tune(engine, choose_among(names, len(names)).controlled, optima, limits or {})

    faster = inverse_response.faster_subset(
        layer, lambda size: choose_among(measurements, size), tune_on
    )
    note = inverse_response.slow_loop_warning(layer, undershoots, controlled.average_loss, faster)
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
    """Return the layer, and the undershoot of each c as a fraction of its final change."""
    layout = engine.layout
    dae = ClosedLoopDAE(engine)
    local = engine.reduced_derivatives(_active_input_bounds(engine, controlled))
    columns = layout.columns(controlled.measurements)
    free = list(local.free)
    names = tuple(layout.inputs[i].name for i in free)
    if not 0 < len(controlled.setpoints) == len(free):
        raise InputError(f"The layer needs one c for each of the free inputs {listing(names)}.")
    decoupler = np.linalg.inv(controlled.H @ local.Gs[columns])
    H = decoupler @ controlled.H
    setpoints = decoupler @ box(controlled.setpoints)[0]

    if any(dae.growth_rate(values) >= 0 for values in optima):
        raise InputError(
            f"{layout.name!r} is not stable with its inputs fixed. A cascade layer needs loops "
            "below it that stabilize the plant: add them with control(...)."
        )
    lower, upper = _input_limits(engine, free, optima, limits)

    systems = [
        linear_analysis.StateSpace(A, B[:, free], C[columns], D[columns][:, free])
        for A, B, C, D in map(dae.linearize, optima)
    ]
    periods = np.array([layout.signals[name].period or 0.0 for name in controlled.measurements])
    sensor_delays = _ANALYSER_DELAY * periods
    step_times, steps = linear_analysis.step_responses(systems[0], H)
    lags, delays = linear_analysis.fit_first_order_with_delay(step_times, steps)
    delays += np.where(H != 0, sensor_delays, 0.0).max(axis=1)
    spectra = [
        linear_analysis.frequency_response(
            system, H, sensor_delays=sensor_delays, loop_times=lags + delays
        )
        for system in systems
    ]
    tightest = np.maximum(delays, _MIN_CLOSED_LOOP_TIME * (lags + delays))

    def simc_layer(detuning: Array) -> Layer:
        times = tightest * _DETUNING_FACTOR**detuning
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

    def is_robustly_stable(detuning: Array) -> bool:
        layer = simc_layer(detuning)
        peaks = (linear_analysis.peak_sensitivity(layer, spectrum) for spectrum in spectra)
        is_robust = all(peak <= _MAX_PEAK_SENSITIVITY for peak in peaks)
        return is_robust and all(linear_analysis.is_stable(system, layer) for system in systems)

    return simc_layer(_least_detuning(is_robustly_stable, len(free))), np.maximum(
        -steps.min(axis=1), 0
    )


def _active_input_bounds(engine: Engine, controlled: ControlledVariables) -> tuple[int, ...]:
    """Return the active set that goes with c. A layer can keep only bounds on inputs active."""
    layout = engine.layout
    held = layout.limit_indices(controlled.held)
    limits = [layout.limits[j] for j in held]
    if not_on_inputs := [limit.name for limit in limits if limit.column >= len(layout.inputs)]:
        raise InputError(
            f"The constraints {listing(not_on_inputs)} are active, and the layer does not control "
            "constraints. Let a loop of the model keep each one active, with control(...)."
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


def _least_detuning(is_robustly_stable: Callable[[Array], bool], loops: int) -> Array:
    """Return the number of detuning steps that each loop needs."""
    for common in range(_MAX_DETUNING_STEPS):
        detuning = np.full(loops, float(common))
        if is_robustly_stable(detuning):
            break
    else:
        raise SolveError(
            "No tuning keeps the layer stable in every scenario: the gain of c changes too much "
            "between them. Choose more measurements, or leave out the most distant scenario."
        )
    # Often one loop needs all that detuning, so the others are tightened again in turn.
    while True:
        before = detuning.sum()
        for one_loop in np.eye(loops):
            tighter = detuning - one_loop
            if tighter.min() >= 0 and is_robustly_stable(tighter):
                detuning = tighter
        if detuning.sum() == before:
            return detuning
