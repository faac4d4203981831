"""Benchmarks of the command line, each timed as a new process."""

import subprocess
import sys
import tempfile
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from pipelines.benchmarks.converter import converter_grid
from pipelines.benchmarks.timing import QUICK, SLOW, Timings, side_by_side
from pipelines.benchmarks.warm_ipopt import QUIET
from surrogate.engines.layout import box
from surrogate.model.declarations import engine_of
from surrogate.sampling.designs import uniform

_VALIDATION_POINTS = 5000  # as in the study


def _python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def starting() -> Timings:
    ours = partial(_python, "-m", "pipelines", "--help")
    heavy = partial(_python, "-c", "import casadi, pyomo.environ, scipy.interpolate")
    return side_by_side(ours, heavy, repeats=QUICK)


def whole_run() -> Timings:
    """The ammonia study, against an optimization for each of its points."""

    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            _python("-m", "pipelines", "run", "ammonia", "--out", folder)

    case = converter_grid()
    engine: Any = engine_of(case.model)
    equations, layout = engine.equations, engine.layout
    validation = uniform(layout.disturbances, _VALIDATION_POINTS, np.random.default_rng(0))
    constraints = equations.pick([signal.column for signal in layout.constraints.values()])
    g = ca.vertcat(equations.g, constraints)
    problem = {"x": equations.z, "p": equations.d, "f": equations.cost, "g": g}
    ipopt = ca.nlpsol("plain", "ipopt", problem, QUIET)
    _, lower, upper = box(layout.inputs + layout.states)
    given = {
        "x0": engine.nominal.values[: equations.size],
        "lbx": lower,
        "ubx": upper,
        "lbg": np.r_[np.zeros(len(layout.states)), np.full(len(layout.constraints), -np.inf)],
        "ubg": 0,
    }

    def optimize_all() -> None:
        for p in (*case.points, *validation):
            ipopt(p=p, **given)
            if not ipopt.stats()["success"]:
                raise RuntimeError(f"Ipopt found no optimum at {p}")

    return side_by_side(run, optimize_all, repeats=SLOW)
