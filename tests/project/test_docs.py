import re
import shlex
import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest
from conftest import command, quiet

from pipelines.study import write_starter
from surrogate.generation.options import Options
from surrogate.rto.records import Settings

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# The pages with examples, by the release's commit.
RELEASED_PAGES = {
    "c995bc9": ["api", "data", "options", "retrofit", "rto", "running", "tutorial"],
    "a2e6631": [
        "api", "data", "domains", "flowsheets", "idaes", "options", "pyomo", "retrofit", "rto",
        "running", "simulators", "submodels", "tutorial",
    ],
}  # fmt: skip
RELEASED_FILES = [
    f"{commit}:{path}"
    for commit, names in RELEASED_PAGES.items()
    for path in ["README.md", *(f"docs/{name}.md" for name in names)]
]


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page, re.S | re.M)


def needs_watertap(code):
    return bool(re.search(r"^(from|import) watertap", code, re.M))


def run_examples(page, folder):
    if "import idaes" in page or "idaes import" in page:
        pytest.importorskip("idaes")
    names = {}
    for language, code in examples(page):
        if needs_watertap(code) and not find_spec("watertap"):
            continue  # the page's other examples still run
        if language == "python":
            with quiet():
                exec(code, names)
            continue
        if language == "toml":
            write_starter(folder).write_text(code, encoding="utf-8")
            code = "surrogate run study.toml"
        for line in code.splitlines():
            done = command(*shlex.split(line)[1:])
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", [name for name in PAGES if examples(text(name))])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(text(name), tmp_path)


@pytest.mark.acceptance
def test_the_watertap_examples_run_on_their_own(tmp_path, monkeypatch):
    pytest.importorskip("watertap")
    monkeypatch.chdir(tmp_path)
    codes = [code for name in PAGES for _, code in examples(text(name)) if needs_watertap(code)]
    assert codes
    for code in codes:
        run_examples(f"```python\n{code}```", tmp_path)


@pytest.mark.acceptance
@pytest.mark.parametrize("file", RELEASED_FILES)
def test_the_examples_of_each_release_still_run(file, tmp_path, monkeypatch):
    shown = subprocess.run(["git", "show", file], cwd=ROOT, capture_output=True)
    if shown.returncode:
        pytest.skip("this checkout has no history")
    assert examples(shown.stdout.decode())
    monkeypatch.chdir(tmp_path)
    run_examples(shown.stdout.decode(), tmp_path)


def test_a_study_that_lists_only_the_reactor_runs_on_the_starter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = """[submodels.reactor]
model = "model.py:reactor"
size = 2
setpoints.c1_sp = { loss = 0.01 }
[flowsheet]
function = "model.py:flowsheet"
"""
    run_examples(f"```toml\n{study}```", tmp_path)


@pytest.mark.parametrize(("name", "schema"), [("options.md", Options), ("rto.md", Settings)])
def test_every_option_is_documented(name, schema):
    assert [key for key in schema.model_fields if f"`{key}`" not in text(name)] == []


def anchors(path):
    titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    for name, path in PAGES.items():
        prose = re.sub(r"^```.*?^```", "", text(name), flags=re.S | re.M)
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
            target = path.parent / file if file else path
            assert target.is_file(), (name, file)
            assert not anchor or anchor in anchors(target), (name, file, anchor)


def test_the_readme_lists_every_page():
    assert [name for name in PAGES if f"(docs/{name})" not in text("README.md")] == ["README.md"]
