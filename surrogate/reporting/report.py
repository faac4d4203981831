"""The entry point that writes report.html and report.json for any of the library's results."""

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
from surrogate.reporting.html_page import render_page

# The module that registers the chapters on each package's results. The module is imported only
# when needed, so that a report without a flowsheet does not load Pyomo.
_CHAPTER_MODULES = {
    "surrogate.fitting": "surrogates",
    "surrogate.generation": "builds",
    "surrogate.optimization": "flowsheets",
    "surrogate.optimization.building": "flowsheet_builds",
    "surrogate.optimization.sweeps": "sweeps",
    "surrogate.retrofit": "retrofits",
    "surrogate.rto": "rto_runs",
    "surrogate.soc": "combinations",
}


def write_report(folder: PathLike, *results: object, title: str = "Report") -> Path:
    """Write `report.html` and `report.json` on any of the library's results.

    The page is one file that loads nothing from elsewhere. The JSON file has the same figures,
    unrounded. A retrofit also writes its control layer as a CSV file.

    Parameters
    ----------
    folder
        Where to write. The folder is created if needed, and an earlier report in it is replaced.
    *results
        What `build`, `fit_table` or a flowsheet's `solve`, `build` or `sweep` returns, any other
        Surrogate, an H from data, a retrofit, an RTO course, a list of `Check`, or a caught
        SurrogateError. The page shows the main answer first, whatever the order here.
    title
        The page's heading.

    Returns
    -------
    Path
        The path of `report.html`.

    Raises
    ------
    InputError
        If there is no result, if a result is empty or of another kind, if two results would have
        the same key in `report.json`, or if the folder cannot be created or written to.
    SurrogateError
        If the disk is full.

    Examples
    --------
    >>> import json, tempfile
    >>> from surrogate.reporting import Check
    >>> checks = [Check.near("cost", 4.5, 4.51, 0.02), Check.near("flow", 460, 459.8, 0.5)]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = write_report(folder, checks, title="Comparison")
    ...     data = json.loads(page.with_suffix(".json").read_text())
    >>> page.name, data["verdict"], data["findings"][0]["text"]
    ('report.html', 'ok', 'All 2 checks pass.')
    """
    if not results:
        raise InputError("Give write_report at least one result.")
    chapters = [section for result in results for section in _make_chapters(result)]
    files = {name: text for section in chapters for name, text in section.files.items()}
    files["report.json"] = _report_json(title, chapters)
    files["report.html"] = render_page(title, chapters)
    for name, text in files.items():
        write_text(make_folder(folder) / name, text)
    return Path(folder) / "report.html"


def _make_chapters(result: object) -> list[Chapter]:
    """Return the chapter on a result, followed by the chapters on the result's details."""
    if isinstance(result, Mapping) or is_frame(result):
        from surrogate.optimization.sweeps.table import read_sweep

        result = read_sweep(result) or result
    package = type(result).__module__
    while package and package not in _CHAPTER_MODULES:
        package = package.rpartition(".")[0]
    if package:
        import_module(f"surrogate.reporting.{_CHAPTER_MODULES[package]}")
    own = chapter(result)
    return [own, *(section for other in own.details for section in _make_chapters(other))]


def _report_json(title: str, chapters: list[Chapter]) -> str:
    findings = [finding for section in chapters for finding in section.findings]
    findings.sort(key=lambda finding: finding.level != "failure")  # failures come first
    data: dict[str, Any] = {
        "format": "soc-surrogate-report",
        "version": 1,
        "title": title,
        "verdict": worst_level(findings),
        "findings": findings,
        "submodels": {},
    }
    for section in chapters:
        for key, value in section.data.items():
            if not isinstance(value, dict):
                data[key] = value
            elif set(value) & set(data.get(key, ())):
                raise InputError(f"Two results would share {key!r} in a report. Write two reports.")
            else:
                data[key] = data.get(key, {}) | value
    return json.dumps(_to_builtin(data), indent=1, ensure_ascii=False) + "\n"


def _to_builtin(value: Any) -> Any:
    """Convert a value to JSON's types. NaN and infinity become None."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _to_builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_builtin(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
