"""Modifier adaptation with transient measurements: chapters 3 to 5 of Cadavid's thesis."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from flowsheets import isothermal, toy
from flowsheets.isothermal import PLANT, SPECIES
from pipelines.reproductions.checks import at_least, at_most
from pipelines.reproductions.rto_scores import RTOScore, score_course, time_to_converge
from surrogate import Runner, SurrogateWarning, rto
from surrogate.dynamics import simulate
from surrogate.model import optimize
from surrogate.reporting import Check
from surrogate.rto.records import Plant

TITLE = "Cadavid: iterative real-time optimization of the isothermal reactor"
SETTLING = 60.0  # min: the thesis's average, after which a prediction is given up
LONGEST_WAIT = 300.0  # min
SEEDS = 3  # for the tables with noise; the thesis has 100 and 50
ITERATIONS = 50  # the limit behind Table 4.3; the thesis states none for Table 5.3

# Table 4.3, by interval and noise: the profit loss (mol) and the time to within 1 % (min).
_TABLE_4_3 = {
    (5, 1e-3): (68.8, 30.3),
    (5, 1e-2): (604.7, 79.2),
    (10, 1e-3): (123.9, 55.9),
    (10, 1e-2): (172.3, 63.8),
    (20, 1e-3): (228.3, 105.1),
    (20, 1e-2): (227.5, 104.3),
}
# Table 5.3, by window: the profit loss (mol) and the time to stay within 1 % (min).
_TABLE_5_3 = {20: (2376.7, 1084.2), 30: (2311.8, 1101.1)}
_TABLE_5_3_STATIC = (2106.1, 1996.8)
_TABLE_5_3_NOISE = 1e-3
# Section 5.2.3: the plant time to converge without noise (min).
_SCHEMES = {"static": 780, "linear": 385, "nonlinear": 352, "mixed": 225}
_CAUSES = {"c_A": ["c_B"], "c_B": ["c_A"], "c_C": ["c_A", "c_B"], "c_D": ["c_B"]}


class _IsothermalCase:
    """The isothermal reactor, as a model and as a plant, with the thesis's schemes of RTO."""

    def __init__(self) -> None:
        self.model = isothermal.reactor()
        self.nominal = optimize(self.model)
        self.plant_optimum = optimize(self.model, PLANT)
        self.start = {key: self.nominal.values[key] for key in ("u_A", "u_B")}
        self.steady = rto.SteadyPlant(self.model, PLANT)
        self.empty = dict.fromkeys(SPECIES, 0.0)
        run = simulate(self.model, 50, self.start | PLANT, initial=self.empty, step=1)
        self._start_up = {"time": run.times, **run.values}
        samples = np.array([self.start_up(1e-3, 0)[key] for key in SPECIES]).T
        quadratic = rto.polynomial_structure(SPECIES, 2, causes=_CAUSES)
        self.structures = {
            "linear": rto.polynomial_structure(SPECIES, causes=_CAUSES),
            "nonlinear": rto.select_by_bootstrap(samples, quadratic),
        }

    def start_up(self, noise: float, seed: int) -> dict[str, np.ndarray]:
        """Return noisy measurements of the plant's start-up from an empty reactor."""
        rng = np.random.default_rng(seed)
        data = self._start_up
        return data | {key: rng.normal(data[key], noise) for key in SPECIES}

    def plant(self, noise: float, seed: int) -> rto.DynamicPlant:
        """Return the dynamic plant, at rest at the model's optimum."""
        return rto.DynamicPlant(
            self.model, PLANT, start=self.start, period=1, noise=noise, seed=seed
        )

    def run_estimating(self, interval: float, noise: float = 0.0, seed: int = 0) -> rto.Course:
        """Run RTO with parameters estimated from transients of `interval` minutes."""
        plant = rto.estimating(
            self.plant(noise, seed), rto.ParameterEstimator(self.model, 1), patience=interval
        )
        tolerance = 0.0 if noise else 0.01  # a noisy run takes all of its iterations
        optimizer = rto.Optimizer(
            self.model, gradients="exact", input_filter=0.5, tolerance=tolerance
        )
        return optimizer.run(plant, ITERATIONS, name="linearized dynamic model")

    def run_predicting(
        self, kinds: list[str], length: int = 6, noise: float = 0.0, seed: int = 0
    ) -> rto.Course:
        """Run MAWQA with steady states predicted from a moving window of `length` samples."""
        structures = {kind: self.structures[kind] for kind in kinds}
        window = rto.MovingWindow(
            SPECIES,
            structures,
            length=length,
            consistent=isothermal.is_consistent,
            method="instrumental-variables" if noise else "least-squares",
        )
        plant = rto.predicting(
            self.plant(noise, seed), isothermal.observe, patience=SETTLING, window=window
        )
        return self._mawqa(plant, "mixed" if len(kinds) > 1 else kinds[0])

    def run_waiting(self, noise: float = 0.0, seed: int = 0) -> rto.Course:
        """Run MAWQA with each visit lasting until the concentrations are found to be steady."""
        plant = rto.waiting(self.plant(noise, seed), isothermal.observe, patience=LONGEST_WAIT)
        return self._mawqa(plant, "static")

    def _mawqa(self, plant: Plant, name: str) -> rto.Course:
        optimizer = rto.Optimizer(self.model, method="mawqa", step=0.1, tolerance=0.005)
        return optimizer.run(plant, ITERATIONS, name=f"MAWQA, {name}")

    def score(self, course: rto.Course) -> RTOScore:
        """Return the score of a run against the plant's optimum."""
        assert self.plant_optimum.cost is not None
        return score_course(course, self.steady, self.plant_optimum.cost)


