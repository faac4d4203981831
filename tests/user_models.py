"""Models as a newcomer would write them: SI units, rough guesses and no scaling."""

import casadi as ca

from surrogate import Submodel

R = 8.314  # J/(mol K)


def column(stages=41, impurity=5e-4, reflux=150):
    """Benzene and toluene with Raoult's law and constant molar overflow."""
    m = Submodel("column")
    L = m.input("reflux", guess=reflux, bounds=(10, 1000), unit="mol/s")
    V = m.input("boil-up", guess=200, bounds=(10, 1000), unit="mol/s")
    F = m.disturbance("feed", nominal=100, bounds=(80, 120), unit="mol/s")
    z = m.disturbance("z", nominal=0.5, bounds=(0.4, 0.6))
    p = m.disturbance("pressure", nominal=1.2e5, bounds=(1e5, 1.5e5), unit="Pa")
    x = m.state("x", guess=0.5, bounds=(0, 1), size=stages)
    T = m.state("T", guess=370, bounds=(300, 450), size=stages, unit="K")
    light = 101325 * ca.exp(30_720 / R * (1 / 353.2 - 1 / T))
    heavy = 101325 * ca.exp(33_180 / R * (1 / 383.8 - 1 / T))
    y, D, B, feed = x * light / p, V - L, L + F - V, stages // 2
    m.equation(x * light + (1 - x) * heavy - p)
    m.equation((L + F) * x[1] - V * y[0] - B * x[0])
    for i in range(1, stages - 1):
        above, here = L + F * (i < feed), L + F * (i <= feed)
        m.equation(above * x[i + 1] + V * y[i - 1] + F * z * (i == feed) - here * x[i] - V * y[i])
    m.equation(V * y[-2] - V * x[-1])
    m.constraint("toluene in distillate", 1 - x[-1] - impurity)
    m.output("distillate", D, unit="mol/s")
    m.output("benzene in bottoms", x[0])
    m.output("duty", 32_000 * V, unit="W")
    m.minimize(8e-9 * 32_000 * V - 0.02 * D)
    return m


def exchangers():
    """Crude oil is split over three branches, each heated in one or two exchangers."""
    m = Submodel("network")
    split = m.input("split", guess=0.3, bounds=(0.02, 0.9), size=2)
    crude = m.disturbance("crude", nominal=2e5, bounds=(1.6e5, 2.4e5), unit="W/K")
    T_in = m.disturbance("T crude", nominal=400, bounds=(390, 410), unit="K")
    fouling = m.disturbance("fouling", nominal=2e-4, bounds=(0, 6e-4), unit="m2 K/W")
    T_residue = m.disturbance("T residue", nominal=590, bounds=(570, 610), unit="K")
    hot = [
        [(5e4, 520, 300), (6e4, T_residue, 400)],
        [(9e4, 540, 500)],
        [(4e4, 500, 200), (3e4, 570, 250)],
    ]
    m.constraint("third branch", ca.sum1(split) - 0.98)
    total = 0
    for b, share in enumerate([split[0], split[1], 1 - ca.sum1(split)]):
        T = T_in
        for k, (capacity, T_hot, area) in enumerate(hot[b]):
            Q = m.state(f"Q {b}.{k}", guess=1e6, bounds=(0, None), unit="W")
            cold_out = m.state(f"T cold {b}.{k}", guess=420, unit="K")
            hot_out = m.state(f"T hot {b}.{k}", guess=480, unit="K")
            first, second = T_hot - cold_out, hot_out - T
            mean = (first * second * (first + second) / 2) ** (1 / 3)
            m.equation(Q - share * crude * (cold_out - T))
            m.equation(Q - capacity * (T_hot - hot_out))
            m.equation(Q - area * mean / (1 / 400 + fouling))
            T, total = cold_out, total + Q
    m.output("T out", T_in + total / crude, unit="K")
    m.output("recovered", total, unit="W")
    m.minimize(-total)
    return m


def recycle():
    """A gas-phase A -> B with a purge for an inert trace, and a limit on a trace by-product."""
    m = Submodel("recycle")
    T = m.input("T", guess=600, bounds=(500, 750), unit="K")
    purge = m.input("purge", guess=0.05, bounds=(1e-5, 0.5))
    feed = m.disturbance("feed", nominal=10, bounds=(8, 12), unit="mol/s")
    inert = m.disturbance("inert", nominal=2e-4, bounds=(1e-4, 4e-4))
    p = m.disturbance("pressure", nominal=2e6, bounds=(1.8e6, 2.2e6), unit="Pa")
    out = m.state("outlet", guess=[20, 10, 1e-4, 1], bounds=(0, None), unit="mol/s")
    A, B, X, inerts = ca.vertsplit(out)
    partial = out / ca.sum1(out) * p
    main = 40 * ca.exp(-80_000 / (R * T)) * partial[0]
    side = 0.5 * ca.exp(-110_000 / (R * T)) * partial[1]
    m.equation(feed * (1 - inert) + (1 - purge) * A - main - A)
    m.equation(main - side - B)
    m.equation(side - X)
    m.equation(feed * inert + (1 - purge) * inerts - inerts)
    m.constraint("by-product", X / B - 2e-5)
    power = (1 - purge) * (A + inerts) * R * 320 * ca.log(p / (p - 3e5)) / 0.7
    m.output("product", B, unit="mol/s")
    m.output("power", power, unit="W")
    m.minimize(0.05 * purge * A + 9e-7 * power)
    return m
