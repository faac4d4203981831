"""What `fit_table` claims and says, over the designs that users have."""

import numpy as np
import pandas as pd
import pytest
from conftest import quiet, shared

from pipelines import table_benchmark, table_problems
from surrogate import SurrogateWarning, fit_table, load, read_table
from surrogate.fitting.regression import grids
from surrogate.fitting.regression.grids import TensorGrid


def mesh(**levels):
    return dict(zip(levels, (axis.ravel() for axis in np.meshgrid(*levels.values()))))


def even(count):
    return np.linspace(0, 1, count)


def fitted(x, y, **options):
    with quiet():
        return fit_table({**x, "y": y}, list(x), ["y"], **options)


def warning_text(s):
    return " ".join(s.validation.warnings)


def largest_error(s, x, y):
    with quiet():
        return np.abs(s.predict(x)["y"] - y).max()


@pytest.mark.parametrize("design", ["random", "grid", "mixed", "one at a time"])
def test_a_stated_error_is_true_or_comes_with_a_warning(design):
    ratio, is_warned = table_benchmark.underestimate_ratio(table_problems.random_table(design, 11))
    assert is_warned if design == "one at a time" else ratio < 5


def test_an_input_with_few_levels_is_judged_between_them():
    random = np.random.default_rng(0)
    x = {"a": np.repeat(even(4), 20), "b": random.random(80)}
    s = fitted(x, np.exp(-8 * x["a"]) + x["b"])
    between = {"a": even(50), "b": 0.5}
    assert s.validation.largest("y") > largest_error(s, between, np.exp(-8 * even(50)) + 0.5) / 2


def test_three_levels_are_said_to_hide_an_s_shape():
    x = mesh(a=even(3), b=even(6))
    assert "'a' takes three values" in warning_text(
        fitted(x, np.tanh(8 * x["a"] - 4) + np.sin(3 * x["b"]))
    )


def test_one_at_a_time_is_named_and_predict_warns_off_the_lines(tmp_path):
    x = np.full((3, 7, 3), 0.5)
    x[np.arange(3), :, np.arange(3)] = even(7)
    a, b, c = x.reshape(-1, 3).T
    s = fitted({"a": a, "b": b, "c": c}, a * b + c)
    assert "cannot determine the interaction of 'a with b'" in warning_text(s)
    s.save(tmp_path / "s.json")
    s = load(tmp_path / "s.json")
    assert s.predict({"a": 0.93, "b": 0.5, "c": 0.5})["y"] == pytest.approx(0.965)
    with pytest.warns(SurrogateWarning, match="1 of 2 points .* far from every row.* Point 2"):
        s.predict({"a": 0.9, "b": [0.5, 0.9], "c": 0.5})


def test_a_half_fraction_names_its_aliased_interactions():
    x = mesh(a=[-1, 1], b=[-1, 1], c=[-1, 1])
    x = {**x, "d": x["a"] * x["b"] * x["c"]}
    x = {key: np.r_[column, 0.5 * column] for key, column in x.items()}
    assert "interaction of 'a with b'" in warning_text(fitted(x, x["a"] + x["d"]))


@pytest.mark.parametrize("shape", ["curve", "sum", "gap"])
def test_a_thin_part_of_the_box_is_noticed_among_other_inputs(shape):
    random = np.random.default_rng(1)
    a, b, c, d, e = random.random((5, 150))
    if shape == "curve":
        b = (2 * a - 1) ** 2 + 0.03 * b
    elif shape == "sum":
        c = (2 - a - b) / 2 + 0.02 * c
    else:
        a = 0.3 * a + 0.7 * (a > 0.5)
    x = {"a": a, "b": b, "c": c, "d": d, "e": e}
    s = fitted(x, a + b + c + d + e)
    assert "far from every row" in warning_text(s)
    s.predict(x)
    with pytest.warns(SurrogateWarning, match="far from every row"):
        s.predict({"a": 0.5, "b": 0.9, "c": 0.9, "d": 0.5, "e": 0.5})


@pytest.mark.parametrize("seed", range(12))
def test_even_rows_bring_no_warning(seed):
    random = np.random.default_rng(seed)
    axes = 1 + seed % 6
    x = dict(zip("abcdef", random.random((axes, 20 * axes + 10 * seed))))
    assert not fitted(x, sum(x.values())).validation.warnings


@pytest.mark.parametrize("design", ["grid", "large grid", "random"])
@pytest.mark.parametrize("place", ["corner", "inside"])
def test_the_true_outlier_is_named(design, place):
    x = mesh(a=even(8), b=even(7)) if design == "grid" else mesh(a=even(40), b=even(30))
    if design == "random":
        x = dict(zip("ab", np.random.default_rng(3).random((2, 60))))
    y = np.sin(2 * x["a"]) + x["a"] * x["b"]
    spot = 1.0 if place == "corner" else 0.4
    row = int(np.argmin((x["a"] - spot) ** 2 + (x["b"] - spot) ** 2))
    y[row] -= 0.5
    assert f"out of step with the other rows at line {row + 1}:" in warning_text(fitted(x, y))


@pytest.mark.parametrize(
    "response", [lambda a, b: 2 * a + 0.4 * np.sin(22 * a) + b, lambda a, b: np.abs(a - b)]
)
@pytest.mark.parametrize("holes", [[], [17, 30]])
def test_a_clean_grid_is_interpolated(response, holes):
    x = {key: np.delete(column, holes) for key, column in mesh(a=even(11), b=even(5)).items()}
    assert largest_error(fitted(x, response(**x)), x, response(**x)) < 1e-6


