"""Building a surrogate to a tolerance with few solves.

Each round solves fresh points, measures the present surrogate on them, and then adds them to the
fit. The optima among them also show the loss of holding c. While that loss limits the accuracy, c
is improved: first by global SOC on all optima so far, then by sampling the optimal surface itself.
"""

from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.fitting.accuracy import Validation, spans
from surrogate.fitting.forms import Form, fit_form
from surrogate.fitting.surrogate import Surrogate
from surrogate.generation import controls
from surrogate.generation.combination import Combination
from surrogate.generation.options import LOCAL, STRUCTURE, Options
from surrogate.generation.record import Build, Round
from surrogate.generation.validation import (
    Comparison,
    Pair,
    against,
    compare,
    describe_kink,
    regions,
    summarize,
)
from surrogate.model.analysis import nominal_optimum
from surrogate.model.engine import Engine
from surrogate.model.solutions import Solutions
from surrogate.sampling import designs
from surrogate.sampling.runner import Runner
from surrogate.sampling.samples import Samples, label
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables
from surrogate.soc.losses import SpreadModel, exact_local

_LOSS_SHARE = 0.3  # of the tolerance
_GROWTH = 0.3
_CLAIM_MARGIN = 1.5  # fresh points may be worse than the validation's by this factor


def build_to_tolerance(engine: Engine, options: Options, runner: Runner) -> Build:
    return _Refinement(engine, options, runner).run()


