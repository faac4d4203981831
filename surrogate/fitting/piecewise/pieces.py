"""Smooth blending of a piecewise function by Shepard's inverse-distance weighting.

Each piece applies where all of its guards are negative. A guard approximates the signed distance
past one border of its piece, on the unit cube. The pieces are averaged with weights that fall
steeply as a guard passes zero, so the blend has derivatives of every order and needs no binary
variable. It differs from the nearest piece only within about `width` of a border.

Where the model itself smooths a kink, as sqrt(a^2 + eps^2), a piece has extra terms that are
multiplied by the bump sqrt(a^2 + eps^2) - |a|. At a fold, it has extra terms that are multiplied by
the square root of the distance to the fold.

All formulas are plain arithmetic, so they work in NumPy, CasADi and Pyomo alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from surrogate.algebraic.formulation.form import Symbol

# At a kink the average is off by at most this, times the width and the jump in the derivative.
BLEND_ERROR_FACTOR = 0.035
LARGEST_BUMP = 4.0  # in units of eps. It is 1 at the border, and grows only outside its piece.
_SHEPARD_POWER = 4
_WEIGHT_OFFSET = 1e-3  # keeps a weight finite
_MIN_LEADING_COEFFICIENT = 1e-3
_SATURATION_DISTANCE = 5.0  # on the unit cube: the clearance levels off at such distances


@dataclass(frozen=True)
class Guard:
    """A switching function that bounds a piece.

    `rounding` is the model's eps on the guard's scale, or 0 for a sharp kink.
    """

    name: str
    rounding: float = 0.0


@dataclass(frozen=True)
class Piece:
    """A smooth piece, which applies where all its `guards` are negative."""

    name: str
    guards: tuple[Guard, ...]

    @property
    def bumps(self) -> int:
        """The number of guards at smoothed kinks."""
        return sum(guard.rounding > 0 for guard in self.guards)


@dataclass(frozen=True)
class Pieces:
    """The layout by which smooth parts are assembled into a piecewise function's `columns`.

    The parts come piece by piece, in blocks that each have the columns and then the guards. The
    first block stands alone. The next are multiplied by the `roots`, and the rest by the bumps.
    """

    members: tuple[Piece, ...]
    columns: int
    width: float
    roots: int = 0

    def size(self, piece: Piece) -> int:
        """Return the number of parts of a piece."""
        return (self.columns + len(piece.guards)) * (1 + self.roots + piece.bumps)

    def blocks(self, parts: Sequence[Symbol]) -> list[list[Sequence[Symbol]]]:
        """Split the parts into the blocks of each piece."""
        blocks, first = [], 0
        for piece in self.members:
            length, end = self.columns + len(piece.guards), first + self.size(piece)
            blocks.append([parts[k : k + length] for k in range(first, end, length)])
            first = end
        return blocks

    def separate(
        self, parts: Sequence[Symbol], roots: Sequence[Symbol]
    ) -> list[tuple[list[Symbol], list[Symbol]]]:
        """Return the columns and the guards of each piece."""
        pieces = []
        for piece, (plain, *effects) in zip(self.members, self.blocks(parts)):
            for root, effect in zip(roots, effects):
                plain = [value + root * change for value, change in zip(plain, effect)]
            values = _add_bumps(piece, self.columns, plain, effects[self.roots :])
            pieces.append((values[: self.columns], values[self.columns :]))
        return pieces

    def blend(
        self, parts: Sequence[Symbol], roots: Sequence[Symbol]
    ) -> tuple[list[Symbol], Symbol]:
        """Return the blended columns, and the clearance from the nearest border.

        The clearance lies in 0..1 and is roughly proportional to the distance from that border, but
        is never zero. A Newton step does not detect a kink until it has crossed it, and the next
        step then crosses back. So solvers are given the constraint that the clearance is positive.
        The constraint is always satisfied, yet its linearization ends each step at the next border,
        as in an active-set method.
        """
        pieces = self.separate(parts, roots)
        if len(pieces) == 1:
            return pieces[0][0], 1.0
        # Inside a piece this is about width / (4 distance), and outside it is distance / width.
        outside = [sum(ramp(g / self.width, 1.0) for g in guards) for _, guards in pieces]
        weights = [(_WEIGHT_OFFSET + x) ** -_SHEPARD_POWER for x in outside]
        total, saturation = sum(weights), self.width / (4 * _SATURATION_DISTANCE)
        columns = [
            sum(weight * values[k] for weight, (values, _) in zip(weights, pieces)) / total
            for k in range(self.columns)
        ]
        return columns, sum(saturation / (saturation + x) for x in outside) / len(pieces)


def ramp(x: Symbol, rounding: float) -> Symbol:
    """Return a smooth approximation of max(x, 0)."""
    return (x + (x**2 + rounding**2) ** 0.5) / 2


def _add_bumps(
    piece: Piece, columns: int, plain: Sequence[Symbol], effects: Sequence[Sequence[Symbol]]
) -> list[Symbol]:
    rounded = [(columns + j, g.rounding) for j, g in enumerate(piece.guards) if g.rounding > 0]

    def corrected(k: int, bumps: Sequence[Symbol], skip: int = -1) -> Symbol:
        others = (b * effect[k] for i, (b, effect) in enumerate(zip(bumps, effects)) if i != skip)
        return sum(others, plain[k])

    bumps: list[Symbol] = []
    for _ in range(min(len(rounded), 2)):  # the second time, each bump also shifts the other kinks
        bumps = [
            _bump(corrected(k, bumps, skip=i) / rounding, effects[i][k] / rounding)
            for i, (k, rounding) in enumerate(rounded)
        ]
    # A guard's own bump is 1 at the border. Using that value keeps the guard straight there.
    own = {k: i for i, (k, _) in enumerate(rounded)}
    return [
        corrected(k, bumps, skip=own[k]) + effects[own[k]][k] if k in own else corrected(k, bumps)
        for k in range(len(plain))
    ]


def _bump(guard: Symbol, feedback: Symbol) -> Symbol:
    """Solve b = sqrt(a^2 + 1) - |a| with -|a| = guard + feedback b, all in multiples of eps.

    That is the quadratic (1 - 2 feedback) b^2 - 2 guard b = 1.
    """
    leading = ((1 - 2 * feedback) ** 2 + _MIN_LEADING_COEFFICIENT**2) ** 0.5
    inverse = (guard**2 + leading) ** 0.5 - guard
    return (inverse**4 + LARGEST_BUMP**-4) ** -0.25
