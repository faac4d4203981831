"""Writing report.html and report.json."""

import json
import math
from dataclasses import asdict, is_dataclass
from importlib import import_module, metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from surrogate._files import PathLike, make_folder, write_text
from surrogate.errors import InputError
from surrogate.reporting.document import chapter, show

# The module that registers the chapters on each package's results. It is imported when one turns
# up, so that a report without a flowsheet does not load Pyomo.
_CHAPTERS = {
    "surrogate.fitting": "surrogates",
    "surrogate.generation": "builds",
    "surrogate.optimization": "flowsheets",
    "surrogate.retrofit": "retrofits",
    "surrogate.rto": "courses",
    "surrogate.soc": "combinations",
}
_HEADLINES = {"failure": "Not achieved", "warning": "Done, with warnings", "ok": "Done"}


def write_report(folder: PathLike, *results: object, title: str = "Report") -> Path:
    """Write `report.html` and `report.json` on any of the library's results, and return the page.

    A result is, for instance, what `build` or `Flowsheet.solve` returns, or a list of `Check`.
    """
    if not results:
        raise InputError("Give write_report at least one result.")
    for package in {type(result).__module__.rpartition(".")[0] for result in results} & {
        *_CHAPTERS
    }:
        import_module(f"surrogate.reporting.{_CHAPTERS[package]}")
    chapters = [chapter(result) for result in results]
    order = list(_HEADLINES)
    findings = sorted((f for c in chapters for f in c.findings), key=lambda f: f.level != "failure")
    level = min((f.level for f in findings), key=order.index, default="ok")
    version = metadata.version("soc-surrogate")
    data: dict[str, Any] = {
        "format": "soc-surrogate-report",
        "version": 1,
        "title": title,
        "verdict": level,
        "findings": findings,
        "submodels": {},
    }
    for part in chapters:
        for key, value in part.data.items():
            if isinstance(value, dict) and set(value) & set(data.get(key, ())):
                raise InputError(f"Two results would share {key!r} in one report. Write two.")
            data[key] = data.get(key, {}) | value if isinstance(value, dict) else value
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["show"] = show
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        title=title, level=level, headline=_HEADLINES[level], findings=findings, chapters=chapters,
        version=version,
    )  # fmt: skip
    files = {name: text for part in chapters for name, text in part.files.items()}
    files["report.json"] = json.dumps(_plain(data), indent=1, ensure_ascii=False) + "\n"
    for name, text in (files | {"report.html": page}).items():
        write_text(make_folder(folder) / name, text)
    return Path(folder) / "report.html"


def _plain(value: Any) -> Any:
    """Built-in types only, with null for what JSON cannot hold."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
