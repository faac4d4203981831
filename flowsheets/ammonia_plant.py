"""The ammonia loop with no local costs, and no ranges for its inlets or its setpoints.

The equations are those of `ammonia_loop`. The flowsheet prices the units and finds their ranges.
"""

from flowsheets import ammonia, ammonia_loop
from surrogate import Flowsheet, Submodel


def converter() -> Submodel:
    """The converter, with inlets that the flowsheet feeds."""
    m = Submodel("reactor")
    feed = ammonia.Feed(
        flow=m.inlet("m_in", guess=70, bounds=(0, None), unit="kg/s"),
        pressure=m.inlet("p_in", guess=200, bounds=(0, None), unit="bar"),
        temperature=m.inlet("T_in", guess=250, unit="°C"),
        ammonia=m.inlet("w_in", guess=8, bounds=(0, 100), unit="wt%") / 100,
        ratio=m.inlet("R_in", guess=3, bounds=(0, None), unit="mol/mol"),
    )
    ammonia.add_beds(m, feed)
    m.output("T_hot", m["T10"])
    return m


def separator() -> Submodel:
    """The condenser and flash drum, with inlets that the flowsheet feeds."""
    m = Submodel("separator")
    ammonia_loop.add_condenser(
        m,
        p=m.inlet("p", guess=200, bounds=(0, None), unit="bar"),
        z=m.inlet("z_NH3", guess=0.21, bounds=(0, 1)),
        ratio=m.inlet("ratio", guess=3, bounds=(0, None), unit="mol/mol"),
        T_water=m.inlet("T_water", guess=20, unit="°C"),
    )
    return m


def connect(sheet: Flowsheet) -> None:
    """Close the loop, for cooling water of 15 to 30 °C and feeds of 240 to 260 °C."""
    ammonia_loop.connect(sheet, cooling_water=(15, 30))
    sheet.disturbance("feed temperature", 250, bounds=(240, 260), unit="°C")
    sheet.connect("feed temperature", "reactor.T_in")


def plant() -> Flowsheet:
    """The whole ammonia loop as a flowsheet."""
    sheet = Flowsheet("Ammonia synthesis loop")
    sheet.add("reactor", converter())
    sheet.add("separator", separator())
    connect(sheet)
    return sheet
