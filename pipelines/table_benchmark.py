"""Benchmark of `fit_table` against scikit-learn's Gaussian process regression.

It also compares the cross-validated errors with the true ones, and times a large grid. `make
benchmark-tables` runs it. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from pipelines import table_problems
from pipelines.benchmarks.timing import peak_bytes
from pipelines.table_problems import RegressionProblem, TrainTestSplit
from surrogate import Surrogate, SurrogateWarning, fit_table
from surrogate._arrays import Array

MAX_ERROR_RATIO = 1.1
MAX_UNDERESTIMATE = 5.0
_MIN_ESTIMATED_ERROR = 1e-10  # of the range; a smaller estimate is raised to this
_LARGE_GRID = (10, 10, 10, 10, 6, 13)
_MAX_SECONDS, _MAX_GIGABYTES = 60.0, 2.0

# Length scales and noise variances. From one start alone the peer often calls everything noise.
_PEER_STARTS = ((1.0, 1e-2), (1.0, 1e-6), (0.3, 1e-3))


def _named_columns(x: Array) -> dict[str, Array]:
    return {f"x{axis}": column for axis, column in enumerate(x.T)}


def fit_table_errors(split: TrainTestSplit) -> tuple[Array, Surrogate]:
    """Return the errors of `fit_table` at the test points, and the surrogate."""
    inputs = _named_columns(split.x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)
        fitted = fit_table({**inputs, "y": split.y}, list(inputs), ["y"])
        return fitted.predict(_named_columns(split.test_x), extrapolate=True)[
            "y"
        ] - split.test_y, fitted


def gaussian_process_errors(split: TrainTestSplit) -> Array:
    """Return the test errors of an anisotropic Matérn 5/2 process with noise, on inputs in 0..1."""
    lower, ranges = split.x.min(axis=0), np.ptp(split.x, axis=0)
    processes = []
    for length, noise in _PEER_STARTS:
        shape = Matern(np.full(len(lower), length), nu=2.5)
        kernel = ConstantKernel() * shape + WhiteKernel(noise, (1e-12, 1.0))
        process = GaussianProcessRegressor(kernel, normalize_y=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            processes.append(process.fit((split.x - lower) / ranges, split.y))
    best = max(processes, key=lambda process: process.log_marginal_likelihood_value_)
    return np.asarray(best.predict((split.test_x - lower) / ranges) - split.test_y)


def error_ratios(problem: RegressionProblem) -> tuple[float, list[float]]:
    """Return our root-mean-square error over the peer's: on all splits together, and on each."""
    own = np.array([np.sum(fit_table_errors(split)[0] ** 2) for split in problem.splits])
    theirs = np.array([np.sum(gaussian_process_errors(split) ** 2) for split in problem.splits])
    return float(np.sqrt(own.sum() / theirs.sum())), np.sqrt(own / theirs).tolist()


def compare_accuracy(problems: Iterable[RegressionProblem]) -> bool:
    """Print the error ratios by group of problems, and return True if they meet the targets."""
    groups: dict[str, dict[str, float]] = defaultdict(dict)
    split_ratios = []
    for problem in problems:
        ratio, each = error_ratios(problem)
        groups[problem.group][problem.name] = ratio
        split_ratios += each
        print(f"{problem.group}, {problem.name}: {ratio:.2g}", file=sys.stderr, flush=True)
    groups["all"] = {f"{g}, {name}": x for g, own in groups.items() for name, x in own.items()}
    print("| Tables | Outputs | Geometric mean | Worst |\n|---|---|---|---|")
    for group, ratios in groups.items():
        mean = geometric_mean(ratios.values())
        worst = max(ratios, key=ratios.__getitem__)
        print(f"| {group} | {len(ratios)} | {mean:.2g} | {ratios[worst]:.2f} ({worst}) |")
    over = sum(ratio > MAX_ERROR_RATIO for ratio in split_ratios)
    count, largest = len(split_ratios), max(split_ratios)
    print(f"Single fits over {MAX_ERROR_RATIO}: {over} of {count}, at most {largest:.2f}.")
    overall = list(groups["all"].values())
    return geometric_mean(overall) < 1 and max(overall) <= MAX_ERROR_RATIO


def underestimate_ratio(split: TrainTestSplit) -> tuple[float, bool]:
    """Return the true largest error over the cross-validated one, and True if the fit warned."""
    errors, fitted = fit_table_errors(split)
    assert fitted.validation is not None
    estimated = max(fitted.validation.largest("y") or 0.0, _MIN_ESTIMATED_ERROR)
    return float(np.abs(errors).max() / np.ptp(split.y) / estimated), bool(
        fitted.validation.warnings
    )


def compare_error_estimates(seeds: range) -> bool:
    """Print the ratio of the true to the estimated error for each kind of design.

    Return True if all fits without a warning meet the target.
    """
    print("| Design | Fits | Without a warning | True / estimated error: median | largest |")
    print("|---|---|---|---|---|")
    largest = 0.0
    for design in table_problems.DESIGNS:
        results = [underestimate_ratio(table_problems.random_table(design, seed)) for seed in seeds]
        unwarned = [ratio for ratio, is_warned in results if not is_warned]
        figures = f"{np.median(unwarned):.2g} | {max(unwarned):.2g}" if unwarned else " | "
        print(f"| {design} | {len(results)} | {len(unwarned)} | {figures} |", flush=True)
        largest = max([largest, *unwarned])
    return largest <= MAX_UNDERESTIMATE


def time_large_grid() -> bool:
    """Print the time and memory of a fit to a large grid. Return True if both meet the targets."""
    levels = (np.linspace(0, 1, count) for count in _LARGE_GRID)
    table = dict(zip("abcdef", (axis.ravel() for axis in np.meshgrid(*levels))))
    a, b, c, d, e, f = table.values()
    start = time.process_time()
    table["y"] = np.sin(3 * a) * np.exp(b * c) + d * e / (1.2 - f)
    fitted = fit_table(table, list("abcdef"), ["y"])
    seconds = time.process_time() - start
    gigabytes = peak_bytes() / 1e9
    print(f"{len(a):,} rows: {seconds:.0f} CPU s, {gigabytes:.2f} GB; {fitted.description}.")
    return seconds <= _MAX_SECONDS and gigabytes <= _MAX_GIGABYTES


def main() -> None:
    """Run the parts that the command line selects."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with the simulators' tables")
    parser.add_argument("--seed", type=int, default=100, help="the first of the designs' seeds")
    parser.add_argument("--only", choices=["grid", "claims", "accuracy"])
    options = parser.parse_args()
    seed, met = options.seed, []
    if options.only in (None, "grid"):
        met.append(time_large_grid())
    if options.only in (None, "claims"):
        met.append(compare_error_estimates(range(seed, seed + 10)))
    if options.only in (None, "accuracy"):
        problems = list(table_problems.function_problems(range(seed, seed + 3)))
        if options.data:
            problems += table_problems.simulator_problems(options.data, seed)
        met.append(compare_accuracy(problems))
    raise SystemExit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
