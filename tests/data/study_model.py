from surrogate import Submodel


def tank(top):
    m = Submodel("tank")
    flow = m.disturbance("=flow", nominal=1.5, bounds=(0, top), unit="$^$")
    u = m.input("u", guess=0)
    m.output("<script>alert(1)</script>", (flow - 1) ** 2 - 1 + (u - flow) ** 2)
    m.minimize((u - flow) ** 2)
    return m


def connect(sheet):
    sheet["../tank é.=flow"].unfix()
    sheet.minimize(sheet["../tank é.<script>alert(1)</script>"])
