import json

import numpy as np
import pytest
from conftest import command

from pipelines.reproductions import NAMES
from pipelines.reproductions.rto_scores import score_course, time_to_converge
from surrogate import Submodel, rto

QUICK = ("optimal-data", "plant-data")


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.acceptance) for name in NAMES],
)
def test_every_check_holds(name, tmp_path):
    done = command("reproduce", name, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    checks = json.loads((tmp_path / "report.json").read_text(encoding="utf-8"))["checks"]
    assert len(checks) >= 4
    assert all(set(c) == {"name", "published", "computed", "tolerance", "ok"} for c in checks)
    assert [c["name"] for c in checks if not c["ok"]] == []


def course(visits, *, converged=False):
    """Visits of 10 min at (u, role). The setpoint is the last of them that is an iterate."""
    u, roles = zip(*visits)
    setpoint = [x for x, role in visits if role == "iterate"][-1]
    return rto.Course(
        "bowl", {"u": np.array(u)}, np.full(len(u), np.nan), {}, 10.0 * np.arange(1, len(u) + 1),
        roles, ("",) * len(u), {}, {"u": setpoint}, None, converged, (),
    )  # fmt: skip


@pytest.fixture(scope="module")
def bowl():
    """J = 1 + (u - 2)^2, which is within 1 % of its optimum from u = 1.9 to 2.1."""
    m = Submodel("bowl")
    u, x = m.input("u", guess=1, bounds=(0, 4)), m.state("x", guess=0)
    m.equation(x - u + 2)
    m.minimize(1 + x**2)
    return rto.SteadyPlant(m)


FAR, NEAR, FAR_PROBE, NEAR_PROBE = (0, "iterate"), (2, "iterate"), (3, "probe"), (2, "probe")


@pytest.mark.parametrize(
    ("visits", "converged", "first", "last", "loss"),
    [
        ([FAR, FAR], False, np.inf, np.inf, 80),
        ([FAR, FAR], True, np.inf, np.inf, 80),
        ([FAR, NEAR_PROBE], False, np.inf, np.inf, 40),
        ([FAR, NEAR, NEAR], False, 10, 10, 40),
        ([FAR, NEAR, FAR], False, 10, np.inf, 80),
        ([FAR, NEAR, FAR_PROBE, NEAR], False, 10, 30, 50),
        ([FAR, NEAR, FAR_PROBE], False, 10, np.inf, 50),
        ([FAR, NEAR, FAR_PROBE], True, 10, 30, 50),
    ],
)
def test_a_run_is_timed_only_if_it_arrives(bowl, visits, converged, first, last, loss):
    score = score_course(course(visits, converged=converged), bowl, 1.0)
    assert (score.arrival_time, score.settling_time, score.loss) == pytest.approx(
        (first, last, loss)
    )


def test_a_run_that_was_cut_off_has_no_time_to_converge():
    assert time_to_converge(course([FAR, NEAR], converged=True)) == 20
    assert time_to_converge(course([FAR, NEAR])) == np.inf
