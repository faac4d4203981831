"""Retrofit SOC on the Tennessee Eastman plant: section V of Ye, Cao, Yuan and Song."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowsheets.tennessee_eastman import SCENARIOS, SCHEDULE, controlled_plant
from flowsheets.tennessee_eastman.instruments import candidates
from pipelines.reproductions.checks import at_least, at_most, equal
from surrogate import Runner, Submodel
from surrogate.dynamics import Trajectory, simulate
from surrogate.reporting import Check
from surrogate.retrofit import Assessment, Retrofit, assess, choose, design_layer, retrofit

TITLE = "Ye, Cao, Yuan and Song: retrofit SOC of the Tennessee Eastman plant"
HOURS, STEP = 150.0, 0.1

# Table I. The existing structures have the values of its first column as setpoints.
_COSTS = (114.01, 111.26, 168.99, 140.50, 90.98, 129.08, 134.93)
_RICKER = {"T_reactor": 122.9, "A_feed": 32.15, "C_feed": 18.66}
_LARSSON = {"T_reactor": 122.9, "recycle": 32.37, "C_purge": 13.01}
# The paper's limits on the outputs of its layer.
_LIMITS = {"T_reactor": (123.0, 125.0), "A_feed": (30.0, 34.0), "C_feed": (18.0, 20.0)}

# The paper prints neither the setpoints behind its losses nor the start and the noise of its runs,
# so no tolerance follows for those figures. They are shown, and the reference is a separate
# implementation with our settings.
_LOSSES = {
    "Ricker": (0.0, 0.06, 2.52, 6.74, 2.45, 0.83, 0.41),
    "Larsson": (0.0, 0.02, 1.77, 1.49, 0.56, 0.25, 5.29),
}
_SEPARATE_LOSSES = {
    "Ricker": (0.01, 0.03, 2.49, 6.68, 2.45, 0.83, 0.41),
    "Larsson": (0.01, 0.03, 1.95, 1.55, 0.56, 0.18, 5.40),
}
_ROUNDING = 0.005  # $/h, half of their last digit
_SCHEDULE_COSTS = {"Ricker": 21088, "Larsson": 21195}
_SEPARATE_SCHEDULE_COSTS = {"Ricker": 21130.6, "Larsson": 21263.8}
# Those runs have no analyser delays. The original simulator, with delays and noise, gives 21121 $
# for the first, and ours lies between the two in kind.
_BETWEEN_SIMULATORS = _SEPARATE_SCHEDULE_COSTS["Ricker"] - 21121
# The hours for which the schedule rests in each scenario, between its ramps.
_PLATEAUS = {"normal": 10, "throughput +15 %": 60, "low pressure": 60}


@dataclass(frozen=True)
class _PublishedLayer:
    """One of the paper's two layers, with its total loss ($/h) and its cost of the schedule ($)."""

    name: str
    analysers: bool
    subset: list[str]
    loss: float
    cost: float

    @property
    def saving(self) -> float:
        return _SCHEDULE_COSTS["Ricker"] - self.cost


_PUBLISHED_LAYERS = (
    _PublishedLayer(
        name="with analysers",
        analysers=True,
        subset=[f"XMEAS{k}" for k in (4, 18, 20, 24, 31, 34)],
        loss=0.16,
        cost=20640,
    ),
    _PublishedLayer(
        name="without analysers",
        analysers=False,
        subset=[*(f"XMEAS{k}" for k in (1, 3, 11, 14, 16, 18, 20, 21)), "XMV6"],
        loss=0.19,
        cost=20639,
    ),
)


def compute(runner: Runner) -> list[object]:
    """Return the checks against the paper, and our retrofits with and without analysers."""
    plant, larsson_plant = controlled_plant("ricker"), controlled_plant("larsson")
    results = [
        retrofit(
            plant,
            SCENARIOS,
            len(scheme.subset),
            measurements=candidates(analysers=scheme.analysers),
            existing=_RICKER,
            schedule=SCHEDULE,
            duration=HOURS,
            step=STEP,
            name=scheme.name,
            runner=runner,
        )
        for scheme in _PUBLISHED_LAYERS
    ]
    ricker = results[0].before
    larsson = assess(larsson_plant, SCENARIOS, _LARSSON, runner=runner)
    larsson_run = simulate(larsson_plant, HOURS, {**_LARSSON, **SCHEDULE}, step=STEP)
    checks = [
        Check.near(f"Table I, optimal cost: {name} ($/h)", published, ours, 0.02)
        for (name, ours), published in zip(ricker.optimal_costs.items(), _COSTS)
    ]
    checks += _existing_structure_checks("Ricker", ricker, results[0].run_before)
    checks += _existing_structure_checks("Larsson", larsson, larsson_run)
    for scheme, result in zip(_PUBLISHED_LAYERS, results):
        checks += _our_subset_checks(scheme, result)
        checks += _settling_checks(result)
        checks += _published_subset_checks(scheme, plant, result.run_before, runner)
    return [[*checks, *_subset_search_checks(plant, runner)], *results]


