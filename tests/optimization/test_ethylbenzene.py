"""An invented ethylbenzene plant in SI units, with two recycles and a feed-effluent exchanger.

Its bypass and its heater idle at zero, its purity binds in only part of the envelope, and a mere
trace of ethylene reaches the second column. The reference is plain Ipopt on all equations.
"""

import casadi as ca
import numpy as np
import pytest

from surrogate import Flowsheet, Submodel

ETHYLENE, BENZENE, EB, DEB = range(4)
REACTIONS = np.array([[-1, -1, 1, 0], [-1, 0, -1, 1], [0, -1, 2, -1]], dtype=float)
HEAT_CAPACITIES = np.array([70.0, 170, 230, 300])  # J/(mol K)
REACTION_HEAT, LATENT_HEAT = 1.05e5, 3.3e4  # J/mol
HOTTEST, PURITY = 490.0, 0.9985
# The volatilities, the number of stages and the least reflux ratio
RECOVERY, FINISHER = ([8, 2, 0.5, 0.2], 20, 0.5), ([15, 5, 1.6, 0.625], 25, 0.8)


def preheated(feed, bypass, duty, T_hot):
    capacity = ca.dot(HEAT_CAPACITIES, feed)
    transfer_units = 2e4 / (capacity * (1 - bypass))
    recovered = (1 - bypass) * transfer_units / (1 + transfer_units)
    return 300 + recovered * (T_hot - 300) + duty / capacity


def balances(feed, T_in, n, T, activity):
    x, coldness = n / ca.sum1(n), 1 / T - 1 / 440
    rates = activity * ca.vertcat(
        4e4 * ca.exp(-8500 * coldness) * x[ETHYLENE] * x[BENZENE],
        2.5e4 * ca.exp(-10000 * coldness) * x[ETHYLENE] * x[EB],
        400 * ca.exp(-7500 * coldness) * (x[BENZENE] * x[DEB] - x[EB] ** 2 / 3),
    )
    heat = ca.dot(HEAT_CAPACITIES, feed) * (T - T_in) - REACTION_HEAT * (rates[0] + rates[1])
    return n - feed - REACTIONS.T @ rates, heat


def overhead(design, feed, reflux, cut):
    volatilities, stages, least_reflux = design
    odds = ca.exp(cut) * ca.DM(volatilities) ** (stages * reflux / (reflux + 4 * least_reflux))
    return feed * odds / (1 + odds)


def mixer(ethylene=100.0, benzene=100.0, light=(0, 200, 1, 0), heavy=(0, 0, 1, 20)):
    """The first column vents the ethylene."""
    liquids = [light[k] + heavy[k] for k in (EB, DEB)]
    return {"cold": [ethylene + heavy[0], benzene + light[1] + heavy[1], *liquids]}


def profit(product, ethylene, benzene, heat, steam_price):
    """In $/s, with steam in $/GJ."""
    return 0.125 * product[EB] - 0.028 * ethylene - 0.075 * benzene - 1e-9 * steam_price * heat


def exchanger():
    m = Submodel("exchanger")
    bypass = m.input("bypass", guess=0.3, bounds=(0, 0.95))
    duty = m.input("Q", guess=1e5, bounds=(0, 5e6), unit="W")
    feed = m.inlet("cold", guess=[100, 300, 2, 20], unit="mol/s")
    m.output("T_in", preheated(feed, bypass, duty, m.inlet("T_out", guess=450)))
    m.output("feed", feed, unit="mol/s")
    return m


def alkylator():
    m = Submodel("alkylator")
    activity = m.disturbance("activity", nominal=1, bounds=(0.6, 1.1))
    feed, T_in = m.inlet("feed", guess=[100, 300, 2, 20]), m.inlet("T_in", guess=330)
    n = m.state("n", guess=[1, 200, 100, 20], bounds=(0, None))
    T = m.state("T", guess=450, bounds=(300, 700))
    m.equation(balances(feed, T_in, n, T, activity))
    m.constraint("temperature", T - HOTTEST)
    m.output("crude", n)
    m.output("T_out", T)
    return m


def column(design, streams, *, feed, reflux, distillate):
    m, (inlet, top, bottom) = Submodel("column"), streams
    R = m.input("R", guess=reflux, bounds=(0.1, 10))
    D = m.input("D", guess=distillate, bounds=(10, 800))
    fed = m.inlet(inlet, guess=feed, bounds=(0, None))
    up = overhead(design, fed, R, m.state("cut", guess=0))
    m.equation(ca.sum1(up) - D)
    m.output(top, up)
    m.output(bottom, fed - up)
    m.output("duty", LATENT_HEAT * (R + 1) * D, unit="W")
    return m


