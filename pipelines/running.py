"""`surrogate run`: from a study to its files and its report."""

from pathlib import Path

from pipelines.study import Entry, load_study
from pipelines.user_code import blame
from surrogate import Flowsheet, Runner, SurrogateError, build, write_report
from surrogate._files import make_folder, write_text
from surrogate.generation import Build
from surrogate.sampling import Samples, SamplingError
from surrogate.tables.writer import to_csv


def run_study(name: str, out: Path, runner: Runner) -> Path:
    study = load_study(name)
    make_folder(out)
    builds: dict[str, Build] = {}
    results: list[object] = []
    try:
        for key, entry in study.submodels.items():
            builds[key] = _build(entry, out, runner)
        if study.flowsheet:
            connect, keys = study.flowsheet
            sheet = Flowsheet(study.title)
            for key, built in builds.items():
                sheet.add(key, built.surrogate, model=study.submodels[key].model)
            with blame(keys.function):
                connect(sheet)
            results.append(sheet.solve(**keys.model_dump(exclude={"function"}), runner=runner))
    except SurrogateError as error:
        # Otherwise an earlier run's report would stand beside this run's files.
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
