"""What a release promised must still be there. record_release.py records a release."""

import importlib
import inspect
import json
import pickle
import pydoc
import re
import shutil
import subprocess
import sys
from importlib.metadata import version

import casadi as ca
import interface
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import DATA, quiet, verdict
from packaging.version import Version
from record_release import casadi_context, evaluations
from release_objects import blending, journaled_build, journaled_models, lag, tank

from surrogate import Runner, build, generate, load, rto, soc
from surrogate.dynamics import simulate
from surrogate.fitting import fit
from surrogate.generation.options import Options
from surrogate.model import optimize
from surrogate.rto import Optimizer
from surrogate.rto.records import Settings

# Both releases called themselves 0.1.0, so they go by their commits.
SECOND = DATA / "a2e6631"
INTERFACES = {
    "c995bc9": json.loads((DATA / "interface-0.1.0.json").read_text()),
    "a2e6631": json.loads((SECOND / "interface.json").read_text()),
}
SAMPLES = json.loads((SECOND / "samples.json").read_text())["samples"]
SURROGATES = [name for name, facts in SAMPLES.items() if "evaluations" in facts]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def present():
    pytest.importorskip("idaes")
    return json.loads(json.dumps(interface.interface()))


@pytest.fixture(params=INTERFACES)
def released(request):
    return INTERFACES[request.param]


def breaks(old, new):
    """The ways in which a call that suited the parameters `old` could fail or change on `new`."""
    found, by_name = [], {name: (kind, default) for name, kind, default in new}
    for place, (name, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD":  # the options behind it are held one by one
            continue
        if name.startswith("_"):  # a record's private field
            continue
        if name not in by_name:
            found.append(f"{name} is gone")
        elif kind in POSITIONAL and new[place : place + 1] != [[name, kind, by_name[name][1]]]:
            found.append(f"{name} has moved")
        elif default not in (None, by_name[name][1]):
            found.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    required = [n for n, kind, default in new if default is None and not kind.startswith("VAR")]
    added = [name for name in required if name not in known and not name.startswith("_")]
    return found + [f"{name} is new and required" for name in added]


def test_the_comparison_notices_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "2"]]) == []
    assert breaks([a, b], [a]) == ["b is gone"]
    assert breaks([a, b], [b, a]) == ["a has moved", "b has moved"]
    assert breaks([a, b], [a, [*b[:2], "2"]]) == ["b has another default"]
    assert breaks([a], [a, ["c", "KEYWORD_ONLY", None]]) == ["c is new and required"]
    assert breaks([a, ["_old", *a[1:]], b], [a, ["_new", *a[1:]], b]) == []
    assert breaks([a, ["_old", *a[1:]], b], [a, b]) == ["b has moved"]


def test_every_released_name_takes_the_calls_that_it_took(released, present):
    ours = present["signatures"]
    assert [name for name in released["signatures"] if name not in ours] == []
    found = {name: breaks(old, ours[name]) for name, old in released["signatures"].items() if old}
    # The one exception: exact optima are cheap, so a build that is given no count validates more.
    for name in found.keys() & {
        "surrogate.Flowsheet.build",
        "surrogate.optimization.Flowsheet.build",
    }:
        found[name].remove("validation has another default")
    assert {name: reasons for name, reasons in found.items() if reasons} == {}


def test_every_released_option_keeps_its_default(released, present):
    # The one exception: programs that name neither a method nor gradients get the better method.
    kept = released["options"] | {"rto.records.Settings.method": "None"}
    assert kept.items() - present["options"].items() == set()


def test_every_released_command_keeps_its_flags(released, present):
    for name, old in released["commands"].items():
        new = present["commands"][name]
        # A required argument may become optional, and no other may become required.
        relaxed = [[flag[0], False, *flag[2:]] for flag in old]
        assert [a for a, b in zip(old, relaxed) if a not in new and b not in new] == [], name
        assert [flag for flag in new if flag[1] and flag not in old] == [], name


def test_every_released_module_can_be_imported(released, present):
    assert all(importlib.import_module(name) for name in released["modules"])


def test_every_public_name_is_still_in_the_module_that_defined_it(present):
    for public, defined in INTERFACES["a2e6631"]["definitions"].items():
        assert interface.find(defined) is interface.find(public), public


def test_every_class_that_a_pickle_names_can_be_found(released, present):
    assert all(callable(interface.find(path)) for path in released["pickled"])


