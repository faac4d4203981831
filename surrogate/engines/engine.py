"""What the rest of the library asks of a model, however that model is solved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import NOISE_RANGE, ROUND_OFF, SOLVE_ACCURACY
from surrogate.engines.layout import Layout
from surrogate.engines.reduced_hessian import ReducedDerivatives
from surrogate.engines.solutions import ActiveSet, BranchEnd, Kink, Readings, Solutions
from surrogate.engines.unit_solver import UnitSolver
from surrogate.errors import InputError, listing

if TYPE_CHECKING:
    from surrogate.engines.operating_point import OperatingPoint


@dataclass(frozen=True)
class Nominal:
    """The nominal optimum: its signals, the limits that bind, and a typical size of each signal."""

    values: Array
    active: ActiveSet
    scales: Array


Memory = Callable[[bytes], MutableMapping[bytes, Array]]  # a lasting store for each key


class Engine(ABC):
    """Solves one model. A result depends on the points alone, so batches may run anywhere."""

    layout: Layout
    relative_noise = 1e-3  # the default Wn, as a share of each measurement's typical change
    accuracy = SOLVE_ACCURACY  # of a solved signal, relative to its size
    validation_points = 500
    exact_gradients = True
    chunk = 1  # how many points are solved together
    parallel = True  # whether batches may run at the same time
    fallible = False  # whether a point may fail by accident, and not because it has no solution
    setup_calls = 0  # of a simulator, for the nominal optimum and its sensitivities

    @property
    @abstractmethod
    def nominal(self) -> Nominal: ...

    @abstractmethod
    def expand(self, held: ActiveSet, prefer: Sequence[int] = ()) -> ReducedDerivatives:
        """Linearize with the limits `held`, keeping the inputs `prefer` free if possible."""

    @abstractmethod
    def hold(self, rows: Array, points: Array, *, gradients: bool = False) -> Solutions:
        """Solve with `rows @ signals` at given targets. A point is (disturbances, targets)."""

    @abstractmethod
    def optimize(self, disturbances: Array, *, gradients: bool = False) -> Solutions:
        """Follow the nominal optimum to each row of disturbances."""

    @abstractmethod
    def fingerprint(self, memory: Memory) -> bytes:
        """Bytes that change whenever the model's results could. `memory` may keep its set-up."""

    @abstractmethod
    def explorer(self, memory: Memory | None = None) -> UnitSolver:
        """For solving it as a unit of a flowsheet. `memory` may keep its runs."""

    @abstractmethod
    def anchored(self, anchor: "OperatingPoint") -> "Engine":
        """The same model around another nominal point. It can `expand` and `hold` only."""

    def verify(self, values: Array) -> None:
        """Raise a SolveError unless these signals solve the model as its user wrote it.

        There is nothing to do unless the engine works on a translation of that model.
        """
        return

    def endings(self, rows: Array | None, origin: Array, points: Array) -> list[BranchEnd | None]:
        """Where and why solutions end on the way from `origin` to points that failed, if known.

        The `rows` are held. Without any, the nominal optimum is followed.
        """
        return [None] * len(points)

    @property
    def kinks(self) -> tuple[Kink, ...]:
        """Those that can be seen in the model's formulas."""
        return ()

    def kink_arguments(self, solutions: Solutions) -> Readings:
        """The argument of each of the `kinks` at solved points. One lost in round-off is zero."""
        return Readings(np.zeros((len(solutions), 0)), None)

    def multipliers(self, optima: Solutions) -> Readings:
        """The multiplier of each active limit. All others, and those not known, are NaN."""
        return Readings(np.full((len(optima), len(self.layout.limits)), np.nan), None)

    @property
    def noise(self) -> Array:
        """The size of each signal's numerical noise."""
        return np.zeros(self.layout.width)

    @property
    def caveats(self) -> tuple[str, ...]:
        """The warnings that go with the nominal optimum, and so with all that rests on it."""
        return ()

    @property
    def resolution(self) -> Array:
        """The least range of each signal that is real, and not noise or round-off."""
        return np.maximum(NOISE_RANGE * self.noise, ROUND_OFF * self.nominal.scales)

    def violations(self, values: Array) -> Array:
        """Which limits each row of signals breaks by more than the solver's accuracy."""
        allowance = 10 * self.accuracy * self.nominal.scales[self.layout.limit_columns]
        return self.layout.margins(values) > allowance


def require_finite_gains(layout: Layout, local: ReducedDerivatives, names: Sequence[str]) -> None:
    finite = np.isfinite(np.hstack([local.Gs, local.Gsd])).all(axis=1)
    if bad := [name for name, column in zip(names, layout.columns(names)) if not finite[column]]:
        raise InputError(
            f"At the nominal optimum of {layout.name!r}, the slope of {listing(bad)} is not a "
            "finite number. Look for a root or a logarithm of zero or less, or measure another."
        )
