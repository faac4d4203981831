"""The JSON file that stores an optimizer's state.

Format 2 adds the Gaussian-process method, the setting `noise` and the memory's `watch`. A state
that needs none of them is still written as format 1, which the first release can read.
"""

from typing import Any

from surrogate._files import PathLike
from surrogate._formats import Strict, load_json, require, save_json
from surrogate.engines.layout import Variable
from surrogate.rto.records import Memory, SearchProgress, Settings

KIND, VERSION = "optimizer", 2


class OptimizerState(Strict):
    """The content of a state file. The inputs and constraints identify the model."""

    inputs: tuple[Variable, ...]
    constraints: list[str]
    settings: Settings
    memory: Memory


def save_state(path: PathLike, state: OptimizerState) -> None:
    """Write the state in the oldest format that can represent it."""
    settings = state.settings
    is_new = settings.method == "gaussian-process" or settings.noise is not None
    if is_new or state.memory.watch != SearchProgress():
        save_json(path, KIND, VERSION, state)
    else:
        added = {"settings": {"noise"}, "memory": {"watch"}}
        save_json(path, KIND, 1, state.model_dump(mode="json", exclude=added))


def load_state(path: PathLike) -> OptimizerState:
    """Read a state file, and raise InputError if it is damaged."""
    return load_json(path, KIND, VERSION, _validate_state)


def _validate_state(content: dict[str, Any]) -> OptimizerState:
    state = OptimizerState.model_validate(content)
    memory, progress = state.memory, state.memory.watch
    require(content["settings"].get("method"), "it names no method")
    require(len(memory.queue) == 1, "it has no next visit")
    for visit in memory.visits + memory.queue:
        is_inside = len(visit.u) == len(state.inputs) and all(0 <= x <= 1 for x in visit.u)
        require(is_inside, "a visit is out of bounds")
        is_complete = visit.values is None or len(visit.values) == 1 + len(state.constraints)
        require(is_complete, "values are missing")
    successful = [None, *(k for k, visit in enumerate(memory.visits) if visit.values)]
    indices = (memory.current, memory.slopes_at, progress.record)
    require(all(k in successful for k in indices), "its setpoint was never visited")
    require(
        progress.since <= (memory.current or 0), "its setpoint is from before the plant changed"
    )
    return state
