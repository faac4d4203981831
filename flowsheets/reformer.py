"""The autothermal reformer of Bugosen, Laird and Parker (arXiv 2310.09307), from IDAES's units.

    gas -> recuperator -> expander -> splitter -> mixer -> reformer -> recuperator -> rejoin
                                         |          ^ steam, compressed air             ^
                                         +------------------- bypass -------------------+

The gas flow, the steam flow and the bypass fraction are chosen to maximize the product's hydrogen.
Units are mol/s, K and Pa. IDAES needs its extensions, or `surrogate.idaes.use_bundled_solver()`.
"""

import logging
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.models import unit_models as units
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.unit_models.heat_exchanger import delta_temperature_underwood_callback
from idaes.models.unit_models.pressure_changer import ThermodynamicAssumption
from idaes.models_extra.power_generation.properties.natural_gas_PR import get_prop
from pyomo.network import Arc

from surrogate import Flowsheet

Pyomo = Any  # a Pyomo model or component

CONVERSIONS = tuple(round(0.90 + 0.01 * k, 2) for k in range(8))
PRESSURES = tuple(1_447_379.0 + 70_000 * k for k in range(8))

_SPECIES = ("H2", "CO", "H2O", "CO2", "CH4", "C2H6", "C3H8", "C4H10", "N2", "O2", "Ar")
_GAS = {"CH4": 0.931, "C2H6": 0.032, "C3H8": 0.007, "C4H10": 0.004, "CO2": 0.01, "N2": 0.016}
_AIR = {"N2": 0.7722, "O2": 0.2077, "H2O": 0.0104, "Ar": 0.00939, "CO2": 0.0003}
_ROUGH_FEED = {"CH4": 0.19, "H2O": 0.21, "N2": 0.46, "O2": 0.12}  # of the reformer
_LOW_PRESSURE = 203_396.0


def plant(conversion: float = 0.94, pressure: float = PRESSURES[3]) -> Pyomo:
    """The optimization problem, at a start that has not converged.

    Each unit has been initialized once, the reformer from a rough guess of its feed.
    """
    model = pyo.ConcreteModel("reformer plant")
    fs = model.fs = FlowsheetBlock(dynamic=False)
    _add_units(fs)
    _connect(fs)
    _specify(fs, conversion, pressure)
    _initialize(fs)
    _pose(fs)
    return model


def flowsheet(model: Pyomo, *, separate: bool = True) -> Flowsheet:
    """The plant, with the paper's instances as its envelope and its Gibbs reactor `separate`."""
    ranges = (CONVERSIONS[0], CONVERSIONS[-1]), (PRESSURES[0], PRESSURES[-1])
    given = disturbances(model)
    return Flowsheet.from_pyomo(
        model,
        units=[model.fs.reformer] if separate else [],
        disturbances={name: (given[name], span) for name, span in zip(given, ranges)},
        decisions=decisions(model),
    )


def disturbances(model: Pyomo) -> dict[str, Pyomo]:
    """The plant's two disturbances, by name."""
    fs = model.fs
    return {"conversion": fs.reformer.conversion, "pressure": fs.recuperator.tube_inlet.pressure[0]}


def decisions(model: Pyomo) -> dict[str, Pyomo]:
    """The plant's decision variables."""
    fs = model.fs
    return {
        "gas": fs.recuperator.tube_inlet.flow_mol[0],
        "steam": fs.mixer.steam.flow_mol[0],
        "bypass": fs.splitter.split_fraction[0, "bypass"],
    }


def _add_units(fs: Pyomo) -> None:
    fs.properties = GenericParameterBlock(**get_prop(components=list(_SPECIES)))
    gas = {"property_package": fs.properties}
    isentropic = {**gas, "thermodynamic_assumption": ThermodynamicAssumption.isentropic}
    fs.recuperator = units.HeatExchanger(
        delta_temperature_callback=delta_temperature_underwood_callback,
        hot_side_name="shell",
        cold_side_name="tube",
        shell=gas,
        tube=gas,
    )
    fs.expander = units.PressureChanger(**isentropic, compressor=False)
    fs.splitter = units.Separator(**gas, outlet_list=["reformed", "bypass"])
    fs.first_compressor = units.PressureChanger(**isentropic)
    fs.first_cooler = units.Heater(**gas, has_pressure_change=True)
    fs.second_compressor = units.PressureChanger(**isentropic)
    fs.second_cooler = units.Heater(**gas, has_pressure_change=True)
    fs.mixer = units.Mixer(**gas, inlet_list=["gas", "air", "steam"])
    fs.reformer = units.GibbsReactor(
        **gas, has_heat_transfer=True, has_pressure_change=True, inert_species=["N2", "Ar"]
    )
    fs.rejoin = units.Mixer(**gas, inlet_list=["syngas", "bypass"])


