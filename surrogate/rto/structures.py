"""Choosing the terms of a dynamic model by its simulation error (sections 5.2.1 and 5.3.4)."""

import numpy as np

from surrogate._arrays import Array, numbers, positive_or
from surrogate.errors import SolveError
from surrogate.rto.identification import DynamicModel, Method, Structure, _plan, identify

_RESAMPLES = 60
_NOTABLY_WORSE = 1.15


def _error(model: DynamicModel, y: Array) -> float:
    """The mean squared simulation error, with each output scaled by its range."""
    with np.errstate(all="ignore"):
        error = np.mean(((model.simulate(y[0], len(y)) - y) / positive_or(np.ptp(y, axis=0))) ** 2)
    return float(error) if np.isfinite(error) else np.inf


def _toggled(structure: Structure, output: int, term: tuple[int, ...]) -> Structure:
    changed = tuple(sorted(set(structure[output]) ^ {term}, key=lambda t: (len(t), t)))
    return (*structure[:output], changed, *structure[output + 1 :])


def _removable(structure: Structure) -> list[tuple[int, tuple[int, ...]]]:
    """An output keeps its own past, and one more term so that it can settle away from zero."""
    return [
        (k, term)
        for k, own in enumerate(structure)
        for term in own
        if term != (k,) and len(own) > 2
    ]


def select_by_bootstrap(
    samples: Array,
    candidates: Structure,
    *,
    method: Method = "instrumental-variables",
    significance: float = 0.05,
    seed: int = 0,
) -> Structure:
    """From all `candidates`, drop one at a time the terms that noisy samples do not support.

    A term goes if zero lies in its bootstrap interval and the simulation error hardly rises.
    """
    y, structure, random = numbers(samples, "The samples"), candidates, np.random.default_rng(seed)
    while True:
        model = identify(y, structure, method=method)
        error, clean = _error(model, y), model.simulate(y[0], len(y))
        doubtful = _removable(structure)
        if error < 1:  # else the model is unstable, and all of its terms are in doubt
            copies = (
                clean + (y - clean)[random.integers(0, len(y), len(y))] for _ in range(_RESAMPLES)
            )
            draws = [identify(copy, structure, method=method).coefficients for copy in copies]
            low, high = np.quantile(draws, [significance / 2, 1 - significance / 2], axis=0)
            place = {
                (k, term): (k, column)
                for k, own in enumerate(structure)
                for term, column in zip(own, _plan(structure)[1][k])
            }
            doubtful = [pair for pair in doubtful if low[place[pair]] <= 0 <= high[place[pair]]]
        trials = [_toggled(structure, *pair) for pair in doubtful]
        errors = [_error(identify(y, trial, method=method), y) for trial in trials]
        if not trials or min(errors) > _NOTABLY_WORSE * error:
            break
        structure = trials[int(np.argmin(errors))]
    if error >= 1:
        raise SolveError("No stable model was found among these candidates. Offer fewer of them.")
    return structure


def select_forward(
    samples: Array, candidates: Structure, *, training: float = 0.5, gain: float = 0.3
) -> Structure:
    """Add the best term while that cuts the simulation error by the share `gain`, and prune.

    Models are fitted to the first `training` share of the samples, and judged on all of them.
    """
    y = numbers(samples, "The samples")

    def score(structure: Structure) -> float:
        return _error(identify(y[: round(training * len(y))], structure), y)

    def best(trials: list[Structure]) -> tuple[float, Structure]:
        return min(((score(trial), trial) for trial in trials), default=(np.inf, ()))

    structure: Structure = tuple(((), (k,)) for k in range(len(candidates)))
    error = score(structure)
    while error > 1e-14:
        absent = [(k, t) for k, own in enumerate(candidates) for t in own if t not in structure[k]]
        lower, larger = best([_toggled(structure, *pair) for pair in absent])
        if not lower < (1 - gain) * error:
            break
        error, structure = lower, larger
        while True:
            lower, smaller = best([_toggled(structure, *pair) for pair in _removable(structure)])
            if lower > max(error, 1e-14):
                break
            error, structure = lower, smaller
    return structure
