"""The command `surrogate sweep`: a study's optimum for every scenario of a table or a design."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pipelines.run_command import assemble_flowsheet, build_flowsheet, lock_folder
from pipelines.scenario_file import ScenarioFile, insert_unread_lines
from pipelines.study import Study, SweepKeys, load_study
from surrogate import Flowsheet, InputError, Runner, write_report
from surrogate._arrays import Array
from surrogate._files import discard, read_bytes, write_text
from surrogate._settings import parse
from surrogate.errors import listing
from surrogate.optimization.flowsheet import wiring_of
from surrogate.optimization.sweeps.table import sweep_table
from surrogate.tables import Table
from surrogate.tables.writer import to_csv

_DESIGN_KEYS = ("scenarios", "design", "seed")


def plan_sweep(name: str, file: ScenarioFile | None, flags: Mapping[str, Any]) -> Study:
    """Load a study, and override its [sweep] with those `flags` that are not None."""
    study = load_study(name)
    if study.flowsheet is None:
        raise InputError(f"The study {name} has no [flowsheet] to sweep. Add one.")
    given = {key: value for key, value in flags.items() if value is not None}
    keys = parse(SweepKeys, study.sweep.model_dump() | given)
    if file is not None:
        if unused := [f"--{key}" for key in _DESIGN_KEYS if key in given]:
            raise InputError(
                f"{listing(unused)} cannot be used with the table {file.path}, which has the "
                "scenarios already. Remove one or the other."
            )
        read_bytes(file.path)  # a wrong name should not cost a build
    elif keys.scenarios is None:
        raise InputError(
            "There are no scenarios to sweep. Name a table of them, or draw some with "
            "--scenarios N, or with the key 'scenarios' in the study's [sweep]."
        )
    return replace(study, sweep=keys)


def sweep_study(
    study: Study, file: ScenarioFile | None, out: Path, runner: Runner, check: int
) -> tuple[str, Path]:
    """Solve each scenario, and return the table as CSV and the page of its report.

    The table is also saved in `out`. The report has a folder of its own, so that it does not
    replace the report of a run.
    """
    keys = study.sweep
    with lock_folder(out):
        for earlier in ("sweep.csv", "sweep/report.html", "sweep/report.json"):
            discard(out / earlier)
        builds: list[object] = []
        sheet = assemble_flowsheet(study, out, runner, builds)
        # Neither a misspelt output nor an impossible design should cost the flowsheet's build.
        for name in keys.outputs:
            sheet[name]
        scenarios: Any = None if file else _draw(sheet, keys)
        # A build samples around optima, which a simulation does not have.
        if wiring_of(sheet).has_objective and not keys.refine:
            build_flowsheet(study, sheet, out, runner, builds)
        if file:
            scenarios = file.read(_given_values(sheet))
        results = sheet.sweep(
            scenarios, outputs=keys.outputs or None, refine=keys.refine, check=check, runner=runner
        )
        table = _with_unread_lines(scenarios, results) if file else results
        units = table.attrs["units"]
        text = to_csv({f"{k} [{units[k]}]" if k in units else k: v for k, v in table.items()})
        write_text(out / "sweep.csv", text)
        source = file.path.name if file else f"{keys.design} design"
        page = write_report(out / "sweep", table, *builds, title=f"{study.title}: {source}")
    return text, page


def _draw(sheet: Flowsheet, keys: SweepKeys) -> dict[str, Array]:
    assert keys.scenarios is not None
    return sheet.scenarios(keys.scenarios, design=keys.design, seed=keys.seed)


def _given_values(sheet: Flowsheet) -> list[str]:
    if not (names := list(wiring_of(sheet).given)):
        raise InputError(f"{sheet.name!r} has no given value to sweep. Declare a disturbance.")
    return names


def _with_unread_lines(table: Table, results: Any) -> Any:
    columns = insert_unread_lines(table, results)
    arrays = {key: _as_array(cells, like=results.get(key)) for key, cells in columns.items()}
    return sweep_table(results, arrays, results.attrs["units"], results.attrs["outputs"])


def _as_array(cells: list[Any], *, like: Array | None) -> Array:
    """Return numbers or text, with NaN or an empty text in the lines that were not read."""
    if like is not None and like.dtype.kind in "fiu":
        return np.array(cells, dtype=float if None in cells else like.dtype)
    return np.array([str(cell or "") for cell in cells], dtype=object)
