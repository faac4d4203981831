"""Benchmarks of the command line, each timed as a new process."""

import subprocess
import sys
import tempfile
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from pipelines.benchmarks.sampling import converter_grid
from pipelines.benchmarks.timing import QUICK_REPEATS, SLOW_REPEATS, Timings, time_alternately
from pipelines.benchmarks.warm_ipopt import QUIET
from surrogate.engines.layout import box
from surrogate.model.declarations import engine_of
from surrogate.sampling.designs import uniform

_VALIDATION_POINTS = 5000  # as in the study


def _run_python(*argv: str) -> None:
    subprocess.run([sys.executable, *argv], check=True, capture_output=True)


def time_startup() -> Timings:
    """Time `--help` against the import of CasADi, Pyomo and SciPy."""
    ours = partial(_run_python, "-m", "pipelines", "--help")
    heavy = partial(_run_python, "-c", "import casadi, pyomo.environ, scipy.interpolate")
    return time_alternately(ours, heavy, repeats=QUICK_REPEATS)


def time_study() -> Timings:
    """Time the ammonia study against an Ipopt optimization at each of its points."""

    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            _run_python("-m", "pipelines", "run", "ammonia", "--out", folder)

    case = converter_grid()
    engine: Any = engine_of(case.model)
    equations, layout = engine.equations, engine.layout
    validation = uniform(layout.disturbances, _VALIDATION_POINTS, np.random.default_rng(0))
    constraints = equations.select_signals(
        [signal.column for signal in layout.constraints.values()]
    )
    g = ca.vertcat(equations.g, constraints)
    problem = {"x": equations.z, "p": equations.d, "f": equations.cost, "g": g}
    ipopt = ca.nlpsol("plain", "ipopt", problem, QUIET)
    _, lower, upper = box(layout.inputs + layout.states)
    arguments = {
        "x0": engine.nominal.values[: equations.size],
        "lbx": lower,
        "ubx": upper,
        "lbg": np.r_[np.zeros(len(layout.states)), np.full(len(layout.constraints), -np.inf)],
        "ubg": 0,
    }

    def optimize_all() -> None:
        for p in (*case.points, *validation):
            ipopt(p=p, **arguments)
            if not ipopt.stats()["success"]:
                raise RuntimeError(f"Ipopt found no optimum at {p}")

    return time_alternately(run, optimize_all, repeats=SLOW_REPEATS)
