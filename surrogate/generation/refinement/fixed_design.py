"""Building a surrogate from a fixed design, such as the default grid."""

import math
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.engines.solutions import Solutions
from surrogate.fitting.forms import Form, fit_form
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.options import SAMPLING, Options
from surrogate.generation.record import Build
from surrogate.generation.refinement.log_transforms import fit_in_best_scales
from surrogate.generation.regions.border_sampling import telling_points
from surrogate.generation.regions.feasibility_learning import PRECISE, Failures
from surrogate.generation.validation import compare, describe_kink, summarize, uncarried_limits
from surrogate.model.analysis import nominal_optimum
from surrogate.sampling import designs
from surrogate.sampling.domain import Domain
from surrogate.sampling.samples import label
from surrogate.sampling.surface import Surface

_USUAL_GRID, _POINTS_AN_AXIS = 256, (4, 9)  # a cubic needs four
_MOST_GRID_AXES = 7  # which have 16,384 points
_WALL_ROUNDS, _WALL_POINTS = 5, 4  # to sharpen a wall: rounds, and points in each for an axis


@dataclass(frozen=True)
class SamplingPlan:
    """`note` tells the user of a design that they did not ask for."""

    points: Array
    form: Form
    note: str | None = None


def plan(engine: Engine, domain: Domain, options: Options) -> SamplingPlan:
    axes, note = domain.axes, None
    if len(axes) > _MOST_GRID_AXES and not options.changed(*SAMPLING):
        count = max(_USUAL_GRID, 2 * math.comb(len(axes) + 2, 2))  # twice a full quadratic's terms
        options = options.model_copy(update={"design": "sobol", "points": count})
        note = (
            f"A grid on the {len(axes)} axes of {engine.layout.name!r} would have "
            f"{_POINTS_AN_AXIS[0] ** len(axes):,} points, so a sparse polynomial is fitted to "
            f"{count} scattered ones instead. Ask for a tolerance to set its accuracy."
        )
    kind = options.fit or ("spline" if options.design == "grid" else "polynomial")
    form = Form(
        axes,
        kind,
        options.degree,
        options.coefficients,
        logarithmic=domain.logarithmic,
        may_turn=note is not None,
    )
    if options.design == "grid":
        root = round(_USUAL_GRID ** (1 / len(axes)), 9)  # so that a whole root is not cut short
        usual = int(np.clip(root, *_POINTS_AN_AXIS))
        counts = designs.per_axis(axes, options.points or usual, usual)
        points = designs.grid(
            axes, dict(zip([a.name for a in axes], counts)), spacing=options.spacing
        )
    elif options.design == "sobol":
        assert isinstance(options.points, int)
        points = designs.sobol(axes, options.points, seed=options.seed + 1)
    else:
        assert isinstance(options.points, int)
        points = designs.latin_hypercube(axes, options.points, seed=options.seed)
    points = domain.respace(points)
    form.check(points, engine.exact_gradients)
    return SamplingPlan(points, form, note)


def sample_plan(surface: Surface, planned: SamplingPlan) -> Solutions:
    gradients = planned.form.kind == "polynomial" and surface.engine.exact_gradients
    return surface.solve(planned.points, "sampling", gradients=gradients)


def fit_and_validate(
    surface: Surface, planned: SamplingPlan, solutions: Solutions, options: Options, *, seed: int
) -> Build:
    """Its `solves` are those of the design, and any that were spent on walls."""
    engine, samples = surface.engine, label(surface, solutions)
    walls, solves = None, 0
    if options.skip_failed is None and not solutions.solved.all():
        walls, solves = _learn_walls(surface, planned.form.domain, solutions, options.seed)
    skip_failed = options.skip_failed
    if skip_failed is None:
        failed = planned.form.domain.to_cube(solutions.points[~solutions.solved])
        is_explained = walls is not None and bool(walls.is_beyond(failed).all())
        skip_failed = engine.fallible or is_explained

    def fit(broken: list[str]) -> Surrogate:
        def in_scales(logs: list[str]) -> Surrogate:
            return fit_form(
                samples,
                planned.form,
                skip_failed=skip_failed,
                log_outputs=logs,
                broken_elsewhere=broken,
                walls=walls,
            )

        return fit_in_best_scales(in_scales, samples, planned.form.domain, options)

    surrogate = fit([])
    count = engine.validation_points if options.validation is None else options.validation
    comparisons = compare(surface, surrogate, count, seed) if count else {}
    if broken := uncarried_limits(surface, surrogate, comparisons):
        surrogate = fit(broken)
        comparisons = compare(surface, surrogate, count, seed)
    if comparisons:
        validation = summarize(surface, comparisons)
        kink = describe_kink(surface, validation.regions)
        surrogate = replace(
            surrogate, validation=replace(validation, warnings=(kink,) if kink else ())
        )
    solves += len(solutions)
    return Build(surrogate, samples, nominal_optimum(engine), solves, _comparisons=comparisons)


def _learn_walls(
    surface: Surface, domain: Domain, solutions: Solutions, seed: int
) -> tuple[FeasibleRegion | None, int]:
    """From the design and from some more points near them, with the solves that this took."""
    failures, before = Failures(surface, domain), len(solutions)
    random = np.random.default_rng(seed)
    walls = failures.walls(solutions)
    for _ in range(_WALL_ROUNDS):
        if walls is None or failures.error <= PRECISE:
            break
        outline = FittedFunction(walls.fit, domain, walls=walls)  # only its walls matter
        count = _WALL_POINTS * (len(domain.axes) + 1)
        points = telling_points(outline, solutions.points[solutions.solved], count, random)
        if not len(points):
            break
        more = surface.solve(points, "finding the feasible region")
        solutions = Solutions.join([solutions, more])
        walls = failures.walls(solutions)
    return walls, len(solutions) - before + failures.solves
