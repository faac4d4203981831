"""The options of `Flowsheet.build`, and those of a unit that it builds."""

from typing import Annotated

from pydantic import Field

from surrogate._settings import Count, Natural, OptionSet
from surrogate.errors import InputError, listing
from surrogate.generation.options import ControlOptions


class BuildOptions(OptionSet):
    """The validated arguments of `Flowsheet.build`."""

    tolerance: Annotated[float, Field(gt=0, lt=1, strict=True)]
    max_solves: Count
    validation: Annotated[int, Field(ge=8, strict=True)] | None
    seed: Natural


def check_unit_options(options: ControlOptions) -> None:
    """Raise an InputError for options that the flowsheet's own optima replace."""
    refused = options.changed_keys("scenarios", "weights", "reoptimize", "active_set", "seed")
    if options.method == "optimal":
        refused.append("method")
    if refused:
        raise InputError(
            f"{listing(refused)} cannot be given to a unit that its flowsheet builds: the "
            "flowsheet's own optima serve instead. Leave that out, or call generate() yourself."
        )
