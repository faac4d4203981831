"""The pass rate of `Flowsheet.build` at its defaults, on seeded random plants.

Run it with `python -m pipelines.plant_benchmark`. The judge is each plant's plain CasADi program,
on scenarios that the build has not seen.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from soc_surrogate import bundled

bundled.pin("flowsheets")

from flowsheets.random_plants import PlainProgram, RandomPlant, random_plant  # noqa: E402
from surrogate import Flowsheet, Runner  # noqa: E402

TOLERANCE = 1e-3
_SCENARIOS, _CORNER_STRIDE = 60, 4
_MIN_PROFIT_FRACTION = 0.02  # of the largest, as the scale of a profit near zero
_UNTOUCHED_SEEDS = range(50, 100)  # the build was developed on 0 to 49


def largest_errors(plant: RandomPlant, sheet: Flowsheet) -> dict[str, float]:
    """Return the largest error of the profit, violation, and error of a shadow price in a sweep."""
    ranged = {name: ends for name, (_, *ends) in plant.given.items() if ends[0] < ends[1]}
    t = np.random.default_rng([plant.seed, 99]).random((_SCENARIOS, len(ranged)))
    t[::_CORNER_STRIDE] = t[::_CORNER_STRIDE].round()
    columns = {k: low + (high - low) * x for (k, (low, high)), x in zip(ranged.items(), t.T)}
    table, program = sheet.sweep(columns), PlainProgram(plant)
    scenarios = [dict(zip(columns, row)) for row in zip(*columns.values())]
    nominal = program.solve({}, program.guess)
    starts = [nominal.x, program.guess] if nominal else [program.guess]
    solved = {k: best for k, row in enumerate(scenarios) if (best := program.solve(row, *starts))}

    largest, errors, violations = max(abs(best.profit) for best in solved.values()), [], [0.0]
    for k, best in solved.items():
        inputs = {name: table[name][k] for name in program.inputs}
        is_solved = table["status"][k] in ("optimal", "doubtful")
        if not (applied := is_solved and program.apply(scenarios[k], inputs, best.x)):
            errors.append(np.inf)
            continue
        if applied.profit > best.profit * (1 + np.sign(best.profit) * TOLERANCE / 10):
            # The reference was a local optimum, so its prices would be those of another point.
            best = solved[k] = program.solve(scenarios[k], best.x, applied.x) or best
        stated = table["objective"][k]
        worst = max(
            best.profit - stated, best.profit - applied.profit, abs(stated - applied.profit)
        )
        errors.append(worst / max(abs(best.profit), _MIN_PROFIT_FRACTION * largest))
        violations.append(applied.violation)
    of_prices = [0.0]
    for name in plant.caps:
        true = np.array([best.prices[name] for best in solved.values()])
        if f"price of {name}" in table and true.max() > 1e-4:
            differences = np.nan_to_num(np.abs(table[f"price of {name}"][list(solved)] - true))
            of_prices.append(np.quantile(differences, 0.95) / true.max())
    doubtful = int(np.sum(table["status"][list(solved)] == "doubtful"))
    return {
        "error": max(errors),
        "violation": max(violations),
        "price error": max(of_prices),
        "doubtful": doubtful,
    }


def judge(seed: int) -> dict[str, Any]:
    """Build one plant, and return what the build claimed and what is true."""
    plant = random_plant(seed)
    sheet, began = plant.flowsheet(), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        built = sheet.build(TOLERANCE, runner=Runner(workers=1))
        seconds, errors = time.process_time() - began, largest_errors(plant, sheet)
    # Where some scenarios have no optimum, the claim is on the others.
    is_claimed = built.tolerance_met or max(built.error, built.violation) <= TOLERANCE
    is_right = max(errors["error"], errors["violation"]) <= TOLERANCE
    outcome = "met" if is_right else "false claim"
    if built.rigorous or not is_claimed:
        outcome = "not met" if is_right else "not met, and wrong"
    figures = {"solves": built.solves, "rounds": len(built.history), "seconds": seconds}
    return {"units": len(plant.units), "outcome": outcome, **errors, **figures}


def _judge_in_a_process(seed: int, seconds: float) -> dict[str, Any]:
    command = [sys.executable, "-m", "pipelines.plant_benchmark", "--one", str(seed)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return {"outcome": "no answer in time"}
    if done.returncode:
        return {"outcome": "error", "message": done.stderr.strip().rpartition("\n")[2][:200]}
    return dict(json.loads(done.stdout.strip().rpartition("\n")[2]))


def main() -> None:
    """Print a line for each seed, and then the count of each outcome."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=list(_UNTOUCHED_SEEDS))
    parser.add_argument("--workers", type=int, default=2, help="plants at a time")
    parser.add_argument("--seconds", type=float, default=300, help="the time limit of a plant")
    parser.add_argument("--one", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one is not None:
        print(json.dumps(judge(arguments.one)))
        return
    outcomes = []
    with ThreadPoolExecutor(arguments.workers) as pool:
        results = pool.map(
            lambda seed: _judge_in_a_process(seed, arguments.seconds), arguments.seeds
        )
        for seed, result in zip(arguments.seeds, results):
            cells = (f"{k} {x:.3g}" if type(x) is float else f"{k} {x}" for k, x in result.items())
            print(f"seed {seed}:", ", ".join(cells), flush=True)
            outcomes.append(result["outcome"])
    for outcome in dict.fromkeys(outcomes):
        print(f"{outcome}: {outcomes.count(outcome)} of {len(outcomes)}")


if __name__ == "__main__":
    main()
