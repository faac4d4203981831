"""`surrogate run`: from a study to its files and its report."""

import itertools
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from pipelines.console import say
from pipelines.study import Entry, Study, load_study
from pipelines.user_code import blame
from surrogate import InputError, Runner, SurrogateError, build, write_report
from surrogate._files import DRAFT_SUFFIX, make_folder, write_text
from surrogate.generation import Build
from surrogate.sampling import Samples, SamplingError
from surrogate.tables.writer import to_csv


def run_study(name: str, out: Path, **running: Any) -> Path:
    """`running` holds the Runner's arguments."""
    study = load_study(name)
    with Runner(journal=out / "journal.sqlite", **running) as runner, _sole_use(out):
        try:
            page = _run(study, out, runner)
        except KeyboardInterrupt:
            say("Interrupted. Finished solves are kept: run the same command to resume.")
            raise
    if runner.reused:
        say(f"{runner.reused:,} solves came from the journal, and {runner.solved:,} were new.")
    return page


@contextmanager
def _sole_use(folder: Path) -> Iterator[None]:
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
        (out / name).unlink(missing_ok=True)
    builds: dict[str, Build] = {}
    results: list[object] = []
    try:
        for key, entry in study.submodels.items():
            builds[key] = _build(entry, out, runner)
        if study.flowsheet:
            from surrogate import Flowsheet  # Pyomo is slow to import

            connect, keys = study.flowsheet
            sheet = Flowsheet(study.title)
            for key, built in builds.items():
                sheet.add(key, built.surrogate, model=study.submodels[key].model)
            with blame(keys.function):
                connect(sheet)
            results.append(sheet.solve(**keys.model_dump(exclude={"function"}), runner=runner))
    except SurrogateError as error:
        write_report(out, error, *builds.values(), title=study.title)
        raise
    return write_report(out, *builds.values(), *results, title=study.title)


def _build(entry: Entry, out: Path, runner: Runner) -> Build:
    def keep(samples: Samples) -> None:
        write_text(out / f"{entry.stem}.samples.csv", to_csv(samples.table()))

    try:
        built = build(entry.model, runner=runner, **entry.options)
    except SamplingError as error:
        keep(error.samples)
        raise
    keep(built.samples)
    built.surrogate.save(out / f"{entry.stem}.surrogate.json")
    return built