class _Refinement:
    def __init__(self, engine: Engine, options: Options, runner: Runner) -> None:
        self.engine, self.options, self.runner = engine, options, runner
        layout = self.layout = engine.layout
        given = options.tolerance
        self.tolerance = (
            given if isinstance(given, dict) else dict.fromkeys(layout.responses, given or 0.0)
        )
        self.gradients = engine.exact_gradients
        fixed_c = ("method", "controlled", "H", "setpoints", "active_set", *STRUCTURE, *LOCAL)
        self.free_c = not options.changed(*fixed_c)
        self.random = np.random.default_rng(options.seed)
        self.corners = self.random.permutation(
            designs.corners(layout.disturbances, 4096, self.random)
        )
        self.first = (2 if self.gradients else 4) * (len(layout.disturbances) + 2)
        scenarios = len(controls.scenario_points(layout, options)) if options.is_global else 0
        self.solves = 2 * len(layout.Wd) * options.reoptimize
        if options.max_solves < (least := self.solves + scenarios + 3 * self.first + 1):
            raise InputError(
                f"max_solves is too small for {layout.name!r}: allow at least {least}."
            )
        self.drawn = {"optima": 0, "held": 0}
        self.optima = self._optimize(engine.nominal.values[None, self._d_columns])
        self.held: list[Solutions] = []  # with gradients to all targets, so that they can be moved
        self.history: list[Round] = []
        found = controls.solve_scenarios(engine, options, runner, self.gradients)
        if found is not None:
            self.solves += len(found)
            self.optima = Solutions.join([self.optima, found])
        self.surface = Surface(engine, controls.design(engine, options, found), runner)
        self.local = (
            engine.expand(self.surface.held) if not self.surface.controlled.chosen else None
        )

    @property
    def _d_columns(self) -> slice:
        first = len(self.layout.inputs) + len(self.layout.states)
        return slice(first, first + len(self.layout.disturbances))

    def run(self) -> Build:
        if self.layout.disturbances:
            self.optima = Solutions.join([self.optima, self._fresh_optima(self.first)])
        self._improve_c()
        if not self._reuses_optima:
            self.held.append(self._fresh_held(self.first))
        best: tuple[float, Surrogate, Samples, Surface] | None = None
        attempts, reason = 0, None
        while True:
            surrogate, samples = self._fit()
            reason = describe_kink(self.surface, regions(self.surface, self.optima))
            room = self.options.max_solves - self.solves
            if reason or room < 2:
                break
            fitted_on = self.surface
            error, loss = self._round(surrogate, room)
            if best is None or error < best[0]:
                best = error, surrogate, samples, fitted_on
            if loss > 1 and not self.free_c and len(self.history) > 1 and error < 2 * loss:
                reason = self._loss_limited(loss)
                surrogate, samples = self._fit()
                break
            if error <= 1:
                attempts += 1
                built = self._finish(*self._fit(), attempts)
                validation = built.surrogate.validation
                assert validation is not None
                if validation.tolerance_met or validation.warnings or not self._learn(built):
                    return self._explain(built, None)
        built = self._finish(surrogate, samples, attempts + 1)
        if best and not reason and self._excess(built) > max(best[0], 1):
            self.surface = best[3]
            built = min(built, self._finish(best[1], best[2], attempts + 1), key=self._excess)
        return self._explain(built, reason)

    @property
    def _reuses_optima(self) -> bool:
        """Whether optima lie so close to the sampled surface that they can be fitted too."""
        return self.free_c or self.surface.optimal

    def _optimize(self, points: Array) -> Solutions:
        self.solves += len(points)
        return self.runner.solve(self.engine, None, points, "optima", self.gradients)

    def _draw(self, kind: str, count: int) -> Array:
        axes = self.layout.disturbances if kind == "optima" else self.surface.axes
        seed = self.options.seed + (1 if kind == "optima" else 2)
        points = designs.sobol(axes, count, seed=seed, skip=self.drawn[kind])
        self.drawn[kind] += count
        return points

    def _fresh_optima(self, count: int) -> Solutions:
        """Corners are where both the loss and a polynomial are at their worst."""
        corners, self.corners = np.split(self.corners, [count // 4])
        return self._optimize(np.vstack([corners, self._draw("optima", count - len(corners))]))

    def _fresh_held(self, count: int) -> Solutions:
        self.solves += count
        surface, points = self.surface, self.surface.widen(self._draw("held", count))
        return self.runner.solve(self.engine, surface.rows, points, "sampling", self.gradients)

    def _round(self, surrogate: Surrogate, room: int) -> tuple[float, float]:
        """Solve fresh points, measure the error and the loss on them, and act on the larger."""
        surface = self.surface
        count = min(room, max(self.first, int(_GROWTH * self.solves)))
        only_optima = surface.optimal or (self.free_c and self._loss(self.optima) > _LOSS_SHARE)
        optimal = count if only_optima or not self.history else max(1, count // 3)
        optimal = optimal if self._reuses_optima else min(optimal, max(1, count // 3))
        pairs, loss = [], 0.0
        if self.layout.disturbances:
            optima = self._fresh_optima(optimal)
            good = optima.take(optima.solved)
            pairs.append(against(surrogate, surface, surface.beside(good), good))
            self.optima, loss, count = (
                Solutions.join([self.optima, optima]),
                self._loss(good),
                count - optimal,
            )
        error = max((self._relative(pair) for pair in pairs), default=0.0)
        if count:
            self.held.append(self._fresh_held(count))
            held = surface.narrow(self.held[-1])
            error = max(error, self._relative(against(surrogate, surface, held.points, held), held))
        action = "checked" if error <= 1 else "more samples"
        if self.free_c and loss > _LOSS_SHARE:
            action = self._improve_c()
        self.history.append(Round(self.solves, error, loss, action))
        return error, loss

    def _allowed(self, over: Solutions | None = None) -> Array:
        """The error that each output may have, from its range over the optima."""
        columns, over = self.surface.responses, over or self.optima
        ranges = spans(over.values[over.solved][:, columns], self.engine.nominal.scales[columns])
        return ranges * [self.tolerance.get(name, np.inf) for name in self.layout.responses]

    def _relative(self, pair: Pair, held: Solutions | None = None) -> float:
        allowed = self._allowed(
            Solutions.join(self.held) if held and self.surface.gridded else None
        )
        return float((np.abs(pair.values - pair.reference) / allowed).max(initial=0.0))

    def _loss(self, optima: Solutions) -> float:
        """The outputs' shift from holding c instead of optimizing, to first order."""
        surface, local = self.surface, self.local
        if surface.optimal or local is None or not local.free:
            return 0.0
        count = len(local.free)
        rows, values = surface.rows[:count], optima.values[optima.solved]
        moves = np.linalg.solve(rows @ local.Gs, surface.targets[:count, None] - rows @ values.T)
        shifts = (local.Gs[surface.responses] @ moves).T
        return float((np.abs(shifts) / self._allowed()).max(initial=0.0))

    def _improve_c(self) -> str:
        """Refit H to all optima; if no linear c can be good enough, give up c for the optimum."""
        local, layout = self.local, self.layout
        if not self.free_c or local is None or not local.free or self.surface.optimal:
            return "more samples"
        names = controls.candidates(layout, self.options)
        columns, good = layout.columns(names), self.optima.take(self.optima.solved)
        centre = good.values[:, columns].mean(axis=0)
        spread = (good.values[:, columns] - centre).T
        if good.gradients is not None:  # c should be flat at each optimum, as well as level
            slopes = (good.gradients[:, columns] * layout.Wd / 3).transpose(1, 0, 2)
            spread = np.hstack([spread, slopes.reshape(len(columns), -1)])
        noise = controls.typical_changes(self.engine, local)[columns] * self.engine.accuracy * 100
        if self.options.noise is not None:
            noise = controls.noise_levels(self.engine, local, names, self.options.noise, 1e-7)
        model = SpreadModel(local.Gs[columns], local.Juu, spread / np.sqrt(len(good)), noise)
        found, held = Combination(exact_local(model)), self.surface.held
        controlled = controls.record(layout, "global", found, names, centre, held, local, model)[0]
        self.surface = Surface(self.engine, controlled, self.runner)
        if self._loss(good) <= _LOSS_SHARE and (self.gradients or not self.held):
            self.held = [self._move(batch) for batch in self.held]
            return "H refitted"
        optimal = ControlledVariables("optimal", held=controlled.held)
        self.surface, self.held = Surface(self.engine, optimal, self.runner), []
        return "switched to the optimal surface"

    def _move(self, batch: Solutions) -> Solutions:
        """Samples made with an earlier H, shifted along their own gradients onto the new surface."""
        assert batch.gradients is not None
        rows, count = self.surface.rows, len(self.layout.disturbances)
        to_d, to_targets = np.split(np.nan_to_num(batch.gradients), [count], axis=2)
        gains = np.where(batch.solved[:, None, None], rows @ to_targets, np.eye(len(rows)))
        to_targets = to_targets @ np.linalg.inv(gains)
        misses = self.surface.targets - batch.values @ rows.T
        return replace(
            batch,
            points=self.surface.widen(batch.points[:, :count]),
            values=batch.values + (to_targets @ misses[:, :, None])[:, :, 0],
            gradients=np.concatenate([to_d - to_targets @ (rows @ to_d), to_targets], axis=2),
        )

    def _fit(self) -> tuple[Surrogate, Samples]:
        parts = [self.surface.narrow(batch) for batch in self.held]
        samples = label(self.surface, Solutions.join([self.optima] * self._reuses_optima + parts))
        importance = {name: 1 / value for name, value in self.tolerance.items()}
        form = Form(self.surface.axes, "polynomial")
        return fit_form(samples, form, self.options.skip_failed, importance), samples

    def _finish(self, surrogate: Surrogate, samples: Samples, attempt: int) -> Build:
        """Validate on points that no earlier attempt has seen."""
        count = self.options.validation or self.engine.validation_points
        comparisons = compare(self.surface, surrogate, count, self.options.seed + attempt - 1)
        validation = replace(summarize(self.surface, comparisons), tolerance=self.tolerance)
        kink = describe_kink(self.surface, validation.regions)
        clean = not kink and not any(errors.failed for errors in validation.sets.values())
        met = clean and _CLAIM_MARGIN * _excess(validation) <= 1
        validation = replace(validation, tolerance_met=met, warnings=(kink,) if kink else ())
        surrogate, optimum = replace(surrogate, validation=validation), nominal_optimum(self.engine)
        return Build(surrogate, samples, optimum, self.solves, tuple(self.history), comparisons)

    @staticmethod
    def _excess(built: Build) -> float:
        return _excess(built.surrogate.validation or Validation())

    def _learn(self, built: Build) -> bool:
        """Add the validation's worst optima to the data. False if more data cannot help."""
        comparisons: list[Comparison] = list(built._comparisons.values())
        count = min(self.first, self.options.max_solves - self.solves)
        if count < 1 or any(c.failed for c in comparisons):
            return False
        errors = np.vstack([np.abs(c.total.values - c.total.reference) for c in comparisons])
        points = np.vstack([c.total.points for c in comparisons])[:, : len(self.layout.Wd)]
        worst = self._optimize(points[np.argsort(-(errors / self._allowed()).max(axis=1))[:count]])
        self.optima, loss = Solutions.join([self.optima, worst]), self._loss(worst)
        action = self._improve_c() if loss > _LOSS_SHARE else "more samples"
        self.history.append(Round(self.solves, self._excess(built), loss, action))
        return True

    def _loss_limited(self, loss: float) -> str:
        return (
            f"Holding the chosen c alone causes about {loss:.2g} times that error, and no fit can "
            "remove it. Use more measurements, or leave the choice of c to the tolerance."
        )

    def _explain(self, built: Build, reason: str | None) -> Build:
        validation = built.surrogate.validation
        assert validation is not None
        if validation.tolerance_met and not reason:
            return built
        if any(errors.failed for errors in validation.sets.values()):
            reason = reason or "Part of the domain could not be solved."
        reason = (*validation.warnings, reason or "")[0] or (
            f"The budget of {self.options.max_solves} solves ran out: raise max_solves, narrow the "
            "ranges, or look for a kink in the model."
        )
        name = max(self.tolerance, key=lambda n: (validation.largest(n) or 0) / self.tolerance[n])
        message = (
            f"The tolerance {self.tolerance[name]:g} is not confirmed for {self.layout.name!r}: the "
            f"largest error in {name!r} is {validation.largest(name) or np.nan:.2g} of its range "
            f"after {built.solves} solves. The best result is kept. {reason}"
        )
        validation = replace(validation, tolerance_met=False, warnings=(message,))
        return replace(built, surrogate=replace(built.surrogate, validation=validation))


def _excess(validation: Validation) -> float:
    """The largest validated error, as a multiple of its tolerance."""
    errors = {name: validation.largest(name) for name in validation.tolerance or {}}
    return max(
        np.inf if errors[name] is None else (errors[name] or 0) / allowed
        for name, allowed in (validation.tolerance or {}).items()
    )
