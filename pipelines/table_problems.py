"""Regression test problems for `fit_table`: analytic test functions, and simulators' tables."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from surrogate import read_table
from surrogate._arrays import Array

ROWS = (30, 80, 200)
_TEST_POINTS = 2000
_SPLITS = 5  # together they withhold each row once


@dataclass(frozen=True)
class TrainTestSplit:
    """A training set and a test set: points as (rows, inputs), and one output's values."""

    x: Array
    y: Array
    test_x: Array
    test_y: Array


@dataclass(frozen=True)
class RegressionProblem:
    """One output to fit. Its error is the root mean square over the test rows of all splits."""

    group: str
    name: str
    splits: list[TrainTestSplit]


def branin(a: Array, b: Array) -> Array:
    """The Branin function."""
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def franke(a: Array, b: Array) -> Array:
    """Franke's function."""
    a, b = 9 * a, 9 * b
    return (
        0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
        + 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        + 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
        - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)
    )


def camel(a: Array, b: Array) -> Array:
    """The six-hump camel function."""
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def ishigami(a: Array, b: Array, c: Array) -> Array:
    """The Ishigami function."""
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def sobol_g(*x: Array) -> Array:
    """Sobol's g-function, which has a kink in the middle of each axis."""
    return np.prod([(np.abs(4 * v - 2) + k) / (1 + k) for v, k in zip(x, (0, 1, 4.5, 9))], axis=0)


def park(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Park's function of four inputs."""
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def friedman(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """Friedman's function of five inputs."""
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def circuit(*x: Array) -> Array:
    """The midpoint voltage of a push-pull amplifier."""
    Rb1, Rb2, Rf, Rc1, Rc2, beta = x
    base, gain = 12 * Rb2 / (Rb1 + Rb2), beta * (Rc2 + 9)
    return ((base + 0.74) * gain + 11.35 * Rf + 0.74 * Rf * gain / Rc1) / (gain + Rf)


def piston(*x: Array) -> Array:
    """The cycle time of a piston."""
    mass, area, V0, spring, p0, Ta, T0 = x
    force = p0 * area + 19.62 * mass - spring * V0 / area
    gas = p0 * V0 * Ta / T0
    V = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / V**2))


def borehole(*x: Array) -> Array:
    """The flow of water through a borehole."""
    rw, r, Tu, Hu, Tl, Hl, length, Kw = x
    log_ratio = np.log(r / rw)
    resistance = 1 + 2 * length * Tu / (log_ratio * rw**2 * Kw) + Tu / Tl
    return 2 * np.pi * Tu * (Hu - Hl) / (log_ratio * resistance)


def robot_arm(*x: Array) -> Array:
    """The distance from the shoulder to the end of a planar arm of four segments."""
    angles, lengths = np.cumsum(x[:4], axis=0), np.array(x[4:])
    return np.abs((lengths * np.exp(1j * angles)).sum(axis=0))


Box = Sequence[tuple[float, float]]
FUNCTIONS: list[tuple[Callable[..., Array], Box]] = [
    (branin, [(-5, 10), (0, 15)]),
    (franke, [(0, 1)] * 2),
    (camel, [(-2, 2), (-1, 1)]),
    (ishigami, [(-np.pi, np.pi)] * 3),
    (sobol_g, [(0, 1)] * 4),
    (park, [(0, 1)] * 4),
    (friedman, [(0, 1)] * 5),
    (circuit, [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]),
    (piston, [(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296),
              (340, 360)]),
    (borehole, [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820),
                (1120, 1680), (9855, 12045)]),
    (robot_arm, [(0, 2 * np.pi)] * 4 + [(0, 1)] * 4),
]  # fmt: skip

# By file, the inputs and the outputs.
SIMULATOR_TABLES = {
    "idaes_sco2_500_points.csv": (
        ["CO2SM.Pressure", "CO2SM.Temperature"],
        ["CO2SM.CO2_Enthalpy", "CO2SM.CO2_Entropy"],
    ),
    "foqus_mea.csv": (
        ["FGIN", "FGIN_CO2MASSFRAC", "SOLVENTIN", "STRIPPER_PRESSURE", "SOLVENTAMINECONC",
         "SOLVENTCO2LOADING"],
        ["CO2CAPTUREPERC", "SRD"],
    ),
    "idaes_sofc_soec.csv": (
        ["sofc_power", "hydrogen_production"],
        ["net_power", "steam_turbine_power", "asu_load", "cell_potential", "stack_conversion",
         "total_natural_gas_flow", "total_variable_cost", "water flowrate to SOEC"],
    ),
}  # fmt: skip


