"""The command `surrogate run`: build a study's surrogates, optimize, and write the report."""

import itertools
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipelines.console import print_message
from pipelines.study import Study, StudySubmodel, load_study
from pipelines.user_code import user_errors
from surrogate import BlackBox, InputError, Runner, SurrogateError, build, write_report
from surrogate._files import DRAFT_SUFFIX, discard, file_stem, make_folder, write_text
from surrogate.generation import Build
from surrogate.sampling import Samples, SamplingError
from surrogate.tables.writer import to_csv

if TYPE_CHECKING:
    from surrogate import Flowsheet


def run_study(name: str, out: Path, **runner_options: Any) -> Path:
    """Run a study in the folder `out`, resuming from its journal, and return the report's page."""
    study, journal = load_study(name), out / "journal.sqlite"
    with Runner(journal=journal, **runner_options) as runner, lock_folder(out):
        is_resumed = journal.is_file()  # only now: a run that had the lock may have made it
        try:
            page = _run(study, out, runner)
        except KeyboardInterrupt:
            print_message("Interrupted. Finished solves are kept: run the same command to resume.")
            raise
        finally:
            _save_failed_runs(study, out)
    for key, submodel in study.submodels.items():
        if isinstance(submodel.model, BlackBox):
            print_message(f"The simulator of {key!r} ran {submodel.model.calls:,} times.")
    if is_resumed and runner.reused:  # a first run only reuses its own repeats
        print_message(
            f"{runner.reused:,} solves came from the journal, and {runner.solved:,} were new."
        )
    return page


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Lock a folder, so that two runs do not mix their files. Wait if another run has it.

    SQLite's lock is portable, and is released when the process dies.
    """
    try:
        lock = sqlite3.connect(make_folder(folder) / ".lock", timeout=0.2, isolation_level=None)
    except sqlite3.Error as error:
        raise InputError(f"Cannot write in {folder} ({error}). Choose another folder.") from None
    with closing(lock):
        for attempt in itertools.count():
            try:
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE")
                break
            except sqlite3.Error as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise InputError(
                        f"Cannot lock {folder} ({error}). Choose another folder."
                    ) from None
                if not attempt:
                    print_message(f"Another run is using {folder}. Waiting for it to end.")
        for draft in folder.glob(f".*{DRAFT_SUFFIX}"):
            draft.unlink(missing_ok=True)
        yield


def _run(study: Study, out: Path, runner: Runner) -> Path:
    # An earlier report must not pass for that of a run which is cut short.
    for name in ("report.html", "report.json"):
        discard(out / name)
    results: list[object] = []
    try:
        if study.flowsheet:
            sheet = assemble_flowsheet(study, out, runner, results)
            build_flowsheet(study, sheet, out, runner, results)
            results.append(sheet.solve(**study.flowsheet[1].solve_options, runner=runner))
        else:
            _generate_all(study, out, runner, results)
    except SurrogateError as error:
        write_report(out, error, *results, title=study.title)
        raise
    return write_report(out, *results, title=study.title)


def assemble_flowsheet(
    study: Study, out: Path, runner: Runner, results: list[object]
) -> "Flowsheet":
    """Return the study's flowsheet, with the surrogates that are generated on their own.

    Each build is appended to `results` as it ends, so a later failure can still report it.
    """
    return _connect_units(study, _generate_all(study, out, runner, results))


def build_flowsheet(
    study: Study, sheet: "Flowsheet", out: Path, runner: Runner, results: list[object]
) -> None:
    """Build the flowsheet's own surrogates if the study has a tolerance, and add to `results`."""
    assert study.flowsheet is not None
    keys = study.flowsheet[1]
    if keys.tolerance is not None:
        results.append(built := sheet.build(**keys.build_options, runner=runner))
        for key, unit in built.builds.items():
            _save_build(unit, out, file_stem(key))


def _generate_all(
    study: Study, out: Path, runner: Runner, results: list[object]
) -> dict[str, Build]:
    builds = {}
    for key, submodel in study.submodels.items():
        if not submodel.is_unit:
            builds[key] = _generate(submodel, out, runner)
            results.append(builds[key])
    return builds


def _connect_units(study: Study, builds: Mapping[str, Build]) -> "Flowsheet":
    from surrogate import Flowsheet  # Pyomo is slow to import

    assert study.flowsheet is not None
    (connect, keys), sheet = study.flowsheet, Flowsheet(study.title)
    for key, submodel in study.submodels.items():
        if submodel.is_unit:
            sheet.add(key, submodel.model, **submodel.options)
        else:
            sheet.add(key, builds[key].surrogate, model=submodel.model)
    with user_errors(keys.function):
        connect(sheet)
    return sheet


def _generate(submodel: StudySubmodel, out: Path, runner: Runner) -> Build:
    try:
        built = build(submodel.model, runner=runner, **submodel.options)
    except SamplingError as error:
        _save_samples(error.samples, out, submodel.stem)
        raise
    _save_build(built, out, submodel.stem)
    return built


def _save_build(built: Build, out: Path, stem: str) -> None:
    _save_samples(built.samples, out, stem)
    built.surrogate.save(out / f"{stem}.surrogate.json")


def _save_failed_runs(study: Study, out: Path) -> None:
    for submodel in study.submodels.values():
        if isinstance(submodel.model, BlackBox) and submodel.model.failed_runs:
            path, runs = out / f"{submodel.stem}.failed-runs.json", submodel.model.failed_runs
            write_text(path, json.dumps([asdict(run) for run in runs], indent=1))
            print_message(f"The inputs and outputs of {len(runs)} failed runs are in {path}.")


def _save_samples(samples: Samples, out: Path, stem: str) -> None:
    write_text(out / f"{stem}.samples.csv", to_csv(samples.table()))
