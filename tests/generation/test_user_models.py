import casadi as ca
import pytest
import user_models

from surrogate import Submodel, SurrogateWarning, generate
from surrogate.generation import validate
from surrogate.model import optimize


@pytest.mark.parametrize("make", [user_models.column, user_models.exchangers, user_models.recycle])
def test_unscaled_models_reach_a_tolerance_with_no_other_option(make):
    model = make()
    surrogate = generate(model, tolerance=1e-4)
    assert surrogate.validation.tolerance_met
    validation = validate(model, surrogate, points=60, seed=77)
    assert max(validation.largest(output.name) for output in surrogate.outputs) <= 1e-4


def test_a_trace_from_a_bound_is_not_mistaken_for_being_on_it():
    best = optimize(user_models.column(impurity=1e-6))
    assert (best.active, 1 - best.values["x[40]"]) == (
        ("toluene in distillate",),
        pytest.approx(1e-6),
    )


def test_an_ill_conditioned_column_is_solved_accurately():
    m = user_models.column(impurity=1e-6)
    # Every flow is proportional to the feed.
    there = {"z": 0.46055717, "pressure": 1.3747039e5}
    small, large = (optimize(m, there | {"feed": x}).values["boil-up"] / x for x in (87.239, 115))
    assert small == pytest.approx(large, rel=1e-6)


def test_guesses_without_a_steady_state_are_varied():
    with pytest.warns(SurrogateWarning, match="other starting values"):
        found = optimize(user_models.column(reflux=50))
    assert found.cost == pytest.approx(optimize(user_models.column()).cost)


def test_equal_guesses_in_a_logarithmic_mean():
    m = Submodel("mean")
    first, second = m.state("first", guess=10), m.state("second", guess=10)
    m.equation([first - 20, (first - second) / ca.log(first / second) - 10 / ca.log(2)])
    assert optimize(m).values["second"] == pytest.approx(10)


def test_a_wide_output_that_is_linear_stays_plain_on_a_grid():
    m = Submodel("linear")
    a = m.disturbance("a", nominal=1, bounds=(0.1, 2.9))
    m.output("y", (a - 0.05) * m.disturbance("b", nominal=1, bounds=(1, 2)))
    assert generate(m, validation=0).predict({"a": 0.2, "b": 1.3})["y"] == pytest.approx(0.195)
