"""Closed forms of IDAES's external functions: the cube root, and roots of a cubic equation.

A cubic equation of state needs the lowest and the highest real root of z³ + b z² + c z + d. They
come from Viète's trigonometric formula where there are three, and from Cardano's formula where
there is one. The derivatives of those formulas are long and lose digits. So the root is made a
constant for differentiation, and two Newton steps then restore its dependence on the coefficients,
which makes its first three derivatives exact.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import casadi as ca

_ROUNDING_FACTOR = 2.0**60  # rounding to 1 / this loses no digit that Newton's steps do not restore


def _cube_root(x: ca.SX) -> ca.SX:
    return ca.sign(x) * ca.fabs(x) ** (1 / 3)


def _cubic_root(b: ca.SX, c: ca.SX, d: ca.SX, *, highest: bool) -> ca.SX:
    q, r = (b**2 - 3 * c) / 9, (2 * b**3 - 9 * b * c + 27 * d) / 54
    angle = ca.acos(r / ca.sqrt(q**3)) + (2 * math.pi if highest else 0.0)
    one_of_three = -2 * ca.sqrt(q) * ca.cos(angle / 3)
    larger = _cube_root(ca.fabs(r) + ca.sqrt(r**2 - q**3)) * ca.if_else(r < 0, 1, -1)
    only_one = larger + ca.if_else(larger == 0, 0, q / larger)
    z = ca.if_else(r**2 < q**3, one_of_three, only_one) - b / 3
    z = ca.floor(z * _ROUNDING_FACTOR) / _ROUNDING_FACTOR  # the derivative of floor is zero
    for _ in range(2):
        derivative = (3 * z + 2 * b) * z + c
        z -= (((z + b) * z + c) * z + d) / (derivative + (derivative == 0))
    return z


CLOSED_FORMS: dict[str, Callable[..., ca.SX]] = {
    "cbrt": _cube_root,
    "cubic_root_l": partial(_cubic_root, highest=False),
    "cubic_root_h": partial(_cubic_root, highest=True),
}


def library_name(function: Any) -> str:
    """Return an ExternalFunction's name in its library, or "" for one written in Python."""
    return "" if hasattr(function, "_fcn_id") else str(function._function)


def evaluate_closed_form(
    name: str, arguments: Sequence[float]
) -> tuple[float, list[float], list[float]]:
    """Return the value, the gradient, and the Hessian's upper triangle by columns, for Pyomo."""
    value, gradient, hessian = _with_derivatives(name, len(arguments))(list(arguments))
    return float(value), gradient.nonzeros(), hessian.nonzeros()


@cache
def _with_derivatives(name: str, count: int) -> ca.Function:
    x = ca.SX.sym("x", count)
    value = CLOSED_FORMS[name](*ca.vertsplit(x))
    hessian, gradient = ca.hessian(value, x)
    return ca.Function(name, [x], [value, ca.densify(gradient), ca.triu(ca.densify(hessian))])
