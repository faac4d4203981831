"""The mistakes that are made in wrapping a simulator, and the forms that its results may take."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from surrogate import BlackBox, InputError, Runner, SolveError, SurrogateWarning, generate
from surrogate.model import optimize


def smooth(v):
    """The optimum is u = 1 - d / 2, where x = 1 + d / 2."""
    x = v["u"] + v["d"]
    return {"x": x, "J": (v["u"] - 2) ** 2 + x**2}


def wrapped(simulator, output="x", **options):
    box = BlackBox("unit", simulator, **options)
    box.input("u", guess=0, bounds=(-5, 5))
    box.disturbance("d", nominal=1, bounds=(0, 2))
    box.output(output)
    box.minimize("J")
    return box


def no_licence(v):
    code = "raise SystemExit('no licence')"
    subprocess.run([sys.executable, "-S", "-c", code], check=True, capture_output=True)


def banner(v):
    raise RuntimeError("\n*********\nthe integrator\ngave up\n*********\n")


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda u, d: {}, r"one dict .* function\(\*\*v\)"),
        (lambda v: (1.0, 2.0), r"returned \(1.0, 2.0\). It must .* return a dict"),
        (lambda v: None, "returned None. It must"),
        (lambda v: v["U"], "KeyError: 'U'. It is given 'u', 'd'"),
        (lambda v: v.u, r"write v\['u'\]"),
        (lambda v: 1 + "", "at the guesses, u = 0, d = 1"),
        (lambda v: {"x": [1, 2], "J": 0}, r"output\('x', size=2\)"),
        (lambda v: {"x": np.complex128(1j), "J": 0}, "returned .* for 'x'"),
        (no_licence, r"status 1 \(no licence\)"),
        (banner, "RuntimeError: the integrator gave up. "),
        ([sys.executable, "-S", "-c", "print('x = 1')"], "Wrap any other program in a function"),
    ],
)
def test_a_mistake_is_named_with_its_fix(simulator, message):
    with pytest.raises(SolveError, match=message):
        optimize(wrapped(simulator))


def test_a_worker_process_gives_the_same_advice_and_drops_what_it_cannot_send():
    with pytest.raises(SolveError, match=r"returned None\. It must"):
        optimize(wrapped(lambda v: None, timeout=60))
    box = wrapped(lambda v: {"x": 0, "J": (v["u"] - 1) ** 2, "lock": threading.Lock()}, timeout=60)
    assert optimize(box).values["u"] == pytest.approx(1)


def test_formulas_and_scripts_are_explained(tmp_path):
    with pytest.raises(InputError, match="cannot be a formula"):
        optimize(wrapped(smooth, "x <= 1.2"))
    with pytest.raises(InputError, match=r"sys\.executable, 'model\.py'"):
        optimize(wrapped(["model.py"], folder=tmp_path))


def test_variables_that_are_not_read_are_pointed_out():
    with pytest.raises(InputError, match="No result of 'unit' changes with 'u'"):
        generate(wrapped(lambda v: smooth(v | {"u": 1.0})))
    with pytest.warns(SurrogateWarning, match="changes with 'd'"):
        generate(wrapped(lambda v: smooth(v | {"d": 1.0})), validation=0)
    generate(wrapped(lambda v: smooth(v | {"d": max(v["d"], 1.5)})), validation=0)


def test_a_flag_that_denies_convergence_is_pointed_out_once():
    with pytest.warns(SurrogateWarning, match="converged = False") as caught:
        generate(wrapped(lambda v: smooth(v) | {"converged": v["d"] < 1.5}), validation=0)
    assert len(caught) == 1


def test_results_may_be_arrays():
    def simulate(v):
        found = smooth(v)
        return {"J": np.array([found["J"]]), "x": found["x"], "both": np.array([v["u"], v["d"]])}

    box = wrapped(simulate)
    box.output("both", size=2)
    found = optimize(box).values
    assert (found["both[0]"], found["both[1]"]) == pytest.approx((0.5, 1))


@pytest.mark.parametrize(
    ("limits", "x", "active"),
    [
        ({"upper": 1.2}, 1.2, ("x <= 1.2",)),
        ({"lower": 2, "upper": 3}, 2, ("x >= 2",)),
        ({"lower": 0, "upper": 3}, 1.5, ()),
    ],
)
def test_a_result_may_be_limited_by_numbers(limits, x, active):
    box = wrapped(smooth)
    box.constraint("x", **limits)
    best = optimize(box)
    assert (best.values["x"], best.active) == (pytest.approx(x), active)


@pytest.mark.parametrize("limits", [{"lower": 2, "upper": 1}, {"upper": "hot"}, {"upper": [1, 2]}])
def test_unsound_limits_are_refused(limits):
    with pytest.raises(InputError, match="limit of 'x'"):
        wrapped(smooth).constraint("x", **limits)


def test_another_limit_is_another_model_to_the_journal(tmp_path):
    for upper in (0.8, 0.9):
        box = wrapped(smooth)
        box.constraint("x", upper=upper)
        s = generate(box, points=4, validation=0, runner=Runner(journal=tmp_path / "journal"))
        assert s.predict({"d": 0.3})["x"] == pytest.approx(upper)


def test_runs_that_share_a_file_are_made_one_at_a_time(tmp_path):
    def simulate(v):
        (tmp_path / "case.inp").write_text(f"{v['d']!r}")
        time.sleep(0.02)
        return {"y": float((tmp_path / "case.inp").read_text()) ** 2}

    box = BlackBox("unit", simulate, timeout=60)
    box.disturbance("d", nominal=1, bounds=(0, 2))
    box.output("y")
    with pytest.warns(SurrogateWarning, match="at once .* one at a time"):
        s = generate(box, validation=0, runner=Runner(workers=2))
    d = np.linspace(0, 2, 9)
    assert s.predict({"d": d})["y"] == pytest.approx(d**2)


def test_a_c_that_cannot_be_held_is_replaced_and_not_taken_for_a_failing_simulator():
    """The optimum is u = d^2, but its linearization at nominal leaves the bounds below d = 0.5."""
    box = BlackBox("unit", lambda v: {"J": (v["u"] - v["d"] ** 2) ** 2})
    box.input("u", guess=1, bounds=(-0.01, 5))
    box.disturbance("d", nominal=1, bounds=(0, 2))
    box.minimize("J")
    assert generate(box).predict({"d": 0.2})["u"] == pytest.approx(0.04, abs=1e-4)
