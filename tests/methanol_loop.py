"""A methanol loop as an IDAES user writes it: seven units, a feed-effluent exchanger and a recycle.

The properties are rounded, and the prices are invented.
"""

import logging

import pyomo.environ as pyo
import pytest

pytest.importorskip("idaes")

from idaes.core import Component, LiquidPhase, PhaseType, VaporPhase
from idaes.models import unit_models
from idaes.models.properties import modular_properties as modular
from idaes.models.properties.modular_properties import phase_equil, pure
from idaes.models.properties.modular_properties.base.generic_reaction import ConcentrationForm
from idaes.models.properties.modular_properties.eos.ideal import Ideal
from idaes.models.properties.modular_properties.phase_equil.bubble_dew import IdealBubbleDew
from idaes.models.properties.modular_properties.phase_equil.forms import fugacity
from idaes.models.properties.modular_properties.reactions import (
    dh_rxn,
    equilibrium_constant,
    equilibrium_forms,
)
from idaes.models.properties.modular_properties.state_definitions import FTPx
from idaes_units import flowsheet
from pyomo.environ import units as u
from pyomo.network import Arc, SequentialDecomposition

CONSTANT = pure.ConstantProperties.Constant
BASE_UNITS = {"time": u.s, "length": u.m, "mass": u.kg, "amount": u.mol, "temperature": u.K}
PHASES = ("Vap", "Liq")


def gas(heat_capacity, enthalpy, entropy):
    return {
        "type": Component,
        "valid_phase_types": PhaseType.vaporPhase,
        "enth_mol_ig_comp": CONSTANT,
        "entr_mol_ig_comp": CONSTANT,
        "parameter_data": {
            "cp_mol_ig_comp_coeff": (heat_capacity, u.J / u.mol / u.K),
            "enth_mol_form_ig_comp_ref": (enthalpy, u.J / u.mol),
            "entr_mol_form_ig_comp_ref": (entropy, u.J / u.mol / u.K),
        },
    }


def properties(*, condensing):
    methanol = gas(52, -201e3, 240)
    phases, equilibrium = {"Vap": {"type": VaporPhase, "equation_of_state": Ideal}}, {}
    if condensing:
        methanol |= {
            "valid_phase_types": [PhaseType.vaporPhase, PhaseType.liquidPhase],
            "enth_mol_liq_comp": CONSTANT,
            "dens_mol_liq_comp": CONSTANT,
            "pressure_sat_comp": pure.NIST,
            "phase_equilibrium_form": {PHASES: fugacity},
        }
        methanol["parameter_data"] |= {
            "temperature_crit": (513, u.K),
            "cp_mol_liq_comp_coeff": (81, u.J / u.mol / u.K),
            "enth_mol_form_liq_comp_ref": (-238.4e3, u.J / u.mol),
            "dens_mol_liq_comp_coeff": (24.7e3, u.mol / u.m**3),
            "pressure_sat_comp_coeff": {"A": 5.20409, "B": (1581.341, u.K), "C": (-33.5, u.K)},
        }
        phases["Liq"] = {"type": LiquidPhase, "equation_of_state": Ideal}
        equilibrium = {
            "phases_in_equilibrium": [PHASES],
            "phase_equilibrium_state": {PHASES: phase_equil.SmoothVLE},
            "bubble_dew_method": IdealBubbleDew,
        }
    gases = {"H2": gas(29, 0, 131), "CO": gas(29.5, -110.5e3, 198), "CH4": gas(41, -74.9e3, 186)}
    return modular.GenericParameterBlock(
        components=gases | {"CH3OH": methanol},
        phases=phases,
        base_units=BASE_UNITS,
        state_definition=FTPx,
        state_bounds={
            "flow_mol": (0, 100, 1e4, u.mol / u.s),
            "temperature": (250, 400, 800, u.K),
            "pressure": (1e5, 5e6, 2e7, u.Pa),
        },
        pressure_ref=(1e5, u.Pa),
        temperature_ref=(298.15, u.K),
        **equilibrium,
    )


def reaction(package):
    synthesis = {
        "stoichiometry": {("Vap", "CO"): -1, ("Vap", "H2"): -2, ("Vap", "CH3OH"): 1},
        "heat_of_reaction": dh_rxn.constant_dh_rxn,
        "equilibrium_constant": equilibrium_constant.van_t_hoff,
        "equilibrium_form": equilibrium_forms.log_power_law_equil,
        "concentration_form": ConcentrationForm.partialPressure,
        "parameter_data": {
            "dh_rxn_ref": (-98e3, u.J / u.mol),
            "k_eq_ref": (6e-13, u.Pa**-2),
            "T_eq_ref": (500, u.K),
        },
    }
    return modular.GenericReactionParameterBlock(
        property_package=package, base_units=BASE_UNITS, equilibrium_reactions={"r": synthesis}
    )


