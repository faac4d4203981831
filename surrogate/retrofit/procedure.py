"""The retrofit SOC procedure of Ye, Cao, Yuan and Song: its four steps in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from surrogate.dynamics.cascade_layer import Layer
from surrogate.dynamics.schedules import Schedule
from surrogate.dynamics.simulation import Trajectory, simulate
from surrogate.engines.engine import Engine
from surrogate.errors import InputError, listing, warn
from surrogate.model.declarations import Model, engine_of
from surrogate.model.optimum_sensitivities import disturbance_row
from surrogate.retrofit.global_soc import Choice, choose
from surrogate.retrofit.simc_tuning import design_layer
from surrogate.retrofit.steady_state_loss import Assessment, Scenarios, Weights, assess
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface


@dataclass(frozen=True)
class Retrofit:
    """A comparison of the existing control structure with the retrofitted one.

    Attributes
    ----------
    name
        The name in reports.
    before, after
        The steady-state losses of the existing structure, and with the layer.
    choice
        The controlled variables, and the loss against the number of measurements.
    layer
        The tuned PI loops.
    run_before, run_after
        The simulations of the schedule without the layer, and with it.
    units
        The unit of measure of each signal.
    warnings
        The caveats on the layer and on both assessments.
    """

    name: str
    before: Assessment
    choice: Choice = field(repr=False)
    layer: Layer = field(repr=False)
    after: Assessment
    run_before: Trajectory
    run_after: Trajectory
    units: dict[str, str] = field(repr=False)
    warnings: tuple[str, ...]

    @property
    def saving(self) -> float:
        """The cost that the layer saves over the simulated schedule."""
        return self.run_before.cost - self.run_after.cost


def retrofit(
    model: Model,
    scenarios: Scenarios,
    size: int,
    *,
    schedule: Schedule,
    duration: float,
    existing: Mapping[str, float] | None = None,
    measurements: Sequence[str] | None = None,
    weights: Weights = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    step: float | None = None,
    seed: int | None = None,
    name: str | None = None,
    runner: Runner | None = None,
) -> Retrofit:
    """Assess the existing structure, choose c, design its layer, and validate the result.

    Parameters
    ----------
    model
        The plant with its derivatives and its existing loops.
    scenarios, weights
        The disturbances of each named scenario, and its probability, as for `assess`.
    size, measurements
        The number of measurements in c, and the candidates, as for `choose`.
    schedule, duration, step, seed
        The dynamic test of both structures, as for `simulate`.
    existing
        The present values of the model's inputs. The others are at their nominal optimum.
    limits
        The bounds of the layer's outputs, as for `design_layer`.
    name
        The name in reports, by default the model's.
    runner
        The `Runner` that does the steady-state solves.

    Returns
    -------
    Retrofit
        Both structures, at steady state and in time.

    Raises
    ------
    InputError
        If `existing` names something that is not an input, or one of the steps refuses its input.
    SolveError
        If an optimization, the tuning or a simulation fails.
    """
    engine = engine_of(model)
    existing_inputs = _existing_inputs(engine, existing or {})
    # First, so that a model without dynamics or a bad schedule is refused before the long steps.
    run_before = simulate(model, duration, {**existing_inputs, **schedule}, step=step, seed=seed)
    before = assess(model, scenarios, existing_inputs, weights=weights, runner=runner)
    choice = choose(
        model, scenarios, size, measurements=measurements, weights=weights, runner=runner
    )
    layer = design_layer(
        model,
        choice.controlled,
        scenarios,
        limits=limits,
        measurements=measurements,
        weights=weights,
        runner=runner,
    )
    after = assess(model, scenarios, choice.controlled, weights=weights, runner=runner)
    run_after = simulate(
        model, duration, {**existing_inputs, **schedule}, layer=layer, step=step, seed=seed
    )

    notes = []
    if saturated := _saturated_scenarios(
        Surface(engine, choice.controlled, runner), layer, scenarios
    ):
        notes.append(
            f"In {listing(saturated)} the layer's limits keep c from its setpoints, so the loss "
            "there is larger than assessed. Widen the limits if that is safe."
        )
    if run_after.cost > run_before.cost:
        notes.append("Over this schedule the layer costs more than it saves.")
    for note in notes:
        warn(note)
    for label, assessment in (("existing structure", before), ("layer", after)):
        notes += [
            f"The {label} fails in {key!r}: {text}." for key, text in assessment.problems.items()
        ]
    return Retrofit(
        name=name or model.name,
        before=before,
        choice=choice,
        layer=layer,
        after=after,
        run_before=run_before,
        run_after=run_after,
        units={key: signal.unit for key, signal in engine.layout.signals.items()},
        warnings=(*layer.warnings, *notes),
    )


def _existing_inputs(engine: Engine, existing: Mapping[str, float]) -> dict[str, float]:
    nominal = {v.name: float(x) for v, x in zip(engine.layout.inputs, engine.nominal.values)}
    if unknown_names := set(existing) - set(nominal):
        raise InputError(
            f"'existing' contains {listing(sorted(unknown_names))}; the inputs are "
            f"{listing(nominal)}."
        )
    return {**nominal, **existing}


def _saturated_scenarios(surface: Surface, layer: Layer, scenarios: Scenarios) -> list[str]:
    """Return the scenarios in which holding c needs an input beyond the layer's limits."""
    layout = surface.engine.layout
    points = np.array([disturbance_row(layout, given) for given in scenarios.values()])
    columns = [layout.variables[name].column for name in layer.inputs]
    needed = surface.solve(points, "assessing").values[:, columns]
    outside = np.any((needed < layer.lower) | (needed > layer.upper), axis=1)
    return [name for name, is_outside in zip(scenarios, outside) if is_outside]
