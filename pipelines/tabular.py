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
from surrogate.tables.table import ready_rows
from surrogate.tables.units_of_measure import is_same
from surrogate.tables.writer import to_csv


def _read(
    path: Path, lists: Sequence[Sequence[str]], reading: Mapping[str, Any]
) -> tuple[Table, list[list[str]]]:
    """The table with the columns in these lists, and the lists as the table has them.

    The shell takes the quotes off a name with a comma, which then arrives in pieces.
    """
    try:
        found = [list(names) for names in lists]
        return read_table(path, [name for names in found for name in names], **reading), found
    except MissingColumnError:
        found = rejoin_names(path, lists, sheet=reading.get("sheet"), encoding=reading["encoding"])
    return read_table(path, [name for names in found for name in names], **reading), found


def _in_units(table: Table, units: Mapping[str, str]) -> dict[str, Any]:
    """The table's columns in these units. Each conversion is announced."""
    converted = ready_rows(table, units)
    for name, unit in table.units.items():
        if units.get(name) and not is_same(unit, units[name]):
            console.say(f"{name!r} is converted from {unit} to {units[name]}.")
    return dict(converted)


def predict_table(file: Path, points: Path, extrapolate: bool, reading: Mapping[str, Any]) -> str:
    """The inputs that were read, so that each row can be recognized, and then the outputs."""
    surrogate = load(file)
    setpoints = [v.name for v in surrogate.controlled.setpoints] if surrogate.controlled else []
    needed = [v.name for v in surrogate.inputs if v.name not in setpoints]
    constants = [v.name for v in surrogate.constants]
    table = read_table(points, needed, optional=setpoints + constants, **reading)
    units = {v.name: v.unit for v in surrogate.inputs + surrogate.constants}
    outputs = surrogate.predict(_in_units(table, units), extrapolate=extrapolate)
    inputs = {f"{name} (input)" if name in outputs else name: table[name] for name in table}
    return to_csv(inputs | outputs)


def fit_file(
    path: Path,
    inputs: Sequence[str],
    outputs: Sequence[str],
    out: Path,
    report: Path | None,
    kind: Any,
    reading: Mapping[str, Any],
) -> str:
    if out.is_dir() or out.resolve() == path.resolve():
        raise InputError(f"{out} is a folder or the table itself. Give --out a new file's name.")
    table, (inputs, outputs) = _read(path, [inputs, outputs], reading)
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
    reading: Mapping[str, Any],
) -> Path:
    from surrogate import write_report

    if bool(steps) != bool(inputs) or (cost and not steps):
        raise InputError("Give --steps and --inputs together. With --cost, both are needed.")
    if (components is not None and not cost) or (count is not None and cost):
        raise InputError("--components goes with --cost, and --count without it. Remove one.")
    costs = [cost] if cost else []
    table, (measurements, _) = _read(path, [measurements, costs], reading)
    gains = Juu = None
    if steps:
        marks = {key: reading[key] for key in ("decimal", "encoding")}
        found_in_steps, (inputs, _) = _read(
            steps, [inputs, measurements], marks | {"optional": costs}
        )
        tests = _in_units(found_in_steps, table.units)
        gains = soc.gains_from_steps(tests, inputs, measurements)
        if cost and cost in tests:
            with contextlib.suppress(InputError):  # from_plant_data says what is then missing
                Juu = soc.curvature_from_steps(tests, inputs, cost)
    if cost and gains is not None:
        found = soc.from_plant_data(
            table, measurements, cost, gains, Juu=Juu, components=components
        )
    else:
        found = soc.from_optimal_data(table, measurements, count=count, gains=gains)
    found.save(out / "combination.json")
    return write_report(out, found, title=f"Controlled variables from {path.name}")


def monitor_table(file: Path, path: Path, time: str | None, reading: Mapping[str, Any]) -> str:
    combination = soc.load_combination(file)
    table = read_table(path, combination.measurements, text=[time] if time else [], **reading)
    found = combination.monitor(_in_units(table, combination.units))
    return to_csv({"line": table.lines, **table.text, **found})
