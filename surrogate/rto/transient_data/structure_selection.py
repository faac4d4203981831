"""Structure selection by bootstrap backward elimination, or by forward selection with pruning.

See Cadavid, sections 5.2.1 and 5.3.4. A model that predicts one step well can still diverge over a
whole response, so terms are judged by the error of a simulation from the first sample.
"""

import numpy as np

from surrogate._arrays import Array, as_floats, positive_or
from surrogate.errors import SolveError
from surrogate.rto.transient_data.system_identification import (
    DynamicModel,
    Method,
    Structure,
    identify,
    term_table,
)

_RESAMPLES = 60
_MAX_ERROR_RATIO = 1.15  # times the simulation error
_UNSTABLE_ERROR = 1.0  # a simulation error as large as the outputs' ranges
_NEGLIGIBLE_ERROR = 1e-14  # a simulation error that is only round-off

OutputTerm = tuple[int, tuple[int, ...]]  # an output and one of its terms


def _simulation_error(model: DynamicModel, y: Array) -> float:
    """Return the mean squared simulation error, with each output scaled by its range."""
    with np.errstate(all="ignore"):
        error = np.mean(((model.simulate(y[0], len(y)) - y) / positive_or(np.ptp(y, axis=0))) ** 2)
    return float(error) if np.isfinite(error) else np.inf


def _toggle_term(structure: Structure, output: int, term: tuple[int, ...]) -> Structure:
    changed = tuple(sorted(set(structure[output]) ^ {term}, key=lambda t: (len(t), t)))
    return (*structure[:output], changed, *structure[output + 1 :])


def _removable_terms(structure: Structure) -> list[OutputTerm]:
    """Return the terms that may be removed.

    An output keeps its own past, and one more term so that it can settle away from zero.
    """
    return [
        (k, term)
        for k, terms in enumerate(structure)
        for term in terms
        if term != (k,) and len(terms) > 2
    ]


def select_by_bootstrap(
    samples: Array,
    candidates: Structure,
    *,
    method: Method = "instrumental-variables",
    significance: float = 0.05,
    seed: int = 0,
) -> Structure:
    """Select a structure from noisy samples, by backward elimination of one term at a time.

    A term is removed if zero lies in its bootstrap interval and the simulation error hardly rises.

    Parameters
    ----------
    samples
        Evenly spaced samples of a step response as rows, with a column for each output.
    candidates
        The structure with all terms to consider.
    method
        The method of `identify`.
    significance
        One minus the confidence level of the bootstrap intervals.
    seed
        The seed of the resampling.

    Returns
    -------
    Structure
        The remaining terms.

    Raises
    ------
    InputError
        If `identify` refuses the samples, the candidates or the method.
    SolveError
        If no stable model is found.
    """
    y = as_floats(samples, "The samples")
    rng = np.random.default_rng(seed)
    structure = candidates
    while True:
        model = identify(y, structure, method=method)
        error = _simulation_error(model, y)
        removable = _removable_terms(structure)
        if error < _UNSTABLE_ERROR:  # otherwise any term may be removed
            draws = _resampled_coefficients(model, y, method, rng)
            insignificant = _insignificant_terms(structure, draws, significance)
            removable = [pair for pair in removable if pair in insignificant]
        trials = [_toggle_term(structure, *pair) for pair in removable]
        errors = [_simulation_error(identify(y, trial, method=method), y) for trial in trials]
        if not trials or min(errors) > _MAX_ERROR_RATIO * error:
            break
        structure = trials[int(np.argmin(errors))]
    if error >= _UNSTABLE_ERROR:
        raise SolveError("No stable model was found among these candidates. Offer fewer of them.")
    return structure


def _resampled_coefficients(
    model: DynamicModel, y: Array, method: Method, rng: np.random.Generator
) -> Array:
    """Return the coefficients of a residual bootstrap around the model's simulation."""
    simulated = model.simulate(y[0], len(y))
    draws = []
    for _ in range(_RESAMPLES):
        noisy = simulated + (y - simulated)[rng.integers(0, len(y), len(y))]
        draws.append(identify(noisy, model.structure, method=method).coefficients)
    return np.array(draws)


def _insignificant_terms(
    structure: Structure, draws: Array, significance: float
) -> set[OutputTerm]:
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
    """Select a structure by adding the best term at a time, and pruning after each addition.

    Parameters
    ----------
    samples
        Evenly spaced samples of a step response as rows, with a column for each output.
    candidates
        The structure with all terms to consider.
    training
        The fraction of the samples, from the first on, that is the training set. Models are judged
        on all samples.
    gain
        The relative reduction of the simulation error that a new term must achieve.

    Returns
    -------
    Structure
        The selected terms.

    Raises
    ------
    InputError
        If the samples do not suit the candidates, or the training set is too small.
    SolveError
        If a matrix factorization fails.
    """
    y = as_floats(samples, "The samples")

    def score(structure: Structure) -> float:
        return _simulation_error(identify(y[: round(training * len(y))], structure), y)

    def best(trials: list[Structure]) -> tuple[float, Structure]:
        return min(((score(trial), trial) for trial in trials), default=(np.inf, ()))

    # Each output starts with a constant and its own past.
    structure: Structure = tuple(((), (k,)) for k in range(len(candidates)))
    error = score(structure)
    while error > _NEGLIGIBLE_ERROR:
        absent = [
            (k, t) for k, terms in enumerate(candidates) for t in terms if t not in structure[k]
        ]
        trial_error, larger = best([_toggle_term(structure, *pair) for pair in absent])
        if not trial_error < (1 - gain) * error:
            break
        error, structure = trial_error, larger
        while True:
            trial_error, smaller = best(
                [_toggle_term(structure, *pair) for pair in _removable_terms(structure)]
            )
            if trial_error > max(error, _NEGLIGIBLE_ERROR):
                break
            error, structure = trial_error, smaller
    return structure
