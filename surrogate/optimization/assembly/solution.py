"""The record of a flowsheet's optimum, which every solver returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from surrogate._arrays import Array
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.sensitivities import OptimumSensitivities
from surrogate.optimization.structure.units import Unit


@dataclass(frozen=True, eq=False, kw_only=True)
class FlowsheetSolution:
    """An optimum x of a flowsheet's `glass_box`.

    For each rigorous unit it has the `signals`, and as `prices` the objective's derivative in each
    output. The `sensitivities` are computed on request. A `caveat` is a warning for the user.
    `point` has the multipliers too, if the solver worked on the full-space program.
    """

    glass_box: GlassBoxNLP
    x: Array
    signals: Mapping[Unit, Array] = field(default_factory=dict)
    prices: Mapping[Unit, Array] = field(default_factory=dict)
    sensitivities: Callable[[], OptimumSensitivities] = OptimumSensitivities
    caveat: str = ""
    point: KKTPoints | None = None

    @property
    def objective(self) -> float:
        """The optimal objective, with the user's sign."""
        return self.glass_box.objective(self.x)