def compute(runner: Runner) -> list[object]:
    """Return the checks against the thesis's tables, and the runs without noise."""
    case = _IsothermalCase()
    estimated = case.run_estimating(5)
    courses = {
        "static": case.run_waiting(),
        "linear": case.run_predicting(["linear"]),
        "nonlinear": case.run_predicting(["nonlinear"]),
        "mixed": case.run_predicting(["linear", "nonlinear"]),
    }
    checks = [
        *_table_4_2_checks(case),
        *_mismatch_checks(case),
        _toy_check(),
        *_estimation_checks(case, estimated),
    ]
    checks += _scheme_checks(case, courses)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)  # noise makes some iterations fail
        checks += _noise_checks(case)
    return [checks, estimated, *courses.values()]


def _scheme_checks(case: _IsothermalCase, courses: dict[str, rto.Course]) -> Iterator[Check]:
    times = {name: time_to_converge(course) for name, course in courses.items()}
    visits = len(courses["static"].times) if courses["static"].converged else np.inf
    yield at_most("MAWQA: steady-state iterations to converge", 13, visits, 16)
    yield Check("Mean wait for steady state (min)", SETTLING, times["static"] / visits)
    for name, course in courses.items():
        label = f"{course.name}: plant time to converge (min)"
        if name == "static":
            yield Check(label, _SCHEMES[name], times[name])
        else:  # in the thesis every kind of prediction at least halves the time
            yield at_most(label, _SCHEMES[name], times[name], times["static"] / 2)
            yield Check(f"{course.name}: visits", None, len(course.times))
        label = f"{course.name}: final distance from the optimum (%)"
        yield at_most(label, None, 100 * case.score(course).gap, 1)
    published = ", ".join(sorted(_SCHEMES, key=_SCHEMES.__getitem__))
    ours = ", ".join(sorted(times, key=times.__getitem__))
    yield Check("MAWQA: the schemes, fastest first", published, ours)


def _table_4_2_checks(case: _IsothermalCase) -> Iterator[Check]:
    # The thesis prints G1 = -0.48 at the model's optimum, which its own equations do not give.
    published = {"model": (14.52, 14.9, 4.51, -0.525, 0), "plant": (17.2, 30.3, 15.42, 0, -0.19)}
    for (name, row), optimum in zip(published.items(), (case.nominal, case.plant_optimum)):
        for key, value in zip(("u_A", "u_B", "J", "G1", "G2"), row):
            label = f"Table 4.2, {name}: {key}"
            if (name, key) == ("model", "G1"):
                label += " (corrected)"
            yield Check.near(label, value, optimum.values[key], 0.01)


