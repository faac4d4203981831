"""Study files: the TOML schema for submodels, the flowsheet and its sweep, and its loader."""

import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import field_validator, model_validator

from pipelines.user_code import find_function, study_scope, user_errors
from soc_surrogate import bundled
from soc_surrogate.folders import Scope
from surrogate._files import file_stem, read_text, write_text
from surrogate._formats import require_version
from surrogate._settings import Count, Natural, OptionSet, Positive, parse
from surrogate.errors import InputError, listing
from surrogate.generation.options import ControlOptions, Options
from surrogate.generation.pipeline import check_options
from surrogate.model.declarations import Model, check_name, unit_engine_of
from surrogate.soc import load_combination

VERSION = 1
_FOLDER = Path(__file__).parent


class _SubmodelKeys(Options):
    """The keys of a table [submodels.NAME]."""

    model: str
    arguments: dict[str, Any] = {}
    combination: str | None = None


class FlowsheetKeys(OptionSet):
    """The keys of the table [flowsheet]."""

    function: str
    solver: str = "casadi_ipopt"
    options: dict[str, Any] = {}
    check: bool = True
    refine: bool = False
    starts: Count = 1
    tolerance: Positive | None = None
    max_solves: Count | None = None
    validation: Count | None = None
    seed: Natural | None = None

    @model_validator(mode="after")
    def _require_tolerance(self) -> Self:
        if self.tolerance is None:
            self.refuse("without 'tolerance'", "max_solves", "validation", "seed")
        return self

    @property
    def build_options(self) -> dict[str, Any]:
        """The keywords of `Flowsheet.build`."""
        return self.model_dump(
            include={"tolerance", "max_solves", "validation", "seed"}, exclude_none=True
        )

    @property
    def solve_options(self) -> dict[str, Any]:
        """The keywords of `Flowsheet.solve`."""
        return self.model_dump(include={"solver", "options", "check", "refine", "starts"})


class SweepKeys(OptionSet):
    """The keys of the table [sweep], which the flags of `surrogate sweep` override."""

    scenarios: Count | None = None
    design: str = "sobol"
    seed: Natural = 0
    outputs: list[str] = []
    refine: bool = False

    @field_validator("design")
    @classmethod
    def _require_known_design(cls, design: str) -> str:
        from surrogate.optimization.sweeps.designs import check_design  # Pyomo is slow to import

        return check_design(design)


class _StudyKeys(OptionSet):
    """The top-level keys of a study file."""

    version: Count = VERSION
    title: str | None = None
    submodels: dict[str, _SubmodelKeys] = {}
    flowsheet: FlowsheetKeys | None = None
    sweep: SweepKeys | None = None

    @model_validator(mode="after")
    def _require_work(self) -> Self:
        if not self.submodels and self.flowsheet is None:
            raise ValueError("There is nothing to run. Add a [submodels.NAME] or a [flowsheet].")
        if self.sweep is not None and self.flowsheet is None:
            raise ValueError("There is a [sweep], but no [flowsheet] to sweep. Add one.")
        return self


@dataclass(frozen=True)
class StudySubmodel:
    """A study's submodel, with the options of `generate`. Its files are named after `stem`.

    If `is_unit` is true, the submodel is not generated on its own, but added to the flowsheet as it
    is.
    """

    model: Model
    options: dict[str, Any]
    stem: str
    is_unit: bool


@dataclass(frozen=True)
class Study:
    """A checked study. `flowsheet` is the function that connects the units, with its keys."""

    title: str
    submodels: dict[str, StudySubmodel]
    flowsheet: tuple[Callable[..., object], FlowsheetKeys] | None
    sweep: SweepKeys


