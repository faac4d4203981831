"""The public interface as plain data. project/record_release.py stores it for a release."""

import dataclasses
import importlib
import inspect

import typer

from pipelines.cli import app
from surrogate._moved import MOVED

PACKAGES = [
    "", ".dynamics", ".fitting", ".generation", ".idaes", ".model", ".optimization", ".reporting",
    ".retrofit", ".rto", ".sampling", ".soc", ".tables",
]  # fmt: skip
# Users never name these, but results are made of them.
PARTS = [
    "fitting.accuracy.Errors", "fitting.accuracy.ErrorSet", "fitting.accuracy.Region",
    "fitting.accuracy.Validation", "fitting.storage.Output", "generation.record.Round",
    "model.layout.Limit", "model.layout.Variable", "optimization.result.Refinement",
    "soc.controlled.Alternative", "soc.controlled.ControlledVariables",
    "optimization.building.record.FlowsheetRound", "optimization.result.LocalOptimum",
    "optimization.result.UnitGap", "optimization.sweeps.table.SweptColumns",
    "optimization.building.record.ControlTrial",
]  # fmt: skip
OPTIONS = ["generation.options.Options", "rto.records.Settings"]


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """Each one's name, kind and default, in order."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class without an __init__ of its own
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def signatures(path):
    """Of a function, or of a class and its members. An attribute has None."""
    subject = find(path)
    found = {path: parameters(subject)}
    if not inspect.isclass(subject):
        return found
    ours = [base for base in subject.__mro__ if base.__module__.startswith("surrogate")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(subject):
        names |= {field.name for field in dataclasses.fields(subject)}
    special = {"__call__", "__enter__", "__getitem__", "__iter__", "__len__"}
    for name in sorted(name for name in names if name[0] != "_" or name in special):
        member = getattr(subject, name, None)
        found[f"{path}.{name}"] = parameters(member) if callable(member) else None
    return found


def commands():
    group = typer.main.get_command(app)
    return {
        name: [[p.opts, p.required, repr(p.default)] for p in command.params]
        for name, command in group.commands.items()
    }


def public_names():
    packages = [importlib.import_module(f"surrogate{name}") for name in PACKAGES]
    paths = [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    return paths + [f"surrogate.{path}" for path in PARTS]


def interface():
    paths = public_names()
    fields = {path: find(f"surrogate.{path}").model_fields for path in OPTIONS}
    defined = {path: f"{find(path).__module__}.{find(path).__name__}" for path in paths}
    return {
        "modules": [*(f"surrogate{name}" for name in PACKAGES), *MOVED],
        "definitions": {k: v for k, v in defined.items() if v.startswith("surrogate.")},
        "signatures": {key: value for path in paths for key, value in signatures(path).items()},
        "options": {
            f"{path}.{name}": repr(field.default)
            for path, found in fields.items()
            for name, field in found.items()
        },
        "commands": commands(),
    }
