"""One small instance of each public class, made with the public interface alone.

The stored pickles name the functions of this module that they hold, so those keep their names.
A Submodel survives pickling only if it is steady and has been solved. A Runner does not pickle, nor
does a Flowsheet that was built or imported.
"""

import contextlib
import importlib
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from conftest import parabola
from journal_models import heater

from surrogate import (
    BlackBox,
    Flowsheet,
    InputError,
    SolveError,
    Submodel,
    build,
    fit_table,
    from_pyomo,
    generate,
    read_table,
    retrofit,
    rto,
    soc,
)
from surrogate.dynamics import simulate
from surrogate.model import optimize, sensitivities
from surrogate.reporting import Check


def function_model(name, function, bounds):
    """Return a model without inputs, whose output y is `function` of its disturbances."""
    m = Submodel(name)
    d = [m.disturbance(k, nominal=(a + b) / 2, bounds=(a, b)) for k, (a, b) in bounds.items()]
    m.output("y", function(*d))
    return m


def square_root():
    """x = sqrt(d), which has no solution for the lowest fifth of the range."""
    m = Submodel("root")
    x = m.state("x", guess=1)
    m.equation(x**2 - m.disturbance("d", nominal=2, bounds=(-1, 4)))
    m.output("x", x)
    return m


def surrogates():
    square, cube = dict.fromkeys("ab", (0, 1)), dict.fromkeys("abcdefgh", (0, 1))
    kink = function_model("kink", lambda a, b: ca.fabs(a - 0.4) + b, square)
    ridge = function_model("ridge", lambda *d: ca.sin(0.4 * sum(d)), cube)
    power = function_model("power", lambda a: a**2.5, {"a": (0.01, 100)})
    a, b = np.random.default_rng(0).random((2, 60))
    kept = (a < 0.4) | (b < 0.4)  # the empty corner is recorded in the surrogate
    runs = {"a": a[kept], "b": b[kept]}
    runs |= {"plane": runs["a"] + runs["b"], "peak": 1 / (1 + 9 * (runs["a"] - runs["b"]) ** 2)}
    return {
        "spline": generate(parabola(upper=2), points=4, validation=5),
        "polynomial": generate(parabola(), fit="polynomial", validation=5),
        "pieces": generate(kink, tolerance=1e-2, validation=20),
        "turned": generate(ridge, tolerance=3e-2, validation=20),
        "logarithmic": generate(power, logarithmic=["a", "y"], validation=5),
        "feasible-region": generate(square_root(), tolerance=1e-2, validation=20),
        "kernel": fit_table(runs, ["a", "b"], ["peak"], kind="kernel"),
        "mixture": fit_table(runs, ["a", "b"], ["plane", "peak"]),
    }


def mixer(fresh=1.0):
    return {"a": fresh, "b": 2 * fresh + 0.01 * fresh**2, "c": 3.0}


def blender():
    """J = (u - b)^2 + (u + a)^2 + c, which is least at (a + b)^2 / 2 + c."""
    m = Submodel("blender")
    u = m.input("u", guess=0, bounds=(-5, 5))
    a, b, c = (m.inlet(name, guess=guess) for name, guess in zip("abc", (1, 2, 3)))
    x = m.state("x", guess=1)
    m.equation(x - u - a)
    m.output("J", (u - b) ** 2 + x**2 + c)
    return m


def blending(unit):
    """Return a flowsheet in which the inlet b follows a, and c is constant."""
    sheet = Flowsheet("blending")
    sheet.unit("mixer", mixer)
    sheet.add("blender", unit)
    sheet.connect("mixer", "blender")
    sheet.connect(sheet.disturbance("fresh", 1, bounds=(0.8, 1.2), unit="kg/s"), "mixer.fresh")
    sheet.minimize(sheet["blender.J"], unit="$/h")
    return sheet


def blend(v):
    return {"J": (v["u"] - v["b"]) ** 2 + (v["u"] + v["a"]) ** 2 + v["c"]}


def blender_box():
    box = BlackBox("blender", blend)
    box.input("u", guess=0, bounds=(-5, 5))
    for name, guess in zip("abc", (1, 2, 3)):
        box.inlet(name, guess=guess)
    box.output("J")
    return box


def pump(flow=1.0):
    return {"cost": 2 + flow**2}


