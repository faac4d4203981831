"""The list of cases. Run as a module, it prints the times and the peak memory of one of them."""

import json
import pkgutil
import sys
import warnings
from typing import NamedTuple

from pipelines.benchmarks.timing import peak_bytes


class Case(NamedTuple):
    """`function` is only named, so that no case pays in memory for another's imports.

    `target` is the ratio to reach.
    """

    function: str
    label: str
    target: float | None
    arguments: tuple[str, ...] = ()


def _resolving(plant: str, target: float) -> Case:
    return Case("resolving:resolving", f"a re-solve, {plant} / Ipopt", target, (plant,))


def _sweeping(plant: str, target: float) -> Case:
    return Case("resolving:sweeping", f"1000 scenarios, {plant} / Ipopt", target, (plant,))


def _sampling(peer: str, description: str, target: float | None) -> Case:
    return Case("converter:sampling", f"1024 ammonia points / {description}", target, (peer,))


CASES = {
    "sampling": _sampling("newton", "a Python loop of CasADi's newton", 8),
    "sampling-tuned": _sampling("tuned", "fast_newton, chained in one call", None),
    "sampling-ipopt": _sampling("ipopt", "an Ipopt loop", 30),
    "run": Case("commands:whole_run", "run ammonia / 6024 Ipopt optimizations", 5),
    "fit": Case("splines:fitting_beside_casadi", "fitting a 10^4 grid / casadi.interpolant", 1000),
    "fit-scipy": Case(
        "splines:fitting_beside_scipy", "fitting a 10^4 grid / SciPy, axis by axis", None
    ),
    "predict": Case("splines:predicting", "100,000 predictions / NdBSpline", 5),
    "select": Case("selection:selecting", "best 15 of 40 / pySOC", 10),
    "help": Case("commands:starting", "--help / the heavy imports", 3),
    "grid": Case("converter:large_grid", "a point of 4^8 / a point of 4^5", 1),
    "states": Case("converter:large_model", "generate at 6000 states / at 600", 0.077),
    "cores": Case(
        "converter:two_cores", "sampling 6000 states on two cores / on one, wall time", 1.6
    ),
    "resolve-evaporator": _resolving("evaporator", 0.33),
    "resolve-williams-otto": _resolving("williams-otto", 0.33),
    "resolve-ten-units": _resolving("ten-units", 0.33),
    "resolve-reformer": _resolving("reformer", 10),
    "sweep-williams-otto": _sweeping("williams-otto", 10),
    "sweep-reformer": _sweeping("reformer", 100),
}


def _report(name: str, *arguments: str) -> None:
    warnings.simplefilter("ignore")
    case = CASES[name]
    run = pkgutil.resolve_name(f"pipelines.benchmarks.{case.function}")
    timings = run(*case.arguments, *arguments)
    print(json.dumps([*timings, peak_bytes() / 2**20]))


if __name__ == "__main__":
    _report(*sys.argv[1:])
