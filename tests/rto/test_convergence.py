"""Claims of convergence, against plants whose optima are known in closed form."""

import numpy as np
import pytest
from conftest import quiet

from surrogate import Submodel, SurrogateWarning, write_report
from surrogate.rto import Observation, Optimizer

METHODS = {
    "default": {},
    "differences": {"gradients": "finite-differences"},
    "past": {"gradients": "past-setpoints"},
    "broyden": {"gradients": "broyden"},
    "exact": {"gradients": "exact"},
    "mawqa": {"method": "mawqa"},
}
MINIMUM = 5.0


def bowl(curvature=1.0, width=3.0):
    m = Submodel("bowl")
    p, q = (m.input(name, guess=1, bounds=(-width, width)) for name in "pq")
    m.minimize(MINIMUM + curvature * ((p - 0.5) ** 2 + (q - 0.5) ** 2))
    return m


class Valley:
    """A plant that is neither round nor quadratic. Its cost is `MINIMUM` at `centre`."""

    def __init__(self, seed, noise=0.0):
        self.random, self.noise = np.random.default_rng(seed), noise
        self.centre = self.random.uniform(-1, 2, 2)
        self.shape = np.eye(2) + 0.4 * self.random.standard_normal((2, 2))

    def cost(self, inputs):
        x = np.array(list(inputs.values())) - self.centre
        return MINIMUM + np.sum((self.shape @ x) ** 2) + 0.05 * np.sum(x**4)

    def gap(self, course):
        return self.cost(course.setpoint) / MINIMUM - 1

    def __call__(self, inputs):
        x = np.array(list(inputs.values())) - self.centre
        gradients = 2 * self.shape.T @ self.shape @ x + 0.2 * x**3
        return Observation(self.random.normal(self.cost(inputs), self.noise), gradients=[gradients])


@pytest.mark.parametrize(("curvature", "width", "seed"), [(30, 3, 2), (0.03, 300, 7), (-1, 3, 4)])
def test_the_default_converges_with_the_wrong_curvature(curvature, width, seed):
    plant = Valley(seed, noise=0.02)
    course = Optimizer(bowl(curvature, width)).run(plant)
    assert course.converged
    assert plant.gap(course) < 0.01
    assert 0 <= course.remaining_gain <= 0.0101 * MINIMUM


@pytest.mark.parametrize("method", METHODS)
def test_the_answer_does_not_depend_on_the_bounds(method):
    plant = Valley(2)
    course = Optimizer(bowl(width=1e4), **METHODS[method]).run(plant)
    assert course.converged
    assert plant.gap(course) < 0.01
    assert max(np.abs(x).max() for x in course.inputs.values()) < 20


@pytest.mark.acceptance
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("curvature", "width"), [(30, 3), (0.03, 300), (1, 1000)])
def test_no_method_claims_convergence_far_off(method, curvature, width):
    for seed in range(20, 26):
        plant = Valley(seed, noise=(0, 0.02, 0.1)[seed % 3])
        with quiet():
            course = Optimizer(bowl(curvature, width), **METHODS[method]).run(plant, 50)
        assert not course.converged or plant.gap(course) < 0.02, seed


def test_a_step_that_made_the_plant_worse_is_rejected():
    """With a tenth of the plant's curvature, every full step overshoots further."""
    plant, optimizer = Valley(0), Optimizer(bowl(0.1), gradients="exact")
    costs = [optimizer.run(plant, 1).cost for _ in range(12)]
    assert optimizer.course.costs[1] > costs[0] == costs[1]
    assert np.diff(costs).max() < 0.01
    assert costs[-1] < 1.02 * MINIMUM


def test_heavy_noise_is_named_and_not_called_convergence(tmp_path):
    course = Optimizer(bowl()).run(Valley(1, noise=1.0))
    assert (course.converged, course.status) == (False, "limited by noise")
    assert course.remaining_gain > 0.01 * MINIMUM
    assert "limited by noise" in course.warnings[-1]
    assert "limited by noise" in write_report(tmp_path, course).read_text(encoding="utf-8")


def test_gradients_that_lead_nowhere_end_in_a_warning():
    plant = Valley(0)

    def misleading(inputs):
        return Observation(plant.cost(inputs), gradients=-np.array(plant(inputs).gradients))

    with pytest.warns(SurrogateWarning, match="has not converged"):
        course = Optimizer(bowl(), gradients="exact").run(misleading)
    assert course.status in ("stalled", "cycling")
    assert course.cost <= course.costs[0] + 1e-3


def test_a_plant_with_no_feasible_point_stalls():
    m = bowl()
    m.constraint("limit", m["p"] - 2)

    def plant(u):
        return Observation(1 + u["q"] ** 2, {"limit": 1 + u["p"] ** 2})

    with pytest.warns(SurrogateWarning, match="violates a constraint"):
        course = Optimizer(m).run(plant)
    assert (course.status, course.remaining_gain) == ("stalled", None)
    assert abs(course.setpoint["p"]) < 0.2


@pytest.mark.parametrize(
    ("method", "noise"), [("default", 0.01), ("differences", 0), ("exact", 0), ("mawqa", 0)]
)
def test_the_search_resumes_when_the_plant_changes(method, noise):
    plant, optimizer = Valley(2, noise), Optimizer(bowl(), **METHODS[method])
    before = optimizer.run(plant)
    assert before.converged
    assert not any(before.notes)
    plant.centre += (0.8, -0.5)
    assert plant.gap(before) > 0.05
    assert not optimizer.run(plant, 1).converged
    after = optimizer.run(plant)
    assert after.converged
    assert plant.gap(after) < 0.01
    assert after.notes.index("the plant changed") == len(before.costs)
