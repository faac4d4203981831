"""The `surrogate` command. Commands import what they need when they run, so --help is quick."""

import atexit
import gc
from pathlib import Path
from typing import Annotated, Any

import typer

from pipelines import console
from pipelines.progress import progress_line
from soc_surrogate import bundled

app = typer.Typer(
    help="Surrogates of process models from self-optimizing variables.\n\n"
    "Exit status: 0 done, 1 the computation failed or missed its tolerance, 2 bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

OutOption = Annotated[Path, typer.Option(help="The folder for the results.")]
StudyArgument = Annotated[str, typer.Argument(help="A TOML file, or the name of a bundled study.")]
WorkersOption = Annotated[int | None, typer.Option(help="Local cores to use; all by default.")]
SchedulerOption = Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")]
TableArgument = Annotated[Path, typer.Argument(help="A CSV, TSV or xlsx table.")]
StatusOption = Annotated[str | None, typer.Option(help="The column that marks failed rows.")]
GoodOption = Annotated[str | None, typer.Option(help="Its values that mean success, with commas.")]
SheetOption = Annotated[str | None, typer.Option(help="The sheet of a workbook.")]
DecimalOption = Annotated[str | None, typer.Option(help="The decimal mark, if it is ambiguous.")]
EncodingOption = Annotated[str | None, typer.Option(help="The text encoding, if it is not UTF.")]


def _split_names(texts: list[str] | None) -> list[str]:
    """Split each use of an option at its commas. Double quotes keep a name whole."""
    import csv

    rows = (
        next(csv.reader([" ".join(t.splitlines())], skipinitialspace=True)) for t in texts or []
    )
    return [name.strip() for row in rows for name in row if name.strip()]


def _read_options(
    status: str | None,
    good: str | None,
    sheet: str | None,
    decimal: str | None,
    encoding: str | None,
) -> dict[str, Any]:
    """Return the keywords of `read_table`."""
    values = None if good is None else _split_names([good])
    return {
        "status": status,
        "good": values,
        "sheet": sheet,
        "decimal": decimal,
        "encoding": encoding,
    }


@app.command()
def run(
    study: StudyArgument,
    out: OutOption = Path("out"),
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Build a study's surrogates, optimize its flowsheet and write a report.

    Solves are recorded in the folder, so running it again resumes.
    """
    from pipelines.run_command import run_study

    with progress_line() as progress:
        page = run_study(study, out, workers=workers, scheduler=scheduler, progress=progress)
    console.print_verdict(page)


@app.command()
def sweep(
    study: StudyArgument,
    table: Annotated[
        Path | None, typer.Argument(help="A CSV, TSV or xlsx table of scenarios.")
    ] = None,
    *,
    out: OutOption = Path("out"),
    scenarios: Annotated[
        int | None, typer.Option(min=1, help="Rows to draw over the envelope, in place of a table.")
    ] = None,
    design: Annotated[
        str | None, typer.Option(help="sobol (the default), latin-hypercube, random or grid.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="The seed of the design.")] = None,
    outputs: Annotated[
        list[str] | None, typer.Option(help="Ports to add as columns, with commas.")
    ] = None,
    refine: Annotated[
        bool | None, typer.Option(help="Solve the rigorous models, not the surrogates.")
    ] = None,
    labels: Annotated[list[str] | None, typer.Option(help="Columns to repeat as text.")] = None,
    check: Annotated[int, typer.Option(min=0, help="Rows to check on the rigorous models.")] = 5,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    status: StatusOption = None,
    good: GoodOption = None,
    sheet: SheetOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
) -> None:
    """Print a study's optimum for each scenario of feeds and prices, as CSV.

    A flowsheet with no objective is simulated. The flags override the study's [sweep]. With the
    folder of an earlier run, its solves are not repeated.
    """
    from pipelines.scenario_file import scenario_file
    from pipelines.sweep_command import plan_sweep, sweep_study
    from surrogate import Runner

    file = scenario_file(
        table, _split_names(labels), _read_options(status, good, sheet, decimal, encoding)
    )
    flags = {
        "scenarios": scenarios,
        "design": design,
        "seed": seed,
        "outputs": _split_names(outputs) if outputs else None,
        "refine": refine,
    }
    planned = plan_sweep(study, file, flags)
    runner_options: dict[str, Any] = {
        "workers": workers,
        "scheduler": scheduler,
        "journal": out / "journal.sqlite",
    }
    with progress_line() as progress, Runner(**runner_options, progress=progress) as runner:
        text, page = sweep_study(planned, file, out, runner, check)
    console.print_result(text)
    console.print_verdict(page)


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="Where to put the two files.")]) -> None:
    """Write a starter model and study.toml that run as they are."""
    from pipelines.study import write_starter

    study = write_starter(folder)
    console.print_message(
        f"Wrote model.py and study.toml. Next: surrogate run {study} --out {folder / 'out'}"
    )


@app.command()
def predict(
    file: Annotated[Path, typer.Argument(help="A NAME.surrogate.json.")],
    points: TableArgument,
    extrapolate: Annotated[
        bool, typer.Option("--extrapolate", help="Only warn outside the sampled ranges.")
    ] = False,
    status: StatusOption = None,
    good: GoodOption = None,
    sheet: SheetOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
) -> None:
    """Print a surrogate's outputs at the rows of a table, as CSV."""
    from pipelines.table_commands import predict_table

    read_options = _read_options(status, good, sheet, decimal, encoding)
    console.print_result(predict_table(file, points, extrapolate, read_options))


@app.command()
def fit(
    table: TableArgument,
    inputs: Annotated[list[str], typer.Option(help="The input columns, with commas.")],
    outputs: Annotated[list[str], typer.Option(help="The output columns, with commas.")],
    out: Annotated[Path, typer.Option(help="The surrogate file to write.")],
    report: Annotated[Path | None, typer.Option(help="A folder for a report.")] = None,
    kind: Annotated[
        str | None, typer.Option(help="Try only: spline, polynomial or kernel.")
    ] = None,
    status: StatusOption = None,
    good: GoodOption = None,
    sheet: SheetOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
) -> None:
    """Fit a surrogate to a table of existing runs, and cross-validate it."""
    from pipelines.table_commands import fit_file

    read_options = _read_options(status, good, sheet, decimal, encoding)
    console.print_message(
        fit_file(
            table, _split_names(inputs), _split_names(outputs), out, report, kind, read_options
        )
    )


@app.command()
def combine(
    table: TableArgument,
    measurements: Annotated[list[str], typer.Option(help="The columns for c = H y, with commas.")],
    cost: Annotated[
        str | None, typer.Option(help="The cost column. Without it the rows must be optimal.")
    ] = None,
    steps: Annotated[Path | None, typer.Option(help="A table of step tests.")] = None,
    inputs: Annotated[list[str] | None, typer.Option(help="The columns stepped in them.")] = None,
    count: Annotated[int | None, typer.Option(help="How many c, without step tests.")] = None,
    components: Annotated[int | None, typer.Option(help="A fixed number for PLS.")] = None,
    out: OutOption = Path("out"),
    status: StatusOption = None,
    good: GoodOption = None,
    sheet: SheetOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
) -> None:
    """Find H from optimal operation, or from ordinary plant data and step tests."""
    from pipelines.table_commands import combine_file

    read_options = _read_options(status, good, sheet, decimal, encoding)
    names, stepped = _split_names(measurements), _split_names(inputs)
    console.print_verdict(
        combine_file(table, names, cost, steps, stepped, count, components, out, read_options)
    )


@app.command()
def monitor(
    file: Annotated[Path, typer.Argument(help="The combination.json that combine wrote.")],
    table: TableArgument,
    time: Annotated[str | None, typer.Option(help="A column of timestamps to repeat.")] = None,
    status: StatusOption = None,
    good: GoodOption = None,
    sheet: SheetOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
) -> None:
    """Print c and the estimated loss for the rows of a table, as CSV."""
    from pipelines.table_commands import monitor_table

    console.print_result(
        monitor_table(file, table, time, _read_options(status, good, sheet, decimal, encoding))
    )


@app.command()
def reproduce(
    name: Annotated[str, typer.Argument(help="Which paper's results; a wrong name lists them.")],
    out: OutOption = Path("out"),
) -> None:
    """Compute a paper's results beside the published ones."""
    bundled.pin("flowsheets")
    from pipelines.reproductions import reproduce
    from surrogate import Runner

    with progress_line() as progress:
        page = reproduce(name, out, Runner(progress=progress))
    console.print_verdict(page)


def main() -> None:
    """Run the command line, with messages in place of tracebacks."""
    bundled.pin("pipelines")
    # The scientific imports make a million lasting objects, which collections would only rescan.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    with console.plain_errors():
        app()
