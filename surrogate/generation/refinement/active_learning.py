"""Active learning of a simulator by Gaussian-process regression, with uncertainty sampling.

Only a thin region around the optimal surface matters. Each round draws candidates in that region,
as the regression so far predicts it, and runs those at which the cost and the constraints are most
uncertain. Learning ends when all runs of a round were predicted well, or when its budget is spent.
The surrogate is then built on the regression.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.engines.simulators.engine import BlackBoxEngine
from surrogate.engines.simulators.regression.regression_engine import RegressionEngine
from surrogate.engines.simulators.regression.response_surface import ResponseSurface
from surrogate.engines.simulators.regression.sampling_region import SamplingRegion
from surrogate.engines.simulators.solvers.nominal_optimum import (
    NOISY_THRESHOLD,
    describe_ignored,
    ignored_variables,
)
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError
from surrogate.generation.options import Options
from surrogate.generation.validation import DEFAULT_CORNERS
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner, solve_held

_MANY_VARIABLES, _TOO_MANY_VARIABLES = 5, 12
_FINEST_TOLERANCE = 1e-4  # below it, the simulator itself is the better model
_BATCH_SIZE, _MAX_RUNS = 6, 24  # for each variable
_SURFACE_POINTS, _SURFACE_CORNERS, _CANDIDATES_PER_POINT = 48, 16, 6
_WARM_START_BATCHES = 3  # after these, a fit starts from the previous length scales
# Fraction of the cost's change: enough for an optimum that only places further runs.
_ROUGH_OPTIMUM_TOLERANCE = 1e-7
_PREDICTION_TOLERANCE = 1e-4  # fraction of a result's range over the runs
# Fraction of the tolerance: a smaller uncertainty does not justify a run.
_NEGLIGIBLE_UNCERTAINTY = 0.01
# Of a round's runs; above it, a smooth regression would hide an infeasible region.
_MAX_FAILED_FRACTION = 0.2

# The division of a budget of runs.
_RUNS_PER_OPTIMUM = 1.1  # some have to be tried again
_VALIDATION_FRACTION = 0.35  # the most that is kept for confirming optima
_LEARNING_FRACTION = 0.9  # of the rest, which leaves some runs for retries


@contextmanager
def limit_calls(engine: Engine, max_calls: int | None) -> Iterator[None]:
    """Limit a black box to `max_calls` runs inside this context."""
    if isinstance(engine, BlackBoxEngine):
        with engine.simulator.budget.limited_to(max_calls):
            yield
    elif max_calls is None:
        yield
    else:
        raise InputError(
            f"max_calls counts the runs of a BlackBox, but {engine.layout.name!r} has equations. "
            "Use max_solves, with a tolerance."
        )


def is_noisy(engine: Engine) -> bool:
    """Return True for a simulator whose noise is too large to ignore."""
    return isinstance(engine, BlackBoxEngine) and engine.accuracy > NOISY_THRESHOLD


def remaining_runs(engine: Engine) -> float:
    """Return the runs that remain in a simulator's budget, or infinity for other models."""
    return engine.simulator.budget.remaining if isinstance(engine, BlackBoxEngine) else np.inf


def has_no_runs_left(engine: Engine) -> bool:
    return remaining_runs(engine) < 1


def describe_ignored_disturbances(engine: Engine) -> list[str]:
    """Return a warning about any disturbances that a simulator seems not to read."""
    if not isinstance(engine, BlackBoxEngine):
        return []
    disturbances = [v.name for v in engine.layout.disturbances]
    names = [
        n for n in ignored_variables(engine.simulator, engine.nominal_optimum) if n in disturbances
    ]
    return [describe_ignored(engine.layout.name, names)] if names else []


def choose_engine(engine: Engine, options: Options, runner: Runner) -> Engine:
    """Return an engine on a learnt regression if that saves runs, and otherwise `engine`.

    A small simulator without noise is cheap and exact as it is.
    """
    if not isinstance(engine, BlackBoxEngine) or not _is_learning_worthwhile(engine, options):
        return engine
    left = engine.simulator.budget.remaining
    count = len(engine.simulator.scale)
    reserve = int(
        min(_RUNS_PER_OPTIMUM * _optima_to_confirm(engine, options), _VALIDATION_FRACTION * left)
    )
    allowed = int(min(_MAX_RUNS * count, _LEARNING_FRACTION * (left - reserve)))
    if allowed <= count:
        return engine
    region = SamplingRegion(engine)
    responses = _learn(engine, region, allowed, runner, options.seed)
    if responses is None:
        return engine
    negligible = min(_PREDICTION_TOLERANCE, _NEGLIGIBLE_UNCERTAINTY * _tightest_tolerance(options))
    learnt = RegressionEngine(engine, region, responses, reserve=reserve, negligible=negligible)
    learnt.setup_calls += len(responses.processes[0].points) - len(region.earlier_runs())
    return learnt


