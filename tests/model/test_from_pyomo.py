import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Port
from scipy.optimize import brentq

from surrogate import InputError, SolveError, from_pyomo, generate
from surrogate.model import optimize, sensitivities


def parabola():
    """x = u + a and J = (u - b)^2 + x^2, so u = (b - a) / 2 and J = (a + b)^2 / 2."""
    m = pyo.ConcreteModel()
    m.b = pyo.Param(initialize=2, mutable=True)
    unit = m.unit = pyo.Block()
    unit.u, unit.a, unit.x = pyo.Var(initialize=0), pyo.Var(), pyo.Var()
    unit.a.fix(1)
    unit.balance = pyo.Constraint(expr=unit.x == unit.u + unit.a)
    unit.J = pyo.Expression(expr=(unit.u - m.b) ** 2 + unit.x**2)
    return m


def imported(m, **changes):
    arguments = {
        "inputs": {"u": (m.unit.u, (-5, 5))},
        "disturbances": {"a": (m.unit.a, (0, 2)), "b": (m.b, (1, 4))},
        "outputs": {"x": m.unit.x, "J": m.unit.J},
        "cost": m.unit.J,
    }
    return from_pyomo(m.unit, "parabola", **arguments | changes)


def printed(model):
    model.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def test_a_block_gives_exact_derivatives_and_is_left_as_it_was():
    m = parabola()
    before = printed(m)
    model = imported(m)
    local = sensitivities(model, measurements=["x"])
    assert (local.Juu[0, 0], *local.Jud[0], *local.F[0]) == pytest.approx((4, 2, -2, 0.5, 0.5))
    assert generate(model, method="null-space").predict({"a": 0.5, "b": 3})["J"] == pytest.approx(
        6.125
    )
    assert printed(m) == before


def test_the_models_own_objective_is_the_cost():
    m = parabola()
    m.gain = pyo.Objective(expr=-m.unit.J, sense=pyo.maximize)
    found = optimize(from_pyomo(m, "whole", inputs={"u": m.unit.u}))
    assert (found.values["u"], found.values["unit.x"], found.cost) == pytest.approx((0.5, 1.5, 4.5))


@pytest.mark.parametrize("kind", ["constraint", "range", "bound"])
def test_a_limit_moves_with_the_param_that_sets_it(kind):
    m = parabola()
    if kind == "bound":
        m.unit.x.setub(m.b / 4)
    else:
        relation = (-9, m.unit.x, m.b / 4) if kind == "range" else m.unit.x <= m.b / 4
        m.unit.cap = pyo.Constraint(expr=relation)
    found = optimize(imported(m), {"b": 3})
    assert found.values["x"] == pytest.approx(0.75)
    assert found.active == ({"constraint": "cap", "range": "cap (upper)"}.get(kind, "x (upper)"),)


def test_the_bound_of_an_input_moves_with_its_param():
    m = parabola()
    m.unit.u.bounds = -5, m.b / 8
    found = optimize(imported(m, inputs={"u": m.unit.u}), {"b": 3})
    assert found.values["u"] == pytest.approx(3 / 8)


@pytest.mark.parametrize("size", [1.0, 1e-8])
@pytest.mark.parametrize("start", [0.0, 1.0, -1.0])
def test_a_real_bound_is_enforced_wherever_the_model_was_solved(size, start):
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(initialize=start), pyo.Var(initialize=size * start, bounds=(0, None))
    m.rule = pyo.Constraint(expr=m.x == size * m.u)
    found = optimize(from_pyomo(m, "m", inputs={"u": (m.u, (-3, 3))}, cost=(m.u + 2) ** 2))
    assert (found.values["u"], found.active) == (pytest.approx(0, abs=1e-9), ("x >= 0",))