def function_problems(seeds: Sequence[int]) -> Iterator[RegressionProblem]:
    """Yield each test function on a Latin hypercube for each seed, tested at random points."""
    for function, box in FUNCTIONS:
        lower, upper = np.array(box).T
        for rows in ROWS:
            splits = []
            for seed in seeds:
                rng = np.random.default_rng([seed, rows, len(box)])
                x = qmc.scale(qmc.LatinHypercube(len(box), seed=rng).random(rows), lower, upper)
                test_x = rng.uniform(x.min(axis=0), x.max(axis=0), (_TEST_POINTS, len(box)))
                splits.append(TrainTestSplit(x, function(*x.T), test_x, function(*test_x.T)))
            yield RegressionProblem(f"{rows} rows", function.__name__, splits)


def simulator_problems(folder: Path, seed: int) -> Iterator[RegressionProblem]:
    """Yield each output of the simulators' tables, split for five-fold cross-validation."""
    for file, (inputs, outputs) in SIMULATOR_TABLES.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*looks like a status")  # all its runs succeeded
            table = read_table(folder / file, inputs + outputs)
        x = np.column_stack([table[name] for name in inputs])
        fold = np.random.default_rng(seed).permutation(len(x)) % _SPLITS
        for name in outputs:
            y = table[name]
            splits = [
                TrainTestSplit(x[fold != k], y[fold != k], x[fold == k], y[fold == k])
                for k in range(_SPLITS)
            ]
            yield RegressionProblem(file, name, splits)


class TableDesign(StrEnum):
    """The ways in which the rows of a random table are laid out."""

    RANDOM = "random"
    GRID = "grid"
    GRID_WITH_HOLES = "grid with holes"
    MIXED = "mixed"
    ONE_AT_A_TIME = "one at a time"


DESIGNS: tuple[str, ...] = tuple(TableDesign)


def random_table(design: str, seed: int) -> TrainTestSplit:
    """Return a random smooth response in two to five inputs, tested all over its box."""
    rng = np.random.default_rng([seed, DESIGNS.index(design)])
    axes = int(rng.integers(2, 6))
    x = _random_design(TableDesign(design), axes, rng)
    test_x = rng.uniform(x.min(axis=0), x.max(axis=0), (_TEST_POINTS, axes))
    shapes: list[Callable[[Array], Array]] = [
        np.sin,
        np.tanh,
        lambda v: np.exp(v / 2),
        lambda v: 1 / (1 + v**2),
        lambda v: np.log(1 + np.exp(2 * v)),
    ]
    terms = [shapes[k] for k in rng.integers(len(shapes), size=3)]
    weights = rng.normal(size=(3, axes)) * rng.uniform(0.5, 3) * (rng.random((3, axes)) < 0.7)
    weights[0, :2] += 0.5  # so that the first two inputs always interact
    shifts = rng.normal(size=3)

    def response(points: Array) -> Array:
        arguments = (points - 0.5) @ weights.T + shifts
        return np.sum([term(v) for term, v in zip(terms, arguments.T)], axis=0)

    return TrainTestSplit(x, response(x), test_x, response(test_x))


def _random_design(design: TableDesign, axes: int, rng: np.random.Generator) -> Array:
    if design in (TableDesign.GRID, TableDesign.GRID_WITH_HOLES):
        level_limit = {2: 16, 3: 8, 4: 6, 5: 5}[axes]
        levels = [np.linspace(0, 1, count) for count in rng.integers(4, level_limit, axes)]
        x = np.column_stack([axis.ravel() for axis in np.meshgrid(*levels)])
        if design is TableDesign.GRID:
            return x
        failure_score = x @ rng.normal(size=axes) + rng.normal(0, rng.uniform(0, 1), len(x))
        return x[failure_score < np.quantile(failure_score, rng.uniform(0.7, 0.95))]
    if design is TableDesign.ONE_AT_A_TIME:
        count = int(rng.integers(5, 12))
        x = np.tile(rng.uniform(0.3, 0.7, axes), (axes, count, 1))
        x[np.arange(axes), :, np.arange(axes)] = np.linspace(0, 1, count)
        return x.reshape(-1, axes)
    x = rng.random((int(rng.integers(30, 201)), axes))
    if design is TableDesign.MIXED:
        for axis in range(rng.integers(1, axes)):
            x[:, axis] = rng.choice(np.linspace(0, 1, rng.integers(3, 8)), len(x))
    return x
