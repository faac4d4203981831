"""Choosing the terms of a dynamic model by its simulation error (Cadavid, 5.2.1 and 5.3.4).

A model that predicts one step well can still drift over a whole response, so terms are judged by
simulating from the first sample. One search removes terms from all candidates, and one adds them.
"""

import numpy as np

from surrogate._arrays import Array, numbers, positive_or
from surrogate.errors import SolveError
from surrogate.rto.transient_data.system_identification import (
    DynamicModel,
    Method,
    Structure,
    identify,
    term_table,
)

_RESAMPLES = 60
_NOTABLY_WORSE = 1.15  # times the simulation error
_UNSTABLE = 1.0  # a simulation error as large as the outputs' ranges
_EXACT = 1e-14  # a simulation error that is only round-off

Place = tuple[int, tuple[int, ...]]  # an output and one of its terms


def _error(model: DynamicModel, y: Array) -> float:
    """The mean squared simulation error, with each output scaled by its range."""
    with np.errstate(all="ignore"):
        error = np.mean(((model.simulate(y[0], len(y)) - y) / positive_or(np.ptp(y, axis=0))) ** 2)
    return float(error) if np.isfinite(error) else np.inf


def _toggled(structure: Structure, output: int, term: tuple[int, ...]) -> Structure:
    changed = tuple(sorted(set(structure[output]) ^ {term}, key=lambda t: (len(t), t)))
    return (*structure[:output], changed, *structure[output + 1 :])


def _removable(structure: Structure) -> list[Place]:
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
    y = numbers(samples, "The samples")
    random = np.random.default_rng(seed)
    structure = candidates
    while True:
        model = identify(y, structure, method=method)
        error = _error(model, y)
        doubtful = _removable(structure)
        if error < _UNSTABLE:  # else all of its terms are in doubt
            draws = _resampled_coefficients(model, y, method, random)
            unsupported = _zero_within_interval(structure, draws, significance)
            doubtful = [place for place in doubtful if place in unsupported]
        trials = [_toggled(structure, *pair) for pair in doubtful]
        errors = [_error(identify(y, trial, method=method), y) for trial in trials]
        if not trials or min(errors) > _NOTABLY_WORSE * error:
            break
        structure = trials[int(np.argmin(errors))]
    if error >= _UNSTABLE:
        raise SolveError("No stable model was found among these candidates. Offer fewer of them.")
    return structure


def _resampled_coefficients(
    model: DynamicModel, y: Array, method: Method, random: np.random.Generator
) -> Array:
    """Fits to the model's simulation plus its residuals, drawn with replacement."""
    clean = model.simulate(y[0], len(y))
    draws = []
    for _ in range(_RESAMPLES):
        noisy = clean + (y - clean)[random.integers(0, len(y), len(y))]
        draws.append(identify(noisy, model.structure, method=method).coefficients)
    return np.array(draws)


def _zero_within_interval(structure: Structure, draws: Array, significance: float) -> set[Place]:
    low, high = np.quantile(draws, [significance / 2, 1 - significance / 2], axis=0)
    _, columns = term_table(structure)
    return {
        (output, term)
        for output, terms in enumerate(structure)
        for term, column in zip(terms, columns[output])
        if low[output, column] <= 0 <= high[output, column]
    }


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

    # Each output starts with a constant and its own past.
    structure: Structure = tuple(((), (k,)) for k in range(len(candidates)))
    error = score(structure)
    while error > _EXACT:
        absent = [(k, t) for k, own in enumerate(candidates) for t in own if t not in structure[k]]
        lower, larger = best([_toggled(structure, *pair) for pair in absent])
        if not lower < (1 - gain) * error:
            break
        error, structure = lower, larger
        while True:
            lower, smaller = best([_toggled(structure, *pair) for pair in _removable(structure)])
            if lower > max(error, _EXACT):
                break
            error, structure = lower, smaller
    return structure
