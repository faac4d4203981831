"""Hold-out validation of a surrogate against its rigorous model, on random points and corners."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from surrogate._arrays import Array
from surrogate._moved import renamed_attributes
from surrogate.engines.solutions import Solutions
from surrogate.errors import explained_algebra, listing
from surrogate.fitting.accuracy import ErrorSet, Pair, Region, Validation, output_ranges
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.surface_reconstruction import surface_of
from surrogate.model.declarations import Model, unit_engine_of
from surrogate.sampling import designs
from surrogate.sampling.domain import Domain
from surrogate.sampling.runner import Runner
from surrogate.sampling.samples import describe_location
from surrogate.sampling.surface import Surface

DEFAULT_CORNERS, _MAX_CORNERS = 32, 256  # between these, as many corners as random points


@renamed_attributes(violated="violated", failed_points="failed_points")
@dataclass(frozen=True)
class Comparison:
    """The predictions and rigorous values on one validation set, from which an ErrorSet is made.

    Points that the surrogate refuses as infeasible appear only in `refused`.

    Attributes
    ----------
    total, fit, loss
        The surrogate against the optima, the surrogate against the model with c held, and the model
        with c held against the optima.
    cost_loss
        The increase in cost from holding c, at each optimum.
    optima
        The rigorous optima, including the points that failed.
    failed
        The number of points that could not be solved.
    violated
        For each limit of the model, True if some point violates it with c held.
    failed_points
        The points at which the sampled surface has no solution.
    refused
        For each refused point, True if the model could be solved there.
    """

    total: Pair
    fit: Pair
    loss: Pair
    cost_loss: Array
    optima: Solutions
    failed: int
    violated: Array
    failed_points: Array = field(default_factory=lambda: np.zeros((0, 0)))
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
    """Measure a surrogate's errors on random points and on the corners of its domain.

    Parameters
    ----------
    model
        The model from which the surrogate was generated.
    surrogate
        The surrogate to validate. It is not changed.
    points
        The number of random points.
    seed
        The seed of the random points.
    runner
        Where solves run and are recorded.

    Returns
    -------
    Validation
        The errors of each output on each set of points. For a surrogate that a flowsheet built,
        only the fit error is measured.

    Raises
    ------
    InputError
        If `points` is out of range, the surrogate was fitted to a table, or it does not belong to
        the model.
    SolveError
        If the model's nominal point cannot be found.
    """
    designs.check_size(points)
    surface = surface_of(unit_engine_of(model), surrogate, runner)
    if surrogate.prices is not None:
        return summarize_fit(surface, compare_fit(surface, surrogate, points, seed))
    return summarize(surface, compare(surface, surrogate, points, seed))


def pair_with_reference(
    surrogate: Surrogate, surface: Surface, points: Array, reference: Solutions
) -> Pair:
    """Pair the predictions with the rigorous values, at the points that are solved and feasible."""
    function, columns = function_of(surrogate), surface.responses
    solved = reference.solved & ~function.is_infeasible(points)
    predicted = function.evaluate(points[solved])[:, : len(columns)]
    return Pair(points[solved], predicted, reference.values[solved][:, columns])


def _validation_points(surrogate: Surrogate, count: int, seed: int) -> dict[str, Array]:
    domain, random = function_of(surrogate).domain, np.random.default_rng([seed, 1])
    if surrogate.prices is None:  # it is for the user's whole box, whatever it was fitted in
        domain = replace(domain, ratios=None)
    cube = designs.unit_cube_axes(len(domain.axes))
    sets = {
        "random": designs.uniform(cube, count, random),
        "corners": designs.corners(cube, min(_MAX_CORNERS, max(count, DEFAULT_CORNERS)), random),
    }
    scaled = {name: domain.from_cube(points) for name, points in sets.items()}
    if domain.logarithmic and surrogate.prices is None:  # users may sample either scale
        scaled["random"][::2] = Domain(domain.axes).from_cube(sets["random"][::2])
    return scaled


def compare(
    surface: Surface, surrogate: Surrogate, count: int, seed: int, borders: Array | None = None
) -> dict[str, Comparison]:
    """Compare with the model on random points, on the corners, and on any points near `borders`."""
    sets, comparisons = _validation_points(surrogate, count, seed), {}
    if borders is not None:
        sets["borders"] = borders[~function_of(surrogate).is_infeasible(borders)]
    for name, points in sets.items():
        beyond = function_of(surrogate).is_infeasible(points)
        if not beyond.all():
            comparisons[name] = _compare(surface, surrogate, points[~beyond], name)
        if name in comparisons and beyond.any():
            refused = surface.solve(points[beyond], f"validating, refused {name} points").solved
            comparisons[name] = replace(comparisons[name], refused=refused)
    return comparisons


def compare_fit(
    surface: Surface, surrogate: Surrogate, count: int, seed: int
) -> dict[str, Comparison]:
    """Compare only the fit, for a unit without its own optimum. Its flowsheet measures the loss."""
    comparisons = {}
    for name, points in _validation_points(surrogate, count, seed).items():
        held = surface.solve(points, f"validating, {name} points")
        fit, none = pair_with_reference(surrogate, surface, points, held), held.take([])
        empty = pair_with_reference(surrogate, surface, points[:0], none)
        violated = np.asarray(surface.engine.violations(held.values).any(axis=0))
        comparisons[name] = Comparison(
            total=empty,
            fit=fit,
            loss=empty,
            cost_loss=np.zeros(0),
            optima=none,
            failed=int((~held.solved).sum()),
            violated=violated,
        )
    return comparisons


def summarize_fit(surface: Surface, comparisons: dict[str, Comparison]) -> Validation:
    """Return the error figures for the result of `compare_fit`."""
    names, fits = list(surface.layout.responses), [c.fit for c in comparisons.values()]
    ranges = output_ranges(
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


def newly_violated_limits(
    surface: Surface, surrogate: Surrogate, comparisons: dict[str, Comparison]
) -> list[str]:
    """Return the limits that a validation point violates, although no sample did."""
    if surface.is_optimal or not comparisons:
        return []
    violated = np.any([comparison.violated for comparison in comparisons.values()], axis=0)
    known = {limit.name for limit in surrogate.limits} | set(surface.controlled.held)
    return [
        n for n in surface.layout.limit_names(np.flatnonzero(violated).tolist()) if n not in known
    ]


def _compare(surface: Surface, surrogate: Surrogate, points: Array, name: str) -> Comparison:
    engine, layout, columns = surface.engine, surface.layout, surface.responses
    d = _distinct_rows(points[:, : len(layout.disturbances)])
    optima = surface.optima(d, f"validating, {name} optima")
    held = optima
    if layout.inputs and not surface.is_optimal:
        held = surface.solve(points, f"validating, {name} points")
    comparable_optima = surface.comparable_optima(optima)
    if surface.gridded:
        at_optima = surface.solve(
            surface.matching_points(comparable_optima), f"validating, {name} losses"
        )
    else:
        at_optima = held.take(optima.solved)
    both = at_optima.solved
    held_values, optimal_values = at_optima.values[both], comparable_optima.values[both]
    cost_loss = (
        np.zeros(0) if layout.cost is None else (held_values - optimal_values)[:, layout.cost]
    )
    needed = (optima, held, at_optima) if surface.follows_local_cost else (held,)
    failed = max((~solutions.solved).sum() for solutions in needed)
    return Comparison(
        total=pair_with_reference(
            surrogate, surface, surface.matching_points(comparable_optima), comparable_optima
        ),
        fit=pair_with_reference(surrogate, surface, held.points, held),
        loss=Pair(at_optima.points[both], held_values[:, columns], optimal_values[:, columns]),
        cost_loss=cost_loss,
        optima=optima,
        failed=int(failed),
        violated=np.asarray(engine.violations(held.values).any(axis=0)),
        failed_points=held.points[~held.solved],
    )


def _distinct_rows(rows: Array) -> Array:
    """Return the distinct rows, in the order of their first appearance."""
    if not rows.shape[1]:
        return rows[:1]
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def summarize(surface: Surface, comparisons: dict[str, Comparison]) -> Validation:
    """Return the error figures and the active-set regions for the result of `compare`."""
    layout = surface.layout
    names, resolution = list(layout.responses), surface.engine.resolution[surface.responses]
    totals, fits = [c.total for c in comparisons.values()], [c.fit for c in comparisons.values()]
    errors = np.max([pair.largest for pair in totals + fits], axis=0)
    optimal = output_ranges(np.vstack([pair.reference for pair in totals]), resolution, errors)
    held = output_ranges(np.vstack([pair.reference for pair in fits]), resolution, errors)
    # All error figures of one output use the same kind of scale. An output that is constant over
    # the optima takes its range along the setpoints. One that is constant while c is held takes
    # its range over the optima.
    if surface.has_user_ranges:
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
        sets, active_set_regions(surface, Solutions.join([c.optima for c in comparisons.values()]))
    )


def active_set_regions(surface: Surface, optima: Solutions) -> tuple[Region, ...]:
    """Return the active-set regions of the optima, the most frequent first."""
    layout, solved = surface.layout, surface.optima_within_ranges(optima)
    counts = Counter(solved.active)
    regions = []
    for active, count in counts.most_common():
        marked = np.array([other == active for other in solved.active])
        where = (
            describe_location(layout.disturbances, solved.points, marked)
            if len(counts) > 1
            else "everywhere"
        )
        regions.append(Region(layout.limit_names(active), count, where))
    return tuple(regions)


def describe_kink(surface: Surface, regions: tuple[Region, ...]) -> str | None:
    """Return a warning if some optima have an active set that c was not designed for."""
    controlled, layout = surface.controlled, surface.layout
    held = set(controlled.held)
    if controlled.method == "gridded inputs" or surface.has_user_ranges:
        optional = {limit.name for limit in layout.limits}
    elif controlled.chosen:
        columns = layout.columns(controlled.measurements[: len(controlled.chosen)])
        optional = {limit.name for limit in layout.limits if limit.column in columns}
    else:
        held, optional = set(layout.limit_names(surface.engine.nominal.active)), set()
    unexpected = [r for r in regions if not held <= set(r.active) <= held | optional]
    if not unexpected:
        return None
    advice = "ask for a tolerance with c left open, set active_set='setpoints'"
    if controlled.chosen:
        advice = "add scenarios there"
    return (
        f"The active constraints of {layout.name!r} change inside the domain, so the optimal "
        f"surface has a kink. At nominal the active set is "
        f"{listing(layout.limit_names(surface.engine.nominal.active))}, but "
        f"{listing(unexpected[0].active)} {unexpected[0].where}. The surrogate is not optimal "
        f"there: {advice}, or narrow the ranges."
    )