def _mismatch_checks(case: _IsothermalCase) -> Iterator[Check]:
    def count_rejections(noise: float, seeds: range, parameters: list[str] | None = None) -> int:
        levels = dict.fromkeys(SPECIES, noise)
        return sum(
            rto.check_mismatch(
                case.model,
                case.start_up(noise, seed),
                levels,
                parameters=parameters,
                initial=case.empty,
            ).rejected
            for seed in seeds
        )

    # 1 to 11 in 100 covers 99 % of the outcomes of a test at 5 %.
    for k, (noise, published) in enumerate({1e-3: 4, 5e-3: 3, 1e-2: 7}.items()):
        rejections = count_rejections(noise, range(100 * k, 100 * (k + 1)))
        yield Check.between(
            f"Table 3.2: false rejections in 100, noise {noise:g}", published, rejections, 1, 11
        )
    rejections = sum(
        count_rejections(1e-3, range(5), list(pair)) for pair in itertools.combinations(PLANT, 2)
    )
    yield at_least("Rejections in 15 with a wrong parameter left out", 15, rejections, 15)


def _toy_check() -> Check:
    model = toy.reactor()
    plant = rto.DynamicPlant(model, toy.PLANT, start={"u_A": 1}, period=1)
    estimator = rto.ParameterEstimator(model, 1)
    for _ in range(10):
        estimates = estimator.add({"u_A": 3}, plant.sample({"u_A": 3}))
    return Check.near("Toy example: k after 10 min", 0.1, (estimates or {})["k"], 1e-4)


def _estimation_checks(case: _IsothermalCase, course: rto.Course) -> Iterator[Check]:
    errors = np.max(
        [np.abs(x / case.plant_optimum.values[key] - 1) for key, x in course.inputs.items()], axis=0
    )
    for fraction, published, latest in ((0.1, 30, 30), (0.01, 60, 70)):
        time = (
            course.times[np.flatnonzero(errors > fraction).max()]
            if errors[-1] <= fraction
            else np.inf
        )
        name = f"Linearized dynamic model: inputs within {100 * fraction:g} % from (min)"
        yield at_most(name, published, time, latest)


def _noise_checks(case: _IsothermalCase) -> Iterator[Check]:
    for (interval, noise), (loss, time) in _TABLE_4_3.items():
        name = f"Table 4.3, every {interval} min, noise {noise:g}"
        scores = [case.score(case.run_estimating(interval, noise, seed)) for seed in range(SEEDS)]
        yield _mean_loss_check(name, loss, scores)
        yield from _mean_time_checks(name, "reach", time, [score.arrival_time for score in scores])
    kinds = list(case.structures)
    for length, published in _TABLE_5_3.items():
        courses = [
            case.run_predicting(kinds, length, _TABLE_5_3_NOISE, seed) for seed in range(SEEDS)
        ]
        yield from _table_5_3_checks(case, f"window of {length}", published, courses)
    courses = [case.run_waiting(_TABLE_5_3_NOISE, seed) for seed in range(SEEDS)]
    yield from _table_5_3_checks(case, "static", _TABLE_5_3_STATIC, courses)


def _table_5_3_checks(
    case: _IsothermalCase, row: str, published: tuple[float, float], courses: list[rto.Course]
) -> Iterator[Check]:
    name = f"Table 5.3, {row}"
    loss, time = published
    scores = [case.score(course) for course in courses]
    yield _mean_loss_check(name, loss, scores)
    yield from _mean_time_checks(
        name, "stay within", time, [score.settling_time for score in scores]
    )


def _mean_loss_check(name: str, published: float, scores: list[RTOScore]) -> Check:
    mean = float(np.mean([score.loss for score in scores]))
    return Check(f"{name}: profit loss (mol)", published, mean)


def _mean_time_checks(
    name: str, verb: str, published: float, times: list[float]
) -> Iterator[Check]:
    """Yield the count of runs that arrive, and the mean time of those runs alone."""
    arrived = [time for time in times if np.isfinite(time)]
    mean = float(np.mean(arrived)) if arrived else None
    yield Check(f"{name}: runs that {verb} 1 %", None, f"{len(arrived)} of {len(times)}")
    yield Check(f"{name}: their time to {verb} 1 % (min)", published, mean)
