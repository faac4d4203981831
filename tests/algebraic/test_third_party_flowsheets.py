"""Flowsheets of WaterTAP and IDAES, unchanged, under use_bundled_solver().

The figures and their tolerances are those in the tests that WaterTAP 1.8 and idaes-examples ship.
"""

import json
from importlib import import_module
from importlib.resources import files

import pyomo.environ as pyo
import pytest

pytest.importorskip("idaes")

from surrogate import Flowsheet
from surrogate.idaes import use_bundled_solver

pytestmark = pytest.mark.acceptance


def flowsheet(path):
    pytest.importorskip("watertap")
    use_bundled_solver()
    return import_module(f"watertap.flowsheets.{path}")


def test_reverse_osmosis_with_energy_recovery():
    m = flowsheet("RO_with_energy_recovery.RO_with_energy_recovery").main()
    assert pyo.value(m.fs.costing.LCOW) == pytest.approx(0.4155, rel=1e-3)


def test_mechanical_vapor_compression_whose_tears_are_chosen_by_cbc():
    m, results = flowsheet("mvc.mvc_single_stage").main()
    pyo.assert_optimal_termination(results)
    assert pyo.value(m.fs.costing.LCOW) == pytest.approx(4.52, rel=1e-2)


def test_nanofiltration():
    m = flowsheet("nf_dspmde.nf").main()
    assert pyo.value(m.fs.costing.LCOW) == pytest.approx(0.146579, rel=1e-3)
    assert m.fs.NF.nfUnit.area.value == pytest.approx(420.56388, rel=1e-3)


def test_electrodialysis_and_the_decision_that_is_found():
    ed = flowsheet("electrodialysis.electrodialysis_1stack")
    m = ed.build()
    ed.set_operating_conditions(m)
    ed.initialize_system(m, solver=ed.get_solver())
    ed.solve(m)
    ed.optimize_system(m)
    assert pyo.value(m.fs.costing.LCOW) == pytest.approx(0.42547, rel=1e-3)
    m.fs.EDstack.cell_pair_num.unfix()
    (decision,) = Flowsheet.from_pyomo(m).solve().decisions
    assert decision in ("EDstack.cell_pair_num", "EDstack.voltage_applied")


def test_seawater_desalination_with_its_treatment_trains():
    m = flowsheet("seawater_RO_desalination.seawater_RO_desalination").main()
    assert pyo.value(m.fs.costing.LCOW) == pytest.approx(0.8601, rel=1e-3)


def test_activated_sludge():
    m, results = flowsheet("activated_sludge.ASM1_flowsheet").build_flowsheet()
    pyo.assert_optimal_termination(results)
    assert pyo.value(m.fs.Treated.flow_vol[0]) == pytest.approx(0.20904, rel=1e-4)
    for name, value in {"S_S": 8.89e-4, "S_NO": 10.14e-3, "S_NH": 1.86e-3, "X_BA": 5.73e-4}.items():
        assert pyo.value(m.fs.Treated.conc_mass_comp[0, name]) == pytest.approx(value, rel=1e-2)


def test_the_hda_plant_with_a_column_whose_kkt_matrix_is_badly_scaled(tmp_path, monkeypatch):
    pytest.importorskip("idaes_examples")
    use_bundled_solver()
    monkeypatch.chdir(tmp_path)
    path = "notebooks/docs/flowsheets/hda_flowsheet_with_distillation_test.ipynb"
    notebook = json.loads((files("idaes_examples") / path).read_text(encoding="utf-8"))
    cells = ["".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"]
    last = max(k for k, cell in enumerate(cells) if "solver.solve(m" in cell)
    names = {}
    for cell in cells[: last + 1]:
        if "approx" not in cell:
            exec(cell, names)
    pyo.assert_optimal_termination(names["results"])
    assert pyo.value(names["m"].fs.objective) == pytest.approx(438839.9, abs=100)
