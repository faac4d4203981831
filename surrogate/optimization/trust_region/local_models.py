"""A rigorous unit during the search: its quadratic local model and its trust region."""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import NOISE_MARGIN, SOLVE_ACCURACY
from surrogate.engines.layout import box
from surrogate.engines.unit_solver import TaylorModel, UnitSolver, signal_sizes, variable_sizes
from surrogate.numerics.scaling import NOTICEABLE
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.structure.identifiers import ConstraintId
from surrogate.optimization.structure.units import Unit

FIRST_RADIUS = 0.5
MOST_CUTS = 2
_LONGEST_MOVE = 2.0  # of a variable's size, in one step
_NARROWEST = 1e-3  # of a variable's size, however much the unit curves along it
_MOST_OVERSIZE = 1e4  # times its own size, for an output that the flowsheet hardly notices
_FED_SHARE = 0.5  # of what an inlet is fed: its least width, so that it can get there
# What a move of one width is worth, as a share of the objective. Below the first it is round-off.
# Below the second the search would overlook it, and the width is stretched to be worth the third.
_WORTHLESS, _OVERLOOKED, _STRETCHED = 1e-8, 1e-4, 1e-2
_LEAST_STRETCH = 10.0
_NEAR_ZERO = 0.1  # of a width
_SHRINKING, _GROWTH = 0.4, 2.5  # of the last move, for the next trust region
_SHORT_OF_A_FAILURE, _NEAREST_CUT = 0.7, 0.3  # of the way that was covered, and of the whole move


@dataclass(frozen=True)
class FixedSetpoints:
    """Combinations of signals to keep at `targets`. A miss is measured in `spreads`."""

    rows: Array
    targets: Array
    spreads: Array


@dataclass(frozen=True)
class QuadraticModel:
    """Some combinations of a unit's signals, as quadratics in a move.

    A move is measured in `widths` of the site's coordinates, and a combination in its size. The
    first `rows` are tied to the unit's ports. The others must stay between `lower` and `upper`:
    its limits, named by `labels`, and then any holds. A move must stay within `reach`, which is
    the trust region cut by `physical` bounds, and on the near side of the `cuts`, where each row
    has a direction and then a distance.
    """

    site: TaylorModel
    widths: Array
    rows: Array
    sizes: Array
    lower: Array
    upper: Array
    labels: tuple[ConstraintId, ...]
    reach: tuple[Array, Array]
    physical: tuple[Array, Array]
    cuts: Array

    @property
    def ties(self) -> int:
        return len(self.rows) - len(self.lower)

    def coefficients(self) -> tuple[Array, Array, Array]:
        """The values, slopes and curvatures of all rows."""
        site, used = self.site, np.flatnonzero(self.rows.any(axis=0))
        rows = self.rows[:, used] / self.sizes[:, None]
        slopes = rows @ site.slopes[used] * self.widths
        areas = np.outer(self.widths, self.widths)
        curvatures = np.tensordot(rows, site.curvatures[used], 1) * areas
        return rows @ site.values[used], slopes, curvatures

    def position(self, move: Array) -> Array:
        return self.site.position + self.widths * np.clip(move, *self.physical)

    def predict(self, move: Array) -> Array:
        return self.site.predict(self.widths * np.clip(move, *self.physical))

    def misses(self, ports: Array, values: Array) -> Array:
        """By how much the signals `values` miss each tie and break each limit, noise aside."""
        found = self.rows @ values / self.sizes
        tied, limited = found[: self.ties], found[self.ties :]
        misses = np.r_[
            ports / self.sizes[: self.ties] - tied,
            np.clip(limited, self.lower, self.upper) - limited,
        ]
        return np.maximum(np.abs(misses) - self.noise, 0.0)

    def error(self, move: Array, values: Array) -> float:
        """How far the model was off, at a move that really led to `values`."""
        errors = np.abs(self.rows @ (self.predict(move) - values)) / self.sizes
        return float(np.maximum(errors - self.noise, 0.0).sum())

    @property
    def noise(self) -> Array:
        return NOISE_MARGIN * np.abs(self.rows) @ self.site.noise / self.sizes