@pytest.mark.parametrize("levels", [12, 40])
def test_a_noisy_grid_is_smoothed(levels):
    x = mesh(a=even(levels), b=even(levels))
    truth = np.sin(2 * x["a"]) + x["b"]
    s = fitted(x, truth + np.random.default_rng(4).normal(0, 0.01, len(truth)))
    assert np.std(s.predict(x)["y"] - truth) < 0.005


def test_levels_spaced_by_decades_stay_apart_also_beside_zero():
    for levels in ([1e-3, 1, 1e3], [0, 1, 1e3]):
        x = mesh(a=levels, b=even(8))
        assert "24 distinct" in fitted(x, x["a"] + x["b"]).validation.origin
    x, z = mesh(a=np.logspace(-6, 0, 7), b=even(6)), mesh(a=np.logspace(-6, 0, 50), b=[0.5])
    assert largest_error(fitted(x, np.log(x["a"]) + x["b"]), z, np.log(z["a"]) + 0.5) < 1e-9


def test_a_smooth_response_on_few_rows_keeps_a_polynomials_accuracy():
    random = np.random.default_rng(0)
    random.random(400)
    x, z = dict(zip("ab", random.random((2, 60)))), mesh(a=[0.2, 0.7], b=[0.3, 0.8])
    x_y, z_y = (np.sin(3 * v["a"]) + v["a"] * np.exp(v["b"]) for v in (x, z))
    assert largest_error(fitted(x, x_y), z, z_y) < 1e-9


def test_a_noisy_output_leaves_a_smooth_one_as_it_is():
    random = np.random.default_rng(5)
    x = dict(zip("ab", random.random((2, 60))))
    table = {**x, "y": np.exp(x["a"] * x["b"]), "noisy": random.normal(size=60)}
    with quiet():
        together = fit_table(table, ["a", "b"], ["noisy", "y"])
    z = mesh(a=[0.2, 0.7], b=[0.3, 0.8])
    np.testing.assert_allclose(together.predict(z)["y"], fitted(x, table["y"]).predict(z)["y"])


def test_a_large_grids_errors_are_those_of_refitting_and_progress_is_reported():
    from scipy.interpolate import CubicSpline

    x, steps = mesh(a=even(9), b=even(5), c=even(6), d=even(4)), []
    s = fitted(
        x,
        np.exp(3 * x["a"]) - 5 * x["b"] * x["c"],
        kind="spline",
        progress=lambda *step: steps.append(step),
    )
    sites, worst = even(9), 0.0
    for withheld in ([1, 5], [2, 6], [3, 7], [4]):
        kept = np.delete(sites, withheld)
        misses = CubicSpline(kept, np.exp(3 * kept))(sites) - np.exp(3 * sites)
        worst = max(worst, np.abs(misses).max())
    assert s.validation.sets["cross-validation"].fit["y"].max == pytest.approx(worst)
    assert steps == [("Fitting", done, 4) for done in (1, 2, 3, 4)]


def test_many_holes_are_filled_as_few_are(monkeypatch):
    indices = np.indices((8, 7, 6)).reshape(3, -1).T
    grid = TensorGrid(
        [even(8), even(7), even(6)], indices[np.random.default_rng(6).random(336) > 0.2]
    )
    a, b, c = grid.nodes().T
    cubic = (a**3 + a * b * c)[:, None]
    direct = grid.fill(cubic[grid.node_indices])
    monkeypatch.setattr(grids, "_MAX_FACTORIZED", 0)
    np.testing.assert_allclose(grid.fill(cubic[grid.node_indices]), direct, atol=1e-8)
    np.testing.assert_allclose(direct, cubic, atol=1e-5)


def test_a_frames_nan_and_a_tables_units(tmp_path):
    frame = pd.DataFrame(mesh(T=300 + 100 * even(5), p=100 + 800 * even(5)))
    frame["y"] = frame["T"] * frame["p"]
    frame.loc[7, "y"] = np.nan
    with pytest.warns(SurrogateWarning) as heard:
        s = fit_table(frame, ["T", "p"], ["y"])
    assert "1 where 'y' is not a finite number" in str(heard[0].message)
    with pytest.warns(SurrogateWarning, match="row 2"):
        assert list(s.predict(pd.DataFrame({"T": [350, np.nan, 360], "p": 200})).index) == [0, 2]

    frame.dropna().to_csv(tmp_path / "runs.csv", header=["T (K)", "p (kPa)", "y"], index=False)
    (tmp_path / "points.csv").write_text("T (°C),p (bar)\n50,2\n", encoding="utf-8")
    with quiet():
        s = fit_table(read_table(tmp_path / "runs.csv", ["T", "p", "y"]), ["T", "p"], ["y"])
    found = s.predict(read_table(tmp_path / "points.csv", ["T", "p"]))
    assert found["y"] == pytest.approx(323.15 * 200)


def test_a_test_function_is_fitted_better_than_by_kriging():
    problems = table_problems.function_problems([0])
    problem = next(p for p in problems if (p.group, p.name) == ("80 rows", "circuit"))
    assert table_benchmark.error_ratios(problem)[0] < 0.5


@pytest.mark.acceptance
def test_the_amine_plant_is_fitted_as_well_as_by_kriging():
    problems = table_problems.simulator_problems(shared("foqus_mea.csv").parent, 0)
    assert table_benchmark.compare_accuracy(p for p in problems if p.group == "foqus_mea.csv")


@pytest.mark.acceptance
def test_stated_errors_are_true_over_many_designs():
    assert table_benchmark.compare_error_estimates(range(200, 210))