def test_a_surrogate_pickled_by_the_first_release_opens():
    s = pickle.loads((DATA / "surrogate-0.1.0.pickle").read_bytes())
    assert s.predict({"a": 0.5, "b": 3.5})["J"] == pytest.approx(8, rel=1e-4)


def unpickled(name):
    facts = SAMPLES[name]
    if "idaes" in name:
        pytest.importorskip("idaes")
    for package, written_by in facts["needs"].items():
        if Version(version(package)) < Version(written_by):
            pytest.skip(f"this pickle holds objects of a later {package}")
    with casadi_context(facts["has_symbols"], ca.global_unpickle_context):
        return pickle.loads((SECOND / f"{name}.pickle").read_bytes())


def differences(value, recorded, path=""):
    """Yield the paths at which `value` departs from a recorded `public_state`. It may have more."""
    if isinstance(recorded, dict):
        for key, item in recorded.get("attributes", {}).items():
            yield from differences(getattr(value, key), item, f"{path}.{key}")
        for key, item in recorded.get("items", {}).items():
            yield from differences(value[key], item, f"{path}[{key}]")
    elif isinstance(recorded, list):
        for k, (item, old) in enumerate(zip(value, recorded, strict=True)):
            yield from differences(item, old, f"{path}[{k}]")
    elif isinstance(recorded, float):
        if value != pytest.approx(recorded, rel=1e-6, abs=1e-7, nan_ok=True):
            yield path
    elif recorded is not None and value != recorded:
        yield path


def test_the_comparison_notices_a_changed_attribute():
    optimum, recorded = unpickled("optimum"), SAMPLES["optimum"]["state"]
    optimum.values["u"] += 1e-3
    assert list(differences(optimum, recorded)) == [".values[u]"]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_pickle_opens_with_its_public_attributes(name):
    subject = unpickled(name)
    assert isinstance(subject, interface.find(SAMPLES[name]["class"]))
    assert list(differences(subject, SAMPLES[name]["state"])) == []


@pytest.mark.parametrize("name", SURROGATES)
def test_a_pickled_surrogate_evaluates_and_exports_as_it_did(name, tmp_path):
    s, points, recorded = unpickled(name), SAMPLES[name]["points"], SAMPLES[name]["evaluations"]
    s.save(tmp_path / "s.json")
    for copy in (s, load(tmp_path / "s.json"), pickle.loads(pickle.dumps(s))):
        with quiet():  # some points are far from a table's rows
            assert list(differences(evaluations(copy, points), recorded)) == []
    exported = s.to_casadi()(np.array([points[v.name] for v in s.inputs])).full()
    expected = [recorded["items"]["predict"]["items"][v.name] for v in s.outputs]
    np.testing.assert_allclose(exported, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["pyomo-model", "idaes-model"])
def test_a_pickled_pyomo_model_solves(name):
    importlib.import_module("surrogate.optimization")  # registers the solver
    model = unpickled(name).clone()
    for key, value in {"a": 0.5, "b": 3.5}.items():
        model.unit.inputs[key].fix(value)
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
    assert model.unit.outputs["J"].value == pytest.approx(8, rel=1e-4)


def test_a_pickled_idaes_surrogate_evaluates():
    frame = pytest.importorskip("pandas").DataFrame({"a": [0.5], "b": [3.5]})
    assert unpickled("idaes").evaluate_surrogate(frame)["J"][0] == pytest.approx(8, rel=1e-4)


def least_blending_cost(fresh):
    return (3 * fresh + 0.01 * fresh**2) ** 2 / 2 + 3


@pytest.mark.parametrize("kind", ["rigorous", "simulated", "fitted"])
def test_a_pickled_flowsheet_solves_and_sweeps(kind):
    sheet = unpickled(f"flowsheet-{kind}")
    sheet["fresh"].fix(1.1)
    assert sheet.solve().objective == pytest.approx(least_blending_cost(1.1), rel=1e-3)
    swept = sheet.sweep({"fresh": [0.9]})["objective"]
    assert swept == pytest.approx([least_blending_cost(0.9)], rel=1e-3)


def test_a_pickled_flowsheet_makes_its_choice():
    result = unpickled("flowsheet-choice").solve()
    assert (result.choices, result.objective) == ({"mover": "pump"}, pytest.approx(6))


def test_the_surrogate_of_a_pickled_build_serves_in_a_new_flowsheet():
    result = blending(unpickled("flowsheet-build").surrogates["blender"]).solve()
    assert result.objective == pytest.approx(least_blending_cost(1), rel=1e-3)


