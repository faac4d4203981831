"""A black box whose points are solved on its learnt responses, and confirmed by runs.

A point with c held gets a run if the model's own doubt there is above the noise. Only what that run
shows beyond the noise corrects the model's answer, which averages over many runs. An optimum always
gets a run and takes it as it is, since errors are measured against optima. Where a correction would
be large, the model is not trusted, and the point is solved on the simulator alone.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ACTIVE_MARGIN, OPTIMUM_ACCURACY
from surrogate.engines.active_constraints import active_constraints
from surrogate.engines.engine import Memory
from surrogate.engines.simulators.derivatives.step_lengths import step_lengths
from surrogate.engines.simulators.engine import BlackBoxEngine
from surrogate.engines.simulators.execution.outcomes import RunError
from surrogate.engines.simulators.regression.response_surface import ResponseSurface
from surrogate.engines.simulators.regression.sampling_region import SamplingRegion
from surrogate.engines.simulators.solvers.broyden import LONGEST_MOVE, held_slopes, inside
from surrogate.engines.simulators.solvers.nominal_optimum import NominalOptimum
from surrogate.engines.simulators.solvers.trust_region import searched_columns
from surrogate.engines.solutions import ActiveSet
from surrogate.numerics.newton import newton
from surrogate.numerics.scaling import typical_changes

_NOISE_BAND = 3.0  # standard deviations
_SMALL_CORRECTION = 1e-3  # of an input's scale; what is left after it is of second order
_SMALL_SURPRISE = 1e-3  # of the cost's change over one scale
_MOST_HIDDEN_NOISE = 2e-4  # of a signal's change over one scale
_FEW_AXES = 2  # a grid over these has so few points that each may have its run
_SETTLED_COST = 1e-12  # of its change over one scale
_REACH = 5  # tube radii: how far from its first guess an optimum is sought
_WITHIN_REACH = 0.99  # of that; further out, it was the reach that stopped the search


class RegressionEngine(BlackBoxEngine):
    """With no more than `reserve` runs left of a budget, only optima are still confirmed.

    A doubt below the share `negligible` of a signal's change over one scale is not worth a run.
    """

    def __init__(
        self,
        direct: BlackBoxEngine,
        tube: SamplingRegion,
        responses: ResponseSurface,
        *,
        reserve: int = 0,
        negligible: float = 0.0,
    ) -> None:
        super().__init__(direct.probe, direct.parallel)
        self._direct, self.responses, self._reserve = direct, responses, reserve
        self._tube, self._negligible = tube, negligible
        self.accuracy, self.setup_calls = direct.accuracy, direct.setup_calls

    def fingerprint(self, memory: Memory) -> bytes:
        weights = np.array([process.weights for process in self.responses.processes])
        # The simulator was checked just before it was learnt, and another check would cost runs.
        checked = self._direct.last_fingerprint or self._direct.fingerprint(memory)
        return checked + b"learnt" + weights.tobytes()

    @cached_property
    def centre(self) -> NominalOptimum:
        rough = self._direct.centre
        x = self.model_optimum(rough.x) if self._inputs else rough.x
        # A solver's answer jumps where it needs one iteration more, which no short line shows.
        # Scatter beyond that size, though, is a kink or a poor fit, and must not pass for noise.
        scatter = np.minimum(self.responses.noise, _MOST_HIDDEN_NOISE * self._changes)
        noise = np.maximum(rough.noise, scatter)
        taylor = self.responses.expand(x)  # its curvature rests on all runs, so it has no blur
        lengths = step_lengths(self.probe, taylor, noise, searched_columns(self.layout))
        steps = replace(rough.steps, lengths=lengths)
        return replace(rough, x=x, noise=noise, steps=steps, taylor=taylor, blur=0.0)

    def model_optimum(
        self, guess: Array, reach: float = 1.0, settled: float = _SETTLED_COST
    ) -> Array:
        """With the disturbances of the `guess`, and inputs within `reach` tube radii of its own.

        Further from the runs the model knows nothing, and may well slope down for ever. The search
        ends when the cost has `settled` to that fraction of its typical change.
        """
        probe, count, layout = self.probe, self._inputs, self.layout
        columns = searched_columns(layout)
        scale, sizes = probe.scale[:count], self._changes[columns]
        known: dict[bytes, tuple[Array, Array]] = {}

        def model(move: Array) -> tuple[Array, Array]:
            if move.tobytes() not in known:
                x = np.r_[guess[:count] + move * scale, guess[count:]]
                values, slopes = self.responses.linearize(x)
                scaled = slopes[columns, :count] * scale / sizes[:, None]
                known[move.tobytes()] = values[columns] / sizes, scaled
            return known[move.tobytes()]

        near = LinearConstraint(self._tube.in_radii(np.diag(scale)).T, -reach, reach)
        allowed = {
            "type": "ineq",
            "fun": lambda move: -model(move)[0][1:],
            "jac": lambda move: -model(move)[1][1:],
        }
        ends = ((end - guess)[:count] / scale for end in (probe.lower, probe.upper))
        found = minimize(
            lambda move: model(move)[0][0],
            np.zeros(count),
            jac=lambda move: model(move)[1][0].copy(),
            bounds=list(zip(*ends)),
            constraints=[near, allowed] if layout.constraints else [near],
            method="SLSQP",
            options={"ftol": settled},
        )
        # Where the constraints cannot be met so near, SLSQP may end beyond the reach.
        move = found.x * scale
        move /= max(1.0, np.abs(self._tube.in_radii(move)).max() / reach)
        return inside(probe, guess[:count] + move, guess[count:])

    @cached_property
    def _changes(self) -> Array:
        """How far each signal moves when the variables move by their scales."""
        taylor = self._direct.centre.taylor
        return positive_or(typical_changes(taylor.slopes, taylor.curvatures, self.probe.scale))

    def _optimum(self, guess: Array) -> tuple[Array, ActiveSet]:
        layout, x = self.layout, self.model_optimum(guess, _REACH)
        values, slopes = self.responses.linearize(x)
        columns, margins = layout.limit_columns, layout.margins(values)
        shares, gains = margins / self._changes[columns], slopes[:, : self._inputs]
        jacobian = gains * self.probe.scale[: self._inputs]
        gradient = jacobian[layout.cost] / self._changes[layout.cost]
        limits = active_constraints(layout, values, jacobian, gradient, scales=self._changes)
        active = list(limits)

        deviation = self.probe(x) - values
        move, is_small = self._correction(gains[columns[active]], -deviation[columns[active]])
        beyond = np.abs(self._beyond_noise(deviation))
        is_trusted = (
            beyond[layout.cost] <= _SMALL_SURPRISE * self._changes[layout.cost]
            and (is_small or not beyond[columns[active]].any())
            and shares.max(initial=0.0) <= ACTIVE_MARGIN
            and np.abs(self._tube.in_radii((x - guess)[: self._inputs])).max()
            < _WITHIN_REACH * _REACH
        )
        if is_trusted:
            return values + deviation + gains @ move, limits
        if self.probe.tally.ceiling is not None:
            raise RunError("the learnt model is poor there, and max_calls allows no search")
        return super()._optimum(x)

    def _hold(self, rows: Array, point: Array, gradients: bool) -> tuple[Array, Array | None]:
        count = self._inputs
        d, targets = np.split(point, [len(self.centre.x) - count])
        x = self._held_on_model(rows, d, targets)
        if x is None:
            return super()._hold(rows, point, gradients)
        values, slopes = self.responses.linearize(x)
        if self._deserves_a_run(x):
            values = values + self._beyond_noise(self.probe(x) - values)
            move, is_small = self._correction(rows @ slopes[:, :count], targets - rows @ values)
            if not is_small and self.probe.tally.ceiling is None:
                return super()._hold(rows, point, gradients)
            values += slopes[:, :count] @ move
        return values, held_slopes(rows, slopes) if gradients else None

    def _deserves_a_run(self, x: Array) -> bool:
        if self.probe.tally.left <= self._reserve:
            return False
        if len(self.layout.disturbances) <= _FEW_AXES:
            return True
        matters = np.maximum(_NOISE_BAND * self.noise, self._negligible * self._changes)
        return bool((self.responses.doubt(x) > matters).any())

    def _held_on_model(self, rows: Array, d: Array, targets: Array) -> Array | None:
        count, scale = self._inputs, self.probe.scale[: self._inputs]

        def step_at(x: Array) -> tuple[Array, float]:
            values, slopes = self.responses.linearize(x)
            move = self._correction(rows @ slopes[:, :count], targets - rows @ values)[0]
            longest = np.abs(move / scale).max(initial=0.0)
            damped = x[:count] + move / max(1.0, longest / LONGEST_MOVE)
            return inside(self.probe, damped, d) - x, longest

        # The first guess is inside the region that was learnt.
        x = newton(step_at, self.first_guess(d), tolerance=OPTIMUM_ACCURACY)
        return None if x is None else inside(self.probe, x[:count], d)

    def _beyond_noise(self, deviation: Array) -> Array:
        band = _NOISE_BAND * self.noise
        return np.asarray(deviation - np.clip(deviation, -band, band))

    def _correction(self, gains: Array, misses: Array) -> tuple[Array, bool]:
        """The least move of the inputs that makes up for the `misses`, and whether it is small."""
        scale = self.probe.scale[: self._inputs]
        if not gains.size:
            return np.zeros(self._inputs), True
        sizes = positive_or(np.abs(gains * scale).max(axis=1))
        move = np.linalg.lstsq(gains * scale / sizes[:, None], misses / sizes, rcond=None)[0]
        return move * scale, bool(np.abs(move).max() <= _SMALL_CORRECTION)
