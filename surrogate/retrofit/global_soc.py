"""Step 2: controlled variables by global SOC, and the curve of loss against their size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from surrogate._settings import parse
from surrogate.errors import InputError
from surrogate.generation.control_structure import controlled_variables as controls
from surrogate.generation.control_structure.combination import positions
from surrogate.generation.control_structure.loss_models import loss_model
from surrogate.generation.options import ControlOptions
from surrogate.model.declarations import Model, engine_of
from surrogate.retrofit.steady_state_loss import Scenarios, Weights, optima_of, shares
from surrogate.sampling.runner import Runner
from surrogate.soc.controlled import Alternative, ControlledVariables
from surrogate.soc.losses import LossModel
from surrogate.soc.selection import loss_curve, select

_RANKING_SECONDS = 10.0  # runners-up are only advice, which need not be proven best


@dataclass(frozen=True)
class Choice:
    """`curve` has the best subset of each size with its estimated average loss, noise included."""

    controlled: ControlledVariables
    curve: tuple[Alternative, ...]
    candidates: tuple[str, ...] = field(repr=False)
    _model: LossModel = field(repr=False)

    def rank(self, measurements: Sequence[str], *, among: int = 10_000) -> int | None:
        """The place of a subset among those of its size, from 1; None if not `among` the best."""
        wanted = tuple(sorted(positions(measurements, self.candidates)))
        count = 10  # short rankings are far cheaper, so the length grows only as needed
        while True:
            ranking = [s.indices for s in select(self._model, len(wanted), best=min(count, among))]
            if wanted in ranking:
                return ranking.index(wanted) + 1
            if len(ranking) < count or count >= among:
                return None
            count *= 10


def runners_up(choice: Choice, size: int, count: int) -> list[Alternative]:
    """The `count` best subsets of that size among the choice's candidates."""
    return [
        Alternative("", tuple(choice.candidates[k] for k in subset.indices), subset.loss)
        for subset in select(choice._model, size, best=count, time_limit=_RANKING_SECONDS)
    ]


def choose(
    model: Model,
    scenarios: Scenarios,
    size: int,
    *,
    measurements: Sequence[str] | None = None,
    noise: float | Mapping[str, float] | None = None,
    weights: Weights = None,
    curve: bool = True,
    time_limit: float | None = None,
    runner: Runner | None = None,
) -> Choice:
    """The best `size` of `measurements`, by default of all. `time_limit` applies to each size."""
    engine = engine_of(model)
    probabilities = shares(scenarios, weights)
    given = {
        "method": "global",
        "scenarios": list(scenarios.values()),
        "weights": probabilities,
        "size": size,
        "measurements": measurements,
        "noise": noise,
        "time_limit": time_limit,
    }
    options = parse(ControlOptions, given)
    controls.check_names(engine.layout, options)
    optima = optima_of(engine, scenarios, runner)
    names = controls.candidate_names(engine.layout, options)
    odd = [key for key, active in zip(scenarios, optima.active) if active != engine.nominal.active]
    if odd:
        raise InputError(
            f"Other limits are active in the scenario {odd[0]!r} than at nominal, so one c cannot "
            "serve both. Leave that scenario to an override, or treat it apart."
        )
    local = engine.expand(engine.nominal.active)
    if not local.free:
        raise InputError(
            f"Active limits use up all inputs of {model.name!r}: there is no c to choose."
        )
    controlled = controls.design(engine, options, optima)
    losses = loss_model(engine, options, optima, local, names)
    best = loss_curve(losses, time_limit=time_limit) if curve else []
    points = (Alternative("", tuple(names[k] for k in s.indices), s.loss) for s in best)
    return Choice(controlled, tuple(points), tuple(names), losses)