def loop(*, initialized=True):
    """With four decisions free. The recycle has gone round three times, and has not converged."""
    m = flowsheet()
    add_units(m.fs)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    specify(m.fs)
    if initialized:
        initialize(m)
    pose(m.fs)
    return m


def add_units(fs):
    fs.gas, fs.mixture = properties(condensing=False), properties(condensing=True)
    fs.reaction, vapour = reaction(fs.gas), {"property_package": fs.gas}
    fs.compressor, fs.blower = unit_models.Compressor(**vapour), unit_models.Compressor(**vapour)
    fs.mixer = mixer = unit_models.Mixer(
        **vapour,
        inlet_list=["feed", "recycle"],
        momentum_mixing_type=unit_models.MomentumMixingType.none,
    )
    mixer.pressure = pyo.Constraint(expr=mixer.outlet.pressure[0] == mixer.feed.pressure[0])
    fs.exchanger = unit_models.HeatExchanger(hot_side=vapour, cold_side=vapour)
    fs.reactor = unit_models.EquilibriumReactor(
        **vapour,
        reaction_package=fs.reaction,
        has_rate_reactions=False,
        has_heat_transfer=True,
        has_pressure_change=True,
    )
    fs.flash = unit_models.Flash(property_package=fs.mixture)
    fs.splitter = unit_models.Separator(**vapour, outlet_list=["purge", "recycle"])
    for name, source, destination in (
        ("compressed", fs.compressor.outlet, mixer.feed),
        ("mixed", mixer.outlet, fs.exchanger.cold_side_inlet),
        ("heated", fs.exchanger.cold_side_outlet, fs.reactor.inlet),
        ("reacted", fs.reactor.outlet, fs.exchanger.hot_side_inlet),
        ("cooled", fs.exchanger.hot_side_outlet, fs.flash.inlet),
        ("vapour", fs.flash.vap_outlet, fs.splitter.inlet),
        ("kept", fs.splitter.recycle, fs.blower.inlet),
        ("recycled", fs.blower.outlet, mixer.recycle),
    ):
        fs.add_component(name, Arc(source=source, destination=destination))


def specify(fs):
    feed = fs.compressor.inlet
    for name, fraction in {"H2": 0.66, "CO": 0.31, "CH4": 0.03, "CH3OH": 1e-8}.items():
        feed.mole_frac_comp[0, name].fix(fraction)
    for variable, value in (
        (feed.flow_mol, 100),
        (feed.temperature, 310),
        (feed.pressure, 25e5),
        (fs.compressor.outlet.pressure, 60e5),
        (fs.compressor.efficiency_isentropic, 0.8),
        (fs.exchanger.area, 40),
        (fs.exchanger.overall_heat_transfer_coefficient, 200),
        (fs.reactor.outlet.temperature, 530),
        (fs.reactor.deltaP, -3e5),
        (fs.flash.vap_outlet.temperature, 320),
        (fs.flash.deltaP, -1e5),
        (fs.splitter.split_fraction[0, "purge"], 0.1),
        (fs.blower.deltaP, 4e5),
        (fs.blower.efficiency_isentropic, 0.75),
    ):
        variable.fix(value)


def initialize(m):
    fs, fractions = m.fs, {"H2": 0.62, "CO": 0.25, "CH4": 0.12, "CH3OH": 0.01}
    order = SequentialDecomposition(tear_set=[fs.heated, fs.recycled], iterLim=3)
    for port, flow, temperature in ((fs.reactor.inlet, 200, 480), (fs.mixer.recycle, 100, 330)):
        guesses = {
            "flow_mol": {0: flow},
            "temperature": {0: temperature},
            "pressure": {0: 60e5},
            "mole_frac_comp": {(0, name): x for name, x in fractions.items()},
        }
        order.set_guesses_for(port, guesses)
    order.run(m, lambda unit: unit.initialize(outlvl=logging.ERROR))


def pose(fs):
    fs.power_price = pyo.Param(initialize=0.1, mutable=True)  # $/kWh; the profit is in $/h
    sales = 46.08 * fs.flash.liq_outlet.flow_mol[0] - 7.2 * fs.compressor.inlet.flow_mol[0]
    power = 1e-3 * (fs.compressor.work_mechanical[0] + fs.blower.work_mechanical[0])
    heat = 1e-5 * (fs.flash.heat_duty[0] - fs.reactor.heat_duty[0])
    fs.profit = pyo.Objective(expr=sales - fs.power_price * power + heat, sense=pyo.maximize)
    fs.inerts = pyo.Constraint(expr=fs.reactor.inlet.mole_frac_comp[0, "CH4"] <= 0.25)
    for variable, bounds in (
        (fs.compressor.outlet.pressure[0], (30e5, 100e5)),
        (fs.reactor.outlet.temperature[0], (510, 560)),
        (fs.flash.vap_outlet.temperature[0], (305, 350)),
        (fs.splitter.split_fraction[0, "purge"], (0.005, 0.5)),
    ):
        variable.unfix()
        variable.bounds = bounds
