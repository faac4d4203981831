"""The options of one solve of a flowsheet."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from surrogate.optimization.solvers.pyomo_solvers import OWN_SOLVER
from surrogate.sampling.runner import Runner


@dataclass(frozen=True)
class Request:
    """The arguments of `Flowsheet.solve`. `tolerance` is that of its last build, or zero.

    A solve that `is_local` starts from the present values, and not from those that a build left.
    """

    runner: Runner
    tolerance: float
    solver: str = OWN_SOLVER
    options: Mapping[str, Any] = field(default_factory=dict)
    check: bool = True
    refine: bool = False
    starts: int = 1
    is_local: bool = False

    @property
    def has_user_tolerances(self) -> bool:
        """True if the answer depends on tolerances other than the library's own."""
        return bool(self.options) or self.solver != OWN_SOLVER
