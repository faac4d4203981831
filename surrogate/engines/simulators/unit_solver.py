"""A simulator's steady states one at a time, with derivatives from finite differences."""

from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.finite_differences import (
    Steps,
    expand,
    forward_slopes,
)
from surrogate.engines.simulators.derivatives.hessian_update import updated_mixed_derivatives
from surrogate.engines.simulators.derivatives.noise_estimation import noise_after_move, noise_at
from surrogate.engines.simulators.derivatives.step_lengths import measured_steps
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.unit_solver import TaylorModel, UnitError, UnitSolver
from surrogate.numerics.scaling import GUESS_FRACTION

_QUIET = 1e-10  # of the largest signal: with no more noise, one run a variable gives the slopes
_NEW_SIZE = 5  # a result that changes by this factor may have another noise
_FORWARD_STEP = 1e-5  # of a variable's size


class SimulatorUnitSolver(UnitSolver):
    """Its runs are kept in `cache`, and looked up there first."""

    def __init__(self, probe: CachedSimulator, cache: MutableMapping[bytes, Array]) -> None:
        self._probe, self._cache, self.layout = probe, cache, probe.layout
        self._count = len(probe.start)
        self._counted: set[bytes] = set()
        self._noise, self._steps = np.zeros(0), np.zeros(0)
        self._measured: list[Array] = []  # the signals wherever the noise was measured

    def start(self, near: Array) -> Array:
        with self._running() as probe:
            return probe(near[: self._count])

    def expand(self, values: Array, previous: TaylorModel | None = None) -> TaylorModel:
        x = values[: self._count]
        with self._running() as probe:
            self._measure_noise(values)
            is_quiet = (self._noise <= _QUIET * np.abs(values).max()).all()
            if previous is None:  # mixed differences cost the square of the variables
                taylor = expand(
                    probe, x, Steps(self._steps), range(len(x)), len(x), one_sided=is_quiet
                )
                slopes, curvatures = taylor.slopes, taylor.curvatures
            elif is_quiet:
                slopes = forward_slopes(
                    probe, x, _FORWARD_STEP * self._sizes(x), previous.curvatures
                )
                curvatures = self._updated_curvatures(previous, values, slopes)
            else:
                taylor = expand(probe, x, Steps(self._steps), range(len(x)))
                slopes = taylor.slopes
                curvatures = taylor.curvatures + updated_mixed_derivatives(
                    previous, taylor, self._steps
                )
        return TaylorModel(values, tuple(range(len(x))), slopes, curvatures, self._noise)

    def move(self, site: TaylorModel, position: Array) -> Array:
        return self.start(position)

    def _measure_noise(self, values: Array) -> None:
        """Set the noise and the steps at first, and again if a noisy result has another size."""
        probe, x = self._probe, values[: self._count]
        if self._measured:
            now = probe.results.magnitudes(values)
            known = probe.results.magnitudes(np.array(self._measured))
            is_new = (_NEW_SIZE * now < known.min(axis=0)) | (now > _NEW_SIZE * known.max(axis=0))
            if not (is_new & (self._noise > _QUIET * np.abs(values).max())).any():
                return
            noise = noise_after_move(probe, x, self._noise, self._measured[-1])
        else:
            noise = noise_at(probe, x)
        self._noise, self._steps = noise, measured_steps(probe, x, noise)
        self._measured.append(values)

    def _sizes(self, x: Array) -> Array:
        probe = self._probe
        return np.minimum(
            np.maximum(np.abs(x), GUESS_FRACTION * probe.scale), probe.upper - probe.lower
        )

    def _updated_curvatures(self, previous: TaylorModel, values: Array, slopes: Array) -> Array:
        """The least change that explains how the slopes moved (Powell's symmetric Broyden).

        The values move that from the middle of the step to its end (Zhang, Deng and Chen, 1999).
        """
        x = values[: self._count]
        scale, move = self._sizes(x), x - previous.position
        if np.abs(move / self._steps).max() < 1:  # too short to tell curvature from noise
            return previous.curvatures
        step = move / scale
        third = 6 * (previous.values - values) + 3 * (previous.slopes + slopes) @ move
        surprise = (slopes - previous.slopes - previous.curvatures @ move) * scale
        surprise += third[:, None] * step / (step @ step)
        half = surprise[:, :, None] * step / (step @ step)
        along = (surprise @ step)[:, None, None] * np.outer(step, step) / (step @ step) ** 2
        change = half + half.transpose(0, 2, 1) - along
        return previous.curvatures + change / np.outer(scale, scale)

    @contextmanager
    def _running(self) -> Iterator[CachedSimulator]:
        probe = self._probe
        own, probe.cache, before = probe.cache, self._cache, probe.requests
        answers = probe.seen = list[Array]()
        try:
            yield probe
        except RunError as error:
            raise UnitError(str(error), advice=error.advice) from None
        finally:
            probe.cache, probe.seen = own, None
            # A point counts once, whether it was run now or came from a journal.
            new = {values[: self._count].tobytes() for values in answers} - self._counted
            self._counted |= new
            failures = probe.requests - before - len(answers)
            self.solves += len(new) + failures
