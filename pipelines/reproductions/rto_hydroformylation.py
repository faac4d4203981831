"""Section 5.3 of Cadavid's thesis, on a plant with assumed values. Its Table 5.4 does not apply."""

import numpy as np

from flowsheets import hydroformylation
from flowsheets.hydroformylation import FRACTIONS
from pipelines.reproductions.rto_scores import score
from surrogate import Runner, rto
from surrogate.model import optimize
from surrogate.reporting import Check

TITLE = "After Cadavid: real-time optimization of a hydroformylation plant with assumed values"
PERIOD, SETTLING = 20.0, 2400.0  # min
START = {"T": 100.0, "dosage": 120.0, "pressure": 20.0, "CO fraction": 0.5}


def compute(runner: Runner) -> list[object]:
    true, model = hydroformylation.process(), hydroformylation.process(plant=False)
    steady, optimum = rto.SteadyPlant(true), optimize(true).values["cost"]
    nominal = {key: optimize(model).values[key] for key in START}

    def plant() -> rto.DynamicPlant:
        return rto.DynamicPlant(true, start=START, period=PERIOD, measurements=FRACTIONS)

    trial = plant()
    response = np.array([list(trial.sample(nominal).values()) for _ in range(100)])
    linear = {"linear": rto.polynomial_structure(FRACTIONS)}
    nonlinear = {"nonlinear": rto.select_forward(response, rto.polynomial_structure(FRACTIONS, 2))}
    checks = [
        Check("Cost at the start (EUR/kmol)", None, steady(START).cost),
        Check("The plant's cost at the model's optimum (EUR/kmol)", None, steady(nominal).cost),
        Check("The plant's own optimum (EUR/kmol)", None, optimum),
    ]
    courses: list[rto.Course] = []
    for name, structures in (("static", None), ("linear", linear), ("mixed", linear | nonlinear)):
        window = structures and rto.MovingWindow(
            FRACTIONS,
            structures,
            length=15,
            consistent=hydroformylation.is_consistent,
            tolerance=1e-4,
        )
        optimizer = rto.Optimizer(
            model, start=START, method="mawqa", step=0.05, radius=0.05, trust=2, tolerance=0.005
        )
        watched = rto.predicting(
            plant(), hydroformylation.observe, patience=SETTLING, window=window or None
        )
        courses.append(course := optimizer.run(watched, 100, name=f"{name} prediction"))
        found, longest = score(course, steady, optimum), courses[0].times[-1] / 60
        hours = f"{course.name}: plant time to converge (h)"
        checks += [
            Check.between(
                f"{course.name}: final distance from the optimum (%)",
                None,
                100 * found.gap,
                None,
                0.5,
            ),
            Check(f"{course.name}: plant time to come within 1 % (h)", None, found.first / 60),
            Check.between(hours, None, course.times[-1] / 60, None, longest)
            if structures
            else Check(hours, None, longest),
        ]
    return [checks, *courses]