def test_a_guard_is_no_constraint():
    m = pyo.ConcreteModel()
    m.T = pyo.Var(initialize=1)
    m.y = pyo.Var(["main", "trace"], bounds=(1e-20, 1), initialize={"main": 1, "trace": 1e-20})
    m.equilibrium = pyo.Constraint(expr=m.y["trace"] == pyo.exp(-49 * m.T))
    m.total = pyo.Constraint(expr=sum(m.y.values()) == 1)
    model = from_pyomo(m, "m", inputs={"T": (m.T, (0.95, 3))}, cost=(m.T - 1.2) ** 2 * m.y["main"])
    found = optimize(model)
    assert (found.values["T"], found.active) == (pytest.approx(1.2), ())


@pytest.mark.parametrize("sign", [1, -1])
def test_it_stays_on_the_branch_that_it_was_solved_on(sign):
    """Of the two branches x = ±sqrt(u), the cost would rather have the negative one."""
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(initialize=0.25), pyo.Var(initialize=0.5 * sign)
    m.rule = pyo.Constraint(expr=m.x**2 == m.u)
    cost = (m.u - 4) ** 2 + 3 * m.x
    found = optimize(from_pyomo(m, "m", inputs={"u": (m.u, (0.1, 9))}, cost=cost))
    best = brentq(lambda u: 2 * (u - 4) + 1.5 * sign / np.sqrt(u), 1, 9)
    assert found.values["x"] == pytest.approx(sign * np.sqrt(best))


def test_a_cost_that_falls_until_the_branch_folds_has_no_optimum_on_it():
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.rule = pyo.Constraint(expr=m.x**2 == m.u)
    arguments = {"inputs": {"u": (m.u, (-4, 4))}, "cost": m.x}
    with pytest.raises(SolveError, match="until that branch ends"):
        optimize(from_pyomo(m, "m", **arguments))
    m.floor = pyo.Constraint(expr=m.x >= 0.1)
    assert optimize(from_pyomo(m, "m", **arguments)).values["u"] == pytest.approx(0.01)


def test_constrained_optima_agree_with_a_grid_from_any_start():
    random, grid = np.random.default_rng(0), np.meshgrid(*[np.linspace(-2, 2, 801)] * 2)
    for _ in range(15):
        (a, b, c, d), start = random.uniform(-3, 3, 4).tolist(), random.uniform(-2, 2, 2).tolist()
        m = pyo.ConcreteModel()
        m.u, m.x = pyo.Var([0, 1], initialize=dict(enumerate(start))), pyo.Var(bounds=(None, 2))
        m.rule = pyo.Constraint(expr=m.x == m.u[0] ** 2 + m.u[1] ** 2)
        m.side = pyo.Constraint(expr=c * m.u[0] + d * m.u[1] <= 0.5)
        m.cost = pyo.Objective(expr=1e4 * ((m.u[0] - a) ** 2 + pyo.cosh(m.u[1] - b)))
        found = optimize(from_pyomo(m, "m", inputs={"u": (m.u, (-2, 2))}))
        u, v = grid
        costs = 1e4 * ((u - a) ** 2 + np.cosh(v - b))
        best = costs[(u**2 + v**2 <= 2) & (c * u + d * v <= 0.5)].min()
        assert 0.99 * best <= found.cost <= best


def test_a_discretized_dae():
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=2, mutable=True)
    m.c = pyo.Var(m.t, initialize=1)
    m.rate = DerivativeVar(m.c)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == -m.k * m.c[t])
    m.c[0].fix(1)
    arguments = {"disturbances": {"k": (m.k, (1, 3))}, "outputs": {"left": m.c[1]}}
    with pytest.raises(InputError, match=r"dae\.collocation"):
        from_pyomo(m, "tube", **arguments)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    found = optimize(from_pyomo(m, "tube", **arguments), {"k": 2.5})
    assert found.values["left"] == pytest.approx(np.exp(-2.5), rel=1e-6)


