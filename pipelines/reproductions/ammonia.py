"""Surrogates from self-optimizing variables: Straus and Skogestad, Tables 2, 3 and section 4.4."""

import warnings
from typing import Any

import numpy as np

from flowsheets.ammonia import bed_candidates, converter
from pipelines.reproductions.checks import at_most, equal
from surrogate import Runner, Submodel, SurrogateWarning, build
from surrogate.generation import Build, controlled_variables
from surrogate.model import optimize
from surrogate.reporting import Check
from surrogate.sampling import sample

TITLE = "Straus and Skogestad: the ammonia converter"
POINTS = 5000

# Table 3: the largest and the mean error in xi (%), then in T_out (K).
_ERRORS = {
    "In": (4.353, 0.742, 8.00, 1.457),
    "In, Out": (0.540, 0.092, 1.02, 0.184),
    "MIQP1": (0.211, 0.027, 0.41, 0.055),
    "MIQP2": (0.022, 0.003, 0.04, 0.005),
}
# The paper rounds some of these to one digit, so they are judged against the fuller figures of a
# separate implementation of the same model.
_SEPARATE_ERRORS = {
    "In": (4.17, 0.750, 7.91, 1.47),
    "In, Out": (0.519, 0.094, 0.99, 0.189),
    "MIQP1": (0.170, 0.028, 0.34, 0.056),
    "MIQP2": (0.025, 0.0029, 0.046, 0.0057),
}
# Table 2: each bed's measurements and coefficients.
_STRUCTURES: dict[str, list[dict[str, float]]] = {
    "In": [{"T_in1": 1}, {"T_in2": 1}, {"T_in3": 1}],
    "In, Out": [
        {"T_in1": 0.067, "T10": -1},
        {"T_in2": 0.098, "T20": 1},
        {"T_in3": 1, "T30": 0.721},
    ],
    "MIQP1": [{"T9": 1}, {"T18": 1}, {"T25": 1}],
    "MIQP2": [{"T4": 0.952, "T6": -1}, {"T_in2": 0.982, "T11": -1}, {"T28": 1, "T30": -0.994}],
}
_NEAR_TIE = 1.03
# Means are stable to 15 %, but maxima depend on the draw, to a factor of 1.5.
_MEAN_SPREAD, _MAXIMUM_SPREAD = 0.15, 1.5
_PRESSURE_RESOLUTION = 0.01  # bar


def compute(runner: Runner) -> list[object]:
    """Return the checks of the four control structures, and the build of the best one."""
    model = converter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)  # the poor structures are the point
        builds = {name: _build(model, name, runner) for name in _STRUCTURES}
        quadratic = _build(model, "MIQP2", runner, points=3, degree=2)
    checks = [*_selection_checks(model, 1), *_selection_checks(model, 2)]
    for name, built in builds.items():
        checks += [*_coefficient_checks(name, built), *_total_error_checks(name, built)]
    checks += _fit_error_checks("In, fit alone", builds["In"], xi=0.37, T_out=0.7)
    checks += _fit_error_checks("MIQP2, fit alone", builds["MIQP2"], xi=0.001, T_out=0.001)
    checks += _fit_error_checks(
        "MIQP2, quadratic on 3^5, fit alone", quadratic, xi=0.01, T_out=0.02
    )
    checks += [_infeasible_corner_check(builds["In"]), *_extinction_checks(model, runner)]
    return [checks, builds["MIQP2"]]


def _fit_error_checks(name: str, built: Build, *, xi: float, T_out: float) -> list[Check]:
    """Check the errors of the fit alone against the published largest errors."""
    our_xi, _, our_T_out, _ = _validation_errors(built, "fit")
    return [
        at_most(f"{name}: largest error in xi (%)", xi, our_xi, _MAXIMUM_SPREAD * xi),
        at_most(f"{name}: largest error in T_out (K)", T_out, our_T_out, _MAXIMUM_SPREAD * T_out),
    ]


def _build(model: Submodel, name: str, runner: Runner, **options: Any) -> Build:
    """Build on the paper's measurements, to which Table 3 belongs, with our own coefficients."""
    blocks = {bed: list(row) for bed, row in zip(bed_candidates(), _STRUCTURES[name])}
    options = {"points": 4, "validation": POINTS, **options}
    return build(model, blocks=blocks, noise=1e-3, runner=runner, **options)


