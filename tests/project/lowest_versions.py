"""Print each requirement of pyproject.toml pinned to its lower bound, as a requirements file."""

import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[2] / "pyproject.toml"


def requirements():
    """Return the dependencies and the users' extras. The development tools have no bounds."""
    project = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    return [line for group in [project["dependencies"], *extras] for line in group]


def pinned(requirement):
    """Replace the lower bound by an exact version, and keep any environment marker."""
    specifier, semicolon, marker = requirement.partition(";")
    if ">=" not in specifier:
        raise ValueError(f"{requirement!r} has no lower bound.")
    return specifier.replace(">=", "==") + semicolon + marker


if __name__ == "__main__":
    print("\n".join(map(pinned, requirements())))
