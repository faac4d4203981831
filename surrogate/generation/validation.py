"""Comparing a surrogate with its rigorous model on points that it was not fitted to."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.solutions import Solutions
from surrogate.errors import explained_algebra, listing
from surrogate.fitting.accuracy import ErrorSet, Pair, Region, Validation, spans
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.rigorous_surface import surface_of
from surrogate.model.declarations import Model, unit_engine_of
from surrogate.sampling import designs
from surrogate.sampling.domain import Domain
from surrogate.sampling.runner import Runner
from surrogate.sampling.samples import locate
from surrogate.sampling.surface import Surface

USUAL_CORNERS, _MOST_CORNERS = 32, 256  # between these, as many as there are random points


@dataclass(frozen=True)
class Comparison:
    """What an ErrorSet is computed from. `optima` includes the points that failed.

    `broken` says of each of the model's limits whether a point breaks it with c held. `missed`
    has the points at which the sampled surface failed. Those that the surrogate refuses take no
    part in all that: `refused` says of each whether the model could be solved there.
    """

    total: Pair
    fit: Pair
    loss: Pair
    cost_loss: Array
    optima: Solutions
    failed: int
    broken: Array
    missed: Array = field(default_factory=lambda: np.zeros((0, 0)))
    refused: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))


@explained_algebra()
def validate(
    model: Model,
    surrogate: Surrogate,
    *,
    points: int = 500,
    seed: int = 0,
    runner: Runner | None = None,
) -> Validation:
    """Measure the errors on `points` seeded random points, and on the corners of the domain."""
    designs.check_size(points)
    surface = surface_of(unit_engine_of(model), surrogate, runner)
    if surrogate.prices is not None:
        return summarize_fit(surface, compare_fit(surface, surrogate, points, seed))
    return summarize(surface, compare(surface, surrogate, points, seed))


def against(surrogate: Surrogate, surface: Surface, points: Array, truth: Solutions) -> Pair:
    function, columns = function_of(surrogate), surface.responses
    solved = truth.solved & ~function.is_beyond(points)
    predicted = function.evaluate(points[solved])[:, : len(columns)]
    return Pair(points[solved], predicted, truth.values[solved][:, columns])


def _validation_points(surrogate: Surrogate, count: int, seed: int) -> dict[str, Array]:
    domain, random = function_of(surrogate).domain, np.random.default_rng([seed, 1])
    cube = designs.unit_axes(len(domain.axes))
    sets = {
        "random": designs.uniform(cube, count, random),
        "corners": designs.corners(cube, min(_MOST_CORNERS, max(count, USUAL_CORNERS)), random),
    }
    found = {name: domain.from_cube(points) for name, points in sets.items()}
    if domain.logarithmic and surrogate.prices is None:  # users spread their points either way
        found["random"][::2] = Domain(domain.axes).from_cube(sets["random"][::2])
    return found


def compare(
    surface: Surface, surrogate: Surrogate, count: int, seed: int, borders: Array | None = None
) -> dict[str, Comparison]:
    """On random points, on the corners, and on any points near the `borders` of its pieces."""
    sets, found = _validation_points(surrogate, count, seed), {}
    if borders is not None:
        sets["borders"] = borders[~function_of(surrogate).is_beyond(borders)]
    for name, points in sets.items():
        beyond = function_of(surrogate).is_beyond(points)
        if not beyond.all():
            found[name] = _compare(surface, surrogate, points[~beyond], name)
        if name in found and beyond.any():
            refused = surface.solve(points[beyond], f"validating, refused {name} points").solved
            found[name] = replace(found[name], refused=refused)
    return found


def compare_fit(
    surface: Surface, surrogate: Surrogate, count: int, seed: int
) -> dict[str, Comparison]:
    """For a unit that has no optimum of its own: its flowsheet answers for the loss."""
    found = {}
    for name, points in _validation_points(surrogate, count, seed).items():
        held = surface.solve(points, f"validating, {name} points")
        fit, none = against(surrogate, surface, points, held), held.take([])
        empty = against(surrogate, surface, points[:0], none)
        broken = np.asarray(surface.engine.violations(held.values).any(axis=0))
        found[name] = Comparison(
            total=empty,
            fit=fit,
            loss=empty,
            cost_loss=np.zeros(0),
            optima=none,
            failed=int((~held.solved).sum()),
            broken=broken,
        )
    return found


def summarize_fit(surface: Surface, comparisons: dict[str, Comparison]) -> Validation:
    names, fits = list(surface.layout.responses), [c.fit for c in comparisons.values()]
    ranges = spans(
        np.vstack([pair.reference for pair in fits]),
        surface.engine.resolution[surface.responses],
        np.max([pair.largest for pair in fits], axis=0),
    )
    sets = {
        name: ErrorSet(
            points=len(c.fit.points) + c.failed,
            failed=c.failed,
            total={},
            fit=c.fit.errors(names, ranges),
            loss={},
        )
        for name, c in comparisons.items()
    }
    return Validation(sets)


def uncarried_limits(
    surface: Surface, surrogate: Surrogate, comparisons: dict[str, Comparison]
) -> list[str]:
    """The limits that a validation point breaks, although no sample did."""
    if surface.optimal or not comparisons:
        return []
    broken = np.any([comparison.broken for comparison in comparisons.values()], axis=0)
    known = {limit.name for limit in surrogate.limits} | set(surface.controlled.held)
    return [
        n for n in surface.layout.limit_names(np.flatnonzero(broken).tolist()) if n not in known
    ]


def _compare(surface: Surface, surrogate: Surrogate, points: Array, name: str) -> Comparison:
    engine, layout, columns = surface.engine, surface.layout, surface.responses
    d = _distinct_rows(points[:, : len(layout.disturbances)])
    optima = surface.optima(d, f"validating, {name} optima")
    held = optima
    if layout.inputs and not surface.optimal:
        held = surface.solve(points, f"validating, {name} points")
    good = surface.comparable(optima)
    if surface.gridded:
        beside = surface.solve(surface.beside(good), f"validating, {name} losses")
    else:
        beside = held.take(optima.solved)
    both = beside.solved
    ours, best = beside.values[both], good.values[both]
    cost_loss = np.zeros(0) if layout.cost is None else (ours - best)[:, layout.cost]
    needed = (optima, held, beside) if surface.follows_local_cost else (held,)
    failed = max((~found.solved).sum() for found in needed)
    return Comparison(
        total=against(surrogate, surface, surface.beside(good), good),
        fit=against(surrogate, surface, held.points, held),
        loss=Pair(beside.points[both], ours[:, columns], best[:, columns]),
        cost_loss=cost_loss,
        optima=optima,
        failed=int(failed),
        broken=np.asarray(engine.violations(held.values).any(axis=0)),
        missed=held.points[~held.solved],
    )


def _distinct_rows(rows: Array) -> Array:
    """In the order of their first appearance."""
    if not rows.shape[1]:
        return rows[:1]
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def summarize(surface: Surface, comparisons: dict[str, Comparison]) -> Validation:
    layout = surface.layout
    names, resolution = list(layout.responses), surface.engine.resolution[surface.responses]
    totals, fits = [c.total for c in comparisons.values()], [c.fit for c in comparisons.values()]
    errors = np.max([pair.largest for pair in totals + fits], axis=0)
    optimal = spans(np.vstack([pair.reference for pair in totals]), resolution, errors)
    held = spans(np.vstack([pair.reference for pair in fits]), resolution, errors)
    # One output has one kind of figure. What is constant only where it is optimal has a range
    # along its setpoints, and what is constant only while c is held has one over the optima.
    if surface.is_ranged:
        optimal = held
    elif surface.gridded:
        held = np.where(held > 0, held, optimal)
        optimal = np.where(optimal > 0, optimal, held)
    else:
        held = np.where(optimal > 0, np.maximum(held, optimal), 0.0)
    sets = {
        name: ErrorSet(
            max(len(c.optima), len(c.fit.points)),
            c.failed,
            c.total.errors(names, optimal),
            c.fit.errors(names, held),
            c.loss.errors(names, optimal),
            float(c.cost_loss.mean()) if c.cost_loss.size else None,
            float(c.cost_loss.max()) if c.cost_loss.size else None,
            len(c.refused),
            int(c.refused.sum()),
        )
        for name, c in comparisons.items()
    }
    return Validation(
        sets, regions(surface, Solutions.join([c.optima for c in comparisons.values()]))
    )


def regions(surface: Surface, optima: Solutions) -> tuple[Region, ...]:
    """The active sets among the optima, the commonest first."""
    layout, good = surface.layout, surface.within_ranges(optima)
    counts = Counter(good.active)
    found = []
    for active, count in counts.most_common():
        marked = np.array([other == active for other in good.active])
        where = (
            locate(layout.disturbances, good.points, marked) if len(counts) > 1 else "everywhere"
        )
        found.append(Region(layout.limit_names(active), count, where))
    return tuple(found)


def describe_kink(surface: Surface, found: tuple[Region, ...]) -> str | None:
    """A warning if some optima have limits active, or not, in a way that c does not allow for."""
    controlled, layout = surface.controlled, surface.layout
    held = set(controlled.held)
    if controlled.method == "gridded inputs" or surface.is_ranged:
        optional = {limit.name for limit in layout.limits}
    elif controlled.chosen:
        columns = layout.columns(controlled.measurements[: len(controlled.chosen)])
        optional = {limit.name for limit in layout.limits if limit.column in columns}
    else:
        held, optional = set(layout.limit_names(surface.engine.nominal.active)), set()
    odd = [r for r in found if not held <= set(r.active) <= held | optional]
    if not odd:
        return None
    advice = "ask for a tolerance with c left open, set active_set='setpoints'"
    if controlled.chosen:
        advice = "add scenarios there"
    return (
        f"The active constraints of {layout.name!r} change inside the domain, so the optimal "
        f"surface has a kink. At nominal they are "
        f"{listing(layout.limit_names(surface.engine.nominal.active))}, but "
        f"{listing(odd[0].active)} {odd[0].where}. The surrogate is not optimal there: {advice}, "
        "or narrow the ranges."
    )
