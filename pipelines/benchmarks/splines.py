"""Benchmarks of fitting and evaluating a tensor-product B-spline, against CasADi and SciPy."""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from pipelines.benchmarks.sampling import converter_grid
from pipelines.benchmarks.timing import (
    QUICK_REPEATS,
    SLOW_REPEATS,
    Timings,
    require_agreement,
    time_alternately,
)
from surrogate import Submodel, Surrogate
from surrogate._arrays import Array
from surrogate.fitting import fit
from surrogate.fitting.surrogate import function_of
from surrogate.generation import controlled_variables
from surrogate.sampling import Samples, axes, grid, sample
from surrogate.sampling.designs import from_unit_cube

_AXES, _LEVELS = 4, 10
_SITES = [np.linspace(0, 1, _LEVELS)] * _AXES
_PREDICTIONS = 100_000


def _wave_samples() -> Samples:
    model = Submodel("wave")
    d = model.disturbance("d", nominal=0.5, bounds=(0, 1), size=_AXES)
    model.output("y", ca.sin(ca.sumsqr(d)))
    controlled = controlled_variables(model)
    return sample(model, controlled, grid(axes(model, controlled), _LEVELS))


def time_fit_against_casadi() -> Timings:
    """Time the interpolation of a 10^4 grid against `casadi.interpolant`."""
    samples = _wave_samples()
    interpolant = partial(ca.interpolant, "y", "bspline", _SITES, samples.outputs["y"])
    return time_alternately(lambda: fit(samples), interpolant, repeats=SLOW_REPEATS)


def time_fit_against_scipy() -> Timings:
    """Time the interpolation of a 10^4 grid against `make_interp_spline`, axis by axis."""
    samples = _wave_samples()
    values = samples.outputs["y"]

    def axis_by_axis() -> Array:
        coefficients = values.reshape([_LEVELS] * _AXES)
        for sites in _SITES:
            coefficients = np.moveaxis(make_interp_spline(sites, coefficients).c, 0, -1)
        return coefficients

    def verify(surrogate: Surrogate, theirs: Array) -> None:
        require_agreement(function_of(surrogate).expansion.coefficients.ravel(), theirs.ravel())

    return time_alternately(
        lambda: fit(samples), axis_by_axis, repeats=QUICK_REPEATS, verify=verify
    )


def time_prediction() -> Timings:
    """Time the converter's surrogate at random points against SciPy's `NdBSpline`."""
    surrogate = fit(sample(*converter_grid()))
    t = np.random.default_rng(0).random((_PREDICTIONS, len(surrogate.inputs)))
    points = dict(zip((v.name for v in surrogate.inputs), from_unit_cube(surrogate.inputs, t).T))
    spline: Any = function_of(surrogate).expansion
    scipy = NdBSpline(spline.knots, spline.coefficients, spline.degrees)

    def verify(predicted: dict[str, Array], theirs: Array) -> None:
        ours = np.array([predicted[output.name] for output in surrogate.outputs]).T
        require_agreement(ours, theirs[:, : len(surrogate.outputs)])

    return time_alternately(
        lambda: surrogate.predict(points), lambda: scipy(t), repeats=QUICK_REPEATS, verify=verify
    )
