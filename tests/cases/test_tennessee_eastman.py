import casadi as ca
import numpy as np
import pytest
from conftest import shared

from flowsheets.tennessee_eastman import controlled_plant
from flowsheets.tennessee_eastman.plant import balances
from pipelines.study import load_study
from surrogate import build
from surrogate.dynamics import simulate


def test_tennessee_eastman_matches_the_original_simulator():
    for row in np.loadtxt(shared("tep_original_checkpoints.csv"), delimiter=","):
        result = balances(*map(ca.DM, np.split(row[:73], [50, 54, 66])))
        ours = ca.vertcat(*result.xmeas.values(), result.rates).full().ravel()
        np.testing.assert_allclose(ours, row[73:164], atol=1e-7, rtol=0)
        np.testing.assert_allclose(result.energies.full().ravel(), row[[8, 17, 26, 35]], atol=1e-7)


@pytest.mark.acceptance
def test_tennessee_eastman_rides_out_a_feed_disturbance_with_noise():
    m = controlled_plant()
    run = simulate(m, 80, {"IDV1": [(0, 0), (0, 1)]}, step=0.05, seed=0)
    assert run.values["XMV6"].min() == pytest.approx(0, abs=1e-6)  # the purge closes for a while
    assert run.values["XMEAS7"].max() < 2895
    assert run.cost_rates[-400:].mean() == pytest.approx(111.3, abs=2)


@pytest.mark.acceptance
def test_the_plant_surrogate_is_within_a_dime_an_hour():
    submodel = load_study("tennessee-eastman").submodels["plant"]
    validation = build(submodel.model, **submodel.options).surrogate.validation
    assert max(errors.total["cost"].max for errors in validation.sets.values()) <= 0.1