class TrustRegionUnit:
    """A bound on a state, or on an inlet, enters the local model once it has been in the way.

    Most never are. Some hold with equality for ever, such as that of a flow which is always zero,
    and would leave an interior-point method no interior.
    """

    def __init__(self, member: Unit, explorer: UnitSolver, frame: GlassBoxNLP) -> None:
        layout = self.layout = member.layout
        self.member, self.explorer = member, explorer
        self.variables, self.port_rows = member.ties()
        self.places = frame.places(self.variables)
        self._declared = layout.inputs + layout.states + layout.disturbances
        self._first_inlet = len(layout.inputs + layout.states)
        self._enforced = member.enforced()
        states = range(len(layout.inputs), self._first_inlet)
        self._watched = [j for j in self._enforced if layout.limits[j].column not in states]
        self._watched_inlets: set[int] = set()
        self._least_widths = np.zeros(len(self._declared))
        self._cuts: list[Array] = []
        self.radius = FIRST_RADIUS

    def reset(self, radius: float) -> None:
        self.radius, self._cuts = radius, []

    # The local model

    def port_sizes(self, site: TaylorModel) -> Array:
        return np.abs(self.port_rows) @ self._signal_sizes(site)

    def model_at(
        self, site: TaylorModel, ports: Array, leverage: Array, holds: FixedSetpoints | None
    ) -> QuadraticModel:
        """`ports` are the flowsheet's values of them, and `leverage` what it would notice."""
        layout, sizes = self.layout, self._signal_sizes(site)
        limits = self._limits_with_rows(site, sizes)
        limit_rows = np.zeros((len(limits), layout.width))
        for row, j in zip(limit_rows, limits):
            row[layout.limit_columns[j]] = layout.limit_signs[j]
        rows = np.vstack([self.port_rows, limit_rows])
        lower = np.full(len(limits), -np.inf)
        upper = (layout.limit_signs * layout.limit_bounds)[limits]

        row_sizes, ties = positive_or(np.abs(rows) @ sizes), len(ports)
        # An output that nothing uses must still come out right, but should not hold up the search.
        noticed = np.minimum(leverage, _MOST_OVERSIZE * row_sizes[:ties])
        noticed[: len(layout.disturbances)] = 0.0
        row_sizes[:ties] = np.max([row_sizes[:ties], np.abs(ports), noticed], axis=0)
        full = self._coordinate_sizes(site, row_sizes)
        widths = np.clip(_straight_lengths(site, rows, row_sizes), _NARROWEST * full, full)
        if holds is not None:
            rows, row_sizes = np.vstack([rows, holds.rows]), np.r_[row_sizes, holds.spreads]
            lower, upper = np.r_[lower, holds.targets], np.r_[upper, holds.targets]

        low, high = ((bound - site.position) / widths for bound in self._physical_bounds(site))
        radii = np.minimum(self.radius, _LONGEST_MOVE * full / widths)
        reach = np.maximum(-radii, low), np.minimum(radii, high)
        lazy = [k for k, column in enumerate(site.coordinates) if self._is_unwatched_inlet(column)]
        reach[0][lazy], reach[1][lazy] = -radii[lazy], radii[lazy]
        return QuadraticModel(
            site=site,
            widths=widths,
            rows=rows,
            sizes=row_sizes,
            lower=lower / row_sizes[ties:],
            upper=upper / row_sizes[ties:],
            labels=tuple(self.member.limit_id(layout.limits[j]) for j in limits),
            reach=reach,
            physical=(low, high),
            cuts=np.array(self._cuts).reshape(len(self._cuts), len(widths) + 1),
        )

    def stretch(self, model: QuadraticModel, multipliers: Array) -> bool:
        """Widen the coordinates near zero that are measured too finely. True if there are any.

        A guess of zero gives a duty a size of a watt or less, over which the objective looks flat.
        The `multipliers` of the model's rows show how far it must move to be worth something. A
        tiny guess does the same, but only an input's bounds can tell that from a real trace.
        """
        site = model.site
        worth = np.abs(multipliers) @ np.abs(model.coefficients()[1])
        lower, upper = self._physical_bounds(site)
        room = np.minimum(upper - lower, _straight_lengths(site, model.rows, model.sizes))
        wanted = np.minimum(model.widths * _STRETCHED / np.maximum(worth, _WORTHLESS), room)
        columns = np.array(site.coordinates, dtype=int)
        before = np.maximum(model.widths, self._least_widths[columns])
        is_at_zero = (worth > _WORTHLESS) & (np.abs(site.position) < _NEAR_ZERO * model.widths)
        is_bounded_input = (columns < len(self.layout.inputs)) & np.isfinite(upper - lower)
        chosen = (worth < _OVERLOOKED) & (wanted > _LEAST_STRETCH * before)
        chosen &= is_at_zero | is_bounded_input
        self._least_widths[columns[chosen]] = wanted[chosen]
        return bool(chosen.any())

    def _signal_sizes(self, site: TaylorModel) -> Array:
        changes = np.abs(site.slopes) * self._least_widths[list(site.coordinates)]
        least = NOTICEABLE * changes.max(axis=1, initial=0.0)
        return np.maximum(signal_sizes(self.layout, site), least)

    def _coordinate_sizes(self, site: TaylorModel, row_sizes: Array) -> Array:
        sizes = np.maximum(variable_sizes(self.layout, site.values), self._least_widths)
        fed = _FED_SHARE * row_sizes[: len(self.layout.disturbances)]
        sizes[self._first_inlet :] = np.maximum(sizes[self._first_inlet :], fed)
        return sizes[list(site.coordinates)]

    # Limits

    def _limits_with_rows(self, site: TaylorModel, sizes: Array) -> list[int]:
        """A limit on a coordinate that is met bounds the move itself, and needs no row."""
        broken, columns = self._broken(site.values, sizes), self.layout.limit_columns
        return [j for j in self._watched if j in broken or columns[j] not in site.coordinates]

    def _physical_bounds(self, site: TaylorModel) -> tuple[Array, Array]:
        """Of the coordinates, widened to hold the site. A disturbance's range is no limit."""
        layout = self.layout
        lower, upper = np.full(len(self._declared), -np.inf), np.full(len(self._declared), np.inf)
        for limit in (layout.limits[j] for j in self._enforced):
            if limit.column < self._first_inlet:
                (upper if limit.sign > 0 else lower)[limit.column] = limit.bound
        for column, v in enumerate(layout.disturbances, self._first_inlet):
            if v.name in layout.inlets:
                lower[column], upper[column] = v.lower, v.upper
        chosen = list(site.coordinates)
        return np.minimum(lower[chosen], site.position), np.maximum(upper[chosen], site.position)

    def _is_unwatched_inlet(self, column: int) -> bool:
        return column >= self._first_inlet and column not in self._watched_inlets

    def _broken(self, values: Array, sizes: Array) -> list[int]:
        shares = self.layout.margins(values) / sizes[self.layout.limit_columns]
        return [j for j in self._enforced if shares[j] > SOLVE_ACCURACY]

    def watch_limits(self, site: TaylorModel, values: Array) -> bool:
        """Take up the limits that `values` break. True if any is new."""
        broken = self._broken(values, signal_sizes(self.layout, site))
        new = [j for j in broken if j not in self._watched]
        self._watched += new
        return bool(new)

    def watch_inlets(self, model: QuadraticModel, move: Array, excused: float) -> bool:
        """Take up the inlets that a move takes past their bounds, by more than the share `excused`
        of their sizes. True if any is new."""
        sizes = variable_sizes(self.layout, model.site.values)[list(model.site.coordinates)]
        excess = np.abs(move - np.clip(move, *model.physical)) * model.widths
        past = excess > (excused + SOLVE_ACCURACY) * sizes
        new = {c for c in np.array(model.site.coordinates)[past] if self._is_unwatched_inlet(c)}
        self._watched_inlets |= new
        return bool(new)

    def bound_id(self, column: int, side: int) -> ConstraintId:
        """Return the identifier of a variable's upper (`side` 1) or lower bound."""
        for limit in self.layout.limits:
            if (limit.column, limit.sign) == (column, side):
                return self.member.limit_id(limit)
        return self.member.bound_id(self._declared[column], side)

    def declared_guesses(self) -> Array:
        return box(self._declared)[0]

    # The trust region

    def shrink(self, move: Array) -> None:
        self.reset(_SHRINKING * min(self.radius, np.abs(move).max(initial=0.0)))

    def avoid(self, move: Array, reached: float) -> None:
        """After a move at which the unit failed, bar the way there but leave those around it."""
        length = np.linalg.norm(move)
        if len(self._cuts) >= MOST_CUTS or len(move) == 1 or not length:
            self.shrink(move)
        else:
            distance = max(_SHORT_OF_A_FAILURE * reached, _NEAREST_CUT) * length
            self._cuts.append(np.r_[move / length, distance])

    def succeed(self, move: Array, *, accurate: bool) -> None:
        self._cuts = []
        if accurate:
            self.radius = max(self.radius, _GROWTH * np.abs(move).max(initial=0.0))


def _straight_lengths(site: TaylorModel, rows: Array, row_sizes: Array) -> Array:
    """For each coordinate, the length over which it bends some row by that row's size."""
    bends = np.abs(rows @ np.einsum("sii->si", site.curvatures)) / row_sizes[:, None]
    return 1 / np.sqrt(positive_or(bends.max(axis=0, initial=0.0), np.finfo(float).tiny))
