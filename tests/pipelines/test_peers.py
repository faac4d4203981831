"""The comparison's own machinery, which must be right for its figures to mean anything."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pipelines.benchmarks.warm_ipopt import full_space_ipopt
from pipelines.peers import flowsheet_comparison, optimality_gap
from pipelines.peers.plants import RecyclePlant, RecyclePlantBySpecification, WilliamsOtto
from pipelines.peers.tool_interface import (
    FIT_TABLE,
    LabelledPoints,
    PeerFit,
    best_fit,
    with_scaling,
)


def plane(data):
    weights = np.linalg.lstsq(np.c_[np.ones(len(data.x)), data.x], data.y, rcond=None)[0]
    return PeerFit(
        lambda x: weights[0] + x @ weights[1:],
        lambda _, inputs: weights[0] + sum(w * x for w, x in zip(weights[1:], inputs)),
    )


def mean(data):
    return PeerFit(lambda x: np.full(len(x), data.y.mean()), lambda *_: data.y.mean())


def test_the_best_setting_is_kept_and_its_scaling_is_undone():
    x = np.random.default_rng(0).uniform((300, 1e-3), (400, 2e-3), (20, 2))
    y = 5 + x @ [2, -3000]
    best = best_fit(
        [with_scaling(mean), with_scaling(plane)],
        LabelledPoints(x[:10], y[:10]),
        LabelledPoints(x[10:], y[10:]),
    )
    assert best.error < 1e-9
    assert best.fit.write(None, [350.0, 1e-3]) == pytest.approx(702)


@pytest.mark.parametrize("kind", [RecyclePlant, RecyclePlantBySpecification, WilliamsOtto])
def test_the_plant_as_written_for_the_peers_is_the_bundled_one(kind):
    plant = kind()
    result = plant.flowsheet().solve()
    optimum = plant.variables(result.values)
    inputs = np.array([optimum[name] for name in plant.inputs])
    start = {k: x if k in plant.envelope else 1.002 * x for k, x in optimum.items()}
    state = optimality_gap.steady_state(plant, start, inputs)
    assert state == pytest.approx(optimum, rel=1e-5)
    assert plant.objective(state) == pytest.approx(result.objective, rel=1e-6)


@pytest.fixture(scope="module")
def recycle():
    plant = RecyclePlantBySpecification()
    return plant, optimality_gap.rigorous_optima(plant, 0, seed=0)


def test_too_little_boilup_is_judged_cheap_and_off_specification(recycle):
    plant, optima = recycle
    ipopt = full_space_ipopt(plant.flowsheet(), list(plant.envelope), plant.inputs)

    def short_of_boilup(values):
        ipopt.solve(values)
        return None if values[0] > 500 else ipopt.solution_values * [1, 0.99, 0.99]

    score = optimality_gap.score_optimizer(plant, short_of_boilup, optima)
    assert score.gap == pytest.approx(0.01, rel=1e-4)
    assert score.violation > 0.01 and score.unsolved == 1


def test_fits_on_the_peers_runs_lead_to_the_optima(recycle):
    plant, optima = recycle
    ranges = flowsheet_comparison.sampling_ranges(plant, optima)
    fits = {}
    for unit in plant.units:
        for name, samples in flowsheet_comparison.sample_unit(unit, ranges, 30, seed=0).items():
            fits[name] = best_fit(FIT_TABLE.settings, samples.training, samples.validation).fit
    score = optimality_gap.score_optimizer(
        plant, flowsheet_comparison.optimizer_on_fits(plant, fits, ranges, optima[0]), optima
    )
    assert score.unsolved == 0 and score.gap < 0.005


def test_each_peer_writes_in_pyomo_what_it_predicts():
    for package in ("idaes", "omlt", "smt"):
        pytest.importorskip(package)
    from pipelines.peers.tools import PEERS

    x = np.random.default_rng(0).uniform(1, 3, (25, 2))
    a, b = x.T
    data = LabelledPoints(x, np.sin(2 * a) * b, np.c_[2 * np.cos(2 * a) * b, np.sin(2 * a)])
    for tool in PEERS:
        fit, model = tool.settings[0](data), pyo.ConcreteModel()
        model.y = pyo.Var(initialize=0)
        model.output = pyo.Constraint(expr=model.y == fit.write(model, [1.5, 2.5]))
        pyo.SolverFactory("casadi_ipopt").solve(model)
        expected = fit.predict(np.array([[1.5, 2.5]]))[0]
        assert model.y.value == pytest.approx(expected, abs=1e-4), tool.name
