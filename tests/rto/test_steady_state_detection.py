import numpy as np
import pytest

from flowsheets import isothermal
from surrogate import InputError, rto

TIMES = np.arange(1.0, 2000)


def detected(signal, **options):
    """When, and at what value."""
    detector = rto.SteadyStateDetector(["y"], **options)
    result = ((t, detector.add({"y": y})) for t, y in zip(TIMES, signal))
    return next(((t, steady["y"]) for t, steady in result if steady), None)


@pytest.mark.parametrize("lag", [3, 20, 100])
@pytest.mark.parametrize(("level", "step"), [(0, 1), (400, -0.5)])
def test_a_lag_is_steady_within_a_percent_of_its_step(lag, level, step):
    time, value = detected(level + step * (1 - np.exp(-TIMES / lag)))
    assert 4.6 * lag < time < 8.5 * lag
    assert value == pytest.approx(level + step, abs=0.01 * abs(step))


def test_noise_neither_hides_a_response_nor_prevents_its_end():
    noise = np.random.default_rng(0).normal(0, 0.01, (20, len(TIMES)))
    times, values = np.array([detected(1 - np.exp(-TIMES / 15) + row) for row in noise]).T
    assert np.abs(values - 1).max() < 0.04
    assert times.max() < 10 * 15
    assert np.median([detected(row)[0] for row in noise]) < 20


def test_a_ramp_never_settles_and_an_oscillation_only_when_it_has_decayed():
    assert detected(TIMES[:300]) is None
    _, value = detected(1 - np.exp(-TIMES / 60) * np.cos(TIMES / 10))
    assert value == pytest.approx(1, abs=0.02)


def test_a_waiting_plant_reports_its_steady_state_and_the_time_that_it_took():
    model, start = isothermal.reactor(), {"u_A": 14.5, "u_B": 14.9}
    goal = {"u_A": 17.0, "u_B": 30.0}

    def visit(patience):
        slow = rto.DynamicPlant(model, isothermal.PLANT, start=start, period=1)
        return rto.waiting(slow, isothermal.observe, patience=patience)(goal)

    result = visit(500)
    assert (result.note, 30 < result.duration < 120) == ("steady", True)
    assert result.cost == pytest.approx(rto.SteadyPlant(model, isothermal.PLANT)(goal).cost, 0.005)
    assert (visit(12).note, visit(12).duration) == ("not steady", 12)
    with pytest.raises(InputError, match="length of 4"):
        rto.SteadyStateDetector(["y"], length=2)