def ejector(flow=1.0):
    return {"cost": 4 * flow}


def choosing():
    sheet = Flowsheet("choosing")
    sheet.unit("pump", pump)
    sheet.unit("ejector", ejector)
    sheet.choice("mover", "pump", "ejector")
    sheet.connect(sheet.disturbance("flow", 2), "mover.flow")
    sheet.minimize(sheet["mover.cost"])
    return sheet


def pyomo_plant():
    """The parabola as a block: the least cost is (a + 2)^2 / 2."""
    model = pyo.ConcreteModel()
    model.a = pyo.Param(initialize=1, mutable=True)
    unit = model.unit = pyo.Block()
    unit.u, unit.x = pyo.Var(initialize=0, bounds=(-5, 5)), pyo.Var(initialize=1)
    unit.balance = pyo.Constraint(expr=unit.x == unit.u + model.a)
    model.cost = pyo.Objective(expr=(unit.u - 2) ** 2 + unit.x**2)
    return model


def flowsheets():
    rigorous, sheet, simulated = blending(blender()), blending(blender()), blending(blender_box())
    built = sheet.build(tolerance=1e-3, validation=8)
    fitted = blending(built.surrogates["blender"])
    for solved in (rigorous, simulated, fitted):
        solved.solve()
    model = pyomo_plant()
    imported = from_pyomo(model, inputs={"u": model.unit.u}, disturbances={"a": (model.a, (0, 2))})
    optimize(imported)
    return {
        "slanted": built.surrogates["blender"],
        "flowsheet-build": built,
        "result": sheet.solve(),
        "result-refined": sheet.solve(refine=True, starts=2),
        "result-choice": choosing().solve(),
        "sweep": sheet.sweep({"fresh": [0.9, 1.1]}),
        "flowsheet-rigorous": rigorous,
        "flowsheet-simulated": simulated,
        "flowsheet-fitted": fitted,
        "flowsheet-choice": choosing(),
        "submodel-imported": imported,
    }


def blocks(surrogate):
    from idaes.core.surrogate.surrogate_block import SurrogateBlock

    from surrogate.idaes import IdaesSurrogate

    plain, idaes = pyo.ConcreteModel(), pyo.ConcreteModel()
    plain.unit, idaes.unit = surrogate.to_pyomo(), SurrogateBlock()
    idaes.unit.build_model(IdaesSurrogate(surrogate))
    return {"pyomo-model": plain, "idaes-model": idaes, "idaes": IdaesSurrogate(surrogate)}


def parabola_cost(v):
    return {"J": (v["u"] - v["b"]) ** 2 + (v["u"] + v["a"]) ** 2}


def parabola_box(simulator=parabola_cost, **options):
    box = BlackBox("parabola", simulator, **options)
    box.input("u", guess=0, bounds=(-5, 5))
    box.disturbance("a", nominal=1, bounds=(0, 2))
    box.disturbance("b", nominal=2, bounds=(1, 4))
    box.output("J")
    box.minimize("J")
    return box


def models():
    model, box = parabola(), parabola_box()
    built = build(model, tolerance=1e-3, validation=20)
    optimize(box)
    return {
        "submodel": model,
        "blackbox": parabola_box(),
        "blackbox-solved": box,
        "blackbox-isolated": parabola_box(timeout=60),
        "blackbox-program": parabola_box(["simulator"], folder="/"),
        "build": built,
        "samples": built.samples,
        "optimum": optimize(model),
        "sensitivities": sensitivities(model),
        "check": Check("cost", 4.5, 4.51, 0.01),
        "input-error": InputError("a wrong argument"),
        "solve-error": SolveError("no optimum"),
    }


def combinations():
    gains = {"Gy": [[1.0], [1.0], [2.0]], "Juu": [[4.0]], "Wn": [0.01, 0.01, 0.1]}
    local = soc.LocalModel(Gyd=[[0.0], [1.0], [1.0]], Jud=[[2.0]], Wd=[1.0], **gains)
    random = np.random.default_rng(0)
    d = random.uniform(0, 2, 40)
    u = (2 - d) / 2 + random.uniform(-1, 1, 40)
    records = {"u": u, "x": u + d, "J": (u - 2) ** 2 + (u + d) ** 2}
    # A table keeps its path, so that must be relative.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("runs.csv").write_text("T (K),y\n300,1\n310,#N/A\n320,3\n")
        table = read_table("runs.csv", ["T", "y"])
    return {
        "local-model": local,
        "global-model": soc.GlobalModel(optima=random.normal(size=(5, 3)), **gains),
        "selection": soc.select(local, 2)[0],
        "combination": soc.from_plant_data(records, ["u", "x"], "J", [[1.0], [1.0]]),
        "table": table,
    }