def load_study(name: str) -> Study:
    """Read a file or a bundled study, and refuse all that can be refused without solving."""
    path, scope = _locate(name)
    text = re.sub(r"\r\n?", "\n", read_text(path))
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        is_pasted = re.search("[\u00a0\u201c-\u201e]", text)  # these are hard to see in an editor
        hint = " It has no-break spaces or curly quotes: retype any outside a string."
        raise InputError(f"{path} is not valid TOML: {error}.{hint if is_pasted else ''}") from None
    if isinstance(version := content.get("version"), int):
        require_version(path, version, VERSION)
    keys = parse(_StudyKeys, content, str(path))
    submodels = {
        key: _load_submodel(key, submodel_keys, keys.flowsheet, path, scope)
        for key, submodel_keys in keys.submodels.items()
    }
    if len({submodel.stem.casefold() for submodel in submodels.values()}) < len(submodels):
        raise InputError(
            f"{path}: two of {listing(submodels)} would share their files. Rename one."
        )
    flowsheet = None
    if keys.flowsheet:
        flowsheet = find_function(keys.flowsheet.function, path.parent, scope), keys.flowsheet
    # A title that was pasted may hold tabs or line ends.
    title = " ".join(
        filter(None, map(str.strip, (keys.title or "").replace("\t", " ").splitlines()))
    )
    return Study(title or path.stem, submodels, flowsheet, keys.sweep or SweepKeys())


def _locate(name: str) -> tuple[Path, Scope]:
    """Return the study's file and its import scope. A user's file wins over a bundled name."""
    for path in (Path(name), Path(name) / "study.toml"):
        if path.is_file():
            return path, study_scope(path.parent)
    bundled_studies = {path.stem: path for path in sorted((_FOLDER / "studies").glob("*.toml"))}
    if name not in bundled_studies:
        raise InputError(
            f"There is no study file {name}. The bundled ones are {listing(bundled_studies)}."
        )
    bundled.pin("flowsheets")
    return bundled_studies[name], Scope()


def _load_submodel(
    name: str, keys: _SubmodelKeys, flowsheet: FlowsheetKeys | None, path: Path, scope: Scope
) -> StudySubmodel:
    function = find_function(keys.model, path.parent, scope)
    with user_errors(keys.model):
        model = function(**keys.arguments)
    if not isinstance(model, Model):
        raise InputError(
            f"{keys.model} must return a Submodel or BlackBox, not {type(model).__name__}."
        )
    model.name = check_name(name, "a submodel")
    options = keys.model_dump(exclude={"model", "arguments", "combination"}, exclude_unset=True)
    try:
        if keys.combination:
            if keys.changed_keys("measurements", "H"):
                raise InputError("'combination' supplies 'measurements' and 'H'. Remove those.")
            combination = load_combination(path.parent / keys.combination)
            options |= {"measurements": combination.measurements, "H": combination.H}
        is_unit = flowsheet is not None and _is_unit(model, keys, flowsheet)
        if not is_unit:
            check_options(model, parse(Options, options))
    except InputError as error:
        raise InputError(f"{path}: submodels.{name}: {error}") from None
    return StudySubmodel(model, options, file_stem(name), is_unit)


def _is_unit(model: Model, keys: _SubmodelKeys, flowsheet: FlowsheetKeys) -> bool:
    """Return True if the flowsheet is to sample this submodel.

    A submodel with sampling options of its own is always generated on its own.
    """
    if keys.changed_keys(*(Options.model_fields.keys() - ControlOptions.model_fields.keys())):
        return False
    layout = unit_engine_of(model).layout
    needs_flowsheet = bool(layout.inlets or (layout.inputs and layout.cost is None))
    return needs_flowsheet or flowsheet.tolerance is not None


def write_starter(folder: Path) -> Path:
    """Copy the starter model and study into `folder`, and return the study's path."""
    sources = [_FOLDER / "starter" / name for name in ("model.py", "study.toml")]
    if present := [source.name for source in sources if (folder / source.name).exists()]:
        raise InputError(f"{folder} already has {listing(present)}. Choose another folder.")
    for source in sources:
        write_text(folder / source.name, read_text(source))
    return folder / "study.toml"
