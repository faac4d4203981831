import numpy as np
import pytest
from scipy import stats

from surrogate import Flowsheet, InputError
from surrogate.optimization.flowsheet import wiring_of
from surrogate.optimization.sweeps.designs import draw_scenarios

SAMPLES = ["sobol", "latin-hypercube", "random"]
RANGES = {"feed": (4, 8), "price": (-0.1, 0.7), "air": (250, 310)}


def draw(count, design, seed=0, ranges=RANGES):
    sheet = Flowsheet()
    sheet.disturbance("without_range", 1)
    for name, bounds in ranges.items():
        sheet.disturbance(name, np.mean(bounds), bounds=bounds)
    return draw_scenarios(wiring_of(sheet), count, design, seed)


@pytest.mark.parametrize("design", SAMPLES)
def test_a_sample_is_uniform_and_follows_its_seed(design):
    rows = draw(np.int64(1000), design)
    assert list(rows) == list(RANGES)
    for name, (lower, upper) in RANGES.items():
        assert rows[name].shape == (1000,) and lower <= rows[name].min() < rows[name].max() <= upper
        distance = stats.kstest(rows[name], "uniform", (lower, upper - lower)).statistic
        assert distance < (0.05 if design == "random" else 0.005)
    assert (rows["feed"] == draw(1000, design)["feed"]).all()
    assert (rows["feed"] != draw(1000, design, seed=1)["feed"]).any()
    assert draw(1, design)["feed"].shape == (1,)


@pytest.mark.parametrize(("count", "levels"), [(8, 2), (26, 2), (999, 9), (1000, 10), (1001, 10)])
def test_a_grid_has_as_many_levels_as_the_count_allows(count, levels):
    rows = draw(count, "grid")
    assert len(set(zip(*rows.values()))) == len(rows["feed"]) == levels**3
    for name, bounds in RANGES.items():
        assert np.unique(rows[name]) == pytest.approx(np.linspace(*bounds, levels))
        assert (rows[name].min(), rows[name].max()) == bounds


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((7, "grid"), "takes 8 scenarios here, not 7"),
        ((10, "latin_hypercube"), "Did you mean 'latin-hypercube'"),
        ((10, ["grid"]), "Unknown design"),
        ((0, "sobol"), "count: .* 1, not 0"),
        ((2.5, "sobol"), "count: .*integer"),
        ((10**6, "sobol"), "count: .*300000"),
        ((10, "random", -1), "seed: "),
        ((10, "sobol", 0, {}), "no envelope.*bounds"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        draw(*arguments)
