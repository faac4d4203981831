"""A number that is not what it seems must come with a word of warning."""

import json

import casadi as ca
import numpy as np
import pytest
from conftest import DATA, parabola, quiet, verdict

from surrogate import (
    Submodel,
    SurrogateWarning,
    build,
    fit_table,
    generate,
    load,
)


def tank():
    """level = a + b, which overflows in one corner."""
    m = Submodel("tank")
    a, b = (m.disturbance(name, nominal=0.3, bounds=(0, 1)) for name in "ab")
    level = m.state("level", guess=0.5, bounds=(None, 1.99))
    m.equation(level - a - b)
    m.output("double", 2 * level)
    return m


@pytest.mark.parametrize(
    "options", [{}, {"design": "latin-hypercube", "points": 12}, {"tolerance": 1e-3}]
)
def test_predict_warns_at_a_violated_limit_even_if_no_sample_violated_it(options):
    with quiet():
        s = generate(tank(), **options)
    assert s.predict({"a": 1, "b": 0.99})["double"] == pytest.approx(3.98)
    with pytest.warns(SurrogateWarning, match=r"1 of 2 points.*Point 2.*level <= 1.99' by 0.01"):
        s.predict({"a": [0.5, 1], "b": 1})


@pytest.mark.parametrize("method", ["predict", "gradient", "margins"])
def test_a_setpoint_that_is_left_out_is_not_optimal(method):
    with quiet():
        s = generate(parabola(upper=1), active_set="setpoints", validation=0)
    with pytest.warns(SurrogateWarning, match="'u_sp' of 'parabola' are there for an optimizer"):
        getattr(s, method)({"a": 0, "b": 4})
    assert s.predict({"a": 0, "b": 4, "u_sp": 1})["J"] == pytest.approx(10)


def constants():
    m = Submodel("constants")
    a, b = (m.disturbance(name, nominal=0.3, bounds=(0.1, 1)) for name in "ab")
    x = m.state("x", guess=[1, 1])
    m.equation([x[0] * (a + b) - a, x[1] * (a + b) - b])
    m.output("closure", x[0] + x[1] - 1)
    m.output("round_off", (a + b) * 3.1 - 3.1 * a - 3.1 * b)
    m.output("pressure", 2e6 * (x[0] + x[1]), unit="Pa")
    m.output("ripple", 1e6 + 1e-3 * ca.sin(3 * a) * ca.exp(b))
    return m


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-4}])
def test_constant_outputs_get_absolute_errors_and_small_ripples_true_fractions(options, tmp_path):
    built = build(constants(), **options)
    built.surrogate.save(tmp_path / "s.json")
    s = load(tmp_path / "s.json")
    assert s.validation == built.surrogate.validation
    assert [s.validation.is_constant(o.name) for o in s.outputs] == [True, True, True, False]
    assert max(s.validation.largest(name) for name in ("closure", "round_off")) < 1e-8
    assert "pressure (Pa): largest error" in repr(s) and repr(s).count("absolute") == 3
    assert "the largest absolute error is" in verdict(tmp_path, built)

    a, b = np.random.default_rng(0).uniform(0.1, 1, (2, 2000))
    ripple = 1e-3 * np.sin(3 * a) * np.exp(b)
    true = np.abs(s.predict({"a": a, "b": b})["ripple"] - 1e6 - ripple).max() / np.ptp(ripple)
    assert true / 3 < s.validation.largest("ripple") < 10 * true
    assert not options or (s.validation.tolerance_met and true < 1e-4)


def test_an_output_that_is_constant_only_at_the_optimum_is_not_off_by_1e14_percent():
    m = Submodel("tracking")
    u, d = m.input("u", guess=0), m.disturbance("d", nominal=1, bounds=(0, 2))
    m.output("miss", u - d**2, unit="K")
    m.minimize((u - d**2) ** 2)
    with pytest.warns(SurrogateWarning, match=r"'miss' of 'tracking' is 3 K \(absolute"):
        s = generate(m, controlled="inputs")
    assert s.validation.largest("miss") == pytest.approx(3)


def test_tables_tell_jitter_from_a_small_range():
    a = np.linspace(0, 1, 30)
    jitter = np.random.default_rng(0).integers(-1, 2, 30) * 1e-9
    s = fit_table(
        {"a": a, "flat": 5 + jitter, "wave": 1e9 + np.sin(9 * a)}, ["a"], ["flat", "wave"]
    )
    assert s.validation.is_constant("flat") and not s.validation.is_constant("wave")
    assert 5e-10 < s.validation.largest("flat") < 1e-8
    between = (a[1:] + a[:-1]) / 2
    true = np.abs(s.predict({"a": between})["wave"] - 1e9 - np.sin(9 * between)).max() / 2
    assert true <= 10 * s.validation.largest("wave")


def test_a_stored_fraction_of_a_constants_scale_opens_as_an_absolute_error():
    s = load(DATA / "constant-v1.surrogate.json")
    assert s.validation.is_constant("y") and not s.validation.is_constant("a squared")
    assert s.validation.largest("y") == s.validation.sets["cross-validation"].fit["y"].max > 1e-5


def test_a_file_of_version_2_opens_whole(tmp_path):
    stored = DATA / "constant-v2.surrogate.json"
    s = load(stored)
    assert s.validation.is_constant("pressure")
    assert s.predict({"a": 0.5, "b": 0.5})["pressure"] == pytest.approx(2e6)
    s.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())
