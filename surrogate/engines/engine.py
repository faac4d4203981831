"""What the rest of the library asks of a model, however that model is solved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import null_space, qr

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Layout
from surrogate.engines.solutions import ActiveSet, BranchEnd, Kink, Readings, Solutions
from surrogate.engines.unit_solver import UnitSolver
from surrogate.errors import InputError, listing
from surrogate.numerics.linalg.factorization import independent_rows

if TYPE_CHECKING:
    from surrogate.engines.operating_point import OperatingPoint


@dataclass(frozen=True)
class Nominal:
    """The nominal optimum: its signals, the limits that bind, and a typical size of each signal."""

    values: Array
    active: ActiveSet
    scales: Array


@dataclass(frozen=True)
class ReducedDerivatives:
    """Derivatives at the nominal optimum along the inputs `free`, with some limits held.

    `Gs` and `Gsd` are the gains of all signals from those inputs and from the disturbances.
    """

    free: tuple[int, ...]
    Gs: Array
    Gsd: Array
    Juu: Array
    Jud: Array

    @property
    def Fs(self) -> Array:
        """How every signal's optimal value moves with d (Straus and Skogestad, eq. A.5)."""
        return self.Gsd - self.Gs @ np.linalg.solve(self.Juu, self.Jud)


_NOISE_LEVELS = 6  # the range that noise alone would span
_ROUND_OFF = 1e-12  # of a size
_AT_FAULT = 0.1  # of the largest part that any input has in a flat direction

Memory = Callable[[bytes], MutableMapping[bytes, Array]]  # a lasting store for each key


class Engine(ABC):
    """Solves one model. A result depends on the points alone, so batches may run anywhere."""

    layout: Layout
    relative_noise = 1e-3  # the default Wn, as a share of each measurement's typical change
    accuracy = 1e-9  # of a solved signal, relative to its size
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
        return np.maximum(_NOISE_LEVELS * self.noise, _ROUND_OFF * self.nominal.scales)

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


def free_inputs(
    layout: Layout, moves: Array, held_gains: Array, prefer: Sequence[int]
) -> tuple[int, ...]:
    """The inputs that best span the freedom which the held limits leave.

    `moves` (inputs by directions) and `held_gains` (limits by directions) are scaled gains along
    directions that satisfy the model's equations.
    """
    count = moves.shape[1] - len(held_gains)
    if count <= 0:
        return ()
    if len(held_gains):
        lengths = positive_or(np.linalg.norm(held_gains, axis=1))
        moves = moves @ null_space(held_gains / lengths[:, None])
    order = [*prefer, *qr(moves.T, mode="r", pivoting=True)[1]]
    chosen = independent_rows(moves[order], 1e-9 * np.abs(moves).max())[:count]
    if len(chosen) < count:
        raise InputError(
            f"The inputs of {layout.name!r} do not determine its states at the nominal optimum. "
            "Check for a state that no equation fixes, such as a level, and specify it."
        )
    return tuple(sorted(int(order[i]) for i in chosen))


def require_curvature(layout: Layout, hessian: Array, moves: Array, floor: float) -> None:
    """Refuse a scaled reduced Hessian that is not positive definite, naming the inputs at fault."""
    if not hessian.size:
        return
    curvatures, directions = np.linalg.eigh(hessian)
    if curvatures[0] > max(floor, _ROUND_OFF * curvatures[-1]):
        return
    weights = np.abs(moves @ directions[:, 0])
    names = [v.name for v, w in zip(layout.inputs, weights) if w >= _AT_FAULT * weights.max()]
    raise InputError(
        f"Juu of {layout.name!r} is not positive definite: at the nominal point the cost is flat "
        f"or falls along {listing(names)}. Give these inputs a price in the cost, make one of them "
        "a constant or a disturbance, or start from another guess."
    )
