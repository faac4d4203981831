"""Controlled variables by regression on process data: Jäschke and Skogestad, section 4.

The paper's narrow range of T_i is also compared with a wider excitation.
"""

import warnings

import numpy as np

from pipelines.reproductions.checks import at_least, at_most
from pipelines.reproductions.reactor_data import (
    FEEDS,
    FIXED_T_I,
    MEASUREMENTS,
    ReactorExperiments,
    add_noise,
)
from surrogate import Runner, SurrogateWarning
from surrogate.generation import controlled_variables
from surrogate.reporting import Check
from surrogate.soc import DataCombination, curvature_from_steps, from_plant_data, gains_from_steps

TITLE = "Jäschke and Skogestad: controlled variables from process data"
SEEDS = 20
ROWS = 1000


def compute(runner: Runner) -> list[object]:
    """Return the checks of the gains and the losses, and one combination from the narrow data."""
    reactor = ReactorExperiments(runner)
    gains = gains_from_steps(reactor.step_tests(), ["T_i"], MEASUREMENTS)
    Juu = curvature_from_steps(reactor.step_tests(), ["T_i"], "J")
    checks = [
        Check.near(f"Eq. 24, gain of {name}", published, ours, 2e-4)
        for name, published, ours in zip(MEASUREMENTS, (-0.0012, 0.0012, 1.0057, 1.0), gains[:, 0])
    ]

    def estimate(low: float, high: float, seed: int) -> DataCombination:
        rng = np.random.default_rng(seed)
        data = reactor.run(rng.uniform((*FEEDS[0], low), (*FEEDS[1], high), (ROWS, 3)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)  # they are counted below
            return from_plant_data(
                add_noise(data, rng), MEASUREMENTS, "J", gains, Juu=Juu, seed=seed
            )

    def median_loss(estimates: list[DataCombination]) -> float:
        return float(
            np.median([reactor.losses(combination.H[0]).mean() for combination in estimates])
        )

    def count_warnings(estimates: list[DataCombination]) -> int:
        return sum(not combination.determined for combination in estimates)

    narrow = [estimate(420, 430, seed) for seed in range(SEEDS)]
    wide = [estimate(410, 440, seed) for seed in range(SEEDS)]
    narrow_loss = median_loss(narrow)
    model_based = float(reactor.losses(controlled_variables(reactor.model).H[0]).mean())
    open_loop_loss = float(reactor.losses(FIXED_T_I).mean())
    over = f"over {SEEDS} seeds"
    checks += [
        # The rows are noisy, so the paper's figure is that of Table 3.
        at_most(
            f"T_i from 420 to 430 K: median average loss {over} ($)", 0.0267, narrow_loss, 0.03
        ),
        at_least(
            "T_i from 420 to 430 K: seeds with the warning", None, count_warnings(narrow), SEEDS
        ),
        at_most(
            f"T_i from 410 to 440 K: median average loss {over} ($)",
            None,
            median_loss(wide),
            narrow_loss,
        ),
        Check("T_i from 410 to 440 K: seeds with the warning", None, count_warnings(wide)),
        at_most("Model-based H: average loss ($)", 0.0132, model_based, open_loop_loss / 10),
        # Table 2 does not follow from the printed H, so these two are set beside other figures.
        Check.near(
            "The printed H of eq. 27: average loss ($; a separate implementation)",
            0.0008,
            reactor.losses(np.array([0.3205, -0.2691, -0.0001, -0.0022])).mean(),
            2e-4,
        ),
        Check.near(
            "Holding T_i: average loss ($; a separate implementation)", 0.016, open_loop_loss, 2e-3
        ),
    ]
    return [checks, narrow[0]]