def tank():
    m = Submodel("tank")
    setpoint = m.input("setpoint", guess=1, bounds=(0, 3))
    load = m.disturbance("load", nominal=0, bounds=(-0.5, 0.5))
    level, valve = m.state("level", guess=1), m.state("valve", guess=1, bounds=(0, 4))
    m.derivative(level, (valve + load - level) / 4)
    m.measurement("level", level, noise=0.01)
    m.measurement("valve", valve, noise=0.01)
    m.control(valve, setpoint - m.reading("level"), gain=4, integral_time=4)
    m.minimize((level - 2) ** 2 + valve**2)
    return m


def lag():
    """x follows u + d, and the cost is least at u = 1 - d / 2."""
    m = Submodel("lag")
    u, x = m.input("u", guess=1, bounds=(-2, 3)), m.state("x", guess=1)
    m.derivative(x, u + m.disturbance("d", nominal=0.2, bounds=(0, 1)) - x)
    m.measurement("x", x, noise=0.01)
    m.minimize((x - 2) ** 2 + u**2)
    return m


def retrofits():
    scenarios = {"normal": {}, "high": {"load": 0.4}, "low": {"load": -0.4}}
    run = {"schedule": {"load": [(5, 0), (5, 0.4)]}, "duration": 20, "step": 1}
    found = retrofit.retrofit(tank(), scenarios, 2, **run)
    return {
        "retrofit": found,
        "assessment": found.after,
        "choice": found.choice,
        "layer": found.layer,
        "trajectory": simulate(tank(), 5, step=1),
    }


def accept(_):
    """Stand in for a window's default test, which is a lambda and would not pickle."""
    return True


def real_time():
    plant, found = rto.SteadyPlant(lag(), {"d": 0.6}), {}
    for method in ("gaussian-process", "modifier-adaptation", "mawqa"):
        optimizer = found[f"optimizer-{method}"] = rto.Optimizer(lag(), method=method)
        for _ in range(3):
            optimizer.tell(plant(optimizer.ask()))
    times = np.arange(12.0)
    response = {"time": times, "u": np.ones(12), "x": 1.6 - 0.4 * np.exp(-times)}
    structure = rto.polynomial_structure(["x"])
    return found | {
        "course": rto.Optimizer(lag()).run(plant),
        "observation": plant({"u": 1}),
        "steady-plant": plant,
        "dynamic-plant": rto.DynamicPlant(lag(), {"d": 0.6}, start={"u": 1}, period=1),
        "detector": rto.SteadyStateDetector(["x"]),
        "estimator": rto.ParameterEstimator(lag(), 1),
        "window": rto.MovingWindow(["x"], {"linear": structure}, consistent=accept),
        "dynamic-model": rto.identify(response["x"][:, None], structure),
        "mismatch": rto.check_mismatch(lag(), response, {"x": 0.01}),
        "reconciled": rto.reconcile({"a": 10, "b": 10.2}, 0.1, lambda v: [v["a"] - v["b"]]),
    }


def public_objects():
    fitted = surrogates()
    others = blocks(fitted["spline"]) | flowsheets() | models() | combinations()
    return fitted | others | retrofits() | real_time()


def journaled_models():
    """Return one model of each kind. simulator.py must be importable, and in the current folder."""
    function = BlackBox("function", importlib.import_module("simulator").simulate)
    function.input("T", guess=360, bounds=(320, 420))
    function.minimize("cost")
    program = BlackBox("program", ["./simulator.py"])
    for box in (function, program):
        box.disturbance("feed", nominal=1, bounds=(0.8, 1.2))
        box.output("unreacted")
    return {"equations": heater(), "function": function, "program": program}


def journaled_build(model, runner):
    return build(model, runner=runner, points=5, validation=3)
