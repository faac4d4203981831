"""The file that keeps an optimizer's state.

Format 2 adds the Gaussian-process method, the setting `noise` and the memory's `watch`. A state
that needs none of them is still written as format 1, which the first release can read.
"""

from typing import Any

from surrogate._files import PathLike
from surrogate._formats import Strict, load_json, require, save_json
from surrogate.engines.layout import Variable
from surrogate.rto.records import Memory, Settings, Watch

KIND, VERSION = "optimizer", 2


class OptimizerState(Strict):
    inputs: tuple[Variable, ...]
    constraints: list[str]
    settings: Settings
    memory: Memory


def save_state(path: PathLike, state: OptimizerState) -> None:
    settings = state.settings
    is_new = settings.method == "gaussian-process" or settings.noise is not None
    if is_new or state.memory.watch != Watch():
        save_json(path, KIND, VERSION, state)
    else:
        added = {"settings": {"noise"}, "memory": {"watch"}}
        save_json(path, KIND, 1, state.model_dump(mode="json", exclude=added))


def load_state(path: PathLike) -> OptimizerState:
    return load_json(path, KIND, VERSION, _checked)


def _checked(content: dict[str, Any]) -> OptimizerState:
    state = OptimizerState.model_validate(content)
    memory, watch = state.memory, state.memory.watch
    require(content["settings"].get("method"), "it names no method")
    require(len(memory.queue) == 1, "it has no next move")
    for visit in memory.visits + memory.queue:
        is_inside = len(visit.u) == len(state.inputs) and all(0 <= x <= 1 for x in visit.u)
        require(is_inside, "a move is out of bounds")
        is_complete = visit.values is None or len(visit.values) == 1 + len(state.constraints)
        require(is_complete, "values are missing")
    good = [None, *(k for k, visit in enumerate(memory.visits) if visit.values)]
    marked = (memory.current, memory.slopes_at, watch.record)
    require(all(k in good for k in marked), "its setpoint was never visited")
    require(watch.since <= (memory.current or 0), "its setpoint is from before the plant changed")
    return state
