"""Modifier adaptation (eqs. 2.5 to 2.8)."""

import numpy as np

from surrogate.rto import gradients
from surrogate.rto.problem import Modified, Problem, modifiers_at, optimize
from surrogate.rto.records import Memory, Settings, Visit


def propose(problem: Problem, memory: Memory, settings: Settings, kind: str) -> Visit | None:
    """The next visit, with gradients of the given `kind`. None once the inputs stay put."""
    assert memory.current is not None
    here = memory.visits[memory.current]
    u, slopes = np.array(here.u), gradients.estimate(memory, settings, kind)
    if slopes.ndim == 1:
        return Visit(u=slopes.tolist(), role="probe")
    memory.slopes, memory.slopes_at = slopes.tolist(), memory.current
    fresh = modifiers = modifiers_at(problem, u, np.array(here.values), slopes)
    if memory.modifiers is not None:
        modifiers = fresh + (1 - settings.modifier_filter) * (np.array(memory.modifiers) - fresh)
    memory.modifiers = modifiers.tolist()
    # Each failure since the last good setpoint halves how far the next move may go.
    failures = [
        v for v in memory.visits[memory.current :] if v.values is None and v.role == "iterate"
    ]
    reach = min([settings.largest_move, *(np.abs(u - v.u).max() / 2 for v in failures)])
    move = optimize(Modified(problem, modifiers), u, reach) - u
    if np.abs(move).max() < settings.tolerance and not failures:
        # A filter can be slow to pass on what the plant shows, which is not convergence.
        unfiltered = (
            move if modifiers is fresh else optimize(Modified(problem, fresh), u, reach) - u
        )
        if np.abs(unfiltered).max() < settings.tolerance:
            if kind != "broyden" or memory.current < len(memory.visits) - 1 or not memory.current:
                return None
            # Broyden's gradient is only right along the last moves, so it is measured afresh.
            memory.slopes, memory.slopes_at = None, None
            return propose(problem, memory, settings, kind)
    return Visit(u=(u + settings.input_filter * move).tolist(), role="iterate")
