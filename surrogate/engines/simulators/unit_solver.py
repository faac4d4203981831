"""Taylor models of a simulator as a flowsheet's unit, by finite differences and secant updates."""

from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.finite_differences import (
    DifferenceSteps,
    differentiate,
    forward_jacobian,
)
from surrogate.engines.simulators.derivatives.hessian_update import updated_mixed_derivatives
from surrogate.engines.simulators.derivatives.noise_estimation import (
    estimate_noise,
    reestimate_noise,
)
from surrogate.engines.simulators.derivatives.step_lengths import adaptive_step_lengths
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.unit_solver import TaylorModel, UnitError, UnitSolver
from surrogate.numerics.scaling import GUESS_FRACTION

_NEGLIGIBLE_NOISE = 1e-10  # of the largest signal: below this, forward differences are enough
_REESTIMATION_RATIO = 5  # a result that changes by this factor may have another noise
_FORWARD_STEP = 1e-5  # of a variable's scale


class SimulatorUnitSolver(UnitSolver):
    """The unit solver of a simulator. Runs are looked up in `cache` first, and stored there."""

    def __init__(self, simulator: CachedSimulator, cache: MutableMapping[bytes, Array]) -> None:
        self._simulator, self._cache, self.layout = simulator, cache, simulator.layout
        self._count = len(simulator.start)
        self._counted: set[bytes] = set()
        self._noise, self._steps = np.zeros(0), np.zeros(0)
        self._noise_points: list[Array] = []  # the signals wherever the noise was measured

    def initial_steady_state(self, near: Array) -> Array:
        with self._counted_runs() as simulator:
            return simulator(near[: self._count])

    def taylor_model(self, values: Array, previous: TaylorModel | None = None) -> TaylorModel:
        x = values[: self._count]
        with self._counted_runs() as simulator:
            self._update_noise(values)
            is_noise_free = (self._noise <= _NEGLIGIBLE_NOISE * np.abs(values).max()).all()
            if previous is None:  # only once, since mixed differences take O(n^2) runs
                derivatives = differentiate(
                    simulator,
                    x,
                    DifferenceSteps(self._steps),
                    range(len(x)),
                    len(x),
                    one_sided=is_noise_free,
                )
                jacobian, hessians = derivatives.jacobian, derivatives.hessians
            elif is_noise_free:
                jacobian = forward_jacobian(
                    simulator, x, _FORWARD_STEP * self._variable_scales(x), previous.hessians
                )
                hessians = self._psb_update(previous, values, jacobian)
            else:
                derivatives = differentiate(
                    simulator, x, DifferenceSteps(self._steps), range(len(x))
                )
                jacobian = derivatives.jacobian
                hessians = derivatives.hessians + updated_mixed_derivatives(
                    previous, derivatives, self._steps
                )
        return TaylorModel(values, tuple(range(len(x))), jacobian, hessians, self._noise)

    def solve_at(self, taylor: TaylorModel, position: Array) -> Array:
        return self.initial_steady_state(position)

    def _update_noise(self, values: Array) -> None:
        """Estimate the noise and the steps, at first and when a noisy result changes magnitude."""
        simulator, x = self._simulator, values[: self._count]
        if self._noise_points:
            now = simulator.reader.magnitudes(values)
            known = simulator.reader.magnitudes(np.array(self._noise_points))
            is_new = (_REESTIMATION_RATIO * now < known.min(axis=0)) | (
                now > _REESTIMATION_RATIO * known.max(axis=0)
            )
            if not (is_new & (self._noise > _NEGLIGIBLE_NOISE * np.abs(values).max())).any():
                return
            noise = reestimate_noise(simulator, x, self._noise, self._noise_points[-1])
        else:
            noise = estimate_noise(simulator, x)
        self._noise, self._steps = noise, adaptive_step_lengths(simulator, x, noise)
        self._noise_points.append(values)

    def _variable_scales(self, x: Array) -> Array:
        simulator = self._simulator
        return np.minimum(
            np.maximum(np.abs(x), GUESS_FRACTION * simulator.scale),
            simulator.upper - simulator.lower,
        )

    def _psb_update(self, previous: TaylorModel, values: Array, jacobian: Array) -> Array:
        """Return the Hessians after Powell's symmetric Broyden (PSB) least-change update.

        The modified secant condition of Zhang, Deng and Chen (1999) also uses the values, so that
        the Hessians apply at the end of the step and not at its middle.
        """
        x = values[: self._count]
        scale, step = self._variable_scales(x), x - previous.position
        if np.abs(step / self._steps).max() < 1:  # the change would be mostly noise
            return previous.hessians
        s = step / scale
        third_order = 6 * (previous.values - values) + 3 * (previous.jacobian + jacobian) @ step
        residual = (jacobian - previous.jacobian - previous.hessians @ step) * scale
        residual += third_order[:, None] * s / (s @ s)
        half = residual[:, :, None] * s / (s @ s)
        correction = (residual @ s)[:, None, None] * np.outer(s, s) / (s @ s) ** 2
        change = half + half.transpose(0, 2, 1) - correction
        return previous.hessians + change / np.outer(scale, scale)

    @contextmanager
    def _counted_runs(self) -> Iterator[CachedSimulator]:
        """Use this solver's cache, count the runs, and raise a UnitError if one fails."""
        simulator = self._simulator
        own_cache, simulator.cache, before = simulator.cache, self._cache, simulator.requests
        outputs = simulator.log = list[Array]()
        try:
            yield simulator
        except RunError as error:
            raise UnitError(str(error), advice=error.advice) from None
        finally:
            simulator.cache, simulator.log = own_cache, None
            # A point counts once, whether it was run now or came from a journal.
            new = {values[: self._count].tobytes() for values in outputs} - self._counted
            self._counted |= new
            failures = simulator.requests - before - len(outputs)
            self.solves += len(new) + failures
