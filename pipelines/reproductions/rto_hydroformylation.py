"""MAWQA with predicted steady states, on hydroformylation: section 5.3 of Cadavid's thesis.

The plant has assumed values, so the thesis's Table 5.4 does not apply.
"""

import numpy as np

from flowsheets import hydroformylation
from flowsheets.hydroformylation import FRACTIONS
from pipelines.reproductions.checks import at_most
from pipelines.reproductions.rto_scores import score_course, time_to_converge
from surrogate import Runner, Submodel, rto
from surrogate.model import optimize
from surrogate.reporting import Check

TITLE = "After Cadavid: real-time optimization of a hydroformylation plant with assumed values"
PERIOD, SETTLING = 20.0, 2400.0  # min
LONGEST_WAIT = 3 * SETTLING
ITERATIONS = 100
START = {"T": 100.0, "dosage": 120.0, "pressure": 20.0, "CO fraction": 0.5}


def compute(runner: Runner) -> list[object]:
    """Return the checks, and the runs with waiting, linear prediction and mixed prediction."""
    true_model = hydroformylation.process()
    model = hydroformylation.process(plant=False)
    steady = rto.SteadyPlant(true_model)
    optimum = optimize(true_model).values["cost"]
    models_optimum = optimize(model).values
    nominal = {key: models_optimum[key] for key in START}
    checks = [
        Check("Cost at the start (EUR/kmol)", None, steady(START).cost),
        Check("The plant's cost at the model's optimum (EUR/kmol)", None, steady(nominal).cost),
        Check("The plant's own optimum (EUR/kmol)", None, optimum),
    ]

    step_test = _dynamic_plant(true_model)
    response = np.array([list(step_test.sample(nominal).values()) for _ in range(100)])
    linear = {"linear": rto.polynomial_structure(FRACTIONS)}
    nonlinear = {"nonlinear": rto.select_forward(response, rto.polynomial_structure(FRACTIONS, 2))}
    static = _run(model, true_model, "static")
    by_linear = _run(model, true_model, "linear", window=_window(linear))
    mixed = _run(model, true_model, "mixed", window=_window(linear | nonlinear))

    # Waiting must converge within the limit, and a prediction must be no slower than waiting.
    checks += _convergence_checks(static, steady, optimum, longest=ITERATIONS * SETTLING)
    for course in (by_linear, mixed):
        checks += _convergence_checks(course, steady, optimum, longest=time_to_converge(static))
    answered = f"{mixed.notes.count('nonlinear')} of {len(mixed.notes)}"
    checks.append(Check("mixed prediction: visits that the nonlinear model ended", None, answered))
    return [checks, static, by_linear, mixed]


def _dynamic_plant(true_model: Submodel) -> rto.DynamicPlant:
    return rto.DynamicPlant(true_model, start=START, period=PERIOD, measurements=FRACTIONS)


def _window(structures: dict[str, rto.Structure]) -> rto.MovingWindow:
    return rto.MovingWindow(
        FRACTIONS, structures, length=15, consistent=hydroformylation.is_consistent, tolerance=1e-4
    )


def _run(
    model: Submodel, true_model: Submodel, name: str, *, window: rto.MovingWindow | None = None
) -> rto.Course:
    optimizer = rto.Optimizer(
        model, start=START, method="mawqa", step=0.05, radius=0.05, trust=2, tolerance=0.005
    )
    dynamic_plant, observe = _dynamic_plant(true_model), hydroformylation.observe
    if window is None:
        plant = rto.waiting(dynamic_plant, observe, patience=LONGEST_WAIT)
    else:
        plant = rto.predicting(dynamic_plant, observe, patience=SETTLING, window=window)
    return optimizer.run(plant, ITERATIONS, name=f"{name} prediction")


def _convergence_checks(
    course: rto.Course, steady: rto.SteadyPlant, optimum: float, *, longest: float
) -> list[Check]:
    name = course.name
    score = score_course(course, steady, optimum)
    hours = time_to_converge(course) / 60
    return [
        at_most(f"{name}: final distance from the optimum (%)", None, 100 * score.gap, 0.5),
        Check(f"{name}: plant time to come within 1 % (h)", None, score.arrival_time / 60),
        at_most(f"{name}: plant time to converge (h)", None, hours, longest / 60),
    ]