def plant():
    sheet = Flowsheet("ethylbenzene")
    sheet.add("exchanger", exchanger())
    sheet.add("alkylator", alkylator())
    streams = "crude", "light", "bottoms"
    sheet.add("first", column(RECOVERY, streams, feed=[1, 200, 100, 20], reflux=1, distillate=200))
    streams = "bottoms", "product", "heavy"
    guess = [0, 0.5, 100, 20]
    sheet.add("second", column(FINISHER, streams, feed=guess, reflux=1.5, distillate=100))
    sheet.unit("mixer", mixer)
    sheet.connect("mixer", "exchanger")
    sheet.connect("exchanger", "alkylator")
    sheet.connect("alkylator", "exchanger", "first")
    sheet.connect("first", "second", "mixer")
    sheet.connect("second", "mixer")
    ethylene = sheet.disturbance("ethylene", 100, bounds=(80, 115))
    benzene = sheet.variable("benzene", guess=100, bounds=(50, 150))
    sheet.connect(ethylene, "mixer.ethylene")
    sheet.connect(benzene, "mixer.benzene")
    product = sheet["second.product"]
    sheet.constraint("purity", product[EB] >= PURITY * sum(product))
    heat = sheet["first.duty"] + sheet["second.duty"] + 1.3 * sheet["exchanger.Q"]
    steam = sheet.disturbance("steam", 9, bounds=(4, 16))
    sheet.maximize(profit(product, ethylene, benzene, heat, steam))
    return sheet


def reference(ethylene=100, steam=9, activity=1, *, least_bypass=0.0, hottest=HOTTEST):
    problem = ca.Opti()

    def variable(lower, guess, upper):
        x = problem.variable(np.size(guess))
        problem.subject_to(problem.bounded(lower, x, upper))
        problem.set_initial(x, guess)
        return x

    bypass, duty = variable(least_bypass, 0.3, 0.95), 1e6 * variable(0, 0.1, 5)
    n, T = variable(0, [1, 200, 100, 20], 1e4), variable(300, 450, hottest)
    refluxes, cuts = variable(0.1, [1, 1.5], 10), variable(-50, [0, 0], 50)
    benzene = variable(50, 100, 150)
    light = overhead(RECOVERY, n, refluxes[0], cuts[0])
    product = overhead(FINISHER, n - light, refluxes[1], cuts[1])
    feed = ca.vertcat(*mixer(ethylene, benzene, light, n - light - product)["cold"])
    moles, energy = balances(feed, preheated(feed, bypass, duty, T), n, T, activity)
    problem.subject_to([moles == 0, energy / 1e5 == 0, product[EB] >= PURITY * ca.sum1(product)])
    vapour = (refluxes[0] + 1) * ca.sum1(light) + (refluxes[1] + 1) * ca.sum1(product)
    earned = profit(product, ethylene, benzene, LATENT_HEAT * vapour + 1.3 * duty, steam)
    problem.minimize(-earned)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    problem.solver("ipopt", {"print_time": False, "show_eval_warnings": False}, options)
    return problem.solve().value(earned)


def test_the_optimum_its_prices_and_its_slopes():
    sheet, best, step = plant(), reference(), 1e-3
    found = sheet.solve()
    assert found.objective == pytest.approx(best, rel=1e-7)
    prices = {
        "exchanger: bypass >= 0": (reference(least_bypass=-step) - best) / step,
        "alkylator: temperature": (reference(hottest=HOTTEST + step) - best) / step,
    }
    assert {key: found.prices[key] for key in prices} == pytest.approx(prices, rel=3e-3)
    assert found.slopes["steam"] == pytest.approx((reference(steam=9 + step) - best) / step, 1e-3)

    table = sheet.sweep({"ethylene": [80], "steam": [16], "alkylator.activity": [1.1]})
    assert table["objective"][0] == pytest.approx(reference(80, 16, 1.1), rel=1e-7)
    assert "purity" in table["binding"][0] and "purity" not in found.prices


@pytest.mark.acceptance
def test_it_builds_at_the_defaults():
    sheet = plant()
    assert sheet.build().tolerance_met
    assert sheet.solve().inputs["exchanger.bypass"] == 0
    rows = np.random.default_rng(5).uniform([80, 4, 0.6], [115, 16, 1.1], (12, 3))
    table = sheet.sweep(dict(zip(["ethylene", "steam", "alkylator.activity"], rows.T)))
    assert table["objective"] == pytest.approx([reference(*row) for row in rows], rel=1e-3)
