"""Section V of Ye, Cao, Yuan and Song: retrofit SOC on the Tennessee Eastman plant."""

import time

import numpy as np

from flowsheets.tennessee_eastman import SCENARIOS, SCHEDULE, controlled_plant
from flowsheets.tennessee_eastman.instruments import candidates
from surrogate import Runner
from surrogate.dynamics import Trajectory, simulate
from surrogate.reporting import Check
from surrogate.retrofit import Retrofit, assess, choose, retrofit

TITLE = "Ye, Cao, Yuan and Song: retrofit SOC of the Tennessee Eastman plant"
HOURS, STEP = 150.0, 0.1

# Table I. The existing structures hold the values of its first column.
_COSTS = (114.01, 111.26, 168.99, 140.50, 90.98, 129.08, 134.93)
_RICKER = {"T_reactor": 122.9, "A_feed": 32.15, "C_feed": 18.66}
_LARSSON = {"T_reactor": 122.9, "recycle": 32.37, "C_purge": 13.01}
# The losses, and how closely a separate implementation of the plant matches them.
_LOSSES = {
    "Ricker": ((0.0, 0.06, 2.52, 6.74, 2.45, 0.83, 0.41), 0.06),
    "Larsson": ((0.0, 0.02, 1.77, 1.49, 0.56, 0.25, 5.29), 0.18),
}
# The paper's subset, its total loss, and its saving over the schedule.
_SCHEMES = {
    "with analysers": ([f"XMEAS{k}" for k in (4, 18, 20, 24, 31, 34)], 0.16, 448),
    "without analysers": (
        [*(f"XMEAS{k}" for k in (1, 3, 11, 14, 16, 18, 20, 21)), "XMV6"],
        0.19,
        449,
    ),
}


def compute(runner: Runner) -> list[object]:
    plant, other = controlled_plant("ricker"), controlled_plant("larsson")
    found = {
        "Ricker": assess(plant, SCENARIOS, _RICKER, runner=runner),
        "Larsson": assess(other, SCENARIOS, _LARSSON, runner=runner),
    }
    checks = [
        Check.near(f"Table I, optimal cost: {name} ($/h)", published, ours, 0.02)
        for (name, ours), published in zip(found["Ricker"].optimal_costs.items(), _COSTS)
    ]
    for structure, (row, margin) in _LOSSES.items():
        checks += [
            Check.near(f"Table I, loss of {structure}: {name} ($/h)", published, ours, margin)
            for (name, ours), published in zip(found[structure].losses.items(), row)
        ]

    pools = {name: candidates(analysers=name == "with analysers") for name in _SCHEMES}
    start = time.perf_counter()
    for pool in pools.values():
        choose(plant, SCENARIOS, 3, measurements=pool, runner=runner)
    checks.append(Check("Both curves of loss against size (s)", 40, time.perf_counter() - start))

    results = []
    for name, (subset, loss, saving) in _SCHEMES.items():
        result = retrofit(
            plant, SCENARIOS, len(subset), measurements=pools[name], existing=_RICKER,
            schedule=SCHEDULE, duration=HOURS, step=STEP, name=name, runner=runner,
        )  # fmt: skip
        results.append(result)
        place = result.choice.rank(subset) or "beyond 10,000"
        checks += [
            Check(f"{name}: measurements", ", ".join(subset), ", ".join(result.layer.measurements)),
            Check(f"{name}: rank of the paper's subset", 1, place),
            Check.between(f"{name}: total loss ($/h)", loss, result.after.total, 0, loss),
            Check.between(f"{name}: saving over 150 h ($)", saving, result.saving, 400, None),
            *_settles(name, result),
        ]
    sensors = [name for name in pools["with analysers"] if name.startswith("XMEAS")]
    rank = choose(plant, SCENARIOS, 6, measurements=sensors, curve=False).rank(
        _SCHEMES["with analysers"][0]
    )
    larsson = simulate(other, HOURS, {**_LARSSON, **SCHEDULE}, step=STEP)
    checks += [
        Check(
            "The paper's six among the XMEAS alone: rank (a separate implementation)",
            8,
            rank,
            "equal",
            rank == 8,
        ),
        _schedule_cost("Ricker", 21088, results[0].run_before),
        _schedule_cost("Larsson", 21195, larsson),
    ]
    return [checks, *results]


def _schedule_cost(structure: str, published: float, run: Trajectory) -> Check:
    return Check.near(
        f"Cost of the schedule, {structure} ($)", published, run.cost, 0.004 * published
    )


def _settles(name: str, result: Retrofit) -> list[Check]:
    """After the last ramp ends at 90 h, the cost must close in on its optimum."""
    run, optimum = result.run_after, result.after.optimal_costs["low pressure"]
    early, late = (
        float(
            np.abs(run.cost_rates - optimum)[(run.times >= start) & (run.times <= start + 30)].max()
        )
        for start in (90, 120)
    )
    shrinking = f"{name}: distance from the optimal cost, 120 to 150 h over 90 to 120 h"
    return [
        Check.between(shrinking, None, late / early, None, 0.2),
        Check.near(f"{name}: cost at 150 h ($/h)", _COSTS[-1], run.cost_rates[-1], 0.5),
    ]
