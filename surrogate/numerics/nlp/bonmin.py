"""Branch and bound on CasADi's bundled Bonmin (Bonami and others, 2008).

Its bounds are only valid for a convex program. For any other it is a good heuristic.
"""

import contextlib
import io
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from enum import Enum
from pathlib import Path

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.evaluation import casadi_lock
from surrogate.numerics.nlp.ipopt_call import NO_OPTIONS_FILE, scaled_arguments, scaled_problem
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance
from surrogate.numerics.scaling import Scaling

OPTIONS_FILE = Path("bonmin.opt")

_OPTIONS = {
    **NO_OPTIONS_FILE,
    "algorithm": "B-BB",
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,
    "node_limit": 5000,
    "nlp_failure_behavior": "fathom",
    "heuristic_dive_MIP_fractional": "no",  # its inner MILP obeys neither the time nor node limit
}
_NO_POINT = 1e20  # the objective that Bonmin gives if it has found none
_CHILD = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
solver, given = pickle.load(sys.stdin.buffer)
found = solver(**given)
with open("result", "wb") as file:
    pickle.dump((solver.stats()["return_status"], found["x"].full(), float(found["f"])), file)
"""

_Raw = tuple[str, Array, float]  # Bonmin's status, its point and its objective


class MINLPTermination(Enum):
    """The reason why an integer search ended. A value completes "The search for integers ..."."""

    COMPLETE = "was completed"
    INFEASIBLE = "found no integers for which the model is feasible"
    UNBOUNDED = "found the objective unbounded"
    TIME_LIMIT = "reached its time limit"
    NODE_LIMIT = f"reached its limit of {_OPTIONS['node_limit']} nodes"
    ERROR = "failed inside Bonmin"


_TERMINATIONS = {
    "SUCCESS": MINLPTermination.COMPLETE,
    "INFEASIBLE": MINLPTermination.INFEASIBLE,
    "CONTINUOUS_UNBOUNDED": MINLPTermination.UNBOUNDED,
    "LIMIT_EXCEEDED": MINLPTermination.NODE_LIMIT,
}


class Bonmin:
    """Bonmin's branch and bound. `integers` has the indices of the integer variables.

    Bonmin counts its `seconds` in processor time, and looks at them between nodes.
    """

    def __init__(self, functions: NLPFunctions, integers: Array, seconds: float = np.inf) -> None:
        problem, settings = scaled_problem(functions)
        self._is_integer = np.isin(np.arange(problem["x"].numel()), integers)
        self._seconds = seconds
        options = dict(_OPTIONS)
        if seconds < np.inf:
            options |= {"time_limit": seconds, "max_wall_time": seconds}
            options["heuristic_feasibility_pump"] = "no"  # it never looks at the clock
        settings |= {"discrete": self._is_integer.tolist(), "bonmin": options}
        self._solver = ca.nlpsol("bonmin", "bonmin", problem, settings)

    def __call__(
        self, instance: NLPInstance, start: Array, scales: Scaling
    ) -> tuple[Array | None, MINLPTermination]:
        """Return the best point that Bonmin found, if any, and why it stopped."""
        scales = Scaling(np.where(self._is_integer, 1.0, scales.x), scales.cost, scales.rows)
        run = self._run_in_empty_folder if OPTIONS_FILE.is_file() else self._run
        began, began_cpu = time.monotonic(), time.process_time()
        try:
            with casadi_lock():
                status, scaled, objective = run(scaled_arguments(instance, start, scales))
        except (RuntimeError, subprocess.CalledProcessError):
            return None, MINLPTermination.ERROR
        if status == "USER_INTERRUPT":
            raise KeyboardInterrupt
        termination = _TERMINATIONS.get(status, MINLPTermination.ERROR)
        # Bonmin has one status for all limits, and takes a node that ran out of time as infeasible.
        if max(time.monotonic() - began, time.process_time() - began_cpu) >= self._seconds:
            termination = MINLPTermination.TIME_LIMIT
        x = scaled.ravel() * scales.x
        has_point = status in ("SUCCESS", "LIMIT_EXCEEDED") and objective < _NO_POINT
        if not (has_point and np.isfinite(x).all()):
            return (
                None,
                MINLPTermination.ERROR if termination is MINLPTermination.COMPLETE else termination,
            )
        return np.clip(x, *instance.x_range), termination

    def _run(self, arguments: dict[str, Array]) -> _Raw:
        try:
            # Bonmin prints the root's summary at any log level.
            with contextlib.redirect_stdout(io.StringIO()):
                solution = self._solver(**arguments)
        finally:
            # It also leaves its own handler of Ctrl-C in place. Only the main thread can undo that.
            with contextlib.suppress(TypeError, ValueError):
                signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT))
        return self._solver.stats()["return_status"], solution["x"].full(), float(solution["f"])

    def _run_in_empty_folder(self, arguments: dict[str, Array]) -> _Raw:
        """Run Bonmin in another process, since changing our folder would affect other threads.

        No option stops Bonmin from reading bonmin.opt, and a line that it refuses aborts Python.
        """
        path = [str(Path(entry).absolute()) for entry in sys.path]
        request = pickle.dumps(path) + pickle.dumps((self._solver, arguments))
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", _CHILD]
            subprocess.run(command, input=request, cwd=folder, capture_output=True, check=True)
            result: _Raw = pickle.loads(Path(folder, "result").read_bytes())
        return result
