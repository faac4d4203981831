"""A surrogate to try out in the page. The scripts in page/ evaluate its stored coefficients."""

from typing import Any

import numpy as np

from surrogate.engines.layout import Variable, box
from surrogate.fitting.accuracy import Validation, largest_absolute_error
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.input_checks import ON_THE_EDGE, ON_THE_LIMIT
from surrogate.fitting.surrogate import (
    Surrogate,
    function_of,
    main_outputs,
    stored_content,
    walls_of,
)
from surrogate.reporting.document import Explorer, Heading, Note, Part, Picture, labelled
from surrogate.reporting.figures import BLUE, Axes, panels
from surrogate.reporting.regions import feasible_reach

_MOST_SLICES, _SLICE_POINTS = 12, 41
_MOST_NUMBERS = 500_000  # about 10 MB of page


def explorer_parts(surrogate: Surrogate) -> list[Part]:
    still, file = _slices(surrogate), stored_content(surrogate)
    if (count := _count_numbers(file["fit"])) > _MOST_NUMBERS:
        reason = f"Its {count:,} coefficients are too many for sliders in this page. Use predict."
        return [Heading("Slices"), still, Note(reason)]
    return [Heading("Explore"), Explorer(_script_data(surrogate, file), still)]


def _script_data(surrogate: Surrogate, file: dict[str, Any]) -> dict[str, Any]:
    """The file, and what `predict` derives from it. A limit may be passed by its `allowance`."""
    function, validation = function_of(surrogate), surrogate.validation or Validation()
    ranges = function.typical[1]
    allowances = ON_THE_LIMIT * ranges[[limit.column for limit in surrogate.limits]]
    allowances[len(allowances) - len(walls_of(surrogate)) :] = ON_THE_LIMIT
    unused = ("validation", "controlled", "constants", "prices")
    return {
        "file": {key: value for key, value in file.items() if key not in unused},
        "allowances": allowances.tolist(),
        "range_slack": ON_THE_EDGE,
        "slant_slack": ON_THE_LIMIT,
        "unslant": np.linalg.inv(function.domain.matrix).tolist(),
        "spans": _spans(surrogate),
        "errors": [largest_absolute_error(validation, output.name) for output in surrogate.outputs],
    }


def _spans(surrogate: Surrogate) -> list[list[float]]:
    """The least and the most that each output usually is."""
    function = function_of(surrogate)
    x = function.domain.from_cube(np.random.default_rng(0).random((256, len(surrogate.inputs))))
    x = np.vstack([box(surrogate.inputs)[0], x[~function.is_beyond(x)]])
    values = function.evaluate(x)[:, : len(surrogate.outputs)]
    return np.nan_to_num(np.c_[values.min(axis=0), values.max(axis=0)]).tolist()


def _count_numbers(content: Any) -> int:
    if isinstance(content, dict):
        content = list(content.values())
    if not isinstance(content, list):
        return 1
    is_flat = not content or isinstance(content[0], float)
    return len(content) if is_flat else sum(map(_count_numbers, content))


def _slices(surrogate: Surrogate) -> Picture:
    function = function_of(surrogate)

    def draw(axes: Axes, pair: tuple[Output, Variable]) -> None:
        output, v = pair
        axis = surrogate.inputs.index(v)
        x = np.tile(box(surrogate.inputs)[0], (_SLICE_POINTS, 1))
        x[:, axis] = np.linspace(*feasible_reach(function, x[:1], axis), len(x))[:, 0]
        axes.plot(x[:, axis], function.evaluate(x)[:, surrogate.outputs.index(output)], color=BLUE)
        axes.set(xlabel=labelled(v.name, v.unit), ylabel=labelled(output.name, output.unit))

    outputs = main_outputs(surrogate)[: max(1, _MOST_SLICES // len(surrogate.inputs))]
    pairs = [(output, v) for output in outputs for v in surrogate.inputs]
    return panels(pairs, draw, "Slices of the surrogate, with the other inputs at nominal.")
