"""`surrogate run`: from a study to its files and its report."""

import itertools
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipelines.console import say
from pipelines.study import Entry, Study, load_study
from pipelines.user_code import blame
from surrogate import BlackBox, InputError, Runner, SurrogateError, build, write_report
from surrogate._files import DRAFT_SUFFIX, discard, file_stem, make_folder, write_text
from surrogate.generation import Build
from surrogate.sampling import Samples, SamplingError
from surrogate.tables.writer import to_csv

if TYPE_CHECKING:
    from surrogate import Flowsheet


def run_study(name: str, out: Path, **running: Any) -> Path:
    """`running` holds the Runner's arguments."""
    study, journal = load_study(name), out / "journal.sqlite"
    is_resumed = os.path.isfile(journal)  # noqa: PTH113  (it never raises, whatever the path)
    with Runner(journal=journal, **running) as runner, sole_use(out):
        try:
            page = _run(study, out, runner)
        except KeyboardInterrupt:
            say("Interrupted. Finished solves are kept: run the same command to resume.")
            raise
        finally:
            keep_failed_runs(study, out)
    for key, entry in study.submodels.items():
        if isinstance(entry.model, BlackBox):
            say(f"The simulator of {key!r} ran {entry.model.calls:,} times.")
    if is_resumed and runner.reused:  # a first run only reuses its own repeats
        say(f"{runner.reused:,} solves came from the journal, and {runner.solved:,} were new.")
    return page


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Keep two runs from mixing their files. SQLite's lock is portable, and dies with us."""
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
                    say(f"Another run is using {folder}. Waiting for it to end.")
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
            sheet = built_flowsheet(study, out, runner, results)
            results.append(sheet.solve(**study.flowsheet[1].for_solve, runner=runner))
        else:
            _generate_all(study, out, runner, results)
    except SurrogateError as error:
        write_report(out, error, *results, title=study.title)
        raise
    return write_report(out, *results, title=study.title)


def built_flowsheet(study: Study, out: Path, runner: Runner, results: list[object]) -> "Flowsheet":
    """With all the surrogates that the study asks for. Each build joins `results` as it ends."""
    assert study.flowsheet is not None
    sheet, keys = _flowsheet(study, _generate_all(study, out, runner, results)), study.flowsheet[1]
    if keys.tolerance is not None:
        results.append(built := sheet.build(**keys.for_build, runner=runner))
        for key, unit in built.builds.items():
            _keep(unit, out, file_stem(key))
    return sheet


def _generate_all(
    study: Study, out: Path, runner: Runner, results: list[object]
) -> dict[str, Build]:
    builds = {}
    for key, entry in study.submodels.items():
        if not entry.is_unit:
            builds[key] = _generate(entry, out, runner)
            results.append(builds[key])
    return builds


def _flowsheet(study: Study, builds: Mapping[str, Build]) -> "Flowsheet":
    from surrogate import Flowsheet  # Pyomo is slow to import

    assert study.flowsheet is not None
    (connect, keys), sheet = study.flowsheet, Flowsheet(study.title)
    for key, entry in study.submodels.items():
        if entry.is_unit:
            sheet.add(key, entry.model, **entry.options)
        else:
            sheet.add(key, builds[key].surrogate, model=entry.model)
    with blame(keys.function):
        connect(sheet)
    return sheet


def _generate(entry: Entry, out: Path, runner: Runner) -> Build:
    try:
        built = build(entry.model, runner=runner, **entry.options)
    except SamplingError as error:
        _keep_samples(error.samples, out, entry.stem)
        raise
    _keep(built, out, entry.stem)
    return built


def _keep(built: Build, out: Path, stem: str) -> None:
    _keep_samples(built.samples, out, stem)
    built.surrogate.save(out / f"{stem}.surrogate.json")


def keep_failed_runs(study: Study, out: Path) -> None:
    for entry in study.submodels.values():
        if isinstance(entry.model, BlackBox) and entry.model.failed_runs:
            path, runs = out / f"{entry.stem}.failed-runs.json", entry.model.failed_runs
            write_text(path, json.dumps([asdict(run) for run in runs], indent=1))
            say(f"The inputs and outputs of {len(runs)} failed runs are in {path}.")


def _keep_samples(samples: Samples, out: Path, stem: str) -> None:
    write_text(out / f"{stem}.samples.csv", to_csv(samples.table()))