@pytest.mark.parametrize(
    "name",
    ["submodel", "submodel-imported", "blackbox", "blackbox-solved",
     "blackbox-isolated"],
)  # fmt: skip
def test_a_pickled_model_is_optimized(name):
    assert optimize(unpickled(name), {"a": 0.5}).cost == pytest.approx(2.5**2 / 2, rel=1e-4)


def test_a_pickled_layer_leads_to_the_optimum():
    run = simulate(tank(), 300, {"load": [(5, 0), (5, 0.4)]}, layer=unpickled("layer"), step=1)
    assert run.values["level"][-1] == pytest.approx(1.2, abs=0.01)  # the optimum: 1 + load / 2


def test_pickled_samples_are_fitted():
    s = fit(unpickled("samples"), kind="polynomial", degree=2)
    assert s.predict({"a": 0.5, "b": 3.5})["J"] == pytest.approx(8, rel=1e-3)


def test_a_pickled_loss_model_gives_the_pickled_selection():
    best, stored = soc.select(unpickled("local-model"), 2)[0], unpickled("selection")
    assert (best.indices, best.loss) == (stored.indices, pytest.approx(stored.loss))


@pytest.mark.parametrize("method", ["gaussian-process", "modifier-adaptation", "mawqa"])
def test_a_pickled_optimizer_goes_on_to_the_plants_optimum(method):
    course = unpickled(f"optimizer-{method}").run(unpickled("steady-plant"))
    assert course.setpoint["u"] == pytest.approx(0.7, abs=0.05)


def test_a_pickled_estimator_finds_the_pickled_plants_optimum():
    plant = rto.estimating(unpickled("dynamic-plant"), unpickled("estimator"), patience=5)
    course = Optimizer(lag(), gradients="exact", tolerance=0.01).run(plant)
    assert course.setpoint["u"] == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(
    "name",
    ["mixture", "build", "flowsheet-build", "result", "result-refined", "result-choice", "sweep",
     "combination", "retrofit", "course"],
)  # fmt: skip
def test_a_pickled_result_is_reported(name, tmp_path):
    assert verdict(tmp_path, unpickled(name))


@pytest.mark.parametrize("kind", ["equations", "function", "program"])
def test_the_second_releases_journal_resumes_with_no_new_solve(kind, tmp_path, monkeypatch):
    if kind == "function" and sys.version_info[:2] != (3, 11):
        pytest.skip("a function is known by its bytecode, and this journal's is Python 3.11's")
    if kind == "equations" and version("casadi") != SAMPLES["submodel"]["needs"]["casadi"]:
        pytest.skip("equations are known by their serialization, which differs by CasADi's version")
    for name in ("journal.sqlite", "simulator.py"):
        shutil.copy(SECOND / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        with quiet(), Runner(journal="journal.sqlite") as runner:
            resumed = journaled_build(journaled_models()[kind], runner).samples
            fresh = journaled_build(journaled_models()[kind], Runner()).samples
    finally:
        sys.modules.pop("simulator", None)
    assert (runner.solved, runner.reused >= len(resumed)) == (0, True)
    for name, values in fresh.outputs.items():
        np.testing.assert_allclose(resumed.outputs[name], values, rtol=1e-4)


@pytest.mark.parametrize(
    ("subject", "schema"), [(generate, Options), (build, Options), (Optimizer, Settings)]
)
def test_help_and_the_signature_show_every_option(subject, schema):
    text, shown = pydoc.render_doc(subject), inspect.signature(subject).parameters
    for name, field in schema.model_fields.items():
        assert shown[name].default == field.default
        assert re.search(rf" {name}\n[ |]+{re.escape(field.description[:30])}", text)


def test_a_type_checker_sees_the_options(tmp_path):
    pytest.importorskip("mypy")
    lines = [
        "from surrogate import Runner, Submodel, build, generate",
        "from surrogate.rto import Optimizer",
        "m = Submodel('m')",
        "generate(m, tolerance=1e-4, runner=Runner(), setpoints={'c_sp': {'loss': 1}}).predict({})",
        "Optimizer(m, method='mawqa', start={'u': 1.0})",
        "generate(m, tolerence=1e-4)",
        "build(m, design='cube')",
        "Optimizer(m, radios=0.1)",
    ]
    (tmp_path / "script.py").write_text("\n".join(lines))
    done = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "script.py"],
        cwd=DATA.parents[1],
        capture_output=True,
        text=True,
    )
    errors = [line for line in done.stdout.splitlines() if ": error:" in line]
    assert [int(line.split(":")[1]) for line in errors] == [6, 7, 8], done.stdout
