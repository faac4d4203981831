"""Which axes and outputs are fitted in their logarithms.

Spanning decades makes one a candidate, but does not decide: what is proportional to such an input
is best left as it is. So each candidate is tried both ways on the model's own values.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout, Variable, box
from surrogate.errors import InputError, unknown
from surrogate.fitting.piecewise.border_points import probes
from surrogate.fitting.regression.polynomial import left_out_errors, total_degree
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.options import Options
from surrogate.sampling.domain import Domain
from surrogate.sampling.samples import Samples, contents_of
from surrogate.sampling.surface import Surface

_WIDE = 30.0  # the ratio of the largest value to the least, for a candidate
SCAN_POINTS, _SCAN_DEGREE = 12, 4
_LEAST_SCANNED = _SCAN_DEGREE + 3  # two more than the terms, so that a misfit can show
_SCAN_SHARE = 0.125  # of the budget, at most
_GOOD_ENOUGH = 1e-6
_LEAST_SAMPLES, _MOST_TRIAL_ROWS = 4, 2000
# A logarithm's error is relative, which is worth more than a share of the range. It may be larger
# by the first factor, or by the second if the plain fit would not stay positive.
_ALLOWANCE, _ALLOWANCE_FOR_SIGN = 3.0, 100.0
_USELESS = 0.3  # a relative error


def _wishes(options: Options, names: Collection[str]) -> dict[str, bool]:
    """The user's own choices among these names."""
    given = options.logarithmic
    if isinstance(given, Mapping):
        return {name: wish for name, wish in given.items() if name in names}
    return {} if given is None else {name: name in given for name in names}


def check_names(layout: Layout, options: Options) -> None:
    known = [*(v.name for v in layout.disturbances), *layout.responses]
    for name in options.logarithmic or ():
        if name not in known and not name.endswith("_sp"):  # setpoints are only named later
            raise unknown(f"input or output of {layout.name!r}:", name, known)


def wide_axes(axes: Sequence[Variable], options: Options) -> list[int]:
    """Those to try both ways. A small budget is better spent on samples."""
    chosen = _wishes(options, [v.name for v in axes])
    wide = [
        k for k, v in enumerate(axes) if v.name not in chosen and 0 < _WIDE * v.lower <= v.upper
    ]
    return wide if SCAN_POINTS * len(wide) <= _SCAN_SHARE * options.max_solves else []


def choose_domain(surface: Surface, options: Options) -> tuple[Domain, int]:
    """With the number of solves that the choice took."""
    axes, names = surface.axes, [v.name for v in surface.axes]
    known = [*names, *surface.layout.responses]
    for name in options.logarithmic or ():
        if name not in known:
            raise unknown(f"input or output of {surface.layout.name!r}:", name, known)
    chosen, tried = _wishes(options, names), wide_axes(axes, options)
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
    """By a scan along that axis through the nominal point."""
    v, half = surface.axes[axis], SCAN_POINTS // 2
    points = np.tile(box(surface.axes)[0], (SCAN_POINTS, 1))
    inner = np.linspace(v.lower, v.upper, half + 1)[1:-1]
    points[:, axis] = np.r_[np.geomspace(v.lower, v.upper, half + 1), inner]
    found = surface.solve(points, f"scanning {v.name}")
    found = found.take(found.solved)
    if len(found) < _LEAST_SCANNED:
        return True
    x, values = found.points[:, axis], found.values[:, surface.responses]
    values = values[:, np.ptp(values, axis=0) > surface.engine.resolution[surface.responses]]
    plain, logarithmic = (_roughness(scale, values) for scale in (x, np.log(x)))
    if max(plain, logarithmic) <= _GOOD_ENOUGH:  # only a logarithm keeps a wide output positive
        return bool(_are_wide(values).any())
    return logarithmic < plain / 2


