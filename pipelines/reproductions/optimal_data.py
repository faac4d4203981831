"""The null space method on optimal operation data: Jäschke and Skogestad, section 4.1."""

import numpy as np

from pipelines.reproductions.checks import at_most
from pipelines.reproductions.reactor_data import (
    FEEDS,
    FIXED_T_I,
    MEASUREMENTS,
    ReactorExperiments,
    add_noise,
)
from surrogate import Runner
from surrogate.reporting import Check
from surrogate.soc import from_optimal_data, gains_from_steps

TITLE = "Jäschke and Skogestad: controlled variables from optimal operation data"


def compute(runner: Runner) -> list[object]:
    """Return the checks of H and its losses, and the combination that was estimated."""
    reactor = ReactorExperiments(runner)
    rng = np.random.default_rng(0)
    names = MEASUREMENTS[:3]
    # The paper's H is the null space at the nominal feed, so the feeds stay close to that.
    combination = from_optimal_data(
        reactor.run_optimally(rng.uniform((0.97, 0), (1.03, 0.01), (200, 2))), names
    )
    h = combination.H[0] * np.sign(combination.H[0, 1])  # the sign of c is arbitrary
    checks = [
        Check.near(f"H, coefficient of {name}", published, ours, tolerance)
        for name, published, ours, tolerance in zip(
            names, (-0.77, 0.63, 0.005), h, (0.01, 0.01, 5e-4)
        )
    ]
    loss = float(reactor.losses(h).mean())
    open_loop_loss = float(reactor.losses(FIXED_T_I).mean())
    wide = reactor.run_optimally(rng.uniform(FEEDS[0], FEEDS[1], (1000, 2)))
    gains = gains_from_steps(reactor.step_tests(), ["T_i"], names)
    exact = from_optimal_data(wide, names).H[0]
    robust = from_optimal_data(add_noise(wide, rng), names, gains=gains).H[0]
    checks += [
        Check.near(
            "Its average loss over all feeds ($; a separate implementation)", 0.0012, loss, 3e-4
        ),
        Check("Average loss of holding T_i ($; a separate implementation)", 0.016, open_loop_loss),
        Check(
            "Average loss of H from optima over all feeds ($)", None, reactor.losses(exact).mean()
        ),
        at_most(
            "The same with noisy rows and gains, by theorem 3 ($)",
            None,
            reactor.losses(robust).mean(),
            open_loop_loss / 4,
        ),
    ]
    return [checks, combination]
