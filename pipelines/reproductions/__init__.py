"""Reproductions of the papers' results, each compared with the published figures."""

from importlib import import_module
from pathlib import Path

from surrogate import Runner, write_report
from surrogate._files import make_folder
from surrogate.errors import unknown

NAMES = (
    "ammonia",
    "optimal-data",
    "plant-data",
    "reformer",
    "rto-cstr",
    "rto-hydroformylation",
    "rto-williams-otto",
    "tennessee-eastman",
)


def reproduce(name: str, out: Path, runner: Runner) -> Path:
    """Run a reproduction, write its report in `out`, and return the report's page.

    Each module has a TITLE, and a `compute(runner)` that returns what the report shows.
    """
    if name not in NAMES:
        raise unknown("reproduction", name, NAMES)
    make_folder(out)
    module = import_module(f"{__name__}.{name.replace('-', '_')}")
    return write_report(out, *module.compute(runner), title=module.TITLE)
