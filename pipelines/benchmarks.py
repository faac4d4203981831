"""Speed as ratios, each side by side with its baseline: ``python -m pipelines.benchmarks``.

Every case runs in a process of its own, so that its peak memory is its own. docs/performance.md
has the method.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

Timings = tuple[float, float]  # seconds: ours, and the baseline's
_QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
_PYSOC = """
import json, sys, time, numpy as np
from pysoc.bnb import pb3wc
p = {k: np.array(v, float) for k, v in json.load(open(sys.argv[1])).items() if k[0] in "GJW"}
start = time.perf_counter()
found = pb3wc(p["Gy"], p["Gyd"], p["Wd"], p["Wn"], p["Juu"], p["Jud"], 15)
print(json.dumps([time.perf_counter() - start, np.ravel(found[1]).tolist()]))
"""


def _best(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)


def _converter(cells: int = 10, **options: Any) -> tuple[Any, Any, Any]:
    """The model, two temperatures a bed as c, and the 4-point grid."""
    from flowsheets.ammonia import bed_candidates, converter
    from surrogate.generation import controlled_variables
    from surrogate.sampling import axes, grid

    model, every = converter(cells=cells), cells // 10
    blocks = {bed: names[::every] for bed, names in bed_candidates(cells).items()}
    controlled = controlled_variables(model, blocks=blocks, size=2, noise=1e-3, **options)
    return model, controlled, grid(axes(model, controlled), 4)


def _sampling_time(case: tuple[Any, Any, Any], repeats: int) -> float:
    from surrogate.sampling import sample

    if "failed" in sample(case[0], case[1], case[2][:1024]).status:
        raise RuntimeError("a sample failed")
    return _best(lambda: sample(*case), repeats)


def sampling() -> Timings:
    import casadi as ca

    from surrogate.model.declarations import engine_of
    from surrogate.sampling.surface import Surface

    model, controlled, points = case = _converter()
    engine: Any = engine_of(model)
    q, surface = engine.equations, Surface(engine, controlled)
    g = ca.vertcat(q.g, ca.sparsify(ca.DM(surface.rows)) @ q.s - surface.targets)
    ipopt = ca.nlpsol("plain", "ipopt", {"x": q.z, "p": q.d, "f": 0, "g": g}, _QUIET)
    start = engine.nominal.values[: q.size]
    return _sampling_time(case, 5), _best(
        lambda: [ipopt(x0=start, p=p, lbg=0, ubg=0) for p in points]
    )


def whole_run() -> Timings:
    import casadi as ca
    import numpy as np

    from surrogate.model.declarations import engine_of
    from surrogate.model.layout import box
    from surrogate.sampling.designs import uniform

    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            _python("-m", "pipelines", "run", "ammonia", "--out", folder)

    model, _, points = _converter()
    engine: Any = engine_of(model)
    q, layout = engine.equations, engine.layout
    points = np.vstack([points, uniform(layout.disturbances, 5000, np.random.default_rng(0))])
    g = ca.vertcat(q.g, q.pick([signal.column for signal in layout.constraints.values()]))
    ipopt = ca.nlpsol("plain", "ipopt", {"x": q.z, "p": q.d, "f": q.cost, "g": g}, _QUIET)
    _, lower, upper = box(layout.inputs + layout.states)
    given = {"x0": engine.nominal.values[: q.size], "lbx": lower, "ubx": upper, "ubg": 0}
    given["lbg"] = np.r_[np.zeros(len(layout.states)), np.full(len(layout.constraints), -np.inf)]
    return _best(run), _best(lambda: [ipopt(p=p, **given)["f"] for p in points], 1)


def fitting() -> Timings:
    import casadi as ca
    import numpy as np

    from surrogate import Submodel
    from surrogate.fitting import fit
    from surrogate.generation import controlled_variables
    from surrogate.sampling import axes, grid, sample

    model = Submodel("wave")
    model.output("y", ca.sin(ca.sumsqr(model.disturbance("d", nominal=0.5, bounds=(0, 1), size=4))))
    controlled = controlled_variables(model)
    samples = sample(model, controlled, grid(axes(model, controlled), 10))
    levels, values = [np.linspace(0, 1, 10)] * 4, samples.outputs["y"]
    return _best(lambda: fit(samples), 5), _best(
        lambda: ca.interpolant("y", "bspline", levels, values), 1
    )


def predicting() -> Timings:
    import numpy as np
    from scipy.interpolate import NdBSpline

    from surrogate.fitting import fit
    from surrogate.sampling import sample
    from surrogate.sampling.designs import stretch

    surrogate: Any = fit(sample(*_converter()))
    t, spline = np.random.default_rng(0).random((100_000, 5)), surrogate._fit
    points = dict(zip((v.name for v in surrogate.inputs), stretch(surrogate.inputs, t).T))
    scipy = NdBSpline(spline.knots, spline.coefficients, spline.degrees)
    return _best(lambda: surrogate.predict(points)), _best(lambda: scipy(t))


def selecting(problem: str, python: str) -> Timings:
    from surrogate.soc import LocalModel, select

    data = json.loads(Path(problem).read_text(encoding="utf-8"))
    model = LocalModel(**{key: data[key] for key in ("Gy", "Gyd", "Juu", "Jud", "Wd", "Wn")})
    output = subprocess.run([python, "-c", _PYSOC, problem], check=True, capture_output=True).stdout
    seconds, subset = json.loads(output.splitlines()[-1])
    if [k + 1 for k in select(model, 15, criterion="worst")[0].indices] != sorted(subset):
        raise RuntimeError("pySOC chose another subset")
    return _best(lambda: select(model, 15, criterion="worst")), seconds


def starting() -> Timings:
    heavy = "import casadi, pyomo.environ, scipy.interpolate"
    return _best(lambda: _python("-m", "pipelines", "--help"), 5), _best(
        lambda: _python("-c", heavy), 5
    )


def large_grid() -> Timings:
    large = _converter(setpoints={f"c{i}_sp": {"loss": 0.002} for i in (1, 2, 3)})
    return _sampling_time(large, 3) / 4**8, _sampling_time(_converter(), 5) / 4**5


def large_model() -> Timings:
    large, small = (_sampling_time(_converter(cells), 1) / cells for cells in (1000, 100))
    return large, small


_CASES: dict[str, tuple[Callable[..., Timings], str, str]] = {
    "sampling": (sampling, "1024 ammonia points / an Ipopt loop", "30"),
    "run": (whole_run, "run ammonia / 6024 Ipopt optimizations", "5"),
    "fit": (fitting, "fitting a 10^4 grid / casadi.interpolant", "1000"),
    "predict": (predicting, "100,000 predictions / NdBSpline", "5"),
    "select": (selecting, "best 15 of 40 / pySOC", "10"),
    "help": (starting, "--help / the heavy imports", "3"),
    "grid": (large_grid, "a point of 4^8 / a point of 4^5", "1"),
    "states": (large_model, "a cell of 6000 states / a cell of 600", "about 1"),
}


def _measure(name: str, arguments: Sequence[object]) -> tuple[float, float, float]:
    code = f"from pipelines.benchmarks import _report; _report({name!r})"
    command = [sys.executable, "-c", code, *map(str, arguments)]
    ours, theirs, peak = json.loads(subprocess.check_output(command).splitlines()[-1])
    return ours, theirs, peak


def _report(name: str) -> None:
    import resource

    warnings.simplefilter("ignore")
    timings = _CASES[name][0](*sys.argv[1:])
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(json.dumps([*timings, peak / (2**20 if sys.platform == "darwin" else 2**10)]))


def main(
    cases: Annotated[list[str] | None, typer.Argument(help=", ".join(_CASES))] = None,
    problem: Annotated[Path | None, typer.Option(help="pb3_ny40_nu15_nd5.json")] = None,
    pysoc: Annotated[Path | None, typer.Option(help="A Python that has pySOC 0.0.3.")] = None,
) -> None:
    if unknown := set(cases or ()) - set(_CASES):
        raise typer.BadParameter(f"There is no case {sorted(unknown)}. Choose from {list(_CASES)}.")
    print(
        f"{os.cpu_count()} cores\n\n| Ours / baseline | Ours (s) | Baseline (s) | Ratio | Target | "
        "Peak (MB) |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name in cases or _CASES:
        _, label, target = _CASES[name]
        if name == "select" and not (problem and problem.is_file() and pysoc):
            print(f"| {label} | skipped: it needs --problem and --pysoc | | | {target} | |")
            continue
        ours, theirs, peak = _measure(name, (problem, pysoc) if name == "select" else ())
        figures = f"{ours:.3g} | {theirs:.3g} | {theirs / ours:.1f} | {target} | {peak:.0f}"
        print(f"| {label} | {figures} |", flush=True)


if __name__ == "__main__":
    typer.run(main)
