"""Benchmark of measurement subset selection by branch and bound, against pySOC."""

import json
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from pipelines.benchmarks.timing import SLOW_REPEATS, Timings, time_alternately
from surrogate.soc import LocalModel, select

_SUBSET_SIZE = 15
_PYSOC = """
import json, sys, time, numpy as np
from pysoc.bnb import pb3wc
p = {k: np.array(v, float) for k, v in json.load(open(sys.argv[1])).items() if k[0] in "GJW"}
times = []
for _ in range(1 + int(sys.argv[2])):
    given = [p[k].copy() for k in ("Gy", "Gyd", "Wd", "Wn", "Juu", "Jud")]
    start = time.process_time()
    found = pb3wc(*given, int(sys.argv[3]))
    times.append(time.process_time() - start)
print(json.dumps([min(times[1:]), np.ravel(found[1]).tolist()]))
"""


def run_pysoc(python: str, problem: Path) -> tuple[float, list[int]]:
    """Run pySOC in the environment of `python`, and return its seconds and its best subset.

    pySOC times itself in its own process, after the same warm-up and as often as we do.
    """
    # Not resolved: a virtual environment's python is a link, and is found by where that lies.
    program = Path(shutil.which(python) or python).absolute()
    command = [program, "-c", _PYSOC, problem.absolute(), SLOW_REPEATS, _SUBSET_SIZE]
    with tempfile.TemporaryDirectory() as folder:  # it writes python.log where it runs
        output = subprocess.check_output([str(part) for part in command], cwd=folder)
    seconds, subset = json.loads(output.splitlines()[-1])
    return seconds, subset


def time_selection(problem: str, python: str) -> Timings:
    """Time the search for the subset of least worst-case loss. Both sides must find the same."""
    data = json.loads(Path(problem).read_text(encoding="utf-8"))
    model = LocalModel(**{key: data[key] for key in ("Gy", "Gyd", "Juu", "Jud", "Wd", "Wn")})
    seconds, subset = run_pysoc(python, Path(problem))

    def verify(ranking: Any, theirs: list[int]) -> None:
        if [k + 1 for k in ranking[0].indices] != theirs:  # pySOC counts from 1
            raise RuntimeError("pySOC chose another subset")

    search = partial(select, model, _SUBSET_SIZE, criterion="worst")
    ours, _ = time_alternately(search, lambda: sorted(subset), repeats=SLOW_REPEATS, verify=verify)
    return ours, seconds
