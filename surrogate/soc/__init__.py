"""Self-optimizing control (SOC): losses, combination matrices H, and measurement selection."""

from surrogate.soc.block_diagonal import select_blocks
from surrogate.soc.data_combination import DataCombination, load_combination
from surrogate.soc.losses import GlobalModel, LocalModel, exact_local, loss, null_space
from surrogate.soc.optimal_data import from_optimal_data
from surrogate.soc.plant_data import curvature_from_steps, from_plant_data, gains_from_steps
from surrogate.soc.selection import Selection, loss_curve, select

__all__ = [
    "DataCombination",
    "GlobalModel",
    "LocalModel",
    "Selection",
    "curvature_from_steps",
    "exact_local",
    "from_optimal_data",
    "from_plant_data",
    "gains_from_steps",
    "load_combination",
    "loss",
    "loss_curve",
    "null_space",
    "select",
    "select_blocks",
]
