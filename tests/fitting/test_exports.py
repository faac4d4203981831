import ctypes
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from conftest import DATA, parabola
from small_models import wave

from surrogate import InputError, build, fit_table, generate, load
from surrogate.fitting.surrogate import stored_content
from surrogate.soc import load_combination


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize("options", [{"points": 8}, {"design": "sobol", "points": 40}])
def test_the_c_export_compiles_alone_and_agrees(options, tmp_path):
    m = wave()
    m.output("*/ #error \\", m["p"])
    s = generate(m, validation=0, **options)
    (tmp_path / "wave.c").write_text(s.to_c("wave"))
    line = [
        "cc",
        "-std=c99",
        "-Wall",
        "-Werror",
        "-shared",
        "-fPIC",
        "wave.c",
        "-o",
        "wave.so",
        "-lm",
    ]
    subprocess.run(line, cwd=tmp_path, check=True)
    function, out = ctypes.CDLL(str(tmp_path / "wave.so")).wave, (ctypes.c_double * 3)()
    for p, w in np.random.default_rng(0).uniform((1e5, 0), (4e5, 3e-6), (20, 2)):
        assert function((ctypes.c_double * 2)(p, w), out) == 0
        expected = np.concatenate(list(s.predict({"p": p, "w": w}).values()))
        np.testing.assert_allclose(list(out), expected, rtol=1e-9, atol=1e-10)
    assert function((ctypes.c_double * 2)(5e5, 0), out) == 1
    with pytest.raises(InputError, match="cannot name a C function"):
        s.to_c("my wave")


@pytest.fixture(scope="module")
def small():
    return generate(parabola(), points=4, validation=0)


@pytest.mark.parametrize(
    "name",
    ["double", "restrict", "constexpr", "main", "exp", "powf", "y1", "gamma", "NAN", "M_PI", "time",
     "free", "printf", "linux", "casadi_real", "_Bool", "a__b", "2nd", None],
)  # fmt: skip
def test_a_name_that_c_reserves_is_refused(small, name):
    with pytest.raises(InputError, match="cannot name a C function"):
        small.to_c(name)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize("name", ["stripper", "tower", "Exp", "y2", "jac", "null", "work", "out"])
def test_a_name_that_only_looks_reserved_compiles(small, name):
    line = ["cc", "-Wall", "-Werror", "-fsyntax-only", "-xc", "-"]
    done = subprocess.run(line, input=small.to_c(name), text=True, capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")


def test_dataframes_and_representations():
    m = parabola()
    m.output("<b>", m["x"])
    built = build(m, points=4)
    frame = pd.DataFrame(built.samples.table())
    assert frame["J"].to_numpy() == pytest.approx((frame["a"] + frame["b"]) ** 2 / 2, rel=1e-6)
    rows = pd.DataFrame({"u": [1], "x": [2], "b": [2]}, index=["noon"])
    assert load_combination(DATA / "combination-v1.json").monitor(rows)["loss"][
        "noon"
    ] == pytest.approx(0.5)
    assert "in   a: 0 to 2 kg" in repr(built)
    assert "c1_sp = " in repr(built.surrogate.controlled)
    assert "<td>&lt;b&gt;: largest error" in built.surrogate._repr_html_()


def test_the_stored_content_is_the_file(tmp_path):
    x = np.linspace(1, 2, 9)
    s = fit_table({"x": x, "y": x**2}, ["x"], ["y"])
    s.save(tmp_path / "s.json")
    assert stored_content(s) == json.loads((tmp_path / "s.json").read_text())


def test_the_back_off_and_the_transform_keep_their_stored_keys():
    for name, key in (("pieces-v2", "walls"), ("slanted-v2", "slant")):
        path = DATA / f"{name}.surrogate.json"
        assert stored_content(load(path))[key] == json.loads(path.read_text())[key]
