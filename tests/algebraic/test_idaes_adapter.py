import pandas as pd
import pyomo.environ as pyo
import pytest
from conftest import parabola

from surrogate import Submodel, SurrogateWarning, generate


def test_a_surrogate_solves_inside_an_idaes_flowsheet(tmp_path):
    pytest.importorskip("idaes")
    from idaes.core import FlowsheetBlock
    from idaes.core.surrogate.surrogate_block import SurrogateBlock

    from surrogate.idaes import IdaesSurrogate

    IdaesSurrogate(generate(parabola(), method="null-space")).save_to_file(tmp_path / "s.json")
    adapter, model = IdaesSurrogate.load_from_file(tmp_path / "s.json"), pyo.ConcreteModel()
    model.fs = fs = FlowsheetBlock(dynamic=False)
    fs.a, fs.b, fs.unit = pyo.Var(units=pyo.units.kg), pyo.Var(), SurrogateBlock()
    fs.a.fix(1)
    fs.unit.build_model(adapter, input_vars=[fs.a, fs.b])
    fs.cost = pyo.Objective(expr=fs.unit.outputs["J"] - 4 * fs.b)
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
    assert (fs.b.value, fs.unit.outputs["u"].value) == pytest.approx((3, 1))
    assert adapter.evaluate_surrogate(pd.DataFrame({"a": [1], "b": [3]}))["J"][0] == pytest.approx(
        8
    )


@pytest.mark.parametrize("unit", ["bar", "Pa"])
def test_variables_with_units_of_measure(unit):
    pytest.importorskip("idaes")
    from idaes.core.surrogate.surrogate_block import SurrogateBlock
    from pyomo.util.check_units import assert_units_consistent

    from surrogate.idaes import IdaesSurrogate

    m = Submodel("valve")
    pressure = m.disturbance("p", nominal=10, bounds=(1, 100), unit="bar")
    m.output("flow", pressure**0.5, unit="kg/s")
    adapter = IdaesSurrogate(generate(m, logarithmic=["p", "flow"]))
    model = pyo.ConcreteModel()
    model.p = pyo.Var(units=getattr(pyo.units, unit))
    model.flow, model.valve = pyo.Var(units=pyo.units.kg / pyo.units.s), SurrogateBlock()
    joined = {"input_vars": [model.p], "output_vars": [model.flow]}
    if unit == "Pa":
        with pytest.warns(SurrogateWarning, match="p is in Pa, but .* is in bar"):
            model.valve.build_model(adapter, **joined)
        return
    model.valve.build_model(adapter, **joined)
    assert_units_consistent(model)
    model.flow.fix(7)
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
    assert model.p.value == pytest.approx(49)
