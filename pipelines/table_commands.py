"""The commands that start from a table: predict, fit, combine and monitor."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pipelines import console
from pipelines.progress import progress_line
from surrogate import InputError, fit_table, load, read_table, soc
from surrogate.tables import Table
from surrogate.tables.reader import MissingColumnError, rejoin_names
from surrogate.tables.table import prepare_rows
from surrogate.tables.units_of_measure import is_same_unit
from surrogate.tables.writer import to_csv


def _read_columns(
    path: Path, lists: Sequence[Sequence[str]], read_options: Mapping[str, Any]
) -> tuple[Table, list[list[str]]]:
    """Return the table with the columns in these lists, and the lists as the table names them.

    The shell takes the quotes off a name with a comma, which then arrives in pieces.
    """
    try:
        groups = [list(names) for names in lists]
        return read_table(
            path, [name for names in groups for name in names], **read_options
        ), groups
    except MissingColumnError:
        groups = rejoin_names(
            path, lists, sheet=read_options.get("sheet"), encoding=read_options["encoding"]
        )
    return read_table(path, [name for names in groups for name in names], **read_options), groups


def _convert_units(table: Table, units: Mapping[str, str]) -> dict[str, Any]:
    """Return the table's columns in these units of measure, and announce each conversion."""
    converted = prepare_rows(table, units)
    for name, unit in table.units.items():
        if units.get(name) and not is_same_unit(unit, units[name]):
            console.print_message(f"{name!r} is converted from {unit} to {units[name]}.")
    return dict(converted)


def predict_table(
    file: Path, points: Path, extrapolate: bool, read_options: Mapping[str, Any]
) -> str:
    """Return a surrogate's outputs as CSV, after the inputs that identify each row."""
    surrogate = load(file)
    setpoints = [v.name for v in surrogate.controlled.setpoints] if surrogate.controlled else []
    needed = [v.name for v in surrogate.inputs if v.name not in setpoints]
    constants = [v.name for v in surrogate.constants]
    table = read_table(points, needed, optional=setpoints + constants, **read_options)
    units = {v.name: v.unit for v in surrogate.inputs + surrogate.constants}
    outputs = surrogate.predict(_convert_units(table, units), extrapolate=extrapolate)
    inputs = {f"{name} (input)" if name in outputs else name: table[name] for name in table}
    return to_csv(inputs | outputs)


def fit_file(
    path: Path,
    inputs: Sequence[str],
    outputs: Sequence[str],
    out: Path,
    report: Path | None,
    kind: Any,
    read_options: Mapping[str, Any],
) -> str:
    """Fit a surrogate to a table, save it as `out`, and return a summary."""
    if out.is_dir() or out.resolve() == path.resolve():
        raise InputError(f"{out} is a folder or the table itself. Give --out a new file's name.")
    table, (inputs, outputs) = _read_columns(path, [inputs, outputs], read_options)
    name = out.name.removesuffix(".json").removesuffix(".surrogate") or "table"
    with progress_line() as progress:
        surrogate = fit_table(table, inputs, outputs, name=name, kind=kind, progress=progress)
    surrogate.save(out)
    assert surrogate.validation is not None
    lines = [repr(surrogate), f"The errors are cross-validated: {surrogate.validation.origin}."]
    if report:
        from surrogate import write_report

        lines.append(f"Report: {write_report(report, surrogate, title=f'Fit to {path.name}')}")
    return "\n".join(lines)


def combine_file(
    path: Path,
    measurements: Sequence[str],
    cost: str | None,
    steps: Path | None,
    inputs: Sequence[str],
    count: int | None,
    components: int | None,
    out: Path,
    read_options: Mapping[str, Any],
) -> Path:
    """Estimate H from a table, save it in `out`, and return the page of its report.

    With a `cost` column the rows are ordinary plant data. Without one they must be optimal.
    """
    from surrogate import write_report

    if bool(steps) != bool(inputs) or (cost and not steps):
        raise InputError("Give --steps and --inputs together. With --cost, both are needed.")
    if (components is not None and not cost) or (count is not None and cost):
        raise InputError("--components goes with --cost, and --count without it. Remove one.")
    costs = [cost] if cost else []
    table, (measurements, _) = _read_columns(path, [measurements, costs], read_options)
    gains = Juu = None
    if steps:
        marks = {key: read_options[key] for key in ("decimal", "encoding")}
        step_table, (inputs, _) = _read_columns(
            steps, [inputs, measurements], marks | {"optional": costs}
        )
        tests = _convert_units(step_table, table.units)
        gains = soc.gains_from_steps(tests, inputs, measurements)
        if cost and cost in tests:
            with contextlib.suppress(InputError):  # from_plant_data says what is then missing
                Juu = soc.curvature_from_steps(tests, inputs, cost)
    if cost and gains is not None:
        combination = soc.from_plant_data(
            table, measurements, cost, gains, Juu=Juu, components=components
        )
    else:
        combination = soc.from_optimal_data(table, measurements, count=count, gains=gains)
    combination.save(out / "combination.json")
    return write_report(out, combination, title=f"Controlled variables from {path.name}")


def monitor_table(file: Path, path: Path, time: str | None, read_options: Mapping[str, Any]) -> str:
    """Return c = H y and the estimated loss for each row of a table, as CSV."""
    combination = soc.load_combination(file)
    table = read_table(path, combination.measurements, text=[time] if time else [], **read_options)
    columns = combination.monitor(_convert_units(table, combination.units))
    return to_csv({"line": table.lines, **table.text, **columns})