def _existing_structure_checks(
    structure: str, assessment: Assessment, run: Trajectory
) -> Iterator[Check]:
    rows = zip(assessment.losses.items(), _LOSSES[structure], _SEPARATE_LOSSES[structure])
    for (name, ours), published, separate in rows:
        label = f"Table I, loss of {structure}: {name}"
        yield Check(f"{label} ($/h)", published, ours)
        yield Check.near(f"{label} ($/h; a separate implementation)", separate, ours, _ROUNDING)
    label = f"Cost of the schedule, {structure}"
    yield Check(f"{label} ($)", _SCHEDULE_COSTS[structure], run.cost)
    yield Check.near(
        f"{label} ($; a separate implementation)",
        _SEPARATE_SCHEDULE_COSTS[structure],
        run.cost,
        _BETWEEN_SIMULATORS,
    )


def _our_subset_checks(scheme: _PublishedLayer, result: Retrofit) -> Iterator[Check]:
    name = f"{scheme.name}, our subset"
    before, after = result.before, result.after
    yield Check(name, ", ".join(scheme.subset), ", ".join(result.layer.measurements))
    yield Check.between(f"{name}: total loss ($/h)", scheme.loss, after.total, 0, scheme.loss)
    yield Check(f"{name}: cost of the schedule ($)", scheme.cost, result.run_after.cost)
    # The paper's saving is from another baseline, so ours is judged by our own steady states.
    predicted_saving = sum(
        hours * (before.losses[key] - after.losses[key]) for key, hours in _PLATEAUS.items()
    )
    yield at_least(
        f"{name}: saving from own baseline ($)", scheme.saving, result.saving, predicted_saving
    )
    rank = result.choice.rank(scheme.subset) or "beyond 10,000"
    yield Check(f"{scheme.name}, the paper's subset: rank", 1, rank)


def _published_subset_checks(
    scheme: _PublishedLayer, plant: Submodel, baseline: Trajectory, runner: Runner
) -> Iterator[Check]:
    """Check the paper's measurements on our plant.

    The paper prints H to two digits and no tunings, so both are computed here.
    """
    name = f"{scheme.name}, the paper's subset"
    subset = scheme.subset
    choice = choose(plant, SCENARIOS, len(subset), measurements=subset, curve=False, runner=runner)
    total = assess(plant, SCENARIOS, choice.controlled, runner=runner).total
    yield Check.between(f"{name}: total loss ($/h)", scheme.loss, total, 0, scheme.loss)
    for label, limits in ((name, None), (f"{name} and limits", _LIMITS)):
        layer = design_layer(plant, choice.controlled, SCENARIOS, limits=limits, runner=runner)
        cost = simulate(plant, HOURS, {**_RICKER, **SCHEDULE}, layer=layer, step=STEP).cost
        yield Check(f"{label}: cost of the schedule ($)", scheme.cost, cost)
        yield Check(f"{label}: saving from own baseline ($)", scheme.saving, baseline.cost - cost)


def _settling_checks(result: Retrofit) -> Iterator[Check]:
    """Check that the cost approaches its optimum after the last ramp ends at 90 h."""
    name = f"{result.name}, our subset"
    run = result.run_after
    distance = np.abs(run.cost_rates - result.after.optimal_costs["low pressure"])
    early, late = (
        float(distance[(run.times >= start) & (run.times <= start + 30)].max())
        for start in (90, 120)
    )
    shrinking = f"{name}: distance from the optimal cost, 120 to 150 h over 90 to 120 h"
    yield at_most(shrinking, None, late / early, 0.2)
    # Nearer to the optimum than to the existing structure, so that an idle layer fails.
    halfway = result.before.losses["low pressure"] / 2
    yield Check.near(f"{name}: cost at 150 h ($/h)", _COSTS[-1], run.cost_rates[-1], halfway)


def _subset_search_checks(plant: Submodel, runner: Runner) -> Iterator[Check]:
    start = time.perf_counter()
    for analysers in (True, False):
        choose(plant, SCENARIOS, 3, measurements=candidates(analysers=analysers), runner=runner)
    seconds = time.perf_counter() - start
    yield Check("Both curves of loss against size (s; on different machines)", 40, seconds)
    sensors = [name for name in candidates(analysers=True) if name.startswith("XMEAS")]
    choice = choose(plant, SCENARIOS, 6, measurements=sensors, curve=False, runner=runner)
    rank = choice.rank(_PUBLISHED_LAYERS[0].subset)
    name = "The paper's six among the XMEAS alone: rank (a separate implementation)"
    yield equal(name, 8, rank)
