"""A model with no proper optimum gets an explanation."""

import casadi as ca
import numpy as np
import pytest
from conftest import parabola, quiet

from surrogate import (
    InputError,
    Submodel,
    SurrogateError,
    generate,
)
from surrogate.model import optimize, sensitivities


def degenerate(seed):
    """Products of flows that may all shut down."""
    random, m = np.random.default_rng(seed), Submodel("degenerate")
    u = m.input("u", guess=[1, 1], bounds=(0, 2))
    d = m.disturbance("d", nominal=1, bounds=(0, 2))
    x = m.state("x", guess=[1, 1], bounds=(0, None) if seed % 2 else None)
    pool = [1, u[0], u[1], d, x[0], x[1]]

    def term():
        return int(random.choice([-1, 1, 2])) * pool[random.integers(6)] * pool[random.integers(6)]

    m.equation([x[i] * pool[random.integers(4)] - term() for i in range(2)])
    m.minimize(term() + u[0] * (d - 0.5) + u[1] * (1.5 - d))
    return m


def test_degenerate_models_get_an_optimum_or_an_explanation():
    outcomes = set()
    for seed in range(12):
        try:
            with quiet():
                assert np.isfinite(optimize(degenerate(seed), {"d": 0.2}).cost)
            outcomes.add("solved")
        except SurrogateError as error:
            assert "degenerate" in str(error)
            outcomes.add("explained")
    assert outcomes == {"solved", "explained"}


def test_a_singular_jacobian_at_the_optimum_is_explained(monkeypatch):
    from surrogate.engines.equations import kkt_continuation
    from surrogate.numerics.linalg.factorization import SingularError

    def singular(*_):
        raise SingularError

    initialize = kkt_continuation.OptimumTracker.__init__

    def with_singular_null_space(tracker, equations, problem, rough):
        problem.null_space = singular
        initialize(tracker, equations, problem, rough)

    monkeypatch.setattr(kkt_continuation.OptimumTracker, "__init__", with_singular_null_space)
    with pytest.raises(SurrogateError, match=r"do not fix its states.*Bound that variable"):
        optimize(parabola())


@pytest.mark.parametrize("call", [generate, sensitivities])
def test_a_measurement_that_is_not_a_number_is_named(call):
    m = parabola()
    m.measurement("good", m["x"])
    m.measurement("bad", ca.sqrt(m["x"] - 5))
    with pytest.raises(InputError, match="derivative of 'bad' is not a finite number"):
        call(m)
