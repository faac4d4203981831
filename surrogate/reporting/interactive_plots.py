"""The report's interactive plots of a surrogate, with sliders for its inputs.

The page embeds the coefficients, and the scripts in page/ evaluate them.
"""

from typing import Any

import numpy as np

from surrogate._tolerances import OPTIMUM_ACCURACY, SAME_POINT
from surrogate.engines.layout import Variable, box
from surrogate.fitting.accuracy import Validation, largest_absolute_error
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.surrogate import (
    Surrogate,
    boundaries_of,
    function_of,
    main_outputs,
    stored_content,
)
from surrogate.reporting.document import Explorer, Heading, Note, PagePart, Picture, format_label
from surrogate.reporting.figures import BLUE, Axes, panels
from surrogate.reporting.regions import feasible_interval

_MAX_SLICES, _SLICE_POINTS = 12, 41
_MAX_NUMBERS = 500_000  # about 10 MB of page


def explorer_parts(surrogate: Surrogate) -> list[PagePart]:
    """Return the explorer, or only fixed slices if the fit is too large to embed."""
    slices, content = _slice_plots(surrogate), stored_content(surrogate)
    if (count := _count_numbers(content["fit"])) > _MAX_NUMBERS:
        reason = f"The fit's {count:,} coefficients are too many for sliders here. Use predict."
        return [Heading("Slices"), slices, Note(reason)]
    return [Heading("Explore"), Explorer(_script_data(surrogate, content), slices)]


def _script_data(surrogate: Surrogate, content: dict[str, Any]) -> dict[str, Any]:
    """Return the surrogate file's content, with the values that `predict` derives from it.

    A limit counts as violated only beyond its entry in "limit_tolerances".
    """
    function, validation = function_of(surrogate), surrogate.validation or Validation()
    ranges = function.typical[1]
    tolerances = SAME_POINT * ranges[[limit.column for limit in surrogate.limits]]
    tolerances[len(tolerances) - len(boundaries_of(surrogate)) :] = SAME_POINT
    unused = ("validation", "controlled", "constants", "prices")
    return {
        "file": {key: value for key, value in content.items() if key not in unused},
        "limit_tolerances": tolerances.tolist(),
        "range_tolerance": OPTIMUM_ACCURACY,
        "cube_tolerance": SAME_POINT,
        "inverse_transform": np.linalg.inv(function.domain.matrix).tolist(),
        "output_ranges": _output_ranges(surrogate),
        "errors": [largest_absolute_error(validation, output.name) for output in surrogate.outputs],
    }


def _output_ranges(surrogate: Surrogate) -> list[list[float]]:
    """Estimate each output's minimum and maximum from random feasible points."""
    function = function_of(surrogate)
    x = function.domain.from_cube(np.random.default_rng(0).random((256, len(surrogate.inputs))))
    x = np.vstack([box(surrogate.inputs)[0], x[~function.is_infeasible(x)]])
    values = function.evaluate(x)[:, : len(surrogate.outputs)]
    return np.nan_to_num(np.c_[values.min(axis=0), values.max(axis=0)]).tolist()


def _count_numbers(content: Any) -> int:
    if isinstance(content, dict):
        content = list(content.values())
    if not isinstance(content, list):
        return 1
    is_flat = not content or isinstance(content[0], float)
    return len(content) if is_flat else sum(map(_count_numbers, content))


def _slice_plots(surrogate: Surrogate) -> Picture:
    """Plot the main outputs along each input, through the nominal point."""
    function = function_of(surrogate)

    def draw(axes: Axes, pair: tuple[Output, Variable]) -> None:
        output, v = pair
        axis = surrogate.inputs.index(v)
        x = np.tile(box(surrogate.inputs)[0], (_SLICE_POINTS, 1))
        x[:, axis] = np.linspace(*feasible_interval(function, x[:1], axis), len(x))[:, 0]
        axes.plot(x[:, axis], function.evaluate(x)[:, surrogate.outputs.index(output)], color=BLUE)
        axes.set(xlabel=format_label(v.name, v.unit), ylabel=format_label(output.name, output.unit))

    outputs = main_outputs(surrogate)[: max(1, _MAX_SLICES // len(surrogate.inputs))]
    pairs = [(output, v) for output in outputs for v in surrogate.inputs]
    return panels(pairs, draw, "Slices of the surrogate, with the other inputs at nominal.")
