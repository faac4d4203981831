"""The disturbance scenarios of global SOC, and the model's optima in them."""

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Layout
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, SolveError
from surrogate.generation.options import ControlOptions
from surrogate.model.optimum_sensitivities import disturbance_row
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner, solve_optima
from surrogate.sampling.samples import describe_location

_DEFAULT_SCENARIOS = 32
_MAX_CORNERS = 64


def scenario_points(layout: Layout, options: ControlOptions) -> Array:
    """Return the user's scenarios, or else Sobol points, as rows of disturbances."""
    if isinstance(options.scenarios, list):
        return np.array([disturbance_row(layout, given) for given in options.scenarios])
    if not layout.disturbances:
        raise InputError(f"Global SOC needs disturbances, and {layout.name!r} has none.")
    points = designs.sobol(
        layout.disturbances, options.scenarios or _DEFAULT_SCENARIOS, seed=options.seed
    )
    if options.active_set == "setpoints":  # constraints first become active in the corners
        random = np.random.default_rng(options.seed)
        points = np.vstack([points, designs.corners(layout.disturbances, _MAX_CORNERS, random)])
    return points


def solve_scenarios(
    engine: Engine, options: ControlOptions, runner: Runner, *, gradients: bool = False
) -> Solutions | None:
    """Return the optima that global SOC needs, or None for the other methods."""
    layout = engine.layout
    if not (options.is_global and layout.inputs):
        return None
    points = scenario_points(layout, options)
    optima = solve_optima(runner, engine, points, label="scenarios", gradients=gradients)
    if not isinstance(options.scenarios, list) and optima.solved.sum() > len(layout.inputs):
        return optima.take(optima.solved)  # validation reports the part that has no optimum
    if not optima.solved.all():
        raise SolveError(
            f"{layout.name!r} has no optimum in {(~optima.solved).sum()} of {len(optima)} "
            "scenarios. They lie "
            f"{describe_location(layout.disturbances, optima.points, ~optima.solved)}. At the "
            f"first, {optima.failures[int(optima.solved.argmin())]}. Leave those scenarios out, "
            "or narrow the disturbances' ranges."
        )
    return optima
