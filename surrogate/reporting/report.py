"""Writing report.html and report.json."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from surrogate._arrays import is_frame
from surrogate._files import PathLike, make_folder, write_text
from surrogate.errors import InputError
from surrogate.reporting.document import Chapter, chapter, worst_level
from surrogate.reporting.layout import page

# The module that registers the chapters on each package's results. It is imported when one turns
# up, so that a report without a flowsheet does not load Pyomo.
_CHAPTERS = {
    "surrogate.fitting": "surrogates",
    "surrogate.generation": "builds",
    "surrogate.optimization": "flowsheets",
    "surrogate.optimization.building": "flowsheet_builds",
    "surrogate.optimization.sweeps": "sweeps",
    "surrogate.retrofit": "retrofits",
    "surrogate.rto": "courses",
    "surrogate.soc": "combinations",
}


def write_report(folder: PathLike, *results: object, title: str = "Report") -> Path:
    """Write `report.html` and `report.json` on any of the library's results, and return the page.

    A result is, for instance, what `build` or a flowsheet's `solve`, `build` or `sweep` returns,
    or a list of `Check`.
    """
    if not results:
        raise InputError("Give write_report at least one result.")
    chapters = [part for result in results for part in _chapters_on(result)]
    files = {name: text for part in chapters for name, text in part.files.items()}
    files["report.json"] = _json(title, chapters)
    files["report.html"] = page(title, chapters)
    for name, text in files.items():
        write_text(make_folder(folder) / name, text)
    return Path(folder) / "report.html"


def _chapters_on(result: object) -> list[Chapter]:
    if isinstance(result, Mapping) or is_frame(result):
        from surrogate.optimization.sweeps.table import read_sweep

        result = read_sweep(result) or result
    package = type(result).__module__
    while package and package not in _CHAPTERS:
        package = package.rpartition(".")[0]
    if package:
        import_module(f"surrogate.reporting.{_CHAPTERS[package]}")
    own = chapter(result)
    return [own, *(part for other in own.details for part in _chapters_on(other))]


def _json(title: str, chapters: list[Chapter]) -> str:
    findings = [finding for part in chapters for finding in part.findings]
    findings.sort(key=lambda finding: finding.level != "failure")  # failures come first
    data: dict[str, Any] = {
        "format": "soc-surrogate-report",
        "version": 1,
        "title": title,
        "verdict": worst_level(findings),
        "findings": findings,
        "submodels": {},
    }
    for part in chapters:
        for key, value in part.data.items():
            if not isinstance(value, dict):
                data[key] = value
            elif set(value) & set(data.get(key, ())):
                raise InputError(f"Two results would share {key!r} in one report. Write two.")
            else:
                data[key] = data.get(key, {}) | value
    return json.dumps(_plain(data), indent=1, ensure_ascii=False) + "\n"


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
