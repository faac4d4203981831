"""Selection of logarithmic transforms for the axes and the outputs of a fit.

A variable that spans decades is a candidate, but that alone does not decide: an output that is
proportional to such an input is best left untransformed. So each candidate is tried with and
without the logarithm, on the model's own values.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout, Variable, box
from surrogate.errors import InputError, unknown
from surrogate.fitting.piecewise.border_points import probe_points
from surrogate.fitting.regression.polynomial import leave_one_out_errors, total_degree
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.control_structure.controlled_variables import possible_setpoint_axes
from surrogate.generation.options import Options
from surrogate.sampling.domain import Domain
from surrogate.sampling.samples import Samples, contents_of
from surrogate.sampling.surface import Surface

_WIDE_RATIO = 30.0  # the ratio of the largest value to the least, for a candidate
SCAN_POINTS, _SCAN_DEGREE = 12, 4
_MIN_SCANNED = _SCAN_DEGREE + 3  # two more than the terms, so that a residual remains
_SCAN_FRACTION = 0.125  # of the budget, at most
_NEGLIGIBLE_ERROR = 1e-6
_MIN_SAMPLES, _MAX_TRIAL_ROWS = 4, 2000
# A logarithmic fit has a relative error, which is more useful than a fraction of the range. That
# error may be larger by the first factor, or by the second if the plain fit is not always positive.
_ALLOWANCE, _ALLOWANCE_FOR_SIGN = 3.0, 100.0
_MAX_RELATIVE_ERROR = 0.3  # a logarithmic fit with a larger error is rejected


def _user_choices(options: Options, names: Collection[str]) -> dict[str, bool]:
    """Return the user's choices of logarithm among these names."""
    given = options.logarithmic
    if isinstance(given, Mapping):
        return {name: is_log for name, is_log in given.items() if name in names}
    return {} if given is None else {name: name in given for name in names}


def check_logarithmic_names(layout: Layout, options: Options) -> None:
    """Raise an InputError for an unknown name in `logarithmic`, before any solve."""
    disturbances = [v.name for v in layout.disturbances]
    known = [*disturbances, *layout.responses, *possible_setpoint_axes(layout, options)]
    for name in options.logarithmic or ():
        if name not in known:
            raise unknown(f"input or output of {layout.name!r}:", name, known)


def candidate_log_axes(axes: Sequence[Variable], options: Options) -> list[int]:
    """Return the indices of the axes to scan, or none if the budget is too small for scans."""
    chosen = _user_choices(options, [v.name for v in axes])
    wide = [
        k
        for k, v in enumerate(axes)
        if v.name not in chosen and 0 < _WIDE_RATIO * v.lower <= v.upper
    ]
    return wide if SCAN_POINTS * len(wide) <= _SCAN_FRACTION * options.max_solves else []


def choose_domain(surface: Surface, options: Options) -> tuple[Domain, int]:
    """Return the domain with its logarithmic axes, and the solves that the choice took."""
    axes, names = surface.axes, [v.name for v in surface.axes]
    known = [*names, *surface.layout.responses]
    for name in options.logarithmic or ():
        if name not in known:
            raise unknown(f"input or output of {surface.layout.name!r}:", name, known)
    chosen, tried = _user_choices(options, names), candidate_log_axes(axes, options)
    for v in axes:
        if chosen.get(v.name) and v.lower <= 0:
            raise InputError(
                f"{v.name!r} ranges down to {v.lower:g}, so it has no logarithm. Give it a "
                "positive lower bound, or take it out of `logarithmic`."
            )
    chosen |= {names[k]: _is_smoother_in_logarithm(surface, k) for k in tried}
    logarithmic = tuple(name for name in names if chosen.get(name))
    return Domain(axes, logarithmic=logarithmic), SCAN_POINTS * len(tried)


def _is_smoother_in_logarithm(surface: Surface, axis: int) -> bool:
    """Scan one axis through the nominal point; return True if its logarithm fits better."""
    v, half = surface.axes[axis], SCAN_POINTS // 2
    points = np.tile(box(surface.axes)[0], (SCAN_POINTS, 1))
    inner = np.linspace(v.lower, v.upper, half + 1)[1:-1]
    points[:, axis] = np.r_[np.geomspace(v.lower, v.upper, half + 1), inner]
    scan = surface.solve(points, f"scanning {v.name}")
    scan = scan.take(scan.solved)
    if len(scan) < _MIN_SCANNED:
        return True
    x, values = scan.points[:, axis], scan.values[:, surface.responses]
    values = values[:, np.ptp(values, axis=0) > surface.engine.resolution[surface.responses]]
    plain, logarithmic = (_largest_residual(scale, values) for scale in (x, np.log(x)))
    if (
        max(plain, logarithmic) <= _NEGLIGIBLE_ERROR
    ):  # only a logarithm keeps a wide output positive
        return bool(_are_wide(values).any())
    return logarithmic < plain / 2


