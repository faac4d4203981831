"""Learning a simulator's responses from few runs, before its surrogate is built.

Only a thin tube around the optimal surface matters. Each round takes candidates in that tube, as
the model so far sees it, and runs those at which the cost and the constraints are least certain. It
ends when a round's runs were all foretold well, or when the runs set aside for it are spent.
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
    NOISY,
    describe_ignored,
    ignored_variables,
)
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError
from surrogate.generation.options import Options
from surrogate.generation.validation import USUAL_CORNERS
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner, solve_held

_MANY_VARIABLES, _TOO_MANY_VARIABLES = 5, 12
_FINEST_TOLERANCE = 1e-4  # below it, the simulator itself is the better model
_BATCH, _MOST_RUNS = 6, 24  # for each variable
_SURFACE_POINTS, _SURFACE_CORNERS, _OFFSETS_EACH = 48, 16, 6
_SETTLED_BATCHES = 3  # with more runs than these, a fit may start from the last one's lengths
_ROUGHLY = 1e-7  # of the cost's change: enough for an optimum that only places further runs
_WELL_FORETOLD = 1e-4  # of a result's range over the runs
_NEGLIGIBLE = 0.01  # of a tolerance: a smaller doubt is not worth a run
_MOST_FAILED = 0.2  # of a round's runs; beyond that, a smooth model would paper over a hole

# Sharing out a budget.
_RUNS_AN_OPTIMUM = 1.1  # some have to be tried again
_VALIDATION_SHARE = 0.35  # the most that is kept for confirming optima
_LEARNING_SHARE = 0.9  # of the rest, which leaves some runs for retries


@contextmanager
def within_budget(engine: Engine, max_calls: int | None) -> Iterator[None]:
    if isinstance(engine, BlackBoxEngine):
        with engine.probe.tally.limited_to(max_calls):
            yield
    elif max_calls is None:
        yield
    else:
        raise InputError(
            f"max_calls counts the runs of a BlackBox, but {engine.layout.name!r} has equations. "
            "Use max_solves, with a tolerance."
        )


def is_noisy(engine: Engine) -> bool:
    return isinstance(engine, BlackBoxEngine) and engine.accuracy > NOISY


def runs_left(engine: Engine) -> float:
    return engine.probe.tally.left if isinstance(engine, BlackBoxEngine) else np.inf


def has_no_runs_left(engine: Engine) -> bool:
    return runs_left(engine) < 1


def ignored_disturbances(engine: Engine) -> list[str]:
    """A note on those that a simulator seems not to read, if there are any."""
    if not isinstance(engine, BlackBoxEngine):
        return []
    disturbances = [v.name for v in engine.layout.disturbances]
    names = [n for n in ignored_variables(engine.probe, engine.centre) if n in disturbances]
    return [describe_ignored(engine.layout.name, names)] if names else []


def learnt_if_it_pays(engine: Engine, options: Options, runner: Runner) -> Engine:
    """A small simulator without noise is cheap and exact as it is."""
    if not isinstance(engine, BlackBoxEngine) or not _pays(engine, options):
        return engine
    left = engine.probe.tally.left
    count = len(engine.probe.scale)
    reserve = int(
        min(_RUNS_AN_OPTIMUM * _optima_to_confirm(engine, options), _VALIDATION_SHARE * left)
    )
    allowed = int(min(_MOST_RUNS * count, _LEARNING_SHARE * (left - reserve)))
    if allowed <= count:
        return engine
    tube = SamplingRegion(engine)
    responses = _learn(engine, tube, allowed, runner, options.seed)
    if responses is None:
        return engine
    negligible = min(_WELL_FORETOLD, _NEGLIGIBLE * _tightest(options))
    learnt = RegressionEngine(engine, tube, responses, reserve=reserve, negligible=negligible)
    learnt.setup_calls += len(responses.processes[0].points) - len(tube.earlier_runs())
    return learnt


def _optima_to_confirm(engine: BlackBoxEngine, options: Options) -> int:
    count = engine.validation_points if options.validation is None else options.validation
    if not count:
        return 0
    return count + min(1 << len(engine.layout.disturbances), USUAL_CORNERS)


def _pays(engine: BlackBoxEngine, options: Options) -> bool:
    count, layout = len(engine.probe.scale), engine.layout
    if not layout.inputs or not layout.disturbances or count > _TOO_MANY_VARIABLES:
        return False
    if layout.cost is None or layout.cost < count:
        return False
    if engine.probe.tally.ceiling is not None or is_noisy(engine):
        return True
    return count >= _MANY_VARIABLES and _tightest(options) >= _FINEST_TOLERANCE


def _tightest(options: Options) -> float:
    given = options.tolerance
    return min(given.values()) if isinstance(given, dict) else given or 1.0


def _learn(
    engine: BlackBoxEngine, tube: SamplingRegion, allowed: int, runner: Runner, seed: int
) -> ResponseSurface | None:
    """None if many runs fail."""
    layout, scale = engine.layout, engine.probe.scale
    random = np.random.default_rng([seed, 2])
    limited = (signal.column for signal in layout.constraints.values())
    watched = [k for k in (layout.cost, *limited) if k is not None and k >= len(scale)]
    corners = designs.corners(layout.disturbances, _SURFACE_CORNERS, random)
    places = np.vstack([corners, designs.sobol(layout.disturbances, _SURFACE_POINTS, seed=seed)])
    surface = np.array([engine.first_guess(d) for d in places])
    runs, responses = tube.earlier_runs(), None
    while allowed > 0:
        count = min(_BATCH * len(scale), allowed)
        allowed -= count
        if responses is None:
            points = tube.scatter(surface[np.arange(count) % len(surface)], random)
        else:
            so_far = RegressionEngine(engine, tube, responses)
            surface = np.array([so_far.model_optimum(x, settled=_ROUGHLY) for x in surface])
            candidates = tube.scatter(np.repeat(surface, _OFFSETS_EACH, axis=0), random)
            points = responses.least_known(candidates, watched, count)
        found = _run_at(engine, points, runner)
        if (~found.solved).mean() > _MOST_FAILED:
            return None
        new = found.values[found.solved]
        runs = np.vstack([runs, new])
        is_known = responses is not None and _foretells(responses, new, runs, engine.noise)
        earlier = responses if len(runs) > _SETTLED_BATCHES * count else None
        responses = ResponseSurface.fit(runs, scale, earlier=earlier, turn=tube.turn)
        if is_known:
            break
    return responses


def _run_at(engine: BlackBoxEngine, points: Array, runner: Runner) -> Solutions:
    """As samples with c = u, so that they run side by side and the journal keeps them."""
    layout = engine.layout
    u, d = np.hsplit(points, [len(layout.inputs)])
    rows = np.eye(len(layout.inputs), layout.width)
    return solve_held(runner, engine, rows, np.hstack([d, u]), label="learning")


def _foretells(responses: ResponseSurface, new: Array, runs: Array, noise: Array) -> bool:
    """With noise no run can show that the model is better than it, so all runs are spent."""
    count = responses.processes[0].points.shape[1]
    errors = np.array([responses.linearize(run[:count])[0] for run in new]) - new
    largest = np.maximum(np.abs(errors).max(axis=0), noise)
    return bool((largest <= _WELL_FORETOLD * np.ptp(runs, axis=0)).all())
