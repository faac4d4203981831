"""An IDAES flowsheet all the way, against plain Ipopt on the whole model."""

import methanol_loop
import pyomo.environ as pyo
import pytest
from idaes.core.solvers import get_solver
from idaes.core.util.model_statistics import degrees_of_freedom
from pyomo.util.check_units import assert_units_consistent

from surrogate import Flowsheet, InputError, SurrogateWarning, from_pyomo, generate
from surrogate.idaes import IdaesSurrogate

DECISIONS = {
    "compressor.outlet.pressure",
    "reactor.outlet.temperature",
    "flash.vap_outlet.temperature",
    "splitter.split_fraction[purge]",
}


@pytest.fixture(scope="module")
def initialized():
    return methanol_loop.loop()


@pytest.fixture
def m(initialized):
    return initialized.clone()


def solved_whole(m, feed=100):
    """The profit, and the multipliers of the two temperatures' lower bounds."""
    whole = m.clone()
    fs, whole.ipopt_zL_out = whole.fs, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    fs.compressor.inlet.flow_mol.fix(feed)
    pyo.assert_optimal_termination(get_solver().solve(whole))
    bounded = fs.reactor.outlet.temperature[0], fs.flash.vap_outlet.temperature[0]
    return pyo.value(fs.profit), sorted(abs(whole.ipopt_zL_out[v]) for v in bounded)


def adopted(m, *units):
    fs = m.fs
    given = {
        "F": (fs.compressor.inlet.flow_mol, (90, 110)),
        "power": (fs.power_price, (0.06, 0.14)),
    }
    return Flowsheet.from_pyomo(m, [fs.component(name) for name in units], disturbances=given)


def test_the_optimum_has_ipopts_prices_and_the_names_that_the_modeller_uses(m):
    result = adopted(m, "reactor").solve()
    best, multipliers = solved_whole(m)
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert sorted(result.prices.values()) == pytest.approx(multipliers, rel=1e-3)
    assert set(result.decisions) == DECISIONS
    assert result.units["compressor.outlet.pressure"] == "Pa"
    assert "flash.vap_outlet.temperature >= 305" in result.prices


def test_a_model_that_was_never_initialized_has_no_prices_of_guards(m):
    result = adopted(methanol_loop.loop(initialized=False), "reactor").solve()
    assert sorted(result.prices.values()) == pytest.approx(solved_whole(m)[1], rel=1e-3)


def test_it_builds_at_the_defaults_and_the_surrogates_go_back_into_idaes(m):
    sheet, fs, best = adopted(m, "reactor", "flash"), m.fs, solved_whole(m, feed=105)[0]
    built = sheet.build(validation=8)
    assert built.tolerance_met
    flash = built.surrogates["flash"]
    assert [v.name for v in flash.constants] == ["inlet.mole_frac_comp[sum]"]
    assert not [limit.name for limit in flash.limits if "Liq" in limit.name]
    sheet["F"].fix(105)
    assert sheet.solve(check=False).objective == pytest.approx(best, rel=1e-3)
    sheet.load_into(m)
    assert pyo.value(fs.profit) == pytest.approx(best, rel=1e-3)

    for name, surrogate in built.surrogates.items():
        assert_units_consistent(IdaesSurrogate(surrogate).replace(fs.component(name)))
    axes = [v.name for surrogate in built.surrogates.values() for v in surrogate.inputs]
    setpoints = [name for name in axes if name.endswith("_sp")]
    assert degrees_of_freedom(m) == 2 + len(setpoints)  # beside the pressure and the purge
    fs.compressor.inlet.flow_mol.fix(93)
    pyo.assert_optimal_termination(get_solver().solve(m))
    assert pyo.value(fs.profit) == pytest.approx(solved_whole(original(m), 93)[0], rel=1e-3)
    leaving = sum(x.value for x in fs.splitter.inlet.mole_frac_comp.values())
    assert leaving == pytest.approx(1, abs=1e-7)


def original(m):
    m = m.clone()
    for unit in (m.fs.reactor, m.fs.flash):
        m.fs.component(f"{unit.local_name}_surrogate").deactivate()
        unit.activate()
    return m


def test_a_surrogate_that_would_cut_the_flowsheet_is_refused(m):
    reactor = m.fs.reactor
    reactor.inlet.fix()
    given = {"T": (reactor.outlet.temperature, (520, 540))}
    adapter = IdaesSurrogate(
        generate(from_pyomo(reactor, disturbances=given, outputs={"Q": reactor.heat_duty}))
    )
    with pytest.raises(InputError, match="no variable named 'T'"):
        adapter.replace(reactor)
    with pytest.raises(InputError, match=r"shares .*'reactor\.outlet\.flow_mol'"):
        adapter.replace(reactor, {"T": reactor.outlet.temperature, "Q": reactor.heat_duty})
    assert reactor.active and m.fs.component("reactor_surrogate") is None


def test_a_unit_that_an_arc_feeds_is_told_what_to_do(m):
    given = {"T": (m.fs.reactor.outlet.temperature, (520, 540))}
    with pytest.raises(InputError, match=r"Call fs\.reactor\.inlet\.fix\(\)"):
        from_pyomo(m.fs.reactor, disturbances=given)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda pressure: pressure, "only its property package's bounds"),
        (lambda pressure: (pressure, (20, 30)), r"is 2\.5e\+06 Pa, outside .* units\.bar"),
        (lambda pressure: (pressure, 2e6, 3e6), r"\(component, \(lower, upper\)\)"),
    ],
)
def test_slips_in_a_range_are_named(initialized, entry, message):
    given = {"P": entry(initialized.fs.compressor.inlet.pressure)}
    with pytest.raises(InputError, match=message):
        Flowsheet.from_pyomo(initialized, disturbances=given)


def test_a_decision_with_bounds_in_bar_is_refused(initialized):
    chosen = {"P": (initialized.fs.compressor.outlet.pressure, (30, 100))}
    with pytest.raises(InputError, match=r"at least 3e\+06 Pa"):
        Flowsheet.from_pyomo(initialized, decisions=chosen)


def test_a_fraction_that_moves_alone_gives_a_warning(m):
    fractions = m.fs.compressor.inlet.mole_frac_comp
    given = {"inerts": (fractions[0, "CH4"], (0.02, 0.04))}
    with pytest.warns(SurrogateWarning, match="no longer sum to one"):
        Flowsheet.from_pyomo(m, disturbances=given)
    fractions[0, "H2"].unfix()
    m.fs.total = pyo.Constraint(expr=sum(fractions.values()) == 1)
    sheet = Flowsheet.from_pyomo(m, [m.fs.compressor], disturbances=given)
    sheet["inerts"].fix(0.035)
    fractions[0, "CH4"].fix(0.035)
    assert sheet.solve().objective == pytest.approx(solved_whole(m)[0], rel=1e-6)
