"""The regression of a unit's steady states on one domain, with its structure kept exact."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.engines.layout import Limit
from surrogate.engines.solutions import Solutions
from surrogate.fitting.least_squares import Form, fit_form, total_flows, training_data
from surrogate.fitting.regression.polynomial import fit_polynomial
from surrogate.fitting.response_selection import columns_and_limits
from surrogate.fitting.structure import Structure
from surrogate.fitting.structure_detection import (
    find_balances,
    find_scaling,
    influential_inputs,
)
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.regions.feasibility_learning import FeasibilityLearner
from surrogate.generation.regions.piecewise_fitter import MAX_REGIONS
from surrogate.generation.regions.switching_functions import SwitchingFunctions
from surrogate.numerics.continuation.waypoints import farthest_points
from surrogate.optimization.building.units.coordinates import Coordinates
from surrogate.optimization.building.units.enclosing_domain import can_take_ratios, enclosing_domain
from surrogate.optimization.building.units.steady_states import SteadyStates
from surrogate.sampling.domain import Domain
from surrogate.sampling.runner import Runner
from surrogate.sampling.samples import as_samples
from surrogate.sampling.surface import Surface

_RIDGE = 1e-5
_TRIAL_TERMS = 30
# Most unit equations are near power laws, and a small trial fit understates what logarithms gain.
LOG_PREFERENCE = 3.0
_CURVATURE_ERROR = 0.02
_MAX_LOG_RATIO = 1e4  # of an output's extremes: one that falls further is on its way to zero
_JUST_OUTSIDE = 0.05  # of the cube: a sample of an earlier domain that still serves


@dataclass(frozen=True, eq=False)
class UnitRegression:
    """The domain around a unit's `optimal_points`, and what is known of its functional form there.

    The fit has the signals `columns`, which are the outputs and what its `limits` need. It depends
    only on the axes that are `influential`, and on the `extensive` ones only as ratios.
    """

    coordinates: Coordinates
    optimal_points: Array
    runner: Runner
    columns: list[int]
    limits: list[Limit]
    structure: Structure
    influential: Array
    extensive: tuple[int, ...]
    has_kinks: bool
    has_log_axes: bool = False
    log_outputs: frozenset[int] = frozenset()

    @classmethod
    def around(
        cls,
        coordinates: Coordinates,
        optimal_points: Array,
        states: SteadyStates,
        reached: Collection[str],
        runner: Runner,
        like: "UnitRegression | None" = None,
    ) -> "UnitRegression":
        """Return the regression with the structure that the `states` show.

        It has the limits that they violate or the optima have `reached`, and the logarithms of the
        regression that it is `like`.
        """
        axes, solutions = coordinates.axes, coordinates.solutions(states)
        x, outputs = solutions.points, len(coordinates.unit.layout.responses)
        domain = enclosing_domain(axes, optimal_points)
        surface = coordinates.surface(domain, runner)
        columns, limits = columns_and_limits(as_samples(surface, solutions), reached)
        assert solutions.gradients is not None
        values, gradients = solutions.values[:, columns], solutions.gradients[:, columns]
        structure = find_balances(x, values, gradients, outputs)
        fitted = [c.column for c in structure.fitted if len(structure.balances) < len(columns)]
        extensive, scaled = find_scaling(structure, x, values, gradients)
        is_given = any(axes[k].is_given for k in extensive)
        if is_given or not can_take_ratios(np.vstack([x, optimal_points]), extensive):
            extensive, scaled = (), structure
        switches = SwitchingFunctions(surface, domain)
        has_kinks = bool(
            surface.engine.kinks and switches.kinked_switches(switches.evaluate(solutions)).size
        )
        regression = cls(
            coordinates=coordinates,
            optimal_points=optimal_points,
            runner=runner,
            columns=columns,
            limits=limits,
            structure=scaled,
            influential=influential_inputs(x, values[:, fitted], gradients[:, fitted]),
            extensive=extensive,
            has_kinks=has_kinks,
            has_log_axes=bool(like and like.has_log_axes),
        )
        logs = regression._positive_outputs(solutions) & like.log_outputs if like else frozenset()
        return replace(regression, log_outputs=logs)

    @cached_property
    def domain(self) -> Domain:
        """The domain of the fit."""
        given = self.coordinates.axes, self.optimal_points, self.extensive, self.influential
        return enclosing_domain(*given, use_logs=self.has_log_axes)

    @cached_property
    def surface(self) -> Surface:
        """The rigorous unit on the domain."""
        return self.coordinates.surface(self.domain, self.runner)

    @cached_property
    def fitted_axes(self) -> tuple[int, ...]:
        """The axes of the cube on which the expansion depends. It needs at least one."""
        total = self.domain.ratios.total_axis if self.domain.ratios else None
        own = tuple(k for k in np.flatnonzero(self.influential).tolist() if k != total)
        return own or (0,)

    @cached_property
    def form(self) -> Form:
        """The form of a polynomial on the domain."""
        domain = self.domain
        return Form(
            domain.axes,
            "polynomial",
            transform=domain.transform,
            logarithmic=domain.logarithmic,
            ratios=domain.ratios,
            fitted_axes=self.fitted_axes,
            ridge=_RIDGE,
        )

    # Logarithms

    def with_logarithmic_axes(self) -> "UnitRegression | None":
        """Return the regression in the logarithms of the wide axes, if there are any."""
        other = replace(self, has_log_axes=True)
        return other if other.domain.logarithmic else None

    def with_best_log_outputs(self, solutions: Solutions) -> "UnitRegression":
        """Return the regression in the logarithms of positive outputs, unless a trial objects."""
        positive = self._positive_outputs(solutions)
        if not (tried := [k for k, c in enumerate(self.structure.fitted) if c.column in positive]):
            return self
        data = training_data(self.form, self.structure, solutions, self.columns)
        assert data.gradients is not None
        y, dy, errors = data.values[:, tried], data.gradients[:, tried], []
        for values, gradients, factor in ((y, dy, 1.0), (np.log(y), dy / y[..., None], y)):
            half = data.t[::2], values[::2], gradients[::2]
            trial = fit_polynomial(*half, max_terms=_TRIAL_TERMS, ridge=_RIDGE)
            errors.append(np.linalg.norm((trial.evaluate(data.t) - values) * factor, axis=0))
        better = np.compress(errors[1] < LOG_PREFERENCE * errors[0], tried).tolist()
        return replace(self, log_outputs=frozenset(self.structure.fitted[k].column for k in better))

    def _positive_outputs(
        self, solutions: Solutions, max_ratio: float = _MAX_LOG_RATIO
    ) -> frozenset[int]:
        values = training_data(self.form, self.structure, solutions, self.columns).values
        is_positive = values.min(axis=0) > values.max(axis=0) / max_ratio
        outputs = len(self.coordinates.unit.layout.responses)
        fitted = zip(self.structure.fitted, is_positive)
        return frozenset(c.column for c, positive in fitted if positive and c.column < outputs)

    # Fitting

    def inside(self, solutions: Solutions) -> Solutions:
        """Return the solutions that lie in the domain, or just beyond it."""
        t = self.form.to_cube(solutions.points)
        return solutions.take(np.abs(t - 0.5).max(axis=1) <= 0.5 + _JUST_OUTSIDE)

    def spread(self, solutions: Solutions, count: int) -> Solutions:
        """Return the first solution, and up to `count` others that lie far from each other."""
        t = self.form.to_cube(solutions.points)
        return solutions.take(np.unique(np.r_[0, farthest_points(t - t[0], min(count, len(t)))]))

    def weights(self, solutions: Solutions, optima: Solutions, allowed: Array) -> Array:
        """Return each solution's weight in the fit and in its error, which is 1 at the optima.

        Elsewhere only the curvature matters. So the allowed error grows by a fraction of the
        remainder of the nearest optimum's linear model.
        """
        own, known = (
            training_data(self.form, self.structure, each, self.columns)
            for each in (solutions, optima)
        )
        assert own.gradients is not None and known.gradients is not None
        nearest = KDTree(known.t).query(own.t)[1]
        steps, changes = own.t - known.t[nearest], own.values - known.values[nearest]
        remainders = [
            np.abs(changes - np.einsum("pka,pa->pk", gradients, steps))
            for gradients in (known.gradients[nearest], own.gradients)
        ]
        total = total_flows(self.form, optima.points).max()
        multiples = np.maximum(*remainders) / self.structure.reduced_errors(
            allowed[self.columns], total
        )
        return np.asarray(1 / (1 + _CURVATURE_ERROR * multiples.max(axis=1)))

    def fit(self, form: Form, solutions: Solutions, allowed: Array, **options: Any) -> Surrogate:
        """Fit the solutions, with these errors `allowed` in the signals. See `fit_form`."""
        names, logs = list(self.surface.layout.responses), self._positive_outputs(solutions, np.inf)
        fitted = fit_form(
            as_samples(self.surface, solutions),
            form,
            skip_failed=True,
            log_outputs=[names[k] for k in self.log_outputs & logs],
            allowed=allowed[self.columns],
            structure=self.structure,
            responses=(self.columns, self.limits),
            **options,
        )
        return replace(fitted, name=self.coordinates.unit.name, constants=self.coordinates.bands)

    def fit_best(
        self,
        form: Form,
        solutions: Solutions,
        allowed: Array,
        weights: Array,
        failures: Solutions | None,
    ) -> Surrogate:
        """Fit a polynomial, in pieces if that is more accurate, that excludes the `failures`."""
        region = None
        if failures is not None:
            learner = FeasibilityLearner(self.surface, self.domain)
            region = learner.learn_region(Solutions.join([solutions, failures]))
            if region and region.is_infeasible(self.domain.to_cube(self.optimal_points)).any():
                region = None
        fits = [self.fit(form, solutions, allowed, point_weights=weights, feasible_region=region)]
        if self.has_kinks:
            switches = SwitchingFunctions(self.surface, self.domain)
            every = switches.evaluate(solutions)
            chosen = switches.kinked_switches(every)
            if chosen.size and len(np.unique(every.is_on[:, chosen], axis=0)) <= MAX_REGIONS:
                rows = ~switches.is_on_a_kink(every, chosen)
                pieces = {"switching": every.select_switches(chosen).take(rows)}
                whole = replace(form, fitted_axes=None)
                fits += [
                    self.fit(whole, solutions.take(rows), allowed, feasible_region=region, **pieces)
                ]
        return min(fits, key=lambda fit: self.errors(fit, solutions, allowed).max())

    # Errors

    def errors(self, surrogate: Surrogate, solutions: Solutions, allowed: Array) -> Array:
        """Return each point's largest error of a column, as a multiple of the `allowed`."""
        fitted = function_of(surrogate).evaluate(solutions.points)[:, : len(self.columns)]
        ratios = np.abs(fitted - solutions.values[:, self.columns]) / allowed[self.columns]
        return np.nan_to_num(ratios, nan=np.inf).max(axis=1)

    def gradient_errors(self, surrogate: Surrogate, solutions: Solutions, allowed: Array) -> Array:
        """Return the same of the gradients along each fitted axis, over all points."""
        assert solutions.gradients is not None
        x, columns = solutions.points, self.columns
        errors = function_of(surrogate).derivatives(x, 1) - solutions.gradients[:, columns]
        ratios = np.abs(self.domain.cube_gradients(x, errors)) / allowed[columns, None]
        return np.asarray(ratios.max(axis=(0, 1))[list(self.fitted_axes)])
