"""Selection of controlled variables by global SOC, and the loss against subset size (step 2)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from surrogate._settings import parse
from surrogate.errors import InputError
from surrogate.generation.control_structure.combination import candidate_indices
from surrogate.generation.control_structure.controlled_variables import (
    candidate_names,
    check_names,
    choose_controlled_variables,
)
from surrogate.generation.control_structure.loss_models import loss_model
from surrogate.generation.options import ControlOptions
from surrogate.model.declarations import Model, engine_of
from surrogate.retrofit.steady_state_loss import (
    Scenarios,
    Weights,
    scenario_optima,
    scenario_probabilities,
)
from surrogate.sampling.runner import Runner
from surrogate.soc.controlled import Alternative, ControlledVariables
from surrogate.soc.losses import LossModel
from surrogate.soc.selection import loss_curve, select

_RANKING_SECONDS = 10.0  # runners-up are only advice, which need not be proven best


@dataclass(frozen=True)
class Choice:
    """The controlled variables that global SOC selects for a retrofit.

    Attributes
    ----------
    controlled
        The chosen c = H y, with its setpoints.
    curve
        The best subset of each size, with its estimated average loss, noise included.
    candidates
        The names of the measurements that were considered.
    """

    controlled: ControlledVariables
    curve: tuple[Alternative, ...]
    candidates: tuple[str, ...] = field(repr=False)
    _model: LossModel = field(repr=False)

    def rank(self, measurements: Sequence[str], *, among: int = 10_000) -> int | None:
        """Return the rank of a subset, by loss, among all subsets of its size.

        Parameters
        ----------
        measurements
            The names in the subset.
        among
            The largest rank that is searched for.

        Returns
        -------
        rank
            1 for the best subset, or None if the subset is not `among` the best.

        Raises
        ------
        InputError
            If a name is not a candidate, or there are fewer names than free inputs.
        """
        wanted = tuple(sorted(candidate_indices(measurements, self.candidates)))
        count = 10  # short rankings are far cheaper, so the length grows only as needed
        while True:
            ranking = [s.indices for s in select(self._model, len(wanted), best=min(count, among))]
            if wanted in ranking:
                return ranking.index(wanted) + 1
            if len(ranking) < count or count >= among:
                return None
            count *= 10


def best_subsets(choice: Choice, size: int, count: int) -> list[Alternative]:
    """Return the `count` best subsets of that size among the choice's candidates."""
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
    """Select the measurements and the H of least average loss over scenarios, by global SOC.

    Parameters
    ----------
    model
        The plant with its existing loops.
    scenarios, weights
        The disturbances of each named scenario, and its probability, as for `assess`.
    size
        The number of measurements to combine.
    measurements
        The names of the candidates, by default all of the model's measurements.
    noise
        Standard deviations in place of the declared ones: one for all, or by name.
    curve
        If true, the best subset of every other size is found too.
    time_limit
        Seconds for the search of each size.
    runner
        The `Runner` that does the solves.

    Returns
    -------
    Choice
        The controlled variables, and the loss against the size.

    Raises
    ------
    InputError
        If an argument is invalid, the active set differs between the scenarios, or active
        constraints leave no input free.
    SolveError
        If a scenario's optimum is not found, or no subset is found in time.
    """
    engine = engine_of(model)
    probabilities = scenario_probabilities(scenarios, weights)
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
    check_names(engine.layout, options)
    optima = scenario_optima(engine, scenarios, runner)
    names = candidate_names(engine.layout, options)
    switching = [
        key for key, active in zip(scenarios, optima.active) if active != engine.nominal.active
    ]
    if switching:
        raise InputError(
            f"The active set in the scenario {switching[0]!r} differs from the nominal one, so one "
            "c cannot serve both. Leave that scenario to an override, or treat it apart."
        )
    local = engine.reduced_derivatives(engine.nominal.active)
    if not local.free:
        raise InputError(
            f"Active constraints use up all inputs of {model.name!r}: there is no c to choose."
        )
    controlled = choose_controlled_variables(engine, options, optima)
    losses = loss_model(engine, options, optima, local, names)
    best = loss_curve(losses, time_limit=time_limit) if curve else []
    points = (Alternative("", tuple(names[k] for k in s.indices), s.loss) for s in best)
    return Choice(controlled, tuple(points), tuple(names), losses)
