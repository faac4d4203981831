"""One-shot sampling and fitting on a fixed design: a grid, a Latin hypercube or Sobol points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.engines.solutions import Solutions
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.least_squares import Form
from surrogate.fitting.piecewise.feasibility_boundary import FeasibleRegion
from surrogate.fitting.structured_fit import fit_with_structure
from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.options import SAMPLING, Options
from surrogate.generation.record import Build, with_comparisons
from surrogate.generation.refinement.log_transforms import fit_with_log_transforms
from surrogate.generation.regions.border_infill import border_infill_points
from surrogate.generation.regions.feasibility_learning import BOUNDARY_ACCURACY, FeasibilityLearner
from surrogate.generation.validation import compare, describe_kink, newly_violated_limits, summarize
from surrogate.model.optimum_sensitivities import nominal_optimum
from surrogate.sampling import designs
from surrogate.sampling.domain import Domain
from surrogate.sampling.samples import as_samples
from surrogate.sampling.surface import Surface

_DEFAULT_GRID_POINTS, _POINTS_PER_AXIS = 256, (4, 9)  # a cubic needs four
_MAX_GRID_AXES = 7  # which have 16,384 points
# To refine a feasibility boundary: the rounds, and each round's points per axis.
_BOUNDARY_ROUNDS, _BOUNDARY_POINTS = 5, 4


@dataclass(frozen=True)
class SamplingPlan:
    """A design and the form to fit to it. `note` warns of a design that was not asked for."""

    points: Array
    form: Form
    note: str | None = None


def plan_sampling(engine: Engine, domain: Domain, options: Options) -> SamplingPlan:
    """Return the design and the form of fit that the options ask for, without solving."""
    axes, note = domain.axes, None
    if len(axes) > _MAX_GRID_AXES and not options.changed_keys(*SAMPLING):
        count = max(
            _DEFAULT_GRID_POINTS, 2 * math.comb(len(axes) + 2, 2)
        )  # twice a full quadratic's terms
        options = options.model_copy(update={"design": "sobol", "points": count})
        note = (
            f"A grid on the {len(axes)} axes of {engine.layout.name!r} would have "
            f"{_POINTS_PER_AXIS[0] ** len(axes):,} points, so a sparse polynomial is fitted to "
            f"{count} scattered ones instead. Ask for a tolerance to set its accuracy."
        )
    kind = options.fit or ("spline" if options.design == "grid" else "polynomial")
    form = Form(
        axes,
        kind,
        options.degree,
        options.coefficients,
        logarithmic=domain.logarithmic,
        may_rotate=note is not None,
    )
    if options.design == "grid":
        root = round(
            _DEFAULT_GRID_POINTS ** (1 / len(axes)), 9
        )  # so that a whole root is not cut short
        default = int(np.clip(root, *_POINTS_PER_AXIS))
        counts = designs.per_axis(axes, options.points or default, default)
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


def solve_plan(surface: Surface, sampling_plan: SamplingPlan) -> Solutions:
    """Solve the design's points, with gradients if the fit can use them."""
    gradients = sampling_plan.form.kind == "polynomial" and surface.engine.exact_gradients
    return surface.solve(sampling_plan.points, "sampling", gradients=gradients)


def fit_and_validate(
    surface: Surface,
    sampling_plan: SamplingPlan,
    solutions: Solutions,
    options: Options,
    *,
    seed: int,
) -> Build:
    """Fit a surrogate to a solved design, and validate it.

    The result's `solves` counts the design, and the points spent on feasibility boundaries.
    """
    engine, samples = surface.engine, as_samples(surface, solutions)
    region, solves = None, 0
    if options.skip_failed is None and not solutions.solved.all():
        region, solves = _learn_feasible_region(
            surface, sampling_plan.form.domain, solutions, options.seed
        )
    skip_failed = options.skip_failed
    if skip_failed is None:
        failed = sampling_plan.form.domain.to_cube(solutions.points[~solutions.solved])
        is_explained = region is not None and bool(region.is_infeasible(failed).all())
        skip_failed = engine.fallible or is_explained

    def fit(violated: list[str]) -> Surrogate:
        def fit_with_logs(logs: list[str]) -> Surrogate:
            return fit_with_structure(
                samples,
                sampling_plan.form,
                skip_failed=skip_failed,
                log_outputs=logs,
                violated_elsewhere=violated,
                feasible_region=region,
            )

        return fit_with_log_transforms(fit_with_logs, samples, sampling_plan.form.domain, options)

    surrogate = fit([])
    count = engine.validation_points if options.validation is None else options.validation
    comparisons = compare(surface, surrogate, count, seed) if count else {}
    if violated := newly_violated_limits(surface, surrogate, comparisons):
        surrogate = fit(violated)
        comparisons = compare(surface, surrogate, count, seed)
    if comparisons:
        validation = summarize(surface, comparisons)
        kink = describe_kink(surface, validation.regions)
        surrogate = replace(
            surrogate, validation=replace(validation, warnings=(kink,) if kink else ())
        )
    solves += len(solutions)
    return with_comparisons(Build(surrogate, samples, nominal_optimum(engine), solves), comparisons)


def _learn_feasible_region(
    surface: Surface, domain: Domain, solutions: Solutions, seed: int
) -> tuple[FeasibleRegion | None, int]:
    """Learn the feasible region from the design and infill points; also return the extra solves."""
    learner, before = FeasibilityLearner(surface, domain), len(solutions)
    random = np.random.default_rng(seed)
    region = learner.learn_region(solutions)
    for _ in range(_BOUNDARY_ROUNDS):
        if region is None or learner.error <= BOUNDARY_ACCURACY:
            break
        region_only = FittedFunction(region.fit, domain, feasible_region=region)
        count = _BOUNDARY_POINTS * (len(domain.axes) + 1)
        points = border_infill_points(
            region_only, solutions.points[solutions.solved], count, random
        )
        if not len(points):
            break
        more = surface.solve(points, "finding the feasible region")
        solutions = Solutions.join([solutions, more])
        region = learner.learn_region(solutions)
    return region, len(solutions) - before + learner.solves
