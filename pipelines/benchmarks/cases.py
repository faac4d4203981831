"""The list of benchmark cases. Run as a module, it prints one case's times and peak memory."""

import json
import pkgutil
import sys
import warnings
from typing import NamedTuple

from pipelines.benchmarks.timing import peak_bytes


class BenchmarkCase(NamedTuple):
    """One benchmark, with the `target` for the baseline's time over ours.

    `function` is only named, so that no case's memory includes another's imports.
    """

    function: str
    label: str
    target: float | None
    arguments: tuple[str, ...] = ()


def _resolve_case(plant: str, target: float) -> BenchmarkCase:
    return BenchmarkCase(
        "reoptimization:time_resolve", f"a re-solve, {plant} / Ipopt", target, (plant,)
    )


def _sweep_case(plant: str, target: float) -> BenchmarkCase:
    return BenchmarkCase(
        "reoptimization:time_sweep", f"1000 scenarios, {plant} / Ipopt", target, (plant,)
    )


def _sampling_case(peer: str, description: str, target: float | None) -> BenchmarkCase:
    return BenchmarkCase(
        "sampling:time_sampling", f"1024 ammonia points / {description}", target, (peer,)
    )


CASES = {
    "sampling": _sampling_case("newton", "a Python loop of CasADi's newton", 8),
    "sampling-tuned": _sampling_case("tuned", "fast_newton, chained in one call", None),
    "sampling-ipopt": _sampling_case("ipopt", "an Ipopt loop", 30),
    "run": BenchmarkCase("command_line:time_study", "run ammonia / 6024 Ipopt optimizations", 5),
    "fit": BenchmarkCase(
        "splines:time_fit_against_casadi", "fitting a 10^4 grid / casadi.interpolant", 1000
    ),
    "fit-scipy": BenchmarkCase(
        "splines:time_fit_against_scipy", "fitting a 10^4 grid / SciPy, axis by axis", None
    ),
    "predict": BenchmarkCase("splines:time_prediction", "100,000 predictions / NdBSpline", 5),
    "select": BenchmarkCase("subset_selection:time_selection", "best 15 of 40 / pySOC", 10),
    "help": BenchmarkCase("command_line:time_startup", "--help / the heavy imports", 3),
    "grid": BenchmarkCase("sampling:time_large_grid", "a point of 4^8 / a point of 4^5", 1),
    "states": BenchmarkCase("sampling:time_large_model", "generate at 6000 states / at 600", 0.077),
    "cores": BenchmarkCase(
        "sampling:time_two_cores", "sampling 6000 states on two cores / on one, wall time", 1.6
    ),
    "resolve-evaporator": _resolve_case("evaporator", 0.33),
    "resolve-williams-otto": _resolve_case("williams-otto", 0.33),
    "resolve-ten-units": _resolve_case("ten-units", 0.33),
    "resolve-reformer": _resolve_case("reformer", 10),
    "sweep-williams-otto": _sweep_case("williams-otto", 10),
    "sweep-reformer": _sweep_case("reformer", 100),
    "resolve-exact-williams-otto": _resolve_case("exact-williams-otto", 0.33),
    "sweep-exact-recycle": _sweep_case("exact-recycle", 5),
    "sweep-exact-williams-otto": _sweep_case("exact-williams-otto", 5),
    "sweep-exact-ten-units": _sweep_case("exact-ten-units", 5),
    "sweep-watertap": BenchmarkCase(
        "watertap_grid:time_grid", "a partly infeasible grid of 36 / parameter_sweep", 5
    ),
}


def _run_case(name: str, *arguments: str) -> None:
    warnings.simplefilter("ignore")
    case = CASES[name]
    run = pkgutil.resolve_name(f"pipelines.benchmarks.{case.function}")
    timings = run(*case.arguments, *arguments)
    print(json.dumps([*timings, peak_bytes() / 2**20]))


if __name__ == "__main__":
    _run_case(*sys.argv[1:])
