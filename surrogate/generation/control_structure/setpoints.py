"""The setpoints of c = H y: their names, their values and their ranges."""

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
class Candidates:
    """The measurements on offer to H while the limits `held` are, and what is known of them.

    `centre` has the values that they should keep. There is no `model` of the loss where the held
    limits are not those of the optimum.
    """

    layout: Layout
    names: Sequence[str]
    centre: Array
    held: ActiveSet
    local: ReducedDerivatives
    model: LossModel | None


@dataclass(frozen=True)
class Draft:
    """c before the user's setpoints are applied, with the cost's `curvature` along each."""

    controlled: ControlledVariables
    curvature: Mapping[str, float]


def draft_from(found: Combination, candidates: Candidates, method: str) -> Draft:
    """Name the rows of H, and fix each setpoint where the candidates' centre puts it."""
    layout, names, model = candidates.layout, candidates.names, candidates.model
    H = found.H if method == "given" else _simplest(found.H)
    used = np.flatnonzero(H.any(axis=0))
    setpoints = [_setpoint(number, row, candidates) for number, row in enumerate(H, 1)]
    moves = np.linalg.inv(H @ candidates.local.Gs[layout.columns(names)])
    curvature = np.diag(moves.T @ candidates.local.Juu @ moves)
    controlled = ControlledVariables(
        method=method,
        measurements=tuple(names[k] for k in used.tolist()),
        coefficients=tuple(map(tuple, H[:, used].tolist())),
        setpoints=tuple(setpoints),
        held=layout.limit_names(candidates.held),
        average_loss=None if model is None else loss(model, H),
        worst_loss=None if model is None else loss(model, H, criterion="worst"),
        proven=found.proven,
        ranking=found.ranking,
    )
    return Draft(controlled, {v.name: float(value) for v, value in zip(setpoints, curvature)})


def _simplest(H: Array) -> Array:
    """An H that holds the same, with plain measurements in place of combinations if it can."""
    used = np.flatnonzero(H.any(axis=0))
    if len(used) == len(H) and np.count_nonzero(H) > len(H):
        return np.eye(H.shape[1])[used]  # as many measurements as rows: hold them one by one
    single = np.count_nonzero(H, axis=1) == 1
    return H / np.where(single, H.sum(axis=1), 1.0)[:, None]


def _setpoint(number: int, row: Array, candidates: Candidates) -> Variable:
    """Named after its measurement if it is just that one."""
    terms, signals = np.flatnonzero(row), candidates.layout.signals
    name, unit = f"c{number}", ""
    if len(terms) == 1 and row[terms[0]] == 1:
        name = candidates.names[terms[0]]
        unit = signals[name].unit if name in signals else ""
    value = float(row @ candidates.centre)
    return Variable(f"{name}_sp", value, value, value, unit)


def with_given_setpoints(draft: Draft, given: Mapping[str, GivenSetpoint]) -> ControlledVariables:
    controlled = draft.controlled
    setpoints = {v.name: v for v in controlled.setpoints}
    for name, wanted in given.items():
        if name not in setpoints:
            kind = "setpoint"
            if controlled.held:
                kind += f" (the limits {listing(controlled.held)} are held)"
            raise unknown(kind, name, setpoints)
        lower, upper = _range(setpoints[name], wanted, draft.curvature.get(name, 0.0))
        value = min(max(setpoints[name].value, lower), upper)
        setpoints[name] = replace(setpoints[name], value=value, lower=lower, upper=upper)
    return replace(controlled, setpoints=tuple(setpoints.values()))


def _range(setpoint: Variable, wanted: GivenSetpoint, curvature: float) -> tuple[float, float]:
    if isinstance(wanted, Span):
        if wanted.loss and not curvature > 0:
            raise InputError(f"The cost has no minimum along {setpoint.name!r}. Give it a range.")
        delta = wanted.delta or float(np.sqrt(2 * (wanted.loss or 0) / curvature))
        return setpoint.value - delta, setpoint.value + delta
    if not isinstance(wanted, tuple):
        return wanted, wanted
    if not wanted[0] < wanted[1]:
        raise InputError(f"The range of {setpoint.name!r} is {wanted}; put the lower end first.")
    return wanted


def with_real_ends(layout: Layout, controlled: ControlledVariables) -> ControlledVariables:
    """Note where a setpoint's range ends at a limit of the model, and not of the sampling."""
    ends = []
    rows = layout.combine(controlled.H, controlled.measurements)
    for v, row in zip(controlled.setpoints, rows):
        for limit in layout.limits if v.lower < v.upper else ():
            is_the_limited_signal = row[limit.column] == np.abs(row).sum() == 1
            if is_the_limited_signal and limit.bound in (v.lower, v.upper):
                ends.append((v.name, limit.bound))
    return replace(controlled, real_ends=tuple(ends))