def _largest_residual(x: Array, values: Array) -> float:
    """Return the largest residual of a low-degree fit, relative if the output spans decades."""
    basis = chebyshev.chebvander(2 * (x - x.min()) / np.ptp(x) - 1, _SCAN_DEGREE)

    def residuals(y: Array) -> Array:
        return np.abs(basis @ np.linalg.lstsq(basis, y, rcond=None)[0] - y)

    is_wide = _are_wide(values)
    errors = (residuals(values) / np.where(is_wide, values, np.ptp(values, axis=0))).max(axis=0)
    errors[is_wide] = np.minimum(errors[is_wide], residuals(np.log(values[:, is_wide])).max(axis=0))
    return float(errors.max(initial=0.0))


def _are_wide(values: Array) -> Array:
    least = values.min(axis=0)
    return (least > 0) & (values.max(axis=0) >= _WIDE_RATIO * least)


def fit_with_log_transforms(
    fit: Callable[[list[str]], Surrogate], samples: Samples, domain: Domain, options: Options
) -> Surrogate:
    """Choose the outputs to fit in logarithms, and return the fit.

    `fit` takes the names of the logarithmic outputs.
    """
    contents = contents_of(samples)
    solved, responses = (
        contents.solutions.take(contents.solutions.solved),
        contents.layout.responses,
    )
    if not len(solved):
        return fit([])
    columns = {name: signal.column for name, signal in responses.items()}
    chosen = _user_choices(options, responses)
    logs = [name for name, is_log in chosen.items() if is_log]
    for name in logs:
        if (least := solved.values[:, columns[name]].min()) <= 0:
            raise InputError(
                f"The output {name!r} of {contents.layout.name!r} falls to {least:.6g}, so it has "
                "no logarithm. Take it out of `logarithmic`."
            )
    wide = [n for n in responses if n not in chosen and _are_wide(solved.values[:, columns[n]])]
    if not wide or len(solved) < _MIN_SAMPLES:
        return fit(logs)

    t, values = domain.to_cube(solved.points), solved.values[:, [columns[name] for name in wide]]
    gradients = None
    if solved.gradients is not None:
        gradients = domain.cube_gradients(
            solved.points, solved.gradients[:, [columns[n] for n in wide]]
        )
    plain = _trial_errors(t, values, gradients) / positive_or(np.ptp(values, axis=0))
    log_gradients = None if gradients is None else gradients / values[..., None]
    relative = _trial_errors(t, np.log(values), log_gradients)
    ratios = np.where(
        relative < _MAX_RELATIVE_ERROR, relative / np.maximum(plain, _NEGLIGIBLE_ERROR**2), np.inf
    )
    logs += [name for name, ratio in zip(wide, ratios) if ratio <= _ALLOWANCE]
    surrogate = fit(logs)

    borderline = [n for n, ratio in zip(wide, ratios) if _ALLOWANCE < ratio <= _ALLOWANCE_FOR_SIGN]
    nonpositive = (
        _nonpositive_outputs(surrogate, domain, t).intersection(borderline) if borderline else set()
    )
    return fit([*logs, *nonpositive]) if nonpositive else surrogate


def _trial_errors(t: Array, values: Array, gradients: Array | None) -> Array:
    """Estimate each output's fit error, by leave-one-out cross-validation on scattered points.

    On a grid, a point that is left out has the same levels as other points, so that estimate is too
    low. There the estimate is the residual of a polynomial whose degree is too low to interpolate
    an axis.
    """
    levels = np.array([len(np.unique(axis)) for axis in t.T])
    if (levels > len(t) / 2).all():
        return leave_one_out_errors(t, values, gradients)
    rows = np.random.default_rng(0).permutation(len(t))[:_MAX_TRIAL_ROWS]
    degrees = np.clip(levels - 2, 1, _SCAN_DEGREE).tolist()
    basis = np.prod((2 * t[rows, None] - 1) ** total_degree(degrees, _SCAN_DEGREE), axis=2)
    residuals = basis @ np.linalg.lstsq(basis, values[rows], rcond=None)[0] - values[rows]
    return np.asarray(np.sqrt(np.mean(residuals**2, axis=0)))


def _nonpositive_outputs(surrogate: Surrogate, domain: Domain, sampled: Array) -> set[str]:
    function, t = function_of(surrogate), probe_points(sampled, np.random.default_rng(0))
    x = domain.from_cube(t)
    lowest = function.evaluate(x[~function.is_infeasible(x)]).min(axis=0)
    return {output.name for output, value in zip(surrogate.outputs, lowest) if value <= 0}
