"""The table of speed ratios. Each case runs in its own process, to measure its peak memory."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from pipelines.benchmarks.cases import CASES


def _measure(name: str, arguments: Sequence[object]) -> tuple[float, float, float]:
    command = [sys.executable, "-m", "pipelines.benchmarks.cases", name, *map(str, arguments)]
    # Idle BLAS threads spin, which would count as CPU time.
    output = subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    ours, theirs, peak = json.loads(output.splitlines()[-1])
    return ours, theirs, peak


def main(
    cases: Annotated[list[str] | None, typer.Argument(help=", ".join(CASES))] = None,
    problem: Annotated[Path | None, typer.Option(help="pb3_ny40_nu15_nd5.json")] = None,
    pysoc: Annotated[Path | None, typer.Option(help="A Python that has pySOC 0.0.3.")] = None,
) -> None:
    if unknown := set(cases or ()) - set(CASES):
        raise typer.BadParameter(f"There is no case {sorted(unknown)}. Choose from {list(CASES)}.")
    print(f"{os.cpu_count()} cores\n")
    print("| Ours / baseline | Ours (s) | Baseline (s) | Ratio | Target | Peak (MB) |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in cases or CASES:
        label, target = CASES[name].label, CASES[name].target or "none"
        if name == "select" and not (problem and problem.is_file() and pysoc):
            print(f"| {label} | skipped: it needs --problem and --pysoc | | | {target} | |")
            continue
        if name == "sweep-watertap" and not find_spec("watertap"):
            print(f"| {label} | skipped: it needs the extra watertap | | | {target} | |")
            continue
        ours, theirs, peak = _measure(name, (problem, pysoc) if name == "select" else ())
        figures = f"{ours:.3g} | {theirs:.3g} | {theirs / ours:.3g} | {target} | {peak:.0f}"
        print(f"| {label} | {figures} |", flush=True)


if __name__ == "__main__":
    typer.run(main)