def _connect(fs: Pyomo) -> None:
    for name, source, destination in (
        ("hot_gas", fs.recuperator.tube_outlet, fs.expander.inlet),
        ("expanded_gas", fs.expander.outlet, fs.splitter.inlet),
        ("reformed_gas", fs.splitter.reformed, fs.mixer.gas),
        ("bypassed_gas", fs.splitter.bypass, fs.rejoin.bypass),
        ("first_hot_air", fs.first_compressor.outlet, fs.first_cooler.inlet),
        ("first_cool_air", fs.first_cooler.outlet, fs.second_compressor.inlet),
        ("second_hot_air", fs.second_compressor.outlet, fs.second_cooler.inlet),
        ("second_cool_air", fs.second_cooler.outlet, fs.mixer.air),
        ("mixture", fs.mixer.outlet, fs.reformer.inlet),
        ("hot_syngas", fs.reformer.outlet, fs.recuperator.shell_inlet),
        ("cool_syngas", fs.recuperator.shell_outlet, fs.rejoin.syngas),
    ):
        fs.add_component(name, Arc(source=source, destination=destination))
    pyo.TransformationFactory("network.expand_arcs").apply_to(fs)


def _fix_stream(
    port: Pyomo, state: tuple[float, float, float], fractions: Mapping[str, float], trace: float
) -> None:
    """Fix a stream, whose `state` is its flow, temperature and pressure."""
    for variable, value in zip((port.flow_mol, port.temperature, port.pressure), state):
        variable.fix(value)
    for species in _SPECIES:
        port.mole_frac_comp[0, species].fix(fractions.get(species, trace))


def _specify(fs: Pyomo, conversion: float, pressure: float) -> None:
    _fix_stream(fs.recuperator.tube_inlet, (1161.9, 288.15, pressure), _GAS, 1e-5)
    _fix_stream(fs.first_compressor.inlet, (1332.9, 288.15, 101_353), _AIR, 1e-6)
    _fix_stream(fs.mixer.steam, (464.77, 422, _LOW_PRESSURE), {"H2O": 0.9999}, 1e-6)
    fs.recuperator.area.fix(4190)  # m2
    fs.recuperator.overall_heat_transfer_coefficient.fix(80)  # W/(m2 K)
    fs.splitter.split_fraction[0, "bypass"].fix(0.23)
    for machine, efficiency, outlet_pressure in (
        (fs.expander, 0.9, _LOW_PRESSURE),
        (fs.first_compressor, 0.84, 144_790),
        (fs.second_compressor, 0.84, 206_843),
    ):
        machine.efficiency_isentropic.fix(efficiency)
        machine.outlet.pressure.fix(outlet_pressure)
    for cooler, outlet_pressure in ((fs.first_cooler, 141_343), (fs.second_cooler, _LOW_PRESSURE)):
        cooler.outlet.temperature.fix(310.93)
        cooler.outlet.pressure.fix(outlet_pressure)

    reformer = fs.reformer
    reformer.outlet.pressure.fix(137_895)
    reformer.conversion = pyo.Var(bounds=(0, 1))
    reformer.conversion.fix(conversion)
    fed, left = (
        port.flow_mol[0] * port.mole_frac_comp[0, "CH4"]
        for port in (reformer.inlet, reformer.outlet)
    )
    reformer.converted = pyo.Constraint(expr=reformer.conversion * fed == fed - left)


def _initialize(fs: Pyomo) -> None:
    inlet = fs.reformer.inlet
    _fix_stream(inlet, (2260, 470, _LOW_PRESSURE), _ROUGH_FEED, 0.02 / 7)
    for member in inlet.vars.values():
        member.unfix()
    for unit in (
        fs.reformer,
        fs.recuperator,
        fs.expander,
        fs.splitter,
        fs.first_compressor,
        fs.first_cooler,
        fs.second_compressor,
        fs.second_cooler,
        fs.mixer,
        fs.rejoin,
    ):
        unit.initialize(outlvl=logging.ERROR)
        for arc in fs.component_objects(Arc, active=None):
            if arc.source.parent_block() is unit and arc is not fs.mixture:
                propagate_state(arc)


def _pose(fs: Pyomo) -> None:
    chosen, product = decisions(fs.model()), fs.rejoin.outlet
    for variable in chosen.values():
        variable.unfix()
    chosen["gas"].bounds = 1120, 1250
    fs.hydrogen = pyo.Objective(expr=product.mole_frac_comp[0, "H2"], sense=pyo.maximize)
    fs.least_product = pyo.Constraint(expr=product.flow_mol[0] >= 3500)
    fs.most_nitrogen = pyo.Constraint(expr=product.mole_frac_comp[0, "N2"] <= 0.3)
    fs.hottest_product = pyo.Constraint(expr=product.temperature[0] <= 650)
    fs.hottest_reformer = pyo.Constraint(expr=fs.reformer.outlet.temperature[0] <= 1200)
