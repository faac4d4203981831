"""Print each requirement of pyproject.toml pinned to its lower bound, as a requirements file."""

import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[2] / "pyproject.toml"
# The development tools have no bounds, and the Makefile says why WaterTAP is not installed.
LEFT_OUT = ("dev", "watertap")


def requirements():
    """Return the dependencies and the users' extras."""
    project = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]
    groups = project["optional-dependencies"]
    extras = [group for name, group in groups.items() if name not in LEFT_OUT]
    return [line for group in [project["dependencies"], *extras] for line in group]


def pinned(requirement):
    """Replace the lower bound by an exact version, and keep any environment marker."""
    specifier, semicolon, marker = requirement.partition(";")
    if ">=" not in specifier:
        raise ValueError(f"{requirement!r} has no lower bound.")
    return specifier.replace(">=", "==") + semicolon + marker


if __name__ == "__main__":
    print("\n".join(map(pinned, requirements())))
