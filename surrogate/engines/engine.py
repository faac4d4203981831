"""The Engine interface: optima, fixed-setpoint steady states and derivatives of any model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import NOISE_RANGE, ROUND_OFF, SOLVE_ACCURACY
from surrogate.engines.layout import Layout
from surrogate.engines.reduced_hessian import ReducedDerivatives
from surrogate.engines.solutions import ActiveSet, BranchEnd, Kink, PointQuantities, Solutions
from surrogate.engines.unit_solver import UnitSolver
from surrogate.errors import InputError, listing

if TYPE_CHECKING:
    from surrogate.engines.operating_point import OperatingPoint


@dataclass(frozen=True)
class Nominal:
    """The nominal optimum: its signals, its active set, and the scale of each signal."""

    values: Array
    active: ActiveSet
    scales: Array


StoreFactory = Callable[[bytes], MutableMapping[bytes, Array]]  # a lasting store for each key


class Engine(ABC):
    """A solver of one model. A result depends on the points alone, so batches may run anywhere."""

    layout: Layout
    relative_noise = 1e-3  # the default Wn, as a fraction of each measurement's typical change
    accuracy = SOLVE_ACCURACY  # of a solved signal, relative to its scale
    validation_points = 500
    exact_gradients = True
    chunk_size = 1  # how many points are solved together
    parallel = True  # whether batches may run at the same time
    fallible = False  # whether a point may fail by accident, and not because it has no solution
    setup_calls = 0  # of a simulator, for the nominal optimum and its sensitivities

    @property
    @abstractmethod
    def nominal(self) -> Nominal:
        """The nominal optimum, which is solved on first use."""

    @abstractmethod
    def reduced_derivatives(
        self, active: ActiveSet, prefer: Sequence[int] = ()
    ) -> ReducedDerivatives:
        """Return the gains and the reduced Hessian on the given active set.

        The inputs `prefer` stay free if possible.
        """

    @abstractmethod
    def solve_at_setpoints(
        self, rows: Array, points: Array, *, gradients: bool = False
    ) -> Solutions:
        """Solve with `rows @ signals` at their setpoints. A point is (disturbances, setpoints)."""

    @abstractmethod
    def optimize(self, disturbances: Array, *, gradients: bool = False) -> Solutions:
        """Follow the nominal optimum to each row of disturbances."""

    @abstractmethod
    def fingerprint(self, memory: StoreFactory) -> bytes:
        """Return bytes that change whenever the results could. `memory` may cache the set-up."""

    @abstractmethod
    def unit_solver(self, memory: StoreFactory | None = None) -> UnitSolver:
        """Return a solver of the model as a unit of a flowsheet. `memory` may cache its runs."""

    @abstractmethod
    def at_operating_point(self, operating_point: "OperatingPoint") -> "Engine":
        """Return the engine around another nominal point. It cannot `optimize`."""

    def can_run_concurrently(self) -> bool:
        """Return True if batches may run at the same time."""
        return self.parallel

    def verify(self, values: Array) -> None:
        """Raise a SolveError unless these signals solve the model as its user wrote it.

        There is nothing to do unless the engine works on a translation of that model.
        """
        return

    def branch_ends(
        self, rows: Array | None, origin: Array, points: Array
    ) -> list[BranchEnd | None]:
        """Locate the end of the branch between `origin` and each failed point, if possible.

        The `rows` are kept at their setpoints. With None, the nominal optimum is followed.
        """
        return [None] * len(points)

    @property
    def kinks(self) -> tuple[Kink, ...]:
        """The kinks that can be seen in the model's formulas."""
        return ()

    def switching_variables(self, solutions: Solutions) -> PointQuantities:
        """Return the switching variable of each kink. One that is lost in round-off is zero."""
        return PointQuantities(np.zeros((len(solutions), 0)), None)

    def multipliers(self, optima: Solutions) -> PointQuantities:
        """Return the multiplier of each active constraint. Inactive and unknown ones are NaN."""
        return PointQuantities(np.full((len(optima), len(self.layout.limits)), np.nan), None)

    @property
    def noise(self) -> Array:
        """The standard deviation of each signal's numerical noise."""
        return np.zeros(self.layout.signal_count)

    @property
    def caveats(self) -> tuple[str, ...]:
        """The warnings that go with the nominal optimum, and so with all that rests on it."""
        return ()

    @property
    def resolution(self) -> Array:
        """The least range of each signal that is real, and not noise or round-off."""
        return np.maximum(NOISE_RANGE * self.noise, ROUND_OFF * self.nominal.scales)

    def violations(self, values: Array) -> Array:
        """Return which limits each row of signals violates by more than the solver's accuracy."""
        allowance = 10 * self.accuracy * self.nominal.scales[self.layout.limit_columns]
        return self.layout.margins(values) > allowance


def require_finite_gains(layout: Layout, local: ReducedDerivatives, names: Sequence[str]) -> None:
    """Raise an InputError if a named signal has a derivative that is not finite."""
    finite = np.isfinite(np.hstack([local.Gs, local.Gsd])).all(axis=1)
    if bad := [name for name, column in zip(names, layout.columns(names)) if not finite[column]]:
        raise InputError(
            f"At the nominal optimum of {layout.name!r}, the derivative of {listing(bad)} is not "
            "a finite number. Look for a root or a logarithm of zero or less, or measure another."
        )
