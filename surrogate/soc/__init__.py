"""Self-optimizing variables c = H y: losses, combination matrices and measurement selection."""

from surrogate.soc.blocks import select_blocks
from surrogate.soc.losses import GlobalModel, LocalModel, exact_local, loss, null_space
from surrogate.soc.selection import Selection, loss_curve, select

__all__ = [
    "GlobalModel",
    "LocalModel",
    "Selection",
    "exact_local",
    "loss",
    "loss_curve",
    "null_space",
    "select",
    "select_blocks",
]