def test_ports_and_units_of_measure():
    pytest.importorskip("pint")
    m, units = pyo.ConcreteModel(), pyo.units
    m.fed = pyo.Var([0.0], ["a", "b"], initialize=2, units=units.mol / units.s)
    m.p = pyo.Var(initialize=2e5, units=units.Pa)
    m.left = pyo.Expression(["a", "b"], rule=lambda m, j: m.fed[0, j] * m.p / (1e6 * units.Pa))
    m.inlet, m.outlet = (
        Port(initialize={"flow": m.fed, "p": m.p}),
        Port(initialize={"flow": m.left}),
    )
    model = from_pyomo(
        m,
        "valve",
        inlets={"feed": m.inlet},
        disturbances={"p": (m.p, (1 * units.bar, 3 * units.bar))},
        outputs={"top": m.outlet},
    )
    found = optimize(model, {"feed.flow[b]": 5, "p": 3e5}).values
    assert (found["top.flow[a]"], found["top.flow[b]"]) == pytest.approx((0.6, 1.5))
    fixed = generate(
        from_pyomo(
            m,
            "valve",
            disturbances={"F": (m.fed, (1, 3)), "p": (m.p, (1 * units.bar, 3 * units.bar))},
            outputs={"top": m.outlet},
        )
    )
    assert [(v.name, v.upper, v.unit) for v in fixed.inputs[1:]] == [
        ("F[1]", 3, "mol/s"),
        ("p", 3e5, "Pa"),
    ]
    assert fixed.outputs[0].unit == "mol/s"
    with pytest.raises(InputError, match="is in K, but"):
        from_pyomo(m, "valve", disturbances={"p": (m.p, (1 * units.K, 3 * units.K))})


def test_wrong_degrees_of_freedom_name_what_is_at_fault():
    m = parabola()
    with pytest.raises(InputError, match=r"1 of the variables .*'unit\.u'.*'unit\.balance'"):
        imported(m, inputs={})
    m.unit.x.fix(3)
    with pytest.raises(InputError, match=r"equations 'unit\.balance' must .*'unit\.x'"):
        imported(m)


def test_both_faults_are_seen_although_the_count_is_right():
    m = parabola()
    m.unit.y, m.unit.z = pyo.Var(), pyo.Var()
    m.unit.sum = pyo.Constraint(expr=m.unit.y + m.unit.z == 1)
    m.unit.again = pyo.Constraint(expr=2 * m.unit.x == 1)
    with pytest.raises(InputError, match=r"'unit\.y'.*'unit\.again'"):
        imported(m)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"inputs": [m.unit.u]}, "must be a dict"),
        (lambda m: {"inputs": {"u": 2 * m.unit.u}}, "Var or a mutable Param"),
        (lambda m: {"inputs": {"u": (m.unit.u, (5, -5))}}, "lower must be below"),
        (
            lambda m: {"inputs": {"u": m.unit.u, "v": m.unit.u}},
            "both the input 'u' and the input 'v'",
        ),
        (lambda m: {"disturbances": {"a": m.unit.a}}, "needs finite bounds"),
        (lambda m: {"disturbances": {"a": (m.unit.a, (2, 3))}}, "outside its bounds"),
        (lambda m: {"outputs": {"x": "x"}}, "not str"),
        (lambda m: {"outputs": {}, "cost": m.unit.x}, "depends on 'b'"),
    ],
)
def test_mistakes_are_named(change, message):
    m = parabola()
    with pytest.raises(InputError, match=message):
        imported(m, **change(m))


def test_what_cannot_be_written_is_refused_by_name():
    m = parabola()
    m.steam_table = pyo.ExternalFunction(lambda x: x)
    with pytest.raises(InputError, match="'steam_table'"):
        imported(m, outputs={"h": m.steam_table(m.unit.x)})
    m.unit.x.domain = pyo.Integers
    with pytest.raises(InputError, match=r"integers 'unit\.x'"):
        imported(m)
    with pytest.raises(InputError, match="model or block, not"):
        from_pyomo(m.unit.x, "x")
    with pytest.raises(InputError, match="create_instance"):
        from_pyomo(pyo.AbstractModel(), "x")
