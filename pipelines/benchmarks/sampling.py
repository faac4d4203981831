"""Benchmarks of sampling the ammonia converter: against CasADi's solvers, and with size."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import casadi as ca

from flowsheets.ammonia import bed_candidates, converter
from pipelines.benchmarks import timing
from pipelines.benchmarks.timing import Timings, require_agreement, time_alternately
from pipelines.benchmarks.warm_ipopt import QUIET
from surrogate import Runner, Submodel, generate
from surrogate._arrays import Array
from surrogate.generation import controlled_variables
from surrogate.model.declarations import engine_of
from surrogate.sampling import Samples, axes, grid, sample
from surrogate.sampling.samples import contents_of
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables

_SAMPLING_TOLERANCE = 1e-8  # the step at which our Newton iterations stop
_CANDIDATES = 10  # in each bed, however fine the model
_LEVELS = 4
_FINE, _FINEST = 100, 1000  # cells in each bed, for 600 and 6000 states


class SamplingGrid(NamedTuple):
    """A model, its controlled variables and a grid of points: the arguments of `sample`."""

    model: Submodel
    controlled: ControlledVariables
    points: Array


def _selection_options(cells: int) -> dict[str, Any]:
    """Return the options that make c of two temperatures in each bed."""
    stride = cells // _CANDIDATES
    blocks = {bed: names[::stride] for bed, names in bed_candidates(cells).items()}
    return {"blocks": blocks, "size": 2, "noise": 1e-3}


def converter_grid(cells: int = 10, **options: Any) -> SamplingGrid:
    """Return the converter with `cells` in each bed, on a grid of four levels an axis."""
    model = converter(cells=cells)
    controlled = controlled_variables(model, **_selection_options(cells), **options)
    return SamplingGrid(model, controlled, grid(axes(model, controlled), _LEVELS))


def _sampler(case: SamplingGrid, *, workers: int = 1) -> Callable[[], Samples]:
    """Return a function that samples the grid, by default on one core like the baselines."""
    return partial(sample, *case, runner=Runner(workers=workers))


def _require_solved(*results: Samples) -> None:
    if any("failed" in samples.status for samples in results):
        raise RuntimeError("a sample failed")


def _ipopt_loop(system: dict[str, Any], start: Any, points: Array) -> Callable[[], list[Any]]:
    ipopt = ca.nlpsol("plain", "ipopt", {**system, "f": 0}, QUIET)
    return lambda: [ipopt(x0=start, p=p, lbg=0, ubg=0)["x"] for p in points]


def _newton_loop(system: dict[str, Any], start: Any, points: Array) -> Callable[[], list[Any]]:
    newton = ca.rootfinder("plain", "newton", system)
    return lambda: [newton(start, p) for p in points]


def _newton_chain(system: dict[str, Any], start: Any, points: Array) -> Callable[[], list[Any]]:
    """Return a function that solves the grid in one call, each point from the one before it."""
    stop = {"abstol": _SAMPLING_TOLERANCE, "abstolStep": _SAMPLING_TOLERANCE}
    chain = ca.rootfinder("tuned", "fast_newton", system, stop).mapaccum(len(points))
    columns = ca.DM(points.T)
    return lambda: [chain(start, columns)]


_SAMPLING_PEERS = {"ipopt": _ipopt_loop, "newton": _newton_loop, "tuned": _newton_chain}


def time_sampling(peer: str) -> Timings:
    """Time the converter's grid against a CasADi solver on the same square system."""
    case = converter_grid()
    engine: Any = engine_of(case.model)
    equations = engine.equations
    surface = Surface(engine, case.controlled)
    setpoint_residuals = ca.sparsify(ca.DM(surface.rows)) @ equations.s - surface.targets
    system = {"x": equations.z, "p": equations.d, "g": ca.vertcat(equations.g, setpoint_residuals)}
    start = ca.DM(engine.nominal.values[: equations.size])
    baseline = _SAMPLING_PEERS[peer](system, start, case.points)

    def verify(samples: Samples, roots: list[Any]) -> None:
        _require_solved(samples)
        ours = contents_of(samples).solutions.values[:, : equations.size]
        require_agreement(ours, ca.hcat(roots).full().T)

    return time_alternately(_sampler(case), baseline, repeats=timing.QUICK_REPEATS, verify=verify)


def time_large_grid() -> Timings:
    """Time one point of the grid, with and without three more axes."""
    large = converter_grid(setpoints={f"c{i}_sp": {"loss": 0.002} for i in (1, 2, 3)})
    small = converter_grid()
    for_large, for_small = time_alternately(
        _sampler(large), _sampler(small), repeats=timing.SLOW_REPEATS, verify=_require_solved
    )
    return for_large / len(large.points), for_small / len(small.points)


def time_large_model() -> Timings:
    """Time `generate` at 6000 states and at 600, once each, since the set-up is part of it."""

    def seconds(cells: int) -> float:
        return timing.cpu_time(
            lambda: generate(converter(cells=cells), points=_LEVELS, **_selection_options(cells))
        )

    converter_grid()  # pays for the imports
    return seconds(_FINEST), seconds(_FINE)


def time_two_cores() -> Timings:
    """Measure the wall time of sampling 6000 states on two cores and on one."""
    case = converter_grid(_FINEST)
    _require_solved(sample(case.model, case.controlled, case.points[:2]))  # pays for the set-up
    return timing.wall_time(_sampler(case, workers=2)), timing.wall_time(_sampler(case))
