"""The units joined: 50 balances, 41 measurements and the operating cost."""

from dataclasses import dataclass

import casadi as ca

from flowsheets.tennessee_eastman.feeds import Mixer, feeds
from flowsheets.tennessee_eastman.properties import Stream, Value, liquid_volume, mass, net_inflow
from flowsheets.tennessee_eastman.reactor import Reactor
from flowsheets.tennessee_eastman.separator import Separator, condenser_duty
from flowsheets.tennessee_eastman.stripper import Stripper

VALVE_LAGS = ca.DM([8, 8, 6, 9, 7, 5, 5, 5, 120, 5, 5, 5]) / 3600  # h
_KSCMH = 0.359 / 35.3145  # for each lbmol/h
_PURGE_PRICES = ca.DM([2.209, 0, 6.177, 22.06, 14.56, 17.89, 30.44, 22.94])  # $/kmol


@dataclass(frozen=True)
class Balances:
    """The rates and measurements of the plant at one state.

    `energies` is what each holdup's energy must be at its temperature. XMEAS counts from 1.
    """

    rates: Value
    energies: Value
    xmeas: dict[int, Value]
    cost: Value


def balances(x: Value, temperatures: Value, xmv: Value, idv: Value) -> Balances:
    """Evaluate the plant's balances and measurements at the state x.

    x has eight amounts and an energy for the reactor, the separator, the stripper and the mixer,
    then the two cooling-water temperatures and the twelve valve positions.
    """
    valve, step = (dict(enumerate(ca.vertsplit(vector), 1)) for vector in (x[38:], idv))
    reactor, separator = Reactor(x[0:8], temperatures[0]), Separator(x[9:17], temperatures[1])
    stripper, mixer = Stripper(x[18:26], temperatures[2]), Mixer(x[27:35], temperatures[3])
    coil_water, condenser_water = x[36], x[37]

    A, D, E, AC = feeds(valve, step)
    feed, effluent = mixer.outflow(reactor.P), reactor.outflow(separator.P)
    recycle, work = separator.recycle(mixer.P, valve[5])
    purge, underflow = separator.purge(valve[6]), separator.underflow(valve[7])
    overhead, product = stripper.overhead(AC, underflow), stripper.product(valve[8])
    coil, steam = reactor.duty(coil_water, valve[12]), stripper.duty(valve[9])
    condenser = condenser_duty(effluent, reactor.T, condenser_water)
    rates = ca.vertcat(
        net_inflow([feed, reactor.reactions()], [effluent], coil),
        net_inflow([effluent], [recycle, purge, underflow], condenser),
        net_inflow([AC, underflow], [overhead, product], steam),
        net_inflow([A, D, E, overhead, recycle], [feed]),
        (5005.3 * valve[10] * (35 + 5 * step[4] - coil_water) - 1e6 * coil / 1.8) / 7060,
        (6006.36 * valve[11] * (40 + 5 * step[5] - condenser_water) - 1e6 * condenser / 1.8)
        / 11138,
        (xmv - x[38:]) / VALVE_LAGS,
    )

    def gauge(pressure: Value) -> Value:
        return 101.325 * (pressure - 760) / 760

    def cubic_metres(stream: Stream, T: Value) -> Value:
        return liquid_volume(stream.flows, T) / 35.3145

    readings = [
        _KSCMH * A.total, 0.454 * mass(D.flows), 0.454 * mass(E.flows), _KSCMH * AC.total,
        _KSCMH * recycle.total, _KSCMH * feed.total, gauge(reactor.P), reactor.level, reactor.T,
        _KSCMH * purge.total, separator.T, separator.level, gauge(separator.P),
        cubic_metres(underflow, separator.T), stripper.level, gauge(mixer.P),
        cubic_metres(product, stripper.T), stripper.T, 1040 * 0.454 * steam, 293.07 * work,
        coil_water, condenser_water,
        *ca.vertsplit(100 * ca.vertcat(mixer.y[:6], separator.y, stripper.x[3:])),
    ]  # fmt: skip
    y = dict(enumerate(readings, 1))
    cost = (
        0.0536 * y[20]
        + 0.0318 * y[19]
        + 44.791 * y[10] * ca.dot(_PURGE_PRICES, separator.y)
        + 4.541 * xmv[7] * (0.2206 * y[37] + 0.1456 * y[38] + 0.1789 * y[39])
    )
    energies = ca.vertcat(reactor.energy, separator.energy, stripper.energy, mixer.energy)
    return Balances(rates, energies, y, cost)
