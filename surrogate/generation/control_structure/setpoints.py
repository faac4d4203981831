"""The setpoints of c = H y: their names, nominal values and ranges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Layout, Variable
from surrogate.engines.reduced_hessian import ReducedDerivatives
from surrogate.engines.solutions import ActiveSet
from surrogate.errors import InputError, listing, unknown
from surrogate.generation.control_structure.combination import Combination
from surrogate.generation.options import Span
from surrogate.soc.controlled import ControlledVariables
from surrogate.soc.losses import LossModel, loss

GivenSetpoint = float | tuple[float, float] | Span


@dataclass(frozen=True)
class CandidateMeasurements:
    """The candidate measurements for H, while the constraints in `held` are kept active.

    `centre` has the measurement values from which the setpoints are computed. The loss `model` is
    None if `held` is not the active set of the optimum.
    """

    layout: Layout
    names: Sequence[str]
    centre: Array
    held: ActiveSet
    derivatives: ReducedDerivatives
    model: LossModel | None


@dataclass(frozen=True)
class ControlDraft:
    """Controlled variables before the user's setpoints apply, with d2J/dc2 for each setpoint."""

    controlled: ControlledVariables
    second_derivatives: Mapping[str, float]


def setpoint_name(name: str) -> str:
    """Return the public name of the setpoint of a signal or a controlled variable."""
    return f"{name}_sp"


def draft_controlled_variables(
    combination: Combination, candidates: CandidateMeasurements, method: str
) -> ControlDraft:
    """Name the rows of H, and fix each setpoint at H times the candidates' centre."""
    layout, names, model = candidates.layout, candidates.names, candidates.model
    H = combination.H if method == "given" else _simplify(combination.H)
    used = np.flatnonzero(H.any(axis=0))
    setpoints = [_setpoint(number, row, candidates) for number, row in enumerate(H, 1)]
    du_dc = np.linalg.inv(H @ candidates.derivatives.Gs[layout.columns(names)])
    second_derivatives = np.diag(du_dc.T @ candidates.derivatives.Juu @ du_dc)
    controlled = ControlledVariables(
        method=method,
        measurements=tuple(names[k] for k in used.tolist()),
        coefficients=tuple(map(tuple, H[:, used].tolist())),
        setpoints=tuple(setpoints),
        held=layout.limit_names(candidates.held),
        average_loss=None if model is None else loss(model, H),
        worst_loss=None if model is None else loss(model, H, criterion="worst"),
        proven=combination.proven,
        ranking=combination.ranking,
    )
    return ControlDraft(
        controlled, {v.name: float(value) for v, value in zip(setpoints, second_derivatives)}
    )


def _simplify(H: Array) -> Array:
    """Return an equivalent H, with single measurements in place of combinations if possible."""
    used = np.flatnonzero(H.any(axis=0))
    if len(used) == len(H) and np.count_nonzero(H) > len(H):
        return np.eye(H.shape[1])[used]  # H is square, so each measurement is a c
    single = np.count_nonzero(H, axis=1) == 1
    return H / np.where(single, H.sum(axis=1), 1.0)[:, None]


def _setpoint(number: int, row: Array, candidates: CandidateMeasurements) -> Variable:
    """Return the setpoint of one row of H. A row of one measurement takes that name."""
    terms, signals = np.flatnonzero(row), candidates.layout.signals
    name, unit = f"c{number}", ""
    if len(terms) == 1 and row[terms[0]] == 1:
        name = candidates.names[terms[0]]
        unit = signals[name].unit if name in signals else ""
    value = float(row @ candidates.centre)
    return Variable(setpoint_name(name), value, value, value, unit)


def apply_given_setpoints(
    draft: ControlDraft, given: Mapping[str, GivenSetpoint]
) -> ControlledVariables:
    """Return the controlled variables with the user's setpoint values and ranges."""
    controlled = draft.controlled
    setpoints = {v.name: v for v in controlled.setpoints}
    for name, wanted in given.items():
        if name not in setpoints:
            kind = "setpoint"
            if controlled.held:
                kind += f" (the constraints {listing(controlled.held)} are kept active)"
            raise unknown(kind, name, setpoints)
        lower, upper = _setpoint_range(
            setpoints[name], wanted, draft.second_derivatives.get(name, 0.0)
        )
        value = min(max(setpoints[name].value, lower), upper)
        setpoints[name] = replace(setpoints[name], value=value, lower=lower, upper=upper)
    return replace(controlled, setpoints=tuple(setpoints.values()))


def _setpoint_range(setpoint: Variable, wanted: GivenSetpoint, Jcc: float) -> tuple[float, float]:
    if isinstance(wanted, Span):
        if wanted.loss and not Jcc > 0:
            raise InputError(f"The cost has no minimum along {setpoint.name!r}. Give it a range.")
        delta = wanted.delta or float(np.sqrt(2 * (wanted.loss or 0) / Jcc))
        return setpoint.value - delta, setpoint.value + delta
    if not isinstance(wanted, tuple):
        return wanted, wanted
    if not wanted[0] < wanted[1]:
        raise InputError(f"The range of {setpoint.name!r} is {wanted}; put the lower end first.")
    return wanted


def mark_real_ends(layout: Layout, controlled: ControlledVariables) -> ControlledVariables:
    """Record which ends of the setpoint ranges are limits of the model, not of the sampling."""
    ends = []
    rows = layout.combine(controlled.H, controlled.measurements)
    for v, row in zip(controlled.setpoints, rows):
        for limit in layout.limits if v.lower < v.upper else ():
            is_the_limited_signal = row[limit.column] == np.abs(row).sum() == 1
            if is_the_limited_signal and limit.bound in (v.lower, v.upper):
                ends.append((v.name, limit.bound))
    return replace(controlled, real_ends=tuple(ends))