def _optima_to_confirm(engine: BlackBoxEngine, options: Options) -> int:
    count = engine.validation_points if options.validation is None else options.validation
    if not count:
        return 0
    return count + min(1 << len(engine.layout.disturbances), DEFAULT_CORNERS)


def _is_learning_worthwhile(engine: BlackBoxEngine, options: Options) -> bool:
    count, layout = len(engine.simulator.scale), engine.layout
    if not layout.inputs or not layout.disturbances or count > _TOO_MANY_VARIABLES:
        return False
    if layout.cost is None or layout.cost < count:
        return False
    if engine.simulator.budget.max_calls is not None or is_noisy(engine):
        return True
    return count >= _MANY_VARIABLES and _tightest_tolerance(options) >= _FINEST_TOLERANCE


def _tightest_tolerance(options: Options) -> float:
    given = options.tolerance
    return min(given.values()) if isinstance(given, dict) else given or 1.0


def _learn(
    engine: BlackBoxEngine, region: SamplingRegion, allowed: int, runner: Runner, seed: int
) -> ResponseSurface | None:
    """Run the active-learning loop, and return the regression, or None if many runs fail."""
    layout, scale = engine.layout, engine.simulator.scale
    random = np.random.default_rng([seed, 2])
    limited = (signal.column for signal in layout.constraints.values())
    target_columns = [k for k in (layout.cost, *limited) if k is not None and k >= len(scale)]
    corners = designs.corners(layout.disturbances, _SURFACE_CORNERS, random)
    disturbances = np.vstack(
        [corners, designs.sobol(layout.disturbances, _SURFACE_POINTS, seed=seed)]
    )
    surface = np.array([engine.predict_optimum(d) for d in disturbances])
    runs = region.earlier_runs()
    responses: ResponseSurface | None = None
    while allowed > 0:
        count = min(_BATCH_SIZE * len(scale), allowed)
        allowed -= count
        if responses is None:
            points = region.perturb(surface[np.arange(count) % len(surface)], random)
        else:
            regression = RegressionEngine(engine, region, responses)
            surface = np.array(
                [regression.surface_optimum(x, tolerance=_ROUGH_OPTIMUM_TOLERANCE) for x in surface]
            )
            candidates = region.perturb(np.repeat(surface, _CANDIDATES_PER_POINT, axis=0), random)
            points = responses.select_infill_points(candidates, target_columns, count)
        solutions = _run_at(engine, points, runner)
        if (~solutions.solved).mean() > _MAX_FAILED_FRACTION:
            return None
        new = solutions.values[solutions.solved]
        runs = np.vstack([runs, new])
        is_known = responses is not None and _predicts_well(responses, new, runs, engine.noise)
        earlier = responses if len(runs) > _WARM_START_BATCHES * count else None
        responses = ResponseSurface.fit(runs, scale, earlier=earlier, rotation=region.rotation)
        if is_known:
            break
    return responses


def _run_at(engine: BlackBoxEngine, points: Array, runner: Runner) -> Solutions:
    """Run the points as samples with c = u, so that they run in parallel and are journaled."""
    layout = engine.layout
    u, d = np.hsplit(points, [len(layout.inputs)])
    rows = np.eye(len(layout.inputs), layout.signal_count)
    return solve_held(runner, engine, rows, np.hstack([d, u]), label="learning")


def _predicts_well(responses: ResponseSurface, new: Array, runs: Array, noise: Array) -> bool:
    """Return True if the regression predicted the `new` runs within its tolerance.

    No run can show an error below the noise, so a noisy simulator uses its whole budget.
    """
    count = responses.processes[0].points.shape[1]
    errors = np.array([responses.linearize(run[:count])[0] for run in new]) - new
    largest = np.maximum(np.abs(errors).max(axis=0), noise)
    return bool((largest <= _PREDICTION_TOLERANCE * np.ptp(runs, axis=0)).all())
