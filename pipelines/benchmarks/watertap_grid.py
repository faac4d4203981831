"""The benchmark of an exact sweep against WaterTAP's parameter_sweep, on a partly infeasible grid.

Both sides get the same initialized model. The peer's solver is "ipopt-watertap" on the bundled
Ipopt, which translates the model anew for each row, as Pyomo's own interface writes a file anew.
"""

import contextlib
import io
import time
from typing import Any

import numpy as np

from pipelines.benchmarks.timing import Timings
from surrogate import Flowsheet
from surrogate.idaes import use_bundled_solver

_LEVELS = 6
_RANGES = {"recovery": (0.4, 0.75), "electricity": (0.05, 0.12)}  # the pump cannot reach 0.75
_AGREEMENT = 1e-4


def _plant() -> tuple[Any, dict[str, Any]]:
    """Return reverse osmosis with energy recovery, and the components that the grid varies."""
    from watertap.flowsheets.RO_with_energy_recovery import RO_with_energy_recovery as ro

    model = ro.build()
    ro.set_operating_conditions(model)
    ro.initialize_system(model)
    ro.solve(model)
    ro.optimize_set_up(model)
    recovery = model.fs.RO.recovery_mass_phase_comp[0, "Liq", "H2O"]
    return model, {"recovery": recovery, "electricity": model.fs.costing.electricity_cost}


def time_grid() -> Timings:
    """Time the whole grid. Our time includes the import and the first solve."""
    use_bundled_solver()
    from parameter_sweep import LinearSample, parameter_sweep
    from watertap.core.solvers import get_solver

    with contextlib.redirect_stdout(io.StringIO()):
        model, given = _plant()
        start = time.process_time()
        sheet = Flowsheet.from_pyomo(model, disturbances={k: (given[k], _RANGES[k]) for k in given})
        ours = sheet.sweep(sheet.scenarios(_LEVELS**2, design="grid"))["objective"]
        middle = time.process_time()
        table, _ = parameter_sweep(
            lambda: model,
            lambda _: {k: LinearSample(given[k], *_RANGES[k], _LEVELS) for k in given},
            lambda _: {"cost": model.fs.costing.LCOW},
            optimize_function=lambda plant: get_solver().solve(plant),
        )
        end = time.process_time()
    theirs = table[:, -1]
    is_solved = np.isfinite(theirs)
    if is_solved.all() or not np.allclose(ours[is_solved], theirs[is_solved], rtol=_AGREEMENT):
        raise RuntimeError("the baseline found other answers, or no infeasible row")
    return middle - start, end - middle
