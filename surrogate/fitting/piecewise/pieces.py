"""A function made of smooth pieces, each of which holds where all of its guards are negative.

A guard is about the distance past one border of its piece, on the unit cube. The pieces are
averaged with weights that fall steeply as a guard passes zero (Shepard's inverse-distance
weighting), so the whole has derivatives of every order and needs no binary variable. It differs
from the nearest piece only within about `width` of a border.

Where the model itself rounds a kink, as sqrt(a^2 + eps^2), a piece also carries the effect of the
bump sqrt(a^2 + eps^2) - |a|. At a fold, it carries that of the root of the distance to the fold.

Everything here is plain arithmetic, which serves NumPy, CasADi and Pyomo alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from surrogate.algebraic.formulation.form import Symbol

# At a kink the average is off by at most this, times the width and the jump in slope.
BLUR = 0.035
LARGEST_BUMP = 4.0  # in units of eps. It is 1 at the border, and grows only outside its piece.
_STEEPNESS = 4
_DEEP_INSIDE = 1e-3  # keeps a weight finite
_LEAST_STRETCH = 1e-3
_FAR = 5.0  # on the unit cube: the clearance levels off at such distances


@dataclass(frozen=True)
class Guard:
    """`rounding` is the model's eps in the guard's own units, or 0 for a sharp kink."""

    name: str
    rounding: float = 0.0


@dataclass(frozen=True)
class Piece:
    name: str
    guards: tuple[Guard, ...]

    @property
    def bumps(self) -> int:
        return sum(guard.rounding > 0 for guard in self.guards)


@dataclass(frozen=True)
class Pieces:
    """How smooth parts make up the function's `columns`.

    The parts come piece by piece, in blocks that each have the columns and then the guards. The
    first block stands alone. The next are multiplied by the `roots`, and the rest by the bumps.
    """

    members: tuple[Piece, ...]
    columns: int
    width: float
    roots: int = 0

    def size(self, piece: Piece) -> int:
        """The number of its parts."""
        return (self.columns + len(piece.guards)) * (1 + self.roots + piece.bumps)

    def blocks(self, parts: Sequence[Symbol]) -> list[list[Sequence[Symbol]]]:
        """Those of each piece."""
        found, first = [], 0
        for piece in self.members:
            length, end = self.columns + len(piece.guards), first + self.size(piece)
            found.append([parts[k : k + length] for k in range(first, end, length)])
            first = end
        return found

    def separate(
        self, parts: Sequence[Symbol], roots: Sequence[Symbol]
    ) -> list[tuple[list[Symbol], list[Symbol]]]:
        """The columns and the guards of each piece."""
        found = []
        for piece, (plain, *effects) in zip(self.members, self.blocks(parts)):
            for root, effect in zip(roots, effects):
                plain = [value + root * change for value, change in zip(plain, effect)]
            values = _with_bumps(piece, self.columns, plain, effects[self.roots :])
            found.append((values[: self.columns], values[self.columns :]))
        return found

    def blend(
        self, parts: Sequence[Symbol], roots: Sequence[Symbol]
    ) -> tuple[list[Symbol], Symbol]:
        """The columns, and the clearance: a value in 0..1 that is about proportional to the
        distance from the nearest border, but never reaches zero.

        A Newton step sees nothing of a kink until it has jumped over it, and then jumps back. So
        solvers are given the constraint that the clearance is positive. It always holds, yet its
        linearization ends each step at the next border, as in an active-set method.
        """
        pieces = self.separate(parts, roots)
        if len(pieces) == 1:
            return pieces[0][0], 1.0
        # Inside a piece this is about width / (4 distance), and outside it is distance / width.
        outside = [sum(ramp(g / self.width, 1.0) for g in guards) for _, guards in pieces]
        weights = [(_DEEP_INSIDE + x) ** -_STEEPNESS for x in outside]
        total, least = sum(weights), self.width / (4 * _FAR)
        columns = [
            sum(weight * values[k] for weight, (values, _) in zip(weights, pieces)) / total
            for k in range(self.columns)
        ]
        return columns, sum(least / (least + x) for x in outside) / len(pieces)


def ramp(x: Symbol, rounding: float) -> Symbol:
    """max(x, 0), rounded."""
    return (x + (x**2 + rounding**2) ** 0.5) / 2


def _with_bumps(
    piece: Piece, columns: int, plain: Sequence[Symbol], effects: Sequence[Sequence[Symbol]]
) -> list[Symbol]:
    rounded = [(columns + j, g.rounding) for j, g in enumerate(piece.guards) if g.rounding > 0]

    def moved(k: int, bumps: Sequence[Symbol], but: int = -1) -> Symbol:
        others = (b * effect[k] for i, (b, effect) in enumerate(zip(bumps, effects)) if i != but)
        return sum(others, plain[k])

    bumps: list[Symbol] = []
    for _ in range(min(len(rounded), 2)):  # the second time, each bump also moves the other kinks
        bumps = [
            _bump(moved(k, bumps, but=i) / rounding, effects[i][k] / rounding)
            for i, (k, rounding) in enumerate(rounded)
        ]
    # A guard's own bump is 1 at the border. With that in its place, it has no bend there.
    own = {k: i for i, (k, _) in enumerate(rounded)}
    return [
        moved(k, bumps, but=own[k]) + effects[own[k]][k] if k in own else moved(k, bumps)
        for k in range(len(plain))
    ]


def _bump(guard: Symbol, feedback: Symbol) -> Symbol:
    """In units of eps, b = sqrt(a^2 + 1) - |a| where -|a| = guard + feedback b.

    That is the quadratic (1 - 2 feedback) b^2 - 2 guard b = 1.
    """
    stretch = ((1 - 2 * feedback) ** 2 + _LEAST_STRETCH**2) ** 0.5
    inverse = (guard**2 + stretch) ** 0.5 - guard
    return (inverse**4 + LARGEST_BUMP**-4) ** -0.25
