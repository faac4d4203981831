"""A fit on a box that keeps exact the balances and the scaling law which its samples show."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.engines.layout import box
from surrogate.engines.solutions import Solutions
from surrogate.fitting.least_squares import Form, fit_form, total_flows, training_data
from surrogate.fitting.regression.polynomial import fit_polynomial, leave_one_out_errors
from surrogate.fitting.response_selection import columns_and_limits
from surrogate.fitting.structure import Structure
from surrogate.fitting.structure_detection import find_balances, find_scaling
from surrogate.fitting.surrogate import Surrogate
from surrogate.sampling.domain import FlowRatios
from surrogate.sampling.samples import Samples, contents_of

_TRIAL_POINTS, _TRIAL_TERMS = 150, 120
_GRADIENT_ACCURACY = 0.03  # of a trial fit to values alone
_DECISIVE_RATIO = 2.0  # by which a law must lower the leave-one-out error, as a box suits it poorly
_MARGIN = 0.05  # of a ratio's range, so that only the box's own faces confine an optimizer


def fit_with_structure(
    samples: Samples,
    form: Form,
    *,
    log_outputs: Collection[str] = (),
    violated_elsewhere: Collection[str] = (),
    **options: Any,
) -> Surrogate:
    """Fit as `fit_form` does, but only what the structure of the samples leaves open.

    Only a single polynomial that chooses its own terms can be fitted in ratios of flows.
    """
    contents = contents_of(samples)
    solved, names = contents.solutions.take(contents.solutions.solved), contents.layout.responses
    if not len(solved):  # the fit raises the error, with its reason
        return fit_form(samples, form, **options)
    columns, limits = columns_and_limits(samples, violated_elsewhere)
    if solved.gradients is not None and not np.isfinite(solved.gradients[:, columns]).all():
        solved = replace(solved, gradients=None)
    gradients = None if solved.gradients is None else solved.gradients[:, columns]
    logs = [k for k, name in enumerate(names) if name in log_outputs]
    balanced = find_balances(solved.points, solved.values[:, columns], gradients, len(names), logs)
    # An output that is linear in the inputs alone needs no help to be exact.
    has_balance = any(any(b.of_fitted) for b in balanced.balances if b.column < len(names))
    structure = balanced if has_balance else None

    is_free = form.kind == "polynomial" and form.degree is None and form.transform is None
    is_single = options.get("switching") is None and options.get("feasible_region") is None
    if is_free and is_single and (scaled := _with_scaling(form, balanced, solved, columns, logs)):
        form, structure = scaled
    return fit_form(
        samples,
        form,
        log_outputs=log_outputs,
        structure=structure,
        responses=(columns, limits),
        **options,
    )


def _with_scaling(
    form: Form, structure: Structure, solutions: Solutions, columns: list[int], logs: list[int]
) -> tuple[Form, Structure] | None:
    """Return the form without the axis of the total flow, or None if no scaling law helps."""
    _, lower, upper = box(form.axes)
    if len(form.axes) < 2 or len(solutions) <= 2 * len(form.axes) + 2 or not (lower > 0).any():
        return None
    solutions = solutions.take(np.arange(len(solutions))[:: -(-len(solutions) // _TRIAL_POINTS)])
    x, values = solutions.points, solutions.values[:, columns]
    if solutions.gradients is not None:
        extensive, scaled = find_scaling(structure, x, values, solutions.gradients[:, columns])
    else:
        t = form.to_cube(x)
        trial = fit_polynomial(t, values, max_terms=_TRIAL_TERMS)
        gradients = form.domain.input_gradients(x, trial.gradients(t))
        extensive, scaled = find_scaling(structure, x, values, gradients, _GRADIENT_ACCURACY)
    # A logarithm of a column less its offset might not exist.
    has_log_offset = any(each.offset and each.column in logs for each in scaled.fitted)
    if (
        not extensive
        or lower[list(extensive)].min() < 0
        or not lower[list(extensive)].any()
        or has_log_offset
    ):
        return None
    ratios = _ratios_on_box(extensive, lower, upper)
    others = tuple(k for k in range(len(form.axes)) if k != ratios.total_axis)
    logarithmic = tuple(k for k in form.logarithmic if k != form.axes[ratios.total_axis].name)
    reduced = replace(form, ratios=ratios, fitted_axes=others, logarithmic=logarithmic)
    plain, with_law = (
        _trial_error(*each, solutions, columns) for each in ((form, structure), (reduced, scaled))
    )
    return (reduced, scaled) if with_law <= plain / _DECISIVE_RATIO + SOLVE_ACCURACY else None


def _ratios_on_box(extensive: tuple[int, ...], lower: Array, upper: Array) -> FlowRatios:
    """Return the fractions of the extensive inputs' sum, with ranges that enclose the box."""
    summed = tuple(sorted(extensive, key=lambda k: -upper[k]))
    lower, upper = lower[list(extensive)], upper[list(extensive)]
    least, most = lower / (lower + upper.sum() - upper), upper / (upper + lower.sum() - lower)
    least[extensive.index(summed[0])], most[extensive.index(summed[0])] = lower.sum(), upper.sum()
    margins = _MARGIN * (most - least)
    least -= np.where(least > 0, np.minimum(margins, least / 2), margins)
    return FlowRatios(extensive, summed, tuple(zip(least.tolist(), (most + margins).tolist())))


def _trial_error(
    form: Form, structure: Structure, solutions: Solutions, columns: list[int]
) -> float:
    """Return the largest leave-one-out error of a fitted column, as a fraction of its range."""
    data, total = (
        training_data(form, structure, solutions, columns),
        total_flows(form, solutions.points),
    )
    factors = total.mean() ** np.array([each.exponent for each in structure.fitted])
    ranges = np.ptp(
        solutions.values[:, [columns[each.column] for each in structure.fitted]], axis=0
    )
    return float(
        (
            leave_one_out_errors(data.t, data.values, data.gradients)
            * factors
            / positive_or(ranges)
        ).max()
    )
