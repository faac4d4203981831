"""IDAES's own models, over ranges in which phases appear or a constraint cannot be met."""

import idaes_units as cases
import numpy as np
import pyomo.environ as pyo
import pytest

from surrogate import SurrogateWarning, build, from_pyomo, generate
from surrogate.generation import validate


def largest_error(model, surrogate, points):
    validation = validate(model, surrogate, points=points, seed=77)
    return max(validation.largest(output.name) for output in surrogate.outputs)


def test_the_default_on_the_saponification_reactor():
    model = cases.import_saponification(cases.saponification())
    assert largest_error(model, generate(model), 200) <= 0.02


@pytest.mark.acceptance
def test_the_default_on_the_tray_column():
    model = cases.import_column(cases.column(10))
    assert largest_error(model, generate(model, validation=100), 100) <= 0.02


def cheapest(surrogate, objective):
    model = pyo.ConcreteModel()
    block = model.flash = surrogate.to_pyomo()
    block.inputs["z"].fix(0.5)
    block.inputs["Q"].fix(1000)
    model.cost = pyo.Objective(expr=objective(block.outputs["V"], block.outputs["T"]))
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
    return block.outputs["V"].value, block.outputs["T"].value


@pytest.mark.acceptance
def test_a_flash_from_subcooled_to_superheated():
    model = cases.import_flash(cases.flash(), temperatures=(360, 376))
    built = build(model, tolerance=1e-3)
    assert built.surrogate.validation.tolerance_met
    assert built.solves <= 600
    assert largest_error(model, built.surrogate, 2000) <= 1e-3

    assert cheapest(built.surrogate, lambda V, T: (V - 0.3) ** 2)[0] == pytest.approx(0.3, abs=1e-4)
    assert cheapest(built.surrogate, lambda V, T: (T - 380) ** 2) == pytest.approx(
        (1, 380), abs=1e-3
    )
    # All vapour is wanted and superheat is not, so this optimum is the dew point.
    V, T = cheapest(built.surrogate, lambda V, T: 0.05 * T - V)
    assert (pytest.approx(1, abs=2e-3), pytest.approx(372.02, abs=0.1)) == (V, T)


def import_hda():
    m = cases.free_hda(cases.hda())
    fs = m.fs
    fs.objective.deactivate()
    return from_pyomo(
        m,
        "hda",
        inputs={
            "heater": (fs.H101.outlet.temperature[0], (500, 600)),
            "first flash": (fs.F101.vap_outlet.temperature[0], (298, 450)),
            "second flash": (fs.F102.vap_outlet.temperature[0], (298, 450)),
            "pressure": (fs.F102.vap_outlet.pressure[0], (105000, 110000)),
        },
        disturbances={
            "toluene": (fs.I101.flow_mol_phase[0, "Liq"], (0.29, 0.32)),
            "gas": (fs.I102.flow_mol_phase[0, "Vap"], (0.31, 0.34)),
            "conversion": (fs.R101.conversion, (0.72, 0.78)),
        },
        outputs={"cost": fs.cost, "product": cases.vapour(fs.F102, "benzene")},
        cost=fs.cost,
    )


@pytest.mark.acceptance
def test_hda_has_a_limit_where_its_purity_cannot_be_met():
    model = import_hda()
    with pytest.warns(SurrogateWarning, match=r"leaves out.*purity"):
        surrogate = generate(model, validation=100)
    validation = validate(model, surrogate, points=300, seed=77).sets["random"]
    assert validation.refused > 10
    assert validation.failed + validation.wrongly_refused <= 3
    assert np.max([errors.max_of_range for errors in validation.total.values()]) <= 2e-3
