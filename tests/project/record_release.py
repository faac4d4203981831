"""Record a release in a folder of tests/data: its interface, its pickles and its journal.

With the release's files in RELEASE, and a copy of simulator.py in FOLDER:

    PYTHONPATH=RELEASE:tests python tests/project/record_release.py FOLDER
"""

import contextlib
import io
import json
import pickle
import sys
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import casadi as ca
import interface
import numpy as np
import release_objects
from conftest import quiet

from surrogate import Runner, Surrogate

# Their own pickles need not open in an older version.
SERIALIZERS = {"casadi": "casadi", "idaes": "idaes-pse", "pyomo": "pyomo", "scipy": "scipy"}


class NameCollector(pickle.Unpickler):
    """An unpickler that lists the classes and functions that it looks up."""

    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.names = set()

    def find_class(self, module, name):
        self.names.add(f"{module}.{name}")
        return super().find_class(module, name)


def casadi_context(is_needed, context):
    return context() if is_needed else contextlib.nullcontext()


def dumps(subject):
    """Return the pickle, and whether it needed CasADi's context, as symbols do."""
    try:
        return pickle.dumps(subject), False
    except Exception:  # CasADi raises nothing more specific
        with ca.global_pickle_context():
            return pickle.dumps(subject), True


def public_class(value, classes):
    """Return the path of the nearest public class of `value`, or None."""
    return next((classes[kind] for kind in type(value).__mro__ if kind in classes), None)


def public_state(value, classes):
    """Return the public attributes as plain data, recursively. Other objects give None."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {"items": {key: public_state(item, classes) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [public_state(item, classes) for item in value]
    if kind := public_class(value, classes):
        members = [path.rpartition(".")[2] for path in interface.signatures(kind)][1:]
        found = {name: getattr(value, name, None) for name in members if name[0] != "_"}
        kept = {k: x for k, x in found.items() if hasattr(value, k) and not callable(x)}
        return {"attributes": {key: public_state(item, classes) for key, item in kept.items()}}
    return value if isinstance(value, int | float | str) else None


def evaluations(surrogate, points):
    """Return the values, the first and second derivatives and the margins at `points`."""
    methods = ("predict", "gradient", "hessian", "margins")
    return {name: getattr(surrogate, name)(points) for name in methods}


def describe_sample(subject, classes):
    """Return the pickle of `subject`, the library's names in it, and what a test needs to know."""
    content, has_symbols = dumps(subject)
    collector = NameCollector(content)
    with casadi_context(has_symbols, ca.global_unpickle_context):
        subject = collector.load()  # without what pickling drops, such as a count of calls
    packages = {name.partition(".")[0] for name in collector.names}
    facts = {
        "class": public_class(subject, classes) or "pyomo.environ.ConcreteModel",
        "has_symbols": has_symbols,
        "needs": {name: version(name) for key, name in SERIALIZERS.items() if key in packages},
        "state": public_state(subject, classes),
    }
    if isinstance(subject, Surrogate):
        # Near nominal, so that they lie within a slanted domain or a feasible region.
        steps = np.array([-0.03, 0, 0.02]) * (1 if subject.constants else 8)
        points = {v.name: v.value + steps * (v.upper - v.lower) for v in subject.inputs}
        facts["points"] = {name: column.tolist() for name, column in points.items()}
        facts["evaluations"] = public_state(evaluations(subject, points), classes)
    return content, {name for name in collector.names if name.startswith("surrogate.")}, facts


def write_sections(path, sections):
    """Write JSON with one line for each entry of a section, so that it can be searched."""
    texts = []
    for title, content in sections.items():
        if isinstance(content, dict):
            lines = [f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in content.items()]
            texts.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
        else:
            lines = [f"  {json.dumps(item)}" for item in content]
            texts.append(f' "{title}": [\n' + ",\n".join(lines) + "\n ]")
    path.write_text("{\n" + ",\n".join(texts) + "\n}\n", encoding="utf-8")


def record(folder):
    classes = {interface.find(path): path for path in interface.public_names()}
    samples, pickled = {}, set()
    for name, subject in release_objects.public_objects().items():
        content, names, samples[name] = describe_sample(subject, classes)
        (folder / f"{name}.pickle").write_bytes(content)
        pickled |= names
    write_sections(folder / "samples.json", {"samples": samples})
    write_sections(folder / "interface.json", interface.interface() | {"pickled": sorted(pickled)})
    (folder / "journal.sqlite").unlink(missing_ok=True)
    sys.path.insert(0, str(folder))
    with contextlib.chdir(folder), Runner(journal="journal.sqlite") as runner:
        for model in release_objects.journaled_models().values():
            release_objects.journaled_build(model, runner)


if __name__ == "__main__":
    with quiet():
        record(Path(sys.argv[1]).resolve())
