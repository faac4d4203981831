"""Resolution of the package names `flowsheets` and `pipelines` to our folders or the user's.

Ours are namespace packages, so Python lets a user's package hide them, and merges a user's plain
folder with them. That is right for the user's code and wrong for our commands.
"""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import module_from_spec

NAMES = ("flowsheets", "pipelines")
# No pathlib: this runs while a user's file of that name could still be imported in its place.
ROOT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))  # noqa: PTH120


def pin(name: str) -> None:
    """Make the package `name` mean our folder alone."""
    if _is_shadowed_or_merged(name):
        _unload(name)
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [_bundled_folder(name)]
        sys.modules[name] = module_from_spec(spec)


def unpin() -> None:
    """Undo `pin` for both names. Our modules that are already imported go on working."""
    for name in NAMES:
        if getattr(sys.modules.get(name), "__path__", None) == [_bundled_folder(name)]:
            _unload(name)


def demote_current_folder() -> None:
    """Move the current folder from the start of `sys.path` to its end.

    `python -m` searches the current folder first, where a csv.py would replace the real one.
    """
    if sys.path and sys.path[0] == os.getcwd() and os.path.realpath(sys.path[0]) != ROOT:  # noqa: PTH109
        sys.path.append(sys.path.pop(0))


def _bundled_folder(name: str) -> str:
    return ROOT + os.sep + name


def _is_shadowed_or_merged(name: str) -> bool:
    spec = PathFinder.find_spec(name)
    locations = spec.submodule_search_locations if spec else None
    return {os.path.realpath(location) for location in locations or ()} != {_bundled_folder(name)}


def _unload(package: str) -> None:
    for name in list(sys.modules):
        if name.partition(".")[0] == package:
            del sys.modules[name]
