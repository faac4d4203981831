"""Every method of real-time optimization on the Williams-Otto reactor, with and without noise."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flowsheets import williams_otto_reactor as reactor
from pipelines.reproductions.checks import at_most
from surrogate import Runner, SurrogateWarning, rto
from surrogate.model import optimize
from surrogate.reporting import Check

TITLE = "After del Rio Chanona and others: real-time optimization of the Williams-Otto reactor"
SEEDS = 20
VISITS = 30
DEFAULT_METHOD = "Gaussian processes"
METHODS: dict[str, dict[str, Any]] = {
    DEFAULT_METHOD: {},
    "MAWQA": {"method": "mawqa"},
    "finite differences": {"gradients": "finite-differences"},
    "past setpoints": {"gradients": "past-setpoints"},
    "Broyden": {"gradients": "broyden"},
    "neighbouring extremals": {"gradients": "neighbouring-extremals"},
    "exact gradients": {"gradients": "exact"},
}
# The default start is the model's optimum, which violates a constraint of the plant.
FEASIBLE_START = {"FB": 6.9, "T": 83.0}
_NEAR_PERCENT = 1.0  # % of the optimal profit, and of a constraint's bound


@dataclass(frozen=True)
class RTORunScore:
    """One run, scored on the plant without its noise.

    `arrival` counts the visits until the setpoint was first within 1 % of the optimal profit and of
    the constraints. `gap` is the last setpoint's optimality gap, and `violation` the worst
    constraint violation of any visit, both in percent.
    """

    course: rto.Course
    arrival: float
    gap: float
    violation: float


class WilliamsOttoBenchmark:
    """The Williams-Otto reactor, with a structurally wrong model and the plant's true optimum."""

    def __init__(self) -> None:
        self.model, true_model = reactor.model(), reactor.plant()
        self.optimum = optimize(true_model)
        self._steady = rto.SteadyPlant(true_model)
        assert self.optimum.cost is not None
        self.optimal_cost = self.optimum.cost

    def run_method(
        self, method: str, seed: int | None, start: Mapping[str, float] | None = None
    ) -> RTORunScore:
        """Run one of the METHODS and score it. Without a seed there is no noise."""
        rng = None if seed is None else np.random.default_rng(seed)
        optimizer = rto.Optimizer(self.model, start=start, **METHODS[method])
        arrival, violations = np.inf, []
        for visit in range(1, VISITS + 1):
            observation = self._steady(optimizer.ask())
            violations.append(_violation(observation))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SurrogateWarning)  # the course keeps them
                optimizer.tell(observation if rng is None else add_noise(observation, rng))
            at_setpoint = self._steady(optimizer.course.setpoint)
            gap = 100 * abs(at_setpoint.cost / self.optimal_cost - 1)
            if max(gap, _violation(at_setpoint)) <= _NEAR_PERCENT:
                arrival = min(arrival, visit)
            if optimizer.finished:
                break
        return RTORunScore(replace(optimizer.course, name=method), arrival, gap, max(violations))


def add_noise(observation: rto.Observation, rng: np.random.Generator) -> rto.Observation:
    """Return an observation with Gaussian noise.

    The gradients stay exact. Only the method "exact gradients" uses them.
    """
    noise = reactor.NOISE
    return replace(
        observation,
        cost=rng.normal(observation.cost, noise["cost"]),
        constraints={key: rng.normal(x, noise[key]) for key, x in observation.constraints.items()},
        measurements={
            key: rng.normal(x, noise["xA"]) for key, x in observation.measurements.items()
        },
    )


def _violation(observation: rto.Observation) -> float:
    return 100 * max(0.0, *(x / reactor.LIMITS[key] for key, x in observation.constraints.items()))


def compute(runner: Runner) -> list[object]:
    """Return the checks of every method, and one noisy run of each."""
    benchmark = WilliamsOttoBenchmark()
    best = benchmark.optimum
    separately = "a separate implementation"
    checks = [
        Check.near(
            f"The plant's optimal cost ($/s; {separately})", -75.82, benchmark.optimal_cost, 0.005
        ),
        Check.near(f"Its FB (kg/s; {separately})", 4.389, best.values["FB"], 0.001),
        Check.near(f"Its T (°C; {separately})", 80.49, best.values["T"], 0.01),
    ]
    shown = []
    for method in METHODS:
        checks += _noise_free_checks(method, benchmark.run_method(method, None))
        runs = [benchmark.run_method(method, seed) for seed in range(SEEDS)]
        checks += _noise_checks(f"{method}, with noise", runs, is_default=method == DEFAULT_METHOD)
        shown.append(runs[0].course)

    name = f"{DEFAULT_METHOD}, with noise, from a feasible start"
    runs = [benchmark.run_method(DEFAULT_METHOD, seed, FEASIBLE_START) for seed in range(SEEDS)]
    checks += _noise_checks(name, runs, is_default=True)
    worst = max(run.violation for run in runs)
    checks.append(at_most(f"{name}: worst violation of a limit (%)", None, worst, 10))
    return [checks, *shown]


def _noise_free_checks(method: str, run: RTORunScore) -> Iterator[Check]:
    name, course = f"{method}, without noise", run.course
    yield Check(f"{name}: visits to come within 1 %", None, _format_visits(run.arrival))
    yield Check(f"{name}: end", None, f"{course.status} after {len(course.costs)} visits")
    if course.converged:
        yield at_most(f"{name}: gap when it claims convergence (%)", None, run.gap, 2)


def _noise_checks(name: str, runs: list[RTORunScore], *, is_default: bool) -> Iterator[Check]:
    arrival = float(np.median([run.arrival for run in runs]))
    worst = max(run.gap for run in runs)
    arriving = f"{name}: median visits to come within 1 %"
    ending = f"{name}: worst gap at visit {VISITS} (%)"
    if is_default:
        yield at_most(arriving, None, arrival, 10)
        yield at_most(ending, None, worst, 2)
    else:
        yield Check(arriving, None, _format_visits(arrival))
        yield Check(ending, None, worst)
    converged_gaps = [run.gap for run in runs if run.course.converged]
    yield Check(f"{name}: runs that converge", None, f"{len(converged_gaps)} of {len(runs)}")
    if converged_gaps:
        yield at_most(f"{name}: worst gap among those (%)", None, max(converged_gaps), 2)


def _format_visits(visits: float) -> float | str:
    return visits if np.isfinite(visits) else f"over {VISITS}"