def _roughness(x: Array, values: Array) -> float:
    """The worst output's misfit to a low polynomial, relative to its value if it spans decades."""
    basis = chebyshev.chebvander(2 * (x - x.min()) / np.ptp(x) - 1, _SCAN_DEGREE)

    def misfits(y: Array) -> Array:
        return np.abs(basis @ np.linalg.lstsq(basis, y, rcond=None)[0] - y)

    is_wide = _are_wide(values)
    errors = (misfits(values) / np.where(is_wide, values, np.ptp(values, axis=0))).max(axis=0)
    errors[is_wide] = np.minimum(errors[is_wide], misfits(np.log(values[:, is_wide])).max(axis=0))
    return float(errors.max(initial=0.0))


def _are_wide(values: Array) -> Array:
    least = values.min(axis=0)
    return (least > 0) & (values.max(axis=0) >= _WIDE * least)


def fit_in_best_scales(
    fit: Callable[[list[str]], Surrogate], samples: Samples, domain: Domain, options: Options
) -> Surrogate:
    """`fit` takes the names of the outputs that are to be logarithmic."""
    contents = contents_of(samples)
    good, responses = contents.solutions.take(contents.solutions.solved), contents.layout.responses
    if not len(good):
        return fit([])
    columns = {name: signal.column for name, signal in responses.items()}
    chosen = _wishes(options, responses)
    logs = [name for name, wish in chosen.items() if wish]
    for name in logs:
        if (least := good.values[:, columns[name]].min()) <= 0:
            raise InputError(
                f"The output {name!r} of {contents.layout.name!r} falls to {least:.6g}, so it has "
                "no logarithm. Take it out of `logarithmic`."
            )
    wide = [n for n in responses if n not in chosen and _are_wide(good.values[:, columns[n]])]
    if not wide or len(good) < _LEAST_SAMPLES:
        return fit(logs)

    t, values = domain.to_cube(good.points), good.values[:, [columns[name] for name in wide]]
    slopes = None
    if good.gradients is not None:
        slopes = domain.cube_gradients(good.points, good.gradients[:, [columns[n] for n in wide]])
    plain = _trial_errors(t, values, slopes) / positive_or(np.ptp(values, axis=0))
    log_slopes = None if slopes is None else slopes / values[..., None]
    relative = _trial_errors(t, np.log(values), log_slopes)
    ratios = np.where(relative < _USELESS, relative / np.maximum(plain, _GOOD_ENOUGH**2), np.inf)
    logs += [name for name, ratio in zip(wide, ratios) if ratio <= _ALLOWANCE]
    surrogate = fit(logs)

    spare = [n for n, ratio in zip(wide, ratios) if _ALLOWANCE < ratio <= _ALLOWANCE_FOR_SIGN]
    dipping = _not_positive(surrogate, t).intersection(spare) if spare else set()
    return fit([*logs, *dipping]) if dipping else surrogate


def _trial_errors(t: Array, values: Array, slopes: Array | None) -> Array:
    """On a grid, a point that is left out shares its levels with others, which give it away. So
    there it is the misfit of a polynomial too low to pass through all levels of an axis."""
    levels = np.array([len(np.unique(axis)) for axis in t.T])
    if (levels > len(t) / 2).all():
        return left_out_errors(t, values, slopes)
    rows = np.random.default_rng(0).permutation(len(t))[:_MOST_TRIAL_ROWS]
    degrees = np.clip(levels - 2, 1, _SCAN_DEGREE).tolist()
    basis = np.prod((2 * t[rows, None] - 1) ** total_degree(degrees, _SCAN_DEGREE), axis=2)
    misfits = basis @ np.linalg.lstsq(basis, values[rows], rcond=None)[0] - values[rows]
    return np.asarray(np.sqrt(np.mean(misfits**2, axis=0)))


def _not_positive(surrogate: Surrogate, sampled: Array) -> set[str]:
    function, t = function_of(surrogate), probes(sampled, np.random.default_rng(0))
    inside = t[~function.is_beyond(function.domain.from_cube(t))]
    lowest = function.values_on_cube(inside).min(axis=0)
    return {output.name for output, value in zip(surrogate.outputs, lowest) if value <= 0}
