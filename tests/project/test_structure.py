import ast
import importlib
import inspect
import re
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Each may import only those before it.
ORDER = [
    "errors", "_moved", "_tolerances", "_arrays", "_acceptance", "_files", "_formats", "_settings",
    "_caching",
    "tables", "numerics", "engines", "algebraic", "model", "soc", "dynamics", "sampling", "fitting",
    "generation", "optimization", "idaes", "retrofit", "rto", "reporting",
]  # fmt: skip
INTERNAL = {"errors", "numerics", "engines", "algebraic", "idaes"}
PUBLIC = ["surrogate", *(f"surrogate.{n}" for n in ORDER if n not in INTERNAL and n[0] != "_")]


def nodes(package):
    for path in sorted((ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(ROOT), node


def imports(package):
    for path, node in nodes(package):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name, []) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield path, node.module, [alias.name for alias in node.names]


def test_imports_go_one_way():
    for path, module, _ in imports("surrogate"):
        top, _, rest = module.partition(".")
        assert top not in ("flowsheets", "pipelines"), path
        if top == "surrogate" and len(path.parts) + (path.stem != "__init__") > 2:
            own, other = Path(path.parts[1]).stem, rest.partition(".")[0]
            assert ORDER.index(other) <= ORDER.index(own), (path, module)


def test_the_two_kinds_of_engine_know_nothing_of_each_other():
    kinds = {"equations", "simulators"}
    for path, module, _ in imports("surrogate/engines"):
        assert kinds & set(module.split(".")) <= set(path.parts), (path, module)


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def private_names_by_folder(package):
    """Those that each folder defines, and those that it reads from something other than self."""
    defined, used = defaultdict(set), defaultdict(set)
    for path, node in nodes(package):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined[path.parent].add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined[path.parent].add(node.id)
        elif isinstance(node, ast.Attribute):
            on_self = isinstance(node.value, ast.Name) and node.value.id == "self"
            (defined if on_self else used)[path.parent].add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) != "renamed_attributes":
            used[path.parent].update(keyword.arg for keyword in node.keywords if keyword.arg)
        elif isinstance(node, ast.ImportFrom):
            used[path.parent].update(alias.name for alias in node.names)
    return defined, used


@pytest.mark.parametrize("package", ["surrogate", "soc_surrogate", "flowsheets", "pipelines"])
def test_no_folder_uses_anothers_private_members(package):
    defined, used = private_names_by_folder(package)
    of_dependencies = {"_apply_operation", "_getframe", "_cuid", "_fcn", "_function", "_library"}
    for folder, names in used.items():
        assert set(filter(is_private, names)) - defined[folder] <= of_dependencies, folder


def test_the_cases_use_only_the_public_interface():
    for path, module, names in imports("flowsheets"):
        assert not module.startswith("pipelines"), path
        if module.startswith("surrogate"):
            assert module in PUBLIC, path
            assert set(names) <= set(importlib.import_module(module).__all__), path


def test_the_library_neither_prints_nor_knows_a_case():
    assert not [
        p for p, node in nodes("surrogate") if isinstance(node, ast.Name) and node.id == "print"
    ]
    for path in (ROOT / "surrogate").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(
            "ammonia|tennessee|rosenbrock|(?<![a-z])cstr|hydroformyl", text, re.I
        ), path


@pytest.mark.parametrize("package", PUBLIC)
def test_every_public_name_is_documented(package):
    module, reference = (
        importlib.import_module(package),
        (ROOT / "docs/api.md").read_text(encoding="utf-8"),
    )
    for name in module.__all__:
        assert f"`{name}" in reference, name
        assert getattr(module, name).__doc__, name


def test_a_class_name_has_one_meaning():
    paths = defaultdict(list)
    for path, node in nodes("surrogate"):
        if isinstance(node, ast.ClassDef) and not is_private(node.name):
            paths[node.name].append(str(path))
    assert not {name: found for name, found in paths.items() if len(found) > 1}


@pytest.mark.parametrize("package", ["surrogate", "soc_surrogate", "pipelines"])
def test_a_docstring_begins_with_one_line_that_stands_alone(package):
    documentable = ast.Module | ast.ClassDef | ast.FunctionDef
    for path, node in nodes(package):
        if isinstance(node, documentable) and (text := ast.get_docstring(node)):
            summary = text.split("\n\n")[0]
            assert "\n" not in summary and summary.endswith((".", "?")), (path, summary)


def is_method(member):
    return inspect.isroutine(member) and callable(member)


def public_callables(package):
    module = importlib.import_module(package)
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.isfunction(member):
            yield name, member
        elif inspect.isclass(member):
            for attribute, method in inspect.getmembers(member, is_method):
                if attribute[0] != "_" and "surrogate" in (getattr(method, "__module__", "") or ""):
                    yield f"{name}.{attribute}", method


@pytest.mark.parametrize("package", PUBLIC)
def test_public_docstrings_describe_every_parameter_and_the_result(package):
    missing = []
    for name, function in public_callables(package):
        text, signature = inspect.getdoc(function) or "", inspect.signature(function)
        described = re.findall(
            r"\w+", " ".join(re.findall(r"^([*\w, ]+)(?: : .*)?\n  ", text, re.M))
        )
        missing += [(name, p) for p in signature.parameters if p not in (*described, "self")]
        if signature.return_annotation not in (None, "None") and "\nReturns\n---" not in text:
            missing.append((name, "Returns"))
    assert not missing