def _selection_checks(model: Submodel, size: int) -> list[Check]:
    options: dict[str, Any] = {
        "blocks": bed_candidates(),
        "size": size,
        "noise": 1e-3,
        "selection": "miqp",
    }
    ranking = controlled_variables(model, runners_up=4, **options).ranking
    checks = []
    for bed, row in zip(bed_candidates(), _STRUCTURES[f"MIQP{size}"]):
        losses = {a.measurements: a.loss for a in ranking if a.block == bed}
        best = next(iter(losses))
        ratio = losses.get(tuple(row), np.inf) / losses[best]
        computed = ", ".join(best)
        if ratio > 1:
            computed += f" (the paper's loses {100 * (ratio - 1):.1f} % more)"
        name = f"Table 2, MIQP{size}: measurements of {bed}"
        checks.append(
            Check(name, ", ".join(row), computed, "best, or within 3 %", ratio <= _NEAR_TIE)
        )
    if size == 1:
        joint = ", ".join(controlled_variables(model, joint=True, **options).measurements)
        published = ", ".join(name for row in _STRUCTURES["MIQP1"] for name in row)
        checks.append(equal("Table 2, MIQP1: all beds jointly", published, joint))
    return checks


def _coefficient_checks(name: str, built: Build) -> list[Check]:
    controlled = built.samples.controlled
    checks = []
    for row, published in zip(controlled.H, _STRUCTURES[name]):
        if len(published) == 2:
            ours = dict(zip(controlled.measurements, row))
            small, large = sorted(published, key=lambda key: abs(published[key]))
            label = f"Table 2, {name}: coefficient of {small} with {published[large]:g} for {large}"
            value = float(ours[small] / ours[large] * published[large])
            if name == "MIQP2":
                checks.append(Check.near(label, published[small], value, 0.005))
            else:  # the printed "In, Out" row does not follow from the model, though its errors do
                checks.append(Check(label, published[small], value))
    return checks


def _validation_errors(built: Build, kind: str) -> list[float]:
    """Return the largest and the mean error in xi (%), then in T_out (K)."""
    assert built.surrogate.validation is not None
    errors = getattr(built.surrogate.validation.sets["random"], kind)
    xi, T_out = errors["xi"], errors["T_out"]
    return [100 * xi.max_relative, 100 * xi.mean_relative, T_out.max, T_out.mean]


def _total_error_checks(name: str, built: Build) -> list[Check]:
    of_maximum = (1 / _MAXIMUM_SPREAD, _MAXIMUM_SPREAD)
    of_mean = (1 - _MEAN_SPREAD, 1 + _MEAN_SPREAD)
    factors = {
        "largest error in xi (%)": of_maximum,
        "mean error in xi (%)": of_mean,
        "largest error in T_out (K)": of_maximum,
        "mean error in T_out (K)": of_mean,
    }
    checks = []
    for label, published, separate, ours in zip(
        factors, _ERRORS[name], _SEPARATE_ERRORS[name], _validation_errors(built, "total")
    ):
        lower, upper = (factor * separate for factor in factors[label])
        checks.append(Check.between(f"Table 3, {name}: {label}", published, ours, lower, upper))
    return checks


def _infeasible_corner_check(built: Build) -> Check:
    points = built.samples.points[np.array(built.samples.status) != "converged"]
    computed = "; ".join(", ".join(f"{x:g}" for x in point) for point in points)
    return equal("In: grid points with a negative split", "80.5, 185, 235, 9, 2.8", computed)


def _extinction_checks(model: Submodel, runner: Runner) -> list[Check]:
    """Check where the ignited branch of steady states ends, by bisection on the pressure."""
    fixed = controlled_variables(model, controlled="inputs")
    optimum = optimize(model).values
    nominal = np.array([optimum[key] for key in ("m_in", "p_in", "T_in", "w_in", "R_in")])

    def is_ignited(point: np.ndarray) -> bool:
        return sample(model, fixed, point[None], runner=runner).status[0] != "failed"

    low, high = 185.0, 200.0
    while high - low > _PRESSURE_RESOLUTION:
        middle = (low + high) / 2
        if is_ignited(np.r_[nominal[0], middle, nominal[2:]]):
            high = middle
        else:
            low = middle
    corner = "ignited" if is_ignited(np.array([59.5, 185, 235, 7, 2.8])) else "extinct"
    return [
        equal("Fixed u: all disturbances at their lower bounds", "extinct", corner),
        Check.near(
            "Fixed u: pressure where the ignited branch ends (bar; a separate implementation)",
            194.4,
            high,
            0.2,
        ),
    ]
